"""The forms of a bootstrap with several clusterings, one of which gets the multipliers v.

In the letters of `sums`, a cell j of all the clusterings, inside the drawn cluster s, has the score
v_s c_j − b_j'δ. Each part of the variance adds the cells up to its own groups and squares. Where
those lie inside the drawn clusters the squares are expanded as in `forms`. Elsewhere each group's
score is a form.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastsandwich import limits, threads
from fastsandwich.arrays import ONE, Matrix, Vector
from fastsandwich.estimation.factorise import triangle
from fastsandwich.estimation.projection import Projection, find_nested, make_projection
from fastsandwich.estimation.solution import Solution
from fastsandwich.groups import Groups, intersect, pair_sums
from fastsandwich.kernels.lanes import LANES
from fastsandwich.variance.clusters.adjusted_rows import cluster_scores
from fastsandwich.variance.links import basis_sums
from fastsandwich.wild.forms import Forms, Layout, entries_of

# A variance is a difference of squares, and zero below this share of them: hundreds of roundings.
_CANCELLED = 1e-13
# A numerator is zero below this share of its terms.
_ROUNDED = 1e-12
_CURE = "Draw on the clustering with the fewest clusters, or use the t test with vcov='CV3'."


class Part(NamedTuple):
    """A clustering or an intersection, and its signed scale in the variance."""

    groups: Groups
    factor: float


class _Series(NamedTuple):
    """One contrast on one vector of errors."""

    c: Vector  # by cell
    b: Matrix  # (cells, width)
    z: Matrix  # (G, width)


def _linking(solution: Solution, drawn: Groups) -> Projection | None:
    """Return the part of P that links the drawn clusters, unless it is wider than they are many."""
    effects, nested = solution.effects, find_nested(solution.effects, drawn)
    width = len(solution.q)
    if effects:
        width += effects.rank - sum(each.factor.rank for each in nested)
    return make_projection(solution.q, effects, nested) if width <= drawn.count else None


def _series(
    solution: Solution, drawn: Groups, cells: Groups, weights: Matrix, errors: Matrix
) -> list[_Series]:
    """Return each contrast's series on each vector of errors."""
    projection = _linking(solution, drawn)
    width = drawn.count if projection is None else projection.width
    limits.WORKING_NUMBERS.check(
        3.0 * len(weights) * len(errors) * cells.count * width, "This multiway bootstrap", _CURE
    )
    c = [cluster_scores(errors, a, cells) for a in weights]
    if projection is not None:
        zs = [basis_sums(projection, drawn, e) for e in errors]
        bs = [basis_sums(projection, cells, a) for a in weights]
        return [_Series(c[i][m], b, z) for i, b in enumerate(bs) for m, z in enumerate(zs)]
    # Here δ is v itself, and b holds the fit of each drawn cluster's own errors.
    b = np.empty((len(weights), len(errors), cells.count, drawn.count))

    def of_cluster(s: int) -> None:
        for m, own in enumerate(np.where(drawn.codes == s, errors, 0.0)):
            fitted = own - solution.residualise(own)
            b[:, m, :, s] = [cells.total(a, fitted) for a in weights]

    threads.run(of_cluster, range(drawn.count), "clusters")
    identity = np.eye(drawn.count)
    return [_Series(c[i][m], b[i, m], identity) for i, m in np.ndindex(b.shape[:2])]


def _summed(series: _Series, groups: Groups) -> _Series:
    """Return the series with its cells added up to these groups of them."""
    b = cluster_scores(np.ascontiguousarray(series.b.T), ONE, groups).T
    return _Series(groups.total(series.c), b, series.z)


