"""The wild bootstrap's draw loop. A draw is a few linear forms in its multipliers v."""

import math

import numpy as np

from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.kernels import kernel
from fastsandwich.kernels.lanes import LANES, sum_lanes
from fastsandwich.kernels.random import random_word

# Two statistics this close, relative to their size, are a tie.
TIE = 1e-9
# A sum of squares below this share of its series' natural size is rounding noise.
ZERO = 1e-13


@kernel
def rademacher_forms(forms: Matrix, key: int, first: int, enumerated: bool, x: Matrix) -> None:
    """Set a row of `x` to v'forms for each draw from `first` on; a set bit s means v_s = −1.

    The signed sums of 8 clusters are tabulated, so a random byte is one vector addition. The
    rows of `forms` and `x` are a whole number of lanes wide.
    """
    n_clusters, width = forms.shape
    size = 256 * width
    tables, flips, zeros = np.empty(8 * size), np.empty(width), np.zeros(LANES)
    for word in range((n_clusters + 63) // 64):
        live = min(64, n_clusters - 64 * word)
        for byte in range(8):
            for j in range(width):
                tables[byte * size + j] = 0.0
        for s in range(live):
            for j in range(width):
                tables[s // 8 * size + j] += forms[64 * word + s, j]
        for s in range(live):
            for j in range(width):
                flips[j] = -2.0 * forms[64 * word + s, j]
            base, half = s // 8 * size, (1 << s % 8) * width
            for low in range(base, base + half, width):
                for j in range(0, width, LANES):
                    sum_lanes(tables, low + half + j, flips, j, tables, (low + j,))
        mask = ~np.uint64(0) >> np.uint64(64 - live)
        for d in range(x.shape[0]):
            signs = np.uint64(first + d) if enumerated else random_word(key, first + d, word)
            w = np.int64(signs & mask)
            b0, b1 = (w & 255) * width, (w >> 8 & 255) * width + size
            b2, b3 = (w >> 16 & 255) * width + 2 * size, (w >> 24 & 255) * width + 3 * size
            b4, b5 = (w >> 32 & 255) * width + 4 * size, (w >> 40 & 255) * width + 5 * size
            b6, b7 = (w >> 48 & 255) * width + 6 * size, (w >> 56 & 255) * width + 7 * size
            for j in range(0, width, LANES):
                rows = (b0 + j, b1 + j, b2 + j, b3 + j, b4 + j, b5 + j, b6 + j, b7 + j)
                if word:
                    sum_lanes(x, d * width + j, x, d * width + j, tables, rows)
                else:
                    sum_lanes(x, d * width + j, zeros, 0, tables, rows)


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
def fill_curves(x: Matrix, variances: Matrix, sizes: Vector, out: Matrix) -> None:
    """Fill the rows (n0, n1, v0, v1, v2) of `out` from one or two series' forms and variances.

    A variance that is rounding noise beside its series' size becomes zero, and so does such a
    numerator then.
    """
    for i in range(5):
        for d in range(len(x)):
            out[i, d] = variances[i - 2, d] if 2 <= i < 2 + len(variances) else 0.0
    for i in range(len(sizes)):
        floor = ZERO * sizes[i]
        for d in range(len(x)):
            out[i, d] = x[d, i]
            if variances[2 * i, d] <= floor:
                out[2 + 2 * i, d] = out[3, d] = 0.0
                if x[d, i] ** 2 <= floor:
                    out[i, d] = 0.0


@kernel
def fill_t_stars(curves: Matrix, t: float, out: Vector) -> None:
    """Set each draw's t*(t): ±inf for a variance of zero, and 0 if the numerator is zero too."""
    for d in range(len(out)):
        n0, n1, v0, v2 = curves[0, d], curves[1, d] * t, curves[2, d], curves[4, d] * t * t
        top, variance = n0 + n1, v0 + curves[3, d] * t + v2
        zero = variance <= ZERO * (v0 + v2)
        nothing = (top == 0.0) | (zero & (top * top <= ZERO * (n0 * n0 + n1 * n1)))
        out[d] = 0.0 if nothing else top / math.sqrt(0.0 if zero else variance)


@kernel
def count_beyond(
    curves: Matrix, start: int, stop: int, ts: Vector, signed: bool, count_ties: bool, counts: Codes
) -> None:
    """Count the draws with t*(t) > t and t*(t) < t, or if not `signed` with |t*(t)| > |t|.

    Those are the three columns of `counts`, which has a row for each t. The rows of `curves` give
    t*(t) = (n0 + n1 t) / √(v0 + v1 t + v2 t²).
    """
    for first in range(start, stop, 512):
        n0, n1 = curves[0, first : min(first + 512, stop)], curves[1, first:]
        v0, v1, v2 = curves[2, first:], curves[3, first:], curves[4, first:]
        for i in range(len(ts)):
            t = ts[i]
            square, slack = t * abs(t), 2 * TIE * t * t + TIE * TIE
            if count_ties:
                slack = -slack
            above = below = outside = 0
            for d in range(len(n0)):
                top = n0[d] + n1[d] * t
                variance = max(v0[d] + t * (v1[d] + t * v2[d]), 0.0)
                if signed:
                    above += top * abs(top) > (square + slack) * variance
                    below += top * abs(top) < (square - slack) * variance
                else:
                    outside += top * top > (t * t + slack) * variance
            counts[i, 0] += above
            counts[i, 1] += below
            counts[i, 2] += outside
