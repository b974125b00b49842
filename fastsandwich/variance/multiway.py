"""Several clusterings: the inclusion-exclusion sum of Cameron, Gelbach and Miller (2011).

The sum need not be positive. Mending its eigenvalues would make one term's standard error depend
on the units of the others, so each contrast is judged by itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Mask, Matrix, Vector
from fastsandwich.estimation.factorise import triangle
from fastsandwich.estimation.solution import Solution
from fastsandwich.groups import Groups, intersect
from fastsandwich.variance.clusters import cluster_sandwich
from fastsandwich.variance.clusters.adjusted_rows import cluster_scores
from fastsandwich.variance.covariance import SINGULAR_BLOCK, Caution, Variance, Whitener, units
from fastsandwich.variance.table import SCALES, Counts, Estimator

# The sum is not positive if it is below this share of its terms' sum, whose rounding is 1e-15.
_NOT_POSITIVE = 1e-12


@dataclass(eq=False)
class Multiway(Variance):
    """Σ ± R_j'R_j over the clusterings, which come first, and their intersections."""

    roots: Matrix  # (parts, k, k), scaled
    signs: Vector
    ways: int

    def _parts(self, unit: Matrix) -> Matrix:
        """Return each part's variance of each contrast."""
        return np.asarray(np.square(self.roots @ unit.T).sum(axis=1))

    def _positive(self, parts: Matrix) -> Mask:
        return np.asarray(self.signs @ parts > _NOT_POSITIVE * parts.sum(axis=0))

    def _variances(self, unit: Matrix) -> Vector:
        parts = self._parts(unit)
        return np.where(self._positive(parts), self.signs @ parts, parts[: self.ways].max(axis=0))

    def replaced(self, loadings: Matrix) -> Mask:
        return ~self._positive(self._parts(units(loadings))) & np.isfinite(self.errors(loadings))

    def cautions(self, loadings: Matrix, se: Vector, clustered: bool) -> list[Caution]:
        text = (
            "The multiway variance of {} is not positive, so the largest one-way variance is used. "
            "One of the clusterings may have too few clusters."
        )
        return [*super().cautions(loadings, se, clustered), Caution(self.replaced(loadings), text)]

    def meats(self) -> list[Matrix]:
        return [self.meat, *(root.T @ root for root in self.roots[: self.ways])]

    def whitener(self, unit: Matrix) -> Whitener:
        if len(unit) == 1:
            # One restriction is the t test.
            se = self.errors(unit)
            return Whitener(1 / se[None]) if np.isfinite(se).all() else SINGULAR_BLOCK
        # Against the sum of the parts, the block's eigenvalues lie between −1 and 1 in any units.
        stacked, errors, axes = np.linalg.svd(
            np.vstack([*self.roots @ unit.T]), full_matrices=False
        )
        if errors.min() <= self.floor:
            return SINGULAR_BLOCK
        signs = np.repeat(self.signs, unit.shape[1])
        shares, turn = np.linalg.eigh(stacked.T * signs @ stacked)
        if shares[0] <= _NOT_POSITIVE:
            return Whitener(
                None, "the multiway covariance of the restrictions is not positive definite"
            )
        return Whitener((turn / np.sqrt(shares)).T @ (axes / errors[:, None]))


def intersections(clusterings: Sequence[Groups]) -> list[tuple[Groups, ...]]:
    """Return every set of two clusterings or more."""
    sizes = range(2, len(clusterings) + 1)
    return [subset for size in sizes for subset in combinations(clusterings, size)]


def sign_of(subset: Sequence[Groups]) -> float:
    """Return the sign with which the clusterings' intersection enters the sum."""
    return 1.0 if len(subset) % 2 else -1.0


def multiway(
    solution: Solution, estimator: Estimator, clusterings: Sequence[Groups], counts: Counts
) -> Multiway:
    """Return the variance under several clusterings."""
    scale = SCALES[estimator.scale]
    sandwiches = [cluster_sandwich(solution, 0.0, clusters, 1.0) for clusters in clusterings]
    roots = [
        np.sqrt(scale(counts._replace(g=each.clusters.count))) * each.root for each in sandwiches
    ]
    subsets = intersections(clusterings)

    def root_of(subset: tuple[Groups, ...]) -> Matrix:
        cells = intersect(subset)
        scores = cluster_scores(solution.q, solution.residuals, cells)
        return np.asarray(np.sqrt(scale(counts._replace(g=cells.count))) * triangle(scores))

    roots += threads.run(root_of, subsets, "intersections")
    signs = [1.0] * len(clusterings) + [sign_of(subset) for subset in subsets]
    meat = np.add.reduce([sign * root.T @ root for sign, root in zip(signs, roots, strict=True)])
    lost = np.add.reduce([each.lost for each in sandwiches])
    return Multiway(
        solution,
        estimator,
        scale(counts),
        meat,
        lost,
        None,
        np.array(roots),
        np.array(signs),
        len(clusterings),
    )
