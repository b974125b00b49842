"""The `cluster` and `weights` arguments, as columns of the Dask frame."""

from typing import Any, NamedTuple

import dask.dataframe as dd
import pandas as pd
from dask.dataframe.dask_expr._expr import are_co_aligned

from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.arguments import name_of
from fastsandwich.frontend.frames.table import Table


class Column(NamedTuple):
    """A cluster or weight argument, as a column of the frame."""

    key: Any
    name: str
    marker: str | None = None  # for a series: a column that is missing where it had no row

    def read(self, frame: pd.DataFrame) -> pd.Series:
        if self.marker and frame[self.marker].hasnans:
            raise FastSandwichError(
                f"The index of {self.name!r} does not match the data's. Make it a column."
            )
        return frame[self.key].rename(self.name)


def key_of(data: Any, name: str) -> Any:
    """Return the column label that a name stands for, or raise."""
    return Table(data._meta).column(name).name


def attach(data: Any, argument: Any, what: str) -> tuple[Any, Column]:
    """Return the frame with a name or a Dask series among its columns, and that column."""
    if isinstance(argument, str):
        return data, Column(key_of(data, argument), argument)
    if not isinstance(argument, dd.Series):
        raise FastSandwichError(
            f"With a Dask frame, {what} must be a column name or a Dask series, not "
            f"{type(argument).__name__}. Make it a column of the frame."
        )
    # Otherwise Dask would match the rows by labels, which repeat from file to file.
    if not (
        are_co_aligned(data.expr, argument.expr)
        or (data.known_divisions and argument.known_divisions)
    ):
        raise FastSandwichError(
            f"The series given as {what} does not come from the frame's own partitions, so its "
            "rows cannot be matched with theirs. Make it a column of the frame."
        )
    key = f"_{what}{len(data.columns)}_"
    data = data.assign(**{key: argument, f"{key}?": argument.isna()})
    return data, Column(key, name_of(argument, what), f"{key}?")


def attach_clusters(data: Any, cluster: Any) -> tuple[Any, tuple[Column, ...]]:
    """Attach each of the clusterings that the argument holds."""
    if isinstance(cluster, dd.DataFrame):
        cluster = [cluster[name] for name in cluster.columns]
    listed = isinstance(cluster, list | tuple) and len(cluster)
    listed = listed and all(isinstance(part, str | dd.Series) for part in cluster)
    columns = []
    for part in [] if cluster is None else cluster if listed else [cluster]:
        data, column = attach(data, part, "cluster")
        columns.append(column)
    return data, tuple(columns)
