"""A file as people save it reads as the clean one does, or gives a message that names the cure."""

import bz2
import csv
import gzip
import re
import time
import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import fastsandwich as fs
from fastsandwich.frontend.files import text

CLEAN = pd.DataFrame(
    {
        "town": ["Málaga", "None", "Köln", "Évry"],
        "pay": [1234.5, 20000.25, np.nan, -7.75],
        "n": [1, 2, 3, 4],
    }
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
EUROPEAN = "town;pay;n\nMálaga;1.234,5;1\nNone;20.000,25;2\nKöln;;3\nÉvry;-7,75;4\n"


def read(tmp_path, content, **options):
    (path := tmp_path / "data").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    return fs.read_table(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        *[TEXT.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")],
        gzip.compress(TEXT.encode()),
        *[TEXT.replace(",", sep) for sep in ("\t", "|", ";", " , ")],
        *[TEXT.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,\n", ",\n")],
        *[TEXT.replace(",,", f",{mark},") for mark in ("NA", ".", " . ")],
        *[
            title + TEXT
            for title in ("Pay, by town\n\n", "Pay,,\n,,\n", "sep=,\n", '"Two\nlines"\n')
        ],
        TEXT.replace("1234.5", '"1,234.5"').replace("20000", "20 000"),
        EUROPEAN,
        TEXT.replace("1234.5", '"1234,5"')
        .replace("20000.25", '"20.000,25"')
        .replace("-7.75", '"-7,75"'),
    ],
)
def test_variants(tmp_path, content):
    assert_frame_equal(read(tmp_path, content), CLEAN)
    assert_frame_equal(read(tmp_path, content, columns=["pay", "n"]), CLEAN[["pay", "n"]])


def test_a_code_page_is_announced(tmp_path):
    with pytest.warns(fs.FastSandwichWarning, match="--encoding"):
        assert_frame_equal(read(tmp_path, EUROPEAN.encode("cp1252")), CLEAN)


def test_a_totals_row_is_announced(tmp_path):
    with pytest.warns(fs.FastSandwichWarning, match="total"):
        read(tmp_path, TEXT + "Total,21227,10\n", columns=["pay"])


def test_row_names_do_not_shift_the_columns(tmp_path):
    frame = read(tmp_path, '"y" "x"\n"1" 5 6\n"2" 7 8\n"3" 9 1\n')
    assert frame.to_dict("list") == {"y": [5, 7, 9], "x": [6, 8, 1]}


def test_one_column_beside_pandas_index(tmp_path):
    assert_frame_equal(read(tmp_path, CLEAN[["n"]].to_csv()), CLEAN[["n"]])


def test_a_doubtful_mark_needs_the_flag(tmp_path):
    text = "a;b\n1.234;1\n2.500;2\n"
    with pytest.raises(fs.FastSandwichError, match="--decimal"):
        read(tmp_path, text)
    assert read(tmp_path, text, decimal=",").a.tolist() == [1234, 2500]
    assert read(tmp_path, text, decimal=".").a.tolist() == [1.234, 2.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "No table"),
        ("1,2\n3,4\n", "no header"),
        ("a,b\n1,2\n1,234,5\n3,4\n", "Line 3"),
        (b"PAR1 not really", "Cannot read"),
    ],
)
def test_broken_files(tmp_path, content, message):
    with pytest.raises(fs.FastSandwichError, match=message):
        read(tmp_path, content)


def test_binary_formats(tmp_path):
    CLEAN.to_parquet(tmp_path / "a.parquet")
    CLEAN.to_excel(tmp_path / "a.xlsx", index=False, startrow=2, startcol=1)
    CLEAN.to_csv(tmp_path / "a.csv.zip", index=False)
    labels = {"n": {1: "one", 2: "two"}}
    for version in (114, 118):
        CLEAN.to_stata(
            tmp_path / f"{version}.dta", write_index=False, version=version, value_labels=labels
        )
    for path in tmp_path.iterdir():
        assert_frame_equal(fs.read_table(path), CLEAN, check_dtype=path.suffix != ".dta")


@pytest.fixture
def strict():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["0", "..", "1"], [0, None, 1]),
        ([":", "2.5 ", ": c"], [None, 2.5, None]),
        (["#DIV/0!", "#N/A", "3"], [None, None, 3]),
        (["15%", "-2.5 %", ""], [15, -2.5, None]),
        (["$15.00", '"-$1,250.50"', "NA"], [15, -1250.5, None]),
        (["15.00 €", "7\u00a0€"], [15, 7]),
        (["$15", "15 €"], ["$15", "15 €"]),
        (["15%", "15"], ["15%", "15"]),
        (["a", "..", "#REF!"], ["a", "..", None]),
        (["New\u00a0York", "\u202fNew York\u00a0"], ["New York", "New York"]),
        (["TRUE", "", "false"], [1, None, 0]),
        (["１２．５", "3"], [12.5, 3]),
        (["007", "010"], [7, 10]),
        (["1.0", "1", "03"], [1, 1, 3]),
        (["Inf", '"1,000.5"'], [np.inf, 1000.5]),
    ],
)
def test_cells(tmp_path, strict, cells, values):
    column = read(tmp_path, "n,v\n" + "".join(f"1,{cell}\n" for cell in cells)).v
    assert [None if pd.isna(value) else value for value in column] == values


