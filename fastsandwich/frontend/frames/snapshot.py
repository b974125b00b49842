"""Keep the data as they were at the fit, or notice that they have changed.

pandas 3, polars and pyarrow share their memory with a snapshot and never write to it. But a frame
can wrap a NumPy array that its owner goes on to change. To copy or hash a large frame would cost
more than the fit, so a sample of each column of numbers is kept as its fingerprint.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.frames.convert import as_series, library_of

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
# A small frame of many columns is quicker to copy than to fingerprint.
_MANY_COLUMNS, _FEW_CELLS = 20, 100_000
# A sort, a shuffle or a new fill all but surely shows in so many rows, at 5 µs for each column.
_SAMPLED_ROWS = 1_000


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    def column(values: Any) -> Any:
        foreign = library_of(values) in ("polars", "pyarrow")
        if foreign or isinstance(values, list | tuple | np.ma.MaskedArray):
            return as_series(values).array
        return values

    try:
        return pd.DataFrame({name: column(values) for name, values in data.items()}, copy=True)
    except ValueError as error:
        raise FastSandwichError(
            f"The data must be columns of one length, each of one dimension: {error}"
        ) from error


def _from_other_library(data: Any) -> Any:
    import narwhals

    try:
        return narwhals.from_native(data, eager_only=True).clone()
    except TypeError as error:
        raise FastSandwichError(
            f"data must be a pandas, polars or pyarrow table or a dict of arrays, not "
            f"{type(data).__name__}; fit() also takes a Dask DataFrame. Bring another lazy frame "
            "into memory with collect() or compute(); read a file with read_table()."
        ) from error


def pandas_values(frame: pd.DataFrame, position: int) -> Any:
    """Return a column's array. To build a Series would cost more than a small fit's statistics."""
    if hasattr(frame, "_get_column_array"):
        return frame._get_column_array(position)
    return frame.iloc[:, position].array


def _memory(frame: Any, position: int) -> NDArray[Any] | None:
    """Return a view of the column's numbers, if a NumPy array could be sharing them."""
    if isinstance(frame, pd.DataFrame):
        values = pandas_values(frame, position)
        if isinstance(values, pd.Categorical):
            return values.codes
        return values if isinstance(values, np.ndarray) and values.dtype.kind != "O" else None
    native = frame.to_native()
    try:
        if library_of(native) == "polars":
            return native.to_series(position).to_numpy(allow_copy=False)
        if library_of(native) == "pyarrow":
            return native.column(position).chunk(0).to_numpy(zero_copy_only=True)
    except (RuntimeError, ValueError, IndexError):
        # Text, and numbers with nulls, have no such view.
        return None
    return None


def fingerprint(frame: Any, position: int) -> bytes | None:
    """Return evenly spaced values of a column, or None if nobody else can write to it."""
    values = _memory(frame, position)
    return None if values is None else values[:: len(values) // _SAMPLED_ROWS or 1].tobytes()


def snapshot(data: Any) -> tuple[Any, list[bytes | None]]:
    """Return a pandas or narwhals frame, and its columns' fingerprints unless it is a copy."""
    if isinstance(data, pd.DataFrame):
        if not _COPY_ON_WRITE or (len(data.columns) > _MANY_COLUMNS and data.size <= _FEW_CELLS):
            return data.copy(), []
        frame = data.copy(deep=False)
    elif isinstance(data, Mapping):
        return _from_mapping(data), []
    else:
        frame = _from_other_library(data)
    return frame, [fingerprint(frame, position) for position in range(len(frame.columns))]
