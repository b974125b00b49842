"""Refuse a term whose value on a row could depend on the other rows.

Computed a partition at a time, such a term would be silently wrong. Nothing shows whether an
arbitrary function looks across rows, so the ones that do not are listed.
"""

import ast
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fastsandwich.errors import FastSandwichError
from fastsandwich.frontend.arguments import names_of
from fastsandwich.frontend.formula.evaluate import Evaluator
from fastsandwich.frontend.formula.rewrite import Factor
from fastsandwich.frontend.formula.vocabulary import BY_ROW, VOCABULARY
from fastsandwich.frontend.frames.table import Table

# Row by row in every argument, as NumPy's ufuncs are.
_BY_ROW = [
    *BY_ROW.values(),
    *(VOCABULARY[name] for name in ("_all", "_any", "_not", "_compare", "_count", "_real")),
    *(np.where, np.clip, np.round, np.nan_to_num, pd.notna, abs),
]
_METHODS = {"abs", "astype", "between", "clip", "fillna", "round"}
_METHODS |= {"isna", "isnull", "notna", "notnull"}
_TEXT_METHODS = {"contains", "endswith", "len", "lower", "slice", "startswith", "strip", "upper"}
_LOGICAL = ("_all", "_any", "_not", "_compare", "_among")
_FACTORS = [VOCABULARY["C"], VOCABULARY["factor"]]


def _among(value: Any, options: list[Any]) -> bool:
    return any(value is option for option in options)


class _Check:
    def __init__(self, factor: Factor, names: Mapping[str, Any], table: Table) -> None:
        self._names = names
        self._columns = {alias: table.column(name) for alias, name in factor.aliases.items()}

    def _reads(self, node: ast.AST) -> bool:
        return any(isinstance(n, ast.Name) and n.id in self._columns for n in ast.walk(node))

    def _value(self, node: ast.expr) -> Any:
        return eval(compile(ast.Expression(node), "formula", "eval"), {}, self._names)

    def by_row(self, node: ast.expr, outermost: bool = False) -> bool:
        """Return whether the expression is a single value, or is computed row by row."""
        if not self._reads(node):
            return not outermost and np.ndim(self._value(node)) == 0
        match node:
            case ast.Name():
                return True
            case ast.UnaryOp(operand=operand):
                return self.by_row(operand)
            case ast.BinOp(left, operator, right) if not isinstance(operator, ast.MatMult):
                return self.by_row(left) and self.by_row(right)
            case ast.Attribute(ast.Attribute(column, "dt")):
                return self.by_row(column)
            case ast.Call(ast.Attribute(ast.Attribute(column, "str"), name)):
                return name in _TEXT_METHODS and self._with_options(column, node)
            case ast.Call(ast.Attribute(column, "isin")) if self._reads(column):
                return self._with_options(column, node)
            case ast.Call(ast.Attribute(column, name), arguments, keywords) if self._reads(column):
                # Keywords such as fillna's `method` and `limit` do look across rows.
                plain = name in _METHODS and all(k.arg in ("lower", "upper") for k in keywords)
                parts = [column, *arguments, *(k.value for k in keywords)]
                return plain and all(map(self.by_row, parts))
            case ast.Call(ast.Call(ast.Name("_spelt"), [function, *_]), arguments, keywords):
                options = [*arguments[2:], *keywords]
                is_ours = self._value(function) is VOCABULARY["i"]
                by_row = self.by_row(arguments[0], True) and all(map(self.by_row, arguments[1:2]))
                return is_ours and by_row and not any(map(self._reads, options))
            case ast.Call(function, [first, *_]) if not self._reads(function):
                return self._call(self._value(function), first, node, outermost)
        return False

    def _with_options(self, column: ast.expr, call: ast.Call) -> bool:
        """Return whether a method's column is by row, and its arguments read no column."""
        return self.by_row(column) and not any(map(self._reads, [*call.args, *call.keywords]))

    def _call(self, function: Any, first: ast.expr, call: ast.Call, outermost: bool) -> bool:
        keywords = {k.arg: k.value for k in call.keywords}
        if _among(function, _BY_ROW) or (isinstance(function, np.ufunc) and not function.signature):
            return all(map(self.by_row, [*call.args, *keywords.values()]))
        if any(map(self._reads, [*call.args[1:], *call.keywords])):
            return False
        if _among(function, _FACTORS):
            # Without `levels`, `labels` go by position among the levels that a partition has.
            given = dict(zip(("levels", "labels"), call.args[1:], strict=False)) | keywords
            levels = self._value(given["levels"]) if "levels" in given else None
            named = "labels" not in given or levels is not None
            return outermost and named and self.by_row(first, outermost)
        if not self.by_row(first):
            return False
        if function is VOCABULARY["poly"]:
            return "raw" in keywords and bool(self._value(keywords["raw"]))
        if _among(function, [VOCABULARY["as_numeric"], VOCABULARY["as_integer"]]):
            # Of categories these give positions, which differ between partitions.
            column = self._columns.get(getattr(first, "id", ""))
            plain = column is not None and not isinstance(column.dtype, pd.CategoricalDtype)
            is_logical = getattr(getattr(first, "func", None), "id", "") in _LOGICAL
            return plain or is_logical or isinstance(first, ast.BinOp)
        return _among(function, [VOCABULARY["_among"], np.isin])


def require_by_row(
    factor: Factor, evaluator: Evaluator, table: Table, context: Mapping[str, Any]
) -> None:
    """Have the evaluator remember the factor, and raise unless it is known to work row by row."""
    if factor.code is None:
        return
    evaluator.remember(factor, names_of(table), context)
    if evaluator.lags_in(factor):
        raise FastSandwichError(
            f"{factor.label!r} may depend on other rows, which lie in other partitions. Make the "
            "lag a column of the Dask frame first, or fit on data.compute() with unit= and time=."
        )
    # The table has no rows, so there is nothing to put in order.
    names = ChainMap(evaluator.context, VOCABULARY, {"_in_order": lambda value: value})
    try:
        safe = _Check(factor, names, table).by_row(ast.parse(factor.code, mode="eval").body, True)
    except Exception as error:
        raise FastSandwichError(
            f"Cannot compute {factor.label!r} ({type(error).__name__}: {error}). Check the "
            "function's arguments."
        ) from error
    if not safe:
        raise FastSandwichError(
            f"{factor.label!r} may depend on other rows than its own, so it cannot be computed "
            "one partition at a time. Make it a column of the Dask frame first, as in "
            "data.assign(z=(data.x - data.x.mean()) / data.x.std()). For powers write "
            "poly(x, 2, raw=True), and for a base level C(g, Treatment('b'))."
        )
