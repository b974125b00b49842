"""What a pass keeps of the rows: a few compressed ones, and counts. Digests merge."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastsandwich import limits
from fastsandwich.arrays import Vector
from fastsandwich.errors import FastSandwichError
from fastsandwich.estimation.compression import Compressible, compress, compressible
from fastsandwich.estimation.instruments import Roles
from fastsandwich.estimation.least_squares import is_intercept
from fastsandwich.estimation.weights import Weights, make_weights
from fastsandwich.frontend.design import Design, Grouping, Origins
from fastsandwich.frontend.formula.rewrite import Factor
from fastsandwich.groups import Groups, intersect
from fastsandwich.model import groups_of, on_compressed
from fastsandwich.partitioned.levels import Seen, add_seen, mixed_types, positions, unite
from fastsandwich.partitioned.orders import Orders, add_orders
from fastsandwich.partitioned.passes import merged, slices
from fastsandwich.partitioned.recipe import Part, Reading, Recipe


@dataclass(frozen=True)
class Compressed:
    """Rows that stand for others."""

    rows: Compressible
    clusters: tuple[Grouping, ...]
    absorbed: tuple[Grouping, ...]
    names: tuple[str, ...]
    roles: Roles | None
    bases: Mapping[str, str]
    origins: Origins
    constants: Vector  # each exogenous regressor's value where it could be the intercept, else NaN
    n_rows: int
    nobs: int

    @property
    def width(self) -> int:
        """The number of the design's columns, with which the rows' columns end."""
        n_instruments = len(self.roles.instruments) if self.roles else 0
        return len(self.names) + n_instruments + self.rows.n_responses

    def _check_size(self, n_clusters: int, n_cells: int) -> None:
        width = len(self.rows.columns)
        n_triangle = width - self.rows.n_responses + 1
        height, cure = n_clusters * n_triangle, "or fit in memory"
        subject = f"The sums of {n_clusters:,} or more clusters"
        if self.absorbed:
            height += n_cells
            subject += f" and {n_cells:,} cells of absorbed levels"
        if self.rows.weights is not None:
            height, cure = 2 * width * n_cells, f"pass weight_type='analytic', {cure}"
        limits.DASK_NUMBERS.check(
            height * width,
            f"{subject} of a Dask frame",
            f"Cluster or absorb at a coarser level, {cure}.",
        )

    def again(self) -> "Compressed":
        """Return the rows compressed; the old ones may be overwritten."""
        everything = Groups(np.zeros(self.rows.columns.shape[1], dtype=np.int64), 1)
        clusters = intersect([everything, *map(groups_of, self.clusters)])
        cells = intersect([clusters, *map(groups_of, self.absorbed)]) if self.absorbed else None
        self._check_size(clusters.count, (cells or clusters).count)
        rows, origins = compress(self.rows, clusters, cells)
        return replace(
            self,
            rows=rows,
            clusters=on_compressed(self.clusters, origins),
            absorbed=on_compressed(self.absorbed, origins),
        )


def _uncompressed(design: Design, convention: type[Weights]) -> Compressed:
    weights = make_weights(convention, design.weights, len(design.index))
    regressors = design.columns[: design.n_exogenous]
    return Compressed(
        compressible(design.columns, len(design.outcomes), weights, bool(design.clusters)),
        design.clusters,
        design.absorbed,
        design.names,
        design.roles,
        design.bases,
        design.origins,
        np.array([x[0] if is_intercept(x) else np.nan for x in regressors]),
        len(design.index),
        weights.nobs,
    )


def _stack_labels(first: Grouping, second: Grouping) -> Grouping:
    labels = unite(first.name, first.labels, second.labels)
    codes = [positions(part.labels, labels)[part.codes] for part in (first, second)]
    return Grouping(first.name, np.concatenate(codes), labels)


def _stack(a: Compressed, b: Compressed) -> Compressed:
    return Compressed(
        a.rows.stacked_on(b.rows),
        tuple(map(_stack_labels, a.clusters, b.clusters)),
        tuple(map(_stack_labels, a.absorbed, b.absorbed)),
        a.names,
        a.roles,
        a.bases,
        a.origins,
        np.where(a.constants == b.constants, a.constants, np.nan),
        a.n_rows + b.n_rows,
        a.nobs + b.nobs,
    ).again()


class Digest(NamedTuple):
    """Outcomes that have the same rows of one group.

    It has their compressed rows; or, while the levels are not yet settled, the categories seen.
    """

    outcomes: tuple[str, ...]
    rows: Compressed | None
    seen: dict[Factor, Seen]
    n_missing: int
    n_zero_weight: int
    failure: str | None

    def only(self, outcomes: Sequence[str]) -> "Digest":
        """Return the digest of some of the outcomes."""
        if tuple(outcomes) == self.outcomes:
            return self
        rows = self.rows
        if rows is not None:
            rows = replace(rows, rows=rows.rows.only([self.outcomes.index(n) for n in outcomes]))
        return self._replace(outcomes=tuple(outcomes), rows=rows)


def _merge_digests(a: Digest, b: Digest) -> Digest:
    if (a.rows or a.seen) and (b.rows or b.seen) and (odd := a.seen.keys() ^ b.seen.keys()):
        raise mixed_types(odd.pop().label)
    both = {factor: add_seen(a.seen[factor], b.seen[factor]) for factor in a.seen if b.seen}
    return Digest(
        a.outcomes,
        merged(_stack, [a.rows, b.rows]),
        both or a.seen or b.seen,
        a.n_missing + b.n_missing,
        a.n_zero_weight + b.n_zero_weight,
        a.failure or b.failure,
    )


def _merge_group(first: list[Digest], second: list[Digest]) -> Iterator[Digest]:
    """Yield a digest for each set of outcomes that are together on both sides."""
    homes = {name: position for position, b in enumerate(second) for name in b.outcomes}
    for a in first:
        together: dict[int, list[str]] = {}
        for name in a.outcomes:
            together.setdefault(homes[name], []).append(name)
        for position, outcomes in together.items():
            yield _merge_digests(a.only(outcomes), second[position].only(outcomes))


class Survey(NamedTuple):
    """All that a pass finds. Each group's digests hold every outcome once."""

    groups: dict[Hashable, list[Digest]]
    numeric: dict[str, bool]
    orders: Orders
    undefined: Counter[str]
    n_ungrouped: int

    @property
    def digests(self) -> list[tuple[Hashable, Digest]]:
        """Each digest, after its group."""
        return [(group, each) for group, digests in self.groups.items() for each in digests]


