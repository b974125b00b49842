"""Several bootstrap tests on shared draws, adjusted for their number: of terms, or of fits."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastsandwich.analysis.bootstrap import (
    TIES_CURE,
    Options,
    Tester,
    drawn_position,
    make_tester,
    own_draws,
    resampled,
)
from fastsandwich.analysis.contrasts import restrictions_test
from fastsandwich.arrays import Codes, Matrix
from fastsandwich.errors import FastSandwichError, listing, unknown, warn
from fastsandwich.family import Family
from fastsandwich.frontend.formula.hypotheses import Hypotheses, names_its_terms, parse_hypotheses
from fastsandwich.model import Model
from fastsandwich.progress import progress
from fastsandwich.report.bootstrap import BootstrapTable
from fastsandwich.wild.draws import Draws, plan_draws
from fastsandwich.wild.resampler import Contrast
from fastsandwich.wild.stepdown import Largest, StepDown

_COLUMNS = ["estimate", "statistic", "p_value", "p_adjusted", "conf_low", "conf_high"]


class _Row(NamedTuple):
    """One test of a table. Its tester is made when it is needed, as it may hold a long vector."""

    position: int
    name: str
    model: Model
    hypotheses: Hypotheses
    tester: Callable[[], Tester]

    def statistic(self) -> float:
        """Return the observed t, or F for several hypotheses."""
        model, (labels, weights, values, _) = self.model, self.hypotheses
        weights = model.kept_weights(weights)
        if len(labels) > 1:
            return restrictions_test(model, weights, values, "F", labels).statistic
        se = model.variance.errors(weights @ model.solution.loadings)
        return float(((weights @ model.solution.coef - values) / se)[0])


def _step_down_table(rows: list[_Row], index: pd.Index, draws: Draws, unit: str) -> BootstrapTable:
    """Return the tests with Romano and Wolf's p values. Other rows of the index are NaN."""
    values = {name: np.full(len(index), np.nan) for name in _COLUMNS}
    ranges: dict[str, dict[Hashable, tuple[float, float]]] = {"p_value": {}, "p_adjusted": {}}
    dropped: dict[Hashable, int] = {}
    tester = rows[0].tester()
    step_down = StepDown(draws.reps, tester.decision.alternative)
    with progress(len(rows), unit) as advance:
        for i in step_down.weakest_first([row.statistic() for row in rows]):
            test, at = rows[i].tester().test(rows[i].hypotheses), rows[i].position
            step_down.add(i, test.statistic, test.distribution)
            values["estimate"][at] = np.nan if test.estimate is None else test.estimate
            values["statistic"][at], values["p_value"][at] = test.statistic, test.pvalue
            values["conf_low"][at], values["conf_high"][at] = test.ci or (np.nan, np.nan)
            if test.dropped:
                dropped[index[at]] = test.dropped
            if test._pvalue_range:
                ranges["p_value"][index[at]] = test._pvalue_range
            advance(1)
    for i, p in step_down.adjusted().items():
        values["p_adjusted"][rows[i].position] = p.chosen(tester.decision.count_ties)
        if p_range := tester.p_range(p):
            ranges["p_adjusted"][index[rows[i].position]] = p_range

    table = BootstrapTable(values, index)
    method = replace(test, n_units=draws.n_clusters).method
    table.attrs.update(note=f"{method}. p_adjusted is Romano-Wolf's.", reps=draws.reps)
    table.attrs.update(method=method, alternative=test.alternative)
    table.attrs.update(enumerated=draws.enumerated, seed=draws.seed)
    if dropped:
        table.attrs["dropped"] = dropped
        most = max(dropped.values())
        table.attrs["note"] += f" Up to {most:,} draws were dropped for a variance not positive."
    if in_doubt := ranges["p_value"] | ranges["p_adjusted"]:
        names = [row.name for row in rows if index[row.position] in in_doubt]
        warn(f"Draws that tie with the statistic leave p of {listing(names)} in doubt. {TIES_CURE}")
        table.attrs["ranges"] = ranges
        table.attrs["note"] += " A range runs from p without the tied draws to p with them."
    return table


