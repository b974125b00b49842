"""Newey-West, Driscoll-Kraay and EWC against R, other libraries and the dense formulas."""

import json
import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import routes
from dense import Dense
from numpy.testing import assert_allclose
from scipy import signal, stats
from test_r_agreement import REFERENCE, load

import fastsandwich as fs
from fastsandwich import limits
from fastsandwich.cli import main
from fastsandwich.variance import clusters, rows

CASES = json.loads((REFERENCE / "serial.json").read_text())


def assert_same_covariance(ours, theirs, tolerance=1e-8):
    se = np.sqrt(np.diag(theirs))
    assert_allclose(ours / np.outer(se, se), theirs / np.outer(se, se), rtol=0, atol=tolerance)


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['peer']}-{case['data']}")
def test_agrees_with_r(case):
    data, terms = load(case["data"]), case["terms"]
    fit = fs.fit(
        case["formula"],
        data,
        vcov=getattr(fs, case["vcov"])(**case["options"]),
        family=case["family"] or "gaussian",
        weights=case["weights"],
        time="period",
        unit="firm" if "firm" in data else None,
    )
    assert_same_covariance(fit.vcov.loc[terms, terms], np.atleast_2d(case["covariance"]))


def test_agrees_with_statsmodels():
    ols = pytest.importorskip("statsmodels.formula.api").ols
    data, formula = load("macro").sort_values("period"), "tbill ~ unemp + m1"
    theirs = ols(formula, data).fit(cov_type="HAC", cov_kwds={"maxlags": 5})
    ours = fs.fit(formula, data, vcov=fs.NeweyWest(5, adjust=False), time="period")
    assert_same_covariance(ours.vcov, theirs.cov_params())


def simulated(seed, n_units=5, n_periods=40, share=0.8):
    """A shuffled panel with gaps, in which one period has no row at all."""
    rng = np.random.default_rng(seed)
    shape = (n_units, n_periods)
    d = pd.DataFrame(np.indices(shape).reshape(2, -1).T, columns=["unit", "t"])
    for name in ["x", "z", "u"]:
        shocks = rng.normal(size=shape) + rng.normal(size=n_periods)
        d[name] = (shocks + 0.8 * np.roll(shocks, 1, axis=1)).ravel()
    d = d.assign(y=1 + d.x + d.u, w=rng.integers(1, 4, len(d)), t=d.t + 1990)
    return d if share == 1 else d[d.t != 1995].sample(frac=share, random_state=seed)


@pytest.mark.parametrize(("name", "options"), [("DK", fs.DriscollKraay), ("NW", fs.NeweyWest)])
def test_fixests_factor_agrees_with_pyfixest(name, options):
    data, formula = simulated(0, share=1), "y ~ x + z | unit"
    theirs = pytest.importorskip("pyfixest").feols(
        formula, data, vcov=name, vcov_kwargs={"time_id": "t", "panel_id": "unit", "lag": 2}
    )
    ours = fs.fit(formula, data, vcov=options(2, adjust="fixest"), unit="unit", time="t")
    assert_allclose(ours.se, theirs.se(), rtol=1e-8)
    assert_allclose(ours.pvalue, theirs.pvalue(), rtol=1e-6, atol=1e-14)


def kernel_weights(options, d):
    """κ for every pair of rows."""
    t = d.t.to_numpy()
    if isinstance(options, fs.EWC):
        span, terms = np.ptp(t) + 1, np.arange(1, options.terms + 1)
        cosines = np.sqrt(2 / span) * np.cos(np.pi * np.outer(t - t.min() + 0.5, terms) / span)
        return span / options.terms * cosines @ cosines.T
    z = np.abs(t[:, None] - t) / (options.lags + 1)
    weights = np.maximum(1 - z, 0)
    if isinstance(options, fs.DriscollKraay):
        return weights
    if options.kernel == "qs":
        x = 1.2 * np.pi * np.where(z, z, 1)
        weights = np.where(z, 3 * (np.sin(x) / x - np.cos(x)) / x**2, 1)
    return weights * (d.unit.to_numpy()[:, None] == d.unit.to_numpy())


