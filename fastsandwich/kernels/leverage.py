"""Passes over unclustered rows: leverages, the meat, and the sums behind the BM dof."""

import numpy as np

from fastsandwich.arrays import Matrix, Vector
from fastsandwich.kernels import kernel
from fastsandwich.kernels.dense import BLOCK, add_gram, load, mirror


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
    """Add Σ (f_i u_i)² q_i q_i' over rows start to stop to `meat`."""
    block = np.empty((q.shape[0], BLOCK))
    for first in range(start, stop, BLOCK):
        length = min(BLOCK, stop - first)
        u_part, f_part = u[first:], factors[first:]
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
    k = q.shape[0]
    block, b, a = np.empty((k, BLOCK)), np.empty((k, BLOCK)), np.empty(BLOCK)
    for first in range(start, stop, BLOCK):
        length = min(BLOCK, stop - first)
        load(q, first, length, block)
        h_part, f_part = h[first:], factors[first:]
        for c in range(loadings.shape[0]):
            for t in range(length):
                a[t] = 0.0
            for j in range(k):
                weight = loadings[c, j]
                if weight != 0.0:
                    for t in range(length):
                        a[t] += weight * block[j, t]
            trace = squares = overlap = 0.0
            for t in range(length):
                a[t] *= f_part[t]
                diagonal, reach = a[t] * a[t] * (1.0 - h_part[t]), a[t] * a[t] * h_part[t]
                trace += diagonal
                squares += diagonal * diagonal
                overlap += reach * reach
            sums[c, 0] += trace
            sums[c, 1] += squares
            sums[c, 2] += overlap
            for j in range(k):
                for t in range(length):
                    b[j, t] = a[t] * block[j, t]
            add_gram(b, length, grams[c])
    for c in range(loadings.shape[0]):
        mirror(grams[c])
