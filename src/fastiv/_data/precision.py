"""How much rounding a column suffered when it was stored. Rank is judged at that precision."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from fastiv._data.expressions import Scope
from fastiv._data.terms import Expression
from fastiv._data.values import as_numbers, rounding_of


def factor_roundings(expressions: Sequence[Expression], scope: Scope) -> dict[Expression, float]:
    """The relative rounding of the factors that are made from coarsely stored columns."""
    reads = {each: set(scope.columns_of(each).values()) for each in expressions}
    readers = Counter(name for names in reads.values() for name in names)
    curved = {name for e, names in reads.items() if not scope.is_row_wise(e) for name in names}
    roundings = {}
    for name, count in readers.items():
        column = scope.frame[name]
        if column.dtype.kind != "f" or getattr(column.dtype, "itemsize", 8) == 8:
            continue
        values = as_numbers(column, name)
        some = values[:: len(values) // 1000 + 1].astype(float)
        some = some[np.isfinite(some)]
        # The powers of a number far from zero are nearly collinear, but share its rounding.
        if (count > 1 or name in curved) and len(some) and abs(some.mean()) > 3 * some.std():
            continue
        roundings[name] = rounding_of(values[:, None]).item()
    found = {e: max((roundings.get(name, 0.0) for name in reads[e]), default=0.0) for e in reads}
    return {expression: rounding for expression, rounding in found.items() if rounding}
