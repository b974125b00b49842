"""Solve a design in memory: on its rows, or with few clusters on compressed ones."""

from dataclasses import replace
from threading import Lock
from typing import Any

import numpy as np

from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.distribution.rules import KnownErrors
from fastsandwich.estimation.compression import (
    compress,
    compress_weighted,
    new_weights,
    tally_of,
    with_ones,
)
from fastsandwich.estimation.least_squares import Solution, find_intercept, solve
from fastsandwich.estimation.triangles import triangles
from fastsandwich.estimation.weights import Weights, count_observations, make_weights
from fastsandwich.frontend.design import Design
from fastsandwich.groups import intersect
from fastsandwich.model import Choices, Model, check_tolerance, reclustered, row_series
from fastsandwich.variance.covariance import Variance
from fastsandwich.variance.table import find_estimator

# Below this many rows, or this factor of shrinking, compression does not pay.
_LEAST_ROWS, _LEAST_SHRINKING = 5_000, 8


class _RealRows:
    """A design that waits to be solved until something needs its rows one by one."""

    _solving = Lock()

    def __init__(self, design: Design, weights: Weights | None, tol: float) -> None:
        self._design, self._weights, self._tol = design, weights, tol
        self._solution: Solution | None = None

    def solved(self) -> tuple[Design, Solution]:
        with self._solving:
            if self._solution is None:
                factors = [grouping.codes for grouping in self._design.absorbed]
                # On a copy: an interrupt must not leave the columns half overwritten.
                solution = solve(self._design.columns.copy(), self._weights, factors, self._tol)
                design = replace(self._design, columns=solution.data)
                self._design, self._solution = design, solution
        return self._design, self._solution


class _CompressedModel(Model):
    """A model on a few compressed rows for each cluster, with the real ones in reserve."""

    def __init__(
        self,
        design: Design,
        solution: Solution,
        choices: Choices,
        rows: _RealRows,
        variance: Variance | None = None,
    ) -> None:
        self._rows = rows
        super().__init__(design, solution, choices, variance)

    def on_rows(self, what: str = "", cure: str = "") -> Model:
        return Model(*self._rows.solved(), self.choices)

    def by_row(self, name: str) -> Any:
        return row_series(*self._rows.solved(), name)

    def _under(self, choices: Choices) -> Model:
        if isinstance(choices.dof, KnownErrors):
            return Model(*self._rows.solved(), choices)
        return _CompressedModel(self.design, self.solution, choices, self._rows, self.variance)

    def _reclustered(self, cluster: Any, choices: Choices) -> Model:
        return reclustered(*self._rows.solved(), cluster, choices)


def _compress(
    design: Design, weights: Weights | None, intercept: int | None
) -> tuple[Matrix, Vector | None, list[Codes]] | None:
    """Return the new columns, weights and codes, or None if compression would not pay."""
    (width, n), groupings = design.columns.shape, [*design.clusters, *design.absorbed]
    clusters, n_clusters = groupings[0].codes, len(groupings[0].labels)
    most_cells = n // (_LEAST_SHRINKING * width)
    if max(len(g.labels) for g in groupings) > most_cells:
        return None
    if not weights and not design.absorbed and intercept is not None:
        # The intercept can stand for the ones, which saves a copy of the design.
        columns, codes = triangles(design.columns, clusters, n_clusters)
        ones = columns[intercept] / design.columns[intercept, 0]
        return np.vstack([columns, ones]), None, [codes]
    cells = intersect([g.codes for g in groupings])
    sampling = weights is not None and weights.kind == "sampling"
    if cells.max() >= most_cells or not (sampling or design.absorbed):
        return None
    columns, w = with_ones(design.columns, weights, scaled=not sampling), None
    if weights and sampling:
        columns, w, origins = compress_weighted(columns, weights.values, cells)
    else:
        columns, origins = compress(columns, clusters, cells)
    return columns, w, [g.codes[origins] for g in groupings]


def _compressed(
    design: Design, weights: Weights | None, choices: Choices, tol: float
) -> Model | None:
    """Return the model on compressed rows, where that is faster and no less accurate."""
    kind = weights.kind if weights else None
    few_rows = len(design.index) < _LEAST_ROWS
    if few_rows or len(design.clusters) != 1 or isinstance(choices.dof, KnownErrors):
        return None
    # Under sampling weights compression is slow, and pays for CR2 alone.
    if kind == "sampling" and find_estimator(choices.vcov, 1).name != "CR2":
        return None
    intercept = find_intercept(design.columns[:-1])
    if (found := _compress(design, weights, intercept)) is None:
        return None
    rows, w, (clusters, *factors) = found
    columns, extra = rows[: len(design.columns)], rows[len(design.columns) :]
    tally = tally_of(extra, w, intercept, count_observations(weights, len(design.index)))
    solution = solve(columns, new_weights(w, kind, len(clusters)), factors, tol, tally)
    # An ill-conditioned design gains digits from a refinement on the real rows.
    if solution.ill_conditioned:
        return None
    small = replace(
        design,
        columns=solution.data,
        clusters=(replace(design.clusters[0], codes=clusters),),
        absorbed=tuple(replace(g, codes=c) for g, c in zip(design.absorbed, factors, strict=True)),
    )
    return _CompressedModel(small, solution, choices, _RealRows(design, weights, tol))


def build_model(design: Design, choices: Choices, collinear_tol: float) -> Model:
    """Solve a design, and warn of the columns that were dropped."""
    check_tolerance(collinear_tol)
    weights = make_weights(design.weights, choices.weight_type, bool(design.clusters))
    if (model := _compressed(design, weights, choices, collinear_tol)) is None:
        solution = solve(design.columns, weights, [g.codes for g in design.absorbed], collinear_tol)
        model = Model(replace(design, columns=solution.data), solution, choices)
    model.warn_of_dropped()
    return model
