"""The three ways to fit: from a formula, from arrays, and from a statsmodels result."""

import sys
from collections import ChainMap
from collections.abc import Sequence
from typing import Any

from fastsandwich.distribution.rules import Rule
from fastsandwich.estimation.factorise import COLLINEAR_TOL
from fastsandwich.frontend.from_arrays import design_from_arrays
from fastsandwich.frontend.from_formula import design_from_formula
from fastsandwich.frontend.from_statsmodels import design_from_statsmodels
from fastsandwich.model import Choices
from fastsandwich.result import Fit
from fastsandwich.solver import build_model


def fit(
    formula: str,
    data: Any,
    *,
    vcov: str | None = None,
    dof: Rule | None = None,
    cluster: Any = None,
    weights: Any = None,
    weight_type: str | None = None,
    subset: Any = None,
    unit: str | None = None,
    time: str | None = None,
    level: float = 0.95,
    missing: str = "drop",
    collinear_tol: float = COLLINEAR_TOL,
) -> Fit:
    """Fit a linear regression, with a robust variance and small-sample degrees of freedom.

    β̂ = (X'X)⁻¹X'y, and V = (X'X)⁻¹ (Σ_s X_s'A_s û_s û_s'A_s X_s) (X'X)⁻¹ over the clusters or
    rows s. By default A_s = (I − P_ss)^(−½), which is HC2 or CR2, with Bell-McCaffrey dof.
    With `cluster` and `weights`, A_s and the dof take the unweighted errors to have one variance,
    as clubSandwich does; see `weight_type`.

    Args:
        formula: Such as `"y ~ x + C(g)"`. Factors after `|` are absorbed. A formula is code.
        data: A pandas, polars or pyarrow table, a dict of arrays, or a Dask DataFrame.
        vcov: `classical`, `HC0` to `HC5`, `HC4m`, `Neyman`, `max-HC0`, `max-HC2`, `CR0`, `CR1`,
            `CR1S`, `CRV1`, `CR2`, `CR3`, `CV3` or `stata`.
        dof: `normal`, `residual`, `clusters`, a number, `BM`, `IK`, `Satterthwaite`, `Welch` or
            a `KnownErrors`.
        cluster: A column name or a vector; `"a + b"` or a list for multiway clustering, and
            `"a:b"` for the pairs.
        weights: A column name, an expression such as `"1 / n"`, or a vector.
        weight_type: `analytic` (the default without clusters), `sampling` (with) or `frequency`.
        subset: The rows to use: an expression such as `"age >= 18"`, or a boolean vector. Terms
            are computed first, so a lag can reach a row that is left out.
        unit: The column of a panel's units, within which `lag`, `lead` and `diff` work.
        time: The column that orders the rows; without `unit` they are one series.
        level: The intervals' confidence level.
        missing: `drop` rows with a missing value, or `raise`.
        collinear_tol: A column is dropped when less than this share of its length is left after
            the earlier columns are removed from it.

    >>> import fastsandwich as fs
    >>> r = fs.fit("score ~ STR + english", fs.datasets.caschools(), cluster="county")
    >>> round(float(r.se["STR"]), 4), round(float(r.dof["STR"]), 2)
    (0.7812, 19.95)
    """
    caller = sys._getframe(1)
    context = ChainMap(caller.f_locals, caller.f_globals)
    choices = Choices(vcov, dof, weight_type, level)
    # Nobody holds a Dask frame before Dask is imported, and importing it here would be slow.
    if isinstance(data, getattr(sys.modules.get("dask.dataframe"), "DataFrame", ())):
        from fastsandwich.partitioned.model import fit_partitions
        from fastsandwich.partitioned.recipe import make_recipe, refuse_panel

        refuse_panel(unit, time)
        data, recipe = make_recipe(formula, data, cluster, weights, subset, missing, context)
        return Fit(fit_partitions(data, recipe, choices, collinear_tol))
    design = design_from_formula(
        formula,
        data,
        cluster=cluster,
        weights=weights,
        subset=subset,
        unit=unit,
        time=time,
        missing=missing,
        context=context,
    )
    return Fit(build_model(design, choices, collinear_tol))


def fit_arrays(
    y: Any,
    X: Any,
    *,
    names: Sequence[str] | None = None,
    vcov: str | None = None,
    dof: Rule | None = None,
    cluster: Any = None,
    weights: Any = None,
    weight_type: str | None = None,
    subset: Any = None,
    level: float = 0.95,
    missing: str = "drop",
    collinear_tol: float = COLLINEAR_TOL,
) -> Fit:
    """Fit y = Xβ + u from arrays, adding no intercept. The keywords are as in `fit`.

    >>> r = fit_arrays([1.0, 3.0, 2.0, 6.0], [[1, 0], [1, 0], [1, 1], [1, 1]])
    >>> r.coef.round(6).to_dict()
    {'x0': 2.0, 'x1': 2.0}
    """
    design = design_from_arrays(
        y, X, names=names, cluster=cluster, weights=weights, subset=subset, missing=missing
    )
    return Fit(build_model(design, Choices(vcov, dof, weight_type, level), collinear_tol))


def from_statsmodels(
    ols_or_wls_results: Any,
    *,
    vcov: str | None = None,
    dof: Rule | None = None,
    cluster: Any = None,
    weights: Any = None,
    weight_type: str | None = None,
    level: float = 0.95,
    missing: str = "drop",
    collinear_tol: float = COLLINEAR_TOL,
) -> Fit:
    """Refit y = Xβ + u from a statsmodels OLS or WLS result, with its names, weights and rows.

    The keywords are as in `fit`.

    >>> import fastsandwich as fs, statsmodels.formula.api as smf
    >>> fs.from_statsmodels(smf.ols("wage ~ education", fs.datasets.cps1985()).fit()).nobs
    534
    """
    design = design_from_statsmodels(
        ols_or_wls_results, cluster=cluster, weights=weights, missing=missing
    )
    return Fit(build_model(design, Choices(vcov, dof, weight_type, level), collinear_tol))
