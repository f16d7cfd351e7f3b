"""The interface through which estimators project on the controls and instruments."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum
from typing import NamedTuple, Protocol, Self

from fastiv._algebra.space import pairs
from fastiv._algebra.space.block import Block
from fastiv._algebra.space.triangle import Split
from fastiv._algebra.storage.columns import Columns
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.totals import Later
from fastiv._types import Array, Indices, Sparse


class Onto(Enum):
    """The choice of one of the three projections."""

    CONTROLS = "P_W"  # with any absorbed effects
    INSTRUMENTS = "Pt"  # with the controls partialled out
    BOTH = "P"


class Ranks(NamedTuple):
    """How many independent columns the effects, controls and instruments each add, in turn."""

    absorbed: int
    controls: int
    instruments: int


type PairSum = Later[Array]  # over pairs of different rows


class Passing(Protocol):
    """A pass that adds up ``work`` on each block's projection and its rows of some values."""

    def __call__[T](self, work: Callable[[Projection, Array], T], /) -> T: ...


type Projector = Callable[[Projection, Array], Array]  # from those two to that block's fit


class Projection(ABC):
    """The projections on the controls and instruments of one block of rows.

    Every row, of what goes in and what comes out, is multiplied by the root of its weight.
    """

    ranks: Ranks

    @abstractmethod
    def on(self, block: Block) -> Self:
        """The same projections, on a block of the rows that they were found from."""

    @property
    @abstractmethod
    def kept(self) -> Indices:
        """The positions of the controls and instruments that earlier ones do not span."""

    @property
    @abstractmethod
    def Qw(self) -> Columns:
        """An orthonormal basis of the controls, with the absorbed effects partialled out."""

    @abstractmethod
    def control_map(self) -> Array:
        """The matrix that takes coefficients of `Qw` to those of the user's controls."""

    @abstractmethod
    def split(self, given: Block, intercept: bool, rounding: Array | None) -> tuple[Block, Split]:
        """For the same rows with other variables: them without the effects, and their split."""

    @abstractmethod
    def partialled(self, block: Block, split: Split, mix: Array) -> Array:
        """A block's variables with the controls partialled out, times ``mix``."""

    @abstractmethod
    def apply(self, values: Array, onto: Onto) -> Array:
        """The projection of a vector or of each column. The block must hold all the rows."""

    @abstractmethod
    def projector(self, passing: Passing, onto: Onto) -> Projector:
        """The counterpart of `apply` for values that are read a block at a time."""

    @abstractmethod
    def subspace(self, onto: Onto) -> pairs.Subspace:
        """What P or P_W projects on, from which the blocks of clusters are formed."""

    @abstractmethod
    def leverages(self, onto: Onto) -> Array:
        """The diagonal of the projection."""

    @abstractmethod
    def block_sum(self, values: Array, groups: Groups, onto: Onto) -> Later[float]:
        """The sum over the groups c of v_c' P_cc v_c, for the projection's blocks P_cc."""

    @abstractmethod
    def instruments_spanned_with(self, directions: Sparse) -> Indices:
        """The instruments that earlier columns would span if these directions were controls.

        Each direction is a row of length one that P keeps. Positions count only kept instruments.
        """

    @abstractmethod
    def pair_sums(self, a: Array, *ontos: Onto) -> Later[list[Array]]:
        """The sum over i != j of P_ij^2 a_i a_j', with each of these projections as P.

        Each column is a product of two weighted ones. Two copies of a row are a pair too.
        """

    def pair_sum(self, a: Array, onto: Onto) -> PairSum:
        """The `pair_sums` for one projection."""
        return Later(self.pair_sums(a, onto), lambda sums: sums.value()[0])

    def wide_pair_sum(self, columns: Columns, mix: Array) -> PairSum:
        """The pair sum for the whole P, where a = columns mix may have very many columns."""
        return self.pair_sum(columns.times(mix), Onto.BOTH)

    @abstractmethod
    def wide_pair_operations(self, count: int) -> float:
        """About how many operations `wide_pair_sum` takes for so many columns."""

    @property
    @abstractmethod
    def has_cheap_leverages(self) -> bool:
        """Whether the diagonals of P and P_W are cheap to compute.

        They are not if effects were absorbed by iteration. The diagonal of Pt is cheap even then.
        """
