"""CR2 under sampling weights, where a nested factor's levels have many rows.

The block differs from I in one direction v of each level, and in the span of Y = [U/√w, U√w]. In
those coordinates a cluster has one row for each level and a few more, whatever its own rows.
docs/derivation.md has the algebra.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.estimation.effects.factor import Term
from fastsandwich.estimation.projection import Projection
from fastsandwich.groups import Groups, Run, gather, runs, sort_rows
from fastsandwich.kernels.blocks import Blocks, apply_by_lanczos
from fastsandwich.kernels.dense import Thin
from fastsandwich.kernels.levels import turn_to_spread
from fastsandwich.segments import Segments
from fastsandwich.variance.clusters import grams, weak
from fastsandwich.variance.clusters.blocks import magnitudes
from fastsandwich.variance.sandwich import CANCELLED

# Levels are sorted by cluster within stretches that hold about this many for each. A longer
# stretch scatters the reading of the rows, and a shorter one cuts up the clusters' cross products.
LEVELS_TOGETHER = 40


class _Levels(NamedTuple):
    """What is kept of the rows."""

    columns: Matrix  # v'Y, shape (levels, 2 · width)
    means: Vector  # m = f'Wf
    lengths: Vector  # σ, the length of f/√w once it is orthogonal to f√w
    gamma: Matrix  # Y_s'Y_s


class _Solved(NamedTuple):
    """For each regressor's loading, a_s = (I − P_N)(F_s c + U_s d₁)/w + U_s d₂."""

    c: Matrix  # (levels, k)
    d: Matrix  # (G, k, 2 · width): d₁ and then d₂
    links: Matrix  # L_s'a_s, of the same shape
    alpha: Matrix  # a_s'W a_s, shape (G, k, k)


def _read_levels(projection: Projection, n_clusters: int, w: Vector) -> _Levels:
    """Return the sums over the rows."""
    (term,), homes = projection.nested[0].factor.terms, projection.nested[0].homes
    each, width = np.arange(len(homes)), 2 * projection.width
    keys = each // (LEVELS_TOGETHER * n_clusters) * n_clusters + homes
    order, ranks = sort_rows(keys, int(keys.max()) + 1).order, np.empty_like(each)
    ranks[order] = each
    kept = _Levels(
        np.empty((len(each), width)),
        np.empty(len(each)),
        np.empty(len(each)),
        np.zeros((n_clusters, width, width)),
    )

    def read(run: Run) -> tuple[Codes, Matrix]:
        levels, weights = order[run.groups], w[run.rows]
        v, (means, lengths) = term.at(run.rows), np.empty((2, len(levels)))
        turn_to_spread(v, weights, run.starts, means, lengths)
        y = grams.sampling_columns(projection.at(run.rows), weights)
        kept.columns[levels] = Segments(run.starts).products(v[None], y)[:, 0]
        kept.means[levels], kept.lengths[levels] = means, lengths
        changes = np.flatnonzero(np.diff(homes[levels], prepend=-1, append=-1))
        return homes[levels[changes[:-1]]], Segments(run.starts[changes]).grams(y)

    parts = runs(sort_rows(ranks[term.levels.codes], len(each)), width)
    for clusters, part in threads.run(read, parts, "runs of levels"):
        np.add.at(kept.gamma, clusters, part)
    return kept


def _roots(left: Matrix, whole: Matrix) -> Matrix:
    """Return an R with R'R = left for each cluster, to the digits of each column of the `whole`."""
    lengths = np.sqrt(np.diagonal(whole, axis1=1, axis2=2))[:, None]
    scales = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    squares, axes = np.linalg.eigh(left * scales * scales.mT)
    return np.asarray(np.sqrt(np.maximum(squares, 0.0))[..., None] * axes.mT * lengths)


class _Reduced(NamedTuple):
    """Some clusters in the new coordinates."""

    clusters: Segments
    places: Codes  # of the levels among the rows
    y: Matrix  # (2 · width, rows), with the null space taken out
    excess: Vector  # m σ², by which the block's diagonal part exceeds I


