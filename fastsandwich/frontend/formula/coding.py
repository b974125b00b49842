"""Choose each term's columns and their names, so that none repeats what earlier terms span.

The rule is that of statsmodels and formulaic. With ā for the contrasts of a categorical a, the
term a:b:x spans the parts ā:b̄:x, ā:x, b̄:x and x. It gets those that no earlier term has, and
two of them such as ā:x and x are then written as one, with all of a's dummies.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from fastsandwich.arrays import Mask, Vector
from fastsandwich.errors import FastSandwichError, listing
from fastsandwich.frontend.design import Indicator, Origin
from fastsandwich.frontend.formula.algebra import Term
from fastsandwich.frontend.formula.columns import Piece
from fastsandwich.frontend.formula.rewrite import Factor
from fastsandwich.frontend.formula.syntax import Formula
from fastsandwich.frontend.formula.values import (
    Basis,
    Categorical,
    Indicators,
    Logical,
    Regressor,
    level_name,
)


class Column(NamedTuple):
    """A column of the design, as the product of some pieces."""

    name: str
    pieces: tuple[Piece, ...]
    origins: tuple[Origin, ...] = ()  # none unless a category is among its factors


@dataclass(frozen=True)
class _Dummy:
    codes: Any
    level: int

    def __getitem__(self, rows: slice) -> Mask:
        return np.asarray(self.codes[rows] == self.level)


@dataclass(frozen=True)
class _Contrast:
    codes: Any
    weights: Vector  # by level

    def __getitem__(self, rows: slice) -> Vector:
        return np.asarray(self.weights.take(self.codes[rows]))


class _Coded(NamedTuple):
    """A factor within a part of a term."""

    factor: Factor
    reduced: bool  # to its contrasts


_Part: TypeAlias = frozenset[_Coded]


def _contrast_columns(label: str, value: Categorical, reduced: bool) -> list[Column]:
    from formulaic.transforms import encode_contrasts

    levels = pd.Series(value.values.categories)
    try:
        coded = encode_contrasts(
            levels, value.contrasts, levels=list(levels), reduced_rank=reduced, output="numpy"
        )
    except Exception as error:
        raise FastSandwichError(
            f"Cannot code {label!r}: {error} Check the levels that C() names."
        ) from error
    notes, by_level = coded.__formulaic_metadata__, np.asarray(coded, dtype=float)
    return [
        Column(notes.format.format(name=label, field=field), (_Contrast(value.values.codes, w),))
        for field, w in zip(notes.column_names, by_level.T, strict=True)
    ]


def _reference(label: str, reference: Any, levels: pd.Index) -> int:
    for position, level in enumerate(levels):
        is_date = isinstance(level, pd.Timestamp) and str(level.date()) == reference
        if is_date or level == reference or level_name(level) == level_name(reference):
            return position
    raise FastSandwichError(
        f"The reference {level_name(reference)} of {label!r} is not among the rows in use. Choose "
        f"from {listing(map(level_name, levels), 30)}."
    )


def _indicator_columns(label: str, value: Indicators, reduced: bool) -> list[Column]:
    levels = value.values.categories
    left_out = {0} if reduced else {_reference(label, ref, levels) for ref in value.references}
    times_x = () if value.slope is None else (value.slope,)
    suffix = "" if value.slope is None else f":{value.spellings[1]}"
    spellings = value.spellings[: 1 if value.slope is None else 2]
    base = tuple(map(level_name, levels[sorted(left_out)]))

    def column(position: int, level: Any) -> Column:
        name = f"{spellings[0]}::{level_name(level)}{suffix}"
        indicator = Indicator(label, spellings, levels, position, bool(value.references))
        pieces = (_Dummy(value.values.codes, position), *times_x)
        return Column(name, pieces, (Origin(name, label, level_name(level), base, indicator),))

    return [
        column(position, level) for position, level in enumerate(levels) if position not in left_out
    ]


def _factor_columns(label: str, value: Regressor, reduced: bool) -> list[Column]:
    if isinstance(value, np.ndarray):
        return [Column(label, (value,))]
    if isinstance(value, Basis):
        return [
            Column(value.name_format.format(name=label, field=key), (column,))
            for key, column in value.columns.items()
            if not (reduced and key == value.base)
        ]
    if isinstance(value, Indicators):
        return _indicator_columns(label, value, reduced)
    if value.contrasts is not None:
        return _contrast_columns(label, value, reduced)
    mark = "T." if reduced else ""
    dummies = [
        Column(f"{label}[{mark}{level}]", (_Dummy(value.values.codes, position),))
        for position, level in enumerate(value.values.categories)
    ]
    if reduced and isinstance(value, Logical):
        return [Column(label, dummy.pieces) for dummy in dummies[1:]]
    return dummies[1:] if reduced else dummies


def _parts(term: Term, values: Mapping[Factor, Regressor]) -> Iterator[_Part]:
    """Yield the parts that a term spans."""
    choices = [
        [(_Coded(factor, True),), ()]
        if getattr(values[factor], "spans_intercept", False)
        else [(_Coded(factor, False),)]
        for factor in term
    ]
    for chosen in itertools.product(*choices):
        yield frozenset(itertools.chain(*chosen))


def _joined(parts: list[_Part]) -> list[_Part]:
    """Write each pair of parts that differ by one factor's contrasts as one, smallest first."""
    joined: dict[_Part, int] = {}
    arrivals = itertools.count()
    for part in sorted(parts, key=len):
        while partners := [c for c in part if c.reduced and part - {c} in joined]:
            coded = min(partners, key=lambda c: joined[part - {c}])
            del joined[part - {coded}]
            part = part - {coded} | {_Coded(coded.factor, False)}
        joined[part] = next(arrivals)
    return sorted(joined, key=len)


