"""Several clusterings, where the inclusion-exclusion sum need not be positive."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastsandwich as fs

pytestmark = pytest.mark.filterwarnings("ignore::fastsandwich.FastSandwichWarning")


def sample(seed, n=120):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["y", "x", "z", "v"])
    return data.assign(
        **{name: rng.integers(g, size=n) for name, g in zip("abc", (4, 5, 3), strict=True)}
    )


def by_the_formula(data, ways):
    """Return the CR0 sum and its one-way terms."""
    X = np.column_stack([np.ones(len(data)), data[["x", "z", "v"]]])
    influence = np.linalg.pinv(X).T
    scores = pd.DataFrame(influence * (data["y"] - X @ (data["y"] @ influence)).to_numpy()[:, None])
    parts = {}
    for size in range(1, len(ways) + 1):
        for subset in combinations(ways, size):
            sums = scores.groupby([data[name] for name in subset]).sum().to_numpy()
            parts[subset] = (-1) ** (size + 1) * sums.T @ sums
    return sum(parts.values()), [parts[name,] for name in ways]


@pytest.mark.parametrize("ways", [["a", "b"], ["a", "b", "c"]])
def test_each_contrast_keeps_the_formula_or_gets_the_largest_one_way_variance(ways):
    replaced = 0
    for seed in range(15):
        data = sample(seed)
        total, one_way = by_the_formula(data, ways)
        fit = fs.fit("y ~ x + z + v", data, cluster=ways, vcov="CR0")
        weights = np.vstack([np.eye(4), [0, 1, -1, 2]])
        formula, *parts = (np.diag(weights @ part @ weights.T) for part in (total, *one_way))
        expected = np.where(formula > 0, formula, np.max(parts, axis=0))
        assert_allclose(fit.contrast(weights)["std_error"] ** 2, expected, rtol=1e-9)
        assert_allclose(fit.vcov, total + np.diag(expected[:4] - formula[:4]), rtol=1e-9)
        assert ("The multiway variance of" in str(fit)) == (formula[:4] <= 0).any()
        replaced += np.count_nonzero(formula <= 0)
    assert replaced > 3


def test_a_replaced_variance_is_named_in_a_warning():
    seed = next(s for s in range(50) if by_the_formula(sample(s), ["a", "b"])[0][1, 1] < 0)
    with pytest.warns(fs.FastSandwichWarning, match="'x'.* largest one-way variance"):
        fit = fs.fit("y ~ x + z + v", sample(seed), cluster=["a", "b"], vcov="CR0")
    assert fit.wald("x").pvalue == pytest.approx(fit.pvalue["x"])


def test_a_joint_test_needs_a_positive_definite_block():
    outcomes = set()
    for seed in range(15):
        data = sample(seed)
        block = by_the_formula(data, ["a", "b"])[0][1:3, 1:3]
        fit = fs.fit("y ~ x + z + v", data, cluster=["a", "b"], vcov="CR0")
        test, slopes = fit.wald(["x", "z"], test="chi2"), fit.coef[["x", "z"]]
        outcomes.add(definite := np.linalg.eigvalsh(block)[0] > 0)
        if definite:
            assert test.statistic == pytest.approx(slopes @ np.linalg.solve(block, slopes))
        else:
            assert np.isnan(test.pvalue) and "not positive definite" in test.reason
    assert outcomes == {True, False}
