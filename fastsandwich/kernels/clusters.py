"""Passes over clusters. Cluster s holds the sorted positions starts[s] to starts[s + 1]."""

import math

import numpy as np

from fastsandwich.arrays import Codes, Mask, Matrix, Vector
from fastsandwich.kernels import kernel
from fastsandwich.kernels.dense import BLOCK, add_combination, add_gram, load, mirror
from fastsandwich.kernels.factor import fold

# Above this many rows LAPACK's eigendecomposition beats the series.
SERIES_ROWS = 32
# Below this norm of P_ss, SERIES_TERMS terms reach rounding error.
SERIES_NORM = 0.25
SERIES_TERMS = 29
_GATHER_CELLS = 300_000


@kernel
def sort_by_code(codes: Codes, first: int, order: Codes, starts: Codes) -> None:
    """Fill `order` with the row numbers, counted from `first`, sorted by code; fill `starts`.

    `starts` comes in as zeros, two longer than the number of codes; its last entry is scratch.
    """
    for i in range(len(codes)):
        starts[codes[i] + 2] += 1
    for s in range(2, len(starts)):
        starts[s] += starts[s - 1]
    for i in range(len(codes)):
        order[starts[codes[i] + 1]] = first + i
        starts[codes[i] + 1] += 1


@kernel
def condense(data: Matrix, order: Codes, starts: Codes, out: Matrix) -> None:
    """Copy the clusters into `out` in order, a tall one as the triangle of its QR.

    The triangle has the inner products of the rows it stands for.
    """
    size, most = data.shape[0], max(BLOCK, _GATHER_CELLS // data.shape[0])
    gathered = np.empty((size, min(most, starts[-1] - starts[0])))
    block, r = np.empty((size, BLOCK)), np.empty((size, size))
    s = done = 0
    for first in range(starts[0], starts[-1], most):
        rows = order[first : min(first + most, starts[-1])]
        # A column at a time, so that each of its cache lines is fetched once.
        for j in range(size):
            for t in range(len(rows)):
                gathered[j, t] = data[j, np.uint64(rows[t])]
        at = 0
        while at < len(rows):
            while starts[s + 1] <= first + at:
                s += 1
            length = min(BLOCK, len(rows) - at, starts[s + 1] - first - at)
            if starts[s + 1] - starts[s] <= size:
                for j in range(size):
                    for t in range(length):
                        out[j, np.uint64(done + t)] = gathered[j, np.uint64(at + t)]
                at, done = at + length, done + length
                continue
            if first + at == starts[s]:
                r.fill(0.0)
            load(gathered, at, length, block)
            fold(r, block, length)
            at += length
            if first + at == starts[s + 1]:
                for i in range(size):
                    for j in range(size):
                        out[j, done + i] = r[i, j]
                done += size


@kernel
def apply_series(q: Matrix, starts: Codes, series: Vector, out: Matrix, left: Mask) -> None:
    """Set each cluster of `out` to Σ_j series[j] P_ss^j Q_s, or flag it in `left` if too large."""
    k = q.shape[0]
    rows = np.empty((SERIES_ROWS, k))
    p = np.empty((SERIES_ROWS, SERIES_ROWS))
    horner = np.empty((2, SERIES_ROWS, SERIES_ROWS))
    for s in range(len(starts) - 1):
        first, size = starts[s], starts[s + 1] - starts[s]
        left[s] = size > SERIES_ROWS
        if left[s]:
            continue
        for j in range(k):
            for i in range(size):
                rows[i, j] = q[j, np.uint64(first + i)]
        squares = 1e-300
        for i in range(size):
            for t in range(i + 1):
                product = 0.0
                for j in range(k):
                    product += rows[i, j] * rows[t, j]
                p[i, t] = p[t, i] = product
                squares += product * product * (1.0 if i == t else 2.0)
        left[s] = squares > SERIES_NORM**2
        if left[s]:
            continue
        degree = min(len(series) - 1, int(2 * math.log(1e-17) / math.log(squares)))
        for i in range(size):
            for t in range(size):
                horner[degree & 1, i, t] = series[degree] if i == t else 0.0
        for term in range(degree - 1, -1, -1):
            new = term & 1
            old = (term + 1) & 1
            for i in range(size):
                for t in range(i + 1):
                    product = series[term] if i == t else 0.0
                    for j in range(size):
                        product += p[i, j] * horner[old, t, j]
                    horner[new, i, t] = horner[new, t, i] = product
        for i in range(size):
            for j in range(k):
                product = 0.0
                for t in range(size):
                    product += horner[0, i, t] * rows[t, j]
                out[j, np.uint64(first + i)] = product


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
def cluster_sums(q: Matrix, v: Vector, codes: Codes, out: Matrix) -> None:
    """Add Q_s'v_s to row s of `out`, for rows in any order."""
    for i in range(len(codes)):
        s, weight = np.uint64(codes[i]), v[i]
        for j in range(q.shape[0]):
            out[s, j] += q[j, i] * weight


@kernel
def spread(q: Matrix, d: Matrix, codes: Codes, out: Vector) -> None:
    """Set out_s to Q_s d_s, for rows in any order and a row of `d` for each cluster."""
    for i in range(len(codes)):
        s, total = np.uint64(codes[i]), 0.0
        for j in range(q.shape[0]):
            total += q[j, i] * d[s, j]
        out[i] = total


@kernel
def cluster_traces(
    q: Matrix, adjusted: Matrix, starts: Codes, loadings: Matrix, sums: Matrix, grams: Matrix
) -> None:
    """Add the sums of T = diag(α) − BB' for each contrast l, as `row_traces` does for rows.

    Here a_s = adjusted_s l, α_s = a_s'a_s and b_s = Q_s'a_s.
    """
    k, n_clusters = q.shape[0], len(starts) - 1
    a, b, alpha = np.zeros((1, q.shape[1])), np.empty((k, BLOCK)), np.empty((1, BLOCK))
    for first in range(0, n_clusters, BLOCK):
        length = min(BLOCK, n_clusters - first)
        part = starts[first : first + length + 1]
        a_part = a[0, part[0] : part[length]]
        for c in range(loadings.shape[0]):
            add_combination(adjusted, part[0], loadings[c], 0.0, a_part)
            segment_sums(a, a[0], part, alpha)
            segment_sums(q, a[0], part, b)
            for s in range(length):
                reach = 0.0
                for j in range(k):
                    reach += b[j, s] * b[j, s]
                sums[c, 0] += alpha[0, s] - reach
                sums[c, 1] += (alpha[0, s] - reach) ** 2
                sums[c, 2] += reach * reach
            add_gram(b, length, grams[c])
    for c in range(loadings.shape[0]):
        mirror(grams[c])
