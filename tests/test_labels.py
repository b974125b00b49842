"""Relabelling by a one-to-one map changes nothing, in any frame library and any file format."""

import csv
import datetime
import io
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose

import fastsandwich as fs
from fastsandwich.cli import main

pytestmark = pytest.mark.filterwarnings("error::fastsandwich.FastSandwichWarning")
LONG = 202_400_000_000_000_000
MAPS = {
    "small": lambda g: 3 * g - 7,
    "18 digits": lambda g: LONG + g,
    "negative": lambda g: -LONG - g,
    "unsigned": lambda g: 2**64 - 1 - g,
    "long and short": lambda g: g + LONG * (g > 3),
    "25 digits": lambda g: 10**24 + g,
    "decimal": lambda g: Decimal(LONG + g),
    "fractions": lambda g: g / 8 + 0.1,
    "words": lambda g: f'Łódź, "{g}"',
    "long text": lambda g: str(LONG + g),
    "dates": lambda g: datetime.date(2020, 1, 1 + g),
}
# The cluster, the absorbed factor and the dummies, in turn.
USES = [("y ~ x", "g"), ("y ~ x | g", None), ("y ~ x + C(g)", None), ("y ~ x + factor(g)", None)]


@pytest.fixture(scope="module")
def d():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(8), 6)
    return pd.DataFrame({"y": rng.normal(size=48) + g % 3, "x": rng.normal(size=48), "g": g})


def relabelled(d, name, seed=0):
    """Return the columns as lists, with the labels permuted and mapped, and the first missing."""
    order = np.random.default_rng([seed, *name.encode()]).permutation(8).tolist()
    labels = [None, *(MAPS[name](order[g]) for g in d.g[1:])]
    return {"y": d.y.tolist(), "x": d.x.tolist(), "g": labels}


def arrow(columns):
    first = columns["g"][1]
    huge = isinstance(first, int) and first >= 2**63
    kind = None if not huge else pa.uint64() if first < 2**64 else pa.decimal128(38, 0)
    return pa.table(columns | {"g": pa.array(columns["g"], kind)})


def objects(columns):
    return pd.DataFrame(columns | {"g": pd.Series(columns["g"], dtype=object)})


def nullable(columns):
    first = columns["g"][1]
    huge = isinstance(first, int) and first >= 2**63
    kind = None if not huge else "UInt64" if first < 2**64 else object
    return objects(columns).assign(g=pd.array(columns["g"], kind))


def assert_same_as_plain(d, data, uses=USES):
    for formula, cluster in uses:
        found, expected = (fs.fit(formula, x, cluster=cluster) for x in (data, d[1:]))
        assert_allclose(found.tidy().loc["x"], expected.tidy().loc["x"], rtol=1e-8)
        assert (found.nobs, found.df_resid) == (expected.nobs, expected.df_resid)