def _dummies_levels(value: Categorical, columns: list[Column]) -> list[int] | None:
    """Return the position of each column's level, or None if the columns are not dummies."""
    pieces = [column.pieces[0] for column in columns]
    if value.contrasts is None:
        return [piece.level for piece in pieces if isinstance(piece, _Dummy)]
    weights = np.array([piece.weights for piece in pieces if isinstance(piece, _Contrast)])
    is_dummy = weights.size and np.isin(weights, (0, 1)).all() and (weights.sum(axis=1) == 1).all()
    return list(weights.argmax(axis=1)) if is_dummy else None


def _base(value: Categorical, contrasts: list[Column]) -> tuple[str, ...]:
    """Return what a factor's contrasts compare with: one level, or in other codings all of them."""
    others = _dummies_levels(value, contrasts) or []
    return tuple(map(level_name, value.values.categories.delete(others)))


def _with_origins(
    label: str, value: Categorical, columns: list[Column], base: tuple[str, ...]
) -> list[Column]:
    """Return a category's columns, each with its origin. Those of `i()` have theirs."""
    if isinstance(value, Indicators):
        return columns
    if (positions := _dummies_levels(value, columns)) is None:
        levels = [column.name for column in columns]
    else:
        levels = list(map(level_name, value.values.categories.take(positions)))
    return [
        column._replace(origins=(Origin(column.name, label, level, base),))
        for column, level in zip(columns, levels, strict=True)
    ]


def _product(factors: Sequence[Column]) -> Column:
    name = ":".join(column.name for column in factors)
    pieces = tuple(piece for column in factors for piece in column.pieces)
    if not any(column.origins for column in factors):
        return Column(name, pieces)
    origins = (column.origins[0] if column.origins else Origin(column.name) for column in factors)
    return Column(name, pieces, tuple(origins))


def design_columns(
    formula: Formula, values: Mapping[Factor, Regressor], bases: dict[str, str] | None = None
) -> list[Column]:
    """Return the regressors' columns, given each factor's value on the rows in use.

    `bases` is given the base of each factor that has contrasts.
    """
    columns = [Column("Intercept", ())] if formula.intercept_column else []
    spanned: set[_Part] = {frozenset()} if formula.intercept else set()
    of_factor: dict[_Coded, list[Column]] = {}
    for term in formula.terms:
        parts = [part for part in _parts(term, values) if part not in spanned]
        spanned.update(parts)
        for part in _joined(parts):
            for coded in part - of_factor.keys():
                label, value = coded.factor.label, values[coded.factor]
                of_factor[coded] = own = _factor_columns(label, value, coded.reduced)
                if isinstance(value, Categorical):
                    base = _base(value, own) if coded.reduced else ()
                    of_factor[coded] = _with_origins(label, value, own, base)
                    if bases is not None and coded.reduced:
                        bases[label] = ", ".join(base)
            # The first factor's columns change fastest.
            backwards = sorted(part, key=lambda coded: -term.index(coded.factor))
            for chosen in itertools.product(*(of_factor[coded] for coded in backwards)):
                columns.append(_product(chosen[::-1]))
    return columns
