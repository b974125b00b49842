"""The variance of contrasts: the classical one and the one-way sandwiches, and what all share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Mask, Matrix, Vector
from fastsandwich.estimation.solution import Solution
from fastsandwich.variance.sandwich import CANCELLED, Sandwich
from fastsandwich.variance.table import Estimator

# A robust standard error below this share of the classical one is what rounding leaves of a
# zero, as with cluster dummies alone: the scores then cancel to 1e-16 of sums of many rows.
ZERO_BESIDE_CLASSICAL = 1e-10
# A triangle's smallest singular values are rounding below this share of its largest.
_ZERO_BESIDE_LARGEST = 1e-14
# A contrast rests on a singular direction if it has more than this share of its squared length
# there. An ill-conditioned basis mixes up to 1e-8 of another direction into one.
RESTING = 1e-12


def lengths(loadings: Matrix) -> Vector:
    """Return each loading's length, without the squares that could overflow."""
    return np.asarray(np.hypot.reduce(loadings, axis=1, initial=0.0))


def units(loadings: Matrix) -> Matrix:
    """Return the loadings scaled to length one; one of zeros stays so."""
    return loadings / np.maximum(lengths(loadings), np.finfo(float).tiny)[:, None]


class Whitener(NamedTuple):
    """H with H V H' = I for a block V of the covariance, or the reason why there is none."""

    matrix: Matrix | None
    reason: str | None = None


SINGULAR_BLOCK = Whitener(None, "the estimated covariance of the restrictions is singular")


class Caution(NamedTuple):
    """What the user must know of some contrasts. The text has {} for their names."""

    which: Mask
    text: str


class OwnDof(NamedTuple):
    """The dof that an estimator brings along."""

    count: float  # type: ignore[assignment]
    meaning: str
    wishart: bool = False  # whether the meat is a Wishart on that many, which a joint test uses


@dataclass(eq=False)
class Variance(ABC):
    """V(l) = l' meat l, with the care that rounding needs. Loadings come as rows."""

    solution: Solution
    estimator: Estimator
    scale: float
    meat: Matrix  # scaled
    lost: Matrix  # as in `Sandwich`
    sandwich: Sandwich | None  # None unless there is exactly one
    _undefined_text: ClassVar[str] = (
        "The estimated variance of {} is zero up to rounding, so the standard error is NaN."
    )

    @abstractmethod
    def _variances(self, unit: Matrix) -> Vector:
        """Return the variance of each loading of length one."""

    @abstractmethod
    def whitener(self, unit: Matrix) -> Whitener:
        """Return the whitener of the covariance of orthonormal loadings."""

    def wald(self, unit: Matrix, gaps: Vector) -> tuple[float, str | None]:
        """Return gaps'V⁻¹gaps for orthonormal loadings, or NaN and the reason."""
        matrix, reason = self.whitener(unit)
        return (np.nan, reason) if matrix is None else (float(np.square(matrix @ gaps).sum()), None)

    @property
    def own_dof(self) -> OwnDof:
        """The count behind the rule `OWN_DOF`."""
        return OwnDof(self.solution.df_resid, "n - k")

    @property
    def settings(self) -> str | None:
        """What a summary says of its options and of its scale, in place of the table's scale."""
        return None

    def _resting_text(self, clustered: bool) -> str:
        cause = "a row with leverage 1"
        if clustered:
            cause = (
                "a single cluster that the model fits exactly in some direction (as with one "
                "treated cluster, or cluster dummies)"
            )
        return (
            f"The variance of {{}} cannot be estimated properly: it rests on {cause}. That part is "
            "left out, so the standard error is too small."
        )

    def cautions(self, loadings: Matrix, se: Vector, clustered: bool) -> list[Caution]:
        """Return what may need saying of these contrasts, which have these standard errors."""
        return [
            Caution(self.rests_on_one(loadings), self._resting_text(clustered)),
            Caution(np.isnan(se), self._undefined_text),
        ]

    @property
    def floor(self) -> float:
        """The standard error of a unit loading that is zero up to rounding."""
        # A score also carries the rounding of the residuals, which is relative to the response.
        # `noise` is its typical size, and four times that is beyond chance.
        return ZERO_BESIDE_CLASSICAL * self.solution.sigma + 4 * self.solution.noise

    def rests_on_one(self, loadings: Matrix) -> Mask:
        """Return which contrasts depend on a direction that one row or cluster fits exactly."""
        if not np.count_nonzero(self.lost):
            return np.zeros(len(loadings), dtype=bool)
        unit = units(loadings)
        return np.asarray(np.vecdot(unit @ self.lost, unit) > RESTING)

    def replaced(self, loadings: Matrix) -> Mask:
        """Return which contrasts have another variance than the estimator's formula gives."""
        return np.zeros(len(loadings), dtype=bool)

    def meats(self) -> list[Matrix]:
        """Return the meat, and any others from which a contrast's variance may be taken."""
        return [self.meat]

    def errors(self, loadings: Matrix) -> Vector:
        """Return the standard errors, NaN where one is zero up to rounding."""
        se = np.sqrt(self._variances(units(loadings)))
        se[se <= self.floor] = np.nan
        return se * lengths(loadings)

    def matrix(self, loadings: Matrix) -> Matrix:
        """Return the covariance of the contrasts, NaN for those with no standard error."""
        se = self.errors(loadings)
        covariance = self._products(loadings)
        np.fill_diagonal(covariance, se**2)
        return np.where(np.isnan(se + se[:, None]), np.nan, covariance)

    def _products(self, loadings: Matrix) -> Matrix:
        products = loadings @ self.meat @ loadings.T
        return np.asarray((products + products.T) / 2)


