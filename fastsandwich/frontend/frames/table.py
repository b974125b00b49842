"""The user's data, whatever library holds it, read one column at a time."""

from typing import Any

import numpy as np
import pandas as pd

from fastsandwich.arrays import Vector
from fastsandwich.errors import FastSandwichError, unknown
from fastsandwich.frontend.frames.convert import as_series
from fastsandwich.frontend.frames.snapshot import fingerprint, pandas_values, snapshot


def _keys(columns: pd.Index) -> list[Any]:
    # pandas lists Arrow strings one by one, which is a twentieth of a small fit.
    arrow = getattr(columns.dtype, "storage", None) == "pyarrow"
    return list(columns.array.__arrow_array__().to_pylist() if arrow else columns)


class Table:
    """A private snapshot of the data."""

    def __init__(self, data: Any, labelled: bool = True) -> None:
        self._frame, self._fingerprints = snapshot(data)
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
        position = self.names.index(name)
        kept = self._fingerprints[position] if self._fingerprints else None
        if kept is not None and kept != fingerprint(self._frame, position):
            raise FastSandwichError(
                f"The column {name!r} has changed since the fit: the frame wraps an array that "
                "was written to. Fit again, or fit a copy of the frame."
            )
        column = self._frame[self._keys[position]]
        if isinstance(column, pd.Series):
            return column
        return as_series(column.to_native()).rename(name)

    def floats(self, name: str) -> Vector | None:
        """Return a plain numeric pandas column as floats, or None if it is anything else."""
        if not isinstance(self._frame, pd.DataFrame) or self.names.count(name) != 1:
            return None
        values = pandas_values(self._frame, self.names.index(name))
        plain = isinstance(values, np.ndarray) and values.dtype.kind in "fiub"
        return values.astype(float, copy=False) if plain else None

    def vector(self, values: Any, what: str) -> pd.Series:
        """Return a column by name, or a vector lined up with the rows."""
        if isinstance(values, str):
            return self.column(values)
        return line_up(values, self.index, what, self._labelled)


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
    else:
        values = as_series(values)
    if len(values) != len(index):
        raise FastSandwichError(
            f"{what} has {len(values):,} values but the data have {len(index):,} rows. "
            "Pass one for each row."
        )
    return values
