"""Replications a second on the Angrist-Pischke design, against a loop over statsmodels.

Run `python -m bench.coverage`. The loop computes one interval; fastsandwich all twelve analytic
rows of the paper's Table 1. Each side's best of three runs counts, after a warm-up.
"""

import timeit
from collections.abc import Callable

import numpy as np
import statsmodels.api as sm

from fastsandwich import set_threads, simulate
from fastsandwich.simulate.methods import WILD, paper_methods
from fastsandwich.threads import thread_count

DESIGN = simulate.angrist_pischke()
METHODS = [m for m in paper_methods(clustered=False, two_groups=True) if m.dof not in WILD]


def with_statsmodels(reps: int) -> float:
    """Return the coverage of HC2 with the normal quantile."""
    sample = DESIGN.draw(np.random.default_rng(1), reps)
    fits = (sm.OLS(y, sample.x).fit(cov_type="HC2") for y in sample.errors)
    return float(np.mean([low <= 0 <= high for low, high in (fit.conf_int()[1] for fit in fits)]))


def with_fastsandwich(reps: int) -> float:
    """Return the same figure, from the table of all analytic rows."""
    table = simulate.coverage(DESIGN, METHODS, reps=reps, seed=1)
    return float(table["coverage"]["HC2", "normal"])


def measure(work: Callable[[int], float], reps: int) -> tuple[float, float]:
    """Return the replications a second, and the coverage."""
    share = work(reps)
    return reps / min(timeit.repeat(lambda: work(reps), number=1, repeat=3)), share


def main() -> None:
    """Print the comparison as a Markdown table."""
    base, share = measure(with_statsmodels, 1_000)
    print("| Tool | Replications a second | Ratio | HC2 coverage |\n|---|---|---|---|")
    print(f"| statsmodels loop, one interval | {base:,.0f} | 1 | {share:.3f} |")
    for count in sorted({1, thread_count()}):
        set_threads(count)
        rate, share = measure(with_fastsandwich, 300_000)
        label = f"fastsandwich, {len(METHODS)} intervals, threads = {count}"
        print(f"| {label} | {rate:,.0f} | {rate / base:,.0f} | {share:.3f} |")


if __name__ == "__main__":
    main()
