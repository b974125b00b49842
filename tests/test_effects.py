"""The estimated effects, predictions with them, and the event-study plot."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import routes
from matplotlib import pyplot
from numpy.testing import assert_allclose

import fastsandwich as fs
from fastsandwich.analysis import absorbed

pytestmark = pytest.mark.filterwarnings("ignore:The (estimated )?variance of")


def simulated(seed=0):
    rng, rows = np.random.default_rng(seed), np.arange(240)
    d = pd.DataFrame(rng.normal(size=(240, 3)), columns=["x", "z", "u"])
    d["firm"], d["year"] = [f"f{i:02}" for i in rows // 8], 2001 + rows % 8
    d["state"], d["w"], d["treated"] = rows // 48, rng.uniform(1, 3, 240), rows < 96
    d["y"] = d.x + d.z + d.u + rng.normal(size=30)[rows // 8] + (d.year > 2004) * d.treated
    return d.assign(count=rng.poisson(np.exp(1 + d.y / 4))).sample(frac=1, random_state=seed)


def test_effects_equal_the_dummies_coefficients():
    d = simulated()
    found = fs.fit("y ~ x | firm + year", d, weights="w").effects()
    dummies = fs.fit("y ~ 0 + firm + x + C(year)", d, weights="w").coef
    assert_allclose(found["firm"], dummies.filter(like="firm"))
    assert_allclose(found["year"], [0, *dummies.filter(like="year")], atol=1e-12)
    assert list(found["year"].index) == list(range(2001, 2009))
    assert "The first level of 'year' is 0" in repr(found)

    slopes = fs.fit("y ~ x | firm[z, year]", d).effects()["firm[z, year]"]
    dummies = fs.fit("y ~ 0 + firm + x + firm:z + firm:year", d, vcov="HC0").coef
    assert list(slopes) == ["Intercept", "z", "year"]
    assert_allclose(slopes.to_numpy().T.ravel(), dummies.drop("x"), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Dropped", "ignore:The predictions take")
@pytest.mark.parametrize("route", [None, "compressed rows", "Lanczos, conjugate gradients"])
@pytest.mark.parametrize(
    ("absorbed", "dummies"),
    [
        ("year + firm", "firm + C(year)"),
        ("firm + state:year", "firm + C(state):C(year)"),
        ("state + firm + year", "firm + C(year)"),
        ("firm[z] + year", "firm * z + C(year)"),
        ("firm[[z]]", "firm:z"),
        ("state[[z]] + firm", "firm + C(state):z"),
        ("firm[[z]] + year + firm[w]", "firm * (z + w) + C(year)"),
        ("firm[year] + year", "firm * I(year - 2004) + C(year)"),
    ],
)
def test_predict_equals_the_regression_with_dummies(absorbed, dummies, route, monkeypatch):
    if route:
        routes.force(route, monkeypatch)
    d = simulated()
    old, new = d.iloc[12:], d.iloc[:12]
    fit = fs.fit(f"y ~ x | {absorbed}", old, cluster="state", vcov="CR0")
    expected = fs.fit(f"y ~ x + {dummies}", old, vcov="classical")
    assert_allclose(fit.predict(new), expected.predict(new), atol=1e-7)
    assert_allclose(fit.predict(), expected.fitted, atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "family"),
    [("count ~ x + offset(log(w)) {}", "poisson"), ("y ~ lag(x) {} | z ~ u", "gaussian")],
)
def test_other_models_predict_with_effects(formula, family):
    d, options = simulated(), {"family": family, "unit": "firm", "time": "year"}
    absorbed, dummies = (
        fs.fit(formula.format(effects), d.iloc[12:], **options)
        for effects in ["| state + year", "+ C(state) + C(year)"]
    )
    new = d.iloc[:12].query("year > 2001")
    assert_allclose(absorbed.predict(new), dummies.predict(new), rtol=1e-7)
    assert_allclose(absorbed.predict(), absorbed.fitted)
    assert_allclose(dummies.predict(interval=True).estimate, dummies.fitted)


def test_what_the_data_do_not_determine_is_nan():
    d = simulated()
    # The first firms are seen in the first years alone, and the others in the later ones.
    fit = fs.fit("y ~ x | firm + year", d[d.treated == (d.year < 2005)])
    new = pd.DataFrame(
        {"x": 0.0, "firm": ["f00", "f00", "new", None], "year": [2001, 2008, 2001, 2001]}
    )
    with pytest.warns(fs.FastSandwichWarning) as caught:
        assert fit.predict(new).isna().tolist() == [False, True, True, True]
    assert "'new'" in str(caught[0].message)
    assert "no fitted rows link" in str(caught[1].message)
    with pytest.warns(fs.FastSandwichWarning, match="leave 1 more of the effects free"):
        assert_allclose(fit.effects()["year"][[2001, 2005]], 0, atol=1e-12)


def test_what_does_not_apply_raises():
    d = simulated()
    with pytest.raises(fs.FastSandwichError, match="absorbs no effects"):
        fs.fit("y ~ x", d).effects()
    with pytest.raises(fs.FastSandwichError, match="no interval"):
        fs.fit("y ~ x | firm", d).predict(d, interval=True)
    with pytest.raises(fs.FastSandwichError, match="needs terms of i"):
        fs.fit("y ~ x", d).plot("event")
    with pytest.raises(fs.FastSandwichError, match="no regular expression"):
        fs.fit("y ~ x", d).terms("I(x")
    with pytest.raises(fs.FastSandwichError, match="needs a formula"):
        fs.fit_arrays(d.y, d[["x"]]).margins("x")
    on_dask = fs.fit("y ~ x | year", dd.from_pandas(d, 2), cluster="state")
    for call in [on_dask.effects, on_dask.predict, lambda: on_dask.margins("x")]:
        with pytest.raises(fs.FastSandwichError, match="Dask frame"):
            call()


@pytest.mark.parametrize("term", ["x", "hinge(x)"])
def test_the_levels_are_solved_once(term, monkeypatch):
    def hinge(x):
        return np.maximum(x - knots[0], 0)

    d, knots, made, make = simulated(), [0], [], absorbed.make_effects
    monkeypatch.setattr(absorbed, "make_effects", lambda *given: made.append(1) or make(*given))
    fit = fs.fit(f"y ~ {term} | firm + year", d)
    for each in (fit, fit, fit.using(vcov="HC1")):
        assert_allclose(each.predict(d.loc[fit.fitted.index]), fit.fitted)
        table = each.effects()["firm"]
        table.iloc[:] = 0.0
    assert len(made) == 1


@pytest.mark.parametrize("knot", [1, np.nan])
@pytest.mark.parametrize("solved_before", [False, True])
def test_solved_levels_hide_no_change_in_a_function(knot, solved_before):
    def hinge(x):
        return np.maximum(x - knots[0], 0)

    d, knots = simulated(), [0]
    fit = fs.fit("y ~ hinge(x) | firm + year", d)
    if solved_before:
        fit.effects()
    knots[0] = knot
    with pytest.raises(fs.FastSandwichError, match="now gives other values"):
        fit.predict(d)
    knots[0] = 0
    assert_allclose(fit.predict(d.loc[fit.fitted.index]), fit.fitted)


@pytest.mark.parametrize(
    "right",
    ["x | firm[moved(z)] + year", "moved(x) | firm + year", "moved(x)", "z + offset(moved(x))"],
)
@pytest.mark.parametrize("predicted_before", [False, True])
def test_a_shifted_function_raises_and_leaves_no_wrong_levels(right, predicted_before):
    def moved(x):
        return x + shifts[0]

    d, shifts = simulated(), [1]
    fit = fs.fit(f"y ~ {right}", d)
    if predicted_before:
        fit.predict(d)
    shifts[0] = 2
    with pytest.raises(fs.FastSandwichError, match="now gives other values"):
        fit.predict(d.head())
    if right == "moved(x) | firm + year":
        with pytest.raises(fs.FastSandwichError, match="now gives other values"):
            fit.effects()
    shifts[0] = 1
    assert_allclose(fit.predict(d), fit.fitted)


def test_a_change_at_a_functions_extreme_shows_among_many_rows():
    def capped(x):
        return np.minimum(x, caps[0])

    d, caps = {"x": np.arange(50_000.0), "y": np.arange(50_000) % 7}, [np.inf]
    fit = fs.fit("y ~ capped(x)", d)
    caps[0] = 49_998
    with pytest.raises(fs.FastSandwichError, match="now gives other values"):
        fit.predict({"x": [60_000.0]})


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


@pytest.mark.parametrize("partitions", [None, 2])
def test_the_event_plot_has_time_across_and_the_reference_at_zero(ax, partitions):
    d = dd.from_pandas(simulated(), partitions) if partitions else simulated()
    fit = fs.fit("y ~ i(year) + i(year, treated, ref=2004) | firm", d, cluster="firm")
    terms = fit.terms(":treated")
    estimates, reference, *_ = fit.plot("event", ax=ax, simultaneous=True, seed=1).lines
    assert list(estimates.get_xdata()) == [2001, 2002, 2003, 2005, 2006, 2007, 2008]
    assert_allclose(estimates.get_ydata(), fit.coef[terms])
    assert reference.get_xydata().tolist() == [[2004, 0]]
    band, intervals = (np.array(lines.get_segments())[..., 1] for lines in ax.collections)
    assert_allclose(intervals, fit.coefci().loc[terms])
    together = fit.bootstrap_table(terms, simultaneous=True, seed=1)
    assert_allclose(band, together[["conf_low", "conf_high"]])


def test_the_event_plots_legend_names_each_path_as_a_table_does(ax):
    formula = "y ~ i(year, treated, ref=2004) + x:i(year, ref=2004) | firm + year"
    fit = fs.fit(formula, simulated(), cluster="firm")
    legend = fit.plot("event", ax=ax).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["year × treated", "x × year"]
    ax.clear()
    assert_allclose(fit.plot("event", "x:year", ax=ax).lines[0].get_ydata(), fit.coef.iloc[7:])


@pytest.mark.parametrize("group", ["i(treated)", "i(treated, ref=False)"])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("right", ["{} * {}", "i(year, ref=2004) + {}:{} | firm"])
def test_the_event_plot_draws_the_treated_in_any_order_of_the_factors(ax, group, order, right):
    d = simulated()
    fit = fs.fit("y ~ " + right.format(*[group, "i(year, ref=2004)"][::order]), d)
    means = d.groupby(["year", "treated"]).y.mean().unstack()
    gaps = means[True] - means[False]
    for term in (None, fit.terms("treated.*year|year.*treated")):
        ax.clear()
        assert fit.plot("event", term, ax=ax).get_xlabel() == "year"
        assert_allclose(ax.lines[0].get_ydata(), gaps.drop(2004) - gaps[2004])


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(("term", "across"), [(None, "year"), ("year", "year"), ("state", "state")])
def test_the_event_plot_puts_either_indicator_across(ax, term, across):
    fit = fs.fit("y ~ i(state):i(year, ref=2004) | firm + year", simulated())
    assert fit.plot("event", term, ax=ax).get_xlabel() == across


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("path", ["i(year, z, ref=2004)", "i(year, ref=2004):z"])
@pytest.mark.parametrize("control", ["i(many):i(year)", "i(year, ref=2004):i(many, ref=0)"])
def test_the_event_plot_leaves_out_controls_by_group_and_year(ax, path, control):
    d = simulated().assign(many=lambda d: pd.factorize(d.firm)[0] % 10)
    fit = fs.fit(f"y ~ {path} + {control} | firm", d, vcov="HC1")
    assert fit.plot("event", ax=ax).get_xlabel() == "year"
    assert [line.get_label() for line in ax.lines if "×" in line.get_label()] == ["year × z"]


def test_the_event_plot_takes_any_name_for_its_variable(ax):
    d = simulated().rename(columns={"year": "time: year"})
    fit = fs.fit("y ~ i(`time: year`, treated, ref=2004) | firm", d, cluster="firm")
    assert_allclose(fit.plot("event", ax=ax).lines[0].get_ydata(), fit.coef)


def test_the_event_plot_leaves_out_a_code_for_never(ax):
    d = simulated().assign(since=lambda d: np.where(d.treated, d.year - 2005, -1000))
    fit = fs.fit("y ~ i(since, ref=c(-1, -1000)) | firm + year", d, cluster="firm")
    estimates, reference, *_ = fit.plot("event", fit.terms("::-?[0-2]$"), ax=ax).lines
    assert list(estimates.get_xdata()) == [-2, 0, 1, 2]
    assert list(reference.get_xdata()) == [-1]


@pytest.mark.filterwarnings("ignore:Dropped")
def test_the_event_plot_draws_no_reference_that_was_separated(ax):
    d = simulated().rename(columns={"year": "the year"})
    d.loc[d["the year"] == 2004, "count"] = 0
    formula = "count ~ i(`the year`, treated, ref=2004) | firm + `the year`"
    fit = fs.fit(formula, d, family="poisson", cluster="firm")
    with pytest.warns(fs.FastSandwichWarning, match="not to the reference"):
        assert not len(fit.plot("event", ax=ax).lines[1].get_xdata())
