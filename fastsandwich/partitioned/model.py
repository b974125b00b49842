"""A model solved on compressed rows. With clusters it never needs the real ones again."""

from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from fastsandwich.arrays import Matrix, Vector
from fastsandwich.distribution.rules import KnownErrors, Rule, find_rule
from fastsandwich.errors import FastSandwichError, check_level
from fastsandwich.estimation.compression import new_weights, tally_of
from fastsandwich.estimation.least_squares import Solution, solve
from fastsandwich.estimation.weights import convention
from fastsandwich.frontend.design import Design, Grouping
from fastsandwich.frontend.sample import no_rows_left
from fastsandwich.groups import intersect
from fastsandwich.model import Choices, Model, check_tolerance
from fastsandwich.partitioned.arguments import attach_clusters
from fastsandwich.partitioned.blocked import BlockedSandwich
from fastsandwich.partitioned.digest import Compressed, Digest, digest, merge
from fastsandwich.partitioned.levels import positions
from fastsandwich.partitioned.passes import reduce_partitions
from fastsandwich.partitioned.projector import changed
from fastsandwich.partitioned.recipe import Recipe
from fastsandwich.partitioned.rows import Rows
from fastsandwich.variance.covariance import Variance
from fastsandwich.variance.table import find_estimator


def _check(choices: Choices, ways: int) -> None:
    """Raise for a bad option now, and not after a pass over the data."""
    check_level(choices.level)
    estimator = find_estimator(choices.vcov, ways)
    rule = find_rule(choices.dof, estimator, ways)
    if estimator.name == "Neyman" or rule == "Welch" or isinstance(rule, KnownErrors):
        raise FastSandwichError(
            "Neyman, Welch and KnownErrors are not available for a Dask frame. Use vcov='HC2', "
            "which equals Neyman, with dof='BM' or 'Satterthwaite'."
        )


class PartitionedModel(Model):
    """The model of a Dask frame. Without clusters its sandwich makes passes over the rows."""

    def __init__(
        self,
        design: Design,
        solution: Solution,
        choices: Choices,
        rows: Rows,
        collinear_tol: float,
        variance: Variance | None = None,
    ) -> None:
        self._rows, self._collinear_tol = rows, collinear_tol
        super().__init__(design, solution, choices, variance)

    def _estimate_variance(self) -> Variance:
        clusterings = [grouping.codes for grouping in self.design.clusters]
        unclustered = partial(BlockedSandwich, self._rows)
        return Variance(self.solution, self.estimator, clusterings, unclustered)

    def on_rows(self, what: str, cure: str = "Fit") -> NoReturn:
        raise FastSandwichError(
            f"{what} needs the rows in memory, and this fit is of a Dask frame. {cure} on "
            "data.compute(), or on a sample of it."
        )

    def residual_quartiles(self) -> None:
        return None

    def by_row(self, name: str) -> Any:
        return self._rows.series(name)

    def _matched_dof(self, loadings: Matrix) -> Vector:
        if isinstance(self.sandwich, BlockedSandwich):
            return self.sandwich.matched_dof(loadings, self.rule)
        return super()._matched_dof(loadings)

    def joint_dof(self, unit: Matrix, rule: Rule) -> float:
        if isinstance(self.sandwich, BlockedSandwich):
            return self.sandwich.joint_dof(unit, rule)
        return super().joint_dof(unit, rule)

    def _under(self, choices: Choices) -> Model:
        _check(choices, len(self.design.clusters))
        return PartitionedModel(
            self.design, self.solution, choices, self._rows, self._collinear_tol, self.variance
        )

    def _reclustered(self, cluster: Any, choices: Choices) -> Model:
        """Compress the same rows again, by other clusters."""
        old = self._rows.recipe
        data, clusters = attach_clusters(self._rows.data, cluster)
        recipe = replace(old, clusters=clusters, required=(*old.required, *old.clusters))
        kind, recipe, found = _read(data, recipe, choices)
        absent = self._rows.n_rows - (found.rows.n_rows if found.rows else 0)
        if absent < 0:
            raise changed()
        if absent:
            raise FastSandwichError(
                f"The cluster is missing on {absent:,} rows that the fit uses. Pass cluster= to "
                "fit(), which drops those rows."
            )
        return _solve(data, recipe, kind, found, choices, self._collinear_tol)


