"""The files of Stata, SPSS and SAS. Labelled values stay numbers, and empty text is missing."""

from typing import IO

import pandas as pd

from fastsandwich.errors import FastSandwichError
from fastsandwich.extras import require
from fastsandwich.frontend.files.request import Request


def _empty_as_missing(frame: pd.DataFrame) -> pd.DataFrame:
    for name, column in frame.items():
        if column.dtype.kind == "O":
            frame[name] = column.mask(column == "")
    return frame


def read_stata(stream: IO[bytes], request: Request) -> pd.DataFrame:
    """Read a .dta file. A year in the format %ty is a number."""
    with pd.read_stata(stream, iterator=True, convert_categoricals=False) as reader:
        frame = reader.read(columns=request.pick(list(reader.variable_labels())))
    kinds = {name: pd.api.types.infer_dtype(column) for name, column in frame.items()}
    if dated := [name for name, kind in kinds.items() if kind.startswith("datetime")]:
        # pandas does not tell the formats. Under %ty alone is the stored number the date's year.
        stream.seek(0)
        stored = pd.read_stata(
            stream, columns=dated, convert_dates=False, convert_categoricals=False
        )
        for name, numbers in stored.items():
            if (numbers == pd.DatetimeIndex(frame[name]).year)[numbers.notna()].all():
                frame[name] = numbers
    return _empty_as_missing(frame)


def read_with_readstat(function: str, stream: IO[bytes], request: Request) -> pd.DataFrame:
    """Read a file of SPSS's or SAS's with the named function of pyreadstat."""
    pyreadstat = require("pyreadstat", "io")
    read = getattr(pyreadstat, function)
    options = {} if request.encoding is None else {"encoding": request.encoding}
    try:
        names = read(stream, metadataonly=True, **options)[1].column_names
        columns = request.pick(names)
        stream.seek(0)
        frame = read(stream, usecols=columns, dates_as_pandas_datetime=True, **options)[0]
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise FastSandwichError(
            f"Cannot read the SPSS or SAS file: {error}. Check that it is whole, and name its "
            "--encoding if it does not declare one."
        ) from error
    return _empty_as_missing(frame[columns].copy())
