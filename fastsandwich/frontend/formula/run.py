"""Run one factor's code on the rows, and settle which of them it leaves missing.

R's functions take a missing value as R does. Of any other function that is not known: `np.where`
would make a 0 of it. With such a function a row is missing if any column or panel lag in the code
is, unless the code looks for that itself.
"""

from collections import ChainMap
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.utils.cast import as_columns
from formulaic.utils.stateful_transforms import stateful_eval

from fastsandwich.arrays import Mask
from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.formula.lag_gaps import WHOLE, LagGaps, marked
from fastsandwich.frontend.formula.lags import LAGS, Lags
from fastsandwich.frontend.formula.operators import compare_plainly
from fastsandwich.frontend.formula.outsiders import in_order, keeping_labels
from fastsandwich.frontend.formula.rewrite import Factor
from fastsandwich.frontend.formula.values import (
    Basis,
    Categorical,
    Indicators,
    Value,
    exact,
    missing_rows,
    take_rows,
)
from fastsandwich.frontend.formula.vocabulary import MINDS_MISSING, VOCABULARY
from fastsandwich.frontend.frames import dtypes
from fastsandwich.frontend.frames.table import Table, line_up
from fastsandwich.frontend.panel import Panel

# Functions that deal with a missing value themselves, or that move it to another row.
_SEES_MISSING = {
    *("is_na", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "fillna", "nan_to_num"),
    *("ffill", "bfill", "lag", "shift"),
}


class Outcome(NamedTuple):
    """A factor on all the rows."""

    value: Value
    state: dict[str, Any]  # what its transforms have learnt
    undefined: Mask  # the rows that are missing though none of their columns is


def _basis(result: Any, index: pd.Index) -> Basis:
    columns = {
        key: dtypes.numbers(line_up(column, index, "the result"), "Each column")
        for key, column in as_columns(result).items()
        if not str(key).startswith("__")
    }
    if (notes := getattr(result, "__formulaic_metadata__", None)) is None:
        return Basis(columns)
    return Basis(columns, notes.format, notes.drop_field if notes.spans_intercept else None)


def _as_value(result: Any, index: pd.Index) -> Value:
    """Return whatever the code gave, in the order of the rows."""
    if isinstance(result, Indicators) and not result.spellings:
        raise FastSandwichError("i() must be a term of its own, outside any other function.")
    if isinstance(result, Categorical):
        positions = np.arange(len(result.values))
        own = positions if result.index is None else pd.Series(positions, result.index)
        return take_rows(replace(result, index=None), line_up(own, index, "the result").to_numpy())
    if isinstance(result, dict) or np.ndim(result) == 2:
        return _basis(result, index)
    if np.ndim(result) == 0:
        raise FastSandwichError("It gives one value, and not one for each row. Put a column in it.")
    notes = getattr(result, "__formulaic_metadata__", None)
    column = exact(line_up(getattr(result, "__wrapped__", result), index, "the result"))
    if notes is not None and notes.kind.value == "categorical":
        return Categorical(dtypes.categories(column))
    return column


def _only_on(value: Value, rows: Mask) -> Value:
    return take_rows(value, np.where(rows, np.arange(len(rows)), -1))


def _is_stateless_function(value: Any) -> bool:
    return callable(value) and not hasattr(value, "__is_stateful_transform__")


