"""From a sandwich and a rule to the sums that give its degrees of freedom."""

from functools import partial

import numpy as np

from fastsandwich.arrays import Matrix, Vector
from fastsandwich.distribution.cluster_sums import ClusterSums
from fastsandwich.distribution.cluster_terms import (
    TermsFromRows,
    terms_from_grams,
    terms_from_levels,
    terms_from_pieces,
)
from fastsandwich.distribution.error_models import ErrorModel, error_model
from fastsandwich.distribution.row_sums import RowSums
from fastsandwich.distribution.rules import Rule
from fastsandwich.distribution.traces import Sums
from fastsandwich.variance.clusters import ClusterSandwich
from fastsandwich.variance.clusters.adjusted_rows import RowAdjustment
from fastsandwich.variance.clusters.by_levels import LevelAdjustment
from fastsandwich.variance.clusters.grams import GramAdjustment
from fastsandwich.variance.covariance import units
from fastsandwich.variance.residuals import residual_covariance
from fastsandwich.variance.rows import RowSandwich
from fastsandwich.variance.sandwich import Sandwich


def _under_own_model(sandwich: ClusterSandwich, rule: Rule) -> bool:
    """Return whether the adjustment was made under the rule's Ω."""
    weighted = sandwich.solution.weights.working_variance is not None
    return rule == "BM" and weighted == (sandwich.adjustment.variance is not None)


def _sums_of_rows(sandwich: ClusterSandwich, adjustment: RowAdjustment) -> ClusterSums:
    """Return the sums under the adjustment's own model."""
    covariance, pieces, clusters = adjustment.covariance, adjustment.pieces, sandwich.clusters
    omega, n = ErrorModel(adjustment.variance), len(clusters.codes)
    # Each run has Grams of its own, which must be dense, and smaller than its clusters' terms.
    if sandwich.projection.crossing or clusters.count < len(pieces) * covariance.width:
        return ClusterSums(sandwich, omega, TermsFromRows(sandwich, omega, covariance), n)
    by_runs = [partial(terms_from_pieces, covariance, [piece]) for piece in pieces]
    return ClusterSums(sandwich, omega, partial(terms_from_pieces, covariance, pieces), n, by_runs)


def _cluster_sums(sandwich: ClusterSandwich, rule: Rule) -> ClusterSums:
    adjustment, n = sandwich.adjustment, len(sandwich.clusters.codes)
    if _under_own_model(sandwich, rule):
        omega = ErrorModel(adjustment.variance)
        if isinstance(adjustment, GramAdjustment):
            return ClusterSums(sandwich, omega, partial(terms_from_grams, adjustment), n_rows=0)
        if isinstance(adjustment, LevelAdjustment):
            return ClusterSums(sandwich, omega, partial(terms_from_levels, adjustment), n_rows=0)
        if isinstance(adjustment, RowAdjustment):
            return _sums_of_rows(sandwich, adjustment)
    else:
        omega = error_model(sandwich.solution, sandwich.clusters, rule).near_one()
    covariance = residual_covariance(sandwich.projection, omega.variance)
    return ClusterSums(sandwich, omega, TermsFromRows(sandwich, omega, covariance), n_rows=n)


def choose_sums(sandwich: Sandwich, rule: Rule) -> Sums:
    """Return the sums of a sandwich whose rows are in memory."""
    if isinstance(sandwich, ClusterSandwich):
        return _cluster_sums(sandwich, rule)
    assert isinstance(sandwich, RowSandwich)
    solution = sandwich.solution
    omega = error_model(solution, None, rule).near_one()
    return RowSums(
        sandwich, residual_covariance(solution.span.narrowest_projection, omega.variance)
    )


def matched_dof(sums: Sums, loadings: Matrix) -> Vector:
    """Return K = tr(T)² / tr(T²) for each contrast."""
    return sums.each(units(loadings)).dof() if len(loadings) else np.empty(0)
