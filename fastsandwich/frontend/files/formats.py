"""Tell a file's format from its first bytes, and hand it to its reader."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO, Any

import pandas as pd

from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.files.arrow import read_feather, read_parquet
from fastsandwich.frontend.files.cells import without_marks
from fastsandwich.frontend.files.delimited import read_delimited
from fastsandwich.frontend.files.packages import read_stata, read_with_readstat
from fastsandwich.frontend.files.r import read_r
from fastsandwich.frontend.files.request import Request
from fastsandwich.frontend.files.workbooks import read_workbook

# The keys are regular expressions for a file's first bytes.
_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_TYPED_FORMATS: dict[bytes, Callable[[IO[bytes], Request], pd.DataFrame]] = {
    rb"PAR1": read_parquet,
    rb"ARROW1\0\0|FEA1\0": read_feather,
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": read_stata,
    rb"\$FL[23]@": partial(read_with_readstat, "read_sav"),
    rb"\0{12}\xc2\xea\x81\x60": partial(read_with_readstat, "read_sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": partial(read_with_readstat, "read_xport"),
    rb"RD[AXB][23]\r?\n": partial(read_r, workspace=True),
    rb"X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n[0-9]{6}\r?\n": partial(read_r, workspace=False),
}
_OTHER_FILES = {
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "a picture",
    rb"SQLite format 3\0": "an SQLite database",
    rb"\0\x01\0\0Standard (Jet|ACE)": "an Access database",
    rb"\x89HDF": "an HDF5 file",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7-Zip or RAR archive",
    rb".{257}ustar[\0 ]": "a tar archive",
}
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
# A compressed file in a zip archive is usual. An archive can also be made to hold itself.
_MOST_WRAPPINGS = 4


def _lookup(table: dict[bytes, Any], start: bytes) -> Any:
    return next((value for mark, value in table.items() if re.match(mark, start, re.DOTALL)), None)


def _with_options(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Apply `na` to a table whose file has types. Its text is as typed already."""
    if request.na:
        for name, column in frame.items():
            frame[name] = without_marks(column, request)
    return frame


def read_stream(stream: IO[bytes], request: Request) -> pd.DataFrame:
    """Unpack a stream that can seek, and read it in its format."""
    for _ in range(_MOST_WRAPPINGS + 1):
        start = stream.read(512)
        stream.seek(0)
        if unpack := _lookup(_COMPRESSIONS, start):
            stream = unpack(stream)
        elif start.startswith(_ZIP):
            archive = zipfile.ZipFile(stream)
            members = [n for n in archive.namelist() if n[-1] != "/" and "__MACOSX" not in n]
            if _WORKBOOK_PARTS.intersection(members):
                stream.seek(0)
                return read_workbook(stream, request)
            if len(members) != 1:
                raise FastSandwichError(f"The archive holds {len(members)} files. Unpack it.")
            stream = archive.open(members[0])
        elif start.startswith(_OLD_OFFICE):
            return read_workbook(stream, request)
        elif reader := _lookup(_TYPED_FORMATS, start):
            return _with_options(reader(stream, request), request)
        elif kind := _lookup(_OTHER_FILES, start):
            raise FastSandwichError(
                f"This is {kind}, a binary file that cannot be read as a table. Unpack or export "
                "the table, as CSV or Parquet."
            )
        else:
            return read_delimited(stream, request)
    raise FastSandwichError("The file is an archive within several others. Unpack it.")
