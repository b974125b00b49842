"""Several outcomes and groups in one call: each fit is its own `fit`."""

import io
import json
import pickle
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import routes
from numpy.testing import assert_allclose

import fastsandwich as fs
from fastsandwich import solver
from fastsandwich.cli import main
from fastsandwich.distribution.cluster_sums import ClusterSums
from fastsandwich.estimation import least_squares
from fastsandwich.partitioned import model as partitioned_model
from fastsandwich.variance import clusters

OUTCOMES = ["a", "b", "holes", "same_holes", "lost_cluster", "lost_level", "huge_mean", "exact"]
LEFT = " + ".join(OUTCOMES)
pytestmark = pytest.mark.filterwarnings("ignore::fastsandwich.FastSandwichWarning")


@pytest.fixture(scope="module")
def d():
    rng, n = np.random.default_rng(0), 900
    d = pd.DataFrame({"x": rng.lognormal(size=n), "z": rng.normal(size=n)})
    d["g"], d["year"] = rng.integers(9, size=n), rng.integers(4, size=n)
    d["firm"] = 3 * d.g + rng.integers(3, size=n)
    d["arm"], d["sex"] = rng.choice(list("pqr"), n), rng.choice(["f", "m"], n)
    d.loc[(d.sex == "m") & (d.arm == "r"), "arm"] = "q"
    d["w"] = rng.integers(4, size=n)
    for name in OUTCOMES:
        d[name] = d.x + rng.normal(size=9)[d.g] + rng.normal(size=n) * d.x
    d.loc[rng.random(n) < 0.2, ["holes", "same_holes"]] = np.nan
    d.loc[d.g == 2, "lost_cluster"] = np.nan
    d.loc[d.arm == "q", "lost_level"] = np.nan
    d.loc[::50, "z"] = np.nan
    return d.assign(huge_mean=d.huge_mean + 1e4, exact=3 * d.x)


def assert_same(ours, own, rtol=1e-9):
    assert list(ours.coef.index) == list(own.coef.index)
    # A perfect fit's other coefficients are rounding.
    assert_allclose(ours.tidy(), own.tidy(), rtol=rtol, atol=1e-11)
    assert (ours.nobs, ours.n_clusters, ours.df_resid) == (own.nobs, own.n_clusters, own.df_resid)
    assert_allclose([ours.r2, ours.sigma], [own.r2, own.sigma], rtol=rtol)


CASES = [
    ("x + z + arm", {}),
    ("x + z + arm", {"dof": "Satterthwaite"}),
    ("x + I(2 * x) + offset(z)", {"vcov": "HC4", "weights": "w"}),
    ("x + arm | firm", {"weights": "w", "weight_type": "sampling"}),
    ("x + z + arm", {"cluster": "g"}),
    ("x + z + arm", {"cluster": "g", "dof": "IK", "subset": "year > 0"}),
    ("x + z + arm", {"cluster": "g", "weights": "w"}),
    ("x + z | firm + year", {"cluster": "g", "weights": "w"}),
    ("x + arm | firm + year", {"cluster": "g"}),
    ("x + z | year", {"cluster": "g", "weights": "w", "weight_type": "frequency"}),
    ("x + z | year", {"cluster": "g", "weights": "w", "weight_type": "analytic", "vcov": "CV3"}),
    ("x + z", {"cluster": "g + year"}),
    ("x + z", {"cluster": "g", "vcov": "classical"}),
]


@pytest.mark.parametrize(("right", "options"), CASES)
@pytest.mark.parametrize("route", [None, "compressed rows", "blocks in full, sums by Grams"])
def test_each_entry_is_its_own_fit(d, right, options, route, monkeypatch):
    if route:
        routes.force(route, monkeypatch)
    fits = fs.fit_many(f"{LEFT} ~ {right}", d, **options)
    assert list(fits) == OUTCOMES
    for name, ours in fits.items():
        own = fs.fit(f"{name} ~ {right}", d, **options)
        assert_same(ours, own)
        assert_allclose(fits.tidy().loc[name], ours.tidy())
        pd.testing.assert_series_equal(ours.fitted, own.fitted, rtol=1e-9)
        assert ours._facts.method == own._facts.method


