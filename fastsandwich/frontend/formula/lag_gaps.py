"""Follow missing values through panel lags, in code whose functions may hide them.

In `np.where(x > lag(x), 1, 0)` a row needs x now and a period ago, and in
`lag(np.where(x > 0, 1, 0))` only a period ago. So the whole code, and what each lag moves, is a
*part* that is missing wherever a vector or a lag directly inside it is.
"""

import ast
import itertools
from collections import defaultdict
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from fastsandwich.arrays import Mask
from fastsandwich.frontend.formula.values import take_rows
from fastsandwich.frontend.frames.table import line_up

WHOLE = 0


def _in_part(function: str, node: ast.expr, part: int) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), [node, ast.Constant(part)], [])


class _Mark(ast.NodeTransformer):
    def __init__(self, vectors: Collection[str], lags: Collection[str]) -> None:
        self._vectors, self._lags = vectors, lags
        self._part, self._numbers = WHOLE, itertools.count(WHOLE + 1)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return _in_part("_needed", node, self._part) if node.id in self._vectors else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if getattr(node.func, "id", "") not in self._lags:
            return self.generic_visit(node)
        outer, inner = self._part, next(self._numbers)
        self._part = inner
        self.generic_visit(node)
        self._part = outer
        node.args[:1] = [_in_part("_masked", moved, inner) for moved in node.args[:1]]
        return _in_part("_needed", node, outer)

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        # The vectors that it reads are among its defaults. In its body a name may be an argument.
        self.generic_visit(node.args)
        return node


def marked(code: str, vectors: Collection[str], lags: Collection[str]) -> str:
    """Return the code with calls of `_needed` and `_masked`, which are the methods of `LagGaps`."""
    return ast.unparse(_Mark(vectors, lags).visit(ast.parse(code, mode="eval")))


class LagGaps:
    """The missing rows of each part, as the marked code finds them."""

    def __init__(self, n: int) -> None:
        self.of_part: dict[int, Mask] = defaultdict(lambda: np.zeros(n, dtype=bool))

    def needed(self, values: Any, part: int) -> Any:
        """Return the values, and note that the part is missing wherever they are."""
        self.of_part[part] |= np.asarray(pd.isna(values)).reshape(len(values), -1).any(axis=1)
        return values

    def masked(self, values: Any, part: int, index: pd.Index) -> Any:
        """Return the part's values, less those that were made of missing ones."""
        if not (gaps := self.of_part[part]).any():
            return values
        rows = np.where(gaps, -1, np.arange(len(index)))
        return take_rows(line_up(values, index, "x"), rows).set_axis(index)
