"""How many draws lie beyond the observed t, as the null value moves. See `wild` for the curves.

A draw is beyond a bar τ where N² > τ²V. N and τ are linear in t and V is quadratic, so the draw
changes sides at the roots of a quartic. Written in the Bernstein basis of a stretch of t, a
quartic whose coefficients share a sign has that sign throughout. The search counts the draws that
this settles, and splits a stretch only while the unsettled ones could change the decision.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.kernels import kernel

# Two statistics tie within this share of their size. A draw keeps eleven digits or more.
TIE = 1e-9
# Added to that size: a t near zero is the difference of terms that are not.
LEAST_SIZE = 1e-3
# A coefficient of the quartic is zero below this share of τ²(v0 + v2 t²), the terms that cancel
# in it, at their smallest on the stretch. The search would else split rounding noise to the end.
_NO_SIGN = 1e-14
# So many standard errors out, a null value has lost every digit of the estimate.
_FARTHEST = 2.0**60
# One stretch waits for each halving, and a double has fewer bits than this.
_MOST_WAITING = 128
# The curves of this many draws stay in the fastest cache.
_CACHED_DRAWS = 512


@kernel
def count_above(
    curves: Matrix, start: int, stop: int, ts: Vector, bars: Vector, absolute: bool, counts: Codes
) -> None:
    """Add to each count the draws in a span with t*(t), or |t*(t)| if `absolute`, above its bar."""
    for first in range(start, stop, _CACHED_DRAWS):
        n0, n1 = curves[0, first : min(first + _CACHED_DRAWS, stop)], curves[1, first:]
        v0, v1, v2 = curves[2, first:], curves[3, first:], curves[4, first:]
        for i in range(len(ts)):
            t, signed_square = ts[i], bars[i] * abs(bars[i])
            above = 0
            for d in range(len(n0)):
                numerator = n0[d] + n1[d] * t
                variance = max(v0[d] + t * (v1[d] + t * v2[d]), 0.0)
                signed = numerator if absolute else abs(numerator)
                above += numerator * signed > signed_square * variance
            counts[i] += above


@kernel
def _classify(
    curves: Matrix,
    side: float,
    slack: float,
    absolute: bool,
    low: float,
    high: float,
    unsettled: NDArray[np.uint8],
) -> tuple[int, int]:
    """Flag the first draws that may change sides for |t| from `low` to `high`.

    Return how many are beyond throughout, and how many are flagged. A point of the stretch is
    x (1, low) + y (w, end) in homogeneous coordinates, so that w = 0 makes it endless. A
    polynomial is held as its coefficients in x and y.
    """
    w, end = (1.0, high) if high < math.inf else (0.0, low)
    bar_low = low + slack * (low + LEAST_SIZE)
    bar_end = end + slack * (end + LEAST_SIZE * w)
    bar0, bar1, bar2 = bar_low**2, 2 * bar_low * bar_end, bar_end**2
    noise = _NO_SIGN * bar0 * w
    n0, n1, v0, v1, v2 = curves[0], curves[1], curves[2], curves[3], curves[4]
    n_beyond = n_unsettled = 0
    for d in range(len(unsettled)):
        constant, linear = side * n0[d], side * v1[d]
        at_low, at_end = constant + n1[d] * low, constant * w + n1[d] * end
        top0, top1, top2 = at_low**2, 2 * at_low * at_end, at_end**2
        variance0 = v0[d] + linear * low + v2[d] * (low * low)
        variance1 = v0[d] * (2 * w) + linear * (low * w + end) + v2[d] * (2 * low * end)
        variance2 = v0[d] * w + linear * (w * end) + v2[d] * (end * end)
        # The quartic is top · (x + w y)² − bar · variance.
        c0 = top0 - bar0 * variance0
        c1 = top1 + 2 * w * top0 - (bar0 * variance1 + bar1 * variance0)
        c2 = top2 + w * (2 * top1 + top0) - (bar0 * variance2 + bar1 * variance1 + bar2 * variance0)
        c3 = w * (2 * top2 + top1) - (bar1 * variance2 + bar2 * variance1)
        c4 = w * top2 - bar2 * variance2
        zero = noise * (v0[d] + v2[d] * (low * low))
        sometimes = (c0 > zero) | (c1 > zero) | (c2 > zero) | (c3 > zero) | (c4 > zero)
        always = (c0 >= -zero) & (c1 >= -zero) & (c2 >= -zero) & (c3 >= -zero) & (c4 >= -zero)
        sometimes &= absolute | (at_low > 0) | (at_end > 0)
        always &= sometimes & (absolute | ((at_low >= 0) & (at_end >= 0)))
        unsettled[d] = sometimes != always
        n_beyond += int(always)
        n_unsettled += int(sometimes != always)
    return n_beyond, n_unsettled


@kernel
def _move_to_front(curves: Matrix, flags: NDArray[np.uint8]) -> None:
    """Swap the flagged draws with the first ones that are not."""
    left, right = 0, len(flags) - 1
    while True:
        while left < right and flags[left]:
            left += 1
        while left < right and not flags[right]:
            right -= 1
        if left >= right:
            return
        for row in range(5):
            curves[row, left], curves[row, right] = curves[row, right], curves[row, left]
        left, right = left + 1, right - 1


@kernel
def edges_beyond(
    curves: Matrix, side: float, slack: float, absolute: bool, needed: int, resolution: float
) -> list[float]:
    """Return the ends of the stretches of |t| where `needed` draws or more are beyond.

    `side` is the sign of t. A draw is beyond if side · t*, or |t*| if `absolute`, exceeds
    |t| + slack (|t| + LEAST_SIZE). An end is found to `resolution` times 1 + |t|, and the last
    may be inf. The draws are left in another order.
    """
    flags = np.empty(curves.shape[1], dtype=np.uint8)
    edges = [0.0 for _ in range(0)]
    # The stretches are taken from left to right. Each that waits has its upper end, how many of
    # the first draws are unsettled on it, and how many of the others are beyond.
    highs = np.empty(_MOST_WAITING)
    actives, settled = np.empty(_MOST_WAITING, np.int64), np.empty(_MOST_WAITING, np.int64)
    for top, high in enumerate((math.inf, 1.0)):
        highs[top], actives[top], settled[top] = high, len(flags), 0
    low = decided_to = 0.0
    while top >= 0:
        high, active = highs[top], flags[: actives[top]]
        beyond, unsettled = _classify(curves, side, slack, absolute, low, high, active)
        beyond += settled[top]
        if beyond >= needed or beyond + unsettled < needed:
            inside = len(edges) % 2 == 1
            if inside != (beyond >= needed):
                edges.append(decided_to)
            decided_to = high
        elif high - low > resolution * (1 + low) and low < _FARTHEST:
            _move_to_front(curves, active)
            highs[top + 1] = (low + high) / 2 if high < math.inf else 2 * low
            actives[top] = actives[top + 1] = unsettled
            settled[top] = settled[top + 1] = beyond
            top += 1
            continue
        low = high
        top -= 1
    if len(edges) % 2:
        edges.append(math.inf)
    return edges
