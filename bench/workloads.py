"""The workloads and their targets. Each is a function that returns its row of the table."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import fastsandwich as fs
from bench import peers
from bench.data import cross_section, formula, panel, slopes
from bench.measure import Row, duration, extra_bytes, process_bytes, speed_row, timed, verdict

OUR_SCRIPT = """
import sys, pandas as pd, fastsandwich as fs
fit = fs.fit("y ~ x1 + x2", pd.read_csv(sys.argv[1]))
fit.coefci()
print(*fit.se)
"""
THEIR_SCRIPT = """
import sys, pandas as pd, statsmodels.formula.api as smf
fit = smf.ols("y ~ x1 + x2", pd.read_csv(sys.argv[1])).fit(cov_type="HC2", use_t=True)
fit.conf_int()
print(*fit.bse)
"""


def intervals(data, cluster="g", weights=None):
    """Return the work: HC2 or CR2 intervals with Bell-McCaffrey dof, from the data frame."""
    model, cluster = formula(data), cluster if cluster in data else None

    def work():
        fit = fs.fit(model, data, cluster=cluster, weights=weights)
        fit.coefci()
        return fit

    return work


def bootstrap(data, **options):
    """Return the work: a fit and a wild bootstrap, studentised as wildboottest does."""
    model, cluster = formula(data), "g" if "g" in data else None
    return lambda: fs.fit(model, data, vcov="stata", cluster=cluster).bootstrap(
        "x1", seed=1, **options
    )


def fit_speed(make, peer, target=None, **options):
    data = make()
    ours, fit = timed(intervals(data, **options))
    if peer == "pyfixest":
        # It has no CR2, so the answers are compared under its estimator.
        fit, (theirs, answer) = fit.using(vcov="CRV1"), peers.pyfixest(data, **options)
    else:
        theirs, answer = (
            peers.statsmodels(data) if peer == "statsmodels" else peers.in_r(peer, data)
        )
    if answer is not None:
        found = fit.tidy().loc[slopes(data), ["estimate", "std_error", "dof"]].to_numpy()
        assert_allclose(found.T.ravel()[: len(answer)], answer, rtol=1e-6, atol=1e-9)
    return speed_row(ours, theirs, target, capped=answer is None)


def bootstrap_speed(make, reps, target, ci=False):
    data = make()
    ours, test = timed(bootstrap(data, reps=reps, ci=ci))
    theirs, (statistic, pvalue) = peers.wildboottest(data, reps)
    assert_allclose(test.statistic, statistic, rtol=1e-6)
    # The draws differ. This is at least four standard errors of the difference.
    assert_allclose(test.pvalue, pvalue, atol=4 * np.sqrt(0.5 / reps))
    return speed_row(ours, theirs, target)


def vcovbs_speed(make, target):
    data = make()
    ours, _ = timed(bootstrap(data, reps=999, ci=False, impose_null=False))
    theirs, answer = peers.in_r("vcovBS", data)
    if answer is not None:
        # Its covariance tends to CR0; 999 draws leave about 2% of noise in a standard error.
        limit = fs.fit(formula(data), data, vcov="CR0", cluster="g")
        assert_allclose(limit.se[slopes(data)], answer, rtol=0.1)
    return speed_row(ours, theirs, target, capped=answer is None)


def fit_memory(make, most):
    data = make()
    extra, design = extra_bytes(intervals(data)), 8 * len(data) * (len(slopes(data)) + 1)
    ratio = extra / design
    return Row(f"{extra / 1e6:.1f} MB", "", f"{ratio:.2f}× X", f"≤ {most}×", verdict(ratio <= most))


def _from_scratch(make, work, options):
    work(make(), **options)()


def process_memory(make, work, gigabytes, **options):
    peak = process_bytes(partial(_from_scratch, make, work, options)) / 1e9
    return Row(f"{peak:.2f} GB", target=f"≤ {gigabytes} GB", result=verdict(peak <= gigabytes))


def script_time(first_run, most):
    """Time whole scripts, imports included. A first run has an empty cache of compiled kernels."""
    peers.require("statsmodels")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        cross_section(100, 3).to_csv(path, index=False)

        def run(script, **settings):
            start = time.perf_counter()
            output = subprocess.check_output(
                [sys.executable, "-c", script, path], env=os.environ | settings
            )
            return time.perf_counter() - start, [float(word) for word in output.split()]

        assert_allclose(run(OUR_SCRIPT)[1], run(THEIR_SCRIPT)[1], rtol=1e-6)
        theirs = statistics.median(run(THEIR_SCRIPT)[0] for _ in range(3))
        if first_run:
            ours = run(OUR_SCRIPT, NUMBA_CACHE_DIR=folder)[0]
        else:
            ours = statistics.median(run(OUR_SCRIPT)[0] for _ in range(3))
    ratio = ours / theirs
    times = duration(ours), duration(theirs)
    return Row(*times, f"{ratio:.2f}× as long", f"≤ {most}×", verdict(ratio <= most))


def workloads(scale):
    """Yield (name, function) for each workload, with rows and draws multiplied by `scale`."""

    def size(count):
        return max(round(count * scale), min(count, 100))

    def rows(n, k, clusters=None):
        name = f"n = {size(n):,}, k = {k}" + (f", G = {size(clusters):,}" if clusters else "")
        return name, partial(cross_section, size(n), k, clusters and size(clusters))

    for shape, peer, target in [
        ((100, 3), "statsmodels", 15),
        ((50_742, 3), "statsmodels", 6),
        ((1_000_000, 10), "statsmodels", 6),
        ((100, 3), "sandwich", None),
        ((50_742, 3), "sandwich", None),
        ((1_000_000, 10), "sandwich", None),
        ((10_000, 10, 50), "clubSandwich", 100),
        ((10_000, 10, 50), "estimatr", None),
        ((1_000_000, 10, 50), "pyfixest", 7),
        ((100_000, 10, 20_000), "pyfixest", 2),
    ]:
        name, make = rows(*shape)
        vcov, against = "CR2" if shape[2:] else "HC2", peer + " CRV1" * (peer == "pyfixest")
        yield f"{vcov} + BM, {name}; {against}", partial(fit_speed, make, peer, target)

    for shape, reps, ci, target in [
        ((100_000, 10, 50), size(99_999), False, 50),
        ((100_000, 10, 50), size(99_999), True, 25),
        ((5_000, 5), size(9_999), False, 15),
    ]:
        name, make = rows(*shape)
        name = f"Bootstrap p value{' and interval' * ci}, {name}, {reps:,} draws"
        yield f"{name}; wildboottest p value", partial(bootstrap_speed, make, reps, target, ci)
    name, make = rows(10_000, 10, 50)
    yield f"Bootstrap p value, {name}, 999 draws; vcovBS", partial(vcovbs_speed, make, 100)

    name, make = f"Panel CR2 + BM, {size(1_000):,} firms × 10 years", partial(panel, size(1_000))
    yield f"{name}; plm with clubSandwich", partial(fit_speed, make, "plm", 200)
    yield f"{name}; estimatr", partial(fit_speed, make, "estimatr", 200)
    yield f"{name}, weighted; pyfixest CRV1", partial(fit_speed, make, "pyfixest", weights="w")
    name = f"Panel CR2 + BM, {size(100_000):,} firms × 10 years, a tenth missing"
    make = partial(panel, size(100_000), 0.1)
    yield f"{name}; pyfixest CRV1", partial(fit_speed, make, "pyfixest", 0.5)
    yield f"{name}, by firm; pyfixest CRV1", partial(fit_speed, make, "pyfixest", cluster="firm")
    yield f"{name}, weighted; pyfixest CRV1", partial(fit_speed, make, "pyfixest", weights="w")
    yield f"Process memory: {name}", partial(process_memory, make, intervals, 1.5)

    for shape in [(1_000_000, 10), (1_000_000, 10, 50), (100_000, 10, 20_000)]:
        name, make = rows(*shape)
        yield f"Peak extra memory: intervals, {name}", partial(fit_memory, make, 2.5)
    for shape, reps in [((100_000, 10, 50), 10_000_000), ((200_000, 10, 100_000), 9_999)]:
        name, make = rows(*shape)
        name = f"Process memory: bootstrap interval, {name}, {size(reps):,} draws"
        yield name, partial(process_memory, make, bootstrap, 1, reps=size(reps))

    yield "Whole script, first run; statsmodels", partial(script_time, True, 5)
    yield "Whole script, compiled before; statsmodels", partial(script_time, False, 1.1)
