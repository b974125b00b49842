"""Rewrite one factor of a formula, in R's spelling or Python's, as code that is safe on columns."""

import ast
import keyword
from collections.abc import Collection
from dataclasses import dataclass

from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.formula.tokens import Token

# As words, R's logical operators take R's precedence: below the comparisons.
_OPERATORS = {
    **dict.fromkeys(["&", "&&"], "and"),
    **dict.fromkeys(["|", "||"], "or"),
    **{"!": "not", "^": "**", "%%": "%", "%/%": "//", "%in%": "in"},
}
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "NA": "np.nan", "NULL": "None", "Inf": "np.inf"}
_DOTTED = {"as.factor", "as.numeric", "as.integer", "is.na"}
# Functions that deal with a missing value themselves, or that move it to another row.
_SEES_MISSING = {
    *("is_na", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "fillna", "nan_to_num"),
    *("ffill", "bfill", "lag", "shift"),
}
_AGGREGATES = {"mean", "median", "sd", "std", "var", "sum", "min", "max", "quantile", "rank"}


@dataclass(frozen=True)
class Factor:
    """A column, or code in which `_c0`, `_c1`, ... stand for `columns`."""

    label: str
    columns: tuple[str, ...]
    code: str | None = None
    names: tuple[str, ...] = ()  # the other names in the code
    sees_missing: frozenset[str] = frozenset()
    aggregates: bool = False  # whether a row's value depends on the other rows, unremembered

    def __hash__(self) -> int:
        return hash(self.label)

    @property
    def is_offset(self) -> bool:
        """Whether it enters the model with a coefficient of one."""
        return self.code is not None and self.code.startswith("offset(")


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


def code_factor(tokens: list[Token], known: Collection[str]) -> Factor:
    """Return the factor that the tokens spell, for data with the columns `known`."""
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

    calls = [
        (getattr(node.func, "attr", getattr(node.func, "id", "")), node)
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
    ]
    seen = {name for called, node in calls if called in _SEES_MISSING for name in names_in(node)}
    return Factor(
        label,
        tuple(columns),
        names=tuple(sorted(names_in(tree) - set(columns.values()))),
        sees_missing=frozenset(name for name, alias in columns.items() if alias in seen),
        aggregates=any(called.removeprefix("nan") in _AGGREGATES for called, _ in calls),
        code=ast.unparse(_Vectorise().visit(tree)),
    )
