"""A model solved on compressed rows. With clusters it never needs the real ones again."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from fastsandwich.distribution.rules import KnownErrors, Rule
from fastsandwich.distribution.traces import Sums
from fastsandwich.errors import FastSandwichError
from fastsandwich.estimation.compression import as_regression
from fastsandwich.estimation.least_squares import with_responses
from fastsandwich.estimation.solution import Solution
from fastsandwich.estimation.weights import InverseVariance, Weights, find_convention
from fastsandwich.family import Family, Member
from fastsandwich.frontend.batches import ungrouped_notes
from fastsandwich.frontend.design import Design, FirstStage, Grouping, Outcome
from fastsandwich.frontend.formula.encode import Levels
from fastsandwich.frontend.frames.dtypes import label_codes
from fastsandwich.frontend.sample import group_name, no_rows_left
from fastsandwich.groups import intersect
from fastsandwich.model import Choices, Model, absorbed_of, estimate, groups_of
from fastsandwich.partitioned.arguments import Column, attach_clusters
from fastsandwich.partitioned.digest import Compressed, Digest, Survey, merge, survey
from fastsandwich.partitioned.levels import mixed_types, positions, unite
from fastsandwich.partitioned.passes import reduce_partitions
from fastsandwich.partitioned.recipe import Recipe, changed
from fastsandwich.partitioned.rows import Rows
from fastsandwich.partitioned.unclustered import PartitionedSandwich, partitioned_sandwich
from fastsandwich.variance.covariance import Variance
from fastsandwich.variance.estimate import estimate_variance


def _check(choices: Choices, ways: int) -> None:
    """Raise for a bad option now, and not after a pass over the data."""
    estimator, rule, _ = choices.resolve(ways)
    if estimator.pairs_rows or (estimator.kind == "Hansen" and not ways):
        cure = "Fit on data.compute()" if estimator.pairs_rows else "Pass cluster=, or use 'HC3'"
        raise FastSandwichError(f"vcov={estimator.name!r} needs the rows in memory. {cure}.")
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
        like: Model | None = None,
    ) -> None:
        self._rows, self._collinear_tol = rows, collinear_tol
        super().__init__(design, solution, choices, like=like)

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

    def _first_stage(self, position: int, like: Model) -> Model:
        assert self.solution.stages is not None
        design, solution = (
            self.design.of_first_stage(position),
            self.solution.stages.first[position],
        )
        rows = self._rows.of_first_stage(position)
        return PartitionedModel(design, solution, self.choices, rows, self._collinear_tol, like)

    def _under(self, choices: Choices) -> Model:
        _check(choices, len(self.design.clusters))
        return PartitionedModel(
            self.design, self.solution, choices, self._rows, self._collinear_tol, like=self
        )

    def _reclustered(self, cluster: Any, choices: Choices) -> Model:
        """Compress the same rows again, by other clusters."""
        old = self._rows.recipe
        data, clusters = attach_clusters(self._rows.data, cluster)
        recipe = replace(old, clusters=clusters, required=(*old.required, *old.clusters))
        reading = _read(data, recipe, choices, self._collinear_tol)
        found = [digest.rows.n_rows for _, digest in reading.found.digests if digest.rows]
        absent = self._rows.n_rows - sum(found)
        if absent < 0:
            raise changed()
        if absent:
            raise FastSandwichError(
                f"The cluster is missing on {absent:,} rows that the fit uses. Pass cluster= to "
                "fit(), which drops those rows."
            )
        model = reading.family().only()
        if model.design.roles and not self.design.roles:
            # This model is a first stage.
            (outcome,) = self.design.outcomes
            return model.first_stages[model.design.roles.endogenous.index(outcome.name)]
        return model


def _settled(recipe: Recipe, found: Survey) -> Recipe:
    """Return the recipe with the levels that each member's rows have."""
    levels: dict[Member, Levels] = {}
    for group, digest in found.digests:
        used = {factor: seen.used() for factor, seen in digest.seen.items()}
        levels |= {Member(group, name): used for name in digest.outcomes}
    return replace(recipe, levels=levels)


def _read(data: Any, recipe: Recipe, choices: Choices, collinear_tol: float) -> "_Read":
    """Make a pass, and a second one if the first met categories and could but count them."""
    _check(choices, len(recipe.clusters))
    if recipe.formula.n_endogenous and not recipe.clusters:
        raise FastSandwichError(
            "Instruments on a Dask frame need cluster=. Without it, fit on data.compute()."
        )
    convention = find_convention(choices.weight_type, bool(recipe.weights), bool(recipe.clusters))
    if convention is InverseVariance:
        raise FastSandwichError(
            "weight_type='inverse_variance' needs the rows in memory. On a Dask frame use "
            "'analytic', which differs in CR2 alone."
        )
    found = reduce_partitions(recipe.select(data), partial(survey, recipe, convention), merge)
    if found is None:
        raise no_rows_left(0, 0)
    recipe = replace(recipe, orders=found.orders)
    if not any(digest.seen for _, digest in found.digests):
        return _Read(data, recipe, convention, found, choices, collinear_tol)
    recipe = _settled(recipe, found)
    for group, digest in found.digests:
        recipe.encoder(Member(group, digest.outcomes[0])).check_size(1)
    return _read(data, recipe, choices, collinear_tol)


def _in_order(labels: pd.Index, dtype: Any) -> pd.Index:
    """Return labels in the order of their column's categories, where Dask knows those."""
    if not isinstance(dtype, pd.CategoricalDtype):
        return labels
    ranks = positions(labels, dtype.categories)
    return labels if ranks.min() < 0 else labels[ranks.argsort()]


