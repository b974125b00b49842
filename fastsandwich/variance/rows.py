"""The heteroskedasticity-consistent sandwiches: row i is scaled by f_i = (1 − h_i)^(−power)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.estimation.factorise import row_spans, triangle
from fastsandwich.estimation.projection import Projection
from fastsandwich.estimation.solution import Solution
from fastsandwich.kernels.rows import row_meat
from fastsandwich.variance.residuals import ResidualCovariance, residual_covariance
from fastsandwich.variance.sandwich import (
    CANCELLED,
    SINGULAR,
    WARNING_OPERATIONS,
    Sandwich,
    check_direct,
    inverse_power,
    undoes_variance,
)
from fastsandwich.variance.table import Estimator

# A contrast's variance lacks at most the share |q_i|² for a row of leverage 1. Below this share
# it is not worth a pass over the rows to find out, as every contrast may have many such rows.
_LEAST_SHARE = 0.01


class RowContext(NamedTuple):
    """What rows need to know of all the rows, of which they may be one block."""

    top_leverage: Callable[[], float]
    # Both take Ω's diagonal, or None for I. The second gives some residuals' variances, directly.
    covariance: Callable[[Vector | None], ResidualCovariance]
    variances: Callable[[Codes, Vector | None], Vector]


def residual_of_row(solution: Solution, i: int) -> Vector:
    """Return (I − P)e_i: how residual i depends on each error."""
    unit = np.zeros(len(solution.response))
    unit[i] = 1.0
    return solution.residualise(unit)


def own_context(solution: Solution) -> RowContext:
    """Return the context of a solution that has all its rows."""

    def variances(rows: Codes, variance: Vector | None) -> Vector:
        def of_row(i: int) -> float:
            squares = np.square(residual_of_row(solution, i))
            return float(np.sum(squares if variance is None else squares * variance))

        check_direct(len(rows), len(solution.response), len(solution.q))
        return np.array(threads.run(of_row, rows.tolist(), "rows of high leverage"))

    return RowContext(
        lambda: float(solution.row_leverage.max()),
        lambda variance: residual_covariance(solution.span.narrowest_projection, variance),
        variances,
    )


def leverage_gaps(solution: Solution, context: RowContext) -> Vector:
    """Return 1 − h for one observation of each row."""
    gaps = 1 - solution.row_leverage
    if gaps.min() < CANCELLED:
        # 1 − h is also the variance of the residual, which is a sum of squares.
        rows = np.flatnonzero((gaps < CANCELLED) & (gaps >= SINGULAR))
        gaps[rows] = context.variances(rows, None)
    return gaps


def _sampling_factors(solution: Solution, context: RowContext, w: Vector, gaps: Vector) -> Vector:
    """Return HC2's 1/sd(û_i) for unscaled errors of variance one: √(w_i/[(I − P) W (I − P)]_ii)."""
    taken, sizes = context.covariance(w).diagonal()
    variances = w - taken
    regular = gaps >= SINGULAR
    rows = np.flatnonzero(regular & (variances < CANCELLED * (w + sizes)))
    variances[rows] = context.variances(rows, w)
    return np.sqrt(np.divide(w, variances, out=np.zeros_like(gaps), where=regular))


def cheap_leverage(solution: Solution) -> bool:
    """Return whether the further absorbed factors' share of the leverages is quick to find."""
    further = solution.effects.further if solution.effects else None
    return not further or further.dummies.size**2 * len(solution.response) <= WARNING_OPERATIONS


def _gaps_for_warnings(solution: Solution) -> Vector:
    """Return 1 − h, or an upper bound where h is surely not 1, or costly and of little account."""
    # |û_i| is at most √(1 − h) |û|, but for rounding. That rules out nearly every row.
    bound = math.sqrt(SINGULAR * solution.rss) + math.sqrt(solution.nobs) * solution.noise
    rows = np.flatnonzero(np.abs(solution.residuals) <= 2 * bound)
    leverage = np.zeros(len(solution.residuals))
    if solution.effects and not cheap_leverage(solution):
        leverage[rows] = Projection(solution.q, crossing=solution.effects.largest).diagonal_at(rows)
        shares = np.square(solution.q[:, rows]).sum(axis=0)
        for i in rows[shares >= _LEAST_SHARE].tolist():
            leverage[i] = 1 - np.square(residual_of_row(solution, i)).sum()
    elif len(rows):
        leverage[rows] = solution.span.projection.diagonal_at(rows)
    return 1 - solution.weights.per_copy(leverage)


def singular_rows(solution: Solution, gaps: Vector | None = None) -> Matrix:
    """Return the rows of Q whose leverage is 1, shape (k, rows). `gaps` is 1 − h, if known."""
    gaps = _gaps_for_warnings(solution) if gaps is None else gaps
    return solution.q[:, np.flatnonzero(gaps < SINGULAR)]


@dataclass(eq=False)
class RowSandwich(Sandwich):
    """HC0 to HC5."""

    solution: Solution
    scale: float
    factors: Vector  # f; zero for a row of leverage 1
    meat: Matrix
    lost: Matrix
    clusters = None

    @property
    def projection(self) -> Projection:
        return self.solution.span.projection

    @cached_property
    def score_factors(self) -> Vector:
        """f for the score of one of a row's copies."""
        return _multipliers(self.solution, self.factors)

    @cached_property
    def root(self) -> Matrix:  # type: ignore[override]
        return triangle(self.solution.q * self.score_factors * self.solution.residuals)

    def row_weights(self, loadings: Matrix) -> Matrix:
        return self.solution.plain_weights(loadings) * self.factors

    def of(self, solution: Solution) -> "RowSandwich":
        return replace(self, solution=solution, meat=_meat(solution, self.score_factors))


def _multipliers(solution: Solution, factors: Vector) -> Vector:
    """Return what multiplies q_i û_i in the meat. A row's w copies each have 1/w of its score."""
    copies = solution.weights.copies
    return factors if copies is None else factors / np.sqrt(copies)


def _meat(solution: Solution, multipliers: Vector) -> Matrix:
    q = solution.q

    def part(span: tuple[int, int]) -> Matrix:
        sums = np.zeros((len(q), len(q)))
        row_meat(q, solution.residuals, multipliers, *span, sums)
        return sums

    return np.asarray(threads.total(part, row_spans(len(multipliers), len(q)), "blocks of rows"))


def row_sandwich(
    solution: Solution, estimator: Estimator, scale: float, context: RowContext | None = None
) -> RowSandwich:
    """Return the sandwich of all the rows, or with `context` of one block of them."""
    context = context or own_context(solution)
    q, power, working = solution.q, estimator.power, solution.weights.working_variance
    gaps = _gaps_for_warnings(solution) if power == 0 else leverage_gaps(solution, context)
    singular = singular_rows(solution, gaps)
    if callable(power):
        mean = solution.rank / solution.nobs
        factors = inverse_power(gaps, power((1 - gaps) / mean, context.top_leverage() / mean))
    elif undoes_variance(power) and working is not None:
        factors = _sampling_factors(solution, context, working, gaps)
    else:
        factors, parts = gaps, [gaps[slice(*span)] for span in row_spans(len(gaps), len(q))]
        threads.run(lambda part: inverse_power(part, power, out=part), parts)
    meat = _meat(solution, _multipliers(solution, factors))
    return RowSandwich(solution, scale, factors, meat, singular @ singular.T)
