"""Build a Design from a formula."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fastsandwich.errors import FastSandwichError, warn
from fastsandwich.frontend.arguments import (
    cluster_parts,
    name_of,
    names_of,
    read_clusters,
    read_subset,
    read_weights,
    warn_of_row_lags,
)
from fastsandwich.frontend.design import Design
from fastsandwich.frontend.expressions import argument_factors
from fastsandwich.frontend.formula.encode import Encoder
from fastsandwich.frontend.formula.evaluate import Scope
from fastsandwich.frontend.formula.predictor import Predictor
from fastsandwich.frontend.formula.syntax import Formula, parse
from fastsandwich.frontend.frames.table import Table
from fastsandwich.frontend.labels import effect_labels
from fastsandwich.frontend.panel import read_panel
from fastsandwich.frontend.sample import Sample, find_gaps


def read_formula(
    formula: str, table: Table, clusters: list[Any], weights: Any, others: Iterable[str] = ()
) -> Formula:
    """Parse a formula. Its `.` leaves out the index, the arguments' columns and the `others`."""
    if not isinstance(formula, str):
        raise FastSandwichError(
            f"The formula must be a string such as 'y ~ x', not {type(formula).__name__}. "
            "For arrays use fit_arrays."
        )
    names = names_of(table)
    reserved = [*others, *(name_of(argument, "") for argument in (*clusters, weights))]
    reserved += names[len(table.names) :]
    for factor in argument_factors(clusters, weights, names):
        reserved += factor.columns
    parsed = parse(formula, names, tuple(reserved))
    for label in parsed.idle_powers:
        warn(f"A power of {label!r} outside I() is just {label!r}, as in R. Write I({label}^2).")
    return parsed


class Evaluated:
    """A formula's factors on a table, and the rows that have them all."""

    def __init__(
        self,
        encoder: Encoder,
        scope: Scope,
        clusters: list[Any],
        weights: Any,
        subset: Any,
        missing: str,
    ) -> None:
        parsed, evaluate = encoder.formula, encoder.evaluate
        if chosen := read_subset(subset, evaluate, scope):
            scope = scope._replace(chosen=chosen.rows)
        self._encoder, self._scope = encoder, scope
        y = evaluate.numbers(parsed.response, scope)
        self.values = encoder.regressors(scope)
        gaps = find_gaps([(f.label, v) for f, v in [(parsed.response, y), *self.values.items()]])
        if (offset := encoder.offset(scope)) is not None:
            gaps.append(("offset", np.isnan(offset)))
            y = y - offset
        self._y, self._offset = y, offset
        # Without a gap every factor is a finite column, and without a product so is the design.
        self._finite = not gaps and all(len(term) == 1 for term in parsed.terms)
        if scope.panel:
            gaps += scope.panel.gaps
        absorbed = [effect_labels(effect, evaluate, scope) for effect in parsed.effects]
        clusterings = read_clusters(clusters, scope.table)
        weighting = read_weights(weights, evaluate, scope)
        self.sample = Sample(scope.table, gaps, clusterings, weighting, chosen, missing, absorbed)
        if clusterings or absorbed:
            warn_of_row_lags(evaluate.row_lags)

    def design(self, formula: str | None) -> Design:
        """Return the design of those rows."""
        encoder = self._encoder
        return self.sample.design(
            lambda rows, n: encoder.columns(self.values, rows, n, self._y),
            encoder.formula.response.label,
            Predictor(encoder, self._scope.table, self._scope.panel),
            formula,
            self._offset,
            self._finite,
            encoder.evaluate.row_lags,
        )


def design_from_formula(
    formula: str,
    data: Any,
    *,
    cluster: Any,
    weights: Any,
    missing: str,
    context: Mapping[str, Any],
    subset: Any = None,
    unit: str | None = None,
    time: str | None = None,
) -> Design:
    """Return the design of a formula. `context` holds the caller's own names."""
    table = Table(data)
    clusters, panel = cluster_parts(cluster, len(table.index)), read_panel(table, unit, time)
    ordering = panel.columns if panel else ()
    encoder = Encoder(read_formula(formula, table, clusters, weights, ordering))
    scope = Scope(table, context, panel)
    design = Evaluated(encoder, scope, clusters, weights, subset, missing).design(formula)
    return replace(design, ordering=ordering) if ordering else design
