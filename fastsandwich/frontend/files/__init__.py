"""Read a table from a file, as people really save it."""

import bz2
import gzip
import io
import lzma
import os
import sys
import zipfile
from collections.abc import Callable, Sequence
from typing import IO, Any

import pandas as pd

from fastsandwich.errors import FastSandwichError, unknown
from fastsandwich.extras import require
from fastsandwich.frontend.files.cells import (
    MISSING,
    find_decimal,
    find_header,
    tidy,
    warn_of_totals,
)
from fastsandwich.frontend.files.delimited import Pick, read_delimited

_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


def _peek(stream: IO[bytes]) -> bytes:
    start = stream.read(16)
    stream.seek(0)
    return start


def _read_excel(stream: IO[bytes], sheet: str | None, decimal: str | None, pick: Pick) -> Any:
    require("openpyxl", "io")
    book = pd.ExcelFile(stream, engine="openpyxl")
    if sheet is not None and sheet not in book.sheet_names:
        raise unknown("sheet", sheet, book.sheet_names)
    names = book.sheet_names if sheet is None else [sheet]
    grids = {n: book.parse(n, header=None, dtype=object, na_filter=False) for n in names}
    tables = [name for name, grid in grids.items() if min(grid.shape) > 1] or names[:1]
    if len(tables) > 1:
        raise FastSandwichError(f"The workbook has tables in {tables}. Choose one with --sheet.")
    grid = grids[tables[0]]
    grid = grid.loc[:, (grid != "").any()]
    top = find_header(grid.head(200).astype(str).to_numpy().tolist())
    frame = grid.iloc[top + 1 :].set_axis([str(name).strip() for name in grid.iloc[top]], axis=1)
    warn_of_totals(grid.iloc[-1])
    frame = frame.loc[:, frame.columns.isin(pick(list(frame.columns)))]
    texts = [cell for cell in frame.head(2000).to_numpy().flat if isinstance(cell, str)]
    return tidy(frame, decimal or find_decimal(texts, point_is_usual=True))


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | Pick | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    na: Sequence[str] | None = None,
    text: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read CSV or TSV (plain or compressed), Parquet, Stata or Excel; `-` is standard input.

    The separator, decimal mark, encoding and header row are detected. Where the file leaves one
    in doubt, the error names the argument that settles it. `columns` lists the columns to load,
    or is a function that chooses them from all the names. Stata's labelled values stay numbers.

    >>> from importlib.resources import files
    >>> read_table(files("fastsandwich.datasets") / "cps1985.csv", columns=["wage"]).shape
    (534, 1)
    """
    if decimal not in (None, ".", ","):
        raise FastSandwichError(f"The decimal mark must be '.' or ','; got {decimal!r}.")

    missing = MISSING if na is None else ["", *na]

    def pick(names: list[str]) -> Sequence[str]:
        chosen = names if columns is None else columns(names) if callable(columns) else columns
        for name in chosen:
            if name not in names:
                raise unknown("column", name, names)
        return chosen

    def read(stream: IO[bytes]) -> pd.DataFrame:
        start = _peek(stream)
        for mark, unpack in _COMPRESSIONS.items():
            if start.startswith(mark):
                return read(unpack(stream))
        if start.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(stream)
            members = [n for n in archive.namelist() if n[-1] != "/" and "__MACOSX" not in n]
            if "xl/workbook.xml" in members:
                return _read_excel(stream, sheet, decimal, pick)
            if len(members) != 1:
                raise FastSandwichError(f"The archive holds {len(members)} files. Unpack it.")
            return read(archive.open(members[0]))
        if start.startswith(b"PAR1"):
            schema = require("pyarrow.parquet", "io").read_schema(stream)
            return pd.read_parquet(stream, columns=list(pick(schema.names)))
        if start.startswith(b"<stata_dta>") or start[1:3] in (b"\x01\x01", b"\x02\x01"):
            with pd.read_stata(stream, iterator=True, convert_categoricals=False) as reader:
                frame = reader.read(columns=list(pick(list(reader.variable_labels()))))
            return frame.replace("", None)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise FastSandwichError("This is an old or locked workbook. Save it as .xlsx or CSV.")
        return read_delimited(stream, sep, decimal, encoding, pick, missing, text or ())

    try:
        with io.BytesIO(sys.stdin.buffer.read()) if path == "-" else open(path, "rb") as file:
            return read(file if file.seekable() else io.BytesIO(file.read()))
    except FastSandwichError:
        raise
    except (
        OSError,
        ValueError,
        EOFError,
        LookupError,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        cause = getattr(error, "strerror", None) or str(error).strip()
        raise FastSandwichError(
            f"Cannot read {os.fspath(path)!r}: {cause}. Check the path and the format."
        ) from error
