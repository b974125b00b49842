"""Delimited text. pandas reads the plain numbers, and every other column as text for us to read.

The top of the file suggests which columns are plain. That is a guess made for speed: where the
rest of the file belies it, the columns are read again, so the result does not depend on it.
"""

import re
from collections.abc import Callable, Collection, Iterable
from functools import partial
from itertools import chain, compress
from typing import IO, NamedTuple

import numpy as np
import pandas as pd

from fastsandwich import threads
from fastsandwich.errors import FastSandwichError, warn
from fastsandwich.frontend.files import padding
from fastsandwich.frontend.files.cells import (
    Cells,
    assemble,
    find_decimal,
    gather,
    interpret,
    is_tidy_text,
    numerals_in,
)
from fastsandwich.frontend.files.layout import warn_of_totals
from fastsandwich.frontend.files.lines import Layout, find_layout
from fastsandwich.frontend.files.numerals import weigh_marks
from fastsandwich.frontend.files.pieces import Parsed, Plan, parse
from fastsandwich.frontend.files.request import Request
from fastsandwich.frontend.files.text import Text, find_encoding, not_text
from fastsandwich.frontend.frames.dtypes import FLOAT_LIMIT

# As pandas' decimal mark, this leaves every cell with a point or a comma as text.
_NO_POINT = "\x01"
# More distinct cells than this in the top are not a few categories.
_FEW_VALUES = 100


def _top_cells(layout: Layout, position: int) -> set[str]:
    return {row[position].strip() for row in layout.top if position < len(row)}


def _likely_point(layout: Layout, request: Request) -> str:
    """Return the decimal mark with which pandas may read numbers."""
    point = request.decimal
    if point is None:
        evidence = weigh_marks(chain.from_iterable(layout.top), layout.point_is_usual)
        point = evidence.likeliest if evidence.votes or layout.point_is_usual else _NO_POINT
    return _NO_POINT if point == layout.sep else point


class _Zeros(NamedTuple):
    """A kind of zero that is lost when a cell is read as a number."""

    pattern: re.Pattern[str]
    count: Callable[[bytes], int]
    at_risk: list[int]  # the columns read as numbers that could be IDs with such zeros


def _plan(layout: Layout, used: list[int], request: Request) -> tuple[Plan, dict[str, _Zeros]]:
    """Plan to read as numbers the columns whose top holds plain ones, and no padded IDs."""
    point = _likely_point(layout, request)
    number = re.compile(rf"[-+]?(?=.?[0-9])[0-9]*(?:[{point}]([0-9]*))?(?:[eE][-+]?[0-9]+)?")
    openers = layout.sep + ('" ' if layout.spaced else '"')
    leading = _Zeros(
        padding.LEADING_ZERO, partial(padding.count_leading_zeros, openers=openers), []
    )
    trailing = _Zeros(
        padding.trailing_zero(point), partial(padding.count_trailing_zeros, point=point), []
    )
    numbers = []
    for position in used:
        cells = _top_cells(layout, position) - request.missing_number
        matches = list(map(number.fullmatch, cells))
        if layout.names[position] in request.text or not all(matches):
            continue
        decimals = {len(match[1] or "") for match in matches if match}
        evenly_rounded = len(decimals) == 1 and min(decimals) > 1 and len(cells) > _FEW_VALUES
        if any(cell.startswith("-") for cell in cells):
            risks = []
        elif not decimals:
            risks = [leading, trailing]
        elif decimals == {0}:
            risks = [leading]
        else:
            risks = [] if evenly_rounded or max(decimals) > padding.ID_DECIMALS else [trailing]
        if not any(any(map(zeros.pattern.search, cells)) for zeros in risks):
            numbers.append(position)
            for zeros in risks:
                zeros.at_risk.append(position)
    watched = {name: z for name, z in [("leading", leading), ("trailing", trailing)] if z.at_risk}
    counters = {name: zeros.count for name, zeros in watched.items()}
    texts = set(used).difference(numbers)
    # Each mark costs pandas time in every piece, and one that it lacks only makes a column text.
    likely = {"", "NA", *(cell.strip() for row in layout.top for cell in row)}
    return Plan(numbers, texts, point, request.missing_number & likely, counters), watched


def _occurrences(pattern: re.Pattern[str], columns: Iterable[Cells]) -> int:
    total = 0
    for cells in columns:
        each = np.array([*(len(pattern.findall(cell)) for cell in cells.distinct), 0])
        total += int(each[cells.codes].sum()) if each.any() else 0
    return total