FRAMES = {
    "dict": lambda columns: columns,
    "objects": objects,
    "categorical": lambda columns: objects(columns).astype({"g": "category"}),
    "nullable": nullable,
    "index": lambda columns: objects(columns).set_index("g"),
    "arrow-backed": lambda columns: arrow(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "pyarrow": arrow,
    "polars": lambda columns: pl.from_arrow(arrow(columns)),
}


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize("library", FRAMES)
def test_in_any_frame(d, name, library):
    assert_same_as_plain(d, FRAMES[library](relabelled(d, name)))


@pytest.mark.parametrize("name", MAPS)
def test_in_any_vector(d, name):
    columns = relabelled(d, name)
    expected = fs.fit("y ~ x", d[1:], cluster="g").se
    for vector in (columns["g"], arrow(columns)["g"], pl.from_arrow(arrow(columns)["g"])):
        assert_allclose(fs.fit("y ~ x", d, cluster=vector).se, expected)


def write_csv(columns, path, **options):
    with open(path, "w", encoding="utf-8", newline="") as file:
        csv.writer(file, **options).writerows([columns, *zip(*columns.values(), strict=True)])


def write_workbook(columns, path):
    # A workbook's numbers are floats, so people keep long IDs in text cells.
    cells = [None if label is None else str(label) for label in columns["g"]]
    pd.DataFrame(columns | {"g": cells}).to_excel(path, index=False, engine="openpyxl")


WRITERS = {
    "a.csv": write_csv,
    "quoted.csv": lambda columns, path: write_csv(columns, path, quoting=csv.QUOTE_ALL),
    "a.parquet": lambda columns, path: pyarrow.parquet.write_table(arrow(columns), path),
    "a.feather": lambda columns, path: pyarrow.feather.write_feather(arrow(columns), path),
    "a.xlsx": write_workbook,
}


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize("file", WRITERS)
def test_in_any_file(d, tmp_path, name, file):
    WRITERS[file](relabelled(d, name), tmp_path / file)
    assert_same_as_plain(d, fs.read_table(tmp_path / file), USES[:3])


@pytest.mark.parametrize("name", ["18 digits", "unsigned", "long and short", "25 digits"])
def test_on_dask(d, name):
    frame = nullable(relabelled(d, name))
    with dask.config.set({"dataframe.convert-string": False}):
        assert_same_as_plain(d, dd.from_pandas(frame, npartitions=3), USES[:3])


def assert_folder_agrees(capsys, folder, d, uses):
    for formula, cluster in uses:
        options = ["--cluster", cluster] if cluster else []
        assert main(["fit", formula, str(folder), "--format", "csv", *options]) == 0
        found = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0)
        expected = fs.fit(formula, d, cluster=cluster).tidy()
        assert_allclose(found.loc["x"], expected.loc["x"], rtol=1e-8)


@pytest.mark.parametrize("file", ["a.csv", "a.parquet"])
def test_long_ids_in_a_folder(d, tmp_path, capsys, file):
    columns = relabelled(d, "18 digits")
    for i in range(2):
        WRITERS[file]({name: c[i::2] for name, c in columns.items()}, tmp_path / f"{i}{file}")
    assert_folder_agrees(capsys, tmp_path, d[1:], USES[:3])


@pytest.mark.parametrize("file", ["a.csv", "a.parquet"])
def test_a_number_in_one_file_and_text_in_another(d, tmp_path, capsys, file):
    d = d.assign(g=d.g.map("{:02}".format).replace("07", "A7"))
    # The second file lacks the labels that the third spells with a zero.
    numbers = d[:42:2].astype({"g": int})
    parts = [numbers[:10], d[42:45], numbers[10:].astype({"g": float}), d.drop(d.index[42:45])]
    parts[-1] = parts[-1].drop(numbers.index)
    for i, part in enumerate(parts):
        WRITERS[file](part.to_dict("list"), tmp_path / f"{i}{file}")
    assert_folder_agrees(capsys, tmp_path, d, USES[:2])


def test_a_number_that_two_labels_spell(tmp_path, capsys):
    (tmp_path / "0.csv").write_text("y,g\n1,1\n2,2\n5,2\n")
    (tmp_path / "1.csv").write_text("y,g\n3,01\n4,1\n9,A\n")
    arguments = ["fit", "y ~ 1", str(tmp_path), "--cluster", "g"]
    assert main(arguments) == 2 and "--text" in capsys.readouterr().err
    assert main([*arguments, "--text", "g", "--format", "json"]) == 0
    assert '"n_clusters": 4' in capsys.readouterr().out


def test_ordered_categories_that_differ_between_files(d, tmp_path, capsys):
    # With most columns unused, Dask joins the files into one partition.
    d = d.assign(g=d.g.map("g{}".format), **dict.fromkeys("abcdefhijk", 0.0))
    for i, part in enumerate([d[:20], d[20:]]):
        ordered = pd.Categorical(part.g, part.g.unique()[::-1], ordered=True)
        part.assign(g=ordered).to_parquet(tmp_path / f"{i}.parquet")
    assert_folder_agrees(capsys, tmp_path, d, [*USES, ("y ~ x + g", None)])
    for formula, cluster in USES:
        found = fs.fit(formula, dd.read_parquet(tmp_path), cluster=cluster)
        assert_allclose(found.tidy(), fs.fit(formula, d, cluster=cluster).tidy(), rtol=1e-8)


