"""X = QR by Householder reflections on blocks of rows."""

import math

import numpy as np

from fastsandwich.arrays import Matrix
from fastsandwich.kernels import kernel
from fastsandwich.kernels.dense import BLOCK, load


@kernel
def fold(r: Matrix, block: Matrix, length: int) -> None:
    """Update the triangle `r` so that r'r grows by x x', for x = block[:, :length].

    The block is overwritten.
    """
    size = r.shape[0]
    for j in range(size):
        squares = 0.0
        for t in range(length):
            squares += block[j, t] * block[j, t]
        if squares < 1e-305:
            continue
        top = r[j, j]
        pivot = -math.copysign(math.sqrt(top * top + squares), top)
        r[j, j] = pivot
        head = top - pivot
        for c in range(j + 1, size):
            product = 0.0
            for t in range(length):
                product += block[j, t] * block[c, t]
            step = (r[j, c] + product / head) / pivot
            r[j, c] += step * head
            for t in range(length):
                block[c, t] += step * block[j, t]


@kernel
def triangularise(data: Matrix, start: int, stop: int, r: Matrix) -> None:
    """Fold rows start to stop of the columns `data` into the triangle `r`."""
    block = np.empty((data.shape[0], BLOCK))
    for first in range(start, stop, BLOCK):
        length = min(BLOCK, stop - first)
        load(data, first, length, block)
        fold(r, block, length)


@kernel
def orthogonalise(data: Matrix, start: int, stop: int, r: Matrix) -> None:
    """Overwrite rows start to stop of X, held by columns in `data`, with those of X r⁻¹."""
    size = data.shape[0]
    block = np.empty((size, BLOCK))
    for first in range(start, stop, BLOCK):
        length = min(BLOCK, stop - first)
        load(data, first, length, block)
        for j in range(size):
            for i in range(j):
                weight = r[i, j]
                for t in range(length):
                    block[j, t] -= weight * block[i, t]
            inverse = 1.0 / r[j, j]
            target = data[j, first : first + length]
            for t in range(length):
                block[j, t] *= inverse
                target[t] = block[j, t]
