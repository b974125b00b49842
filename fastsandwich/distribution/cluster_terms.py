"""What each cluster contributes to T: T^cd_st = [s = t] α^cd_s − x^c_s' y^d_t.

α^cd_s = a_cs'Ω a_ds, and x_s = L_s'a_s. For Ω = I, x and y are both b_s = Z_s'a_s. Otherwise
x = [b, e] and y = [e, b], with e_s = E_s'a_s. There are q contrasts in a set.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import ONE, Matrix
from fastsandwich.distribution.error_models import ErrorModel
from fastsandwich.grams import group_grams
from fastsandwich.kernels.clusters import segment_sums
from fastsandwich.segments import Segments
from fastsandwich.variance.clusters import ClusterSandwich
from fastsandwich.variance.clusters.adjusted_rows import Piece
from fastsandwich.variance.clusters.by_levels import LevelAdjustment
from fastsandwich.variance.clusters.grams import GramAdjustment
from fastsandwich.variance.links import link_sums
from fastsandwich.variance.residuals import ResidualCovariance

# Columns side by side, with a row for each cluster. A dense part has the shape (sets, G, columns).
# A sparse one is a table of G x levels, and there is then one set.
Parts = list[Any]


class ClusterTerms(NamedTuple):
    """The terms of several sets of q contrasts each."""

    alpha: Matrix  # shape (sets, G, q, q)
    x: list[Parts]  # by contrast
    swapped: bool  # whether y is x with its halves exchanged, and not x itself

    @property
    def partners(self) -> list[int]:
        """For each part of x, the one that stands in its place in y."""
        count = len(self.x[0])
        half = count // 2 if self.swapped else 0
        return [(i + half) % count for i in range(count)]

    def y(self, contrast: int) -> Parts:
        """Return the contrast's y."""
        return [self.x[contrast][i] for i in self.partners]


def terms_from_grams(adjustment: GramAdjustment, loadings: Matrix) -> ClusterTerms:
    """Return the terms under the adjustment's own working model, from its cross products alone."""
    sets, q, k = loadings.shape
    gamma = adjustment.gamma

    def by_set(by_cluster: Matrix) -> Matrix:
        return by_cluster.reshape(len(gamma), sets, q, -1).swapaxes(0, 1)

    d = loadings.reshape(-1, k) @ adjustment.directions.d
    sums = by_set(d @ gamma)  # Y_s'Y_s d_s
    alpha = by_set(d) @ sums.mT
    if adjustment.variance is not None:
        uwu = gamma[:, k:, k:].sum(axis=0)
        sums[..., k:] -= sums[..., :k] @ uwu / 2
    return _in_halves(sums, alpha, swapped=adjustment.variance is not None)


def _in_halves(links: Matrix, alpha: Matrix, swapped: bool) -> ClusterTerms:
    """Return the terms of L_s'a_s, which has the shape (sets, G, q, width)."""
    halves = np.split(links, 2, axis=3) if swapped else [links]
    x = [[half[:, :, c] for half in halves] for c in range(links.shape[2])]
    return ClusterTerms(alpha, x, swapped)


def terms_from_levels(adjustment: LevelAdjustment, loadings: Matrix) -> ClusterTerms:
    """Return the same from what the adjustment found for each regressor's loading."""
    solved, each = adjustment.solved, loadings[:, None]
    return _in_halves(each @ solved.links, each @ solved.alpha @ each.mT, swapped=True)


def _sums_of_piece(
    covariance: ResidualCovariance, loadings: Matrix, piece: Piece
) -> tuple[Matrix, Matrix]:
    """Return L_s'a_s and α_s for the clusters of one run."""
    sets, q, k = loadings.shape
    rows, clusters = piece.run.rows, Segments(piece.run.starts)
    a = piece.combined(loadings.reshape(-1, k))
    links = clusters.products(a, covariance.at(rows).dense).swapaxes(0, 1)
    variance = covariance.variance[rows] if covariance.heteroskedastic else np.ones(len(rows))
    if q == 1:
        alpha = np.empty((sets, clusters.count))
        segment_sums(np.square(a, out=a), variance, clusters.starts, alpha)
    else:
        alpha = np.array([clusters.products(v, v * variance) for v in np.split(a, sets)])
    return links.reshape(sets, q, *links.shape[1:]), alpha.reshape(sets, -1, q, q)