def _origin(model: Model, hypotheses: Hypotheses) -> dict[str, Any] | None:
    """Return what `etable` knows the fit by, if the hypothesis is that one term is zero."""
    weights = hypotheses.weights
    if len(weights) > 1 or np.count_nonzero(weights) > 1 or weights.sum() != 1:
        return None
    if hypotheses.values.any():
        return None
    term, (outcome,) = model.design.names[weights.argmax()], model.design.outcomes
    se = float(model.se[model.position(term)])
    return {"term": term, "response": outcome.name, "group": model.design.group, "std_error": se}


def _simultaneous_intervals(unrestricted: Tester, terms: list[str]) -> Matrix:
    """Return the ends of each term's interval, shape (terms, 2)."""
    model, (alternative, level, _) = unrestricted.model, unrestricted.decision
    positions = [model.position(term) for term in terms]
    coef, se = model.solution.coef[positions], model.se[positions]
    largest = Largest(unrestricted.draws.reps, alternative)
    for j, estimate, own_se in zip(positions, coef, se, strict=True):
        if np.isfinite(own_se):
            contrast = Contrast(np.eye(1, len(model.se), j), estimate, own_se)
            largest.add(unrestricted.resampler.t_stars(contrast, 0.0))
    reach = largest.critical_value(level) * se
    below = np.inf * se if alternative == "less" else reach
    above = np.inf * se if alternative == "greater" else reach
    return np.column_stack([coef - below, coef + above])


def bootstrap_table(
    model: Model, terms: Sequence[str] | str | None, options: Options, simultaneous: bool
) -> pd.DataFrame:
    """Return each term's test against zero."""
    all_names = model.design.names
    if terms is None:
        terms = model.design.roles.endogenous if model.design.roles else all_names
    names = [terms] if isinstance(terms, str) else list(dict.fromkeys(terms))
    if simultaneous and not options.ci:
        raise FastSandwichError("simultaneous=True asks for intervals. Leave out ci=False.")
    as_fitted, model = model, resampled(model)
    draws = own_draws(model, options)
    tester = make_tester(
        model, replace(options, ci=options.ci and not simultaneous), draws, len(names)
    )
    rows, dropped = [], set(model.dropped)
    for position, name in enumerate(names):
        if name not in all_names:
            raise unknown("term", name, all_names)
        if name not in dropped:
            weights = np.eye(1, len(all_names), all_names.index(name))
            hypothesis = Hypotheses((f"{name} = 0",), weights, np.zeros(1))
            rows.append(_Row(position, name, model, hypothesis, lambda: tester))
    if not rows:
        table = BootstrapTable(np.nan, names, _COLUMNS)
        table.attrs.update(reps=draws.reps, enumerated=draws.enumerated, seed=draws.seed)
        return table
    table = _step_down_table(rows, pd.Index(names), draws, "terms")
    table.attrs["origins"] = {row.name: _origin(as_fitted, row.hypotheses) for row in rows}
    if simultaneous:
        tested = [row.name for row in rows]
        unrestricted = make_tester(model, replace(options, impose_null=False), draws, len(rows))
        table.loc[tested, ["conf_low", "conf_high"]] = _simultaneous_intervals(unrestricted, tested)
        table.attrs["note"] += " The intervals cover all the terms together."
    return table


class _Units(NamedTuple):
    """A fit's clusters, or else its rows, by their places in the data."""

    places: Codes
    copies: Codes | int  # how many multipliers each has: one, or a row's frequency weight