@pytest.mark.parametrize(
    "content",
    [
        "Title\r\ra,b\r1,2\r4,5\r",
        ",a,b\r0,1,2\r1,4,5\r",
        ",Title\na,b\n1,2\n4,5\n",
        "a,b\r\n1,2\r4,5\n\x1a",
        "a,b\n1,2\n4,5\n,\n,\nData from database: WDI,\nLast Updated: 07/01/2024,\n",
        "a,b\n1,2\n4,5\n\nFigures are provisional\n",
        "a,b\n1,2\n4,5\nSource: Eurostat\n",
        "a,b,deg,deg\n1,2,3,4\n4,5,1,2\n,,,\n",
        "a,b,deg,deg\n1,2,3,4\n,,,\n4,5,1,2\n",
        'a,b,note\n1,2,x\n4,5,"two\n\nparagraphs"\n',
        f'a,b,outline\n1,2,"{"0 " * 100_000}"\n4,5,x\n',
    ],
    ids=lambda content: content[:60],
)
def test_layouts(tmp_path, strict, content):
    assert_frame_equal(
        read(tmp_path, content)[["a", "b"]], pd.DataFrame({"a": [1, 4], "b": [2, 5]})
    )


def test_namibia(tmp_path):
    content = "iso,y\nZA,1\nNA,2\nBW,\n"
    with pytest.warns(fs.FastSandwichWarning, match="na="):
        assert read(tmp_path, content).iso.isna().tolist() == [False, True, False]
    with warnings.catch_warnings(action="error"):
        assert read(tmp_path, content, na=[]).count().to_dict() == {"iso": 3, "y": 2}
        assert read(tmp_path, content, na="NA").iso.count() == 2
        assert read(tmp_path, "town,y\nKiel,1\nNA,2\n").town.count() == 1


def test_marks_of_your_own(tmp_path, strict):
    content = "a,b,id\n-99,-99.0,202400000000000001\n1,?,-99\n2,3,202400000000000002\n"
    found = read(tmp_path, content, na=[-99, "?"])
    assert (found.a.dropna().tolist(), found.b.dropna().tolist()) == ([1, 2], [3])
    assert found.id.dropna().tolist() == [202400000000000001, 202400000000000002]
    with pytest.raises(fs.FastSandwichError, match="Unknown column 'idd'"):
        read(tmp_path, content, text=["idd"])


