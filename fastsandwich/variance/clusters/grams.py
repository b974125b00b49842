"""The adjustment of large clusters, from the cross products of their rows of the basis.

The block is B_s = I + Y_s C Y_s' for a thin Y, and Γ_s = Y_s'Y_s. Then a_s = Y_s d_s, and the small
d_s is all that is kept. docs/derivation.md has Y, C and d_s.
"""

from dataclasses import dataclass
from functools import partial
from operator import call
from typing import NamedTuple

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Codes, Mask, Matrix, Vector
from fastsandwich.estimation.effects.basis import FurtherBasis
from fastsandwich.estimation.effects.factor import Dummies, Term
from fastsandwich.estimation.projection import Projection
from fastsandwich.grams import group_grams
from fastsandwich.groups import Groups, gather, pair_sums
from fastsandwich.kernels.clusters import spread
from fastsandwich.kernels.stacks import apply_series_each
from fastsandwich.variance.links import basis_sums
from fastsandwich.variance.sandwich import CANCELLED, REGULAR_BELOW, SINGULAR, inverse_power


def _dummy_sums(dummies: Dummies, clusters: Groups, columns: Matrix) -> Matrix:
    """Return D_s'columns_s, shape (G, size, columns)."""
    sums = np.empty((clusters.count, dummies.size, len(columns)))

    def of_pair(term: Term, place: slice, j: int) -> None:
        table = pair_sums(clusters, columns[j], term.levels, term.values, dense=True)
        sums[:, place, j] = table * term.scales

    terms = zip(dummies.terms, dummies.places, strict=True)
    tasks = [partial(of_pair, *each, j) for each in terms for j in range(len(columns))]
    threads.over_columns(call, tasks, len(clusters.codes), "columns")
    return sums


def _further_grams_by_counts(basis: FurtherBasis, homes: Codes, clusters: Groups) -> Matrix:
    """Return Ũ_s'Ũ_s, for the further basis Ũ = (I − P_F)DH and a nested F.

    It is H'(D_s'D_s − O_s'O_s)H, and Ũ_s'v_s is H'D_s'v_s for a v net of F, so D is never rows.
    """
    dummies = basis.further.dummies
    among = np.zeros((clusters.count, dummies.size, dummies.size))
    terms = list(zip(dummies.terms, dummies.places, strict=True))

    def of_pair(term: Term, place: slice, other: Term, other_place: slice) -> None:
        among[:, place, other_place] = term.crossed_within(other, clusters)

    threads.run(call, [partial(of_pair, *each, *other) for each in terms for other in terms])
    level_homes = Groups(np.tile(homes, len(basis.largest.terms)), clusters.count)
    among -= basis.further.schur.overlap_grams(level_homes)
    return basis.whitener.T @ among @ basis.whitener


def by_counts(projection: Projection) -> bool:
    """Return whether the further factors' cross products can come from tables of counts."""
    further = projection.further
    return further is not None and further.accurate and len(projection.nested) == 1


def plain_grams(projection: Projection, clusters: Groups) -> Matrix:
    """Return Γ_s for Y = U, shape (G, width, width)."""
    q, further = projection.q, projection.further
    if further is None:
        return group_grams(q, len(q), clusters)
    if not by_counts(projection):
        return group_grams(projection.at, projection.width, clusters)
    among = _further_grams_by_counts(further, projection.nested[0].homes, clusters)
    across = further.whitener.T @ _dummy_sums(further.further.dummies, clusters, q)
    return np.block([[group_grams(q, len(q), clusters), across.mT], [across, among]])


def plain_sums(projection: Projection, clusters: Groups, v: Vector) -> Matrix:
    """Return U_s'v_s, for a v that is net of the largest factor."""
    further = projection.further
    if further is None or not by_counts(projection):
        return basis_sums(projection, clusters, v)
    of_further = _dummy_sums(further.further.dummies, clusters, v[None])[..., 0] @ further.whitener
    return np.hstack([basis_sums(Projection(projection.q), clusters, v), of_further])