OPTIONS = [
    fs.NeweyWest(0, adjust=False),
    fs.NeweyWest(3, adjust=False),
    fs.NeweyWest(30, adjust=False),
    fs.NeweyWest(2.5, kernel="qs", adjust=False),
    fs.DriscollKraay(4, adjust=False),
    fs.EWC(6),
]


@pytest.mark.parametrize("options", OPTIONS, ids=repr)
@pytest.mark.parametrize("n_units", [1, 5])
@pytest.mark.parametrize(
    ("absorbed", "weight_type"), [(False, None), (True, "analytic"), (True, "sampling")]
)
def test_equals_the_dense_formula(options, n_units, absorbed, weight_type):
    d = simulated(n_units, n_units).assign(season=lambda d: d.t % 4)
    effects = pd.get_dummies(d.season if absorbed else 0 * d.season)
    X = np.column_stack([d.x, d.z, effects]).astype(float)
    dense = Dense(d.y.to_numpy(), X, None, d.w.to_numpy(), weight_type and "sampling")
    scores = dense.L[:2] * dense.u
    fit = fs.fit(
        "y ~ x + z" + " | season" * absorbed,
        d,
        vcov=options,
        weights=weight_type and "w",
        weight_type=weight_type,
        time="t",
        unit="unit" if n_units > 1 else None,
    )
    expected = scores @ kernel_weights(options, d) @ scores.T
    assert_same_covariance(fit.vcov.loc[["x", "z"], ["x", "z"]], expected, 1e-10)


@pytest.mark.parametrize("options", [OPTIONS[1], fs.NeweyWest(0.5, kernel="qs", adjust=False)])
def test_a_long_series_is_summed_in_blocks(options):
    rng = np.random.default_rng(0)
    y = rng.normal(size=60_000)
    fit = fs.fit_arrays(y, np.ones((len(y), 1)), vcov=options, time=np.arange(len(y)))
    near = kernel_weights(options, pd.DataFrame({"t": np.arange(2_300), "unit": 0}))[0]
    near, u = near[: np.flatnonzero(np.abs(near) > 1e-7)[-1] + 1], y - y.mean()
    meat = np.sum(u * signal.fftconvolve(u, np.append(near[:0:-1], near), "same"))
    assert_allclose(fit.se, np.sqrt(meat) / len(y), rtol=1e-10)


def test_ewc_has_its_t_and_its_f():
    d = simulated(1, 1, 125, share=1)
    fit = fs.fit("y ~ x + z", d, vcov="HAC", time="t")
    assert (fit.dof == 10).all()  # 0.4 × 125^⅔, which floating point puts just below 10
    assert_allclose(fit.pvalue, 2 * stats.t.sf(np.abs(fit.coef / fit.se), 10))
    gaps, joint = fit.coef[["x", "z"]], fit.wald(["x", "z"])
    wald = gaps @ np.linalg.solve(fit.vcov.loc[gaps.index, gaps.index], gaps)
    assert_allclose([joint.statistic, joint.dof_den], [wald * 9 / 20, 9])
    assert fit.contrast("x - z").dof.item() == 10
    assert "10 cosine terms" in str(fit.summary())


def test_the_default_dof_and_lags():
    series, panel = simulated(2, 1, 100), simulated(2, n_periods=82)
    assert fs.fit("y ~ x", series, vcov="NW", time="t").dof["x"] == len(series) - 2
    for vcov in ["NW", "DK"]:
        fit = fs.fit("y ~ x", panel, vcov=vcov, time="t", unit="unit")
        assert fit.dof["x"] == 80
        assert "3 lags" in str(fit.summary())


