"""Build a Design from a formula."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fastsandwich.arrays import Codes
from fastsandwich.errors import FastSandwichError, warn
from fastsandwich.frontend.arguments import cluster_parts, name_of
from fastsandwich.frontend.design import Design
from fastsandwich.frontend.formula.encode import Encoder
from fastsandwich.frontend.formula.evaluate import Basis, Value
from fastsandwich.frontend.formula.rewrite import Factor
from fastsandwich.frontend.formula.syntax import Formula, parse
from fastsandwich.frontend.formula.vocabulary import Categorical
from fastsandwich.frontend.frames import dtypes
from fastsandwich.frontend.frames.table import Table
from fastsandwich.frontend.sample import Labels, Sample, find_gaps


def _effect(values: dict[Factor, Value]) -> tuple[Codes, pd.Index]:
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
    return codes, labels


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
        gaps = find_gaps([(f.label, v) for f, v in [(parsed.response, y), *self.values.items()]])
        if (offset := encoder.offset(table, context)) is not None:
            gaps.append(("offset", np.isnan(offset)))
            y = y - offset
        self._y, self._offset = y, offset
        # Without a gap every factor is a finite column, and without a product so is the design.
        self._finite = not gaps and all(len(term) == 1 for term in parsed.terms)
        absorbed = []
        for effect in parsed.effects:
            cells = _effect({f: encoder.evaluate(f, table, context) for f in effect.factors})
            slopes = {f.label: encoder.numbers(f, table, context) for f in effect.slopes}
            if slopes:
                gaps += find_gaps(list(slopes.items()))
            absorbed.append(Labels(effect.name, *cells, tuple(slopes.values()), effect.levels))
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


def _refuse_absorbed_slopes(formula: Formula) -> None:
    """Raise for slopes, which the estimation would ignore."""
    for effect in formula.effects:
        if effect.slopes:
            raise FastSandwichError(
                f"The slopes of {effect.name!r} cannot be absorbed. Write them as regressors, "
                "as in y ~ x + C(firm):year | firm."
            )


def design_from_formula(
    formula: str, data: Any, *, cluster: Any, weights: Any, missing: str, context: Mapping[str, Any]
) -> Design:
    """Return the design of a formula. `context` holds the caller's own names."""
    table = Table(data)
    clusters = cluster_parts(cluster, len(table.index))
    encoder = Encoder(read_formula(formula, table.names, [*clusters, weights]))
    _refuse_absorbed_slopes(encoder.formula)
    return Evaluated(encoder, table, context, clusters, weights, missing).design(formula)
