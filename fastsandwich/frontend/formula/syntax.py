"""Read a formula's structure: its response, terms, offsets and absorbed effects."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, lru_cache

from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.formula.algebra import Term, expand
from fastsandwich.frontend.formula.effects import Effect, read_effects
from fastsandwich.frontend.formula.items import column_factor, read_items, single_factor
from fastsandwich.frontend.formula.rewrite import Factor
from fastsandwich.frontend.formula.tokens import Token, as_typed, split, tokenise

# The code of firm[year], which to Python would be a look-up.
_COLUMN_BY_COLUMN = re.compile(r"_c0\[\[?_c")


@dataclass(frozen=True)
class Formula:
    """response ~ terms + offsets | effects. A term is a product of factors."""

    response: Factor
    intercept: bool  # whether the model has one, as a column or among absorbed levels
    terms: tuple[Term, ...]
    offsets: tuple[Factor, ...]
    effects: tuple[Effect, ...]
    nesting: frozenset[Factor]  # the a of each a/b
    idle_powers: tuple[str, ...]  # terms raised to a power outside I(), to no effect

    @cached_property
    def factors(self) -> list[Factor]:
        """The regressors' factors, each once."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def absorbed(self) -> list[Term]:
        """The factors whose levels each effect crosses."""
        return [effect.factors for effect in self.effects]

    @cached_property
    def intercept_column(self) -> bool:
        """Whether the design has a column of ones."""
        return self.intercept and not any(effect.intercepts for effect in self.effects)

    @property
    def all_factors(self) -> list[Factor]:
        """Every factor, on either side."""
        return [self.response, *self.factors, *self.offsets, *_factors_of(self.effects)]


def _factors_of(effects: tuple[Effect, ...]) -> list[Factor]:
    return [factor for effect in effects for factor in (*effect.factors, *effect.slopes)]


def _read_response(tokens: list[Token], known: Collection[str]) -> Factor:
    opening = [token.text for token in tokens[:2]]
    if opening in (["cbind", "("], ["c", "("]) or len(split(tokens, "+", ",")) > 1:
        raise FastSandwichError(
            f"A formula has one response, not {as_typed(tokens)!r}. For several outcomes make "
            "one fit for each outcome; for their sum write I(a + b)."
        )
    if (response := single_factor(tokens, known)) is None:
        raise FastSandwichError(
            f"A formula has one response before its ~, as in 'y ~ x + z'; got "
            f"{as_typed(tokens)!r}. Put arithmetic inside I(), and a name with spaces in backticks."
        )
    return response


def _check_terms(terms: list[Term], response: Factor) -> None:
    if (response,) in terms:
        raise FastSandwichError(
            f"The response {response.label!r} is on the right side too. Remove it there."
        )
    for term in terms:
        for factor in term:
            if factor.is_offset and len(term) > 1:
                raise FastSandwichError(
                    "An offset() cannot be part of an interaction. Add it with +."
                )
            if factor.code and _COLUMN_BY_COLUMN.match(factor.code):
                raise FastSandwichError(
                    f"Slopes such as {factor.label!r} are absorbed, so they go after |. For their "
                    "coefficients write C(firm):year."
                )


@lru_cache(maxsize=256)
def parse(text: str, columns: tuple[str, ...], reserved: tuple[str, ...] = ()) -> Formula:
    """Parse a formula for data with these columns; `.` leaves out the `reserved` ones."""
    known = frozenset(columns)
    sides = split(tokenise(text), "~")
    if len(sides) != 2:
        raise FastSandwichError(
            f"A formula has one response, one ~ and the terms, as in 'y ~ x + z'; got {text!r}."
        )
    response = _read_response(sides[0], known)
    right, *after = split(sides[1], "|")
    if len(after) > 1:
        raise FastSandwichError("A formula has at most one |. Join absorbed factors with +.")
    effects = read_effects(after[0], known) if after else ()

    taken = {name for factor in (response, *_factors_of(effects)) for name in factor.columns}
    taken.update(reserved)
    dot = [column_factor(name) for name in columns if name not in taken]
    expansion = expand(read_items(right, known), dot)
    _check_terms(expansion.terms, response)
    return Formula(
        response,
        intercept=expansion.intercept or any(effect.intercepts for effect in effects),
        terms=tuple(term for term in expansion.terms if not term[0].is_offset),
        offsets=tuple(term[0] for term in expansion.terms if term[0].is_offset),
        effects=effects,
        nesting=frozenset(expansion.nesting),
        idle_powers=tuple(expansion.idle_powers),
    )
