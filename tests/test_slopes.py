"""Absorbed slopes on variables with a large mean, redundant ones, and ones without rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from routes import force
from scipy import linalg

import fastsandwich as fs


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    firm, t = np.divmod(np.arange(1800), 6)
    d = pd.DataFrame({"firm": firm, "t": t, "state": firm % 10, "county": firm % 250})
    d["year"], d["month"], d["day"] = 2001 + t, 202_001 + t, 20_200_101 + t
    d["tenure"] = t + rng.integers(40, size=300)[firm]
    d["x"] = rng.normal(size=1800) + rng.normal(size=10)[d.state] * t
    d["y"] = rng.normal(size=1800) + rng.normal(size=10)[d.state] * t
    return d.assign(w=rng.uniform(0.5, 2, 1800), wide=10 ** rng.uniform(-3, 3, 1800))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("weights", [None, "w", "wide"])
@pytest.mark.parametrize(
    ("raw", "centred"),
    [
        ("firm + state[[month]]", "firm + state[t]"),
        ("firm + county[[day]]", "firm + county[t]"),
        ("firm + state[[year, I(year^2)]]", "firm + state[t, I(t^2)]"),
        ("firm[month, I(month^2)]", "firm[t, I(t^2)]"),
        ("firm[year, I(year^2), I(year^3)]", "firm[t, I(t^2), I(t^3)]"),
    ],
)
def test_a_variables_origin_changes_nothing(panel, raw, centred, weights):
    a, b = (fs.fit(f"y ~ x | {effects}", panel, weights=weights) for effects in (raw, centred))
    assert a.df_resid == b.df_resid
    assert_allclose([a.coef, a.se, a.dof], [b.coef, b.se, b.dof], rtol=1e-8)


@pytest.mark.parametrize(
    ("raw", "kept"),
    [
        ("firm[month, tenure]", "firm[t]"),
        ("firm[I(month / 12), tenure]", "firm[t]"),
        ("firm[year, I(year^2), I(t^2)]", "firm[t, I(t^2)]"),
        ("firm[year, I(year^2), I(year^3), I(year^4)]", "firm[t, I(t^2), I(t^3)]"),
    ],
)
def test_a_slope_within_rounding_of_the_earlier_ones_is_left_out_with_a_warning(panel, raw, kept):
    with pytest.warns(fs.FastSandwichWarning, match="slope was left out"):
        fit = fs.fit(f"y ~ x | {raw}", panel, weights="w")
    assert_allclose(fit.se, fs.fit(f"y ~ x | {kept}", panel, weights="w").se, rtol=1e-8)


def test_a_slope_that_is_nearly_redundant_is_refused(panel):
    with pytest.raises(fs.FastSandwichError, match="Centre its variable"):
        fs.fit("y ~ x | firm[month] + state[[I(month^2)]]", panel)


def test_crv1_counts_no_slope_for_a_unit_of_one_row(panel):
    d = panel[(panel.firm < 60) | (panel.t == 0)]
    # The firms cross these clusters, so CRV1 counts all that CR1S does.
    fit = fs.fit("y ~ x | firm[year]", d, cluster="t", vcov="CRV1")
    assert_allclose(fit.se, fit.using(vcov="CR1S").se, rtol=1e-12)


@pytest.mark.filterwarnings("ignore::fastsandwich.FastSandwichWarning")
@pytest.mark.parametrize("route", [None, "Lanczos, conjugate gradients"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("absorbed", "written"),
    [
        ("x | state:t + firm[[post]]", "x + C(firm):post | state:t"),
        ("x | firm + state[post]", "x + C(state):post | firm"),
        ("x | state:t + firm[post]", "x + C(firm) + C(firm):post | state:t"),
        ("x | firm[[size]]", "x + C(firm):size"),
    ],
)
def test_slopes_that_are_empty_or_constant_in_some_levels(
    panel, absorbed, written, weights, route, monkeypatch
):
    d = panel[panel.firm < 28].assign(size=panel.firm + 5.0)
    d["post"] = 1.0 * (d.t > 2) * (d.state < 3)
    if route:
        force(route, monkeypatch)
    a, b = (fs.fit(f"y ~ {right}", d, weights=weights) for right in (absorbed, written))
    assert a.df_resid == b.df_resid
    assert_allclose([a.r2, a.adj_r2, a.sigma], [b.r2, b.adj_r2, b.sigma], rtol=1e-8)
    assert_allclose(a.tidy().loc["x"], b.tidy().loc["x"], rtol=1e-8)


def random_effects(d, rng):
    """The text of up to three factors with intercepts, slopes or both, and their columns."""
    parts, columns, has_intercepts = [], [], False
    for factor in rng.choice(["firm", "t", "state", "cell"], rng.integers(1, 4), replace=False):
        dummies = pd.get_dummies(d[factor]).to_numpy(float)
        slopes = rng.choice(["year", "z", "post", "size"], rng.integers(1, 3), replace=False)
        form = rng.choice(["{0}", "{0}[{1}]", "{0}[[{1}]]"])
        parts.append(form.format(factor, ", ".join(slopes)))
        if "[[" not in form:
            columns.append(dummies)
            has_intercepts = True
        if "[" in form:
            columns += [dummies * d[[slope]].to_numpy() for slope in slopes]
    if not has_intercepts:
        columns.append(np.ones((len(d), 1)))
    return " + ".join(parts), np.hstack(columns)


@pytest.mark.filterwarnings("ignore::fastsandwich.FastSandwichWarning")
@pytest.mark.parametrize("seed", range(60))
def test_any_mix_of_slopes_is_the_regression_on_their_span(panel, seed):
    rng = np.random.default_rng(seed)
    d = panel[:240].sample(210, random_state=seed, ignore_index=True)
    d = d.assign(z=rng.normal(size=210), cell=rng.integers(5, size=210), size=np.sin(d.firm))
    d["post"] = 1.0 * (d.t > 2) * (d.firm % 3 == 0)
    effects, columns = random_effects(d, rng)
    lengths = np.linalg.norm(columns, axis=0)
    span = linalg.orth(columns[:, lengths > 0] / lengths[lengths > 0], rcond=1e-11)
    options = {"vcov": ["HC1", "HC2"][seed % 2], "weights": d.w if seed % 3 else None}
    options["cluster"] = [None, d.state, d.t, d.firm, None][seed % 5]
    absorbed = fs.fit(f"y ~ x | {effects}", d, **options)
    written = fs.fit_arrays(d.y, np.column_stack([d.x, span]), **options)
    assert absorbed.df_resid == written.df_resid
    assert_allclose(absorbed.tidy().loc["x"], written.tidy().iloc[0], rtol=1e-8)
