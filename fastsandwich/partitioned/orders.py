"""The order of a column's categories, where each partition has its own."""

from collections.abc import Iterable
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import pandas as pd

from fastsandwich.errors import listing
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


def in_fitted_order(column: pd.Series, orders: frozenset[Order]) -> pd.Series | None:
    """Return the column in the one order that the partitions allow, or in its own if they do."""
    merged = _merged(orders)
    neighbours = {pair for order in orders for pair in pairwise(order)}
    # Two neighbours that no partition has side by side could change places.
    if merged and neighbours.issuperset(pairwise(merged)):
        categories = pd.Index(merged, tupleize_cols=False)
        return as_fitted(column, pd.CategoricalDtype(categories, ordered=True))
    own = _order_of(column)
    return column if own and _merged([*orders, own]) else None


def no_single_order(names: list[str]) -> str:
    """Return the cause and the cure for an error in a term that ranks these columns."""
    return (
        f"The ordered categories of {listing(names)} differ between partitions and determine no "
        "single order. Give the column one pd.CategoricalDtype before the fit, or give the new "
        "rows ordered categories that keep every partition's order."
    )
