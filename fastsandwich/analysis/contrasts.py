"""Tests and intervals for combinations of the coefficients, one at a time or jointly."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from html import escape
from typing import Any

import pandas as pd

from fastsandwich.arrays import Matrix, Vector
from fastsandwich.distribution.joint import TESTS, Joint, joint_test
from fastsandwich.distribution.student import ALTERNATIVES, COLUMNS
from fastsandwich.distribution.traces import wishart_dof
from fastsandwich.errors import FastSandwichError, choose, warn
from fastsandwich.frontend.formula.hypotheses import parse_hypotheses
from fastsandwich.model import Model
from fastsandwich.report.formats import printable
from fastsandwich.variance.table import OWN_DOF

_WIDTH = 80  # of a terminal


@dataclass(frozen=True, repr=False)
class Wald:
    """A joint test. Where it is NaN, `reason` says why."""

    statistic: float
    dof_num: int
    dof_den: float
    pvalue: float
    reason: str | None
    test: str
    hypotheses: tuple[str, ...]

    def _title(self) -> str:
        """Return the hypotheses on one line if they fit, and else on a line each."""
        start, hypotheses = f"Wald test ({self.test}) of", list(map(printable, self.hypotheses))
        line = f"{start} {', '.join(hypotheses)}"
        return line if len(line) <= _WIDTH else "\n  ".join([start, *hypotheses])

    def __repr__(self) -> str:
        title = self._title()
        if self.reason:
            return f"{title}\n{textwrap.fill(f'NaN: {self.reason}', _WIDTH)}"
        name = f"F({self.dof_num}, {self.dof_den:.6g})"
        if self.test == "chi2":
            name = f"chi2({self.dof_num})"
        p = f"= {self.pvalue:.4g}" if self.pvalue >= 1e-300 else "< 1e-300"
        return f"{title}\n{name} = {self.statistic:.6g}, p {p}"

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def checked_errors(model: Model, loadings: Matrix, labels: Any) -> Vector:
    """Return the standard errors of contrasts, with a warning where they need care."""
    se = model.variance.errors(loadings)
    for note in model.cautions(loadings, se, labels):
        warn(note)
    return se


def contrast(model: Model, hypotheses: Any, alternative: str) -> pd.DataFrame:
    """Return a t test of each hypothesis."""
    alternative = choose("alternative", alternative, ALTERNATIVES)
    parsed = parse_hypotheses(hypotheses, model.design.names, model.all_coef)
    weights = model.kept_weights(parsed.weights)
    loadings = weights @ model.solution.loadings
    se = checked_errors(model, loadings, parsed.labels)
    estimate, null = weights @ model.solution.coef + parsed.shifts, parsed.values + parsed.shifts
    table = model.t_tests(estimate, loadings, se, model.level, null, alternative)
    return pd.DataFrame(table, index=list(parsed.labels), columns=list(COLUMNS))


def default_test(model: Model) -> str:
    """Return the joint test that agrees with the model's t tests."""
    is_wishart = model.rule == OWN_DOF and model.variance.own_dof.wishart
    return "HTZ" if is_wishart or model.counted_dof() is None else "F"


def _whatever_is_tested(dof: float, loadings: Matrix) -> float:
    return dof


def loadings_test(model: Model, loadings: Matrix, gaps: Vector, test: str) -> Joint:
    """Test contrasts jointly, given their loadings and their estimates less their null values."""
    if model.estimator.kind == "max":
        raise FastSandwichError(
            f"vcov={model.estimator.name!r} has no matrix, so no joint test. Use vcov='HC2'."
        )
    counted = model.counted_dof()
    dof: float | Callable[[Matrix], float]
    if test != "HTZ":
        dof = counted or float((model.n_clusters or model.solution.df_resid + 1) - 1)
    elif model.variance.own_dof.wishart:
        dof = partial(_whatever_is_tested, float(model.variance.own_dof.count))
    elif model.sandwich is None:
        raise FastSandwichError("test='HTZ' needs a one-way HC or CR estimator. Use test='F'.")
    else:
        dof = partial(wishart_dof, model.sums("BM" if counted else model.rule))
    rescale = sums.rescaled if (sums := model.hansen_sums) else None
    return joint_test(model.variance, loadings, gaps, test, dof, model.n_clusters, rescale)


def restrictions_test(
    model: Model, weights: Matrix, values: Vector, test: str, labels: tuple[str, ...]
) -> Wald:
    """Test weights · β = values, for weights on the kept columns."""
    loadings, gaps = weights @ model.solution.loadings, weights @ model.solution.coef - values
    return Wald(*loadings_test(model, loadings, gaps, test), test, labels)


def wald(model: Model, hypotheses: Any, test: str | None) -> Wald:
    """Return the joint test of the hypotheses."""
    test = default_test(model) if test is None else choose("test", test, TESTS)
    parsed = parse_hypotheses(hypotheses, model.design.names, model.all_coef)
    weights = model.kept_weights(parsed.weights)
    result = restrictions_test(model, weights, parsed.values, test, tuple(parsed.labels))
    if result.reason:
        warn(f"The Wald test is NaN: {result.reason}. Test fewer restrictions.")
    else:
        checked_errors(model, weights @ model.solution.loadings, parsed.labels)
    return result
