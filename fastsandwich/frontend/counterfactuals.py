"""How the design changes with one column: its derivative, or its value at each level."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastsandwich.arrays import EPS, Matrix, Vector
from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.fitted_rows import FittedRows
from fastsandwich.frontend.formula.rewrite import Factor
from fastsandwich.frontend.formula.values import level_name
from fastsandwich.frontend.frames import dtypes

# In standard deviations. The shorter steps are for rows near a pole or a kink, as in log(x).
_STEPS = 10.0 ** -np.arange(4, 24, 2)
# The steps go on at least until they are this share of the distinct values' interquartile range.
_WIDEST = 3e-4
# A shorter step than this share of a value is mostly rounding.
_SHORTEST = 1e-13
# Where two steps agree this well, their extrapolation has about twice the digits.
_SETTLED = 1e-6
# A derivative of zero has no digits. Its steps must agree to this share of its column's usual.
_NEGLIGIBLE = 1e-9
# A change is no jump if halving its interval, up to so many times, leaves this share of it.
_HALVINGS, _CONTINUOUS = 40, 0.03


def _usual(derivatives: Matrix) -> Matrix:
    """Return each column's median over its distinct sizes, which neither zeros nor a pole sway."""
    sizes = np.nan_to_num(np.abs(derivatives), posinf=0.0)
    return np.array([[np.median(np.unique(column))] for column in sizes])


class Level(NamedTuple):
    """One value of a variable, and a column that has it on every row."""

    name: str
    column: pd.api.extensions.ExtensionArray


