"""One block of rows in standard form: bases, partialled variables, residuals and leverages."""

import numpy as np

from fastiv._algebra import small
from fastiv._algebra.block import Block
from fastiv._algebra.columns import FEW, Basis, Columns
from fastiv._algebra.factor import Factor
from fastiv._algebra.matrix import scale_rows
from fastiv._algebra.span import Span
from fastiv._types import Array, Shared, lazy


class Geometry:
    """What depends on the controls and instruments alone."""

    def __init__(self, block: Block, span: Span, l: int) -> None:
        self.l, self.weights = l, block.weights
        # The orthonormal basis of [controls, instruments], and its part that spans Pt.
        self.Q = Basis(span.recoding(block), span.inverse, block.root_weights)
        self.Qz = Basis(self.Q.matrix, span.inverse[:, l:], self.Q.scale)

    @lazy
    def Qw(self) -> Columns:
        """The columns of Q that span the controls."""
        l, matrix = self.l, self.Q.matrix
        basis = Basis(matrix.select(np.arange(l)), self.Q.transform[:l, :l], self.Q.scale)
        return Columns.of(basis) if l > FEW else Columns(None, basis.times(small.identity(l)))

    @lazy
    def leverages(self) -> Array:
        both = self.Q.matrix.leverages(self.Q.transform, self.l)
        return both if self.weights is None else both * self.weights


class Rows(Shared):
    """A block seen through the factor. Every row is multiplied by the root of its weight."""

    def __init__(self, block: Block, factor: Factor) -> None:
        super().__init__()
        self.block, self.factor, self.clusters = block, factor, block.clusters
        self.geometry = Geometry(block, factor.span, factor.l)

    def __len__(self) -> int:
        return len(self.block.variables)

    @property
    def Q(self) -> Basis:
        return self.geometry.Q

    @property
    def Qw(self) -> Columns:
        return self.geometry.Qw

    @property
    def Qz(self) -> Basis:
        return self.geometry.Qz

    @lazy
    def Y(self) -> Array:
        """[X, y], with the controls partialled out."""
        factor = self.factor
        centred = scale_rows(self.block.variables - factor.span.variable_shift, self.Q.scale)
        partialled = centred - self.Qw.times(factor.span.coordinates[: factor.l])
        return factor.unscale.T.dot(partialled.T).T  # stored by columns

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
        return self.Qw.beside(self.Y)

    @property
    def h(self) -> Array:
        """The diagonal of P."""
        return self.geometry.leverages[1]

    @property
    def hw(self) -> Array:
        """The diagonal of the projection on the controls."""
        return self.geometry.leverages[0]

    @lazy
    def ht(self) -> Array:
        """The diagonal of Pt."""
        return self.h - self.hw

    def residuals(self, a: Array) -> Array:
        """U a. An ``a`` of length g + 1 has no part for the controls."""
        return self.Y.dot(a) if len(a) == self.Y.shape[1] else self.U.times(a)
