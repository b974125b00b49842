"""The design of the rows in use, made again from the data, perhaps with a column changed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fastsandwich.arrays import Matrix
from fastsandwich.errors import FastSandwichError, unknown
from fastsandwich.frontend.batches import by_labels
from fastsandwich.frontend.design import Design, Grouping
from fastsandwich.frontend.formula.evaluate import Scope
from fastsandwich.frontend.formula.predictor import Predictor
from fastsandwich.frontend.formula.rewrite import Factor
from fastsandwich.frontend.formula.values import Indicators, columns_of, level_name
from fastsandwich.frontend.frames import dtypes
from fastsandwich.frontend.frames.table import Table
from fastsandwich.frontend.labels import crossed


class FittedRows:
    """A formula's fit keeps its data and not its design. `what` names the caller in errors."""

    def __init__(self, design: Design, what: str) -> None:
        if not isinstance(design.encode, Predictor):
            raise FastSandwichError(f"{what} needs a formula and its data. Fit with fit().")
        self._design, self._predictor = design, design.encode
        self._encoder, self._table = design.encode.encoder, design.encode.table
        self._factors = [*self._encoder.formula.factors, *self._encoder.formula.offsets]
        self._predictor.require_unchanged(self._factors, what)
        self.in_use = np.arange(len(self._table.index)) if design.rows is None else design.rows

    def _scope(self, changed: Mapping[str, Any]) -> Scope:
        table = self._table
        if changed:
            names = dict.fromkeys(name for factor in self._factors for name in factor.columns)
            columns = {name: table.column(name).array for name in names} | dict(changed)
            table = Table(pd.DataFrame(columns, index=table.index, copy=False))
        return Scope(table, {}, self._predictor.panel, np.zeros(len(table.index), dtype=bool))

    def columns(self, changed: Mapping[str, Any]) -> Matrix:
        """Return the regressors and then the offset, with some of the data's columns replaced."""
        encoder, scope = self._encoder, self._scope(changed)
        offset = encoder.offset(scope)
        last = [np.zeros(len(scope.table.index)) if offset is None else offset]
        values = encoder.regressors(scope, encoder.formula.factors)
        return encoder.columns(values, self._design.rows, len(self.in_use), last)[0]

    def users_of(self, name: str) -> list[Factor]:
        """Return the factors that read a column, or raise if it cannot be changed in them alone."""
        for effect in self._encoder.formula.effects:
            if any(name in factor.columns for factor in (*effect.factors, *effect.slopes)):
                raise FastSandwichError(
                    f"{name!r} is in the absorbed {effect.name!r}, which has no standard error. "
                    "Write that as regressors."
                )
        if not (users := [factor for factor in self._factors if name in factor.columns]):
            known = dict.fromkeys(column for factor in self._factors for column in factor.columns)
            raise unknown("column of the regressors", name, list(known))
        for factor in users:
            if factor.code is not None:
                self._predictor.require_by_row(factor, "if the column were changed")
        return users

    def column(self, name: str) -> pd.Series:
        """Return one of the data's columns, on all its rows."""
        return dtypes.plain(self._table.column(name))

    def is_lagged(self, factor: Factor) -> bool:
        """Return whether the factor reads other periods."""
        return bool(self._encoder.evaluate.lags_in(factor))

    @property
    def runs_callers_code(self) -> bool:
        """Whether a term uses the caller's names, which may by now give other values."""
        return bool(self._encoder.evaluate.context)

    def values_of(self, factor: Factor, changed: Mapping[str, Any]) -> list[pd.Series]:
        """Return the factor's columns on the rows in use."""
        value = self._encoder.evaluate(factor, self._scope(changed))
        return [column.iloc[self.in_use] for column in columns_of(value)]

    def base_of(self, factor: Factor) -> str | None:
        """Return the name of the level with which the factor's dummies compare, if it has one."""
        value = self._encoder.evaluate(factor, self._scope({}))
        if isinstance(value, Indicators) and value.references:
            return level_name(value.references[0])
        return self._design.bases.get(factor.label)

    def groups(self, by: Any) -> Grouping | None:
        """Return the groups of the rows in use. A row in none has the code −1."""
        if not (parts := by_labels(by, self._table)):
            return None
        cells = parts[0] if len(parts) == 1 else crossed("by", parts)
        labels = cells.labels if len(parts) > 1 else cells.labels.rename(cells.name)
        return dtypes.grouping(cells.name, cells.codes, labels, self.in_use)
