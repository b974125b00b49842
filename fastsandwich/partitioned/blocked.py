"""The heteroskedasticity-consistent sandwiches, for rows that come one block at a time.

Each block gets an ordinary `RowSandwich`, on its rows of the whole fit's Q and û. Meats add. In
tr(T²) the pairs of rows within a block are the block's own, and the pairs across two blocks
follow from the blocks' X'X and Y'Y.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, NoReturn, Protocol

import numpy as np

from fastsandwich.arrays import Matrix, Vector
from fastsandwich.distribution.rules import Rule, raw_error_model
from fastsandwich.distribution.traces import ErrorModel, Expansion, fused_traces, whitening
from fastsandwich.errors import FastSandwichError
from fastsandwich.estimation.least_squares import Solution
from fastsandwich.variance.covariance import units
from fastsandwich.variance.rows import RowSandwich, Whole
from fastsandwich.variance.sandwich import Sandwich
from fastsandwich.variance.table import Estimator

MAX_GRAM_CELLS = 25_000_000


class Blocks(Protocol):
    """The rows of a fit, somewhere else."""

    @property
    def width(self) -> int:
        """The columns of a block's Q: the regressors, then any absorbed levels."""

    def gather(
        self, work: Callable[[Solution], Any], merge: Callable[[Any, Any], Any], copies: int = 1
    ) -> Any:
        """Merge `work` over the blocks in one pass. It holds about `copies` copies of a block."""

    def whole(self) -> Whole:
        """Return what each block needs to know of them all."""


class _Spread(NamedTuple):
    """The moments of sets of m contrasts over some of the rows; the first axis is the set."""

    trace: Vector
    variance: Vector
    xx: Matrix  # (sets, m, width, m, width)
    yy: Matrix


def _join(a: _Spread, b: _Spread) -> _Spread:
    across = sum(
        (xx * (yy + yy.swapaxes(2, 4))).sum(axis=(1, 2, 3, 4))
        for xx, yy in ((a.xx, b.yy), (b.xx, a.yy))
    )
    return _Spread(a.trace + b.trace, a.variance + b.variance + across, a.xx + b.xx, a.yy + b.yy)


@dataclass(frozen=True)
class _Job:
    """The work on one block. It travels to the block, so it holds nothing but small arrays."""

    estimator: Estimator
    whole: Whole | None
    rule: Rule = "BM"
    size: float = 1.0  # of Ω, which every block must scale alike
    gram: Matrix | None = None

    def _sandwich(self, block: Solution) -> RowSandwich:
        return RowSandwich(block, self.estimator, 1.0, self.whole)

    def _expansion(self, block: Solution) -> Expansion:
        sandwich = self._sandwich(block)
        variance = raw_error_model(sandwich, self.rule).variance
        scaled = None if variance is None else variance / self.size
        return Expansion(sandwich, ErrorModel(scaled, gram=self.gram))

    def meat(self, block: Solution) -> Matrix:
        sandwich = self._sandwich(block)
        return np.array([sandwich.meat, sandwich.lost])

    def squares(self, loadings: Matrix, block: Solution) -> Vector:
        return self._sandwich(block).squares(loadings)

    def error_gram(self, block: Solution) -> Matrix:
        return self._expansion(block).qq

    def mean(self, loadings: Matrix, block: Solution) -> Matrix:
        expansion = self._expansion(block)
        return expansion.mean(expansion.terms(loadings))

    def spread(self, sets: Matrix, block: Solution) -> _Spread:
        expansion, (count, m, width) = self._expansion(block), sets.shape
        trace, variance = np.zeros(count), np.full(count, np.nan)
        width *= 1 if self.gram is None else 2  # X is B for Ω = I, and [B E] otherwise
        xx, yy = np.zeros((2, count, m * width, m * width))
        plain = m == 1 and self.gram is None
        if plain and (fused := fused_traces(expansion.sandwich, sets[:, 0].copy())):
            trace, variance, xx, yy = fused[0], 2 * fused[1], fused[2], fused[2]
        for i in np.isnan(variance).nonzero()[0]:
            terms = expansion.terms(sets[i])
            trace[i], variance[i] = expansion.mean(terms[:1]).item(), expansion.variance(terms)
            x = np.hstack([part for term in terms for part in term.x])
            y = x if self.gram is None else np.hstack([p for term in terms for p in term.y])
            xx[i] = x.T @ x
            yy[i] = xx[i] if y is x else y.T @ y
        shape = (count, m, width, m, width)
        return _Spread(trace, variance, xx.reshape(shape), yy.reshape(shape))


