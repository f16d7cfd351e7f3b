"""NumPy's default stream of normals, bit for bit: `SeedSequence`, PCG64 and the ziggurat.

The ``state`` of a PCG64 is four words: the low and high halves of its 128-bit position, and those
of its increment. Nothing calls these kernels with the JIT off, when NumPy's own draws are used.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic
from numpy.typing import NDArray

from fastiv.kernels.compile import batch_kernel

type Words = NDArray[np.uint64]

try:
    from numba.np.random._constants import fi_double, ki_double, wi_double
except ImportError:  # they are private. Without them the draws fail their check, and are not used
    fi_double, ki_double, wi_double = np.ones((3, 256))

# The ziggurat has 256 layers. A ninth bit gives the sign, which a table supplies without a branch.
_WIDTHS = np.concatenate([wi_double, -wi_double])
_INNER = np.tile(ki_double, 2).astype(np.int64)  # smaller sizes lie wholly under the density
_HEIGHTS = fi_double
_TAIL, _INVERSE_TAIL = 3.6541528853610088, 0.27366123732975828  # where the lowest layer ends

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_POOL = 4  # the 32-bit words into which a `SeedSequence` mixes its entropy
_MASK = 0xFFFFFFFF


@intrinsic
def _step(
    _: object, low: types.Type, high: types.Type, step_low: types.Type, step_high: types.Type
) -> tuple[Signature, Callable[..., ir.Value]]:
    """One step of PCG64, in 128-bit arithmetic, which Numba lacks.

    It gives the halves of the new position, and 64 random bits as a signed integer.
    """

    def build(
        context: BaseContext, code: ir.IRBuilder, signature: Signature, halves: Sequence[ir.Value]
    ) -> ir.Value:
        word, wide = ir.IntType(64), ir.IntType(128)
        position, increment = (
            code.or_(code.zext(low, wide), code.shl(code.zext(high, wide), wide(64)))
            for low, high in (halves[:2], halves[2:])
        )
        position = code.add(code.mul(position, wide(_MULTIPLIER)), increment)
        low, high = code.trunc(position, word), code.trunc(code.lshr(position, wide(64)), word)
        rotate = code.module.declare_intrinsic(
            "llvm.fshr", [word], ir.FunctionType(word, [word] * 3)
        )
        folded = code.xor(low, high)
        bits = code.call(rotate, [folded, folded, code.lshr(high, word(58))])
        return context.make_tuple(code, signature.return_type, [low, high, bits])

    half = types.uint64
    return types.Tuple([half, half, types.int64])(half, half, half, half), build


@batch_kernel
def restart(state: Words, spare: Words, entropy: NDArray[np.int64], last: int) -> None:
    """Seed a PCG64 as `SeedSequence` does from the 32-bit words of ``entropy``.

    Overwritten are ``state`` (4,); ``spare`` (1,), the unused half of the last 64 bits; and the
    last place of ``entropy``, by ``last``.
    """
    entropy[-1] = last
    count, factor = len(entropy), 0x43B0D7E5
    # The pool is kept in `state`. Round -1 fills it, the next four mix each of its words into the
    # others, and later ones mix in the entropy that it had no room for.
    for source in range(-1, count if count > _POOL else _POOL):
        for j in range(_POOL):
            if source == j:
                continue
            if source < 0:
                word = entropy[j] if j < count else 0
            else:
                word = np.int64(state[source]) if source < _POOL else entropy[source]
            word ^= factor
            factor = factor * 0x931E8875 & _MASK
            word = word * factor & _MASK
            word ^= word >> 16
            if source >= 0:
                word = (0xCA01F9DD * np.int64(state[j]) - 0x4973F715 * word) & _MASK
                word ^= word >> 16
            state[j] = word

    pool, factor = (state[0], state[1], state[2], state[3]), 0x8B51F9DD
    for j in range(8):
        word = np.int64(pool[j % _POOL]) ^ factor
        factor = factor * 0x58F38DED & _MASK
        word = word * factor & _MASK
        state[j // 2] = np.int64(state[j // 2] >> 32) | (word ^ word >> 16) << 32

    step_low, step_high = state[3] << 1 | 1, state[2] << 1 | state[3] >> 63
    low = np.uint64(step_low) + state[1]
    high = np.uint64(step_high) + state[0] + np.uint64(low < state[1])
    state[0], state[1], _ = _step(low, high, step_low, step_high)
    state[2], state[3], spare[0] = step_low, step_high, 0


@batch_kernel
def fill_normal(state: Words, out: NDArray[np.float64], loc: float, scale: float) -> None:
    """Draw ``loc + scale * z`` for each place of ``out`` (n,). It and ``state`` are overwritten."""
    low, high, step_low, step_high = state[0], state[1], state[2], state[3]
    for i in range(len(out)):
        while True:
            low, high, bits = _step(low, high, step_low, step_high)
            size = bits >> 9 & (2**52 - 1)
            z = size * _WIDTHS[bits & 511]
            if size < _INNER[bits & 511]:  # as 98.5% are
                break
            layer = bits & 255
            low, high, bits = _step(low, high, step_low, step_high)
            u = (bits >> 11 & (2**53 - 1)) * 2.0**-53
            if layer:
                height = (_HEIGHTS[layer - 1] - _HEIGHTS[layer]) * u + _HEIGHTS[layer]
                if height < math.exp(-0.5 * z * z):
                    break
                continue
            while True:  # Marsaglia's method for the tail
                excess = -_INVERSE_TAIL * math.log1p(-u)
                low, high, bits = _step(low, high, step_low, step_high)
                if -2 * math.log1p(-(bits >> 11 & (2**53 - 1)) * 2.0**-53) > excess * excess:
                    break
                low, high, bits = _step(low, high, step_low, step_high)
                u = (bits >> 11 & (2**53 - 1)) * 2.0**-53
            z = -(_TAIL + excess) if size & 256 else _TAIL + excess
            break
        out[i] = loc + scale * z
    state[0], state[1] = low, high
