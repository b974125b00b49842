"""The one object that the front end hands on: clean arrays for the rows in use."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.estimation.instruments import Roles

if TYPE_CHECKING:
    from fastsandwich.frontend.panel import Panel

_NO_COLUMNS = np.empty((0, 0))


@dataclass(frozen=True)
class Grouping:
    """A clustering or an absorbed factor. Every label has at least one row."""

    name: str
    codes: Codes  # (n,), positions in `labels`
    labels: pd.Index  # sorted
    slopes: tuple[Vector, ...] = ()  # each (n,): variables with an absorbed slope for each label
    intercepts: bool = True  # whether each label has an absorbed one; not so in firm[[year]]
    # Where each label stands among those of all the fits of one call; None if it has them all.
    places: Codes | None = None
    slope_names: tuple[str, ...] = ()


class Outcome(NamedTuple):
    """A response's name, and the formula that has it alone."""

    name: str
    formula: str | None


class Indicator(NamedTuple):
    """Which level of which `i()` a column is for."""

    factor: str
    spellings: tuple[str, ...]  # of f and any x in i(f, x)
    levels: pd.Index
    position: int
    has_reference: bool  # named by `ref`


class Origin(NamedTuple):
    """One of the factors whose product a column is."""

    name: str  # its part of the column's name
    category: str | None = None  # the factor's label, unless it is numbers
    level: str = ""  # of that category; for a contrast of several levels, `name`
    base: tuple[str, ...] = ()  # the levels with which the formula compares its own
    indicator: Indicator | None = None


# By name, for the columns that a category is part of.
Origins = Mapping[str, tuple[Origin, ...]]


@dataclass(frozen=True)
class NewRows:
    """Further rows, encoded as the fitted ones were. A missing value gives NaN."""

    regressors: Matrix  # (k, m)
    offset: Vector | None
    index: pd.Index
    absorbed: tuple[Grouping, ...] = ()  # with labels of their own, and the code −1 for none


class FirstStage(NamedTuple):
    """What a design with instruments knows of its first stages."""

    roles: Roles
    text: str  # what follows the ~ of their formulas
    encode: Callable[[Any], NewRows]


class Separated(NamedTuple):
    """How many rows a GLM has dropped, as infinite coefficients would fit them exactly."""

    in_levels: int = 0  # absorbed ones, whose responses all lie at one end of the range
    by_directions: int = 0  # by any other combination of regressors and effects
    terms: tuple[str, ...] = ()  # the regressors in those

    @property
    def n_rows(self) -> int:
        """The number of them all."""
        return self.in_levels + self.by_directions


class Source(Protocol):
    """What a fit remembers of its data. Picklable, and deaf to later changes of the data."""

    def clusters(self, cluster: Any) -> tuple[Grouping, ...]:
        """Return another clustering of the rows in use; a missing label raises."""

    def vector(self, values: Any, what: str) -> Vector:
        """Return a vector as long as the data, or as the rows in use, cut to the rows in use."""

    def on(self, rows: Codes, index: pd.Index) -> "Source":
        """Return the same memory, with just these rows of the data in use."""


@dataclass(frozen=True)
class Design:
    """A regression ready to solve. Every value is finite and every weight positive."""

    # C-contiguous, with a row for each regressor and then for each response less the offset,
    # or for a GLM the response itself.
    # With instruments, the rows before the responses are as `FirstStage.roles` has them.
    # Nobody else holds this array, so the solver overwrites it. The design of a `Model` has none.
    columns: Matrix
    names: tuple[str, ...]
    outcomes: tuple[Outcome, ...]  # the design of a `Model` has one
    offset: Vector | None
    weights: Vector | None
    weight_name: str | None
    clusters: tuple[Grouping, ...]
    absorbed: tuple[Grouping, ...]  # if any has `intercepts`, `columns` has no intercept
    index: pd.Index
    rows: Codes | None  # where the rows in use stand in the data in memory; None for all
    n_missing: int
    n_zero_weight: int
    encode: Callable[[Any], NewRows]
    source: Source | None  # None where the rows are not in memory
    subset: str | None = None  # the condition that chose the rows, to show in a summary
    group: str | None = None  # likewise the group of `by`
    bases: Mapping[str, str] = field(default_factory=dict)  # as the encoder's
    origins: Origins = field(default_factory=dict)
    panel: "Panel | None" = None  # the order of all the data's rows
    first_stage: FirstStage | None = None
    separated: Separated = Separated()

    @property
    def roles(self) -> Roles | None:
        """The columns' roles, if there are instruments."""
        return self.first_stage.roles if self.first_stage else None

    @property
    def n_exogenous(self) -> int:
        """The number of exogenous regressors, with which the columns start."""
        return len(self.roles.exogenous if self.roles else self.names)

    def of_first_stage(self, position: int) -> "Design":
        """Return the design of the `Model` of one endogenous regressor's first stage."""
        assert self.first_stage is not None
        roles, text, encode = self.first_stage
        name = roles.endogenous[position]
        return replace(
            self,
            names=roles.exogenous + roles.instruments,
            outcomes=(Outcome(name, f"{name} ~ {text}"),),
            offset=None,
            encode=encode,
            first_stage=None,
        )

    def solved(self, outcome: int) -> "Design":
        """Return the design of one outcome's `Model`."""
        return replace(self, columns=_NO_COLUMNS, outcomes=(self.outcomes[outcome],))

    def without_columns(self) -> "Design":
        """Return the design without its hold on the columns' memory."""
        return replace(self, columns=_NO_COLUMNS)
