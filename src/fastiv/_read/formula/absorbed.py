"""Reading the fixed effects, which stand after the bar of a formula."""

import ast
import functools
from collections.abc import Sequence

import pandas as pd

from fastiv._algebra.storage.groups import Groups
from fastiv._errors import InputError
from fastiv._read.formula.expressions import Scope
from fastiv._read.formula.factors import Evaluator
from fastiv._read.formula.terms import Expression, Term, function_name, term_name
from fastiv._read.labels import Labels
from fastiv._read.values import as_numbers, is_numeric, missing_rows


def read_effects(
    terms: Sequence[Term], evaluator: Evaluator
) -> tuple[dict[str, pd.Series], dict[Expression, Labels]]:
    """Add the groups of each absorbed term to the evaluator's mask.

    Returns the columns of the terms that are one factor, and the coded labels of every factor.
    """
    mask = evaluator.mask
    single: dict[str, pd.Series] = {}
    coded: dict[Expression, Labels] = {}
    for term in terms:
        _refuse_slopes(term, evaluator.scope)
        columns = {expression: _labels(expression, evaluator) for expression in term}
        bare = [e.text for e, column in columns.items() if e.is_column and is_numeric(column)]
        if bare and any(expression.text.startswith("C(") for expression in term):
            raise InputError(
                f"Slopes cannot be absorbed. Make {term_name(term)} a control, or write "
                f"C({bare[0]}) if it holds labels."
            )
        coded |= {e: mask.labels(column, e.text) for e, column in columns.items()}
        mask.effects.append(functools.reduce(Groups.crossed, [coded[e].groups for e in columns]))
        single |= {term_name(term): columns[term[0]]} if len(term) == 1 else {}
    return single, coded


def _labels(expression: Expression, evaluator: Evaluator) -> pd.Series:
    """The column of labels that an absorbed factor gives. Fractions need ``C()``."""
    value, name = evaluator.value(expression), expression.text
    if name not in value.columns:
        raise InputError(f"{name!r} does not give one value for each row.")
    column = value.columns[name]
    if column.dtype.kind == "f":
        numbers = as_numbers(column, name)
        missing_rows(numbers[:, None], [name])
        if value.declared is None and (numbers % 1 > 0).any():
            raise InputError(
                f"{name!r} has fractions, and only labels can be absorbed. Make it a control, or "
                "wrap it in C() if its values are labels."
            )
    return column


def _refuse_slopes(term: Term, scope: Scope) -> None:
    """Raise an error for a varying slope in fixest's spelling, ``unit[t]``.

    It is valid Python, and would otherwise look one column up in the other.
    """
    last = term[-1]
    tree, columns = None if last.is_column else last.code.tree(), scope.columns_of(last)
    if not isinstance(tree, ast.Subscript):
        return
    base = tree.value
    if isinstance(base, ast.Call) and function_name(base.func) == "C" and base.args:
        base = base.args[0]
    if isinstance(base, ast.Name) and base.id in columns:
        units = [*(each.text for each in term[:-1]), columns[base.id]]
        names = (getattr(node, "id", "") for node in ast.walk(tree.slice))
        slopes = [columns[name] for name in names if name in columns]
        dummies = ":".join(f"C({unit})" for unit in units)
        controls = " + ".join(f"{dummies}:{slope}" for slope in slopes or ["t"])
        raise InputError(
            f"Slopes cannot be absorbed. For {term_name(term)}, absorb {':'.join(units)} and write "
            f"{controls} among the controls."
        )