def _is_exact(column: pd.Series) -> bool:
    """Return whether pandas read the column as numbers, and rounded no whole one."""
    if column.dtype.kind != "f":
        return column.dtype.kind in "iu"
    values = column.to_numpy()
    largest = max(np.fmax.reduce(values, initial=0), -np.fmin.reduce(values, initial=0))
    return bool(largest < FLOAT_LIMIT)


def _gather(
    layout: Layout, parsed: Parsed, positions: list[int], request: Request
) -> dict[int, Cells]:
    tasks = [(layout.names[j], parsed.frame[j], request) for j in positions]
    return dict(zip(positions, threads.run(lambda task: gather(*task), tasks), strict=True))


def _read_as_text(layout: Layout, positions: Collection[int], request: Request) -> dict[int, Cells]:
    if not positions:
        return {}
    parsed = parse(layout, Plan((), set(positions), _NO_POINT, (), {}))
    return _gather(layout, parsed, list(positions), request)


def _is_confirmed(point: str, layout: Layout, texts: Iterable[Cells], floats: list[int]) -> bool:
    """Return whether the decimal mark is `point`, whatever cells pandas has read as floats."""
    numerals = chain(numerals_in(texts), *(_top_cells(layout, j) for j in floats))
    votes, doubtful = weigh_marks(numerals, layout.point_is_usual)
    if votes:
        return set(votes) == {point}
    return point == "." and layout.point_is_usual and not doubtful


def _separator(sep: str | None) -> str | None:
    sep = "\t" if sep in ("tab", "\\t") else sep
    if sep is not None and len(sep) != 1:
        raise FastSandwichError(f"The separator must be one character, or 'tab'; got {sep!r}.")
    return sep


def _read(text: Text, request: Request) -> pd.DataFrame:
    layout = find_layout(text, _separator(request.sep))
    chosen = set(request.pick([name for name in layout.names if name]))
    used = [j for j, name in enumerate(layout.names) if name in chosen]
    plan, watched = _plan(layout, used, request)
    parsed = parse(layout, plan)
    frame = parsed.frame

    # To look at each distinct cell once saves nothing where most are distinct.
    varied = [j for j in plan.texts if len(_top_cells(layout, j)) > _FEW_VALUES]
    verdicts = threads.run(lambda j: is_tidy_text(frame[j], request), varied)
    tidy = set(compress(varied, verdicts))
    texts = _gather(layout, parsed, sorted(plan.texts - tidy), request)
    misread = {j for j in plan.numbers if not _is_exact(frame[j])}
    for name, zeros in watched.items():
        if parsed.counts[name] and parsed.counts[name] != _occurrences(
            zeros.pattern, texts.values()
        ):
            misread.update(zeros.at_risk)
    texts |= _read_as_text(layout, misread, request)

    floats = [j for j in plan.numbers if j not in texts and frame[j].dtype.kind == "f"]
    decimal = request.decimal
    if decimal is None and _is_confirmed(plan.point, layout, texts.values(), floats):
        decimal = plan.point
    elif decimal is None:
        texts |= _read_as_text(layout, floats, request)
        all_cells = chain.from_iterable(layout.rows())
        decimal = find_decimal(numerals_in(texts.values()), layout.point_is_usual, all_cells)

    warn_of_totals(layout.last_row)
    columns = [interpret(texts[j], decimal, request) if j in texts else frame[j] for j in used]
    return assemble([layout.names[j] for j in used], columns, request, [parsed.filled_elsewhere])


def read_delimited(stream: IO[bytes], request: Request) -> pd.DataFrame:
    """Read delimited text, detecting whatever the request leaves open."""
    encoding = find_encoding(stream, request.encoding, request.sep)
    try:
        return _read(Text(stream, encoding), request)
    except UnicodeError as error:
        if request.encoding:
            raise FastSandwichError(f"The file is not {encoding}. Check --encoding.") from error
        if encoding != "utf-8":
            raise not_text() from error
    try:
        frame = _read(Text(stream, "cp1252"), request)
    except UnicodeError as error:
        raise FastSandwichError(
            "The file is neither UTF-8 nor Windows-1252. Name its encoding with --encoding."
        ) from error
    warn("The file is not UTF-8, so it is read as Windows-1252. For another, pass --encoding.")
    return frame
