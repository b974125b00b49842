"""What a pass keeps of the rows: a few compressed ones, and counts. Digests merge."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastsandwich import limits
from fastsandwich.arrays import Vector
from fastsandwich.estimation.compression import Compressible, compress, compressible
from fastsandwich.estimation.least_squares import is_intercept
from fastsandwich.estimation.weights import Weights, make_weights
from fastsandwich.frontend.design import Design, Grouping
from fastsandwich.frontend.formula.rewrite import Factor
from fastsandwich.groups import Groups, intersect
from fastsandwich.model import groups_of, on_compressed
from fastsandwich.partitioned.levels import Seen, add_seen, mixed_types, positions, unite
from fastsandwich.partitioned.passes import merged, slices
from fastsandwich.partitioned.recipe import Recipe


@dataclass(frozen=True)
class Compressed:
    """Rows that stand for others."""

    rows: Compressible
    clusters: tuple[Grouping, ...]
    absorbed: tuple[Grouping, ...]
    names: tuple[str, ...]
    constants: Vector  # each regressor's value where it could be the intercept, else NaN
    n_rows: int
    nobs: int

    def _check_size(self, n_clusters: int, n_cells: int) -> None:
        width = len(self.rows.columns)
        height, cure = n_clusters * width, "or fit in memory"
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


def _compressed(design: Design, convention: type[Weights]) -> Compressed:
    weights = make_weights(convention, design.weights, len(design.index))
    return Compressed(
        compressible(design.columns, weights, clustered=bool(design.clusters)),
        design.clusters,
        design.absorbed,
        design.names,
        np.array([x[0] if is_intercept(x) else np.nan for x in design.columns[:-1]]),
        len(design.index),
        weights.nobs,
    ).again()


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


def digest(recipe: Recipe, convention: type[Weights], frame: pd.DataFrame) -> Digest | None:
    """Return the digest of a partition, under that convention for the weights."""
    readings = map(recipe.read, slices(frame, recipe.slice_rows()))
    parts = (
        Digest(_compressed(r.design, convention) if r.design else None, *r[1:]) for r in readings
    )
    return merged(merge, parts)
