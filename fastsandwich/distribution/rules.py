"""The rules for degrees of freedom: fixed counts, and K = tr(T)² / tr(T²) under a model Ω."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from fastsandwich.arrays import Mask, Matrix, Vector
from fastsandwich.distribution.traces import ErrorModel, fused_traces, wishart_dof
from fastsandwich.errors import FastSandwichError, choose
from fastsandwich.estimation.least_squares import Solution
from fastsandwich.variance.covariance import units
from fastsandwich.variance.sandwich import Sandwich, inverse_power
from fastsandwich.variance.table import Estimator

COUNTED = {"normal": "normal distribution", "residual": "n - k", "clusters": "G - 1"}
MATCHED = {
    "BM": "Bell-McCaffrey",
    "IK": "Imbens-Kolesar",
    "Satterthwaite": "Satterthwaite",
    "Welch": "Welch",
}


@dataclass(frozen=True, eq=False)
class KnownErrors:
    """The true covariance of the errors, Ω = diag(variance) + cluster_variance within clusters.

    As `dof` it gives the infeasible K* = tr(G'ΩG)² / tr((G'ΩG)²). `variance` is a number, or a
    vector with an entry for each row.

    >>> KnownErrors(1.0, cluster_variance=0.5).cluster_variance
    0.5
    """

    variance: ArrayLike
    cluster_variance: float = 0.0

    def __post_init__(self) -> None:
        try:
            values, shared = np.asarray(self.variance, dtype=float), float(self.cluster_variance)
        except (TypeError, ValueError):
            values, shared = np.array(np.nan), np.nan
        known = values[~np.isnan(values)]
        valid = values.ndim < 2 and known.size and np.isfinite(known).all() and known.min() >= 0
        if not valid or not 0 <= shared < np.inf or not (shared or known.any()):
            raise FastSandwichError(
                "KnownErrors needs a variance (a number or a vector) and a cluster_variance (a "
                "number) that are finite, not negative and not all zero."
            )


Rule = str | float | KnownErrors


def two_arms(solution: Solution, what: str) -> Mask:
    """Return the two groups that Neyman's variance and Welch's dof compare, or raise."""
    counts = solution.weights_of("frequency")
    if solution.arms is None or (solution.weights and counts is None):
        raise FastSandwichError(
            f"{what} needs an intercept and one binary regressor, with no other term and no "
            "analytic or sampling weights. Use vcov='HC2' with dof='BM', which generalises it."
        )
    if np.bincount(solution.arms, counts).min() < 2:
        raise FastSandwichError(f"{what} needs at least two rows in each group. Use vcov='HC2'.")
    return solution.arms


def find_rule(dof: Rule | None, estimator: Estimator, ways: int) -> Rule:
    """Return the rule that `dof` means for this estimator and number of clusterings, or raise."""
    if dof is None:
        return estimator.dof or ("clusters" if ways else "residual")
    if isinstance(dof, Real) and not isinstance(dof, bool):
        if not float(dof) > 0:
            raise FastSandwichError(f"A number as dof must be positive; got {dof!r}.")
        return float(dof)
    rule = dof if isinstance(dof, KnownErrors) else choose("dof", dof, [*COUNTED, *MATCHED])
    if rule == "clusters" and not ways:
        raise FastSandwichError("dof='clusters' needs cluster=. Without it use 'residual'.")
    if rule in COUNTED:
        return rule
    shown = "KnownErrors" if isinstance(rule, KnownErrors) else repr(rule)
    if estimator.kind in ("classical", "max"):
        raise FastSandwichError(
            f"dof={shown} needs an HC or CR estimator, not vcov={estimator.name!r}. Use "
            "dof='residual' or 'normal', or another vcov."
        )
    if ways > 1:
        raise FastSandwichError(f"dof={shown} has no multiway form. Use dof='clusters'.")
    if ways and rule in ("Satterthwaite", "Welch"):
        raise FastSandwichError(
            f"dof={shown} has no clustered form. Use 'BM' (which clubSandwich calls "
            "Satterthwaite) or 'IK'."
        )
    if isinstance(rule, KnownErrors) and rule.cluster_variance and not ways:
        raise FastSandwichError("A cluster_variance in KnownErrors needs cluster=.")
    return rule


def _random_effects(sandwich: Sandwich) -> ErrorModel:
    """Return Imbens and Kolesár's Ω̂: ρ is the mean product of two residuals of one cluster."""
    solution = sandwich.solution
    u, ones = solution.residuals, solution.ones
    variance, z = np.ones(len(u)), ones
    if (w := solution.weights_of("sampling")) is not None:
        u, variance, z = solution.unscaled(u), w, ones * np.sqrt(w)
    u = u / (np.abs(u).max() or 1.0)
    squares, pairs = np.square(u).sum(), np.square(sandwich.sizes()).sum() - solution.nobs
    rho = (np.square(sandwich.total(ones * u)).sum() - squares) / pairs if pairs else 0.0
    return ErrorModel(np.maximum(squares / solution.nobs - rho, 0.0) * variance, rho, z)


