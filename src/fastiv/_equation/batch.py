"""Many small samples of one shape, in standard form together."""

from functools import cached_property

import numpy as np

from fastiv._algebra import linalg
from fastiv._algebra.clusters.blocks import OWN
from fastiv._algebra.space.projection import Onto
from fastiv._equation.batch_bases import Bases, by_columns, times
from fastiv._equation.standard_form import StandardForm
from fastiv._equation.standard_rows import StandardRows
from fastiv._types import Array, Indices, Mask, Shared
from fastiv.kernels.batch_rows import partial_out
from fastiv.kernels.standard_form import NEGLIGIBLE, TINY_SIZE, VARIABLE_MARGIN

RELEVANT = 1e-12  # the least share of a regressor that the instruments must explain


class Batch(Shared):
    """Many samples in standard form, with the attributes of `StandardForm` and `StandardRows`.

    Every array has the samples along a further, first axis. Where ``is_sound`` is false, the sample
    needs the careful route of a single fit, and its figures mean nothing.
    """

    def __init__(
        self,
        bases: Bases,
        variables: Array,
        roots: Array | None,
        intercept: bool,
        clusters: Indices,
    ) -> None:
        """Split each [X, y] on its basis, and make it orthonormal.

        ``variables`` is [sample, column, row]. The weights' ``roots`` and the codes of the
        ``clusters`` are [sample, row]; one row may serve all, and no clusters have no columns.
        """
        super().__init__()
        self.bases, self._variables, self._roots = bases, variables, roots
        self.clusters = np.broadcast_to(clusters, (len(variables), clusters.shape[1]))
        shifts = variables[..., :: variables.shape[2] // 16 + 1].sum(axis=2, keepdims=True)
        shifts *= intercept / len(range(0, variables.shape[2], variables.shape[2] // 16 + 1))
        centred = self._centred = self._weighted(variables - shifts).mT
        coordinates, self._fit = bases.split(centred)
        self._coordinates = coordinates
        self.n, self.g, self.l = centred.shape[1], centred.shape[2] - 1, bases.l
        self.rank_w, self.has_level_control = self.l, intercept and roots is None
        self.k = self.k_excluded = coordinates.shape[1] - self.l
        self.df_first_stage, self.df_resid = self.n - self.l - self.k, self.n - self.l - self.g

        gram, fit = np.vecdot(centred.mT[:, None], centred.mT[:, :, None]), coordinates[:, self.l :]
        residual = gram - coordinates.mT @ coordinates  # Y'M Y
        tail = linalg.factors(residual)[0]
        self.scale, self.unscale = linalg.factors(residual + fit.mT @ fit)
        self.explained, self.unexplained = fit @ self.unscale, tail @ self.unscale
        self.A = self.explained.mT @ self.explained

        # The limits are those of `kernels.standard_form`, within which a single fit takes no care.
        squares, pivots = (each.diagonal(axis1=1, axis2=2) for each in (gram, tail))
        sizes = np.sqrt(squares) + np.abs(shifts[..., 0]) * bases.sizes[:, :1]
        is_accurate = pivots**2 > np.maximum(1e-8 * bases.condition[:, None], 1e-5) * squares
        every = np.hstack([sizes, np.broadcast_to(bases.sizes, (len(sizes), bases.sizes.shape[1]))])
        self.is_sound = (
            (is_accurate & (pivots > VARIABLE_MARGIN * NEGLIGIBLE * sizes)).all(axis=1)
            & (every.min(axis=1, initial=1.0) >= TINY_SIZE * every.max(axis=1, initial=1.0))
            & (linalg.smallest_eigenvalues(self.A[:, :-1, :-1]) > RELEVANT)
        )

    def _weighted(self, columns: Array) -> Array:
        return columns if self._roots is None else columns * self._roots[:, None]

    @cached_property
    def to_user(self) -> Array:
        """The map from the last g + 1 entries of a = [-theta, 1] to the endogenous coefficients."""
        return -self.unscale[:, :-1] / self.unscale[:, -1:, -1:]

    def user_coefficients(self, a: Array) -> Array:
        """The endogenous coefficients for each sample's direction a."""
        return np.vecdot(self.to_user, a[:, None, -self.g - 1 :])

    def loadings(self, bread: Array) -> Array:
        """The rows j' bread, for the slopes j of each endogenous coefficient in theta."""
        return self.to_user[..., :-1] @ bread[:, -self.g :]

    def variances(self, covariance: Array) -> Array:
        """The endogenous coefficients' variances, from the covariance of theta."""
        return np.vecdot(self.loadings(covariance)[..., -self.g :], self.to_user[..., :-1])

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
        return times(self._weighted(self._variables).mT, self.unscale)

    def on_instruments(self, coordinates: Array) -> Array:
        """The columns that have these coordinates on the instruments: Qz coordinates."""
        zeros = np.zeros((len(coordinates), self.l, *coordinates.shape[2:]))
        return self.bases.times(np.concatenate([zeros, coordinates], axis=1))

    @cached_property
    def fitted(self) -> Array:
        """The first-stage fit, Pt Y."""
        if self._fit is None:
            return self.on_instruments(self.explained)
        return times(self._fit, self.unscale)

    def fit_of(self, mix: Array) -> tuple[Array, Indices]:
        """P U mix as `Bases.coded` gives it. A mix of length g + 1 is of Y."""
        mix = np.hstack([np.zeros((len(mix), self.l + self.g + 1 - mix.shape[1])), mix])
        if self._fit is None:
            return self.bases.coded(times(self.m, mix))
        on_controls = times(self.bases.Qw, mix[:, : self.l])
        return times(self.fitted, mix[:, self.l :]) + on_controls, np.arange(self.n)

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

    @cached_property
    def has_own_direction(self) -> Mask:
        """For each sample, whether some mix of its columns is zero outside one cluster."""
        found = np.zeros(len(self.h), dtype=bool)
        traces = self.cluster_sums(self.h) if self.clusters.size else np.zeros((0, 0))
        Q = self.bases.array(self.l + self.k) if (traces > OWN).any() else np.empty(0)
        for s, c in np.argwhere(traces > OWN).tolist():
            rows = Q[s, self.clusters[s] == c]
            block = rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows
            found[s] |= np.vdot(block, block) > OWN**2 and np.linalg.eigvalsh(block)[-1] > OWN
        return found

    def cluster_sums(self, values: Array) -> Array:
        """The totals of a vector in each cluster. All the samples have as many clusters."""
        codes = self.clusters[: len(values)]
        places = codes + (codes[0].max() + 1) * np.arange(len(values))[:, None]
        totals = np.bincount(places.ravel(), values.ravel())
        return np.asarray(totals, float).reshape(len(values), -1)


AnyForm = StandardForm | Batch
AnyRows = StandardRows | Batch
