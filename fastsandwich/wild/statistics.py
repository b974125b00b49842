"""The bootstrap's t* and F*, and their p values."""

from dataclasses import dataclass

import numpy as np

from fastsandwich.arrays import Matrix, Vector
from fastsandwich.kernels.wild import TIE, ZERO, fill_curves, fill_t_stars
from fastsandwich.variance.sandwich import Sandwich
from fastsandwich.wild.draws import Draws
from fastsandwich.wild.forms import jackknifed, linear_forms

ALTERNATIVES = ("two-sided", "equal-tailed", "greater", "less")


@dataclass(frozen=True)
class Scheme:
    """How the bootstrap samples are made and studentised."""

    sandwich: Sandwich
    draws: Draws
    impose_null: bool
    jackknife: bool

    def _errors(self, unit: Matrix, gaps: Matrix, with_residuals: Vector) -> Matrix:
        """Return rows of (û if asked) + Q l · gap: restricted residuals are linear in the gap."""
        solution = self.sandwich.solution
        errors = with_residuals[:, None] * solution.residuals
        if self.impose_null:
            errors += solution.plain_weights(gaps @ unit)
        if self.jackknife:
            errors = jackknifed(self.sandwich, errors, unit if self.impose_null else unit[:0])
        return errors

    def _series(self, unit: Matrix, errors: Matrix, t: float | None) -> Matrix:
        forms, sizes = linear_forms(self.sandwich, unit, errors)

        def finish(x: Matrix, variances: Matrix) -> Matrix:
            curves = np.empty((5, len(x)))
            fill_curves(x, variances, sizes, curves)
            return curves if t is None else t_stars(curves, t)[None]

        return self.draws.run(forms, finish, 5 if t is None else 1)

    def curves(self, unit: Matrix, se: float) -> Matrix:
        """Return (n0, n1, v0, v1, v2) for each draw, as `count_beyond` takes them.

        They give t* at any observed t = (estimate − null) / se.
        """
        count = 1 + self.impose_null
        errors = self._errors(
            unit, np.array([[0.0], [1.0]])[:count], np.array([1 / se, 0.0])[:count]
        )
        return self._series(unit, errors, None)

    def at(self, unit: Matrix, se: float, t: float) -> Vector:
        """Return each draw's t* for one observed t, at half the cost of the curves."""
        return self._series(unit, self._errors(unit, np.array([[t]]), np.array([1 / se])), t)[0]

    def joint(self, unit: Matrix, gaps: Vector) -> Vector:
        """Return each draw's F* = N'V⁻¹N / q; inf where V is singular, or 0 if N is zero too."""
        q, errors = len(unit), self._errors(unit, gaps[None], np.ones(1))
        forms, sizes = linear_forms(self.sandwich, unit, errors)
        rows, columns = np.tril_indices(q)
        floor = ZERO * sizes.max()

        def finish(x: Matrix, variances: Matrix) -> Matrix:
            matrices = np.zeros((len(x), q, q))
            matrices[:, rows, columns] = variances.T / np.where(rows == columns, 1, 2)
            values, vectors = np.linalg.eigh(matrices)
            turned = np.einsum("di,dij->dj", x[:, :q], vectors) ** 2
            singular = np.where(turned > floor, np.inf, 0.0)
            return np.divide(turned, values, singular, where=values > floor).mean(axis=1)[None]

        return self.draws.run(forms, finish, 1)[0]


def t_stars(curves: Matrix, t: float) -> Vector:
    """Return each draw's t* under the null value whose observed statistic is t."""
    out = np.empty(curves.shape[1])
    fill_t_stars(curves, t, out)
    return out


def share(counts: Matrix, reps: int, alternative: str) -> Vector:
    """Return p from the counts (above, below, outside) along the last axis."""
    above, below, outside = np.moveaxis(counts, -1, 0)
    tails = {"greater": above, "less": below, "equal-tailed": 2 * np.minimum(above, below)}
    return np.asarray(tails.get(alternative, outside) / reps)


def p_value(
    draws: Vector, observed: float, alternative: str, count_ties: bool
) -> tuple[float, int]:
    """Return the share of draws beyond the observed value, and the number of ties."""
    if np.isnan(observed):
        return np.nan, 0
    if alternative == "two-sided":
        draws, observed = np.abs(draws), abs(observed)
    slack = TIE * max(abs(observed), 1e-3)
    above, below = map(np.count_nonzero, (draws > observed + slack, draws < observed - slack))
    ties = int(len(draws) - above - below)
    counts = np.array([above, below, above]) + (ties if count_ties else 0)
    return min(float(share(counts, len(draws), alternative)), 1.0), ties
