"""Powers of each cluster's block B_s, applied to a few vectors. docs/derivation.md has the algebra.

The rows are sorted by cluster, and within it by cell: the rows of one level of the largest factor.
Vectors run along the rows of one cluster, and are the rows of a matrix.
"""

import math
from typing import NamedTuple

import numpy as np

from fastsandwich.arrays import Codes, Mask, Matrix, Vector
from fastsandwich.kernels import kernel
from fastsandwich.kernels.dense import Thin, partner_of

# Below this norm of I − B, 26 terms of the binomial series reach rounding error.
SERIES_NORM = 0.25
# Lanczos stops once the same steps would have cut the residual of a linear system to this.
_CONVERGED = 1e-12
# Below this share of the block's size, a new direction is rounding: the Krylov space has ended.
_EXHAUSTED = 1e-15


class Blocks(NamedTuple):
    """B_s = W^(−½) (I − P_N) (Ω − L J L') (I − P_N) W^(−½) + P_0, for some clusters."""

    first_cells: Codes  # where each cluster starts among the cells
    cell_starts: Codes  # where each cell starts among the rows
    unscale: Vector  # W^(−½)
    variance: Vector  # Ω
    linking: Thin  # L J L': what the fit takes from the errors' covariance
    nested: Thin  # P_N: the projection on the effects nested in the cluster
    null: Thin  # P_0: the projection on the known null space, which gets the eigenvalue 1


@kernel
def add_thin(thin: Thin, cells: Codes, sign: float, vectors: Matrix, out: Matrix) -> None:
    """Add sign · L J L' y to `out` for each vector y, in the cluster whose cells start at `cells`.

    Where L is orthonormal, `out` may be `vectors` itself.
    """
    dense, levelwise, swapped = thin
    first, size, width = cells[0], cells[-1] - cells[0], len(dense)
    half = width // 2 if swapped else width
    for c in range(len(vectors)):
        # Four columns at a time share the loads and stores. Under J they are two and their
        # partners, which are then still in cache. A column past the end repeats the last one.
        for j0 in range(0, half, 2 if swapped else 4):
            j1 = min(j0 + 1, half - 1)
            j2 = j0 + half if swapped else min(j0 + 2, half - 1)
            j3 = j1 + half if swapped else min(j0 + 3, half - 1)
            s0 = s1 = s2 = s3 = 0.0
            for t in range(size):
                i, y = np.uint64(first + t), sign * vectors[c, t]
                s0, s1 = s0 + dense[j0, i] * y, s1 + dense[j1, i] * y
                s2, s3 = s2 + dense[j2, i] * y, s3 + dense[j3, i] * y
            s1, s2, s3 = s1 * (j1 > j0), s2 * (j2 > j1), s3 * (j3 > j2)
            p0, p1 = partner_of(j0, width, swapped), partner_of(j1, width, swapped)
            p2, p3 = partner_of(j2, width, swapped), partner_of(j3, width, swapped)
            for t in range(size):
                i = np.uint64(first + t)
                out[c, t] += (
                    s0 * dense[p0, i] + s1 * dense[p1, i] + s2 * dense[p2, i] + s3 * dense[p3, i]
                )
        for j in range(len(levelwise)):
            partner = partner_of(j, len(levelwise), swapped)
            for cell in range(len(cells) - 1):
                start, stop = np.uint64(cells[cell]), np.uint64(cells[cell + 1])
                along, i = 0.0, start
                # Not `range`, which would be vectorised for cells far longer than most are.
                while i < stop:
                    along += levelwise[j, i] * vectors[c, i - np.uint64(first)]
                    i += np.uint64(1)
                i = start
                while i < stop:
                    out[c, i - np.uint64(first)] += sign * along * levelwise[partner, i]
                    i += np.uint64(1)


@kernel
def multiply(blocks: Blocks, cells: Codes, vector: Matrix, scratch: Matrix, out: Matrix) -> None:
    """Set the one row of `out` to (B_s − P_0) y, in the cluster whose cells start at `cells`."""
    unscale, variance = blocks.unscale[cells[0] :], blocks.variance[cells[0] :]
    size = vector.shape[1]
    for t in range(size):
        scratch[0, t] = vector[0, t] * unscale[t]
    add_thin(blocks.nested, cells, -1.0, scratch, scratch)
    for t in range(size):
        out[0, t] = scratch[0, t] * variance[t]
    add_thin(blocks.linking, cells, -1.0, scratch, out)
    add_thin(blocks.nested, cells, -1.0, out, out)
    for t in range(size):
        out[0, t] *= unscale[t]


