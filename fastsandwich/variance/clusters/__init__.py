"""The cluster-robust sandwiches, CR0 to CR3, and the choice of how their blocks are solved."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Matrix, Vector
from fastsandwich.estimation.effects.basis import crossing_width
from fastsandwich.estimation.factorise import triangle
from fastsandwich.estimation.projection import Nested, Projection, find_nested, make_projection
from fastsandwich.estimation.solution import Solution
from fastsandwich.groups import Groups
from fastsandwich.variance.clusters.adjusted_rows import NoAdjustment, RowAdjustment, unadjusted
from fastsandwich.variance.clusters.by_levels import LevelAdjustment, level_adjustment
from fastsandwich.variance.clusters.by_rows import row_adjustment
from fastsandwich.variance.clusters.grams import GramAdjustment, gram_adjustment
from fastsandwich.variance.clusters.scaled import adjust_scaled
from fastsandwich.variance.residuals import ResidualCovariance
from fastsandwich.variance.sandwich import WARNING_OPERATIONS, Sandwich, undoes_variance
from fastsandwich.variance.suspects import lost_in_suspects

# The clusters' cross products are held while they have no more numbers than the solution itself.
# With smaller clusters the rows are the shorter description.
GRAM_SHARE = 1.0
# ... or while they are this few, which take less time than assembling any rows.
FEW_GRAM_NUMBERS = 50_000
# Reducing the rows to their levels costs about half as much as iterating on them all.
LEAST_ROWS_PER_REDUCED = 2
# The operations that Lanczos spends on a row, for each column of U and each regressor.
_LANCZOS_OPERATIONS = 100

Adjustment = GramAdjustment | LevelAdjustment | RowAdjustment | NoAdjustment


@dataclass(eq=False)
class ClusterSandwich(Sandwich):
    """CR0 to CR3."""

    solution: Solution
    clusters: Groups
    scale: float
    nested: tuple[Nested, ...]
    basis: Projection | None  # P, unless the adjustment had no need of it
    adjustment: Adjustment
    scores: Matrix  # a_s'û_s for each regressor's loading, shape (k, G)
    meat: Matrix
    lost: Matrix

    @cached_property
    def projection(self) -> Projection:  # type: ignore[override]
        return self.basis or make_projection(self.solution.q, self.solution.effects, self.nested)

    @cached_property
    def root(self) -> Matrix:  # type: ignore[override]
        return triangle(self.scores)

    def row_weights(self, loadings: Matrix) -> Matrix:
        return self.adjustment.row_weights(loadings)

    def of(self, solution: Solution) -> "ClusterSandwich":
        scores = self.adjustment.scores(solution.residuals)
        return replace(self, solution=solution, scores=scores, meat=_meat(scores))


def _meat(scores: Matrix) -> Matrix:
    with threads.serial_blas(scores.size * len(scores)):
        return np.asarray(scores @ scores.T)


def _searches_every_block(solution: Solution, nested: tuple[Nested, ...]) -> bool:
    """Return whether the absorbed effects' part in all the singular directions is cheap to find."""
    effects, (k, n) = solution.effects, solution.q.shape
    if effects is None:
        return True
    crossing = crossing_width(effects, [each.factor for each in nested[1:]])
    operations = n * crossing**2
    if not nested:
        operations += n * k * (k + crossing) * _LANCZOS_OPERATIONS
    return operations <= WARNING_OPERATIONS


def _room(projection: Projection) -> float:
    k, n = projection.q.shape
    return max(GRAM_SHARE * (k + 1) * n, FEW_GRAM_NUMBERS)


def suits_grams(projection: Projection, clusters: Groups, sampling: bool) -> bool:
    """Return whether the blocks are I + YCY' for a Y that is thin beside the clusters."""
    if projection.crossing is not None or (sampling and projection.nested):
        # Then each level of the largest factor would be a column of Y.
        return False
    width = projection.width * (2 if sampling else 1)
    return clusters.count * width**2 <= _room(projection)


def suits_levels(projection: Projection, clusters: Groups) -> bool:
    """Return whether a row for each nested level, and a few more, are the shorter description."""
    if len(projection.nested) != 1 or len(projection.nested[0].factor.terms) != 1:
        return False
    n_rows = projection.nested[0].factor.size + clusters.count * 2 * projection.width
    shorter = LEAST_ROWS_PER_REDUCED * n_rows <= len(clusters.codes)
    # Each half of Y may take the room that the adjusted rows would.
    return shorter and n_rows * projection.width <= _room(projection)


def choose_adjustment(
    solution: Solution, projection: Projection, clusters: Groups, power: float, w: Vector | None
) -> Adjustment:
    """Take cross products or the nested levels where they suit the design, and else the rows.

    `w` holds the sampling weights, where the blocks depend on them. Whether the first two keep
    their digits shows only in their eigenvalues, so the rows are also the fallback.
    Inverse-variance weights have a block of their own.
    """
    if undoes_variance(power) and (theta := solution.weights.block_scale) is not None:
        # The singular directions do not depend on Θ.
        lost = choose_adjustment(solution, projection, clusters, 0.0, None).lost
        adjusted = adjust_scaled(projection, clusters, np.broadcast_to(theta, clusters.codes.shape))
        return RowAdjustment(ResidualCovariance(projection), adjusted, lost)
    by_grams = suits_grams(projection, clusters, sampling=w is not None)
    # The Grams of Q alone cost no more than the bound, and serve the dof too.
    worth_bounding = power == 0 and (projection.further is not None or not by_grams)
    if worth_bounding and (as_they_are := unadjusted(projection, clusters)):
        return as_they_are
    if by_grams:
        adjustment = gram_adjustment(projection, clusters, power, w)
        if adjustment.directions.accurate:
            return adjustment
    elif w is not None and suits_levels(projection, clusters):
        by_levels = level_adjustment(projection, clusters, w)
        if by_levels is not None:
            return by_levels
    return row_adjustment(solution, projection, clusters, power, w)


def _adjust(
    solution: Solution, power: float, clusters: Groups, nested: tuple[Nested, ...]
) -> tuple[Projection | None, Adjustment]:
    """Return the adjustment, and P if that was needed."""
    if power == 0 and not _searches_every_block(solution, nested):
        return None, NoAdjustment(solution.q, clusters, lost_in_suspects(solution, clusters))
    basis = make_projection(solution.q, solution.effects, nested)
    w = solution.weights.working_variance if undoes_variance(power) else None
    if w is not None:
        # Their scale changes nothing, and this one keeps the blocks near I.
        w = w / w.mean()
    return basis, choose_adjustment(solution, basis, clusters, power, w)


def lost_directions(solution: Solution, clusters: Groups) -> Matrix:
    """Return the `lost` of a sandwich that adjusts nothing."""
    _, adjustment = _adjust(solution, 0.0, clusters, find_nested(solution.effects, clusters))
    return adjustment.lost


def cluster_sandwich(
    solution: Solution, power: float, clusters: Groups, scale: float
) -> ClusterSandwich:
    """Return the sandwich whose adjustment is this power of each cluster's block."""
    nested = find_nested(solution.effects, clusters)
    basis, adjustment = _adjust(solution, power, clusters, nested)
    scores = adjustment.scores(solution.residuals)
    return ClusterSandwich(
        solution, clusters, scale, nested, basis, adjustment, scores, _meat(scores), adjustment.lost
    )
