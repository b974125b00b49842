"""Arguments that run along the rows, such as `cluster`, when they are given and later."""

from typing import Any

import numpy as np
import pandas as pd

from fastsandwich.arrays import Codes, Vector
from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.design import Grouping
from fastsandwich.frontend.frames import dtypes
from fastsandwich.frontend.frames.table import Table, line_up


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
