"""How much rounding a column suffered when it was stored. Rank is judged at that precision."""

from collections import Counter

import numpy as np

from fastiv._read.formula.encoding import Factors
from fastiv._read.formula.expressions import Scope
from fastiv._read.formula.factors import Numeric
from fastiv._read.formula.grammar import ParsedFormula
from fastiv._read.formula.terms import Expression
from fastiv._read.values import as_numbers, rounding_of

_FAR = 3.0  # standard deviations from zero


def factor_roundings(
    parsed: ParsedFormula, factors: Factors, scope: Scope, is_whole: bool
) -> dict[Expression, float]:
    """The relative rounding of the factors that are made from coarsely stored columns."""
    reads = {each: set(scope.columns_of(each).values()) for each in parsed.expressions}
    readers = Counter(name for names in reads.values() for name in names)
    short = {
        name: as_numbers(column, name)
        for name in readers
        if (column := scope.frame[name]).dtype.kind == "f"
        and getattr(column.dtype, "itemsize", 8) < 8
    }
    if not short:
        return {}
    # Powers and products of numbers far from zero are nearly collinear, but share their rounding.
    centred = {
        name for name in short for e in reads if e.text in (f"center({name})", f"scale({name})")
    }
    centred = centred if is_whole else set()  # a chunk does not know the whole column's spread
    curved = {name for e in reads if not scope.is_row_wise(e) for name in reads[e]} - centred
    for term in (*parsed.endogenous, *parsed.controls, *parsed.instruments):
        numbers = {e: f for e in term if len(term) > 1 and isinstance(f := factors[e], Numeric)}
        far = [e for e, factor in numbers.items() if _distance_from_zero(factor.values) > _FAR]
        curved.update(name for e in far if len(far) > 1 for name in reads[e])
    roundings = {}
    for name, values in short.items():
        distance, is_alone = _distance_from_zero(values), readers[name] == 1 and name not in curved
        if is_alone or distance <= _FAR:
            # Centring shrinks a column, and not its rounding.
            growth = np.hypot(distance, 1.0) if is_alone and name in centred else 1.0
            roundings[name] = float(rounding_of(values[:, None]).item() * growth)
    found = {e: max((roundings.get(name, 0.0) for name in reads[e]), default=0.0) for e in reads}
    return {expression: rounding for expression, rounding in found.items() if rounding}


def _distance_from_zero(values: np.ndarray) -> float:
    """How many standard deviations the mean lies from zero; 0 if the values do not vary."""
    some = values[:: len(values) // 1000 + 1].astype(float)
    some = some[np.isfinite(some)]
    return float(abs(some.mean()) / some.std()) if len(some) and np.ptp(some) > 0 else 0.0