def test_an_entry_answers_every_question_as_its_own_fit_does(d, monkeypatch):
    routes.force("compressed rows", monkeypatch)
    fits = pickle.loads(pickle.dumps(fs.fit_many("cbind(a, b) ~ x + arm", d, cluster="g")))
    ours, own = fits["b"], fs.fit("b ~ x + arm", d, cluster="g")
    assert str(ours) == str(own)
    assert_same(ours.using(cluster="firm", dof="IK"), own.using(cluster="firm", dof="IK"))
    assert_allclose(ours.compare("x"), own.compare("x"), rtol=1e-9)
    assert_allclose(ours.diagnostics("x").table, own.diagnostics("x").table, rtol=1e-9)
    assert_allclose(ours.predict(d[:9], interval=True), own.predict(d[:9], interval=True))
    assert_allclose(ours.bootstrap("x", seed=1).ci, own.bootstrap("x", seed=1).ci)


def test_outcomes_with_the_same_rows_share_the_work(d, monkeypatch):
    calls = []

    def count(owner, name):
        work = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *arguments: calls.append(name) or work(*arguments))

    for owner, name in [
        (least_squares, "make_effects"),
        (least_squares, "factorise"),
        (clusters, "choose_adjustment"),
        (ClusterSums, "each"),
    ]:
        count(owner, name)
    fs.fit_many("a + holes + b + same_holes ~ x | firm", d, cluster="g").tidy()
    assert sorted(calls) == sorted(2 * ["make_effects", "factorise", "choose_adjustment", "each"])


def test_large_data_with_many_outcomes():
    rng, n = np.random.default_rng(1), 4 * solver.LEAST_ROWS
    d = pd.DataFrame(rng.normal(size=(n, 46)), columns=[f"v{j}" for j in range(46)])
    d["g"] = rng.integers(7, size=n)
    right, names = " + ".join(d.columns[:5]), list(d.columns[5:-1])
    for options in ({}, {"cluster": "g"}):
        fits = fs.fit_many(f"{' + '.join(names)} ~ {right}", d, **options)
        for name in names[::8]:
            assert_same(fits[name], fs.fit(f"{name} ~ {right}", d, **options))


@pytest.mark.parametrize("by", ["sex", ["sex", "year"]])
def test_each_group_is_fitted_on_its_own_rows(d, by):
    fits = fs.fit_many("a + lost_cluster ~ x + arm", d, by=by, cluster="g", weights="w")
    groups = dict(list(d.groupby(by)))
    assert list(fits) == [(group, name) for group in groups for name in ("a", "lost_cluster")]
    for (group, name), ours in fits.items():
        assert_same(ours, fs.fit(f"{name} ~ x + arm", groups[group], cluster="g", weights="w"))
    assert fits.tidy().index.names == ["group", "outcome", "term"]
    assert [("arm[T.r]" in fit.coef) for fit in fits.values()][:: len(fits) - 1] == [True, False]


def caught(call):
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")
        return call(), [str(record.message) for record in records]


@pytest.mark.parametrize("lazy", [False, True])
def test_what_cannot_be_fitted_is_named_and_the_others_stay(d, lazy):
    d = d.assign(site=np.where(d.g == 0, "lone", np.where(d.g < 8, "many", None)), empty=np.nan)
    d["wild"] = d.a.mask(d.index == d.index[d.g == 3][0], np.inf)
    data = dd.from_pandas(d, npartitions=3) if lazy else d
    formula = "a + wild + empty + b ~ x"
    fits, messages = caught(lambda: fs.fit_many(formula, data, by="site", cluster="g"))
    assert list(fits) == [("many", "a"), ("many", "b")]
    assert_same(fits["many", "b"], fs.fit("b ~ x", d[d.site == "many"], cluster="g"))
    text = "\n".join(messages)
    assert f"missing on {(d.g == 8).sum()} rows, which are in no group" in text
    assert "'b where site = lone': There is only one cluster" in text
    assert "'wild where site = many'" in text and "'wild' is infinite" in text
    assert "'empty where site = many': No rows are left" in text
    assert ("lone", "a") not in fits and "only one cluster" in " ".join(repr(fits).split())
    with pytest.raises(KeyError, match="only one cluster"):
        fits["lone", "a"]


