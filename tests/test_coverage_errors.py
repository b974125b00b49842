"""`Fit.coverage` with its default errors, against the true coverage on panels."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from dense import Dense
from scipy import stats

import fastsandwich as fs
from fastsandwich.simulate.error_model import estimate_sd, fitted_errors
from fastsandwich.simulate.intervals import Fits
from fastsandwich.simulate.methods import Method
from fastsandwich.simulate.own_design import FixedDesign

METHODS = [("classical", "residual"), ("CRV1", "clusters"), ("CR2", "BM")]
PROCESSES = {"independent": 0.0, "AR(1)": 0.7, "random walk": 1.0, "cluster effects": 0.0}


@dataclass(frozen=True)
class Panel:
    """States over years, with a regressor x and a control z."""

    regressor: str = "law"
    absorbed: tuple[str, ...] = ("state", "year")
    states: int = 20
    treated: int = 4
    years: int = 12
    unbalanced: bool = False
    weight_type: str | None = None

    def frame(self, rng):
        state, year = np.divmod(np.arange(self.states * self.years), self.years)
        start = rng.integers(2, self.years - 1, self.states)[state]
        x = {
            "law": (state < self.treated) & (year >= self.years // 2),
            "staggered": (state < self.treated) & (year >= start),
            "by state": state < self.treated,
            "drifting": rng.normal(size=(self.states, self.years)).cumsum(axis=1).ravel(),
        }[self.regressor]
        data = pd.DataFrame({"state": state, "year": year, "x": 1.0 * x})
        data["z"] = rng.normal(size=len(data))
        data["w"] = 1.0
        if self.weight_type:
            data["w"] = rng.lognormal(0, 0.6, self.states)[state] * rng.uniform(0.5, 2, len(data))
        if self.unbalanced:
            kept = rng.random(len(data)) < rng.uniform(0.4, 1, self.states)[state]
            data = data[kept].sample(frac=1, random_state=1)
        return data

    def errors(self, process, data, rng, count):
        u = rng.normal(size=(count, self.states, self.years))
        for year in range(1, self.years):
            u[..., year] += PROCESSES[process] * u[..., year - 1]
        if process == "cluster effects":
            u += rng.normal(size=(count, self.states, 1))
        return u[:, data.state, data.year]

    def fit(self, data):
        formula = " | ".join(filter(None, ["y ~ x + z", " + ".join(self.absorbed)]))
        weights = {"weights": "w", "weight_type": self.weight_type} if self.weight_type else {}
        return fs.fit(formula, data, cluster="state", **weights)

    def dense(self, data):
        dummies = [pd.get_dummies(data[name], drop_first=True) for name in self.absorbed]
        X = np.column_stack([data.x, data.z, np.ones(len(data)), *dummies]).astype(float)
        return Dense(np.zeros(len(X)), X, data.state, data.w.to_numpy(), self.weight_type)

    def true_coverage(self, data, errors):
        """By the dense formulas, on every row of `errors`."""
        dense = self.dense(data)
        if self.weight_type == "analytic":
            errors = errors * np.sqrt(data.w.to_numpy())
        estimates, u = errors @ dense.L[0], errors @ dense.M.T
        n, k, g = dense.n, dense.k, len(dense.groups)

        def clustered(vcov):
            weights = [dense.L[0, s] @ dense.adjustment(vcov, s) for s in dense.groups]
            return sum((u[:, s] @ a) ** 2 for s, a in zip(dense.groups, weights, strict=True))

        unnested = k - (g - 1) if "state" in self.absorbed else k
        intervals = [
            (u**2 @ dense.w / (n - k) * dense.bread[0, 0], n - k),
            (clustered("CR0") * g / (g - 1) * (n - 1) / (n - unnested), g - 1),
            (clustered("CR2"), dense.dof("CR2", dense.omega("BM"))[0]),
        ]
        return [np.mean(estimates**2 <= v * stats.t.ppf(0.975, dof) ** 2) for v, dof in intervals]


PANELS = {
    "four treated": Panel(),
    "two treated": Panel(treated=2),
    "no year effects": Panel(absorbed=("state",), treated=8),
    "no effects": Panel(absorbed=()),
    "staggered, unbalanced, shuffled": Panel("staggered", treated=10, unbalanced=True),
    "treated by state, weighted": Panel("by state", ("year",), 20, 7, 8, True, "sampling"),
    "drifting x, weighted": Panel("drifting", states=12, years=16, weight_type="analytic"),
}


def said_and_true(panel, process, seed=0):
    rng = np.random.default_rng(seed)
    data = panel.frame(rng)
    errors = panel.errors(process, data, rng, 4000)
    fits = [panel.fit(data.assign(y=y)) for y in errors[:20]]
    tables = [fit.coverage("x", methods=METHODS, reps=300, seed=i) for i, fit in enumerate(fits)]
    return np.mean([table.coverage for table in tables], axis=0), panel.true_coverage(data, errors)


@pytest.mark.filterwarnings("ignore:The simulated errors may not")
@pytest.mark.parametrize("process", PROCESSES)
@pytest.mark.parametrize("panel", PANELS)
def test_the_figures_are_within_six_points_of_the_truth(panel, process):
    said, true = said_and_true(PANELS[panel], process)
    assert said == pytest.approx(true, abs=0.06)


def drifting(panel=PANELS["four treated"]):
    rng = np.random.default_rng(0)
    data = panel.frame(rng)
    return data.assign(y=panel.errors("random walk", data, rng, 1)[0])


@pytest.mark.filterwarnings("error")
def test_the_note_names_the_model_and_its_spread():
    fit = Panel().fit(drifting())
    note = fit.coverage("x", methods=METHODS, reps=10, seed=1).attrs["note"]
    assert "dependent within clusters" in note and f"standard error is {fit.se['x']:.3g}" in note


def test_errors_of_another_spread_than_the_fit_shows_are_warned_of():
    fit = Panel().fit(drifting())
    sd = fit.using(vcov="classical").se["x"]
    with pytest.warns(fs.FastSandwichWarning, match=f"standard deviation of {sd:.3g}"):
        fit.coverage("x", errors=fs.KnownErrors(fit.sigma**2), methods=METHODS, reps=10)


@pytest.mark.parametrize("panel", ["four treated", "no effects"])
def test_the_fitted_errors_depend_on_no_order_unit_or_way_of_writing(panel):
    panel = PANELS[panel]
    data = drifting(panel)
    data["copies"] = 1 + data.index % 3
    dummies = "".join(f" + C({name})" for name in panel.absorbed)

    def spread(fit):
        errors = fitted_errors(fit._model, "x")
        return estimate_sd(fit._model, fit._model.position("x"), errors)

    repeated = data.loc[data.index.repeat(data.copies)]
    with warnings.catch_warnings(action="ignore", category=fs.FastSandwichWarning):
        options = {"cluster": "state", "weights": "copies", "weight_type": "frequency"}
        counted = fs.fit(f"y ~ x + z{dummies}", data, **options)
    expected = spread(panel.fit(repeated))
    assert spread(counted) == pytest.approx(expected, rel=1e-8)
    other = repeated.sample(frac=1, random_state=0).assign(x=lambda d: 1e9 * d.x)
    assert 1e9 * spread(panel.fit(other)) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("absorbed", [(), ("state", "year"), ("year",)])
@pytest.mark.parametrize("weight_type", [None, "sampling"])
def test_the_oracle_and_the_draws_follow_the_fitted_errors(absorbed, weight_type):
    panel = Panel(absorbed=absorbed, states=8, weight_type=weight_type)
    data, oracle = drifting(panel), Method("CR2", "oracle")
    model = panel.fit(data)._model
    errors = fitted_errors(model, "x")
    design = FixedDesign(model, model.position("x"), errors, [oracle])
    dense, root = panel.dense(data), np.sqrt(data.w.to_numpy())
    omega = np.diag(errors.variance) + dense.same * np.outer(errors.shock, errors.shock)
    omega /= np.outer(root, root)
    assert design.geometry.dofs[oracle] == pytest.approx(dense.dof("CR2", omega)[0], rel=1e-8)
    sd = np.sqrt(dense.L[0] @ omega @ dense.L[0])
    assert estimate_sd(model, model.position("x"), errors) == pytest.approx(sd, rel=1e-10)
    estimates = Fits(*design(np.random.default_rng(0), 10_000)).estimates
    assert estimates.std() == pytest.approx(sd, rel=0.03)
