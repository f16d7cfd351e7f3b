"""The moments of one block of rows, with the sums over them that estimators need."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from fastiv._algebra.storage.columns import Columns, row_products
from fastiv._algebra.storage.groups import Groups
from fastiv._types import Array


class MomentRows(ABC):
    """The moments g_t of one block of rows at one a."""

    clusters: Sequence[Groups]
    copies: Array | None = None  # as in `StandardRows`
    shares: Array | None = None

    def __len__(self) -> int:
        return len(self.g.dense)

    @property
    @abstractmethod
    def g(self) -> Columns:
        """The moments, with a row for each t."""

    @abstractmethod
    def jacobian(self, weights: Array | None = None) -> Array:
        """The weighted total of the rows' Jacobians, sum weights_t F_t."""

    def along(self, lam: Array) -> Array:
        """Each row's product g_t' lam."""
        return self.g.times(lam)

    @abstractmethod
    def slopes(self, lam: Array) -> Columns:
        """Each row's derivatives F_t' lam of that product in a."""

    @abstractmethod
    def bias_sums(self, P: Array, H: Array) -> tuple[Array, Array]:
        """The two sums that the higher-order bias needs: of F_t' P g_t and of F_t H g_t."""


class ProductRows(MomentRows):
    """Moments that are instruments times a residual, g_t = z_t e_t.

    The residual has derivatives u_t, so that F_t = z_t u_t' is never formed.
    """

    def __init__(
        self, Z: Columns, e: Array, U: Callable[[], Columns], clusters: Sequence[Groups]
    ) -> None:
        self.Z, self.e, self._U, self.clusters = Z, e, U, clusters
        self._latest: tuple[Array, Array] | None = None

    @cached_property
    def U(self) -> Columns:
        return self._U()

    @cached_property
    def g(self) -> Columns:
        return self.Z.scaled(self.e)

    def jacobian(self, weights: Array | None = None) -> Array:
        return self.Z.cross_columns(self.U, weights)

    def _instrument(self, lam: Array) -> Array:
        latest = self._latest
        if latest is None or latest[0] is not lam:
            latest = self._latest = lam, self.Z.times(lam)
        return latest[1]

    def along(self, lam: Array) -> Array:
        return self.e * self._instrument(lam)

    def slopes(self, lam: Array) -> Columns:
        return self.U.scaled(self._instrument(lam))

    def bias_sums(self, P: Array, H: Array) -> tuple[Array, Array]:
        Z, U = self.Z, self.U
        return U.cross(self.e * row_products(Z, P, Z)), self.g.cross(row_products(Z, H.T, U))


class GeneralRows(MomentRows):
    """Moments of any form, which keep their whole Jacobian F of shape (n, M, K + 1)."""

    def __init__(self, g: Array, F: Callable[[], Array], clusters: Sequence[Groups]) -> None:
        self._g, self._F, self.clusters = Columns(g), F, clusters

    @cached_property
    def F(self) -> Array:
        return self._F()

    @property
    def g(self) -> Columns:
        return self._g

    def jacobian(self, weights: Array | None = None) -> Array:
        return self.F.sum(axis=0) if weights is None else np.tensordot(weights, self.F, 1)

    def slopes(self, lam: Array) -> Columns:
        return Columns(lam @ self.F)

    def bias_sums(self, P: Array, H: Array) -> tuple[Array, Array]:
        return np.einsum("tmk,tm->k", self.F, self.g.times(P)), np.einsum(
            "tmk,tk->m", self.F, self.g.times(H.T)
        )