@kernel
def _add_entries(columns: Matrix, swapped: bool, sign: float, starts: Codes, out: Matrix) -> None:
    """Add sign · L J L' to the lower triangle of `out`, within each segment of a cluster's rows."""
    first, half = starts[0], len(columns) // 2 if swapped else 0
    for segment in range(len(starts) - 1):
        for i in range(starts[segment], starts[segment + 1]):
            for other in range(starts[segment], i + 1):
                row, other_row, total = np.uint64(i), np.uint64(other), 0.0
                j, partner = np.uint64(0), np.uint64(half)
                while j < np.uint64(len(columns)):
                    total += columns[j, row] * columns[partner, other_row]
                    j, partner = j + np.uint64(1), partner + np.uint64(1)
                    if partner == np.uint64(len(columns)):
                        partner = np.uint64(0)
                out[np.uint64(i - first), np.uint64(other - first)] += sign * total


@kernel
def fill_deficit(blocks: Blocks, cells: Codes, out: Matrix) -> None:
    """Set the top left corner of `out` to I − B_s."""
    first, size, ends = cells[0], cells[-1] - cells[0], cells[:: len(cells) - 1]
    for i in range(size):
        for j in range(i):
            out[i, j] = 0.0
        out[i, i] = -blocks.variance[first + i]
    _add_entries(blocks.linking.dense, blocks.linking.swapped, 1.0, ends, out)
    if len(blocks.linking.levelwise):
        _add_entries(blocks.linking.levelwise, blocks.linking.swapped, 1.0, cells, out)
    if len(blocks.nested.levelwise):
        mirror_lower(out, size)
        # The projection goes on the rows, and after a transposition on the columns.
        add_thin(blocks.nested, cells, -1.0, out[:size], out[:size])
        for i in range(size):
            for j in range(i):
                out[i, j], out[j, i] = out[j, i], out[i, j]
        add_thin(blocks.nested, cells, -1.0, out[:size], out[:size])
    for i in range(size):
        for j in range(i + 1):
            out[i, j] *= blocks.unscale[first + i] * blocks.unscale[first + j]
        out[i, i] += 1.0
    if len(blocks.null.dense) + len(blocks.null.levelwise):
        _add_entries(blocks.null.dense, blocks.null.swapped, -1.0, ends, out)
        _add_entries(blocks.null.levelwise, blocks.null.swapped, -1.0, cells, out)
    mirror_lower(out, size)


@kernel
def mirror_lower(matrix: Matrix, size: int) -> None:
    """Copy the lower triangle of the top left corner onto the upper."""
    for i in range(size):
        for j in range(i):
            matrix[j, i] = matrix[i, j]


@kernel
def apply_series(x: Matrix, size: int, power: float, vectors: Matrix, sums: Matrix) -> bool:
    """Overwrite each vector y with (I − Δ)^(−power) y, if Δ is small enough for the series.

    Δ and the vectors fill `size` columns of their arrays. `sums` is scratch for two sets of them.
    """
    squares = 1e-300
    for i in range(size):
        for j in range(size):
            squares += x[i, j] * x[i, j]
    if not squares <= SERIES_NORM**2:
        return False
    # With no power the series is its first term, and all that was asked is whether Δ is small.
    degree = int(2 * math.log(1e-16) / math.log(squares)) if power else 0
    count, one = len(vectors), np.uint64(1)
    for c in range(count):
        for i in range(size):
            sums[degree & 1, c, i] = vectors[c, i]
    # Horner's rule. Tiles of two vectors by three rows make six products from five loads, and
    # repeat the last at the edges.
    for term in range(degree, 0, -1):
        old, new, ratio = np.uint64(term & 1), np.uint64(~term & 1), (power + term - 1) / term
        for first_vector in range(0, count, 2):
            c0, c1 = np.uint64(first_vector), np.uint64(min(first_vector + 1, count - 1))
            for first_row in range(0, size, 3):
                i0, i1 = np.uint64(first_row), np.uint64(min(first_row + 1, size - 1))
                i2, at = np.uint64(min(first_row + 2, size - 1)), np.uint64(0)
                s00 = s01 = s02 = s10 = s11 = s12 = 0.0
                while at < np.uint64(size):
                    y0, y1 = sums[old, c0, at], sums[old, c1, at]
                    x0, x1, x2 = x[i0, at], x[i1, at], x[i2, at]
                    s00, s01, s02 = s00 + y0 * x0, s01 + y0 * x1, s02 + y0 * x2
                    s10, s11, s12 = s10 + y1 * x0, s11 + y1 * x1, s12 + y1 * x2
                    at += one
                sums[new, c0, i0] = vectors[c0, i0] + ratio * s00
                sums[new, c0, i1] = vectors[c0, i1] + ratio * s01
                sums[new, c0, i2] = vectors[c0, i2] + ratio * s02
                sums[new, c1, i0] = vectors[c1, i0] + ratio * s10
                sums[new, c1, i1] = vectors[c1, i1] + ratio * s11
                sums[new, c1, i2] = vectors[c1, i2] + ratio * s12
    for c in range(count):
        for i in range(size):
            vectors[c, i] = sums[0, c, i]
    return True


