"""Numbers as people write them: decimal marks, thousands, and a sign such as $ or %."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.frames.marks import SIGNS

_GAPS = " \u00a0\u202f\u2009'\u2019"
_SIGN = re.compile(f"[{SIGNS}]")
# As East Asian keyboards type them.
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，－％", "0123456789.,-%")


def _pattern(point: str, comma: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{comma}{_GAPS}][0-9]{{2,3}})*[{comma}{_GAPS}][0-9]{{3}}"
    body = rf"(?:{whole})(?:[{point}][0-9]*)?|[{point}][0-9]+"
    return re.compile(rf"[-+\u2212]?(?:(?:{body})(?:[eE][-+]?[0-9]+)?|(?i:inf|infinity))")


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_EITHER = re.compile("|".join(pattern.pattern for pattern in _NUMBERS.values()))


def is_number(cell: str) -> bool:
    """Return whether the cell is a number under either decimal mark."""
    return _EITHER.fullmatch(cell.strip()) is not None


def numerals_of(cells: Sequence[str]) -> Sequence[str] | None:
    """Return the cells less the one sign that they may all have, or None unless all are numbers."""
    if not "".join(cells).isascii():
        cells = [cell.translate(_FULL_WIDTH) for cell in cells]
    if cells and (found := _SIGN.search(cells[0])):
        sign = re.escape(found[0])
        amount = re.compile(rf"([-+\u2212]?){sign} ?(.+)|(.+?) ?{sign}")
        matches = list(map(amount.fullmatch, cells))
        cells = ["".join(match.groups("")) if match else "" for match in matches]
    return cells if all(map(_EITHER.fullmatch, cells)) else None


def read_numerals(numerals: Sequence[str], decimal: str) -> list[int] | list[float] | None:
    """Return the numbers, exactly if all are whole, or None if one needs the other decimal mark."""
    joined = "\n".join(numerals)
    if ("." in joined or "," in joined) and not all(map(_NUMBERS[decimal].fullmatch, numerals)):
        return None
    marks = dict.fromkeys(_GAPS + ".,", "") | {decimal: ".", "\u2212": "-"}
    bare = joined.translate(str.maketrans(marks)).split()
    try:
        return list(map(int, bare))
    except ValueError:
        return list(map(float, bare))


class Evidence(NamedTuple):
    """What some cells show of the decimal mark."""

    votes: Counter[str]  # the distinct cells that are numbers under one mark alone
    doubtful: str | None  # a cell such as 1,250, whose value depends on the mark

    @property
    def likeliest(self) -> str:
        """The mark with the most votes."""
        return max(".,", key=self.votes.__getitem__)

    def decimal(self) -> str:
        """Return the decimal mark, or raise if it is in doubt and the choice changes a number."""
        if self.doubtful and len(self.votes) != 1:
            raise FastSandwichError(
                f"The mark in {self.doubtful!r} may set off decimals or thousands. Say which is "
                "the decimal mark: --decimal . or --decimal , (in Python, decimal=)."
            )
        return self.likeliest


def weigh_marks(cells: Iterable[str], point_is_usual: bool) -> Evidence:
    """Return the cells' evidence. Where the point is usual, 1.250 raises no doubt."""
    votes: Counter[str] = Counter()
    doubtful = None
    for cell in dict.fromkeys(cell.strip() for cell in cells if "." in cell or "," in cell):
        marks = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            votes[marks[0]] += 1
        elif marks and ("," in cell or not point_is_usual):
            doubtful = doubtful or cell
    return Evidence(votes, doubtful)
