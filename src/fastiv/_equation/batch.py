"""Many small samples of one shape, in standard form together."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fastiv._algebra import linalg
from fastiv._algebra.space.block import Block
from fastiv._algebra.space.projection import Onto
from fastiv._algebra.space.space import Space
from fastiv._algebra.storage import matrix
from fastiv._equation.batch_bases import Bases, DenseBases, SharedBasis, by_columns, times
from fastiv._equation.standard_form import StandardForm
from fastiv._equation.standard_rows import StandardRows
from fastiv._types import Array, Indices, Shared
from fastiv.kernels import batch as kernels
from fastiv.kernels.batch_rows import partial_out
from fastiv.kernels.standard_form import centre

RELEVANT = 1e-12  # the least share of a regressor that the instruments must explain


class Batch(Shared):
    """Many samples in standard form, with the attributes of `StandardForm` and `StandardRows`.

    Every array has the samples along a further, first axis. Where ``is_sound`` is false, the sample
    needs the careful route of a single fit, and its figures mean nothing.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        bases: Bases,
        centred: Array,
        split: tuple[Array, Array, Array],
    ) -> None:
        """Standardise samples that have been split on their bases.

        ``centred`` is each [X, y] less its shift. ``split`` has its coordinates, tail and sizes, as
        in `Split`.
        """
        super().__init__()
        self.blocks, self.bases, self._centred, self._coordinates = blocks, bases, centred, split[0]
        self.n, self.g, self.l = centred.shape[1], centred.shape[2] - 1, bases.l
        self.rank_w = self.l
        self.k = self.k_excluded = self._coordinates.shape[1] - self.l
        self.df_first_stage, self.df_resid = self.n - self.l - self.k, self.n - self.l - self.g
        self.unscale, self.explained, self.unexplained, self.A = kernels.standardize(*split, self.l)
        self.is_sound = linalg.smallest_eigenvalues(self.A[:, :-1, :-1]) > RELEVANT

    @classmethod
    def of(cls, blocks: Sequence[Block], l: int, intercept: bool) -> Batch:
        """The batch of samples that each have their own dense columns."""
        (n, width), count = blocks[0].columns.shape, blocks[0].variable_count
        columns, centred = np.empty((len(blocks), n, width)), np.empty((len(blocks), count, n)).mT
        shifts = np.zeros((len(blocks), width + count))
        for block, own, variables, shift in zip(blocks, columns, centred, shifts, strict=True):
            if intercept:
                centre(block.columns[:], block.variables, shift, own, variables)
            else:
                own[:], variables[:] = block.columns[:], block.variables
        _weigh(columns, blocks)
        _weigh(centred, blocks)
        inverse, *split = kernels.factorise(columns, centred.mT, shifts)
        return cls(blocks, DenseBases(columns, inverse, l), centred, (split[0], split[1], split[2]))

    @classmethod
    def sharing(cls, blocks: Sequence[Block], space: Space) -> Batch:
        """The batch of samples that have the same columns, whose basis is known."""
        projection = space.basis
        block, triangle = projection.block, projection.triangle
        bases: Bases = SharedBasis(projection)
        if block.columns.shape[0] * block.columns.shape[1] <= matrix.SMALL:
            columns = matrix.scale_rows(triangle.recoding(block)[:], block.root_weights)
            bases = DenseBases(columns[None].copy(), triangle.inverse[None].copy(), projection.w)
        centred = np.empty((len(blocks), *block.variables.shape[::-1])).mT
        for own, each in zip(centred, blocks, strict=True):
            own[:] = each.variables
        shifts = centred.mean(axis=1) * space.intercept
        centred -= shifts[:, None]
        _weigh(centred, blocks)
        coordinates = np.ascontiguousarray(bases.cross(centred))
        grams = np.vecdot(centred.mT[:, None], centred.mT[:, :, None])
        sizes = np.sqrt(grams.diagonal(axis1=1, axis2=2)) + np.abs(shifts) * triangle.sizes[0]
        tails = kernels.tails(coordinates, grams, triangle.condition)
        return cls(blocks, bases, centred, (coordinates, tails, sizes))

    @cached_property
    def to_first(self) -> Array:
        """The map from the last g + 1 entries of a = [-theta, 1] to the first coefficient."""
        return -self.unscale[:, 0] / self.unscale[:, -1, -1:]

    @cached_property
    def Y(self) -> Array:
        """The variables [X, y], orthonormal and with the controls partialled out."""
        if not self.l:
            return times(self._centred, self.unscale)
        Y = by_columns(self._centred)  # perhaps a view, but nothing else needs it
        fit, codes = self.bases.coded(self._coordinates[:, : self.l])
        partial_out(Y, by_columns(fit), codes, self.unscale)
        return Y.mT

    @property
    def Y_with_levels(self) -> Array:
        """The combinations of the variables that `Y` takes, with nothing partialled out."""
        given = np.array([block.variables.T for block in self.blocks]).mT
        _weigh(given, self.blocks)
        return times(given, self.unscale)

    def on_instruments(self, coordinates: Array) -> Array:
        """The columns that have these coordinates on the instruments: Qz coordinates."""
        zeros = np.zeros((len(coordinates), self.l, *coordinates.shape[2:]))
        return self.bases.times(np.concatenate([zeros, coordinates], axis=1))

    @cached_property
    def fitted(self) -> Array:
        """The first-stage fit, Pt Y."""
        return self.on_instruments(self.explained)

    @cached_property
    def V(self) -> Array:
        """The first-stage residuals, M Y."""
        return self.Y - self.fitted

    @cached_property
    def U(self) -> Array:
        """The regressors and the outcome, [Qw, X, y]."""
        U = np.empty((len(self.A), self.l + self.g + 1, self.n)).mT
        U[..., : self.l], U[..., self.l :] = self.bases.Qw, self.Y
        return U

    @cached_property
    def m(self) -> Array:
        """The moments of each column of `U`, Q'U."""
        m = np.zeros((len(self.A), self.l + self.k, self.l + self.g + 1))
        m[:, : self.l, : self.l], m[:, self.l :, self.l :] = linalg.identity(self.l), self.explained
        return m

    @property
    def h(self) -> Array:
        """The diagonal of P."""
        return self.bases.leverages(Onto.BOTH)

    @property
    def hw(self) -> Array:
        """The diagonal of P_W."""
        return self.bases.leverages(Onto.CONTROLS)

    @property
    def ht(self) -> Array:
        """The diagonal of Pt."""
        return self.bases.leverages(Onto.INSTRUMENTS)

    def projected(self, values: Array, onto: Onto) -> Array:
        """The projection of each sample's vector by P or P_W."""
        count = self.l if onto is Onto.CONTROLS else self.l + self.k
        return self.bases.times(self.bases.cross(values)[:, :count]) if count else 0 * values

    def all_pairs(self, a: Array, onto: Onto) -> Array:
        """The sum over all i, j of P_ij^2 a_i a_j, with one of the projections as P."""
        T = self.bases.grams(a, onto).reshape(len(a), -1)
        return np.vecdot(T, T)

    @cached_property
    def clusters(self) -> Indices:
        """The cluster of each row, if there are clusters. All the samples have as many."""
        codes = [block.clusters[0].codes if block.clusters else () for block in self.blocks]
        return np.array(codes, dtype=np.intp)

    def cluster_sums(self, values: Array) -> Array:
        """The totals of a vector in each cluster."""
        places = self.clusters + self.blocks[0].clusters[0].count * np.arange(len(values))[:, None]
        return np.asarray(np.bincount(places.ravel(), values.ravel()), float).reshape(
            len(values), -1
        )


AnyForm = StandardForm | Batch
AnyRows = StandardRows | Batch


def _weigh(values: Array, blocks: Sequence[Block]) -> None:
    """Multiply each row by the root of its weight, in place."""
    for own, block in zip(values, blocks, strict=True):
        if block.weights is not None:
            own *= np.sqrt(block.weights)[:, None]
