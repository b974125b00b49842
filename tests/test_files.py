"""A file as people save it reads as the clean one does, or gives a message that names the cure."""

import gzip

import numpy as np
import pandas as pd
import pytest

import fastsandwich as fs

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
    pd.testing.assert_frame_equal(read(tmp_path, content), CLEAN)
    pd.testing.assert_frame_equal(
        read(tmp_path, content, columns=["pay", "n"]), CLEAN[["pay", "n"]]
    )


def test_a_code_page_is_announced(tmp_path):
    with pytest.warns(fs.FastSandwichWarning, match="--encoding"):
        pd.testing.assert_frame_equal(read(tmp_path, EUROPEAN.encode("cp1252")), CLEAN)


def test_a_totals_row_is_announced(tmp_path):
    with pytest.warns(fs.FastSandwichWarning, match="total"):
        read(tmp_path, TEXT + "Total,21227,10\n", columns=["pay"])


def test_row_names_do_not_shift_the_columns(tmp_path):
    frame = read(tmp_path, '"y" "x"\n"1" 5 6\n"2" 7 8\n"3" 9 1\n')
    assert frame.to_dict("list") == {"y": [5, 7, 9], "x": [6, 8, 1]}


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
        pd.testing.assert_frame_equal(fs.read_table(path), CLEAN, check_dtype=path.suffix != ".dta")
