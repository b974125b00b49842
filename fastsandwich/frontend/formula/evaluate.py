"""Evaluate a formula's factors on the data, each with its own mask of missing rows."""

import builtins
import pickle
from collections import ChainMap
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fastsandwich.arrays import Mask, Vector
from fastsandwich.errors import FastSandwichError, unknown, warn
from fastsandwich.frontend.formula.rewrite import Factor
from fastsandwich.frontend.formula.vocabulary import VOCABULARY, Categorical
from fastsandwich.frontend.frames import dtypes
from fastsandwich.frontend.frames.table import Table, line_up


@dataclass(frozen=True)
class Basis:
    """The columns of a transform such as `poly` or `bs`, with formulaic's notes on them."""

    columns: dict[Any, Vector]
    metadata: Any


Value: TypeAlias = pd.Series | Categorical | Basis


def missing_rows(value: Value | Vector) -> Mask:
    """Return which rows have no value."""
    if isinstance(value, np.ndarray):
        return np.isnan(value)
    if isinstance(value, Basis):
        return np.asarray(np.logical_or.reduce([np.isnan(c) for c in value.columns.values()]))
    return np.asarray(pd.isna(value.values if isinstance(value, Categorical) else value))


def _spread(value: Value, rows: Mask, computed: Mask) -> Value:
    """Return a value computed on the rows `computed`, as long as the data, missing off `rows`."""
    take = np.where(rows, np.cumsum(computed) - 1, -1)
    if isinstance(value, Basis):
        columns = {key: np.where(rows, c[take], np.nan) for key, c in value.columns.items()}
        return Basis(columns, value.metadata)
    if isinstance(value, Categorical):
        values = value.values.take(take, allow_fill=True)
        return Categorical(values, value.contrasts, value.spans_intercept)
    return dtypes.plain(pd.Series(value.array.take(take, allow_fill=True)))


def _must_not_hide(value: Any, called: bool) -> bool:
    """Return whether a caller's name gives way to our function of that name.

    A variable such as `c` or `scale` does, and so do namesakes that cannot work on our columns.
    """
    library = str(getattr(value, "__module__", "")).partition(".")[0]
    return (called and not callable(value)) or library in ("math", "patsy", "formulaic")


class Evaluator:
    """Remembers the caller's names that a formula uses, and what its transforms learnt."""

    def __init__(self) -> None:
        self._context: dict[str, Any] = {}
        self._states: dict[str, dict[str, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        modules, context = {}, {}
        for name, value in self._context.items():
            if isinstance(value, ModuleType):
                modules[name] = value.__name__
                continue
            try:
                pickle.dumps(value)
            except (pickle.PicklingError, AttributeError, TypeError):
                # A lambda cannot travel. The fit is whole without it; predict will name it.
                continue
            context[name] = value
        return {"modules": modules, "context": context, "states": self._states}

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules = {name: import_module(path) for name, path in state["modules"].items()}
        self._context, self._states = state["context"] | modules, state["states"]

    @property
    def namespace(self) -> ChainMap[str, Any]:
        """What the names in a formula mean, columns aside."""
        from formulaic.transforms import TRANSFORMS

        return ChainMap(self._context, VOCABULARY, TRANSFORMS)

    def remember(self, factor: Factor, columns: Sequence[str], context: Mapping[str, Any]) -> None:
        """Keep the caller's names that the factor uses, and raise for one that means nothing."""
        from formulaic.transforms import TRANSFORMS

        for name in factor.names:
            ours = name in VOCABULARY or name in TRANSFORMS
            called = f"{name}(" in (factor.code or "")
            if name in context and not (ours and _must_not_hide(context[name], called)):
                value = context[name]
                self._context[name] = copy(value) if hasattr(value, "__len__") else value
            elif not (ours or name in self._context or hasattr(builtins, name)):
                if called:
                    known = [n for n in (*VOCABULARY, *TRANSFORMS) if not n.startswith("_")]
                    raise unknown("function", name, known)
                raise unknown("column", name, columns)

    def _run(self, factor: Factor, inputs: dict[str, Any], n: int) -> Value:
        from formulaic.utils.cast import as_columns
        from formulaic.utils.stateful_transforms import stateful_eval

        state = dict(self._states.get(factor.label, {}))
        names = self.namespace.new_child(inputs)
        with np.errstate(all="ignore"):
            result = stateful_eval(factor.code or "", names, {}, state, None)
        self._states[factor.label] = state
        if isinstance(result, Categorical):
            return result
        metadata = getattr(result, "__formulaic_metadata__", None)
        if isinstance(result, dict) or np.ndim(result) == 2:
            columns = {
                key: line_up(np.asarray(column, dtype=float), pd.RangeIndex(n), "it").to_numpy()
                for key, column in as_columns(result).items()
                if not str(key).startswith("__")
            }
            return Basis(columns, metadata)
        result = getattr(result, "__wrapped__", result)
        column = dtypes.plain(line_up(result, pd.RangeIndex(n), "its result"))
        if metadata is not None and metadata.kind.value == "categorical":
            return Categorical(dtypes.categories(column))
        return column

    def _code(self, factor: Factor, table: Table) -> Value:
        n = len(table.index)
        inputs, complete = {}, np.ones(n, dtype=bool)
        for i, name in enumerate(factor.columns):
            inputs[f"_c{i}"] = column = dtypes.plain(table.column(name)).reset_index(drop=True)
            if name not in factor.sees_missing:
                complete &= ~missing_rows(column)
        for name in factor.names:
            value = self._context.get(name)
            if isinstance(value, pd.Series | np.ndarray) and value.shape == (n,):
                inputs[name] = dtypes.plain(table.vector(value, name)).reset_index(drop=True)
                complete &= ~missing_rows(inputs[name])
        computed, before = np.ones(n, dtype=bool), self._states.get(factor.label, {})
        try:
            value = self._run(factor, inputs, n)
            spoilt = bool(missing_rows(value).all())
        except Exception:
            if complete.all():
                raise
            value, spoilt = pd.Series(np.full(n, np.nan)), True
        if spoilt and complete.any() and not complete.all():
            # One NaN spoils a mean, so a transform that learns gets the complete rows.
            computed, self._states[factor.label] = complete, before
            inputs = {key: c[complete].reset_index(drop=True) for key, c in inputs.items()}
            value = self._run(factor, inputs, int(complete.sum()))
        if not complete.all():
            value = _spread(value, complete, computed)
        made = np.count_nonzero(missing_rows(value) & complete)
        if made and not factor.sees_missing:
            self.note_undefined(factor.label, int(made))
        return value

    def note_undefined(self, label: str, count: int) -> None:
        """Tell the user that a factor has made rows missing."""
        warn(f"{label!r} is undefined on {count:,} rows, which count as missing.")

    def __call__(self, factor: Factor, table: Table, context: Mapping[str, Any]) -> Value:
        """Return the factor's value on every row of the table."""
        if factor.code is None:
            name = factor.label
            if name not in table.names and np.shape(context.get(name, 0)) == (len(table.index),):
                return dtypes.plain(table.vector(context[name], name))
            return dtypes.plain(table.column(name))
        self.remember(factor, table.names, context)
        try:
            return self._code(factor, table)
        except Warning:
            raise
        except Exception as error:
            for name in factor.columns:
                if not dtypes.is_number(column := dtypes.plain(table.column(name))):
                    dtypes.reject_mistyped(column, f"Column {name!r}")
            raise FastSandwichError(
                f"Cannot compute {factor.label!r} ({type(error).__name__}: {error}). Check the "
                "function's arguments and the columns' types."
            ) from error