def test_a_folder_keeps_the_order_that_its_files_share(d, tmp_path, capsys):
    d = d.assign(g=pd.cut(d.g, 3, labels=["low", "middle", "high"]), **dict.fromkeys("abcdef", 0.0))
    for i, part in enumerate([d[:20], d[20:]]):
        part.to_parquet(tmp_path / f"{i}.parquet")
    for formula in ("y ~ g", "y ~ C(g)", "y ~ I(g > 'low')"):
        assert main(["fit", formula, str(tmp_path), "--format", "csv"]) == 0
        found = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0)
        assert found.estimate.to_dict() == pytest.approx(fs.fit(formula, d).coef.to_dict())


def test_marks_for_a_parquet_folder_are_refused(d, tmp_path, capsys):
    d.to_parquet(tmp_path / "0.parquet")
    assert main(["fit", "y ~ x", str(tmp_path), "--na=-99"]) == 2
    assert "--subset" in capsys.readouterr().err


def test_a_folders_unnamed_index_is_no_column(d, tmp_path, capsys):
    d[["y", "x"]].sample(frac=1, random_state=0).to_parquet(tmp_path / "0.parquet")
    assert_folder_agrees(capsys, tmp_path, d[["y", "x"]], [("y ~ .", None)])


def test_a_number_and_its_text_in_one_column(d):
    joined = pd.concat([d[::2], d[1::2].astype({"g": str})])
    with pytest.warns(fs.FastSandwichWarning, match="both as numbers and as text"):
        assert fs.fit("y ~ x", joined, cluster="g").n_clusters == 8


@pytest.mark.parametrize(("start", "dtype"), [(LONG, "float64"), (10**8, "float32")])
def test_labels_that_were_rounded_before(d, start, dtype):
    with pytest.warns(fs.FastSandwichWarning, match="may have merged"):
        fs.fit("y ~ x", d.assign(g=(start + 9 * d.g).astype(dtype)), cluster="g")


def test_long_whole_numbers_are_still_numbers(d):
    expected = fs.fit("y ~ g + log(g)", d[1:].assign(g=1e17 * (d.g + 1))).fitted
    long = pd.array([None, *(10**17 * (d.g[1:] + 1))], "Int64")
    assert_allclose(fs.fit("y ~ g + log(g)", d.assign(g=long)).fitted, expected)


