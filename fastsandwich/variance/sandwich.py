"""What every one-way sandwich offers, whichever way its adjustment is computed.

For a contrast with loading l, cluster s has row weights a_s = A_s Q_s l, where A_s is the
estimator's adjustment. The variance is scale · Σ (a_s'û_s)². An unclustered row is a cluster.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.errors import FastSandwichError
from fastsandwich.estimation.least_squares import Solution
from fastsandwich.groups import nested
from fastsandwich.kernels.clusters import cluster_sums

if TYPE_CHECKING:
    from scipy import sparse

# An eigenvalue of I − P_ss below this is zero: its direction is left out (the pseudo-inverse).
SINGULAR = 1e-11
_MAX_SUM_CELLS = 50_000_000


def inverse_power(gap: Vector, power: float | Vector, out: Vector | None = None) -> Vector:
    """Return gap^(−power), and zero where the gap is singular."""
    singular, factors = gap < SINGULAR, np.maximum(gap, SINGULAR, out=out)
    if isinstance(power, float) and power == 0.5:
        np.reciprocal(np.sqrt(factors, out=factors), out=factors)
    else:
        factors **= -power
    factors[singular] = 0.0
    return factors


class Sandwich(ABC):
    """A solution, a clustering and an adjustment. Loadings come as rows, shape (m, k)."""

    meat: Matrix  # (k, k), before the scale
    lost: Matrix  # (k, k): l' lost l is the share of l in directions that were left out

    def __init__(self, solution: Solution, codes: Codes | None, scale: float) -> None:
        self.solution, self.scale, self._codes = solution, scale, codes
        self.clustered = codes is not None
        self.n_clusters = len(solution.response) if codes is None else int(codes.max()) + 1
        # Unclustered, a row of frequency weight w stands for w clusters. Its (a û)² counts 1/w.
        self.copies = None if self.clustered else solution.weights_of("frequency")
        # Whether a level of the largest absorbed factor spans clusters.
        self.crossed = bool(
            solution.effects and not nested(solution.effects.factors[0], self.codes)
        )

    @property
    def codes(self) -> Codes:
        """Each row's cluster."""
        return np.arange(self.n_clusters) if self._codes is None else self._codes

    @abstractmethod
    def row_weights(self, loadings: Matrix) -> Matrix:
        """Return a for each contrast, shape (m, n)."""

    def traces(self, loadings: Matrix) -> tuple[Matrix, Matrix] | None:
        """Return the sums and grams of `row_traces`, where a fused kernel has them."""
        return None

    def total(self, v: Vector) -> Vector:
        """Return the sum of a row vector over each cluster."""
        return np.bincount(self._codes, v).astype(float) if self._codes is not None else v

    def sizes(self) -> Vector:
        """Return the number of observations in each cluster."""
        return np.rint(self.total(self.solution.ones**2))

    def squares(self, loadings: Matrix) -> Vector:
        """Return Σ (a_s'û_s)² for each contrast, with all the digits that the meat may lose."""
        return np.array([np.square(self.scores(row[None])).sum() for row in loadings])

    def scores(self, loadings: Matrix) -> Matrix:
        """Return a_s'û_s for each contrast, shape (m, G); their squares sum to the variance."""
        u = self.solution.residuals
        if self.copies is not None:
            u = u / np.sqrt(self.copies)
        return np.array([self.total(a * u) for a in self.row_weights(loadings)])

    def dense_sums(self, v: Vector) -> Matrix:
        """Return Q_s'v_s for every cluster, the further absorbed factors' columns included."""
        q = self.solution.full_data[:-1]
        if self._codes is None:
            return (q * v).T
        out = np.zeros((self.n_clusters, len(q)))
        cluster_sums(q, np.array(v, dtype=float), self._codes, out)
        return out

    def factor_sums(self, v: Vector) -> "sparse.csr_array":
        """Return F_s'v_s for every cluster, where F holds the largest factor's unit dummies."""
        from scipy import sparse

        assert self.solution.effects is not None
        f = self.solution.effects.largest
        return sparse.csr_array(
            (f.data * v, (self.codes, f.indices)), shape=(self.n_clusters, f.shape[1])
        )

    def sums(self, v: Vector) -> Matrix:
        """Return U_s'v_s for a basis U of all that links the clusters, shape (G, ≥ k).

        The regressors come first, so a loading extends to U by zeros.
        """
        dense = self.dense_sums(v)
        if not self.crossed:
            return dense
        factor = self.factor_sums(v)
        if factor.shape[0] * factor.shape[1] > _MAX_SUM_CELLS:
            raise FastSandwichError(
                f"The {factor.shape[1]:,} absorbed levels cross {factor.shape[0]:,} clusters, "
                f"beyond the limit of {_MAX_SUM_CELLS:,} levels x clusters. Cluster at a level "
                "that nests the largest absorbed factor."
            )
        return np.hstack([dense, factor.toarray()])
