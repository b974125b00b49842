"""The bootstrap where it is easily wrong: ties, extreme values, sets with gaps, and its limits."""

import os
import pickle
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from refit_loop import seeded_multipliers

import fastsandwich as fs
from fastsandwich import simulate
from fastsandwich.simulate.error_model import stated_errors
from fastsandwich.simulate.intervals import Fits
from fastsandwich.simulate.methods import Method
from fastsandwich.simulate.own_design import FixedDesign

quietly = pytest.mark.filterwarnings("ignore::fastsandwich.FastSandwichWarning")
without_warning = pytest.mark.filterwarnings("error")
ALTERNATIVES = ["two-sided", "equal-tailed", "greater", "less"]
SETS_WITH_GAPS = [29, 39, 57, 104, 124, 134]  # seeds of `skewed`


def three_of_forty(slope):
    """Three clusters identify `inside`, and their signs agree in a quarter of the draws."""
    rng = np.random.default_rng(0)
    g, x = np.arange(400) // 10, rng.normal(size=400)
    data = pd.DataFrame({"g": g, "inside": x * (g < 3), "outside": x * (g >= 3)})
    data["y"] = slope * data.inside + rng.normal(size=400)
    return fs.fit("y ~ inside + outside | g", data, cluster="g")


def one_extreme_x():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": np.r_[rng.normal(size=499), 99999.0], "z": rng.normal(size=500)})
    return fs.fit("y ~ x + z", data.assign(y=0.3 * data.x + rng.normal(size=500)))