@pytest.mark.parametrize("drop", [True, False])
def test_a_folders_named_index_serves_as_a_files_does(tmp_path, capsys, drop):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(80, 2)), columns=["y", "x"])
    data = data.assign(firm=np.arange(80) // 4, t=np.arange(80) % 4)
    data = data.set_index(["firm", "t"], drop=drop)
    data[:40].to_parquet(tmp_path / "0.parquet")
    data[40:].to_parquet(tmp_path / "1.parquet")
    for formula, cluster in [("y ~ x", "firm"), ("y ~ .", None), ("y ~ .", "firm")]:
        flags = ["--cluster", cluster] if cluster else []
        assert main(["fit", formula, str(tmp_path), *flags, "--format", "csv"]) == 0
        found = pd.read_csv(io.StringIO(capsys.readouterr().out))
        assert_allclose(found["std_error"], fs.fit(formula, data, cluster=cluster).se)


def test_text_of_integers_in_one_file_and_floats_in_another_is_refused(tmp_path, capsys):
    rows = "".join(f"{i * i % 7},{i % 3}\n" for i in range(30))
    (tmp_path / "0.csv").write_text(f"y,k\n{rows}")
    (tmp_path / "1.csv").write_text(f"y,k\n{rows}1,\n")
    assert main(["fit", "y ~ C(k.astype(str))", str(tmp_path)]) == 2
    assert "Leave out astype" in capsys.readouterr().err


def test_marks_by_column_are_refused(tmp_path):
    (tmp_path / "d.csv").write_text("x\n-99\n")
    with pytest.raises(fs.FastSandwichError, match="as a list"):
        fs.read_table(tmp_path / "d.csv", na={"x": [-99]})


GRADES = ["low", "mid", "high", "top"]


def graded(seed, ordered=True):
    rng = np.random.default_rng(seed)
    grades = pd.Categorical(rng.choice(GRADES, 60), GRADES, ordered=ordered)
    return pd.DataFrame({"grade": grades, "x": rng.normal(size=60), "y": rng.normal(size=60)})


def assert_predicts_as_in_memory(formula, data):
    near, frame = fs.fit(formula, data), dd.from_pandas(data, 2)
    text = data.astype({"grade": object}).iloc[:12]
    sorted_anew = text.assign(grade=pd.Categorical(text.grade, ordered=True))
    for partitions in (frame, frame.assign(grade=frame.grade.cat.as_unknown())):
        far = fs.fit(formula, partitions)
        for new in (text, sorted_anew, text.iloc[:1]):
            assert_allclose(far.predict(new), near.predict(new))
            assert_allclose(far.predict(new), near.fitted[new.index])


@pytest.mark.parametrize(
    ("seed", "term"),
    list(
        enumerate(
            [
                *("I(grade > 'low')", "np.greater(grade, 'low')", "grade.between('mid', 'top')"),
                *("grade.clip(upper='mid')", "np.clip(grade, 'mid', 'high')", "I(grade == 'top')"),
                "ifelse(np.less_equal(grade, 'mid'), x, 0)",
                "x + offset(1 * np.less(grade, 'high'))",
            ]
        )
    ),
)
def test_a_dask_fit_predicts_with_the_fitted_order_of_categories(seed, term):
    assert_predicts_as_in_memory(f"y ~ {term}", graded(seed))


def test_a_dask_fit_predicts_from_the_labels_of_categories_without_an_order():
    assert_predicts_as_in_memory("y ~ I(x > 0 & grade == 'mid')", graded(0, ordered=False))


def fit_on_orders(formula, *orders):
    """Return the fit on a partition for each order, and that on the same rows in memory."""
    data = graded(0)
    parts = [data[data.grade.isin(order)] for order in orders]
    own = [
        p.assign(grade=p.grade.cat.set_categories(o)) for p, o in zip(parts, orders, strict=True)
    ]
    meta = dd.utils.clear_known_categories(data.iloc[:0])
    frame = dd.from_map(lambda i: own[i], range(len(own)), meta=meta)
    return fs.fit(formula, frame), fs.fit(formula, pd.concat(parts))


@pytest.mark.parametrize("term", ["I(grade > 'mid')", "I(grade == 'high')"])
@pytest.mark.parametrize("orders", [(GRADES[:3], GRADES), (GRADES[1:], GRADES[:2])])
def test_the_partitions_orders_are_merged(term, orders):
    far, near = fit_on_orders(f"y ~ {term}", *orders)
    for grade in (GRADES, pd.Categorical(GRADES, ordered=True)):
        assert_allclose(far.predict({"grade": grade}), near.predict({"grade": grade}))


def test_an_order_that_the_partitions_leave_open_must_come_with_the_new_rows():
    far, near = fit_on_orders("y ~ I(grade > 'low')", ["low", "mid"], ["low", "high"])
    for grade in (GRADES, pd.Categorical(GRADES, ordered=True)):
        with pytest.raises(fs.FastSandwichError, match="differ between partitions"):
            far.predict({"grade": grade})
    assert_allclose(far.predict(graded(1)), near.predict(graded(1)))


def test_a_test_of_equality_needs_no_order():
    far, near = fit_on_orders("y ~ I(grade == 'mid')", GRADES, GRADES[::-1])
    assert_allclose(far.predict({"grade": GRADES}), near.predict({"grade": GRADES}))


def test_orders_that_conflict_give_no_prediction():
    far, _ = fit_on_orders("y ~ I(grade > 'mid')", GRADES, GRADES[::-1])
    with pytest.raises(fs.FastSandwichError, match="determine no single order"):
        far.predict(graded(1))
