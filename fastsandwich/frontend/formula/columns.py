"""The passes over rows that fill a design, and the one that checks it."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from fastsandwich import threads
from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.frontend.frames import dtypes


def all_finite(columns: Iterable[Vector]) -> bool:
    """Return True if no value is NaN or infinite: a sum tells that faster than a mask."""
    columns = list(columns)

    def total(column: Vector) -> float:
        # Unlike `sum`, einsum does not warn of an overflow.
        return float(np.einsum("i->", column))

    if len(columns[0]) < 1000:
        return not np.count_nonzero(~np.isfinite(columns))
    totals = threads.run(total, columns) if len(columns[0]) > 300_000 else map(total, columns)
    return math.isfinite(sum(totals))


def stack(columns: Sequence[Vector | float], rows: Codes | None, n: int) -> Matrix:
    """Return a new array with the columns, cut to `rows`, as its rows."""
    out = np.empty((len(columns), n))

    def fill(span: tuple[int, int]) -> None:
        part = slice(*span)
        source = part if rows is None else rows[part]
        for j, column in enumerate(columns):
            out[j, part] = column if isinstance(column, float) else column[source]

    threads.run(fill, threads.spans(n, 500_000 // len(columns), 4))
    return out


def find_cells(factors: list[pd.Categorical], n: int) -> tuple[Codes, Codes]:
    """Return each row's combination of levels, and one row that has each combination."""
    cells = np.zeros(n, dtype=np.int64)
    for factor in factors:
        cells = dtypes.label_codes(pd.Series(cells * len(factor.categories) + factor.codes))[0]
    examples = np.empty(cells.max() + 1, dtype=np.int64)
    examples[cells] = np.arange(n)
    return cells, examples


def expand(table: Matrix, cells: Codes, numbers: list[list[Vector]], last: Vector) -> Matrix:
    """Return each column of the table at the rows' cells, times its numbers; then `last`."""
    out = np.empty((len(table) + 1, len(cells)))
    out[-1] = last

    def fill(span: tuple[int, int]) -> None:
        part = slice(*span)
        for column, values, factors in zip(out[:-1, part], table, numbers, strict=True):
            values.take(cells[part], out=column, mode="clip")
            # An infinite product is reported later, by name.
            with np.errstate(all="ignore"):
                for factor in factors:
                    column *= factor[part]

    threads.run(fill, threads.spans(len(cells), 30_000, len(cells)))
    return out