def test_dates_and_missing_rows_keep_their_distance():
    d = simulated(3, 1, share=1).reset_index(drop=True)
    d["month"] = pd.date_range("2001-01-01", periods=len(d), freq="MS")
    expected = fs.fit("y ~ x", d.drop([4, 5, 20]), vcov=fs.NeweyWest(3), time="t").se
    d.loc[[4, 5, 20], "x"] = np.nan
    fit = fs.fit("y ~ x", d[::-1], time="month").using(vcov=fs.NeweyWest(3))
    assert_allclose(fit.se, expected, rtol=1e-12)
    assert_allclose(pickle.loads(pickle.dumps(fit)).se, expected, rtol=1e-12)
    many = fs.fit_many("y + z ~ x", d, vcov=fs.NeweyWest(3), time="month")
    assert_allclose(many["y"].se, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("dates", "keeps_gaps"),
    [
        (pd.date_range("2001-01-31", periods=40, freq="ME"), True),
        (pd.date_range("2001-01-01", periods=40, freq="QS").date, True),
        (pd.date_range("2001-01-01", periods=40, freq="WOM-1FRI"), True),
        (pd.date_range("2001-01-01", periods=40, freq="W", tz="Europe/Paris"), True),
        (pd.period_range("2001", periods=40, freq="Q"), True),
        (pd.Categorical(pd.date_range("1950", periods=40, freq="YS")), True),
        (pd.date_range("2001-01-01", periods=40, freq="B"), False),
    ],
)
def test_a_date_that_the_data_lack_is_a_gap(dates, keeps_gaps):
    d = simulated(3, 1, share=1).assign(date=dates).drop([4, 5, 20])
    if not keeps_gaps:
        d["t"] = np.arange(len(d))
    by_date, by_count = (fs.fit("y ~ x", d, vcov=fs.NeweyWest(3), time=t) for t in ["date", "t"])
    assert_allclose(by_date.se, by_count.se, rtol=1e-12)


@pytest.mark.parametrize(
    ("vcov", "where", "cause"),
    [
        ("NW", "index == 7", "leverage 1"),
        ("DK", "unit < 2 and t == 2000", "single period"),
        ("EWC", "unit < 2 and t == 2000", "single period"),
    ],
)
def test_a_term_that_rests_on_one_row_or_period_is_warned_of(vcov, where, cause):
    d = simulated(3).reset_index(drop=True)
    d["alone"] = 1.0 * d.eval(where)
    with pytest.warns(fs.FastSandwichWarning, match=f"'alone'.*{cause}"):
        fs.fit("y ~ x + alone | unit + t", d, vcov=vcov, time="t", unit="unit")


def resting_terms(formula, data, **options):
    """Return the terms that a fit finds to rest on one row, period or place."""
    model = fs.fit(formula, data, time="t", unit="unit", **options)._model
    resting = model.variance.rests_on_one(model.solution.loadings)
    assert any("rests on" in note for note in model.notes) == resting.any()
    return set(np.array(model.terms)[resting])


@pytest.mark.filterwarnings("ignore::fastsandwich.FastSandwichWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("right", "vcov", "pattern"),
    [
        ("x + i(t, treated, ref=1992) | unit + t", "DK", "t::"),
        ("x + i(t, treated, ref=1992) | unit + t + firm", "EWC", "t::"),
        ("x + once + twice | unit + t", "DK", "once"),
        ("x + I(once + z) + z | unit", "DK", "I\\(|z"),
        ("x + i(t, treated, ref=1992) + i(t, z) | unit + t", "DK", "t::"),
        ("x + twice | unit + t", "DK", "nothing"),
        ("x + here | unit + t", fs.Conley("latitude", "latitude", 50), "here"),
        ("x + row | unit + t + firm", "NW", "row"),
    ],
)
def test_very_large_factors_hide_no_term_that_rests_on_one(right, vcov, pattern, seed, monkeypatch):
    d = simulated(seed, 60, 8, share=1 if seed == 0 else 0.8).reset_index(drop=True)
    d["firm"], d["latitude"] = np.random.default_rng(seed).integers(9, size=len(d)), d.unit // 3
    d["treated"], d["here"], d["row"] = d.unit % 2, d.z * (d.latitude == 4), d.index == 7
    d["once"], d["twice"] = d.treated * (d.t == 1993), d.treated * (d.t >= 1996)
    options = {"vcov": vcov, "weights": "w" if seed % 2 else None}
    expected = set(fs.fit(f"y ~ {right}", d).terms(pattern))
    assert resting_terms(f"y ~ {right}", d, **options) == expected
    for module in (clusters, rows):
        monkeypatch.setattr(module, "WARNING_OPERATIONS", 0)
    if seed == 2:
        routes.force("Lanczos, conjugate gradients", monkeypatch)
    assert resting_terms(f"y ~ {right}", d, **options) == expected


