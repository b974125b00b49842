"""The wild bootstrap of a fitted model: one hypothesis with its set, or a joint test."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fastsandwich.analysis.contrasts import checked_errors, restrictions_test
from fastsandwich.analysis.linearised import LinearisedResampler
from fastsandwich.arrays import Matrix, Vector
from fastsandwich.distribution.joint import orthonormal
from fastsandwich.errors import FastSandwichError, check_level, choose, listing, unknown, warn
from fastsandwich.frontend.formula.hypotheses import Hypotheses, parse_hypotheses
from fastsandwich.model import Model
from fastsandwich.report.bootstrap import Bootstrap
from fastsandwich.wild.draws import Draws, plan_draws
from fastsandwich.wild.instrumented import InstrumentedResampler
from fastsandwich.wild.multiway import MultiwayResampler, find_parts
from fastsandwich.wild.pvalues import ALTERNATIVES, PValues, p_values
from fastsandwich.wild.resampler import (
    Contrast,
    Decision,
    Inverted,
    LinearResampler,
    Resampler,
    Restrictions,
)
from fastsandwich.wild.statistics import Scheme

TIES_CURE = "The default leaves ties out, and can reject too often; count_ties=True is valid."


@dataclass(frozen=True, kw_only=True)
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
    draw_on: str | int | None


@dataclass(frozen=True)
class Tester:
    """Checked options and one set of draws, for any number of hypotheses."""

    model: Model
    resampler: Resampler
    draws: Draws
    options: Options
    decision: Decision

    def test(self, parsed: Hypotheses) -> Bootstrap:
        """Return the test of one hypothesis with its interval, or the joint test of several."""
        if len(parsed.labels) > 1:
            return self._joint(parsed)
        weights = self.model.kept_weights(parsed.weights)
        return self._single(parsed.labels[0], weights, float(parsed.values[0]))

    def _single(self, label: str, weights: Matrix, null: float) -> Bootstrap:
        """Test weights · β = null, and invert the test if an interval is wanted."""
        solution = self.model.solution
        loadings = weights @ solution.loadings
        estimate = float(weights[0] @ solution.coef)
        se = float(checked_errors(self.model, loadings, [label])[0])
        if self.model.variance.replaced(loadings).any():
            warn(f"The bootstrap test of {label!r} is NaN: it needs a positive multiway variance.")
            se = np.nan
        if np.isnan(se):
            return replace(self._undefined((label,)), estimate=estimate, ci=(np.nan, np.nan))
        t = (estimate - null) / se
        contrast = Contrast(weights, estimate, se)
        if not self.options.ci:
            return self._result((label,), t, self.resampler.t_stars(contrast, t), estimate)
        inverted = self.resampler.inverted(contrast, t, self.decision)
        return _with_set(self._result((label,), t, inverted.t_stars, estimate), inverted, contrast)

    def _joint(self, parsed: Hypotheses) -> Bootstrap:
        """Test several hypotheses at once, by F."""
        if self.decision.alternative != "two-sided":
            raise FastSandwichError("A joint test has no sides. Leave out alternative=.")
        model = self.model
        weights = model.kept_weights(parsed.weights)
        observed = restrictions_test(model, weights, parsed.values, "F", parsed.labels)
        if observed.reason:
            warn(f"The bootstrap test is NaN: {observed.reason}. Test fewer restrictions.")
            return self._undefined(parsed.labels)
        loadings = weights @ model.solution.loadings
        checked_errors(model, loadings, parsed.labels)
        unit, gaps = orthonormal(loadings, weights @ model.solution.coef - parsed.values)
        restrictions = Restrictions(weights, parsed.values, unit, gaps, observed.statistic)
        return self._result(parsed.labels, observed.statistic, self.resampler.f_stars(restrictions))

    def p_range(self, p: PValues) -> tuple[float, float] | None:
        """Return p without the ties and with them, where they are left out and that matters."""
        if self.decision.count_ties or not p.in_doubt(self.decision.level):
            return None
        return p.strict, p.with_ties

    def _undefined(self, labels: tuple[str, ...]) -> Bootstrap:
        return self._result(labels, np.nan, np.full(self.draws.reps, np.nan))

    def _result(
        self,
        labels: tuple[str, ...],
        statistic: float,
        distribution: Vector,
        estimate: float | None = None,
    ) -> Bootstrap:
        options, draws = self.options, self.draws
        p = p_values(distribution, statistic, self.decision.alternative)
        dropped = 0 if np.isnan(statistic) else int(np.count_nonzero(np.isnan(distribution)))
        clusters = self.model.design.clusters
        distribution.flags.writeable = False
        return Bootstrap(
            hypotheses=labels,
            statistic=statistic,
            pvalue=p.chosen(self.decision.count_ties),
            ties=round(p.tied_share * (draws.reps - dropped)),
            dropped=dropped,
            draw_on=clusters[drawn_position([self.model], options)].name
            if len(clusters) > 1
            else None,
            distribution=distribution,
            reps=draws.reps,
            enumerated=draws.enumerated,
            seed=draws.seed,
            multipliers=draws.law,
            impose_null=options.impose_null,
            residuals=options.residuals,
            vcov=self.model.estimator.name,
            alternative=self.decision.alternative,
            level=self.decision.level,
            n_units=draws.n_clusters,
            clustered=bool(self.model.design.clusters),
            estimate=estimate,
            count_ties=self.decision.count_ties,
            _instrumented=self.model.solution.stages is not None,
            _linearised=self.model.choices.glm is not None,
            _pvalue_range=self.p_range(p),
        )


def _with_set(test: Bootstrap, inverted: Inverted, contrast: Contrast) -> Bootstrap:
    # The null value falls as t rises, so each order is reversed.
    estimate, se = contrast.estimate, contrast.se
    curve = pd.Series(inverted.pvalues[::-1], estimate - inverted.points[::-1] * se, name="pvalue")
    nulls = [(estimate - t.high * se, estimate - t.low * se) for t in reversed(inverted.kept)]
    label = listing(test.hypotheses)
    if not nulls:
        warn(f"The test rejects every null value of {label}. Use more distinct draws.")
        return replace(test, set=[], ci=(np.nan, np.nan), curve=curve)
    disjoint = len(nulls) > 1
    if disjoint:
        warn(f"The confidence set of {label} has gaps. `ci` is its hull, and `set` its pieces.")
    hull = (nulls[0][0], nulls[-1][1])
    return replace(test, set=nulls, ci=hull, disjoint=disjoint, curve=curve)


def resampled(model: Model, advice: str = "Call using(vcov={!r}).") -> Model:
    """Return the model with the rows and the variance of its wild bootstrap, or raise.

    `advice` tells the caller how to choose another variance, which takes the place of {}.
    """
    if not model.design.clusters:
        model = model.on_rows("The bootstrap without clusters", "Pass cluster=, or fit")
    estimator, multiway = model.estimator, len(model.design.clusters) > 1
    if estimator.kind not in ("rows", "clusters") or (multiway and estimator.refits):
        cure = "CR1S" if multiway else "CR2" if model.design.clusters else "HC2"
        name = "the two-way CV3" if multiway and estimator.refits else estimator.name
        raise FastSandwichError(
            "The wild bootstrap studentises with an HC or CR estimator, and has no form for "
            f"{name}. {advice.format(cure)}"
        )
    if multiway and model.choices.glm:
        raise FastSandwichError(
            "The bootstrap of a GLM has no multiway form. Use vcov='CV3', or one clustering."
        )
    if (stages := model.solution.stages) is None:
        return model
    if multiway:
        raise FastSandwichError(
            "The bootstrap of 2SLS has no multiway form. Use anderson_rubin(), or one clustering."
        )
    if len(stages.first) > 1:
        raise FastSandwichError(
            "The bootstrap of 2SLS is for one endogenous regressor. Use anderson_rubin() or wald()."
        )
    # With more instruments than that, each draw would need an adjustment of its own.
    varies = model.estimator.refits or (stages.overidentified and model.estimator.power != 0)
    return model.using({"vcov": "stata"}) if varies else model


def drawn_position(models: Sequence[Model], options: Options) -> int:
    """Return which of these fits' clusterings gets the multipliers."""
    clusterings = list(zip(*(model.design.clusters for model in models), strict=True))
    names, draw_on = [each[0].name for each in clusterings], options.draw_on
    if draw_on is None:
        counts = [max(len(grouping.labels) for grouping in each) for each in clusterings]
        return counts.index(min(counts)) if counts else 0
    if not names:
        raise FastSandwichError(
            "draw_on chooses among the clusterings. Pass cluster=, or leave it out."
        )
    if type(draw_on) is int and 0 <= draw_on < len(names):
        return draw_on
    if not isinstance(draw_on, str) or draw_on not in names:
        raise unknown("clustering", draw_on, names)
    if names.count(draw_on) > 1:
        raise FastSandwichError(f"Several clusterings are named {draw_on!r}. Give its position.")
    return names.index(draw_on)


