"""CR2 under sampling weights, where a nested factor's levels have many rows.

The block differs from I in one direction v of each level, and in the span of Y = [U/√w, U√w]. In
those coordinates a cluster has one row for each level and a few more, whatever its own rows.
docs/derivation.md has the algebra.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.estimation.effects.factor import Term
from fastsandwich.estimation.projection import Projection
from fastsandwich.groups import Groups, Run, Sorted, block_rows, ranks_of, run_rows, runs, sort_rows
from fastsandwich.kernels.blocks import Blocks, apply_by_lanczos
from fastsandwich.kernels.clusters import mirror_each
from fastsandwich.kernels.dense import Thin
from fastsandwich.kernels.weighted_levels import add_level_products, turn_to_spread
from fastsandwich.segments import Segments
from fastsandwich.variance.clusters import grams, weak
from fastsandwich.variance.clusters.blocks import magnitudes
from fastsandwich.variance.sandwich import CANCELLED

# Levels are sorted by cluster within stretches that hold about this many for each. A longer
# stretch scatters the reading of the rows, and a shorter one cuts up the clusters' cross products.
LEVELS_TOGETHER = 16


class _Reduced(NamedTuple):
    """Rows in the new coordinates. A cluster has one for each level, then a square root."""

    y: Matrix  # (rows, Y's columns); v'Y for a level
    means: Vector  # m = f'Wf, a level's mean weight
    lengths: Vector  # σ, the length of f/√w once it is orthogonal to f√w; else zero
    gamma: Matrix  # Y_s'Y_s, by cluster


class _Solved(NamedTuple):
    """For each regressor's loading, a_s = (I − P_N)(F_s c + U_s d₁)/w + U_s d₂."""

    c: Matrix  # (reduced rows, k); a level's is at its place among them
    d: Matrix  # (G, k, Y's columns): d₁ and then d₂
    links: Matrix  # L_s'a_s, of the same shape
    alpha: Matrix  # a_s'W a_s, shape (G, k, k)


def _read_run(projection: Projection, w: Vector, run: Run, homes: Codes) -> _Reduced:
    """Return the rows of some levels, whose clusters are numbered from zero in `homes`."""
    (term,) = projection.nested[0].factor.terms
    v, weights = term.at(run.rows), w[run.rows]
    means, lengths = np.empty((2, len(homes)))
    turn_to_spread(v, weights, run.starts, means, lengths)
    width = 2 * projection.width
    y = np.zeros((len(homes), width))
    gamma = np.zeros((homes.max() + 1, width, width))
    add_level_products(projection.at(run.rows), v, weights, run.starts, homes, y, gamma)
    return _Reduced(y, means, lengths, gamma)


def _read_levels(projection: Projection, n_clusters: int, w: Vector, places: Codes) -> _Reduced:
    """Return the reduced rows, with each level's in its place and the others still zero."""
    factor, homes = projection.nested[0]
    width = 2 * projection.width
    n_reduced = len(homes) + n_clusters * width
    y = np.zeros((n_reduced, width))
    means, lengths = np.zeros((2, n_reduced))
    stretches = np.arange(len(homes)) // (LEVELS_TOGETHER * n_clusters)
    keys = stretches * n_clusters + homes
    order = sort_rows(keys, int(keys.max()) + 1).order
    by_level = sort_rows(ranks_of(order)[factor.levels.codes], len(homes))

    def read(run: Run) -> tuple[Codes, Matrix]:
        levels = order[run.groups]
        clusters, own_homes = np.unique(homes[levels], return_inverse=True)
        part = _read_run(projection, w, run, own_homes)
        rows = places[levels]
        y[rows], means[rows], lengths[rows] = part.y, part.means, part.lengths
        return clusters, part.gamma

    gamma = np.zeros((n_clusters, width, width))
    parts = runs(by_level, run_rows(width, len(w)))
    for clusters, part in threads.in_rounds(read, parts, "runs of levels"):
        gamma[clusters] += part
    mirror_each(gamma)
    return _Reduced(y, means, lengths, gamma)


def _roots(left: Matrix, whole: Matrix) -> Matrix:
    """Return an R with R'R = left for each cluster, to the digits of each column of the `whole`."""
    lengths = np.sqrt(np.diagonal(whole, axis1=1, axis2=2))[:, None]
    scales = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    squares, axes = np.linalg.eigh(left * scales * scales.mT)
    return np.asarray(np.sqrt(np.maximum(squares, 0.0))[..., None] * axes.mT * lengths)


