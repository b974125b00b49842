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
from fastsandwich.frontend.expressions import subset_factor, weights_factor
from fastsandwich.frontend.formula.effects import Effect
from fastsandwich.frontend.formula.encode import Encoder
from fastsandwich.frontend.formula.evaluate import Evaluator, Scope
from fastsandwich.frontend.formula.operators import IncomparableError
from fastsandwich.frontend.formula.rewrite import Factor
from fastsandwich.frontend.formula.syntax import Formula
from fastsandwich.frontend.formula.values import Categorical
from fastsandwich.frontend.frames import dtypes
from fastsandwich.frontend.frames.table import Table
from fastsandwich.frontend.from_formula import Evaluated, read_formula
from fastsandwich.frontend.sample import MISSING
from fastsandwich.partitioned.arguments import (
    Column,
    Expression,
    attach_clusters,
    attach_or_read,
    keys_of,
)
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


def _numeric_columns(table: Table, names: frozenset[str]) -> dict[str, bool]:
    """A comparison such as g == "1" would silently fail where g was read as numbers."""
    columns = {name: dtypes.plain(table.column(name)) for name in names}
    return {name: dtypes.is_number(column) for name, column in columns.items() if column.count()}


class Reading(NamedTuple):
    """A slice of rows: its design, or its categories while the levels are not yet settled."""

    design: Design | None
    seen: dict[Factor, Seen]
    numeric: dict[str, bool]  # for each column that code reads, unless it is all missing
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
    weights: Column | Expression | None
    subset: Column | Expression | None
    computed: frozenset[str]  # the columns in the code of the formula, weights and subset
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
        others = [*self.clusters, *self.required, *filter(None, [self.weights, self.subset])]
        keys = [*self.keys, *(key for argument in others for key in argument.keys)]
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
            message = f"In one partition: {error}"
            if isinstance(error.__cause__, IncomparableError):
                message += " It may also hold numbers in some partitions and text in others."
            raise FastSandwichError(message) from None

    def _read(self, frame: pd.DataFrame) -> Reading:
        formula = replace(self.formula, effects=tuple(Effect((f,)) for f in self.effects))
        evaluator = _SliceEvaluator()
        encoder = _SliceEncoder(formula, evaluator, self.levels)
        table = Table(frame)
        rows = Evaluated(
            encoder,
            Scope(table, self.evaluator.context),
            [column.read(frame) for column in (*self.clusters, *self.required)],
            self.weights.read(frame) if self.weights else None,
            self.subset.read(frame) if self.subset else None,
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
        paired = [column.cells for column in self.clusters if column.cells]
        in_cells = {name for cells in paired for f in cells.factors for name in f.columns}
        dropped = sample.n_missing, sample.n_zero_weight, evaluator.undefined
        return Reading(design, seen, _numeric_columns(table, self.computed | in_cells), *dropped)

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


def refuse_panel(unit: str | None, time: str | None) -> None:
    """Raise for an order of the rows, which no partition could check or use by itself."""
    if unit is not None or time is not None:
        raise FastSandwichError(
            "A Dask fit takes no unit= or time=, as a unit's rows may lie in several partitions. "
            "Make each lag a column of the Dask frame first, or fit on data.compute()."
        )


def make_recipe(
    formula: str,
    data: Any,
    cluster: Any,
    weights: Any,
    subset: Any,
    missing: str,
    context: Mapping[str, Any],
) -> tuple[Any, Recipe]:
    """Check all that can be checked before a row is read; return the frame and its recipe."""
    table = Table(data._meta)
    data, clusters = attach_clusters(data.copy(), cluster)
    cluster_names = [str(name) for column in clusters for name in (column.name, *column.keys)]
    parsed = read_formula(formula, table, [], weights, cluster_names)
    _refuse_slopes(parsed)
    data, weights = attach_or_read(data, weights, "weights", weights_factor)
    data, subset = attach_or_read(data, subset, "subset", subset_factor)
    expressions = [each.factor for each in (weights, subset) if isinstance(each, Expression)]
    factors, evaluator = [*parsed.all_factors, *expressions], Evaluator()
    keys = keys_of(data, parsed.all_factors)
    for factor in factors:
        require_by_row(factor, evaluator, table, context)
    # C(g) alone takes g as labels, which may be numbers in one partition and text in another.
    in_code = [f for f in factors if f.code not in (None, "C(_c0)", "factor(_c0)")]
    computed = frozenset(name for factor in in_code for name in factor.columns)
    missing = choose("missing", missing, MISSING)
    recipe = Recipe(formula, parsed, evaluator, keys, clusters, weights, subset, computed, missing)
    return data, recipe