def _units_of(model: Model, drawn: int) -> _Units:
    design = model.design
    if design.clusters:
        clusters = design.clusters[drawn]
        places = np.arange(len(clusters.labels)) if clusters.places is None else clusters.places
        return _Units(places, 1)
    places = np.arange(len(design.index)) if design.rows is None else design.rows
    copies = model.solution.weights.copies
    return _Units(places, 1 if copies is None else copies.astype(np.int64))


class _SharedUnits:
    """Numbers the multipliers of all the units that any of the fits has, in the data's order."""

    def __init__(self, models: Sequence[Model], drawn: int) -> None:
        self._drawn, copies = drawn, np.zeros(0, np.int64)
        for units in (_units_of(model, drawn) for model in models):
            copies = np.pad(copies, (0, max(units.places.max() + 1 - len(copies), 0)))
            copies[units.places] = units.copies
        self._firsts, self.count = np.cumsum(copies) - copies, int(copies.sum())

    def draws_of(self, model: Model, draws: Draws) -> Draws:
        """Return the fit's share of the draws."""
        places, copies = _units_of(model, self._drawn)
        firsts = self._firsts[places]
        if isinstance(copies, np.ndarray):
            own_firsts = np.cumsum(copies) - copies
            firsts = np.repeat(firsts - own_firsts, copies) + np.arange(copies.sum())
        return draws if len(firsts) == self.count else draws.on(firsts)


def _on_own_terms(parsed: Hypotheses, names: list[str], model: Model) -> Hypotheses | None:
    """Return hypotheses on `names` as on the model's, or None if it has no estimate of a term."""
    used = {names[j] for j in np.flatnonzero(parsed.weights.any(axis=0))}
    if not used <= set(model.terms):
        return None
    positions = {name: j for j, name in enumerate(names)}
    return parsed._replace(weights=parsed.weights[:, [positions[n] for n in model.design.names]])


def bootstrap_fits(
    family: Family, index: pd.Index, hypothesis: Any, options: Options
) -> pd.DataFrame:
    """Return the hypothesis's test in each member, for which `index` has a label."""
    members = family.in_order()
    advice = "Pass vcov={!r} to fit_many."
    models = [resampled(family.models[member], advice) for member in members]
    names = list(dict.fromkeys(name for model in models for name in model.design.names))
    if not names_its_terms(hypothesis) and len({model.design.names for model in models}) > 1:
        raise FastSandwichError(
            "The fits have different terms, so a list of weights would not mean the same in each. "
            "Name the terms, as in 'a - b = 0'."
        )
    parsed = parse_hypotheses(hypothesis, names)
    drawn = drawn_position(models, options)
    if models[0].design.clusters:
        # By itself, a fit might have the fewest clusters in another.
        options = replace(options, draw_on=drawn)
    units = _SharedUnits(models, drawn)
    draws = plan_draws(options.multipliers, options.reps, options.seed, units.count)

    def tester_of(model: Model) -> Tester:
        return make_tester(model, options, units.draws_of(model, draws), len(models))

    rows, lacking = [], []
    for position, model in enumerate(models):
        name = family.name(members[position])
        if (own := _on_own_terms(parsed, names, model)) is None:
            lacking.append(name)
            continue
        own = own._replace(labels=tuple(f"{label} for {name}" for label in own.labels))
        rows.append(_Row(position, name, model, own, partial(tester_of, model)))
    if not rows:
        raise FastSandwichError(
            f"No fit has an estimate of every term in {listing(parsed.labels)}. Remove the terms "
            "that make one collinear, or test others."
        )
    if lacking:
        warn(f"The test is NaN for {listing(lacking)}, where one of its terms has no estimate.")
    table = _step_down_table(rows, index, draws, "fits")
    table.attrs["hypotheses"] = parsed.labels
    table.attrs["origins"] = {
        index[row.position]: _origin(family.models[members[row.position]], row.hypotheses)
        for row in rows
    }
    table.attrs["note"] = f"Test of {', '.join(parsed.labels)}. {table.attrs['note']}"
    return table
