"""Clocks, memory gauges and the rows of the results table."""

import multiprocessing
import statistics
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

REPEAT_SECONDS = 0.7


class Unavailable(Exception):
    """A peer or a gauge is missing. The message says how to get it."""


class Row(NamedTuple):
    ours: str
    peer: str = ""
    ratio: str = ""
    target: str = ""
    result: str = "recorded"


def timed(work):
    """Return the median seconds of the runs after a warm-up, and the answer."""
    answer, times = work(), []
    while sum(times) < REPEAT_SECONDS:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times), answer


def duration(seconds):
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def verdict(met):
    return "met" if met else "missed"


def speed_row(ours, theirs, target, capped=False):
    """Compare two times. A capped peer's time is a lower bound, and it gave no answer to check."""
    ratio, above = theirs / ours, "> " if capped else ""
    row = Row(duration(ours), above + duration(theirs), f"{above}{ratio:,.1f}× as fast")
    if target is None:
        return row
    result = verdict(ratio >= target)
    if capped:
        result = f"{'met' if ratio >= target else 'undecided'}; peer stopped, answer unchecked"
    return row._replace(target=f"≥ {target:g}×", result=result)


def extra_bytes(work):
    """Return the peak of what a warm run allocates, in Python, NumPy and Numba."""
    work()
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _run_and_read_peak(work):
    work()
    # getrusage would count the parent too, since Linux keeps its peak across exec.
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])


def process_bytes(work):
    """Return the peak resident memory of a new process that does the work, imports included."""
    if not Path("/proc/self/status").exists():
        raise Unavailable("needs Linux")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run_and_read_peak, work).result()
