"""GMM's first weight: from a matrix over the user's columns to a root that fits our basis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike

from fastiv._algebra import linalg
from fastiv._algebra.storage.columns import Columns
from fastiv._algebra.storage.matrix import Matrix
from fastiv._errors import InputError, check_choice, finite_vector, listing
from fastiv._types import Array, Indices

Rows = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class LabelledWeight:
    """A weight matrix that came as a DataFrame, in the hashable form that an estimator needs."""

    rows: Rows
    labels: tuple[str, ...]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.rows, dtype)


class UserMoments(NamedTuple):
    """The moments as the user wrote them: their totals are ``coordinates' g`` for our own g."""

    coordinates: Array
    kept: Indices  # those that earlier ones do not span
    names: Sequence[str] = ()  # of the instruments, if the moments have any


FrozenWeight = str | Rows | LabelledWeight


def frozen_weight(weight: ArrayLike) -> FrozenWeight:
    """The ``first_weight`` option, checked and made hashable."""
    if isinstance(weight, str):
        check_choice("first_weight", weight, ("identity",))
        return weight
    if isinstance(weight, LabelledWeight):
        return weight
    matrix = np.asarray(weight, dtype=object)
    if matrix.ndim != 2:
        raise InputError("first_weight must be a square matrix, or 'identity'.")
    rows = tuple(finite_vector("Each row of first_weight", row) for row in matrix)
    if isinstance(weight, pd.DataFrame) and weight.index.equals(weight.columns):
        return LabelledWeight(rows, tuple(map(str, weight.columns)))
    return rows


def coordinates_on(basis: Columns, columns: Matrix, scale: Array | None) -> Array:
    """The coordinates basis' D(scale) columns of some columns on an orthonormal basis.

    They are taken a few columns at a time, so that dummies stay sparse.
    """
    units = np.eye(columns.shape[1])
    scaled = Columns.of(columns, units, scale)
    return np.hstack([basis.cross(scaled.times(units[:, part])) for part in scaled.in_parts()])


def weight_root(weight: ArrayLike, moments: UserMoments) -> Array:
    """The R for which |R g|^2 is the user's criterion."""
    root = moments.coordinates[:, moments.kept].T
    if not isinstance(weight, str):
        root = _cholesky(_over_kept(weight, moments)) @ root
    # A QR decomposition keeps the digits of small rows only if they come last.
    return root[np.argsort(-np.abs(root).max(axis=1))]


def _over_kept(weight: ArrayLike, moments: UserMoments) -> Array:
    """The weight on the independent moments that gives the same criterion."""
    matrix, (coordinates, kept, names) = np.array(weight, dtype=float), moments
    if matrix.shape not in [(size, size) for size in coordinates.shape]:
        raise _wrong_shape(matrix.shape, moments)
    is_whole = len(matrix) > len(kept)
    if isinstance(weight, LabelledWeight) and names:
        order = _order(weight.labels, names if is_whole else [names[j] for j in kept])
        matrix = matrix[np.ix_(order, order)]
    if not is_whole:
        return matrix
    recipes = linalg.solve(coordinates[:, kept], coordinates)
    return recipes @ matrix @ recipes.T


def _order(labels: Sequence[str], names: Sequence[str]) -> list[int]:
    """The position among a weight's labels of each of the model's names.

    It goes by label if those are the model's names, and otherwise by position if none contradicts
    it.
    """
    if len(set(names)) == len(names) and set(labels) == set(names):
        return [labels.index(name) for name in names]
    if any(label != name and label in names for label, name in zip(labels, names, strict=True)):
        raise InputError(
            f"The labels of first_weight are not the model's, and are in another order. The model "
            f"has {listing(names, 30)}."
        )
    return list(range(len(names)))


def _wrong_shape(shape: tuple[int, ...], moments: UserMoments) -> InputError:
    rank, width = moments.coordinates.shape
    over = f", over {listing(moments.names, 30)}" if moments.names else ""
    less = f" Without the collinear columns it can be {rank} x {rank}." if rank < width else ""
    return InputError(
        f"first_weight is {shape[0]} x {shape[1]}. It must be {width} x {width}{over}.{less}"
    )


def _cholesky(weight: Array) -> Array:
    sizes = np.sqrt(np.abs(weight.diagonal()))
    is_symmetric = (np.abs(weight - weight.T) <= 2e-5 * np.outer(sizes, sizes)).all()
    root = linalg.cholesky((weight + weight.T) / 2) if is_symmetric else None
    if root is None:
        raise InputError("first_weight must be symmetric and positive definite.")
    return root
