"""Can an expression be evaluated on each chunk alone?"""

import ast
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from fastiv._data.factors import reads_whole_column
from fastiv._data.formula import Expression

_BUILT_IN = {"I", "C", "log", "log2", "log10", "exp", "exp2", "exp10", "abs"}
_NUMPY = {"where", "clip", "round"}
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.Compare)


def is_row_wise(
    expression: Expression, columns: Collection[str], context: Mapping[str, Any]
) -> bool:
    """True only if it surely can: arithmetic and elementwise functions of ``columns``."""

    def is_elementwise(function: ast.expr) -> bool:
        name = ast.unparse(function)
        module, _, member = name.partition(".")
        if member and (module == "np" or context.get(module) is np):
            value = getattr(np, member, None)
            return member in _NUMPY or (isinstance(value, np.ufunc) and value.signature is None)
        return name in _BUILT_IN

    def check(node: ast.AST) -> bool:
        names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        if isinstance(node, ast.Name) or names.isdisjoint(columns):
            return True
        if isinstance(node, ast.Call):
            arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
            return is_elementwise(node.func) and all(map(check, arguments))
        is_product = isinstance(getattr(node, "op", None), ast.MatMult)
        return (
            isinstance(node, _OPERATIONS)
            and not is_product
            and all(map(check, ast.iter_child_nodes(node)))
        )

    return not reads_whole_column(expression) and check(
        ast.parse(expression.code[0], mode="eval").body
    )
