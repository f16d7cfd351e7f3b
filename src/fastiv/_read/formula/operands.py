"""Columns as the code in a formula sees them, with arithmetic that is safe for every type."""

import copy
import operator
from collections.abc import Callable

import numpy as np
import pandas as pd

from fastiv._read.formula.lags import noted
from fastiv._read.frames import safe_from_edits
from fastiv._read.values import as_numbers, is_numeric
from fastiv._types import Array, Indices

_LOGICAL = {np.invert, np.logical_not, np.logical_and, np.logical_or, np.logical_xor}
_LOGICAL |= {np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.minimum, np.maximum}


class Operand(pd.Series):
    """A Series in which integers do not overflow, and booleans and dummies are interchangeable.

    These are methods, so that they also hold inside the user's own functions. For the same
    reason it is the column that notes when its rows are shifted.
    """

    @property
    def _constructor(self) -> type[Operand]:
        return Operand

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> object:
        if ufunc in (np.square, np.reciprocal):
            inputs = tuple(_ints_as_floats(_bools_as_numbers(each)) for each in inputs)
        elif ufunc not in _LOGICAL:  # the logarithm of a boolean would be a float16
            inputs = tuple(map(_bools_as_numbers, inputs))
        return super().__array_ufunc__(ufunc, method, *inputs, **options)

    def __invert__(self) -> pd.Series:
        return pd.Series.__invert__(_dummies_as_bools(self))

    def diff(self, periods: int = 1) -> pd.Series:
        found = pd.Series.diff(_bools_as_numbers(self), periods)
        return noted(found, lambda values: pd.Series(values).diff(periods))

    def shift(self, *arguments: object, **options: object) -> pd.Series:
        def again(values: Array) -> pd.Series:
            return pd.Series(values, self.index).shift(*arguments, **options)

        return noted(super().shift(*arguments, **options), again)

    def rolling(self, *arguments: object, **options: object) -> object:
        noted(self[:0])  # which rows it leaves empty is not known yet
        return super().rolling(*arguments, **options)

    def groupby(self, *arguments: object, **options: object) -> object:
        grouped = super().groupby(*arguments, **options)
        twin = copy.copy(grouped)  # so that no object refers to itself

        def shift(*arguments: object, **options: object) -> pd.Series:
            def codes() -> Indices:
                return twin.ngroup().to_numpy()

            def again(values: Array) -> pd.Series:
                return pd.Series(values, self.index).groupby(codes()).shift(*arguments, **options)

            return noted(twin.shift(*arguments, **options), again, codes)

        grouped.shift = shift
        return grouped

    def cumprod(self, *arguments: object, **options: object) -> pd.Series:
        return pd.Series.cumprod(_ints_as_floats(self), *arguments, **options)

    def prod(self, *arguments: object, **options: object) -> object:
        return pd.Series.prod(_ints_as_floats(self), *arguments, **options)

    def dot(self, other: object) -> object:
        return pd.Series.dot(_ints_as_floats(_bools_as_numbers(self)), other)


def calculate(sign: str, left: object, right: object) -> object:
    """Apply the operator named ``sign``, as a formula wrote it, without integer overflow.

    An `Operand` guards itself, but an array, as from np.where, has no methods to do so.
    """
    operation = getattr(operator, sign)
    is_guarded = isinstance(left, Operand) or isinstance(right, Operand)
    if is_guarded or not any(hasattr(each, "dtype") for each in (left, right)):
        return operation(left, right)
    return _without_overflow(operation, sign, left, right)


def negated(value: object) -> object:
    """Minus the value, where booleans count as 0 and 1."""
    return operator.neg(_bools_as_numbers(value))  # type: ignore[arg-type]


def _without_overflow(
    operation: Callable[[object, object], object], sign: str, left: object, right: object
) -> object:
    """Apply an operation in integers if they can hold the result, and otherwise in floats."""
    if not {_kind(left), _kind(right)} <= {"i", "u", "b"} or "truediv" in sign:
        return operation(left, right)
    rough = operation(_ints_as_floats(left), _ints_as_floats(right))
    values = as_numbers(rough, "")
    if (np.abs(values) > 9e18).any() or ("pow" in sign and (values % 1 > 0).any()):
        return rough
    try:
        exact = operation(left, right)
    except ValueError, ArithmeticError:  # a negative power, or a huge constant
        return rough
    # Nullable integers make 0 of a remainder by 0.
    return rough if "mod" in sign and (np.isnan(values) & pd.notna(exact)).any() else exact


