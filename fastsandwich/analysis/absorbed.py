"""The estimates of the absorbed effects, for reading and for predicting."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from fastsandwich.arrays import Matrix, Vector
from fastsandwich.errors import FastSandwichError, listing, warn
from fastsandwich.estimation.effects import Effects, make_effects
from fastsandwich.estimation.effects.factor import Absorbed
from fastsandwich.estimation.effects.levels import level_effects, sum_by_row, undetermined
from fastsandwich.estimation.solution import Solution
from fastsandwich.estimation.weights import Weights, make_weights
from fastsandwich.frontend.design import Grouping
from fastsandwich.frontend.fitted_rows import FittedRows
from fastsandwich.frontend.formula.predictor import changed_since_the_fit
from fastsandwich.groups import Groups
from fastsandwich.model import Model, absorbed_of
from fastsandwich.report.levels import EffectTables

# An undetermined sum is about one, and a determined one has the rounding of a slope on raw years.
_UNDETERMINED = 1e-6
# The same design gives η again to the tolerance of the effects' solver, which is far below this.
_SAME_ETA = 1e-6


def linear_predictor(model: Model) -> Vector:
    """Return η on the rows in use, with the offset and the absorbed effects."""
    glm = model.solution.likelihood
    return glm.eta.copy() if glm else np.asarray(model.by_row("fitted"))


def _unweighted(model: Model) -> Effects:
    design = model.design
    return make_effects(
        absorbed_of(design.absorbed), make_weights(Weights, None, len(design.index))
    )


def coef_with_offset(model: Model) -> Vector:
    """Return the coefficients of `FittedRows.columns`, the last of which is the offset."""
    return np.append(model.all_coef, 1.0)


class _Remainder(NamedTuple):
    """η less the terms and the offset as the formula gives them now, and the size of those."""

    values: Vector
    size: float

    def require(self, left: Vector, what: str) -> None:
        """Raise unless what the absorbed effects leave of it is rounding.

        This sees a change in a few rows, which a factor's fingerprint may lack.
        """
        if not np.abs(left).max() <= _SAME_ETA * self.size < np.inf:
            raise changed_since_the_fit(what, "a function in the formula")


def _remainder(model: Model, rows: FittedRows) -> _Remainder:
    eta, parts = linear_predictor(model), rows.columns({})
    parts *= coef_with_offset(model)[:, None]
    return _Remainder(eta - parts.sum(axis=0), max(parts.max(), -parts.min()) + np.abs(eta).max())


def fitted_rows(model: Model, what: str) -> FittedRows:
    """Return the rows in use, or raise if the formula no longer gives the fitted design."""
    if model.design.source is None:
        model.on_rows(what)
    rows = FittedRows(model.design, what)
    if rows.runs_callers_code:
        model = model.on_rows(what)
        remainder = _remainder(model, rows)
        left = remainder.values
        if model.design.absorbed and np.isfinite(left).all():
            _unweighted(model).remove(left)
        remainder.require(left, what)
    return rows


class Levels:
    """Each absorbed factor's coefficients, given their `total` on the model's real rows."""

    def __init__(self, model: Model, total: Vector) -> None:
        self._groupings = model.design.absorbed
        self._effects = _unweighted(model)
        self._coefficients = level_effects(self._effects, total)

    def of_fitted_rows(self) -> Vector:
        """Return the sum of the effects on the rows in use."""
        return sum_by_row(self._effects.given, self._coefficients)

    @cached_property
    def _undetermined(self) -> list[Matrix]:
        return undetermined(self._effects)

    def of_new_rows(self, new: Sequence[Grouping]) -> Vector:
        """Return the sum of the effects on new rows; NaN, with a warning, where it is unknown."""
        given, known = [], np.ones(len(new[0].codes), dtype=bool)
        for fitted, own in zip(self._groupings, new, strict=True):
            codes = np.append(fitted.labels.get_indexer(own.labels), -1)[own.codes]
            if (unseen := (codes < 0) & (own.codes >= 0)).any():
                warn(
                    f"{own.name!r} has levels that the fit has no effect for, so {unseen.sum():,} "
                    f"predictions are NaN: {listing(own.labels[np.unique(own.codes[unseen])])}."
                )
            known &= codes >= 0
            given.append(Absorbed(Groups(codes, len(fitted.labels)), own.intercepts, own.slopes))
        if (loose := known & (np.abs(sum_by_row(given, self._undetermined)) > _UNDETERMINED)).any():
            warn(
                f"{loose.sum():,} predictions are NaN: no fitted rows link their levels of the "
                "absorbed effects, or those levels have no slope of their own."
            )
        return np.where(known & ~loose, sum_by_row(given, self._coefficients), np.nan)

    def _normalisation(self) -> str:
        names = [grouping.name for grouping in self._groupings if grouping.intercepts]
        sentences = [f"The intercept is in the effects of {names[0]!r}."] if names else []
        if len(names) > 1:
            sentences.append(f"The first level of {listing(names[1:])} is 0.")
        free = sum(absorbed.size for absorbed in self._effects.given) - self._effects.rank
        if (free := free - len(names[1:])) > 0:
            sentences.append(
                f"The data leave {free:,} more of the effects free, as where levels are nested or "
                "not linked, or lack a slope. Those were fixed at will, a linked set's first level "
                "at 0, so not all the effects can be compared."
            )
            warn(sentences[-1])
        return " ".join(sentences) or "The slopes need no normalisation."

    def tables(self) -> EffectTables:
        """Return a Series for each factor, or with slopes a DataFrame."""
        tables = EffectTables()
        tables.note = self._normalisation()
        for grouping, found in zip(self._groupings, self._coefficients, strict=True):
            labels = grouping.labels.copy()
            if labels.nlevels == 1:
                labels.name = grouping.name.partition("[")[0] if grouping.slopes else grouping.name
            names = ["Intercept"] * grouping.intercepts + list(grouping.slope_names)
            table = pd.DataFrame(found.T, labels, names, copy=True)
            table.attrs["note"] = tables.note
            tables[grouping.name] = (
                table if grouping.slopes else table["Intercept"].rename("effect")
            )
        return tables


# Kept for as long as the solution is, for every fit that shares it; a pickle does not take them.
_SOLVED: WeakKeyDictionary[Solution, Levels] = WeakKeyDictionary()


def levels_of(model: Model, what: str) -> Levels:
    """Return the model's levels, which are solved once. `what` names the caller in errors."""
    levels = _SOLVED.get(model.solution)
    if levels and not FittedRows(model.design, what).runs_callers_code:
        return levels
    real = model.on_rows(f"{what} with absorbed effects")
    rows = FittedRows(real.design, what)
    remainder = _remainder(real, rows)
    if levels is None:
        # A value that is not finite is refused below, and would keep the solver from ending.
        levels = Levels(real, np.nan_to_num(remainder.values, posinf=0.0, neginf=0.0))
    if rows.runs_callers_code:
        remainder.require(remainder.values - levels.of_fitted_rows(), what)
    _SOLVED[model.solution] = levels
    return levels


def effects(model: Model) -> EffectTables:
    """Return the estimated levels of each absorbed factor."""
    if not model.design.absorbed:
        raise FastSandwichError("This fit absorbs no effects. Write them after |: y ~ x | firm.")
    return levels_of(model, "effects()").tables()
