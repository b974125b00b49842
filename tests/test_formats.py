"""Files that carry types: workbooks, Parquet, Feather, and those of Stata, SPSS, SAS and R."""

import datetime
import gzip
import pickle
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
from pandas.testing import assert_frame_equal

import fastsandwich as fs

FILES = Path(__file__).parent / "reference" / "files"
PAY_FILES = sorted(FILES.glob("pay*"))
PAY = pd.DataFrame(
    {
        "town": ["Málaga", "None", np.nan, "Łódź"],
        "pay": [1234.5, 20000.25, np.nan, -7.75],
        "n": [1, 2, 3, 4],
    }
)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_equal(found, expected):
    assert_frame_equal(found.fillna(np.nan), expected, check_dtype=False)


def workbook(path, *sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


@pytest.mark.parametrize("path", PAY_FILES, ids=lambda path: path.name)
def test_every_format_gives_the_same_table(tmp_path, path):
    assert_equal(fs.read_table(path), PAY)
    assert_equal(fs.read_table(path, columns=["pay", "n"]), PAY[["pay", "n"]])
    assert fs.read_table(path, na=[-7.75]).pay.isna().tolist() == [False, False, True, True]
    with pytest.raises(fs.FastSandwichError, match="Did you mean 'town'"):
        fs.read_table(path, columns=["towm"])
    (packed := tmp_path / "packed").write_bytes(gzip.compress(path.read_bytes()))
    assert_equal(fs.read_table(packed), PAY)


@pytest.mark.parametrize("path", PAY_FILES, ids=lambda path: path.name)
def test_a_file_cut_short(tmp_path, path):
    content = path.read_bytes()
    (cut := tmp_path / "cut").write_bytes(content[: len(content) // 3])
    with pytest.raises(fs.FastSandwichError, match="Cannot read"):
        fs.read_table(cut)


def test_the_types_of_r():
    with pytest.raises(fs.FastSandwichError, match="--sheet"):
        fs.read_table(FILES / "two.RData")
    with pytest.warns(fs.FastSandwichWarning, match="left out: 'several'"):
        d = fs.read_table(FILES / "two.RData", sheet="types")
    assert d["size"].cat.categories.tolist() == ["small", "medium", "large"]
    assert d["size"].cat.codes.tolist() == [0, -1, 2]
    assert d.grade.cat.ordered and d.grade.cat.categories.tolist() == ["b", "a"]
    assert d.id.tolist() == [202400000000000001, pd.NA, 202400000000000002]
    numbers = {"flag": [1, None, 0], "count": [1, None, 3], "answer": [1, None, None]}
    assert_equal(d[[*numbers, "z"]], pd.DataFrame(numbers).assign(z=[-1, 0, 1]))
    assert d.day.dropna().tolist() == [pd.Timestamp("2020-02-29"), pd.Timestamp("1950-01-01")]


def test_the_values_that_spss_declares_missing():
    d = fs.read_table(FILES / "declared.sav")
    assert d.answer.isna().tolist() == [False, True, True]
    assert d.day[0] == pd.Timestamp("2020-02-29")


def test_a_year_of_statas_is_a_number(tmp_path):
    days = pd.to_datetime(["1999-01-01", None, "2001-01-01"])
    d = pd.DataFrame({"year": days, "day": days, "n": [1, 2, 3]})
    d.to_stata(tmp_path / "a.dta", write_index=False, convert_dates={"year": "ty", "day": "td"})
    found = fs.read_table(tmp_path / "a.dta")
    assert found.year.dropna().tolist() == [1999, 2001] and found.day.dtype.kind == "M"


@pytest.mark.parametrize("write", [pyarrow.parquet.write_table, pyarrow.feather.write_feather])
def test_arrow_files_keep_the_index_and_dates(tmp_path, write):
    for index in (["town"], ["town", "n"]):
        write(pa.Table.from_pandas(PAY.set_index(index)), tmp_path / "a")
        found = fs.read_table(tmp_path / "a", columns=["pay", "town"])
        assert_equal(found.reset_index()[["town", "pay"]], PAY[["town", "pay"]])
    write(pa.Table.from_pandas(PAY.rename_axis("row")), tmp_path / "a")
    assert fs.read_table(tmp_path / "a", columns=["pay", "row"]).index.name == "row"
    write(pa.Table.from_pandas(PAY.iloc[[3, 0, 1]]), tmp_path / "a")
    assert_equal(fs.read_table(tmp_path / "a"), PAY.iloc[[3, 0, 1]])
    write(pa.table({"day": [datetime.date(2020, 2, 29)]}), tmp_path / "a")
    assert fs.read_table(tmp_path / "a").day.dtype.kind == "M"


def test_a_workbooks_errors_and_notes(tmp_path):
    rows = [["y", "g", "y2", "y2"], [1, "a", "..", 1], ["#DIV/0!", "#N/A", 2, 2], [3, "b", "4", 3]]
    found = fs.read_table(workbook(tmp_path, [*rows, [], ["Data from database: WDI"]]))
    expected = pd.DataFrame(
        [[1, "a", None, 1], [None, np.nan, 2, 2], [3, "b", 4, 3]], None, rows[0]
    )
    assert_equal(found, expected)


def test_a_workbooks_totals_are_announced(tmp_path):
    with pytest.warns(fs.FastSandwichWarning, match="total"):
        fs.read_table(workbook(tmp_path, [["g", "y"], ["a", 1], ["Total", 1]]), columns=["y"])


@pytest.mark.parametrize("ids", [["01", "1"], ["1.1", "1.10"], ["01", 1]])
def test_ids_in_text_cells(tmp_path, ids):
    path = workbook(tmp_path, [["id", "y"], [ids[0], 1], [ids[1], 2]])
    with pytest.warns(fs.FastSandwichWarning, match="--text id"):
        fs.read_table(path)
    assert fs.read_table(path, text="id").id.tolist() == list(map(str, ids))


def test_several_sheets(tmp_path):
    path = workbook(tmp_path, [["a", "b"], [1, 2]], [["c", "d"], [True, datetime.date(2020, 1, 2)]])
    with pytest.raises(fs.FastSandwichError, match="--sheet"):
        fs.read_table(path)
    found = fs.read_table(path, sheet="Sheet2")
    assert (found.c.dtype.kind, found.d.dtype.kind) == ("b", "M")


def test_a_stray_cell_in_a_sheets_far_corner(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = "y"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(fs.FastSandwichError, match="Cannot read the workbook"):
        fs.read_table(tmp_path / "a.xlsx")


def test_other_binary_files_are_named_as_such(tmp_path):
    with closing(sqlite3.connect(tmp_path / "database")) as database:
        database.execute("create table pay (n)")
    (tmp_path / "pickle").write_bytes(pickle.dumps(PAY))
    (tmp_path / "noise").write_bytes(np.random.default_rng(0).bytes(5_000))
    (tmp_path / "integers").write_bytes(np.arange(500).tobytes())
    (tmp_path / "floats").write_bytes(np.linspace(0, 1, 500).tobytes())
    for path in tmp_path.iterdir():
        with pytest.raises(fs.FastSandwichError, match="binary file"):
            fs.read_table(path)
    with pytest.raises(fs.FastSandwichError, match="SQLite"):
        fs.read_table(tmp_path / "database")


def test_a_missing_reader_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(fs.FastSandwichError, match="pip install python-calamine"):
        fs.read_table(FILES / "pay.xls")


def test_a_mark_matches_single_precision(tmp_path):
    d = pd.DataFrame({"x": np.float32([-99.9, 1.5, 9999.99])})
    d.to_stata(tmp_path / "d.dta", write_index=False)
    d.to_parquet(tmp_path / "d.parquet")
    d.astype("Float32").to_feather(tmp_path / "d.feather")
    for path in tmp_path.iterdir():
        found = fs.read_table(path, na=[-99.9, 9999.99, 1e300])
        assert found.x.isna().tolist() == [True, False, True]
