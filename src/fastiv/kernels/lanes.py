"""A vector of `WIDTH` numbers, one for each of as many samples, and matrices of such vectors.

A kernel written for one sample then serves `WIDTH` of them, a *group*, with every instruction. No
operation mixes lanes, so a sample's bits depend on neither its lane nor its neighbours.

| name | is |
|---|---|
| `Lanes` | the vector, with arithmetic, `abs`, `sqrt` and `where`; a number fills every lane |
| a comparison | a mask for `where` and `any_lane`, with ``&``, ``|`` and ``~`` |
| `Matrix` | vectors by row and column: ``M[i, j]``, ``M.T`` and `corner`; it knows no size |

The first half of this file says what each does, in NumPy, and is what runs if the JIT is off. The
second half gives the same in LLVM, whose vectors suit any processor.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_builtin, lower_getattr, models, register_model, type_callable

from fastiv._types import Array, Mask

# Numba's cache is keyed by the same features, so stored code never has another width.
_FEATURES = numba.config.CPU_FEATURES
if _FEATURES is None:
    _FEATURES = binding.get_host_cpu_features().flatten()
WIDTH = 8 if "+avx512f" in _FEATURES else 4

type Lanes = Array


def empty(*shape: int) -> Array:
    """An array of vectors, of shape (*shape, WIDTH), none of which straddles two cache lines."""
    size = math.prod(shape) * WIDTH
    spare = np.empty(size + 7)
    return spare[-spare.ctypes.data % 64 // 8 :][:size].reshape(*shape, WIDTH)


def zeros(*shape: int) -> Array:
    (out := empty(*shape)).fill(0.0)
    return out


def group_count(samples: int) -> int:
    return -(-samples // WIDTH)


class Matrix:
    """A matrix in each lane: lane j has sample ``own[j]`` of values [sample, row, column]."""

    def __init__(self, values: Array, own: np.ndarray) -> None:
        self.values, self.own = values, own

    def __getitem__(self, place: tuple[int, int]) -> Lanes:
        return self.values[self.own, *place]

    def __setitem__(self, place: tuple[int, int], value: Lanes | float) -> None:
        self.values[self.own, *place] = value

    @property
    def T(self) -> Matrix:
        return Matrix(self.values.mT, self.own)


def packed(vectors: Array) -> Matrix:
    """The matrix in an array from `empty`, of shape (rows, columns, WIDTH)."""
    return Matrix(vectors.transpose(2, 0, 1), np.arange(WIDTH))


def gathered(samples: Array, group: int) -> Matrix:
    """A group's matrices in a C-contiguous array [sample, row, column]. It is slower than `packed`.

    Lanes beyond the last sample repeat it, so an array with one sample serves every group.
    """
    return Matrix(samples, np.minimum(group * WIDTH + np.arange(WIDTH), len(samples) - 1))


def shared(matrix: Array) -> Matrix:
    """One C-contiguous matrix of plain numbers, to be read alike in every lane."""
    return Matrix(matrix[None], np.zeros(WIDTH, dtype=int))


def corner(matrix: Matrix, row: int, column: int) -> Matrix:
    """The part of a matrix from this entry on."""
    return Matrix(matrix.values[:, row:, column:], matrix.own)


def full(value: float) -> Lanes:
    return np.full(WIDTH, value)


def sqrt(x: Lanes) -> Lanes:
    return np.sqrt(x)


def where(mask: Mask, chosen: Lanes | float, other: Lanes | float) -> Lanes:
    return np.where(mask, chosen, other)


def any_lane(mask: Mask) -> bool:
    return bool(mask.any())


class _Type(types.Type):
    """One of the types in `_FORMS`, as Numba knows it."""

    def __init__(self, kind: str) -> None:
        super().__init__(f"{kind} x {WIDTH}")
        self.kind = kind


_FLOAT, _INTEGER, _BITS = ir.DoubleType(), ir.IntType(64), ir.IntType(WIDTH)
_VECTOR = ir.VectorType(_FLOAT, WIDTH)
_VIEW = [_FLOAT.as_pointer(), _INTEGER, _INTEGER]  # the first entry; the steps down and across
_FORMS = {
    "lanes": _VECTOR,
    "mask": ir.VectorType(ir.IntType(1), WIDTH),
    "packed": ir.LiteralStructType(_VIEW),
    "shared": ir.LiteralStructType([*_VIEW, _INTEGER]),  # with one step for all the lanes
    "gathered": ir.LiteralStructType(_VIEW + [_INTEGER] * WIDTH),  # with the step to each lane
}
_LANES, _MASK, _PACKED, _SHARED, _GATHERED = map(_Type, _FORMS)
register_model(_Type)(lambda manager, own: models.PrimitiveModel(manager, own, _FORMS[own.kind]))

type Emitter = Callable[..., ir.Value | None]  # takes an `ir.IRBuilder` and the arguments


def _define(function: Callable[..., object], result: types.Type | None, emit: Emitter) -> None:
    """Teach Numba a function of these types. Its result is by default like its first argument."""
    is_ours = function.__module__ == __name__

    def typer(*given: types.Type) -> types.Type | None:
        applies = is_ours or any(isinstance(each, _Type) for each in given)
        return (result or given[0]) if applies else None

    def lower(
        context: BaseContext, b: ir.IRBuilder, signature: Signature, given: Sequence[ir.Value]
    ) -> ir.Value:
        def plain(value: ir.Value, kind: types.Type) -> object:
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, b, value)
                return array.data, *cgutils.unpack_tuple(b, array.shape)
            if isinstance(kind, types.BaseTuple):
                return tuple(map(plain, cgutils.unpack_tuple(b, value), kind, strict=True))
            is_integer = isinstance(kind, types.Integer)
            return context.cast(b, value, kind, types.int64) if is_integer else value

        found = emit(b, *map(plain, given, signature.args, strict=True))
        return context.get_dummy_value() if found is None else found

    type_callable(function)(lambda _: functools.wraps(function)(typer))  # for its parameters
    anything = types.VarArg(types.Any)
    for pattern in [(anything,)] if is_ours else [(_Type, anything), (types.Number, _Type)]:
        lower_builtin(function, *pattern)(lower)


def _joined(b: ir.IRBuilder, kind: ir.Type, parts: Sequence[ir.Value]) -> ir.Value:
    """A vector or a view from its parts."""
    out = ir.Constant(kind, ir.Undefined)
    for j, part in enumerate(parts):
        is_vector = isinstance(kind, ir.VectorType)
        out = (
            b.insert_element(out, part, _INTEGER(j)) if is_vector else b.insert_value(out, part, j)
        )
    return out


def _parts(b: ir.IRBuilder, view: ir.Value) -> list[ir.Value]:
    return [b.extract_value(view, j) for j in range(len(view.type.elements))]


def _vector(b: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """A vector itself, or a number in every lane."""
    if x.type == _VECTOR:
        return x
    return _joined(b, _VECTOR, [x if x.type == _FLOAT else b.sitofp(x, _FLOAT)] * WIDTH)


def _arithmetic(instruction: str) -> Emitter:
    # Products and sums may be fused, but not reordered.
    return lambda b, *x: getattr(b, instruction)(*(_vector(b, v) for v in x), flags=["contract"])


def _comparison(sign: str) -> Emitter:
    return lambda b, x, y: b.fcmp_ordered(sign, _vector(b, x), _vector(b, y))


def _intrinsic(name: str) -> Emitter:
    kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.{name}.v{WIDTH}f64"
    return lambda b, x: b.call(cgutils.get_or_insert_function(b.module, kind, name), [x])


def _packed(b: ir.IRBuilder, array: Sequence[ir.Value]) -> ir.Value:
    data, _, columns, _ = array
    return _joined(b, _FORMS["packed"], [data, b.mul(columns, _INTEGER(WIDTH)), _INTEGER(WIDTH)])


def _shared(b: ir.IRBuilder, array: Sequence[ir.Value]) -> ir.Value:
    data, _, columns = array
    return _joined(b, _FORMS["shared"], [data, columns, _INTEGER(1), _INTEGER(0)])


def _gathered(b: ir.IRBuilder, array: Sequence[ir.Value], group: ir.Value) -> ir.Value:
    data, count, rows, columns = array
    last, steps = b.sub(count, _INTEGER(1)), []
    for lane in range(WIDTH):
        sample = b.add(b.mul(group, _INTEGER(WIDTH)), _INTEGER(lane))
        sample = b.select(b.icmp_signed("<", sample, last), sample, last)
        steps.append(b.mul(sample, b.mul(rows, columns)))
    return _joined(b, _FORMS["gathered"], [data, columns, _INTEGER(1), *steps])


def _corner(b: ir.IRBuilder, view: ir.Value, row: ir.Value, column: ir.Value) -> ir.Value:
    first, down, across, *_ = _parts(b, view)
    return b.insert_value(view, b.gep(first, [b.add(b.mul(row, down), b.mul(column, across))]), 0)


def _load(b: ir.IRBuilder, view: ir.Value, place: Sequence[ir.Value]) -> ir.Value:
    first, _, _, *steps = _parts(b, _corner(b, view, *place))
    if len(steps) == 1:
        return _vector(b, b.load(first))
    if steps:
        return _joined(b, _VECTOR, [b.load(b.gep(first, [step])) for step in steps])
    return b.load(b.bitcast(first, _VECTOR.as_pointer()), align=8)


def _store(b: ir.IRBuilder, view: ir.Value, place: Sequence[ir.Value], x: ir.Value) -> None:
    (first, _, _, *steps), x = _parts(b, _corner(b, view, *place)), _vector(b, x)
    for lane, step in enumerate(steps):
        b.store(b.extract_element(x, _INTEGER(lane)), b.gep(first, [step]))
    if not steps:
        b.store(x, b.bitcast(first, _VECTOR.as_pointer()), align=8)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _Type

    def resolve_T(self, own: _Type) -> _Type:
        return own


@lower_getattr(_Type, "T")
def _transposed(context: BaseContext, b: ir.IRBuilder, own: _Type, view: ir.Value) -> ir.Value:
    first, down, across, *steps = _parts(b, view)
    return _joined(b, view.type, [first, across, down, *steps])


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _LANES, _arithmetic(_instruction))
    _define(getattr(operator, f"i{_name}"), _LANES, _arithmetic(_instruction))
_define(operator.neg, _LANES, _arithmetic("fneg"))
_define(operator.lt, _MASK, _comparison("<"))
_define(operator.gt, _MASK, _comparison(">"))
_define(operator.and_, _MASK, ir.IRBuilder.and_)
_define(operator.or_, _MASK, ir.IRBuilder.or_)
_define(operator.invert, _MASK, ir.IRBuilder.not_)
_define(operator.getitem, _LANES, _load)
_define(operator.setitem, types.none, _store)
_define(abs, _LANES, _intrinsic("fabs"))
_define(sqrt, _LANES, _intrinsic("sqrt"))
_define(full, _LANES, _vector)
_define(where, _LANES, lambda b, mask, x, y: b.select(mask, _vector(b, x), _vector(b, y)))
_define(any_lane, types.boolean, lambda b, mask: cgutils.is_not_null(b, b.bitcast(mask, _BITS)))
_define(packed, _PACKED, _packed)
_define(shared, _SHARED, _shared)
_define(gathered, _GATHERED, _gathered)
_define(corner, None, _corner)
