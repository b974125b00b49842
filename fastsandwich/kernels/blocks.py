"""Powers of each cluster's block B_s, applied to a few vectors. docs/derivation.md has the algebra.

The rows are sorted by cluster, and within it by cell: the rows of one level of the largest factor.
Vectors run along the rows of one cluster, and are the rows of a matrix.
"""

import math
from typing import NamedTuple

import numpy as np

from fastsandwich.arrays import Codes, Mask, Matrix, Vector
from fastsandwich.kernels import kernel
from fastsandwich.kernels.dense import partner_of

# Below this norm of I − B, SERIES_TERMS terms of the binomial series reach rounding error.
SERIES_NORM = 0.25
SERIES_TERMS = 29
# Lanczos stops once the same steps would have cut the residual of a linear system to this.
_CONVERGED = 1e-13
# Below this share of the block's size, a new direction is rounding: the Krylov space has ended.
_EXHAUSTED = 1e-15


class Thin(NamedTuple):
    """X J X' within each cluster, for an X of few columns.

    The dense columns span the cluster, and each cellwise one is a column for every cell. J is the
    identity, or with `swapped` exchanges the two halves of each kind.
    """

    dense: Matrix
    cellwise: Matrix
    swapped: bool


class Blocks(NamedTuple):
    """B_s = D (I − N) (Ω − L) (I − N) D + Z for some clusters, with the diagonal D = W^(−½)."""

    first_cells: Codes  # where each cluster starts among the cells
    cell_starts: Codes  # where each cell starts among the rows
    unscale: Vector  # D
    variance: Vector  # Ω
    linking: Thin  # L: what the fit takes from the errors' covariance
    nested: Thin  # N: the projection on the effects nested in the cluster
    null: Thin  # Z: the projection on the known null space, which gets the eigenvalue 1


@kernel
def add_thin(thin: Thin, cells: Codes, sign: float, vectors: Matrix, out: Matrix) -> None:
    """Add sign · X J X' y to `out` for each vector y, in the cluster whose cells start at `cells`.

    Where X is orthonormal, `out` may be `vectors` itself.
    """
    dense, cellwise, swapped = thin
    first, size = cells[0], cells[-1] - cells[0]
    for c in range(len(vectors)):
        for j in range(len(dense)):
            along = 0.0
            for t in range(size):
                along += dense[j, np.uint64(first + t)] * vectors[c, t]
            partner = partner_of(j, len(dense), swapped)
            for t in range(size):
                out[c, t] += sign * along * dense[partner, np.uint64(first + t)]
        for j in range(len(cellwise)):
            partner = partner_of(j, len(cellwise), swapped)
            for cell in range(len(cells) - 1):
                start, stop = np.uint64(cells[cell]), np.uint64(cells[cell + 1])
                along, i = 0.0, start
                # Not `range`, which would be vectorised for cells far longer than most are.
                while i < stop:
                    along += cellwise[j, i] * vectors[c, i - np.uint64(first)]
                    i += np.uint64(1)
                i = start
                while i < stop:
                    out[c, i - np.uint64(first)] += sign * along * cellwise[partner, i]
                    i += np.uint64(1)


@kernel
def _cells_of(blocks: Blocks, s: int) -> Codes:
    return blocks.cell_starts[blocks.first_cells[s] : blocks.first_cells[s + 1] + 1]


@kernel
def multiply(blocks: Blocks, s: int, vectors: Matrix, scratch: Matrix, out: Matrix) -> None:
    """Set `out` to B_s y for each vector y."""
    cells = _cells_of(blocks, s)
    unscale, variance = blocks.unscale[cells[0] :], blocks.variance[cells[0] :]
    count, size = vectors.shape
    for c in range(count):
        for t in range(size):
            scratch[c, t] = vectors[c, t] * unscale[t]
    add_thin(blocks.nested, cells, -1.0, scratch, scratch)
    for c in range(count):
        for t in range(size):
            out[c, t] = scratch[c, t] * variance[t]
    add_thin(blocks.linking, cells, -1.0, scratch, out)
    add_thin(blocks.nested, cells, -1.0, out, out)
    for c in range(count):
        for t in range(size):
            out[c, t] *= unscale[t]
    add_thin(blocks.null, cells, 1.0, vectors, out)


@kernel
def in_full(blocks: Blocks, s: int) -> Matrix:
    """Return B_s."""
    cells = _cells_of(blocks, s)
    size = cells[-1] - cells[0]
    work = np.zeros((3, size, size))
    for t in range(size):
        work[0, t, t] = 1.0
    multiply(blocks, s, work[0], work[1], work[2])
    return work[2]


@kernel
def apply_series(x: Matrix, power: float, vectors: Matrix) -> bool:
    """Overwrite each vector y with (I − X)^(−power) y, if X is small enough for the series."""
    count, size = vectors.shape
    squares = 1e-300
    for i in range(size):
        for j in range(size):
            squares += x[i, j] * x[i, j]
    if not squares <= SERIES_NORM**2:
        return False
    # With no power the series is its first term, and all that was asked is whether X is small.
    degree = min(SERIES_TERMS, int(2 * math.log(1e-17) / math.log(squares))) if power else 0
    # Horner's rule, on the vectors as columns so that the inner loop runs across them.
    sums = np.empty((2, size, count))
    for c in range(count):
        for i in range(size):
            sums[degree & 1, i, c] = vectors[c, i]
    for term in range(degree, 0, -1):
        old, new, ratio = term & 1, (term - 1) & 1, (power + term - 1) / term
        for i in range(size):
            for c in range(count):
                product = 0.0
                for j in range(size):
                    product += x[i, j] * sums[old, j, c]
                sums[new, i, c] = vectors[c, i] + ratio * product
    for c in range(count):
        for i in range(size):
            vectors[c, i] = sums[0, i, c]
    return True


