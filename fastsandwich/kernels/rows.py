"""Passes over unclustered rows: leverages, the meat, and the sums behind the BM dof."""

import numpy as np

from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.kernels import kernel
from fastsandwich.kernels.dense import (
    BLOCK,
    add_combination,
    add_five_grams,
    add_gram,
    mirror,
    partner_of,
)
from fastsandwich.kernels.levels import segment_dot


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
        add_gram(block, 0, length, meat)
    mirror(meat)


@kernel
def combine(data: Matrix, weights: Matrix, first: int, out: Matrix) -> None:
    """Set row c of `out` to Σ_j weights[c, j] data[j, first:], as far as it reaches."""
    for at in range(0, out.shape[1], BLOCK):
        for c in range(len(weights)):
            target = out[c, at : at + BLOCK]
            for t in range(len(target)):
                target[t] = 0.0
            add_combination(data, first + at, weights[c], 0.0, target)


@kernel
def add_products(x: Matrix, swapped: bool, products: Vector, sizes: Vector) -> None:
    """Add x_i'J x_i to `products`, and the sum of its terms' absolute values to `sizes`."""
    for j in range(len(x)):
        partner = partner_of(j, len(x), swapped)
        for t in range(x.shape[1]):
            product = x[j, t] * x[partner, t]
            products[t] += product
            sizes[t] += abs(product)


@kernel
def add_diagonal_sums(
    weights: Matrix, variance: Vector, products: Vector, sizes: Vector, copies: Vector, out: Matrix
) -> None:
    """For each row w of `weights`, add the first four sums of `row_sums.Totals` to a row of `out`.

    `variance` and `copies` may have one entry for all rows. `products` and `sizes` are overwritten.
    """
    diagonal, counts = np.empty(len(sizes)), np.empty(len(sizes))
    for t in range(len(sizes)):
        counts[t] = copies[min(t, len(copies) - 1)]
        share = 1.0 / counts[t]
        products[t] *= share
        sizes[t] *= share
        diagonal[t] = variance[min(t, len(variance) - 1)] - products[t]
    for c in range(len(weights)):
        trace = squares = own_pairs = size_squares = 0.0
        for t in range(len(sizes)):
            counted = counts[t] * weights[c, t]
            twice = counted * weights[c, t]
            trace += counted * diagonal[t]
            squares += twice * diagonal[t] * diagonal[t]
            own_pairs += twice * products[t] * products[t]
            size_squares += twice * sizes[t] * sizes[t]
        out[c, 0] += trace
        out[c, 1] += squares
        out[c, 2] += own_pairs
        out[c, 3] += size_squares


@kernel
def add_weighted_grams(x: Matrix, weights: Matrix, grams: Matrix) -> None:
    """Add Σ_i w_i x_i x_i' for row c of `weights` to grams[c // 5, :, c % 5].

    The entries are packed as in `add_five_grams`.
    """
    five = np.zeros((5, BLOCK))
    for first in range(0, x.shape[1], BLOCK):
        length = min(BLOCK, x.shape[1] - first)
        for c in range(len(weights)):
            source = weights[c, first:]
            for t in range(length):
                five[c % 5, t] = source[t]
            if c % 5 == 4 or c == len(weights) - 1:
                add_five_grams(x, first, length, five, grams[c // 5])


@kernel
def add_level_pairs(
    dense: Matrix, levelwise: Matrix, swapped: bool, weights: Matrix, starts: Codes, out: Vector
) -> None:
    """For each row w of `weights`, add what the levelwise columns add to Σ_ij w_i w_j (x_i'J x_j)².

    They meet in pairs of rows of one level alone. The rows are sorted by level.
    """
    n_dense, n_own = len(dense), len(levelwise)
    sums = np.empty((n_own, n_dense + n_own))
    weighted = np.empty((1, dense.shape[1]))
    for c in range(len(weights)):
        for level in range(len(starts) - 1):
            first, stop = starts[level], starts[level + 1]
            for j in range(n_own):
                for t in range(stop - first):
                    i = np.uint64(first + t)
                    weighted[0, i] = weights[c, i] * levelwise[j, i]
                for a in range(n_dense):
                    sums[j, a] = segment_dot(weighted, 0, dense, a, first, stop)
                for a in range(n_own):
                    sums[j, n_dense + a] = segment_dot(weighted, 0, levelwise, a, first, stop)
            for j in range(n_own):
                partner = partner_of(j, n_own, swapped)
                for a in range(n_dense):
                    other = partner_of(a, n_dense, swapped)
                    out[c] += 2 * sums[j, a] * sums[partner, other]
                for a in range(n_own):
                    other = partner_of(a, n_own, swapped)
                    out[c] += sums[j, n_dense + a] * sums[partner, n_dense + other]