@pytest.mark.parametrize("lazy", [False, True])
def test_a_base_level_that_differs_between_the_fits_is_warned_of(d, lazy):
    d = d.assign(arm=d.arm.mask((d.sex == "m") & (d.arm == "p"), "s"))
    data = dd.from_pandas(d, npartitions=3) if lazy else d
    _, messages = caught(lambda: fs.fit_many("a ~ arm", data, by="sex", cluster="g"))
    assert len(messages) == 1 and "'p' for 'a where sex = f' and 'q' for" in messages[0]
    named = "a ~ C(arm, Treatment('q'))"
    assert not caught(lambda: fs.fit_many(named, data, by="sex", cluster="g"))[1]


@pytest.mark.parametrize(
    ("right", "lost", "differs"),
    [
        ("C(arm, Treatment())", "p", True),
        ("0 + C(year) + arm", "p", True),
        ("C(arm, Sum)", "q", True),
        ("arm", "q", False),
        ("x:arm", "p", False),
    ],
)
def test_every_coding_that_changes_its_meaning_is_warned_of(d, right, lost, differs):
    d = d.assign(arm=np.array(list("pqr"))[d.index % 3])
    d = d[(d.sex == "f") | (d.arm != lost)]
    _, messages = caught(lambda: fs.fit_many(f"a ~ {right}", d, by="sex"))
    assert any("The base of" in message for message in messages) == differs


def test_groups_made_of_a_regressor_leave_it_among_the_dot(d):
    d = d[["a", "x", "z"]]
    assert_same(fs.fit_many("a ~ .", d, by=d.x > 1)[True, "a"], fs.fit("a ~ .", d, subset=d.x > 1))


def test_dask_with_a_fault_in_one_group(d):
    frame = dd.from_pandas(d.assign(w=np.where(d.sex == "f", 0.5, 1)), npartitions=2)
    fits = fs.fit_many("a ~ x", frame, by="sex", cluster="g", weights="w", weight_type="frequency")
    assert list(fits) == [("m", "a")]
    mixed = d.assign(s=pd.Series([1, "a"] * 225 + ["1", "a"] * 225, dtype=object))
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_pandas(mixed, npartitions=2)
        with pytest.raises(fs.FastSandwichError, match="numbers in some partitions"):
            fs.fit_many("a ~ x", frame, by="s", cluster="g")


def test_a_note_is_given_once_with_its_fits(d):
    _, messages = caught(lambda: fs.fit_many("a + b ~ x + I(2 * x)", d))
    assert len(messages) == 1 and messages[0].startswith("For 'a', 'b': Dropped 'I(2 * x)'")
    fits, messages = caught(lambda: fs.fit_many("a ~ center(x)", d, by="sex"))
    assert "takes its centre from all the rows" in messages[0]
    assert_same(fits["m", "a"], fs.fit("a ~ center(x)", d, subset="sex == 'm'"))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("a + bb ~ x", {}, "Unknown column 'bb'"),
        ("a + x ~ x", {}, "on the right side too"),
        ("a + arm ~ x", {}, "arm"),
        ("a + holes ~ x", {"missing": "raise"}, "'holes' is missing"),
        ("a + b ~ x", {"vcov": "CR2"}, "^vcov='CR2' needs cluster="),
        ("a + b ~ x", {"by": "sexx"}, "Did you mean 'sex'"),
        ("a + b ~ x", {"by": "g", "cluster": "g"}, "Cannot fit .* only one cluster"),
        ("a + b ~ x", {"by": "g", "subset": "x < 0"}, "no rows to group"),
    ],
)
def test_bad_input(d, formula, options, message):
    with pytest.raises(fs.FastSandwichError, match=message):
        fs.fit_many(formula, d, **options)


