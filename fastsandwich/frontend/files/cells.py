"""Make sense of a column of cells: what is missing, and whether the rest are numbers or text."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import reduce
from itertools import chain
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from fastsandwich.arrays import Codes, Mask
from fastsandwich.errors import listing, warn
from fastsandwich.frontend.files.numerals import numerals_of, read_numerals, weigh_marks
from fastsandwich.frontend.files.request import Request
from fastsandwich.frontend.frames.dtypes import FLOAT_LIMIT, is_number, plain

_BLANKS = " \t\r\n\u200b\ufeff"
_OTHER_SPACES = re.compile("[\u00a0\u2000-\u200a\u202f\u3000]")
_PLAIN_NUMBER = re.compile(r"[-+]?[0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]{1,3})?")
_TRUTHS = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}


def trim(cell: str) -> str:
    """Return the cell with ordinary spaces, none at its ends, and its accents composed."""
    if not cell.isascii():
        cell = normalize("NFC", _OTHER_SPACES.sub(" ", cell))
    return cell.strip(_BLANKS)


def is_tidy_text(column: pd.Series, request: Request) -> bool:
    """Return whether a column of text has nothing to trim, mark as missing or read as a number."""
    cells = column.dropna()
    if cells.empty or cells.iloc[0] in request.missing_number or numerals_of([cells.iloc[0]]):
        return False
    if cells.isin(request.missing).any() or not cells.str.strip(_BLANKS).equals(cells):
        return False
    # pandas 2 has no isascii.
    foreign = cells[~cells.str.isascii()] if hasattr(cells.str, "isascii") else cells
    return all(trim(cell) == cell for cell in foreign.tolist())


@dataclass(frozen=True)
class Cells:
    """A column that holds text. Each distinct cell is looked at once."""

    name: str
    column: pd.Series
    codes: Codes  # (n,), positions in `distinct`, or −1
    distinct: list[Any]  # trimmed text, and a workbook's numbers and dates
    trimmed: bool  # whether trimming changed any
    numerals: dict[str, str] | None  # each cell's bare number, if all that are filled have one


def gather(name: str, column: pd.Series, request: Request) -> Cells:
    """Return a column's distinct cells."""
    codes, distinct = pd.factorize(column)
    typed = distinct.tolist()
    if name in request.text:
        cells, numerals = [trim(str(cell)) for cell in typed], None
    else:
        cells = [trim(cell) if isinstance(cell, str) else cell for cell in typed]
        marks = request.missing_number
        texts = [cell for cell in cells if isinstance(cell, str) and cell not in marks]
        bare = numerals_of(texts)
        numerals = None if bare is None else dict(zip(texts, bare, strict=True))
    return Cells(name, column, codes, cells, cells != typed, numerals)


def numerals_in(columns: Iterable[Cells]) -> list[str]:
    """Return the numerals of the columns that hold nothing else."""
    return [numeral for cells in columns for numeral in (cells.numerals or {}).values()]


def find_decimal(numerals: Sequence[str], point_is_usual: bool, all_cells: Iterable[str]) -> str:
    """Return the decimal mark of the numerals. The rest of the table may settle a doubt."""
    evidence = weigh_marks(numerals, point_is_usual)
    if evidence.doubtful and not evidence.votes:
        evidence = evidence._replace(votes=weigh_marks(all_cells, point_is_usual).votes)
    return evidence.decimal()


def _warn_of_merged(name: str, numbers: dict[Any, Any]) -> None:
    """Warn if cells that could be different IDs, such as 01 and 1, are one number."""
    if len(set(numbers.values())) == len(numbers):
        return
    first_spelling: dict[Any, str] = {}
    for cell, number in numbers.items():
        # Nobody tells IDs apart by a sign, or by a fraction of zeros alone.
        spelling = re.sub(r"[.,]0+$", "", str(cell))
        if not re.fullmatch(r"[0-9]+([.,][0-9]+)?", spelling):
            continue
        other = first_spelling.setdefault(number, spelling)
        if other != spelling and re.sub("[.,]", "", other) != re.sub("[.,]", "", spelling):
            warn(
                f"In {name!r}, {listing(sorted([other, spelling]))} are read as one number. If "
                f"they are different IDs, pass --text {name} (in Python, text=[{name!r}])."
            )
            return


