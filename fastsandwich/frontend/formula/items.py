"""Gather tokens into factors and the operators between them."""

from collections.abc import Collection
from typing import TypeAlias

from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.formula.rewrite import Factor, code_factor
from fastsandwich.frontend.formula.tokens import Token, after_bracket

Item: TypeAlias = Factor | str


def column_factor(name: str) -> Factor:
    """Return the factor that is a column as it stands."""
    return Factor(name, (name,))


def _end_of_code(tokens: list[Token], start: int) -> int:
    """Return the position after a name with its calls, subscripts and attributes."""
    stop = start + 1
    while stop < len(tokens):
        kind, text = tokens[stop]
        if text in ("(", "["):
            stop = after_bracket(tokens, stop)
        elif stop > start + 1 and kind == "name" and text.startswith("."):
            stop += 1
        else:
            break
    return stop


def read_items(tokens: list[Token], known: Collection[str]) -> list[Item]:
    """Return the factors and operators, for data with the columns `known`."""
    items: list[Item] = []
    start = 0
    while start < len(tokens):
        kind, text = tokens[start]
        stop = start + 1
        if text == "{":
            stop = after_bracket(tokens, start)
            items.append(code_factor(tokens[start + 1 : stop - 1], known))
        elif kind == "name" and text != ".":
            stop = _end_of_code(tokens, start)
            is_code = stop > start + 1
            items.append(code_factor(tokens[start:stop], known) if is_code else column_factor(text))
        elif kind == "quoted":
            items.append(column_factor(text.strip("`")))
        elif kind == "string" or text in ("`", '"', "'"):
            raise FastSandwichError(
                f"Unexpected {text} in the formula. Put a column name in a pair of backticks."
            )
        else:
            items.append(text)
        start = stop
    return items


def single_factor(tokens: list[Token], known: Collection[str]) -> Factor | None:
    """Return the factor that the tokens spell, or None if they spell anything else."""
    match read_items(tokens, known):
        case [Factor() as factor]:
            return factor
    return None
