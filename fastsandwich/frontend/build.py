"""Build a Design from a formula, from arrays, or from a statsmodels result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fastsandwich.arrays import Mask, Matrix, Vector
from fastsandwich.errors import FastSandwichError, warn
from fastsandwich.frontend import dtypes
from fastsandwich.frontend.arguments import cluster_parts, name_of
from fastsandwich.frontend.columns import all_finite, stack
from fastsandwich.frontend.design import Design, NewRows
from fastsandwich.frontend.encode import Encoder
from fastsandwich.frontend.evaluate import Basis, Value, missing_rows
from fastsandwich.frontend.rewrite import Factor
from fastsandwich.frontend.sample import Labels, Sample
from fastsandwich.frontend.syntax import Formula, parse
from fastsandwich.frontend.table import Table
from fastsandwich.frontend.vocabulary import Categorical


def _effect(values: dict[Factor, Value]) -> Labels:
    """Return the labels of an absorbed factor, or of the interaction of several."""
    name, parts = ":".join(factor.label for factor in values), []
    for value in values.values():
        if isinstance(value, Basis):
            raise FastSandwichError(f"The absorbed factor {name!r} must be one column of labels.")
        column = pd.Series(value.values) if isinstance(value, Categorical) else value
        parts.append(dtypes.label_codes(column))
    codes, labels = parts[0]
    for other, other_labels in parts[1:]:
        known = (codes >= 0) & (other >= 0)
        joint, labels = dtypes.label_codes(pd.Series((codes * len(other_labels) + other)[known]))
        codes = np.full(len(known), -1)
        codes[known] = joint
    return name, codes, labels


def _gaps(values: list[tuple[str, Any]]) -> list[tuple[str, Mask]]:
    """Return the mask of missing rows of each named value that may have any."""
    whole = all_finite([value for _, value in values if isinstance(value, np.ndarray)])
    suspects = [pair for pair in values if not (whole and isinstance(pair[1], np.ndarray))]
    return [(name, missing_rows(value)) for name, value in suspects]


def read_formula(formula: str, names: tuple[str, ...], arguments: list[Any]) -> Formula:
    """Parse a formula; its `.` leaves out the columns that `arguments` are or name."""
    if not isinstance(formula, str):
        raise FastSandwichError(
            f"The formula must be a string such as 'y ~ x', not {type(formula).__name__}. "
            "For arrays use fit_arrays."
        )
    parsed = parse(formula, names, tuple(name_of(part, "") for part in arguments))
    for label in parsed.idle_powers:
        warn(f"A power of {label!r} outside I() is just {label!r}, as in R. Write I({label}^2).")
    return parsed


class Evaluated:
    """A formula's factors on a table, and the rows that have them all."""

    def __init__(
        self,
        encoder: Encoder,
        table: Table,
        context: Mapping[str, Any],
        clusters: list[Any],
        weights: Any,
        missing: str,
    ) -> None:
        self._encoder, parsed = encoder, encoder.formula
        y = encoder.numbers(parsed.response, table, context)
        self.values = encoder.regressors(table, context)
        gaps = _gaps([(f.label, v) for f, v in [(parsed.response, y), *self.values.items()]])
        if (offset := encoder.offset(table, context)) is not None:
            gaps.append(("offset", np.isnan(offset)))
            y = y - offset
        self._y, self._offset = y, offset
        # Without a gap every factor is a finite column, and without a product so is the design.
        self._finite = not gaps and all(len(term) == 1 for term in parsed.terms)
        absorbed = [
            _effect({factor: encoder.evaluate(factor, table, context) for factor in effect})
            for effect in parsed.absorbed
        ]
        self.sample = Sample(table, gaps, clusters, weights, missing, absorbed)

    def design(self, formula: str | None) -> Design:
        """Return the design of those rows."""
        encoder = self._encoder
        return self.sample.design(
            lambda rows, n: encoder.columns(self.values, rows, n, self._y),
            encoder.formula.response.label,
            encoder,
            formula,
            self._offset,
            self._finite,
        )


def design_from_formula(
    formula: str, data: Any, *, cluster: Any, weights: Any, missing: str, context: Mapping[str, Any]
) -> Design:
    """Return the design of a formula. `context` holds the caller's own names."""
    table = Table(data)
    clusters = cluster_parts(cluster, len(table.index))
    encoder = Encoder(read_formula(formula, table.names, [*clusters, weights]))
    return Evaluated(encoder, table, context, clusters, weights, missing).design(formula)


