"""The package's exception and warning classes, and the helpers that word them."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from numbers import Real
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep


class FastSandwichError(ValueError):
    """The input cannot be used. The message names the cause and the cure."""


class FastSandwichWarning(UserWarning):
    """A result was computed, but part of it needs care."""


def warn(message: str) -> None:
    """Issue a FastSandwichWarning that points at the caller's line, not at ours."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FastSandwichWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 12) -> str:
    """Return the names quoted and joined, cut short when there are many."""
    shown = [repr(str(name)) for name in names]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def unknown(what: str, value: object, valid: Iterable[str]) -> FastSandwichError:
    """Return the error for an unknown name: it lists the valid ones and suggests the nearest."""
    names = {str(name).lower(): str(name) for name in valid}
    near = difflib.get_close_matches(str(value).lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {names[near[0]]!r}?" if near else ""
    return FastSandwichError(
        f"Unknown {what} {value!r}.{hint} Choose from {listing(names.values(), 30)}."
    )


def choose(what: str, value: object, valid: Iterable[str]) -> str:
    """Return the valid option that equals `value` but for letter case, or raise."""
    options = list(valid)
    for option in options:
        if isinstance(value, str) and option.lower() == value.lower():
            return option
    raise unknown(what, value, options)


def check_level(level: object) -> float:
    """Return a confidence level as a float, or raise."""
    if isinstance(level, bool) or not isinstance(level, float | Real) or not 0 < float(level) < 1:
        raise FastSandwichError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)
