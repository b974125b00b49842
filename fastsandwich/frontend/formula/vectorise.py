"""Make a factor's code safe on columns. The functions that it gains are in `operators.py`."""

import ast

_COMPARISONS = {
    **{ast.Eq: "eq", ast.NotEq: "ne"},
    **{ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"},
}
# Functions that would multiply whole numbers until they overflow.
_MULTIPLYING = ("power", "square", "multiply")


def names_in(node: ast.AST) -> set[str]:
    """Return the names that the code reads and does not bind itself."""
    parts = list(ast.walk(node))
    bound = {part.arg for part in parts if isinstance(part, ast.arg)}
    return {part.id for part in parts if isinstance(part, ast.Name)} - bound


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


def _cast(function: str, operand: ast.expr) -> ast.expr:
    """Apply `_count` or `_real`, unless the operand has that type anyway.

    So a long sum or product gains no brackets, of which Python allows just 200.
    """
    if isinstance(operand, ast.BinOp) and (function == "_count" or _is_real(operand)):
        return operand
    return _call(function, operand)


def _is_real(node: ast.BinOp) -> bool:
    return isinstance(node.op, ast.Pow | ast.Mult | ast.Div)


def _comparison(left: ast.expr, operator: ast.cmpop, right: ast.expr) -> ast.expr:
    if isinstance(operator, ast.In):
        return _call("_among", left, right)
    if isinstance(operator, ast.NotIn):
        return _call("_not", _call("_among", left, right))
    if type(operator) in _COMPARISONS:
        return _call("_compare", left, ast.Constant(_COMPARISONS[type(operator)]), right)
    return ast.Compare(left, [operator], [right])


class _Vectorise(ast.NodeTransformer):
    """Make logic work by element, and arithmetic safe from overflow and from bool + bool."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        self.generic_visit(node)
        return _call("_all" if isinstance(node.op, ast.And) else "_any", *node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Not | ast.Invert):
            return _call("_not", node.operand)
        return ast.UnaryOp(node.op, _cast("_count", node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        cast = "_real" if isinstance(node.op, ast.Pow | ast.Mult) else "_count"
        return ast.BinOp(_cast(cast, node.left), node.op, _cast(cast, node.right))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        links = list(map(_comparison, [node.left, *node.comparators], node.ops, node.comparators))
        return links[0] if len(links) == 1 else _call("_all", *links)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if getattr(node.func, "attr", "") in _MULTIPLYING:
            node.args = [_call("_real", argument) for argument in node.args]
        elif getattr(node.func, "id", "") == "poly" and node.args:
            node.args[0] = _call("_real", node.args[0])
        return node

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        """Bind the body's names as defaults: a lambda does not see the locals of `eval`."""
        self.generic_visit(node)
        for name in sorted(names_in(node)):
            node.args.kwonlyargs.append(ast.arg(name))
            node.args.kw_defaults.append(ast.Name(name, ast.Load()))
        return node


def _stem(node: ast.AST) -> ast.AST | None:
    """Return the `a` of `a.b`, `a[b]` or `a(b)`."""
    if isinstance(node, ast.Call):
        return node.func
    return node.value if isinstance(node, ast.Attribute | ast.Subscript) else None


class _OrderOutsiders(ast.NodeTransformer):
    """Put a vector of the caller's, such as `other.z.shift()`, in the order of the rows.

    NumPy would match it with them by position. Only the whole chain is moved: its steps may rely
    on the order that they find.
    """

    def __init__(self, tree: ast.AST, columns: set[str]) -> None:
        self._columns = columns
        self._stems = {_stem(node) for node in ast.walk(tree)}

    def _visit_chain(self, node: ast.expr) -> ast.AST:
        is_whole = node not in self._stems
        is_outsider = not names_in(node) & self._columns
        is_plain_call = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        self.generic_visit(node)
        return _call("_in_order", node) if is_whole and is_outsider and not is_plain_call else node

    visit_Attribute = visit_Subscript = visit_Call = _visit_chain

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        # Its arguments are not the caller's vectors.
        return node


def vectorise(tree: ast.Expression, columns: set[str]) -> str:
    """Return the source of the tree, in which the names `columns` stand for the data's."""
    ordered = _OrderOutsiders(tree, columns).visit(tree)
    return ast.unparse(_Vectorise().visit(ordered))
