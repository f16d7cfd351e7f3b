"""Compiling the code in a formula, with hooks that guard and watch it."""

import ast
import functools
from types import CodeType

from fastiv._read.formula.gaps import source_span
from fastiv._read.formula.terms import Expression

_GROWING = {ast.Mult: "mul", ast.Pow: "pow"}  # the signs that can overflow 64 bits


class _Instrumenter(ast.NodeTransformer):
    """Rewrites a formula's code so that it can be guarded and watched while it runs.

    It sets called names apart from columns, keeps products from overflowing, and passes each
    intermediate result to ``_observe``.
    """

    def __init__(self, functions: frozenset[str]) -> None:
        self.functions = functions

    def visit(self, node: ast.AST) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            # Of booleans pandas makes "not", and it relies on that itself.
            return ast.Call(ast.Name("_negated", ast.Load()), [node.operand], [])
        if not isinstance(node, (ast.Call, ast.BinOp)):
            return node
        function = getattr(node, "func", None)
        if isinstance(function, ast.Name) and function.id in self.functions:
            function.id = f"_call_{function.id}"
        where = ast.Tuple([ast.Constant(each) for each in source_span(node)], ast.Load())
        if isinstance(node, ast.BinOp) and (sign := _GROWING.get(type(node.op))):
            arguments = [ast.Constant(sign), node.left, node.right]
            node = ast.Call(ast.Name("_calculate", ast.Load()), arguments, [])
        return ast.Call(ast.Name("_observe", ast.Load()), [where, node], [])


@functools.lru_cache(maxsize=256)
def compiled(expression: Expression) -> CodeType:
    """The expression's code, instrumented and compiled."""
    tree = ast.parse(expression.code.source, mode="eval")
    _Instrumenter(expression.code.functions).visit(tree)
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")
