"""The replication loop: batches on the thread pool, each with a random stream of its own."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from fastsandwich import threads
from fastsandwich.arrays import Mask, Vector
from fastsandwich.errors import listing, warn
from fastsandwich.progress import progress
from fastsandwich.report.coverage import coverage_table
from fastsandwich.report.footnote import FootnotedTable
from fastsandwich.simulate.batch import Batch
from fastsandwich.simulate.intervals import Fits
from fastsandwich.simulate.methods import WILD, Method
from fastsandwich.simulate.plan import Plan

# Numbers in a batch: enough to drown Python's overhead, and few enough to stay in cache.
_BATCH_CELLS = 300_000
_BATCHES_PER_UPDATE = 64


Source = Callable[[np.random.Generator, int], Batch]


def _summary(method: Method, covered: Mask, reach: Vector) -> tuple[float, ...]:
    """Return the coverage, its standard error, and the median half-width."""
    reps, live = len(reach), reach[~np.isnan(reach)]
    if len(live) < reps:
        warn(
            f"{listing(method)} gave no interval in {reps - len(live):,} of {reps:,} replications, "
            "as its variance was zero up to rounding. They count as misses."
        )
    share = covered.mean()
    return share, np.sqrt(share * (1 - share) / reps), np.median(live) if len(live) else np.nan


def _replicate(
    source: Source, cells: int, methods: list[Method], plan: Plan, wild: bool
) -> dict[Method, tuple[float, ...]]:
    reps = plan.wild_reps if wild else plan.reps
    size = max(1, _BATCH_CELLS // (cells + plan.wild_draws if wild else cells))
    covered, reach = np.empty((len(methods), reps), bool), np.empty((len(methods), reps))

    def work(first: int) -> int:
        part = slice(first, min(first + size, reps))
        rng = np.random.default_rng(np.random.SeedSequence(plan.seed, spawn_key=(wild, first)))
        fits = Fits(*source(rng, part.stop - first))
        key = int(rng.integers(2**63))
        # A variance of zero gives NaN, which the summary reports.
        with np.errstate(divide="ignore", invalid="ignore"):
            for j, method in enumerate(methods):
                covered[j, part], reach[j, part] = (
                    fits.wild(method, plan.level, plan.wild_draws, key)
                    if wild
                    else fits.analytic(method, plan.level)
                )
        return part.stop - first

    firsts = range(0, reps, size)
    # One replication of a large design is as much work as many batches.
    step = max(
        threads.thread_count(), _BATCHES_PER_UPDATE * _BATCH_CELLS // max(cells, _BATCH_CELLS)
    )
    with progress(reps, "replications") as advance, threads.serial_blas():
        for start in range(0, len(firsts), step):
            advance(sum(threads.run(work, firsts[start : start + step])))
    return {m: _summary(m, covered[j], reach[j]) for j, m in enumerate(methods)}


def run(
    source: Source, cells: int, methods: Sequence[Method], plan: Plan, note: str = ""
) -> FootnotedTable:
    """Simulate the methods on a source, one replication of which holds about `cells` numbers."""
    rows: dict[Method, tuple[float, ...]] = {}
    sizes = []
    if analytic := [method for method in methods if method.dof not in WILD]:
        rows |= _replicate(source, cells, analytic, plan, False)
        sizes.append(f"{plan.reps:,} replications")
    if wild := [method for method in methods if method.dof in WILD]:
        rows |= _replicate(source, cells, wild, plan, True)
        sizes.append(f"bootstrap rows {plan.wild_reps:,} x {plan.wild_draws:,} draws")
    values = np.array([rows[method] for method in methods])
    values[:, 2] /= special.ndtri((1 + plan.level) / 2)
    heading = f"{100 * plan.level:g}% intervals; {'; '.join(sizes)}; seed {plan.seed}."
    table = coverage_table(methods, values, f"{heading} {note}".strip())
    table.attrs |= {"level": plan.level, "seed": plan.seed}
    return table
