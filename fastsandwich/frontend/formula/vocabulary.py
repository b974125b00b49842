"""The functions that a formula may call beside formulaic's own: R's, and the rewriter's."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from fastsandwich.errors import unknown
from fastsandwich.frontend.frames.dtypes import categories


@dataclass(frozen=True)
class Categorical:
    """Values marked as categories, and how formulaic is to code them."""

    values: pd.Categorical
    contrasts: Any = None
    spans_intercept: bool = True


def _factor(values: Any, levels: Any = None, labels: Any = None) -> pd.Series:
    coded = categories(values)
    if levels is not None:
        coded = coded.set_categories(list(levels))
    return pd.Series(coded if labels is None else coded.rename_categories(list(labels)))


def _mark(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Categorical:
    return Categorical(_factor(data, levels).array, contrasts, spans_intercept)


def _relevel(values: Any, ref: Any) -> pd.Series:
    coded = categories(values.values if isinstance(values, Categorical) else values)
    levels = list(coded.categories)
    # As in R, a string names a level, and a number is a position counted from one.
    names = [f"{level:g}" if isinstance(level, float) else str(level) for level in levels]
    position = names.index(ref) if ref in names else ref - 1 if isinstance(ref, int) else -1
    if not 0 <= position < len(levels):
        raise unknown("level (give its name in quotes)", ref, names)
    return pd.Series(coded.reorder_categories([levels.pop(position), *levels]))


def _ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    test = pd.Series(test)
    yes, no = (np.asarray(side, dtype=object if _is_text(side) else None) for side in (yes, no))
    return pd.Series(np.where(test.fillna(0).astype(bool), yes, no)).where(test.notna().to_numpy())


def _is_text(values: Any) -> bool:
    return np.asarray(values).dtype.kind in "OUS"


def _as_numeric(values: Any) -> pd.Series:
    values = pd.Series(values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return (values.cat.codes + 1.0).where(values.notna())
    return pd.to_numeric(values).astype(float)


def _cast(values: Any, kinds: str, dtype: type) -> Any:
    return values.astype(dtype) if getattr(values, "dtype", np.dtype("O")).kind in kinds else values


def _log(values: Any, base: float | None = None) -> Any:
    return np.log(values) if base is None else np.log(values) / np.log(base)


def _join(*parts: Any) -> list[Any]:
    return [item for part in parts for item in (part if np.ndim(part) else [part])]


VOCABULARY: dict[str, Any] = {
    "C": _mark,
    "factor": _factor,
    "as_factor": _factor,
    "relevel": _relevel,
    "ifelse": _ifelse,
    "as_numeric": _as_numeric,
    "as_integer": lambda values: np.trunc(_as_numeric(values)),
    "is_na": pd.isna,
    "offset": lambda values: values,
    "c": _join,
    "log": _log,
    "mean": np.nanmean,
    "median": np.nanmedian,
    "sd": lambda values: np.nanstd(values, ddof=1),
    **{name: getattr(np, name) for name in ("sqrt", "abs", "log1p", "expm1", "floor", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "round", "pi")},
    **{"ceiling": np.ceil, "asinh": np.arcsinh, "pmin": np.minimum, "pmax": np.maximum},
    **{"T": True, "F": False},
    "_all": lambda *parts: reduce(np.logical_and, parts),
    "_any": lambda *parts: reduce(np.logical_or, parts),
    "_not": np.logical_not,
    "_among": lambda values, options: pd.Series(values).isin(_join(options)),
    "_count": lambda values: _cast(values, "b", np.int64),
    "_real": lambda values: _cast(values, "biu", float),
}
