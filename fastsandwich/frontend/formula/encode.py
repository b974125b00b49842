"""Turn evaluated factors into the columns of the design."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.errors import FastSandwichError, listing
from fastsandwich.frontend.design import NewRows
from fastsandwich.frontend.formula.columns import expand, find_cells, stack
from fastsandwich.frontend.formula.evaluate import Basis, Evaluator, Value, missing_rows
from fastsandwich.frontend.formula.rewrite import Factor
from fastsandwich.frontend.formula.syntax import Formula
from fastsandwich.frontend.formula.vocabulary import Categorical
from fastsandwich.frontend.frames import dtypes
from fastsandwich.frontend.frames.table import Table

MAX_COLUMNS = 5_000
MAX_DUMMY_CELLS = 1_000_000_000
Regressor = Vector | Categorical | Basis


class Encoder:
    """Encodes the rows of a fit, and later rows in the same way."""

    def __init__(
        self,
        formula: Formula,
        evaluate: Evaluator | None = None,
        levels: dict[Factor, pd.Index] | None = None,
    ) -> None:
        self.formula, self.evaluate, self._levels = formula, evaluate or Evaluator(), levels or {}

    def check_text(self, factor: Factor, text: pd.Series) -> None:
        """Raise for a column that is about to become categories, and seems not meant to."""
        dtypes.reject_mistyped(text, f"Term {factor.label!r}")

    def _regressor(self, factor: Factor, value: Value) -> Regressor:
        """Return numbers as floats, and text as categories."""
        if not isinstance(value, pd.Series):
            return value
        if dtypes.is_number(value):
            return np.asarray(value.to_numpy(), dtype=float)
        self.check_text(factor, value)
        return Categorical(dtypes.categories(value))

    def regressors(self, table: Table, context: Mapping[str, Any]) -> dict[Factor, Regressor]:
        """Return the value of each factor on the right side."""
        values: dict[Factor, Regressor] = {}
        for f in self.formula.factors:
            quick = None if f.code else table.floats(f.label)
            values[f] = (
                self._regressor(f, self.evaluate(f, table, context)) if quick is None else quick
            )
        return values

    def offset(self, table: Table, context: Mapping[str, Any]) -> Vector | None:
        """Return the sum of the offsets."""
        parts = [self.numbers(factor, table, context) for factor in self.formula.offsets]
        return np.add.reduce(parts) if parts else None

    def numbers(self, factor: Factor, table: Table, context: Mapping[str, Any]) -> Vector:
        """Return a factor that must be one column of numbers."""
        if not factor.code and (quick := table.floats(factor.label)) is not None:
            return quick
        value = self.evaluate(factor, table, context)
        if not isinstance(value, pd.Series):
            raise FastSandwichError(f"{factor.label!r} must be one column of numbers.")
        return dtypes.numbers(value, repr(factor.label))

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

    def check_size(self, n: int) -> None:
        """Raise if a term has too many dummies for n rows."""
        for term in self.formula.terms:
            width = math.prod(len(self._levels.get(factor, [0])) for factor in term)
            if width > MAX_COLUMNS or (width > 100 and width * n > MAX_DUMMY_CELLS):
                name = ":".join(factor.label for factor in term)
                raise FastSandwichError(
                    f"{name!r} has {width:,} levels: its dummies on {n:,} rows would take "
                    f"{width * n * 8e-9:,.1f} GB. Absorb it instead, as in y ~ x | {name}."
                )

    def columns(
        self, values: dict[Factor, Regressor], rows: Codes | None, n: int, last: Vector
    ) -> tuple[Matrix, list[str]]:
        """Return the design's columns for `rows`, followed by `last`, and their names."""
        formula = self.formula
        constant = formula.intercept_column
        plain = [values[term[0]] for term in formula.terms if len(term) == 1]
        vectors = [value for value in plain if isinstance(value, np.ndarray)]
        if len(vectors) == len(formula.terms):
            names = ["Intercept"] * constant + [term[0].label for term in formula.terms]
            return stack([*[1.0] * constant, *vectors, last], rows, n), names
        part = slice(None) if rows is None else rows
        values = {factor: self._cut(factor, value, part) for factor, value in values.items()}
        self.check_size(n)
        skip = int(formula.intercept and not constant)
        if not n or any(isinstance(value, Basis) for value in values.values()):
            matrix, names, _ = self._materialise(values, n)
            return stack([*matrix.T[skip:], last[part]], None, n), names[skip:]
        # formulaic codes one row of each cell, with every number at 1. The rest is a lookup.
        cells, examples = find_cells(
            [v.values for v in values.values() if isinstance(v, Categorical)], n
        )
        ones = np.ones(len(examples))
        small: dict[Factor, Regressor] = {
            factor: replace(v, values=v.values[examples]) if isinstance(v, Categorical) else ones
            for factor, v in values.items()
        }
        table, names, terms = self._materialise(small, len(examples))
        numbers = [[v for f in term if isinstance(v := values[f], np.ndarray)] for term in terms]
        return expand(table.T[skip:].copy(), cells, numbers[skip:], last[part]), names[skip:]

    def _cut(self, factor: Factor, value: Regressor, rows: Codes | slice) -> Regressor:
        if isinstance(value, Categorical):
            return replace(value, values=self._settle(factor, value.values[rows]))
        if isinstance(value, Basis):
            return replace(value, columns={key: c[rows] for key, c in value.columns.items()})
        return value[rows]

    def _materialise(
        self, values: dict[Factor, Regressor], n: int
    ) -> tuple[Matrix, list[str], list[list[Factor]]]:
        """Have formulaic code the terms; return the columns, their names and their factors."""
        from formulaic import FactorValues, ModelSpec
        from formulaic.transforms import C

        context: dict[str, Any] = {}
        keys = {factor: f"_factor{i}_" for i, factor in enumerate(values)}
        for factor, value in values.items():
            marked: Any = value
            if isinstance(value, Categorical):
                marked = C(
                    pd.Series(value.values), value.contrasts, spans_intercept=value.spans_intercept
                )
            elif isinstance(value, Basis):
                marked = FactorValues(value.columns)
                if value.metadata is not None:
                    marked = FactorValues(value.columns, replace(value.metadata, column_names=None))
            context[keys[factor]] = marked
        terms = [":".join(keys[factor] for factor in term) for term in self.formula.terms]
        labels = {key: factor.label for factor, key in keys.items()}

        def relabel(text: str) -> str:
            return re.sub(r"_factor\d+_", lambda match: labels.get(match[0], match[0]), text)

        try:
            spec = ModelSpec.from_spec(" + ".join([str(int(self.formula.intercept)), *terms]))
            matrix: Any = spec.get_model_matrix(
                pd.DataFrame(index=range(n)), context=context, output="numpy", na_action="ignore"
            )
        except Exception as error:
            raise FastSandwichError(
                f"Cannot code the terms: {relabel(str(error))} Check the levels that C() names."
            ) from error
        spec = matrix.model_spec
        factors = [
            [factor for factor, key in keys.items() if key in {f.expr for f in term.factors}]
            for term, positions in spec.term_indices.items()
            for _ in positions
        ]
        return (
            np.asarray(matrix, dtype=float),
            [relabel(name) for name in spec.column_names],
            factors,
        )

    def __call__(self, new_data: Any) -> NewRows:
        for factor in (*self.formula.factors, *self.formula.offsets):
            if factor.aggregates:
                raise FastSandwichError(
                    f"{factor.label!r} summarises a column, and would summarise the new rows in "
                    "place of the fitted ones. Use center() or scale(), which remember."
                )
        table = Table(new_data)
        values, n = self.regressors(table, {}), len(table.index)
        for factor, value in values.items():
            if isinstance(value, Categorical) != (factor in self._levels):
                raise FastSandwichError(
                    f"{factor.label!r} is a category in one of the fitted and the new data, and "
                    "a number in the other. Give it the same type."
                )
        gaps = np.logical_or.reduce([np.zeros(n, dtype=bool), *map(missing_rows, values.values())])
        rows = np.flatnonzero(~gaps)
        known = self.columns(values, rows, len(rows), np.zeros(n))[0][:-1]
        regressors = np.full((len(known), n), np.nan)
        regressors[:, rows] = known
        return NewRows(regressors, self.offset(table, {}), table.index)
