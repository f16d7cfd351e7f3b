"""A hint to the processor, for loops that visit large tables in no order.

Such a loop waits for memory at each step unless it asks ahead, and is then three times as slow.
"""

from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import lower_builtin, type_callable

AHEAD = 32  # steps of a loop
LINE = 8  # doubles that the processor fetches at once


def prefetch(array: np.ndarray, place: int) -> None:
    """Start to fetch the entry at this place in a contiguous array's memory. Any place is safe."""


@type_callable(prefetch)
def _typer(context: object) -> Callable[[types.Type, types.Type], types.Type]:
    return lambda array, place: types.none


@lower_builtin(prefetch, types.Array, types.Integer)
def _lower(
    context: BaseContext, b: ir.IRBuilder, signature: Signature, given: Sequence[ir.Value]
) -> ir.Value:
    data, word = context.make_array(signature.args[0])(context, b, given[0]).data, ir.IntType(32)
    place = context.cast(b, given[1], signature.args[1], types.intp)
    address = b.bitcast(b.gep(data, [place]), cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
    hint = cgutils.get_or_insert_function(b.module, kind, "llvm.prefetch.p0")
    b.call(hint, [address, word(0), word(3), word(1)])  # to read, into every cache, as data
    return context.get_dummy_value()