def own_draws(model: Model, options: Options) -> Draws:
    """Return the draws of one fit: a multiplier for each cluster, or else each observation."""
    clusters, position = model.design.clusters, drawn_position([model], options)
    count = len(clusters[position].labels) if clusters else model.solution.nobs
    return plan_draws(options.multipliers, options.reps, options.seed, count)


def _choose_resampler(model: Model, options: Options, draws: Draws, n_tests: int) -> Resampler:
    solution, jackknife = model.solution, options.residuals == "jackknife"
    if model.sandwich is not None and solution.stages is None:
        scheme = Scheme(model.sandwich, draws, options.impose_null, jackknife, n_tests)
        if model.choices.glm and options.impose_null:
            return LinearisedResampler(model, scheme)
        return LinearResampler(scheme)
    if jackknife:
        what = "of 2SLS" if solution.stages else "with several clusterings"
        raise FastSandwichError(f"The bootstrap {what} has no jackknife form. Use residuals='ols'.")
    if len(clusterings := model.clusterings) > 1:
        drawn = clusterings[drawn_position([model], options)]
        parts = find_parts(solution, model.estimator, clusterings)
        return MultiwayResampler(solution, drawn, parts, draws, options.impose_null, n_tests)
    first_stage, scale = model.first_stages[0].sandwich, model.variance.scale
    assert first_stage is not None
    return InstrumentedResampler(
        model.solution, first_stage, scale, draws, options.impose_null, n_tests
    )


