"""A vector of any library as a pandas series, with no whole number rounded on the way."""

from typing import Any

import numpy as np
import pandas as pd

from fastsandwich.frontend.frames.dtypes import FLOAT_LIMIT, plain


def library_of(values: Any) -> str:
    """Return the name of the package that the values' type comes from."""
    return type(values).__module__.partition(".")[0]


def _from_list(values: Any) -> pd.Series:
    column = pd.Series(values)
    # One None among whole numbers makes floats of them all.
    if column.dtype.kind == "f" and column.abs().max() >= FLOAT_LIMIT:
        return plain(pd.Series(values, dtype=object))
    return column


def _from_arrow(values: Any) -> pd.Series:
    from pyarrow import types

    if types.is_dictionary(values.type) or types.is_integer(values.type):
        return plain(pd.Series(pd.arrays.ArrowExtensionArray(values)))
    return values.to_pandas(date_as_object=False)


def _from_polars(values: Any) -> pd.Series:
    """Convert through NumPy, which needs no pyarrow."""
    import polars

    dtype = values.dtype
    if dtype == polars.Enum:
        codes = values.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, dtype.categories.to_list()))
    if dtype.is_integer():
        low, high = values.min() or 0, values.max() or 0
        if values.null_count() and max(-low, high) >= FLOAT_LIMIT or "128" in str(dtype):
            return plain(pd.Series(values.to_list(), dtype=object))
    if dtype.is_numeric() or dtype == polars.Date:
        return pd.Series(values.to_numpy())
    return pd.Series(values.to_list())


def as_series(values: Any) -> pd.Series:
    """Return a vector of one dimension as a series, with the default index."""
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iu":
        return plain(pd.Series(pd.arrays.IntegerArray(values.data, np.ma.getmaskarray(values))))
    if isinstance(values, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    if isinstance(values, list | tuple):
        return _from_list(values)
    if library_of(values) == "pyarrow":
        return _from_arrow(values)
    if library_of(values) == "polars":
        return _from_polars(values)
    return (
        _from_list(values.to_list())
        if hasattr(values, "to_list")
        else pd.Series(np.asarray(values))
    )
