"""A fit as a column of a table, through maketables' plug-in interface."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from fastsandwich.report.facts import Deviance, Facts
from fastsandwich.report.table_bootstrap import Bootstrapped
from fastsandwich.report.table_names import Names
from fastsandwich.report.table_rows import Bases

_COLUMNS = {
    **{"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"},
    **{"conf_low": "ci95l", "conf_high": "ci95u"},
}
# The rows under the coefficients, of which a table shows those that any of its fits has.
_DEFAULT_STATS = (
    *("N", "r2", "pseudo_r2", "estimator", "instrumented", "instruments"),
    *("fstat_1st", "effective_f", "conditional_f"),
    *("weights", "se_type", "se_options", "clusters", "dof"),
)
_STAT_LABELS = {
    "estimator": "Estimator",
    "instrumented": "Instrumented",
    "instruments": "Instruments",
    "effective_f": "Effective F",
    "conditional_f": "Conditional F",
    "weights": "Weights",
    "se_options": "S.E. options",
    "clusters": "Clusters",
    "n_clusters": "Number of clusters",
    "dof": "Degrees of freedom",
}
# A longer list of instruments would push the table off its page.
_MOST_INSTRUMENTS = 4


class Tabulated:
    """The attributes by which `maketables.ETable` reads a model."""

    _facts: Facts
    _bases: dict[str, Bases]  # apart, as they may take a pass over the rows that a summary does not

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self._facts.table.rename(columns=_COLUMNS).dropna(subset="b")
        return table if self._facts.level == 0.95 else table.drop(columns=["ci95l", "ci95u"])

    @property
    def __maketables_depvar__(self) -> str:
        return self._facts.response

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._facts.absorbed) or None

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        if isinstance(self._facts.goodness, Deviance):
            return ["N", "se_type", "family", "pseudo_r2"]
        return ["N", "se_type", "r2"]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"family": "Family"}

    def __maketables_stat__(self, key: str) -> Any:
        facts, fit = self._facts, self._facts.goodness
        stats: dict[str, Any] = {"N": facts.nobs, "se_type": facts.vcov}
        if isinstance(fit, Deviance):
            stats |= {"family": fit.family, "pseudo_r2": fit.pseudo_r2}
            stats |= {"deviance": fit.deviance, "ll": fit.loglik}
        else:
            stats |= {"r2": fit.r2, "adj_r2": fit.adj_r2, "r2_within": fit.within_r2}
            stats |= {"rmse": fit.sigma}
        return stats.get(key)


def effect_key(name: str) -> str:
    """Return an absorbed factor's name without a "+", at which maketables would split it."""
    return name.replace("+", "\N{FULLWIDTH PLUS SIGN}")


class Column(Tabulated):
    """A fit as `etable` shows it. Its terms keep their names, for `keep` and `drop` to match."""

    def __init__(self, facts: Facts, bootstrapped: Bootstrapped | None, names: Names) -> None:
        self._facts, self._bootstrapped, self._names = facts, bootstrapped, names

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = super().__maketables_coef_table__
        if self._bootstrapped is None:
            return table
        tests = self._bootstrapped.tests
        starred = [tests[term].for_stars if term in tests else p for term, p in table["p"].items()]
        return table.assign(p=starred)

    @property
    def __maketables_depvar__(self) -> str:
        return self._names.variable(self._facts.response)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(map(effect_key, self._facts.absorbed)) or None

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return super().__maketables_stat_labels__ | _STAT_LABELS

    def __maketables_stat__(self, key: str) -> Any:
        if lines := (self._method() | self._instruments()).get(key):
            return "\n".join(lines)
        value = super().__maketables_stat__(key)
        # maketables would drop the zeros at the end.
        return f"{value:.3f}" if "r2" in key and pd.notna(value) else value

    def _method(self) -> dict[str, Iterable[str]]:
        facts, names, conventions = self._facts, self._names, self._facts.conventions
        estimator = "2SLS" if facts.first_stages else "WLS" if conventions.weights else "OLS"
        if isinstance(facts.goodness, Deviance):
            estimator = facts.goodness.family
        clusters = conventions.clusters
        return {
            "estimator": [estimator],
            "weights": [names.text(conventions.weights)] if conventions.weights else [],
            "se_options": [names.text(option) for option in conventions.vcov_options],
            "clusters": [f"{names.variable(name)} ({count:,})" for name, count in clusters],
            "n_clusters": [f"{count:,}" for _, count in clusters],
            "dof": [names.text(conventions.dof)],
        }

    def _instruments(self) -> dict[str, Iterable[str]]:
        stages, names = self._facts.first_stages, self._names
        if not stages:
            return {}
        instruments = [names.term(name) for name in self._facts.conventions.instruments]
        exactly_one = len(instruments) == 1
        if len(instruments) > _MOST_INSTRUMENTS:
            shown = _MOST_INSTRUMENTS - 1
            instruments[shown:] = [f"and {len(instruments) - shown:,} more"]
        stats: dict[str, Iterable[str]] = {
            "instrumented": [names.term(stage.regressor) for stage in stages],
            "instruments": instruments,
            "fstat_1st": [f"{stage.f:,.2f}" for stage in stages],
        }
        # With one instrument the effective F is the first stage's.
        if not exactly_one:
            stats[f"{stages[0].deciding}_f"] = [f"{stage.deciding_f:,.2f}" for stage in stages]
        return stats


def default_stats(columns: Sequence[Column]) -> list[str]:
    """Return the keys of the rows that say something of these fits."""
    stats = {key: {each.__maketables_stat__(key) for each in columns} for key in _DEFAULT_STATS}
    if stats["estimator"] <= {"OLS", "WLS"}:
        del stats["estimator"]
    return [key for key, values in stats.items() if values != {None}]
