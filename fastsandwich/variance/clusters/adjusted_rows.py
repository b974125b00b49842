"""Adjustments that are known by their rows: those of Q as they stand, or A_s Q_s held in full."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Matrix, Vector
from fastsandwich.estimation.projection import Projection
from fastsandwich.groups import Groups, Run
from fastsandwich.kernels.clusters import segment_sums
from fastsandwich.kernels.groups import scatter
from fastsandwich.kernels.levels import add_level_sums
from fastsandwich.kernels.rows import combine
from fastsandwich.variance.residuals import ResidualCovariance
from fastsandwich.variance.sandwich import REGULAR_BELOW


def cluster_scores(q: Matrix, residuals: Vector, clusters: Groups) -> Matrix:
    """Return Q_s'û_s, shape (k, G)."""
    sums = np.zeros((len(q), clusters.count))

    def of_column(j: int) -> None:
        add_level_sums(clusters.codes, residuals, q[j], sums[j])

    threads.over_columns(of_column, range(len(q)), q.shape[1])
    return sums


def _combined(columns: Matrix, loadings: Matrix) -> Matrix:
    out = np.empty((len(loadings), columns.shape[1]))
    combine(columns, np.ascontiguousarray(loadings), out)
    return out


@dataclass(frozen=True, eq=False)
class NoAdjustment:
    """a_s = Q_s l."""

    q: Matrix
    clusters: Groups
    lost: Matrix
    variance = None

    def scores(self, residuals: Vector) -> Matrix:
        """Return a_s'û_s for each regressor's loading, shape (k, G)."""
        return cluster_scores(self.q, residuals, self.clusters)

    def row_weights(self, loadings: Matrix) -> Matrix:
        """Return a for each contrast."""
        return _combined(self.q, loadings)


def unadjusted(projection: Projection, clusters: Groups) -> NoAdjustment | None:
    """Return the rows as they are, if a cheap bound on each tr(P_ss) rules out an eigenvalue 1."""
    if projection.crossing is not None:
        return None
    q = projection.q
    further = [projection.further.row_lengths_before_sweep()] if projection.further else []
    squares = threads.over_columns(lambda v: clusters.total(v, v), [*q, *further], q.shape[1])
    if np.add.reduce(squares).max() >= REGULAR_BELOW:
        return None
    return NoAdjustment(q, clusters, np.zeros((len(q), len(q))))


class Piece(NamedTuple):
    """Some vectors on the rows of a run, in the run's order.

    They stay in that order, as moving them costs more than all the work on small clusters.
    """

    run: Run
    vectors: Matrix

    def combined(self, loadings: Matrix) -> Matrix:
        """Return these combinations of the vectors."""
        return _combined(self.vectors, loadings)


def empty_pieces(parts: list[Run], count: int) -> list[Piece]:
    """Return room for `count` vectors on each run. One large array is mapped sooner than many."""
    ends = count * np.cumsum([len(run.rows) for run in parts])
    rooms = np.split(np.empty(ends[-1]), ends[:-1])
    return [
        Piece(run, room.reshape(count, len(run.rows)))
        for run, room in zip(parts, rooms, strict=True)
    ]


def in_row_order(pieces: list[Piece], loadings: Matrix | None = None) -> Matrix:
    """Return the vectors on all the rows, or these combinations of them."""
    count = len(pieces[0].vectors if loadings is None else loadings)
    out = np.empty((count, sum(len(piece.run.rows) for piece in pieces)))

    def place(piece: Piece) -> None:
        vectors = piece.vectors if loadings is None else piece.combined(loadings)
        scatter(vectors, piece.run.rows, out)

    threads.run(place, pieces)
    return out


@dataclass(frozen=True, eq=False)
class RowAdjustment:
    """The rows A_s Q_s."""

    covariance: ResidualCovariance  # under the working model
    pieces: list[Piece]
    lost: Matrix

    @property
    def variance(self) -> Vector | None:
        """The sampling weights, scaled to a mean of one, if the blocks depend on them."""
        return self.covariance.variance if self.covariance.heteroskedastic else None

    def scores(self, residuals: Vector) -> Matrix:
        """Return a_s'û_s for each regressor's loading, shape (k, G)."""
        last = self.pieces[-1]
        k, n_clusters = len(last.vectors), last.run.groups.stop
        scores = np.empty((k, n_clusters))

        def of_piece(piece: Piece) -> None:
            run, vectors = piece
            sums = np.empty((len(vectors), len(run.starts) - 1))
            segment_sums(vectors, residuals[run.rows], run.starts, sums)
            scores[:, run.groups] = sums

        threads.run(of_piece, self.pieces)
        return scores

    def row_weights(self, loadings: Matrix) -> Matrix:
        """Return a for each contrast."""
        return in_row_order(self.pieces, loadings)
