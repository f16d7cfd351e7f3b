"""The types of the data that users pass, for the signatures of the public functions.

Frames and sparse matrices are described by what they have, so that no optional library is imported.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

from numpy.typing import ArrayLike

from fastiv._types import Array


class Frame(Protocol):
    """A data frame, eager or lazy: of pandas, Polars, Arrow, Dask or another library."""

    @property
    def columns(self) -> object: ...


class TypedColumn(Protocol):
    """A column with a type of its own, such as an extension array of pandas."""

    @property
    def dtype(self) -> object: ...

    def __len__(self) -> int: ...


class SparseLike(Protocol):
    """A SciPy sparse matrix or sparse array, in any format."""

    def tocsr(self) -> object: ...


# The data of a formula: a frame, or a dict from names to columns.
type FrameLike = Frame | Mapping[str, object]
# One entry for each row. A list may hold what NumPy has no type for, such as None or dates.
type ColumnLike = ArrayLike | TypedColumn | Sequence[object]
# One or several columns of numbers.
type MatrixLike = ColumnLike | Frame | SparseLike
# One or several columns of labels, or their names.
type LabelsLike = ColumnLike | Frame
# Starting values, which a dict or a Series also names.
type StartLike = ArrayLike | Mapping[str, float]
# The moments, the residual or the Jacobian of a `MomentModel`, as a function of the coefficients.
type MomentFunction = Callable[[Array], ArrayLike]
