"""Turn a formula's factors into the columns of the design, for the fitted rows and for new ones."""

import math
import re
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from fastsandwich import limits
from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.errors import FastSandwichError, listing, warn
from fastsandwich.estimation.instruments import Roles
from fastsandwich.frontend.design import NewRows, Origin
from fastsandwich.frontend.formula.algebra import Term
from fastsandwich.frontend.formula.coding import Column, design_columns
from fastsandwich.frontend.formula.columns import multiply, stack
from fastsandwich.frontend.formula.evaluate import Evaluator, Scope
from fastsandwich.frontend.formula.rewrite import Factor
from fastsandwich.frontend.formula.syntax import Formula
from fastsandwich.frontend.formula.values import (
    Categorical,
    Logical,
    Regressor,
    Value,
    missing_rows,
    take_rows,
)
from fastsandwich.frontend.frames import dtypes

# A term with no more dummies is as wide as an ordinary design, so only the rows make it large.
_FEW_DUMMIES = 100
# The levels of each categorical factor.
Levels = dict[Factor, pd.Index]


def _unmarked(factor: Factor) -> str:
    """Return `id` for `C(id)`: after | every factor is a category."""
    return re.sub(r"^(?:C|factor|as\.factor)\(([^(),]+)\)$", r"\1", factor.label)


def _may_have_been_logical(column: pd.Series) -> bool:
    """Return whether the column is as `read_table` leaves TRUE, FALSE and NA: 1, 0 and NaN."""
    return column.dtype.kind == "f" and column.hasnans and set(column.dropna().unique()) == {0, 1}


