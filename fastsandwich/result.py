"""`Fit`: the face of a fitted regression. It labels what the layers below compute."""

import re
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from fastsandwich.analysis import absorbed, compare, contrasts, goodness
from fastsandwich.analysis.anderson_rubin import anderson_rubin
from fastsandwich.analysis.bootstrap import Options, bootstrap
from fastsandwich.analysis.diagnostics import Diagnostics, diagnostics
from fastsandwich.analysis.dropped import bases_of
from fastsandwich.analysis.facts import gather_facts
from fastsandwich.analysis.instruments import iv_tests
from fastsandwich.analysis.margins import margins
from fastsandwich.analysis.multiple import bootstrap_table
from fastsandwich.analysis.plot import plot
from fastsandwich.analysis.predict import predict
from fastsandwich.arrays import Matrix, Vector
from fastsandwich.distribution import student
from fastsandwich.distribution.rules import KnownErrors, Rule
from fastsandwich.errors import FastSandwichError, check_level, warn
from fastsandwich.habits import counterpart
from fastsandwich.model import Model
from fastsandwich.report.anderson_rubin import AndersonRubin
from fastsandwich.report.bootstrap import Bootstrap
from fastsandwich.report.facts import Facts
from fastsandwich.report.summary import Summary
from fastsandwich.report.table_rows import Bases
from fastsandwich.report.tables import Tabulated
from fastsandwich.variance.options import Vcov

_SAME: Any = object()


@lru_cache(maxsize=256)
def _cached_index(labels: tuple[str, ...]) -> pd.Index:
    return pd.Index(labels)


def _index(labels: tuple[str, ...]) -> pd.Index:
    # Building an index of strings costs more than a small fit's statistics. The view keeps one
    # caller's renaming from another.
    return _cached_index(labels).view()


