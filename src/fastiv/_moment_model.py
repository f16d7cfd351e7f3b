"""The façade for models given by Python callables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fastiv._base_model import BaseModel
from fastiv._data.callables import MomentSample
from fastiv._data.hac import HAC
from fastiv._data.input_types import LabelsLike, MatrixLike, MomentFunction, StartLike
from fastiv._description import Description
from fastiv._errors import InputError, check_choice, check_level, finite_vector
from fastiv._estimators.base import Estimate, Estimator
from fastiv._estimators.moments import score_tests
from fastiv._estimators.moments.base import searching
from fastiv._estimators.moments.nonlinear import NonlinearMoments
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.sets import ConfidenceSet, Invertible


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
    clusters : array, or a list of them, optional
    hac : HAC, optional
    """

    def __init__(
        self,
        moments: MomentFunction,
        start: StartLike,
        *,
        jacobian: MomentFunction | None = None,
        clusters: LabelsLike | None = None,
        hac: HAC | None = None,
    ) -> None:
        self._set_up(MomentSample(moments, start, jacobian, None, clusters, hac))

    @classmethod
    def from_residual(
        cls,
        residual: MomentFunction,
        instruments: MatrixLike,
        start: StartLike,
        *,
        jacobian: MomentFunction | None = None,
        clusters: LabelsLike | None = None,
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
        model._set_up(MomentSample(residual, start, jacobian, instruments, clusters, hac))
        return model

    def _set_up(self, sample: MomentSample) -> None:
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

    def _clear_cache(self) -> None:
        self._nonlinear.forget()

    def _estimate(self, estimator: Estimator, cov: str | None, small: bool | None) -> Estimate:
        return estimator._estimate_moments(self._nonlinear, cov, small)

    def _score_test(self, name: str, which: Sequence[int]) -> Invertible:
        if name in ("wild_ar", "wild_t"):
            raise InputError(f"{name!r} needs a linear Model. For a MomentModel use 'kj' or 's'.")
        check_choice("test", name, score_tests.NAMES)
        return score_tests.NonlinearScoreTest(name, self._moments, which)

    def weak_test(
        self, name: str, beta0: ArrayLike, *, term: str | Sequence[str] | None = None
    ) -> TestResult:
        """Test some coefficients, however weakly they are identified.

        Parameters
        ----------
        name : {"kj", "s"}
            Kleibergen's K with J, or Stock and Wright's S.
        beta0 : float or sequence of float
            Their values under the null.
        term : str or sequence of str, optional
            The coefficients; by default the leading ones. The others must be well identified.

        Returns
        -------
        TestResult
        """
        values = np.array(finite_vector("beta0", beta0))
        which = self._tested_positions(term)[: len(values) if term is None else None]
        if len(values) != len(which):
            raise InputError(f"beta0 has {len(values)} values, for {len(which)} coefficients.")
        return self._score_test(name, which).at(values)

    def confidence_set(
        self, name: Estimator | str, level: float = 0.95, *, term: str | None = None
    ) -> ConfidenceSet:
        """The values of one coefficient that a test does not reject.

        Parameters
        ----------
        name : str or Estimator
            "kj" or "s", as for `weak_test`. Or `CEL`, `CEEL` or `LocalGEL`, for its
            likelihood-ratio set, which is not robust to weak identification.
        level : float
        term : str, optional
            The coefficient. The default is the first.

        Returns
        -------
        ConfidenceSet
        """
        if name not in (*score_tests.NAMES, "wild_ar", "wild_t"):
            return super().confidence_set(name, level, term=term)
        check_level(level)
        which = self._tested_positions(None if term is None else [term])[:1]
        return self._score_test(str(name), which).confidence_set(level)

    def __repr__(self) -> str:
        moments = self._nonlinear
        return (
            f"<MomentModel: {self.nobs:,} rows, {moments.M:,} moments, {moments.K:,} coefficients>"
        )
