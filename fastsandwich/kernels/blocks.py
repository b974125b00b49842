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
                while i < stop:
                    along += levelwise[j, i] * vectors[c, i - np.uint64(first)]
                    i += np.uint64(1)
                i = start
                while i < stop:
                    out[c, i - np.uint64(first)] += sign * along * levelwise[partner, i]
                    i += np.uint64(1)


@kernel
def add_magnitudes(dense: Matrix, unscale: Vector, starts: Codes, sizes: Vector) -> None:
    """Add Σ |x| |y| to each cluster's size, over W^(−½) times a column x and its partner y."""
    half = len(dense) // 2
    for j in range(half):
        for s in range(len(sizes)):
            own, partner, i = 0.0, 0.0, np.uint64(starts[s])
            while i < np.uint64(starts[s + 1]):
                own += (dense[j, i] * unscale[i]) ** 2
                partner += (dense[j + half, i] * unscale[i]) ** 2
                i += np.uint64(1)
            sizes[s] += 2 * math.sqrt(own * partner)


@kernel
def multiply(blocks: Blocks, cells: Codes, vectors: Matrix, scratch: Matrix, out: Matrix) -> None:
    """Set `out` to (B_s − P_0) y for each vector y, in the cluster whose cells start at `cells`."""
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


@kernel
def in_full(blocks: Blocks, cells: Codes) -> Matrix:
    """Return B_s."""
    size = cells[-1] - cells[0]
    identity, block = np.zeros((size, size)), np.empty((size, size))
    for t in range(size):
        identity[t, t] = 1.0
    multiply(blocks, cells, identity, np.empty((size, size)), block)
    add_thin(blocks.null, cells, 1.0, identity, block)
    return block


@kernel
def _apply_spectrum(factors: Vector, axes: Matrix, vectors: Matrix) -> None:
    """Multiply each vector's part along each of the `axes`, which are columns, by its factor."""
    along = np.empty(len(factors))
    for c in range(len(vectors)):
        for j in range(len(factors)):
            total = 0.0
            for t in range(len(factors)):
                total += axes[t, j] * vectors[c, t]
            along[j] = total * factors[j]
        for t in range(len(factors)):
            vectors[c, t] = 0.0
        for j in range(len(factors)):
            for t in range(len(factors)):
                vectors[c, t] += axes[t, j] * along[j]


@kernel
def _raise_to(values: Vector, power: float, divided: bool | np.bool_) -> None:
    """Overwrite each λ with λ^(−power), or if `divided` with (λ^(−½) − 1)/(λ − 1)."""
    for j in range(len(values)):
        root = math.sqrt(values[j])
        values[j] = -1 / (root * (1 + root)) if divided else values[j] ** -power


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
    blocks: Blocks, chosen: Codes, power: float, least: Vector, right: Matrix, done: Mask
) -> None:
    """Overwrite each row r of `right` with (I − P_N) W^(−½) B^(−power) (I − P_0) W^(½) r.

    The chosen blocks are formed and decomposed. A cluster is left as it is, and not `done`, if it
    has an eigenvalue below its entry of `least`.
    """
    for s in chosen:
        cells = blocks.cell_starts[blocks.first_cells[s] : blocks.first_cells[s + 1] + 1]
        values, axes = np.linalg.eigh(in_full(blocks, cells))
        if not values[0] >= least[s]:
            continue
        vectors = np.empty((len(right), len(values)))
        _load(blocks, cells, right, vectors)
        _raise_to(values, power, np.False_)
        _apply_spectrum(values, axes, vectors)
        _store(blocks, cells, vectors, right)
        done[s] = True


@kernel
def apply_by_lanczos(
    blocks: Blocks,
    chosen: Codes,
    power: float,
    least: Vector,
    right: Matrix,
    done: Mask,
    most: int,
    careful: bool,
    divided: bool,
) -> None:
    """Do as `apply_in_full` does without forming the blocks, in `most` steps a vector at most.

    If `divided`, B^(−power) gives way to (B^(−power) − I)(B − I)⁻¹. The power must then be ½.
    """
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
            _raise_to(values, power, divided)
            _apply_spectrum(values, axes, coordinates)
            for t in range(basis.shape[1]):
                vectors[c, t] = 0.0
            for j in range(len(basis)):
                for t in range(basis.shape[1]):
                    vectors[c, t] += coordinates[0, j] * basis[j, t]
        if regular:
            _store(blocks, cells, vectors, right)
            done[s] = True