class Run:
    """A factor's code, with the vectors and the functions that its names stand for."""

    def __init__(
        self,
        factor: Factor,
        table: Table,
        panel: Panel | None,
        context: Mapping[str, Any],
        lags: list[str],
    ) -> None:
        self._factor, self._table, self._panel, self._lags = factor, table, panel, lags
        self._context = {name: context[name] for name in factor.names if name in context}
        minding = {*MINDS_MISSING, *lags} - self._context.keys()
        self._is_all_r = factor.calls.keys() <= minding
        self._seeing = [
            name for name in factor.calls.keys() - lags if name.removeprefix(".") in _SEES_MISSING
        ]
        self._needs_its_lags = bool(lags and panel and not (self._is_all_r or self._seeing))
        self._lag_gaps = LagGaps(len(table.index))

    def _vectors(self) -> dict[str, pd.Series]:
        """Return the columns, and the caller's vectors that are as long, with the rows' labels."""
        table = self._table
        vectors = {alias: table.column(name) for alias, name in self._factor.aliases.items()}
        for name, value in self._context.items():
            if isinstance(value, pd.Series | np.ndarray) and value.shape == (len(table.index),):
                vectors[name] = table.vector(value, name)
        return {name: self._operand(v).set_axis(table.index) for name, v in vectors.items()}

    def _operand(self, column: pd.Series) -> pd.Series:
        # A logical with gaps is 0.0 and 1.0 to NumPy's functions, and in the names of its levels.
        as_numbers = not self._is_all_r or self._factor.calls.keys() & {"C", "factor", "as_factor"}
        return dtypes.plain(column) if as_numbers else exact(column)

    def _functions(self, index: pd.Index) -> dict[str, Callable[..., Any]]:
        """Return the functions that depend on the rows, or on the rest of the code."""
        functions: dict[str, Callable[..., Any]] = {"_in_order": partial(in_order, index=index)}
        for name in self._lags:
            functions[name] = getattr(Lags(index, self._panel), LAGS[name])
        for name, value in self._context.items():
            if name in self._factor.calls and _is_stateless_function(value):
                functions[name] = keeping_labels(value, index)
        if self._needs_its_lags:
            functions["_needed"] = self._lag_gaps.needed
            functions["_masked"] = partial(self._lag_gaps.masked, index=index)
        # NumPy cannot take a missing logical. It need not, where its row is dropped afterwards.
        speaks_r = self._is_all_r or self._factor.calls.keys() & {"ifelse", "is_na"}
        if not speaks_r and (self._needs_its_lags or not self._lags):
            functions["_compare"] = compare_plainly
        return functions

    def _compute(
        self, vectors: dict[str, pd.Series], index: pd.Index, state: dict[str, Any]
    ) -> Value:
        code = self._factor.code or ""
        if self._needs_its_lags:
            code = marked(code, vectors, self._lags)

        def evaluate(**inputs: Any) -> Any:
            # `keeping_labels` may try the vectors again under other labels.
            labels = next((inputs[name].index for name in vectors), index)
            names = ChainMap(inputs, self._functions(labels), self._context, VOCABULARY)
            with np.errstate(all="ignore"):
                return stateful_eval(code, names, {}, state, None)

        labelled = pd.Series | pd.DataFrame
        outside = {name: v for name, v in self._context.items() if isinstance(v, labelled)}
        return _as_value(keeping_labels(evaluate, index)(**outside | vectors), index)

    def _masked(
        self, vectors: dict[str, pd.Series], complete: Mask, learnt: dict[str, Any]
    ) -> tuple[Value, dict[str, Any]]:
        """Return the value on all the rows, and the state that it leaves."""
        index, state = self._table.index, deepcopy(learnt)
        if complete.all():
            return self._compute(vectors, index, state), state
        # One NaN spoils a mean, so a function that fails gets the complete rows. A lag needs all.
        can_retry = complete.any() and not (self._is_all_r or self._lags)
        try:
            value = self._compute(vectors, index, state)
        except Exception:
            if not complete.any():
                # A column with nothing in it, as in some partitions, has no type to rely on.
                return pd.Series(np.full(len(index), np.nan)), learnt
            if not can_retry:
                raise
        else:
            if self._is_all_r:
                return value, state
            if not (can_retry and missing_rows(value).all()):
                return _only_on(value, complete), state
        state = deepcopy(learnt)
        kept = {name: vector[complete] for name, vector in vectors.items()}
        value = self._compute(kept, index[complete], state)
        return take_rows(value, np.where(complete, np.cumsum(complete) - 1, -1)), state

    def outcome(self, learnt: dict[str, Any]) -> Outcome:
        """Run the code, with what its transforms have `learnt` from earlier rows."""
        vectors, calls, aliases = self._vectors(), self._factor.calls, self._factor.aliases
        seen = {column for name in (*self._seeing, *self._lags) for column in calls[name]}
        complete = np.ones(len(self._table.index), dtype=bool)
        for name, vector in vectors.items():
            # Marked code finds its own gaps, as it knows which vectors a lag has moved.
            if aliases.get(name) not in seen and not self._needs_its_lags:
                complete &= ~missing_rows(vector)
        value, state = self._masked(vectors, complete, learnt)
        if (gaps := self._lag_gaps.of_part[WHOLE]).any():
            value = _only_on(value, ~gaps)
        # Code that looks for missing values, or moves them, is expected to leave some.
        expected = seen or self._lags
        undefined = np.zeros_like(complete) if expected else missing_rows(value) & complete
        return Outcome(value, state, undefined)
