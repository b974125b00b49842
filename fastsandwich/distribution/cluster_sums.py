"""The sums behind the dof of clusters, from each cluster's terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from fastsandwich import limits, threads
from fastsandwich.arrays import Codes, Mask, Matrix, Vector
from fastsandwich.distribution.cluster_terms import ClusterTerms, Parts, pair_count
from fastsandwich.distribution.error_models import ErrorModel
from fastsandwich.distribution.traces import HTZ_CURE, Traces, cancels, find_heavy
from fastsandwich.kernels.clusters import add_row_dots
from fastsandwich.variance.clusters import ClusterSandwich
from fastsandwich.variance.links import sparse_links
from fastsandwich.variance.sandwich import check_direct

# With no more clusters than columns, the entries of T are fewer than those of Σ x x', and are
# formed instead. Beyond this many clusters they would take too much memory.
MOST_DIRECT_CLUSTERS = 2_000
# Contrasts are taken together while their terms and row weights stay within this many numbers.
_BATCH_NUMBERS = 300_000
# Making the rows of L costs about as much as this many contrasts' sums, so that many share it.
_SHARING_ROWS = 4
# ... and as much as this many where a run's rows are fetched from all over the memory.
_SHARING_A_RUN = 16

# A matrix, dense or sparse, for each pair of the parts of x.
_Grams = dict[tuple[int, int], Any]


class _Diagonal(NamedTuple):
    """Each array has the shape (sets, G, q, q), or without the last two axes for `sizes`."""

    entries: Matrix  # T^cd_ss
    xy: Matrix  # x^c_s'y^d_s
    sizes: Matrix  # of the terms that cancel in Σ_c T^cc_ss


def _row_dots(x: Parts, y: Parts, dots: Matrix, sizes: Matrix) -> None:
    for first, second in zip(x, y, strict=True):
        if isinstance(first, np.ndarray):
            add_row_dots(np.ascontiguousarray(first), np.ascontiguousarray(second), dots, sizes)
        else:
            products = first * second
            dots += products.sum(axis=1)
            sizes += abs(products).sum(axis=1)


def _diagonal(terms: ClusterTerms) -> _Diagonal:
    sets, n_clusters, q, _ = terms.alpha.shape
    xy = np.zeros((q, q, sets, n_clusters))
    sizes, unwanted = np.zeros((2, sets, n_clusters))
    for c in range(q):
        for d in range(c + 1):
            _row_dots(terms.x[c], terms.y(d), xy[c, d], sizes if c == d else unwanted)
            xy[d, c] = xy[c, d]
    by_cluster = xy.transpose(2, 3, 0, 1)
    return _Diagonal(terms.alpha - by_cluster, by_cluster, sizes)


def _squares(by_cluster: Matrix) -> Vector:
    # Not `vecdot`: BLAS splits a long one among its threads, and the last bit would depend on them.
    return np.asarray(np.einsum("ns,ns->n", by_cluster, by_cluster))


def _pairs_with_itself(entries: Matrix) -> Vector:
    """Return Σ_s Σ_cd (T^cd_ss T^dc_ss + T^cc_ss T^dd_ss)."""
    traces = np.einsum("nscc->ns", entries)
    return np.asarray(np.einsum("nscd,nscd->n", entries, entries) + _squares(traces))


def _pairs_directly(terms: ClusterTerms) -> Vector:
    """Return the variance's sum over s ≠ t, from the entries of T."""
    n_clusters, q = terms.alpha.shape[1:3]
    each = np.arange(n_clusters)

    def entries(c: int, d: int) -> Matrix:
        x, y = terms.x[c], terms.y(d)
        block = x[0] @ y[0].mT
        for first, second in zip(x[1:], y[1:], strict=True):
            block += (
                first @ second.mT if isinstance(first, np.ndarray) else (first @ second.T).toarray()
            )
        block[:, each, each] = 0.0
        return np.asarray(block)

    def with_earlier(c: int) -> Vector:
        blocks = (entries(c, d) for d in range(c))
        return np.asarray(2 * sum(np.einsum("nst,nts->n", block, block) for block in blocks))

    total, summed = threads.total(with_earlier, range(q), "contrasts"), np.zeros(1)
    for c in range(q):
        block = entries(c, c)
        total = total + np.einsum("nst,nst->n", block, block)
        summed = summed + block
    return np.asarray(total + np.einsum("nst,nst->n", summed, summed))


def _gram(first: Any, second: Any) -> Any:
    """Return first'second: with an axis for the sets if both are dense, else for the one set."""
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return first.mT @ second
    first, second = (part[0] if isinstance(part, np.ndarray) else part for part in (first, second))
    return first.T @ second


def _inner(first: Any, second: Any, transposed: bool) -> Vector:
    """Return the sum of the products of two Grams' entries, for each set."""
    if first.ndim == 3:
        return np.asarray(np.einsum("nij,nji->n" if transposed else "nij,nij->n", first, second))
    return np.array([(first * (second.T if transposed else second)).sum()])


