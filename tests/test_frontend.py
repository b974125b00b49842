"""Rows, labels, dtypes and frames: each awkward input gives the clean one's result, or an error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastsandwich as fs


@pytest.fixture
def d():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"y": rng.normal(size=80), "x": rng.integers(-100, 100, 80)})
    d["g"], d["f"], d["w"] = (
        rng.integers(8, size=80),
        rng.integers(4, size=80),
        rng.integers(1, 9, 80),
    )
    return d.assign(s=rng.choice(list("abc"), 80), b=rng.random(80) < 0.5)


def assert_same(a, b):
    assert_allclose(a.tidy(), b.tidy(), rtol=1e-9)
    assert (a.nobs, a.n_clusters) == (b.nobs, b.n_clusters)


@pytest.mark.parametrize("column", ["y", "x", "g", "f", "w", "s"])
def test_one_mask_drops_the_row_everywhere(d, column):
    d.index = np.r_[:40, :40]
    keep = np.arange(80) != 5
    holed = d.assign(**{column: d[column].where(keep)})
    formula = "y ~ x + s | f"
    r = fs.fit(formula, holed, cluster=holed.g.to_numpy(), weights=holed.w)
    assert_same(r, fs.fit(formula, d[keep], cluster="g", weights="w"))
    assert r.residuals.index.equals(d.index[keep]) and "dropped 1 with missing" in r.summary()
    with pytest.raises(fs.FastSandwichError, match=f"'{column}' is missing on 1 rows"):
        fs.fit(formula, holed, cluster="g", weights="w", missing="raise")


def test_using_needs_every_label_and_ignores_later_changes(d):
    d["h"] = d.g.where(d.index > 0)
    r, expected = fs.fit("y ~ x", d), fs.fit("y ~ x", d, cluster="g")
    d.loc[:, ["g", "x"]] = 0
    assert_same(r.using(cluster="g"), expected)
    with pytest.raises(fs.FastSandwichError, match="missing on 1 rows"):
        r.using(cluster="h")


@pytest.mark.parametrize(
    "relabel",
    [
        lambda g: -g * 10**15,
        lambda g: g.astype("int8") * 15 - 100,
        lambda g: g / 3,
        lambda g: "state " + g.astype(str),
        lambda g: pd.to_datetime(g, unit="D"),
        lambda g: pd.Categorical(g, range(20, -5, -1)),
        list,
    ],
)
def test_labels_of_any_type(d, relabel):
    assert_same(fs.fit("y ~ x", d, cluster=relabel(d.g)), fs.fit("y ~ x", d, cluster="g"))


def test_a_series_is_matched_by_label(d):
    assert_same(fs.fit("y ~ x", d, cluster=d.g[::-1]), fs.fit("y ~ x", d, cluster="g"))
    assert_same(fs.fit_arrays(d.y[::-1], d[["x"]]), fs.fit("y ~ 0 + x", d))
    with pytest.raises(fs.FastSandwichError, match="index"):
        fs.fit("y ~ x", d, weights=d.w.set_axis(d.index + 1))


def test_empty_categories_are_dropped(d):
    holed = d.assign(s=pd.Categorical(d.s, list("zabc")), y=d.y.where(d.s != "a"))
    assert list(fs.fit("y ~ s", holed).coef.index) == ["Intercept", "s[T.c]"]


@pytest.mark.parametrize("bad", [-1, np.inf])
def test_bad_weights(d, bad):
    with pytest.raises(fs.FastSandwichError, match="'w' is negative or infinite on 2 rows"):
        fs.fit("y ~ x", d.assign(w=d.w.astype(float).where(d.index > 1, bad)), weights="w")


@pytest.mark.parametrize(
    "dtypes",
    [
        {"x": "int8", "w": "int8"},
        {"x": "float32", "s": "string"},
        {"x": "Int64", "b": "boolean", "y": "Float64"},
        {"x": "int16[pyarrow]", "s": "string[pyarrow]", "b": "bool[pyarrow]"},
        dict.fromkeys("xysb", object),
    ],
)
def test_dtypes(d, dtypes):
    formula = "y ~ x + I(x**2) + x:w + s + b"
    assert_same(fs.fit(formula, d.astype(dtypes)), fs.fit(formula, d.astype({"x": float})))


@pytest.mark.parametrize("term", ["I(x > 1)", "scale(x)", "center(x)", "poly(x, 2)", "C(x > 0)"])
def test_a_transform_loses_the_missing_row_alone(d, term):
    holed = d.assign(x=d.x.where(d.index > 0))
    assert_same(fs.fit(f"y ~ {term}", holed), fs.fit(f"y ~ {term}", d[1:]))


def test_stray_text_and_identifiers(d):
    with pytest.raises(fs.FastSandwichError, match="1 cells: 'n/a'"):
        fs.fit("y ~ x", d.assign(x=d.x.astype(str).where(d.index > 0, "n/a")))
    big = {"y": np.ones(100_000), "id": np.arange(100_000)}
    with pytest.raises(fs.FastSandwichError, match="100,000 levels.*Absorb"):
        fs.fit("y ~ C(id)", big)


def test_other_frames(d):
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    d = d.assign(x=d.x.where(d.index > 0), s=d.s.where(d.index != 3).astype("category"))
    expected = fs.fit("y ~ x + s + b", d, cluster="g")
    for frame in (pl.from_pandas(d), pa.Table.from_pandas(d), {k: d[k].to_numpy() for k in d}):
        assert_same(fs.fit("y ~ x + s + b", frame, cluster="g"), expected)


def test_from_statsmodels_keeps_rows_and_weights(d):
    sm, d = pytest.importorskip("statsmodels.api"), d.assign(x=d.x.where(d.index != 4))
    expected = fs.fit("y ~ x", d, cluster="g", weights="w")
    r = fs.from_statsmodels(sm.WLS.from_formula("y ~ x", d, weights=d.w).fit(), cluster="g")
    assert_same(r, expected)
    assert r.residuals.index.equals(expected.residuals.index)
    x = sm.add_constant(d.x)
    for y, regressors in ((d.y, x), (d.y.to_numpy(), x.to_numpy())):
        peer = sm.WLS(y, regressors, d.w.to_numpy(), missing="drop").fit()
        for cluster in (d.g, d.g.to_numpy(), d.g.drop(4).to_numpy()):
            assert_same(fs.from_statsmodels(peer, cluster=cluster), expected)
    with pytest.raises(fs.FastSandwichError, match="Logit"):
        fs.from_statsmodels(sm.Logit(d.b, d.w).fit(disp=0))