def test_the_dot_leaves_out_the_outcomes_and_the_groups(d):
    fits = fs.fit_many("a + log(x) ~ .", d[["a", "x", "z", "sex"]], by="sex")
    assert list(fits["f", "log(x)"].coef.index) == ["Intercept", "z"]


@pytest.mark.parametrize(("right", "options"), [case for case in CASES if "cluster" in case[1]])
def test_dask_takes_the_passes_of_one_outcome(d, right, options, monkeypatch):
    passes, reduce = [], partitioned_model.reduce_partitions
    monkeypatch.setattr(
        partitioned_model, "reduce_partitions", lambda *a: passes.append(1) or reduce(*a)
    )
    # Sorted, so that a partition lacks whole clusters and has no row of one outcome.
    d = d.sort_values("g", ignore_index=True)
    frame = dd.from_pandas(d, npartitions=1).repartition(divisions=[0, 210, 280, len(d) - 1])
    formula = f"{LEFT} ~ {right}"
    fits = fs.fit_many(formula, frame, by="sex", **options)
    assert len(passes) == (2 if "arm" in right else 1)
    in_memory = fs.fit_many(formula, d, by="sex", **options)
    assert list(fits) == list(in_memory)
    for key, fit in fits.items():
        assert_same(fit, in_memory[key], rtol=1e-8)


def test_a_dask_entry_reads_its_own_rows_again(d):
    formula, options = "a + lost_cluster + b ~ x + arm | year", {"by": "sex", "cluster": "g"}
    fits = fs.fit_many(formula, dd.from_pandas(d, npartitions=3), **options)
    in_memory = fs.fit_many(formula, d, **options)
    for key in [("m", "b"), ("f", "lost_cluster")]:
        assert_allclose(fits[key].residuals.compute(), in_memory[key].residuals, atol=1e-10)
        assert_same(fits[key].using(cluster="firm"), in_memory[key].using(cluster="firm"))
    options = {"seed": 1, "reps": 199}
    assert_allclose(fits.bootstrap("x", **options), in_memory.bootstrap("x", **options))
    with pytest.raises(fs.FastSandwichError, match="needs cluster="):
        fs.fit_many(formula, dd.from_pandas(d, npartitions=3))


def test_the_command_line(d, capsys, tmp_path):
    d = d.assign(sex=d.sex.replace("f", "=f"))
    d.to_csv(path := tmp_path / "d.csv", index=False)
    flags = "--by sex --cluster firm --bootstrap x --seed 1 --reps 99 --format"
    fits = fs.fit_many("a + holes ~ x", d, by="sex", cluster="firm")
    tests = fits.bootstrap("x", seed=1, reps=99)

    def printed(style):
        assert main(["fit", "a + holes ~ x", str(path), *flags.split(), style]) == 0
        return capsys.readouterr().out

    table = pd.read_csv(io.StringIO(printed("csv")), index_col=[0, 1, 2])
    assert table.index[0] == ("'=f", "a", "Intercept")
    assert_allclose(table.iloc[:8, :7], fits.tidy())
    assert_allclose(table.xs("bootstrap: x = 0", level="term")[tests.columns], tests)
    record = json.loads(printed("json"))["fits"][3]
    assert (record["group"], record["outcome"]) == ("m", "holes")
    assert record["bootstrap"]["p_adjusted"] == tests["p_adjusted"].iloc[3]
    assert record["coefficients"][1]["dof"] == pytest.approx(fits["m", "holes"].dof["x"])
    text = printed("text")
    assert str(fits["m", "holes"]) in text and "Group: sex = m" in text and "Romano" in text
    assert "| m | holes | x |" in printed("markdown") and "{lllrrrrrrrr}" in printed("latex")


def test_the_bootstrap_names_a_cure_that_fits_have():
    fits = fs.fit_many("read + math ~ STR", fs.datasets.caschools(), vcov="classical")
    with pytest.raises(fs.FastSandwichError, match="Pass vcov='HC2' to fit_many"):
        fits.bootstrap("STR")
