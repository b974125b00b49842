"""A text file's content as pieces of UTF-8, whatever it was saved in."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO

import numpy as np

from fastsandwich import limits
from fastsandwich.errors import FastSandwichError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROLS = {*map(chr, range(32))} - {*"\t\n\v\f\r\x1a\x1b"}
_OPENING_BYTES = 1_024
# pandas reads so much in about twenty times what a call to it costs, during which it holds the GIL.
PIECE_BYTES = 8_000_000
# A line of 100,000 columns is shorter than this.
_LONG_LINE = 2_000_000
_FILLED = re.compile(rb"[^ \t\r\n,;|]")
LINE_CURE = "Check that the file is a table, with a line for each row and its quotes closed."


def not_text() -> FastSandwichError:
    """Return the error for a file that is neither text nor in a known format."""
    return FastSandwichError(
        "This is a binary file, not a table in a format that can be read. Export the table as CSV "
        "or Parquet. If it is text, name its --encoding."
    )


def _likeliest_encoding(opening: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS.items():
        if opening.startswith(mark):
            return name
    # In UTF-16, the Latin letters, digits and separators have a zero as one of their two bytes.
    if 4 * opening.count(0) > len(opening):
        return "utf-16-le" if opening[1::2].count(0) > opening[::2].count(0) else "utf-16-be"
    return "utf-8"


def find_encoding(stream: IO[bytes], encoding: str | None, sep: str | None) -> str:
    """Return the encoding, given or likeliest, or raise if the file does not begin as text."""
    opening = stream.read(_OPENING_BYTES)
    encoding = encoding or _likeliest_encoding(opening)
    letters = opening.decode(encoding, "replace").rstrip("\0")
    controls = sum(letter in _CONTROLS and letter != sep for letter in letters)
    # Random bytes hold a control character in every ten, and text next to none.
    if controls > len(letters) / 50:
        raise not_text()
    return encoding


def _opens_cell(block: bytes, quote: int) -> bool:
    """Return whether a quote opens a cell: one that closes it comes before a separator."""
    before, after = block[quote - 1 : quote], block[quote + 1 : quote + 2]
    return quote > 0 and before in b",;\t|\r\n" and after not in b",;\t|\r\n"


class _LineMeter:
    """Refuses a line beyond the limit before the rest of it is unpacked.

    Blank stretches and the inside of a quote count as one line, and very long lines add up.
    """

    def __init__(self) -> None:
        self._earlier = self._current = 0
        self._in_quote = False

    def add(self, block: bytes) -> None:
        last_quote = block.rfind(b'"')
        quoted_throughout = self._in_quote and last_quote < 0
        ends_row = b"\n" in block and not quoted_throughout and _FILLED.search(block)
        self._current += block.find(b"\n") if ends_row else len(block)
        limits.LINE_BYTES.check(self._earlier + self._current, "A line of the file", LINE_CURE)
        if ends_row:
            if self._current > _LONG_LINE:
                self._earlier += self._current
            self._current = len(block) - block.rfind(b"\n") - 1
        if last_quote >= 0:
            self._in_quote = _opens_cell(block, last_quote)


def _with_line_feeds(block: bytes) -> bytes:
    """Return the block with a line feed for each carriage return that ends a line by itself."""
    if b"\r" not in block:
        return block
    codes = np.frombuffer(block + b"\0", np.uint8)
    alone = (codes[:-1] == ord("\r")) & (codes[1:] != ord("\n"))
    return np.where(alone, np.uint8(ord("\n")), codes[:-1]).tobytes() if alone.any() else block


@dataclass(frozen=True)
class Text:
    """A stream of text, which can be gone through more than once."""

    stream: IO[bytes]
    encoding: str

    def _blocks(self) -> Iterator[bytes]:
        self.stream.seek(0)
        blocks: Iterator[bytes] = iter(partial(self.stream.read, PIECE_BYTES), b"")
        if codecs.lookup(self.encoding).name not in ("utf-8", "utf-8-sig"):
            blocks = map(str.encode, codecs.iterdecode(blocks, self.encoding))
        held = b""
        for block in blocks:
            block = held + block
            # A carriage return at the block's end may have its line feed in the next.
            held = b"\r" if block.endswith(b"\r") else b""
            yield _with_line_feeds(block.removesuffix(held))

    def pieces(self) -> Iterator[bytes]:
        """Yield the content in pieces of whole lines. A line may end in CR LF or in LF."""
        meter = _LineMeter()
        waiting: list[bytes] = []
        for block in self._blocks():
            meter.add(block)
            if end := block.rfind(b"\n") + 1:
                yield _checked(b"".join([*waiting, memoryview(block)[:end]]))
                waiting.clear()
            waiting.append(block[end:])
        # DOS ended a file with Control-Z, and some programs pad one with zeros.
        if last_line := b"".join(waiting).rstrip(b"\0\x1a"):
            yield _checked(last_line + b"\n")


def _checked(piece: bytes) -> bytes:
    # pandas would end a cell at a zero, silently.
    if b"\0" in piece:
        raise FastSandwichError(
            "The file holds a zero byte, so it is a binary file or damaged text. Export the table "
            "again, as CSV or Parquet."
        )
    return piece