class Variable:
    """A column that the formula reads."""

    def __init__(self, rows: FittedRows, name: str) -> None:
        self._rows, self.name = rows, name
        self._users = rows.users_of(name)
        self._column = rows.column(name)
        self._used = self._column.iloc[rows.in_use].dropna()

    def _is_category_in(self, factor: Factor) -> bool:
        """Return whether the factor has a category for each of its values."""
        labels = self._rows.values_of(factor, {})[0]
        if labels.dtype.kind in "iuf" or labels.nunique() != self._used.nunique():
            return False
        pairs = pd.MultiIndex.from_arrays([labels, self._column.iloc[self._rows.in_use]])
        return self._rows.is_lagged(factor) or pairs.nunique() == labels.nunique()

    @property
    def is_dummy(self) -> bool:
        """Whether it is just 0 and 1, or a logical."""
        return set(self._used.unique()) <= {0, 1}

    @property
    def is_discrete(self) -> bool:
        """Whether it has levels: it is text, a category in some term, or just 0 and 1."""
        if not dtypes.is_number(self._column) or self.is_dummy:
            return True
        return any(map(self._is_category_in, self._users))

    def levels(self) -> Iterator[Level]:
        """Yield the levels of the rows in use, the base first."""
        column = self._column
        if any("relevel" in factor.calls for factor in self._users):
            # It must still find its level in a column that has another on every row.
            column = pd.Series(dtypes.categories(column))
        codes, labels = dtypes.label_codes(column.iloc[self._rows.in_use])
        names, bases = list(map(level_name, labels)), set(map(self._rows.base_of, self._users))
        for code in sorted(range(len(names)), key=lambda code: names[code] not in bases):
            row = self._rows.in_use[np.argmax(codes == code)]
            yield Level(names[code], column.array.take(np.full(len(column), row)))

    def design_at(self, level: Level) -> Matrix:
        """Return the regressors and the offset, were every row at this level."""
        return self._rows.columns({self.name: level.column})

    def _change(self, factor: Factor, low: Vector, high: Vector) -> Vector:
        """Return by how much each row's factor differs, beyond rounding, at two values."""
        change = np.zeros(len(self._rows.in_use))
        ends = (self._rows.values_of(factor, {self.name: x}) for x in (low, high))
        for one, other in zip(*ends, strict=True):
            if one.dtype.kind not in "iuf":
                change += one.to_numpy(object) != other.to_numpy(object)
                continue
            a, b = (column.to_numpy(float, na_value=np.nan) for column in (one, other))
            change += np.fmax(np.abs(a - b) - 8 * EPS * np.abs(a), 0.0)
        return change

    def _jumps(self, factor: Factor, x: Vector) -> bool:
        """Return whether the factor has a jump between a row's value and the next in the data."""
        distinct, in_use = np.unique(x[np.isfinite(x)]), self._rows.in_use
        low, high = x.copy(), distinct.take(np.searchsorted(distinct, x, "right"), mode="clip")
        whole = self._change(factor, low, high)
        if self._rows.is_lagged(factor):
            # Its rows answer to other rows' values, so they cannot be searched one by one.
            return not self._change(factor, low, low + _SETTLED * (high - low)).any()
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            lower, upper = self._change(factor, low, middle), self._change(factor, middle, high)
            if np.all((np.maximum(lower, upper) <= _CONTINUOUS * whole) | (whole == 0)):
                return False
            high[in_use] = np.where(lower >= upper, middle[in_use], high[in_use])
            low[in_use] = np.where(lower >= upper, low[in_use], middle[in_use])
        return True

    def _central(self, x: Vector, shifts: Vector, step: float) -> tuple[Matrix, Matrix]:
        """Return the design's difference about x + shifts · step, and a bound on its rounding."""
        # A row may read other rows' values, so all move by the same width.
        ends = (x + (shifts + side) * step for side in (1, -1))
        above, below = (self._rows.columns({self.name: values}) for values in ends)
        return (above - below) / (2 * step), 2 * EPS * (np.abs(above) + np.abs(below)) / step

    def _difference(self, x: Vector, inwards: Vector, step: float) -> tuple[Matrix, Matrix]:
        """Return the design's derivative with an error of order step², and a bound on its rounding.

        A term may end with the data, as a spline does. So the values at the extremes are moved
        `inwards` by one step and by two, and the line through those differences is followed back.
        """
        near, near_rounding = self._central(x, inwards, step)
        far, far_rounding = self._central(x, 2 * inwards, step)
        is_long_enough = step > _SHORTEST * np.abs(np.nan_to_num(x[self._rows.in_use]))
        return np.where(is_long_enough, 2 * near - far, np.nan), 2 * near_rounding + far_rounding

    def _require_defined(self, factor: Factor, x: Vector) -> None:
        """Raise for a spline of a lag, which ends before the column's own values do."""
        step = _STEPS[0] * float(np.std(self._used))
        try:
            for moved in (np.minimum(x + step, np.nanmax(x)), np.maximum(x - step, np.nanmin(x))):
                self._rows.values_of(factor, {self.name: moved})
        except FastSandwichError as error:
            raise FastSandwichError(
                f"{factor.label!r} ends with the lagged values, and the slope in {self.name!r} "
                "needs it just beyond them. Give the spline extrapolation='extend', or make "
                "the lag a column."
            ) from error

    def derivative(self) -> Matrix:
        """Return that of the regressors and the offset, or raise if a term has none."""
        x = dtypes.numbers(self._column, repr(self.name))
        for factor in self._users:
            if self._rows.is_lagged(factor):
                self._require_defined(factor, x)
            if factor.code is not None and self._jumps(factor, x):
                raise FastSandwichError(
                    f"{factor.label!r} changes with {self.name!r} in steps, so it has no slope. "
                    "Make that term a column, and ask for its effect."
                )
        return self._by_shorter_steps(x)

    def _by_shorter_steps(self, x: Vector) -> Matrix:
        """Return the derivative, each entry by the longest step to suit."""
        spread = float(np.std(self._used))
        # An outlier can make the first steps wider than the distance between most of the values.
        lower, upper = np.quantile(self._used.unique().astype(float), [0.25, 0.75])
        widest = _WIDEST * (upper - lower)
        least, most = np.nanmin(x), np.nanmax(x)
        found = usual = np.array(np.nan)
        is_too_wide = True
        with np.errstate(all="ignore"):
            # A power of two is added to a value without rounding.
            for step in 2.0 ** np.round(np.log2(_STEPS * spread)):
                upwards = np.where(x - step < least, 1.0, 0.0)
                downwards = np.where(x + step > most, 1.0, 0.0)
                inwards = upwards - downwards
                coarse, _ = self._difference(x, inwards, step)
                fine, rounding = self._difference(x, inwards, step / 2)
                if is_too_wide:
                    usual = _usual(fine)
                allowed = _SETTLED * np.abs(fine) + _NEGLIGIBLE * usual + 2 * rounding
                if is_too_wide:
                    # The wider steps may both have passed over a kink, and agreed.
                    found = np.where(np.abs(fine - found) > 2 * allowed, np.nan, found)
                settled = np.abs(fine - coarse) <= allowed
                found = np.where(np.isnan(found) & settled, fine + (fine - coarse) / 3, found)
                is_too_wide = step > widest
                if np.isfinite(found).all() and not is_too_wide:
                    return found
        raise FastSandwichError(
            f"A term is infinitely steep at values that {self.name!r} takes, so it has no slope. "
            "Make that term a column, and ask for its effect."
        )
