"""A Dask frame gives the in-memory results, however its rows are cut into partitions."""

import pickle
import warnings
from dataclasses import replace

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import fastsandwich as fs
from fastsandwich import limits
from fastsandwich.partitioned import recipe
from fastsandwich.partitioned.levels import positions

N = 900
# An empty partition, one of a single row, one with fewer rows than columns, and two large ones.
CUTS = [0, 0, 1, 4, 400, 400, N]
CLOSE = {"rtol": 1e-9, "atol": 1e-12}
WEIGHTINGS = [
    {},
    {"weights": "w", "weight_type": "analytic"},
    {"weights": "w", "weight_type": "sampling"},
    {"weights": "count", "weight_type": "frequency"},
]
weightings = pytest.mark.parametrize("weighting", WEIGHTINGS, ids=lambda w: w.get("weight_type"))


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    firm = rng.integers(0, 60, N)
    d = pd.DataFrame({"x": rng.lognormal(size=N), "z": rng.normal(size=N), "firm": firm})
    d["g"] = np.array(list("hgfedcba"))[np.minimum(firm % 12, 7)]
    d["treated"] = d["g"].isin(["a", "c", "f"]).astype(int)
    d["year"] = rng.integers(2000, 2005, N)
    d["kind"] = rng.choice(["p", "q", "r"], N)
    d.loc[850:, "kind"] = "late"  # The base level, and the last partition alone has it.
    d["y"] = d["x"] * rng.normal(size=N) + rng.normal(size=60)[firm] + d["treated"]
    d["w"], d["count"] = rng.lognormal(size=N), rng.integers(0, 4, N)
    d.loc[[0, 7, 500], "x"] = np.nan
    d.loc[7, "kind"] = "dropped with its row"
    d.loc[[9, 600], "g"] = None
    return d


def cut(data, cuts=CUTS):
    parts = [data.iloc[a:b] for a, b in zip(cuts[:-1], cuts[1:], strict=True)]
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=data.iloc[:0])


def both(formula, data, cuts=CUTS, **options):
    """Return the Dask fit and the in-memory one, which must warn alike."""
    fits, notes = [], []
    for frame in (cut(data, cuts), data):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fits.append(fs.fit(formula, frame, **options))
        notes.append([str(warning.message) for warning in caught])
    assert notes[0] == notes[1]
    return fits


def assert_same(far, near):
    assert_frame_equal(far.tidy(), near.tidy(), **CLOSE)
    for name in ("nobs", "n_clusters", "df_resid", "sigma", "r2", "adj_r2", "within_r2"):
        assert_allclose(getattr(far, name) or 0, getattr(near, name) or 0, err_msg=name, **CLOSE)


def assert_same_diagnostics(far, near):
    # With pandas 2, Dask gives text another dtype.
    tables = (fit.diagnostics("x").table for fit in (far, near))
    assert_frame_equal(*tables, check_index_type=False, **CLOSE)


def assert_same_wald(far, near, hypotheses):
    a, b = far.wald(hypotheses), near.wald(hypotheses)
    assert_allclose([a.statistic, a.dof_den, a.pvalue], [b.statistic, b.dof_den, b.pvalue], 1e-9)


@weightings
@pytest.mark.parametrize("effects", ["+ treated", "| firm", "| year", "| firm + year", "| g:year"])
def test_clustered(data, effects, weighting):
    far, near = both(f"y ~ x + z + kind {effects}", data, cluster="g", **weighting)
    assert_same(far, near)
    assert_frame_equal(far.compare("x"), near.compare("x"), **CLOSE)
    assert_frame_equal(far.contrast("x - 2*z = 1"), near.contrast("x - 2*z = 1"), **CLOSE)
    assert_same_diagnostics(far, near)
    for dof in ("BM", "IK"):
        assert_same_wald(far.using(dof=dof), near.using(dof=dof), ["x = 0", "z = 0"])
    for options in ({}, {"residuals": "jackknife", "multipliers": "webb", "reps": 99}):
        a, b = (fit.bootstrap("x = 0", seed=1, **options) for fit in (far, near))
        assert_allclose(a.distribution, b.distribution, rtol=1e-9, atol=1e-10)
        assert (a.pvalue, a.ties) == (b.pvalue, b.ties)
        assert_allclose(a.ci, b.ci, rtol=1e-9)


