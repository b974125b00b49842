"""No t, dof or p depends on a column's units, or on whether an effect is absorbed."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastsandwich as fs

pytestmark = pytest.mark.filterwarnings("ignore::fastsandwich.FastSandwichWarning")

METHODS = [
    {"vcov": "classical"},
    {"vcov": "HC2"},
    {"vcov": "HC4", "dof": "Satterthwaite", "weights": "w"},
    {"vcov": "HC2", "weights": "w", "weight_type": "sampling"},
    {"vcov": "CR1S", "cluster": "state"},
    {"vcov": "CR2", "cluster": "state"},
    {"vcov": "CR2", "cluster": "state", "weights": "w"},
    {"vcov": "CR2", "cluster": "year", "dof": "IK", "weights": "w"},
    {"vcov": "CV3", "cluster": "firm", "dof": "BM", "weights": "count", "weight_type": "frequency"},
    {"vcov": "CR1S", "cluster": ["state", "year"]},
    {"vcov": "CR0", "cluster": ["firm", "year", "shift"], "weights": "w"},
]
# Raw years are the slope, and two of the firms have one row and two.
WRITTEN_OUT = {
    "year": "C(year)",
    "firm + year": "C(firm) + C(year)",
    "firm + state:year + shift": "C(firm) + C(state):C(year) + C(shift)",
    "firm[year]": "C(firm) + C(firm):year",
    "firm[year] + year": "C(firm) + C(firm):year + C(year)",
    "firm[[v]] + shift": "C(firm):v + C(shift)",
    "firm[[v]]": "C(firm):v",
    "firm + firm[[v]] + state[year, v]": "C(firm) + C(firm):v + C(state):year",
}


@pytest.fixture(params=[0, 1])
def panel(request):
    rng = np.random.default_rng(request.param)
    firm = np.r_[rng.integers(18, size=200), 18, 19, 19]
    n = len(firm)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["y", "x", "z", "v"])
    data["y"] += rng.normal(size=20)[firm] * data["x"]
    return data.assign(
        firm=firm,
        state=firm % 6,
        year=2010 + rng.integers(6, size=n),
        shift=rng.integers(4, size=n),
        w=rng.lognormal(size=n),
        count=rng.integers(1, 4, n),
    )


def results(fit):
    tests = fit.contrast(["x", "z"])[["statistic", "dof", "p_value"]]
    joint = fit.wald(["x", "z"])
    numbers = [*tests.to_numpy().ravel(), joint.statistic, joint.dof_den, fit.df_resid, fit.r2]
    if fit._model.sandwich is None:
        return numbers
    return [*numbers, *fit.bootstrap("x", reps=20, seed=1, ci=False).distribution]


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_column_s_units(panel, method):
    rng = np.random.default_rng(0)
    for formula in ("y ~ x + z + v + C(year)", "y ~ x + z | firm[v] + year"):
        expected = results(fs.fit(formula, panel, **method))
        for _ in range(2):
            units = {name: panel[name] * 10 ** rng.uniform(-30, 30) for name in "yxzvw"}
            assert_allclose(
                results(fs.fit(formula, panel.assign(**units), **method)), expected, 1e-8
            )


@pytest.mark.parametrize("effects", WRITTEN_OUT)
def test_absorbed_or_written_out(panel, effects):
    for method in METHODS:
        absorbed = fs.fit(f"y ~ x + z | {effects}", panel, **method)
        written = fs.fit(f"y ~ x + z + {WRITTEN_OUT[effects]}", panel, **method)
        assert_allclose(results(absorbed), results(written), 1e-8, err_msg=str(method))
        for name in ("fitted", "leverage"):
            assert_allclose(getattr(absorbed, name), getattr(written, name), atol=1e-8)
