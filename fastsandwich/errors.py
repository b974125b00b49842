"""The package's exception and warning classes, and the helpers that word them."""

import os
import re
import sys
import warnings
from collections.abc import Iterable
from numbers import Real
from types import FrameType

from fastsandwich.habits import counterpart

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


def _is_slip(typed: str, name: str) -> bool:
    """Return whether one slip of a finger makes `typed` of `name`, both in lower case.

    Another digit or another first letter makes another variable, as x2 or lwage does.
    """
    if re.findall(r"[-.]?\d+", typed) != re.findall(r"[-.]?\d+", name):
        return False
    typed, name = (re.sub(r"[\s_.]", "", word) for word in (typed, name))
    shared = len(os.path.commonprefix([typed, name]))
    rest, other = typed[shared:], name[shared:]
    if rest == other[1::-1] + other[2:]:  # Equal, or two letters swapped.
        return True
    one_more = rest[1:] == other or rest == other[1:]
    # In a word as short as log, another letter is another word.
    one_other = rest[1:] == other[1:] and len(name) > 3
    return shared > 0 and (one_more or one_other)


def near_spelling(value: object, valid: Iterable[str]) -> str | None:
    """Return the one valid name of which the value looks like a typing slip, if there is one."""
    slips = [name for name in valid if _is_slip(str(value).lower(), name.lower())]
    alike = [name for name in slips if name.lower() == str(value).lower()] or slips
    return alike[0] if len(alike) == 1 else None


def unknown(what: str, value: object, valid: Iterable[str]) -> FastSandwichError:
    """Return the error for an unknown name, with the valid ones.

    It answers another package's habit with its counterpart, and a typing slip with the spelling.
    Any looser guess could lead to another model.
    """
    names = list(dict.fromkeys(map(str, valid)))
    near = near_spelling(value, names)
    hint = counterpart(what, value) or (near and f"Did you mean {near!r}?")
    sentences = [f"Unknown {what} {value!r}.", hint, f"Choose from {listing(names, 30)}."]
    return FastSandwichError(" ".join(filter(None, sentences)))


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
