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

    def __init__(self, block: Block, span: Span, hidden: int, l: int) -> None:
        self.block, self.hidden, self.l = block, hidden, l
        # Orthonormal bases: of all the columns; without those of absorbed effects; and of Pt.
        self.whole = Basis(span.recoding(block), span.inverse, block.root_weights)
        self.Q = self.whole.columns_from(hidden) if hidden else self.whole
        self.Qz = self.whole.columns_from(hidden + l)

    @lazy
    def controls(self) -> Basis:
        """The leading columns of ``whole``, which span the controls."""
        w, whole = self.hidden + self.l, self.whole
        return Basis(whole.matrix.select(np.arange(w)), whole.transform[:w, :w], whole.scale)

    @lazy
    def Qw(self) -> Columns:
        """Those that belong to the user's own controls."""
        basis = self.controls.columns_from(self.hidden)
        return (
            Columns.of(basis)
            if self.l > FEW
            else Columns(None, basis.times(small.identity(self.l)))
        )

    @lazy
    def leverages(self) -> Array:
        both = self.whole.matrix.leverages(self.whole.transform, self.hidden + self.l)
        if self.block.weights is not None:
            both *= self.block.weights
        return both if self.block.within is None else both + self.block.within.leverages


class Rows(Shared):
    """A block seen through the factor. Every row is multiplied by the root of its weight."""

    def __init__(self, block: Block, factor: Factor) -> None:
        super().__init__()
        self.block, self.factor, self.clusters = block, factor, block.clusters
        self.geometry = Geometry(block, factor.span, factor.hidden, factor.l)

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
        controls = self.geometry.controls if factor.hidden else self.Qw
        partialled = centred - controls.times(factor.span.coordinates[: factor.hidden + factor.l])
        return factor.unscale.T.dot(partialled.T).T  # stored by columns

    @property
    def Y_with_levels(self) -> Array:
        """The same combinations of the variables as the user gave them."""
        given = self.block.variables if self.block.original is None else self.block.original
        return scale_rows(given, self.Q.scale) @ self.factor.unscale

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
