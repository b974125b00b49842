"""Solve a design in memory: on its rows, or with few clusters on compressed ones."""

from dataclasses import replace
from threading import Lock
from typing import Any

from fastsandwich.frontend.design import Design
from fastsandwich.inference.compress import compress_weighted
from fastsandwich.inference.dof import KnownErrors
from fastsandwich.inference.estimators import find_estimator
from fastsandwich.inference.solution import Solution, Tally, find_intercept, solve
from fastsandwich.inference.triangles import triangles
from fastsandwich.inference.variance import Variance
from fastsandwich.inference.weights import Weights, make_weights
from fastsandwich.model import Choices, Model, check_tolerance, reclustered, row_series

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
                # On a copy: an interrupt must not leave the columns half overwritten.
                solution = solve(self._design.columns.copy(), self._weights, [], self._tol)
                self._design, self._solution = (
                    replace(self._design, columns=solution.data),
                    solution,
                )
        return self._design, self._solution


class _CompressedModel(Model):
    """A model on a few rows for each cluster, which take one pass over the rows."""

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


def _compressed(
    design: Design, weights: Weights | None, choices: Choices, tol: float
) -> Model | None:
    """Return the model on compressed rows, where that is faster and no less accurate."""
    if design.absorbed or len(design.clusters) != 1 or isinstance(choices.dof, KnownErrors):
        return None
    (width, n), codes, n_clusters = (
        design.columns.shape,
        design.clusters[0].codes,
        len(design.clusters[0].labels),
    )
    if n < max(_LEAST_ROWS, _LEAST_SHRINKING * width * n_clusters):
        return None
    # Weighted compression is slow, and pays for CR2 under sampling weights alone.
    if weights and (weights.kind != "sampling" or find_estimator(choices.vcov, 1).name != "CR2"):
        return None
    if (j := find_intercept(design.columns[:-1])) is None:
        return None
    rows = _RealRows(design, weights, tol)
    if weights:
        columns, values, origins = compress_weighted(design.columns, weights.values, codes)
        weights, codes = replace(weights, values=values), codes[origins]
    else:
        columns, codes = triangles(design.columns, codes, n_clusters)
    ones = columns[j] / design.columns[j, 0]
    solution = solve(
        columns, weights, [], tol, Tally(ones * weights.root if weights else ones, ones, j, n)
    )
    # An ill-conditioned design gains digits from a refinement on the real rows.
    if solution.ill_conditioned:
        return None
    small = replace(
        design, columns=solution.data, clusters=(replace(design.clusters[0], codes=codes),)
    )
    return _CompressedModel(small, solution, choices, rows)


def build_model(design: Design, choices: Choices, collinear_tol: float) -> Model:
    """Solve a design, and warn of the columns that were dropped."""
    check_tolerance(collinear_tol)
    weights = make_weights(design.weights, choices.weight_type, bool(design.clusters))
    if (model := _compressed(design, weights, choices, collinear_tol)) is None:
        solution = solve(design.columns, weights, [g.codes for g in design.absorbed], collinear_tol)
        model = Model(replace(design, columns=solution.data), solution, choices)
    model.warn_of_dropped()
    return model
