"""One block of rows in standard form: partialled variables, fits, residuals and leverages."""

from functools import cached_property

from fastiv._algebra.space.block import Block
from fastiv._algebra.space.dense_projection import DenseProjection
from fastiv._algebra.space.projection import Onto, Projection
from fastiv._algebra.storage.columns import Columns
from fastiv._algebra.storage.matrix import scale_rows
from fastiv._equation.standard_form import StandardForm
from fastiv._types import Array, Mask, Shared


class StandardRows(Shared):
    """A block in standard form. Every row is multiplied by the root of its weight.

    A row may stand for several ``copies``. Sums of squares and products then need no change, and a
    leverage is that of one copy. In a sum of fourth powers each row counts with its share.
    """

    def __init__(self, block: Block, projection: Projection, form: StandardForm) -> None:
        super().__init__()
        self.block, self.projection, self.form = block, projection, form
        self.clusters, self.copies, self.shares = block.clusters, block.copies, block.shares

    def __len__(self) -> int:
        return len(self.block.variables)

    @property
    def Qw(self) -> Columns:
        """The orthonormal basis of the controls."""
        return self.projection.Qw

    @property
    def basis(self) -> DenseProjection:
        """The projection with its explicit bases Q and Qz, as in an `Equation.with_basis`."""
        assert isinstance(self.projection, DenseProjection)
        return self.projection

    def _standardised(self, variables: Array) -> Array:
        return self.form.unscale.T.dot(variables.T).T  # stored by columns

    @cached_property
    def Y(self) -> Array:
        """The variables [X, y], orthonormal and with the controls partialled out."""
        return self.projection.partialled(self.block, self.form.split, self.form.unscale)

    @property
    def Y_with_levels(self) -> Array:
        """The combinations of the variables that `Y` takes, with nothing partialled out."""
        given = self.block.variables if self.block.original is None else self.block.original
        return self._standardised(scale_rows(given, self.block.root_weights))

    @cached_property
    def fitted(self) -> Array:
        """The first-stage fit, Pt Y."""
        known = self.form.split.fitted
        return (
            self.basis.Qz.times(self.form.explained)
            if known is None
            else self._standardised(known(self.projection, self.block))
        )

    @cached_property
    def V(self) -> Array:
        """The first-stage residuals, M Y."""
        return self.Y - self.fitted

    @cached_property
    def U(self) -> Columns:
        """The regressors and the outcome, [Qw, X, y]."""
        return self.Qw.beside(self.Y)

    @cached_property
    def h(self) -> Array:
        """The diagonal of P."""
        return scale_rows(self.projection.leverages(Onto.BOTH), self.shares)

    @cached_property
    def hw(self) -> Array:
        """The diagonal of P_W."""
        return scale_rows(self.projection.leverages(Onto.CONTROLS), self.shares)

    @cached_property
    def ht(self) -> Array:
        """The diagonal of Pt."""
        return scale_rows(self.projection.leverages(Onto.INSTRUMENTS), self.shares)

    def count(self, values: Array | Mask) -> float:
        """The sum of a value over the observations, in which each copy of a row counts."""
        return float(values.sum() if self.copies is None else self.copies @ values)

    def residuals(self, a: Array) -> Array:
        """The residuals U a. An ``a`` of length g + 1 has no part for the controls."""
        return self.Y.dot(a) if len(a) == self.Y.shape[1] else self.U.times(a)