def terms_from_pieces(
    covariance: ResidualCovariance, pieces: list[Piece], loadings: Matrix
) -> ClusterTerms:
    """Return the terms of some runs' clusters, for an L that has dense columns alone."""
    parts = threads.run(partial(_sums_of_piece, covariance, loadings), pieces, "runs of clusters")
    (links, alpha), *others = parts
    if others:
        links = np.concatenate([each for each, _ in parts], axis=2)
        alpha = np.concatenate([each for _, each in parts], axis=1)
    return _in_halves(links.swapaxes(1, 2), alpha, covariance.heteroskedastic)


def _parts(dense: Matrix, tables: list[list[Any]]) -> Parts:
    """Join the dense sums of some sets, shape (sets, G, columns), with each set's tables."""
    if not tables[0]:
        return [dense]
    if isinstance(tables[0][0], np.ndarray):
        return [np.concatenate([dense, np.array([np.hstack(each) for each in tables])], axis=2)]
    from scipy import sparse

    return [dense, sparse.hstack(tables[0], format="csr")]


def _by_contrast(dense: Matrix, tables: list[list[Any]], q: int) -> list[Parts]:
    """Return each contrast's parts, from sums that run over the sets and within them contrasts."""
    return [_parts(dense[c::q], tables[c::q]) for c in range(q)]


@dataclass(eq=False)
class TermsFromRows:
    """Makes the terms under any Ω, with a pass over the rows."""

    sandwich: ClusterSandwich
    omega: ErrorModel
    covariance: ResidualCovariance  # under Ω's diagonal

    @cached_property
    def _shared_links(self) -> Parts:
        """j_s = Z_s'z_s."""
        clusters = self.sandwich.clusters
        z = np.broadcast_to(self.omega.z, (1, len(clusters.codes))).copy()
        return _parts(*link_sums(ResidualCovariance(self.sandwich.projection), clusters, z))

    def _alpha(self, a: Matrix) -> Matrix:
        clusters, q = self.sandwich.clusters, a.shape[1]
        variance = ONE if self.omega.variance is None else self.omega.variance
        if q == 1:
            return np.array([clusters.total(v * v, variance) for v in a[:, 0]])[..., None, None]
        scaled = a * np.sqrt(variance)
        return np.array([group_grams(each, q, clusters) for each in scaled])

    def _with_shared(self, b: Parts, e: Parts, totals: Matrix) -> Parts:
        """Return e for an Ω with a cluster effect: e + ρ (t_s j_s − (j'j) b_s/2), t_s = a_s'z_s."""
        rho, j = self.omega.shared, self._shared_links
        j_dense = j[0][0]
        dense = e[0] + rho * (totals[..., None] * j_dense - b[0] @ (j_dense.T @ j_dense) / 2)
        if len(b) == 1:
            return [dense]
        # Both of the terms that join U with F go to the dense part, so that the other stays sparse.
        dense -= rho * (b[1] @ (j[1].T @ j_dense))
        by_clusters = pair_count(j[1].T) < pair_count(j[1])
        twice = (b[1] @ j[1].T) @ j[1] if by_clusters else b[1] @ (j[1].T @ j[1])
        return [dense, (e[1] + rho * (j[1] * totals.T - twice / 2)).tocsr()]

    def __call__(self, loadings: Matrix) -> ClusterTerms:
        (sets, q, k), clusters = loadings.shape, self.sandwich.clusters
        a = self.sandwich.row_weights(loadings.reshape(-1, k))
        dense, tables = link_sums(self.covariance, clusters, a)
        alpha = self._alpha(a.reshape(sets, q, -1))
        if not self.covariance.heteroskedastic:
            return ClusterTerms(alpha, _by_contrast(dense, tables, q), swapped=False)
        dense_b, dense_e = np.split(dense, 2, axis=2)
        half = len(tables[0]) // 2
        b = _by_contrast(dense_b, [each[:half] for each in tables], q)
        e = _by_contrast(dense_e, [each[half:] for each in tables], q)
        if self.omega.shared:
            totals = np.array([clusters.total(v, self.omega.z) for v in a]).reshape(sets, q, -1)
            alpha += self.omega.shared * np.einsum("ncs,nds->nscd", totals, totals)
            e = [self._with_shared(b[c], e[c], totals[:, c]) for c in range(q)]
        return ClusterTerms(alpha, [b[c] + e[c] for c in range(q)], swapped=True)


def pair_count(table: Any) -> float:
    """Return the number of products in table'table, for a sparse table."""
    return float(np.square(np.diff(table.tocsr().indptr), dtype=float).sum())
