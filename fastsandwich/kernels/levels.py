"""Where rows meet the levels of a factor.

A factor's dummies are given by each row's code and value. Values of length one stand for every row.
"""

import math
from typing import NamedTuple

import numpy as np

from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.kernels import kernel
from fastsandwich.kernels.dense import BLOCK


@kernel
def add_level_sums(codes: Codes, values: Vector, v: Vector, sums: Vector) -> None:
    """Add value_i v_i to the sum of row i's level."""
    of_values, of_v = np.uint64(len(values) > 1), np.uint64(len(v) > 1)
    quarter = len(codes) // 4
    # In sorted rows each addition would wait for the one before, so four stretches take turns.
    for t in range(quarter):
        for stretch in range(4):
            i = np.uint64(t + stretch * quarter)
            sums[np.uint64(codes[i])] += values[i * of_values] * v[i * of_v]
    for t in range(4 * quarter, len(codes)):
        i = np.uint64(t)
        sums[np.uint64(codes[i])] += values[i * of_values] * v[i * of_v]


@kernel
def subtract_levels(codes: Codes, values: Vector, effects: Vector, v: Vector) -> float:
    """Subtract value_i times the effect of row i's level from v_i; return the new |v|²."""
    of_values, squares = np.uint64(len(values) > 1), 0.0
    for first in range(0, len(codes), BLOCK):
        i, length = np.uint64(first), min(BLOCK, len(codes) - first)
        while i < np.uint64(first + length):
            v[i] -= values[i * of_values] * effects[np.uint64(codes[i])]
            i += np.uint64(1)
        for t in range(length):
            squares += v[np.uint64(first + t)] ** 2
    return squares


@kernel
def add_pair_sums(
    codes: Codes, values: Vector, other_codes: Codes, other_values: Vector, table: Matrix
) -> None:
    """Add the product of row i's two values to the table's entry for its two levels."""
    last, other_last = len(values) - 1, len(other_values) - 1
    for i in range(len(codes)):
        product = values[np.uint64(min(i, last))] * other_values[np.uint64(min(i, other_last))]
        table[np.uint64(codes[i]), np.uint64(other_codes[i])] += product


@kernel
def scale_table(table: Matrix, row_scales: Vector, column_scales: Vector) -> None:
    """Multiply each entry by the scales of its row and its column."""
    for i in range(table.shape[0]):
        for j in range(table.shape[1]):
            table[i, j] *= row_scales[i] * column_scales[j]


@kernel
def list_pair_sums(
    order: Codes,
    starts: Codes,
    values: Vector,
    other_codes: Codes,
    other_values: Vector,
    places: Codes,
    pointers: Codes,
    columns: Codes,
    sums: Vector,
) -> None:
    """Fill the same table in compressed sparse rows, given the rows sorted by the first level.

    `places` has −1 for each level of the other factor.
    """
    last, other_last = len(values) - 1, len(other_values) - 1
    filled = 0
    pointers[0] = 0
    for level in range(len(starts) - 1):
        for position in range(starts[level], starts[level + 1]):
            i = order[position]
            column = other_codes[i]
            if places[column] < pointers[level]:
                places[column], columns[filled], sums[filled] = filled, column, 0.0
                filled += 1
            sums[places[column]] += values[min(i, last)] * other_values[min(i, other_last)]
        pointers[level + 1] = filled


@kernel
def fill_entries(
    codes: Codes, values: Vector, scales: Vector, rows: Codes, levels: Codes, out: Vector
) -> None:
    """Set `levels` to these rows' codes, and `out` to value_i times the scale of row i's level."""
    of_values, t = np.uint64(len(values) > 1), np.uint64(0)
    while t < np.uint64(len(rows)):
        i = np.uint64(rows[t])
        levels[t] = level = codes[i]
        out[t] = values[i * of_values] * scales[np.uint64(level)]
        t += np.uint64(1)


class LookUp(NamedTuple):
    """Columns whose row t is values[t] times the table's row codes[t]."""

    table: Matrix
    codes: Codes
    values: Vector


@kernel
def add_table_rows(look_up: LookUp, sign: float, out: Matrix) -> None:
    """Add sign times these columns to `out`."""
    table, codes, values = look_up
    for first in range(0, len(codes), BLOCK):
        for j in range(table.shape[1]):
            for step in range(min(BLOCK, len(codes) - first)):
                t = np.uint64(first + step)
                out[j, t] += sign * values[t] * table[np.uint64(codes[t]), j]


@kernel
def set_difference(one: LookUp, other: LookUp, out: Matrix) -> None:
    """Set `out` to the first columns less the others."""
    table, codes, values = one
    other_table, other_codes, other_values = other
    for t in range(len(codes)):
        row, other_row, j = np.uint64(codes[t]), np.uint64(other_codes[t]), np.uint64(0)
        value, other_value = values[t], other_values[t]
        while j < np.uint64(len(out)):
            out[j, t] = value * table[row, j] - other_value * other_table[other_row, j]
            j += np.uint64(1)


@kernel
def subtract_sparse_gram(
    pointers: Codes, columns: Codes, entries: Vector, x: Vector, out: Vector
) -> None:
    """Subtract O'O x from `out`, for an O in compressed sparse rows."""
    for row in range(len(pointers) - 1):
        first, stop = np.uint64(pointers[row]), np.uint64(pointers[row + 1])
        total, at = 0.0, first
        while at < stop:
            total += entries[at] * x[np.uint64(columns[at])]
            at += np.uint64(1)
        at = first
        while at < stop:
            out[np.uint64(columns[at])] -= total * entries[at]
            at += np.uint64(1)


@kernel
def add_sparse_grams(
    pointers: Codes, columns: Codes, entries: Vector, groups: Codes, grams: Matrix
) -> None:
    """Add the products of each such row to the matrix of its group."""
    for row in range(len(pointers) - 1):
        for one in range(pointers[row], pointers[row + 1]):
            target, entry = grams[groups[row], columns[one]], entries[one]
            at, stop = np.uint64(pointers[row]), np.uint64(pointers[row + 1])
            while at < stop:
                target[np.uint64(columns[at])] += entry * entries[at]
                at += np.uint64(1)


@kernel
def segment_dot(x: Matrix, a: int, y: Matrix, b: int, first: int, stop: int) -> float:
    """Return x[a] · y[b] over the positions from `first` up to `stop`."""
    total = 0.0
    for t in range(stop - first):
        total += x[a, np.uint64(first + t)] * y[b, np.uint64(first + t)]
    return total


@kernel
def orthonormalise(columns: Matrix, starts: Codes, floor: float) -> None:
    """Make the columns orthonormal within each segment of rows, from left to right.

    A column becomes zero there if no more than the length `floor` is left of it.
    """
    for s in range(len(starts) - 1):
        first, stop = starts[s], starts[s + 1]
        for j in range(len(columns)):
            # The second round removes what rounding left of the earlier columns.
            for _ in range(2):
                for earlier in range(j):
                    along = segment_dot(columns, earlier, columns, j, first, stop)
                    for t in range(stop - first):
                        i = np.uint64(first + t)
                        columns[j, i] -= along * columns[earlier, i]
            length = math.sqrt(segment_dot(columns, j, columns, j, first, stop))
            scale = 1.0 / length if length > floor else 0.0
            for t in range(stop - first):
                columns[j, np.uint64(first + t)] *= scale
