"""The mean and variance of a sandwich under a model Ω of the errors.

For contrasts c and d, T^cd = G_c'ΩG_d has a row and a column for each cluster, where column s of
G is (I − P) a_s. It is diag(α^cd) − X_c Y_d' for thin X and Y, and is never formed in full.
"""

from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np

from fastsandwich.arrays import Mask, Matrix, Vector
from fastsandwich.errors import FastSandwichError
from fastsandwich.variance.sandwich import Sandwich

# Columns side by side, each part a dense or a sparse array with a row for each cluster.
Parts = list[Any]
# A cluster whose |x||y| is this many times the size of T's diagonal would cancel in the expansion.
CANCELS_ABOVE = 30.0
_MAX_PAIRS = 2e8


class ErrorModel(NamedTuple):
    """Ω = diag(variance) + shared · z_s z_s' within each cluster, for the scaled rows."""

    variance: Vector | None = None  # None is the identity
    shared: float = 0.0
    z: Vector | None = None
    gram: Matrix | None = None  # Q'ΩQ over all the rows, where these are one block of them


class Terms(NamedTuple):
    """One contrast's row weights, its sums a_s'z_s, and its X and Y."""

    a: Vector
    totals: Vector
    x: Parts
    y: Parts


def _row_dots(x: Parts, y: Parts) -> Vector:
    dots = [
        np.einsum("sj,sj->s", p, q) if isinstance(p, np.ndarray) else (p * q).sum(axis=1)
        for p, q in zip(x, y, strict=True)
    ]
    return np.asarray(np.add.reduce(dots))


def _dense(array: Any) -> Matrix:
    return array if isinstance(array, np.ndarray) else np.asarray(array.toarray())


class Expansion:
    """Builds X and Y. With U = [Q F], B = U_s'a_s, E = U_s'Ωa_s and S = U'ΩU,

    T = diag(α) − BE' − EB' + BSB', which is diag(α) − BB' for Ω = I.
    """

    def __init__(self, sandwich: Sandwich, omega: ErrorModel) -> None:
        self.sandwich, self.omega = sandwich, omega
        self.copies = 1.0 if sandwich.copies is None else sandwich.copies
        solution = sandwich.solution
        # With sampling weights a_s is not orthogonal even to a nested factor.
        self.with_factor = sandwich.crossed or (
            solution.effects is not None and solution.weights_of("sampling") is not None
        )
        if omega.variance is None:
            return
        if omega.gram is not None:
            self.qq = omega.gram
            return
        q = solution.full_data[:-1]
        weighted = q * omega.variance
        self.qq = weighted @ q.T
        if solution.effects and self.with_factor:
            f = solution.effects.largest
            self.fq = f.T @ weighted.T
            self.ff = np.bincount(f.indices, omega.variance * f.data**2)
        if omega.z is not None:
            self.j = self._sums(omega.z)
            self.qq += omega.shared * self.j[0].T @ self.j[0]
            if self.with_factor:
                self.fq += omega.shared * (self.j[1].T @ self.j[0])

    def _sums(self, v: Vector) -> Parts:
        dense = self.sandwich.dense_sums(v)
        return [dense, self.sandwich.factor_sums(v)] if self.with_factor else [dense]

    def terms(self, loadings: Matrix) -> list[Terms]:
        """Return each contrast's terms."""
        return [self._terms(a / np.sqrt(self.copies)) for a in self.sandwich.row_weights(loadings)]

    def _terms(self, a: Vector) -> Terms:
        variance, shared, z, _ = self.omega
        b, totals = self._sums(a), np.zeros(1)
        if self.with_factor and _by_rows_cost(b[1]) > _MAX_PAIRS < _by_rows_cost(b[1].T):
            raise FastSandwichError(
                "These degrees of freedom would take too long: the absorbed levels cross too "
                "many clusters. Use dof='clusters'."
            )
        if variance is None:
            return Terms(a, totals, b, b)
        weighted = a * variance
        if z is not None:
            totals = self.sandwich.total(a * z)
            weighted += shared * totals[self.sandwich.codes] * z
        e = self._sums(weighted)
        e[0] = e[0] - b[0] @ self.qq / 2
        if self.with_factor:
            # Both cross terms of BSB' go to the dense side, so that the sparse side stays sparse.
            e[0] -= b[1] @ self.fq
            e[1] = e[1] - b[1] * (self.ff / 2)
            if z is not None:
                j = self.j[1]
                few = _by_rows_cost(j.T) < _by_rows_cost(j)
                e[1] -= shared / 2 * ((b[1] @ j.T) @ j if few else b[1] @ (j.T @ j))
            e[1] = e[1].tocsr()
        return Terms(a, totals, b + e, e + b)

    def _diagonal(self, c: Terms, d: Terms) -> tuple[Vector, Vector]:
        """Return T^cd between a cluster and itself, and minus that between two copies of it."""
        variance, shared, *_ = self.omega
        own = self.sandwich.total(c.a * d.a if variance is None else c.a * d.a * variance)
        overlap = _row_dots(c.x, d.y) / self.copies
        return own + shared * c.totals * d.totals - overlap, overlap

    def mean(self, terms: list[Terms]) -> Matrix:
        """Return the lower triangle of the sandwich's mean, tr(T^cd)."""
        mean = np.zeros((len(terms), len(terms)))
        for d, c in combinations_with_replacement(range(len(terms)), 2):
            mean[c, d] = (self._diagonal(terms[c], terms[d])[0] * self.copies).sum()
        return mean

    def variance(self, terms: list[Terms]) -> float:
        """Return Σ_cd Var(V_cd), which is 2 tr(T²) for one contrast."""
        copies = self.copies
        within, squares, own, between = 0.0, 0.0, np.zeros(1), np.zeros(1)
        for d, c in combinations_with_replacement(range(len(terms)), 2):
            same, overlap = self._diagonal(terms[c], terms[d])
            times = 1 if c == d else 2
            squares += times * float((copies * same**2).sum())
            within += times * float((copies * (copies - 1) * overlap**2).sum())
            if c == d:
                own, between = own + same, between + overlap
        total = squares + within + float((copies * (own**2 + (copies - 1) * between**2)).sum())
        heavy = _direct_rows(terms, np.sqrt(squares / len(terms)))
        if heavy.any():
            total += _across_direct(terms, heavy)
        if not heavy.all():
            total += _across_expanded(terms, ~heavy)
        return total