class Encoder:
    """Encodes the rows of a fit, and later rows in the same way."""

    def __init__(
        self,
        formula: Formula,
        evaluate: Evaluator | None = None,
        levels: Levels | None = None,
    ) -> None:
        self.formula, self.evaluate, self._levels = formula, evaluate or Evaluator(), levels or {}
        self.bases: dict[str, str] = {}  # what each factor's contrasts compare with
        self.origins: dict[str, tuple[Origin, ...]] = {}

    def check_text(self, factor: Factor, text: pd.Series) -> None:
        """Raise for a column that is about to become categories, and seems not meant to."""
        dtypes.reject_mistyped(text, f"Term {factor.label!r}")

    def _regressor(self, factor: Factor, value: Value) -> Regressor:
        """Return numbers as floats, and text as categories."""
        if not isinstance(value, pd.Series):
            return value
        if value.dtype.kind == "b" and factor in self.formula.nesting:
            codes = value.to_numpy(dtype=np.int8, na_value=-1)
            return Logical(pd.Categorical.from_codes(codes, [False, True]))
        if factor in self.formula.nesting and _may_have_been_logical(value):
            warn(
                f"{factor.label!r} holds the numbers 0 and 1, so what is nested in it has no slope "
                f"where it is 0. If it is a logical, write C({factor.label}) for one on each side."
            )
        if dtypes.is_number(value):
            return dtypes.numbers(value, repr(factor.label))
        self.check_text(factor, value)
        return Categorical(dtypes.categories(value))

    def regressors(self, scope: Scope, factors: Sequence[Factor]) -> dict[Factor, Regressor]:
        """Return the value of each of these factors of the right side."""
        values: dict[Factor, Regressor] = {}
        for f in factors:
            quick = None if f.code or f in self.formula.nesting else scope.table.floats(f.label)
            values[f] = self._regressor(f, self.evaluate(f, scope)) if quick is None else quick
        return values

    def offset(self, scope: Scope) -> Vector | None:
        """Return the sum of the offsets."""
        parts = [self.evaluate.numbers(factor, scope) for factor in self.formula.offsets]
        return np.add.reduce(parts) if parts else None

    def _settle(self, factor: Factor, values: pd.Categorical) -> pd.Categorical:
        """Return the values on the fitted rows' levels."""
        used = values.categories[np.bincount(values.codes, minlength=len(values.categories)) > 0]
        levels = self._levels.setdefault(factor, used)
        if len(unseen := used.difference(levels, sort=False)):
            raise FastSandwichError(
                f"{factor.label!r} has levels that the fit never saw: {listing(unseen)}. "
                "Leave out those rows."
            )
        return values.set_categories(levels)

    def _as_effect(self, categories: Term) -> str:
        """Return how to absorb all the terms that have just these categorical factors."""
        cells, slopes, has_levels = ":".join(map(_unmarked, categories)), [], False
        for term in self.formula.terms:
            numbers = [factor.label for factor in term if factor not in self._levels]
            if {factor for factor in term if factor in self._levels} != set(categories):
                continue
            if numbers:
                slopes.append(numbers[0] if len(numbers) == 1 else f"I({' * '.join(numbers)})")
            else:
                has_levels = True
        if not slopes:
            return f"y ~ x | {cells}"
        inside = ", ".join(slopes)
        if has_levels:
            return f"y ~ x | {cells}[{inside}]"
        return (
            f"y ~ x | {cells}[[{inside}]], or with an intercept for each level too, "
            f"y ~ x | {cells}[{inside}]"
        )

    def check_size(self, n: int) -> None:
        """Raise if a term has too many dummies for n rows."""
        for term in self.formula.terms + self.formula.instruments:
            categories = tuple(factor for factor in term if factor in self._levels)
            # Even a factor of one level doubles the work of choosing the term's columns.
            width = math.prod(max(len(self._levels[factor]), 2) for factor in categories)
            fits = width <= _FEW_DUMMIES or limits.DUMMY_CELLS.allows(width * n)
            if fits and limits.COLUMNS.allows(width):
                continue
            name = ":".join(factor.label for factor in term)
            subject = f"{name!r} has {width:,} levels, and their dummies"
            cure = f"Absorb it instead, as in {self._as_effect(categories)}."
            if any("i" in factor.calls for factor in categories):
                cure = "Merge some levels, or absorb them: f for i(f), and f[[x]] for i(f, x)."
            limits.COLUMNS.check(width, subject, cure)
            limits.DUMMY_CELLS.check(width * n, f"{subject} on {n:,} rows", cure)

    def _filled(
        self, columns: list[Column], last: Sequence[Vector], rows: Codes | None, n: int
    ) -> tuple[Matrix, list[str]]:
        self.origins.update((column.name, column.origins) for column in columns if column.origins)
        following = [[column if rows is None else column[rows]] for column in last]
        matrix = multiply([*(column.pieces for column in columns), *following], n)
        return matrix, [column.name for column in columns]

    def columns(
        self, values: dict[Factor, Regressor], rows: Codes | None, n: int, last: Sequence[Vector]
    ) -> tuple[Matrix, list[str]]:
        """Return the design's columns for `rows`, followed by the `last` ones, and its names."""
        formula = self.formula
        plain = [values[term[0]] for term in formula.terms if len(term) == 1]
        vectors = [value for value in plain if isinstance(value, np.ndarray)]
        if len(vectors) == len(formula.terms):
            constant = {"Intercept": 1.0} if formula.intercept_column else {}
            names = [*constant, *(term[0].label for term in formula.terms)]
            return stack([*constant.values(), *vectors, *last], rows, n), names
        columns = design_columns(formula, self._on_rows(values, rows, n), self.bases)
        return self._filled(columns, last, rows, n)

    def instrumented_columns(
        self, values: dict[Factor, Regressor], rows: Codes | None, n: int, last: Sequence[Vector]
    ) -> tuple[Matrix, Roles]:
        """Return the same with the instruments before the endogenous regressors."""
        formula, values = self.formula, self._on_rows(values, rows, n)
        # A term's columns depend on the terms before it, and both lists start with these.
        exogenous = design_columns(formula.exogenous, values)
        instruments = design_columns(formula.first_stage, values)[len(exogenous) :]
        endogenous = design_columns(formula, values, self.bases)[len(exogenous) :]
        parts = (exogenous, instruments, endogenous)
        matrix, _ = self._filled([column for part in parts for column in part], last, rows, n)
        return matrix, Roles(*(tuple(column.name for column in part) for part in parts))

    def of_first_stage(self) -> Self:
        """Return the encoder of the first stage's regressors, with the same levels."""
        encoder = copy(self)
        encoder.formula, encoder.bases = self.formula.first_stage, {}
        return encoder

    def _on_rows(
        self, values: dict[Factor, Regressor], rows: Codes | None, n: int
    ) -> dict[Factor, Regressor]:
        values = {factor: self._cut(factor, value, rows) for factor, value in values.items()}
        self.check_size(n)
        return values

    def _cut(self, factor: Factor, value: Regressor, rows: Codes | None) -> Regressor:
        if rows is not None:
            value = take_rows(value, rows)
        if isinstance(value, Categorical):
            return replace(value, values=self._settle(factor, value.values))
        return value

    def new_rows(self, scope: Scope, index: pd.Index) -> NewRows:
        """Encode the first rows of the scope, which `index` labels. Lags may reach the others."""
        values, n = self.regressors(scope, self.formula.factors), len(index)
        gaps = np.zeros(n, dtype=bool)
        for value in values.values():
            gaps |= missing_rows(value)[:n]
        rows = np.flatnonzero(~gaps)
        for factor, value in values.items():
            if isinstance(value, Categorical) != (factor in self._levels):
                raise FastSandwichError(
                    f"{factor.label!r} is a category in one of the fitted and the new data, and "
                    "a number in the other. Give it the same type."
                )
        known = self.columns(values, rows, len(rows), ())[0]
        regressors = np.full((len(known), n), np.nan)
        regressors[:, rows] = known
        offset = self.offset(scope)
        return NewRows(regressors, None if offset is None else offset[:n], index)