@weightings
@pytest.mark.parametrize("effects", ["+ kind", "| year", "| firm + year"])
def test_unclustered(data, effects, weighting):
    far, near = both(f"y ~ x + z {effects}", data, [0, 0, 3, 400, N], **weighting)
    assert_same(far, near)
    assert_frame_equal(far.contrast("x - 2*z = 1"), near.contrast("x - 2*z = 1"), **CLOSE)
    for dof in ("BM", "Satterthwaite"):
        a, b = far.using(dof=dof), near.using(dof=dof)
        assert_series_equal(a.dof, b.dof, **CLOSE)
        assert_same_wald(a, b, ["x = 0", "z = 0"])


@pytest.mark.parametrize("weighting", WEIGHTINGS[::3], ids=["plain", "frequency"])
def test_every_unclustered_estimator(data, weighting):
    far, near = both("y ~ x + z", data, [0, 300, N], **weighting)
    # Without clusters, Hansen's jackknife needs the rows.
    assert_frame_equal(far.compare("x"), near.compare("x").drop("Hansen"), **CLOSE)


@pytest.mark.parametrize("seed", range(4))
def test_any_partitioning(data, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(recipe, "_SLICE_CELLS", 1000)  # Partitions are read in several slices.
    shuffled = data.sample(frac=1, random_state=seed) if seed else data.sort_values(["g", "kind"])
    cuts = [0, *np.sort(rng.integers(0, N, 3 * seed**2)), N]
    options = {"cluster": "g", "dof": "IK", **WEIGHTINGS[seed]}
    assert_same(*both("y ~ x * kind + treated", shuffled, cuts, **options))


@weightings
@pytest.mark.parametrize("model", [("+ kind + offset(z)", None), ("| firm + year", "g")], ids=str)
def test_row_outputs_are_lazy(data, model, weighting):
    far, near = both(f"y ~ x {model[0]}", data, cluster=model[1], vcov="HC1", **weighting)
    for name in ("residuals", "fitted", "leverage"):
        assert isinstance(getattr(far, name), dd.Series)
        assert_series_equal(getattr(far, name).compute(), getattr(near, name), **CLOSE)


@pytest.mark.parametrize("cluster", [None, "g"])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + I(2 * x) + z",
        "y ~ z + I(firm == 3 & year == 2001) + I(g == 'a')",
        "y ~ log(z) + sqrt(x) + poly(z, 2, raw=True)",
        "y ~ 0 + C(year) + ifelse(z > 0, 'up', 'down'):x",
        "y ~ C(kind, Treatment('q')) + I(firm %in% c(1, 2, 3)) + is.na(x)",
        "y ~ factor(kind, levels=c('r', 'p')) + x.fillna(0) + kind.str.upper():z",
        "I(1 + 2 * z) ~ z + x",
        "I(0 * z + 0.1) ~ x",
    ],
)
def test_formulas_and_their_warnings(data, formula, cluster):
    assert_same(*both(formula, data, cluster=cluster))


@pytest.mark.parametrize("vcov", ["HC2", "HC3"])
def test_leverages_near_one_and_at_one(data, vcov):
    d = data.assign(alone=data.index == 450, far=data["z"].where(data.index != 20, 3e3))
    assert_same(*both("y ~ far + alone + year", d, vcov=vcov, dof="BM"))


def test_a_leverage_of_one_is_noticed_in_an_ill_conditioned_design(data):
    d = data.assign(alone=data.index == 450)
    far, near = both("y ~ year + I(year^2) + alone", d, vcov="HC3")
    # The condition number is 1e7, so the two agree to its product with the rounding error.
    assert_allclose(far.se, near.se, rtol=1e-7)


def test_types_that_differ_between_partitions(data):
    d = data.assign(year=data["year"].astype("Int64").mask(data.index == 899))
    d["flag"] = (d["z"] > 0).astype("boolean").mask(d.index == 5)
    assert_same(*both("y ~ C(year) + C(flag)", d, cluster="year", vcov="CR1"))


