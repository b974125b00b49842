"""Passes over unclustered rows: leverages, the meat, and the sums behind the BM dof."""

import numpy as np

from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.kernels import kernel
from fastsandwich.kernels.dense import (
    BLOCK,
    Thin,
    add_combination,
    add_five_grams,
    add_gram,
    empty_block,
    load,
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
    block = empty_block(len(q))
    for first in range(start, stop, BLOCK):
        length = min(BLOCK, stop - first)
        u_part, f_part = u[first:], factors[first:]
        for j in range(q.shape[0]):
            column = q[j, first:]
            for t in range(length):
                block[j, t] = column[t] * u_part[t] * f_part[t]
        add_gram(block, np.int64(0), length, meat)
    mirror(meat)


@kernel
def combine(data: Matrix, weights: Matrix, out: Matrix) -> None:
    """Set row c of `out` to Σ_j weights[c, j] data[j]."""
    for at in range(0, out.shape[1], BLOCK):
        for c in range(len(weights)):
            target = out[c, at : at + BLOCK]
            for t in range(len(target)):
                target[t] = 0.0
            add_combination(data, at, weights[c], 0.0, target)


@kernel
def add_products(x: Matrix, swapped: bool, first: int, products: Vector, sizes: Vector) -> None:
    """Add x_i'J x_i to `products`, and its terms' absolute values to `sizes`, from row `first`."""
    for j in range(len(x)):
        column, partner = x[j, first:], x[partner_of(j, len(x), swapped), first:]
        for t in range(len(products)):
            product = column[t] * partner[t]
            products[t] += product
            sizes[t] += abs(product)


@kernel
def add_row_sums(
    x: Thin,
    variance: Vector,
    copies: Vector,
    q: Matrix,
    factors: Vector,
    loadings: Matrix,
    pairs: Codes,
    start: int,
    stop: int,
    sums: Matrix,
    grams: Matrix,
    kept_weights: Matrix,
) -> None:
    """Add the sums of `row_sums.Totals` over rows start to stop, for each weight w = a_c a_d.

    Contrast c has a_i = factors_i q_i'l_c, and row e of `pairs` names the c and d of weight e. Its
    first four sums go to sums[e], and its Gram to grams[e // 5, :, e % 5], packed as in
    `add_five_grams`. The weights themselves go to `kept_weights`, if that has room for them.
    """
    a, five = empty_block(len(loadings)), empty_block(np.int64(5))
    work, dense = empty_block(np.int64(4)), empty_block(len(x.dense))
    a[:] = 0.0
    five[:] = 0.0
    for first in range(start, stop, BLOCK):
        length = min(BLOCK, stop - first)
        products, sizes = work[0, :length], work[1, :length]
        counts, diagonal, own_factors = work[2], work[3], factors[first:]
        for t in range(length):
            products[t] = sizes[t] = 0.0
            counts[t], diagonal[t] = 1.0, variance[0]
        # Each row of the block is read dozens of times, and the copy is aligned.
        load(x.dense, first, length, dense)
        add_products(x.dense, x.swapped, first, products, sizes)
        add_products(x.levelwise, x.swapped, first, products, sizes)
        if len(copies) > 1 or copies[0] != 1.0:
            for t in range(length):
                counts[t] = copies[np.uint64(min(first + t, len(copies) - 1))]
                products[t] /= counts[t]
                sizes[t] /= counts[t]
        if len(variance) > 1:
            for t in range(length):
                diagonal[t] = variance[np.uint64(first + t)]
        for t in range(length):
            diagonal[t] -= products[t]
        for c in range(len(loadings)):
            add_combination(q, first, loadings[c], 0.0, a[c, :length])

        for e in range(len(pairs)):
            one, other, weights = a[pairs[e, 0]], a[pairs[e, 1]], five[e % 5]
            trace = squares = own_pairs = size_squares = 0.0
            for t in range(length):
                weights[t] = weight = one[t] * other[t] * own_factors[t] * own_factors[t]
                counted = counts[t] * weight
                trace += counted * diagonal[t]
                squares += counted * weight * diagonal[t] * diagonal[t]
                own_pairs += counted * weight * products[t] * products[t]
                size_squares += counted * weight * sizes[t] * sizes[t]
            sums[e, 0] += trace
            sums[e, 1] += squares
            sums[e, 2] += own_pairs
            sums[e, 3] += size_squares
            for t in range(length if kept_weights.size else 0):
                kept_weights[e, np.uint64(first + t)] = weights[t]
            if e % 5 == 4 or e == len(pairs) - 1:
                add_five_grams(dense, length, five, grams[e // 5])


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
