"""Find the terms of an event study, which `i()` makes, and their figures."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastsandwich.analysis.bootstrap import Options
from fastsandwich.analysis.multiple import bootstrap_table
from fastsandwich.errors import FastSandwichError, listing, warn
from fastsandwich.frontend.design import Indicator
from fastsandwich.model import Model
from fastsandwich.report.event import Path

# With up to this many clusters, signs have too few patterns.
_MOST_WEBB_CLUSTERS = 12


class _Candidate(NamedTuple):
    """A path along one of the `i()` in its columns."""

    path: Path
    indicator: Indicator
    leads: bool  # whether no other `i()` in those columns is more like time
    has_groups: bool  # whether there is any other `i()` in them

    @property
    def is_multiplied(self) -> bool:
        """Whether its `i()` is multiplied by anything, as by the treatment."""
        return len(self.path.factors) > 1


def _likeness_to_time(indicator: Indicator) -> tuple[bool, int, str]:
    """An event study has a reference, and mostly more periods than groups. The name breaks ties."""
    return indicator.has_reference, len(indicator.levels), indicator.factor


def _candidates(model: Model) -> list[_Candidate]:
    """Return the columns of each `i()`, apart for each variable that it is multiplied by."""
    found: dict[tuple[str, tuple[str, ...]], _Candidate] = {}
    for name in model.design.names:
        origins = model.design.origins.get(name, ())
        indicators = [origin.indicator for origin in origins if origin.indicator]
        for own in indicators:
            factors: list[str] = []
            for origin in origins:
                factors += own.spellings if origin.indicator is own else [origin.name]
            empty = Path(tuple(factors), own.spellings[0], own.levels, {})
            leads = own is max(indicators, key=_likeness_to_time)
            candidate = _Candidate(empty, own, leads, has_groups=len(indicators) > 1)
            found.setdefault((own.factor, empty.factors), candidate).path.terms[own.position] = name
    return list(found.values())


def _time(candidates: Sequence[_Candidate]) -> str:
    """Return the variable that goes across the plot by default."""
    groups = {each.indicator.factor for each in candidates if not each.leads}
    groups -= {each.indicator.factor for each in candidates if each.leads and each.is_multiplied}
    others = [each for each in candidates if each.indicator.factor not in groups]
    return max(others, key=lambda each: each.indicator.has_reference).path.variable


def _along(variable: str, candidates: Sequence[_Candidate]) -> list[Path]:
    """Return a variable's paths: those of the treated, if it is multiplied by anything."""
    own = [each for each in candidates if each.path.variable == variable]
    own = [each for each in own if each.is_multiplied] or own
    # After i(year, treated), a product such as i(region):i(year) is a control.
    return [each.path for each in own if each.has_groups == own[0].has_groups]


def event_paths(model: Model, term: Any) -> list[Path]:
    """Return the paths that have these terms, this title or this variable."""
    if not (candidates := _candidates(model)):
        raise FastSandwichError(
            "plot('event') needs terms of i(), as in y ~ i(year, treated, ref=2010) | firm + year."
        )
    if term is None:
        return _along(_time(candidates), candidates)
    wanted = {term} if isinstance(term, str) else set(term)
    chosen = [
        each.path
        for each in candidates
        if each.path.title in wanted or (each.leads and wanted & set(each.path.terms.values()))
    ]
    if not chosen and isinstance(term, str):
        chosen = _along(term, candidates)
    if chosen:
        numbers = all(path.levels.dtype.kind in "iuf" for path in chosen)
        if not (numbers or all(path.levels.equals(chosen[0].levels) for path in chosen)):
            raise FastSandwichError(
                f"The levels of {listing(path.title for path in chosen)} differ, and are not "
                "numbers. Plot one at a time."
            )
        return chosen
    raise FastSandwichError(
        f"No term of i() is among {listing(wanted)}. Name some of its terms, or one of "
        f"{listing(each.path.title for each in candidates)}."
    )


def shown_terms(paths: Sequence[Path], term: Any) -> list[str]:
    """Return the terms to draw: those of a list, or else all of the paths'."""
    names = [name for path in paths for name in path.terms.values()]
    return names if term is None or isinstance(term, str) else [n for n in names if n in set(term)]


def references_hold(model: Model, paths: Sequence[Path]) -> bool:
    """Return False, with a warning, if a GLM may have dropped the reference period's rows."""
    dropped = [name for path in paths for name in path.terms.values() if name in model.dropped]
    if not (dropped and model.design.separated.n_rows):
        return True
    warn(
        f"Separated rows were dropped, and with them {listing(dropped)}. The estimates may be "
        "relative to such a period and not to the reference, which is therefore not drawn."
    )
    return False


def band(model: Model, terms: list[str], seed: int | None) -> pd.DataFrame:
    """Return the intervals that cover all the terms together, by the wild bootstrap."""
    has_few_clusters = (model.n_clusters or np.inf) <= _MOST_WEBB_CLUSTERS
    options = Options(
        reps=9999,
        multipliers="webb" if has_few_clusters else "rademacher",
        impose_null=False,
        residuals="ols",
        alternative="two-sided",
        count_ties=True,
        ci=True,
        level=None,
        seed=seed,
        draw_on=None,
    )
    return bootstrap_table(model, terms, options, simultaneous=True)
