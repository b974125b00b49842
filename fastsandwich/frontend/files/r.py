"""R's .rds and .RData files, through rdata."""

import warnings
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
import pandas as pd

from fastsandwich.errors import FastSandwichError, listing, warn
from fastsandwich.extras import require
from fastsandwich.frontend.files.request import Request
from fastsandwich.frontend.frames.convert import as_series
from fastsandwich.frontend.frames.dtypes import plain

Attributes = Mapping[str, Any]


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _factor(values: Any, attributes: Attributes) -> pd.Categorical:
    # addNA() makes a level of NA, which pandas cannot have.
    positions, levels = pd.factorize(np.asarray(attributes["levels"], dtype=object))
    codes = np.append(-1, positions)[np.ma.filled(values, 0)]
    return pd.Categorical.from_codes(codes, levels.tolist(), "ordered" in attributes["class"])


def _integer64(values: Any, _: Attributes) -> Any:
    """bit64 keeps an integer's bits in a double, with the lowest integer for NA."""
    integers = np.asarray(values, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _labelled_by_spss(values: Any, attributes: Attributes) -> Any:
    """haven keeps the values that SPSS declares missing, and R's is.na() is true of them."""
    column = _column(values)
    missing = column.isin(attributes.get("na_values", ()))
    if "na_range" in attributes:
        missing |= column.between(*attributes["na_range"])
    return column.mask(missing).array


class _Frame(dict[str, Any]):
    """A data frame's columns, as rdata gives them."""


def _frame(columns: Any, _: Attributes) -> _Frame:
    return _Frame({str(name): values for name, values in (columns or {}).items()})


_CLASSES = {
    "data.frame": _frame,
    "factor": _factor,
    "integer64": _integer64,
    "haven_labelled_spss": _labelled_by_spss,
    "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D").array,
    "POSIXct": lambda seconds, _: pd.to_datetime(_floats(seconds), unit="s", utc=True).array,
}


def _is_vector(values: Any) -> bool:
    """Return whether a column has one value a row. scale() leaves a matrix of one column."""
    return hasattr(values, "shape") and values.shape[1:] in ((), (1,))


def _column(values: Any) -> pd.Series:
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind == "b":
        values = _floats(values)
    elif not isinstance(values, pd.api.extensions.ExtensionArray):
        values = np.asanyarray(values)
    column = plain(as_series(values if values.ndim == 1 else values[:, 0]))
    return column.infer_objects()


def _load(stream: IO[bytes], request: Request, workspace: bool) -> Any:
    rdata = require("rdata", "io")
    content = stream.read()
    try:
        with warnings.catch_warnings():
            # A class such as a tibble's adds nothing to the values that it wraps.
            warnings.filterwarnings("ignore", "Missing constructor")
            parsed = rdata.parser.parse_data(content, extension=".rda" if workspace else ".rds")
            return rdata.conversion.convert(
                parsed, constructor_dict=_CLASSES, default_encoding=request.encoding or "utf-8"
            )
    # rdata has no exception of its own.
    except Exception as error:
        raise FastSandwichError(
            f"Cannot read the R file ({type(error).__name__}: {error}). In R, save the table "
            "alone, with saveRDS(as.data.frame(x), file)."
        ) from error


def read_r(stream: IO[bytes], request: Request, workspace: bool) -> pd.DataFrame:
    """Read a saved data frame, or one of those in a workspace. Factors keep their order."""
    loaded = _load(stream, request, workspace)
    named = isinstance(loaded, dict) and not isinstance(loaded, _Frame)
    objects = loaded if named else {"": loaded}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, _Frame)}
    if not frames:
        raise FastSandwichError("The R file holds no data frame. Save one, with as.data.frame().")
    frame = frames[request.table_among(list(frames))]
    names = request.pick(list(frame))
    if nested := [name for name in names if not _is_vector(frame[name])]:
        warn(f"Columns that hold lists or matrices are left out: {listing(nested)}.")
    return pd.DataFrame({name: _column(frame[name]) for name in names if name not in nested})
