"""Make sense of cells: which row is the header, what is missing, how numbers are written."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from unicodedata import normalize

import pandas as pd

from fastsandwich.errors import FastSandwichError, warn
from fastsandwich.frontend.frames.dtypes import plain

# Not pandas' list, in which a category called "None" is missing.
MISSING = ["", ".", "NA", "N/A", "n/a", "na", "NaN", "nan", "NULL", "null", "<NA>", "#N/A"]
_GAPS = " \u00a0\u202f\u2009'\u2019"
_BLANKS = " \t\r\n\u00a0\u200b\ufeff"


def _number(point: str, comma: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{comma}{_GAPS}][0-9]{{2,3}})*[{comma}{_GAPS}][0-9]{{3}}"
    body = rf"(?:{whole})(?:[{point}][0-9]*)?|[{point}][0-9]+"
    return re.compile(rf"[-+\u2212]?(?:{body})(?:[eE][-+]?[0-9]+)?")


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}


def is_number(cell: str) -> bool:
    """Return whether the cell is a number under either decimal mark."""
    return any(pattern.fullmatch(cell.strip()) for pattern in _NUMBERS.values())


def find_decimal(cells: Iterable[str], point_is_usual: bool) -> str:
    """Return the decimal mark that the cells show, or raise if the choice changes a number."""
    votes: Counter[str] = Counter()
    doubtful = None
    for cell in {cell.strip() for cell in cells if "." in cell or "," in cell}:
        marks = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            votes[marks[0]] += 1
        elif marks and ("," in cell or not point_is_usual):
            doubtful = cell
    if doubtful and len(votes) != 1:
        raise FastSandwichError(
            f"The mark in {doubtful!r} may set off decimals or thousands. Say which is the "
            "decimal mark: --decimal . or --decimal , (in Python, decimal=)."
        )
    return max(votes, key=votes.__getitem__, default=".")


def usual_width(rows: Sequence[Sequence[str]]) -> tuple[int, int]:
    """Return the commonest number of cells in a row that is not blank, and how many have it."""
    widths = Counter(len(row) for row in rows if any(cell.strip() for cell in row))
    return max(widths.items(), key=lambda item: item[::-1], default=(0, 0))


def find_header(rows: Sequence[Sequence[str]]) -> int:
    """Return the position of the header: the first row that spans the table and is mostly full."""
    width = usual_width(rows)[0]
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    for i, row in enumerate(rows):
        comment = bool(row) and row[0].startswith("# ")
        if len(row) < width or 2 * filled[i] <= max(filled) or comment:
            continue
        numeric = [is_number(cell) for cell in row if cell.strip()]
        # R's row names, or a separator that ends each row, leave the header one cell short.
        if i and any(numeric) and len(rows[i - 1]) == width - 1:
            return i - 1
        if all(numeric):
            raise FastSandwichError("The table has no header. Add a row of column names on top.")
        return i
    raise FastSandwichError("No table with a header was found in the file. Check --sep.")


def warn_of_totals(last_row: Iterable[object]) -> None:
    """Warn if the last row looks like a spreadsheet's totals, which would count as data."""
    if {str(cell).strip(" :").lower() for cell in last_row} & {"total", "totals", "grand total"}:
        warn("The last row is labelled as a total, and is read as data. Delete it if it is one.")


def _tidy_column(column: pd.Series, decimal: str, missing: list[str]) -> pd.Series:
    if column.dtype.kind != "O":
        return column
    # Each distinct cell is looked at once.
    codes, distinct = pd.factorize(column)
    cells = [
        normalize("NFC", cell.strip(_BLANKS)) if isinstance(cell, str) else cell
        for cell in distinct
    ]
    cells = [None if isinstance(cell, str) and cell in missing else cell for cell in cells]
    texts = [cell for cell in cells if isinstance(cell, str)]
    if all(map(_NUMBERS[decimal].fullmatch, texts)):
        marks = dict.fromkeys(_GAPS + ".,", "") | {decimal: ".", "\u2212": "-"}
        table = str.maketrans(marks)
        cells = [pd.to_numeric(c.translate(table)) if isinstance(c, str) else c for c in cells]
    values = pd.Series([*cells, None], dtype=object).to_numpy()[codes]
    return plain(pd.Series(values, column.index, name=column.name)).infer_objects()


def tidy(
    frame: pd.DataFrame, decimal: str, missing: list[str] = MISSING, as_typed: Sequence[str] = ()
) -> pd.DataFrame:
    """Trim the cells, read the numbers among them, and drop the blank rows."""
    columns = [
        column if name in as_typed else _tidy_column(column, decimal, missing)
        for name, column in frame.items()
    ]
    if not columns:
        return frame
    frame = pd.concat(columns, axis=1).set_axis(frame.columns, axis=1)
    if columns[0].hasnans and (blank := frame.isna().all(axis=1)).any():
        frame = frame[~blank]
        # Blank rows made whole numbers into floats, which would rename their dummies.
        whole = [n for n, c in frame.items() if c.dtype.kind == "f" and (c % 1 == 0).all()]
        frame = frame.astype({n: "int64" for n in whole if frame[n].abs().max() < 2**53})
    return frame.reset_index(drop=True)
