"""The quick ways to adjust clusters, against the dense formulas: stacks, runs and nested levels."""

import numpy as np
import pandas as pd
import pytest
from extended import EXTENDED, Extended
from numpy.testing import assert_allclose
from routes import NO_GRAMS

import fastsandwich as fs
from fastsandwich import groups
from fastsandwich.kernels.stacks import STACK, apply_power
from fastsandwich.variance.clusters import by_levels
from fastsandwich.variance.clusters.adjusted_rows import RowAdjustment

needs_long_doubles = pytest.mark.skipif(not EXTENDED, reason="long doubles are doubles here")


@pytest.mark.both_tiers
@pytest.mark.parametrize("size", [1, 2, 7])
@pytest.mark.parametrize("power", [0.0, 0.5, 1.0])
def test_a_stack_gives_the_power_or_says_that_it_cannot(power, size):
    rng = np.random.default_rng(size)
    lowest = np.array([1, 1 - 1e-9, 0.9, 0.5, 0.05, 0.02, 1e-5, 0])
    highest = np.array([1, 1, 1.1, 9, 1, 2, 1, 1])
    values = np.linspace(lowest, highest, size).T
    axes = np.linalg.qr(rng.normal(size=(STACK, size, size)))[0]
    vectors = rng.normal(size=(STACK, 3, size))
    deficits, stacked = (
        np.moveaxis(each, 0, 2).copy()
        for each in (np.eye(size) - axes * values[:, None] @ axes.mT, vectors)
    )
    bounds = apply_power(deficits, power, stacked)

    done = bounds > 0
    assert done.tolist() == (lowest > 0.01).tolist()
    assert (bounds <= lowest).all()
    expected = (vectors @ axes)[done] * values[done, None] ** -power @ axes[done].mT
    assert_allclose(np.moveaxis(stacked, 2, 0)[done], expected, rtol=0, atol=1e-12)


WEIGHTS = {
    "none": lambda d, rng: None,
    "varied": lambda d, rng: rng.lognormal(size=len(d)),
    "by firm": lambda d, rng: rng.lognormal(sigma=2, size=len(d))[d.firm],
    "by firm, but for rounding": lambda d, rng: (d.firm + 1) * (1 + 1e-11 * d.x),
    "by state": lambda d, rng: d.state + 1.0,
}


def panel(weights, n_firms, years):
    """Unbalanced firms in no order, one of them with a single row, in four states."""
    rng = np.random.default_rng(n_firms)
    firm, year = np.divmod(np.arange(n_firms * years), years)
    d = pd.DataFrame({"firm": firm, "year": year, "state": rng.integers(4, size=n_firms)[firm]})
    d = d[(year == 0) | (firm > 0) & (rng.random(len(d)) < 0.85)].sample(frac=1, random_state=0)
    d["x"], d["z"], d["y"] = rng.lognormal(size=len(d)), *rng.normal(size=(2, len(d)))
    return d.assign(w=WEIGHTS[weights](d, rng)).reset_index(drop=True)


def fit_and_check(d, effects, cluster, vcov="CR2"):
    """Return the fit's adjustment, once its errors and dof have agreed with the dense ones."""
    kind = None if d.w.isna().all() else "sampling"
    formula = f"y ~ 0 + x + z | {' + '.join(effects)}" if effects else "y ~ 0 + x + z"
    fit = fs.fit(formula, d, vcov=vcov, cluster=cluster, weights=kind and "w")
    dummies = np.hstack([np.empty((len(d), 0)), *(pd.get_dummies(d[name]) for name in effects)])
    columns = d.y.to_numpy(), d[["x", "z"]].to_numpy(), dummies, d[cluster].to_numpy()
    oracle = Extended(*columns, kind and d.w.to_numpy(), kind)
    assert_allclose(fit.vcov, oracle.vcov(vcov).astype(float), rtol=1e-9)
    for rule in ("BM", "IK"):
        other = fit.using(dof=rule)
        assert_allclose(other.dof, oracle.dof(vcov, rule).astype(float), rtol=1e-9)
        eta = float(oracle.wishart_dof(vcov, rule, [0, 1]))
        assert_allclose(other.wald(["x", "z"]).dof_den + 1, eta, rtol=1e-9)
    return fit._model.variance.sandwich.adjustment


@needs_long_doubles
@pytest.mark.parametrize("weights", [name for name in WEIGHTS if name != "none"])
@pytest.mark.parametrize("effects", [["firm"], ["firm", "year"]], ids=" + ".join)
@pytest.mark.parametrize("short_runs", [False, True])
def test_weighted_panels_by_their_levels(weights, effects, short_runs, monkeypatch):
    if short_runs:
        monkeypatch.setattr(groups, "BLOCK_NUMBERS", 200)
        monkeypatch.setattr(by_levels, "LEVELS_TOGETHER", 2)
    adjustment = fit_and_check(panel(weights, 40, 7), effects, "state")
    assert isinstance(adjustment, by_levels.LevelAdjustment)


@needs_long_doubles
@pytest.mark.parametrize(("weights", "vcov"), [("none", "CR2"), ("none", "CR3"), ("varied", "CR2")])
@pytest.mark.parametrize("effects", [[], ["firm", "year"]], ids=" + ".join)
def test_small_clusters_run_by_run(weights, vcov, effects, monkeypatch):
    for module, name, value in [*NO_GRAMS, (groups, "BLOCK_NUMBERS", 300)]:
        monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(groups, "_ENOUGH_RUNS", 4)
    adjustment = fit_and_check(panel(weights, 50, 3), effects, "firm", vcov)
    assert isinstance(adjustment, RowAdjustment)
    assert 1 < len(adjustment.pieces) <= 50 / adjustment.covariance.width
