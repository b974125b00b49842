"""Tell whether a factor has the same values when it is computed again."""

from collections.abc import Iterable
from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastsandwich.arrays import Codes
from fastsandwich.frontend.formula.values import (
    Categorical,
    Value,
    columns_of,
    missing_rows,
    take_rows,
)

# A change in one row of a hundred all but surely shows in so many.
_SAMPLED_ROWS = 1_000
_LIBRARIES = ("math", "numpy", "pandas", "scipy")
# NumPy's vector and scalar loops differ in the last bits. A relearnt mean differs by about n^(−½).
_ROUNDING = 1e-11


def agree(expected: Value, found: Value, lagged: bool) -> bool:
    """Return whether a part's values are the whole's. A lag may be missing in the part alone."""
    known = ~missing_rows(found)
    if not lagged and not np.array_equal(known, ~missing_rows(expected)):
        return False
    wholes, parts = columns_of(expected), columns_of(found)
    if len(wholes) != len(parts):
        return False
    return all(_equal(whole[known], part[known]) for whole, part in zip(wholes, parts, strict=True))


def _equal(first: pd.Series, second: pd.Series) -> bool:
    if first.dtype.kind not in "iubf" or second.dtype.kind not in "iubf":
        return not first.hasnans and first.tolist() == second.tolist()
    a, b = (column.to_numpy(dtype=float, na_value=np.nan) for column in (first, second))
    # Where a difference cancels, its rounding is that of the column's usual size.
    usual = np.median(np.abs(finite)) if len(finite := a[np.isfinite(a)]) else 0.0
    return bool(np.allclose(a, b, rtol=_ROUNDING, atol=_ROUNDING * usual))


def telling_rows(columns: Iterable[pd.Series]) -> set[int]:
    """Return the rows that a clip, a filling or a ranking is most likely to change."""
    rows = set()
    for column in columns:
        missing = column.isna().to_numpy()
        rows |= {int(missing.argmax()), int(missing.argmin())}
        if column.dtype.kind in "iubfmM" and not missing.all():
            rows |= {int(column.argmin()), int(column.argmax())}
    return rows


def may_change(value: Any) -> bool:
    """Return whether what one of the caller's names stands for could later give other values."""
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0] not in _LIBRARIES
    return not np.isscalar(value)


class Fingerprint(NamedTuple):
    """A factor's value on some of the fitted rows."""

    rows: Codes
    value: Value

    def matches(self, found: Value) -> bool:
        """Return whether a value on those rows is the same."""
        return agree(self.value, found, lagged=False)


def fingerprint(value: Value, n: int) -> Fingerprint:
    """Return the value on scattered rows of the n, and on those where it is extreme."""
    scattered = np.random.default_rng(0).choice(n, min(n, _SAMPLED_ROWS), replace=False)
    rows = np.union1d(scattered, list(telling_rows(columns_of(value))))
    if isinstance(value, Categorical):
        # The caller's own coding might not be pickled.
        value = replace(value, contrasts=None)
    return Fingerprint(rows, take_rows(value, rows))