@kernel
def apply_series_each(x: Matrix, power: float, vectors: Matrix, done: Mask) -> None:
    """Do `apply_series` for each matrix and set of vectors along the first axis."""
    sums = np.empty((2, vectors.shape[1], vectors.shape[2]))
    for s in range(len(x)):
        done[s] = apply_series(x[s], x.shape[1], power, vectors[s], sums)


@kernel
def _apply_spectrum(values: Vector, axes: Matrix, power: float, vectors: Matrix) -> None:
    """Overwrite each y with B^(−power) y, given B's eigenvalues and its eigenvectors as columns."""
    along = np.empty(len(values))
    for c in range(len(vectors)):
        for j in range(len(values)):
            total = 0.0
            for t in range(len(values)):
                total += axes[t, j] * vectors[c, t]
            along[j] = total * values[j] ** -power
        for t in range(len(values)):
            total = 0.0
            for j in range(len(values)):
                total += axes[t, j] * along[j]
            vectors[c, t] = total


@kernel
def _orthogonalise(basis: Matrix, first: int | np.int64, stop: int, vector: Matrix) -> float:
    """Remove basis[first:stop] from the one row of `vector`; return its share along the last."""
    along = 0.0
    for j in range(first, stop):
        along = 0.0
        for t in range(basis.shape[1]):
            along += basis[j, t] * vector[0, t]
        for t in range(basis.shape[1]):
            vector[0, t] -= along * basis[j, t]
    return along


@kernel
def _length(vectors: Matrix, c: int | np.int64) -> float:
    squares = 0.0
    for t in range(vectors.shape[1]):
        squares += vectors[c, t] * vectors[c, t]
    return math.sqrt(squares)


@kernel
def lanczos(
    blocks: Blocks, cells: Codes, start: Matrix, most: int, careful: bool
) -> tuple[Matrix, Matrix, float]:
    """Return an orthonormal basis of start, B start, B² start, …; the tridiagonal that B is in it;
    and the length by which B takes its last row out of that span, infinite if it is too short.

    A function of B converges before rounding can bring back the null space or an earlier row, so
    those are kept out only if it is to be `careful`, as the search for a zero eigenvalue must be.
    """
    size = start.shape[1]
    basis = np.empty((min(most, 16), size))
    diagonal, beside = np.empty(most), np.empty(most)
    scratch, image = np.empty((1, size)), start.copy()
    length, residual, pivot, count = _length(image, np.int64(0)), 1.0, math.inf, 0
    while count < most and residual > _CONVERGED:
        if count == len(basis):
            basis = np.concatenate((basis, basis))
        for t in range(size):
            basis[count, t] = image[0, t] / length
        multiply(blocks, cells, basis[count : count + 1], scratch, image)
        if careful:
            add_thin(blocks.null, cells, 1.0, basis[count : count + 1], image)
        diagonal[count] = _orthogonalise(basis, max(count - 1, 0), count + 1, image)
        if careful:
            diagonal[count] += _orthogonalise(basis, np.int64(0), count + 1, image)
        # These are the pivots and the residual of conjugate gradients.
        pivot = diagonal[count] - length * length / pivot
        pivot = math.copysign(max(abs(pivot), _EXHAUSTED**2), pivot)
        length = beside[count] = _length(image, np.int64(0))
        count += 1
        residual *= length / abs(pivot)
        if length < _EXHAUSTED or (careful and count == size):
            residual = 0.0
    tridiagonal = np.zeros((count, count))
    for j in range(count):
        tridiagonal[j, j] = diagonal[j]
        if j:
            tridiagonal[j, j - 1] = tridiagonal[j - 1, j] = beside[j - 1]
    return basis[:count], tridiagonal, length if residual <= _CONVERGED else math.inf


