"""Two-stage least squares: β̂ = (X̂'X̂)⁻¹X̂'y and û = y − Xβ̂, where X̂ is X's fit on the instruments.

One least-squares fit, of the endogenous regressors and y on all the exogenous columns, touches the
rows. The second stage is then a small problem in that fit's basis.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastsandwich import threads
from fastsandwich.arrays import Matrix, Vector
from fastsandwich.errors import FastSandwichError, listing
from fastsandwich.estimation.factorise import row_spans
from fastsandwich.estimation.least_squares import Regression, solve
from fastsandwich.estimation.solution import Solution, Span, Stages
from fastsandwich.groups import block_rows, gather, slices
from fastsandwich.kernels.rows import combine


class Roles(NamedTuple):
    """The names of a regression's columns, which stand in this order before the responses."""

    exogenous: tuple[str, ...]
    instruments: tuple[str, ...]  # the excluded ones
    endogenous: tuple[str, ...]

    @property
    def n_first_stage(self) -> int:
        """The number of regressors in the first stage."""
        return len(self.exogenous) + len(self.instruments)

    def dropped_instruments(self, stage: Solution) -> list[str]:
        """Return the instruments that a first stage dropped as collinear."""
        kept, first = set(stage.kept.tolist()), len(self.exogenous)
        return [name for j, name in enumerate(self.instruments, first) if j not in kept]


def _check_count(roles: Roles, stage: Solution | None = None) -> None:
    """Raise for too few instruments: as given, or with a `stage` after the collinear ones."""
    dropped = roles.dropped_instruments(stage) if stage else []
    count, needed = len(roles.instruments) - len(dropped), len(roles.endogenous)
    if not needed:
        raise FastSandwichError("The endogenous term has one level in these rows. Leave it out.")
    if count >= needed:
        return
    shortage = (
        f"Too few instruments: {listing(roles.endogenous)} need at least {needed} beside the "
        f"regressors, and have {count}."
    )
    if not dropped:
        raise FastSandwichError(f"{shortage} Add an instrument for each.")
    others = "the exogenous regressors or the other instruments"
    if stage and stage.effects:
        others = f"the absorbed effects, {others}"
    raise FastSandwichError(
        f"{shortage} {listing(dropped)} is collinear with {others}. Use an instrument that varies "
        "apart from them."
    )


def _check_identified(roles: Roles, first: Sequence[Solution], moved: Matrix, tol: float) -> None:
    """Raise unless the instruments move each regressor apart from the earlier ones.

    `moved` is the triangle of the regressors' fits on the instruments, net of the exogenous ones.
    """
    for j, (name, stage) in enumerate(zip(roles.endogenous, first, strict=True)):
        own = math.sqrt(stage.rss + moved[:, j] @ moved[:, j])
        scaled = stage.response * stage.weights.root
        # Not `norm`: it would wake BLAS's threads, which then spin against ours for a while.
        whole = math.sqrt(np.einsum("i,i->", scaled, scaled))
        if own <= tol * whole:
            others = "the absorbed effects or " if stage.effects else ""
            raise FastSandwichError(
                f"The endogenous {name!r} is collinear with {others}the exogenous regressors, so "
                "it has no effect of its own. Remove it, or what it is collinear with."
            )
        if abs(moved[j, j]) <= max(tol * own, stage.noise * math.sqrt(stage.nobs)):
            apart = f" apart from {listing(roles.endogenous[:j])}" if j else ""
            raise FastSandwichError(
                f"The instruments do not move {name!r}{apart}, so its effect is not identified. "
                "Add an instrument that does, or remove the regressor."
            )


def _turn_rows(columns: Matrix, turn: Matrix) -> None:
    """Overwrite the columns with turn · columns."""
    turn = np.ascontiguousarray(turn)

    def part(span: tuple[int, int]) -> None:
        for rows in slices(span, block_rows(2 * len(columns))):
            turned = np.empty((len(columns), rows.stop - rows.start))
            combine(gather(columns, rows), turn, turned)
            columns[:, rows] = turned

    threads.run(part, row_spans(columns.shape[1], len(columns)), "blocks of rows")


def _turned(fits: list[Solution], excluded: slice, axes: Matrix) -> list[Solution]:
    """Return fits of one span, whose instruments' basis is turned in place on to these axes."""
    _turn_rows(fits[0].q[excluded], axes.T)
    turn = np.eye(len(fits[0].q))
    turn[excluded, excluded] = axes
    loadings = fits[0].loadings @ turn
    return [replace(fit, loadings=loadings, along=fit.along @ turn) for fit in fits]


