"""Build a Design from a formula."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastsandwich.arrays import Codes, Matrix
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
from fastsandwich.frontend.design import Design, FirstStage, Outcome
from fastsandwich.frontend.expressions import argument_factors
from fastsandwich.frontend.formula.encode import Encoder, Levels
from fastsandwich.frontend.formula.evaluate import Scope
from fastsandwich.frontend.formula.lags import LAGS
from fastsandwich.frontend.formula.predictor import Predictor
from fastsandwich.frontend.formula.rewrite import Factor
from fastsandwich.frontend.formula.syntax import Formula, parse
from fastsandwich.frontend.formula.values import Regressor
from fastsandwich.frontend.frames.table import Table
from fastsandwich.frontend.labels import Labels, effect_labels
from fastsandwich.frontend.panel import read_panel
from fastsandwich.frontend.sample import (
    Eligible,
    Group,
    Sample,
    find_gaps,
    label_gaps,
    with_the_same_rows,
)


def _warn_of_endogenous_controls(formula: Formula) -> None:
    """Warn of an exogenous term, such as the square or an interaction, of an endogenous column."""
    endogenous = formula.terms[-formula.n_endogenous :]
    alone = [term[0] for term in endogenous if len(term) == 1 and len(term[0].columns) == 1]
    # A lag of an endogenous column is another variable.
    columns = {factor.columns[0] for factor in alone if not set(factor.calls) & set(LAGS)}
    for factor in formula.exogenous.factors:
        if (shared := columns & set(factor.columns)) and not set(factor.calls) & set(LAGS):
            warn(
                f"A term with {factor.label!r} is taken as exogenous, though {shared.pop()!r} is "
                "endogenous. If it is not, move it to the last part, with an instrument of its own."
            )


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
    if parsed.n_endogenous:
        _warn_of_endogenous_controls(parsed)
    return parsed


class Evaluated:
    """A formula's factors on a table, and the rows that have them."""

    def __init__(
        self,
        encoder: Encoder,
        scope: Scope,
        clusters: list[Any],
        weights: Any,
        subset: Any,
        missing: str,
        by: Sequence[Labels] = (),
        less_offset: bool = True,
    ) -> None:
        self.formula, evaluate = encoder.formula, encoder.evaluate
        if chosen := read_subset(subset, evaluate, scope):
            scope = scope._replace(chosen=chosen.rows)
        self.evaluate, self._scope = evaluate, scope
        responses = {n: evaluate.numbers(f, scope) for n, f in self.formula.responses.items()}
        self.values = encoder.regressors(scope, self.formula.coded_factors)
        response_gaps = find_gaps(list(responses.items()))
        gaps = find_gaps([(factor.label, value) for factor, value in self.values.items()])
        if (offset := encoder.offset(scope)) is not None:
            gaps.append(("offset", np.isnan(offset)))
            if less_offset:
                responses = {name: y - offset for name, y in responses.items()}
        self._responses, self._offset = responses, offset
        # Without a gap every factor is a finite column, and without a product so is the design.
        plain = all(len(term) == 1 for term in self.formula.terms + self.formula.instruments)
        self._finite = plain and not gaps and not response_gaps
        gaps += label_gaps(by)
        if scope.panel:
            gaps += scope.panel.gaps
        absorbed = [effect_labels(effect, evaluate, scope) for effect in self.formula.effects]
        clusterings = read_clusters(clusters, scope.table)
        weighting = read_weights(weights, evaluate, scope)
        self.eligible = Eligible(
            scope.table, gaps, clusterings, weighting, chosen, missing, absorbed
        )
        self._own_gaps = self.eligible.own_gaps(response_gaps)
        if clusterings or absorbed:
            warn_of_row_lags(evaluate.row_lags)

    def samples(self, group: Group | None = None) -> Iterator[tuple[list[str], Sample]]:
        """Yield each set of outcomes that have the same rows of the group, and those rows."""
        for outcomes in with_the_same_rows(list(self._responses), self._own_gaps, group):
            yield outcomes, self.eligible.sample(self._own_gaps.get(outcomes[0]), group)

    def design(
        self,
        sample: Sample,
        outcomes: Sequence[str],
        levels: Levels | None = None,
        values: dict[Factor, Regressor] | None = None,
    ) -> Design:
        """Return the design of these outcomes.

        By default it has the levels that its own rows have. A part of larger data is given the
        whole's `levels`, and its `values` in their type.
        """
        encoder = Encoder(self.formula, self.evaluate, levels)
        table, panel = self._scope.table, self._scope.panel
        responses = [self._responses[name] for name in outcomes]
        values, roles = values or self.values, None

        def columns(rows: Codes | None, n: int) -> tuple[Matrix, list[str]]:
            nonlocal roles
            if not self.formula.n_endogenous:
                return encoder.columns(values, rows, n, responses)
            matrix, roles = encoder.instrumented_columns(values, rows, n, responses)
            return matrix, [name for names in roles for name in names]

        design = sample.design(
            columns,
            [Outcome(name, self.formula.texts[name]) for name in outcomes],
            Predictor(encoder, table, panel),
            self._offset,
            self._finite,
            self.evaluate.row_lags,
        )
        if roles is not None:
            encode = Predictor(encoder.of_first_stage(), table, panel)
            first_stage = FirstStage(roles, self.formula.first_stage_text, encode)
            names = roles.exogenous + roles.endogenous
            design = replace(design, names=names, first_stage=first_stage)
        if not (panel or encoder.bases or encoder.origins):
            return design
        return replace(design, bases=encoder.bases, origins=encoder.origins, panel=panel)


class Arguments(NamedTuple):
    """The keywords of `fit` that say which rows there are, and how they are weighted and linked."""

    cluster: Any = None
    weights: Any = None
    subset: Any = None
    unit: str | None = None
    time: str | None = None
    missing: str = "drop"
    less_offset: bool = True  # whether it is taken from the responses, which a GLM needs whole


def evaluate_formula(
    formula: str,
    table: Table,
    arguments: Arguments,
    context: Mapping[str, Any],
    by: Sequence[Labels] | None = None,
) -> Evaluated:
    """Evaluate a formula. `context` holds the caller's names, and `by` is None for one fit."""
    clusters = cluster_parts(arguments.cluster, len(table.index))
    panel = read_panel(table, arguments.unit, arguments.time)
    others = [*(panel.columns if panel else ()), *(labels.name for labels in by or ())]
    parsed = read_formula(formula, table, clusters, arguments.weights, others)
    if by is None:
        parsed.require_one_response()
    return Evaluated(
        Encoder(parsed),
        Scope(table, context, panel),
        clusters,
        arguments.weights,
        arguments.subset,
        arguments.missing,
        by or (),
        arguments.less_offset,
    )


def design_from_formula(
    formula: str, data: Any, arguments: Arguments, context: Mapping[str, Any]
) -> Design:
    """Return the design of a formula with one response."""
    evaluated = evaluate_formula(formula, Table(data), arguments, context)
    ((outcomes, sample),) = evaluated.samples()
    return evaluated.design(sample, outcomes)
