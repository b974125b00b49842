"""Changes to the input that must change no result, on unbalanced random panels."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastsandwich as fs

# Dummies for singletons and for nested groups have no proper variance; the slopes do.
pytestmark = pytest.mark.filterwarnings("ignore:The (estimated )?variance of")

FORMULAS = ["y ~ x + z", "y ~ x + z | firm + year"]
ROWS = [("classical", None), ("HC1", "BM"), ("HC2", "BM"), ("HC2", "Satterthwaite"), ("HC3", "BM")]
CLUSTERS = [("CR1S", None), ("CR0", "BM"), ("CR2", "BM"), ("CR2", "IK"), ("CV3", "BM")]


@pytest.fixture(params=[0, 1])
def panel(request):
    """Firms are nested in `state` and crossed with `crossed`. Firm 20 has one row."""
    rng, n = np.random.default_rng(request.param), 150
    firm = np.append(rng.integers(0, 20, n - 1), 20)
    return pd.DataFrame(rng.normal(size=(n, 3)), columns=["y", "x", "z"]).assign(
        firm=firm,
        year=rng.integers(0, 4, n),
        state=firm % 7,
        crossed=rng.integers(0, 9, n),
        w=rng.integers(1, 5, n).astype(float),
    )


def assert_same_slopes(one, other):
    for vcov, dof in CLUSTERS if one.n_clusters else ROWS:
        tables = [fit.using(vcov=vcov, dof=dof).tidy().loc[["x", "z"]] for fit in [one, other]]
        assert_allclose(*tables, rtol=1e-8, equal_nan=False, err_msg=f"{vcov} {dof}")


@pytest.mark.parametrize("cluster", [None, "state", "crossed"])
@pytest.mark.parametrize("formula", FORMULAS)
class TestInvariance:
    @pytest.mark.parametrize("factor", [1e-9, 1e9])
    @pytest.mark.parametrize("weight_type", ["analytic", "sampling"])
    def test_the_scale_of_weights(self, panel, formula, cluster, weight_type, factor):
        options = {"cluster": cluster, "weight_type": weight_type}
        assert_same_slopes(
            fs.fit(formula, panel, weights="w", **options),
            fs.fit(formula, panel, weights=panel["w"] * factor, **options),
        )

    def test_the_order_of_rows(self, panel, formula, cluster):
        assert_same_slopes(
            fs.fit(formula, panel, cluster=cluster),
            fs.fit(formula, panel.sort_values(["state", "y"]), cluster=cluster),
        )

    def test_pickling(self, panel, formula, cluster):
        fit = fs.fit(formula, panel, cluster=cluster)
        assert_same_slopes(fit, pickle.loads(pickle.dumps(fit)))

    def test_later_changes_to_the_data(self, panel, formula, cluster):
        fit, twin = (fs.fit(formula, frame, cluster=cluster) for frame in [panel, panel.copy()])
        panel.iloc[:50] = 0
        assert_same_slopes(fit, twin)


def test_clusters_of_one_row_equal_no_clusters(panel):
    alone = fs.fit("y ~ x + z", panel, cluster=np.arange(len(panel)))
    assert_allclose(alone.tidy(), fs.fit("y ~ x + z", panel).tidy(), rtol=1e-9)


def test_cv3_is_the_jackknife(panel):
    fit = fs.fit("y ~ x + z", panel, cluster="state", vcov="CV3")
    shifts = np.array(
        [fs.fit("y ~ x + z", panel[panel["state"] != s]).coef - fit.coef for s in range(7)]
    )
    assert_allclose(fit.vcov, 6 / 7 * shifts.T @ shifts, rtol=1e-9)
