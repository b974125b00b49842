"""The thread pool that runs kernels over fixed blocks of work.

Callers cut their work by its size alone and add the results in order, so the thread count never
changes a bit of the answer.
"""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import lru_cache
from math import inf
from numbers import Integral
from threading import Lock, local
from typing import Any, TypeVar

from fastsandwich import tiers
from fastsandwich.errors import FastSandwichError
from fastsandwich.progress import progress

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

# OpenBLAS starts its threads for no product of matrices smaller than this.
_THREADED_OPERATIONS = 250_000
# On shorter columns, waking another thread takes longer than it saves.
LEAST_SHARED_ROWS = 40_000

_this_thread = local()
_chosen: int | None = None


def set_threads(n: int | None) -> None:
    """Set how many threads the kernels use. Results do not depend on it.

    `None` restores the default: the environment variable FASTSANDWICH_THREADS, or else the
    cores that this process may use.

    >>> set_threads(1)
    >>> set_threads(None)
    """
    global _chosen
    if n is not None and (isinstance(n, bool) or not isinstance(n, Integral) or n < 1):
        raise FastSandwichError(f"The thread count must be a whole number from 1 up; got {n!r}.")
    _chosen = None if n is None else int(n)


def thread_count() -> int:
    """Return the number of threads in force."""
    if _chosen is not None:
        return _chosen
    if setting := os.environ.get("FASTSANDWICH_THREADS", "").strip():
        if not setting.isdecimal() or int(setting) < 1:
            raise FastSandwichError(
                f"FASTSANDWICH_THREADS must be a whole number from 1 up; it is {setting!r}."
            )
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@lru_cache(maxsize=1)
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    # The process is part of the key because a forked child has none of its parent's threads.
    return ThreadPoolExecutor(size, "fastsandwich", setattr, (_this_thread, "alone", True))


@contextmanager
def alone() -> Iterator[None]:
    """Keep this thread's work off the pool, where another scheduler already fills the cores."""
    before, _this_thread.alone = getattr(_this_thread, "alone", False), True
    try:
        yield
    finally:
        _this_thread.alone = before


class _SerialBlas:
    """Holds BLAS to one thread while any caller is inside. The setting is the process's."""

    def __init__(self) -> None:
        self._lock, self._callers = Lock(), 0
        self._libraries: Any = None
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._libraries is None:
                from threadpoolctl import ThreadpoolController

                self._libraries = ThreadpoolController().select(user_api="blas")
            if not self._callers:
                self._limit = self._libraries.limit(limits=1)
                self._give_up_control()
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.restore_original_limits()
                self._give_up_control()

    def _give_up_control(self) -> None:
        """Let other threads set limits: the last caller to leave may not be the first who came.

        threadpoolctl heeds only the thread that set a limit, until that thread leaves a `with`.
        """
        with self._libraries.limit(limits=None):
            pass


@lru_cache(maxsize=1)
def _serial_blas(process: int) -> _SerialBlas:
    return _SerialBlas()


def serial_blas(operations: float = inf) -> AbstractContextManager[None]:
    """Return the context for many small LAPACK calls, or for BLAS calls on our own threads.

    BLAS's threads would spin against ours, and slow a small factorisation tenfold. Where each call
    is of few `operations` BLAS stays on one thread by itself, and the setting is left alone.
    """
    if operations < _THREADED_OPERATIONS:
        return nullcontext()
    return _serial_blas(os.getpid())


def _take(waiting: deque[Task]) -> Task | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def _run_on_pool(work: Callable[[Task], Outcome], tasks: Sequence[Task]) -> list[Outcome]:
    waiting = deque(enumerate(tasks))
    outcomes = {}

    def drain() -> None:
        try:
            while numbered := _take(waiting):
                position, task = numbered
                outcomes[position] = work(task)
        finally:
            # After an error or Ctrl-C, the other threads stop too.
            waiting.clear()

    # The caller works as well. Were it to sleep, short tasks would all wake on its one core.
    pool = _pool(thread_count() - 1, os.getpid())
    helpers = [pool.submit(drain) for _ in range(min(thread_count(), len(tasks)) - 1)]
    with alone():
        drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [outcomes[i] for i in range(len(tasks))]


def run_without_kernels(work: Callable[[Task], Outcome], tasks: Sequence[Task]) -> list[Outcome]:
    """Do as `run` does, for work that calls no kernel and so need not wait for compiled ones."""
    if len(tasks) < 2 or getattr(_this_thread, "alone", False) or thread_count() == 1:
        return [work(task) for task in tasks]
    return _run_on_pool(work, tasks)


def _run_in_turn_until_compiled(
    work: Callable[[Task], Outcome], tasks: Sequence[Task]
) -> list[Outcome]:
    """Keep interpreted kernels, which hold the GIL anyway, off the pool.

    The switch then falls on the same call with any number of threads, and a call that is undone
    overwrites no other task's part of an array.
    """
    outcomes: list[Outcome] = []
    while not tiers.allowance.compiled and len(outcomes) < len(tasks):
        outcomes.append(work(tasks[len(outcomes)]))
    return outcomes + run_without_kernels(work, tasks[len(outcomes) :])


def run(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], unit: str | None = None
) -> list[Outcome]:
    """Return `work(task)` for each task, in order. A single task skips the pool.

    With a `unit`, which says what a task is, a long run shows a progress bar.
    """
    # The pool's own threads work alone: one that waited on the pool could wait for itself.
    if len(tasks) < 2 or getattr(_this_thread, "alone", False):
        return [work(task) for task in tasks]
    if unit is None:
        return _run_in_turn_until_compiled(work, tasks)
    with progress(len(tasks), unit) as advance:

        def counted(task: Task) -> Outcome:
            outcome = work(task)
            advance(1)
            return outcome

        return run(counted, tasks)


def over_columns(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], n_rows: int, unit: str | None = None
) -> list[Outcome]:
    """Do as `run` does, for tasks that each make a few passes over a column of so many rows."""
    if n_rows < LEAST_SHARED_ROWS:
        return [work(task) for task in tasks]
    return run(work, tasks, unit)


def in_rounds(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], unit: str
) -> Iterator[Outcome]:
    """Yield `work(task)` for each task, in order, holding few of the outcomes at once."""
    # Enough tasks in a round that the wait for the slowest is a small part of it.
    step = 4 * thread_count()
    with progress(len(tasks), unit) as advance:
        for first in range(0, len(tasks), step):
            for outcome in run(work, tasks[first : first + step]):
                yield outcome
                advance(1)


def total(work: Callable[[Task], Any], tasks: Sequence[Task], unit: str) -> Any:
    """Return the sum of `work(task)`, added in order."""
    if len(tasks) == 1:
        return work(tasks[0])
    running = None
    for term in in_rounds(work, tasks, unit):
        running = term if running is None else running + term
    return running


def spans(length: int, least: int, most: int = 16) -> list[tuple[int, int]]:
    """Cut range(length) into at most `most` equal (start, stop) spans of at least `least`."""
    if length < 2 * least:
        return [(0, length)]
    count = min(most, length // max(least, 1))
    count = max(1, count - count % 2)
    return [(length * i // count, length * (i + 1) // count) for i in range(count)]
