"""Checks of the simulation's numeric arguments."""

import math
from numbers import Integral, Real

from fastsandwich.errors import FastSandwichError


def whole(name: str, value: object, least: int) -> int:
    """Return a whole number of at least `least`, or raise."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise FastSandwichError(f"{name} must be a whole number from {least} up; got {value!r}.")
    return int(value)


def not_negative(name: str, value: object) -> float:
    """Return a finite number that is not negative, or raise."""
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise FastSandwichError(f"{name} must be a finite number from 0 up; got {value!r}.")
    return float(value)
