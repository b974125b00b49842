"""The operators of a formula's code, as functions of columns. `vectorise.py` calls for them.

As in R, logic has three values: NA & FALSE is FALSE, NA | TRUE is TRUE, and NA > 0 is NA.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.frames import dtypes
from fastsandwich.frontend.frames.table import line_up

_KINDS = {
    **dict.fromkeys(["integer", "floating", "mixed-integer-float", "boolean"], "numbers"),
    **{"string": "text", "date": "dates", "datetime": "times", "datetime64": "times"},
}


class IncomparableError(FastSandwichError):
    """The two sides of a comparison hold different kinds of value."""


def together(*operands: Any) -> list[Any]:
    """Return the operands with every Series on the rows of the shortest, matched by label."""
    labelled = [operand for operand in operands if isinstance(operand, pd.Series)]
    if len(labelled) < 2:
        return list(operands)
    index = min(labelled, key=len).index
    return [
        line_up(o, index, "another frame's column") if isinstance(o, pd.Series) else o
        for o in operands
    ]


def labelled_like(result: Any, *operands: Any) -> Any:
    """Return an array with the labels of the operands. Without any it must stay unlabelled."""
    for operand in operands:
        if isinstance(operand, pd.Series):
            return pd.Series(result, operand.index)
    return result


def _kind(values: Any) -> str:
    return getattr(getattr(values, "dtype", None), "kind", "O")


def real(values: Any) -> Any:
    """Return logicals and whole numbers as floats, which cannot overflow."""
    return values.astype(float) if _kind(values) in "biu" else values


def count(values: Any) -> Any:
    """Return logicals as 0 and 1, so that TRUE + TRUE is 2."""
    if _kind(values) in "bi" and not isinstance(values.dtype, np.dtype):
        # pandas' nullable numbers would not take a later NaN for missing.
        plain = dtypes.plain(pd.Series(values))
        values = plain if isinstance(values, pd.Series) else plain.to_numpy()
    return values.astype(np.int64) if _kind(values) == "b" else values


def with_missing(truths: Any, missing: Any) -> Any:
    """Return an array of logicals, of pandas' nullable type if any is missing."""
    if np.ndim(truths) != 1 or not np.any(missing):
        return truths
    return pd.arrays.BooleanArray(truths, np.broadcast_to(missing, truths.shape).copy())


def truth(values: Any) -> tuple[Any, Any]:
    """Return where the values are known to be true, and where they are missing."""
    missing = np.asarray(pd.isna(values))
    if np.ndim(values) == 1 and missing.any():
        # Arrow's logicals can be filled with NaN, but not with zero.
        numbers = pd.Series(values).to_numpy(dtype=float, na_value=np.nan)
        return (numbers != 0) & ~missing, missing
    return np.asarray(values).astype(bool), missing


def any_of(*operands: Any) -> Any:
    """`a | b`."""
    parts = together(*operands)
    truths, gaps = zip(*map(truth, parts), strict=True)
    true = reduce(np.logical_or, truths)
    return labelled_like(with_missing(true, reduce(np.logical_or, gaps) & ~true), *parts)


def negation(values: Any) -> Any:
    """`!a`."""
    true, missing = truth(values)
    return labelled_like(with_missing(~true, missing), values)


def all_of(*operands: Any) -> Any:
    """`a & b`."""
    return negation(any_of(*map(negation, operands)))


def _holds(values: Any) -> str | None:
    """Return what the values are, or None if they are mixed or all missing."""
    if np.ndim(values) > 1:
        return None
    column = pd.Series(values if np.ndim(values) else [values])
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.dtype.categories)
    if column.first_valid_index() is None:
        return None
    return _KINDS.get(pd.api.types.infer_dtype(column, skipna=True))


def _require_comparable(left: Any, right: Any) -> None:
    """Raise where pandas would find every pair unequal. It does read text as a time."""
    kinds = _holds(left), _holds(right)
    if None not in kinds and kinds[0] != kinds[1] and set(kinds) != {"times", "text"}:
        raise IncomparableError(
            f"It compares {kinds[0]} with {kinds[1]}, which are never equal. Put text in quotes "
            "and numbers without, or convert the column."
        )


def compare_plainly(left: Any, how: str, right: Any) -> Any:
    """Compare as NumPy does: a missing value is not equal to, above or below anything."""
    if how in ("eq", "ne"):
        _require_comparable(left, right)
    return getattr(operator, how)(*together(left, right))


def compare(left: Any, how: str, right: Any) -> Any:
    """Compare as R does: the answer is missing where either side is."""
    left, right = together(left, right)
    answer = compare_plainly(left, how, right)
    missing = np.asarray(pd.isna(left)) | np.asarray(pd.isna(right))
    return labelled_like(with_missing(truth(answer)[0], missing), left, right)


def flatten(*parts: Any) -> list[Any]:
    """Return the single values and the items of the vectors, in one list."""
    return [item for part in parts for item in (part if _is_vector(part) else [part])]


def _is_vector(part: Any) -> bool:
    return np.iterable(part) and not isinstance(part, str)


def among(values: Any, options: Any) -> Any:
    """`a %in% b`, which in R is never missing."""
    if np.ndim(values) == 0:
        # One value, as in a lambda, where Python's `in` also searches text.
        return values in (options if isinstance(options, str) else flatten(options))
    column, options = pd.Series(values), flatten(options)
    _require_comparable(column, options)
    if _holds(column) == "times":
        options = pd.to_datetime(options)
    found = column.isin(options).to_numpy(dtype=bool)
    if pd.isna(options).any():
        found = found | column.isna().to_numpy()
    return labelled_like(found, values)


def sequence(first: float, last: float) -> Any:
    """`first:last`."""
    if np.ndim(first) or np.ndim(last):
        raise FastSandwichError("Inside a function a:b is a sequence. For a product write a * b.")
    step = 1 if last >= first else -1
    return first + step * np.arange(int(abs(last - first)) + 1)


OPERATORS: dict[str, Callable[..., Any] | float] = {
    **{"_all": all_of, "_any": any_of, "_not": negation, "_compare": compare, "_among": among},
    **{"_count": count, "_real": real, "_NA": np.nan, "_Inf": np.inf},
}
