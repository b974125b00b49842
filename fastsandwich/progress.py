"""A progress bar for the runs that take more than a moment."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

DELAY = 2.0
_always = ContextVar("always", default=False)


@contextmanager
def always_shown() -> Iterator[None]:
    """Show the bars from the start, and in a log too."""
    token = _always.set(True)
    try:
        yield
    finally:
        _always.reset(token)


@contextmanager
def progress(total: int, unit: str) -> Iterator[Callable[[int], None]]:
    """Yield `advance(count)`. A bar appears after DELAY seconds, in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    start, done, always = time.monotonic(), 0, _always.get()
    bar: Any = None

    def advance(count: int) -> None:
        nonlocal bar, done
        done += count
        if bar is not None:
            bar.update(count)
        elif always or (watched and time.monotonic() - start > DELAY):
            from tqdm.auto import tqdm

            pace = {} if watched else {"mininterval": 10, "leave": True}
            options = {"unit": f" {unit}", "unit_scale": total > 9_999, "leave": False} | pace
            bar = tqdm(total=total, initial=done, **options)

    try:
        advance(0)
        yield advance
    finally:
        if bar is not None:
            bar.close()
