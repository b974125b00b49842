"""The thread pool that runs kernels over fixed blocks of work.

Callers cut their work by its size alone and add the results in order, so the thread count never
changes a bit of the answer.
"""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from numbers import Integral
from threading import Lock, local
from typing import Any, TypeVar

from fastsandwich.errors import FastSandwichError

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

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
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.restore_original_limits()


@lru_cache(maxsize=1)
def _serial_blas(process: int) -> _SerialBlas:
    return _SerialBlas()


def serial_blas() -> _SerialBlas:
    """Return the context for many small LAPACK calls, or for BLAS calls on our own threads.

    BLAS's threads would spin against ours, and slow a small factorisation tenfold.
    """
    return _serial_blas(os.getpid())


def _take(waiting: deque[Task]) -> Task | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def run(work: Callable[[Task], Outcome], tasks: Sequence[Task]) -> list[Outcome]:
    """Return `work(task)` for each task, in order. A single task skips the pool."""
    # The pool's own threads work alone: one that waited on the pool could wait for itself.
    if len(tasks) < 2 or thread_count() == 1 or getattr(_this_thread, "alone", False):
        return [work(task) for task in tasks]
    waiting, outcomes = deque(enumerate(tasks)), {}

    def drain() -> None:
        try:
            while task := _take(waiting):
                outcomes[task[0]] = work(task[1])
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


def spans(total: int, least: int, most: int = 16) -> list[tuple[int, int]]:
    """Cut range(total) into at most `most` equal (start, stop) spans of at least `least`."""
    if total < 2 * least:
        return [(0, total)]
    count = min(most, total // max(least, 1))
    count = max(1, count - count % 2)
    return [(total * i // count, total * (i + 1) // count) for i in range(count)]
