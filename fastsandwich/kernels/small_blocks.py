"""Powers of the blocks of small clusters, which are formed in full, a stack of them at a time."""

from typing import NamedTuple

import numpy as np

from fastsandwich.arrays import Codes, Mask, Matrix, Vector
from fastsandwich.kernels import kernel
from fastsandwich.kernels.blocks import Blocks
from fastsandwich.kernels.dense import Thin
from fastsandwich.kernels.groups import sort_by_code
from fastsandwich.kernels.stacks import STACK, apply_power, mix, product

# Clusters are sorted by size so many at a time: enough to fill most stacks where the sizes are few,
# and few enough that their rows stay in cache.
_SORTED_TOGETHER = 600


class _Members(NamedTuple):
    """The clusters of a stack, which have the same number of rows."""

    firsts: Codes  # each one's first row
    cells: Codes  # (rows, STACK): the cell of each row; not filled if there are no cells


@kernel
def _stacked(columns: Matrix, members: _Members) -> Matrix:
    """Return the clusters' rows of the columns, shape (columns, rows, STACK)."""
    firsts, size = members.firsts, len(members.cells)
    out = np.empty((len(columns), size, STACK))
    for j in range(len(columns)):
        for t in range(size):
            for lane in range(STACK):
                out[j, t, lane] = columns[j, np.uint64(firsts[lane] + t)]
    return out


@kernel
def _outer(columns: Matrix, swapped: bool, members: _Members) -> Matrix:
    """Return L J L' for these columns L."""
    stack, half = _stacked(columns, members), len(columns) // 2
    if not swapped:
        return product(stack, stack, np.True_)
    out = product(stack[:half], stack[half:], np.True_)
    for i in range(len(out)):
        for j in range(i + 1):
            for lane in range(STACK):
                out[i, j, lane] = out[j, i, lane] = out[i, j, lane] + out[j, i, lane]
    return out


@kernel
def _in_full(thin: Thin, members: _Members) -> Matrix:
    """Return the matrices that `thin` stands for."""
    out = _outer(thin.dense, thin.swapped, members)
    if len(thin.levelwise):
        within, cells = _outer(thin.levelwise, thin.swapped, members), members.cells
        for i in range(len(out)):
            for j in range(len(out)):
                for lane in range(STACK):
                    out[i, j, lane] += within[i, j, lane] * (cells[i, lane] == cells[j, lane])
    return out


@kernel
def _remove(projection: Matrix, rows: Matrix) -> None:
    """Take the projection out of each row."""
    mix(rows, 1.0, product(rows, projection, np.False_), -1.0)


@kernel
def _scale(rows: Matrix, scales: Matrix, divide: bool | np.bool_) -> None:
    """Multiply or divide each row by the one row of `scales`, entry by entry."""
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            for lane in range(STACK):
                rows[i, j, lane] *= 1 / scales[0, j, lane] if divide else scales[0, j, lane]


@kernel
def _weighted_deficit(taken: Matrix, unscale: Matrix, nested: Matrix) -> None:
    """Overwrite L J L' with I − W^(−½) (I − P_N) (W − L J L') (I − P_N) W^(−½)."""
    for i in range(len(taken)):
        for lane in range(STACK):
            taken[i, i, lane] -= 1 / unscale[0, i, lane] ** 2
    if len(nested):
        _remove(nested, taken)
        mix(taken, 1.0, product(nested, taken, np.False_), -1.0)
    for i in range(len(taken)):
        for j in range(len(taken)):
            for lane in range(STACK):
                taken[i, j, lane] *= unscale[0, i, lane] * unscale[0, j, lane]
        for lane in range(STACK):
            taken[i, i, lane] += 1.0


@kernel
def _adjust(blocks: Blocks, members: _Members, power: float, vectors: Matrix) -> Vector:
    """Adjust a stack of vectors, and return what `apply_power` does."""
    deficit, weighted = _in_full(blocks.linking, members), blocks.linking.swapped
    # Empty stacks stand for what the blocks lack.
    unscale = nested = deficit[:0]
    if weighted:
        unscale = _stacked(blocks.unscale.reshape(1, -1), members)
        if len(blocks.nested.levelwise):
            nested = _in_full(blocks.nested, members)
        _weighted_deficit(deficit, unscale, nested)
        _scale(vectors, unscale, divide=np.True_)
    if len(blocks.null.levelwise):
        null = _in_full(blocks.null, members)
        mix(deficit, 1.0, null, -1.0)
        _remove(null, vectors)
    bounds = apply_power(deficit, power, vectors)
    if weighted:
        _scale(vectors, unscale, divide=np.False_)
    if len(nested):
        _remove(nested, vectors)
    return bounds


@kernel
def _apply_to_equals(
    blocks: Blocks, chosen: Codes, size: int, power: float, least: Vector, right: Matrix, done: Mask
) -> None:
    first_cells, cell_starts = blocks.first_cells, blocks.cell_starts
    firsts, cells = np.empty(STACK, np.int64), np.empty((size, STACK), np.int64)
    members = _Members(firsts, cells)
    has_cells = len(blocks.linking.levelwise) + len(blocks.null.levelwise) > 0
    for first in range(0, len(chosen), STACK):
        for lane in range(STACK):
            # The last stack is filled up with the last cluster.
            s = chosen[min(first + lane, len(chosen) - 1)]
            cell = first_cells[s]
            firsts[lane] = cell_starts[cell]
            for t in range(size if has_cells else 0):
                if firsts[lane] + t == cell_starts[cell + 1]:
                    cell += 1
                cells[t, lane] = cell
        vectors = _stacked(right, members)
        bounds = _adjust(blocks, members, power, vectors)
        for lane in range(min(STACK, len(chosen) - first)):
            s = chosen[first + lane]
            done[s] = bounds[lane] > least[s]
            for c in range(len(right) if done[s] else 0):
                at = np.uint64(0)
                while at < np.uint64(size):
                    right[c, np.uint64(firsts[lane]) + at] = vectors[c, at, lane]
                    at += np.uint64(1)


@kernel
def apply_in_stacks(
    blocks: Blocks, most: int, power: float, least: Vector, right: Matrix, done: Mask
) -> None:
    """Do as `apply_in_full` does, for the clusters of at most `most` rows that are not yet `done`.

    It leaves some whose eigenvalues are small, though above `least`.
    """
    first_cells, cell_starts = blocks.first_cells, blocks.cell_starts
    for first in range(0, len(done), _SORTED_TOGETHER):
        count = min(_SORTED_TOGETHER, len(done) - first)
        sizes, by_size = np.empty(count, np.int64), np.empty(count, np.int64)
        for s in range(first, first + count):
            size = cell_starts[first_cells[s + 1]] - cell_starts[first_cells[s]]
            sizes[s - first] = 0 if done[s] or size > most else size
        starts = np.zeros(most + 3, np.int64)
        sort_by_code(sizes, first, by_size, starts)
        for size in range(1, most + 1):
            if starts[size + 1] > starts[size]:
                chosen = by_size[starts[size] : starts[size + 1]]
                _apply_to_equals(blocks, chosen, size, power, least, right, done)