def _grams(terms: ClusterTerms, c: int, d: int) -> _Grams:
    """Return Σ_s x^c_s x^d_s'. Its parts are those for y in another order."""
    places = product(range(len(terms.x[0])), repeat=2)
    return {(i, j): _gram(terms.x[c][i], terms.x[d][j]) for i, j in places}


def _all_pairs(xx: _Grams, partner: list[int]) -> Vector:
    """Return two contrasts' part of the variance's sum over all s and t, for a T of x'y alone."""
    total = np.zeros(1)
    for i, j in xx:
        total = total + _inner(xx[i, j], xx[partner[i], partner[j]], transposed=False)
        total = total + _inner(xx[i, j], xx[partner[j], partner[i]], transposed=True)
    return total


def _pairs_by_grams(terms: ClusterTerms, xy: Matrix) -> Vector:
    """Return the variance's sum over s ≠ t, without forming T."""
    for part in terms.x[0]:
        if not isinstance(part, np.ndarray):
            limits.WORKING_NUMBERS.check(
                min(pair_count(part), part.shape[1] ** 2),
                "These degrees of freedom, with absorbed levels that cross so many clusters,",
                "Use dof='clusters'.",
            )

    def with_earlier(c: int) -> Vector:
        pairs = [_all_pairs(_grams(terms, c, d), terms.partners) for d in range(c + 1)]
        return np.asarray(2 * sum(pairs[:-1]) + pairs[-1])

    # The Grams count each cluster with itself too.
    return np.asarray(
        threads.total(with_earlier, range(len(terms.x)), "contrasts") - _pairs_with_itself(xy)
    )


class _Each(NamedTuple):
    """The sums of contrasts that are each a set of their own."""

    traces: Traces
    cancelled: Mask  # the contrasts whose sums have lost too many digits


@dataclass(frozen=True)
class _Totals:
    """What a run of clusters adds to those sums."""

    trace: Vector
    squares: Vector  # of T's diagonal
    sizes: Vector  # the squares of what cancels in it
    with_itself: Vector  # Σ (x_s'y_s)², which the Grams count but tr T² has in `squares`
    grams: _Grams
    partners: list[int]

    @classmethod
    def of(cls, terms: ClusterTerms) -> "_Totals":
        diagonal = _diagonal(terms)
        entries = diagonal.entries[..., 0, 0]
        return cls(
            trace=entries.sum(axis=1),
            squares=_squares(entries),
            sizes=_squares(diagonal.sizes),
            with_itself=_squares(diagonal.xy[..., 0, 0]),
            grams=_grams(terms, 0, 0),
            partners=terms.partners,
        )

    def __add__(self, other: "_Totals") -> "_Totals":
        return _Totals(
            self.trace + other.trace,
            self.squares + other.squares,
            self.sizes + other.sizes,
            self.with_itself + other.with_itself,
            {place: gram + other.grams[place] for place, gram in self.grams.items()},
            self.partners,
        )

    def finish(self) -> _Each:
        """Return the sums, once every run has been added."""
        pairs = _all_pairs(self.grams, self.partners) / 2 - self.with_itself
        return _Each(Traces(self.trace, self.squares + pairs), cancels(self.sizes, self.squares))


def _variances(terms: ClusterTerms, diagonal: _Diagonal) -> Vector:
    """Return Σ_cd Var V_cd for each set."""
    n_columns = sum(part.shape[-1] for part in terms.x[0])
    if terms.alpha.shape[1] <= min(n_columns, MOST_DIRECT_CLUSTERS):
        return _pairs_with_itself(diagonal.entries) + _pairs_directly(terms)
    return _pairs_with_itself(diagonal.entries) + _pairs_by_grams(terms, diagonal.xy)


def _each_at_once(terms: ClusterTerms) -> _Each:
    """Return the sums from the terms of all the clusters."""
    diagonal = _diagonal(terms)
    entries = diagonal.entries[..., 0, 0]
    traces = Traces(entries.sum(axis=1), _variances(terms, diagonal) / 2)
    return _Each(traces, cancels(_squares(diagonal.sizes), _squares(entries)))


def _without(terms: ClusterTerms, heavy: Codes) -> ClusterTerms:
    """Return the terms with zeros for these clusters."""
    light = np.ones((terms.alpha.shape[1], 1))
    light[heavy] = 0.0

    def masked(part: Any) -> Any:
        return part * light if isinstance(part, np.ndarray) else (part * light).tocsr()

    x = [[masked(part) for part in parts] for parts in terms.x]
    return ClusterTerms(terms.alpha * light[..., None], x, terms.swapped)