def _placed(grouping: Grouping, among: pd.Index) -> Grouping:
    """Return the clusters in the order that they have among those of all the members."""
    places = positions(grouping.labels, among)
    order = places.argsort()
    codes = order.argsort()[grouping.codes]
    return Grouping(grouping.name, codes, grouping.labels[order], places=places[order])


def _effects(recipe: Recipe, rows: Compressed) -> tuple[Grouping, ...]:
    """Put the absorbed interactions together again."""
    parts, effects = dict(zip(recipe.effects, rows.absorbed, strict=True)), []
    for factors in recipe.formula.absorbed:
        codes, count = intersect([groups_of(parts[factor]) for factor in factors])
        name = ":".join(factor.label for factor in factors)
        effects.append(Grouping(name, codes, pd.RangeIndex(count)))
    return tuple(effects)


@dataclass(frozen=True)
class _Read:
    """A frame that has been read, and the options under which to solve it."""

    data: Any
    recipe: Recipe
    convention: type[Weights]
    found: Survey
    choices: Choices
    collinear_tol: float

    def _dtype(self, column: Column) -> Any:
        return self.data._meta[column.key].dtype

    @cached_property
    def _cluster_labels(self) -> list[pd.Index]:
        """For each clustering, the labels that any member has."""
        members = [digest.rows.clusters for _, digest in self.found.digests if digest.rows]
        return [
            _in_order(
                reduce(partial(unite, column.name), [each.labels for each in groupings]),
                self._dtype(column),
            )
            for column, *groupings in zip(self.recipe.clusters, *members, strict=True)
        ]

    def _sorted_groups(self) -> list[Hashable]:
        groups, by = list(self.found.groups), self.recipe.by
        if len(groups) < 2:
            return groups
        ranks = []
        by_column = zip(*groups, strict=True) if len(by) > 1 else [groups]  # type: ignore[arg-type]
        for column, labels in zip(by, by_column, strict=True):
            codes, distinct = label_codes(pd.Series(labels, name=column.name))
            if len(distinct) < len(set(labels)):
                # Such as 1 in one partition and "1" in another, which were summed apart.
                raise mixed_types(column.name)
            ranks.append(positions(distinct, _in_order(distinct, self._dtype(column)))[codes])
        return [groups[i] for i in np.lexsort(ranks[::-1])]

    def _design(self, member: Member, digest: Digest, effects: tuple[Grouping, ...]) -> Design:
        recipe, rows = self.recipe, digest.rows
        assert rows is not None
        by = [column.name for column in recipe.by]
        encoder, first_stage = recipe.encoder(member), None
        if rows.roles is not None:
            text = recipe.formula.first_stage_text
            first_stage = FirstStage(rows.roles, text, encoder.of_first_stage())
        return Design(
            columns=np.empty((0, 0)),
            names=rows.names,
            outcomes=(Outcome(member.outcome, recipe.formula.texts[member.outcome]),),
            offset=None,
            weights=None,
            weight_name=recipe.weights.name if recipe.weights else None,
            clusters=tuple(map(_placed, rows.clusters, self._cluster_labels)),
            absorbed=effects,
            index=pd.RangeIndex(rows.n_rows),
            rows=None,
            n_missing=digest.n_missing,
            n_zero_weight=digest.n_zero_weight,
            encode=encoder,
            source=None,
            subset=recipe.subset.name if recipe.subset else None,
            group=group_name(by, member.group) if by else None,
            bases=rows.bases,
            origins=rows.origins,
            first_stage=first_stage,
        )

    def _solve(self, group: Hashable, digest: Digest, outcomes: Sequence[str]) -> list[Model]:
        if digest.failure:
            raise FastSandwichError(digest.failure)
        if (rows := digest.only(outcomes).rows) is None:
            raise no_rows_left(digest.n_missing, digest.n_zero_weight)
        width, effects = rows.width, _effects(self.recipe, rows)
        intercept = next(iter(np.flatnonzero(np.isfinite(rows.constants)).tolist()), None)
        regression = as_regression(
            rows.rows, width, self.convention, rows.nobs, absorbed_of(effects), intercept
        )
        models: list[Model] = []
        for j, solution in enumerate(estimate(regression, rows.roles, self.collinear_tol)):
            member = Member(group, outcomes[j])
            columns = partial(with_responses, rows.rows.columns[-width:], len(outcomes), [j])
            recipe = self.recipe.only(member)
            far = Rows(self.data, recipe, solution, columns, rows.absorbed, rows.n_rows, rows.roles)
            design, like = self._design(member, digest, effects), models[0] if models else None
            models.append(
                PartitionedModel(design, solution, self.choices, far, self.collinear_tol, like)
            )
        return models

    def family(self) -> Family:
        """Return every member's model."""
        family = Family(tuple(column.name for column in self.recipe.by), self.recipe.outcomes)
        if family.by:
            family.notes = ungrouped_notes(
                family.by, len(self.found.groups), self.found.n_ungrouped
            )
        for group in self._sorted_groups():
            for digest in self.found.groups[group]:
                family.add(group, digest.outcomes, partial(self._solve, group, digest))
        return family


def fit_partitions(data: Any, recipe: Recipe, choices: Choices, collinear_tol: float) -> Family:
    """Return the models of a Dask frame, with the warnings that the same rows give in memory."""
    reading = _read(data, recipe, choices, collinear_tol)
    for label, count in reading.found.undefined.items():
        recipe.evaluator.note_undefined(label, count)
    return reading.family()