class Classical(Variance):
    """s² (X'X)⁻¹."""

    @property
    def floor(self) -> float:
        return 0.0

    def _variances(self, unit: Matrix) -> Vector:
        return np.asarray(self.solution.classical_sigma**2 * np.vecdot(unit, unit))

    def whitener(self, unit: Matrix) -> Whitener:
        sigma = self.solution.classical_sigma
        return Whitener(np.eye(len(unit)) / sigma) if sigma else SINGULAR_BLOCK


class OneWay(Variance):
    """One sandwich. A variance far below the meat's own size comes from the meat's root."""

    sandwich: Sandwich

    def _roots(self, loadings: Matrix) -> Matrix:
        return np.asarray(np.sqrt(self.scale) * loadings @ self.sandwich.root.T)

    def _cancelled(self, variances: Vector) -> Mask:
        return np.asarray(variances < CANCELLED * self.meat.trace())

    def _variances(self, unit: Matrix) -> Vector:
        with threads.serial_blas(unit.size * len(self.meat)):
            variances = np.vecdot(unit @ self.meat, unit)
        if np.count_nonzero(small := self._cancelled(variances)):
            variances[small] = np.square(self._roots(unit[small])).sum(axis=1)
        if self.estimator.kind == "max":
            return np.asarray(
                np.maximum(variances, self.solution.classical_sigma**2 * np.vecdot(unit, unit))
            )
        return np.asarray(variances)

    def _products(self, loadings: Matrix) -> Matrix:
        unit = units(loadings)
        if not self._cancelled(np.vecdot(unit @ self.meat, unit)).any():
            return super()._products(loadings)
        roots = self._roots(loadings)
        return np.asarray(roots @ roots.T)

    def whitener(self, unit: Matrix) -> Whitener:
        variances, axes = np.linalg.eigh(unit @ self.meat @ unit.T)
        if self._cancelled(variances).any():
            axes, errors, _ = np.linalg.svd(self._roots(unit), full_matrices=False)
        else:
            errors = np.sqrt(variances)
        if errors.min() <= max(self.floor, _ZERO_BESIDE_LARGEST * np.sqrt(self.meat.trace())):
            return SINGULAR_BLOCK
        return Whitener((axes / errors).T)


def classical(solution: Solution, estimator: Estimator) -> Classical:
    """Return the variance under errors that are independent and of one variance."""
    identity = np.eye(len(solution.q))
    return Classical(
        solution, estimator, 1.0, solution.classical_sigma**2 * identity, 0 * identity, None
    )


def one_way(sandwich: Sandwich, estimator: Estimator) -> OneWay:
    """Return the variance of a sandwich."""
    meat = sandwich.scale * sandwich.meat
    return OneWay(sandwich.solution, estimator, sandwich.scale, meat, sandwich.lost, sandwich)
