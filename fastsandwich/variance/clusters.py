"""The cluster-robust sandwiches, on condensed rows.

The estimators see a cluster through the inner products of [Q_s û_s] alone, so a tall cluster
can stand as the triangle of its QR. No cluster then has more than k + 1 rows, and the adjustment
(I − P_ss)^(−power) is a small matrix whatever the cluster's size.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import lru_cache, partial, reduce
from typing import NamedTuple

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.estimation.least_squares import Solution
from fastsandwich.estimation.triangles import Run, cluster_runs, condense, condense_spans
from fastsandwich.groups import by_size, sort_rows
from fastsandwich.kernels import clusters as kernels
from fastsandwich.variance.sandwich import SINGULAR, Sandwich, inverse_power

_RUN_CELLS = 35_000
_WIDE = 80


class _Piece(NamedTuple):
    """A run of clusters, condensed and adjusted."""

    rows: Matrix  # Q, then û
    starts: Codes
    adjusted: Matrix
    lost: Matrix


@lru_cache
def _binomial_series(power: float) -> Vector:
    """Return the Taylor coefficients of (1 − x)^(−power)."""
    j = np.arange(kernels.SERIES_TERMS if power else 1)
    return np.concatenate([[1.0], np.cumprod((power + j) / (j + 1))])


def _apply(
    q: Matrix, starts: Codes, series: Vector, function: Callable[[Vector], Vector]
) -> tuple[Matrix, Matrix]:
    """Return function(P_ss) Q_s for each cluster, and the sum of squares of what is singular."""
    out, lost = np.empty_like(q), np.zeros((len(q), len(q)))
    left = np.empty(len(starts) - 1, dtype=bool)
    kernels.apply_series(q, starts, series, out, left)
    for positions in by_size(starts, left):
        rows = q.T[positions]
        with threads.serial_blas() if rows.shape[1] > kernels.SERIES_ROWS else nullcontext():
            blocks = rows @ rows.transpose(0, 2, 1)
            # A constant needs the eigenvalues just to find a 1, which a small norm rules out.
            if not series[1:].any() and np.square(blocks).sum(axis=(1, 2)).max() < 0.99:
                out.T[positions] = series[0] * rows
                continue
            values, vectors = np.linalg.eigh(blocks)
            turned = vectors.transpose(0, 2, 1) @ rows
            out.T[positions] = vectors @ (function(values)[..., None] * turned)
        singular = turned[1 - values < SINGULAR]
        lost += singular.T @ singular
    return out, lost


class ClusterSandwich(Sandwich):
    """CR0 to CR3, where the largest absorbed factor, if any, drops out of the adjustment."""

    def __init__(
        self, solution: Solution, codes: Codes, power: float, scale: float, data: Matrix
    ) -> None:
        super().__init__(solution, codes, scale)
        self._power, self._basis, k = power, data[:-1], len(solution.q)
        self._data, codes = condense_spans(data, codes, self.n_clusters)
        self._sorted = sort_rows(codes, self.n_clusters)
        self._runs = cluster_runs(self._sorted.starts, _RUN_CELLS // len(data))
        # Tiny clusters do not shrink, and keeping their pieces would triple the memory. A wide
        # design keeps them all the same: its dof come in many batches.
        n = solution.nobs if solution.tally else data.shape[1]
        left = np.minimum(np.diff(self._sorted.starts), len(data)).sum()
        self._keep = 4 * left <= max(n, 20_000) or len(data) > _WIDE
        self._kept: dict[Run, _Piece] = {}

        def part(run: Run) -> tuple[Matrix, Matrix]:
            piece = self._piece(run)
            scores = np.empty((k, run[1] - run[0]))
            kernels.segment_sums(piece.adjusted[:k], piece.rows[-1], piece.starts, scores)
            return scores, piece.lost[:k, :k]

        self._scores, lost = zip(*threads.run(part, self._runs), strict=True)
        self.meat = np.add.reduce([scores @ scores.T for scores in self._scores])
        self.lost = np.add.reduce(lost)

    def _rows(self, run: Run) -> tuple[Matrix, Codes]:
        if run in self._kept:
            return self._kept[run][:2]
        return condense(self._data, self._sorted.order, self._sorted.starts[run[0] : run[1] + 1])

    def _piece(self, run: Run) -> _Piece:
        if run in self._kept:
            return self._kept[run]
        rows, starts = self._rows(run)
        series = _binomial_series(self._power)
        adjusted, lost = _apply(
            rows[:-1], starts, series, lambda values: inverse_power(1 - values, self._power)
        )
        piece = _Piece(rows, starts, adjusted, lost)
        if self._keep:
            self._kept[run] = piece
        return piece

    def _padded(self, loadings: Matrix) -> Matrix:
        padded = np.zeros((len(loadings), len(self._basis)))
        padded[:, : loadings.shape[1]] = loadings
        return padded

    def scores(self, loadings: Matrix) -> Matrix:
        return np.hstack([loadings @ scores for scores in self._scores])

    def row_weights(self, loadings: Matrix) -> Matrix:
        """Return a_s = Q_s d_s, where d_s = l + Q_s' g(P_ss) Q_s l and 1 + x g(x) = (1 − x)^−p."""
        if self._power == 0:
            return self.solution.plain_weights(loadings)
        padded, series = self._padded(loadings), _binomial_series(self._power)[1:]

        def excess(values: Vector) -> Vector:
            small = np.polynomial.polynomial.polyval(values, series)
            large = (inverse_power(1 - values, self._power) - 1) / np.maximum(values, 0.1)
            return np.where(values < 0.1, small, large)

        def part(run: Run) -> Matrix:
            rows, starts = self._rows(run)
            steps = np.empty((*padded.shape, run[1] - run[0]))
            shifts = padded @ _apply(rows[:-1], starts, series, excess)[0]
            for shift, step in zip(shifts, steps, strict=True):
                kernels.segment_sums(rows[:-1], shift, starts, step)
            return steps

        directions = padded[..., None] + np.concatenate(threads.run(part, self._runs), axis=2)
        out = np.empty((len(loadings), self._basis.shape[1]))
        for a, d in zip(out, directions, strict=True):
            kernels.spread(self._basis, d.T.copy(), self.codes, a)
        return out

    def traces(self, loadings: Matrix) -> tuple[Matrix, Matrix] | None:
        if self.crossed or len(self._basis) < len(self.solution.full_data) - 1:
            return None
        padded, width = self._padded(loadings), len(self._basis)

        def part(runs: list[Run], chosen: Matrix) -> tuple[Matrix, Matrix]:
            sums, grams = np.zeros((len(chosen), 3)), np.zeros((len(chosen), width, width))
            for rows, starts, adjusted, _ in map(self._piece, runs):
                kernels.cluster_traces(rows[:-1], adjusted, starts, chosen, sums, grams)
            return sums, grams

        if len(self._runs) > 1 and self._keep and self.n_clusters < 4 * width:
            # The grams outweigh so few clusters, so the threads share out the contrasts.
            halves = threads.run(partial(part, self._runs), np.array_split(padded, 2))
            return np.vstack([half[0] for half in halves]), np.vstack([half[1] for half in halves])
        sums, grams = zip(*threads.run(lambda run: part([run], padded), self._runs), strict=True)
        return reduce(np.add, sums), reduce(np.add, grams)
