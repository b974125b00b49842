"""How the rows of any partition become a design, the same way in all of them."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastsandwich.errors import FastSandwichError, choose
from fastsandwich.frontend.design import Design
from fastsandwich.frontend.formula.effects import Effect
from fastsandwich.frontend.formula.encode import Encoder
from fastsandwich.frontend.formula.evaluate import Evaluator
from fastsandwich.frontend.formula.rewrite import Factor
from fastsandwich.frontend.formula.syntax import Formula
from fastsandwich.frontend.formula.vocabulary import Categorical
from fastsandwich.frontend.frames import dtypes
from fastsandwich.frontend.frames.table import Table
from fastsandwich.frontend.from_formula import Evaluated, read_formula
from fastsandwich.frontend.sample import MISSING
from fastsandwich.partitioned.arguments import Column, attach, attach_clusters, key_of
from fastsandwich.partitioned.levels import Seen, positions
from fastsandwich.partitioned.terms import require_by_row

# A slice's design, with its working copies, is about this many numbers.
_SLICE_CELLS = 2_000_000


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


def _numeric_columns(table: Table, formula: Formula) -> dict[str, bool]:
    """A comparison such as g == "1" would silently fail where g was read as numbers."""
    names = {name for factor in formula.all_factors if factor.code for name in factor.columns}
    columns = {name: dtypes.plain(table.column(name)) for name in names}
    return {name: dtypes.is_number(column) for name, column in columns.items() if column.count()}


class Reading(NamedTuple):
    """A slice of rows: its design, or its categories while the levels are not yet settled."""

    design: Design | None
    seen: dict[Factor, Seen]
    numeric: dict[str, bool]  # for each column in a term's code, unless it is all missing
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
        try:
            selected = data[list(dict.fromkeys(keys))]
            selected.simplify()
        except (KeyError, ValueError):
            # Dask cannot move a selection past some steps, such as categorize().
            return data
        return selected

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
        formula = replace(self.formula, effects=tuple(Effect((f,)) for f in self.effects))
        evaluator = _SliceEvaluator()
        encoder = _SliceEncoder(formula, evaluator, self.levels)
        table = Table(frame)
        rows = Evaluated(
            encoder,
            table,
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
        dropped = sample.n_missing, sample.n_zero_weight, evaluator.undefined
        return Reading(design, seen, _numeric_columns(table, formula), *dropped)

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


def _refuse_slopes(formula: Formula) -> None:
    for effect in formula.effects:
        if effect.slopes:
            raise FastSandwichError(
                f"A Dask fit cannot absorb the slopes of {effect.name!r}. Fit on data.compute(), "
                "or write them as regressors: firm[year] is y ~ x + C(firm):year | firm."
            )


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
    _refuse_slopes(parsed)
    keys = tuple(key_of(data, name) for factor in parsed.all_factors for name in factor.columns)
    for factor in parsed.all_factors:
        evaluator.remember(factor, tuple(meta.columns), context)
        require_by_row(factor, evaluator.namespace, meta)
    missing = choose("missing", missing, MISSING)
    return data, Recipe(formula, parsed, evaluator, keys, clusters, weights, missing)