@dataclass(eq=False)
class ClusterSums:
    """The sums of clusters. `make_terms` takes loadings of the shape (sets, q, k)."""

    sandwich: ClusterSandwich
    omega: ErrorModel
    make_terms: Callable[[Matrix], ClusterTerms]
    n_rows: int  # that `make_terms` passes over, with a number on each for each contrast
    # If given, each does the same for one run of clusters, whose terms then stay in cache.
    by_runs: Sequence[Callable[[Matrix], ClusterTerms]] = ()

    @property
    def _width(self) -> int:
        """The columns of L, but for a factor's that are held sparse."""
        projection = self.sandwich.projection
        levels = projection.crossing.size if projection.crossing and not self._sparse else 0
        return (projection.width + levels) * (1 if self.omega.variance is None else 2)

    @property
    def _sparse(self) -> bool:
        return sparse_links(self.sandwich.projection, self.sandwich.clusters)

    def _heavy_rows(self, loadings: Matrix, heavy: Codes) -> tuple[Matrix, float]:
        """Return what the heavy clusters add to the mean and the variance, from their rows of T."""
        solution, clusters = self.sandwich.solution, self.sandwich.clusters
        check_direct(2 * len(heavy) * len(loadings), len(clusters.codes), len(solution.q))
        a = self.sandwich.row_weights(loadings)
        # A pair of a heavy and a light cluster stands for both of its orders.
        counted = np.full(clusters.count, 2.0)
        counted[heavy] = 1.0

        def of_cluster(s: int) -> tuple[Matrix, float]:
            entries = np.empty((len(a), len(a), clusters.count))
            for inside, row in zip(np.where(clusters.codes == s, a, 0.0), entries, strict=True):
                spread = solution.residualise(
                    self.omega.times(solution.residualise(inside), clusters)
                )
                row[:] = [clusters.total(other, spread) for other in a]
            pairs = np.einsum("cdt,dct->t", entries, entries) + np.square(entries.trace())
            return entries[:, :, s].copy(), float(np.sum(pairs * counted))

        means, variances = zip(
            *threads.run(of_cluster, heavy.tolist(), "clusters of high leverage"), strict=True
        )
        return np.add.reduce(means), sum(variances)

    def _moments(self, loadings: Matrix, with_variance: bool = True) -> tuple[Matrix, float]:
        """Return E V and Σ_cd Var V_cd of one set."""
        terms = self.make_terms(loadings[None])
        diagonal = _diagonal(terms)
        heavy = find_heavy(np.einsum("scc->s", diagonal.entries[0]), diagonal.sizes[0])
        mean, variance = np.zeros(1), 0.0
        if len(heavy):
            mean, variance = self._heavy_rows(loadings, heavy)
            terms = _without(terms, heavy)
            diagonal = _diagonal(terms)
        if with_variance:
            variance += float(_variances(terms, diagonal)[0])
        return mean + diagonal.entries[0].sum(axis=0), variance

    def _each_of_batch(self, loadings: Matrix) -> Matrix:
        sets = loadings[:, None]

        def of_run(make_terms: Callable[[Matrix], ClusterTerms]) -> _Totals:
            return _Totals.of(make_terms(sets))

        if self.by_runs:
            each = threads.total(of_run, self.by_runs, "runs of clusters").finish()
        else:
            each = _each_at_once(self.make_terms(sets))
        traces = np.array(each.traces)
        for c in np.flatnonzero(each.cancelled):
            mean, variance = self._moments(loadings[c : c + 1])
            traces[:, c] = mean.item(), variance / 2
        return traces

    def _blas(self, count: int) -> Any:
        n_clusters = self.sandwich.clusters.count
        return threads.serial_blas(max(n_clusters, count) * self._width**2 + self.n_rows)

    def _batch_size(self) -> int:
        numbers = self.sandwich.clusters.count * self._width + self.n_rows
        if self.by_runs:
            numbers = numbers // len(self.by_runs) + self._width**2
            return max(_SHARING_A_RUN, _BATCH_NUMBERS // numbers)
        fewest = _SHARING_ROWS if self.sandwich.projection.further and self.n_rows else 1
        return 1 if self._sparse else max(fewest, _BATCH_NUMBERS // numbers)

    def each(self, loadings: Matrix) -> Traces:
        step = self._batch_size()
        batches = [loadings[first : first + step] for first in range(0, len(loadings), step)]
        with self._blas(len(loadings)):
            return Traces(*np.hstack(threads.run(self._each_of_batch, batches, "contrasts")))

    def mean(self, loadings: Matrix) -> Matrix:
        q = len(loadings)
        numbers = self.sandwich.clusters.count * q * (3 * q + 2 * self._width)
        limits.WORKING_NUMBERS.check(numbers, f"HTZ on {q:,} restrictions", HTZ_CURE)
        with self._blas(q):
            return self._moments(loadings, with_variance=False)[0]

    def variance(self, loadings: Matrix) -> float:
        with self._blas(len(loadings)):
            return self._moments(loadings)[1]

    def joint_operations(self, count: int) -> float:
        n_clusters, width = self.sandwich.clusters.count, self._width
        pairs = count**2 * n_clusters * width * min(n_clusters, width)
        return float(pairs + 4 * count * self.n_rows * (width + count))
