"""Count the zeros that pandas drops from numbers, and that may tell two IDs apart."""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fastsandwich.arrays import Mask

Bytes = NDArray[np.uint8]
_ZERO = ord("0")
# The masks of one block stay in the cache.
_BLOCK = 262_144
# As in 12.10 or 3.100. A longer fraction is a measurement.
ID_DECIMALS = 3
LEADING_ZERO = re.compile("^0[0-9]")


def trailing_zero(point: str) -> re.Pattern[str]:
    """Return the pattern of a short fraction that ends as 1.10 does."""
    return re.compile(rf"[{point}][0-9]{{1,{ID_DECIMALS - 1}}}0(?![0-9])")


def _blocks(lines: bytes) -> Iterator[Bytes]:
    """Yield whole lines in blocks, each from the line feed before it to that at its end."""
    start = 0
    while start < len(lines) - 1:
        stop = lines.find(b"\n", min(start + _BLOCK, len(lines) - 1))
        yield np.frombuffer(lines, np.uint8, stop + 1 - start, start)
        start = stop


def _digits(block: Bytes) -> Mask:
    return block - np.uint8(_ZERO) < 10


def count_leading_zeros(lines: bytes, openers: str) -> int:
    """Return how many cells begin as 01 does. `openers` are what can stand before a cell."""
    count = 0
    present = [opener for opener in openers.encode() if opener in lines]
    for block in _blocks(lines):
        found = block[:-2] == ord("\n")
        for opener in present:
            found |= block[:-2] == opener
        found &= block[1:-1] == _ZERO
        found &= _digits(block[2:])
        count += int(np.count_nonzero(found))
    return count


def count_trailing_zeros(lines: bytes, point: str) -> int:
    """Return how often `trailing_zero` matches."""
    count = 0
    for block in _blocks(lines):
        digits = _digits(block)
        last_zero = (block[:-1] == _ZERO) & ~digits[1:]
        # Marks each point that has digits from there up to the place looked at.
        fraction = block[:-1] == ord(point)
        for place in range(2, ID_DECIMALS + 1):
            fraction = fraction[:-1] & digits[place - 1 : -1]
            count += int(np.count_nonzero(fraction[:-1] & last_zero[place:]))
    return count
