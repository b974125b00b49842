"""The least-squares solution, which every estimator and clustering of a fit shares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Codes, Mask, Matrix, Vector
from fastsandwich.errors import FastSandwichError
from fastsandwich.estimation.factorise import factorise, row_spans
from fastsandwich.estimation.weights import Weights, count_observations
from fastsandwich.kernels.leverage import add_leverages

if TYPE_CHECKING:
    from fastsandwich.estimation.effects import Effects

EPS = float(np.finfo(float).eps)
# Compressed rows carry the rounding of many reflections, and cannot be refined from the data.
_COMPRESSED_PRECISION = 1e-13


class Tally(NamedTuple):
    """What compressed rows do not show of the rows that they stand for."""

    root: Vector  # √w, compressed as a column is
    ones: Vector  # likewise `Solution.ones`
    intercept: int | None
    nobs: int


@dataclass(frozen=True)
class Solution:
    """X = QR and û, for rows scaled by √w and cleared of any absorbed effects."""

    data: Matrix  # (k + 1, n): the columns of Q, then û
    kept: Codes  # which of the design's columns these are
    loadings: Matrix  # (k, k): row j is l = R⁻ᵀe_j
    coef: Vector
    response: Vector  # unscaled
    weights: Weights | None
    effects: "Effects | None"
    intercept: int | None  # position among the kept columns
    arms: Mask | None  # the two groups, where X is an intercept and one binary regressor
    nobs: int
    rank: int  # absorbed levels included
    rss: float  # zero for a perfect fit
    within_tss: float
    noise: float  # the rounding error in one residual
    ill_conditioned: bool
    tally: Tally | None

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

    @property
    def ones(self) -> Vector:
        """The vector whose squares count the observations, and whose products sum over them."""
        if self.tally:
            return self.tally.ones
        counts = self.weights_of("frequency")
        return np.ones(len(self.response)) if counts is None else np.sqrt(counts)

    def weights_of(self, kind: str) -> Vector | None:
        """Return the weights if they follow this convention."""
        return self.weights.values if self.weights and self.weights.kind == kind else None

    def plain_weights(self, loadings: Matrix) -> Matrix:
        """Return Q l for each loading, shape (m, n): the estimate is its product with y."""
        # Not `@`, which wakes BLAS's threads; they would then spin against ours.
        return np.asarray(np.einsum("cj,ji->ci", loadings, self.q))

    def unscaled(self, rows: Vector) -> Vector:
        """Return a copy of a row vector, on the scale of the data."""
        return rows / self.weights.root if self.weights else rows.copy()

    @cached_property
    def full_data(self) -> Matrix:
        """`data` with a basis of the further absorbed factors between Q and û.

        The projection is then P_F + QQ', where F is the largest absorbed factor.
        """
        if self.effects is None or not self.effects.n_further:
            return self.data
        return self.effects.extend(self.data)

    @cached_property
    def leverage(self) -> Vector:
        """The diagonal of the projection, absorbed effects included."""
        q = self.full_data[:-1]
        h = self.effects.largest.data**2 if self.effects else np.zeros(q.shape[1])
        threads.run(lambda span: add_leverages(q, *span, h), row_spans(len(h), len(q)))
        return h

    @property
    def row_leverage(self) -> Vector:
        """The leverage of one observation: with frequency weights, of one of a row's copies."""
        counts = self.weights_of("frequency")
        return self.leverage if counts is None else self.leverage / counts

    @property
    def centred(self) -> bool:
        """Whether the model fits a mean."""
        return self.intercept is not None or self.effects is not None

    @cached_property
    def r2(self) -> float:
        """1 − RSS/TSS, with TSS about the mean where the model fits one."""
        y, w = self.response, self.weights.values if self.weights else None
        floor = 0.0
        if self.centred and self.tally:
            root, floor = self.tally.root, self.noise**2 * self.nobs
            y, w = y * (self.weights.root if self.weights else 1.0), None
            y -= root * (root @ y / (root @ root))
        elif self.centred:
            y = y - y[0]
            y -= np.average(y, weights=w)
        tss = float(y @ (y if w is None else w * y))
        return max(0.0, 1 - self.rss / tss) if tss > floor else np.nan

    @property
    def adj_r2(self) -> float:
        """R² adjusted for the number of parameters."""
        return 1 - (1 - self.r2) * (self.nobs - self.centred) / self.df_resid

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


def _find_arms(x: Vector) -> Mask | None:
    second = x != x[0]
    return second if second.any() and (second == (x == x[second.argmax()])).all() else None


def solve(
    columns: Matrix,
    weights: Weights | None,
    factors: Sequence[Codes],
    tol: float,
    tally: Tally | None = None,
) -> Solution:
    """Solve the regression whose regressors and response are `columns`, overwriting them."""
    response = columns[-1].copy()
    arms, root = None, weights.root if weights else None
    if tally:
        root, _, intercept, nobs = tally
    else:
        intercept = find_intercept(columns[:-1])
        nobs = count_observations(weights, len(response))
        if len(columns) == 3 and intercept is not None and not factors:
            arms = _find_arms(columns[1 - intercept])
    if weights:
        columns *= weights.root

    effects, norms, within_tss = None, None, np.nan
    if factors:
        from fastsandwich.estimation.effects import Effects

        effects = Effects(factors, np.ones(len(response)) if root is None else root)
        norms = np.sqrt(np.einsum("ji,ji->j", columns, columns))
        effects.demean(columns)
        within_tss = float(columns[-1] @ columns[-1])
    data, kept, loadings, coef, norms, residual_norm, refined = factorise(columns, tol, norms)

    rank = len(kept) + (effects.rank if effects else 0)
    if nobs <= rank:
        raise FastSandwichError(
            f"Too few rows: n = {nobs:,} is not more than the k = {rank:,} parameters they "
            "identify, so no residual degrees of freedom are left. Add rows or drop terms."
        )
    if not len(kept):
        raise FastSandwichError(
            "No regressor is left to estimate: each is zero or collinear with the absorbed "
            "effects. Add a regressor that varies."
        )
    precision = max(effects.precision if effects else 4 * EPS, _COMPRESSED_PRECISION * bool(tally))
    rounding = precision * (norms[-1] + np.abs(coef) @ norms[:-1])
    if residual_norm <= rounding:
        data[-1], residual_norm = 0.0, 0.0
    positions = kept.tolist()
    return Solution(
        data=data,
        kept=kept,
        loadings=loadings,
        coef=coef,
        response=response,
        weights=weights,
        effects=effects,
        intercept=positions.index(intercept) if intercept in positions else None,
        arms=arms if len(kept) == 2 else None,
        nobs=nobs,
        rank=rank,
        rss=residual_norm**2,
        within_tss=within_tss,
        noise=float(rounding) / math.sqrt(nobs),
        ill_conditioned=refined,
        tally=tally,
    )
