"""Read linear hypotheses such as `a - 2*b = 1`, for contrasts, joint tests and the bootstrap."""

import ast
import re
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastsandwich.arrays import Matrix, Vector
from fastsandwich.errors import FastSandwichError, unknown

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_STRAY = re.compile(r"[^\s=+*/,-]+|.", re.DOTALL)
# A label, and the weights followed by the constant of an expression that is zero under the null.
_Row = tuple[str, Vector]


class Hypotheses(NamedTuple):
    """weights · β = values, a row for each."""

    labels: tuple[str, ...]
    weights: Matrix
    values: Vector


def _pattern(name: str) -> re.Pattern[str]:
    """Match a term's name, whatever the spacing around its punctuation, or in backticks."""
    parts = [re.escape(part) for part in re.findall(r"\w+|\S", name)] or ["(?!)"]
    body = r"\s*".join(parts)
    return re.compile(rf"`{body}`|{body}(?![\w.:\[])")


def _to_code(text: str, names: Sequence[str]) -> str:
    """Replace each term by `b` and its position, the longest name first."""
    patterns = [(j, _pattern(name)) for j, name in enumerate(names)]
    words, at = [], 0
    while at < len(text):
        number = _NUMBER.match(text, at)
        exact = [(at + len(n), j) for j, n in enumerate(names) if text.startswith(n, at)]
        found = [(m.end(), j) for j, pattern in patterns if (m := pattern.match(text, at))]
        end, j = max(found, key=lambda hit: (hit[0], hit in exact), default=(at, 0))
        if number and number.end() >= end:
            words.append(repr(float(number[0])))
            end = number.end()
        elif found:
            words.append(f"b{j}")
        elif text[at] in "=+-*/()," or text[at].isspace():
            end = at + 1 + text.startswith("==", at)
            words.append("==" if text[at] == "=" else text[at].strip())
        elif text[at] in "<>":
            raise FastSandwichError(
                f"Write {text!r} with =, and choose a side with alternative='greater' or 'less'."
            )
        else:
            raise unknown("term", _STRAY.findall(text, at)[0], names)
        at = end
    return " ".join(filter(None, words))


def _linear(node: ast.AST, k: int) -> Vector:
    """Return an expression's weights followed by its constant."""
    match node:
        case ast.Constant(value=float(value)):
            return np.append(np.zeros(k), value)
        case ast.Name(id=name):
            return np.eye(1, k + 1, int(name[1:]))[0]
        case ast.UnaryOp(op=op, operand=operand):
            return _linear(operand, k) * (-1 if isinstance(op, ast.USub) else 1)
        case ast.BinOp(left=first, op=op, right=second):
            left, right = _linear(first, k), _linear(second, k)
            if isinstance(op, ast.Add | ast.Sub):
                return left + right if isinstance(op, ast.Add) else left - right
            if isinstance(op, ast.Mult) and not (left[:k].any() and right[:k].any()):
                return np.asarray(left * right[k] if left[:k].any() else right * left[k])
            if isinstance(op, ast.Div) and not right[:k].any():
                return np.asarray(left / right[k])
    raise ValueError("not linear")


def _from_text(text: str, names: Sequence[str]) -> list[_Row]:
    k = len(names)
    if text in names:
        return [(f"{text} = 0", np.eye(1, k + 1, list(names).index(text))[0])]
    code, rows = _to_code(text, names), []
    try:
        body = ast.parse(code, mode="eval").body
        for part in body.elts if isinstance(body, ast.Tuple) else [body]:
            sides = [part, ast.Constant(0.0)]
            if isinstance(part, ast.Compare):
                sides = [part.left, *part.comparators]
            with np.errstate(all="ignore"):
                rows += [_linear(side, k) - _linear(sides[-1], k) for side in sides[:-1]]
    except (SyntaxError, ValueError, RecursionError) as error:
        raise FastSandwichError(
            f"Cannot read {text!r} as a linear hypothesis. Write one such as 'a - 2*b = 1'."
        ) from error
    if len(rows) == 1:
        return [(text.strip() if "==" in code else f"{text.strip()} = 0", rows[0])]
    return [(_describe(row, names), row) for row in rows]


def _describe(row: Vector, names: Sequence[str]) -> str:
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g}*'}{name}"
        for weight, name in zip(row, names, strict=False)
        if weight
    ]
    return f"{' '.join(parts).removeprefix('+ ')} = {0.0 - row[-1]:g}"


def _rows(hypotheses: Any, names: Sequence[str]) -> list[_Row]:
    if isinstance(hypotheses, str):
        return _from_text(hypotheses, names)
    if isinstance(hypotheses, pd.DataFrame):
        hypotheses = [row for _, row in hypotheses.iterrows()]
    named = isinstance(hypotheses, pd.Series) and not isinstance(hypotheses.index, pd.RangeIndex)
    if named or isinstance(hypotheses, dict):
        for name in dict(hypotheses):
            if name not in names:
                raise unknown("term", name, names)
        hypotheses = [hypotheses.get(name, 0.0) for name in names]
    items = list(hypotheses) if np.iterable(hypotheses) else []
    if items and not any(isinstance(item, Real) for item in items):
        return [row for item in items for row in _rows(item, names)]
    if len(items) != len(names) or not all(isinstance(item, Real) for item in items):
        raise FastSandwichError(
            f"A hypothesis is a string such as 'a - 2*b = 1', or {len(names)} weights, one for "
            f"each term; got {hypotheses!r}."
        )
    row = np.array([*items, 0.0], dtype=float)
    return [(_describe(row, names), row)]


def parse_hypotheses(hypotheses: Any, names: Sequence[str]) -> Hypotheses:
    """Read a string, a bare term, a vector of weights, or a list of these."""
    rows = _rows(hypotheses, names)
    if not rows:
        raise FastSandwichError("There is no hypothesis to test. Write one such as 'a = 0'.")
    for label, row in rows:
        if not row[:-1].any() or not np.isfinite(row).all():
            raise FastSandwichError(
                f"The hypothesis {label!r} must involve a coefficient, with finite numbers."
            )
    matrix = np.array([row for _, row in rows])
    return Hypotheses(tuple(label for label, _ in rows), matrix[:, :-1], 0.0 - matrix[:, -1])
