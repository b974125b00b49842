"""Fitted means, of new rows or of the rows in use."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastsandwich.analysis.absorbed import fitted_rows, levels_of, linear_predictor
from fastsandwich.analysis.contrasts import checked_errors
from fastsandwich.arrays import Matrix, Vector
from fastsandwich.distribution.student import COLUMNS
from fastsandwich.errors import FastSandwichError, check_level, choose, listing, warn
from fastsandwich.model import Model

_SCALES = ("response", "link")


class _Rows(NamedTuple):
    eta: Vector
    index: pd.Index
    regressors: Matrix | None  # where an interval needs them


def _rows_in_use(model: Model, interval: bool) -> _Rows:
    design = model.design
    regressors = (
        fitted_rows(model, "An interval without new_data").columns({}) if interval else None
    )
    return _Rows(linear_predictor(model), design.index.view(), regressors)


def _new_rows(model: Model, new_data: Any) -> _Rows:
    levels = levels_of(model, "predict") if model.design.absorbed else None
    if model.dropped:
        warn(
            f"The predictions take the dropped {listing(model.dropped)} as zero. They hold just "
            "for rows that are collinear in the same way."
        )
    rows = model.design.encode(new_data)
    if rows.offset is None and model.design.offset is not None:
        raise FastSandwichError(
            "The new rows have no offset, as the fit's came from statsmodels. Call fit with "
            "offset(...) in the formula."
        )
    eta = rows.regressors[model.solution.kept].T @ model.solution.coef
    if rows.offset is not None:
        eta += rows.offset
    if levels:
        eta += levels.of_new_rows(rows.absorbed)
    return _Rows(eta, rows.index, rows.regressors)


def predict(
    model: Model, new_data: Any, interval: bool, level: float | None, scale: str
) -> pd.Series | pd.DataFrame:
    """Return the fitted means, with their intervals if asked."""
    family = model.choices.glm if choose("scale", scale, _SCALES) == "response" else None
    if interval and model.design.absorbed:
        raise FastSandwichError(
            "Absorbed effects have no standard errors, so a prediction has no interval. Write them "
            "as regressors, such as C(firm), or leave out interval=True."
        )
    if new_data is None and model.design.source is None:
        model.on_rows("predict without new_data", "Read `fitted`, or fit")
    eta, index, x = (
        _rows_in_use(model, interval) if new_data is None else _new_rows(model, new_data)
    )
    if not interval or x is None:
        return pd.Series(family.mean(eta) if family else eta, index=index, name="estimate")
    known = np.isfinite(eta)
    loadings = x[model.solution.kept].T[known] @ model.solution.loadings
    se = checked_errors(model, loadings, index[known])
    level = model.level if level is None else check_level(level)
    table = np.full((len(eta), len(COLUMNS)), np.nan)
    table[known] = model.t_tests(eta[known], loadings, se, level)
    frame = pd.DataFrame(table, index=index, columns=list(COLUMNS))
    if family:
        frame["std_error"] *= family.slope(eta)
        for column in ("estimate", "conf_low", "conf_high"):
            frame[column] = family.mean(frame[column].to_numpy())
    return frame.drop(columns=["statistic", "p_value"])
