"""Identities that hold for a comparison of two means."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastsandwich as fs

ARMS = [(27, 3), (2, 9), (15, 15)]


def experiment(n0, n1):
    rng = np.random.default_rng(n0)
    control, treated = rng.normal(0, 0.5, n0), rng.normal(1, 2, n1)
    data = pd.DataFrame({"y": np.append(control, treated), "d": np.repeat([0, 1], [n0, n1])})
    return fs.fit("y ~ d", data), control, treated


def neyman(control, treated):
    return control.var(ddof=1) / len(control) + treated.var(ddof=1) / len(treated)


@pytest.mark.parametrize("vcov", ["HC2", "Neyman"])
@pytest.mark.parametrize(("n0", "n1"), ARMS)
def test_hc2_is_neymans_variance(n0, n1, vcov):
    fit, *arms = experiment(n0, n1)
    assert fit.using(vcov=vcov).se["d"] ** 2 == pytest.approx(neyman(*arms), rel=1e-12)


@pytest.mark.parametrize(("n0", "n1"), ARMS)
def test_hc1_is_neymans_variance_just_when_the_arms_are_equal(n0, n1):
    fit, *arms = experiment(n0, n1)
    equal = fit.using(vcov="HC1").se["d"] ** 2 == pytest.approx(neyman(*arms), rel=1e-12)
    assert equal == (n0 == n1)


@pytest.mark.parametrize("spread", [0.0, 2.0])
def test_hc2_is_conservative_over_all_assignments(spread):
    """The mean estimate exceeds the true variance by the variance of the effects over n."""
    n, rng = 8, np.random.default_rng(0)
    untreated, effect = rng.normal(size=n), 1 + spread * rng.normal(size=n)
    assignments = [np.isin(np.arange(n), chosen) for chosen in combinations(range(n), 3)]
    fits = [fs.fit("y ~ d", {"y": untreated + d * effect, "d": d * 1.0}) for d in assignments]
    excess = np.mean([f.se["d"] ** 2 for f in fits]) - np.var([f.coef["d"] for f in fits])
    assert excess == pytest.approx(effect.var(ddof=1) / n, abs=1e-12)


@pytest.mark.parametrize(("n0", "n1"), ARMS)
def test_bm_is_equation_2_6_of_imbens_and_kolesar(n0, n1):
    expected = (n0 + n1) ** 2 * (n0 - 1) * (n1 - 1) / (n1**2 * (n1 - 1) + n0**2 * (n0 - 1))
    fit = experiment(n0, n1)[0]
    assert fit.dof["d"] == pytest.approx(expected, rel=1e-10)
    widening = stats.t.ppf(0.975, expected) / stats.norm.ppf(0.975)
    assert fit.adjusted_se["d"] == pytest.approx(fit.se["d"] * widening, rel=1e-9)


@pytest.mark.parametrize(("n0", "n1"), ARMS)
def test_welch_is_scipys_test(n0, n1):
    fit, control, treated = experiment(n0, n1)
    test = stats.ttest_ind(treated, control, equal_var=False)
    expected = [test.statistic, test.df, test.pvalue, *test.confidence_interval()]
    found = fit.using(dof="Welch").tidy().loc["d", "statistic":]
    assert list(found) == pytest.approx(expected, rel=1e-9)
