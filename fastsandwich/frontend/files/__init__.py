"""Read a table from a file, as people really save it."""

import csv
import io
import lzma
import os
import struct
import sys
import zipfile
import zlib
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.files.formats import read_stream
from fastsandwich.frontend.files.request import Pick, Request

# What the libraries raise for a file that is absent, damaged, locked or too large.
_FAULTS = (
    *(OSError, ValueError, EOFError, LookupError, MemoryError, OverflowError, RuntimeError),
    *(csv.Error, struct.error, zlib.error, lzma.LZMAError, zipfile.BadZipFile),
)


def _strings(values: object) -> tuple[str, ...]:
    """Return one value or several as text."""
    several = isinstance(values, Iterable) and not isinstance(values, str)
    return tuple(map(str, values if several else [values]))  # type: ignore[call-overload]


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | Pick | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    na: str | float | Sequence[str | float] | None = None,
    text: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read delimited text, a workbook, Parquet, Feather, or a file of Stata, SPSS, SAS or R.

    The format, separator, decimal mark, encoding and header row are detected. Where the file
    leaves one in doubt, the error names the argument that settles it. Labelled values stay numbers.

    Args:
        path: The file, plain or compressed; `-` is standard input.
        columns: The columns to load, or a function that chooses them from all the names.
        sep: The character between cells, or `tab`.
        decimal: `.` or `,`.
        encoding: Such as `cp1250`.
        sheet: A workbook's sheet, or a data frame's name in an .RData file.
        na: The marks for a missing value, in place of `NA` and the like. An empty cell is one.
        text: Columns to keep as typed, such as IDs with leading zeros.

    >>> from importlib.resources import files
    >>> wages = files("fastsandwich.datasets") / "cps1985.csv"
    >>> read_table(wages, columns=["wage", "age"], text=["age"]).iloc[0].tolist()
    [np.float64(5.1), '35']
    """
    if decimal not in (None, ".", ","):
        raise FastSandwichError(f"The decimal mark must be '.' or ','; got {decimal!r}.")
    if isinstance(na, Mapping):
        raise FastSandwichError(
            "The marks of na= hold in every column, so give them as a list. For one column, use "
            "replace() on the table afterwards."
        )
    marks = None if na is None else frozenset(mark.strip() for mark in _strings(na))
    as_typed = () if text is None else _strings(text)
    request = Request(columns, sep, decimal, encoding, sheet, marks, as_typed)
    try:
        with io.BytesIO(sys.stdin.buffer.read()) if path == "-" else open(path, "rb") as file:
            return read_stream(file if file.seekable() else io.BytesIO(file.read()), request)
    except FastSandwichError:
        raise
    except _FAULTS as error:
        cause = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
        raise FastSandwichError(
            f"Cannot read {os.fspath(path)!r}: {cause}. Check the path and the format."
        ) from error
