"""Count the zeros that pandas drops from numbers, and that may tell two IDs apart."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastsandwich.arrays import Mask

Bytes = NDArray[np.uint8]
_ZERO = ord("0")
# The masks of one block stay in the cache.
_BLOCK = 262_144
# As in 12.10 or 3.100. A longer fraction is a measurement.
ID_DECIMALS = 3


class Zeros(NamedTuple):
    """A kind of zero, as it is found in a cell and as it is counted in a file's lines."""

    pattern: re.Pattern[str]
    count_in: Callable[[bytes], int]


def _blocks(lines: bytes) -> Iterator[Bytes]:
    """Yield whole lines in blocks, each from the line feed before it to that at its end."""
    start = 0
    while start < len(lines) - 1:
        stop = lines.find(b"\n", min(start + _BLOCK, len(lines) - 1))
        yield np.frombuffer(lines, np.uint8, stop + 1 - start, start)
        start = stop


def _digits(block: Bytes) -> Mask:
    return block - np.uint8(_ZERO) < 10


def _count_leading(lines: bytes, openers: str) -> int:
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


def _count_trailing(lines: bytes, point: str) -> int:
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


def leading_zeros(openers: str) -> Zeros:
    """Return the zeros of cells such as 01. `openers` are what can stand before a cell."""
    return Zeros(re.compile("^0[0-9]"), partial(_count_leading, openers=openers))


def trailing_zeros(point: str) -> Zeros:
    """Return the zeros that end a short fraction, such as 1.10."""
    pattern = re.compile(rf"[{point}][0-9]{{1,{ID_DECIMALS - 1}}}0(?![0-9])")
    return Zeros(pattern, partial(_count_trailing, point=point))
