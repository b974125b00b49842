"""A term stays with its row: however the frame is ordered or labelled, and in predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats  # noqa: F401

import fastsandwich as fs

pytestmark = pytest.mark.filterwarnings("ignore::fastsandwich.FastSandwichWarning")


def make_frame():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.normal(size=(90, 3)), columns=["y", "x", "z"])
    d["firm"], d["year"] = d.index // 10, 2000 + d.index % 10
    d["p"], d["s"] = rng.lognormal(size=90), rng.choice(list("abc"), 90)
    return d.assign(patchy=d.z.where(d.index % 11 > 0))


WHOLE = make_frame()
CHANGES = {
    "shuffled": lambda d: d.sample(frac=1, random_state=1),
    "filtered": lambda d: d[d.y > -1].sort_values("x"),
    "renumbered": lambda d: d.set_axis(d.index[::-1] + 1),
    "named": lambda d: d.set_axis([f"row {i}" for i in d.index]).sort_values("z"),
    "repeated": lambda d: d.set_axis(d.index % 7),
    "panel": lambda d: d.set_index(["firm", "year"], drop=False).sort_values("x"),
}


def afresh(values):
    """Square, and lose the labels."""
    return pd.Series(np.asarray(values) ** 2)


def plus_z(values):
    return values + WHOLE.z


def standard(values):
    return (values - np.average(values)) / np.ptp(values)


def assert_fits_column(term, d, column, frame):
    """`frame` is for the term to reach."""
    found = fs.fit(f"y ~ {term}", d).fitted
    expected = fs.fit("y ~ column", d.assign(column=column)).fitted
    assert found.index.equals(expected.index)
    assert_allclose(found, expected, atol=1e-10)


# Each term, and the same worked out on a frame whose labels are 0, 1, 2, ...
TERMS = {
    'np.log(frame["p"])': lambda d: np.log(d.p),
    "I(x - frame.z)": lambda d: d.x - d.z,
    "I(x * (frame.patchy > 0))": lambda d: (d.x * (d.patchy > 0)).where(d.patchy.notna()),
    "ifelse(x > 0, frame.z, p)": lambda d: d.z.where(d.x > 0, d.p),
    "ifelse(frame.x > 0, z, 0)": lambda d: d.z.where(d.x > 0, 0),
    "pmax(frame.z, x, 0)": lambda d: np.maximum(d.z, d.x).clip(0),
    "frame.z": lambda d: d.z,
    "scale(frame.z)": lambda d: d.z,
    "C(frame.s)": lambda d: d.s,
    "i(frame.s, ref='b')": lambda d: d.s,
    "relevel(C(frame.s), 'b')": lambda d: d.s,
    "I(x * (frame.s %in% c('a', 'b')))": lambda d: d.x * (d.s != "c"),
}
OWN_TERMS = {
    "afresh(x)": lambda d: d.x**2,
    "I(z + afresh(x))": lambda d: d.z + d.x**2,
    "I(z + afresh(x.values))": lambda d: d.z + d.x**2,
    "afresh(patchy)": lambda d: d.patchy**2,
    "standard(patchy)": lambda d: d.patchy,
    "x.map(lambda v: v * np.abs(v))": lambda d: d.x * d.x.abs(),
    "pd.Series(x.values)": lambda d: d.x,
    "I(z * ifelse(x.values > 0, 1, 2))": lambda d: d.z * np.where(d.x > 0, 1, 2),
    "I(z * as.numeric(factor(s.to_numpy())))": lambda d: d.z * d.s.map({"a": 1, "b": 2, "c": 3}),
    "I(x - x.groupby(firm).transform('mean'))": lambda d: (
        d.x - d.x.groupby(d.firm).transform("mean")
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_frames_order_and_labels_change_nothing(change):
    d = CHANGES[change](WHOLE)
    for term, column in (TERMS | OWN_TERMS).items():
        assert_fits_column(term, d, column(d.reset_index(drop=True)).to_numpy(), d)


@pytest.mark.parametrize("change", ["shuffled", "filtered"])
def test_another_frame_is_matched_by_label(change):
    d = CHANGES[change](WHOLE)
    terms = TERMS | {
        "plus_z(x)": lambda d: d.x + d.z,
        "I(frame.z.shift())": lambda d: d.z.shift(),
    }
    for term, column in terms.items():
        assert_fits_column(term, d, column(WHOLE), WHOLE)


def test_numpy_gets_another_frames_column_in_the_rows_order():
    column = WHOLE.z.where(WHOLE.x > 0, 0)
    term = "np.where(x > 0, frame.z, 0)"
    assert_fits_column(term, CHANGES["shuffled"](WHOLE), column, WHOLE)
    with pytest.raises(fs.FastSandwichError, match="Cannot compute"):
        assert_fits_column(term, CHANGES["filtered"](WHOLE), column, WHOLE)


def test_code_sees_the_index_and_its_levels_as_columns():
    d = WHOLE.set_index(["firm", "year"]).sort_values("x")
    means = d.x.groupby(level=0).transform("mean")
    assert_fits_column("x.groupby(level=0).transform('mean')", d, means, None)
    assert_fits_column("I(year^2)", d, d.index.get_level_values("year") ** 2, None)
    assert list(fs.fit("y ~ .", d[["y", "x"]]).coef.index) == ["Intercept", "x"]


BY_ROW = [
    *("log(p) + scale(x) + poly(z, 2)", "bs(x, df=4) + center(patchy)", "C(s)*x", "afresh(x)"),
    *("ifelse(is.na(patchy), 0, patchy)", "I(x > 0)/z", "i(year, x, ref=2003) + offset(z)"),
    *("pd.cut(x, [-9, 0, 9])", "lag(x) + diff(z, 2)", "scale(lead(x)) + lag(s)"),
]
ACROSS_ROWS = [
    *("stats.zscore(x)", "standard(x)", "pd.qcut(x, 3)", "pd.qcut(x, 2, labels=False)"),
    *("as.numeric(factor(year))", "I(x - mean(x))", "I(x - x.min())", "I(x > x.median())"),
    *("x.rank()", "x.cumsum()", "x.shift()", "patchy.ffill()", "patchy.fillna(patchy.mean())"),
    *("x.clip(upper=x.quantile(0.98))", "x.groupby(firm).transform('mean')", "I(x / len(x))"),
    *("I(x - WHOLE.z)", "np.log(WHOLE.p)", "I(x * WHOLE.z.values)", "plus_z(x)"),
    *("x + offset(standard(z))", "I(lag(x) - mean(lag(x)))", "i(s, standard(x))"),
]


def subsets(fitted):
    rng = np.random.default_rng(2)
    for size in (1, 3, 40, len(fitted) - 1, len(fitted)):
        labels = rng.choice(fitted.index, size, replace=False)
        yield WHOLE.loc[labels].reset_index(drop=True), fitted[labels]


@pytest.mark.parametrize("right", BY_ROW)
def test_predict_gives_any_fitted_rows_their_fitted_values(right):
    r = pickle.loads(pickle.dumps(fs.fit(f"y ~ {right}", WHOLE, unit="firm", time="year")))
    for rows, fitted in subsets(r.fitted):
        assert_allclose(r.predict(rows), fitted, atol=1e-10)


@pytest.mark.parametrize("right", ACROSS_ROWS)
def test_predict_refuses_a_term_that_would_be_learnt_again(right):
    r = fs.fit(f"y ~ {right}", WHOLE, unit="firm", time="year")
    for rows, _ in subsets(r.fitted):
        with pytest.raises(fs.FastSandwichError, match="more than a row's own columns"):
            r.predict(rows)
    assert_allclose(r.predict(WHOLE).dropna(), r.fitted, atol=1e-10)


@pytest.mark.parametrize("term", ["as.numeric(grade)", "I(grade > 'b')", "as.numeric(year)"])
@pytest.mark.parametrize("retype", [lambda c: c.tolist(), lambda c: pd.Categorical(c.tolist())])
def test_code_sees_the_fitted_categories_in_new_rows(term, retype):
    d = WHOLE.assign(grade=pd.Categorical(WHOLE.s, list("cba"), ordered=True))
    r, new = fs.fit(f"y ~ {term}", d), d[d.s != "c"]
    new = new.assign(grade=retype(new.grade), year=retype(new.year))
    assert_allclose(r.predict(new), r.fitted[new.index])


def test_a_level_that_the_fit_never_saw_has_no_rank():
    d = WHOLE.assign(grade=pd.Categorical(WHOLE.s, list("cba"), ordered=True))
    r = fs.fit("y ~ I(grade == 'b')", d)
    assert_allclose(r.predict({"grade": ["z", "b"]}), r.coef.cumsum())
    with pytest.raises(fs.FastSandwichError, match="Cannot compute"):
        fs.fit("y ~ I(grade > 'b')", d).predict({"grade": ["z", "b"]})
