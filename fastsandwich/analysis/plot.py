"""Choose the figures that each kind of plot shows."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from fastsandwich.analysis.compare import compare
from fastsandwich.analysis.event import band, event_paths, references_hold, shown_terms
from fastsandwich.analysis.goodness import least_squares_only
from fastsandwich.errors import FastSandwichError, choose
from fastsandwich.model import Model
from fastsandwich.report import plots
from fastsandwich.report.event import event


def plot(
    model: Model,
    tidy: Callable[[], pd.DataFrame],
    kind: str,
    term: Any,
    ax: Any,
    simultaneous: bool,
    seed: int | None,
) -> Any:
    """Draw the plot, and return its Axes."""
    kind = choose("kind", kind, ("coef", "event", "compare", "qq", "spread", "leverage"))
    if simultaneous and kind != "event":
        raise FastSandwichError("simultaneous=True is for plot('event'). See bootstrap_table().")
    label = f"estimate and {100 * model.level:g}% interval"
    slopes = [name for name in model.terms if name != "Intercept"] or model.terms
    if kind == "event":
        paths = event_paths(model, term)
        terms = shown_terms(paths, term)
        together = band(model, terms, seed) if simultaneous else None
        with_references = references_hold(model, paths)
        return event(paths, tidy().loc[terms], together, with_references, label, ax)
    if kind == "coef":
        if term is not None and not isinstance(term, str):
            slopes = [model.terms[model.position(name)] for name in term]
        return plots.intervals(tidy().loc[slopes], label, ax)
    if kind == "compare":
        term = slopes[0] if term is None else term
        table, method = compare(model, term), (model.estimator.name, model.rule)
        return plots.methods(table, method, tidy().loc[term], f"{term}: {label}", ax)
    cure = "Use plot('coef') or plot('compare'), or draw `residuals` against `fitted` yourself."
    least_squares_only(model, f"plot({kind!r})", cure)
    model = model.on_rows(f"plot({kind!r})")
    solution, u = model.solution, model.by_row("residuals").to_numpy()
    if kind == "qq":
        counted = solution.weights.copies is not None
        return plots.qq((u if counted else solution.residuals) / (solution.sigma or 1.0), ax)
    if kind == "spread":
        fitted = model.by_row("fitted").to_numpy()
        return plots.cloud(fitted, abs(u), "fitted value", "|residual|", ax)
    return plots.cloud(model.by_row("leverage").to_numpy(), u, "leverage", "residual", ax)
