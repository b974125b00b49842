"""Memory, compile time, and the time of a whole script."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from numpy.testing import assert_allclose

from bench.data import Case, cross_section, slopes
from bench.measure import (
    Table,
    duration,
    extra_bytes,
    in_new_process,
    peak_resident_bytes,
    repeated,
    require,
    verdict,
)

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


def _extra(case):
    data = case.data()
    extra, design = extra_bytes(case.intervals(data)), 8 * len(data) * (len(slopes(data)) + 1)
    return f"{extra / 1e6:.1f} MB, {extra / design:.2f}× X", verdict("2.5×", extra <= 2.5 * design)


def _extra_on_panel(case):
    data = case.data()
    extra, own = extra_bytes(case.intervals(data)), data.memory_usage(index=False).sum()
    return f"{extra / 1e6:.1f} MB, {extra / own:.2f}× its columns", verdict("4×", extra <= 4 * own)


def _run_and_read_peak(case, work):
    work(case, case.data())()
    return peak_resident_bytes()


def _whole_process(case, work, gigabytes):
    peak = in_new_process(_run_and_read_peak, case, work) / 1e9
    return f"{peak:.2f} GB", verdict(f"{gigabytes} GB", peak <= gigabytes)


def memory(sizes):
    shapes = [(50_742, 3), (1_000_000, 10), (1_000_000, 10, 50), (100_000, 10, 20_000)]
    cases = [sizes.rows(*shape) for shape in shapes]
    rows = [(f"Beyond the data: intervals, {case.name}", partial(_extra, case)) for case in cases]
    case, counties = sizes.panel(100_000, 0.1), sizes.counties(3_100)
    panels = [
        case,
        case.but("weighted", weighted=True),
        case.but("by firm", cluster="firm"),
        case.but("`firm[year] + year`", terms="| firm[year] + year"),
        counties,
        counties.but("weighted", weighted=True),
    ]
    rows += [(f"Beyond the data: intervals, {p.name}", partial(_extra_on_panel, p)) for p in panels]
    measure = partial(_whole_process, case, Case.intervals, 1.5)
    rows.append((f"Whole process: intervals, {case.name}", measure))
    for shape, reps in [((100_000, 10, 50), 10_000_000), ((200_000, 10, 100_000), 9_999)]:
        case, work = sizes.rows(*shape), partial(Case.bootstrap, reps=sizes.count(reps))
        name = f"Whole process: bootstrap interval, {case.name}, {sizes.count(reps):,} draws"
        rows.append((name, partial(_whole_process, case, work, 1)))
    return Table(("Work", "Peak memory", "Target"), rows)


def _first_and_warm(case, work, cache):
    # Numba reads this when the first fit imports it.
    assert "numba" not in sys.modules
    os.environ["NUMBA_CACHE_DIR"] = cache
    work, start = work(case, case.data()), time.perf_counter()
    work()
    return time.perf_counter() - start, repeated(work)[0]


def _compile(case, work):
    with tempfile.TemporaryDirectory() as cache:
        first = in_new_process(_first_and_warm, case, work, cache)[0]
        return map(duration, (first, *in_new_process(_first_and_warm, case, work, cache)))


def first_calls(sizes):
    plain, clustered, panel = sizes.rows(10_000, 10), sizes.rows(10_000, 10, 50), sizes.panel(1_000)
    return Table(
        ("Work", "First call ever", "First call of a later process", "Warm"),
        [
            (f"HC2 + BM, {plain.name}", partial(_compile, plain, Case.intervals)),
            (f"CR2 + BM, {clustered.name}", partial(_compile, clustered, Case.intervals)),
            (f"CR2 + BM, {panel.name}", partial(_compile, panel, Case.intervals)),
            (f"Bootstrap interval, {clustered.name}", partial(_compile, clustered, Case.bootstrap)),
        ],
    )


def _script(first_run, most):
    require("statsmodels")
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
    return duration(ours), duration(theirs), f"{ratio:.2f}×", verdict(f"{most}×", ratio <= most)


def scripts(sizes):
    return Table(
        ("Whole script, n = 100", "fastsandwich", "statsmodels", "As long", "Target"),
        [
            ("First run", partial(_script, True, 5)),
            ("Compiled before", partial(_script, False, 1.1)),
        ],
    )
