"""Interpreted and compiled kernels agree, and the switch between them comes when it should."""

import math
import multiprocessing
import os
import pickle
import pkgutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from routes import ROUTES, force

import fastsandwich as fs
from fastsandwich import kernels, threads, tiers
from fastsandwich.kernels import Kernel, kernel
from fastsandwich.kernels.dense import Thin, mirror

pytestmark = [
    pytest.mark.filterwarnings("ignore::fastsandwich.FastSandwichWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]


def panel(n=60):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["y", "x", "z"])
    firm = rng.permutation(n) % 12
    data = data.assign(firm=firm, state=firm % 4, year=rng.permutation(n) % 5)
    return data.assign(
        w=rng.uniform(0.5, 2, n), treated=firm == 0, first=np.arange(n) == 0, order=np.arange(n)
    )


def fit(formula="y ~ x + z", **options):
    return fs.fit(formula, panel(), **options)


def inference(*arguments, **options):
    fitted = fit(*arguments, **options)
    wald = fitted.wald(["x", "z"])
    return [fitted.coef, fitted.se, fitted.dof, wald.statistic, wald.dof_den]


def bootstrap(hypothesis="x", formula="y ~ x + z", reps=40, **options):
    test = fit(formula, cluster="firm").bootstrap(hypothesis, reps=reps, seed=1, **options)
    return [test.distribution, test.pvalue, test.ci or []]


def simulated():
    design = fs.simulate.cameron_gelbach_miller()
    return [fs.simulate.coverage(design, reps=2, seed=1, methods=[("CR2", "BM"), ("CR2", "IK")])]


WILD = {"methods": [("CR2", "wild"), ("CR2", "wild-restricted")], "wild_reps": 2, "wild_draws": 40}
SAMPLING = {"weights": "w", "weight_type": "sampling"}
FITS = {
    "rows": lambda: inference(),
    "a leverage of one": lambda: inference("y ~ x + z + first", weights="w"),
    "rows, absorbed": lambda: inference("y ~ x + z | firm + year"),
    "clusters": lambda: inference(cluster="firm", dof="IK"),
    "one treated cluster": lambda: inference("y ~ x + z + treated", cluster="firm"),
    "clusters, absorbed": lambda: inference("y ~ x + z | firm + year", cluster="state", **SAMPLING),
    "slopes": lambda: inference("y ~ x + z | firm[w]", cluster="year"),
    "two ways": lambda: inference("y ~ x + z | firm + year", cluster=["firm", "year"]),
}
WORK = FITS | {
    "signs": bootstrap,
    "Webb's draws": lambda: bootstrap(multipliers="webb", residuals="jackknife"),
    "Mammen's draws": lambda: bootstrap(multipliers="mammen", ci=False),
    "normal draws": lambda: bootstrap(multipliers="normal", alternative="less"),
    "a joint bootstrap": lambda: bootstrap(["x", "z"]),
    "a simulated bootstrap": lambda: [fit(cluster="firm").coverage("x", seed=1, **WILD)],
    "simulated designs": simulated,
    "over time": lambda: inference(vcov=fs.NeweyWest(2), time="order"),
    "wide clusters": lambda: inference("y ~ x * z + w + year", cluster="state"),
    "three factors": lambda: inference("y ~ x + z | firm + year + C(order % 3)"),
    "over space": lambda: inference(vcov=fs.Conley("w", "year", 20)),
    "instruments": lambda: inference("y ~ z | x ~ w + year", cluster="firm", vcov="CV3"),
    "their bootstrap": lambda: bootstrap(formula="y ~ 1 | state | x ~ z", reps=10),
    "their Webb's draws": lambda: bootstrap(formula="y ~ 1 | x ~ z", multipliers="webb", ci=False),
    "logit": lambda: inference("I(y > 0) ~ x + z", family="logit", cluster="firm"),
    "probit": lambda: inference("I(y > 0) ~ x + z | state", family="probit", vcov="stata"),
    "Poisson": lambda: inference("I(y^2) ~ x + z | firm + year", family="poisson", weights="w"),
}
CASES = [(name, None) for name in WORK] + [(name, route) for name in FITS for route in ROUTES]


def numbers(parts):
    return np.concatenate([np.ravel(np.asarray(part, float)) for part in parts])


def run_case(name, route):
    with pytest.MonkeyPatch.context() as patch:
        if route:
            force(route, patch)
        return numbers(WORK[name]())


@pytest.mark.parametrize(("name", "route"), CASES)
def test_the_tiers_agree(name, route, use_tier):
    use_tier("compiled")
    expected = run_case(name, route)
    use_tier("interpreted")
    assert_allclose(run_case(name, route), expected, rtol=1e-9)
    assert np.isfinite(expected).any()


def never_interpreted():
    names = [module.name for module in pkgutil.iter_modules(kernels.__path__)]
    modules = [import_module(f"{kernels.__name__}.{name}") for name in names]
    found = {each for module in modules for each in vars(module).values() if type(each) is Kernel}
    assert len(found) > 50
    waiting = [each for each in found if each.interpreted == each._translate_and_call]
    return sorted(f"{each.__module__}.{each.__name__}" for each in waiting)


def test_every_kernel_is_run_interpreted(use_tier):
    use_tier("interpreted")
    # After the test above there is nothing left to run.
    for case in CASES if never_interpreted() else []:
        run_case(*case)
    assert not never_interpreted(), "Add a line to WORK that reaches these."


@kernel
def out_of_range(zero, large, count):
    share = 1.0
    share /= zero
    quotients = (share, zero / zero, -count / (count - 1), zero**-0.5, (-large) ** 0.5, large**2)
    roots = (math.sqrt(-large), math.log(zero), math.exp(large), math.pow(large, 2))
    return quotients + roots + (math.cos(share), np.ones(1)[0] * large * large)


@pytest.mark.both_tiers
def test_a_kernel_gives_inf_and_nan_quietly():
    inf, nan = math.inf, math.nan
    found = out_of_range(0.0, 1e300, 1)
    assert_array_equal(found, [inf, nan, -inf, inf, nan, inf, nan, -inf, inf, inf, nan, inf])
    assert {type(each) for each in found} == {float}


@kernel
def count_up(thin, rounds, divisor):
    """Do work that the sizes of the arguments do not betray."""
    for _ in range(rounds):
        left = 1_000
        while left:
            thin.dense[0, 0] += 1.0
            left -= 1
    return rounds // divisor


def counter():
    return Thin(np.zeros((1, 1)), np.zeros((0, 1)), False)


def test_a_long_call_is_stopped_early_and_undone(use_tier):
    use_tier("auto")
    count_up(short := counter(), 2, 1)
    assert not tiers.allowance.compiled
    count_up(long := counter(), 10_000, 1)
    assert tiers.allowance.compiled
    assert (short.dense.item(), long.dense.item()) == (2e3, 1e7)
    assert tiers.allowance.steps > 0.95 * tiers.BUDGET


def test_what_python_refuses_is_left_to_compiled_code(use_tier):
    use_tier("auto")
    assert count_up(counted := counter(), 2, 0) == 0
    assert counted.dense.item() == 2e3


@pytest.mark.parametrize(
    "work",
    [
        lambda: fs.fit("y ~ x + z", panel(20_000)).se,
        lambda: fit(cluster="firm").bootstrap("x", seed=1),
        lambda: fit(cluster="firm").coverage("x", seed=1),
    ],
    ids=["rows", "draws", "replications"],
)
def test_large_work_does_not_use_up_the_budget_first(work, use_tier):
    use_tier("auto")
    work()
    assert tiers.allowance.compiled
    assert tiers.allowance.steps > 0.9 * tiers.BUDGET


@pytest.fixture
def short_budget(monkeypatch, use_tier):
    monkeypatch.setattr(tiers, "BUDGET", 300_000)
    use_tier("auto")
    yield
    fs.set_threads(None)


def test_a_loop_of_small_fits_switches_by_itself(short_budget):
    first = run_case("rows", None)
    assert not tiers.allowance.compiled
    for _ in range(10):
        assert_allclose(run_case("rows", None), first, rtol=1e-12)
    assert tiers.allowance.compiled


def test_the_switch_falls_on_the_same_task_with_any_threads(short_budget, use_tier):
    def task(_):
        return run_case("rows", None), tiers.allowance.compiled

    outcomes = []
    for count in (1, 2, 4):
        fs.set_threads(count)
        use_tier("auto")
        outcomes.append(list(zip(*threads.run(task, range(10)), strict=True)))
    assert set(outcomes[0][1]) == {False, True}
    for results, switched in outcomes[1:]:
        assert_array_equal(results, outcomes[0][0])
        assert switched == outcomes[0][1]


def test_a_switch_under_the_users_own_threads(short_budget):
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: numbers(WORK["clusters"]()), range(12)))
    assert tiers.allowance.compiled
    assert_allclose(found, [run_case("clusters", None)] * 12, rtol=1e-10)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_process_goes_on_from_its_parents_count(short_budget):
    run_case("rows", None)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        found = pool.starmap_async(run_case, [("rows", None)] * 10).get(120)
    assert_array_equal(found, [run_case("rows", None) for _ in range(10)])