def _read(data: Any, recipe: Recipe, choices: Choices) -> tuple[str | None, Recipe, Digest]:
    """Make a pass, and a second one if the first met categories and could but count them."""
    _check(choices, len(recipe.clusters))
    kind = convention(choices.weight_type, bool(recipe.weights), bool(recipe.clusters))
    found = reduce_partitions(recipe.select(data), partial(digest, recipe, kind), merge)
    if found is None:
        raise no_rows_left(0, 0)
    if found.seen:
        recipe = replace(recipe, levels={f: seen.used() for f, seen in found.seen.items()})
        recipe.encoder.check_size(1)
        return _read(data, recipe, choices)
    return kind, recipe, found


def _in_order(grouping: Grouping, dtype: Any) -> Grouping:
    """Return the clusters in the order of their column's categories, where Dask knows those."""
    if not isinstance(dtype, pd.CategoricalDtype):
        return grouping
    ranks = positions(grouping.labels, dtype.categories)
    if ranks.min() < 0:
        return grouping
    order = ranks.argsort()
    return Grouping(grouping.name, order.argsort()[grouping.codes], grouping.labels[order])


def _effects(recipe: Recipe, rows: Compressed) -> tuple[Grouping, ...]:
    """Put the absorbed interactions together again."""
    parts, effects = dict(zip(recipe.effects, rows.absorbed, strict=True)), []
    for factors in recipe.formula.absorbed:
        codes = intersect([parts[factor].codes for factor in factors])
        name = ":".join(factor.label for factor in factors)
        effects.append(Grouping(name, codes, pd.RangeIndex(codes.max() + 1)))
    return tuple(effects)


def _solve(
    data: Any, recipe: Recipe, kind: str | None, found: Digest, choices: Choices, tol: float
) -> PartitionedModel:
    if (rows := found.rows) is None:
        raise no_rows_left(found.n_missing, found.n_zero_weight)
    columns, extra = np.split(rows.columns, [len(rows.names) + 1])
    intercept = next(iter(np.flatnonzero(np.isfinite(rows.constants)).tolist()), None)
    tally, effects = tally_of(extra, rows.weights, intercept, rows.nobs), _effects(recipe, rows)
    weights = new_weights(rows.weights, kind, columns.shape[1])
    solution = solve(columns.copy(), weights, [g.codes for g in effects], tol, tally)
    dtypes = [data._meta[column.key].dtype for column in recipe.clusters]
    design = Design(
        columns=solution.data,
        names=rows.names,
        response=recipe.formula.response.label,
        formula=recipe.text,
        offset=None,
        weights=None,
        weight_name=recipe.weights.name if recipe.weights else None,
        clusters=tuple(map(_in_order, rows.clusters, dtypes)),
        absorbed=effects,
        index=pd.RangeIndex(rows.n_rows),
        n_missing=found.n_missing,
        n_zero_weight=found.n_zero_weight,
        encode=recipe.encoder,
        source=None,
    )
    far = Rows(data, recipe, solution, columns, rows.absorbed, rows.n_rows)
    return PartitionedModel(design, solution, choices, far, tol)


def fit_partitions(data: Any, recipe: Recipe, choices: Choices, collinear_tol: float) -> Model:
    """Return the model of a Dask frame, with the warnings that the same rows give in memory."""
    check_tolerance(collinear_tol)
    kind, recipe, found = _read(data, recipe, choices)
    for label, count in found.undefined.items():
        recipe.evaluator.note_undefined(label, count)
    model = _solve(data, recipe, kind, found, choices, collinear_tol)
    model.warn_of_dropped()
    return model
