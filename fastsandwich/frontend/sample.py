"""Which rows are used: one mask for every column, cluster and weight."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fastsandwich.arrays import Codes, Mask, Matrix, Vector
from fastsandwich.errors import FastSandwichError, choose, listing
from fastsandwich.frontend.arguments import Memory, Subset, Weighting
from fastsandwich.frontend.design import Design, Grouping, NewRows
from fastsandwich.frontend.formula.columns import all_finite
from fastsandwich.frontend.formula.values import missing_rows
from fastsandwich.frontend.frames import dtypes
from fastsandwich.frontend.frames.table import Table
from fastsandwich.frontend.labels import Labels

MISSING = ("drop", "raise")


def no_rows_left(n_missing: int, n_zero_weight: int) -> FastSandwichError:
    """Return the error for data with no row in use."""
    return FastSandwichError(
        f"No rows are left: of {n_missing + n_zero_weight:,}, {n_missing:,} have a missing value "
        f"and {n_zero_weight:,} a zero weight. Check the columns that the model uses."
    )


def find_gaps(values: list[tuple[str, Any]]) -> list[tuple[str, Mask]]:
    """Return the mask of missing rows of each named value that may have any."""
    whole = all_finite([value for _, value in values if isinstance(value, np.ndarray)])
    suspects = [pair for pair in values if not (whole and isinstance(pair[1], np.ndarray))]
    return [(name, missing_rows(value)) for name, value in suspects]


def _label_gaps(groupings: Sequence[Labels]) -> list[tuple[str, Mask]]:
    gaps = [(each.name, each.gap) for each in groupings if each.gap is not None]
    if slopes := [(each.name, slope) for each in groupings for slope in each.slopes]:
        gaps += find_gaps(slopes)
    return gaps


class Sample:
    """The rows of the subset that have every value and a weight above zero."""

    def __init__(
        self,
        table: Table,
        gaps: list[tuple[str, Mask]],
        clusters: Sequence[Labels],
        weights: Weighting | None,
        subset: Subset | None,
        missing: str,
        absorbed: Sequence[Labels] = (),
    ) -> None:
        strict = choose("missing", missing, MISSING) == "raise"
        self._table, self._clusters, self._effects = table, clusters, absorbed
        self._weight_name = weights.name if weights else None
        w = weights.values if weights else None
        self._subset = subset
        gaps = gaps + _label_gaps([*clusters, *absorbed])
        if weights:
            gaps.append((weights.name, np.isnan(weights.values)))
        dropped = np.zeros(len(table.index), dtype=bool)
        for name, gap in gaps:
            if subset:
                gap = gap & subset.rows
            if strict and gap.any():
                raise FastSandwichError(
                    f"{name!r} is missing on {gap.sum():,} rows. Fill them, or use missing='drop'."
                )
            dropped |= gap
        self.n_missing = n_dropped = int(np.count_nonzero(dropped)) if gaps else 0
        if subset:
            dropped |= ~subset.rows
            n_dropped = int(np.count_nonzero(dropped))
        self.n_zero_weight = 0
        if w is not None:
            dropped |= w == 0
            self.n_zero_weight = int(np.count_nonzero(dropped)) - n_dropped
        self.rows = np.flatnonzero(~dropped) if n_dropped or self.n_zero_weight else None
        self.index = table.index if self.rows is None else table.index[self.rows]
        self._weights = w = None if w is None else self._cut(w)
        if w is not None and (bad := np.count_nonzero((w < 0) | np.isinf(w))):
            raise FastSandwichError(
                f"The weight {self._weight_name!r} is negative or infinite on {bad:,} rows. Mend "
                "or drop them."
            )

    def _cut(self, values: Vector) -> Vector:
        """Return a copy of the values on the rows in use."""
        return values.copy() if self.rows is None else values[self.rows]

    def _grouping(self, whole: Labels) -> Grouping:
        grouping = dtypes.grouping(whole.name, whole.codes, whole.labels, self.rows)
        if not whole.slopes:
            return grouping
        slopes = tuple(map(self._cut, whole.slopes))
        if not all_finite(slopes):
            _reject_infinite(np.array(slopes), [whole.name] * len(slopes))
        return replace(grouping, slopes=slopes, intercepts=whole.intercepts)

    def design(
        self,
        columns: Callable[[Codes | None, int], tuple[Matrix, list[str]]],
        response: str,
        encode: Callable[[Any], NewRows],
        formula: str | None = None,
        offset: Vector | None = None,
        finite: bool = False,
        row_lags: Sequence[str] = (),
    ) -> Design:
        """Have `columns(rows, n)` build the design, and check it unless it is known `finite`."""
        if not len(self.index):
            if self._subset and not self._subset.rows.any():
                raise FastSandwichError("The subset holds on no row. Check its condition.")
            raise no_rows_left(self.n_missing, self.n_zero_weight)
        matrix, names = columns(self.rows, len(self.index))
        _check_names(names)
        if not (finite or all_finite(matrix)):
            _reject_infinite(matrix, [*names, response])
        return Design(
            columns=matrix,
            names=tuple(names),
            response=response,
            formula=formula,
            offset=None if offset is None else self._cut(offset),
            weights=self._weights,
            weight_name=self._weight_name,
            clusters=tuple(map(self._grouping, self._clusters)),
            absorbed=tuple(map(self._grouping, self._effects)),
            index=self.index,
            n_missing=self.n_missing,
            n_zero_weight=self.n_zero_weight,
            encode=encode,
            source=Memory(self._table, self.rows, self.index, row_lags),
            subset=self._subset.name if self._subset else None,
        )


def _check_names(names: list[str]) -> None:
    if not names:
        raise FastSandwichError("The model has no regressor to estimate. Add one.")
    if len(set(names)) < len(names):
        twice = sorted({name for name in names if names.count(name) > 1})
        raise FastSandwichError(f"Several terms are named {listing(twice)}. Rename one.")


def _reject_infinite(matrix: Matrix, names: list[str]) -> None:
    for name, column in zip(names, matrix, strict=True):
        if bad := len(column) - np.count_nonzero(np.isfinite(column)):
            raise FastSandwichError(
                f"{name!r} is infinite on {bad:,} rows, as log(0) or a division "
                "by zero gives. Drop those rows, or change the term."
            )
