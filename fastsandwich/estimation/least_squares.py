"""Least squares: the basis and residuals that every variance and clustering of a fit shares."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import EPS, Codes, Mask, Matrix, Vector
from fastsandwich.errors import FastSandwichError
from fastsandwich.estimation.categories import find_categories, only_kept
from fastsandwich.estimation.effects import Effects, make_effects
from fastsandwich.estimation.effects.factor import Absorbed, Factor
from fastsandwich.estimation.factorise import factorise, refine
from fastsandwich.estimation.projection import Projection, make_projection, with_categories
from fastsandwich.estimation.weights import Weights

# A heavy row's residual is smaller than the others' by up to the ratio of the weights, so past
# this ratio the rounding that a refinement removes would show in it.
_REFINE_WEIGHTS_ABOVE = 1e5


class Regression(NamedTuple):
    """What is to be solved: real rows, or compressed ones that stand for them."""

    columns: Matrix  # (k + 1, n): X, then y, not yet scaled by the weights
    weights: Weights
    absorbed: tuple[Absorbed, ...]
    intercept: int | None  # the position of a constant column
    precision: float = 4 * EPS  # the rounding in a residual, as a share of what cancels in it


@dataclass(frozen=True, eq=False)
class Solution:
    """X = QR and û, for rows scaled by √w and cleared of any absorbed effects."""

    data: Matrix  # (k + 1, n): the columns of Q, then û
    kept: Codes  # which of the design's columns these are
    loadings: Matrix  # (k, k): row j is l = R⁻ᵀe_j
    coef: Vector
    response: Vector  # unscaled
    weights: Weights
    effects: Effects | None
    categories: Factor | None  # a large block of dummies among the regressors
    intercept: int | None  # position among the kept columns
    centred: bool  # whether the model fits a mean, even if other columns have made that redundant
    arms: Mask | None  # the two groups, where X is an intercept and one binary regressor
    nobs: int
    rank: int  # absorbed levels included
    rss: float  # zero for a perfect fit
    within_tss: float
    noise: float  # the rounding error in one residual
    ill_conditioned: bool

    @property
    def q(self) -> Matrix:
        """The orthonormal basis of the regressors, shape (k, n)."""
        return self.data[:-1]

    @property
    def residuals(self) -> Vector:
        """û, scaled by √w."""
        return self.data[-1]

    @property
    def df_resid(self) -> int:
        """n − k."""
        return self.nobs - self.rank

    @property
    def sigma(self) -> float:
        """The residual standard error."""
        return math.sqrt(self.rss / self.df_resid)

    def plain_weights(self, loadings: Matrix) -> Matrix:
        """Return Q l for each loading, shape (m, n): the estimate is its product with y."""
        # Not `@`, which wakes BLAS's threads; they would then spin against ours.
        return np.asarray(np.einsum("cj,ji->ci", loadings, self.q))

    @cached_property
    def projection(self) -> Projection:
        """P, for rows that are not clustered. U starts with Q."""
        return make_projection(self.q, self.effects, ())

    @cached_property
    def narrowest_projection(self) -> Projection:
        """The same P with as few dense columns as may be."""
        if self.categories is None:
            return self.projection
        with threads.serial_blas():
            return with_categories(self.q, self.categories)

    @cached_property
    def leverage(self) -> Vector:
        """The diagonal of P, absorbed effects included."""
        return self.projection.diagonal()

    @property
    def row_leverage(self) -> Vector:
        """The leverage of one observation: with frequency weights, of one of a row's copies."""
        return self.weights.per_copy(self.leverage)

    def residualise(self, v: Vector) -> Vector:
        """Return (I − P)v from the rows, with all its digits however much smaller than v it is."""
        left = np.array(v, dtype=float)
        # The second round removes the rounding of the first, which is of v's size.
        for _ in range(2):
            if self.effects:
                self.effects.remove(left, thoroughly=True)
            left -= self.plain_weights(np.einsum("ji,i->j", self.q, left)[None])[0]
        return left

    @cached_property
    def r2(self) -> float:
        """1 − RSS/TSS, with TSS about the mean where the model fits one."""
        y = self.response * self.weights.root
        if self.centred:
            constant = np.broadcast_to(self.weights.constant, y.shape)
            # The second round removes what rounding left of a large mean.
            for _ in range(2):
                y -= constant * (np.sum(constant * y) / np.sum(constant * constant))
        tss = float(np.sum(y * y))
        # A constant response leaves rounding noise alone.
        return max(0.0, 1 - self.rss / tss) if tss > self.noise**2 * self.nobs else np.nan

    @property
    def adj_r2(self) -> float:
        """R² adjusted for the number of parameters."""
        df_total = self.nobs - 1 if self.centred else self.nobs
        return 1 - (1 - self.r2) * df_total / self.df_resid

    @property
    def within_r2(self) -> float | None:
        """R² after the absorbed effects are removed."""
        if self.effects is None:
            return None
        return 1 - self.rss / self.within_tss if self.within_tss else np.nan


