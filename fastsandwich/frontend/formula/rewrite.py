"""Rewrite one factor of a formula, in R's spelling or Python's, as code that is safe on columns."""

import ast
import keyword
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from fastsandwich import limits
from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.formula.precedence import to_python
from fastsandwich.frontend.formula.tokens import Token, as_typed, split, tokenise
from fastsandwich.frontend.formula.vectorise import names_in, vectorise

_CONSTANTS = {"TRUE": "True", "FALSE": "False", "NULL": "None", "NA": "_NA", "Inf": "_Inf"}
_PYTHON_WORDS = ("and", "or", "not", "in", "if", "else", "True", "False", "None")
_SHORTER = "Compute it as a column of the data first, as in data[names].sum(axis=1)."


@dataclass(frozen=True)
class Factor:
    """A column, or code in which `_c0`, `_c1`, ... stand for `columns`."""

    label: str
    columns: tuple[str, ...]
    code: str | None = None
    names: tuple[str, ...] = ()  # the other names in the code
    # The columns inside each function that the code calls. A dot starts the name of a method, and
    # of a column's attribute.
    calls: Mapping[str, frozenset[str]] = field(default_factory=dict)

    def __hash__(self) -> int:
        return hash(self.label)

    @property
    def aliases(self) -> dict[str, str]:
        """The column that each of `_c0`, `_c1`, ... stands for."""
        return {_alias(position): name for position, name in enumerate(self.columns)}

    @property
    def is_offset(self) -> bool:
        """Whether it enters the model with a coefficient of one."""
        return self.code is not None and self.code.startswith("offset(")


def _alias(position: int) -> str:
    return f"_c{position}"


def _with_aliases(tokens: list[Token], known: Collection[str]) -> tuple[list[Token], list[str]]:
    """Return the tokens with names that Python can read, and the columns among them."""
    aliases: dict[str, str] = {}

    def alias(column: str) -> str:
        return aliases.setdefault(column, _alias(len(aliases)))

    renamed, position = [], 0
    while position < len(tokens):
        kind, text = tokens[position]
        ahead = tokens[position + 1 : position + 4]
        following = ahead[0].text if ahead else ""
        head, dot, rest = text.partition(".")
        if text == "Q" and [t.kind for t in ahead] == ["operator", "string", "operator"]:
            text = alias(ahead[1].text[1:-1])
            position += len(ahead)
        elif kind == "quoted":
            text = alias(text[1:-1])
        elif kind == "number":
            text = text.removesuffix("L")
        elif kind != "name":
            pass
        elif text in known and following not in ("(", "="):
            text = alias(text)
        elif following == "=" or (dot and head in ("as", "is")):
            text = text.replace(".", "_")  # R's na.rm=, as.factor() and is.na()
        elif dot and head in known and head != "np":
            text = f"{alias(head)}.{rest}"
        else:
            text = _CONSTANTS.get(text, text)
        renamed.append(Token(kind, text))
        position += 1
    return renamed, list(aliases)


def _depth(tree: ast.Expression) -> int:
    depth, level = 0, [tree.body]
    while level := [child for node in level for child in _operands(node)]:
        depth += 1
    return depth


def _operands(node: ast.expr) -> list[ast.expr]:
    children = [c.value if isinstance(c, ast.keyword) else c for c in ast.iter_child_nodes(node)]
    return [child for child in children if isinstance(child, ast.expr)]


def _label(tokens: list[Token]) -> str:
    """Return the code as formulaic prints it; R's own spellings stay as they were typed."""
    odd = {
        text: f"_odd{i}_"
        for i, (kind, text) in enumerate(tokens)
        if kind == "quoted" or (kind == "name" and keyword.iskeyword(text.split(".")[0]))
        if text not in _PYTHON_WORDS
    }
    readable = [Token(kind, odd.get(text, text)) for kind, text in tokens]

    def meaning(code: list[Token]) -> str:
        return ast.unparse(ast.parse(to_python(code)))

    try:
        label = ast.unparse(ast.parse(" ".join(token.text for token in readable)))
        # To Python `^` binds loosely, so it would print (x - 5)^2 without the brackets.
        if meaning(tokenise(label)) != meaning(readable):
            return as_typed(tokens)
    except SyntaxError:
        return as_typed(tokens)
    for text, stand_in in odd.items():
        label = label.replace(stand_in, text)
    return label


def _calls(tree: ast.Expression, aliases: dict[str, str]) -> dict[str, frozenset[str]]:
    calls: dict[str, frozenset[str]] = {}
    for node in ast.walk(tree):
        if not isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
            continue
        columns = frozenset(aliases[name] for name in names_in(node) if name in aliases)
        if isinstance(node, ast.Call) or columns:
            function = node.func if isinstance(node, ast.Call) else node
            name = getattr(function, "id", f".{getattr(function, 'attr', '')}")
            calls[name] = calls.get(name, frozenset()) | columns
    return calls


def _name_the_arguments(tree: ast.Expression, tokens: list[Token]) -> None:
    """Tell `i(year, x)` how its arguments were spelt, for its columns are named after them."""
    match tree.body:
        case ast.Call(ast.Name("i"), [_, *_]) as call if tokens[0].text == "i":
            arguments = split(tokens[2:-1], ",")[: len(call.args)]
            labels = [_label(argument).strip("`") for argument in arguments]
            call.func = ast.Call(
                ast.Name("_spelt", ast.Load()), [call.func, *map(ast.Constant, labels)], []
            )


def _rewrite(tokens: list[Token], known: Collection[str]) -> Factor:
    renamed, columns = _with_aliases(tokens, known)
    tree = ast.parse(to_python(renamed), mode="eval")
    limits.EXPRESSION_DEPTH.check(_depth(tree), _abridged(tokens), _SHORTER)
    aliases = {_alias(position): name for position, name in enumerate(columns)}
    names, calls = names_in(tree) - aliases.keys(), _calls(tree, aliases)
    _name_the_arguments(tree, tokens)
    code = vectorise(tree, set(aliases))
    return Factor(_label(tokens), tuple(columns), code, tuple(sorted(names)), calls)


def _abridged(tokens: list[Token]) -> str:
    text = as_typed(tokens)
    return repr(text if len(text) <= 100 else f"{text[:60]}...")


def code_factor(tokens: list[Token], known: Collection[str]) -> Factor:
    """Return the factor that the tokens spell, for data with the columns `known`."""
    try:
        return _rewrite(tokens, known)
    except FastSandwichError:
        raise
    except (RecursionError, MemoryError):
        # This is how Python's parser gives up, before there is a tree to measure.
        raise FastSandwichError(
            f"{_abridged(tokens)} has too many nested operations: the limit is "
            f"{limits.EXPRESSION_DEPTH.most}. {_SHORTER}"
        ) from None
    except (SyntaxError, ValueError) as error:
        raise FastSandwichError(
            f"Cannot read {_abridged(tokens)}. Check its brackets and operators, compare with ==, "
            "and put a column name with spaces in backticks."
        ) from error