def make_tester(model: Model, options: Options, draws: Draws, n_tests: int) -> Tester:
    """Check the options, for a model from `resampled` and this many tests in all."""
    residuals = choose("residuals", options.residuals, ("ols", "jackknife"))
    options = replace(options, residuals=residuals, impose_null=bool(options.impose_null))
    decision = Decision(
        alternative=choose("alternative", options.alternative, ALTERNATIVES),
        level=model.level if options.level is None else check_level(options.level),
        count_ties=bool(options.count_ties),
    )
    resampler = _choose_resampler(model, options, draws, n_tests)
    return Tester(model, resampler, draws, options, decision)


def bootstrap(model: Model, hypothesis: Any, options: Options) -> Bootstrap:
    """Return the test of one hypothesis with its interval, or the joint test of several."""
    parsed = parse_hypotheses(hypothesis, model.design.names)
    model = resampled(model)
    test = make_tester(model, options, own_draws(model, options), n_tests=1).test(parsed)
    if test._pvalue_range:
        strict, with_ties = test._pvalue_range
        warn(
            f"{test.ties:,} of {test.reps:,} draws tie with the statistic of "
            f"{listing(test.hypotheses)}, so p lies between {strict:.4g} and {with_ties:.4g}. "
            f"{TIES_CURE}"
        )
    return test
