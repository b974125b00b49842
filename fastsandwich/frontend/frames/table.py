"""The user's data, whatever library holds it, read one column at a time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fastsandwich.arrays import Vector
from fastsandwich.errors import FastSandwichError, unknown

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def _snapshot(data: Any) -> Any:
    """Return a pandas or narwhals frame that later changes to `data` do not reach."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _COPY_ON_WRITE)
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(dict(data), copy=True)
        except ValueError as error:
            raise FastSandwichError(
                f"The data must be columns of one length, each of one dimension: {error}"
            ) from error
    import narwhals

    try:
        return narwhals.from_native(data, eager_only=True).clone()
    except TypeError as error:
        raise FastSandwichError(
            f"data must be a pandas, polars or pyarrow table or a dict of arrays, not "
            f"{type(data).__name__}; fit() also takes a Dask DataFrame. Bring another lazy frame "
            "into memory with collect() or compute(); read a file with read_table()."
        ) from error


def _keys(columns: pd.Index) -> list[Any]:
    # pandas lists Arrow strings one by one, which is a twentieth of a small fit.
    arrow = getattr(columns.dtype, "storage", None) == "pyarrow"
    return list(columns.array.__arrow_array__().to_pylist() if arrow else columns)


class Table:
    """A private snapshot of the data."""

    def __init__(self, data: Any, labelled: bool = True) -> None:
        self._frame = _snapshot(data)
        native = isinstance(self._frame, pd.DataFrame)
        self._keys = _keys(self._frame.columns) if native else self._frame.columns
        self.names = tuple(map(str, self._keys))
        self.index: pd.Index = self._frame.index if native else pd.RangeIndex(len(self._frame))
        self._labelled = labelled

    @property
    def index_levels(self) -> tuple[str, ...]:
        """The index's named levels that serve as columns. A formula's `.` leaves them out."""
        named = (name for name in self.index.names if isinstance(name, str))
        return tuple(name for name in named if name not in self.names)

    def column(self, name: str) -> pd.Series:
        """Return a column by name, or else the index's level of that name."""
        if name not in self.names:
            if name not in self.index_levels:
                raise unknown("column", name, self.names + self.index_levels)
            if self.index_levels.count(name) > 1:
                raise FastSandwichError(f"The index has several levels {name!r}. Rename them.")
            return pd.Series(self.index.get_level_values(name), self.index)
        if self.names.count(name) > 1:
            raise FastSandwichError(f"The data have several columns named {name!r}. Rename them.")
        column = self._frame[self._keys[self.names.index(name)]]
        return column if isinstance(column, pd.Series) else _to_pandas(column)

    def floats(self, name: str) -> Vector | None:
        """Return a plain numeric pandas column as floats, or None if it is anything else.

        Building a Series would cost more than a small fit's statistics.
        """
        raw = getattr(self._frame, "_get_column_array", None)
        if raw is None or self.names.count(name) != 1:
            return None
        values = raw(self.names.index(name))
        plain = isinstance(values, np.ndarray) and values.dtype.kind in "fiub"
        return values.astype(float, copy=False) if plain else None

    def vector(self, values: Any, what: str) -> pd.Series:
        """Return a column by name, or a vector lined up with the rows."""
        if isinstance(values, str):
            return self.column(values)
        return line_up(values, self.index, what, self._labelled)


def _to_pandas(column: Any) -> pd.Series:
    """Convert a narwhals series through NumPy, which needs no pyarrow."""
    import narwhals

    if column.dtype == narwhals.Enum:
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories))
    native = column.to_native()
    if column.dtype == narwhals.Categorical and type(native).__module__.startswith("pyarrow"):
        return pd.Series(native.to_pandas())
    return pd.Series(column.to_numpy() if column.dtype.is_numeric() else column.to_list())


def line_up(values: Any, index: pd.Index, what: str, labelled: bool = True) -> pd.Series:
    """Return a vector in the order of `index`. A Series is matched by label, never by position."""
    if isinstance(values, pd.Series):
        if labelled and not values.index.equals(index):
            if not (values.index.is_unique and index.is_unique and index.isin(values.index).all()):
                raise FastSandwichError(
                    f"The index of {what} does not match the data's. Give it the same labels, or "
                    "pass .to_numpy() to match by position."
                )
            return values.reindex(index)
    elif np.ndim(values) != 1:
        raise FastSandwichError(f"{what} must be a column name or a vector of one dimension.")
    elif isinstance(
        values, np.ndarray | list | tuple | pd.Index | pd.api.extensions.ExtensionArray
    ):
        values = pd.Series(values)
    else:
        values = pd.Series(np.asarray(values))
    if len(values) != len(index):
        raise FastSandwichError(
            f"{what} has {len(values):,} values but the data have {len(index):,} rows. "
            "Pass one for each row."
        )
    return values
