"""The bootstrap's t* and F*, and their p values."""

from dataclasses import dataclass

import numpy as np

from fastsandwich.arrays import Matrix, Vector
from fastsandwich.inference.sandwich import Sandwich
from fastsandwich.inference.wild.draws import Draws
from fastsandwich.inference.wild.forms import jackknifed, linear_forms
from fastsandwich.kernels.wild import TIE

ALTERNATIVES = ("two-sided", "equal-tailed", "greater", "less")
# A sum of squares below this share of its series' natural size is rounding noise.
_ZERO = 1e-13


def _ratio(numerator: Vector, variance: Vector) -> Vector:
    """Return t*: ±inf for a variance of zero, and 0 if the numerator is zero too."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(numerator == 0, 0.0, numerator / np.sqrt(np.maximum(variance, 0.0)))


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

    def curves(self, unit: Matrix, se: float, t: float | None) -> Matrix:
        """Return (n0, n1, v0, v1, v2) for each draw, as `count_beyond` takes them.

        They give t* at any observed t = (estimate − null) / se, or, more cheaply, at one `t`.
        """
        if t is None and self.impose_null:
            errors = self._errors(unit, np.array([[0.0], [1.0]]), np.array([1 / se, 0.0]))
        else:
            errors = self._errors(unit, np.array([[t or 0.0]]), np.array([1 / se]))
        forms, sizes = linear_forms(self.sandwich, unit, errors)

        def finish(numerators: Matrix, variances: Matrix) -> Matrix:
            out = np.zeros((5, numerators.shape[1]))
            out[: len(numerators)], out[2 : 2 + len(variances)] = numerators, variances
            for i, size in enumerate(sizes):
                if (zero := out[2 + 2 * i] <= _ZERO * size).any():
                    out[2 + 2 * i, zero] = out[3, zero] = 0.0
                    out[i, zero & (out[i] ** 2 <= _ZERO * size)] = 0.0
            return out

        return self.draws.run(forms, finish, 5)

    def joint(self, unit: Matrix, gaps: Vector) -> Vector:
        """Return each draw's F* = N'V⁻¹N / q; inf where V is singular, or 0 if N is zero too."""
        q, errors = len(unit), self._errors(unit, gaps[None], np.ones(1))
        forms, sizes = linear_forms(self.sandwich, unit, errors)
        rows, columns = np.tril_indices(q)
        floor = _ZERO * sizes.max()

        def finish(numerators: Matrix, variances: Matrix) -> Matrix:
            matrices = np.zeros((numerators.shape[1], q, q))
            matrices[:, rows, columns] = variances.T / np.where(rows == columns, 1, 2)
            values, vectors = np.linalg.eigh(matrices)
            turned = np.einsum("id,dij->dj", numerators, vectors)
            zero = values <= floor
            turned[zero & (turned**2 <= floor)] = 0.0
            return np.square(_ratio(turned, np.where(zero, 0.0, values))).mean(axis=1)[None]

        return self.draws.run(forms, finish, 1)[0]


def t_stars(curves: Matrix, t: float) -> Vector:
    """Return each draw's t* under the null value whose observed statistic is t."""
    out = np.empty(curves.shape[1])
    for first in range(0, len(out), 16_384):
        n0, n1, v0, v1, v2 = curves[:, first : first + 16_384]
        numerator, variance = n0 + n1 * t, v0 + t * (v1 + t * v2)
        zero = variance <= _ZERO * (v0 + t * t * v2)
        numerator[zero & (numerator**2 <= _ZERO * (n0**2 + (n1 * t) ** 2))] = 0.0
        out[first : first + 16_384] = _ratio(numerator, np.where(zero, 0.0, variance))
    return out


def share(counts: Matrix, reps: int, alternative: str) -> Vector:
    """Return p from the counts (above, below, outside) along the last axis."""
    above, below, outside = np.moveaxis(counts, -1, 0)
    tails = {"greater": above, "less": below, "equal-tailed": 2 * np.minimum(above, below)}
    return np.asarray(tails.get(alternative, outside) / reps)


def p_value(draws: Vector, observed: float, alternative: str) -> tuple[float, int]:
    """Return the share of draws strictly beyond the observed value, and the number of ties."""
    if np.isnan(observed):
        return np.nan, 0
    if alternative == "two-sided":
        draws, observed = np.abs(draws), abs(observed)
    slack = TIE * max(abs(observed), 1e-3)
    above, below = (draws > observed + slack).sum(), (draws < observed - slack).sum()
    p = share(np.array([above, below, above]), len(draws), alternative)
    return float(p), int(len(draws) - above - below)
