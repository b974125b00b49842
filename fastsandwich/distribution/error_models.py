"""The covariance Ω of the errors that each rule for degrees of freedom assumes."""

from typing import NamedTuple

import numpy as np

from fastsandwich.arrays import ONE, Vector
from fastsandwich.distribution.rules import KnownErrors, Rule, two_arms
from fastsandwich.estimation.least_squares import Solution
from fastsandwich.groups import Groups
from fastsandwich.variance.rows import Whole, all_rows, leverage_gaps
from fastsandwich.variance.sandwich import inverse_power


class ErrorModel(NamedTuple):
    """Ω = diag(variance) + shared · z_s z_s' within each cluster, for the scaled rows."""

    variance: Vector | None = None  # None is the identity
    shared: float = 0.0
    z: Vector = ONE

    def times(self, v: Vector, clusters: Groups | None) -> Vector:
        """Return Ωv."""
        own = v if self.variance is None else v * self.variance
        if not self.shared or clusters is None:
            return own
        return np.asarray(own + self.shared * self.z * clusters.total(v, self.z)[clusters.codes])

    def near_one(self) -> "ErrorModel":
        """Return Ω scaled so that its fourth powers stay in range. The dof do not change."""
        if self.variance is None:
            return self
        size = self.variance.max() + abs(self.shared) * np.abs(self.z).max() ** 2 or 1.0
        return ErrorModel(self.variance / size, self.shared / size, self.z)


def _random_effects(solution: Solution, clusters: Groups) -> ErrorModel:
    """Return Imbens and Kolesár's Ω̂: ρ is the mean product of two residuals of one cluster."""
    counter, working = solution.weights.counter, solution.weights.working_variance
    working = ONE if working is None else working
    u = solution.residuals / np.sqrt(working)
    u /= np.abs(u).max() or 1.0
    squares = np.square(u).sum()
    pairs = np.square(np.rint(clusters.total(counter, counter))).sum() - solution.nobs
    rho = (np.square(clusters.total(u, counter)).sum() - squares) / pairs if pairs else 0.0
    own = max(squares / solution.nobs - rho, 0.0)
    return ErrorModel(own * working, rho, counter * np.sqrt(working))


def _known(solution: Solution, errors: KnownErrors) -> ErrorModel:
    variance = np.atleast_1d(np.asarray(errors.variance, dtype=float))
    weights = solution.weights
    return ErrorModel(variance * weights.error_scale, errors.cluster_variance, weights.root)


def _by_residual(solution: Solution, whole: Whole) -> ErrorModel:
    """Return Ω = diag(û²/(1 − h))."""
    copies = solution.weights.copies
    squares = solution.residuals**2 if copies is None else solution.residuals**2 / copies
    return ErrorModel(squares * inverse_power(leverage_gaps(solution, whole), 1.0))


def _by_arm(solution: Solution) -> ErrorModel:
    """Return each of two groups' sample variance."""
    arms = two_arms(solution, "dof='Welch'").astype(np.int64)
    sizes = np.bincount(arms, solution.weights.copies)
    return ErrorModel((np.bincount(arms, solution.residuals**2) / (sizes - 1))[arms])


def error_model(
    solution: Solution, clusters: Groups | None, rule: Rule, whole: Whole | None = None
) -> ErrorModel:
    """Return the rule's Ω. With `whole`, the solution is one block of the rows."""
    if isinstance(rule, KnownErrors):
        return _known(solution, rule)
    if rule == "IK" and clusters is not None:
        return _random_effects(solution, clusters)
    if rule == "Satterthwaite":
        return _by_residual(solution, whole or all_rows(solution))
    if rule == "Welch":
        return _by_arm(solution)
    return ErrorModel(solution.weights.working_variance)
