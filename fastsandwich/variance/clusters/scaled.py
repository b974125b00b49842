"""CR2 under inverse-variance weights: a_s = Θ (Θ (I − P_ss) Θ)^(−½) Q_s l, for a diagonal Θ.

The block is a diagonal less a thin product, and C^(−½) = (2/π) ∫ (C + t²)⁻¹ dt. So a_s is a sum
over some dozens of t, each a small ridge regression. docs/derivation.md has the algebra.
"""

import math
from typing import NamedTuple

import numpy as np

from fastsandwich import limits, threads
from fastsandwich.arrays import Matrix, Vector
from fastsandwich.estimation.projection import Projection
from fastsandwich.groups import Groups, run_rows, runs
from fastsandwich.kernels.blocks import add_thin
from fastsandwich.kernels.dense import Thin
from fastsandwich.segments import Segments
from fastsandwich.variance.clusters.adjusted_rows import Piece, empty_pieces
from fastsandwich.variance.clusters.blocks import Assembler
from fastsandwich.variance.residuals import ResidualCovariance
from fastsandwich.variance.sandwich import SINGULAR

# The trapezoid rule in log t errs by about 4 exp(−π²/step), which is 1e-12 here.
_STEP = 1 / 3
# Beyond the block's spectrum the terms fall geometrically. So far beyond, taking that as exact
# errs by the cube of the inverse.
_MARGIN = 1e4


class _Axes(NamedTuple):
    """Columns Z, by segment, for which I − Z'Z has become the diagonal `gaps`."""

    segments: Segments
    columns: Matrix
    gaps: Matrix  # (segments, columns); exactly zero along a null direction of I − P_ss

    @property
    def least_gap(self) -> float:
        return float(self.gaps[self.gaps > 0].min(initial=1.0))

    def solve(self, grams: Matrix, right: Matrix) -> Matrix:
        """Return (diag(gaps) + grams)⁻¹ right for each segment."""
        system = grams + self.gaps[..., None] * np.eye(len(self.columns))
        # At a small t the null directions' entries are tiny beside the others.
        scales = 1 / np.sqrt(np.diagonal(system, axis1=1, axis2=2))[..., None]
        return np.asarray(scales * np.linalg.solve(system * scales * scales.mT, right * scales))

    def fitted(self, coefficients: Matrix, shares: Vector) -> Matrix:
        """Return (1 − shares) Z c, less the part of Z c along the null directions."""
        regular = self.segments.times(self.columns, coefficients * (self.gaps > 0)[..., None])
        return np.asarray(regular - shares * self.segments.times(self.columns, coefficients))


def _diagonalised(segments: Segments, columns: Matrix, deficits: Matrix) -> _Axes:
    gaps, turns = np.linalg.eigh(deficits)
    return _Axes(segments, segments.times(columns, turns), np.where(gaps < SINGULAR, 0.0, gaps))


def _axes(clusters: Segments, cells: Segments, levelwise: Matrix, dense: Matrix) -> list[_Axes]:
    """Return the axes of the largest factor's columns, and of the dense ones apart from them."""
    deficits = np.eye(len(levelwise)) - cells.products(levelwise, levelwise)
    levels = _diagonalised(cells, levelwise, deficits)
    inverse_gaps = np.divide(
        1.0, levels.gaps, out=np.zeros_like(levels.gaps), where=levels.gaps > 0
    )
    apart = dense + cells.times(
        levels.columns, inverse_gaps[..., None] * cells.products(levels.columns, dense)
    )
    deficits = np.eye(len(dense)) - clusters.products(dense, apart)
    return [levels, _diagonalised(clusters, apart, deficits)]


def _term(levels: _Axes, dense: _Axes, theta: Vector, right: Matrix, t: float) -> Matrix:
    """Return t Θ (C + t²)⁻¹ right, but for a part in the null space of I − P_ss."""
    shares, width = t * t / (theta * theta + t * t), len(dense.columns)
    targets = right * theta / t
    columns = np.vstack([dense.columns, targets])
    grams = dense.segments.grams(columns * np.sqrt(shares))[:, :width]
    # Each level's own equations are solved first, and taken out of its cluster's.
    cells, weighted = levels.segments, levels.columns * shares
    across = cells.products(weighted, columns)
    by_level = levels.solve(cells.products(weighted, levels.columns), across)
    first_cells = np.searchsorted(cells.starts, dense.segments.starts[:-1])
    if len(weighted):
        grams -= np.add.reduceat(across[..., :width].mT @ by_level, first_cells)
    of_dense = dense.solve(grams[..., :width], grams[..., width:])
    homes = dense.segments.codes[cells.starts[:-1]]
    of_levels = by_level[..., width:] - by_level[..., :width] @ of_dense[homes]
    return np.asarray(
        shares * targets + dense.fitted(of_dense, shares) + levels.fitted(of_levels, shares)
    )


def _integral(levels: _Axes, dense: _Axes, theta: Vector, right: Matrix) -> Matrix:
    """Return the sum over t, for a Θ of at most one."""
    lowest = float(theta.min()) * math.sqrt(levels.least_gap * dense.least_gap) / _MARGIN
    nodes = np.exp(np.arange(math.log(lowest), math.log(_MARGIN) + _STEP, _STEP))
    weights = np.full(len(nodes), 2 / math.pi * _STEP)
    weights[[0, -1]] /= 1 - math.exp(-_STEP)
    total = np.zeros_like(right)
    for t, weight in zip(nodes.tolist(), weights.tolist(), strict=True):
        total += weight * _term(levels, dense, theta, right, t)
    return total


def adjust_scaled(projection: Projection, clusters: Groups, theta: Vector) -> list[Piece]:
    """Return the row weights of each regressor's loading, net of the nested effects."""
    assembler, q = Assembler(ResidualCovariance(projection), clusters, scaled=True), projection.q
    by_cluster = assembler.sorted_rows()
    assembler.check_size(by_cluster.starts)
    n_nodes = math.log(theta.max() / theta.min() * _MARGIN**2) / _STEP
    limits.OPERATIONS.check(
        n_nodes
        * (assembler.width + len(q)) ** 2
        * (4 * len(theta) + clusters.count * assembler.width),
        "CR2 under these inverse-variance weights",
        "Use weight_type='analytic', whose CR2 differs little.",
    )

    def adjust_piece(piece: Piece) -> None:
        run = piece.run
        own, cells = Segments(run.starts), Segments(assembler.cell_starts(run))
        factor = assembler.factor
        levelwise = np.empty((0, len(run.rows))) if factor is None else factor.at(run.rows)
        nested = assembler.nested_dummies(run, levelwise, cells.starts)
        dense = np.vstack([projection.at(run.rows), nested])
        # The scale of Θ within a cluster changes nothing.
        scaled = theta[run.rows] / np.maximum.reduceat(theta[run.rows], run.starts[:-1])[own.codes]
        levels, others = _axes(own, cells, levelwise, dense)
        a = _integral(levels, others, scaled, dense[: len(q)])
        if projection.nested:
            add_thin(Thin(dense[:0], levelwise, False), cells.starts, -1.0, a, a)
            a -= own.times(nested, own.products(nested, a))
        piece.vectors[:] = a

    # A cluster of few rows has larger matrices than rows, so a run is shorter than a block.
    length = run_rows(4 * (assembler.width + len(q)), len(theta))
    pieces = empty_pieces(runs(by_cluster, length), len(q))
    with threads.serial_blas():
        threads.run(adjust_piece, pieces, "runs of clusters")
    return pieces
