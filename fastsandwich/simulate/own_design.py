"""Coverage on a fit's own regressors, clusters, weights and absorbed effects."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fastsandwich.arrays import Codes, Matrix, Vector
from fastsandwich.distribution.rules import KnownErrors, matched_dof, two_arms
from fastsandwich.errors import FastSandwichError
from fastsandwich.estimation.least_squares import Solution
from fastsandwich.groups import nested
from fastsandwich.model import Model
from fastsandwich.simulate.batch import Batch, Geometry, plain
from fastsandwich.simulate.loop import Plan, run
from fastsandwich.simulate.methods import WILD, Method, Pair, find_methods, paper_methods
from fastsandwich.variance.covariance import Variance
from fastsandwich.variance.sandwich import SINGULAR

_MAX_CELLS = 50_000_000
# Multiplications that a default run spends on the analytic rows, and again on the bootstrap rows.
_BUDGET = 6e9
_FEWEST_REPS = 400
# No row's estimated variance falls below this share of the mean.
_FLOOR = 0.02


def _codes(model: Model) -> Codes | None:
    return model.design.clusters[0].codes if model.design.clusters else None


def _scales(solution: Solution) -> tuple[Vector, Vector]:
    """Return how many rows each row stands for, and the weight of each of those."""
    ones, counts = np.ones(len(solution.response)), solution.weights_of("frequency")
    if counts is not None:
        return counts, ones
    return ones, solution.weights.values if solution.weights else ones


def estimate_errors(model: Model, position: int) -> KnownErrors:
    """Fit û²/(1 − h) by a + b x̃², where x̃ is the term's regressor net of the others.

    This is the part of the heteroskedasticity on which the term's variance depends. With
    clusters, the mean product of two residuals of one cluster is split off as the shared variance.
    """
    solution, codes = model.solution, _codes(model)
    if not solution.rss:
        raise FastSandwichError(
            "The fit is perfect, so its residuals say nothing of the errors. Pass "
            "errors=KnownErrors(...)."
        )
    counts, w = _scales(solution)
    gap = np.full(len(w), solution.df_resid / solution.nobs)
    if solution.effects is None or solution.effects.cheap:
        gap = 1 - solution.leverage / counts
    squares = solution.residuals**2 / counts / np.maximum(gap, SINGULAR)
    x = solution.loadings[position] @ solution.q
    x = np.square(x / np.abs(x).max()) / counts
    basis, root = np.column_stack([np.ones_like(x), x]), np.sqrt(counts * (gap > SINGULAR))
    total = basis @ np.linalg.lstsq(basis * root[:, None], squares * root, rcond=1e-8)[0]
    shared = 0.0
    if codes is not None:
        u, mass = solution.unscaled(solution.residuals), counts * w
        pairs = np.square(np.bincount(codes, mass)).sum() - mass @ w
        if np.bincount(codes, counts).max() > 1:
            products = np.square(np.bincount(codes, mass * u)).sum() - (mass * w) @ u**2
            shared = max(float(products / pairs), 0.0)
    floor = _FLOOR * np.average(squares, weights=counts)
    return KnownErrors(np.maximum(total - shared * w, floor) / w, shared)


def _links(model: Model) -> int:
    """Return how many levels of the largest absorbed factor link the clusters' scores."""
    effects, codes = model.solution.effects, _codes(model)
    if effects is None:
        return 0
    sampling = model.solution.weights_of("sampling") is not None
    drops_out = codes is not None and not sampling and nested(effects.factors[0], codes)
    return 0 if drops_out else int(effects.largest.shape[1])


def _needs_links(method: Method, clustered: bool) -> bool:
    return method.dof in (*WILD, "Satterthwaite") or (clustered and method.dof == "IK")


class FixedDesign:
    """A fit's geometry, worked out once by the fit's own sandwiches, and errors to go with it."""

    def __init__(
        self, model: Model, position: int, errors: KnownErrors, methods: Sequence[Method]
    ) -> None:
        solution, codes = model.solution, _codes(model)
        counts, w = _scales(solution)
        order = np.arange(len(w)) if codes is None else np.argsort(codes, kind="stable")
        # A row of frequency weight w is w rows, each with an error of its own.
        self.rows = rows = np.repeat(order, counts[order].astype(np.int64))
        shrink, n = 1 / np.sqrt(counts[rows]), len(rows)
        sizes = np.ones(n) if codes is None else np.bincount(codes, counts)

        def spread(values: Matrix) -> Matrix:
            return plain(values[..., rows] * shrink)

        q, factor = spread(solution.full_data[:-1]), None
        if solution.effects:
            factor = solution.effects.largest[rows].multiply(shrink[:, None]).tocsr()
            if _links(model) and any(_needs_links(m, codes is not None) for m in methods):
                if n * _links(model) > _MAX_CELLS:
                    raise FastSandwichError(
                        f"Simulating IK, Satterthwaite or the bootstrap needs the "
                        f"{_links(model):,} absorbed levels as dummies on {n:,} rows, beyond the "
                        f"limit of {_MAX_CELLS:,} levels x rows. Leave those methods out."
                    )
                q, factor = plain(np.vstack([q, factor.T.toarray()])), None

        loading, row_weights, dofs = solution.loadings[[position]], {}, {}
        for estimator in {method.estimator for method in methods}:
            sandwich = Variance(solution, estimator, [] if codes is None else [codes]).sandwich
            if sandwich is None:
                continue
            a = np.sqrt(sandwich.scale) * sandwich.row_weights(loading)
            row_weights[estimator.name] = spread(a)
            for method in methods:
                fixed = method.dof in ("BM", "oracle") or (method.dof == "IK" and codes is None)
                if fixed and method.vcov == estimator.name:
                    rule = errors if method.dof == "oracle" else "BM"
                    dofs[method] = matched_dof(sandwich, loading, rule)
        arms = None
        if any(m.vcov == "Neyman" or m.dof == "Welch" for m in methods):
            arms = two_arms(solution, "Neyman or Welch")[None, rows]
        variance = (np.asarray(errors.variance, dtype=float) * w)[None, rows]
        self.geometry = Geometry(
            q=q[None],
            influence=spread(loading @ solution.q),
            row_weights=row_weights,
            starts=np.append(0, np.cumsum(sizes)).astype(np.int64),
            clustered=codes is not None,
            df_resid=solution.df_resid,
            arms=arms,
            working=np.ones(n) if solution.weights_of("sampling") is None else w[rows] / w.mean(),
            variance=variance,
            z=np.sqrt(errors.cluster_variance * w[rows]),
            factor=factor,
            dofs=dofs,
        )
        self._sd = np.sqrt(variance)

    def __call__(self, rng: np.random.Generator, reps: int) -> Batch:
        g = self.geometry
        errors = rng.standard_normal((reps, len(self.rows)))
        errors *= self._sd
        if g.z.any():
            sizes = np.diff(g.starts)
            errors += g.z * np.repeat(rng.standard_normal((reps, len(sizes))), sizes, axis=1)
        return g, errors


