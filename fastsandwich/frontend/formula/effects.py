"""Read the absorbed effects after `|`, such as `firm[year] + state:year`."""

from collections.abc import Collection
from dataclasses import dataclass

from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.formula.items import single_factor
from fastsandwich.frontend.formula.rewrite import Factor
from fastsandwich.frontend.formula.tokens import Token, after_bracket, as_typed, split

_MARKS_OF_CATEGORIES = ("C", "factor", "as.factor")


@dataclass(frozen=True)
class Effect:
    """The cells that some factors cut the rows into, and what is fitted within each."""

    factors: tuple[Factor, ...]
    slopes: tuple[Factor, ...] = ()
    intercepts: bool = True  # whether each cell has an intercept of its own

    @property
    def name(self) -> str:
        """Such as `state:year`, `firm[t, t2]` or `firm[[t]]`."""
        cells = ":".join(factor.label for factor in self.factors)
        slopes = ", ".join(slope.label for slope in self.slopes)
        if not slopes:
            return cells
        return f"{cells}[{slopes}]" if self.intercepts else f"{cells}[[{slopes}]]"


def _is_bracketed(tokens: list[Token]) -> bool:
    return bool(tokens) and tokens[0].text == "[" and after_bracket(tokens, 0) == len(tokens)


def _start_of_slopes(tokens: list[Token], known: Collection[str]) -> int | None:
    """Return where the brackets of `firm[year]` open. Those of `frame["firm"]` are Python's."""
    if len(tokens) < 3:
        return None
    kind, text = tokens[0]
    if text in _MARKS_OF_CATEGORIES and tokens[1].text == "(":
        start = after_bracket(tokens, 1)
    elif kind == "quoted" or text in known:
        start = 1
    else:
        return None
    return start if _is_bracketed(tokens[start:]) else None


def _read_effect(tokens: list[Token], known: Collection[str]) -> Effect:
    parts = split(tokens, ":", "^")
    slope_parts, intercepts = [], True
    if (start := _start_of_slopes(parts[-1], known)) is not None:
        inside, parts[-1] = parts[-1][start + 1 : -1], parts[-1][:start]
        intercepts = not _is_bracketed(inside)
        slope_parts = split(inside if intercepts else inside[1:-1], ",")

    def factor_of(part: list[Token]) -> Factor:
        if _start_of_slopes(part, known) or (factor := single_factor(part, known)) is None:
            raise FastSandwichError(
                f"Cannot read {as_typed(tokens)!r}. After | come the absorbed factors, joined by "
                "+ or :, with any slopes last, as in y ~ x | firm[t, I(t^2)] + state:year."
            )
        return factor

    factors = tuple(dict.fromkeys(map(factor_of, parts)))
    return Effect(factors, tuple(dict.fromkeys(map(factor_of, slope_parts))), intercepts)


def read_effects(tokens: list[Token], known: Collection[str]) -> tuple[Effect, ...]:
    """Return each effect of a sum once, for data with the columns `known`."""
    return tuple(dict.fromkeys(_read_effect(part, known) for part in split(tokens, "+")))