def test_just_the_missing_periods_count_towards_the_limit(monkeypatch):
    d = simulated(3, 1, share=1)
    monkeypatch.setattr(limits.WORKING_NUMBERS, "most", len(d))
    assert fs.fit("y ~ x", d, vcov="EWC", time="t").se.notna().all()
    d.loc[d.t.idxmax(), "t"] += len(d)
    with pytest.raises(fs.FastSandwichError, match="periods without a row"):
        fs.fit("y ~ x", d, vcov="EWC", time="t")


def test_ewc_warns_of_a_long_gap():
    with pytest.warns(fs.FastSandwichWarning, match="dof are then too many"):
        fs.fit("y ~ x", simulated(3, 1, share=1).drop(range(10, 25)), vcov="EWC", time="t")


def test_frequency_weights_are_copies_in_one_period():
    d = simulated(4)
    copies = d.loc[d.index.repeat(d.w)].assign(copy=lambda d: np.arange(len(d)))
    expected = fs.fit("y ~ x", copies, vcov="DK", time="t", unit="copy")
    fit = fs.fit("y ~ x", d, vcov="DK", time="t", unit="unit", weights="w", weight_type="frequency")
    assert_allclose(fit.se, expected.se, rtol=1e-10)


@pytest.mark.filterwarnings("ignore:.*(separat|Dropped)")
@pytest.mark.parametrize("vcov", [fs.NeweyWest(2), "DK", fs.Conley("z", "x", 50)], ids=str)
def test_separated_rows_are_gaps(vcov):
    d = simulated(4).assign(count=lambda d: np.where(d.t == 2000, 0, d.w))
    options = {"family": "poisson", "vcov": vcov, "time": "t", "unit": "unit"}
    whole, rest = (fs.fit("count ~ x | t", rows, **options) for rows in (d, d[d.t != 2000]))
    assert_allclose(whole.se, rest.se, rtol=1e-9)


def test_time_in_code_is_warned_of():
    d = simulated(5, 1, share=1)
    d["code"] = (2000 + np.arange(40) // 12) * 100 + np.arange(40) % 12 + 1
    with pytest.warns(fs.FastSandwichWarning, match="If time is a code"):
        fs.fit("y ~ x", d, vcov="NW", time="code")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vcov": "NW"}, "Pass time="),
        ({"vcov": "NW", "time": "t"}, "unit"),
        ({"vcov": "DK", "time": "t", "unit": "w"}, "more than one row|repeat|twice"),
        ({"vcov": fs.NeweyWest(40), "time": "t", "unit": "unit"}, "beyond the series"),
        ({"vcov": fs.NeweyWest(prewhite=True), "time": "t", "unit": "unit"}, "one series"),
        ({"vcov": fs.EWC(39), "time": "t", "unit": "unit"}, "T - 1 terms"),
        ({"vcov": "DK", "time": "t", "unit": "unit", "cluster": "unit"}, "cluster=None"),
        ({"vcov": "DK", "time": "t", "unit": "unit", "dof": "BM"}, "BM"),
        ({"vcov": "DK", "time": "t", "unit": "unit", "subset": "t == 2000"}, "two periods"),
        ({"vcov": fs.EWC}, r"EWC\(...\)"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(fs.FastSandwichError, match=message):
        fs.fit("y ~ x", simulated(6), **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fs.NeweyWest(-1), "lags must be a whole number"),
        (lambda: fs.NeweyWest(2.5), "lags must be a whole number"),
        (lambda: fs.NeweyWest(kernel="parzen"), "bartlett"),
        (lambda: fs.DriscollKraay(adjust="no"), "adjust must be"),
        (lambda: fs.EWC(0), "terms must be"),
    ],
)
def test_bad_options_are_named(make, message):
    with pytest.raises(fs.FastSandwichError, match=message):
        make()


