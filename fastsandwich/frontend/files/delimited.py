"""Delimited text. Its layout is worked out from the top of the file; pandas then reads it."""

import codecs
import csv
import io
from collections.abc import Callable, Sequence
from typing import IO

import pandas as pd

from fastsandwich.errors import FastSandwichError, warn
from fastsandwich.frontend.files.cells import (
    find_decimal,
    find_header,
    tidy,
    usual_width,
    warn_of_totals,
)

Pick = Callable[[list[str]], Sequence[str]]
_TOP_BYTES = 65_536
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _find_encoding(top: bytes) -> str:
    for mark, name in _MARKS.items():
        if top.startswith(mark):
            return name
    if 4 * top.count(0) > len(top):
        return "utf-16-le" if top[1::2].count(0) > top[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


def _rows(lines: list[str], sep: str) -> tuple[list[list[str]], list[int]]:
    """Return the rows, and the line on which each starts."""
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    rows, starts = [], [0]
    try:
        for row in reader:
            rows.append(row)
            starts.append(reader.line_num)
    except csv.Error as error:
        raise ValueError(error) from error
    return rows, starts


def _find_separator(lines: list[str]) -> str:
    def fit(sep: str) -> int:
        width, count = usual_width(_rows(lines[:200], sep)[0])
        # Decimal commas split the rows evenly too, so the comma must do clearly better.
        return (width > 1) * count * (2 if sep == "," else 3)

    best = max(",\t;|", key=fit)
    return best if fit(best) or not fit(" ") else " "


def _read(
    stream: IO[bytes],
    sep: str | None,
    decimal: str | None,
    encoding: str,
    pick: Pick,
    missing: list[str],
    as_typed: Sequence[str],
) -> pd.DataFrame:
    stream.seek(0)
    top = stream.read(_TOP_BYTES)
    while len(more := stream.read(len(top)) if max(map(top.count, b"\n\r")) < 20 else b""):
        top += more
    text = codecs.getincrementaldecoder(encoding)().decode(top).removeprefix("\ufeff")
    lines = io.StringIO(text, newline="").readlines()
    if stream.read(1):
        lines.pop()
    if lines and lines[0].lower().startswith("sep=") and len(lines[0]) > 5:
        sep, lines[0] = sep or lines[0][4], "\n"
    sep = sep or _find_separator(lines)
    rows, starts = _rows(lines, sep)
    at = find_header(rows)
    names, body = [name.strip() for name in rows[at]], rows[at + 1 :]
    if usual_width(body)[0] == len(names) + 1 and any(row[-1].strip() for row in body if row):
        if sep == "," and len(names) == 1:
            raise FastSandwichError("The one column seems to have decimal commas. Pass --sep ';'.")
        names.insert(0, "")
    for row, line in zip(body, starts[at + 1 :], strict=False):
        if any(cell.strip() for cell in row[len(names) :]):
            raise FastSandwichError(
                f"Line {line + 1} has {len(row)} cells but the header has {len(names)}. Put "
                f"quotes around cells that hold {sep!r}, or name the separator with --sep."
            )
    chosen = set(pick([name for name in names if name]))
    used = [j for j, name in enumerate(names) if name in chosen]
    cells = (cell for row in body for cell in row)
    decimal = decimal or find_decimal(cells, point_is_usual=sep != ";")

    stream.seek(0)
    everything = len(used) == len(names) >= usual_width(body)[0]
    frame = pd.read_csv(
        stream,
        sep=sep,
        encoding=encoding,
        skiprows=at + 1,
        header=None,
        names=range(len(names)),
        index_col=False,
        # With every column wanted, pandas itself checks each row's length.
        usecols=None if everything else used,
        decimal="." if sep == "," else decimal,
        dtype=str if sep == decimal == "," else {j: str for j in used if names[j] in as_typed},
        na_values=missing,
        keep_default_na=False,
        skipinitialspace=True,
        low_memory=False,
    )
    last_rows = [*body[-1:], *frame.tail(1).to_numpy()]
    warn_of_totals(cell for row in last_rows for cell in row)
    return tidy(frame.set_axis([names[j] for j in used], axis=1), decimal, missing, as_typed)


def read_delimited(
    stream: IO[bytes],
    sep: str | None,
    decimal: str | None,
    encoding: str | None,
    pick: Pick,
    missing: list[str],
    as_typed: Sequence[str],
) -> pd.DataFrame:
    """Read delimited text, detecting whatever is None."""
    sep = "\t" if sep in ("tab", "\\t") else sep
    if sep is not None and len(sep) != 1:
        raise FastSandwichError(f"The separator must be one character, or 'tab'; got {sep!r}.")
    try:
        return _read(
            stream,
            sep,
            decimal,
            encoding or _find_encoding(stream.read(1024)),
            pick,
            missing,
            as_typed,
        )
    except UnicodeDecodeError as error:
        if encoding:
            raise FastSandwichError(f"The file is not {encoding}. Check --encoding.") from error
    warn("The file is not UTF-8, so it is read as Windows-1252. For another, pass --encoding.")
    return read_delimited(stream, sep, decimal, "cp1252", pick, missing, as_typed)
