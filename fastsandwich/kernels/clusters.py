"""Where rows meet their clusters. Sorted, cluster s runs from starts[s] to starts[s + 1]."""

import numpy as np

from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.kernels import kernel
from fastsandwich.kernels.dense import BLOCK, add_gram, empty_block, load, mirror
from fastsandwich.kernels.factor import fold
from fastsandwich.kernels.groups import gather

# Rows are gathered this many numbers at a time, which stay in cache until they are used.
_GATHER_CELLS = 300_000
# Many responses are condensed some at a time, so that many rows are gathered at once. Each set
# factorises the regressors again, which is a small part of its work with so many, or twice theirs.
_FEWEST_RESPONSES = 20


@kernel
def condense(data: Matrix, height: int, order: Codes, starts: Codes, out: Matrix) -> None:
    """Copy the clusters into `out` in order, a tall one as the triangle of its QR.

    The triangle has `height` rows, as in `fold`, and the inner products of those it stands for.
    """
    leading = height - 1
    count = min(len(data) - leading, max(_FEWEST_RESPONSES, 2 * leading))
    columns = np.arange(leading + count)
    for first in range(leading, len(data), count):
        # The last set overlaps the one before. With one width, each has the very same reflections.
        for j in range(count):
            columns[leading + j] = min(first, len(data) - count) + j
        _condense_columns(data, columns, height, order, starts, out)


