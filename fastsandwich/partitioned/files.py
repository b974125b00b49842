"""A folder or a glob of files as one Dask frame, for the command line."""

import glob
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NoReturn

import dask.dataframe as dd
import pandas as pd
import pyarrow
from pyarrow import parquet

from fastsandwich.errors import FastSandwichError, listing
from fastsandwich.extras import require
from fastsandwich.frontend.files import read_table
from fastsandwich.frontend.files.request import Pick
from fastsandwich.progress import always_shown

_TABLES = {".csv", ".tsv", ".tab", ".txt", ".part", ".parquet", ".parq", ".pq"}
_CONNECT_SECONDS = 10
# Without nullable types, long IDs would be floats in each partition that lacks one.
_EXACT = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
# pandas stores a level of the index that has no name under one that starts so.
_UNNAMED_LEVEL = "__index_level_"


def _find(source: str) -> list[str]:
    """Return the files, less the hidden ones and the markers such as _SUCCESS."""
    if os.path.isdir(source):
        found = [path.relative_to(source) for path in Path(source).rglob("*") if path.is_file()]
        found = [path for path in found if not any(part[0] in "._" for part in path.parts)]
        tables = [p for p in found if _TABLES & {suffix.lower() for suffix in p.suffixes}]
        paths = [os.path.join(source, path) for path in tables or found]
    else:
        paths = [source] if os.path.exists(source) else glob.glob(source, recursive=True)
    if not (paths := sorted(os.path.abspath(path) for path in paths if os.path.isfile(path))):
        raise FastSandwichError(f"No file was found in {source!r}. Check the folder or pattern.")
    return paths


def _is_parquet(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(4) == b"PAR1"


class _Header(Exception):
    """Stops the reader once it has the column names."""


def _names(path: str, options: dict[str, Any]) -> list[str]:
    def stop(names: list[str]) -> NoReturn:
        raise _Header(names)

    try:
        return list(read_table(path, columns=stop, **options))
    except _Header as header:
        return list(header.args[0])


def _read_file(path: str, options: dict[str, Any], names: Sequence[str]) -> pd.DataFrame:
    try:
        return read_table(path, columns=names, **options)[list(names)]
    except FastSandwichError as error:
        raise FastSandwichError(f"In {os.path.basename(path)!r}: {error}") from None


def _read_on_worker(path: str, options: dict[str, Any], names: Sequence[str]) -> pd.DataFrame:
    """Read a file, and send the reader's warnings to the client."""
    import distributed

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = _read_file(path, options, names)
    for warning in caught:
        distributed.warn(str(warning.message))
    return frame


def _flat(table: pyarrow.Table, names: list[str]) -> pd.DataFrame:
    """Return these columns and levels of the stored index, all as columns."""
    frame = table.to_pandas(types_mapper=_EXACT.get)
    levels = [name for name in names if name not in frame.columns]
    return frame.reset_index(levels)[names].reset_index(drop=True)


def _read_flat(path: str, names: list[str]) -> pd.DataFrame:
    return _flat(parquet.ParquetFile(path).read(names, use_pandas_metadata=True), names)


def _takes_every_column(pick: Pick, names: list[str]) -> bool:
    """Return whether the formula would take a column that it does not name, as `y ~ .` does."""
    return _UNNAMED_LEVEL in pick([*names, _UNNAMED_LEVEL])


def _read_with_index(paths: list[str], pick: Pick, empty: pyarrow.Table, levels: list[str]) -> Any:
    """Return the files' frame with these index levels, which Dask's reader cannot select."""
    columns = list(empty.to_pandas().columns)
    known = list(dict.fromkeys([*columns, *levels]))
    # `y ~ .` would take a level that it was offered, and should have just those that are named.
    needed = list(pick(columns if _takes_every_column(pick, known) else known))
    if not needed or not set(needed) <= set(known):
        # A misspelt name gets its error, with the near spelling, on the usual way.
        return None
    meta = dd.utils.clear_known_categories(_flat(empty, needed))
    return dd.from_map(_read_flat, paths, args=[needed], meta=meta, enforce_metadata=False)


def _read_parquet(paths: list[str], pick: Pick) -> Any:
    empty = parquet.read_schema(paths[0]).empty_table()
    levels = list(filter(None, empty.to_pandas().index.names))
    has_keys = any("=" in Path(path).parent.name for path in paths)
    if levels and not has_keys:
        frame = _read_with_index(paths, pick, empty, levels)
        if frame is not None:
            return frame
    frame = dd.read_parquet(paths, index=False, arrow_to_pandas={"types_mapper": _EXACT.get})
    names = [name for name in frame.columns if not name.startswith(_UNNAMED_LEVEL)]
    if _takes_every_column(pick, names):
        names = [name for name in names if name not in levels]
    ordered = {name for name in names if getattr(frame.dtypes[name], "ordered", False)}
    if not ordered or ordered.isdisjoint(needed := pick(names)) or not set(needed) <= set(names):
        return frame[names]
    # Dask's optimiser joins small files, and pandas refuses to join ordered categories that differ.
    selected = frame[list(needed)].simplify()
    parts = selected.to_delayed(optimize_graph=False)
    return dd.from_delayed(parts, meta=selected._meta, verify_meta=False)


def _frame(source: str, pick: Pick, options: dict[str, Any], remote: bool) -> Any:
    paths = _find(source)
    if found := [path for path in paths if _is_parquet(path)]:
        if others := sorted(set(paths) - set(found)):
            shown = listing(map(os.path.basename, others), 3)
            raise FastSandwichError(
                f"Beside the Parquet files are others: {shown}. Choose one kind with a pattern "
                "such as '*.parquet'."
            )
        if options.get("na"):
            raise FastSandwichError(
                "--na is not applied to a folder of Parquet files. Leave those rows out with "
                "--subset."
            )
        return _read_parquet(paths, pick)
    columns = list(pick(_names(paths[0], options)))
    read = _read_on_worker if remote else _read_file
    # Each file settles its own types, and the fit checks that they agree.
    meta = pd.DataFrame(columns=columns, dtype=float)
    return dd.from_map(read, paths, args=[options, columns], meta=meta, enforce_metadata=False)


def _connect(address: str) -> Any:
    try:
        return require("distributed", "dask").Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise FastSandwichError(
            f"Cannot reach a Dask scheduler at {address!r}: {error}. Check that it is running, "
            "and give the address that it printed."
        ) from error


@contextmanager
def opened(source: str, pick: Pick, options: dict[str, Any], address: str | None) -> Iterator[Any]:
    """Yield the files as a Dask frame, with the scheduler at `address` active if there is one.

    `pick` and `options` are as in `read_table`; `options` are for text files. A pass reads the
    files later, so their errors are worded here.
    """
    try:
        frame = _frame(source, pick, options, remote=address is not None)
        with nullcontext() if address is None else _connect(address), always_shown():
            yield frame
    except BrokenPipeError:
        raise
    except (OSError, KeyError, TypeError, pyarrow.ArrowException) as error:
        raise FastSandwichError(
            f"Cannot read {source!r}: {error}. Check that the files are whole, have the same "
            "columns and types, and can be seen by every worker."
        ) from error