def skewed(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(6, 10)
    g = np.repeat(np.arange(count), rng.integers(2, 25, count))
    z, y = rng.normal(size=(2, len(g))) + rng.normal(size=(2, count))[:, g]
    return fs.fit("y ~ x + z", {"x": rng.lognormal(0, 1.5, count)[g], "z": z, "y": y}, cluster=g)


def test_many_ties_warn_and_print_as_a_range():
    v = seeded_multipliers("rademacher", 1, 999, 40)
    agreeing = np.sum(np.abs(v[:, :3].sum(axis=1)) == 3)
    with pytest.warns(fs.FastSandwichWarning, match="draws tie.*count_ties=True"):
        test = three_of_forty(1.0).bootstrap("inside", reps=999, seed=1)
    assert (test.pvalue, test.ties) == (0, agreeing)
    assert f"p = 0 to {agreeing / 999:.4g}" in repr(test)


@without_warning
def test_counted_ties_give_one_p_value_and_an_unbounded_set():
    test = three_of_forty(1.0).bootstrap("inside", seed=1, count_ties=True)
    assert test.pvalue == test.ties / test.reps == test.curve.min()
    assert test.set == [(-np.inf, np.inf)] and " to " not in repr(test)


def test_few_ties_warn_only_where_they_decide():
    fit = fs.fit("y ~ 1", {"y": np.sin(np.arange(10)) + 0.4})
    with warnings.catch_warnings(action="error"):
        test = fit.bootstrap("Intercept", ci=False, level=0.999)
    assert test.ties == 2
    with pytest.warns(fs.FastSandwichWarning, match="2 of 1,024 draws tie"):
        fit.bootstrap("Intercept", ci=False, level=1 - test.pvalue - 1 / 1024)


def test_a_table_prints_ranges_or_counts_the_ties():
    fit = three_of_forty(1.0)
    with pytest.warns(fs.FastSandwichWarning, match="tie"):
        strict = fit.bootstrap_table(seed=1, ci=False)
    counted = fit.bootstrap_table(seed=1, ci=False, count_ties=True)
    for column in ("p_value", "p_adjusted"):
        shown = f"{strict[column]['inside']:.4g} to {counted[column]['inside']:.4g}"
        assert shown in repr(strict) and shown in strict._repr_html_()
    draws = [fit.bootstrap(t, seed=1, count_ties=True).distribution for t in counted.index]
    reached = np.abs(draws).max(axis=0) >= abs(fit.tstat["inside"]) * (1 - 1e-9)
    assert counted.p_adjusted["inside"] == reached.mean() > 0.2
    assert repr(pickle.loads(pickle.dumps(strict))) == repr(strict)


@quietly
@pytest.mark.parametrize("slope", [10.0, 1e3, 1e6, 1e9])
def test_a_huge_t_has_the_same_ties_with_and_without_an_interval(slope):
    ties = three_of_forty(1.0).bootstrap("inside", seed=1).ties
    for ci in (True, False):
        test = three_of_forty(slope).bootstrap("inside", seed=1, ci=ci)
        assert (test.pvalue, test.ties) == (0, ties)


def test_one_extreme_x_leaves_every_draw_finite():
    fit = one_extreme_x()
    single, joint = fit.bootstrap("x", seed=1), fit.bootstrap(["x", "z"], seed=1)
    assert single.pvalue == joint.pvalue == 0 and 0.2 < single.ci[0] < single.ci[1] < 0.4
    assert np.isfinite(single.distribution).all() and np.isfinite(joint.distribution).all()


@quietly
@pytest.mark.parametrize("count_ties", [False, True])
@pytest.mark.parametrize("alternative", ALTERNATIVES)
def test_a_null_is_in_the_set_exactly_when_its_p_is_large(alternative, count_ties):
    options, with_gaps = {"alternative": alternative, "count_ties": count_ties, "level": 0.9}, 0
    for fit in map(skewed, SETS_WITH_GAPS):
        test, se = fit.bootstrap("x", **options), fit.se["x"]
        assert test.ci == (test.set[0][0], test.set[-1][1])
        assert test.disjoint == (len(test.set) > 1)
        with_gaps += test.disjoint
        ends = np.array([end for piece in test.set for end in piece if np.isfinite(end)])
        grid = test.estimate + se * np.sinh(np.linspace(-6, 6, 24))
        for null in [*(ends - 1e-7 * se), *(ends + 1e-7 * se), *grid]:
            kept = fit.bootstrap(f"x = {null}", ci=False, **options).pvalue > 0.1
            assert kept == any(low <= null <= high for low, high in test.set)
        for null, p in test.curve.iloc[10:-10].drop(test.estimate).items():
            assert (p > 0.1) == any(low <= null <= high for low, high in test.set)
    assert with_gaps


@quietly
@pytest.mark.parametrize(
    "make", [*(lambda seed=seed: skewed(seed) for seed in SETS_WITH_GAPS), one_extreme_x]
)
def test_a_simulated_width_is_that_of_the_complete_set(make):
    fit = make()
    model = fit._model.on_rows("")
    method = Method(model.estimator.name, "wild-restricted")
    errors = stated_errors(model, fs.KnownErrors(1.0))
    design = FixedDesign(model, model.position("x"), errors, [method])
    fits = Fits(design.geometry, model.solution.response[None, design.rows].copy())
    key = int(np.random.SeedSequence(3).generate_state(1, np.uint64)[0]) >> 1
    low, high = fit.bootstrap("x", reps=999, seed=3).ci
    assert fits.wild(method, 0.95, 999, key)[1][0] == pytest.approx((high - low) / 2, rel=1e-5)


def test_an_interval_keeps_about_seven_numbers_a_draw():
    fit, reps = fs.fit("score ~ STR", fs.datasets.caschools(), cluster="county"), 500_000
    fit.bootstrap("STR")
    tracemalloc.start()
    fit.bootstrap("STR", reps=reps)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 7.5 * 8 * reps


def test_own_multipliers_follow_the_categories_in_use():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": list("abcdef") * 5, "x": rng.normal(size=30), "y": rng.random(30)})
    data["ordered"] = pd.Categorical(data.g, categories=list("fzcabed"))
    v = pd.DataFrame(rng.normal(size=(50, 6)), columns=list("abcdef"))
    by_label, by_category = (
        fs.fit("y ~ x", data, cluster=cluster).bootstrap("x", multipliers=v[list(order)], ci=False)
        for cluster, order in (("g", "abcdef"), ("ordered", "fcabed"))
    )
    np.testing.assert_allclose(by_category.distribution, by_label.distribution, rtol=1e-10)


UNCOMPILED = """
import numpy as np, fastsandwich as fs
rng = np.random.default_rng(0)
data = dict(zip("yxz", rng.normal(size=(3, 140))))
fit = fs.fit("y ~ x + z", data, cluster=np.arange(140) % 70)
laws = ("rademacher", "webb", "mammen", "normal")
tests = [fit.bootstrap("x", reps=40, seed=1, multipliers=law) for law in laws]
joint = fit.bootstrap(["x", "z"], reps=40, seed=1)
methods = [("CR2", "wild"), ("CR2", "wild-restricted")]
table = fit.coverage("x", methods=methods, wild_reps=2, wild_draws=40, seed=1)
numbers = np.hstack([*([*t.distribution, *t.ci] for t in tests), joint.distribution, *table.values])
"""


def test_the_kernels_give_the_same_draws_uncompiled():
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", UNCOMPILED + "print(*numbers)"]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    exec(UNCOMPILED, compiled := {})
    uncompiled = np.array(run.stdout.split(), dtype=float)
    np.testing.assert_allclose(uncompiled, compiled["numbers"], rtol=1e-9)


def wide(n, k):
    rng = np.random.default_rng(0)
    return fs.fit_arrays(rng.normal(size=n), rng.normal(size=(n, k)), vcov="HC1")


def counted():
    data = {"y": [1.0, 3, 2, 5], "x": [0.0, 1, 2, 3], "w": [10**9] * 4}
    return fs.fit("y ~ x", data, weights="w", weight_type="frequency")


WILD = [("HC2", "wild")]


@pytest.mark.parametrize(
    ("work", "cure"),
    [
        (lambda: wide(50, 2).bootstrap("x1", reps=10**12), "Lower reps"),
        (lambda: wide(50, 2).bootstrap_table(reps=10**400), "Lower reps"),
        (lambda: wide(200_000, 2).bootstrap("x1", reps=10**7, multipliers="webb"), "Lower reps"),
        (lambda: wide(5_000, 100).bootstrap_table(reps=10**6), "fewer terms"),
        (lambda: wide(3_000, 100).bootstrap([f"x{j}" for j in range(1, 99)]), "fewer terms"),
        (lambda: counted().bootstrap("x"), "use the t"),
        (lambda: counted().coverage("x"), "subsample"),
        (lambda: wide(50, 2).coverage("x1", reps=10**12), "Lower reps"),
        (lambda: wide(50, 2).coverage("x1", wild_reps=10**12), "Lower wild_reps"),
        (lambda: wide(50, 2).coverage("x1", wild_draws=10**12, methods=WILD), "Lower wild_draws"),
        (lambda: wide(50, 2).coverage("x1", wild_draws=10**400), "Lower wild_draws"),
        (lambda: wide(50_000, 2).coverage("x1", reps=10**7), "Lower reps"),
        (lambda: simulate.coverage(simulate.cragg(), reps=10**12), "Lower reps"),
        (lambda: simulate.coverage(simulate.cragg(), wild_draws=10**7), "Lower wild_draws"),
        (lambda: simulate.coverage(simulate.cragg(10**12)), "fewer rows"),
        (lambda: simulate.coverage(simulate.angrist_pischke(10**12)), "fewer rows"),
    ],
)
def test_work_beyond_a_limit_is_refused_with_the_cure(work, cure):
    with pytest.raises(fs.FastSandwichError, match=f"beyond the limit.*{cure}"):
        work()


def test_enumeration_comes_before_the_limit_on_draws():
    assert wide(12, 1).bootstrap("x0", reps=10**12, ci=False).reps == 2**12
