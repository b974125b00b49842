"""The bootstrap's t* and F*."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fastsandwich.arrays import Matrix, Vector
from fastsandwich.kernels.wild import fill_curves, fill_f_stars, fill_t_stars
from fastsandwich.variance.sandwich import Sandwich
from fastsandwich.wild.draws import Draws
from fastsandwich.wild.forms import Forms, count_forms, linear_forms
from fastsandwich.wild.sums import Contrasts, Errors, cluster_series

# Restricted residuals are about t times as long as a tied draw's scores, so its t* has a relative
# error of up to 1e-16 t². Beyond this t that nears the margin of a tie, and the part that grows
# with t is kept apart, where its zeros are exact.
_LARGEST_MERGED_T = 100.0


@dataclass(frozen=True)
class Scheme:
    """How the bootstrap samples are made and studentised. Loadings are orthonormal rows."""

    sandwich: Sandwich
    draws: Draws
    impose_null: bool
    jackknife: bool
    n_tests: int  # how many will be run, which the limit on work counts

    def curves(self, unit: Matrix, se: float) -> Matrix:
        """Return each draw's t* as a function of the observed t, as `kernels.wild` holds it."""
        forms = self._curve_forms(unit, se)
        return self.draws.run(forms, partial(_curves, forms), rows=5)

    def t_stars(self, unit: Matrix, se: float, t: float) -> Vector:
        """Return each draw's t* for one observed t, as a rule at half the cost of the curves."""
        if abs(t) > _LARGEST_MERGED_T:
            forms = self._curve_forms(unit, se)
        else:
            forms = self._forms(_one_contrast(unit, se), [self._residuals(np.array([t]), 1 / se)])

        def finish(x: Matrix, covariances: Matrix) -> Matrix:
            return t_stars_at(_curves(forms, x, covariances), t)

        return self.draws.run(forms, finish, rows=1)[0]

    def f_stars(self, unit: Matrix, gaps: Vector, f: float) -> Vector:
        """Return each draw's F*, given the estimates less their null values, and the fit's F."""
        contrasts = Contrasts(unit, gaps, wald=len(unit) * f)
        forms = self._forms(contrasts, [self._residuals(gaps, 1.0)])

        def finish(x: Matrix, covariances: Matrix) -> Matrix:
            out = np.empty(len(x))
            fill_f_stars(x, covariances, forms.numerator_floors, forms.variance_floors, out)
            return out

        return self.draws.run(forms, finish, rows=1)[0]

    def _residuals(self, gaps: Vector, factor: float) -> Errors:
        """Return the restricted residuals if the null is imposed, and otherwise the fit's."""
        return Errors(factor, gaps if self.impose_null else np.zeros_like(gaps))

    def _curve_forms(self, unit: Matrix, se: float) -> Forms:
        """Return the forms of û / se and of Q l: restricted residuals are û / se + t Q l."""
        errors = [Errors(1 / se, gaps=np.zeros(1))]
        if self.impose_null:
            errors.append(Errors(0.0, gaps=np.ones(1)))
        return self._forms(_one_contrast(unit, se), errors)

    def _forms(self, contrasts: Contrasts, errors: list[Errors]) -> Forms:
        unit = contrasts.unit

        def check_width(width: int) -> None:
            n_forms = count_forms(self.draws.n_clusters, len(unit), len(errors), width)
            self.draws.check_work(n_forms, len(unit) * len(errors), self.n_tests)

        # The regressors are part of the basis, so most refusals need no pass over the rows.
        check_width(unit.shape[1])
        jackknife_without = None
        if self.jackknife:
            jackknife_without = unit if self.impose_null else unit[:0]
        series = cluster_series(self.sandwich, contrasts, errors, jackknife_without, check_width)
        return linear_forms(series, len(unit))


def _one_contrast(unit: Matrix, se: float) -> Contrasts:
    return Contrasts(unit, gaps=np.array([se]), wald=1.0)


def _curves(forms: Forms, x: Matrix, covariances: Matrix) -> Matrix:
    curves = np.empty((5, len(x)))
    fill_curves(x, covariances, forms.numerator_floors, forms.variance_floors, curves)
    return curves


def t_stars_at(curves: Matrix, t: float) -> Vector:
    """Return each draw's t* under the null value whose observed statistic is t."""
    out = np.empty(curves.shape[1])
    fill_t_stars(curves, t, out)
    return out
