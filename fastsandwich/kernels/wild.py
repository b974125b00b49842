"""The wild bootstrap's draw loop. A draw is a few linear forms in its multipliers v."""

import numpy as np

from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.kernels import kernel
from fastsandwich.kernels.random import random_word

# Two statistics this close, relative to their size, are a tie.
TIE = 1e-9


@kernel
def rademacher_forms(forms: Matrix, key: int, first: int, enumerated: bool, x: Matrix) -> None:
    """Add v'forms to a row of `x` for each draw from `first` on; a set bit s means v_s = −1.

    The signed sums of 8 clusters are tabulated, so a random byte is one vector addition.
    """
    n_clusters, width = forms.shape
    tables = np.empty((8, 256, width))
    for word in range((n_clusters + 63) // 64):
        live = min(64, n_clusters - 64 * word)
        for byte in range(8):
            base = 64 * word + 8 * byte
            bits = max(0, min(8, live - 8 * byte))
            for j in range(width):
                tables[byte, 0, j] = 0.0
            for bit in range(bits):
                for j in range(width):
                    tables[byte, 0, j] += forms[base + bit, j]
            for bit in range(bits):
                for low in range(1 << bit):
                    for j in range(width):
                        flipped = tables[byte, low, j] - 2.0 * forms[base + bit, j]
                        tables[byte, low + (1 << bit), j] = flipped
        mask = ~np.uint64(0) >> np.uint64(64 - live)
        for d in range(x.shape[0]):
            signs = np.uint64(first + d) if enumerated else random_word(key, first + d, word)
            w = np.int64(signs & mask)
            b0, b1, b2, b3 = w & 255, (w >> 8) & 255, (w >> 16) & 255, (w >> 24) & 255
            b4, b5, b6, b7 = (w >> 32) & 255, (w >> 40) & 255, (w >> 48) & 255, (w >> 56) & 255
            for j in range(width):
                front = tables[0, b0, j] + tables[1, b1, j] + tables[2, b2, j] + tables[3, b3, j]
                back = tables[4, b4, j] + tables[5, b5, j] + tables[6, b6, j] + tables[7, b7, j]
                x[d, j] += front + back


@kernel
def add_products(x: Matrix, pairs: Codes, width: int, out: Matrix) -> None:
    """For each (target, i, j) in `pairs`, add x[d, i:i+width] · x[d, j:j+width] to out[target]."""
    for pair in range(pairs.shape[0]):
        target, i, j = pairs[pair, 0], np.uint64(pairs[pair, 1]), np.uint64(pairs[pair, 2])
        for d in range(x.shape[0]):
            total = 0.0
            for t in range(width):
                total += x[d, i + np.uint64(t)] * x[d, j + np.uint64(t)]
            out[target, d] += total


@kernel
def count_beyond(curves: Matrix, start: int, stop: int, ts: Vector, counts: Codes) -> None:
    """Count the draws with t*(t) > t, t*(t) < t and |t*(t)| > |t| into a row for each t.

    The rows of `curves` give t*(t) = (n0 + n1 t) / √(v0 + v1 t + v2 t²).
    """
    for first in range(start, stop, 1024):
        n0, n1 = curves[0, first : min(first + 1024, stop)], curves[1, first:]
        v0, v1, v2 = curves[2, first:], curves[3, first:], curves[4, first:]
        for i in range(len(ts)):
            t = ts[i]
            square, slack = t * abs(t), 2 * TIE * t * t + TIE * TIE
            above = below = outside = 0
            for d in range(len(n0)):
                top = n0[d] + n1[d] * t
                variance = max(v0[d] + t * (v1[d] + t * v2[d]), 0.0)
                above += top * abs(top) > (square + slack) * variance
                below += top * abs(top) < (square - slack) * variance
                outside += top * top > (t * t + slack) * variance
            counts[i, 0] += above
            counts[i, 1] += below
            counts[i, 2] += outside
