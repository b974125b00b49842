"""The layout of delimited text, worked out from its first and last lines."""

import codecs
import csv
import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from fastsandwich import limits
from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.files.cells import trim
from fastsandwich.frontend.files.layout import (
    count_footer,
    find_header,
    is_blank,
    usual_width,
)
from fastsandwich.frontend.files.text import LINE_CURE, PIECE_BYTES, Text

# Enough for the titles and some rows, however narrow or wide the table is.
_TOP_BYTES, _TOP_LINES = 32_768, 20
# Enough lines to choose a separator or guess a column's type, and more than any footer has.
_SOME_LINES = 200
_SEPARATORS = ",\t;|"
# What Python's string and pandas' column take for a cell, beside its text.
_CELL_BYTES = 100
# A piece has about a thousand rows or more, so that a wide table's are not mostly overhead.
_PIECE_BYTES_PER_COLUMN = 10_000
# Stands for a separator such as §, as pandas' quick parser takes one byte.
_STAND_IN = "\x1f"


@dataclass(frozen=True)
class Layout:
    """A table in delimited text."""

    text: Text
    sep: str
    typed_sep: str  # the separator as the file has it
    spaced: bool  # whether spaces follow the separators
    names: list[str]
    top: list[list[str]]  # the first rows under the header
    lines_above: int  # the titles and the header
    last_row: list[str] = field(default_factory=list)  # filled once `body` has reached the end

    @property
    def point_is_usual(self) -> bool:
        """Whether 1.250 is a fraction for want of other evidence. Semicolons suggest it is not."""
        return self.sep != ";"

    def top_cells(self, position: int) -> set[str]:
        """Return the distinct cells at the top of a column."""
        return {row[position].strip() for row in self.top if position < len(row)}

    def body(self) -> Iterator[bytes]:
        """Yield the rows between the header and the footer, in pieces of whole lines."""
        pieces = _after_lines(self.text.pieces(), self.lines_above)
        if self.typed_sep != self.sep:
            pieces = (p.replace(self.typed_sep.encode(), self.sep.encode()) for p in pieces)
        least = _PIECE_BYTES_PER_COLUMN * len(self.names)
        held = b""
        for piece in pieces:
            # The footer must lie within the last piece, so a short or blank one is not last.
            if len(held) >= least and len(piece) > _TOP_BYTES and _end_of_cells(piece, self.sep):
                yield held
                held = b""
            held += piece
        rows, self.last_row[:] = _without_footer(held, self.sep, len(self.names))
        yield rows

    def rows(self) -> Iterator[list[str]]:
        """Yield every row, slowly; raise at one with more cells than the header."""
        lines = chain.from_iterable(map(io.BytesIO, self.body()))
        with _reader(map(bytes.decode, lines), self.sep) as reader:
            line = self.lines_above + 1
            for row in reader:
                if not is_blank(row[len(self.names) :]):
                    raise FastSandwichError(
                        f"Line {line} has {len(row)} cells but the header has {len(self.names)}. "
                        f"Put quotes around cells that hold {self.typed_sep!r}, or name the "
                        "separator with --sep."
                    )
                yield row
                line = self.lines_above + reader.line_num + 1

    def check_lengths(self) -> None:
        """Raise for the first row with more cells than the header."""
        for _ in self.rows():
            pass


def _affordable(line: str, sep: str) -> str:
    size = len(line) + _CELL_BYTES * line.count(sep)
    limits.LINE_BYTES.check(size, "The cells of one line", LINE_CURE)
    return line


@contextmanager
def _reader(lines: Iterable[str], sep: str) -> Iterator[Any]:
    # The csv module refuses a long cell, such as a map's outline, that pandas reads.
    usual_limit = csv.field_size_limit(int(limits.LINE_BYTES.most))
    try:
        checked = (_affordable(line, sep) for line in lines)
        yield csv.reader(checked, delimiter=sep, skipinitialspace=True)
    finally:
        csv.field_size_limit(usual_limit)


def _rows(lines: list[str], sep: str) -> tuple[list[list[str]], list[int]]:
    """Return the rows, and how many lines have been read at the end of each."""
    with _reader(lines, sep) as reader:
        found = [(row, reader.line_num) for row in reader]
    return [row for row, _ in found], [end for _, end in found]