def _by_rows_cost(part: Any) -> float:
    """Return the products needed for part'part."""
    return float(np.square(np.diff(part.tocsr().indptr), dtype=float).sum())


def _direct_rows(terms: list[Terms], size: float) -> Mask:
    """Choose the clusters whose rows of T are taken directly."""
    x = terms[0].x
    n_clusters = x[0].shape[0]
    if n_clusters <= min(2_000, sum(part.shape[1] for part in x)):
        return np.ones(n_clusters, dtype=bool)
    reach = np.add.reduce([np.sqrt(_row_dots(t.x, t.x) * _row_dots(t.y, t.y)) for t in terms])
    return np.asarray(reach > CANCELS_ABOVE * len(terms) * size)


def _across_expanded(terms: list[Terms], light: Mask) -> float:
    """Return Σ_cd Σ_st T^cd_st T^dc_st + T^cc_st T^dd_st over pairs s ≠ t of light clusters."""
    x, y = [t.x for t in terms], [t.y for t in terms]
    same = x[0] is y[0]
    if not light.all():
        x, y = ([[part[light] for part in parts] for parts in side] for side in (x, y))
    total, own = 0.0, np.add.reduce([_row_dots(p, q) for p, q in zip(x, y, strict=True)])
    for c in range(len(terms)):
        for d in range(c + 1):
            pair = -float(_row_dots(x[c], y[d]) @ _row_dots(x[d], y[c]))
            parts = range(len(x[c]))
            yy = {(i, j): y[c][i].T @ y[d][j] for i, j in product(parts, parts)}
            for i, j in yy:
                xx = yy[i, j] if same else x[c][i].T @ x[d][j]
                pair += float((xx * (yy[i, j] + yy[j, i].T)).sum())
            total += pair if c == d else 2 * pair
    return total - float(own @ own)


