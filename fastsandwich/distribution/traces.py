"""Degrees of freedom from the mean and variance of a sandwich, under a model Ω of the errors.

For contrasts c and d, T^cd = G_c'ΩG_d has a row and a column for each cluster, where column s of
G is (I − P) a_s. Under normal errors the sandwich V has

    E V_cd = tr T^cd,    Σ_cd Var V_cd = Σ_cd Σ_st (T^cd_st T^dc_st + T^cc_st T^dd_st).

T is a diagonal less a product of thin matrices, so these come from sums over the rows or clusters.
"""

from typing import NamedTuple, Protocol

import numpy as np

from fastsandwich import limits
from fastsandwich.arrays import Codes, Mask, Matrix, Vector

# The sums subtract terms of some size, and so carry an error of 1e-16 size². Where the sizes are
# this many times T's diagonal, tr(T²) is left with eleven digits. The rows or clusters that take
# it further have their rows of T computed directly.
CANCELS_ABOVE = 300.0
# A diagonal entry below this share of its terms' size may be mostly rounding.
_TRUSTED = 1e-10
# Whitening a mean whose eigenvalues are this far apart leaves it 1e-12 from I, so it is repeated.
_WHITEN_AGAIN = 1e4
HTZ_CURE = "Test fewer restrictions, or use test='F'."


class Traces(NamedTuple):
    """tr T and tr T² of some contrasts, each by itself."""

    trace: Vector
    squares: Vector

    def dof(self) -> Vector:
        """Return K = tr(T)² / tr(T²), the dof of the χ² with the sandwich's mean and variance."""
        return np.asarray(self.trace**2 / np.where(self.squares > 0, self.squares, np.nan))


class Sums(Protocol):
    """The sums over one sandwich's rows or clusters, under one Ω. Loadings come as rows."""

    def each(self, loadings: Matrix) -> Traces:
        """Return the traces of each contrast."""

    def mean(self, loadings: Matrix) -> Matrix:
        """Return E V."""

    def variance(self, loadings: Matrix) -> float:
        """Return Σ_cd Var V_cd."""

    def joint_operations(self, count: int) -> float:
        """Return about how many operations `variance` takes for this many contrasts."""


def cancels(squared_sizes: Vector, squared_diagonal: Vector) -> Mask:
    """Return whether sums with these totals have lost too many digits."""
    return np.asarray(squared_sizes > CANCELS_ABOVE**2 * squared_diagonal)


def find_heavy(diagonal: Vector, sizes: Vector) -> Codes:
    """Return the fewest units without which the sums keep their digits.

    `diagonal` has each one's entry of T, and `sizes` the size of the terms that it came from.
    """
    trusted = np.abs(diagonal) > _TRUSTED * sizes
    squares = np.square(diagonal[trusted]).sum()
    if not cancels(np.square(sizes).sum(), squares):
        return np.empty(0, np.int64)
    order = np.argsort(sizes)
    return order[cancels(np.cumsum(np.square(sizes[order])), squares)]


def _whitened(sums: Sums, loadings: Matrix) -> Matrix | None:
    """Return combinations of the contrasts whose sandwich has the mean I, if there are any."""
    for _ in range(3):
        values, vectors = np.linalg.eigh(sums.mean(loadings))
        if not values[0] > 0:
            return None
        loadings = (vectors / np.sqrt(values)).T @ loadings
        if values[-1] < _WHITEN_AGAIN * values[0]:
            return loadings
    return None


def wishart_dof(sums: Sums, loadings: Matrix) -> float:
    """Return the dof η of the Wishart that has the mean and the total variance of the sandwich.

    With the q contrasts rescaled so that the mean is I, η = q(q + 1) / Σ_cd Var V_cd.
    """
    q = len(loadings)
    if q == 1:
        return float(sums.each(loadings).dof()[0])
    limits.OPERATIONS.check(sums.joint_operations(q), f"HTZ on {q:,} restrictions", HTZ_CURE)
    if (whitened := _whitened(sums, loadings)) is None:
        return np.nan
    variance = sums.variance(whitened)
    return q * (q + 1) / variance if variance > 0 else np.nan
