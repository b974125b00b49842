"""Parquet and Feather, through pyarrow."""

from typing import IO, Any

import pandas as pd

from fastsandwich.extras import require
from fastsandwich.frontend.files.request import Request
from fastsandwich.frontend.frames.convert import as_series


def _index_names(schema: Any) -> list[str]:
    """Return the names of the stored pandas index's levels. A range is stored as a description."""
    levels = (schema.pandas_metadata or {}).get("index_columns", [])
    return [level if isinstance(level, str) else level["name"] for level in levels]


def _columns(schema: Any, request: Request) -> list[str]:
    """Return the columns to load. The index comes with them."""
    index = _index_names(schema)
    named = [name for name in index if isinstance(name, str) and not name.startswith("__index_")]
    stored = [name for name in schema.names if name not in index]
    chosen = request.pick(stored + [name for name in named if name not in stored])
    return [name for name in chosen if name in stored]


def to_pandas(table: Any) -> pd.DataFrame:
    """Return an Arrow table as a frame, with its dates as times and its long IDs exact."""
    frame = table.to_pandas(date_as_object=False)
    for name, stored in zip(table.column_names, table.columns, strict=True):
        # pyarrow makes floats of whole numbers that have a null among them.
        if stored.null_count and str(stored.type) in ("int64", "uint64"):
            exact = as_series(stored).array
            if name in frame and frame[name].dtype.kind == "f":
                frame[name] = exact
            elif name in frame.index.names:
                levels = frame.index.to_frame(index=False).assign(**{name: exact})
                frame = frame.set_index([pd.Index(level) for _, level in levels.items()])
    return frame


def read_parquet(stream: IO[bytes], request: Request) -> pd.DataFrame:
    """Read a Parquet file, with the pandas index that it may hold."""
    file = require("pyarrow.parquet", "io").ParquetFile(stream)
    columns = _columns(file.schema_arrow, request)
    return to_pandas(file.read(columns, use_pandas_metadata=True))


def read_feather(stream: IO[bytes], request: Request) -> pd.DataFrame:
    """Read a Feather or Arrow IPC file."""
    table = require("pyarrow.feather", "io").read_table(stream)
    columns = _columns(table.schema, request)
    index = [name for name in _index_names(table.schema) if name in table.schema.names]
    return to_pandas(table.select(list(dict.fromkeys(columns + index))))
