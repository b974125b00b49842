"""From a sandwich and a rule to the sums that give its degrees of freedom."""

from functools import partial

import numpy as np

from fastsandwich.arrays import Matrix, Vector
from fastsandwich.distribution.cluster_sums import ClusterSums
from fastsandwich.distribution.cluster_terms import TermsFromRows, terms_from_grams
from fastsandwich.distribution.error_models import ErrorModel, error_model
from fastsandwich.distribution.row_sums import RowSums
from fastsandwich.distribution.rules import Rule
from fastsandwich.distribution.traces import Sums
from fastsandwich.variance.clusters import ClusterSandwich
from fastsandwich.variance.clusters.grams import GramAdjustment
from fastsandwich.variance.covariance import units
from fastsandwich.variance.residuals import residual_covariance
from fastsandwich.variance.rows import RowSandwich
from fastsandwich.variance.sandwich import Sandwich


def _grams_suffice(sandwich: ClusterSandwich, rule: Rule) -> bool:
    """Return whether the adjustment's cross products are of all of P, and under the rule's Ω."""
    adjustment = sandwich.adjustment
    if rule != "BM" or not sandwich.complete or not isinstance(adjustment, GramAdjustment):
        return False
    return adjustment.variance is not None or sandwich.solution.weights.working_variance is None


def choose_sums(sandwich: Sandwich, rule: Rule) -> Sums:
    """Return the sums of a sandwich whose rows are in memory."""
    solution = sandwich.solution
    if isinstance(sandwich, ClusterSandwich) and _grams_suffice(sandwich, rule):
        adjustment = sandwich.adjustment
        assert isinstance(adjustment, GramAdjustment)
        omega = ErrorModel(adjustment.variance)
        return ClusterSums(sandwich, omega, partial(terms_from_grams, adjustment), 0)
    omega = error_model(solution, sandwich.clusters, rule).near_one()
    if isinstance(sandwich, ClusterSandwich):
        return ClusterSums(sandwich, omega, TermsFromRows(sandwich, omega), len(solution.response))
    assert isinstance(sandwich, RowSandwich)
    return RowSums(sandwich, residual_covariance(solution.narrowest_projection, omega.variance))


def matched_dof(sums: Sums, loadings: Matrix) -> Vector:
    """Return K = tr(T)² / tr(T²) for each contrast."""
    return sums.each(units(loadings)).dof() if len(loadings) else np.empty(0)