@kernel
def _load(blocks: Blocks, cells: Codes, right: Matrix, vectors: Matrix) -> None:
    """Set the vectors to the cluster's part of (I − P_0) W^(½) r."""
    for t in range(cells[-1] - cells[0]):
        i = np.uint64(cells[0] + t)
        scale = 1.0 / blocks.unscale[i]
        for c in range(len(right)):
            vectors[c, t] = right[c, i] * scale
    if len(blocks.null.dense) + len(blocks.null.levelwise):
        add_thin(blocks.null, cells, -1.0, vectors, vectors)


@kernel
def _store(blocks: Blocks, cells: Codes, vectors: Matrix, right: Matrix) -> None:
    """Set the cluster's part of `right` to (I − P_N) W^(−½) y for each vector y."""
    size, unscale = cells[-1] - cells[0], blocks.unscale[cells[0] :]
    for c in range(len(right)):
        for t in range(size):
            vectors[c, t] *= unscale[t]
    if len(blocks.nested.levelwise):
        add_thin(blocks.nested, cells, -1.0, vectors, vectors)
    for c in range(len(right)):
        for t in range(size):
            right[c, np.uint64(cells[0] + t)] = vectors[c, t]


@kernel
def apply_in_full(
    blocks: Blocks, chosen: Codes, most: int, power: float, least: Vector, right: Matrix, done: Mask
) -> None:
    """Overwrite each row r of `right` with (I − P_N) W^(−½) B^(−power) (I − P_0) W^(½) r.

    The chosen blocks, of at most `most` rows, are formed in full. A cluster is left as it is, and
    not `done`, if it has an eigenvalue below its entry of `least`.
    """
    deficit = np.empty((most, most))
    vectors, sums = np.empty((len(right), most)), np.empty((2, len(right), most))
    for s in chosen:
        cells = blocks.cell_starts[blocks.first_cells[s] : blocks.first_cells[s + 1] + 1]
        size = cells[-1] - cells[0]
        _load(blocks, cells, right, vectors)
        fill_deficit(blocks, cells, deficit)
        if not apply_series(deficit, size, power, vectors, sums):
            values, axes = np.linalg.eigh(deficit[:size, :size].copy())
            for j in range(size):
                values[j] = 1 - values[j]
            if not values[-1] >= least[s]:
                continue
            _apply_spectrum(values, axes, power, vectors)
        _store(blocks, cells, vectors, right)
        done[s] = True


@kernel
def apply_by_lanczos(
    blocks: Blocks,
    chosen: Codes,
    most: int,
    careful: bool,
    power: float,
    least: Vector,
    right: Matrix,
    done: Mask,
) -> None:
    """Do the same without forming the blocks, in at most `most` steps for each vector."""
    for s in chosen:
        cells = blocks.cell_starts[blocks.first_cells[s] : blocks.first_cells[s + 1] + 1]
        vectors = np.empty((len(right), cells[-1] - cells[0]))
        _load(blocks, cells, right, vectors)
        regular = True
        for c in range(len(vectors)):
            length = _length(vectors, c)
            if length == 0.0:
                continue
            basis, tridiagonal, leaving = lanczos(blocks, cells, vectors[c : c + 1], most, careful)
            values, axes = np.linalg.eigh(tridiagonal)
            regular = math.isfinite(leaving) and values[0] >= least[s]
            if not regular:
                break
            coordinates = np.zeros((1, len(basis)))
            coordinates[0, 0] = length
            _apply_spectrum(values, axes, power, coordinates)
            for t in range(basis.shape[1]):
                vectors[c, t] = 0.0
            for j in range(len(basis)):
                for t in range(basis.shape[1]):
                    vectors[c, t] += coordinates[0, j] * basis[j, t]
        if regular:
            _store(blocks, cells, vectors, right)
            done[s] = True