def operand(column: pd.Series) -> Operand:
    """The column as an `Operand` of the widest type of its kind.

    Integers stay integers, also beside a gap.
    """
    if is_numeric(column):
        kind = column.dtype.kind
        if isinstance(column.dtype, pd.SparseDtype):
            column = column.sparse.to_dense()
        elif kind == "O":
            kind = {"integer": "i", "boolean": "b"}.get(pd.api.types.infer_dtype(column), "f")
        is_nullable = not isinstance(column.dtype, np.dtype) or column.dtype == object
        has_gaps = kind != "f" and is_nullable and column.hasnans
        if kind == "f":
            numbers = as_numbers(column, str(column.name)).astype(float, copy=False)
            is_same = column.dtype == np.float64
            column = column if is_same else pd.Series(numbers, column.index, name=column.name)
        elif kind == "b":
            column = column.astype("boolean" if has_gaps else bool)
        elif column.dtype.kind == "i" or not (column.dropna() >= 2**63).any():
            column = column.astype("Int64" if has_gaps else np.int64)
    return Operand(safe_from_edits(column), copy=False)  # a function may write to its argument


def _kind(value: object) -> str:
    """NumPy's letter for the type of an array or an integer, and "" for anything else."""
    if isinstance(value, (pd.Series, np.ndarray, np.generic)):
        return value.dtype.kind
    return "b" if isinstance(value, bool) else "i" if isinstance(value, int) else ""


def _ints_as_floats(value: object) -> object:
    if isinstance(value, (pd.Series, np.ndarray, np.generic)) and value.dtype.kind in "iu":
        return value.astype(float)
    return value


def _bools_as_numbers(value: object) -> object:
    """A Series of booleans as 0 and 1, also if a gap or a shift has made them objects."""
    if not isinstance(value, pd.Series) or _kind(value) not in "bO" or not is_numeric(value):
        return value
    if _kind(value) == "b" and not value.hasnans:
        return value.astype(np.int64)
    return Operand(as_numbers(value, ""), value.index, name=value.name)


def _dummies_as_bools(value: object) -> object:
    """A Series of 0 and 1 as booleans. A gap is false here, and drops its row later."""
    if not isinstance(value, pd.Series) or _kind(value) == "b" or not is_numeric(value):
        return value
    numbers = as_numbers(value, "")
    is_dummy = ((numbers == 0) | (numbers == 1) | np.isnan(numbers)).all()
    return Operand(numbers == 1, value.index, name=value.name) if is_dummy else value


def _arithmetic(name: str) -> Callable[..., object]:
    """The guarded version of the arithmetic method of Series that has this name."""
    operation = getattr(pd.Series, name)

    def method(self: Operand, other: object, *rest: object, **options: object) -> object:
        if "mul" in name and _kind(self) == _kind(other) == "b":
            return operation(self, other, *rest, **options)
        return _without_overflow(
            lambda a, b: operation(a, b, *rest, **options),
            name,
            _bools_as_numbers(self),
            _bools_as_numbers(other),
        )

    return method


def _logic(name: str) -> Callable[[Operand, object], object]:
    """The version of a logical method of Series that also takes dummies stored as floats."""
    operation = getattr(pd.Series, name)

    def method(self: Operand, other: object) -> object:
        if _kind(self) in "iu" and _kind(other) in ("i", "u"):  # these work as they are
            return operation(self, other)
        return operation(_dummies_as_bools(self), _dummies_as_bools(other))

    return method


for _sign in ("add", "sub", "mul", "pow", "truediv", "floordiv", "mod"):
    for _name in (_sign, f"r{_sign}", f"__{_sign}__", f"__r{_sign}__"):
        setattr(Operand, _name, _arithmetic(_name))
for _name in ("__and__", "__rand__", "__or__", "__ror__", "__xor__", "__rxor__"):
    setattr(Operand, _name, _logic(_name))