@kernel
def apply_series_each(x: Matrix, power: float, vectors: Matrix, done: Mask) -> None:
    """Do `apply_series` for each matrix and set of vectors along the first axis."""
    for s in range(len(x)):
        done[s] = apply_series(x[s], power, vectors[s])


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
def _orthogonalise(basis: Matrix, first: int, stop: int, vector: Matrix) -> float:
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
def _length(vectors: Matrix, c: int) -> float:
    squares = 0.0
    for t in range(vectors.shape[1]):
        squares += vectors[c, t] * vectors[c, t]
    return math.sqrt(squares)


@kernel
def lanczos(blocks: Blocks, s: int, start: Matrix, most: int) -> tuple[Matrix, Matrix, float]:
    """Return an orthonormal basis K of start, B start, B² start, …, the tridiagonal K B K', and
    the length by which B takes K's last row out of that span: infinite if K is still too short.
    """
    size = start.shape[1]
    basis = np.empty((min(most, 16), size))
    diagonal, beside = np.empty(most), np.empty(most)
    scratch, image = np.empty((1, size)), start.copy()
    length, residual, pivot, count = _length(image, 0), 1.0, math.inf, 0
    while count < most and residual > _CONVERGED:
        if count == len(basis):
            basis = np.concatenate((basis, basis))
        for t in range(size):
            basis[count, t] = image[0, t] / length
        multiply(blocks, s, basis[count : count + 1], scratch, image)
        # In theory the last two rows suffice. The others remove what rounding brings back.
        diagonal[count] = _orthogonalise(basis, max(count - 1, 0), count + 1, image)
        diagonal[count] += _orthogonalise(basis, 0, count + 1, image)
        # These are the pivots and the residual of conjugate gradients.
        pivot = diagonal[count] - length * length / pivot
        pivot = math.copysign(max(abs(pivot), _EXHAUSTED**2), pivot)
        length = beside[count] = _length(image, 0)
        count += 1
        residual *= length / abs(pivot)
        if length < _EXHAUSTED or count == size:
            residual = 0.0
    tridiagonal = np.zeros((count, count))
    for j in range(count):
        tridiagonal[j, j] = diagonal[j]
        if j:
            tridiagonal[j, j - 1] = tridiagonal[j - 1, j] = beside[j - 1]
    return basis[:count], tridiagonal, length if residual <= _CONVERGED else math.inf


@kernel
def _apply_in_full(blocks: Blocks, s: int, power: float, least: float, vectors: Matrix) -> bool:
    deficit = in_full(blocks, s)
    for i in range(len(deficit)):
        for j in range(len(deficit)):
            deficit[i, j] = (1.0 if i == j else 0.0) - deficit[i, j]
    if apply_series(deficit, power, vectors):
        return True
    values, axes = np.linalg.eigh(deficit)
    if not 1 - values[-1] >= least:
        return False
    for j in range(len(values)):
        values[j] = 1 - values[j]
    _apply_spectrum(values, axes, power, vectors)
    return True


@kernel
def _apply_by_lanczos(
    blocks: Blocks, s: int, power: float, least: float, most: int, vectors: Matrix
) -> bool:
    for c in range(len(vectors)):
        length = _length(vectors, c)
        if length == 0.0:
            continue
        basis, tridiagonal, leaving = lanczos(blocks, s, vectors[c : c + 1], most)
        values, axes = np.linalg.eigh(tridiagonal)
        if math.isinf(leaving) or not values[0] >= least:
            return False
        coordinates = np.zeros((1, len(basis)))
        coordinates[0, 0] = length
        _apply_spectrum(values, axes, power, coordinates)
        for t in range(basis.shape[1]):
            vectors[c, t] = 0.0
        for j in range(len(basis)):
            for t in range(basis.shape[1]):
                vectors[c, t] += coordinates[0, j] * basis[j, t]
    return True


@kernel
def apply_powers(
    blocks: Blocks,
    power: float,
    least: Vector,
    most_full: int,
    most_steps: int,
    right: Matrix,
    done: Mask,
) -> None:
    """Overwrite each row r of `right` with (I − N) D B^(−power) (I − Z) D⁻¹ r, cluster by cluster.

    A block of up to `most_full` rows is formed in full, and a larger one never. A cluster is left
    as it is, and not `done`, if it has an eigenvalue below its entry of `least`, or if Lanczos
    needs over `most_steps`.
    """
    for s in range(len(done)):
        cells = _cells_of(blocks, s)
        first, size = cells[0], cells[-1] - cells[0]
        unscale, vectors = blocks.unscale[first:], np.empty((len(right), size))
        for c in range(len(right)):
            for t in range(size):
                vectors[c, t] = right[c, np.uint64(first + t)] / unscale[t]
        add_thin(blocks.null, cells, -1.0, vectors, vectors)
        if size <= most_full:
            done[s] = _apply_in_full(blocks, s, power, least[s], vectors)
        else:
            done[s] = _apply_by_lanczos(blocks, s, power, least[s], most_steps, vectors)
        if not done[s]:
            continue
        for c in range(len(right)):
            for t in range(size):
                vectors[c, t] *= unscale[t]
        add_thin(blocks.nested, cells, -1.0, vectors, vectors)
        for c in range(len(right)):
            for t in range(size):
                right[c, np.uint64(first + t)] = vectors[c, t]
