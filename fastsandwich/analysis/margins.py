"""Average marginal effects. Each is a smooth function of the fit, tested by its gradient."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastsandwich.analysis.absorbed import coef_with_offset, fitted_rows
from fastsandwich.analysis.contrasts import checked_errors
from fastsandwich.analysis.dropped import dependence
from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.distribution.student import COLUMNS
from fastsandwich.errors import FastSandwichError, listing, warn
from fastsandwich.frontend.counterfactuals import Variable
from fastsandwich.frontend.fitted_rows import FittedRows
from fastsandwich.groups import Groups
from fastsandwich.model import Model
from fastsandwich.report.footnote import FootnotedTable
from fastsandwich.variance.clusters.adjusted_rows import cluster_scores

# A sum that cancels to this share of its terms is zero: a numerical derivative has eight digits.
_CANCELLED = 1e-7


class _Effect(NamedTuple):
    """Each row's effect, and its derivatives by the coefficients at a fixed η, and by η."""

    values: Vector
    by_coef: Matrix  # (k, n)
    by_eta: Vector | None  # None in a linear model


def _along(model: Model, change: Matrix) -> Vector:
    """Return the change in η for a change in the regressors and the offset."""
    return np.asarray(np.einsum("j,ji->i", coef_with_offset(model), change))


def _of_slope(model: Model, derivative: Matrix) -> _Effect:
    slope = _along(model, derivative)
    if (glm := model.solution.likelihood) is None:
        return _Effect(slope, derivative[:-1], None)
    family = glm.problem.family
    link = family.slope(glm.eta)
    return _Effect(link * slope, link * derivative[:-1], family.curvature(glm.eta) * slope)


def _of_level(model: Model, actual: Matrix, at_level: Matrix, at_base: Matrix) -> _Effect:
    if (glm := model.solution.likelihood) is None:
        return _of_slope(model, at_level - at_base)
    family, changes = glm.problem.family, (at_level - actual, at_base - actual)
    etas = [glm.eta + _along(model, change) for change in changes]
    (mean, base_mean), (link, base_link) = map(family.mean, etas), map(family.slope, etas)
    by_coef = link * changes[0][:-1] - base_link * changes[1][:-1]
    return _Effect(mean - base_mean, by_coef, link - base_link)


def _effects(model: Model, rows: FittedRows, name: str) -> Iterator[tuple[str, _Effect]]:
    variable = Variable(rows, name)
    if not variable.is_discrete:
        yield name, _of_slope(model, variable.derivative())
        return
    levels = variable.levels()
    base = next(levels)
    actual, at_base = rows.columns({}), variable.design_at(base)
    for level in levels:
        is_plain = variable.is_dummy and base.name in ("0", "False")
        label = name if is_plain else f"{name}: {level.name} - {base.name}"
        yield label, _of_level(model, actual, variable.design_at(level), at_base)


class _Means:
    """Weighted means within groups, of which a row with the code −1 is in none."""

    def __init__(self, codes: Codes, w: Vector) -> None:
        self._groups, self._w = Groups(codes + 1, int(codes.max()) + 2), w
        self._totals = self._groups.total(w)[1:]

    def of(self, columns: Matrix, factor: Vector | float = 1.0) -> Matrix:
        """Return each group's mean of each column times the factor, shape (groups, columns)."""
        sums = cluster_scores(np.ascontiguousarray(columns), self._w * factor, self._groups)
        return np.transpose(sums[:, 1:] / self._totals)


def _on_kept(model: Model, rows: FittedRows, weights: Matrix) -> Matrix:
    """Return contrasts on the kept columns, or raise for one that the data do not determine.

    Where separated rows took a category's base with them, another level's dummy is dropped. The
    differences of the remaining levels use that column, and yet do not depend on its coefficient.
    """
    solution, glm = model.solution, model.solution.likelihood
    dropped = np.setdiff1d(np.flatnonzero(weights.any(axis=0)), solution.kept)
    if glm is None or not model.design.separated.n_rows or not len(dropped):
        return model.kept_weights(weights)
    combinations, ratios = dependence(model, rows, dropped)
    kept, own = weights[:, solution.kept], weights[:, dropped]
    sizes = np.abs(own) + np.abs(kept) @ (np.abs(combinations) + ratios)
    if (np.abs(own - kept @ combinations) > _CANCELLED * sizes).any():
        raise FastSandwichError(
            f"This effect needs {listing(model.design.names[j] for j in dropped)}, which the rows "
            "that are left after separation do not determine. Merge rare levels, or leave out the "
            "terms or interactions that separate."
        )
    return kept


def _averages(
    model: Model, rows: FittedRows, effect: _Effect, means: _Means
) -> tuple[Vector, Matrix]:
    """Return each group's mean of the rows' effects, and its loading."""
    solution = model.solution
    loadings = _on_kept(model, rows, means.of(effect.by_coef)) @ solution.loadings
    if effect.by_eta is not None:
        assert solution.likelihood is not None
        # A row's η moves by its row of Q over √W, with any absorbed effects fitted again.
        loadings += means.of(solution.q, effect.by_eta / solution.likelihood.root)
    return means.of(effect.values[None])[:, 0], loadings


def margins(model: Model, variable: str, by: Any) -> pd.DataFrame:
    """Return the variable's average effects, in all the rows in use or in each group of them."""
    design, rows = model.design, fitted_rows(model, "margins")
    w = np.ones(len(design.index)) if design.weights is None else design.weights
    groups = rows.groups(by)
    codes = np.zeros(len(w), dtype=np.int64) if groups is None else groups.codes
    if codes.max() < 0:
        raise FastSandwichError("by= is missing on every row in use. Group by another column.")
    if ungrouped := np.count_nonzero(codes < 0):
        warn(f"by= is missing on {ungrouped:,} rows in use, which are in no group.")

    found, means = {}, _Means(codes, w)
    for place, (label, effect) in enumerate(_effects(model, rows, variable)):
        for code, average in enumerate(zip(*_averages(model, rows, effect, means), strict=True)):
            found[code, place, label] = average
    if not found:
        raise FastSandwichError(
            f"{variable!r} takes one value in the rows in use: it has no effect."
        )
    keys = sorted(found)
    estimates, loadings = map(np.array, zip(*map(found.__getitem__, keys), strict=True))
    labels = [label for *_, label in keys]
    index = pd.Index(labels)
    if groups is not None:
        frame = groups.labels[[code for code, *_ in keys]].to_frame(index=False)
        frame.insert(len(frame.columns), "term", labels, allow_duplicates=True)
        index = pd.MultiIndex.from_frame(frame)

    se = checked_errors(model, loadings, labels)
    table = FootnotedTable(
        model.t_tests(estimates, loadings, se, model.level), index, list(COLUMNS)
    )
    table.attrs["note"] = f"Average effects on {design.outcomes[0].name}, by the delta method."
    if design.absorbed and model.choices.glm:
        table.attrs["note"] += " The absorbed effects' own sampling error is left out."
    return table
