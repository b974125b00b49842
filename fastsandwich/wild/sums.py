"""The one pass over the rows: all that a bootstrap needs to know of each cluster.

A draw's errors are v_s e_s. With U a basis of the regressors and of the effects that link the
clusters, let z_s = U_s'e_s and δ = Σ v_s z_s. A contrast with loading l and row weights a has the
numerator l'δ, and cluster s has the score v_s c_s − b_s'δ, where c_s = a_s'e_s and b_s = U_s'a_s.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastsandwich import limits
from fastsandwich.arrays import Matrix, Vector
from fastsandwich.variance.sandwich import Sandwich
from fastsandwich.wild.jackknife import jackknifed


class Errors(NamedTuple):
    """The recipe of a vector e = residual_factor · û + Q Σ_i gaps_i l_i.

    Restricted residuals have this form, where the gaps are the estimates less their null values.
    """

    residual_factor: float
    gaps: Vector


class Series(NamedTuple):
    """One contrast on one vector of errors. The arrays have a row for each cluster."""

    numerators: Vector  # l'z_s
    c: Vector
    b: Matrix
    z: Matrix
    observed: Vector | None  # the scores where every v_s is 1, if known without cancellation
    noise: float  # the rounding error that the fit left in one entry of e


def cluster_series(
    sandwich: Sandwich,
    unit: Matrix,
    errors: list[Errors],
    jackknife_without: Matrix | None,
    check_width: Callable[[int], None],
) -> list[Series]:
    """Return a series for each of the orthonormal loadings `unit` on each vector of errors.

    Args:
        jackknife_without: The loadings that the model lacks when the errors are jackknifed, or
            None to leave them as they are.
        check_width: Is given the width of U before the bulk of the work, and may refuse it.
    """
    solution = sandwich.solution
    rows = solution.plain_weights(np.array([e.gaps for e in errors]) @ unit)
    for row, e in zip(rows, errors, strict=True):
        row += e.residual_factor * solution.residuals
    if jackknife_without is not None:
        rows = jackknifed(sandwich, rows, jackknife_without)
    zs = [_per_copy(sandwich, sandwich.sums(row)) for row in rows]
    check_width(zs[0].shape[1])

    weights = sandwich.row_weights(unit) * np.sqrt(sandwich.scale)
    scores = np.array([sandwich.total(a * solution.residuals) for a in weights])
    if len(unit) > 1:
        # F* is the same on any basis of the contrasts. On their principal axes, a small variance
        # is not the difference of large ones.
        axes = np.linalg.eigh(scores @ scores.T).eigenvectors.T
        unit, weights, scores = axes @ unit, axes @ weights, axes @ scores

    series = []
    for loading, a, score in zip(unit, weights, scores, strict=True):
        b = _per_copy(sandwich, sandwich.sums(a))
        for e, row, z in zip(errors, rows, zs, strict=True):
            # A refit removes the part of e along Q, and leaves the fit's own residuals.
            observed = _per_copy(sandwich, e.residual_factor * score)
            series.append(
                Series(
                    numerators=z[:, : len(loading)] @ loading,
                    c=_per_copy(sandwich, sandwich.total(a * row)),
                    b=b,
                    z=z,
                    observed=observed if jackknife_without is None else None,
                    noise=e.residual_factor * solution.noise,
                )
            )
    return series


def _per_copy(sandwich: Sandwich, sums: Matrix) -> Matrix:
    """Share out a row's sums among its copies: without clusters, each has its own multiplier."""
    copies = sandwich.copies
    if copies is None:
        return sums
    limits.RESAMPLING_NUMBERS.check(
        copies.sum() * sums[0].size,
        f"A multiplier for each of the {copies.sum():,.0f} rows that the frequency weights stand "
        "for",
        "With so many, use the t test.",
    )
    return np.repeat((sums.T / copies).T, copies.astype(np.int64), axis=0)