def test_what_does_not_apply_raises():
    d = simulated(7, 1)
    fit = fs.fit("y ~ x", d, vcov="NW", time="t")
    with pytest.raises(fs.FastSandwichError, match="no form for NW"):
        fit.bootstrap("x")
    with pytest.raises(fs.FastSandwichError, match="correlated over time"):
        fit.coverage("x")
    with pytest.raises(fs.FastSandwichError, match="Dask"):
        fs.fit("y ~ x", dd.from_pandas(d, 2), vcov="NW", time="t")


def test_the_command_line(tmp_path, capsys):
    d = simulated(8, 1)
    d.to_csv(path := tmp_path / "series.csv", index=False)
    command = ["fit", "y ~ x", str(path), "--time", "t", "--format", "json"]
    assert not main([*command, "--vcov", "NW", "--lags", "3", "--prewhite", "--adjust", "no"])
    expected = fs.fit("y ~ x", d, vcov=fs.NeweyWest(3, prewhite=True, adjust=False), time="t")
    assert f"{expected.se['x']:.12f}"[:-1] in capsys.readouterr().out
    assert main([*command, "--lags", "3"])
    assert "--lags needs --vcov" in capsys.readouterr().err


@pytest.mark.parametrize("effects", ["unit + t", "t + state", "unit + t + firm"])
def test_very_large_factors_hide_no_single_treated_cluster(effects, monkeypatch):
    monkeypatch.setattr(clusters, "WARNING_OPERATIONS", 0)
    d = simulated(1, 60, 8, share=0.8).reset_index(drop=True)
    d["firm"], d["state"] = np.random.default_rng(0).integers(9, size=len(d)), d.unit // 10
    d["one"], d["two"] = (d.state == 0) & (d.t >= 1994), (d.state > 3) & (d.t >= 1995)
    with pytest.warns(fs.FastSandwichWarning, match="of 'one' cannot be estimated"):
        fit = fs.fit(f"y ~ x + one + two | {effects}", d, cluster="state", vcov="CRV1", dof="BM")
    monkeypatch.undo()
    with pytest.warns(fs.FastSandwichWarning, match="of 'one' cannot be estimated"):
        assert_allclose(fit.dof, fit.using(vcov="CR0", dof="BM").dof, rtol=1e-10)


def test_large_clusters_of_weakly_linked_factors_raise_no_false_alarm(monkeypatch):
    monkeypatch.setattr(clusters, "WARNING_OPERATIONS", 0)
    rng, n = np.random.default_rng(0), 1_500
    d = pd.DataFrame({"worker": np.arange(n) // 3, "state": rng.integers(3, size=n)})
    d["firm"] = (d.worker // 2 + rng.integers(2, size=n)) % 250
    d["y"], d["w"] = rng.normal(size=n), rng.lognormal(sigma=2, size=n)
    # Each is mostly of one state, and so a suspect.
    d[["x", "z"]] = rng.normal(size=(n, 2)) * (1 + 4 * (d[["state"]].to_numpy() == [0, 1]))
    with warnings.catch_warnings(action="error"):
        fs.fit("y ~ x + z | worker + firm", d, cluster="state", weights="w", vcov="CRV1")
