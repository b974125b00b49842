"""Clocks, memory gauges, and the tables that the results go into."""

import multiprocessing
import statistics
import time
import tracemalloc
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

REPEAT_SECONDS = 1.0


class Unavailable(Exception):
    """A peer or a gauge is missing. The message says how to get it."""


class Table(NamedTuple):
    """The heads of the columns, and for each row its name and what measures its other cells."""

    heads: tuple[str, ...]
    rows: Iterable[tuple[str, Callable[[], Iterable[str]]]]


def require(module):
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise Unavailable(f"no {error.name}: pip install '.[bench]'") from error


def repeated(work):
    """Return the median seconds of as many runs as fill REPEAT_SECONDS, and the answer."""
    times = []
    while sum(times) < REPEAT_SECONDS:
        answer, start = None, time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - start)
    return statistics.median(times), answer


def timed(work):
    """Return the same after a warm-up."""
    work()
    return repeated(work)


def duration(seconds):
    return f"{seconds:.2f} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def verdict(target, met):
    return f"{target}, {'met' if met else '**missed**'}"


def extra_bytes(work):
    """Return the peak of what a warm run allocates, in Python, NumPy and Numba."""
    work()
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def peak_resident_bytes():
    """Return this process's peak. getrusage would count the parent's too, across exec."""
    if not (status := Path("/proc/self/status")).exists():
        raise Unavailable("needs Linux")
    return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])


def in_new_process(work, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()
