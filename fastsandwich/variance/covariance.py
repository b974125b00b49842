"""The variance of contrasts under one estimator and one clustering."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from fastsandwich.arrays import Codes, Mask, Matrix, Vector
from fastsandwich.estimation.least_squares import Solution
from fastsandwich.groups import intersect, nested
from fastsandwich.kernels.clusters import cluster_sums
from fastsandwich.variance.clusters import ClusterSandwich
from fastsandwich.variance.lowrank import MAX_WORK, LowRankSandwich, local_levels, work
from fastsandwich.variance.rows import RowSandwich
from fastsandwich.variance.sandwich import Sandwich
from fastsandwich.variance.table import SCALES, Counts, Estimator

_TINY = 1e-300


def lengths(loadings: Matrix) -> Vector:
    """Return each loading's length, without the squares that could overflow."""
    return np.asarray(np.hypot.reduce(loadings, axis=1, initial=0.0))


def units(loadings: Matrix) -> Matrix:
    """Return the loadings scaled to length one."""
    return loadings / np.maximum(lengths(loadings), _TINY)[:, None]


def _counts(solution: Solution, clusterings: Sequence[Codes]) -> Counts:
    k_unnested = solution.rank
    if solution.effects and clusterings:
        # As fixest counts: an intercept, and each unnested factor's levels but one.
        k_unnested = len(solution.q) + 1 + sum(
            int(factor.max())
            for factor in solution.effects.factors
            if not any(nested(factor, codes) for codes in clusterings)
        )  # fmt: skip
    least = min((int(codes.max()) + 1 for codes in clusterings), default=solution.nobs)
    return Counts(solution.nobs, solution.rank, min(k_unnested, solution.nobs - 1), least, least)


def cluster_sandwich(
    solution: Solution, estimator: Estimator, codes: Codes, scale: float
) -> Sandwich:
    """Return the cheapest sandwich that is exact for this design."""
    power, effects = estimator.power, solution.effects
    assert not callable(power)
    w = solution.weights_of("sampling") if power == 0.5 else None
    with_factor, data = False, solution.data
    if effects and (power or effects.cheap):
        data, factor = solution.full_data, effects.factors[0]
        with_factor = not nested(factor, codes)
        if with_factor and not power:
            # Here the blocks would serve the warnings alone.
            widths = local_levels(factor, codes)[1] + len(data)
            with_factor = work(np.bincount(codes), widths) < MAX_WORK / 1000
        if w is not None and not with_factor:
            # A nested factor still drops out if the weights are constant within its levels.
            with_factor = not nested(factor, w.view(np.int64))
    if with_factor or w is not None:
        return LowRankSandwich(solution, codes, power, scale, w, with_factor)
    return ClusterSandwich(solution, codes, power, scale, data)


def _multiway_meat(
    solution: Solution, estimator: Estimator, clusterings: Sequence[Codes], counts: Counts
) -> Matrix:
    """Return the inclusion-exclusion sum of Cameron, Gelbach and Miller."""
    meat = np.zeros(solution.loadings.shape)
    for size in range(1, len(clusterings) + 1):
        for subset in combinations(clusterings, size):
            codes = intersect(subset)
            z = np.zeros((codes.max() + 1, len(meat)))
            cluster_sums(solution.q, solution.residuals, codes, z)
            meat -= (-1) ** size * SCALES[estimator.scale](counts._replace(g=len(z))) * (z.T @ z)
    return meat


class Variance:
    """V(l) = l' meat l, with the care that rounding needs."""

    def __init__(
        self,
        solution: Solution,
        estimator: Estimator,
        clusterings: Sequence[Codes],
        unclustered: Callable[[Solution, Estimator, float], Sandwich] = RowSandwich,
    ) -> None:
        self.solution, self.estimator = solution, estimator
        counts = _counts(solution, clusterings)
        self.scale = SCALES[estimator.scale](counts)
        self.sandwich: Sandwich | None = None
        self.repaired = False
        self._lost = np.zeros(solution.loadings.shape)
        if estimator.kind == "classical":
            self.meat = solution.sigma**2 * np.eye(len(solution.q))
        elif len(clusterings) > 1:
            self.meat = _multiway_meat(solution, estimator, clusterings, counts)
            self._repair()
            for codes in clusterings:
                self._lost += cluster_sandwich(solution, estimator, codes, 1.0).lost
        else:
            self.sandwich = (
                cluster_sandwich(solution, estimator, clusterings[0], self.scale)
                if clusterings
                else unclustered(solution, estimator, self.scale)
            )
            self.meat, self._lost = self.scale * self.sandwich.meat, self.sandwich.lost

    def _repair(self) -> None:
        """Set the covariance's negative eigenvalues to zero, as `vcovCL(fix = TRUE)` does."""
        values = np.linalg.eigvalsh(self.meat)
        self.repaired = bool(values[0] < -1e-12 * np.abs(values).max())
        if self.repaired:
            loadings = self.solution.loadings
            values, vectors = np.linalg.eigh(loadings @ self.meat @ loadings.T)
            root = np.linalg.solve(loadings, vectors * np.sqrt(np.maximum(-values, 0)))
            self.meat = self.meat + root @ root.T

    def rests_on_one(self, loadings: Matrix) -> Mask:
        """Return which contrasts depend on a direction that one row or cluster fits exactly."""
        if not np.count_nonzero(self._lost):
            return np.zeros(len(loadings), dtype=bool)
        unit = units(loadings)
        return np.asarray((unit @ self._lost * unit).sum(axis=1) > 1e-12)

    @property
    def floor(self) -> float:
        """The standard error of a unit loading that is zero up to rounding."""
        return 1e-10 * self.solution.sigma + 4 * self.solution.noise

    def errors(self, loadings: Matrix) -> Vector:
        """Return the standard errors, NaN where one is zero up to rounding."""
        length = lengths(loadings)
        unit = loadings / np.maximum(length, _TINY)[:, None]
        variance = np.vecdot(unit @ self.meat, unit)
        top = self.meat.trace()
        if self.sandwich is None:
            variance[variance < 1e-14 * top] = 0.0
        elif np.count_nonzero(small := variance < 1e-6 * top):
            # The quadratic form has lost digits where it is far below the meat's own size.
            variance[small] = self.scale * self.sandwich.squares(unit[small])
        if self.estimator.kind == "max":
            variance = np.maximum(variance, self.solution.sigma**2 * unit.any(axis=1))
        se = np.sqrt(variance)
        se[se <= (0.0 if self.estimator.kind == "classical" else self.floor)] = np.nan
        return se * length

    def matrix(self, loadings: Matrix) -> Matrix:
        """Return the covariance of the contrasts, NaN for those with no standard error."""
        se, covariance = self.errors(loadings), loadings @ self.meat @ loadings.T
        covariance = (covariance + covariance.T) / 2
        np.fill_diagonal(covariance, se**2)
        return np.where(np.isnan(se + se[:, None]), np.nan, covariance)
