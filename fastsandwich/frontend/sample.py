"""Which rows are used: one mask for every column, cluster and weight."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from fastsandwich.arrays import Codes, Mask, Matrix, Vector
from fastsandwich.errors import FastSandwichError, choose, listing
from fastsandwich.frontend import dtypes
from fastsandwich.frontend.design import Design, Grouping, NewRows
from fastsandwich.frontend.table import Table, line_up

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


def _name_of(argument: Any, default: str) -> str:
    name = argument if isinstance(argument, str) else getattr(argument, "name", None)
    return name if isinstance(name, str) and name else default


class Sample:
    """The rows in use, and through them the fit's memory of its data."""

    def __init__(self, table: Table, encode: Callable[[Any], NewRows], missing: str) -> None:
        self._table, self._encode = table, encode
        self._strict = choose("missing", missing, ("drop", "raise")) == "raise"
        self.rows: Codes | None = None
        self.index = table.index

    def encode(self, new_data: Any) -> NewRows:
        """Return the regressors of new rows."""
        return self._encode(new_data)

    def cut(self, values: Vector) -> Vector:
        """Return a copy of the values on the rows in use."""
        return values.copy() if self.rows is None else values[self.rows]

    def _in_use(self, values: Any, what: str) -> pd.Series:
        if self.rows is None:
            return self._table.vector(values, what)
        if not isinstance(values, str) and np.shape(values) == self.rows.shape:
            return line_up(values, self.index, what)
        return self._table.vector(values, what).iloc[self.rows]

    def vector(self, values: Any, what: str) -> Vector:
        """Return a vector as long as the data, or as the rows in use, cut to the rows in use."""
        return dtypes.numbers(self._in_use(values, what), what)

    def clusters(self, cluster: Any) -> tuple[Grouping, ...]:
        """Return another clustering of the rows in use; a missing label raises."""
        n, groupings = len(self._table.index), []
        if isinstance(cluster, list | tuple) and len(cluster) == len(self.index):
            n = len(cluster)
        for part in cluster_parts(cluster, n):
            name = _name_of(part, "cluster")
            codes, labels = dtypes.label_codes(self._in_use(part, "cluster"))
            if absent := np.count_nonzero(codes < 0):
                raise FastSandwichError(
                    f"The cluster {name!r} is missing on {absent:,} rows that the fit uses. "
                    "Pass cluster= to fit(), which drops those rows."
                )
            groupings.append(Grouping(name, codes, labels))
        return tuple(groupings)

    def _select(self, gaps: Iterable[tuple[str, Mask]], weights: Vector | None) -> tuple[int, int]:
        """Settle the rows in use; return how many were missing and how many had zero weight."""
        n = len(self.index)
        dropped = np.zeros(n, dtype=bool)
        for name, gap in gaps:
            if self._strict and gap.any():
                raise FastSandwichError(
                    f"{name!r} is missing on {gap.sum():,} rows. Fill them, or use missing='drop'."
                )
            dropped |= gap
        n_missing = int(np.count_nonzero(dropped))
        if weights is not None:
            dropped |= weights == 0
        n_dropped = int(np.count_nonzero(dropped))
        if n_dropped == n:
            raise FastSandwichError(
                f"No rows are left: of {n:,}, {n_missing:,} have a missing value and "
                f"{n - n_missing:,} a zero weight. Check the columns that the model uses."
            )
        if n_dropped:
            self.rows = np.flatnonzero(~dropped)
            self.index = self.index[self.rows]
        return n_missing, n_dropped - n_missing

    def design(
        self,
        gaps: list[tuple[str, Mask]],
        columns: Callable[[Codes | None, int], tuple[Matrix, list[str]]],
        *,
        response: str,
        cluster: Any,
        weights: Any,
        formula: str | None = None,
        offset: Vector | None = None,
        absorbed: Iterable[Labels] = (),
    ) -> Design:
        """Drop the incomplete rows, have `columns(rows, n)` build the design, and check it."""
        table, effects = self._table, list(absorbed)
        clusters = [
            (_name_of(part, "cluster"), *dtypes.label_codes(table.vector(part, "cluster")))
            for part in cluster_parts(cluster, len(table.index))
        ]
        gaps = gaps + [(name, codes < 0) for name, codes, _ in clusters + effects]
        w, weight_name = None, None
        if weights is not None:
            weight_name = _name_of(weights, "weights")
            w = dtypes.numbers(table.vector(weights, "weights"), f"The weight {weight_name!r}")
            gaps.append((weight_name, np.isnan(w)))
        n_missing, n_zero_weight = self._select(gaps, w)
        if w is not None and (bad := np.count_nonzero(((w := self.cut(w)) < 0) | np.isinf(w))):
            raise FastSandwichError(
                f"The weight {weight_name!r} is negative or infinite on {bad:,} rows. Mend or "
                "drop them."
            )
        matrix, names = columns(self.rows, len(self.index))
        _check_columns(matrix, names, response)
        return Design(
            columns=matrix,
            names=tuple(names),
            response=response,
            formula=formula,
            offset=None if offset is None else self.cut(offset),
            weights=w,
            weight_name=weight_name,
            clusters=tuple(dtypes.grouping(*labels, self.rows) for labels in clusters),
            absorbed=tuple(dtypes.grouping(*labels, self.rows) for labels in effects),
            index=self.index,
            n_missing=n_missing,
            n_zero_weight=n_zero_weight,
            source=self,
        )


def _check_columns(matrix: Matrix, names: list[str], response: str) -> None:
    if not names:
        raise FastSandwichError("The model has no regressor to estimate. Add one.")
    if len(set(names)) < len(names):
        twice = sorted({name for name in names if names.count(name) > 1})
        raise FastSandwichError(f"Several terms are named {listing(twice)}. Rename one.")
    for name, column in zip([*names, response], matrix, strict=True):
        if bad := len(column) - np.count_nonzero(np.isfinite(column)):
            raise FastSandwichError(
                f"{name!r} is infinite on {bad:,} rows, as log(0) or a division "
                "by zero gives. Drop those rows, or change the term."
            )
