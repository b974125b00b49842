"""The heteroskedasticity-consistent sandwiches: each row is scaled by f_i = (1 − h_i)^(−power)."""

from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.estimation.factorise import row_spans
from fastsandwich.estimation.least_squares import Solution
from fastsandwich.kernels.leverage import row_meat, row_traces
from fastsandwich.variance.sandwich import SINGULAR, Sandwich, inverse_power
from fastsandwich.variance.table import Estimator

# Up to this width an absorbed factor is faster as dense dummies than by its sparse sums.
_MOST_DENSE_COLUMNS = 60


class Whole(NamedTuple):
    """What one block of rows needs to know of them all."""

    top_leverage: float
    qwq: Matrix | None  # Q'WQ, for sampling weights


def _residual_variances(solution: Solution, w: Vector, qwq: Matrix | None) -> Vector:
    """Return Var(û_i) for errors of unit variance: [(I − P) W (I − P)]_ii / w_i."""
    q = solution.full_data[:-1]
    spread = np.einsum("ji,ji->i", ((q * w) @ q.T if qwq is None else qwq) @ q, q)
    if solution.effects:
        f = solution.effects.largest
        spread += f.data**2 * np.bincount(f.indices, w * f.data**2)[f.indices]
        for column in q:
            spread += 2 * column * (f @ (f.T @ (w * column)))
    return 1 - 2 * solution.leverage + spread / w


@lru_cache(maxsize=8)
def _packed_entries(k: int) -> Codes:
    """Return where each entry of a symmetric matrix stands in its upper triangle, read by rows."""
    entries = np.zeros((k, k), dtype=np.int64)
    entries[np.triu_indices(k)] = np.arange(k * (k + 1) // 2)
    return np.maximum(entries, entries.T)


class RowSandwich(Sandwich):
    """HC0 to HC5."""

    def __init__(
        self, solution: Solution, estimator: Estimator, scale: float, whole: Whole | None = None
    ) -> None:
        super().__init__(solution, None, scale)
        q, power, effects = solution.q, estimator.power, solution.effects
        if power == 0 and effects and not effects.cheap:
            # The leverage would serve the warnings alone, so a lower bound will do.
            h = effects.largest.data**2 + np.einsum("ji,ji->i", q, q)
        else:
            h = solution.leverage
        if self.copies is not None:
            h = h / self.copies
        variances = None
        if power == 0.5 and (w := solution.weights_of("sampling")) is not None:
            variances = _residual_variances(solution, w, whole.qwq if whole else None)
        mean, top = solution.rank / solution.nobs, 0.0
        if callable(power):
            top = whole.top_leverage if whole else h.max()
        self._factors = np.empty(len(h))

        def part(span: tuple[int, int]) -> Matrix:
            rows, sums = slice(*span), np.zeros((2, len(q), len(q)))
            gap = np.subtract(1, h[rows], out=self._factors[rows])
            if np.count_nonzero(singular := gap < SINGULAR):
                lost = q[:, rows][:, singular]
                sums[1] = lost @ lost.T
            if variances is not None:
                gap[:] = np.where(singular, 0.0, variances[rows])
            powers = power(h[rows] / mean, top / mean) if callable(power) else power
            factors = inverse_power(gap, powers, out=gap)
            if self.copies is not None:
                factors = factors / np.sqrt(self.copies[rows])
            row_meat(q, solution.residuals, factors, *span, sums[0])
            return sums

        self.meat, self.lost = reduce(np.add, threads.run(part, row_spans(len(h), len(q))))

    def row_weights(self, loadings: Matrix) -> Matrix:
        return self.solution.plain_weights(loadings) * self._factors

    def traces(self, loadings: Matrix) -> tuple[Matrix, Matrix] | None:
        solution, m = self.solution, len(loadings)
        f = solution.effects.largest if solution.effects else None
        q, h = solution.full_data[:-1], solution.leverage
        width = len(q) + (0 if f is None else f.shape[1])
        # The kernel takes five contrasts at a time, which is a waste on one of a wide design.
        wasteful = (m < 3 and width > 20) or (f is not None and width > _MOST_DENSE_COLUMNS)
        if wasteful or self.copies is not None:
            return None
        entries = _packed_entries(width)

        def part(span: tuple[int, int]) -> tuple[Matrix, Matrix]:
            sums, grams = np.zeros((m, 3)), np.zeros((-(-m // 5), entries[-1, -1] + 2, 5))
            if f is None:
                row_traces(q, h, self._factors, loadings, *span, sums, grams)
                return sums, grams
            for first in range(*span, 4096):
                rows = slice(first, min(first + 4096, span[1]))
                basis = np.zeros((width, rows.stop - first))
                basis[: len(q)] = q[:, rows]
                basis[len(q) + f.indices[rows], np.arange(basis.shape[1])] = f.data[rows]
                row_traces(
                    basis, h[rows], self._factors[rows], loadings, 0, basis.shape[1], sums, grams
                )
            return sums, grams

        sums, grams = zip(*threads.run(part, row_spans(len(h), width)), strict=True)
        packed = reduce(np.add, grams).swapaxes(1, 2).reshape(-1, entries[-1, -1] + 2)
        return reduce(np.add, sums), packed[:m].take(entries, axis=1)