def test_a_dask_fit_has_the_same_bits_whatever_came_before(use_tier):
    dd = pytest.importorskip("dask.dataframe")
    tables = []
    for setting in ("auto", "compiled"):
        use_tier(setting)
        tables.append(fs.fit("y ~ x + z", dd.from_pandas(panel(), 2), cluster="firm").tidy())
    assert_array_equal(*tables)


def test_a_kernel_is_pickled_by_name():
    assert pickle.loads(pickle.dumps(mirror)) is mirror


def test_a_bad_setting_is_named():
    with pytest.raises(fs.FastSandwichError, match="FASTSANDWICH_KERNELS.*'fast'"):
        tiers.Allowance("fast")


def run_script(script):
    settings = {name: value for name, value in os.environ.items() if name != "FASTSANDWICH_KERNELS"}
    run = subprocess.run([sys.executable, "-c", script], env=settings, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()


SMALL = """
import sys, fastsandwich as fs
from fastsandwich.cli import main

wages, schools = fs.datasets.cps1985(), fs.datasets.caschools()
print(fs.fit("wage ~ education + female", wages).summary())
print(fs.fit("score ~ STR | county + grades", schools, weights="students").summary())
fit = fs.fit("score ~ STR + english", schools, cluster="county")
print(fit.summary(), fit.contrast("STR - english"), fit.wald(["STR", "english"]))
print(fit.bootstrap("STR", reps=199, seed=1))
assert main(["fit", "score ~ STR + english", "caschools", "--cluster", "county"]) == 0
assert not {"numba", "llvmlite"} & set(sys.modules)
"""


def test_small_work_does_not_import_numba():
    run_script(SMALL)


SMALL_GLM = """
import sys, fastsandwich as fs

wages = fs.datasets.cps1985()
for family in ("logit", "probit", "poisson"):
    print(fs.fit("I(union == 'yes') ~ education + female", wages, family=family).summary())
assert not {"numba", "llvmlite"} & set(sys.modules)
"""


def test_a_small_glm_does_not_import_numba():
    run_script(SMALL_GLM)


INTERRUPTED = """
import os, signal, sys, numpy as np
from fastsandwich import tiers
from fastsandwich.kernels.dense import mirror

def interrupt(event, arguments):
    if event == "import" and arguments[0] == "numba.core.dispatcher" and not sent:
        sent.append(True)
        os.kill(os.getpid(), signal.SIGINT)

sent, gram = [], np.array([[1.0, 2.0], [0.0, 1.0]])
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(interrupt)
tiers.compile_from_now()
try:
    mirror(gram)
except KeyboardInterrupt:
    assert gram[1, 0] == 0
    mirror(gram)
    sys.exit(int(gram[1, 0] != 2))
sys.exit("not interrupted")
"""


@pytest.mark.skipif(os.name != "posix", reason="sends itself a signal")
def test_a_session_goes_on_after_ctrl_c_in_numbas_import():
    run_script(INTERRUPTED)
