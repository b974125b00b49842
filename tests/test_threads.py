"""Threads change no bit of a result, and fits work from other threads and forked processes."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastsandwich as fs

MODELS = [("y ~ x + z", None), ("y ~ x + z", "few"), ("y ~ x + z", "many"), ("y ~ x | many", "few")]


@pytest.fixture(scope="module")
def data():
    """Enough rows for the work to be cut into blocks."""
    rng, n = np.random.default_rng(0), 200_000
    many = rng.integers(0, 20_000, n)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["y", "x", "z"])
    return frame.assign(many=many, few=many % 30)


@pytest.fixture(autouse=True)
def two_threads():
    fs.set_threads(2)
    yield
    fs.set_threads(None)


def table(data, formula, cluster):
    return fs.fit(formula, data, cluster=cluster).tidy().to_numpy()


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_the_same_bits_with_one_thread_or_two(data, model):
    expected = table(data, *model)
    fs.set_threads(1)
    assert_array_equal(table(data, *model), expected)


@pytest.mark.parametrize(("vcov", "cluster"), [("HC3", None), ("CR0", "few"), ("CR0", "many")])
def test_the_blocks_add_up_to_the_plain_formula(data, vcov, cluster):
    X = np.column_stack([np.ones(len(data)), data[["x", "z"]]])
    L = np.linalg.pinv(X).T
    scores = L * (data["y"].to_numpy() - X @ (data["y"].to_numpy() @ L))[:, None]
    if cluster:
        scores = pd.DataFrame(scores).groupby(data[cluster]).sum().to_numpy()
    else:
        scores /= 1 - (L * X).sum(axis=1, keepdims=True)
    fit = fs.fit("y ~ x + z", data, vcov=vcov, cluster=cluster)
    assert_allclose(fit.se, np.linalg.norm(scores, axis=0), rtol=1e-10)


def test_fits_from_several_threads_at_once(data):
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda model: table(data, *model), MODELS * 2))
    for model, result in zip(MODELS * 2, found, strict=True):
        assert_array_equal(result, table(data, *model))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_fit_in_a_forked_process(data):
    expected = table(data, *MODELS[1])  # The parent's pool now has threads that the child lacks.
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(table, (data, *MODELS[1])).get(120), expected)


@pytest.mark.parametrize("count", [0, -1, 1.5, "2"])
def test_a_bad_thread_count(count):
    with pytest.raises(fs.FastSandwichError, match="thread count"):
        fs.set_threads(count)
