"""The one module that imports formulaic.

It parses terms and linear constraints, and supplies transforms and contrasts.
Its own model matrices are not used: they take seconds where index arithmetic takes milliseconds.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import encode_contrasts
from formulaic.utils.cast import as_columns
from formulaic.utils.constraints import LinearConstraints
from numpy.typing import ArrayLike

from fastiv._errors import InputError
from fastiv._read.formula.lags import lag
from fastiv._types import Array


@dataclass
class CategoricalCall:
    """What ``C()`` returns in a formula: a record of its arguments."""

    data: object
    contrasts: object = None
    levels: Sequence[Hashable] | None = None
    spans_intercept: bool = True


def _exp10(x: pd.Series) -> pd.Series:
    return np.power(10.0, x)  # formulaic's is x to the tenth


BUILT_IN: Mapping[str, object] = {**TRANSFORMS, "C": CategoricalCall, "exp10": _exp10, "lag": lag}


def is_built_in(name: str, value: object) -> bool:
    """Is this value formulaic's own transform of that name, which the caller has imported?"""
    return name in TRANSFORMS and value is TRANSFORMS[name]


def learns(function: object) -> bool:
    """Is this a transform such as `center` or `bs`, which learns from the data?"""
    return getattr(function, "__is_stateful_transform__", None) is True


class Node:
    """A node of a formula's syntax tree: an operator with its operands, or a leaf.

    Its ``kind`` is "operator", "lookup" for a column, "python" for code, or "literal".
    """

    def __init__(self, parsed: ASTNode | Token) -> None:
        self._operands = getattr(parsed, "args", ())
        if isinstance(parsed, ASTNode):
            self.text, self.kind = parsed.operator.symbol, "operator"
        else:
            self.text, self.kind = parsed.token, parsed.to_factor().eval_method.value

    @cached_property
    def operands(self) -> list[Node]:
        return [Node(each) for each in self._operands]


def syntax_tree(text: str, intercept: bool, shown: str) -> Node | None:
    """The syntax tree of a list of terms, or None if it is empty. Errors quote ``shown``."""
    parser = DefaultFormulaParser(include_intercept=intercept, feature_flags=set())
    try:
        tree = parser.get_ast(text)
    except Exception as error:  # formulaic lets syntax errors of several types through
        reason = str(error).split("\n")[0]
        raise InputError(f"Cannot read the terms {shown}: {reason}") from None
    return None if tree is None else Node(tree)


def linear_form(text: str, names: Sequence[str], shown: str) -> Array:
    """The multiplier of each name in a linear expression, and then its constant."""
    # formulaic cannot read a sign straight after an operator.
    text = re.sub(r"([-+*/])\s*([-+]\s*[\w.]+)", r"\1(\2)", text)
    try:
        found = LinearConstraints.from_spec(text, [*names, "unused"])
        return np.append(found.constraint_matrix[0, :-1], -found.constraint_values[0])
    except Exception as error:  # as above
        raise InputError(
            f"Cannot read {shown!r} as a linear expression, such as '2*x - w'. For other functions "
            "of the coefficients, use delta_method."
        ) from error


def unwrapped(value: object) -> CategoricalCall | ArrayLike | dict[Hashable, ArrayLike]:
    """A transform's result without formulaic's wrapper, as one column or a dict of them."""
    if isinstance(value, (pd.Series, CategoricalCall)) and not hasattr(value, "__wrapped__"):
        return value
    columns = as_columns(value)
    metadata = getattr(columns, "__formulaic_metadata__", None)
    columns = getattr(columns, "__wrapped__", columns)
    if metadata is not None and metadata.kind.value == "categorical":
        return pd.Categorical(columns)
    if not isinstance(columns, dict):
        return columns
    return {key: column for key, column in columns.items() if not str(key).startswith("__")}


def contrast_coding(
    levels: Sequence[Hashable], contrasts: object, reduced: bool
) -> tuple[Array, list[str]]:
    """The matrix of contrasts, with a row for each level, and its columns' suffixes."""
    coded = encode_contrasts(
        pd.Series(levels), contrasts, levels=levels, reduced_rank=reduced, output="numpy"
    )
    metadata = coded.__formulaic_metadata__
    suffixes = [metadata.get_format().format(name="", field=f) for f in metadata.column_names]
    return np.asarray(coded.__wrapped__, dtype=float).reshape(len(levels), -1), suffixes