def _across_direct(terms: list[Terms], heavy: Mask) -> float:
    """Return the same sum over the pairs that hold a heavy cluster."""
    total, counted = 0.0, np.where(heavy, 1.0, 2.0)
    step = max(1, 2_000_000 // len(heavy))
    for chosen in np.array_split(np.flatnonzero(heavy), -(-heavy.sum() // step)):
        x = [[part[chosen] for part in t.x] for t in terms]

        def rows(c: int, d: int, x: list[Parts] = x, chosen: Any = chosen) -> Matrix:
            block = np.add.reduce([_dense(p @ q.T) for p, q in zip(x[c], terms[d].y, strict=True)])
            block[np.arange(len(chosen)), chosen] = 0.0
            return np.asarray(block)

        trace = np.zeros(1)
        for c in range(len(terms)):
            own = rows(c, c)
            trace = trace + own
            products = own * own + 2 * sum(rows(c, d) * rows(d, c) for d in range(c))
            total += float(products.sum(axis=0) @ counted)
        total += float((trace * trace).sum(axis=0) @ counted)
    return total


def whitening(mean: Matrix) -> Matrix | None:
    """Return W with W mean W' = I, from the lower triangle; None if the mean is singular."""
    values, vectors = np.linalg.eigh(mean)
    return (vectors / np.sqrt(values)).T if values[0] > 1e-12 * abs(values[-1]) else None


def _by_row_blocks(sandwich: Sandwich, weights: Matrix) -> float | None:
    """Return η for unclustered rows and Ω = I, or None where the expansion would cancel.

    There T^cd_ij = −P_ij a_ci a_dj off the diagonal, so no X or Y need be held for all rows.
    """
    q, h, m = sandwich.solution.q, sandwich.solution.leverage, len(weights)
    if (whitener := whitening(weights * (1 - h) @ weights.T)) is None:
        return np.nan
    (c, d), (i, j) = np.tril_indices(m), np.tril_indices(len(q))
    grams, squares, overlap = np.zeros((len(c), len(i))), 0.0, 0.0
    step = max(64, 100_000 // len(i))
    for first in range(0, len(h), step):
        rows = slice(first, first + step)
        a, block = whitener @ weights[:, rows], q[:, rows]
        grams += (a[c] * a[d]) @ (block[i] * block[j]).T
        size = np.square(a).sum(axis=0)
        squares += np.square(size * (1 - h[rows])).sum()
        overlap += np.square(size * h[rows]).sum()
    if overlap > CANCELS_ABOVE**2 * squares:
        return None
    across = np.where(c == d, 1, 2) @ np.square(grams) @ np.where(i == j, 1, 2) - overlap
    return float(m * (m + 1) / 2 / (squares + across))


def wishart_dof(sandwich: Sandwich, loadings: Matrix, omega: ErrorModel) -> float:
    """Return the dof η of the Wishart that has the mean and total variance of the sandwich.

    With the m contrasts rescaled so that the mean is I, η = m(m + 1) / Σ_cd Var(V_cd). For one
    contrast that is tr(T)² / tr(T²).
    """
    m = len(loadings)
    plain = not (sandwich.clustered or sandwich.solution.effects) and sandwich.copies is None
    shortcut = m > 1 and plain and omega.variance is None
    if shortcut and (eta := _by_row_blocks(sandwich, sandwich.row_weights(loadings))):
        return eta
    expansion = Expansion(sandwich, omega)
    terms = expansion.terms(loadings)
    mean = expansion.mean(terms)
    if m > 1:
        if (whitener := whitening(mean)) is None:
            return np.nan
        terms.clear()
        terms += expansion.terms(whitener @ loadings)
    total = expansion.variance(terms)
    return float((m * (m + 1) if m > 1 else 2 * mean[0, 0] ** 2) / total) if total > 0 else np.nan


def fused_traces(sandwich: Sandwich, unit: Matrix) -> tuple[Vector, Vector, Matrix] | None:
    """Return tr(T), tr(T²) and B'B of each contrast for Ω = I, where a fused kernel has them.

    tr(T²) is NaN where its expansion would cancel.
    """
    if (traces := sandwich.traces(unit)) is None:
        return None
    (trace, squares, overlap), grams = traces[0].T, traces[1]
    flat = grams.reshape(len(grams), -1)
    total = squares + np.vecdot(flat, flat) - overlap
    total[overlap >= CANCELS_ABOVE**2 * squares] = np.nan
    return trace, total, grams