def _cost(model: Model, method: Method, wild_draws: int) -> float:
    """Return roughly the multiplications that the method adds to a replication."""
    n, k = model.solution.nobs, len(model.solution.full_data) - 1 + _links(model)
    groups = model.n_clusters or n
    if method.dof in WILD:
        per_draw = k * groups / 2 + k * k + 20
        return 4 * n * k + wild_draws * per_draw * (1 if method.dof == "wild" else 3)
    if method.dof == "Satterthwaite":
        return n * (4 * k * k + 40 * k)
    if _needs_links(method, model.n_clusters is not None):
        # IK's three traces are taken once, and shared among the replications.
        return n * k * (2 + 6 * k / _FEWEST_REPS)
    return 4 * n


def _default_methods(model: Model, wild_draws: int) -> tuple[list[Method], list[Method]]:
    """Return the paper's rows and the fit's own method; apart, those too slow for a default."""
    solution, clustered = model.solution, model.n_clusters is not None
    try:
        two_arms(solution, "Welch")
        rows = paper_methods(clustered, two_groups=True)
    except FastSandwichError:
        rows = paper_methods(clustered, two_groups=False)
    if not isinstance(model.rule, KnownErrors):
        rows = list(dict.fromkeys([*rows, Method(model.estimator.name, model.rule)]))
    slow = [
        method
        for method in rows
        if _needs_links(method, clustered)
        and _cost(model, method, wild_draws) * _FEWEST_REPS > _BUDGET
    ]
    return [method for method in rows if method not in slow], slow


def fit_coverage(
    model: Model,
    term: str,
    *,
    errors: KnownErrors | None = None,
    methods: Iterable[Pair] | None = None,
    reps: int | None = None,
    wild_reps: int | None = None,
    wild_draws: int = 999,
    level: float | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Return each method's coverage of the term, with normal errors on the fit's own design.

    A count left as None is as large as a few seconds allow, up to that of `simulate.coverage`.
    """
    model = model.on_rows("coverage")
    position, clustered = model.position(term), model.n_clusters is not None
    level = model.level if level is None else level
    plan = Plan(
        100_000 if reps is None else reps,
        10_000 if wild_reps is None else wild_reps,
        wild_draws,
        level,
        seed,
    )
    n, k = model.solution.nobs, len(model.solution.full_data)
    if len(model.design.clusters) > 1:
        raise FastSandwichError(
            "coverage() has no multiway form. Choose one clustering with using(cluster=...)."
        )
    if model.solution.weights_of("frequency") is not None and n * k > _MAX_CELLS:
        raise FastSandwichError(
            f"The frequency weights stand for {n:,} rows, too many to draw an error for each. "
            "Simulate a subsample."
        )
    if errors is None:
        errors = estimate_errors(model, position)
        origin = f"estimated from the residuals as a + b x^2 in {term!r} net of the other terms"
    elif isinstance(errors, KnownErrors):
        errors, origin = model.align(errors), "as given"
    else:
        raise FastSandwichError(f"errors must be a KnownErrors or None; got {errors!r}.")
    if errors.cluster_variance and not clustered:
        raise FastSandwichError("A cluster_variance in KnownErrors needs cluster=.")
    variance = np.asarray(errors.variance, dtype=float)
    note = f"Errors: normal, variance {variance.min():.3g} to {variance.max():.3g} ({origin})"
    note += f", cluster variance {errors.cluster_variance:.3g}." if clustered else "."

    if methods is None:
        chosen, slow = _default_methods(model, plan.wild_draws)
        if slow:
            names = ", ".join(f"{vcov} {dof}" for vcov, dof in slow)
            note += f" Left out as slow at this size; methods= runs them: {names}."
    else:
        chosen = find_methods(methods, clustered)

    def affordable(wild: bool, most: int) -> int:
        costs = [_cost(model, m, plan.wild_draws) for m in chosen if (m.dof in WILD) == wild]
        count = _BUDGET / (n * (30 + 2 * k) + sum(costs))
        return int(np.clip(round(count, -2), _FEWEST_REPS, most))

    if reps is None:
        plan = replace(plan, reps=affordable(False, plan.reps))
    if wild_reps is None:
        plan = replace(plan, wild_reps=affordable(True, plan.wild_reps))
    return run(FixedDesign(model, position, errors, chosen), 2 * n, chosen, plan, note)
