"""Read a formula's structure: its sides, and the terms into which formulaic expands them."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.formula.rewrite import Factor, Token, code_factor, tokenise

_OPENS, _CLOSES = ("(", "[", "{"), (")", "]", "}")


@dataclass(frozen=True)
class Formula:
    """response ~ terms + offsets | absorbed. A term is a product of factors."""

    response: Factor
    intercept: bool
    terms: tuple[tuple[Factor, ...], ...]
    offsets: tuple[Factor, ...]
    absorbed: tuple[tuple[Factor, ...], ...]
    idle_powers: tuple[str, ...]  # factors raised to a power outside I(), to no effect

    @cached_property
    def factors(self) -> list[Factor]:
        """The regressors' factors, each once."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def all_factors(self) -> list[Factor]:
        """Every factor, on either side."""
        effects = [factor for effect in self.absorbed for factor in effect]
        return [self.response, *self.factors, *self.offsets, *effects]


def _closing(tokens: list[Token], start: int) -> int:
    depth = 0
    for i in range(start, len(tokens)):
        depth += (tokens[i].text in _OPENS) - (tokens[i].text in _CLOSES)
        if depth == 0:
            return i + 1
    raise FastSandwichError("A bracket in the formula is never closed. Add its partner.")


def _items(tokens: list[Token], known: tuple[str, ...]) -> list[Factor | str]:
    """Gather the tokens into factors and the operators between them."""
    items: list[Factor | str] = []
    i = 0
    while i < len(tokens):
        (kind, text), stop = tokens[i], i + 1
        is_name = kind == "name" and text != "."
        while is_name and stop < len(tokens):
            if tokens[stop].text in ("(", "["):
                stop = _closing(tokens, stop)
            elif stop > i + 1 and tokens[stop].kind == "name" and tokens[stop].text[0] == ".":
                stop += 1
            else:
                break
        if text == "{":
            stop = _closing(tokens, i)
            items.append(code_factor(tokens[i + 1 : stop - 1], known))
        elif stop > i + 1:
            items.append(code_factor(tokens[i:stop], known))
        elif is_name or kind == "quoted":
            items.append(Factor(text.strip("`"), (text.strip("`"),)))
        elif kind == "string" or text in ("`", '"', "'"):
            raise FastSandwichError(
                f"Unexpected {text} in the formula. Put a column name in a pair of backticks."
            )
        else:
            items.append(text)
        i = stop
    return items


def _split(items: list[Factor | str], *separators: str) -> list[list[Factor | str]]:
    parts: list[list[Factor | str]] = [[]]
    for item in items:
        if item in separators:
            parts.append([])
        else:
            parts[-1].append(item)
    return parts


def _expand(items: list[Factor | str]) -> tuple[bool, list[tuple[Factor, ...]]]:
    """Return whether there is an intercept, and the terms, in formulaic's order."""
    stand_ins = {item: f"f{i}" for i, item in enumerate(items) if isinstance(item, Factor)}
    # A plain sum needs no algebra, and so no wait for formulaic to load.
    if all(len(part) == 1 and isinstance(part[0], Factor) for part in _split(items, "+")):
        return True, [(factor,) for factor in stand_ins]
    from formulaic import SimpleFormula
    from formulaic.formula import Formula as Algebra

    factors = {stand_in: factor for factor, stand_in in stand_ins.items()}
    try:
        algebra = Algebra(" ".join(i if isinstance(i, str) else stand_ins[i] for i in items))
        if not isinstance(algebra, SimpleFormula) or not items:
            raise ValueError("it is not one list of terms")
        terms = [tuple(factors[f.expr] for f in term.factors) for term in algebra if term != "1"]
    except Exception as error:
        shown = " ".join(item if isinstance(item, str) else item.label for item in items)
        raise FastSandwichError(
            f"Cannot read the terms {shown!r}. Join them with + - : * or /, and put arithmetic "
            "inside I()."
        ) from error
    return len(terms) < len(algebra), terms


def _absorbed(items: list[Factor | str]) -> tuple[tuple[Factor, ...], ...]:
    effects = []
    for term in _split(items, "+"):
        parts = _split(term, ":", "^")
        factors = [part[0] for part in parts if len(part) == 1 and isinstance(part[0], Factor)]
        if len(factors) < len(parts):
            raise FastSandwichError(
                "After | come the absorbed factors, joined by + or :, as in y ~ x | firm + a:b."
            )
        effects.append(tuple(factors))
    return tuple(dict.fromkeys(effects))


@lru_cache(maxsize=256)
def parse(text: str, known: tuple[str, ...], reserved: tuple[str, ...] = ()) -> Formula:
    """Parse a formula for data with the columns `known`; `.` leaves out the `reserved` ones."""
    sides = _split(_items(tokenise(text), known), "~")
    if len(sides) != 2 or len(sides[0]) != 1 or not isinstance(response := sides[0][0], Factor):
        raise FastSandwichError(
            f"A formula has one response, one ~ and the terms, as in 'y ~ x + z'; got {text!r}. "
            "Put arithmetic inside I(), and a name with spaces in backticks."
        )
    right, *after = _split(sides[1], "|")
    if len(after) > 1:
        raise FastSandwichError("A formula has at most one |. Join absorbed factors with +.")
    absorbed = _absorbed(after[0]) if after else ()
    taken = {*response.columns, *reserved, *(c for e in absorbed for f in e for c in f.columns)}
    others = [item for name in known if name not in taken for item in ("+", Factor(name, (name,)))]
    dot: list[Factor | str] = ["(", *others[1:], ")"] if others else ["1"]  # type: ignore[list-item]
    intercept, terms = _expand([i for item in right for i in (dot if item == "." else [item])])

    offsets = [f for term in terms for f in term if f.code and f.code.startswith("offset(")]
    if any(len(term) > 1 and set(term) & set(offsets) for term in terms):
        raise FastSandwichError("An offset() cannot be part of an interaction. Add it with +.")
    if (response,) in terms:
        raise FastSandwichError(
            f"The response {response.label!r} is on the right side too. Remove it there."
        )
    powers = zip(right, right[1:], strict=False)
    return Formula(
        response,
        intercept or bool(absorbed),
        tuple(term for term in terms if term[0] not in offsets),
        tuple(offsets),
        absorbed,
        tuple(f.label for f, op in powers if isinstance(f, Factor) and op in ("^", "**")),
    )