class BlockedSandwich(Sandwich):
    """HC0 to HC5, with a pass over the blocks for each request."""

    def __init__(
        self, blocks: Blocks, solution: Solution, estimator: Estimator, scale: float
    ) -> None:
        super().__init__(solution, None, scale)
        self._sampling = solution.weights_of("sampling") is not None
        whole = blocks.whole() if self._sampling or callable(estimator.power) else None
        self._blocks, self._job, k = blocks, _Job(estimator, whole), len(solution.q)
        self.meat, self.lost = blocks.gather(self._job.meat, np.add)[:, :k, :k]

    def row_weights(self, loadings: Matrix) -> NoReturn:
        raise FastSandwichError("This needs the rows in memory. Fit on data.compute().")

    def _padded(self, loadings: Matrix) -> Matrix:
        return np.pad(loadings, [(0, 0), (0, self._blocks.width - loadings.shape[1])])

    def squares(self, loadings: Matrix) -> Vector:
        work = partial(self._job.squares, self._padded(loadings))
        return np.asarray(self._blocks.gather(work, np.add))

    def _under(self, rule: Rule, sets: int, m: int) -> _Job:
        """Return the job for the rule's Ω, if that many sets of m contrasts are within reach."""
        estimator, whole = self._job.estimator, self._job.whole
        identity = rule != "Satterthwaite" and not self._sampling
        if sets * (m * self._blocks.width * (1 if identity else 2)) ** 2 > MAX_GRAM_CELLS:
            raise FastSandwichError(
                f"The dof of {sets * m:,} contrasts on {self._blocks.width:,} columns need sums "
                f"beyond the limit of {MAX_GRAM_CELLS:,} numbers. Ask contrast() for the terms "
                "that you need, or use dof='residual'."
            )
        if identity:
            return _Job(estimator, whole)
        if rule != "Satterthwaite" and whole and whole.qwq is not None:
            size = float(whole.qwq.trace())
            return _Job(estimator, whole, rule, size, whole.qwq / size)
        size = self.solution.sigma**2
        gram = self._blocks.gather(_Job(estimator, whole, rule, size).error_gram, np.add)
        return _Job(estimator, whole, rule, size, gram)

    def matched_dof(self, loadings: Matrix, rule: Rule) -> Vector:
        """Return K = tr(T)² / tr(T²) for each contrast."""
        if not len(loadings):
            return np.empty(0)
        sets = self._padded(units(loadings))[:, None]
        spread = self._blocks.gather(
            partial(self._under(rule, len(sets), 1).spread, sets), _join, 4
        )
        return np.asarray(
            2 * spread.trace**2 / np.where(spread.variance > 0, spread.variance, np.nan)
        )

    def joint_dof(self, unit: Matrix, rule: Rule) -> float:
        """Return the Wishart dof η of the contrasts together."""
        m, unit = len(unit), self._padded(unit)
        job = self._under(rule, 1, m)
        whitener = whitening(self._blocks.gather(partial(job.mean, unit), np.add, 2 * m))
        if whitener is None:
            return np.nan
        spread = self._blocks.gather(partial(job.spread, (whitener @ unit)[None]), _join, 4 * m)
        return float(m * (m + 1) / spread.variance[0]) if spread.variance[0] > 0 else np.nan
