"""The functions that a formula may call: formulaic's, and R's with R's own arguments.

Importing this loads formulaic, which a formula of plain columns never waits for.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from fastsandwich.errors import FastSandwichError, unknown
from fastsandwich.frontend.formula.operators import (
    OPERATORS,
    count,
    flatten,
    labelled_like,
    real,
    sequence,
    together,
    truth,
    with_missing,
)
from fastsandwich.frontend.formula.values import Categorical, Indicators, level_name
from fastsandwich.frontend.frames import dtypes


def _factor(x: Any, levels: Any = None, labels: Any = None) -> Any:
    coded = dtypes.categories(x)
    if levels is not None:
        coded = coded.set_categories(flatten(levels))
    return labelled_like(coded if labels is None else coded.rename_categories(flatten(labels)), x)


def _index_of(values: Any) -> pd.Index | None:
    return values.index if isinstance(values, pd.Series) else None


def _mark(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Categorical:
    coded = pd.Categorical(_factor(data, levels))
    return Categorical(coded, contrasts, spans_intercept, _index_of(data))


def _unmarked(values: Any) -> Any:
    if not isinstance(values, Categorical):
        return values
    return values.values if values.index is None else pd.Series(values.values, values.index)


def _indicators(f: Any, x: Any = None, /, ref: Any = None) -> Indicators:
    f, x = together(_unmarked(f), _unmarked(x))
    if x is not None and not (np.ndim(x) == 1 and dtypes.is_number(dtypes.plain(pd.Series(x)))):
        raise FastSandwichError(
            "The x of i(f, x) must be a column of numbers. For a reference level write ref=, and "
            "for two categories i(f):C(g)."
        )
    return Indicators(
        dtypes.categories(f),
        spans_intercept=x is None and ref is None,
        index=_index_of(f),
        references=() if ref is None else tuple(flatten(ref)),
        slope=None if x is None else dtypes.numbers(pd.Series(x), "x"),
    )


def _spelt(function: Callable[..., Any], *spellings: str) -> Callable[..., Any]:
    """Return `i`, told how its arguments were spelt; or the caller's own function of that name."""
    if function is not _indicators:
        return function
    return lambda *args, **keywords: replace(function(*args, **keywords), spellings=spellings)


def _relevel(x: Any, ref: Any) -> Any:
    x = _unmarked(x)
    coded = dtypes.categories(x)
    levels = list(coded.categories)
    # As in R, a string names a level, and a number is a position counted from one.
    names = [level_name(level) for level in levels]
    position = names.index(ref) if ref in names else ref - 1 if isinstance(ref, int) else -1
    if not 0 <= position < len(levels):
        raise unknown("level (give its name in quotes)", ref, names)
    return labelled_like(coded.reorder_categories([levels.pop(position), *levels]), x)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    test, yes, no = together(test, yes, no)
    true, missing = truth(test)
    sides = [side if np.ndim(side) else np.array([side]) for side in (yes, no)]
    kinds = {pd.Series(side).dtype.kind for side in sides}
    if kinds == {"b"}:
        (yes_true, yes_missing), (no_true, no_missing) = map(truth, sides)
        missing = missing | np.where(true, yes_missing, no_missing)
        chosen = with_missing(np.where(true, yes_true, no_true), missing)
    else:
        chosen = _blanked(np.where(true, *map(_as_array, sides)), missing)
    return labelled_like(chosen, test, yes, no)


def _blanked(values: Any, missing: Any) -> Any:
    """Return the values less the missing ones. Whole numbers stay whole: they may be labels."""
    if values.dtype.kind == "i" and missing.any():
        return pd.arrays.IntegerArray(values, missing)
    return pd.Series(values).mask(missing).to_numpy()


def _as_array(values: Any) -> Any:
    """Return text as objects, or NumPy would make text of the numbers and NAs beside it."""
    array = np.asarray(count(values) if np.any(pd.isna(values)) else values)
    return array.astype(object) if array.dtype.kind in "US" else array


def _elapsed(times: pd.Series) -> pd.Series:
    """Return days since 1970, as R counts a Date, or with a time zone seconds, as a POSIXct.

    A duration is in days. pandas would count in whichever unit the column happens to be stored.
    """
    if times.dtype.kind == "m":
        return times / pd.Timedelta(days=1)
    times = pd.Series(pd.DatetimeIndex(times))
    if times.dt.tz is None:
        return (times - pd.Timestamp("1970-01-01")) / pd.Timedelta(days=1)
    return (times - pd.Timestamp("1970-01-01", tz="UTC")) / pd.Timedelta(seconds=1)