def _warn_of_namibia(cells: Cells) -> None:
    """Warn if NA, which is read as missing, stands among codes of two letters."""
    for mark, shape in (("NA", "[A-Z]{2}"), ("na", "[a-z]{2}")):
        if mark not in cells.distinct:
            continue
        others = [str(cell) for cell in cells.distinct if cell not in (mark, "")]
        alike = sum(re.fullmatch(shape, cell) is not None for cell in others)
        # Lists of countries have a few longer codes too, such as EU27.
        if alike > 0.8 * len(others):
            warn(
                f"In {cells.name!r}, {mark!r} is read as missing, but among codes of two letters "
                "it may be Namibia or North America. To keep it, pass --na '' (in Python, na=[]); "
                f"if it is missing, --na {mark}."
            )


def _values(cells: Cells, decimal: str, request: Request) -> list[Any]:
    """Return what each distinct cell stands for; None is missing."""
    numerals = cells.numerals
    if numerals is not None and (read := read_numerals([*numerals.values()], decimal)) is not None:
        numbers = dict(zip(numerals, read, strict=True))
        typed = {cell: cell for cell in cells.distinct if not isinstance(cell, str)}
        _warn_of_merged(cells.name, numbers | typed)
        return [numbers.get(cell) if isinstance(cell, str) else cell for cell in cells.distinct]
    if request.na is None:
        _warn_of_namibia(cells)
    marks = request.missing
    values = [None if cell in marks else cell for cell in cells.distinct]
    if cells.name not in request.text and all(v is None or v in _TRUTHS for v in values):
        return [_TRUTHS.get(value) for value in values]  # type: ignore[arg-type]
    return values


def interpret(cells: Cells, decimal: str, request: Request) -> pd.Series:
    """Return the column as numbers, logicals or text."""
    values = _values(cells, decimal, request)
    if (
        isinstance(cells.column.dtype, pd.StringDtype)
        and not cells.trimmed
        and values == cells.distinct
    ):
        return cells.column
    if (cells.codes < 0).any():
        values.append(None)
    distinct = plain(pd.Series(values, dtype=object))
    if distinct.dtype == object and not is_number(distinct):
        distinct = distinct.infer_objects()
    return pd.Series(distinct.array.take(cells.codes), dtype=distinct.dtype, copy=False)


def _numeric_marks(marks: Iterable[str], column: pd.Series, decimal: str) -> list[Any]:
    """Return the marks that are numbers as the column would hold them: a float32 lacks −99.9."""
    spelt = (mark.replace(decimal, ".") for mark in marks)
    numbers = [Decimal(mark) for mark in spelt if _PLAIN_NUMBER.fullmatch(mark)]
    if column.dtype.kind != "f":
        return [int(number) for number in numbers if number == number.to_integral_value()]
    with np.errstate(over="ignore"):
        return list(np.array(numbers, dtype=f"f{column.dtype.itemsize}"))


def without_marks(column: pd.Series, request: Request, decimal: str = ".") -> pd.Series:
    """Return the column with the values that `na` names, such as −99, made missing."""
    if not request.na or column.dtype.kind == "b":
        return column
    marks = _numeric_marks(request.na, column, decimal) if is_number(column) else list(request.na)
    if not (marked := column.isin(marks)).any():
        return column
    if column.dtype.kind in "iu":
        return plain(column.convert_dtypes().mask(marked))
    return column.mask(marked)


def assemble(
    names: Sequence[str],
    columns: Sequence[pd.Series],
    request: Request,
    decimal: str,
    unloaded: Iterable[Mask],
) -> pd.DataFrame:
    """Return the columns as a frame, less its blank rows.

    `unloaded` gives the filled cells of each of the file's other columns.
    """
    if columns and all(column.hasnans for column in columns):
        filled = reduce(np.logical_or, chain((c.notna().to_numpy() for c in columns), unloaded))
        if not filled.all():
            columns = [_whole_again(column[filled].reset_index(drop=True)) for column in columns]
    marked = [without_marks(column, request, decimal) for column in columns]
    return pd.DataFrame(dict(enumerate(marked)), copy=False).set_axis(names, axis=1)


def _whole_again(column: pd.Series) -> pd.Series:
    """Undo the floats that blank rows made of whole numbers, which would rename their dummies."""
    if column.dtype.kind != "f":
        return plain(column) if column.dtype.kind in "iu" else column
    whole = (column % 1 == 0).all() and column.abs().max() < FLOAT_LIMIT
    return column.astype(np.int64) if whole else column
