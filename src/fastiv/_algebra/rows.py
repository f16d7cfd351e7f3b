"""One block of rows in standard form: bases, partialled variables, residuals and leverages."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastiv._algebra.block import Block
from fastiv._algebra.factor import Factor
from fastiv._algebra.gathered import GatheredMatrix
from fastiv._algebra.groups import Groups
from fastiv._algebra.matrix import Matrix, bordered, product, scale_rows
from fastiv._types import Array, Indices, lazy


@dataclass
class Basis:
    """The matrix B = D(scale) matrix transform, which is never formed."""

    matrix: Matrix
    transform: Array
    scale: Array | None

    @property
    def width(self) -> int:
        return self.transform.shape[1]

    def scaled(self, scale: Array | None) -> "Basis":
        return Basis(self.matrix, self.transform, product(self.scale, scale))

    def times(self, coordinates: Array) -> Array:
        return scale_rows(self.matrix.times(self.transform @ coordinates), self.scale)

    def cross(self, values: Array) -> Array:
        return self.transform.T @ self.matrix.cross(scale_rows(values, self.scale))

    def gram(self, weights: Array | None = None) -> Array:
        """B' D(weights) B."""
        raw = self.matrix.gram(product(product(self.scale, self.scale), weights))
        return self.transform.T @ raw @ self.transform

    def dense_parts(self) -> Iterator[tuple[slice, Array, Indices]]:
        """Ranges of rows, each with an array and the row of it that each row is, before scaling."""
        matrix = self.matrix
        if isinstance(matrix, GatheredMatrix) and matrix.groups.count * self.width < 2**23:
            yield slice(None), matrix.distinct.times(self.transform), matrix.groups.codes
            return
        step = max(2**18 // self.width, 256)
        for start in range(0, matrix.shape[0], step):
            values = matrix[start : start + step] @ self.transform
            yield slice(start, start + step), values, np.arange(len(values))

    def raw_sums(self, groups: Groups) -> Any:
        """Group totals before ``transform``, which would fill in a sparse result."""
        return self.matrix.premultiply(groups.summing(self.scale))


@dataclass
class Columns:
    """The matrix [basis, dense]: regressors, constructed instruments or scores.

    Its part for the controls is one sparse or tiled matrix, however many they are.
    """

    basis: Basis
    dense: Array

    @property
    def width(self) -> int:
        return self.basis.width + self.dense.shape[1]

    def scaled(self, scale: Array) -> "Columns":
        return Columns(self.basis.scaled(scale), scale_rows(self.dense, scale))

    def times(self, coefficients: Array) -> Array:
        split = self.basis.width
        return self.basis.times(coefficients[:split]) + self.dense @ coefficients[split:]

    def cross(self, values: Array) -> Array:
        return np.concatenate([self.basis.cross(values), self.dense.T @ values])

    def gram(self, weights: Array | None = None) -> Array:
        weighted = scale_rows(self.dense, weights)
        return bordered(
            self.basis.gram(weights), self.basis.cross(weighted), self.dense.T @ weighted
        )


class Rows:
    """A block seen through the factor. Every row is multiplied by the root of its weight."""

    def __init__(self, block: Block, factor: Factor) -> None:
        self.block, self.factor = block, factor

    @lazy
    def Q(self) -> Basis:
        """The orthonormal basis of [controls, instruments]."""
        span = self.factor.span
        return Basis(span.recoding(self.block), span.inverse, self.block.root_weights)

    @lazy
    def Qw(self) -> Basis:
        """The columns of Q that span the controls."""
        l = self.factor.l
        return Basis(self.Q.matrix.select(np.arange(l)), self.Q.transform[:l, :l], self.Q.scale)

    @lazy
    def Qz(self) -> Basis:
        """The other columns of Q, a basis of Pt."""
        return Basis(self.Q.matrix, self.Q.transform[:, self.factor.l :], self.Q.scale)

    @lazy
    def Y(self) -> Array:
        """[X, y], with the controls partialled out."""
        factor = self.factor
        centred = scale_rows(self.block.variables - factor.span.variable_shift, self.Q.scale)
        return (centred - self.Qw.times(factor.span.coordinates[: factor.l])) @ factor.unscale

    @lazy
    def fitted(self) -> Array:
        """Pt Y."""
        return self.Qz.times(self.factor.explained)

    @lazy
    def V(self) -> Array:
        """M Y."""
        return self.Y - self.fitted

    @lazy
    def U(self) -> Columns:
        """[Qw, X, y]."""
        return Columns(self.Qw, self.Y)

    @lazy
    def _leverages(self) -> Array:
        both = self.Q.matrix.leverages(self.Q.transform, self.factor.l)
        return both if self.block.weights is None else both * self.block.weights

    @property
    def h(self) -> Array:
        """The diagonal of P."""
        return self._leverages[1]

    @property
    def hw(self) -> Array:
        """The diagonal of the projection on the controls."""
        return self._leverages[0]

    @lazy
    def ht(self) -> Array:
        """The diagonal of Pt."""
        return self.h - self.hw

    def residuals(self, a: Array) -> Array:
        """U a. An ``a`` of length g + 1 has no part for the controls."""
        return self.Y @ a if len(a) == self.Y.shape[1] else self.U.times(a)