def _as_numeric(x: Any) -> Any:
    values = pd.Series(x)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = (values.cat.codes + 1.0).where(values.notna())
    elif values.dtype.kind in "mM":
        values = _elapsed(values)
    return labelled_like(pd.to_numeric(values).astype(float).to_numpy(), x)


def _as_integer(x: Any) -> Any:
    return np.trunc(_as_numeric(x))


def _join(*parts: Any) -> Any:
    """`c()`. Numbers make an array: twice a list would be the list twice."""
    items = flatten(*parts)
    return np.array(items) if all(isinstance(item, Real) for item in items) else items


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(real(x)) if base is None else np.log(real(x)) / np.log(base)


def _round(x: Any, digits: int = 0, *, decimals: int | None = None) -> Any:
    return np.round(x, digits if decimals is None else decimals)


def _unary(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Return the function for one argument alone. NumPy would write its result into a second."""

    def apply(x: Any) -> Any:
        return function(real(x) if getattr(x, "dtype", None) in (bool, "boolean") else x)

    apply.__qualname__ = function.__name__
    return apply


def _extreme(strict: np.ufunc, lenient: np.ufunc) -> Callable[..., Any]:
    def parallel_extreme(*parts: Any, na_rm: bool = False) -> Any:
        operands = [real(p) if np.any(pd.isna(p)) else p for p in together(*parts)]
        return reduce(lenient if na_rm else strict, operands)

    return parallel_extreme


def _summary(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    def summary(x: Any, *, na_rm: bool = True) -> Any:
        values = np.asarray(real(x), dtype=float)
        return function(values[~np.isnan(values)] if na_rm else values, **options)

    return summary


def _learning_from_known_rows(transform: Callable[..., Any]) -> Callable[..., Any]:
    """Return one of formulaic's ways to scale, so that one missing value does not spoil it."""

    @stateful_transform
    def scaled(x: Any, *args: Any, _state: Any = None, **keywords: Any) -> Any:
        values = np.asarray(real(x), dtype=float)
        if values.ndim != 1:
            return transform(values, *args, _state=_state, **keywords)
        if not _state:
            transform(values[~np.isnan(values)], *args, _state=_state, **keywords)
        return labelled_like(transform(values, *args, _state=_state, **keywords), x)

    return scaled


def _exp10(x: Any) -> Any:
    return 10.0**x


_UFUNCS = (
    "sqrt",
    "abs",
    "sign",
    "floor",
    "trunc",
    "exp",
    "exp2",
    "expm1",
    "log2",
    "log10",
    "log1p",
)
_ANGLES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
# A row's value depends on that row alone, whichever argument it comes in.
BY_ROW: dict[str, Callable[..., Any]] = {
    **{name: _unary(getattr(np, name)) for name in (*_UFUNCS, *_ANGLES)},
    **{f"a{name}": _unary(getattr(np, f"arc{name}")) for name in _ANGLES},
    "ceiling": _unary(np.ceil),
    "exp10": _unary(_exp10),
    "log": _log,
    "round": _round,
    "pmin": _extreme(np.minimum, np.fmin),
    "pmax": _extreme(np.maximum, np.fmax),
    "ifelse": _ifelse,
    "is_na": pd.isna,
    "I": TRANSFORMS["I"],
    "offset": TRANSFORMS["I"],
}
# These take a missing value as R does, so a row need not be dropped for each column inside them.
MINDS_MISSING: dict[str, Callable[..., Any]] = {
    **BY_ROW,
    **{"C": _mark, "factor": _factor, "as_factor": _factor, "relevel": _relevel, "i": _indicators},
    **{"as_numeric": _as_numeric, "as_integer": _as_integer, "c": _join},
    **{"mean": _summary(np.mean), "median": _summary(np.median), "sd": _summary(np.std, ddof=1)},
    **{n: _learning_from_known_rows(TRANSFORMS[n]) for n in ("scale", "center", "standardize")},
    "poly": TRANSFORMS["poly"],
    "_sequence": sequence,
}
VOCABULARY: dict[str, Any] = {
    **{name: value for name, value in TRANSFORMS.items() if name != "lag"},
    **MINDS_MISSING,
    **OPERATORS,
    **{"T": True, "F": False, "pi": np.pi, "_spelt": _spelt},
}
