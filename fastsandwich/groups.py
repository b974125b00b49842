"""Rows in groups, such as clusters or the levels of a factor: sorting, crossing and summing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastsandwich.arrays import ONE, Codes, Matrix, Vector
from fastsandwich.kernels import groups as kernels
from fastsandwich.kernels.levels import add_level_sums, add_pair_sums, list_pair_sums

# A block of this many numbers stays in a core's cache while it is worked on.
BLOCK_NUMBERS = 120_000
# Threads wait for each other's turns in Python, dozens of times a run. So once there are this many
# runs to share they grow instead, up to what the processor's last cache holds.
_ENOUGH_RUNS, _MOST_BLOCKS_IN_A_RUN = 24, 4
# A table of pairs is dense while it has at most this many entries for each row.
DENSE_TABLE_SHARE = 2.0
# ... or while it is so small that setting up a sparse one would take longer than filling it.
SMALL_TABLE = 20_000


class Sorted(NamedTuple):
    """Group s holds the rows order[starts[s]:starts[s + 1]]."""

    order: Codes
    starts: Codes


class Run(NamedTuple):
    """Some consecutive groups, whole."""

    groups: slice
    rows: Codes  # sorted by group
    starts: Codes  # where each group starts among `rows`, then their number


class Groups(NamedTuple):
    """Each row's group, numbered from 0 to `count` − 1."""

    codes: Codes
    count: int  # type: ignore[assignment]

    def sorted(self) -> Sorted:
        """Sort the rows by group, keeping their order within each."""
        return sort_rows(self.codes, self.count)

    def total(self, v: Vector, values: Vector = ONE) -> Vector:
        """Return the sum of values · v over each group."""
        sums = np.zeros(self.count)
        add_level_sums(self.codes, values, v, sums)
        return sums

    def members(self) -> Codes:
        """Return one row of each group."""
        rows = np.empty(self.count, dtype=np.int64)
        rows[self.codes] = np.arange(len(self.codes))
        return rows

    def homes(self, outer: "Groups") -> Codes | None:
        """Return the outer group in which each group lies, or None if one lies in several."""
        homes = np.full(self.count, -1)
        return homes if kernels.find_homes(self.codes, outer.codes, homes) else None


def _counted(codes: Codes) -> Groups:
    """Return the groups of codes that run from 0 without a gap."""
    return Groups(codes, int(codes.max()) + 1)


def sort_rows(codes: Codes, n_groups: int, first: int = 0) -> Sorted:
    """Sort the rows, numbered from `first`, by group."""
    order = np.empty(len(codes), np.int64)
    starts = np.zeros(n_groups + 2, np.int64)
    kernels.sort_by_code(codes, first, order, starts)
    return Sorted(order, starts[:-1])


def ranks_of(order: Codes) -> Codes:
    """Return where each number stands in `order`."""
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    return ranks


def runs(rows: Sorted, length: int) -> list[Run]:
    """Cut the sorted groups into runs of about `length` rows, or of one group that has more."""
    order, starts = rows
    if len(order) <= length:
        return [Run(slice(0, len(starts) - 1), order, starts)]
    cuts = np.searchsorted(starts, np.arange(0, len(order), length))
    edges = np.unique([*cuts, len(starts) - 1]).tolist()
    return [
        Run(
            slice(first, stop),
            order[starts[first] : starts[stop]],
            starts[first : stop + 1] - starts[first],
        )
        for first, stop in zip(edges[:-1], edges[1:], strict=True)
    ]


def block_rows(width: int) -> int:
    """Return how many rows of this many columns make a block."""
    # With fewer rows than this, the loops along them would be too short to vectorise.
    return max(BLOCK_NUMBERS // max(width, 1), BLOCK_NUMBERS // 200, 1)


def run_rows(width: int, n_rows: int) -> int:
    """Return how many of the rows make a run: a block, or a few where there are many."""
    block = block_rows(width)
    return min(max(block, n_rows // _ENOUGH_RUNS), _MOST_BLOCKS_IN_A_RUN * block)


def slices(span: tuple[int, int], length: int) -> list[slice]:
    """Cut a span of rows into slices of at most this length."""
    return [slice(first, min(first + length, span[1])) for first in range(*span, length)]


def numbered(rows: Codes | slice) -> Codes:
    """Return the numbers of the rows."""
    return np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows


def gather(data: Matrix, rows: Codes | slice) -> Matrix:
    """Return data[:, rows] as one block of memory. All the rows in order are not copied."""
    if isinstance(rows, slice):
        return np.ascontiguousarray(data[:, rows])
    out = np.empty((len(data), len(rows)))
    kernels.gather(data, rows, out)
    return out


def intersect(groupings: Sequence[Groups]) -> Groups:
    """Return the cells that the groupings cut the rows into."""
    cells = groupings[0]
    for groups in groupings[1:]:
        pairs = cells.codes * groups.count + groups.codes
        # While the possible pairs are few beside the rows, counting beats sorting.
        if cells.count * groups.count < 4 * len(pairs):
            cells = _counted((np.cumsum(np.bincount(pairs) > 0) - 1)[pairs])
        else:
            cells = _counted(np.unique(pairs, return_inverse=True)[1])
    return cells


def connected_sets(first: Groups, second: Groups) -> int:
    """Return the number of sets of groups that no row links with another set."""
    partners = np.full(first.count, -1)
    return kernels.count_connected(first.codes, second.codes, partners, np.arange(second.count))


def fits_dense(n_entries: int, n_rows: int) -> bool:
    """Return whether a table of pairs with this many entries is best held in full."""
    return n_entries <= max(DENSE_TABLE_SHARE * n_rows, SMALL_TABLE)


def pair_sums(
    first: Groups, values: Vector, second: Groups, other_values: Vector, dense: bool
) -> Any:
    """Return the sum of values · other_values for each pair of groups, dense or sparse."""
    shape = (first.count, second.count)
    if dense:
        # The larger of the two runs along the memory, which is what BLAS's loops want.
        table = np.zeros(shape, order="F" if first.count > second.count else "C")
        if table.flags.c_contiguous:
            add_pair_sums(first.codes, values, second.codes, other_values, table)
        else:
            add_pair_sums(second.codes, other_values, first.codes, values, table.T)
        return table
    from scipy import sparse

    order, starts = first.sorted()
    pointers = np.empty(first.count + 1, np.int64)
    columns, sums = np.empty(len(order), np.int64), np.empty(len(order))
    places = np.full(second.count, -1)
    list_pair_sums(
        order, starts, values, second.codes, other_values, places, pointers, columns, sums
    )
    filled = slice(pointers[-1])
    return sparse.csr_array((sums[filled], columns[filled], pointers), shape)