def outcome(tmp_path, content, columns):
    """Return the warnings, and the error or the distinct rows."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            frame = read(tmp_path, content, columns=columns)
            result = sorted(map(repr, frame.drop_duplicates().to_dict("records")))
        except fs.FastSandwichError as error:
            result = re.sub(r"Line \d+", "Line", str(error))
    return f"{[str(warning.message) for warning in caught]} {result}"


@pytest.mark.parametrize("columns", [None, ["x"]])
@pytest.mark.parametrize(
    ("usual", "odd", "expected"),
    [
        ("a;10;20", "b;3;1,250", "decimals or thousands"),
        ("a;10;20", "b;3;1.250", "decimals or thousands"),
        ("a;10;20", "b;3;1,25", "'x': 1.25"),
        ("a;10;20", "b;0,5;1,250", "'x': 1.25"),
        ("a;10;2,5", "b;3;1.250", "'x': 1250.0"),
        ("a,10,20", 'b,3,"1,250"', "decimals or thousands"),
        ("a,10,2.5", 'b,3,"1,250"', "'x': 1250.0"),
        ("a,10,20", 'b,3,"1,25"', "'x': 1.25"),
        ("a,10,20", "b,1,250,7", "has 4 cells"),
        ("a,10,20,", "b,1,250,7", "has 4 cells"),
        ("a,10,20", "b,3,7,,,", "'x': 7"),
        ("a,10,20", "b,3,..", "'x': nan"),
        ("a,10,20", "b,3,seven", "'x': '20'"),
        ("a,10,20", "b,3,202400000000000001\nc,4,", "'x': 202400000000000001"),
        ("a,10,1", "b,3,01", "--text x"),
        ("a,10,-9", "b,3,01\nb,3,1", "--text x"),
        ("a,10,2", "b,3,1.1\nb,3,1.10", "--text x"),
        ("a,07,1", "b,3,01", "--text x"),
        ("a, 10, 1", "b, 3, 01", "--text x"),
        ('a,10,"1.1"', 'b,3,"1.10"', "--text x"),
        ("a,10,1.10", "b,3,1.1", "--text x"),
        ("a,10,ZA", "b,3,NA", "Namibia"),
        ("a,10,", "b,3,NA\nb,3,ZA", "Namibia"),
        ("a,10,Kiel", "b,3,K\udcf6ln", "Köln"),
        ("a,10,20", "b,3,1\x002", "binary"),
    ],
)
def test_a_late_fault_is_treated_as_an_early_one(
    tmp_path, monkeypatch, usual, odd, expected, columns
):
    monkeypatch.setattr(text, "PIECE_BYTES", 400_000)
    sep = usual[1]
    header, rows = f"name{sep}y{sep}x\n", f"{'a' * 100}{usual}\n"
    early, late = (
        outcome(tmp_path, content.encode(errors="surrogateescape"), columns)
        for content in (
            f"{header}{rows * 5}{odd}\n{rows * 5}",
            f"{header}{rows * 11_000}{odd}\n{rows}",
        )
    )
    assert early == late and expected in late


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("note", ["one line", "two\nlines"])
def test_a_file_in_many_pieces(tmp_path, monkeypatch, strict, end, note):
    monkeypatch.setattr(text, "PIECE_BYTES", 50_021)
    n = np.arange(12_000)
    d = pd.DataFrame({"n": n, "id": [f"é{i}" for i in n], "note": note, "late": np.nan})
    d.loc[11_000:, "late"] = 0.5
    content = (
        d.to_csv(index=False, lineterminator=end, quoting=csv.QUOTE_NONNUMERIC)
        + f",,,{end}" * 30_000
    )
    assert_frame_equal(read(tmp_path, content), d)


def test_a_separator_beyond_ascii(tmp_path, strict):
    assert_frame_equal(read(tmp_path, TEXT.replace(",", "§"), sep="§"), CLEAN)


@pytest.mark.parametrize("cell", [" P7", "P7\u00a0", "NA"])
def test_a_column_of_distinct_names_is_tidied_too(tmp_path, cell):
    content = "id,y\n" + "".join(f"P{i},1\n" for i in range(500)) + f'"{cell}",1\n'
    assert read(tmp_path, content).id.nunique() == 500


@pytest.mark.parametrize("columns", [None, ["x"]])
def test_the_end_of_a_long_file(tmp_path, columns):
    content = "name,x\n" + f"{'a' * 100},1\n" * 11_000
    with pytest.warns(fs.FastSandwichWarning, match="total"):
        read(tmp_path, content + "Total,11000\n\nSource: none\n", columns=columns)
    with pytest.raises(fs.FastSandwichError, match="Line 11002 has 3 cells"):
        read(tmp_path, content + "b,1,250\n", columns=columns)


@pytest.mark.parametrize(
    ("start", "unit", "compress"),
    [
        (b"", b"a", gzip.compress),
        (b"", b"a\0", bz2.compress),
        (b"y,x\n" + b"1,2\n" * 300_000, b"1,", gzip.compress),
        (b"y,x\n1,2\n", b"\n", gzip.compress),
        (b'y,x\n1,"', b"a\n", gzip.compress),
        (b"y,x\n", b"a" * 3_000_000 + b"\n", gzip.compress),
    ],
    ids=["one line", "UTF-16", "a late line", "blank lines", "an open quote", "many long lines"],
)
def test_a_small_archive_of_ten_gigabytes(tmp_path, start, unit, compress):
    part = compress(unit * (4_000_000 // len(unit)))
    content = compress(start) + part * 2_500
    began = time.process_time()
    with pytest.raises(fs.FastSandwichError, match="beyond the limit of 50,000,000"):
        read(tmp_path, content)
    assert time.process_time() - began < 2


def test_a_line_of_millions_of_cells(tmp_path):
    with pytest.raises(fs.FastSandwichError, match="beyond the limit"):
        read(tmp_path, gzip.compress(b"a," * 5_000_000))


def test_archives_within_archives(tmp_path):
    content = TEXT.encode()
    for _ in range(9):
        content = gzip.compress(content)
    with pytest.raises(fs.FastSandwichError, match="Unpack"):
        read(tmp_path, content)


@pytest.mark.parametrize("holder", [pd.Index, np.array])
def test_columns_in_an_array(tmp_path, holder):
    assert_frame_equal(read(tmp_path, TEXT, columns=holder(["pay", "n"])), CLEAN[["pay", "n"]])


def test_a_mark_matches_its_number_however_spelt(tmp_path):
    found = read(tmp_path, "x;y;b\n-99,90;1E3;TRUE\n2,5;2;FALSE\n", na=["-99,9", "1e3", 0])
    assert found.isna().to_numpy().tolist() == [[True, True, False], [False, False, False]]


def test_nesting_in_a_logical_that_was_read_as_numbers_warns(tmp_path):
    rows = "".join(f"{i**2 % 7},{i},{['TRUE', 'FALSE', 'NA'][i % 3]}\n" for i in range(30))
    d = read(tmp_path, f"y,x,b\n{rows}")
    with pytest.warns(fs.FastSandwichWarning, match=r"write C\(b\)"):
        fs.fit("y ~ b/x", d)
    assert len(fs.fit("y ~ C(b)/x", d).coef) == 4
