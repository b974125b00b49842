"""Cut a formula into tokens, and find their brackets."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from fastsandwich import limits
from fastsandwich.errors import FastSandwichError

_TOKEN = re.compile(
    r"""(?P<space>\s+)
    |(?P<quoted>`[^`]+`)
    |(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?(?![\w.]))
    |(?P<name>[\w.]+)
    |(?P<operator>%in%|%/%|%%|\*\*|//|&&|\|\||[=!<>]=|.)""",
    re.VERBOSE | re.DOTALL,
)
OPENING, CLOSING = ("(", "[", "{"), (")", "]", "}")


class Token(NamedTuple):
    """A piece of text, and the name of the group of `_TOKEN` that matched it."""

    kind: str
    text: str


def tokenise(text: str) -> list[Token]:
    """Return the tokens of a formula, less the spaces. Raise unless its brackets pair up."""
    found = [Token(match.lastgroup or "", match.group()) for match in _TOKEN.finditer(text)]
    awaited, deepest = [], 0
    for token in found:
        if token.text in OPENING:
            awaited.append(CLOSING[OPENING.index(token.text)])
            deepest = max(deepest, len(awaited))
        elif token.text in CLOSING and not (awaited and awaited.pop() == token.text):
            raise FastSandwichError(f"A {token.text} in {text!r} closes nothing. Add its partner.")
    if awaited:
        raise FastSandwichError(f"A bracket in {text!r} is never closed. Add its partner.")
    limits.EXPRESSION_DEPTH.check(
        deepest, "The formula's brackets", "Make the inner part a column of the data first."
    )
    return [token for token in found if token.kind != "space"]


def after_bracket(tokens: Sequence[Token], start: int) -> int:
    """Return the position after the partner of the bracket that opens at `start`."""
    depth, position = 1, start + 1
    while depth:
        if tokens[position].text in OPENING:
            depth += 1
        elif tokens[position].text in CLOSING:
            depth -= 1
        position += 1
    return position


def split(tokens: list[Token], *separators: str) -> list[list[Token]]:
    """Split the tokens at each separator that stands outside all brackets."""
    parts, start, position = [], 0, 0
    while position < len(tokens):
        text = tokens[position].text
        if text in separators:
            parts.append(tokens[start:position])
            start = position + 1
        position = after_bracket(tokens, position) if text in OPENING else position + 1
    return [*parts, tokens[start:]]


def as_typed(tokens: Sequence[Token]) -> str:
    """Return the tokens as text, with a space only between two words."""
    pieces, previous = [], "operator"
    for kind, text in tokens:
        pieces.append(text if "operator" in (kind, previous) else f" {text}")
        previous = kind
    return "".join(pieces)