def is_intercept(column: Vector) -> bool:
    """Return whether the column is a constant other than zero."""
    return bool(0 != column[0] == column[-1] and not np.count_nonzero(column != column[0]))


def find_intercept(x: Matrix) -> int | None:
    """Return the position of the first column that is an intercept."""
    return next((j for j, column in enumerate(x) if is_intercept(column)), None)


def _find_arms(regression: Regression) -> Mask | None:
    """Return the two groups, if X is an intercept and a regressor that takes two values."""
    columns, intercept = regression.columns, regression.intercept
    if len(columns) != 3 or intercept is None or regression.absorbed:
        return None
    if not is_intercept(columns[intercept]):
        return None  # These rows are compressed.
    x = columns[1 - intercept]
    second = x != x[0]
    return second if second.any() and (second == (x == x[second.argmax()])).all() else None


def _check_counts(nobs: int, n_kept: int, rank: int) -> None:
    if nobs <= rank:
        raise FastSandwichError(
            f"Too few rows: n = {nobs:,} is not more than the k = {rank:,} parameters they "
            "identify, so no residual degrees of freedom are left. Add rows or drop terms."
        )
    if not n_kept:
        raise FastSandwichError(
            "No regressor is left to estimate: each is zero or collinear with the absorbed "
            "effects. Add a regressor that varies."
        )


def solve(regression: Regression, collinear_tol: float) -> Solution:
    """Solve the regression, overwriting its columns."""
    columns, weights = regression.columns, regression.weights
    response = columns[-1].copy()
    arms = _find_arms(regression)
    weights.scale(columns)

    effects, categories, norms, within_tss = None, None, None, np.nan
    if regression.absorbed:
        effects = make_effects(regression.absorbed, weights)
        lengths = effects.remove_from(columns)
        norms = np.array([each.before for each in lengths])
        within_tss = lengths[-1].after ** 2
    else:
        categories = find_categories(columns[:-1])
    fit = factorise(columns, collinear_tol, norms)
    if fit.ill_conditioned or weights.spread > _REFINE_WEIGHTS_ABOVE:
        if effects:
            # Dividing by R has magnified whatever was left of the effects.
            effects.remove_from(fit.data, thoroughly=True)
        fit = refine(fit)

    rank = len(fit.kept) + (effects.rank if effects else 0)
    _check_counts(weights.nobs, len(fit.kept), rank)
    precision = max(regression.precision, effects.precision if effects else 0.0)
    rounding = precision * float(fit.norms[-1] + np.abs(fit.coef) @ fit.norms[:-1])
    perfect = fit.residual_norm <= rounding
    if perfect:
        fit.data[-1] = 0.0
    kept = fit.kept.tolist()
    return Solution(
        data=fit.data,
        kept=fit.kept,
        loadings=fit.loadings,
        coef=fit.coef,
        response=response,
        weights=weights,
        effects=effects,
        categories=categories and only_kept(categories, fit.kept),
        intercept=kept.index(regression.intercept) if regression.intercept in kept else None,
        centred=regression.intercept is not None
        or any(each.intercepts for each in regression.absorbed),
        arms=arms if len(kept) == 2 else None,
        nobs=weights.nobs,
        rank=rank,
        rss=0.0 if perfect else fit.residual_norm**2,
        within_tss=within_tss,
        noise=rounding / math.sqrt(weights.nobs),
        ill_conditioned=fit.ill_conditioned,
    )
