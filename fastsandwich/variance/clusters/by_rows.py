"""The adjustment of clusters of any shape, from their rows. This route loses no digits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Codes, Mask, Matrix, Vector
from fastsandwich.estimation.projection import Projection
from fastsandwich.estimation.solution import Solution
from fastsandwich.groups import Groups, Run, run_rows, runs
from fastsandwich.kernels.blocks import Blocks, apply_by_lanczos, apply_in_full
from fastsandwich.kernels.groups import gather
from fastsandwich.kernels.small_blocks import apply_in_stacks
from fastsandwich.variance.clusters import weak
from fastsandwich.variance.clusters.adjusted_rows import (
    NoAdjustment,
    Piece,
    RowAdjustment,
    empty_pieces,
)
from fastsandwich.variance.clusters.blocks import Assembler, leverages, magnitudes
from fastsandwich.variance.residuals import ResidualCovariance, residual_covariance
from fastsandwich.variance.sandwich import CANCELLED, REGULAR_BELOW

# A block is formed in full up to this many rows, or this many for each vector. Lanczos takes
# about as long there: some twenty steps, for each vector apart.
FULL_ROWS, FULL_ROWS_PER_VECTOR = 24, 6
# Larger blocks that are far from I take longer in Newton's steps than in a decomposition, and a run
# has too few of one size to fill a stack.
MOST_STACKED_ROWS = 60
# Where the block's terms are huge, most eigenvalues are small beside them. Those above this
# still keep seven digits under weights that span eight orders of magnitude.
_NEVER_WEAK = 0.1


class Adjusted(NamedTuple):
    """A_s r_s for some vectors r, and their singular part.

    That is Σ N_s'r_s r_s'N_s, for a basis N_s of the directions that the power leaves out.
    """

    pieces: list[Piece]
    lost: Matrix


def _adjust_regular(
    blocks: Blocks, sizes: Codes, power: float, least: Vector, vectors: Matrix
) -> Mask:
    """Adjust the vectors in each cluster with no eigenvalue below its `least`; return which."""
    done = sizes == 0
    if power == 0:
        # The blocks would serve just to find an eigenvalue of 1 in P_ss.
        done |= leverages(blocks) < REGULAR_BELOW
    most_full = max(FULL_ROWS, FULL_ROWS_PER_VECTOR * len(vectors))
    most_stacked = min(most_full, MOST_STACKED_ROWS)
    if (~done & (sizes <= most_stacked)).any():
        apply_in_stacks(blocks, most_stacked, power, least, vectors, done)
    if done.all():
        return done
    if len(small := np.flatnonzero(~done & (sizes <= most_full))):
        apply_in_full(blocks, small, power, least, vectors, done)
    if len(large := np.flatnonzero(~done & (sizes > most_full))):
        apply_by_lanczos(
            blocks,
            large,
            power,
            least,
            vectors,
            done,
            weak.MOST_STEPS,
            careful=False,
            divided=False,
        )
    return done


@dataclass(frozen=True, eq=False)
class _Adjuster:
    """Applies one power of the blocks to the rows of `right`, a run at a time."""

    assembler: Assembler
    residualise: Callable[[Vector], Vector]
    power: float
    right: Matrix

    @cached_property
    def _root(self) -> Vector:
        """W^(½) on all the rows."""
        return np.broadcast_to(np.sqrt(self.assembler.covariance.variance), self.right.shape[1])

    def _adjust_weak(self, rows: Codes, least: float, vectors: Matrix) -> Matrix:
        block = self.assembler.assemble(Run(slice(1), rows, np.array([0, len(rows)])))
        cluster = weak.WeakCluster(block, rows, self.residualise, self._root)
        adjusted, singular = cluster.adjust(self.power, least, vectors)
        left_out = vectors @ singular.T
        vectors[:] = adjusted
        return np.asarray(left_out @ left_out.T)

    def __call__(self, piece: Piece) -> Matrix | float:
        """Fill the piece, and return its singular part."""
        run, vectors = piece
        blocks = self.assembler.assemble(run)
        if self.right is self.assembler.covariance.projection.q:
            vectors[:] = blocks.linking.dense[: len(vectors)]
        else:
            gather(self.right, run.rows, vectors)
        least = np.minimum(CANCELLED * magnitudes(blocks), _NEVER_WEAK)
        done = _adjust_regular(blocks, np.diff(run.starts), self.power, least, vectors)
        lost: Matrix | float = 0.0
        for s in np.flatnonzero(~done):
            span = slice(run.starts[s], run.starts[s + 1])
            # Twice the level, so that no eigenvalue is left on the edge of it.
            lost = lost + self._adjust_weak(run.rows[span], 2 * least[s], vectors[:, span])
        return lost


def adjust_rows(
    covariance: ResidualCovariance,
    residualise: Callable[[Vector], Vector],
    clusters: Groups,
    power: float,
    right: Matrix,
) -> Adjusted:
    """Adjust the rows r of `right`, each of which must be orthogonal to the nested effects.

    A_s is (I − P_ss)^(−power), or under sampling weights W^(−½) B_s^(−½) W^(½).
    """
    assembler = Assembler(covariance, clusters)
    by_cluster = assembler.sorted_rows()
    assembler.check_size(by_cluster.starts)
    length = run_rows(assembler.width + len(right), len(clusters.codes))
    pieces = empty_pieces(runs(by_cluster, length), len(right))
    adjuster = _Adjuster(assembler, residualise, power, right)
    with threads.serial_blas():
        lost = threads.run(adjuster, pieces, "runs of clusters")
    return Adjusted(pieces, np.zeros((len(right), len(right))) + sum(lost))


def row_adjustment(
    solution: Solution, projection: Projection, clusters: Groups, power: float, w: Vector | None
) -> RowAdjustment | NoAdjustment:
    """Return the adjustment, from each cluster's rows."""
    covariance = residual_covariance(projection, w)
    pieces, lost = adjust_rows(covariance, solution.residualise, clusters, power, projection.q)
    if power == 0:
        return NoAdjustment(projection.q, clusters, lost)
    return RowAdjustment(covariance, pieces, lost)
