"""Fit the dependence within clusters, in the direction where it bears on one coefficient.

The estimate's error is Σ x̃_s'u_s, with x̃ the regressor net of the others. However the errors of
a cluster depend on one another, by serial correlation or by shared effects, what counts is their
variance along d_s = x̃_s / |x̃_s|. The residuals' d_s'û_s show it, with no need of an order in time.
Each cluster gets one random shock, which gives d_s'u_s that variance.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastsandwich import limits
from fastsandwich.arrays import Matrix, Vector
from fastsandwich.variance.clusters import ClusterSandwich
from fastsandwich.variance.links import basis_sums

# Relative to the longest x̃_s, a shorter one than this is rounding noise, and has no direction.
_NO_DIRECTION = 1e-8
# Where the residuals keep less than this share of the shocks, the fit takes them up whole.
_UNSEEN = 1e-8
# The independent part keeps at least this share of its first estimate.
_LEAST_FACTOR = 0.02
# The two parts are fitted in turn. Each round cuts the error by about the rows in a cluster.
_ROUNDS = 10


class Shocks(NamedTuple):
    """The fitted dependence."""

    loadings: Vector  # of each row on its cluster's shock
    variance_factor: float  # what is left of the rows' independent variances


class _Directions(NamedTuple):
    """The d_s, and how much of each the fit takes up."""

    d: Vector  # by row
    lengths: Vector  # |x̃_s|
    b: Matrix  # Z_s'd_s

    @property
    def leverage(self) -> Vector:
        """d_s'P d_s."""
        return np.asarray(np.einsum("sj,sj->s", self.b, self.b))

    def seen(self, variances: Vector) -> Vector:
        """Return E(d_s'û_s)² for shocks along each d_t: Σ_t variances_t (d_s'(I − P)d_t)²."""
        through_fit = np.einsum("sj,sj->s", self.b @ (self.b.T * variances @ self.b), self.b)
        return np.asarray(variances * (1 - 2 * self.leverage) + through_fit)


def _directions(sandwich: ClusterSandwich, regressor: Vector) -> _Directions:
    lengths = np.sqrt(sandwich.total(regressor**2))
    lengths[lengths < _NO_DIRECTION * lengths.max()] = 0.0
    d = regressor / np.where(lengths > 0, lengths, np.inf)[sandwich.clusters.codes]
    return _Directions(d, lengths, _fitted_part(sandwich, d))


def _pooled_rate(directions: _Directions, excess: Vector, growth: Vector) -> float:
    """Return the rate at which shocks of variance rate · growth explain the excess of (d_s'û_s)².

    A few treated clusters carry the estimate, but show its variance poorly. The others show it
    well, if they are alike. Weights |x̃_s| give each of the two groups about half the say.
    """
    live = directions.lengths > 0
    say = np.divide(directions.lengths, growth, out=np.zeros(len(growth)), where=live)
    expected = say * directions.seen(growth)
    if expected.sum() <= _UNSEEN * directions.lengths.sum():
        return 0.0
    # Negative dependence is left out. It would only flatter the intervals.
    rate = max((say * excess).sum() / expected.sum(), 0.0)
    # A variance that comes out too low flatters an interval more than one too high harms it. On
    # ν dof, the reciprocal of an estimate is too large by about 1 + 2/ν.
    dof = expected.sum() ** 2 / np.square(expected).sum()
    return float(rate * (1 + 2 / dof))


def fit_shocks(
    sandwich: ClusterSandwich,
    regressor: Vector,
    variance: Vector,
    level: Vector,
    copies: Vector,
    gap: Vector,
) -> Shocks:
    """Return loadings level + slope_s d_s that match the d_s'û_s and the sum of squares of û.

    Args:
        regressor: x̃, scaled by √w as the other vectors are.
        variance: A first estimate of each row's independent variance.
        level: Each row's loading on a random cluster effect.
        copies: How many rows each stands for. The variance and the loadings are those of one.
        gap: 1 − h, of one copy.
    """
    root, total_variance = np.sqrt(copies), variance + level**2
    level = level * root
    residuals = sandwich.solution.residuals
    directions = _directions(sandwich, regressor)
    d = directions.d
    level_along = sandwich.total(d * level)
    independent_along = sandwich.total(d**2 * variance)
    # As in a design effect, the excess grows with the number of rows that carry d_s.
    rows_carrying = sandwich.total(np.abs(d) * root) ** 2
    growth = rows_carrying * sandwich.total(d**2 * total_variance)
    beyond_level = sandwich.total(d * residuals) ** 2 - directions.seen(level_along**2)
    independent_seen = independent_along * (1 - directions.leverage)

    level_fitted = _fitted_part(sandwich, level)
    squares_beyond_level = np.square(residuals).sum() - np.square(level).sum()
    independent_squares = (variance * copies * gap).sum()
    factor = 1.0
    for _ in range(_ROUNDS):
        rate = _pooled_rate(directions, beyond_level - factor * independent_seen, growth)
        along = np.copysign(np.sqrt(level_along**2 + rate * growth), level_along)
        slopes = along - level_along
        added = rate * growth.sum()
        fitted = np.square(level_fitted + slopes[:, None] * directions.b).sum()
        factor = max((squares_beyond_level - added + fitted) / independent_squares, _LEAST_FACTOR)
    return Shocks((level + slopes[sandwich.clusters.codes] * d) / root, float(factor))


def _fitted_part(sandwich: ClusterSandwich, v: Vector) -> Matrix:
    """Return Z_s'v_s for a basis Z of the regressors and of the effects that link the clusters."""
    projection, clusters = sandwich.projection, sandwich.clusters
    factor = projection.crossing
    if factor and not limits.RESAMPLING_NUMBERS.allows(factor.size * clusters.count):
        # A factor this large is left out. The shocks then come out too small, by about the share
        # of a level's rows that one cluster holds.
        projection = replace(projection, crossing=None)
    return basis_sums(projection, clusters, v)