def merge(a: Survey, b: Survey) -> Survey:
    """Return the survey of the rows of both."""
    for name, numeric in a.numeric.items():
        if b.numeric.get(name, numeric) != numeric:
            raise mixed_types(name)
    groups = a.groups | b.groups
    for group in a.groups.keys() & b.groups.keys():
        groups[group] = list(_merge_group(a.groups[group], b.groups[group]))
    both = Survey(
        groups,
        a.numeric | b.numeric,
        add_orders(a.orders, b.orders),
        a.undefined + b.undefined,
        a.n_ungrouped + b.n_ungrouped,
    )
    limits.DASK_NUMBERS.check(
        sum(each.rows.rows.columns.size for _, each in both.digests if each.rows),
        "The sums of all these outcomes and groups of a Dask frame",
        "Fit fewer of them at once.",
    )
    return both


def _digests(part: Part, convention: type[Weights]) -> list[Digest]:
    try:
        rows = _uncompressed(part.design, convention) if part.design else None
        failure = part.failure
    except FastSandwichError as error:
        rows, failure = None, f"In one partition: {error}"
    whole = Digest(
        part.outcomes, rows, part.seen or {}, part.n_missing, part.n_zero_weight, failure
    )
    # Compressed rows that keep their weights get new ones, which differ from outcome to outcome.
    apart = rows is not None and rows.rows.weights is not None
    digests = [whole.only([name]) for name in part.outcomes] if apart else [whole]
    return [each._replace(rows=each.rows and each.rows.again()) for each in digests]


def _survey_of(reading: Reading, convention: type[Weights]) -> Survey:
    groups: dict[Hashable, list[Digest]] = {}
    for part in reading.parts:
        groups.setdefault(part.group, []).extend(_digests(part, convention))
    return Survey(groups, reading.numeric, reading.orders, reading.undefined, reading.n_ungrouped)


def survey(recipe: Recipe, convention: type[Weights], frame: pd.DataFrame) -> Survey | None:
    """Return the survey of a partition, under that convention for the weights."""
    readings = map(recipe.read, slices(frame, recipe.slice_rows()))
    return merged(merge, (_survey_of(reading, convention) for reading in readings))
