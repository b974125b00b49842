"""The cluster-robust sandwiches that need the rows themselves.

With sampling weights, or an absorbed factor that crosses the clusters, the block to invert is
I − U K U' for a U with few columns. It differs from the identity on the span of U alone, so the
eigenproblem has the smaller of U's two dimensions. Clusters of one shape are solved together.
"""

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.errors import FastSandwichError
from fastsandwich.estimation.least_squares import Solution
from fastsandwich.groups import sort_rows
from fastsandwich.variance.nested_levels import reduce_block
from fastsandwich.variance.sandwich import SINGULAR, Sandwich, inverse_power

# Rows x columns x the smaller of the two, summed over the clusters' U: about a minute's work.
MAX_WORK = 1e11
# A cluster with more nested levels than this is reduced, not solved in a batch.
MANY_LEVELS = 30
_BATCH_CELLS = 50_000


def local_levels(factor: Codes, codes: Codes) -> tuple[Codes, Codes]:
    """Number the factor's levels within each cluster; return the numbers and their counts."""
    n_levels = factor.max() + 1
    pairs, inverse = np.unique(codes * n_levels + factor, return_inverse=True)
    counts = np.bincount(pairs // n_levels)
    return inverse - (np.cumsum(counts) - counts)[codes], counts


def work(sizes: Codes, widths: Codes) -> float:
    """Return the order of the flops needed for blocks of these shapes."""
    return float((sizes * widths.astype(float) * np.minimum(sizes, widths)).sum())


def _transposed(stack: Matrix) -> Matrix:
    return stack.transpose(0, 2, 1)


class LowRankSandwich(Sandwich):
    """CR0 to CR3 with the largest absorbed factor in the blocks, and CR2 with sampling weights.

    For sampling weights w the block is B_s = [W^(−½) (I − P) W (I − P) W^(−½)]_ss, the residuals'
    covariance under errors of unit variance, and a_s = W^(−½) B_s^(−½) W^(½) Q_s l.
    """

    def __init__(
        self,
        solution: Solution,
        codes: Codes,
        power: float,
        scale: float,
        w: Vector | None,
        with_factor: bool,
    ) -> None:
        super().__init__(solution, codes, scale)
        self._power, self._w = power, None if w is None else w / w.mean()
        q = solution.full_data[:-1]
        self._factor = solution.effects.largest if solution.effects and with_factor else None
        levels = np.zeros(self.n_clusters, dtype=np.int64)
        if self._factor is not None:
            self._local, levels = local_levels(self._factor.indices, codes)
        order, starts = sort_rows(codes, self.n_clusters)
        sizes = np.diff(starts)
        reduced = (levels > MANY_LEVELS) & (w is not None and not self.crossed)
        widths = np.where(reduced, 3 * len(q), (levels + len(q)) * (1 if w is None else 2))
        if work(sizes, widths) + work(levels * reduced, 12 * widths) > MAX_WORK:
            raise FastSandwichError(
                f"The exact adjustment is cubic in the columns and absorbed levels of a cluster, "
                f"here up to {levels.max() + len(q):,}, and would take too long. Use vcov='CR1S' "
                "or 'CRV1'" + ("." if w is None else ", or weight_type='analytic'.")
            )
        if self._w is not None:
            self._qwq = (q * self._w) @ q.T
            if (f := self._factor) is not None:
                self._fwq = f.T @ (q * self._w).T
                self._fwf = np.bincount(f.indices, self._w * f.data**2)

        k, batches = len(solution.q), []
        self._adjusted = np.empty_like(solution.q)
        shapes = sizes * (levels.max() + 1) + levels
        by_shape = np.argsort(shapes, kind="stable")
        for group in np.split(by_shape, np.flatnonzero(np.diff(shapes[by_shape])) + 1):
            cells = sizes[group[0]] * (levels[group[0]] + len(q))
            step = 1 if reduced[group[0]] else max(1, _BATCH_CELLS // cells)
            batches += [group[first : first + step] for first in range(0, len(group), step)]

        def part(batch: Codes) -> Matrix:
            rows = order[starts[batch, None] + np.arange(sizes[batch[0]])]
            self._adjusted.T[rows], singular = (
                self._adjust_reduced(rows[0])
                if reduced[batch[0]]
                else self._adjust(rows, levels[batch[0]])
            )
            return singular

        with threads.serial_blas():
            # Batches of a few small clusters are all Python, and threads would fight for the GIL.
            large = work(sizes, widths) > 200_000 * len(batches)
            singular = np.vstack(threads.run(part, batches) if large else list(map(part, batches)))
        self.lost = singular.T @ singular
        scores = self.scores(np.eye(k))
        self.meat = scores @ scores.T

    def _basis(self, rows: Codes, n_levels: int) -> Matrix:
        """Return each cluster's rows of [Q F], for the levels of F that it holds."""
        u = self.solution.full_data[:-1].T[rows]
        if self._factor is None:
            return u
        dummies = np.zeros((*rows.shape, n_levels))
        np.put_along_axis(dummies, self._local[rows, None], self._factor.data[rows, None], axis=2)
        return np.concatenate([u, dummies], axis=2)

    def _moments(self, rows: Codes, n_levels: int) -> Matrix:
        """Return [Q F]'W[Q F] over all rows, for each cluster's columns."""
        if self._factor is None:
            return self._qwq
        levels = np.empty((len(rows), n_levels), dtype=np.int64)
        np.put_along_axis(levels, self._local[rows], self._factor.indices[rows], axis=1)
        qwq, fwq = np.broadcast_to(self._qwq, (len(rows), *self._qwq.shape)), self._fwq[levels]
        fwf = self._fwf[levels, None] * np.eye(n_levels)
        return np.block([[qwq, _transposed(fwq)], [fwq, fwf]])

    def _adjust(self, rows: Codes, n_levels: int) -> tuple[Matrix, Matrix]:
        """Return A_s Q_s for a batch of clusters of one shape, and Q's singular part."""
        u = self._basis(rows, n_levels)
        width, root = u.shape[2], np.ones((1, 1, 1))
        if self._w is not None:
            root = np.sqrt(self._w[rows, None])
            u = np.concatenate([u * root, u / root], axis=2)
        frame = None
        if u.shape[1] > u.shape[2]:
            frame, u = np.linalg.qr(u)
        v, u = u[..., :width], u[..., -width:]
        taken = u @ _transposed(v)
        if self._w is not None:
            taken = taken + _transposed(taken) - u @ self._moments(rows, n_levels) @ _transposed(u)
        adjusted, singular = self._solve(np.eye(u.shape[1]) - taken, u, v)
        return (adjusted if frame is None else frame @ adjusted) / root, singular

    def _adjust_reduced(self, rows: Codes) -> tuple[Matrix, Matrix]:
        """Return the same for one weighted cluster with many nested levels."""
        assert self._factor is not None and self._w is not None
        q, f = self.solution.full_data[:-1].T[rows], self._factor.data[rows]
        block, u, right, restore = reduce_block(q, f, self._local[rows], self._w[rows], self._qwq)
        adjusted, singular = self._solve(block[None], u[None], right[None])
        return restore(adjusted[0]), singular

    def _solve(self, blocks: Matrix, u: Matrix, right: Matrix) -> tuple[Matrix, Matrix]:
        """Return block^(−power) · right for the regressors' columns, and U's singular part."""
        k, (gaps, vectors) = len(self._adjusted), np.linalg.eigh(blocks)
        # Unequal weights make the block large, and its rounding error with it.
        gaps[gaps < SINGULAR * np.maximum(1.0, gaps[:, -1:] * 1e-3)] = 0.0
        turned = _transposed(vectors) @ right[..., :k]
        singular = (_transposed(vectors) @ u[..., :k])[gaps == 0]
        return vectors @ (inverse_power(gaps, self._power)[..., None] * turned), singular

    def row_weights(self, loadings: Matrix) -> Matrix:
        return loadings @ self._adjusted
