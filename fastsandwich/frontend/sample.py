"""Which rows are used: one mask for every column, cluster and weight."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from fastsandwich import threads
from fastsandwich.arrays import Codes, Mask, Matrix, Vector
from fastsandwich.errors import FastSandwichError, choose, listing
from fastsandwich.frontend import dtypes
from fastsandwich.frontend.design import Design, Grouping, NewRows
from fastsandwich.frontend.table import Table, line_up

MISSING = ("drop", "raise")
Labels = tuple[str, Codes, pd.Index]  # a name, each row's code (−1 for missing), the labels


def cluster_parts(cluster: Any, n: int) -> list[Any]:
    """Return the clusterings that the argument holds, each a name or a vector."""
    if cluster is None:
        return []
    if isinstance(cluster, pd.DataFrame):
        return [column for _, column in cluster.items()]
    if isinstance(cluster, np.ndarray) and cluster.ndim == 2:
        return list(cluster.T)
    listed = isinstance(cluster, list | tuple) and 0 < len(cluster) != n
    if listed and all(isinstance(part, str) or np.ndim(part) == 1 for part in cluster):
        return list(cluster)
    return [cluster]


def name_of(argument: Any, default: str) -> str:
    """Return the name of a column or of a vector."""
    name = argument if isinstance(argument, str) else getattr(argument, "name", None)
    return name if isinstance(name, str) and name else default


def no_rows_left(n_missing: int, n_zero_weight: int) -> FastSandwichError:
    """Return the error for data with no row in use."""
    return FastSandwichError(
        f"No rows are left: of {n_missing + n_zero_weight:,}, {n_missing:,} have a missing value "
        f"and {n_zero_weight:,} a zero weight. Check the columns that the model uses."
    )


class Memory:
    """A fit's memory of its data: the table, and which of its rows are in use."""

    def __init__(self, table: Table, rows: Codes | None, index: pd.Index) -> None:
        self._table, self._rows, self._index = table, rows, index

    def _in_use(self, values: Any, what: str) -> pd.Series:
        if self._rows is None:
            return self._table.vector(values, what)
        if not isinstance(values, str) and np.shape(values) == self._rows.shape:
            return line_up(values, self._index, what)
        return self._table.vector(values, what).iloc[self._rows]

    def vector(self, values: Any, what: str) -> Vector:
        """Return a vector as long as the data, or as the rows in use, cut to the rows in use."""
        return dtypes.numbers(self._in_use(values, what), what)

    def clusters(self, cluster: Any) -> tuple[Grouping, ...]:
        """Return another clustering of the rows in use; a missing label raises."""
        n, groupings = len(self._table.index), []
        if isinstance(cluster, list | tuple) and len(cluster) == len(self._index):
            n = len(cluster)
        for part in cluster_parts(cluster, n):
            name = name_of(part, "cluster")
            codes, labels = dtypes.label_codes(self._in_use(part, "cluster"))
            if absent := np.count_nonzero(codes < 0):
                raise FastSandwichError(
                    f"The cluster {name!r} is missing on {absent:,} rows that the fit uses. "
                    "Pass cluster= to fit(), which drops those rows."
                )
            groupings.append(Grouping(name, codes, labels))
        return tuple(groupings)


class Sample:
    """The rows that have every value and a weight above zero."""

    def __init__(
        self,
        table: Table,
        gaps: list[tuple[str, Mask]],
        clusters: list[Any],
        weights: Any,
        missing: str,
        absorbed: Iterable[Labels] = (),
    ) -> None:
        strict = choose("missing", missing, MISSING) == "raise"
        self._table, self._effects = table, list(absorbed)
        self._clusters = [
            (name_of(part, "cluster"), *dtypes.label_codes(table.vector(part, "cluster")))
            for part in clusters
        ]
        gaps = gaps + [(name, codes < 0) for name, codes, _ in self._clusters + self._effects]
        w = self._weight_name = None
        if weights is not None:
            self._weight_name = name = name_of(weights, "weights")
            w = dtypes.numbers(table.vector(weights, "weights"), f"The weight {name!r}")
            gaps.append((name, np.isnan(w)))
        dropped = np.zeros(len(table.index), dtype=bool)
        for name, gap in gaps:
            if strict and gap.any():
                raise FastSandwichError(
                    f"{name!r} is missing on {gap.sum():,} rows. Fill them, or use missing='drop'."
                )
            dropped |= gap
        self.n_missing = int(np.count_nonzero(dropped))
        self.n_zero_weight = 0
        if w is not None:
            dropped |= w == 0
            self.n_zero_weight = int(np.count_nonzero(dropped)) - self.n_missing
        self.rows = np.flatnonzero(~dropped) if self.n_missing or self.n_zero_weight else None
        self.index = table.index if self.rows is None else table.index[self.rows]
        self._weights = w = self._cut(w)
        if w is not None and (bad := np.count_nonzero((w < 0) | np.isinf(w))):
            raise FastSandwichError(
                f"The weight {self._weight_name!r} is negative or infinite on {bad:,} rows. Mend "
                "or drop them."
            )

    def _cut(self, values: Vector | None) -> Vector | None:
        """Return a copy of the values on the rows in use."""
        if values is None:
            return None
        return values.copy() if self.rows is None else values[self.rows]

    def design(
        self,
        columns: Callable[[Codes | None, int], tuple[Matrix, list[str]]],
        response: str,
        encode: Callable[[Any], NewRows],
        formula: str | None = None,
        offset: Vector | None = None,
        finite: bool = False,
    ) -> Design:
        """Have `columns(rows, n)` build the design, and check it unless it is known `finite`."""
        if not len(self.index):
            raise no_rows_left(self.n_missing, self.n_zero_weight)
        matrix, names = columns(self.rows, len(self.index))
        _check_names(names)
        if not (finite or all_finite(matrix)):
            _reject_infinite(matrix, [*names, response])
        return Design(
            columns=matrix,
            names=tuple(names),
            response=response,
            formula=formula,
            offset=self._cut(offset),
            weights=self._weights,
            weight_name=self._weight_name,
            clusters=tuple(dtypes.grouping(*labels, self.rows) for labels in self._clusters),
            absorbed=tuple(dtypes.grouping(*labels, self.rows) for labels in self._effects),
            index=self.index,
            n_missing=self.n_missing,
            n_zero_weight=self.n_zero_weight,
            encode=encode,
            source=Memory(self._table, self.rows, self.index),
        )


def all_finite(columns: Iterable[Vector]) -> bool:
    """Return True if no value is NaN or infinite: a sum tells that faster than a mask."""
    columns = list(columns)

    def total(column: Vector) -> float:
        # Unlike `sum`, einsum does not warn of an overflow.
        return float(np.einsum("i->", column))

    if len(columns[0]) < 1000:
        return not np.count_nonzero(~np.isfinite(columns))
    totals = threads.run(total, columns) if len(columns[0]) > 300_000 else map(total, columns)
    return math.isfinite(sum(totals))


def _check_names(names: list[str]) -> None:
    if not names:
        raise FastSandwichError("The model has no regressor to estimate. Add one.")
    if len(set(names)) < len(names):
        twice = sorted({name for name in names if names.count(name) > 1})
        raise FastSandwichError(f"Several terms are named {listing(twice)}. Rename one.")


def _reject_infinite(matrix: Matrix, names: list[str]) -> None:
    for name, column in zip(names, matrix, strict=True):
        if bad := len(column) - np.count_nonzero(np.isfinite(column)):
            raise FastSandwichError(
                f"{name!r} is infinite on {bad:,} rows, as log(0) or a division "
                "by zero gives. Drop those rows, or change the term."
            )
