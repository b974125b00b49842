"""Rows in groups: sorting, crossing and batching integer codes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastsandwich.arrays import Codes, Mask
from fastsandwich.kernels.clusters import sort_by_code


class Sorted(NamedTuple):
    """Group s holds the rows order[starts[s]:starts[s + 1]]."""

    order: Codes
    starts: Codes


def sort_rows(codes: Codes, n_groups: int, first: int = 0) -> Sorted:
    """Sort the rows, numbered from `first`, by group."""
    order, starts = np.empty(len(codes), np.int64), np.zeros(n_groups + 2, np.int64)
    sort_by_code(codes, first, order, starts)
    return Sorted(order, starts[:-1])


def by_size(starts: Codes, chosen: Mask | slice = slice(None)) -> Iterator[Codes]:
    """Yield the sorted positions of the chosen groups of each size, a row for each group.

    NumPy's linear algebra can then take the groups of one size in one call.
    """
    firsts, sizes = starts[:-1][chosen], (starts[1:] - starts[:-1])[chosen]
    for size in sorted(set(sizes.tolist())):
        yield firsts[sizes == size, None] + np.arange(size)


def intersect(groupings: Sequence[Codes]) -> Codes:
    """Return the codes of the cells that the groupings cut the rows into."""
    cells = groupings[0]
    for codes in groupings[1:]:
        pairs = cells * (codes.max() + 1) + codes
        if pairs.max() < 4 * len(pairs):  # Then counting beats sorting.
            cells = (np.cumsum(np.bincount(pairs) > 0) - 1)[pairs]
        else:
            cells = np.unique(pairs, return_inverse=True)[1]
    return cells


def members(codes: Codes) -> Codes:
    """Return one row of each group."""
    rows = np.empty(codes.max() + 1, dtype=np.int64)
    rows[codes] = np.arange(len(codes))
    return rows


def nested(factor: Codes, clusters: Codes) -> bool:
    """Return whether each level of the factor lies within one cluster."""
    home = np.empty(factor.max() + 1, dtype=np.int64)
    home[factor] = clusters
    return bool((home[factor] == clusters).all())
