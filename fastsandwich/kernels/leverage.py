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

    Here a_i = f_i q_i'l and b_i = a_i q_i. Row c of `sums` gains Σ T_ii, Σ T_ii² and Σ |b_i|⁴,
    and grams[c] gains B'B.
    """
    k, count = q.shape[0], loadings.shape[0]
    b, a = np.empty((k, BLOCK)), np.zeros((5, BLOCK))
    packed = np.zeros(((count + 4) // 5, k * (k + 1) // 2 + 1, 5))
    for first in range(start, stop, BLOCK):
        length = min(BLOCK, stop - first)
        h_part, f_part = h[first:], factors[first:]
        for group in range(0, count, 5):
            size = min(5, count - group)
            for i in range(size):
                c, lead = group + i, np.int64(0)
                # A coefficient's loading is a row of a triangle.
                while lead < k and loadings[c, lead] == 0.0:
                    lead += 1
                add_combination(q, first, loadings[c], lead, k, 0.0, a[i, :length])
                if size < 3:
                    for j in range(k):
                        column = q[j, first:]
                        for t in range(length):
                            b[j, t] = a[i, t] * f_part[t] * column[t]
                    add_gram(b, length, grams[c])
                trace = squares = overlap = 0.0
                for t in range(length):
                    a[i, t] = square = (a[i, t] * f_part[t]) ** 2
                    diagonal, reach = square * (1.0 - h_part[t]), square * h_part[t]
                    trace += diagonal
                    squares += diagonal * diagonal
                    overlap += reach * reach
                sums[c, 0] += trace
                sums[c, 1] += squares
                sums[c, 2] += overlap
            if size >= 3:
                add_five_grams(q, first, length, a, packed[group // 5])
    for c in range(count):
        e = 0
        for i in range(k):
            for j in range(i, k):
                grams[c, i, j] += packed[c // 5, e, c % 5]
                e += 1
        mirror(grams[c])
