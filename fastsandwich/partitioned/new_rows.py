"""Encode new rows for the fit of a Dask frame, whose terms are known to work row by row."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
from dask.dataframe.utils import UNKNOWN_CATEGORIES

from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.design import NewRows
from fastsandwich.frontend.formula.encode import Encoder, Levels
from fastsandwich.frontend.formula.evaluate import Evaluator, Scope
from fastsandwich.frontend.formula.syntax import Formula
from fastsandwich.frontend.frames import dtypes
from fastsandwich.frontend.frames.retype import as_fitted
from fastsandwich.frontend.frames.table import Table

# The type of each ordered categorical column, as the partitions have it: Dask may not know it.
Orders = dict[str, pd.CategoricalDtype]
_NO_COMMON_ORDER = pd.CategoricalDtype([UNKNOWN_CATEGORIES], ordered=True)


def orders_in(table: Table, names: Iterable[str]) -> Orders:
    """Return the types of those of these columns that are ordered, and not all missing."""
    columns = {name: dtypes.plain(table.column(name)) for name in names}
    return {
        name: column.dtype
        for name, column in columns.items()
        if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered and column.count()
    }


def add_orders(first: Orders, second: Orders) -> Orders:
    """Return the orders of two sets of partitions."""
    differing = [
        name
        for name in first.keys() & second.keys()
        if not first[name].categories.equals(second[name].categories)
    ]
    return first | second | dict.fromkeys(differing, _NO_COMMON_ORDER)


def _retyped(column: pd.Series, name: str, fitted: Any) -> pd.Series:
    if not isinstance(fitted, pd.CategoricalDtype) or UNKNOWN_CATEGORIES not in fitted.categories:
        return as_fitted(column, fitted)
    # Code that works row by row sees just the labels of categories that have no order.
    if fitted.ordered and not isinstance(column.dtype, pd.CategoricalDtype):
        raise FastSandwichError(
            f"A term computes with {name!r}, whose ordered categories differ between partitions. "
            "Give the new rows all those categories, in their order; or give the column one "
            "pd.CategoricalDtype before the fit."
        )
    return column


class NewRowsEncoder(Encoder):
    """`types` has the fitted type of each column that code reads."""

    def __init__(
        self, formula: Formula, evaluate: Evaluator, levels: Levels | None, types: Mapping[str, Any]
    ) -> None:
        super().__init__(formula, evaluate, levels)
        self._types = types

    def __call__(self, new_data: Any) -> NewRows:
        table, factors = Table(new_data), [*self.formula.factors, *self.formula.offsets]
        columns = {name: table.column(name) for factor in factors for name in factor.columns}
        for name in columns.keys() & self._types.keys():
            columns[name] = _retyped(columns[name], name, self._types[name])
        frame = pd.DataFrame({name: column.array for name, column in columns.items()}, table.index)
        return self.new_rows(Scope(Table(frame), {}), table.index)