class _Builder:
    """Adds up the parts' terms of each covariance, and lays down their forms."""

    def __init__(self, series: list[_Series], drawn: Groups, numerators: Matrix) -> None:
        self._series, self._drawn = series, drawn  # `drawn` groups the cells
        self._entries, self._layout = entries_of(len(series)), Layout()
        self._layout.add_forms(numerators)
        self._numerators = numerators
        self._squares = np.zeros((drawn.count, len(self._entries)))
        # η[i][j] is the form that multiplies δ_j, for series i.
        self._etas = np.zeros((len(series), len(series), *series[0].z.shape))
        self._sizes = np.zeros(len(series))

    def _add_nested(self, summed: list[_Series], homes: Groups, factor: float) -> None:
        for entry, (i, j) in enumerate(self._entries):
            self._squares[:, entry] += factor * homes.total(summed[i].c, summed[j].c)
        for i, j in np.ndindex(self._etas.shape[:2]):
            one, other = summed[i], summed[j]
            own = cluster_scores(np.ascontiguousarray(other.b.T), one.c, homes).T
            self._etas[i, j] += factor * (one.z @ (one.b.T @ other.b) / 2 - own)

    def _add_crossing(self, summed: list[_Series], groups: Groups, factor: float) -> None:
        drawn = self._drawn
        limits.RESAMPLING_NUMBERS.check(
            len(summed) * drawn.count * groups.count,
            f"{drawn.count:,} clusters that cross {groups.count:,} others",
            _CURE,
        )
        forms = np.vstack(
            [
                pair_sums(drawn, whole.c, groups, ONE, dense=True) - each.z @ each.b.T
                for whole, each in zip(self._series, summed, strict=True)
            ]
        )
        if groups.count > len(forms):
            # Only the products of the forms matter, and a triangle has those in fewer columns.
            forms = triangle(np.ascontiguousarray(forms)).T
        scores = [self._layout.add_forms(each) for each in np.split(forms, len(summed))]
        for entry, (i, j) in enumerate(self._entries):
            self._layout.add_product(entry, scores[i], scores[j], factor)

    def add(self, groups: Groups, factor: float) -> None:
        """Add a part, given as groups of the cells."""
        summed = [_summed(each, groups) for each in self._series]
        self._sizes += abs(factor) * np.array([each.c @ each.c for each in summed])
        if (homes := groups.homes(self._drawn)) is None:
            self._add_crossing(summed, groups, factor)
        else:
            self._add_nested(summed, Groups(homes, self._drawn.count), factor)

    def forms(self) -> Forms:
        """Return the forms of all the parts that were added."""
        layout = self._layout
        deltas = [layout.add_forms(each.z) for each in self._series]
        for entry, (i, j) in enumerate(self._entries):
            layout.add_product(
                entry, deltas[j], layout.add_forms(self._etas[i, j]), 2.0 if i == j else 1.0
            )
            if i != j:
                layout.add_product(entry, deltas[i], layout.add_forms(self._etas[j, i]))
        layout.add_forms(np.zeros((self._drawn.count, -layout.width % LANES)))
        return Forms(
            linear=np.ascontiguousarray(np.hstack(layout.blocks)),
            squares=self._squares,
            products=np.array(layout.products, dtype=np.int64),
            factors=np.array(layout.factors),
            numerator_floors=_ROUNDED**2 * np.square(self._numerators).sum(axis=0),
            variance_floors=_CANCELLED * self._sizes,
        )


def multiway_forms(
    solution: Solution, drawn: Groups, parts: Sequence[Part], unit: Matrix, errors: Matrix
) -> Forms:
    """Return the forms of each of the loadings `unit` on each row of `errors`."""
    cells, weights = (
        intersect([drawn, *(part.groups for part in parts)]),
        solution.plain_weights(unit),
    )
    members = cells.members()

    def of_cells(groups: Groups) -> Groups:
        return Groups(groups.codes[members], groups.count)

    with threads.serial_blas():
        series = _series(solution, drawn, cells, weights, errors)
        numerators = np.column_stack([of_cells(drawn).total(each.c) for each in series])
        builder = _Builder(series, of_cells(drawn), numerators)
        for groups, factor in parts:
            builder.add(of_cells(groups), factor)
        return builder.forms()
