"""A model solved on compressed rows. With clusters it never needs the real ones again."""

from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from fastsandwich.distribution.rules import KnownErrors, Rule
from fastsandwich.distribution.traces import Sums
from fastsandwich.errors import FastSandwichError
from fastsandwich.estimation.compression import as_regression
from fastsandwich.estimation.least_squares import Solution, solve
from fastsandwich.estimation.weights import Weights, find_convention
from fastsandwich.frontend.design import Design, Grouping
from fastsandwich.frontend.sample import no_rows_left
from fastsandwich.groups import intersect
from fastsandwich.model import Choices, Model, absorbed_of, check_tolerance, groups_of
from fastsandwich.partitioned.arguments import attach_clusters
from fastsandwich.partitioned.digest import Compressed, Digest, digest, merge
from fastsandwich.partitioned.levels import positions
from fastsandwich.partitioned.passes import reduce_partitions
from fastsandwich.partitioned.projector import changed
from fastsandwich.partitioned.recipe import Recipe
from fastsandwich.partitioned.rows import Rows
from fastsandwich.partitioned.unclustered import PartitionedSandwich, partitioned_sandwich
from fastsandwich.variance.covariance import Variance
from fastsandwich.variance.estimate import estimate_variance


def _check(choices: Choices, ways: int) -> None:
    """Raise for a bad option now, and not after a pass over the data."""
    estimator, rule, _ = choices.resolve(ways)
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
        super().__init__(design, solution, choices, variance=variance)

    def _estimate_variance(self) -> Variance:
        unclustered = partial(partitioned_sandwich, self._rows)
        return estimate_variance(self.solution, self.estimator, self.clusterings, unclustered)

    def on_rows(self, what: str, cure: str = "Fit") -> NoReturn:
        raise FastSandwichError(
            f"{what} needs the rows in memory, and this fit is of a Dask frame. {cure} on "
            "data.compute(), or on a sample of it."
        )

    def residual_quartiles(self) -> None:
        return None

    def by_row(self, name: str) -> Any:
        return self._rows.series(name)

    def _make_sums(self, rule: Rule) -> Sums:
        if isinstance(self.sandwich, PartitionedSandwich):
            return self.sandwich.sums(rule)
        return super()._make_sums(rule)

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
        convention, recipe, found = _read(data, recipe, choices)
        absent = self._rows.n_rows - (found.rows.n_rows if found.rows else 0)
        if absent < 0:
            raise changed()
        if absent:
            raise FastSandwichError(
                f"The cluster is missing on {absent:,} rows that the fit uses. Pass cluster= to "
                "fit(), which drops those rows."
            )
        return _solve(data, recipe, convention, found, choices, self._collinear_tol)


def _read(data: Any, recipe: Recipe, choices: Choices) -> tuple[type[Weights], Recipe, Digest]:
    """Make a pass, and a second one if the first met categories and could but count them."""
    _check(choices, len(recipe.clusters))
    convention = find_convention(choices.weight_type, bool(recipe.weights), bool(recipe.clusters))
    found = reduce_partitions(recipe.select(data), partial(digest, recipe, convention), merge)
    if found is None:
        raise no_rows_left(0, 0)
    if found.seen:
        recipe = replace(recipe, levels={f: seen.used() for f, seen in found.seen.items()})
        recipe.encoder.check_size(1)
        return _read(data, recipe, choices)
    return convention, recipe, found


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
        codes, count = intersect([groups_of(parts[factor]) for factor in factors])
        name = ":".join(factor.label for factor in factors)
        effects.append(Grouping(name, codes, pd.RangeIndex(count)))
    return tuple(effects)


def _solve(
    data: Any,
    recipe: Recipe,
    convention: type[Weights],
    found: Digest,
    choices: Choices,
    tol: float,
) -> PartitionedModel:
    if (rows := found.rows) is None:
        raise no_rows_left(found.n_missing, found.n_zero_weight)
    width, effects = len(rows.names) + 1, _effects(recipe, rows)
    intercept = next(iter(np.flatnonzero(np.isfinite(rows.constants)).tolist()), None)
    regression = as_regression(
        rows.rows, width, convention, rows.nobs, absorbed_of(effects), intercept
    )
    solution = solve(regression, tol)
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
        subset=recipe.subset.name if recipe.subset else None,
    )
    far = Rows(data, recipe, solution, rows.rows.columns[:width], rows.absorbed, rows.n_rows)
    return PartitionedModel(design, solution, choices, far, tol)


def fit_partitions(data: Any, recipe: Recipe, choices: Choices, collinear_tol: float) -> Model:
    """Return the model of a Dask frame, with the warnings that the same rows give in memory."""
    check_tolerance(collinear_tol)
    convention, recipe, found = _read(data, recipe, choices)
    for label, count in found.undefined.items():
        recipe.evaluator.note_undefined(label, count)
    model = _solve(data, recipe, convention, found, choices, collinear_tol)
    model.warn_of_dropped()
    return model
