"""The façade for models given by Python callables."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from fastiv._base_model import BaseModel
from fastiv._data.callables import MomentSample
from fastiv._data.hac import HAC
from fastiv._description import Description
from fastiv._estimators.base import Estimate, Estimator
from fastiv._estimators.moments.base import searching
from fastiv._estimators.moments.nonlinear import NonlinearMoments
from fastiv._types import Array


class MomentModel(BaseModel):
    """A model defined by moment conditions, E[g_t(beta)] = 0.

    Parameters
    ----------
    moments : callable
        From a vector of K coefficients to an (n, M) array. It must be finite at the start; NaN
        elsewhere keeps the search away.
    start : sequence, dict or Series
        A dict or Series names the coefficients. Otherwise they are ``b0, b1, ...``.
    jacobian : callable, optional
        From the coefficients to an (n, M, K) array. The default is central differences.
    clusters : array, or two of them, optional
    hac : HAC, optional
    """

    def __init__(
        self,
        moments: Callable[[Array], Any],
        start: Any,
        *,
        jacobian: Callable[[Array], Any] | None = None,
        clusters: Any = None,
        hac: HAC | None = None,
    ) -> None:
        self._start(MomentSample(moments, start, jacobian, None, clusters, hac))

    @classmethod
    def from_residual(
        cls,
        residual: Callable[[Array], Any],
        instruments: Any,
        start: Any,
        *,
        jacobian: Callable[[Array], Any] | None = None,
        clusters: Any = None,
        hac: HAC | None = None,
    ) -> "MomentModel":
        """A model whose moments are instruments times a residual.

        Parameters
        ----------
        residual : callable
            From a vector of K coefficients to an (n,) array.
        instruments : array
            All of them: no constant is added.
        start, clusters, hac
            As for `MomentModel`.
        jacobian : callable, optional
            From the coefficients to the (n, K) derivatives of the residual.

        Returns
        -------
        MomentModel
        """
        model = cls.__new__(cls)
        model._start(MomentSample(residual, start, jacobian, instruments, clusters, hac))
        return model

    def _start(self, sample: MomentSample) -> None:
        with searching(sample.width):
            self._nonlinear = NonlinearMoments(sample)
        self._announce(self._description.warnings())

    @property
    def _moments(self) -> NonlinearMoments:
        return self._nonlinear

    @property
    def _description(self) -> Description:
        return self._nonlinear.description

    @property
    def _row_labels(self) -> pd.Index:
        return self._nonlinear.sample.row_labels

    def _forget(self) -> None:
        self._nonlinear.forget()

    def _estimate(self, estimator: Estimator, cov: str | None, small: bool | None) -> Estimate:
        return estimator._estimate_moments(self._nonlinear, cov, small)

    def __repr__(self) -> str:
        moments = self._nonlinear
        return (
            f"<MomentModel: {self.nobs:,} rows, {moments.M:,} moments, {moments.K:,} coefficients>"
        )
