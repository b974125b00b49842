"""The wild bootstrap of a fitted model: one hypothesis, a joint one, or a table of terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fastsandwich.analysis.contrasts import checked_errors, restrictions_test
from fastsandwich.arrays import Matrix, Vector
from fastsandwich.distribution.joint import orthonormal
from fastsandwich.errors import FastSandwichError, check_level, choose, warn
from fastsandwich.frontend.formula.hypotheses import Hypotheses, parse_hypotheses
from fastsandwich.model import Model
from fastsandwich.report.bootstrap import Bootstrap
from fastsandwich.report.noted import NotedTable
from fastsandwich.variance.covariance import lengths
from fastsandwich.wild.draws import plan_draws
from fastsandwich.wild.inversion import SCAN, invert
from fastsandwich.wild.statistics import ALTERNATIVES, Scheme, p_value, t_stars


@dataclass(frozen=True)
class Options:
    """The keywords of `Fit.bootstrap`, as the user gave them."""

    reps: int
    multipliers: Any
    impose_null: bool
    residuals: str
    alternative: str
    count_ties: bool
    ci: bool
    level: float | None
    seed: int | None


class _Run:
    """Checked options and one set of draws, for any number of hypotheses."""

    def __init__(self, model: Model, options: Options) -> None:
        if not model.design.clusters:
            model = model.on_rows("The bootstrap without clusters", "Pass cluster=, or fit")
        if model.sandwich is None or model.estimator.kind == "max":
            raise FastSandwichError(
                "The wild bootstrap studentises with a one-way HC or CR estimator, and has no "
                "classical, max or multiway form. Call using(vcov=...) or using(cluster=...)."
            )
        self.model, self.ci, self.count_ties = model, options.ci, bool(options.count_ties)
        self.alternative = choose("alternative", options.alternative, ALTERNATIVES)
        self.level = model.level if options.level is None else check_level(options.level)
        self.units = model.n_clusters or model.solution.nobs
        self.scheme = Scheme(
            model.sandwich,
            plan_draws(options.multipliers, options.reps, options.seed, self.units),
            bool(options.impose_null),
            choose("residuals", options.residuals, ("ols", "jackknife")) == "jackknife",
        )

    def _result(
        self, labels: tuple[str, ...], statistic: float, distribution: Vector, **interval: Any
    ) -> Bootstrap:
        scheme, draws = self.scheme, self.scheme.draws
        pvalue, ties = p_value(distribution, statistic, self.alternative, self.count_ties)
        distribution.flags.writeable = False
        return Bootstrap(
            hypotheses=labels,
            statistic=statistic,
            pvalue=pvalue,
            ties=ties,
            distribution=distribution,
            reps=draws.reps,
            enumerated=draws.enumerated,
            seed=draws.seed,
            multipliers=draws.law,
            impose_null=scheme.impose_null,
            residuals="jackknife" if scheme.jackknife else "ols",
            vcov=self.model.estimator.name,
            alternative=self.alternative,
            level=self.level,
            n_units=self.units,
            clustered=scheme.sandwich.clustered,
            **interval,
        )

    def single(self, label: str, weights: Matrix, null: float) -> Bootstrap:
        solution = self.model.solution
        loadings, estimate = weights @ solution.loadings, float(weights[0] @ solution.coef)
        se, length = float(checked_errors(self.model, loadings, [label])[0]), lengths(loadings)[0]
        if np.isnan(se):
            return self._undefined((label,), estimate=estimate, ci=(np.nan, np.nan))
        t = (estimate - null) / se
        if not self.ci:
            draws = self.scheme.at(loadings / length, se / length, t)
            return self._result((label,), t, draws, estimate=estimate)
        curves = self.scheme.curves(loadings / length, se / length)
        kept = invert(curves, self.alternative, self.level, self.count_ties)
        if kept.disjoint:
            warn(f"The confidence set of {label!r} has gaps. `ci` is its hull.")
        if np.isnan(kept.low):
            warn(f"The test rejects every null value of {label!r}. Use more distinct draws.")
        return self._result(
            (label,),
            t,
            t_stars(curves, t),
            estimate=estimate,
            ci=(estimate - kept.high * se, estimate - kept.low * se),
            disjoint=kept.disjoint,
            curve=pd.Series(kept.pvalues[::-1], estimate - SCAN[::-1] * se, name="pvalue"),
        )

    def _undefined(self, labels: tuple[str, ...], **interval: Any) -> Bootstrap:
        return self._result(labels, np.nan, np.full(self.scheme.draws.reps, np.nan), **interval)

    def joint(self, parsed: Hypotheses) -> Bootstrap:
        if self.alternative != "two-sided":
            raise FastSandwichError("A joint test has no sides. Leave out alternative=.")
        model, weights = self.model, self.model.kept_weights(parsed.weights)
        observed = restrictions_test(model, weights, parsed.values, "F", parsed.labels)
        if observed.reason:
            warn(f"The bootstrap test is NaN: {observed.reason}. Test fewer restrictions.")
            return self._undefined(parsed.labels)
        loadings = weights @ model.solution.loadings
        checked_errors(model, loadings, parsed.labels)
        unit, gaps = orthonormal(loadings, weights @ model.solution.coef - parsed.values)
        return self._result(parsed.labels, observed.statistic, self.scheme.joint(unit, gaps))


def bootstrap(model: Model, hypothesis: Any, options: Options) -> Bootstrap:
    """Return the test of one hypothesis with its interval, or the joint test of several."""
    parsed, run = parse_hypotheses(hypothesis, model.design.names), _Run(model, options)
    if len(parsed.labels) > 1:
        return run.joint(parsed)
    return run.single(parsed.labels[0], model.kept_weights(parsed.weights), float(parsed.values[0]))


def bootstrap_table(
    model: Model, terms: Sequence[str] | str | None, options: Options
) -> pd.DataFrame:
    """Return each term's test against zero, with Romano and Wolf's step-down adjustment."""
    run = _Run(model, options)
    names = [terms] if isinstance(terms, str) else model.design.names if terms is None else terms
    columns = ["estimate", "statistic", "p_value", "p_adjusted", "conf_low", "conf_high"]
    table = NotedTable(np.nan, list(dict.fromkeys(names)), columns)

    def evidence(t: Any) -> Any:
        return {"greater": t, "less": -t}.get(run.alternative, abs(t))

    positions = {name: model.position(name) for name in table.index if name not in model.dropped}
    observed = np.nan_to_num(evidence(model.solution.coef / model.se), nan=-np.inf)
    # From the weakest term up, so that one running maximum serves every step.
    order = sorted(positions, key=lambda name: observed[positions[name]])
    largest = np.full(run.scheme.draws.reps, -np.inf)
    for name in order:
        result = run.single(f"{name} = 0", np.eye(1, len(model.se), positions[name]), 0.0)
        largest = np.fmax(largest, evidence(result.distribution))
        adjusted = p_value(largest, evidence(result.statistic), "greater", run.count_ties)[0]
        row = [
            result.estimate,
            result.statistic,
            result.pvalue,
            np.maximum(adjusted, result.pvalue),
        ]
        table.attrs["note"] = f"{result.method}. p_adjusted is Romano-Wolf's."
        table.loc[name] = [*row, *(result.ci or (np.nan, np.nan))]
    table["p_adjusted"] = table.loc[order[::-1], "p_adjusted"].cummax()
    draws = run.scheme.draws
    table.attrs.update(reps=draws.reps, enumerated=draws.enumerated, seed=draws.seed)
    return table