def _reduce(kept: _Levels, run: Run) -> _Reduced:
    """Return a row for each level, and after each cluster's levels the root of what they leave."""
    levels = run.rows
    of_levels, width = np.ascontiguousarray(kept.columns[levels].T), kept.columns.shape[1]
    excess, second = kept.means[levels] * kept.lengths[levels] ** 2, slice(width // 2, width)
    homes, gamma = Segments(run.starts), kept.gamma[run.groups]
    left = gamma - homes.grams(of_levels)
    left[:, second, second] -= homes.grams(of_levels[second] * np.sqrt(excess))

    clusters = Segments(run.starts + width * np.arange(homes.count + 1))
    places = np.arange(len(excess)) + width * homes.codes
    order = np.empty(clusters.starts[-1], np.int64)
    order[places] = np.arange(len(places))
    root_places = (clusters.starts[1:, None] + np.arange(-width, 0)).ravel()
    order[root_places] = np.arange(len(places), len(order))
    y = np.hstack([of_levels, _roots(left, gamma).reshape(-1, width).T])
    excess = np.append(excess, np.zeros(len(root_places)))
    return _Reduced(clusters, places, gather(y, order), excess[order])


def _solve(reduced: _Reduced, uwu: Matrix, k: int) -> _Solved | None:
    """Return the coefficients, with `c` short of its factor mσ. None if a block is too weak."""
    clusters, places, y, excess = reduced
    (first, second), variance = np.split(y, 2), 1 + excess
    linking = np.vstack([first, second * variance - uwu / 2 @ first])
    no_columns, each = y[:0], np.arange(clusters.count + 1)
    nothing, thin = Thin(no_columns, no_columns, False), Thin(linking, no_columns, True)
    blocks = Blocks(each, clusters.starts, np.ones(len(excess)), variance, thin, nothing, nothing)

    # B^(−½) r = r + (B − I) t, which gives it as a combination of the columns.
    t, done = second[:k].copy(), np.zeros(clusters.count, dtype=bool)
    least = CANCELLED * magnitudes(blocks)
    apply_by_lanczos(blocks, each[:-1], weak.MOST_STEPS, False, 0.5, True, least, t, done)
    if not done.all():
        return None
    along_first, along_e = np.split(clusters.products(t, linking), 2, axis=2)
    d_first = along_first @ uwu / 2 - along_e
    d = np.concatenate([d_first, np.eye(k, len(first)) - along_first], axis=2)
    c = t - clusters.times(second, along_first.mT)
    adjusted = excess * c + clusters.times(y, d.mT)
    alpha = clusters.grams(adjusted * np.sqrt(variance))
    return _Solved(c[:, places].T, d, clusters.products(adjusted, linking), alpha)


@dataclass(frozen=True, eq=False)
class LevelAdjustment:
    """a_s, by its coefficients."""

    basis: Projection
    clusters: Groups
    variance: Vector  # the sampling weights, scaled to a mean of one
    solved: _Solved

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
        sums = [grams.plain_sums(self.basis, self.clusters, v) for v in (unweighted, residuals)]
        homes = Groups(self.basis.nested[0].homes, self.clusters.count)
        of_levels = np.array([homes.total(np.array(c), by_level) for c in self.solved.c.T])
        return np.asarray(of_levels + np.einsum("sjw,sw->js", self.solved.d, np.hstack(sums)))

    def row_weights(self, loadings: Matrix) -> Matrix:
        """Return a for each contrast."""
        first, second = np.split(loadings @ self.solved.d, 2, axis=2)
        out = grams.spread_over_rows(self.basis, self.clusters, first)
        for a, c in zip(out, loadings @ self.solved.c.T, strict=True):
            self._term.subtract(-c, a)
            a /= self.variance
            self._term.subtract(self._term.sums(a), a)
        return np.asarray(out + grams.spread_over_rows(self.basis, self.clusters, second))


def level_adjustment(projection: Projection, clusters: Groups, w: Vector) -> LevelAdjustment | None:
    """Return the adjustment, or None if a block's small eigenvalues need the rows' digits."""
    levels, width = sort_rows(projection.nested[0].homes, clusters.count), projection.width

    def solve(run: Run) -> _Solved | None:
        return _solve(_reduce(kept, run), uwu, len(projection.q))

    with threads.serial_blas():
        kept = _read_levels(projection, clusters.count, w)
        uwu = kept.gamma[:, width:, width:].sum(axis=0)
        parts = threads.run(solve, runs(levels, 2 * width), "runs of clusters")
    if any(part is None for part in parts):
        return None
    solved = _Solved(*map(np.concatenate, zip(*parts, strict=True)))
    solved.c[levels.order] = solved.c * (kept.means * kept.lengths)[levels.order, None]
    return LevelAdjustment(projection, clusters, w, solved)
