"""Leave-one-cluster-out residuals, for the bootstrap's samples."""

from dataclasses import replace

import numpy as np

from fastsandwich.arrays import Matrix, Vector
from fastsandwich.variance.clusters.adjusted_rows import in_row_order
from fastsandwich.variance.clusters.by_rows import adjust_rows
from fastsandwich.variance.residuals import ResidualCovariance
from fastsandwich.variance.rows import leverage_gaps, own_context
from fastsandwich.variance.sandwich import Sandwich, inverse_power


def jackknifed(sandwich: Sandwich, residuals: Matrix, restricted: Matrix) -> Matrix:
    """Return (I − P_ss)⁺ e_s for each row e of `residuals`.

    P is the projection of the model that lacks the orthonormal loadings `restricted`.
    """
    solution = sandwich.solution
    lacking = solution.plain_weights(restricted)
    if sandwich.clusters is None:
        regained = solution.weights.per_copy(np.square(lacking).sum(axis=0))
        gaps = leverage_gaps(solution, own_context(solution)) + regained
        return residuals * inverse_power(gaps, 1.0)

    def residualise(v: Vector) -> Vector:
        return np.asarray(solution.residualise(v) + lacking @ v @ lacking)

    free = np.linalg.qr(restricted.T, mode="complete")[0][:, len(restricted) :]
    projection = replace(sandwich.projection, q=solution.plain_weights(free.T))
    covariance = ResidualCovariance(projection)
    adjusted = adjust_rows(covariance, residualise, sandwich.clusters, 1.0, residuals)
    return in_row_order(adjusted.pieces)
