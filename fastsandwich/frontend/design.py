"""The one object that the front end hands on: clean arrays for the rows in use."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from fastsandwich.arrays import Codes, Matrix, Vector


@dataclass(frozen=True)
class Grouping:
    """A clustering or an absorbed factor. Every label has at least one row."""

    name: str
    codes: Codes  # (n,), positions in `labels`
    labels: pd.Index  # sorted
    slopes: tuple[Vector, ...] = ()  # each (n,): variables with an absorbed slope for each label
    intercepts: bool = True  # whether each label has an absorbed one; not so in firm[[year]]


@dataclass(frozen=True)
class NewRows:
    """Further rows, encoded as the fitted ones were. A missing value gives NaN."""

    regressors: Matrix  # (k, m)
    offset: Vector | None
    index: pd.Index


class Source(Protocol):
    """What a fit remembers of its data. Picklable, and deaf to later changes of the data."""

    def clusters(self, cluster: Any) -> tuple[Grouping, ...]:
        """Return another clustering of the rows in use; a missing label raises."""

    def vector(self, values: Any, what: str) -> Vector:
        """Return a vector as long as the data, or as the rows in use, cut to the rows in use."""


@dataclass(frozen=True)
class Design:
    """A regression ready to solve. Every value is finite and every weight positive."""

    # (k + 1, n), C-contiguous: the regressors, then the response less the offset. Nobody else
    # holds this array, so the solver overwrites it; the design of a `Model` has [Q û] here.
    columns: Matrix
    names: tuple[str, ...]
    response: str
    formula: str | None
    offset: Vector | None
    weights: Vector | None
    weight_name: str | None
    clusters: tuple[Grouping, ...]
    absorbed: tuple[Grouping, ...]  # if any has `intercepts`, `columns` has no intercept
    index: pd.Index
    n_missing: int
    n_zero_weight: int
    encode: Callable[[Any], NewRows]
    source: Source | None  # None where the rows are not in memory
    subset: str | None = None  # the condition that chose the rows, to show in a summary
    ordering: tuple[str, ...] = ()  # the names of the unit, if there is one, and of the time
