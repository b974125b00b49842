"""How the rows of any partition become a design, the same way in all of them."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask.dataframe as dd
import numpy as np
import pandas as pd

from fastsandwich.errors import FastSandwichError, choose
from fastsandwich.frontend.build import Evaluated, read_formula
from fastsandwich.frontend.design import Design
from fastsandwich.frontend.encode import Encoder
from fastsandwich.frontend.evaluate import Evaluator
from fastsandwich.frontend.rewrite import Factor
from fastsandwich.frontend.sample import MISSING, name_of
from fastsandwich.frontend.syntax import Formula
from fastsandwich.frontend.table import Table
from fastsandwich.frontend.vocabulary import Categorical
from fastsandwich.partitioned.levels import Seen, positions
from fastsandwich.partitioned.terms import require_by_row

# A slice's design, with its working copies, is about this many numbers.
_SLICE_CELLS = 2_000_000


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


def _key(data: Any, name: str) -> Any:
    """Return the column label that a name stands for, or raise."""
    return Table(data._meta).column(name).name


def attach(data: Any, argument: Any, what: str) -> tuple[Any, Column]:
    """Return the frame with a name or a Dask series among its columns, and that column."""
    if isinstance(argument, str):
        return data, Column(_key(data, argument), argument)
    if not isinstance(argument, dd.Series):
        raise FastSandwichError(
            f"With a Dask frame, {what} must be a column name or a Dask series, not "
            f"{type(argument).__name__}. Make it a column of the frame."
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


class _SliceEvaluator(Evaluator):
    """Counts the rows on which a factor is undefined, for the client to warn of once."""

    def __init__(self) -> None:
        super().__init__()
        self.undefined: Counter[str] = Counter()

    def note_undefined(self, label: str, count: int) -> None:
        self.undefined[label] += count


class _SliceEncoder(Encoder):
    """Leaves the doubts about text to the client, which has the counts over all the rows."""

    text: frozenset[Factor] = frozenset()

    def check_text(self, factor: Factor, text: pd.Series) -> None:
        if text.dtype.kind in "mMc":
            super().check_text(factor, text)
        if not isinstance(text.dtype, pd.CategoricalDtype):
            self.text |= {factor}


class Reading(NamedTuple):
    """A slice of rows: its design, or its categories while the levels are not yet settled."""

    design: Design | None
    seen: dict[Factor, Seen]
    n_missing: int
    n_zero_weight: int
    undefined: Counter[str]


@dataclass(frozen=True)
class Recipe:
    """Everything about a design but its rows. It travels to the partitions."""

    text: str
    formula: Formula
    evaluator: Evaluator  # with the caller's names
    keys: tuple[Any, ...]  # the formula's columns
    clusters: tuple[Column, ...]
    weights: Column | None
    missing: str
    required: tuple[Column, ...] = ()  # earlier clusterings, whose missing rows stay dropped
    levels: dict[Factor, pd.Index] | None = None

    @property
    def effects(self) -> list[Factor]:
        """The absorbed factors, an interaction taken apart: its codes would be a partition's."""
        return list(dict.fromkeys(factor for effect in self.formula.absorbed for factor in effect))

    @property
    def encoder(self) -> Encoder:
        """The encoder of new rows."""
        return Encoder(self.formula, self.evaluator, self.levels)

    def select(self, data: Any) -> Any:
        """Return the columns in use, so that no other is read."""
        others = [*self.clusters, *self.required, *filter(None, [self.weights])]
        keys = [*self.keys, *(c.key for c in others), *(c.marker for c in others if c.marker)]
        return data[list(dict.fromkeys(keys))]

    def slice_rows(self, extra: int = 0, copies: int = 1) -> int:
        """Return how many rows to take at once, for a design with `extra` further columns."""
        sizes = {factor: len(levels) for factor, levels in (self.levels or {}).items()}
        width = sum(math.prod(sizes.get(f, 1) for f in term) for term in self.formula.terms)
        return max(_SLICE_CELLS // ((width + extra + 3) * copies), 8 * (width + extra), 1)

    def read(self, frame: pd.DataFrame) -> Reading:
        """Return the reading of a slice of a partition."""
        try:
            return self._read(frame)
        except FastSandwichError as error:
            raise FastSandwichError(f"In one partition: {error}") from None

    def _read(self, frame: pd.DataFrame) -> Reading:
        formula = replace(self.formula, absorbed=tuple((factor,) for factor in self.effects))
        evaluator = _SliceEvaluator()
        encoder = _SliceEncoder(formula, evaluator, self.levels)
        rows = Evaluated(
            encoder,
            Table(frame),
            self.evaluator.namespace.maps[0],
            [column.read(frame) for column in (*self.clusters, *self.required)],
            self.weights.read(frame) if self.weights else None,
            self.missing,
        )
        sample, design, seen = rows.sample, None, {}
        coded = {f: v for f, v in rows.values.items() if isinstance(v, Categorical)}
        if len(sample.index) and self.levels is None:
            for factor, value in coded.items():
                levels, codes = value.values.categories, value.values.codes
                counts = np.bincount(
                    codes[... if sample.rows is None else sample.rows], None, len(levels)
                )
                seen[factor] = Seen(factor.label, levels, counts, factor in encoder.text)
        if len(sample.index) and not seen:
            for factor, value in coded.items():
                rows.values[factor] = replace(value, values=self._recode(factor, value.values))
            design = rows.design(self.text)
            design = replace(design, clusters=design.clusters[: len(self.clusters)])
        return Reading(design, seen, sample.n_missing, sample.n_zero_weight, evaluator.undefined)

    def _recode(self, factor: Factor, values: pd.Categorical) -> pd.Categorical:
        """Give a partition's categories the type that the whole data's have."""
        assert self.levels is not None
        levels = self.levels[factor]
        found = positions(values.categories, levels)
        # A level that no row in use has gets a place at the end, for the encoder to check.
        unused = values.categories[found < 0]
        found[found < 0] = len(levels) + np.arange(len(unused))
        codes = np.append(found, -1)[values.codes]
        return pd.Categorical.from_codes(codes, levels.append(unused) if len(unused) else levels)


def make_recipe(
    formula: str, data: Any, cluster: Any, weights: Any, missing: str, context: Mapping[str, Any]
) -> tuple[Any, Recipe]:
    """Check all that can be checked before a row is read; return the frame and its recipe."""
    meta = data._meta.rename(columns=str)
    data, clusters = attach_clusters(data.copy(), cluster)
    if weights is not None:
        data, weights = attach(data, weights, "weights")
    arguments = [column.name for column in (*clusters, *filter(None, [weights]))]
    parsed, evaluator = read_formula(formula, tuple(meta.columns), arguments), Evaluator()
    keys = tuple(_key(data, name) for factor in parsed.all_factors for name in factor.columns)
    for factor in parsed.all_factors:
        evaluator.remember(factor, tuple(meta.columns), context)
        require_by_row(factor, evaluator.namespace, meta)
    missing = choose("missing", missing, MISSING)
    return data, Recipe(formula, parsed, evaluator, keys, clusters, weights, missing)
