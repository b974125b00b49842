"""Read a formula: its factors become Python code, and formulaic expands what joins them."""

import ast
import keyword
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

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
# As words, R's logical operators take R's precedence: below the comparisons.
_OPERATORS = {
    **dict.fromkeys(["&", "&&"], "and"),
    **dict.fromkeys(["|", "||"], "or"),
    **{"!": "not", "^": "**", "%%": "%", "%/%": "//", "%in%": "in"},
}
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "NA": "np.nan", "NULL": "None", "Inf": "np.inf"}
_DOTTED = {"as.factor", "as.numeric", "as.integer", "is.na"}
_OPENS, _CLOSES = ("(", "[", "{"), (")", "]", "}")
# Functions that deal with a missing value themselves, or that move it to another row.
_SEES_MISSING = {
    *("is_na", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "fillna", "nan_to_num"),
    *("ffill", "bfill", "lag", "shift"),
}


class Token(NamedTuple):
    kind: str
    text: str


@dataclass(frozen=True)
class Factor:
    """A column, or code in which `_c0`, `_c1`, ... stand for `columns`."""

    label: str
    columns: tuple[str, ...]
    code: str | None = None
    names: tuple[str, ...] = ()  # the other names in the code
    sees_missing: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Formula:
    """response ~ terms + offsets | absorbed. A term is a product of factors."""

    response: Factor
    intercept: bool
    terms: tuple[tuple[Factor, ...], ...]
    offsets: tuple[Factor, ...]
    absorbed: tuple[tuple[Factor, ...], ...]
    idle_powers: tuple[str, ...]  # factors raised to a power outside I(), to no effect

    @property
    def factors(self) -> list[Factor]:
        """The regressors' factors, each once."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def all_factors(self) -> list[Factor]:
        """Every factor, on either side."""
        effects = [factor for effect in self.absorbed for factor in effect]
        return [self.response, *self.factors, *self.offsets, *effects]


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


class _Vectorise(ast.NodeTransformer):
    """Make logic work by element, and arithmetic safe from overflow and from bool + bool."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        self.generic_visit(node)
        return _call("_all" if isinstance(node.op, ast.And) else "_any", *node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Not | ast.Invert):
            return _call("_not", node.operand)
        return ast.UnaryOp(node.op, _call("_count", node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        cast = "_real" if isinstance(node.op, ast.Pow | ast.Mult) else "_count"
        return ast.BinOp(_call(cast, node.left), node.op, _call(cast, node.right))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        if len(node.ops) == 1 and isinstance(node.ops[0], ast.In):
            return _call("_among", node.left, node.comparators[0])
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if getattr(node.func, "attr", "") in ("power", "square", "multiply"):
            node.args = [_call("_real", argument) for argument in node.args]
        return node


def _tokens(text: str) -> list[Token]:
    found = [Token(match.lastgroup or "", match.group()) for match in _TOKEN.finditer(text)]
    return [token for token in found if token.kind != "space"]


def _label(tokens: list[Token]) -> str:
    """Return the code as formulaic prints it; R's own spellings stay as they were typed."""
    odd = {
        text: f"_odd{i}_"
        for i, (kind, text) in enumerate(tokens)
        if kind == "quoted" or (kind == "name" and keyword.iskeyword(text.split(".")[0]))
        if text not in ("and", "or", "not", "in", "if", "else", "True", "False", "None")
    }
    try:
        label = ast.unparse(ast.parse(" ".join(odd.get(t.text, t.text) for t in tokens)))
    except SyntaxError:
        return "".join(token.text for token in tokens)
    for text, stand_in in odd.items():
        label = label.replace(stand_in, text)
    return label


def _code_factor(tokens: list[Token], known: tuple[str, ...]) -> Factor:
    columns: dict[str, str] = {}
    words, tokens_on = [], [*tokens, Token("", ""), Token("", ""), Token("", "")]
    i = 0
    while i < len(tokens):
        (kind, text), following = tokens[i], tokens_on[i + 1].text
        head, dot, rest = text.partition(".")
        if text == "Q" and following == "(" and tokens_on[i + 2].kind == "string":
            kind, text, i = "quoted", tokens[i + 2].text, i + 3
        if kind == "quoted":
            text = columns.setdefault(text[1:-1], f"_c{len(columns)}")
        elif kind == "name" and text in known and following not in ("(", "="):
            text = columns.setdefault(text, f"_c{len(columns)}")
        elif kind == "name" and text in _DOTTED:
            text = text.replace(".", "_")
        elif kind == "name" and dot and head in known and head != "np":
            text = f"{columns.setdefault(head, f'_c{len(columns)}')}.{rest}"
        elif kind == "name":
            text = _CONSTANTS.get(text, text)
        elif kind == "number":
            text = text.removesuffix("L")
        words.append(_OPERATORS.get(text, text))
        i += 1
    label = _label(tokens)
    try:
        tree = ast.parse(" ".join(words), mode="eval")
    except (SyntaxError, ValueError) as error:
        raise FastSandwichError(
            f"Cannot read {label!r} in the formula. Check its brackets and operators, and put "
            "a column name with spaces in backticks."
        ) from error

    def names_in(node: ast.AST) -> set[str]:
        return {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}

    seen: set[str] = set()
    for node in ast.walk(tree):
        function = getattr(node, "func", None)
        if getattr(function, "attr", getattr(function, "id", None)) in _SEES_MISSING:
            seen |= names_in(node)
    return Factor(
        label,
        tuple(columns),
        names=tuple(sorted(names_in(tree) - set(columns.values()))),
        sees_missing=frozenset(name for name, alias in columns.items() if alias in seen),
        code=ast.unparse(_Vectorise().visit(tree)),
    )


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
            items.append(_code_factor(tokens[i + 1 : stop - 1], known))
        elif stop > i + 1:
            items.append(_code_factor(tokens[i:stop], known))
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
    sides = _split(_items(_tokens(text), known), "~")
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
