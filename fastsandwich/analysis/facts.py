"""Gather what a summary says about a model."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from fastsandwich.analysis.contrasts import default_test, restrictions_test
from fastsandwich.analysis.strength import strength
from fastsandwich.distribution.rules import COUNTED, MATCHED
from fastsandwich.errors import FastSandwichError, listing
from fastsandwich.glm_notes import glm_notes
from fastsandwich.model import Model
from fastsandwich.report.facts import Conventions, Deviance, Facts, Overall, Squares
from fastsandwich.variance.table import OWN_DOF

# A summary leaves out an HTZ test that would keep it waiting for more than a few seconds.
_PATIENCE = 4e10


def _overall(model: Model) -> Overall | None:
    solution, test = model.solution, default_test(model)
    weights = np.eye(len(solution.coef))
    if solution.intercept is not None:
        weights = np.delete(weights, solution.intercept, axis=0)
    q = len(weights)
    if not q:
        return None
    try:
        supported = model.n_clusters is None or q < model.n_clusters
        if (
            model.counted_dof() is None
            and supported
            and model.sums(model.rule).joint_operations(q) > _PATIENCE
        ):
            return Overall(np.nan, q, np.nan, np.nan, "it would be slow; call wald()", test)
        w = restrictions_test(model, weights, np.zeros(q), test, ())
    except FastSandwichError as error:
        return Overall(np.nan, q, np.nan, np.nan, str(error).rstrip("."), test)
    return Overall(w.statistic, q, w.dof_den, w.pvalue, w.reason, test)


def _description(model: Model) -> str:
    known_dispersion = model.choices.glm and model.estimator.kind == "classical"
    return "dispersion 1" if known_dispersion else model.estimator.description


def _weights(model: Model) -> str | None:
    weights, name = model.solution.weights, model.design.weight_name
    if not weights.kind:
        return None
    if model.choices.glm and weights.block_scale is not None:
        name = f"{name or 1} / V(mu)"
    return f"{name}, {weights.kind}"


def _dof_rule(model: Model) -> str:
    rule = model.rule
    if rule == OWN_DOF:
        return model.variance.own_dof.meaning
    if isinstance(rule, str):
        return (COUNTED | MATCHED)[rule]
    return f"{rule:g}" if isinstance(rule, float) else "known errors"


def _conventions(model: Model) -> Conventions:
    design, estimator = model.design, model.estimator
    meaning, options = [_description(model)], []
    settings = model.variance.settings
    if settings and estimator.pairs_rows:
        chosen, found, scale = settings.partition(", scale factor ")
        options = chosen.split(", ")
        meaning += [f"scale factor {scale}"] if found else []
    elif settings:
        meaning.append(settings)
    if model.choices.glm and estimator.refits:
        meaning.append("linearised")
    return Conventions(
        vcov_meaning=", ".join(meaning),
        vcov_options=tuple(options),
        dof=_dof_rule(model),
        clusters=tuple((each.name, len(each.labels)) for each in design.clusters),
        weights=_weights(model),
        instruments=tuple(design.roles.instruments) if design.roles else (),
        group=design.group,
    )


def _method(model: Model) -> Iterator[str]:
    design, estimator, rule = model.design, model.estimator, model.rule
    asked, scale = model.choices.vcov, estimator.scale
    if len(design.clusters) > 1 and scale != "1":
        scale += ", the smallest G" if estimator.name == "CRV1" else ", each part with its own G"
    elif scale != "1":
        scale += f" = {model.variance.scale:.6g}"
    settings = model.variance.settings or f"scale factor {scale}"
    yield f"Standard errors: {estimator.name} ({_description(model)}), {settings}"
    if isinstance(asked, str) and asked.lower() != estimator.name.lower():
        where = "with" if design.clusters else "without"
        yield f"vcov={asked!r} means {estimator.name} {where} clusters"
    if model.choices.glm and estimator.refits:
        yield f"{estimator.name} is linearised: one step from the estimate, not a refit"
    if isinstance(rule, str) and rule != OWN_DOF:
        yield f"Degrees of freedom: {rule} ({_dof_rule(model)})"
    else:
        yield f"Degrees of freedom: {_dof_rule(model)}"
    if roles := design.roles:
        endogenous, instruments = listing(roles.endogenous), listing(roles.instruments)
        yield f"Two-stage least squares: {endogenous} instrumented by {instruments}"
    if design.panel:
        yield f"Ordered by: {', '.join(design.panel.columns)}"
    if design.subset:
        yield f"Subset: {design.subset}"
    if design.group:
        yield f"Group: {design.group}"
    if design.clusters:
        yield "Clusters: " + ", ".join(f"{g.name} ({len(g.labels):,})" for g in design.clusters)
    if design.absorbed:
        levels = [f"{g.name} ({len(g.labels):,} levels)" for g in design.absorbed]
        yield "Absorbed: " + ", ".join(levels)
    if weights := _weights(model):
        yield f"Weights: {weights} ({model.solution.weights.description})"
    zero = f", {design.n_zero_weight:,} of zero weight" if design.n_zero_weight else ""
    missing = f"{design.n_missing:,} with missing values"
    separated = f", {design.separated.n_rows:,} separated" if design.separated.n_rows else ""
    yield f"Rows: {len(design.index):,} used; dropped {missing}{zero}{separated}"
    if dropped := model.dropped:
        yield f"Columns: dropped {len(dropped):,} as collinear: {listing(dropped)}"


def _goodness(model: Model) -> Squares | Deviance:
    solution = model.solution
    if (glm := solution.likelihood) is None:
        return Squares(solution.sigma, solution.r2, solution.adj_r2, solution.within_r2)
    family, n_separated = glm.problem.family.name, model.design.separated.n_rows
    return Deviance(family, glm.deviance, glm.loglik, glm.pseudo_r2, n_separated)


def gather_facts(model: Model, table: pd.DataFrame) -> Facts:
    """Return the model's figures and conventions, around its table of coefficients."""
    solution, (outcome,) = model.solution, model.design.outcomes
    first_stages, family = strength(model), model.choices.glm
    linear = "Linear regression" if solution.stages is None else "2SLS regression"
    return Facts(
        title=family.title if family else linear,
        formula=outcome.formula,
        response=outcome.name,
        table=table,
        level=model.level,
        nobs=solution.nobs,
        df_resid=solution.df_resid,
        goodness=_goodness(model),
        quartiles=None if family else model.residual_quartiles(),
        overall=_overall(model),
        vcov=model.estimator.name,
        absorbed=tuple(effect.name for effect in model.design.absorbed),
        method=tuple(_method(model)),
        conventions=_conventions(model),
        first_stages=first_stages.stages,
        notes=(*glm_notes(model.design, solution), *model.notes, *first_stages.notes),
    )
