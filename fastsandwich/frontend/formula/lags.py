"""`lag`, `lead` and `diff`, and fixest's names for them."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fastsandwich import limits
from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.formula.operators import count
from fastsandwich.frontend.formula.values import take_rows
from fastsandwich.frontend.frames.table import line_up
from fastsandwich.frontend.panel import Panel

# The method of `Lags` that each name calls.
LAGS = {"lag": "lag", "lead": "lead", "diff": "diff", "l": "lag", "f": "lead", "d": "diff"}


def _for_each(steps: Any, compute: Callable[[int], pd.Series]) -> pd.Series | pd.DataFrame:
    """Return a column for one number of steps, or a column for each of several, as in 1:3."""
    if np.ndim(steps) == 1:
        limits.COLUMNS.check(len(steps), "The lags", "Ask for fewer.")
        return pd.DataFrame({int(k): _for_each(k, compute) for k in steps})
    if not isinstance(steps, Real) or not float(steps).is_integer():
        raise FastSandwichError(f"k must be a whole number of periods, not {steps!r}.")
    return compute(int(float(steps)))


class Lags:
    """The functions for one table: by period within the unit, or without a panel by row."""

    def __init__(self, index: pd.Index, panel: Panel | None) -> None:
        self._index, self._panel = index, panel

    def _shifted(self, x: Any, steps: int) -> pd.Series:
        if self._panel is None:
            rows = np.arange(len(self._index)) - steps
            rows[(rows < 0) | (rows >= len(rows))] = -1
        else:
            rows = self._panel.rows_before(steps)
        return take_rows(line_up(x, self._index, "x"), rows).set_axis(self._index)

    def lag(self, x: Any, k: Any = 1, *, offset: Any = None) -> pd.Series | pd.DataFrame:
        """x, k periods earlier. `offset` is formulaic's name for k."""
        return _for_each(k if offset is None else offset, lambda steps: self._shifted(x, steps))

    def lead(self, x: Any, k: Any = 1) -> pd.Series | pd.DataFrame:
        """x, k periods later."""
        return _for_each(k, lambda steps: self._shifted(x, -steps))

    def diff(self, x: Any, k: Any = 1) -> pd.Series | pd.DataFrame:
        """x, less its value k periods earlier."""
        now = count(line_up(x, self._index, "x")).set_axis(self._index)
        return _for_each(k, lambda steps: now - self._shifted(now, steps))
