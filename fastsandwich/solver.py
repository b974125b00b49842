"""Solve a design in memory: on its rows, or with few clusters on compressed ones."""

from dataclasses import replace
from threading import Lock
from typing import NamedTuple

from fastsandwich.distribution.rules import KnownErrors
from fastsandwich.estimation.compression import compress_regression
from fastsandwich.estimation.least_squares import Regression, Solution, find_intercept, solve
from fastsandwich.estimation.weights import find_convention, make_weights
from fastsandwich.frontend.design import Design
from fastsandwich.groups import Groups, intersect
from fastsandwich.model import (
    Choices,
    Model,
    absorbed_of,
    check_tolerance,
    groups_of,
    on_compressed,
)

# With fewer rows than this, or less shrinking, compression takes longer than it saves.
LEAST_ROWS, LEAST_SHRINKING = 5_000, 8


class _WaitingRows:
    """A design that is solved once something needs its rows one by one."""

    _solving = Lock()

    def __init__(self, design: Design, regression: Regression, collinear_tol: float) -> None:
        self._design, self._regression, self._collinear_tol = design, regression, collinear_tol
        self._solution: Solution | None = None

    def __call__(self) -> tuple[Design, Solution]:
        with self._solving:
            if self._solution is None:
                # On a copy: an interrupt must not leave the columns half overwritten.
                regression = self._regression._replace(columns=self._design.columns.copy())
                solution = solve(regression, self._collinear_tol)
                self._design = replace(self._design, columns=solution.data)
                self._regression, self._solution = regression, solution
        return self._design, self._solution


class _Compression(NamedTuple):
    clusters: Groups
    cells: Groups | None


def _choose_compression(
    design: Design, regression: Regression, choices: Choices
) -> _Compression | None:
    """Return how to compress the rows, or None where solving them as they are is as fast."""
    width, n = design.columns.shape
    if n < LEAST_ROWS or len(design.clusters) != 1 or isinstance(choices.dof, KnownErrors):
        return None
    clusters, most_cells = groups_of(design.clusters[0]), n // (LEAST_SHRINKING * width)
    factors = [absorbed.levels for absorbed in regression.absorbed]
    if max(groups.count for groups in (clusters, *factors)) > most_cells:
        return None
    if not factors:
        # Weights, or the lack of an intercept, would cost a copy of the design.
        free = regression.weights.kind is None and regression.intercept is not None
        return _Compression(clusters, None) if free else None
    # With effects it pays where the largest factor's levels would be in each cluster's block.
    largest = max(factors, key=lambda levels: levels.count)
    sampling = regression.weights.working_variance is not None
    plain = all(absorbed.plain for absorbed in regression.absorbed)
    if sampling or not plain or largest.homes(clusters) is not None:
        return None
    cells = intersect([clusters, *factors])
    return _Compression(clusters, cells) if cells.count <= most_cells else None


def _solve_design(design: Design, choices: Choices, collinear_tol: float) -> Model:
    weighted, clustered = design.weights is not None, bool(design.clusters)
    convention = find_convention(choices.weight_type, weighted, clustered)
    weights = make_weights(convention, design.weights, len(design.index))
    intercept = find_intercept(design.columns[:-1])
    regression = Regression(design.columns, weights, absorbed_of(design.absorbed), intercept)

    if compression := _choose_compression(design, regression, choices):
        compressed, origins = compress_regression(regression, *compression)
        solution = solve(compressed, collinear_tol)
        # Only the QR shows that a design is ill-conditioned. It then falls back on the real rows,
        # where a refinement gains digits.
        if not solution.ill_conditioned:
            small = replace(
                design,
                columns=solution.data,
                clusters=on_compressed(design.clusters, origins),
                absorbed=on_compressed(design.absorbed, origins),
            )
            return Model(small, solution, choices, _WaitingRows(design, regression, collinear_tol))
    solution = solve(regression, collinear_tol)
    return Model(replace(design, columns=solution.data), solution, choices)


def build_model(design: Design, choices: Choices, collinear_tol: float) -> Model:
    """Solve a design, and warn of the columns that were dropped."""
    check_tolerance(collinear_tol)
    # Bad options are refused before the work.
    choices.resolve(len(design.clusters))
    model = _solve_design(design, choices, collinear_tol)
    model.warn_of_dropped()
    return model
