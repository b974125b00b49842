"""The bootstrap on random hard designs, against a refit loop in 60 digits.

Design number i is the same in every run. FASTSANDWICH_DESIGNS=N runs the first N.
"""

import decimal
import os
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from refit_loop import DIGITS, Regression, seeded_multipliers

import fastsandwich as fs
from fastsandwich.wild import forms, statistics

pytestmark = pytest.mark.filterwarnings("ignore::fastsandwich.FastSandwichWarning")
DESIGNS = range(int(os.environ.get("FASTSANDWICH_DESIGNS", 24)))
EPS = np.finfo(float).eps
REPS = 32
# The package takes a smaller 1 − h for zero from 1e-11 down, and the loop does not.
SMALLEST_GAP = 3e-10
ROW_ESTIMATORS = ["HC0", "HC1", "HC2", "HC2", "HC3", "HC4", "HC4m", "HC5"]
CLUSTER_ESTIMATORS = ["CR0", "CR1", "CR1S", "CRV1", "CR2", "CR2", "CR2", "CR3", "CV3"]
CLUSTER_SIZES = {
    "rows": lambda rng: np.full(rng.integers(7, 12), 4),
    "five": lambda rng: rng.integers(4, 9, 5),
    "few": lambda rng: rng.integers(2, 7, rng.integers(7, 11)),
    "many": lambda rng: rng.integers(2, 4, rng.integers(22, 30)),
    "one large, many single": lambda rng: np.r_[10, rng.integers(1, 3, 25)],
    "past one word of signs": lambda rng: rng.integers(1, 3, 66),
}


@dataclass(frozen=True)
class Recipe:
    """One cell of the cross product."""

    shape: str
    vcov: str
    weight_type: str | None
    orders_of_weight: int
    absorbed: tuple[str, ...]
    gap: float  # about 1 − h of the most extreme row
    x_in_three_clusters: bool
    slope: float
    impose_null: bool
    residuals: str
    law: str
    alternative: str
    count_ties: bool


def draw_recipe(rng):
    def pick(*options):
        return options[rng.integers(len(options))]

    shape = pick("rows", *CLUSTER_SIZES)
    return Recipe(
        shape=shape,
        vcov=pick(*(ROW_ESTIMATORS if shape == "rows" else CLUSTER_ESTIMATORS)),
        weight_type=pick(None, "analytic", "sampling", "frequency"),
        orders_of_weight=pick(1, 8),
        absorbed=pick((), (), (), ("g",), ("t",), ("g", "t"), ("t", "f")),
        gap=pick(1, 1, 1e-3, 1e-6, 1e-9),
        x_in_three_clusters=pick(False, False, False, True),
        slope=pick(0.3, 0.3, 3000.0),
        impose_null=pick(True, True, False),
        residuals=pick("ols", "ols", "jackknife"),
        law=pick("rademacher", "rademacher", "supplied", "supplied", "webb", "mammen", "normal"),
        alternative=pick("two-sided", "two-sided", "equal-tailed", "greater", "less"),
        count_ties=pick(False, True),
    )


def draw_data(recipe, rng):
    sizes = CLUSTER_SIZES[recipe.shape](rng)
    if recipe.x_in_three_clusters:
        sizes[:3] = np.maximum(sizes[:3], 3)
    g = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    n = len(g)
    data = pd.DataFrame({"g": g, "t": rng.permutation(n) % 4, "f": rng.permutation(n) % 3})
    w = 10 ** (recipe.orders_of_weight * rng.random(n))
    if recipe.weight_type == "frequency":
        # Without clusters, the loop writes out every copy.
        w = rng.integers(1, 3, n) if recipe.shape == "rows" else np.round(w)
    data["w"] = w.astype(float) if recipe.weight_type else 1.0
    x, z = rng.lognormal(size=n), rng.normal(size=n)
    if recipe.x_in_three_clusters:
        x, z = x * (g < 3), z * (g >= 3)
    if recipe.gap < 1:
        column = x if rng.random() < 0.7 else z
        row = rng.choice(np.flatnonzero(column))
        column[row] = np.sqrt(data.w @ column**2 / data.w[row] / recipe.gap)
    errors = rng.normal(size=len(sizes))[g] + rng.normal(size=n)
    return data.assign(x=x, z=z, y=recipe.slope * x + errors)


