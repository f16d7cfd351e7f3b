"""Every use of formulaic.

It parses terms, decides which factors lose a level, and supplies transforms and contrasts.
Its own model matrices are not used: they take seconds where index arithmetic takes milliseconds.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.parser import DefaultFormulaParser
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import encode_contrasts
from formulaic.utils.cast import as_columns
from formulaic.utils.stateful_transforms import stateful_eval

from fastiv._errors import InputError
from fastiv._types import Array

BUILT_IN = frozenset(TRANSFORMS)


def parse_terms(text: str, intercept: bool) -> list[list[tuple[str, str]]]:
    """The terms in written order, each a list of (expression, "lookup"/"python"/"literal")."""
    parser = DefaultFormulaParser(include_intercept=intercept, feature_flags=set())
    try:
        terms = Formula(text, _parser=parser, _ordering="none")
        return [[(f.expr, f.eval_method.value) for f in term.factors] for term in terms]
    except Exception as error:  # formulaic lets syntax errors of several types through
        reason = str(error).split("\n")[0]
        raise InputError(f"Cannot read the terms {text.strip()!r}: {reason}") from None


@functools.lru_cache(maxsize=64)
def full_rank_coding(
    terms: tuple[tuple[int, ...], ...], spans_intercept: tuple[bool, ...]
) -> list[list[list[tuple[int, bool]]]]:
    """Expand each term into products of (factor, does it lose a level?), without redundancy.

    The answer depends only on which factors span the intercept, so two made-up rows suffice.
    """
    rows = {
        f"f{j}": pd.Categorical([0, 1]) if spans else [1.0, 2.0]
        for j, spans in enumerate(spans_intercept)
    }
    labels = [":".join(f"f{j}" for j in term) or "1" for term in terms]
    matrix = Formula(labels, _ordering="none").get_model_matrix(pd.DataFrame(rows), output="numpy")
    return [
        [
            [(int(scoped.factor.expr[1:]), scoped.reduced) for scoped in product.factors]
            for product in encoded.scoped_terms
        ]
        for encoded in matrix.model_spec.structure
    ]


def evaluate(expression: str, names: Mapping[str, Any], state: dict[str, Any]) -> Any:
    """One column, or a dict of them. Transforms such as `center` keep their ``state``."""
    value = stateful_eval(expression, {**TRANSFORMS, **names}, {}, state, ModelSpec(formula=[]))
    columns = as_columns(value)
    metadata = getattr(columns, "__formulaic_metadata__", None)
    columns = getattr(columns, "__wrapped__", columns)
    if metadata is not None and metadata.kind.value == "categorical":
        return pd.Categorical(columns)
    if not isinstance(columns, dict):
        return columns
    return {key: column for key, column in columns.items() if not str(key).startswith("__")}


def contrast_coding(
    levels: Sequence[Any], contrasts: Any, reduced: bool
) -> tuple[Array, list[str]]:
    """One row for each level, and the suffixes that name the columns."""
    coded = encode_contrasts(
        pd.Series(levels), contrasts, levels=levels, reduced_rank=reduced, output="numpy"
    )
    metadata = coded.__formulaic_metadata__
    suffixes = [metadata.get_format().format(name="", field=f) for f in metadata.column_names]
    return np.asarray(coded.__wrapped__, dtype=float).reshape(len(levels), -1), suffixes