def _after_lines(pieces: Iterator[bytes], count: int) -> Iterator[bytes]:
    for piece in pieces:
        *skipped, rest = piece.split(b"\n", count)
        count -= len(skipped)
        yield rest


def _first_lines(text: Text) -> tuple[list[str], bool]:
    """Return the first lines, and whether they are all that the file has."""
    lines: list[str] = []
    size = 0
    for line in chain.from_iterable(map(io.BytesIO, text.pieces())):
        # Of huge lines, a header and two rows must do.
        enough = _TOP_LINES if size < PIECE_BYTES else 3
        if size > _TOP_BYTES and len(lines) >= enough:
            return lines, False
        lines.append((line if lines else line.removeprefix(codecs.BOM_UTF8)).decode())
        size += len(line)
    return lines, True


def _find_separator(lines: list[str]) -> str:
    def fit(sep: str) -> int:
        if not any(sep in line for line in lines):
            return 0
        width, count = usual_width(_rows(lines, sep)[0])
        # Decimal commas split the rows evenly too, so the comma must do clearly better.
        weight = 2 if sep == "," else 3
        return count * weight if width > 1 else 0

    best = max(_SEPARATORS, key=fit)
    return best if fit(best) or not fit(" ") else " "


def _end_of_cells(lines: bytes, sep: str) -> int:
    """Return where the last line that is not blank ends."""
    blanks = f" \t\r\n{sep}".encode()
    # To strip the whole would copy it.
    start = max(len(lines) - _TOP_BYTES, 0)
    tail = lines[start:].rstrip(blanks)
    filled = start + len(tail) if tail else len(lines.rstrip(blanks))
    return lines.find(b"\n", filled) + 1 if filled else 0


def _without_footer(lines: bytes, sep: str, width: int) -> tuple[bytes, list[str]]:
    """Return the lines less the notes and blank rows at their end, and the last row left."""
    rows: list[list[str]] = []
    stops = [_end_of_cells(lines, sep)]
    while stops[-1] and len(rows) < _SOME_LINES and stops[0] - stops[-1] < _TOP_BYTES:
        start = lines.rfind(b"\n", 0, stops[-1] - 1) + 1
        line = lines[start : stops[-1]].decode()
        # A lone quote may close a cell of several lines, and those are not rows.
        if line.count('"') % 2:
            break
        rows.append(_rows([line], sep)[0][0])
        stops.append(start)
    footer = count_footer(rows[::-1], width)
    return lines[: stops[footer]], rows[footer] if footer < len(rows) else []


def _has_row_names(rows: list[list[str]], named: int) -> bool:
    """Return whether the rows have one cell more than the header, as R's write.table leaves them.

    A separator at the end of each row does that too, but then the last cell is usually empty.
    """
    width, count = usual_width(rows)
    ending_in_a_value = sum(len(row) == width and row[-1].strip() != "" for row in rows)
    return width == named + 1 and 2 * ending_in_a_value > count


def find_layout(text: Text, sep: str | None) -> Layout:
    """Return the table's layout. `sep` is detected if it is None."""
    lines, complete = _first_lines(text)
    if lines and lines[0].lower().startswith("sep=") and len(lines[0]) > 5:
        sep, lines[0] = sep or lines[0][4], "\n"
    sep = typed_sep = sep or _find_separator(lines[:_SOME_LINES])
    if not sep.isascii():
        sep, lines = _STAND_IN, [line.replace(sep, _STAND_IN) for line in lines]
    rows, ends = _rows(lines, sep)
    if complete:
        rows = rows[: len(rows) - count_footer(rows, max(map(len, rows), default=0))]
    at = find_header(rows)
    names, top = [trim(name) for name in rows[at]], rows[at + 1 :][:_SOME_LINES]
    if _has_row_names(top, len(names)):
        if sep == "," and len(names) == 1:
            raise FastSandwichError("The one column seems to have decimal commas. Pass --sep ';'.")
        names.insert(0, "")
    spaced = all(f"{sep} " in line for line in lines[ends[at] :][:1])
    return Layout(text, sep, typed_sep, spaced, names, top, lines_above=ends[at])
