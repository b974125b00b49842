"""Evaluate a formula's factors on the data, each with its own mask of missing rows."""

import builtins
import pickle
from collections.abc import Mapping, Sequence
from copy import copy
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastsandwich.arrays import Mask, Vector
from fastsandwich.errors import FastSandwichError, unknown, warn
from fastsandwich.frontend.formula.fingerprint import Fingerprint, fingerprint, may_change
from fastsandwich.frontend.formula.lags import LAGS
from fastsandwich.frontend.formula.rewrite import Factor
from fastsandwich.frontend.formula.values import Value, exact
from fastsandwich.frontend.frames import dtypes
from fastsandwich.frontend.frames.table import Table
from fastsandwich.frontend.panel import Panel


class Scope(NamedTuple):
    """The rows on which factors are evaluated, and what else their code can see."""

    table: Table
    context: Mapping[str, Any]  # the caller's own names
    panel: Panel | None = None
    chosen: Mask | None = None  # the rows of the subset; the others cause no warning


def _must_not_hide(name: str, value: Any, called: bool) -> bool:
    """Return whether a caller's name gives way to our function of that name.

    A variable such as `c` or `scale` does, and so do namesakes that cannot work on our columns or
    that read R's further arguments in another way.
    """
    library = str(getattr(value, "__module__", "")).partition(".")[0]
    is_numpys = callable(value) and value is getattr(np, name, None)
    return (
        (called and not callable(value)) or is_numpys or library in ("math", "patsy", "formulaic")
    )


class Evaluator:
    """Remembers the caller's names that a formula uses, and what its transforms learnt."""

    def __init__(self) -> None:
        self.context: dict[str, Any] = {}
        self.row_lags: list[str] = []  # the factors that were lagged by row, for want of a time
        # Of each factor that runs the caller's code, on the first rows that it was given.
        self.fingerprints: dict[Factor, Fingerprint] = {}
        self._states: dict[str, dict[str, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        modules, context = {}, {}
        for name, value in self.context.items():
            if isinstance(value, ModuleType):
                modules[name] = value.__name__
                continue
            try:
                pickle.dumps(value)
            except (pickle.PicklingError, AttributeError, TypeError):
                # A lambda cannot travel. The fit is whole without it; predict will name it.
                continue
            context[name] = value
        return self.__dict__ | {"context": context, "modules": modules}

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules = {name: import_module(path) for name, path in state.pop("modules").items()}
        self.__dict__.update(state)
        self.context.update(modules)

    def remember(self, factor: Factor, columns: Sequence[str], context: Mapping[str, Any]) -> None:
        """Keep the caller's names that the factor uses, and raise for one that means nothing."""
        from fastsandwich.frontend.formula.vocabulary import VOCABULARY

        for name in factor.names:
            called = name in factor.calls
            # Uncalled, a name such as `f` or `i` is more likely a column that is not there.
            ours = called if name in (*LAGS, "i") else name in VOCABULARY
            if name in context and not (ours and _must_not_hide(name, context[name], called)):
                value = context[name]
                self.context[name] = copy(value) if hasattr(value, "__len__") else value
            elif not (ours or name in self.context or hasattr(builtins, name)):
                if called:
                    functions = [n for n in (*VOCABULARY, *LAGS) if not n.startswith("_")]
                    raise unknown("function", name, functions)
                raise unknown("column", name, columns)

    def lags_in(self, factor: Factor) -> list[str]:
        """Return the names by which a remembered factor calls for our lags."""
        return [name for name in factor.calls if name in LAGS and name not in self.context]

    def note_undefined(self, label: str, count: int) -> None:
        """Tell the user that a factor has made rows missing."""
        warn(f"{label!r} is undefined on {count:,} rows, which count as missing.")

    def _keep_fingerprint(self, factor: Factor, value: Value, n: int) -> None:
        callers = [self.context[name] for name in factor.names if name in self.context]
        if n and factor not in self.fingerprints and any(map(may_change, callers)):
            self.fingerprints[factor] = fingerprint(value, n)

    def _code(self, factor: Factor, scope: Scope) -> Value:
        from fastsandwich.frontend.formula.run import Run

        lags = self.lags_in(factor)
        if lags and scope.panel is None:
            if lags != ["lag"]:
                raise FastSandwichError(
                    "Leads, differences and fixest's l(), f() and d() need the order of the rows. "
                    "Pass time=, and for a panel unit=."
                )
            if factor.label not in self.row_lags:
                self.row_lags.append(factor.label)
        run = Run(factor, scope.table, scope.panel, self.context, lags)
        outcome = run.outcome(self._states.get(factor.label, {}))
        self._states[factor.label] = outcome.state
        self._keep_fingerprint(factor, outcome.value, len(scope.table.index))
        undefined = outcome.undefined if scope.chosen is None else outcome.undefined & scope.chosen
        if undefined.any():
            self.note_undefined(factor.label, int(undefined.sum()))
        return outcome.value

    def __call__(self, factor: Factor, scope: Scope) -> Value:
        """Return the factor's value on every row of the table."""
        table = scope.table
        if factor.code is None:
            return exact(_column(factor.label, scope))
        self.remember(factor, table.names + table.index_levels, scope.context)
        try:
            return self._code(factor, scope)
        except Warning:
            raise
        except FastSandwichError as error:
            raise FastSandwichError(f"Cannot compute {factor.label!r}: {error}") from error
        except Exception as error:
            for name in factor.columns:
                if not dtypes.is_number(column := dtypes.plain(table.column(name))):
                    dtypes.reject_mistyped(column, f"Column {name!r}")
            cure = "Check the function's arguments and the columns' types."
            if " NA " in str(error):
                cure = "A comparison is missing on some rows: use ifelse() or as.numeric() on it."
            raise FastSandwichError(
                f"Cannot compute {factor.label!r} ({type(error).__name__}: {error}). {cure}"
            ) from error

    def numbers(self, factor: Factor, scope: Scope) -> Vector:
        """Return a factor that must be one column of numbers."""
        if not factor.code and (quick := scope.table.floats(factor.label)) is not None:
            return quick
        value = self(factor, scope)
        if not isinstance(value, pd.Series):
            raise FastSandwichError(f"{factor.label!r} must be one column of numbers.")
        return dtypes.numbers(value, repr(factor.label))


def _callers_value(name: str, context: Mapping[str, Any]) -> Any:
    """Return what `z` or `frame.z` means to the caller, or None."""
    head, dot, rest = name.partition(".")
    value = context.get(head)
    if not dot:
        return value
    return value.get(rest) if isinstance(value, pd.DataFrame) else None


def _column(name: str, scope: Scope) -> pd.Series:
    """Return the data's column, or else the caller's vector of that name."""
    table = scope.table
    if name not in table.names + table.index_levels:
        vector = _callers_value(name, scope.context)
        if isinstance(vector, pd.Series) or np.shape(vector) == (len(table.index),):
            return table.vector(vector, name)
    return table.column(name)