def _array_columns(x: Any) -> tuple[list[Vector], list[str] | None]:
    """Return a matrix's columns, and their names where it has any."""
    if hasattr(x, "columns") or isinstance(x, Mapping | pd.Series):
        table = Table(x.to_frame(x.name or "x0") if isinstance(x, pd.Series) else x)
        columns = [dtypes.numbers(table.column(name), repr(name)) for name in table.names]
        unnamed = isinstance(getattr(x, "columns", None), pd.RangeIndex)
        return columns, None if unnamed else list(table.names)
    try:
        if np.iscomplexobj(x):
            raise TypeError("it is complex")
        matrix: Matrix = np.ma.filled(np.ma.asarray(x, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise FastSandwichError(f"X must be a dense matrix of real numbers: {error}") from error
    if matrix.ndim not in (1, 2):
        raise FastSandwichError(f"X must have shape (n, k), not {matrix.shape}.")
    return list(np.atleast_2d(np.asarray(matrix).T)), None


@dataclass(frozen=True)
class _ArrayEncoder:
    names: list[str]

    def __call__(self, new_data: Any) -> NewRows:
        if hasattr(new_data, "columns") and set(self.names) <= set(new_data.columns):
            new_data = new_data[self.names]
        columns, names = _array_columns(new_data)
        if len(columns) != len(self.names) or names not in (None, self.names):
            raise FastSandwichError(f"The new rows need the fit's columns: {self.names}.")
        regressors: Matrix = np.array(columns)
        labelled = isinstance(new_data, pd.DataFrame)
        index = new_data.index if labelled else pd.RangeIndex(len(columns[0]))
        return NewRows(regressors, None, index)


def design_from_arrays(
    y: Any,
    x: Any,
    *,
    names: Sequence[str] | None,
    cluster: Any,
    weights: Any,
    missing: str,
    table: Table | None = None,
) -> Design:
    """Return the design of a response and a matrix. `table` holds columns to cluster by."""
    columns, own_names = _array_columns(x)
    if not columns:
        raise FastSandwichError("X has no columns. Add a regressor.")
    names = [f"x{j}" for j in range(len(columns))] if names is None and not own_names else names
    labels = [str(name) for name in (own_names or () if names is None else names)]
    if len(labels) != len(columns) or isinstance(names, str):
        raise FastSandwichError(
            f"names must be a list with one for each of {len(columns)} columns."
        )
    if np.ndim(y) == 2 and np.shape(y)[1] == 1:
        y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) else np.asarray(y)[:, 0]
    if table is None and isinstance(x, pd.DataFrame | pd.Series):
        table = Table(pd.DataFrame(x))
    elif table is None:
        labelled = isinstance(y, pd.Series) and len(y) == len(columns[0])
        table = Table(pd.DataFrame(index=y.index if labelled else range(len(columns[0]))), labelled)
    response = y.name if isinstance(y, pd.Series) and isinstance(y.name, str) else "y"
    values = [*columns, dtypes.numbers(table.vector(y, "y"), "y")]
    gaps = _gaps(list(zip([*labels, response], values, strict=True)))
    return Sample(table, gaps, cluster_parts(cluster, len(table.index)), weights, missing).design(
        lambda rows, n: (stack(values, rows, n), labels),
        response,
        _ArrayEncoder(labels),
        finite=not gaps,
    )


def _unlabelled(values: Any, n: int) -> bool:
    return not isinstance(values, pd.Series) and np.shape(values)[:1] == (n,)


def design_from_statsmodels(results: Any, *, cluster: Any, weights: Any, missing: str) -> Design:
    """Return the design of an OLS or WLS fit, laid over the rows that it was given."""
    model: Any = getattr(results, "model", None)
    kinds = {kind.__name__ for kind in type(model).__mro__}
    if "WLS" not in kinds:
        raise FastSandwichError(
            f"from_statsmodels takes the result of OLS(...).fit() or WLS(...).fit(), not of "
            f"{type(results if model is None else model).__name__}."
        )
    if "OLS" not in kinds and weights is not None:
        raise FastSandwichError("The WLS fit has its own weights. Leave out weights=.")
    labels, frame = model.data.row_labels, getattr(model.data, "frame", None)
    lost = getattr(model.data, "missing_row_idx", None)
    n = len(model.endog) + (0 if lost is None else len(lost))
    rows = np.setdiff1d(np.arange(n), [] if lost is None else lost)
    if isinstance(frame, pd.DataFrame) and len(frame) == n and frame.index[rows].equals(labels):
        table = Table(frame)
    elif isinstance(frame, pd.DataFrame) and frame.index.is_unique:
        table, n, rows = Table(frame), len(frame), frame.index.get_indexer(labels)
    elif labels is None:
        table = Table(pd.DataFrame(index=range(n)), labelled=False)
    else:
        # statsmodels has not kept the dropped rows' labels, so the table lacks those rows.
        cluster = [
            np.asarray(part)[rows] if _unlabelled(part, n) else part
            for part in cluster_parts(cluster, n)
        ] or None
        table, n, rows = Table(pd.DataFrame(index=labels)), len(labels), np.arange(len(labels))

    def lay(values: Any) -> Any:
        """Put values for the fitted rows back among all the rows, the others missing."""
        if not _unlabelled(values, len(rows)):
            return values
        return pd.DataFrame(np.asarray(values), rows).reindex(range(n)).squeeze(axis=1).to_numpy()

    return design_from_arrays(
        pd.Series(lay(model.endog), table.index, name=model.endog_names),
        lay(model.exog),
        names=model.exog_names,
        cluster=[lay(part) for part in cluster_parts(cluster, len(rows))] or None,
        weights=lay(weights if "OLS" in kinds else model.weights),
        missing=missing,
        table=table,
    )
