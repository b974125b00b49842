"""What a pass keeps of the rows: a few compressed ones, and counts. Digests merge."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastsandwich.arrays import Matrix, Vector
from fastsandwich.errors import FastSandwichError
from fastsandwich.estimation.compression import compress, compress_weighted, with_ones
from fastsandwich.estimation.least_squares import is_intercept
from fastsandwich.estimation.weights import count_observations, make_weights
from fastsandwich.frontend.design import Design, Grouping
from fastsandwich.frontend.formula.rewrite import Factor
from fastsandwich.groups import intersect
from fastsandwich.partitioned.levels import Seen, add_seen, mixed_types, positions, unite
from fastsandwich.partitioned.passes import merged, slices
from fastsandwich.partitioned.recipe import Recipe

# 200 MB. A worker holds a few digests at once, and the client a few copies of the last.
MAX_NUMBERS = 25_000_000


@dataclass(frozen=True)
class Compressed:
    """Rows that stand for others."""

    # As `with_ones` lays them out; scaled by √w unless there are `weights`.
    columns: Matrix
    weights: Vector | None
    clusters: tuple[Grouping, ...]
    absorbed: tuple[Grouping, ...]
    names: tuple[str, ...]
    constants: Vector  # each regressor's value where it could be the intercept, else NaN
    n_rows: int
    nobs: int

    def _check_size(self, n_clusters: int, n_cells: int) -> None:
        p = len(self.columns)
        rows = n_clusters * p + n_cells * bool(self.absorbed)
        if self.weights is not None:
            rows = 2 * p * n_cells
        if rows * p > MAX_NUMBERS:
            cells = f" and {n_cells:,} cells of absorbed levels" * bool(self.absorbed)
            cure = "" if self.weights is None else " pass weight_type='analytic',"
            raise FastSandwichError(
                f"The sums of {n_clusters:,} or more clusters{cells} on {p} columns would pass "
                f"the limit of {MAX_NUMBERS:,} numbers for a Dask frame. Cluster or absorb at a "
                f"coarser level,{cure} or fit in memory."
            )

    def again(self) -> "Compressed":
        """Return the rows compressed; `columns` may be overwritten."""
        codes = [grouping.codes for grouping in self.clusters]
        clusters = intersect(codes or [np.zeros(self.columns.shape[1], dtype=np.int64)])
        cells = intersect([clusters, *(grouping.codes for grouping in self.absorbed)])
        self._check_size(int(clusters.max()) + 1, int(cells.max()) + 1)
        if (weights := self.weights) is None:
            columns, origins = compress(self.columns, clusters, cells if self.absorbed else None)
        else:
            columns, weights, origins = compress_weighted(self.columns, weights, cells)
        kept = [
            tuple(replace(g, codes=g.codes[origins]) for g in groupings)
            for groupings in (self.clusters, self.absorbed)
        ]
        return replace(self, columns=columns, weights=weights, clusters=kept[0], absorbed=kept[1])


def _compressed(design: Design, kind: str | None) -> Compressed:
    weights, n = make_weights(design.weights, kind, bool(design.clusters)), len(design.index)
    sampling = kind == "sampling" and bool(design.clusters)
    return Compressed(
        with_ones(design.columns, weights, not sampling),
        design.weights if sampling else None,
        design.clusters,
        design.absorbed,
        design.names,
        np.array([x[0] if is_intercept(x) else np.nan for x in design.columns[:-1]]),
        n,
        count_observations(weights, n),
    ).again()


def _stack_labels(first: Grouping, second: Grouping) -> Grouping:
    labels = unite(first.name, first.labels, second.labels)
    codes = [positions(part.labels, labels)[part.codes] for part in (first, second)]
    return Grouping(first.name, np.concatenate(codes), labels)


def _stack(a: Compressed, b: Compressed) -> Compressed:
    return Compressed(
        np.hstack([a.columns, b.columns]),
        None if a.weights is None else np.append(a.weights, np.asarray(b.weights)),
        tuple(map(_stack_labels, a.clusters, b.clusters)),
        tuple(map(_stack_labels, a.absorbed, b.absorbed)),
        a.names,
        np.where(a.constants == b.constants, a.constants, np.nan),
        a.n_rows + b.n_rows,
        a.nobs + b.nobs,
    ).again()


class Digest(NamedTuple):
    """Compressed rows; or, while the levels are not yet settled, the categories seen."""

    rows: Compressed | None
    seen: dict[Factor, Seen]
    numeric: dict[str, bool]
    n_missing: int
    n_zero_weight: int
    undefined: Counter[str]


def merge(a: Digest, b: Digest) -> Digest:
    """Return the digest of the rows of both."""
    if (a.rows or a.seen) and (b.rows or b.seen) and (odd := a.seen.keys() ^ b.seen.keys()):
        raise mixed_types(odd.pop().label)
    for name, numeric in a.numeric.items():
        if b.numeric.get(name, numeric) != numeric:
            raise mixed_types(name)
    both = {factor: add_seen(a.seen[factor], b.seen[factor]) for factor in a.seen if b.seen}
    return Digest(
        merged(_stack, [a.rows, b.rows]),
        both or a.seen or b.seen,
        a.numeric | b.numeric,
        a.n_missing + b.n_missing,
        a.n_zero_weight + b.n_zero_weight,
        a.undefined + b.undefined,
    )


def digest(recipe: Recipe, kind: str | None, frame: pd.DataFrame) -> Digest | None:
    """Return the digest of a partition, under that convention for the weights."""
    readings = map(recipe.read, slices(frame, recipe.slice_rows()))
    parts = (Digest(_compressed(r.design, kind) if r.design else None, *r[1:]) for r in readings)
    return merged(merge, parts)
