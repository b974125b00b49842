"""Encode new rows for the fit of a Dask frame, whose terms are known to work row by row."""

from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import pandas as pd
from dask.dataframe.utils import UNKNOWN_CATEGORIES

from fastsandwich.errors import FastSandwichError, listing
from fastsandwich.frontend.design import NewRows
from fastsandwich.frontend.formula.encode import Encoder, Levels
from fastsandwich.frontend.formula.evaluate import Evaluator, Scope
from fastsandwich.frontend.formula.syntax import Formula
from fastsandwich.frontend.frames import dtypes
from fastsandwich.frontend.frames.retype import as_fitted
from fastsandwich.frontend.frames.table import Table

# A column's categories, from the lowest up.
Order = tuple[Any, ...]
# The orders that the partitions give each ordered categorical column: Dask may not know them.
Orders = dict[str, frozenset[Order]]


def _order_of(column: pd.Series) -> Order | None:
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    return tuple(column.cat.categories) if is_ordered else None


def orders_in(table: Table, names: Iterable[str]) -> Orders:
    """Return the orders of those of these columns that have one, and are not all missing."""
    columns = {name: dtypes.plain(table.column(name)) for name in names}
    return {
        name: frozenset([order])
        for name, column in columns.items()
        if (order := _order_of(column)) and column.count()
    }


def add_orders(first: Orders, second: Orders) -> Orders:
    """Return the orders of two sets of partitions."""
    return first | second | {name: first[name] | second[name] for name in first.keys() & second}


def _merged(orders: Iterable[Order]) -> Order | None:
    """Return an order of all the categories that keeps each of these, or None if they conflict."""
    sorter: TopologicalSorter[Any] = TopologicalSorter()
    for order in orders:
        for position, category in enumerate(order):
            sorter.add(category, *order[max(position - 1, 0) : position])
    try:
        return tuple(sorter.static_order())
    except CycleError:
        return None


def _in_fitted_order(column: pd.Series, orders: frozenset[Order]) -> pd.Series | None:
    """Return the column in the one order that the partitions allow, or in its own if they do."""
    merged = _merged(orders)
    neighbours = {pair for order in orders for pair in pairwise(order)}
    # Two neighbours that no partition has side by side could change places.
    if merged and neighbours.issuperset(pairwise(merged)):
        categories = pd.Index(merged, tupleize_cols=False)
        return as_fitted(column, pd.CategoricalDtype(categories, ordered=True))
    own = _order_of(column)
    return column if own and _merged([*orders, own]) else None


def _no_single_order(names: list[str]) -> str:
    return (
        f"The ordered categories of {listing(names)} differ between partitions and determine no "
        "single order. Give the column one pd.CategoricalDtype before the fit, or give the new "
        "rows ordered categories that keep every partition's order."
    )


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
            elif (ordered := _in_fitted_order(columns[name], self._orders[name])) is not None:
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
            raise FastSandwichError(f"{error} {_no_single_order(unordered)}") from error
