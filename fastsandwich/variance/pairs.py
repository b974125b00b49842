"""What the variances over time and over space share: a meat Σ κ_ij s_i s_j' of the rows' scores."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastsandwich.arrays import Matrix, Vector
from fastsandwich.estimation.solution import Solution
from fastsandwich.groups import Groups
from fastsandwich.variance.clusters import lost_directions
from fastsandwich.variance.covariance import OwnDof, Variance, Whitener
from fastsandwich.variance.rows import singular_rows
from fastsandwich.variance.table import Estimator

# The meat is a sum of terms of either sign. A variance below this share of their size, whose
# rounding is 1e-15, is not positive.
_NOT_POSITIVE = 1e-12


class Meat(NamedTuple):
    """An unscaled meat, and what a summary says of it."""

    matrix: Matrix
    settings: str


class Pooled(NamedTuple):
    """The periods or places within which all the scores are summed, as a cluster's are."""

    groups: Groups  # none of them empty
    noun: str


@dataclass(eq=False)
class Paired(Variance):
    """A meat that need not be positive."""

    size: float  # of the terms that may cancel in it
    described: str
    dof: OwnDof
    pooled_in: str | None

    _undefined_text = "The estimated variance of {} is not positive, so the standard error is NaN."

    @property
    def own_dof(self) -> OwnDof:
        return self.dof

    @property
    def settings(self) -> str:
        return self.described

    def _resting_text(self, clustered: bool) -> str:
        if self.pooled_in is None:
            return super()._resting_text(clustered)
        return (
            f"The variance of {{}} cannot be estimated properly: it rests on a single "
            f"{self.pooled_in} that the model fits exactly in some direction (as with a term that "
            "is zero in all the others), so the standard error is too small."
        )

    def _variances(self, unit: Matrix) -> Vector:
        variances = np.vecdot(unit @ self.meat, unit)
        return np.where(variances > _NOT_POSITIVE * self.size, variances, 0.0)

    def whitener(self, unit: Matrix) -> Whitener:
        variances, axes = np.linalg.eigh(unit @ self.meat @ unit.T)
        if not variances[0] > max(_NOT_POSITIVE * self.size, self.floor**2):
            return Whitener(None, "the covariance of the restrictions is not positive definite")
        return Whitener((axes / np.sqrt(variances)).T)


def paired(
    solution: Solution,
    estimator: Estimator,
    meat: Meat,
    scale: float,
    dof: OwnDof,
    pooled: Pooled | None,
) -> Paired:
    """Return the variance of an unscaled meat."""
    if pooled is None or pooled.groups.count == len(solution.residuals):
        singular = singular_rows(solution)
        noun, lost = None, singular @ singular.T
    else:
        noun, lost = pooled.noun, lost_directions(solution, pooled.groups)
    matrix = scale * (meat.matrix + meat.matrix.T) / 2
    # With every pair of rows all of the meat cancels, and the residuals give its terms' size.
    size = max(float(np.abs(matrix).max()), solution.rss / len(solution.residuals))
    return Paired(solution, estimator, scale, matrix, lost, None, size, meat.settings, dof, noun)