def _completed(reduced: _Reduced, clusters: Segments, excess: Vector) -> Matrix:
    """Return Y net of the null space, as columns. Its last rows get what the levels leave of it."""
    y, width = np.ascontiguousarray(reduced.y.T), reduced.y.shape[1]
    left = reduced.gamma - clusters.grams(y)
    # Y₁ has no part along the null space, and that of Y₂ follows from the levels' rows.
    second = slice(width // 2, width)
    left[:, second, second] -= clusters.grams(y[second] * np.sqrt(excess))
    last_rows = clusters.starts[1:, None] + np.arange(-width, 0)
    y[:, last_rows] = _roots(left, reduced.gamma).transpose(2, 0, 1)
    return y


def _solve(reduced: _Reduced, clusters: Segments, uwu: Matrix, k: int) -> _Solved | None:
    """Return the coefficients of some clusters, or None if one's block is too near to singular."""
    excess = reduced.means * reduced.lengths**2
    y = _completed(reduced, clusters, excess)
    first, second = np.split(y, 2)
    diagonal = 1 + excess
    linking = np.vstack([first, second * diagonal - uwu / 2 @ first])
    # In these coordinates a block is just D − L J L', with no scale, cell or null space.
    no_columns = y[:0]
    nothing = Thin(no_columns, no_columns, False)
    blocks = Blocks(
        first_cells=np.arange(clusters.count + 1),
        cell_starts=clusters.starts,
        unscale=np.ones(len(diagonal)),
        variance=diagonal,
        linking=Thin(linking, no_columns, True),
        nested=nothing,
        null=nothing,
    )

    t, done = second[:k].copy(), np.zeros(clusters.count, dtype=bool)
    every, least = np.arange(clusters.count), CANCELLED * magnitudes(blocks)
    apply_by_lanczos(
        blocks, every, 0.5, least, t, done, weak.MOST_STEPS, careful=False, divided=True
    )
    if not done.all():
        return None
    along_first, along_e = np.split(clusters.products(t, linking), 2, axis=2)
    d_first = along_first @ uwu / 2 - along_e
    d = np.concatenate([d_first, np.eye(k, len(first)) - along_first], axis=2)
    c = (t - clusters.times(second, along_first.mT)) * (reduced.means * reduced.lengths)
    adjusted = reduced.lengths * c + clusters.times(y, d.mT)
    alpha = clusters.grams(adjusted * np.sqrt(diagonal))
    return _Solved(c.T, d, clusters.products(adjusted, linking), alpha)


@dataclass(frozen=True, eq=False)
class LevelAdjustment:
    """a_s, by its coefficients."""

    basis: Projection
    clusters: Groups
    variance: Vector  # the sampling weights, scaled to a mean of one
    solved: _Solved
    places: Codes  # of the levels among the reduced rows

    @property
    def lost(self) -> Matrix:
        """Zero, as a block with a singular direction takes another route."""
        return np.zeros((len(self.basis.q), len(self.basis.q)))

    @property
    def _term(self) -> Term:
        return self.basis.nested[0].factor.terms[0]

    def scores(self, residuals: Vector) -> Matrix:
        """Return a_s'û_s for each regressor's loading, shape (k, G)."""
        unweighted = residuals / self.variance
        by_level = self._term.sums(unweighted)
        self._term.subtract(by_level, unweighted)
        of_clusters = partial(grams.plain_sums, self.basis, self.clusters)
        sums = threads.over_columns(of_clusters, [unweighted, residuals], len(residuals))
        homes = Groups(self.basis.nested[0].homes, self.clusters.count)
        of_levels = np.array([homes.total(c[self.places], by_level) for c in self.solved.c.T])
        return np.asarray(of_levels + np.einsum("sjw,sw->js", self.solved.d, np.hstack(sums)))

    def row_weights(self, loadings: Matrix) -> Matrix:
        """Return a for each contrast."""
        first, second = np.split(loadings @ self.solved.d, 2, axis=2)
        out = grams.spread_over_rows(self.basis, self.clusters, first)
        for a, c in zip(out, loadings @ self.solved.c[self.places].T, strict=True):
            self._term.subtract(-c, a)
            a /= self.variance
            self._term.subtract(self._term.sums(a), a)
        return np.asarray(out + grams.spread_over_rows(self.basis, self.clusters, second))


def level_adjustment(projection: Projection, clusters: Groups, w: Vector) -> LevelAdjustment | None:
    """Return the adjustment, or None if a block's small eigenvalues need the rows' digits."""
    homes, width = projection.nested[0].homes, 2 * projection.width
    by_cluster = sort_rows(homes, clusters.count)
    places = ranks_of(by_cluster.order) + width * homes
    starts = by_cluster.starts + width * np.arange(clusters.count + 1)

    def solve(run: Run) -> _Solved | None:
        rows = slice(starts[run.groups.start], starts[run.groups.stop])
        own = _Reduced(y[rows], means[rows], lengths[rows], gamma[run.groups])
        return _solve(own, Segments(run.starts), uwu, len(projection.q))

    with threads.serial_blas():
        y, means, lengths, gamma = _read_levels(projection, clusters.count, w, places)
        uwu = gamma[:, projection.width :, projection.width :].sum(axis=0)
        tasks = runs(Sorted(np.arange(len(y)), starts), block_rows(width))
        parts = threads.run(solve, tasks, "runs of clusters")
    if any(part is None for part in parts):
        return None
    solved = _Solved(*map(np.concatenate, zip(*parts, strict=True)))
    return LevelAdjustment(projection, clusters, w, solved, places)
