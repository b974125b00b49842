"""Find the terms of an event study, which `i()` makes, and their figures."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastsandwich.analysis.bootstrap import Options
from fastsandwich.analysis.multiple import bootstrap_table
from fastsandwich.errors import FastSandwichError, listing, warn
from fastsandwich.model import Model
from fastsandwich.report.event import Path

# With up to this many clusters, signs have too few patterns.
_MOST_WEBB_CLUSTERS = 12


def _paths(model: Model) -> list[Path]:
    """Return the columns of each `i()`, apart for each variable that it is multiplied by."""
    paths: dict[tuple[str, tuple[str, ...]], Path] = {}
    for name in model.design.names:
        origins = model.design.origins.get(name, ())
        if not (own := next((each.indicator for each in origins if each.indicator), None)):
            continue
        factors: list[str] = []
        for origin in origins:
            factors += own.spellings if origin.indicator is own else [origin.name]
        empty = Path(tuple(factors), own.spellings[0], own.levels, {}, own.has_reference)
        paths.setdefault((own.factor, empty.factors), empty).terms[own.position] = name
    # Those with a reference first: an event study has one.
    return sorted(paths.values(), key=lambda path: not path.has_ref)


def event_paths(model: Model, term: Any) -> list[Path]:
    """Return the paths that have these terms or this title; by default those of the treated."""
    if not (paths := _paths(model)):
        raise FastSandwichError(
            "plot('event') needs terms of i(), as in y ~ i(year, treated, ref=2010) | firm + year."
        )
    if term is None:
        paths = [path for path in paths if path.variable == paths[0].variable]
        return [path for path in paths if len(path.factors) > 1] or paths
    wanted = {term} if isinstance(term, str) else set(term)
    if chosen := [path for path in paths if wanted & {path.title, *path.terms.values()}]:
        numbers = all(path.levels.dtype.kind in "iuf" for path in chosen)
        if not (numbers or all(path.levels.equals(chosen[0].levels) for path in chosen)):
            raise FastSandwichError(
                f"The levels of {listing(path.title for path in chosen)} differ, and are not "
                "numbers. Plot one at a time."
            )
        return chosen
    raise FastSandwichError(
        f"No term of i() is among {listing(wanted)}. Name some of its terms, or one of "
        f"{listing(path.title for path in paths)}."
    )


def shown_terms(paths: Sequence[Path], term: Any) -> list[str]:
    """Return the terms to draw: those of a list, or else all of the paths'."""
    names = [name for path in paths for name in path.terms.values()]
    return names if term is None or isinstance(term, str) else [n for n in names if n in set(term)]


def has_its_reference(model: Model, paths: Sequence[Path]) -> bool:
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