def sampling_grams(q: Matrix, clusters: Groups, w: Vector) -> Matrix:
    """Return Γ_s for Y = [Q/√w, Q√w]."""

    def columns(rows: Codes | slice) -> Matrix:
        block, roots = gather(q, rows), np.sqrt(w[rows])
        out = np.empty((2 * len(q), len(roots)))
        np.multiply(block, roots, out=out[len(q) :])
        np.reciprocal(roots, out=roots)
        np.multiply(block, roots, out=out[: len(q)])
        return out

    return group_grams(columns, 2 * len(q), clusters)


def spread_over_rows(basis: Projection, clusters: Groups, d: Matrix) -> Matrix:
    """Return U_s d_s for each contrast, given `d` of the shape (G, contrasts, width)."""
    by_contrast = np.ascontiguousarray(d.swapaxes(0, 1))
    out = np.empty((len(by_contrast), len(clusters.codes)))
    for rows in basis.blocks() if basis.further else [slice(0, out.shape[1])]:
        u = basis.at(rows)
        for a, each in zip(out, by_contrast, strict=True):
            spread(u, each, clusters.codes[rows], a[rows])
    return out


class Directions(NamedTuple):
    """The outcome of the small eigenproblems."""

    d: Matrix  # (G, k, width): row j of d_s is for the loading e_j
    lost: Matrix
    accurate: bool  # False if a block's small eigenvalues have lost their digits to cancellation


