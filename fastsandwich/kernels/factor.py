"""X = QR by Householder reflections on blocks of rows."""

import math

import numpy as np

from fastsandwich.arrays import Matrix
from fastsandwich.kernels import kernel
from fastsandwich.kernels.dense import BLOCK, add_combination, empty_block, load

# A smaller sum of squares has lost its digits to underflow.
_VANISHING = 1e-305


@kernel
def _reflect(r: Matrix, block: Matrix, length: int, j: int, stop: int) -> tuple[float, float]:
    """Reflect column j into `r`, and the columns up to `stop` with it; return (head, pivot).

    The reflection's vector is the head above block[j]. An infinite pivot stands for none.
    """
    squares = 0.0
    for t in range(length):
        squares += block[j, t] * block[j, t]
    if squares < _VANISHING:
        return 1.0, math.inf
    top = r[j, j]
    pivot = -math.copysign(math.sqrt(top * top + squares), top)
    r[j, j] = pivot
    head = top - pivot
    for c in range(j + 1, stop):
        product = 0.0
        for t in range(length):
            product += block[j, t] * block[c, t]
        step = (r[j, c] + product / head) / pivot
        r[j, c] += step * head
        for t in range(length):
            block[c, t] += step * block[j, t]
    return head, pivot


@kernel
def fold(r: Matrix, block: Matrix, length: int) -> None:
    """Update the triangle `r` so that r'r grows by x x', for x = block[:, :length].

    The block is overwritten. An `r` that is wider than tall has several last columns side by
    side, each as it would be alone: its last row holds what the others leave of their lengths.
    """
    leading, size = r.shape[0] - 1, r.shape[1]
    in_fours = leading - leading % 4
    heads, pivots = np.empty(4), np.empty(4)
    for j in range(0, in_fours, 4):
        for i in range(4):
            heads[i], pivots[i] = _reflect(r, block, length, j + i, j + 4)
        # The later columns take the four reflections together, in two passes and not eight.
        g01 = g02 = g03 = g12 = g13 = g23 = 0.0
        for t in range(length):
            v0, v1, v2, v3 = block[j, t], block[j + 1, t], block[j + 2, t], block[j + 3, t]
            g01, g02, g03 = g01 + v0 * v1, g02 + v0 * v2, g03 + v0 * v3
            g12, g13, g23 = g12 + v1 * v2, g13 + v1 * v3, g23 + v2 * v3
        for c in range(j + 4, size):
            p0 = p1 = p2 = p3 = 0.0
            for t in range(length):
                x = block[c, t]
                p0, p1 = p0 + block[j, t] * x, p1 + block[j + 1, t] * x
                p2, p3 = p2 + block[j + 2, t] * x, p3 + block[j + 3, t] * x
            s0 = (r[j, c] + p0 / heads[0]) / pivots[0]
            s1 = (r[j + 1, c] + (p1 + s0 * g01) / heads[1]) / pivots[1]
            s2 = (r[j + 2, c] + (p2 + s0 * g02 + s1 * g12) / heads[2]) / pivots[2]
            s3 = (r[j + 3, c] + (p3 + s0 * g03 + s1 * g13 + s2 * g23) / heads[3]) / pivots[3]
            r[j, c] += s0 * heads[0]
            r[j + 1, c] += s1 * heads[1]
            r[j + 2, c] += s2 * heads[2]
            r[j + 3, c] += s3 * heads[3]
            for t in range(length):
                front = s0 * block[j, t] + s1 * block[j + 1, t]
                block[c, t] += front + s2 * block[j + 2, t] + s3 * block[j + 3, t]
    for j in range(in_fours, leading):
        _reflect(r, block, length, j, size)
    for c in range(leading, size):
        squares = 0.0
        for t in range(length):
            squares += block[c, t] * block[c, t]
        if not squares < _VANISHING:
            r[leading, c] = math.sqrt(r[leading, c] * r[leading, c] + squares)


@kernel
def triangularise(data: Matrix, start: int, stop: int, r: Matrix) -> None:
    """Fold rows start to stop of the columns `data` into the triangle `r`."""
    block = empty_block(len(data))
    for first in range(start, stop, BLOCK):
        length = min(BLOCK, stop - first)
        load(data, first, length, block)
        fold(r, block, length)


@kernel
def orthogonalise(data: Matrix, start: int, stop: int, r: Matrix) -> None:
    """Overwrite rows start to stop of [X Y], held by columns in `data`, with those of [Q Y − QC].

    Here r = [R C] for the triangle R, and Q = X R⁻¹.
    """
    leading, size = r.shape
    weights, scales = np.empty((size, leading)), np.empty(size)
    for j in range(size):
        pivot = r[j, j] if j < leading else 1.0
        scales[j] = 1.0 / pivot
        for i in range(min(j, leading)):
            weights[j, i] = -r[i, j] / pivot
    for first in range(start, stop, BLOCK):
        for j in range(size):
            target = data[j, first : min(first + BLOCK, stop)]
            add_combination(data, first, weights[j, : min(j, leading)], scales[j], target)
