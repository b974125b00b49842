"""Encode new rows as the fitted ones were, or refuse a term that would be learnt afresh.

Nothing in its name shows whether a function looks across the rows, so each term is tried on parts
of the fitted rows. One that gives a row another value there would do so in new data too.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fastsandwich.arrays import Codes, Mask
from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.design import Grouping, NewRows
from fastsandwich.frontend.formula.encode import Encoder
from fastsandwich.frontend.formula.evaluate import Scope
from fastsandwich.frontend.formula.fingerprint import Fingerprint, agree, telling_rows
from fastsandwich.frontend.formula.rewrite import Factor
from fastsandwich.frontend.formula.values import Value, columns_of, take_rows
from fastsandwich.frontend.frames import dtypes
from fastsandwich.frontend.frames.retype import as_fitted
from fastsandwich.frontend.frames.table import Table
from fastsandwich.frontend.labels import effect_labels
from fastsandwich.frontend.panel import Panel, order_rows, read_panel

# A smaller part differs more from the whole, so a larger one would only take longer.
_MOST_ROWS = 5_000


def _parts(index: pd.Index) -> Iterator[tuple[Codes, pd.Index]]:
    """Yield parts of the rows, and labels for them: their own, and at last one another's."""
    n = len(index)
    size = min((n + 1) // 2, _MOST_ROWS)
    scattered = np.random.default_rng(0).choice(n, min(n, 2 * size), replace=False)
    for rows in (np.arange(size), np.arange(n - size, n), scattered[:size], scattered[-size:]):
        yield rows, index[rows]
    yield scattered[:size], index[np.roll(scattered[:size], 1)]


def _frame(table: Table, names: Iterable[str], rows: Codes | slice = slice(None)) -> pd.DataFrame:
    columns = {name: table.column(name).array[rows] for name in names}
    return pd.DataFrame(columns, index=table.index[rows])


def _joined_labels(new: pd.Series, fitted: pd.Series) -> pd.Series:
    """Return the new labels and then the fitted ones. pandas joins int64 and uint64 as floats."""
    parts = [new, fitted]
    return pd.concat(parts if new.dtype == fitted.dtype else [p.astype(object) for p in parts])


def _joined_times(new: pd.Series, fitted: pd.Series, panel: Panel) -> pd.Series:
    """Return the new times and then the fitted ones, in a type that keeps the periods' order."""
    fitted = dtypes.plain(fitted)
    if panel.step is None and isinstance(fitted.dtype, pd.CategoricalDtype):
        times, known = dtypes.plain(new), fitted.dtype.categories
        is_categorical = isinstance(times.dtype, pd.CategoricalDtype)
        order = times.dtype.categories if is_categorical else known
        if not order[order.isin(known)].equals(known):
            order = known
        if not times.dropna().isin(order).all():
            raise FastSandwichError(
                f"The new rows' {panel.time!r} has periods that the fit never saw. Make it a "
                "categorical that lists both those and the fitted ones, in order."
            )
        new, fitted = (
            pd.Series(dtypes.categories(part).set_categories(order, False))
            for part in (times, fitted)
        )
    elif fitted.dtype.kind == "M" and new.dtype.kind == "O":
        # Other spellings leave it open whether the day or the month comes first.
        dates = pd.to_datetime(new.astype(object), errors="coerce", format="ISO8601")
        if dates.count() < new.count():
            raise FastSandwichError(
                f"The fitted {panel.time!r} holds dates. Convert the new rows' with pd.to_datetime."
            )
        new = dates
    return pd.concat([new, fitted])


def changed_since_the_fit(what: str, culprit: str) -> FastSandwichError:
    """Return the error for code of the caller's that gives other values than it did."""
    return FastSandwichError(
        f"{what} computes the terms again, and {culprit} now gives other values than in the fit. "
        "Make that term a column."
    )


class Predictor:
    """An encoder, with the rows that it was fitted on."""

    def __init__(self, encoder: Encoder, table: Table, panel: Panel | None) -> None:
        self.encoder, self.table, self.panel = encoder, table, panel
        self._by_row: dict[Factor, bool] = {}
        self._types: dict[str, Any] = {}  # of the fitted columns that code reads

    def _quietly(self, factor: Factor, table: Table, panel: Panel | None) -> Value:
        nobody = np.zeros(len(table.index), dtype=bool)
        return self.encoder.evaluate(factor, Scope(table, {}, panel, nobody))

    def _works_by_row(self, factor: Factor) -> bool:
        """Return whether each row, with the periods before it, settles the factor's value."""
        table, panel = self.table, self.panel
        whole = self._quietly(factor, table, panel)
        lagged = panel is not None and bool(self.encoder.evaluate.lags_in(factor))

        def agrees(rows: Codes, labels: pd.Index) -> bool | None:
            part = Table(_frame(table, factor.columns, rows).set_axis(labels))
            try:
                found = self._quietly(factor, part, panel and panel.take(rows))
            except FastSandwichError:
                # A part may lack a level that the code names. On such new rows it fails too.
                return None
            return agree(take_rows(whole, rows), found, lagged)

        verdicts = {agrees(rows, labels) for rows, labels in _parts(table.index)}
        for row in telling_rows([*map(table.column, factor.columns), *columns_of(whole)]):
            verdicts.add(agrees(np.array([row]), table.index[[row]]))
        return True in verdicts and False not in verdicts

    def _is_unchanged(self, factor: Factor, fitted: Fingerprint) -> bool:
        # A factor that works by row needs no pass over all the rows.
        if self._by_row.get(factor) and not self.encoder.evaluate.lags_in(factor):
            part = Table(_frame(self.table, factor.columns, fitted.rows))
            with suppress(FastSandwichError):
                if fitted.matches(self._quietly(factor, part, None)):
                    return True
        return fitted.matches(take_rows(self._quietly(factor, self.table, self.panel), fitted.rows))

    def require_unchanged(self, factors: Iterable[Factor], what: str) -> None:
        """Raise if the caller's code no longer gives the fitted rows their values."""
        for factor in factors:
            fitted = self.encoder.evaluate.fingerprints.get(factor)
            if fitted and not self._is_unchanged(factor, fitted):
                raise changed_since_the_fit(what, repr(factor.label))

    def _are_the_fitted_rows(self, new: Table, factor: Factor) -> bool:
        names = (*factor.columns, *(self.panel.columns if self.panel else ()))
        return _frame(new, names).equals(_frame(self.table, names))

    def require_by_row(self, factor: Factor, where: str, new: Table | None = None) -> None:
        """Raise for a factor that looks across the rows, unless the `new` ones are the fitted."""
        if factor not in self._by_row:
            self._by_row[factor] = self._works_by_row(factor)
        if self._by_row[factor] or (new and self._are_the_fitted_rows(new, factor)):
            return
        cure = "Make it a column of both, or use center(), scale() or poly(), which remember."
        if factor.label in self.encoder.evaluate.row_lags:
            cure = "Fit with time=, and for a panel unit=."
        raise FastSandwichError(
            f"{factor.label!r} depends on more than a row's own columns, so it would mean "
            f"something else {where}. {cure}"
        )

    def _new_frame(self, new: Table, factors: list[Factor]) -> pd.DataFrame:
        """Return the factors' columns. Those that code reads have the fitted categories."""
        frame = _frame(new, dict.fromkeys(name for factor in factors for name in factor.columns))
        for name in {name for factor in factors if factor.code for name in factor.columns}:
            if name not in self._types:
                self._types[name] = dtypes.plain(self.table.column(name)).dtype
            frame[name] = as_fitted(frame[name], self._types[name]).array
        return frame

    def _with_history(self, new: Table, fitted: Panel, factors: list[Factor]) -> Scope:
        """Return the new rows, followed by the fitted ones whose unit and time they lack."""
        frame = self._new_frame(new, factors)
        both = pd.concat([frame, _frame(self.table, frame.columns)])
        times = _joined_times(new.column(fitted.time), self.table.column(fitted.time), fitted)
        places = pd.DataFrame({fitted.time: times.array})
        if fitted.unit is not None:
            units = _joined_labels(new.column(fitted.unit), self.table.column(fitted.unit))
            places[fitted.unit] = units.array
        read_panel(Table(places.iloc[: len(new.index)]), fitted.unit, fitted.time)
        panel = order_rows(Table(places), fitted.unit, fitted.time)
        if panel.step != fitted.step:
            raise FastSandwichError(
                f"The new rows' {fitted.time!r} does not go in the steps of the fitted rows', so a "
                "lag would mean something else. Give it the same type and spacing."
            )
        kept = np.flatnonzero(~panel.repeats())
        is_new: Mask = kept < len(new.index)
        return Scope(Table(both.iloc[kept]), {}, panel.take(kept), is_new)

    def __call__(self, new_data: Any) -> NewRows:
        encoder, new = self.encoder, Table(new_data)
        effects = encoder.formula.effects
        factors = [*encoder.formula.factors, *encoder.formula.offsets]
        factors += [factor for effect in effects for factor in (*effect.factors, *effect.slopes)]
        self.require_unchanged(factors, "predict")
        for factor in factors:
            if factor.code is not None:
                self.require_by_row(factor, "in the new data than in the fitted", new)
        if self.panel and any(map(encoder.evaluate.lags_in, factors)):
            scope = self._with_history(new, self.panel, factors)
        elif any(factor.code for factor in factors):
            scope = Scope(Table(self._new_frame(new, factors)), {})
        else:
            scope = Scope(new, {})
        absorbed, own = [], slice(len(new.index))
        for cells in (effect_labels(effect, encoder.evaluate, scope) for effect in effects):
            slopes = tuple(slope[own] for slope in cells.slopes)
            absorbed.append(
                Grouping(cells.name, cells.codes[own], cells.labels, slopes, cells.intercepts)
            )
        return replace(encoder.new_rows(scope, new.index), absorbed=tuple(absorbed))
