"""Work beyond a limit is refused at once, and the docs state each limit."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from fastsandwich import limits

# Each case prints the processor time that its refusal took. A small run of the same work comes
# first, so that loading the kernels is not counted.
SCRIPT = """
import json, resource, time, warnings
import numpy as np, pandas as pd
import fastsandwich as fs

resource.setrlimit(resource.RLIMIT_AS, (8 * 2**30, 8 * 2**30))
warnings.simplefilter("ignore")
rng = np.random.default_rng(0)


def frame(n, k, **levels):
    data = pd.DataFrame(rng.normal(size=(n, k + 1))).add_prefix("x")
    return data.assign(**{name: rng.integers(count, size=n) for name, count in levels.items()})


def wald(n, k, **levels):
    fit = fs.fit("x0 ~ .", frame(n, k, **levels), cluster=next(iter(levels), None))
    return lambda: fit.wald([f"x{j}" for j in range(1, k + 1)])


def clusterings(ways):
    data = frame(500, 1, **{f"g{j}": 5 for j in range(ways)})
    return lambda: fs.fit("x0 ~ x1", data, cluster=list(data.columns[2:]))


def crossing(levels):
    data = frame(10 * levels, 1, a=2 * levels, b=levels, g=9)
    return lambda: fs.fit("x0 ~ x1 | a + b", data, cluster="g")


CASES = {
    "test='F'": (wald(60, 3), wald(2_000, 500)),
    "or use test='F'": (wald(60, 3, g=9), wald(3_000, 500, g=1_500)),
    "clusterings": (clusterings(2), clusterings(20)),
    "CRV1": (crossing(210), crossing(6_000)),
}
for cure, (small, large) in CASES.items():
    small()
    start = time.process_time()
    try:
        large()
        message = "not refused"
    except fs.FastSandwichError as error:
        message = str(error)
    print(json.dumps([cure, message, time.process_time() - start]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory with RLIMIT_AS")
def test_large_work_is_refused_within_two_seconds_and_eight_gigabytes():
    # BLAS's idle threads spin, which would count as processor time.
    settings = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.check_output([sys.executable, "-c", SCRIPT], text=True, env=settings)
    lines = output.splitlines()
    assert len(lines) == 4
    for cure, message, seconds in map(json.loads, lines):
        assert "beyond the limit" in message
        assert cure in message
        assert seconds < 2


def test_the_docs_table_has_every_limit():
    page = (Path(__file__).parents[1] / "docs" / "limits.md").read_text(encoding="utf-8")
    stated = re.findall(r"^\| `(\w+)` \| ([\d,]+) \|", page, re.MULTILINE)
    held = {name: each.most for name, each in vars(limits).items() if type(each) is limits.Limit}
    assert {name: int(most.replace(",", "")) for name, most in stated} == held
