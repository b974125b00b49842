"""The cross products of some columns within each group of rows."""

from collections.abc import Callable

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Codes, Matrix
from fastsandwich.groups import Groups, Run, block_rows, gather, runs, slices, sort_rows
from fastsandwich.kernels.clusters import add_narrow_grams, add_segment_grams, mirror_each

# The columns in full, or a function that makes some of their rows: (width, rows) either way.
Columns = Matrix | Callable[[Codes | slice], Matrix]
# Up to this many columns, a row's products go straight to its group, and nothing is sorted.
_NARROW = 4
# A group needs this many of a block's rows for its products to fill the processor's vectors.
_ROWS_IN_A_BLOCK = 32


def _at(columns: Columns, rows: Codes | slice) -> Matrix:
    return columns(rows) if callable(columns) else gather(columns, rows)


def _spans(groups: Groups, width: int) -> list[tuple[int, int]]:
    # Each span has sums of its own, which should be few beside its rows.
    return threads.spans(len(groups.codes), max(block_rows(width), 4 * groups.count * width), 8)


def _row_by_row(columns: Columns, width: int, groups: Groups) -> Matrix:
    def part(span: tuple[int, int]) -> Matrix:
        grams = np.zeros((groups.count, _NARROW, _NARROW))
        for rows in slices(span, block_rows(width)):
            if callable(columns):
                add_narrow_grams(columns(rows), 0, groups.codes[rows], grams)
            else:
                add_narrow_grams(columns, rows.start, groups.codes[rows], grams)
        return grams

    return np.array(threads.total(part, _spans(groups, width), "blocks of rows")[:, :width, :width])


def _block_by_block(columns: Columns, width: int, groups: Groups) -> Matrix:
    """Sort each block of rows while it is in cache."""

    def part(span: tuple[int, int]) -> Matrix:
        grams = np.zeros((groups.count, width, width))
        for rows in slices(span, block_rows(width)):
            order, starts = sort_rows(groups.codes[rows], groups.count)
            add_segment_grams(gather(_at(columns, rows), order), starts, grams)
        return grams

    return np.asarray(threads.total(part, _spans(groups, width), "blocks of rows"))


def _group_by_group(columns: Columns, width: int, groups: Groups) -> Matrix:
    """Sort all the rows, and fetch each group's from wherever they are."""
    grams, length = np.zeros((groups.count, width, width)), block_rows(width)

    def part(run: Run) -> None:
        for some in slices((0, len(run.rows)), 2 * length):
            starts = np.clip(run.starts, some.start, some.stop) - some.start
            add_segment_grams(_at(columns, run.rows[some]), starts, grams[run.groups])

    threads.run(part, runs(groups.sorted(), length), "runs of groups")
    return grams


def group_grams(columns: Columns, width: int, groups: Groups) -> Matrix:
    """Return A_s'A_s for each group s of the columns A, shape (groups, width, width)."""
    if width <= _NARROW:
        grams = _row_by_row(columns, width, groups)
    elif _ROWS_IN_A_BLOCK * groups.count <= block_rows(width):
        grams = _block_by_block(columns, width, groups)
    else:
        grams = _group_by_group(columns, width, groups)
    mirror_each(grams)
    return grams
