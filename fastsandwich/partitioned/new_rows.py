"""Encode new rows for the fit of a Dask frame, whose terms are known to work row by row."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from dask.dataframe.utils import UNKNOWN_CATEGORIES

from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.design import NewRows
from fastsandwich.frontend.formula.encode import Encoder, Levels
from fastsandwich.frontend.formula.evaluate import Evaluator, Scope
from fastsandwich.frontend.formula.syntax import Formula
from fastsandwich.frontend.frames.retype import as_fitted
from fastsandwich.frontend.frames.table import Table
from fastsandwich.partitioned.orders import Orders, in_fitted_order, no_single_order


def _retyped(column: pd.Series, fitted: Any) -> pd.Series:
    # Code that works row by row sees just the labels of categories that have no order.
    is_unknown = isinstance(fitted, pd.CategoricalDtype) and UNKNOWN_CATEGORIES in fitted.categories
    return column if is_unknown else as_fitted(column, fitted)


class NewRowsEncoder(Encoder):
    """`types` has the fitted type of each column that code reads, which its `orders` override."""

    def __init__(
        self,
        formula: Formula,
        evaluate: Evaluator,
        levels: Levels | None,
        types: Mapping[str, Any],
        orders: Orders,
    ) -> None:
        super().__init__(formula, evaluate, levels)
        self._types, self._orders = types, orders

    def __call__(self, new_data: Any) -> NewRows:
        table, factors = Table(new_data), [*self.formula.factors, *self.formula.offsets]
        columns = {name: table.column(name) for factor in factors for name in factor.columns}
        unordered = []
        for name in sorted(columns.keys() & self._types.keys()):
            if name not in self._orders:
                columns[name] = _retyped(columns[name], self._types[name])
            elif (ordered := in_fitted_order(columns[name], self._orders[name])) is not None:
                columns[name] = ordered
            else:
                # These can be tested for equality, and a term that ranks them raises.
                columns[name] = columns[name].astype("category").cat.as_unordered()
                unordered.append(name)
        frame = pd.DataFrame({name: column.array for name, column in columns.items()}, table.index)
        try:
            return self.new_rows(Scope(Table(frame), {}), table.index)
        except FastSandwichError as error:
            if not unordered:
                raise
            raise FastSandwichError(f"{error} {no_single_order(unordered)}") from error