def test_categories_keep_their_order(data):
    d = data.assign(
        kind=pd.Categorical(
            data["kind"], ["r", "unused", "q", "p", "late", "dropped with its row"]
        ),
        g=pd.Categorical(data["g"], list("cazbhgfed")),
    )
    far, near = both("y ~ x + kind", d, cluster="g")
    assert_same(far, near)
    assert_same_diagnostics(far, near)
    unknown = cut(data).astype({"kind": "category", "g": "category"})
    assert_same(
        fs.fit("y ~ x + kind", unknown, cluster="g"), both("y ~ x + kind", data, cluster="g")[1]
    )


def test_other_clusterings(data):
    far, near = both("y ~ x + kind", data, cluster="g", weights="w")
    for cluster in (None, "firm", ["g", "year"]):
        assert_same(far.using(cluster=cluster), near.using(cluster=cluster))
    with pytest.raises(fs.FastSandwichError, match="missing on 2 rows"):
        fs.fit("y ~ x", cut(data), vcov="HC0").using(cluster="g")


def test_series_as_arguments(data):
    frame = cut(data)
    far = fs.fit("y ~ x", frame, cluster=frame["firm"] % 7, weights=frame["w"] ** 2)
    assert_same(far, fs.fit("y ~ x", data, cluster=data["firm"] % 7, weights=data["w"] ** 2))


def test_summary_predict_and_pickle(data):
    frame = cut(data)
    far, near = fs.fit("y ~ np.log(x) + kind", frame), fs.fit("y ~ np.log(x) + kind", data)
    frame["y"] = 0.0
    far = pickle.loads(pickle.dumps(far))
    assert str(far).split("Coefficients:")[1] == str(near).split("Coefficients:")[1]
    new = data.iloc[[1, 880]]
    assert_frame_equal(far.predict(new, interval=True), near.predict(new, interval=True), **CLOSE)


@pytest.mark.parametrize(
    ("formula", "options", "passes"),
    [
        ("y ~ x + log(w) | firm", {"cluster": "g", "weights": "w"}, 1),
        ("y ~ x + kind", {"cluster": "g", "dof": "IK"}, 2),
        ("y ~ x + z", {}, 3),
    ],
)
def test_the_number_of_passes(data, formula, options, passes):
    reads = []
    frame = dd.from_map(lambda i: reads.append(i) or data.iloc[i::2], [0, 1], meta=data.iloc[:0])
    fit = fs.fit(formula, frame, **options)
    fit.tidy()
    if options:
        fit.summary(), fit.bootstrap("x", reps=99), fit.diagnostics("x"), fit.compare("x")
    assert len(reads) == 2 * passes


@weightings
def test_what_reaches_the_client_does_not_grow_with_the_rows(data, weighting):
    shapes = []
    for copies in (20, 40):
        frame = dd.from_pandas(pd.concat([data] * copies, ignore_index=True), npartitions=3)
        fit = fs.fit("y ~ x + z | firm", frame, cluster="g", **weighting)
        shapes.append(fit._model.solution.q.shape)
    assert shapes[0] == shapes[1] and shapes[0][1] < N


def demeaned(x):
    return x - x.mean()


@pytest.mark.parametrize(
    "term",
    [
        *("scale(x)", "center(x)", "poly(z, 2)", "bs(z, df=4)", "cr(z, df=3)", "lag(x)"),
        *("I(x - mean(x))", "x.cumsum()", "x.rank()", "I(x / len(x))", "I(x - x[1])", "I(x @ x)"),
        *("demeaned(x)", "np.cumsum(z)", "pd.qcut(z, 3)", "I(firm %in% year)", "I(x * outside)"),
        *("as.numeric(factor(kind))", "relevel(kind, 2)", "factor(treated, labels=c('a', 'b'))"),
        *("factor(treated, None, c('a', 'b'))", "C(scale(x) > 0)", "np.log(outside)"),
    ],
)
def test_a_term_that_looks_across_rows_is_refused(data, term):
    outside = data["z"]  # noqa: F841
    with pytest.raises(fs.FastSandwichError, match="may depend on other rows"):
        fs.fit(f"y ~ {term}", cut(data))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ xx", {}, "Did you mean 'x'"),
        ("y ~ x", {"cluster": np.arange(N)}, "column name or a Dask series"),
        ("y ~ x", {"missing": "raise"}, "'x' is missing"),
        ("y ~ treated", {"vcov": "Neyman"}, "not available for a Dask frame"),
        ("y ~ x", {"dof": fs.KnownErrors(1.0)}, "not available for a Dask frame"),
        ("y ~ x", {"weights": "z"}, "negative"),
        ("y ~ x", {"weights": "w", "weight_type": "frequency"}, "whole numbers"),
        ("y ~ log(count)", {}, "infinite"),
        ("y ~ I(x * NA)", {}, "No rows are left: of 900"),
        ("y ~ z.astype(str)", {}, "numbers stored as text"),
        ("y ~ x | z", {}, "Too few rows"),
        ("y ~ x | firm:year:kind", {}, "absorbed levels, beyond the limit of 500"),
    ],
)
def test_bad_input(data, formula, options, message):
    with warnings.catch_warnings(), pytest.raises(fs.FastSandwichError, match=message):
        warnings.simplefilter("ignore")
        fs.fit(formula, cut(data), **options)


