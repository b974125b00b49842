"""Find a block of dummies among the regressors, so that sums over rows can treat it as a factor."""

import numpy as np

from fastsandwich.arrays import Codes, Matrix
from fastsandwich.estimation.effects.factor import Factor, unit_term
from fastsandwich.groups import Groups

# With fewer dummies than this, the dense sums are as fast as the sums by level.
FEWEST_DUMMIES = 24


def _longest_exclusive(x: Matrix) -> range:
    """Return the longest run of columns of which no two are non-zero on the same row."""
    latest = np.full(x.shape[1], -1)
    longest, first = range(0), 0
    for j, column in enumerate(x):
        rows = np.flatnonzero(column != 0)
        first = max(first, int(latest[rows].max(initial=-1)) + 1)
        latest[rows] = j
        longest = max(longest, range(first, j + 1), key=len)
    return longest


def find_categories(x: Matrix) -> Factor | None:
    """Return the largest block of dummies as a factor with a level for each column of X.

    The other columns are levels without rows, and the rows outside the block have the value zero.
    """
    if len(x) < FEWEST_DUMMIES or len(block := _longest_exclusive(x)) < FEWEST_DUMMIES:
        return None
    codes = np.full(x.shape[1], block.start)
    values = np.zeros(x.shape[1])
    for j in block:
        rows = np.flatnonzero(x[j] != 0)
        codes[rows], values[rows] = j, x[j, rows]
    return Factor((unit_term(Groups(codes, len(x)), values),))


def only_kept(categories: Factor, kept: Codes) -> Factor:
    """Return the factor without the columns that were dropped as collinear."""
    (term,) = categories.terms
    scales = np.zeros_like(term.scales)
    scales[kept] = term.scales[kept]
    return Factor((term._replace(scales=scales),))
