"""One block of rows in standard form: bases, partialled variables, residuals and leverages."""

import numpy as np

from fastiv._algebra.block import Block
from fastiv._algebra.columns import FEW, Basis, Columns
from fastiv._algebra.factor import Factor
from fastiv._algebra.matrix import scale_rows
from fastiv._types import Array, Shared, lazy


class Rows(Shared):
    """A block seen through the factor. Every row is multiplied by the root of its weight."""

    def __init__(self, block: Block, factor: Factor) -> None:
        super().__init__()
        self.block, self.factor, self.clusters = block, factor, block.clusters

    def __len__(self) -> int:
        return len(self.block.variables)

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
        if self.factor.l > FEW:
            return Columns(self.Qw, self.Y)
        return Columns(None, np.concatenate([self.Qw.times(np.eye(self.factor.l)).T, self.Y.T]).T)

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
