"""How much each cluster, or each row, weighs on one coefficient."""

from typing import NamedTuple

import numpy as np

from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.estimation.least_squares import Solution
from fastsandwich.variance.covariance import cluster_sandwich, lengths
from fastsandwich.variance.sandwich import SINGULAR, Sandwich, inverse_power
from fastsandwich.variance.table import ESTIMATORS


class Influence(NamedTuple):
    """A column for each measure, and an entry for each cluster."""

    size: Codes
    leverage: Vector
    partial_leverage: Vector
    coef_without: Vector


def _left_out(jackknife: Sandwich, unit: Matrix, plain: Vector) -> Vector:
    """Return the share of the contrast in each cluster's singular directions.

    With p the plain row weights and a the jackknife's, it is p_s'p_s − p_s'(I − P_ss) a_s.
    """
    a = jackknife.row_weights(unit)[0]
    projected = np.einsum("sj,sj->s", jackknife.sums(plain), jackknife.sums(a))
    return np.asarray(jackknife.total(plain * (plain - a)) + projected)


def influence(solution: Solution, codes: Codes | None, j: int) -> Influence:
    """Return the measures of MacKinnon, Nielsen and Webb for coefficient j."""
    length = lengths(solution.loadings[j : j + 1])[0]
    unit = solution.loadings[j : j + 1] / length
    plain, h = solution.plain_weights(unit)[0], solution.leverage
    size, partial = solution.ones**2, plain**2
    if codes is None:
        change = plain * solution.residuals * inverse_power(1 - h, 1.0)
        change[(1 - h < SINGULAR) & (partial > 1e-12)] = np.nan
    else:
        jackknife = cluster_sandwich(solution, ESTIMATORS["CR3"], codes, 1.0)
        change = jackknife.scores(unit)[0]
        if (unit @ jackknife.lost @ unit.T).item() > 1e-12:
            change[_left_out(jackknife, unit, plain) > 1e-10] = np.nan
        size, h, partial = (jackknife.total(rows) for rows in (size, h, partial))
    without = solution.coef[j] - length * change
    return Influence(np.rint(size).astype(np.int64), h, partial, without)