class Case:
    """A design, fitted by the package and by the loop."""

    def __init__(self, recipe, rng):
        self.recipe, data = recipe, draw_data(recipe, rng)
        clustered = recipe.shape != "rows"
        dummies = [pd.get_dummies(data[name]).to_numpy(float) for name in recipe.absorbed]
        unnested = sum(data[name].max() for name in recipe.absorbed if name != "g")
        self.loop = Regression(
            y=data.y.to_numpy(),
            X=data[["x", "z"]].to_numpy(),
            dummies=np.hstack([np.ones((len(data), 1)), *dummies]),
            cluster=data.g.to_numpy() if clustered else None,
            weights=data.w.to_numpy(),
            weight_type=recipe.weight_type,
            vcov=recipe.vcov,
            unnested_rank=3 + unnested,
        )
        jackknife = recipe.residuals == "jackknife"
        self.single = self.loop.bootstrap([[1, 0]], recipe.impose_null, jackknife)
        self.joint = self.loop.bootstrap([[1, 0], [1, 1]], recipe.impose_null, jackknife)
        self.data, self.clustered = data, clustered
        self.t = self.loop.observed([[1, 0]], [0])
        self.residuals = (self.loop.M @ self.loop.y).astype(float)

        n_clusters = len(self.loop.groups)
        self.options = {"impose_null": recipe.impose_null, "residuals": recipe.residuals}
        if recipe.law == "supplied":
            self.v = rng.choice([-1.0, 1.0], (REPS, n_clusters))
            self.v[:2] = [[1], [-1]]
            self.options["multipliers"] = self.v * 10.0 ** rng.choice([-12, 0, 0])
        else:
            self.v = seeded_multipliers(recipe.law, 7, REPS, n_clusters)
            self.options |= {"multipliers": recipe.law, "reps": REPS, "seed": 7}

    def fit(self):
        recipe = self.recipe
        return fs.fit(
            " | ".join(filter(None, ["y ~ x + z", " + ".join(recipe.absorbed)])),
            self.data,
            vcov=recipe.vcov,
            cluster="g" if self.clustered else None,
            weights="w" if recipe.weight_type else None,
            weight_type=recipe.weight_type,
        )

    @cached_property
    def tolerance(self):
        """What doubles leave open: eps in 1 − h, eps |y| in a residual, and eps |β| in β − null."""
        y = self.loop.y.astype(float)
        magnifications = [
            1 / self.loop.smallest_gap,
            np.linalg.norm(y) / np.linalg.norm(self.residuals),
            abs(self.t),
        ]
        return 1e-10 + 30 * EPS * sum(magnifications)

    def assert_draws(self, found, expected):
        finite = np.isfinite(expected.values)
        np.testing.assert_array_equal(found[~finite], expected.values[~finite])
        values, errors = expected.values[finite], expected.errors[finite]
        # A draw whose scores happen to cancel magnifies their errors.
        magnified = np.maximum(np.median(errors) / np.maximum(errors, 1e-300), 1)
        misses = np.abs(found[finite] - values) / (1 + np.abs(values)) / magnified
        assert misses.max() <= self.tolerance, self.recipe


def make_case(number):
    rng = np.random.default_rng(number)
    recipe = draw_recipe(rng)
    while (case := Case(recipe, rng)).loop.smallest_gap < SMALLEST_GAP:
        if rng.random() < 0.2:
            recipe = draw_recipe(rng)
    return case


@pytest.fixture(scope="module", params=DESIGNS)
def case(request):
    with decimal.localcontext(DIGITS):
        yield make_case(request.param)


