"""Passes over unclustered rows: leverages, the meat, and the sums behind the BM dof."""

import numpy as np

from fastsandwich.arrays import Matrix, Vector
from fastsandwich.kernels import kernel
from fastsandwich.kernels.dense import (
    BLOCK,
    add_combination,
    add_five_grams,
    add_gram,
    mirror,
)


@kernel
def add_leverages(q: Matrix, start: int, stop: int, h: Vector) -> None:
    """Add q_i'q_i to h_i for rows start to stop."""
    for first in range(start, stop, 8 * BLOCK):
        target = h[first : min(first + 8 * BLOCK, stop)]
        for j in range(q.shape[0]):
            column = q[j, first:]
            for t in range(len(target)):
                target[t] += column[t] * column[t]


@kernel
def row_meat(q: Matrix, u: Vector, factors: Vector, start: int, stop: int, meat: Matrix) -> None:
    """Add Σ (f_i u_i)² q_i q_i' over rows start to stop, which `factors` covers, to `meat`."""
    block = np.empty((q.shape[0], BLOCK))
    for first in range(start, stop, BLOCK):
        length = min(BLOCK, stop - first)
        u_part, f_part = u[first:], factors[first - start :]
        for j in range(q.shape[0]):
            column = q[j, first:]
            for t in range(length):
                block[j, t] = column[t] * u_part[t] * f_part[t]
        add_gram(block, length, meat)
    mirror(meat)


@kernel
def row_traces(
    q: Matrix,
    h: Vector,
    factors: Vector,
    loadings: Matrix,
    start: int,
    stop: int,
    sums: Matrix,
    grams: Matrix,
) -> None:
    """Add the sums of T = diag(a²) − BB' for each contrast l, over rows start to stop.

    Here a_i = f_i q_i'l and b_i = a_i q_i. Row c of `sums` gains Σ T_ii, Σ T_ii² and Σ |b_i|⁴.
    grams[c // 5, :, c % 5] gains B'B, packed as in `add_five_grams`.
    """
    count, a = loadings.shape[0], np.empty((5, BLOCK))
    for i in range(5):
        for t in range(BLOCK):
            a[i, t] = 0.0
    for first in range(start, stop, BLOCK):
        length = min(BLOCK, stop - first)
        h_part, f_part = h[first:], factors[first:]
        for c in range(count):
            row = a[c % 5, :length]
            add_combination(q, first, loadings[c], 0.0, row)
            trace = squares = overlap = 0.0
            for t in range(length):
                weight = row[t] * f_part[t]
                row[t] = square = weight * weight
                diagonal, reach = square * (1.0 - h_part[t]), square * h_part[t]
                trace += diagonal
                squares += diagonal * diagonal
                overlap += reach * reach
            sums[c, 0] += trace
            sums[c, 1] += squares
            sums[c, 2] += overlap
            if c % 5 == 4 or c == count - 1:
                add_five_grams(q, first, length, a, grams[c // 5])
