"""The matrix products that the other kernels share."""

from typing import NamedTuple

import numpy as np

from fastsandwich.arrays import Matrix, Vector
from fastsandwich.kernels import kernel

# Rows in a block. With a power of two its columns would compete for the same cache lines.
BLOCK = 520


class Thin(NamedTuple):
    """L J L', for an L of few columns.

    A levelwise column stands for one column in each level of a factor. J is the identity, or with
    `swapped` it exchanges the two halves of each kind.
    """

    dense: Matrix
    levelwise: Matrix
    swapped: bool


@kernel
def on_cache_lines(count: int | np.int64) -> Vector:
    """Return room for this many numbers that starts a 64-byte line, so that rows span fewer."""
    room = np.empty(count + 8)
    skip = -np.int64(room.ctypes.data) % 64 // 8
    return room[skip : skip + count]


@kernel
def empty_block(width: int | np.int64) -> Matrix:
    """Return room for a block of so many columns, each of which starts a cache line."""
    return on_cache_lines(width * BLOCK).reshape(width, BLOCK)


@kernel
def add_gram(block: Matrix, first: int | np.int64, stop: int, gram: Matrix) -> None:
    """Add x x' to `gram`, for x = block[:, first:stop]. The upper triangle alone is valid."""
    size = block.shape[0]
    last = size - 1
    # Tiles of 2 x 3 make six products from five loads. At the edge a tile repeats the last row.
    for i in range(0, size, 2):
        i1 = min(i + 1, last)
        for j in range(i, size, 3):
            j1, j2 = min(j + 1, last), min(j + 2, last)
            s00 = s01 = s02 = s10 = s11 = s12 = 0.0
            for step in range(stop - first):
                t = np.uint64(first + step)
                a0, a1 = block[i, t], block[i1, t]
                b0, b1, b2 = block[j, t], block[j1, t], block[j2, t]
                s00 += a0 * b0
                s01 += a0 * b1
                s02 += a0 * b2
                s10 += a1 * b0
                s11 += a1 * b1
                s12 += a1 * b2
            gram[i, j] += s00
            if j1 > j:
                gram[i, j1] += s01
            if j2 > j1:
                gram[i, j2] += s02
            if i1 > i:
                gram[i1, j] += s10
                if j1 > j:
                    gram[i1, j1] += s11
                if j2 > j1:
                    gram[i1, j2] += s12


@kernel
def partner_of(column: int, width: int, swapped: bool) -> int:
    """Return the column that J pairs with this one: itself, or its twin in the other half."""
    if not swapped:
        return column
    half = width // 2
    return column + half if column < half else column - half


@kernel
def mirror(gram: Matrix) -> None:
    """Copy the upper triangle onto the lower."""
    for i in range(gram.shape[0]):
        for j in range(i):
            gram[i, j] = gram[j, i]


@kernel
def load(data: Matrix, start: int, length: int, block: Matrix) -> None:
    """Copy data[:, start:start + length] into the front of `block`, as many rows as it has."""
    for j in range(block.shape[0]):
        source = data[j, start : start + length]
        for t in range(length):
            block[j, t] = source[t]


@kernel
def add_combination(data: Matrix, at: int, weights: Vector, keep: float, target: Vector) -> None:
    """Set the finite `target` to keep · target + Σ weights[j] data[j, at:]."""
    # A coefficient's loading is a row of a triangle, and starts with zeros.
    first = stop = len(weights)
    for j in range(stop):
        if first == stop and weights[j] != 0.0:
            first = j
    if first == stop:
        for t in range(len(target)):
            target[t] *= keep
    # Four at a time, because a store costs more than a load. Past the end the weight is zero.
    for j in range(first, stop, 4):
        j1, j2, j3 = min(j + 1, stop - 1), min(j + 2, stop - 1), min(j + 3, stop - 1)
        x0, x1, x2, x3 = data[j, at:], data[j1, at:], data[j2, at:], data[j3, at:]
        w0, w1 = weights[j], weights[j1] * (j1 > j)
        w2, w3 = weights[j2] * (j2 > j1), weights[j3] * (j3 > j2)
        for t in range(len(target)):
            target[t] = keep * target[t] + w0 * x0[t] + w1 * x1[t] + w2 * x2[t] + w3 * x3[t]
        keep = 1.0


@kernel
def add_five_grams(data: Matrix, length: int, weights: Matrix, out: Matrix) -> None:
    """Add Σ_t weights[c, t] x_it x_jt to out[e, c] for five c, where e counts the entries i ≤ j.

    Here x = data[:, :length]. The five share each product. `out` has one spare row.
    """
    last = data.shape[0] - 1
    i = j = e = 0
    while i <= last:
        # Two entries at a time: (i, j) and the one after it.
        m, n = (i, j + 1) if j < last else (min(i + 1, last), min(i + 1, last))
        xi, xj, xm, xn = data[i], data[j], data[m], data[n]
        s0 = s1 = s2 = s3 = s4 = t0 = t1 = t2 = t3 = t4 = 0.0
        for t in range(length):
            p, q = xi[t] * xj[t], xm[t] * xn[t]
            w0, w1, w2 = weights[0, t], weights[1, t], weights[2, t]
            w3, w4 = weights[3, t], weights[4, t]
            s0, s1, s2, s3, s4 = s0 + w0 * p, s1 + w1 * p, s2 + w2 * p, s3 + w3 * p, s4 + w4 * p
            t0, t1, t2, t3, t4 = t0 + w0 * q, t1 + w1 * q, t2 + w2 * q, t3 + w3 * q, t4 + w4 * q
        for c in range(10):
            out[e + c // 5, c % 5] += (s0, s1, s2, s3, s4, t0, t1, t2, t3, t4)[c]
        i, j = (m, n + 1) if n < last else (m + 1, m + 1)
        e += 2