def p_range(draws, observed, alternative, margin):
    """The least and the most that p can be, if draws within the margin may fall either way."""
    if alternative == "two-sided":
        draws, observed = np.abs(draws), abs(observed)
    gaps = (draws - observed) / (1 + abs(observed))
    above = np.array([np.mean(gaps > margin), np.mean(gaps >= -margin)])
    below = 1 - above[::-1]
    tails = {"less": below, "equal-tailed": np.minimum(2 * np.minimum(above, below), 1)}
    return tails.get(alternative, above)


def exact_ties(draws, observed):
    return np.sum(np.abs(np.abs(draws) - abs(observed)) <= 4 * EPS * abs(observed))


def force(monkeypatch, route):
    chosen = forms.direct_clusters

    def direct_clusters(series, n_contrasts):
        direct = chosen(series, n_contrasts)
        return direct | (np.arange(len(direct)) % (1 if route == "direct" else 3) == 0)

    if route == "curves":
        monkeypatch.setattr(statistics, "_LARGEST_MERGED_T", 0.0)
    elif route != "chosen":
        monkeypatch.setattr(forms, "direct_clusters", direct_clusters)


@pytest.mark.parametrize("null", [0.0, 0.25])
def test_the_draws_of_one_hypothesis(case, null, monkeypatch):
    fit, expected = case.fit(), case.single([null], case.v)
    observed = case.loop.observed([[1, 0]], [null])
    for route in ("chosen", "direct", "partly direct", "curves"):
        with monkeypatch.context() as patch:
            force(patch, route)
            tests = [fit.bootstrap(f"x = {null}", ci=ci, **case.options) for ci in (False, True)]
        for test in tests:
            assert test.statistic == pytest.approx(observed, rel=case.tolerance), case.recipe
            case.assert_draws(test.distribution, expected)
            assert test.ties >= exact_ties(expected.values, observed), case.recipe
        assert (tests[0].pvalue, tests[0].ties) == (tests[1].pvalue, tests[1].ties), case.recipe


def test_the_draws_of_a_joint_test(case, monkeypatch, request):
    fit, nulls = case.fit(), [case.recipe.slope, case.recipe.slope + 0.5]
    hypotheses = [f"x = {nulls[0]}", f"x + z = {nulls[1]}"]
    expected = case.joint(nulls, case.v)
    observed = case.loop.observed([[1, 0], [1, 1]], nulls)
    wald = fit.wald(hypotheses, test="F").statistic
    if np.isnan(wald):
        pytest.skip("the observed covariance is singular in doubles")
    if case.recipe.gap < 1 and abs(wald / observed - 1) > case.tolerance:
        reason = "the fit's own F loses digits to an ill-conditioned covariance"
        request.applymarker(pytest.mark.xfail(strict=False, reason=reason))
    for route in ("chosen", "direct", "partly direct"):
        with monkeypatch.context() as patch:
            force(patch, route)
            test = fit.bootstrap(hypotheses, **case.options)
        case.assert_draws(test.distribution, expected)
        assert test.ties >= exact_ties(expected.values, observed), case.recipe


def test_the_set_holds_the_nulls_that_the_loop_keeps(case):
    fit, recipe = case.fit(), case.recipe
    options = {"alternative": recipe.alternative, "count_ties": recipe.count_ties, "level": 0.8}
    pieces = fit.bootstrap("x", **options, **case.options).set
    estimate, se = fit.coef["x"], fit.se["x"]
    ends = np.array([end for piece in pieces for end in piece if np.isfinite(end)])
    step = 1e-3 * (se + np.abs(ends - estimate))
    spread = estimate + se * np.array([-300, -9, -3, -1, 0.1, 1, 3, 9, 300])
    for null in [*(ends - step), *(ends + step), *(ends[1:] + ends[:-1]) / 2, *spread]:
        draws = case.single([null], case.v).values
        observed = case.loop.observed([[1, 0]], [null])
        least, most = p_range(draws, observed, recipe.alternative, 1e-9 + case.tolerance)
        if any(low <= null <= high for low, high in pieces):
            assert most > 0.2, (recipe, null)
        else:
            assert least <= 0.2, (recipe, null)
