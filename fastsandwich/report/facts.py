"""Everything that a report states about a fit."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Overall:
    """The test that every coefficient but the intercept is zero."""

    statistic: float
    dof_num: int
    dof_den: float
    pvalue: float
    reason: str | None  # why it is NaN
    test: str


@dataclass(frozen=True)
class Squares:
    """How well least squares or 2SLS fits."""

    sigma: float
    r2: float
    adj_r2: float
    within_r2: float | None


@dataclass(frozen=True)
class Deviance:
    """How well a GLM fits."""

    family: str
    deviance: float
    loglik: float
    pseudo_r2: float  # McFadden's
    n_separated: int


@dataclass(frozen=True)
class FirstStage:
    """How strongly the instruments move one endogenous regressor."""

    regressor: str
    f: float
    deciding: str  # which F says whether they are weak: "effective" or "conditional"
    deciding_f: float

    def __str__(self) -> str:
        deciding = f"{self.deciding} F = {self.deciding_f:.4g}"
        return f"First stage of {self.regressor}: F = {self.f:.4g}, {deciding}"


@dataclass(frozen=True)
class Conventions:
    """How a fit was made, in pieces short enough for a table's cells."""

    vcov_meaning: str
    vcov_options: tuple[str, ...]  # the lags, kernel or cutoff
    dof: str
    clusters: tuple[tuple[str, int], ...]  # each clustering's name, and its number of clusters
    weights: str | None
    instruments: tuple[str, ...]
    group: str | None


@dataclass(frozen=True)
class Facts:
    """A fit's figures and conventions, ready to print."""

    title: str
    formula: str | None
    response: str
    table: pd.DataFrame
    level: float
    nobs: int
    df_resid: int
    goodness: Squares | Deviance
    quartiles: tuple[float, ...] | None  # of the residuals, where they are in memory
    overall: Overall | None
    vcov: str
    absorbed: tuple[str, ...]
    method: tuple[str, ...]  # the estimator, dof, clusters, weights and what was dropped
    conventions: Conventions
    first_stages: tuple[FirstStage, ...]
    notes: tuple[str, ...]
