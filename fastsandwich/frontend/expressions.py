"""Read the text of `cluster`, `weights` and `subset`. A column of that exact name always wins."""

import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

from fastsandwich.errors import FastSandwichError, unknown
from fastsandwich.frontend.formula.effects import Effect, read_effects
from fastsandwich.frontend.formula.items import column_factor
from fastsandwich.frontend.formula.rewrite import Factor, code_factor
from fastsandwich.frontend.formula.tokens import tokenise


def is_expression(argument: Any, known: Collection[str]) -> bool:
    """Return whether an argument is text with an operator, and not one of the columns `known`."""
    is_other_text = isinstance(argument, str) and argument not in known
    return is_other_text and re.search(r"[^\w.\s]", argument) is not None


def _without_tilde(text: str) -> str:
    return text.strip().removeprefix("~").strip()


def _as_column(text: str, known: Collection[str]) -> Factor | None:
    """Return the column that the text names, or None for an expression. Raise for another name."""
    for name in (text, _without_tilde(text)):
        if name in known:
            return column_factor(name)
    if not is_expression(name, known):
        raise unknown("column", name, known)
    return None


def cluster_effects(text: str, known: Collection[str]) -> tuple[Effect, ...]:
    """Return the clusterings of text such as `a + b` or `a:b`, for the columns `known`."""
    if column := _as_column(text, known):
        return (Effect((column,)),)
    cure = "Write a column, a + b for two clusterings, or a:b for their pairs."
    try:
        effects = read_effects(tokenise(_without_tilde(text)), known)
    except FastSandwichError as error:
        raise FastSandwichError(f"The cluster {text!r} is not a column. {cure}") from error
    if any(effect.slopes for effect in effects):
        raise FastSandwichError(f"The cluster {text!r} cannot have slopes. {cure}")
    return effects


def weights_factor(text: str, known: Collection[str]) -> Factor:
    """Return the factor of text such as `1 / n`."""
    return _as_column(text, known) or code_factor(tokenise(_without_tilde(text)), known)


def subset_factor(text: str, known: Collection[str]) -> Factor:
    """Return the factor of text such as `age >= 18`."""
    if text not in known and text.lstrip().startswith("~"):
        raise FastSandwichError(
            f"The ~ that starts the subset {text!r} means 'not' in pandas and nothing in fixest. "
            "Write ! for the first, or leave it out."
        )
    factor = weights_factor(text, known)
    # In a condition `isin` is R's %in%, which leaves a missing value to the logic around it.
    calls = {name: columns for name, columns in factor.calls.items() if name != ".isin"}
    return replace(factor, calls=calls)


def argument_factors(clusters: Iterable[Any], weights: Any, known: Collection[str]) -> list[Factor]:
    """Return the factors of those clusterings and weights that are expressions."""
    factors = []
    for part in clusters:
        if is_expression(part, known):
            factors += [f for cells in cluster_effects(part, known) for f in cells.factors]
    if is_expression(weights, known):
        factors.append(weights_factor(weights, known))
    return factors