def _known(solution: Solution, errors: KnownErrors) -> ErrorModel:
    variance = np.broadcast_to(np.asarray(errors.variance, dtype=float), solution.response.shape)
    z = solution.weights.root if solution.weights else np.ones(len(variance))
    if solution.weights and solution.weights.kind != "frequency":
        variance = variance * solution.weights.values
    return ErrorModel(variance, errors.cluster_variance, z if errors.cluster_variance else None)


def raw_error_model(sandwich: Sandwich, rule: Rule) -> ErrorModel:
    """Return the rule's Ω."""
    solution = sandwich.solution
    copies = 1.0 if sandwich.copies is None else sandwich.copies
    if isinstance(rule, KnownErrors):
        return _known(solution, rule)
    if rule == "IK" and sandwich.clustered:
        return _random_effects(sandwich)
    if rule == "Satterthwaite":
        inflation = inverse_power(1 - solution.row_leverage, 1.0)
        return ErrorModel(solution.residuals**2 / copies * inflation)
    if rule == "Welch":
        arms = two_arms(solution, "dof='Welch'").astype(np.int64)
        sizes = np.bincount(arms, sandwich.copies)
        return ErrorModel((np.bincount(arms, solution.residuals**2) / (sizes - 1))[arms])
    return ErrorModel(solution.weights_of("sampling"))


def _error_model(sandwich: Sandwich, rule: Rule) -> ErrorModel:
    """Return the rule's Ω, scaled to a size near one."""
    omega = raw_error_model(sandwich, rule)
    if omega.variance is None:
        return omega
    reach = 1.0 if omega.z is None else np.abs(omega.z).max() ** 2
    size = omega.variance.max() + abs(omega.shared) * reach or 1.0
    return ErrorModel(omega.variance / size, omega.shared / size, omega.z)


def matched_dof(sandwich: Sandwich, loadings: Matrix, rule: Rule) -> Vector:
    """Return K = tr(T)² / tr(T²) for each contrast, where T = G'ΩG under the rule's Ω."""
    unit, omega = units(loadings), _error_model(sandwich, rule)
    dof = np.full(len(unit), np.nan)
    if omega.variance is None:
        step = 5 * max(1, 100_000 // len(sandwich.solution.full_data) ** 2)
        for first in range(0, len(unit), step):
            if fused := fused_traces(sandwich, unit[first : first + step]):
                dof[first : first + step] = fused[0] ** 2 / fused[1]
    for j in np.isnan(dof).nonzero()[0]:
        dof[j] = wishart_dof(sandwich, unit[j : j + 1], omega)
    return dof


def joint_dof(sandwich: Sandwich, unit: Matrix, rule: Rule) -> float:
    """Return the Wishart dof η of several contrasts together, under the rule's Ω."""
    return wishart_dof(sandwich, unit, _error_model(sandwich, rule))
