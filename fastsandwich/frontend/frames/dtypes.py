"""Columns of any dtype as plain numbers, categories or group codes."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fastsandwich.arrays import Codes, Mask, Vector
from fastsandwich.errors import FastSandwichError, listing
from fastsandwich.frontend.design import Grouping

_AMOUNT = re.compile(r"[-+($€£¥\s]*[0-9.,][0-9.,\s]*[%$€£)]?")
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def plain(column: pd.Series) -> pd.Series:
    """Return numbers as float64, int64 or bool, whatever held them; anything else unchanged."""
    dtype = column.dtype
    kind = dtype.kind
    if dtype in (np.float64, np.int64, np.bool_):
        return column
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return column.astype(object).astype("category")
    if pd.api.types.is_object_dtype(dtype) or str(dtype).startswith("decimal"):
        found = pd.api.types.infer_dtype(column.dropna().astype(object))
        if found not in _NUMBER_KINDS:
            return column
        kind = {"integer": "i", "boolean": "b"}.get(found, "f")
    if kind not in "iubf":
        return column
    if (
        kind == "f"
        or column.hasnans
        or (kind != "b" and len(column) and column.abs().max() > 2**62)
    ):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), column.index)
    return column.astype(bool if kind == "b" else np.int64)


def is_number(column: pd.Series) -> bool:
    """Return whether a `plain` column holds numbers."""
    return column.dtype.kind in "ibf"


def numbers(column: pd.Series, what: str) -> Vector:
    """Return a column as float64 with NaN for missing, or raise."""
    column = plain(column)
    if not is_number(column):
        reject_mistyped(column, what)
        raise FastSandwichError(
            f"{what} must hold numbers, but it holds {column.dtype} values such as "
            f"{listing(column.dropna().unique()[:3])}. Convert it, for example to 0 and 1."
        )
    return np.asarray(column.to_numpy(), dtype=float)


def reject_mistyped(column: pd.Series, what: str) -> None:
    """Raise for dates, and for text that is numeric but for a few cells."""
    if column.dtype.kind in "mMc":
        raise FastSandwichError(
            f"{what} holds {column.dtype} values. Convert it to real numbers for a trend, or "
            "wrap it in C() for a dummy for each value."
        )
    if not isinstance(column.dtype, pd.CategoricalDtype):
        reject_numeric_text(column.value_counts(), what)


def reject_numeric_text(counts: pd.Series, what: str) -> None:
    """Raise for text that is numeric, wholly or but for a few cells, given each value's count."""
    cells = counts.index.astype(str)
    stray = pd.isna(pd.to_numeric(cells.astype(object), errors="coerce"))
    few = counts[stray].sum() <= max(0.2 * counts.sum(), 1) or stray.mean() < 0.2
    if stray.any() and few and (~stray).sum() > 2:
        raise FastSandwichError(
            f"{what} is text, though numeric but for {counts[stray].sum():,} cells: "
            f"{listing(counts.index[stray], 5)}. Mend them or make them missing, or wrap the "
            "column in C() if it is a category."
        )
    if len(cells) > 20 and np.mean([bool(_AMOUNT.fullmatch(cell)) for cell in cells]) > 0.8:
        raise FastSandwichError(
            f"{what} holds numbers stored as text, such as {cells[0]!r}. Convert it to plain "
            "numbers, or wrap it in C() if it is a category."
        )


def categories(column: Any) -> pd.Categorical:
    """Return the values as a categorical: in its own order if it is one, else sorted."""
    column = pd.Series(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Categorical(column)
    codes, labels = label_codes(column)
    return pd.Categorical.from_codes(codes, labels)


def _compact(codes: NDArray[Any], size: int) -> tuple[Codes, Mask]:
    """Renumber codes from 0 to size − 1 without gaps; also return which were in use."""
    used = np.zeros(size, dtype=bool)
    used[codes] = True
    return codes.astype(np.int64, copy=False) if used.all() else (np.cumsum(used) - 1)[codes], used


def label_codes(column: pd.Series) -> tuple[Codes, pd.Index]:
    """Return each row's position among the sorted labels, −1 for missing, and the labels."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and len(column):
        values = column.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low < 4 * len(values):
            codes, used = _compact(np.subtract(values, low, dtype=np.int64), high - low + 1)
            return codes, pd.Index(np.flatnonzero(used) + low)
    try:
        codes, labels = pd.factorize(column, sort=True)
    except TypeError as error:
        raise FastSandwichError(
            f"The labels of {column.name!r} cannot be sorted ({error}). Give them one type."
        ) from error
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    return codes.astype(np.int64, copy=False), pd.Index(labels)


def grouping(name: str, codes: Codes, labels: pd.Index, rows: Codes | None) -> Grouping:
    """Return the grouping of the rows in use, without the labels that none of them has."""
    if rows is None:
        return Grouping(name, codes, labels)
    codes, used = _compact(codes[rows], len(labels))
    return Grouping(name, codes, labels[used])