def test_what_needs_the_rows_raises(data):
    fit = fs.fit("y ~ x", cut(data), vcov="HC1")
    for call in (fit.bootstrap, fit.diagnostics, fit.coverage, lambda _: fit.plot("qq")):
        with pytest.raises(fs.FastSandwichError, match="needs the rows in memory"):
            call("x")


def test_too_many_clusters(data, monkeypatch):
    monkeypatch.setattr(limits.DASK_NUMBERS, "most", 59 * 4 * 4)
    with pytest.raises(fs.FastSandwichError, match="60 or more clusters .* limit of 944"):
        fs.fit("y ~ x", cut(data), cluster="firm")


def test_a_series_from_other_partitions_is_refused(data):
    frame, other = (cut(data.set_axis(data.index % 100)) for _ in range(2))
    with pytest.raises(fs.FastSandwichError, match="cannot be matched"):
        fs.fit("y ~ x", frame.persist(), cluster=other["firm"])


def test_a_categorized_frame(data):
    frame = dd.from_pandas(data.sort_values("kind").reset_index(), npartitions=3).categorize(
        ["kind"]
    )
    for formula in ("y ~ x + kind", "y ~ x"):
        assert_same(fs.fit(formula, frame, cluster="g"), fs.fit(formula, data, cluster="g"))


def test_whole_numbers_in_an_object_column(data):
    with dask.config.set({"dataframe.convert-string": False}):
        assert_same(
            *both("y ~ x", data.astype({"firm": object}).sort_values("firm"), cluster="firm")
        )


@pytest.mark.parametrize("formula", ["y ~ v", "y ~ I(v == 1)"])
def test_numbers_in_one_partition_and_text_in_another(data, formula):
    parts = [data.assign(v=data["firm"]), data.assign(v=data["kind"])]
    frame = dd.from_map(lambda i: parts[i], [0, 1], meta=parts[0].iloc[:0], enforce_metadata=False)
    with pytest.raises(fs.FastSandwichError, match="numbers in some partitions and text in others"):
        fs.fit(formula, frame)


def test_data_that_change_between_passes(data):
    sizes = iter(range(N, 0, -1))
    frame = dd.from_map(lambda _: data.iloc[: next(sizes)], [0], meta=data.iloc[:0])
    with pytest.raises(fs.FastSandwichError, match="other rows on a later pass"):
        fs.fit("y ~ x", frame)


def test_no_partition_fills_the_hash_table_of_levels_that_threads_share(data):
    """pandas fills it on first use. A second thread could meet it half full, and miss a level."""
    fitted = fs.fit("y ~ x + kind", cut(data), cluster="g")._model._rows.recipe
    ((member, levels),) = fitted.levels.items()
    ((factor, labels),) = levels.items()
    shared = pd.Index(list(labels), dtype=labels.dtype)
    # An index counts its hash table in its memory.
    unfilled = shared.memory_usage()

    (part,) = replace(fitted, levels={member: {factor: shared}}).read(data).parts
    assert len(part.design.names) == 1 + len(labels)
    assert list(positions(labels[::-1], shared)) == list(range(len(labels)))[::-1]
    assert shared.memory_usage() == unfilled
    shared.get_indexer(labels[::-1])
    assert shared.memory_usage() > unfilled
