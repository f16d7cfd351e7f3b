"""Reading linear constraints on named coefficients, from text or from a matrix."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fastiv._errors import InputError, finite_vector, unknown
from fastiv._types import Array

type ConstraintsLike = str | Sequence[str] | Mapping[str, float] | ArrayLike

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_END = r"(?![\w.(\[:`])"
_WORD = r"(?:(?:`[^`]*`|[^-+*/=,\s()])(?:\([^()]*\))?)+"


class Constraints(NamedTuple):
    """The constraints ``matrix @ coefficients = values``, with a label for each row."""

    matrix: Array
    values: Array
    labels: list[str]


def read_constraints(
    given: ConstraintsLike, values: ArrayLike | None, names: Sequence[str]
) -> Constraints:
    """The constraints in any form that `Result.wald_test` takes, on coefficients so named."""
    if isinstance(given, Mapping):
        if values is not None:
            raise InputError("A dict of constraints holds their values, so give no others.")
        values, given = list(given.values()), list(given)
    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, (list, tuple, pd.Index)) and all(isinstance(t, str) for t in texts):
        found = _from_text(", ".join(map(str, texts)), names)
    else:
        matrix = _matrix(given, names)
        found = Constraints(matrix, np.zeros(len(matrix)), list(map(str, range(len(matrix)))))
    if values is None:
        return found
    extra = finite_vector("values", np.ravel(values))
    if len(extra) not in (1, len(found.values)):
        raise InputError(f"There are {len(extra)} values, for {len(found.values)} constraints.")
    return found._replace(values=found.values + extra)


def _matrix(given: object, names: Sequence[str]) -> Array:
    """A checked matrix with a column for each coefficient. A frame is matched by name."""
    if isinstance(given, pd.Series):
        given = given.to_frame().T
    if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        for name in given.columns.difference(names):
            raise unknown("coefficient", name, names)
        given = given.reindex(columns=list(names), fill_value=0.0)
    try:
        matrix = np.atleast_2d(np.asarray(given, dtype=float))
    except TypeError, ValueError:
        raise InputError("Expected text such as 'x = 2, w = 1', or a matrix of numbers.") from None
    if matrix.shape[1:] != (len(names),) or not len(matrix) or not np.isfinite(matrix).all():
        raise InputError(
            f"The matrix must be finite, with a column for each of the {len(names)} coefficients. "
            f"Its shape is {matrix.shape}."
        )
    return matrix


def _from_text(text: str, names: Sequence[str]) -> Constraints:
    """The constraints in text such as ``"x = 2, w - v = 1"``."""
    from fastiv._read.formula.formulaic_api import linear_form  # slow to import

    # Names may hold any sign, so the parser sees c0, c1, ... in their place.
    plain, used = _with_aliases(text, names)
    aliases = [f"c{j}" for j in used]
    rows: list[Array] = []
    labels: list[str] = []
    for equation in plain.split(","):
        shown = re.sub(r"c(\d+)", lambda match: names[int(match[1])], equation.strip())
        sides = re.split("==?", equation)
        if not all(side.strip() for side in sides):
            raise InputError(f"A constraint, or one of its sides, is empty in {text!r}.")
        forms = [linear_form(side, aliases, shown) for side in sides]
        # a = b = 0 is two constraints.
        own = [left - right for left, right in itertools.pairwise(forms)] or forms
        rows, labels = rows + own, labels + [shown] * len(own)
    matrix, table = np.zeros((len(rows), len(names))), np.array(rows)
    if not np.isfinite(table).all():
        raise InputError(f"The numbers in {text!r} must be finite.")
    matrix[:, used] = table[:, :-1]
    return Constraints(matrix, -table[:, -1], labels)


def _with_aliases(text: str, names: Sequence[str]) -> tuple[str, list[int]]:
    """The text with an alias for each name, and the positions of those names."""
    exact, squeezed = {name: j for j, name in enumerate(names)}, _squeezed(text)
    loose = {key: j for name, j in exact.items() if (key := _squeezed(name)) in squeezed}
    # A name that reads as a number or as arithmetic needs its backticks.
    bare = [
        _pattern(key)
        for key in sorted(loose, key=len, reverse=True)
        if key and not re.search(rf"^{_NUMBER}$|[-+*/=,]", re.sub(r"(?<=\w)[(\[].*[)\]]", "", key))
    ]
    known, used = "|".join(bare) or "(?!)", set()

    def alias(match: re.Match[str]) -> str:
        if match["number"]:  # the parser reads no exponents
            return np.format_float_positional(min(float(match[0]), 1e308), trim="-")
        name = match[0].strip("`")
        j = exact.get(name, loose.get(_squeezed(name)))
        if j is None:
            raise unknown("coefficient", name, names)
        used.add(j)
        return f"c{j}"

    pattern = rf"`[^`]*`{_END}|(?:{known}){_END}|(?P<number>{_NUMBER}){_END}|{_WORD}"
    return re.sub(pattern, alias, text), sorted(used)


def _pattern(squeezed: str) -> str:
    """A regular expression for every spelling of a name, with any spaces and backticks."""
    letters = r"[\s`]*".join("['\"]" if each == "'" else re.escape(each) for each in squeezed)
    return f"`?{letters}`?" if set(squeezed) & set(":([") else letters


def _squeezed(text: str) -> str:
    """The text without spaces or backticks, and with one kind of quotation mark.

    Names are compared in this form, since a formula respells ``I(x**2)`` as ``I(x ** 2)``.
    """
    return re.sub(r"[\s`]", "", text).replace('"', "'")
