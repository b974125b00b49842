"""Excel's and OpenDocument's workbooks, through python-calamine."""

import datetime
from itertools import chain
from typing import IO, Any

import numpy as np
import pandas as pd

from fastsandwich.errors import FastSandwichError
from fastsandwich.extras import require
from fastsandwich.frontend.files.cells import (
    assemble,
    find_decimal,
    gather,
    interpret,
    numerals_in,
    trim,
)
from fastsandwich.frontend.files.layout import count_footer, find_header, warn_of_totals
from fastsandwich.frontend.files.request import Request
from fastsandwich.frontend.frames.dtypes import FLOAT_LIMIT

# More than any titles or notes take.
_END_ROWS = 200


def _value(cell: Any) -> Any:
    """Return a whole number as an integer, and a date as a time: a sheet has no such types."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < FLOAT_LIMIT:
        return int(cell)
    return pd.Timestamp(cell) if isinstance(cell, datetime.date) else cell


def _grid(stream: IO[bytes], request: Request) -> list[list[Any]]:
    """Return the rows of the sheet that holds the table."""
    calamine = require("python_calamine", "io")
    try:
        book = calamine.CalamineWorkbook.from_filelike(stream)
        if request.sheet is not None:
            return book.get_sheet_by_name(request.table_among(book.sheet_names)).to_python()
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except calamine.CalamineError as error:
        raise FastSandwichError(
            f"Cannot read the workbook: {error}. It may be locked, damaged or another kind of "
            "Office file. Save the table as .xlsx or CSV."
        ) from error
    tables = [name for name, sheet in sheets.items() if min(sheet.height, sheet.width) > 1]
    return sheets[request.table_among(tables or book.sheet_names[:1])].to_python()


def read_workbook(stream: IO[bytes], request: Request) -> pd.DataFrame:
    """Read the one table of a workbook, or that of the requested sheet."""
    columns = [
        [_value(cell) for cell in column]
        for column in zip(*_grid(stream, request), strict=True)
        if any(cell != "" for cell in column)
    ]

    def rows(part: slice) -> list[list[str]]:
        return [list(map(str, row)) for row in zip(*(c[part] for c in columns), strict=True)]

    header = find_header(rows(slice(_END_ROWS)))
    last_rows = rows(slice(max(header + 1, len(columns[0]) - _END_ROWS), None))
    footer = count_footer(last_rows, len(columns))
    if footer < len(last_rows):
        warn_of_totals(last_rows[-footer - 1])
    body = slice(header + 1, len(columns[0]) - footer)

    names = [trim(str(column[header])) for column in columns]
    chosen = set(request.pick([name for name in names if name]))
    texts = [
        gather(name, pd.Series(column[body], dtype=object), request)
        for name, column in zip(names, columns, strict=True)
        if name in chosen
    ]
    all_text = (cell for cell in chain.from_iterable(columns) if isinstance(cell, str))
    decimal = request.decimal or find_decimal(
        numerals_in(texts), point_is_usual=True, all_cells=all_text
    )
    read = [interpret(cells, decimal, request) for cells in texts]
    unloaded = (
        np.array(column[body], dtype=object) != ""
        for name, column in zip(names, columns, strict=True)
        if name not in chosen
    )
    return assemble([cells.name for cells in texts], read, request, decimal, unloaded)