class Fit(Tabulated):
    """A fitted regression with one variance estimator and one rule for degrees of freedom.

    It is immutable. A pickle passes it between processes; it is not a format for storage.

    >>> import fastsandwich as fs
    >>> r = fs.fit("wage ~ education + female", fs.datasets.cps1985())
    >>> r.nobs, round(float(r.coef["education"]), 3)
    (534, 0.751)
    """

    _model: Model

    def __init__(self, model: Model) -> None:
        self.__dict__["_model"] = model

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A Fit is immutable. Call using() for one with other options.")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    if not TYPE_CHECKING:  # Or a type checker would take any name for an attribute.

        def __getattr__(self, name: str) -> Any:
            if advice := counterpart("attribute", name):
                # With a `name` of its own, Python adds no near spelling to the advice.
                raise AttributeError(f"A Fit has no {name!r}. {advice}", name=None)
            return object.__getattribute__(self, name)

    def _all_terms(self, kept: Matrix) -> Matrix:
        """Return a copy with a row of NaN for each dropped term."""
        if len(kept) == len(self._model.design.names):
            return kept.copy()
        full = np.full((len(self._model.design.names), *kept.shape[1:]), np.nan)
        full[self._model.solution.kept] = kept
        return full

    def _by_term(self, kept: Vector, name: str) -> pd.Series:
        return pd.Series(self._all_terms(kept), _index(self._model.design.names), name=name)

    def _frame(self, kept: Matrix, columns: tuple[str, ...]) -> pd.DataFrame:
        index = _index(self._model.design.names)
        return pd.DataFrame(self._all_terms(kept), index, _index(columns), copy=False)

    def _level(self, level: float | None) -> float:
        return self._model.level if level is None else check_level(level)

    def _tests(self, level: float | None = None) -> Matrix:
        model = self._model
        return student.t_tests(
            model.solution.coef, model.se, model.dof, self._level(level), scale=model.scale
        )

    @property
    def coef(self) -> pd.Series:
        """β̂ = (X'X)⁻¹X'y, by term; NaN for a dropped collinear term."""
        return self._by_term(self._model.solution.coef, "coef")

    @property
    def se(self) -> pd.Series:
        """The standard errors; NaN where the variance is zero up to rounding."""
        return self._by_term(self._model.se, "se")

    @property
    def tstat(self) -> pd.Series:
        """coef / se."""
        return self._by_term(self._model.solution.coef / self._model.se, "tstat")

    @property
    def pvalue(self) -> pd.Series:
        """P(|T| > |tstat|), for T with `dof` degrees of freedom."""
        return self._by_term(self._tests()[:, student.COLUMNS.index("p_value")], "pvalue")

    @property
    def dof(self) -> pd.Series:
        """The degrees of freedom of each term's t distribution."""
        return self._by_term(self._model.dof, "dof")

    @property
    def scale(self) -> pd.Series:
        """Hansen's a, by which each se is divided in its p value and interval; else 1."""
        scale = self._model.scale
        return self._by_term(np.ones(len(self._model.se)) if scale is None else scale, "scale")

    def _tested_se(self) -> Vector:
        model = self._model
        return model.se if model.scale is None else model.se / model.scale

    @property
    def adjusted_se(self) -> pd.Series:
        """se × t quantile ÷ normal quantile at the fit's level: the BM standard error."""
        model = self._model
        widening = student.widening(model.dof, model.level)
        return self._by_term(self._tested_se() * widening, "adjusted_se")

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients."""
        model = self._model
        if model.estimator.kind == "max":
            raise FastSandwichError(
                f"vcov={model.estimator.name!r} takes a maximum for each coefficient and has no "
                "matrix. Read `se`, or call using(vcov='HC2').vcov."
            )
        matrix = model.variance.matrix(model.solution.loadings)
        return self._frame(self._all_terms(matrix).T, model.design.names)

    @property
    def nobs(self) -> int:
        """The number of rows used; with frequency weights, their sum."""
        return self._model.solution.nobs

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters: the smallest with multiway clustering, None with none."""
        return self._model.n_clusters

    @property
    def df_resid(self) -> int:
        """n − k, absorbed levels counted in k."""
        return self._model.solution.df_resid

    @property
    def sigma(self) -> float:
        """√(Σ w û² / (n − k))."""
        return goodness.with_squares(self._model, "sigma").sigma

    @property
    def r2(self) -> float:
        """1 − RSS/TSS. As in R, TSS is about zero where there is no intercept."""
        return goodness.with_squares(self._model, "r2").r2

    @property
    def adj_r2(self) -> float:
        """1 − (1 − R²)(n − 1)/(n − k), with n for n − 1 where there is no intercept."""
        return goodness.with_squares(self._model, "adj_r2").adj_r2

    @property
    def within_r2(self) -> float | None:
        """R² after the absorbed effects are removed; None where there are none."""
        return goodness.with_squares(self._model, "within_r2").within_r2

    @property
    def deviance(self) -> float:
        """2 Σ w (ℓ(y, y) − ℓ(y, μ̂)); for least squares and 2SLS, Σ w û²."""
        return goodness.deviance(self._model)

    @property
    def loglik(self) -> float:
        """Σ w ℓ(y, μ̂); for least squares that of normal errors, as R's `logLik` has it."""
        return goodness.loglik(self._model)

    @property
    def residuals(self) -> pd.Series:
        """y − fitted, for the rows used. For a Dask frame, row outputs are lazy Dask series."""
        return self._model.by_row("residuals")

    @property
    def fitted(self) -> pd.Series:
        """Xβ̂, with any absorbed effects and offset; for a GLM, the mean μ̂ that follows."""
        return self._model.by_row("fitted")

    @property
    def leverage(self) -> pd.Series:
        """h_i = w_i x_i'(X'WX)⁻¹x_i; with frequency weights, that of one of the w_i copies."""
        return self._model.by_row("leverage")

    def coefci(self, level: float | None = None) -> pd.DataFrame:
        """Return the intervals coef ± t(dof) · se, with columns named as in R.

        >>> import fastsandwich as fs
        >>> list(fs.fit("wage ~ education", fs.datasets.cps1985()).coefci(0.99))
        ['0.5 %', '99.5 %']
        """
        model, level = self._model, self._level(level)
        tail, reach = (
            (1 - level) / 2,
            self._tested_se() * student.quantile(model.dof, (1 + level) / 2),
        )
        ends = np.array([model.solution.coef - reach, model.solution.coef + reach]).T
        return self._frame(ends, (f"{100 * tail:.10g} %", f"{100 - 100 * tail:.10g} %"))

    def tidy(self, level: float | None = None) -> pd.DataFrame:
        """Return each term's estimate, standard error, t = estimate/se, dof, p and interval.

        >>> import fastsandwich as fs
        >>> list(fs.fit("wage ~ education", fs.datasets.cps1985()).tidy())
        ['estimate', 'std_error', 'statistic', 'dof', 'p_value', 'conf_low', 'conf_high']
        """
        return self._frame(self._tests(level), student.COLUMNS)

    @cached_property
    def _facts(self) -> Facts:  # type: ignore[override]
        return gather_facts(self._model, self.tidy())

    @cached_property
    def _bases(self) -> dict[str, Bases]:  # type: ignore[override]
        return bases_of(self._model)

    def summary(self, style: str = "r") -> Summary:
        """Return the regression table in R's layout, or with `style="stata"` in Stata's.

        >>> import fastsandwich as fs
        >>> "HC2" in str(fs.fit("wage ~ education", fs.datasets.cps1985()).summary())
        True
        """
        return Summary(self._facts, style)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def using(
        self,
        *,
        vcov: Vcov | None = _SAME,
        dof: Rule | None = _SAME,
        cluster: Any = _SAME,
        level: float = _SAME,
    ) -> "Fit":
        """Return the same regression under other options, without factorising again.

        A new `vcov` brings its default `dof`. None restores a default; `cluster=None` removes
        the clustering.

        >>> import fastsandwich as fs
        >>> r = fs.fit("score ~ STR", fs.datasets.caschools())
        >>> float(r.using(vcov="CR1S", cluster="county").dof["STR"])
        44.0
        """
        given = {"vcov": vcov, "dof": dof, "cluster": cluster, "level": level}
        model = self._model.using({k: v for k, v in given.items() if v is not _SAME})
        for note in model.notes:
            warn(note)
        return Fit(model)

    def terms(self, pattern: str = "") -> list[str]:
        """Return the estimated terms in whose names a regular expression is found.

        >>> import fastsandwich as fs
        >>> r = fs.fit("wage ~ education + sector", fs.datasets.cps1985())
        >>> r.wald(r.terms("^sector")).dof_num
        2
        """
        try:
            return list(filter(re.compile(pattern).search, self._model.terms))
        except (re.error, TypeError) as error:
            raise FastSandwichError(
                f"{pattern!r} is no regular expression ({error}). For plain text use re.escape()."
            ) from error

    def compare(self, term: str) -> pd.DataFrame:
        """Return `tidy`'s row for the term under every applicable pair of vcov and dof.

        >>> import fastsandwich as fs
        >>> table = fs.fit("wage ~ education", fs.datasets.cps1985()).compare("education")
        >>> float(table.loc[("HC1", "residual"), "dof"])
        532.0
        """
        return compare.compare(self._model, term)

    def contrast(self, hypotheses: Any, *, alternative: str = "two-sided") -> pd.DataFrame:
        """Test each c'β = r by t = (c'β̂ − r)/se, with a dof of its own.

        A hypothesis is a string such as `"a - 2*b = 1"` or a vector c. The estimate and the
        interval are of c'β. `alternative` is `two-sided`, `greater` or `less`.

        A string may also be a smooth function g(β), such as `"a / b = 1"` or `"exp(a) - 1"`, of
        `+ - * / ^`, `exp`, `log` and `sqrt`. The estimate is then g(β̂), and c its gradient.

        >>> import fastsandwich as fs
        >>> r = fs.fit("wage ~ education + female", fs.datasets.cps1985())
        >>> round(float(r.contrast("4*education + female = 0")["estimate"].iloc[0]), 2)
        0.88
        """
        return contrasts.contrast(self._model, hypotheses, alternative)

    def wald(self, hypotheses: Any, *, test: str | None = None) -> contrasts.Wald:
        """Test the q hypotheses Cβ = r jointly, by W = (Cβ̂ − r)'(CVC')⁻¹(Cβ̂ − r).

        `chi2` refers W to χ²(q), and `F` refers W/q to F(q, dof). `HTZ` refers
        W(η − q + 1)/(ηq) to F(q, η − q + 1), where a Wishart on η dof matches the mean and total
        variance of CVC'. The default is HTZ where each term has its own dof, and F elsewhere.

        >>> import fastsandwich as fs
        >>> r = fs.fit("wage ~ education + female", fs.datasets.cps1985())
        >>> r.wald(["education = 0", "female = 0"]).dof_num
        2
        """
        return contrasts.wald(self._model, hypotheses, test)

    def predict(
        self,
        new_data: Any = None,
        *,
        interval: bool = False,
        level: float | None = None,
        scale: str = "response",
    ) -> pd.Series | pd.DataFrame:
        """Return the fitted means x'β̂; with `interval`, also x'β̂ ± t(dof) √(x'Vx) for each row.

        Without `new_data` the rows are those of the fit. Absorbed effects are added, and a level
        that the fit never saw gives NaN; they allow no interval.

        For a GLM that is `scale="link"`. By default the estimate and the interval's ends are
        carried to the response's scale, and the standard error by the delta method.

        >>> import fastsandwich as fs
        >>> r = fs.fit("wage ~ education", fs.datasets.cps1985())
        >>> list(r.predict({"education": [12, 16]}, interval=True))
        ['estimate', 'std_error', 'dof', 'conf_low', 'conf_high']
        """
        return predict(self._model, new_data, interval, level, scale)

    def margins(self, variable: str, *, by: Any = None) -> pd.DataFrame:
        """Return a column's average marginal effect on the mean, through every term that uses it.

        That is Σ w ∂μ/∂x / Σ w over the rows used. For a 0/1 or categorical column it is
        Σ w (μ(level) − μ(base)) / Σ w, for each level. The standard error and the dof are those of
        its gradient. `by` is a column, a list of them or a vector, within whose groups to average.

        >>> import fastsandwich as fs
        >>> r = fs.fit("wage ~ education * female", fs.datasets.cps1985())
        >>> r.margins("education", by="female")["estimate"].round(3).tolist()
        [0.683, 0.856]
        """
        return margins(self._model, variable, by)

    def effects(self) -> dict[str, pd.Series | pd.DataFrame]:
        """Return each absorbed factor's levels α, with which η = Xβ̂ + Σ α on every row used.

        A factor with slopes has a DataFrame. The first factor holds the intercept, and each other's
        first level is 0; the result's `note` says so, and what else the data leave free.

        >>> import fastsandwich as fs
        >>> r = fs.fit("wage ~ education | sector + gender", fs.datasets.cps1985())
        >>> r.effects()["gender"].round(2).to_dict()
        {'female': 0.0, 'male': 2.0}
        """
        return absorbed.effects(self._model)

    @property
    def first_stage(self) -> dict[str, "Fit"]:
        """Each endogenous regressor's fit on the exogenous ones and the instruments."""
        return {stage.design.outcomes[0].name: Fit(stage) for stage in self._model.first_stages}

    def iv_tests(self) -> pd.DataFrame:
        """Return the tests of the instruments' strength, of endogeneity and of their validity.

        The first stage is Wald/q on the q excluded instruments Z̃, and Wu-Hausman the same on the
        first stages' residuals, added to the least-squares fit. Their dof and p are `wald`'s. The
        effective F is π̂'Z̃'Z̃π̂ / tr(V Z̃'Z̃). Overidentification is Sargan's n û'Pû/û'û with
        `vcov="classical"`, and otherwise Hansen's J.

        >>> import fastsandwich as fs
        >>> r = fs.fit("score ~ english | STR ~ expenditure", fs.datasets.caschools())
        >>> list(r.iv_tests().index)
        ['first stage: STR', 'effective F', 'Wu-Hausman', 'overidentification']
        """
        return iv_tests(self._model)

    def anderson_rubin(self, null: Any = 0, *, level: float | None = None) -> AndersonRubin:
        """Test that the endogenous coefficients are `null`, however weak the instruments are.

        It is `wald`'s test of the excluded instruments in the fit of y − X · null. With one such
        regressor, `set` lists the exact stretches of null values that it does not reject. With
        several, `null` is one number for all, a list, or a dict by name.

        >>> import fastsandwich as fs
        >>> r = fs.fit("score ~ english | STR ~ expenditure", fs.datasets.caschools())
        >>> [(low, high)] = r.anderson_rubin().set
        >>> bool(low < r.coef["STR"] < high)
        True
        """
        return anderson_rubin(self._model, null, level)

    def diagnostics(self, term: str) -> Diagnostics:
        """Return each cluster's size, leverage, partial leverage and the estimate without it.

        Leverage is tr(P_ss). Partial leverage L_s is the cluster's share of the term's sum of
        squares after the other regressors are removed. The effective number of clusters is
        1 / Σ L_s². `coef_without` is NaN where the term is not identified without the cluster.
        For a GLM they are those of least squares on (X̃, e), so that `coef_without` is one step
        from the estimate, and not a refit.

        >>> import fastsandwich as fs
        >>> r = fs.fit("score ~ STR", fs.datasets.caschools(), cluster="county")
        >>> r.diagnostics("STR").table.shape
        (45, 4)
        """
        return diagnostics(self._model, term)

    def bootstrap(
        self,
        hypothesis: Any,
        *,
        reps: int = 9999,
        multipliers: Any = "rademacher",
        impose_null: bool = True,
        residuals: str = "ols",
        alternative: str = "two-sided",
        count_ties: bool = False,
        ci: bool = True,
        level: float | None = None,
        seed: int | None = None,
        draw_on: str | int | None = None,
    ) -> Bootstrap:
        """Test a hypothesis by the wild bootstrap, y*_s = X_s β̃ + v_s ẽ_s, and invert the test.

        Each draw is studentised with the fit's own `vcov`. A list of hypotheses is a joint test.
        A GLM's is linearised: the same on (X̃, e), taken at the fit that obeys the hypothesis.

        Args:
            multipliers: `rademacher` (enumerated when 2^G ≤ reps), `webb`, `mammen`, `normal`,
                or a reps × G array. Its columns follow the sorted cluster labels, or for a
                categorical column the order of its categories.
            impose_null: Whether β̃ and ẽ come from the fit that obeys the hypothesis.
            residuals: `ols`, or `jackknife` for leave-one-cluster-out residuals.
            alternative: `two-sided` (on |t|), `equal-tailed`, `greater` or `less`.
            count_ties: Whether a draw that ties with the statistic counts as beyond it. The
                test is then valid however many tie.
            ci: Whether to find `set`, the null values with p > 1 − level, and its hull `ci`.
            draw_on: With several clusterings, the name or position of the one that gets the
                multipliers; by default that with the fewest clusters.

        >>> import fastsandwich as fs
        >>> r = fs.fit("score ~ STR + english", fs.datasets.caschools(), cluster="county")
        >>> low, high = r.bootstrap("STR = 0", seed=1).ci
        >>> low < 0 < high
        True
        """
        options = Options(
            reps=reps,
            multipliers=multipliers,
            impose_null=impose_null,
            residuals=residuals,
            alternative=alternative,
            count_ties=count_ties,
            ci=ci,
            level=level,
            seed=seed,
            draw_on=draw_on,
        )
        return bootstrap(self._model, hypothesis, options)

    def bootstrap_table(
        self,
        terms: Sequence[str] | str | None = None,
        *,
        reps: int = 9999,
        multipliers: Any = "rademacher",
        impose_null: bool = True,
        residuals: str = "ols",
        alternative: str = "two-sided",
        count_ties: bool = False,
        ci: bool = True,
        level: float | None = None,
        seed: int | None = None,
        draw_on: str | int | None = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Return `bootstrap`'s p value and interval for each term, all from the same draws.

        `p_adjusted` is Romano and Wolf's: the share of draws in which the largest |t*| of the
        terms no stronger than this one exceeds its |t|, made monotone. `attrs` holds the seed.
        With `simultaneous` the intervals cover all the terms together: estimate ± c · se, where c
        is the `level` quantile of the largest |t*| without the null imposed.

        >>> import fastsandwich as fs
        >>> r = fs.fit("score ~ STR + english", fs.datasets.caschools(), cluster="county")
        >>> list(r.bootstrap_table(["STR", "english"], seed=1))
        ['estimate', 'statistic', 'p_value', 'p_adjusted', 'conf_low', 'conf_high']
        """
        options = Options(
            reps=reps,
            multipliers=multipliers,
            impose_null=impose_null,
            residuals=residuals,
            alternative=alternative,
            count_ties=count_ties,
            ci=ci,
            level=level,
            seed=seed,
            draw_on=draw_on,
        )
        return bootstrap_table(self._model, terms, options, simultaneous)

    def coverage(
        self,
        term: str,
        *,
        errors: KnownErrors | None = None,
        methods: Any = None,
        reps: int | None = None,
        wild_reps: int | None = None,
        wild_draws: int = 999,
        level: float | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Simulate how often each interval covers the term, on this fit's own design.

        The regressors and clusters stay fixed, and u ~ N(0, Ω) is drawn from `errors`, or from a
        model of the residuals that keeps their dependence within clusters. The note under the
        table names the model. The keywords are those of `simulate.coverage`; by default the
        level is the fit's, and the counts are as large as a few seconds allow.

        >>> import fastsandwich as fs
        >>> r = fs.fit("score ~ STR", fs.datasets.caschools(), cluster="county")
        >>> list(r.coverage("STR", methods=[("CR2", "BM")], reps=1000, seed=1))
        ['coverage', 'mc_error', 'median_se']
        """
        from fastsandwich.simulate.own_design import fit_coverage

        goodness.least_squares_only(
            self._model,
            "coverage, which draws normal errors,",
            "Check the interval by bootstrap().",
        )
        return fit_coverage(
            self._model,
            term,
            errors=errors,
            methods=methods,
            reps=reps,
            wild_reps=wild_reps,
            wild_draws=wild_draws,
            level=level,
            seed=seed,
        )

    def plot(
        self,
        kind: str = "coef",
        term: str | Sequence[str] | None = None,
        *,
        ax: Any = None,
        simultaneous: bool = False,
        seed: int | None = None,
    ) -> Any:
        """Draw a plot and return its matplotlib Axes.

        `event` shows the terms of `i()` against their levels, with the reference at zero, and with
        `simultaneous` the bootstrap's band for them all. It and `coef` take a list as `term`.

        `coef` shows the intervals; `compare` those of `term` (by default the first regressor)
        under every method; `qq` the residuals against normal quantiles; `spread` the absolute
        residual against the fitted value; `leverage` the residual against the leverage.

        >>> import fastsandwich as fs
        >>> fs.fit("wage ~ education", fs.datasets.cps1985()).plot("spread").get_xlabel()
        'fitted value'
        """
        return plot(self._model, self.tidy, kind, term, ax, simultaneous, seed)
