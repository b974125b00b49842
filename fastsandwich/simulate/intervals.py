"""Each method's confidence interval in each replication of a batch."""

import math

import numpy as np

from fastsandwich.arrays import Mask, Matrix, Vector
from fastsandwich.kernels.replicate import residualise, squared_scores
from fastsandwich.kernels.replicate_wild import draw_moments, invert_tests
from fastsandwich.simulate.batch import Geometry
from fastsandwich.simulate.matched import critical_values, replicated_dof
from fastsandwich.simulate.methods import Method
from fastsandwich.variance.table import ESTIMATORS


class Fits:
    """The regressions of a batch. The true coefficient is zero."""

    def __init__(self, geometry: Geometry, errors: Matrix) -> None:
        self.geometry = g = geometry
        if g.factor is not None:
            errors -= (g.factor @ (g.factor.T @ errors.T)).T
        self.residuals, self.estimates = errors, np.empty(len(errors))
        residualise(g.q, g.influence, errors, self.estimates)
        self._lengths = np.einsum("ri,ri->r", g.influence, g.influence)
        classical = np.einsum("ri,ri->r", errors, errors) / g.df_resid * self._lengths
        self._se = {"classical": np.sqrt(classical)}

    def se(self, vcov: str) -> Vector:
        """Return the standard errors, NaN where `fit` finds them zero up to rounding."""
        if vcov not in self._se:
            g, variance = self.geometry, np.empty(len(self.estimates))
            squared_scores(g.row_weights[vcov], self.residuals, g.starts, variance)
            se, classical = np.sqrt(variance), self._se["classical"]
            if ESTIMATORS[vcov].kind == "max":
                se = np.maximum(se, classical)
            self._se[vcov] = np.where(se > 1e-10 * classical, se, np.nan)
        return self._se[vcov]

    def analytic(self, method: Method, level: float) -> tuple[Mask, Vector]:
        """Return whether each t interval covers, and half its width."""
        dof = replicated_dof(self.geometry, method, self.residuals)
        reach = self.se(method.vcov) * critical_values(dof, level)
        return np.abs(self.estimates) <= reach, reach

    def wild(self, method: Method, level: float, draws: int, key: int) -> tuple[Mask, Vector]:
        """Return the same for the set of null values whose bootstrap p exceeds 1 − level."""
        g, se = self.geometry, self.se(method.vcov)
        if every := len(g.starts) - 1 < draws.bit_length():
            draws = 2 ** (len(g.starts) - 1)
        needed = min(math.floor((1 - level) * draws + 1e-9) + 1, draws)
        u = self.residuals[:, None]
        if method.dof == "wild-restricted":
            shift = np.broadcast_to(g.influence / self._lengths[:, None], self.residuals.shape)
            u = np.stack([self.residuals, shift], axis=1)
        moments = np.empty((len(u), 3 * u.shape[1] - 1, draws))
        draw_moments(g.q, g.influence, g.row_weights[method.vcov], u, g.starts, key, every, moments)
        if method.dof == "wild-restricted":
            out = np.empty((2, len(u)))
            invert_tests(moments, self.estimates, se, needed, out)
            return out[0] > 0, out[1]
        squares = moments[:, 0] ** 2 / np.abs(moments[:, 1])
        squares.partition(draws - needed)
        reach = se * np.sqrt(squares[:, draws - needed])
        return np.abs(self.estimates) <= reach, reach
