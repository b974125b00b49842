"""The jackknife of 2SLS, which refits both stages without each cluster and so is not CR3.

With Q the first stage's basis, the fit without cluster s needs Q'Q, Q'X and Q'û over the other
rows. Its change from β̂ is the least-squares fit of H Q'û on H Q'X, where H = (Q'Q)^(−½).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastsandwich import limits, threads
from fastsandwich.arrays import Matrix, Vector
from fastsandwich.estimation.instruments import left_over
from fastsandwich.estimation.projection import find_nested, make_projection
from fastsandwich.estimation.solution import Solution
from fastsandwich.groups import Groups
from fastsandwich.variance.clusters import ClusterSandwich
from fastsandwich.variance.clusters.adjusted_rows import cluster_scores, in_row_order
from fastsandwich.variance.clusters.by_rows import adjust_rows
from fastsandwich.variance.residuals import ResidualCovariance
from fastsandwich.variance.sandwich import SINGULAR, inverse_power


class Refits(NamedTuple):
    """The fit without each cluster, in the basis of the fitted regressors."""

    changes: Matrix  # (k, G): l'changes is a contrast's estimate less that without the cluster
    unidentified: Matrix  # (G, k, k): the projection on the loadings that then have no estimate


def leaving_rows(stage: Solution, clusters: Groups) -> Matrix:
    """Return the rows Q̃ for which Q̃_s'v_s is what Q'v loses without cluster s.

    Effects that cross the clusters are refitted too, which makes Q̃_s = (I − P_ss)⁺Q_s for their P.
    """
    effects, q = stage.effects, stage.q
    projection = make_projection(q[:0], effects, find_nested(effects, clusters))
    if effects is None or (projection.crossing is None and projection.further is None):
        return q

    def residualise(v: Vector) -> Vector:
        left = v.copy()
        effects.remove(left, thoroughly=True)
        return left

    adjusted = adjust_rows(ResidualCovariance(projection), residualise, clusters, 1.0, q)
    return in_row_order(adjusted.pieces)


def refit_without_each(solution: Solution, clusters: Groups) -> Refits:
    """Return the 2SLS fit without each cluster."""
    stages, k = solution.stages, len(solution.q)
    assert stages is not None
    q = stages.reduced.q
    subject, cure = "Refitting both stages without each cluster or row", "Use vcov='CR3' or 'HC3'."
    # Five arrays of this size are alive at once, and a decomposition takes ten operations.
    limits.WORKING_NUMBERS.check(5.0 * clusters.count * len(q) ** 2, subject, cure)
    limits.OPERATIONS.check(20.0 * clusters.count * len(q) ** 3, subject, cure)
    leaving = leaving_rows(stages.reduced, clusters)

    def lost(columns: list[Vector]) -> Matrix:
        return np.array([cluster_scores(leaving, v, clusters) for v in columns]).T

    gram = np.eye(len(q)) - lost(list(q))
    # In this basis X is the first k columns of Q, plus the first stages' residuals.
    of_errors = lost([stage.residuals for stage in stages.first])
    regressors = gram[..., :k] - of_errors @ solution.loadings[stages.n_exogenous :]
    residuals = left_over(stages)[:, None] - lost([solution.residuals])
    with threads.serial_blas():
        values, axes = np.linalg.eigh(gram)
        whitener = inverse_power(values, 0.5)[..., None] * axes.mT
        left, sizes, right = np.linalg.svd(whitener @ regressors, full_matrices=False)
        along = inverse_power(sizes**2, 0.5)[..., None] * (left.mT @ whitener @ residuals)
        null = right * (sizes**2 < SINGULAR)[..., None]
        return Refits(-(right.mT @ along)[..., 0].T.copy(), null.mT @ null)


def refitted(sandwich: ClusterSandwich) -> ClusterSandwich:
    """Return CR3's sandwich with the refits' changes as its scores. Its dof stay CR3's."""
    changes, unidentified = refit_without_each(sandwich.solution, sandwich.clusters)
    meat = np.einsum("is,js->ij", changes, changes)
    return replace(sandwich, scores=changes, meat=meat, lost=unidentified.sum(axis=0))
