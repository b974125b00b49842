"""The interval as the null values that the test keeps, all on the same draws."""

from typing import NamedTuple

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Matrix, Vector
from fastsandwich.kernels.wild import count_beyond
from fastsandwich.wild.statistics import share

# Distances from the estimate, in standard errors. A side still open at the last is unbounded.
_STEPS = np.concatenate(
    [np.arange(1, 25) / 4, 6 * 1.25 ** np.arange(1, 11), 4.0 ** np.arange(4, 13)]
)
SCAN = np.concatenate([-_STEPS[::-1], [0.0], _STEPS])
_PRECISION = 1e-8


class Kept(NamedTuple):
    """The hull of the observed statistics t that are not rejected, and p along SCAN."""

    low: float
    high: float
    disjoint: bool
    pvalues: Vector


def invert(curves: Matrix, alternative: str, level: float, count_ties: bool) -> Kept:
    """Scan outward from the estimate for p(t) > 1 − level, then bisect the outermost changes."""
    reps, alpha = curves.shape[1], 1 - level + 1e-13

    def p(ts: Vector) -> Vector:
        def part(span: tuple[int, int]) -> Matrix:
            counts = np.zeros((len(ts), 3), dtype=np.int64)
            count_beyond(curves, *span, ts, alternative != "two-sided", count_ties, counts)
            return counts.astype(float)

        counts = threads.run(part, threads.spans(reps, 200_000 // len(ts), 4))
        return share(np.add.reduce(counts), reps, alternative)

    pvalues = p(SCAN)
    kept = np.flatnonzero(pvalues > alpha)
    if not len(kept):
        return Kept(np.nan, np.nan, False, pvalues)
    ends = kept[[0, -1]]
    inside, outside = SCAN[ends], SCAN[np.clip(ends + [-1, 1], 0, len(SCAN) - 1)]
    unbounded = inside == outside
    while np.abs(inside - outside).max() > _PRECISION:
        middle = (inside + outside) / 2
        keeps = p(middle) > alpha
        inside, outside = np.where(keeps, middle, inside), np.where(keeps, outside, middle)
    low, high = np.where(unbounded, np.copysign(np.inf, [-1, 1]), (inside + outside) / 2)
    return Kept(float(low), float(high), bool(len(kept) <= ends[1] - ends[0]), pvalues)