def _by_series(deficits: Matrix, power: float, start: Matrix) -> tuple[Matrix, Mask]:
    """Return (I − Δ_s)^(−power) applied to the rows of `start`, and which Δ_s were too large."""
    d = np.repeat(start[None], len(deficits), axis=0)
    done = np.empty(len(deficits), dtype=bool)
    deficits = np.ascontiguousarray(deficits)
    # A task of under some million operations is not worth a thread.
    spans = threads.spans(len(d), 1 + 1_000_000 // (deficits[0].size * len(start)))

    def part(span: tuple[int, int]) -> None:
        some = slice(*span)
        apply_series_each(deficits[some], power, d[some], done[some])

    threads.run(part, spans, "clusters")
    return d, ~done


def _eigh(matrices: Matrix) -> tuple[Matrix, Matrix]:
    """Return the eigenvalues and eigenvectors of each matrix, on all the threads."""
    # At some ten operations for each size³, a task is then two million, which is worth a thread.
    spans = threads.spans(len(matrices), 1 + 200_000 // matrices.shape[1] ** 3)
    parts = threads.run(lambda span: np.linalg.eigh(matrices[slice(*span)]), spans, "clusters")
    values, vectors = zip(*parts, strict=True)
    return np.concatenate(values), np.concatenate(vectors)


def _lost(gaps: Matrix, vectors: Matrix, k: int) -> Matrix:
    singular = vectors.mT[gaps < SINGULAR][:, :k]
    return singular.T @ singular


def plain_directions(gamma: Matrix, power: float, k: int) -> Directions:
    """Return d_s = (I − Γ_s)^(−power) l."""
    d, far = _by_series(gamma, power, np.eye(k, gamma.shape[1]))
    if power == 0:
        # The eigenvalues would serve just to find a 1.
        far &= np.einsum("sij,sij->s", gamma, gamma) > REGULAR_BELOW
    if not far.any():
        return Directions(d, np.zeros((k, k)), True)
    values, vectors = _eigh(gamma[far])
    gaps = 1 - values
    d[far] = vectors[:, :k] * inverse_power(gaps, power)[:, None] @ vectors.mT
    accurate = power == 0 or not np.any((gaps >= SINGULAR) & (gaps < CANCELLED))
    return Directions(d, _lost(gaps, vectors, k), accurate)


def _sampling_by_eigenvalues(gamma: Matrix, middle: Matrix, start: Matrix) -> Directions:
    """Return `sampling_directions` for blocks that are far from I."""
    k = len(start)
    leverages, axes = _eigh(gamma[:, :k, k:])  # of U_s'U_s
    # With Γ = R'R, the block acts on the span of Y as I + RCR' does.
    squares, turn = _eigh(gamma)
    root = np.sqrt(np.maximum(squares, 0.0))[..., None] * turn.mT
    values, vectors = _eigh(np.eye(2 * k) + root @ middle @ root.mT)

    # B_s has as many zeros as I − P_ss, whose own are easier to tell from small eigenvalues.
    n_singular = np.count_nonzero(1 - leverages < SINGULAR, axis=1)
    regular = np.arange(2 * k) >= n_singular[:, None]
    sizes = 1 + squares[:, -1:] * np.linalg.norm(middle, 2)
    accurate = not np.any(regular & (values < CANCELLED * sizes))

    # g(λ − 1) = (λ^(−½) − 1)/(λ − 1), and leaving a zero eigenvalue out makes g(−1) = 1.
    roots = np.sqrt(np.where(regular & (values > 0), values, 1.0))
    g = np.where(regular, -1 / (roots * (1 + roots)), 1.0)
    turned = root.mT @ vectors
    correction = turned * g[:, None] @ turned.mT  # R' g(RCR') R
    return Directions(start + start @ correction @ middle, _lost(1 - leverages, axes, k), accurate)


def sampling_directions(gamma: Matrix, k: int) -> Directions:
    """Return d_s = (I + CΓ_s)^(−½) [0; l], the singular directions left out."""
    uwu, identity = gamma[:, k:, k:].sum(axis=0), np.eye(k)
    middle = np.block([[uwu, -identity], [-identity, np.zeros((k, k))]])
    start = np.eye(k, 2 * k, k)
    d, far = _by_series(-middle @ gamma, 0.5, start)
    if not far.any():
        return Directions(d, np.zeros((k, k)), True)
    of_far = _sampling_by_eigenvalues(gamma[far], middle, start)
    d[far] = of_far.d
    return of_far._replace(d=d)


@dataclass(frozen=True, eq=False)
class GramAdjustment:
    """a_s = Y_s d_s."""

    basis: Projection
    clusters: Groups
    variance: Vector | None  # the sampling weights, scaled to a mean of one
    gamma: Matrix  # Γ_s, shape (G, width, width)
    directions: Directions

    @property
    def lost(self) -> Matrix:
        """The sum of squares of the regressors' singular directions."""
        return self.directions.lost

    def scores(self, residuals: Vector) -> Matrix:
        """Return a_s'û_s for each regressor's loading, shape (k, G)."""
        sums = plain_sums(self.basis, self.clusters, residuals)
        if self.variance is not None:
            unweighted = plain_sums(self.basis, self.clusters, residuals / self.variance)
            sums = np.hstack([unweighted, sums])
        return np.einsum("sjw,sw->js", self.directions.d, sums, order="C")

    def row_weights(self, loadings: Matrix) -> Matrix:
        """Return a for each contrast."""
        on_rows = partial(spread_over_rows, self.basis, self.clusters)
        if self.variance is None:
            return on_rows(loadings @ self.directions.d)
        # a = W^(−½) Y d, for Y = [W^(−½)U, W^(½)U].
        first, second = np.split(loadings @ self.directions.d, 2, axis=2)
        return on_rows(first) / self.variance + on_rows(second)


def gram_adjustment(
    projection: Projection, clusters: Groups, power: float, w: Vector | None
) -> GramAdjustment:
    """Return the adjustment, from each cluster's cross products."""
    k = len(projection.q)
    # An eigendecomposition takes some ten operations for each width³.
    with threads.serial_blas(projection.width**3 * 10):
        if w is None:
            gamma = plain_grams(projection, clusters)
            directions = plain_directions(gamma, power, k)
        else:
            gamma = sampling_grams(projection.q, clusters, w)
            directions = sampling_directions(gamma, k)
    return GramAdjustment(projection, clusters, w, gamma, directions)
