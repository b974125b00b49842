"""How the rows of any partition become a design, the same way in all of them."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastsandwich.errors import FastSandwichError, choose
from fastsandwich.family import Member
from fastsandwich.frontend.arguments import names_of
from fastsandwich.frontend.batches import find_groups
from fastsandwich.frontend.design import Design
from fastsandwich.frontend.expressions import subset_factor, weights_factor
from fastsandwich.frontend.formula.effects import Effect
from fastsandwich.frontend.formula.encode import Encoder, Levels
from fastsandwich.frontend.formula.evaluate import Evaluator, Scope
from fastsandwich.frontend.formula.operators import IncomparableError
from fastsandwich.frontend.formula.rewrite import Factor
from fastsandwich.frontend.formula.syntax import Formula
from fastsandwich.frontend.formula.values import Categorical
from fastsandwich.frontend.frames import dtypes
from fastsandwich.frontend.frames.table import Table
from fastsandwich.frontend.from_formula import Arguments, Evaluated, read_formula
from fastsandwich.frontend.labels import column_labels
from fastsandwich.frontend.sample import MISSING, Group, Sample
from fastsandwich.partitioned.arguments import (
    Column,
    Expression,
    attach_clusters,
    attach_or_read,
    group_columns,
    keys_of,
)
from fastsandwich.partitioned.levels import Seen, positions
from fastsandwich.partitioned.new_rows import NewRowsEncoder
from fastsandwich.partitioned.orders import Orders, orders_in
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


class Part(NamedTuple):
    """Outcomes that have the same rows of one group in a slice.

    It has their design, or their categories while the levels are not yet settled.
    """

    group: Hashable
    outcomes: tuple[str, ...]
    n_missing: int
    n_zero_weight: int
    design: Design | None = None
    seen: dict[Factor, Seen] | None = None
    failure: str | None = None  # why there is no design


class Reading(NamedTuple):
    """A slice of rows."""

    parts: list[Part]
    numeric: dict[str, bool]  # for each column that code reads, unless it is all missing
    orders: Orders
    undefined: Counter[str]
    n_ungrouped: int


def _recoded(value: Categorical, levels: pd.Index) -> Categorical:
    """Give a partition's categories the type that the whole data's have."""
    values = value.values
    found = positions(values.categories, levels)
    # A level that no row in use has gets a place at the end, for the encoder to check.
    unused = values.categories[found < 0]
    found[found < 0] = len(levels) + np.arange(len(unused))
    codes = np.append(found, -1)[values.codes]
    categories = levels.append(unused) if len(unused) else levels
    return replace(value, values=pd.Categorical.from_codes(codes, categories))


def _seen(factor: Factor, value: Categorical, sample: Sample, is_text: bool) -> Seen:
    levels, codes = value.values.categories, value.values.codes
    counts = np.bincount(codes[... if sample.rows is None else sample.rows], None, len(levels))
    return Seen(factor.label, levels, counts, is_text)


@dataclass(frozen=True)
class Recipe:
    """Everything about a design but its rows. It travels to the partitions."""

    formula: Formula
    evaluator: Evaluator  # with the caller's names
    keys: tuple[Any, ...]  # the formula's columns
    clusters: tuple[Column, ...]
    weights: Column | Expression | None
    subset: Column | Expression | None
    computed: frozenset[str]  # the columns in the code of the formula, weights and subset, and `by`
    missing: str
    required: tuple[Column, ...] = ()  # earlier clusterings, whose missing rows stay dropped
    levels: dict[Member, Levels] | None = None  # members with the same rows share theirs
    by: tuple[Column, ...] = ()
    member: Member | None = None  # the one to read, if not all
    types: Mapping[str, Any] = field(default_factory=dict)  # of the columns that code reads
    orders: Orders = field(default_factory=dict)  # of those columns, once a pass has found them

    @property
    def effects(self) -> list[Factor]:
        """The absorbed factors, an interaction taken apart: its codes would be a partition's."""
        return list(dict.fromkeys(factor for effect in self.formula.absorbed for factor in effect))

    @property
    def outcomes(self) -> list[str]:
        """The names of the responses."""
        return list(self.formula.responses)

    def encoder(self, member: Member) -> NewRowsEncoder:
        """Return a member's encoder of new rows."""
        return NewRowsEncoder(
            self.formula, self.evaluator, (self.levels or {}).get(member), self.types, self.orders
        )

    def only(self, member: Member) -> "Recipe":
        """Return the recipe of one member, which reads no other outcome's columns."""
        response = {member.outcome: self.formula.responses[member.outcome]}
        formula = replace(self.formula, responses=response)
        needed = {name for factor in formula.all_factors for name in factor.columns}
        others = {name for f in self.formula.responses.values() for name in f.columns} - needed
        return replace(
            self,
            formula=formula,
            keys=tuple(key for key in self.keys if str(key) not in others),
            levels=self.levels and {member: self.levels[member]},
            member=member,
        )

    def select(self, data: Any) -> Any:
        """Return the columns in use, so that no other is read."""
        others: list[Column | Expression] = [*self.clusters, *self.required, *self.by]
        others += filter(None, [self.weights, self.subset])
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
        sizes: dict[Factor, int] = {}
        for levels in (self.levels or {}).values():
            sizes |= {f: max(len(each), sizes.get(f, 0)) for f, each in levels.items()}
        terms = self.formula.terms + self.formula.instruments
        width = sum(math.prod(sizes.get(f, 1) for f in term) for term in terms)
        n_columns = width + extra + len(self.formula.responses) + 2
        return max(_SLICE_CELLS // (n_columns * copies), 8 * (width + extra), 1)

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
        encoder = _SliceEncoder(formula, evaluator)
        table = Table(frame)
        by = [column_labels(column.name, column.read(frame)) for column in self.by]
        rows = Evaluated(
            encoder,
            Scope(table, self.evaluator.context),
            [column.read(frame) for column in (*self.clusters, *self.required)],
            self.weights.read(frame) if self.weights else None,
            self.subset.read(frame) if self.subset else None,
            self.missing,
            by,
        )
        groups: Sequence[Group | None] = [None]
        n_ungrouped = 0
        if by:
            groups, n_ungrouped = find_groups(by, rows.eligible.subset)
            groups = [g for g in groups if self.member is None or g.label == self.member.group]
        parts = [part for group in groups for part in self._parts(rows, group, encoder.text)]
        paired = [column.cells for column in self.clusters if column.cells]
        in_cells = {name for cells in paired for f in cells.factors for name in f.columns}
        checked = frozenset(self.computed | in_cells).intersection(names_of(table))
        numeric = _numeric_columns(table, checked)
        orders = orders_in(table, checked.intersection(self.types))
        return Reading(parts, numeric, orders, evaluator.undefined, n_ungrouped)

    def _parts(
        self, rows: Evaluated, group: Group | None, text: frozenset[Factor]
    ) -> Iterator[Part]:
        label = group.label if group else None
        coded = {f: v for f, v in rows.values.items() if isinstance(v, Categorical)}
        for outcomes, sample in rows.samples(group):
            part = Part(label, tuple(outcomes), sample.n_missing, sample.n_zero_weight)
            if not len(sample.labels):
                yield part
            elif coded and self.levels is None:
                seen = {f: _seen(f, value, sample, f in text) for f, value in coded.items()}
                yield part._replace(seen=seen)
            else:
                for alike in self._with_the_same_levels(label, outcomes):
                    yield from self._designed(part._replace(outcomes=alike), rows, sample)

    def _with_the_same_levels(self, group: Hashable, outcomes: list[str]) -> list[tuple[str, ...]]:
        """Split outcomes that have the same rows here, but other levels in other slices."""
        if self.levels is None:
            return [tuple(outcomes)]
        alike: dict[int, list[str]] = {}
        for name in outcomes:
            if Member(group, name) not in self.levels:
                raise changed()
            alike.setdefault(id(self.levels[Member(group, name)]), []).append(name)
        return [tuple(names) for names in alike.values()]

    def _designed(self, part: Part, rows: Evaluated, sample: Sample) -> Iterator[Part]:
        """Yield the part with its design. An outcome that has none costs no other its own."""
        shared = self.levels[Member(part.group, part.outcomes[0])] if self.levels else {}
        # The encoder looks them up too, and as in `positions` threads must not share them.
        levels = {factor: each.copy(deep=True) for factor, each in shared.items()}
        values = {
            factor: _recoded(value, levels[factor]) if isinstance(value, Categorical) else value
            for factor, value in rows.values.items()
        }
        try:
            design = rows.design(sample, part.outcomes, levels, values)
        except FastSandwichError as error:
            if len(part.outcomes) > 1:
                for name in part.outcomes:
                    yield from self._designed(part._replace(outcomes=(name,)), rows, sample)
            elif self.member is None and (self.by or len(self.formula.responses) > 1):
                yield part._replace(failure=f"In one partition: {error}")
            else:
                raise
            return
        yield part._replace(design=replace(design, clusters=design.clusters[: len(self.clusters)]))


def changed() -> FastSandwichError:
    """Return the error for a frame that gives other rows on a later pass."""
    return FastSandwichError(
        "The Dask frame gave other rows on a later pass. Keep its files unchanged while the fit "
        "is in use, and give any random step a seed."
    )


def _refuse_slopes(formula: Formula) -> None:
    for effect in formula.effects:
        if effect.slopes:
            raise FastSandwichError(
                f"A Dask fit cannot absorb the slopes of {effect.name!r}. Fit on data.compute(), "
                "or write them as regressors: firm[year] is y ~ x + C(firm):year | firm."
            )


def _refuse_panel(unit: str | None, time: str | None) -> None:
    """Raise for an order of the rows, which no partition could check or use by itself."""
    if unit is not None or time is not None:
        raise FastSandwichError(
            "A Dask fit takes no unit= or time=, as a unit's rows may lie in several partitions. "
            "Make each lag a column of the Dask frame first, or fit on data.compute()."
        )


def make_recipe(
    formula: str, data: Any, arguments: Arguments, by: Any, context: Mapping[str, Any]
) -> tuple[Any, Recipe]:
    """Check all that can be checked before a row is read; return the frame and its recipe."""
    _refuse_panel(arguments.unit, arguments.time)
    table, weights, subset = Table(data._meta), arguments.weights, arguments.subset
    data, clusters = attach_clusters(data.copy(), arguments.cluster)
    groups = group_columns(data, by)
    taken = [str(name) for column in (*clusters, *groups) for name in (column.name, *column.keys)]
    parsed = read_formula(formula, table, [], weights, taken)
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
    computed = {name for factor in in_code for name in factor.columns}
    types = {name: dtypes.plain(table.column(name)).dtype for name in computed}
    computed.update(column.name for column in groups)
    missing = choose("missing", arguments.missing, MISSING)
    return data, Recipe(
        parsed,
        evaluator,
        keys,
        clusters,
        weights,
        subset,
        frozenset(computed),
        missing,
        by=groups,
        types=types,
    )
