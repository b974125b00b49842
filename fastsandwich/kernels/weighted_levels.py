"""Sums of Y = [U/√w, U√w] over the levels of a nested factor, and over their clusters.

The rows are sorted by level, and level c runs from starts[c] up to starts[c + 1].
"""

import math

import numpy as np

from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.kernels import kernel
from fastsandwich.kernels.dense import add_gram

# Rows of Y that wait for their cross products. With twenty columns they fill the first cache.
_WAITING = 136


@kernel
def turn_to_spread(f: Vector, w: Vector, starts: Codes, means: Vector, lengths: Vector) -> None:
    """Overwrite each level's unit vector f with v, the direction of f/√w less its part along f√w.

    `means` is set to f'Wf, and `lengths` to the length of what was left.
    """
    for c in range(len(starts) - 1):
        first, stop, one = np.uint64(starts[c]), np.uint64(starts[c + 1]), np.uint64(1)
        mean, i = 0.0, first
        while i < stop:
            mean += f[i] * f[i] * w[i]
            i += one
        squares, i, inverse = 0.0, first, 1 / mean if mean > 0 else 0.0
        while i < stop:
            f[i] *= (1 - w[i] * inverse) / math.sqrt(w[i])
            squares += f[i] * f[i]
            i += one
        means[c], lengths[c] = mean, math.sqrt(squares)
        i, inverse = first, 1 / lengths[c] if squares > 0 else 0.0
        while i < stop:
            f[i] *= inverse
            i += one


@kernel
def add_level_products(
    u: Matrix, v: Vector, w: Vector, starts: Codes, homes: Codes, along: Matrix, grams: Matrix
) -> None:
    """Add v_c'Y_c to along[c], and Y_c'Y_c to the upper triangle of grams[homes[c]]."""
    width, waiting, filled = np.uint64(len(u)), np.empty((2 * len(u), _WAITING)), 0
    for c in range(len(homes)):
        for row in range(starts[c], starts[c + 1]):
            i, j = np.uint64(row), np.uint64(0)
            root, share = math.sqrt(w[i]), v[i]
            inverse = 1 / root
            while j < width:
                first, second = u[j, i] * inverse, u[j, i] * root
                waiting[j, np.uint64(filled)], waiting[j + width, np.uint64(filled)] = first, second
                along[c, j] += share * first
                along[c, j + width] += share * second
                j += np.uint64(1)
            filled += 1
            if filled == _WAITING:
                add_gram(waiting, np.int64(0), filled, grams[homes[c]])
                filled = 0
        if c + 1 == len(homes) or homes[c + 1] != homes[c]:
            add_gram(waiting, np.int64(0), filled, grams[homes[c]])
            filled = 0
