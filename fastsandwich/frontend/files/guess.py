"""Guess from the top of delimited text how to read each column, and check the guess afterwards."""

import re
from collections.abc import Collection, Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastsandwich.frontend.files import padding
from fastsandwich.frontend.files.cells import Cells, numerals_in
from fastsandwich.frontend.files.lines import Layout
from fastsandwich.frontend.files.numerals import weigh_marks
from fastsandwich.frontend.files.pieces import NO_POINT, Parsed, Plan
from fastsandwich.frontend.files.request import Request
from fastsandwich.frontend.frames.dtypes import FLOAT_LIMIT

# More distinct cells than this in the top are not a few categories.
FEW_VALUES = 100


class Guess(NamedTuple):
    """A plan, and the columns that it reads as numbers though they could be IDs."""

    plan: Plan
    at_risk: dict[padding.Zeros, list[int]]  # by the zeros that would tell their IDs apart
    whole: list[int]  # those whose top has no fraction


def _likely_point(layout: Layout, request: Request) -> str:
    """Return the decimal mark with which pandas may read numbers."""
    point = request.decimal
    if point is None:
        evidence = weigh_marks(chain.from_iterable(layout.top), layout.point_is_usual)
        point = evidence.likeliest if evidence.votes or layout.point_is_usual else NO_POINT
    return NO_POINT if point == layout.sep else point


def _are_measurements(fractions: set[str], point: str) -> bool:
    """Return whether numbers with fractions are unlike IDs: signed, long, or evenly rounded."""
    decimals = {len(cell.partition(point)[2]) for cell in fractions}
    evenly_rounded = len(decimals) == 1 and min(decimals) > 1 and len(fractions) > FEW_VALUES
    signed = any(cell.startswith("-") for cell in fractions)
    return signed or evenly_rounded or max(decimals) > padding.ID_DECIMALS


def guess(layout: Layout, used: list[int], request: Request) -> Guess:
    """Plan to read as numbers the columns whose top holds plain ones, and no padded IDs."""
    point = _likely_point(layout, request)
    plain = re.compile(rf"[-+]?(?:[0-9]+[{point}]?[0-9]*|[{point}][0-9]+)(?:[eE][-+]?[0-9]+)?")
    leading = padding.leading_zeros(openers=layout.sep + ('" ' if layout.spaced else '"'))
    trailing = padding.trailing_zeros(point)
    numbers, whole = [], []
    at_risk: dict[padding.Zeros, list[int]] = {}
    for position in used:
        cells = layout.top_cells(position) - request.missing_number
        if layout.names[position] in request.text or not all(map(plain.fullmatch, cells)):
            continue
        is_whole = not any(point in cell for cell in cells)
        if is_whole or not _are_measurements(cells, point):
            zeros = leading if is_whole else trailing
            if any(map(zeros.pattern.search, cells)):
                continue
            at_risk.setdefault(zeros, []).append(position)
        numbers.append(position)
        if is_whole:
            whole.append(position)
    # Each mark costs pandas time in every piece, and one that it lacks only makes a column text.
    likely_marks = {"", "NA", *(cell.strip() for row in layout.top for cell in row)}
    marks = request.missing_number & likely_marks
    plan = Plan(numbers, set(used).difference(numbers), point, marks, list(at_risk))
    return Guess(plan, at_risk, whole)


def _is_as_guessed(column: pd.Series, whole: bool) -> bool:
    """Return whether pandas read the column as numbers of the guessed kind, and rounded no ID."""
    if column.dtype.kind != "f":
        return column.dtype.kind in "iu"
    values = column.to_numpy()
    if whole and (np.floor(values) < values).any():
        return False
    largest = max(np.fmax.reduce(values, initial=0), -np.fmin.reduce(values, initial=0))
    return bool(largest < FLOAT_LIMIT)


def _occurrences(pattern: re.Pattern[str], columns: Iterable[Cells]) -> int:
    total = 0
    for cells in columns:
        each = np.array([*(len(pattern.findall(cell)) for cell in cells.distinct), 0])
        total += int(each[cells.codes].sum()) if each.any() else 0
    return total


def misread(guessed: Guess, parsed: Parsed, texts: Collection[Cells]) -> set[int]:
    """Return the columns read as numbers that must be read again as text."""
    numbers, whole = guessed.plan.numbers, set(guessed.whole)
    wrong = {j for j in numbers if not _is_as_guessed(parsed.frame[j], j in whole)}
    for zeros, columns in guessed.at_risk.items():
        # The zeros that no column of text accounts for may have been in these columns.
        found = parsed.counts[zeros]
        if found and found != _occurrences(zeros.pattern, texts):
            wrong.update(columns)
    return wrong


def confirms_point(point: str, layout: Layout, texts: Iterable[Cells], floats: list[int]) -> bool:
    """Return whether the decimal mark is `point`, whatever cells pandas has read as floats."""
    numerals = chain(numerals_in(texts), *map(layout.top_cells, floats))
    votes, doubtful = weigh_marks(numerals, layout.point_is_usual)
    if votes:
        return set(votes) == {point}
    return point == "." and layout.point_is_usual and not doubtful