@kernel
def _condense_columns(
    data: Matrix, columns: Codes, height: int, order: Codes, starts: Codes, out: Matrix
) -> None:
    size, most = len(columns), max(BLOCK, _GATHER_CELLS // len(columns))
    gathered = np.empty((size, min(most, starts[-1] - starts[0])))
    block, r = empty_block(size), np.empty((height, size))
    s = done = 0
    for first in range(starts[0], starts[-1], most):
        rows = order[first : min(first + most, starts[-1])]
        # A column at a time, so that each of its cache lines is fetched once.
        for j in range(size):
            gather(data[columns[j] : columns[j] + 1], rows, gathered[j : j + 1])
        at = 0
        while at < len(rows):
            while starts[s + 1] <= first + at:
                s += 1
            length = min(BLOCK, len(rows) - at, starts[s + 1] - first - at)
            if starts[s + 1] - starts[s] <= height:
                for j in range(size):
                    for t in range(length):
                        out[columns[j], np.uint64(done + t)] = gathered[j, np.uint64(at + t)]
                at, done = at + length, done + length
                continue
            if first + at == starts[s]:
                r.fill(0.0)
            load(gathered, at, length, block)
            fold(r, block, length)
            at += length
            if first + at == starts[s + 1]:
                for i in range(height):
                    for j in range(size):
                        out[columns[j], done + i] = r[i, j]
                done += height


@kernel
def add_narrow_grams(data: Matrix, first: int, codes: Codes, grams: Matrix) -> None:
    """Add the products of up to four columns, from row `first`, to upper triangles of 4 x 4.

    The last column stands in for those that are missing.
    """
    last = len(data) - 1
    x0, x1 = data[0, first:], data[min(1, last), first:]
    x2, x3 = data[min(2, last), first:], data[min(3, last), first:]
    for i in range(len(codes)):
        s, a, b, c, d = np.uint64(codes[i]), x0[i], x1[i], x2[i], x3[i]
        grams[s, 0, 0] += a * a
        grams[s, 0, 1] += a * b
        grams[s, 0, 2] += a * c
        grams[s, 1, 1] += b * b
        grams[s, 1, 2] += b * c
        grams[s, 2, 2] += c * c
        if last == 3:
            grams[s, 0, 3] += a * d
            grams[s, 1, 3] += b * d
            grams[s, 2, 3] += c * d
            grams[s, 3, 3] += d * d


@kernel
def add_segment_grams(data: Matrix, starts: Codes, grams: Matrix) -> None:
    """Add each segment's cross products to the upper triangle of its matrix."""
    for s in range(len(starts) - 1):
        if starts[s + 1] > starts[s]:
            add_gram(data, starts[s], starts[s + 1], grams[s])


@kernel
def mirror_each(grams: Matrix) -> None:
    """Copy each matrix's upper triangle onto the lower."""
    for gram in grams:
        mirror(gram)


@kernel
def segment_sums(q: Matrix, v: Vector, starts: Codes, out: Matrix) -> None:
    """Set column s of `out` to Q_s'v_s, for rows sorted by cluster."""
    for j in range(q.shape[0]):
        for s in range(len(starts) - 1):
            total = 0.0
            i, stop = np.uint64(starts[s]), np.uint64(starts[s + 1])
            while i < stop:
                total += q[j, i] * v[i]
                i += np.uint64(1)
            out[j, s] = total


@kernel
def segment_products(few: Matrix, others: Matrix, starts: Codes, out: Matrix) -> None:
    """Set out[c, s, j] to the product of few[c] and others[j] within segment s."""
    # Tiles of 2 x 4 make eight products from six loads, and repeat the last column at the edges.
    for s in range(len(starts) - 1):
        for c0 in range(0, len(few), 2):
            c, d = np.uint64(c0), np.uint64(min(c0 + 1, len(few) - 1))
            for first in range(0, len(others), 4):
                j0, j1 = np.uint64(first), np.uint64(min(first + 1, len(others) - 1))
                j2 = np.uint64(min(first + 2, len(others) - 1))
                j3 = np.uint64(min(first + 3, len(others) - 1))
                s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = 0.0
                i, stop = np.uint64(starts[s]), np.uint64(starts[s + 1])
                while i < stop:
                    a, b = few[c, i], few[d, i]
                    x0, x1, x2, x3 = others[j0, i], others[j1, i], others[j2, i], others[j3, i]
                    s0, s1, s2, s3 = s0 + a * x0, s1 + a * x1, s2 + a * x2, s3 + a * x3
                    t0, t1, t2, t3 = t0 + b * x0, t1 + b * x1, t2 + b * x2, t3 + b * x3
                    i += np.uint64(1)
                out[c, s, j0], out[c, s, j1], out[c, s, j2], out[c, s, j3] = s0, s1, s2, s3
                out[d, s, j0], out[d, s, j1], out[d, s, j2], out[d, s, j3] = t0, t1, t2, t3


@kernel
def segment_combinations(columns: Matrix, weights: Matrix, starts: Codes, out: Matrix) -> None:
    """Add Σ_j weights[s, j, c] columns[j] to out[c], within each segment s."""
    last = len(columns) - 1
    for s in range(len(starts) - 1):
        for c in range(len(out)):
            # Four at a time, because a store costs more than a load. Past the end the weight is 0.
            for j in range(0, len(columns), 4):
                j1, j2, j3 = min(j + 1, last), min(j + 2, last), min(j + 3, last)
                w0, w1 = weights[s, j, c], weights[s, j1, c] * (j1 > j)
                w2, w3 = weights[s, j2, c] * (j2 > j1), weights[s, j3, c] * (j3 > j2)
                for t in range(starts[s + 1] - starts[s]):
                    i = np.uint64(starts[s] + t)
                    front = w0 * columns[j, i] + w1 * columns[j1, i]
                    out[c, i] += front + w2 * columns[j2, i] + w3 * columns[j3, i]


@kernel
def cluster_sums(q: Matrix, v: Vector, codes: Codes, out: Matrix) -> None:
    """Add Q_s'v_s to row s of `out`, for rows in any order."""
    for i in range(len(codes)):
        s, weight, j = np.uint64(codes[i]), v[i], np.uint64(0)
        while j < np.uint64(q.shape[0]):
            out[s, j] += q[j, i] * weight
            j += np.uint64(1)


@kernel
def spread(q: Matrix, d: Matrix, codes: Codes, out: Vector) -> None:
    """Set out_s to Q_s d_s, for rows in any order and a row of `d` for each cluster."""
    for i in range(len(codes)):
        s, total = np.uint64(codes[i]), 0.0
        for j in range(q.shape[0]):
            total += q[j, i] * d[s, j]
        out[i] = total


@kernel
def add_row_dots(x: Matrix, y: Matrix, dots: Matrix, sizes: Matrix) -> None:
    """Add x[n, s] · y[n, s] to dots[n, s], and the sum of its terms' sizes to sizes[n, s]."""
    for n in range(x.shape[0]):
        for s in range(x.shape[1]):
            total = size = 0.0
            for j in range(x.shape[2]):
                product = x[n, s, j] * y[n, s, j]
                total += product
                size += abs(product)
            dots[n, s] += total
            sizes[n, s] += size
