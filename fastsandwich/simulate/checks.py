"""Checks of the simulation's numeric arguments."""

import math
from numbers import Real

from fastsandwich.errors import FastSandwichError


def not_negative(name: str, value: object) -> float:
    """Return a finite number that is not negative, or raise."""
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise FastSandwichError(f"{name} must be a finite number from 0 up; got {value!r}.")
    return float(value)
