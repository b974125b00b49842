"""Nonlinear contrasts and average marginal effects."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, special
from test_r_agreement import REFERENCE, load

import fastsandwich as fs


@pytest.mark.parametrize("case", json.loads((REFERENCE / "delta.json").read_text()))
def test_a_nonlinear_contrast_agrees_with_car(case):
    fit = fs.fit(case["formula"], load("mroz"), family=case["family"], cluster="age", vcov="CR0")
    row = fit.contrast(case["text"]).iloc[0]
    assert_allclose([row.estimate, row.std_error], [case["estimate"], case["se"]], rtol=1e-7)


def simulated(seed=0, n=400):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "u"])
    d["treated"], d["kind"] = rng.integers(2, size=n), rng.choice(list("abc"), n)
    d["g"], d["t"], d["w"] = np.arange(n) % 20, np.arange(n) // 20, rng.uniform(1, 3, n)
    d["income"], d["y"] = rng.lognormal(0, 4, n), d.x + d.z + d.treated + d.u
    return d.assign(
        yes=1.0 * (d.y + 2 * rng.logistic(size=n) > 1), count=rng.poisson(np.exp(d.y / 3))
    )


def test_a_nonlinear_contrast_has_its_gradients_dof():
    fit = fs.fit("y ~ x + z", simulated(), cluster="g")
    _, a, b = fit.coef
    row, tangent = fit.contrast("x / z = 1").iloc[0], fit.contrast([0, 1 / b, -a / b**2]).iloc[0]
    assert_allclose([row.std_error, row.dof], [tangent.std_error, tangent.dof])
    assert_allclose([row.estimate, row.statistic], [a / b, (a / b - 1) / row.std_error])
    assert_allclose(fit.contrast("exp(x) = z").estimate, np.exp(a) - b)
    assert_allclose(fit.wald("x / z = 1").pvalue, row.p_value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("-x / (2 * x^2)", r"For the term write I\(x \^ 2\)"),
        ("1 / (x**2)", "For the term write"),
        ("z*x", "For the term write x:z"),
        ("log(-x * x)", "finite value"),
        ("x / z = 1, x = 0", "as a list"),
        ("sin(x)", "sin"),
    ],
)
def test_a_doubtful_contrast_raises(text, message):
    with pytest.raises(fs.FastSandwichError, match=message):
        fs.fit("y ~ x * z + I(x^2)", simulated()).contrast(text)


def test_the_bootstrap_refuses_a_nonlinear_hypothesis():
    fit = fs.fit("y ~ x * z", simulated())
    assert_allclose(fit.contrast("`x` * `z`").estimate, fit.coef["x"] * fit.coef["z"])
    with pytest.raises(fs.FastSandwichError, match="needs a linear hypothesis"):
        fit.bootstrap("x / z = 1")


@pytest.mark.parametrize(
    ("family", "y"), [("logit", "yes"), ("probit", "yes"), ("poisson", "count")]
)
def test_margins_agree_with_statsmodels(family, y):
    d, formula = simulated(), f"{y} ~ x + z + treated"
    model = getattr(pytest.importorskip("statsmodels.formula.api"), family)(formula, d)
    theirs = model.fit(cov_type="HC0", disp=0, tol=1e-14).get_margeff(dummy=True)
    # Its probit has the observed information, as "stata" has, whose factor is n/(n − 1).
    fit = fs.fit(formula, d, family=family, vcov="stata" if family == "probit" else "HC0")
    factor = np.sqrt(399 / 400) if family == "probit" else 1
    ours = pd.concat(map(fit.margins, ["x", "z", "treated"]))
    assert list(ours.index) == ["x", "z", "treated"]
    assert_allclose(ours.estimate, theirs.margeff, rtol=1e-8)
    assert_allclose(ours.std_error * factor, theirs.margeff_se, rtol=1e-7)


def average(d, values):
    return np.average(values, weights=d.w)


@pytest.mark.parametrize(
    ("right", "variable", "weights"),
    [
        ("x + I(x^2)", "x", lambda d: {"x": 1, "I(x ^ 2)": 2 * average(d, d.x)}),
        ("x * z | g + t", "x", lambda d: {"x": 1, "x:z": average(d, d.z)}),
        ("x * treated", "treated", lambda d: {"treated": 1, "x:treated": average(d, d.x)}),
        ("log(income)", "income", lambda d: {"log(income)": average(d, 1 / d.income)}),
        (
            "treated * center(x)",
            "x",
            lambda d: {"center(x)": 1, "treated:center(x)": average(d, d.treated)},
        ),
        ("pmax(x, 0)", "x", lambda d: {"pmax(x, 0)": average(d, d.x > 0)}),
        ("ifelse(x > 0, x, 0)", "x", lambda d: {"ifelse(x > 0, x, 0)": average(d, d.x > 0)}),
        ("lag(z)", "z", lambda d: {"lag(z)": 1}),
        ("x + lag(x)", "x", lambda d: {"x": 1, "lag(x)": 1}),
        ("1 | x + I(x^2) ~ u + I(u^2)", "x", lambda d: {"x": 1, "I(x ^ 2)": 2 * average(d, d.x)}),
        ("i(kind, x)", "x", lambda d: {f"kind::{k}:x": average(d, d.kind == k) for k in "abc"}),
    ],
)
def test_margins_equal_the_contrast_by_hand(right, variable, weights):
    d = simulated()
    d.loc[:9, "y"] = d.loc[399, "z"] = np.nan
    fit = fs.fit(f"y ~ {right}", d, cluster="g", weights="w", unit="g", time="t")
    expected = fit.contrast(weights(d.loc[fit.residuals.index]))
    assert_allclose(fit.margins(variable), expected, rtol=1e-7, atol=1e-12)


def test_the_margin_does_not_depend_on_the_basis():
    d = simulated()
    bases = ["x + I(x^2) + I(x^3)", "poly(x, 3)", "bs(x, df=3)"]
    first, *others = (fs.fit(f"y ~ {basis}", d).margins("x") for basis in bases)
    for other in others:
        assert_allclose(other, first, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    ("spline", "powers"),
    [
        ("bs(x, df=3) + lag(x)", "I(x^2) + I(x^3)"),
        ("bs(lag(x), df=3, extrapolation='extend') + x", "I(lag(x)^2) + I(lag(x)^3)"),
    ],
)
def test_a_spline_beside_a_lag_has_the_margin_of_its_polynomial(spline, powers):
    formulas = f"y ~ {spline}", f"y ~ x + lag(x) + {powers}"
    margins = [fs.fit(each, simulated(), unit="g", time="t").margins("x") for each in formulas]
    assert_allclose(*margins, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("df", [4, 5, 7])
@pytest.mark.parametrize("lagged", [False, True])
def test_a_splines_margin_is_its_analytic_derivative(df, lagged):
    d = fs.datasets.cps1985().assign(t=range(534))
    term = (
        f"bs(lag(experience), df={df}, extrapolation='extend')"
        if lagged
        else f"bs(experience, df={df})"
    )
    fit = fs.fit(f"wage ~ {term}", d, time="t")
    x = d.experience.to_numpy(float)[: -1 if lagged else None]
    knots = np.r_[[x.min()] * 3, np.quantile(x, np.linspace(0, 1, df - 1)), [x.max()] * 3]
    spline = interpolate.BSpline(knots, np.r_[0, fit.coef.iloc[1:]], 3)
    assert_allclose(spline(x) + fit.coef["Intercept"], fit.fitted)
    # Each value has a group of its own, so that the extremes are not averaged away.
    found = fit.margins("experience", by=d.experience.shift(1 * lagged, fill_value=0).to_numpy())
    assert_allclose(found.estimate, spline.derivative()(np.unique(x)), rtol=1e-8)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("right", "slopes"),
    [
        ("x + I(x^2)", lambda x, lag: [1, 2 * x]),
        ("I(x^3) + I(x^4)", lambda x, lag: [3 * x**2, 4 * x**3]),
        ("x + I(x^2) + lag(x)", lambda x, lag: [1, 2 * x, 1]),
        ("x * lag(x)", lambda x, lag: [1, 1, x + lag]),
        ("exp(x) + exp(lag(x))", lambda x, lag: [np.exp(x), np.exp(lag)]),
        ("I(abs(x)^1.5)", lambda x, lag: [1.5 * np.sign(x) * np.sqrt(abs(x))]),
    ],
)
def test_the_margin_of_a_column_that_is_mostly_at_its_extreme(right, slopes, sign):
    d = simulated().assign(x=lambda d: sign * np.maximum(d.x - 0.7, 0))
    fit = fs.fit(f"y ~ {right}", d, unit="g", time="t")
    x, lag = (column[fit.fitted.index] for column in (d.x, d.groupby("g").x.shift()))
    expected = fit.contrast([0, *map(np.mean, slopes(x, lag))])
    assert_allclose(fit.margins("x").iloc[:, :2], expected.iloc[:, :2], rtol=1e-8)


@pytest.mark.parametrize("right", ["sqrt(x)", "sqrt(lag(x))", "I(x^0.9)"])
def test_a_root_of_a_column_that_is_mostly_zero_has_no_slope(right):
    d = simulated().assign(x=lambda d: np.maximum(d.x - 0.7, 0))
    with pytest.raises(fs.FastSandwichError, match="infinitely steep"):
        fs.fit(f"y ~ {right}", d, unit="g", time="t").margins("x")


@pytest.mark.parametrize("outlier", [10.0, 1e6, 1e12])
def test_an_outlier_changes_no_other_rows_slope(outlier):
    x = np.r_[np.tile([0, 1.5, 2], 66), 3, outlier]
    fit = fs.fit("y ~ pmin(x, 1)", {"x": x, "y": np.arange(200) % 7})
    assert_allclose(fit.margins("x").estimate, fit.coef.iloc[1] * np.mean(x < 1), rtol=1e-8)
    fit = fs.fit("y ~ abs(x - 1)", {"x": x, "y": np.arange(200) % 7})
    assert_allclose(fit.margins("x").estimate, fit.coef.iloc[1] * np.sign(x - 1).mean(), rtol=1e-8)


def test_a_row_near_a_pole_changes_no_other_rows_slope():
    x = np.r_[1e-12, np.random.default_rng(1).lognormal(sigma=3, size=199)]
    fit = fs.fit("y ~ I(1 / x)", {"x": x, "y": np.arange(200) % 7})
    expected = -fit.coef.iloc[1] * np.mean(x[x > 1] ** -2.0)
    assert_allclose(fit.margins("x", by=x > 1).estimate.iloc[1], expected, rtol=1e-8)


def test_a_spline_that_ends_with_a_lags_values_names_the_cure():
    d = simulated()
    d.loc[399, "x"] = 9.0
    with pytest.raises(fs.FastSandwichError, match="extrapolation='extend'"):
        fs.fit("y ~ bs(lag(x), df=4)", d, unit="g", time="t").margins("x")


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("right", ["x + kind", "x * kind", "x + kind | g"])
def test_the_levels_that_separation_leaves_are_compared_with_their_first(right):
    d, options = simulated(), {"family": "poisson", "cluster": "g"}
    d.loc[d.kind == "a", "count"] = 0
    whole, rest = (fs.fit(f"count ~ {right}", rows, **options) for rows in (d, d[d.kind != "a"]))
    assert list(whole.margins("kind").index) == ["kind: c - b"]
    for variable in ("kind", "x"):
        assert_allclose(*(fit.margins(variable, by="treated") for fit in (whole, rest)), rtol=1e-7)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_margin_that_needs_a_separated_cell_raises():
    d = simulated()
    d.loc[(d.kind == "a") & (d.treated == 1), "count"] = 0
    with pytest.raises(fs.FastSandwichError, match="left after separation"):
        fs.fit("count ~ kind * treated", d, family="poisson").margins("treated")


def test_groups_take_no_pass_over_the_rows_each(monkeypatch):
    d = simulated()
    fit, calls, einsum = fs.fit("y ~ x * z", d, vcov="HC1", weights="w"), [], np.einsum
    monkeypatch.setattr(np, "einsum", lambda *a, **k: calls.append(a) or einsum(*a, **k))
    with pytest.warns(fs.FastSandwichWarning, match="in no group"):
        table = fit.margins("x", by=(d.index.to_series() // 4).where(d.index >= 4))
    assert len(calls) < len(table) == 99
    means = np.average(d.z.to_numpy().reshape(-1, 4), 1, d.w.to_numpy().reshape(-1, 4))[1:]
    assert_allclose(table.estimate, fit.coef["x"] + fit.coef["x:z"] * means, rtol=1e-7)


@pytest.mark.parametrize(
    ("kind", "base"),
    [("kind", "a"), ("relevel(kind, 'b')", "b"), ("i(kind, ref='c')", "c"), ("C(kind, Sum)", "a")],
)
def test_a_category_is_compared_with_its_base(kind, base):
    d = simulated()
    fit = fs.fit(f"count ~ x * {kind} + offset(log(w))", d, family="poisson", cluster="g")
    plain = fs.fit("count ~ x * kind + offset(log(w))", d, family="poisson", cluster="g")
    table = fit.margins("kind", by="treated")
    assert table.index.names == ["treated", "term"]
    for (group, label), row in table.iterrows():
        level, own_base = label.removeprefix("kind: ").split(" - ")
        rows = d[d.treated == group]
        at_level, at_base = (rows.assign(kind=each) for each in (level, base))
        assert own_base == base
        assert_allclose(row.estimate, (plain.predict(at_level) - plain.predict(at_base)).mean())

        def gradient(rows):
            dummies = [rows.kind == "b", rows.kind == "c"]
            X = np.array(
                [np.ones(len(rows)), rows.x, *dummies, *(rows.x * each for each in dummies)]
            )
            return X @ plain.predict(rows) / len(rows)

        expected = plain.contrast(gradient(at_level) - gradient(at_base)).iloc[0]
        assert_allclose([row.std_error, row.dof], [expected.std_error, expected.dof], rtol=1e-7)


def test_a_glms_margin_with_nested_effects_equals_that_with_dummies():
    d, options = simulated(), {"family": "poisson", "cluster": "g"}
    absorbed, dummies = (fs.fit(f"count ~ x {g}", d, **options) for g in ["| g", "+ C(g)"])
    assert_allclose(absorbed.margins("x"), dummies.margins("x"), rtol=1e-7)


@pytest.mark.parametrize("effects", ["", "| g"])
def test_a_function_that_has_changed_since_the_fit_raises(effects):
    def hinge(x):
        return np.maximum(x - knots[0], 0)

    knots = [0]
    fit = fs.fit(f"y ~ x + hinge(x) {effects}", simulated())
    assert np.isfinite(fit.margins("x").estimate).all()
    knots[0] = 1
    with pytest.raises(fs.FastSandwichError, match="now gives other values"):
        fit.margins("x")


def test_a_logits_margin_through_an_offset():
    d = simulated()
    fit = fs.fit("yes ~ x + offset(x / 2)", d, family="logit")
    p = special.expit(fit.coef["Intercept"] + (fit.coef["x"] + 0.5) * d.x)
    assert_allclose(fit.margins("x").estimate, np.mean(p * (1 - p)) * (fit.coef["x"] + 0.5))


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    ("formula", "variable", "message"),
    [
        ("y ~ x", "z", "column of the regressors"),
        ("y ~ x + I(x > 0)", "x", "in steps"),
        ("y ~ floor(t / 2)", "t", "in steps"),
        ("y ~ x + ifelse(x > 0, 1, 0)", "x", "in steps"),
        ("y ~ I(x * (x > 1))", "x", "in steps"),
        ("y ~ i(x > 0, z)", "x", "in steps"),
        ("y ~ sqrt(t)", "t", "infinitely steep"),
        ("y ~ I(x - mean(x))", "x", "more than a row's own columns"),
        ("y ~ z + x | g[x]", "x", "is in the absorbed"),
        ("y ~ x * treated | I(1 - as.numeric(kind == 'a'))", "kind", "is in the absorbed"),
        ("y ~ x * odd | g", "odd", "dropped as collinear"),
    ],
)
def test_a_margin_that_is_not_defined_raises(formula, variable, message):
    fit = fs.fit(formula, simulated().assign(odd=lambda d: d.g % 2))
    with pytest.raises(fs.FastSandwichError, match=message):
        fit.margins(variable)
