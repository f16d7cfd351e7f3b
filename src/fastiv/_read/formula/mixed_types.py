"""Warnings about columns that a reader of text files has typed differently in different rows.

``read_csv`` types each chunk by itself, and so each stretch of a long file. Labels can be matched
across types, but only the user knows which type the code of a formula expects.
"""

import ast
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import pandas as pd

from fastiv._errors import InputWarning
from fastiv._read import text
from fastiv._read.formula.expressions import Scope
from fastiv._read.formula.grammar import ParsedFormula
from fastiv._read.formula.terms import function_name

_TAKE_ANY_TYPE = ("C", "to_numeric")
_MOST_WORDS = 1000  # that are kept of one column, so that memory does not grow with the rows


class Forms(NamedTuple):
    """Examples of the forms that a column's values take in some rows."""

    words: tuple[str, ...]
    others: tuple[Hashable, ...]  # at most one value that is neither text nor missing

    @classmethod
    def of(cls, column: pd.Series) -> Forms:
        values = column.dropna()
        if values.dtype.kind not in "OU":
            return cls((), tuple(values.iloc[:1].tolist()))
        if pd.api.types.infer_dtype(values) == "string":
            return cls(tuple(values.unique()[:_MOST_WORDS]), ())
        words = dict.fromkeys(each for each in values if isinstance(each, str))
        other = next((each for each in values if not isinstance(each, str)), None)
        return cls(tuple(words)[:_MOST_WORDS], () if other is None else (other,))

    def merged(self, other: Forms) -> Forms:
        words = tuple(dict.fromkeys(self.words + other.words))
        return Forms(words[:_MOST_WORDS], self.others or other.others)

    def clash(self) -> tuple[Hashable, Hashable] | None:
        """A value beside text, or two spellings of one value, as Dask makes "1.0" of "1"."""
        if self.words and self.others:
            return self.others[0], text.odd_one(self.words)
        first: dict[Hashable, str] = {}
        for word in self.words:
            value = text.as_read(word)
            if value is not None and first.setdefault(value, word) != word:
                return first[value], word
        return None


def columns_in_code(parsed: ParsedFormula, scope: Scope) -> list[str]:
    """The columns whose type may change what the formula's code makes of them."""
    found = []
    for expression in (*parsed.expressions, *(e for term in parsed.absorbed for e in term)):
        if expression.is_column:
            continue
        columns, nodes = scope.columns_of(expression), list(ast.walk(expression.code.tree()))
        calls = [node for node in nodes if isinstance(node, ast.Call) and node.args]
        safe = [call.args[0] for call in calls if function_name(call.func) in _TAKE_ANY_TYPE]
        names = [node.id for node in nodes if isinstance(node, ast.Name) and node not in safe]
        found += [columns[name] for name in names if name in columns]
    return list(dict.fromkeys(found))


def clash_cautions(forms: Mapping[str, Forms]) -> list[Warning]:
    """A warning for each of these columns that has its values in more than one form."""
    return [
        InputWarning(
            f"{name!r} has values in two forms, such as {clash[0]!r} and {clash[1]!r}. Code in the "
            "formula treats the forms differently, so the estimates may be wrong. Give the column "
            f"one type, as with read_csv(..., dtype={{{name!r}: str}})."
        )
        for name, each in forms.items()
        if (clash := each.clash())
    ]


def lost_spelling_cautions(labels: pd.Index, name: str) -> list[Warning]:
    """A warning if the labels of all the chunks are numbers in some and words in others."""
    forms = Forms.of(labels.to_series())
    if not (forms.words and forms.others and isinstance(forms.others[0], (int, float))):
        return []
    return [
        InputWarning(
            f"{name!r} has both numbers and text as labels, such as {forms.others[0]!r} and "
            f"{forms.words[0]!r}. Where they were read as numbers, codes such as 1.1 and 1.10 have "
            "become one. Read the column as text, as with read_csv's dtype=."
        )
    ]


def mixed_type_cautions(parsed: ParsedFormula, scope: Scope) -> list[Warning]:
    """The warnings for a whole frame, in which only a column of objects can mix types."""
    mixed = [
        name
        for name, column in scope.frame.columns_read.items()
        if column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed")
    ]
    names = [name for name in columns_in_code(parsed, scope) if name in mixed] if mixed else []
    return clash_cautions({name: Forms.of(scope.frame[name]) for name in names})