def _second_span(span: Span, k: int, n_exogenous_columns: int) -> Span:
    """Return the span of the first k columns of the basis."""
    if k == len(span.q):
        return span
    categories = span.categories
    if categories and categories.terms[0].scales[n_exogenous_columns:].any():
        # Dummies that are instruments are not in the smaller span.
        categories = None
    return Span(span.q[:k], span.effects, categories)


def _second_loadings(first: Sequence[Solution], n_exogenous: int) -> Matrix:
    """Return R⁻¹ for X̂ = QR. R is the exogenous regressors' triangle beside each Q'x."""
    k = n_exogenous + len(first)
    along = np.column_stack([stage.along[:k] for stage in first])
    loadings = np.zeros((k, k))
    exogenous, endogenous = slice(n_exogenous), slice(n_exogenous, k)
    loadings[exogenous, exogenous] = own = first[0].loadings[exogenous, exogenous]
    loadings[endogenous, endogenous] = inverse = np.linalg.inv(along[endogenous])
    loadings[exogenous, endogenous] = -own @ along[exogenous] @ inverse
    return loadings


def _squares(v: Vector) -> float:
    # Not `@`, whose last bit would depend on BLAS's threads.
    return float(np.einsum("i,i->", v, v))


def _with_residuals(fit: Solution, residuals: Vector, noise: float) -> Solution:
    """Return the fit with these residuals, or with zeros if they are no more than their noise."""
    rss = _squares(residuals)
    if rss <= noise**2 * fit.nobs:
        residuals, rss = np.zeros_like(residuals), 0.0
    return replace(fit, residuals=residuals, rss=rss, noise=noise)


def combination(fits: Sequence[Solution], weights: Sequence[float]) -> Solution:
    """Return the least-squares fit of Σ weight · response, given the fits of one span."""

    def total(name: str) -> Vector:
        parts = (weight * getattr(fit, name) for fit, weight in zip(fits, weights, strict=True))
        return np.add.reduce(list(parts))

    noise = sum(abs(weight) * fit.noise for fit, weight in zip(fits, weights, strict=True))
    linear = {name: total(name) for name in ("coef", "along", "response")}
    combined = replace(fits[0], within_tss=np.nan, **linear)  # type: ignore[arg-type]
    return _with_residuals(combined, total("residuals"), noise)


def left_over(stages: Stages) -> Vector:
    """Return Q'û in the first stage's basis: y's part along the instruments that X̂ leaves."""
    along = stages.reduced.along.copy()
    along[: stages.n_exogenous + len(stages.first)] = 0.0
    return along


def _second_stage(stages: Stages, span: Span, loadings: Matrix, roles: Roles) -> Solution:
    reduced, k = stages.reduced, len(span.q)
    coef = loadings @ reduced.along[:k]
    residuals, noise = reduced.residuals.copy(), reduced.noise
    for stage, slope in zip(stages.first, coef[stages.n_exogenous :], strict=True):
        residuals -= slope * stage.residuals
        noise += abs(slope) * stage.noise
    if stages.overidentified:
        residuals += np.einsum("j,ji->i", reduced.along[k:], reduced.q[k:])
    endogenous = len(roles.exogenous) + np.arange(len(roles.endogenous))
    second = replace(
        reduced,
        span=span,
        kept=np.concatenate([reduced.kept[: stages.n_exogenous], endogenous]),
        loadings=loadings,
        coef=coef,
        along=reduced.along[:k],
        arms=None,
        rank=reduced.rank - len(reduced.q) + k,
        ill_conditioned=any(fit.ill_conditioned for fit in (reduced, *stages.first)),
        stages=stages,
    )
    return _with_residuals(second, residuals, noise)


def solve_instrumented(
    regression: Regression, roles: Roles, collinear_tol: float
) -> list[Solution]:
    """Return the solution for each response, overwriting the regression's columns."""
    _check_count(roles)
    p = len(roles.endogenous)
    fits = solve(regression._replace(n_responses=p + regression.n_responses), collinear_tol)
    _check_count(roles, fits[0])
    n_exogenous = int(np.count_nonzero(fits[0].kept < len(roles.exogenous)))
    excluded = slice(n_exogenous, len(fits[0].q))
    moved = np.column_stack([stage.along[excluded] for stage in fits[:p]])
    axes, triangle = np.linalg.qr(moved, mode="complete")
    _check_identified(roles, fits[:p], triangle, collinear_tol)
    if len(moved) > p:
        fits = _turned(fits, excluded, axes)

    first = tuple(fits[:p])
    span = _second_span(first[0].span, n_exogenous + p, len(roles.exogenous))
    loadings = _second_loadings(first, n_exogenous)
    return [
        _second_stage(Stages(first, reduced, n_exogenous), span, loadings, roles)
        for reduced in fits[p:]
    ]
