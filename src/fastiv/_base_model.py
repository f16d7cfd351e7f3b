"""What linear and nonlinear models offer alike."""

import functools
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fastiv._description import Description
from fastiv._errors import (
    InputError,
    check_choice,
    check_flag,
    check_level,
    finite_vector,
    warn,
)
from fastiv._estimators.base import Estimate, Estimator, label_of, labelled, resolve
from fastiv._estimators.conditional.local import Conditional
from fastiv._estimators.moments.base import MomentEstimator
from fastiv._estimators.moments.bias import higher_order_bias
from fastiv._estimators.moments.conditions import Moments
from fastiv._estimators.moments.likelihood import Likelihood
from fastiv._inference.sets import ConfidenceSet
from fastiv._progress import showing
from fastiv._report.comparison import Comparison, fit_each
from fastiv._report.data_facts import DataFacts
from fastiv._report.result import Result
from fastiv._types import Array


class BaseModel(DataFacts):
    _announced: tuple[str, ...] = ()
    _progress: bool | None = None  # for the status line of a long fit
    _latest_params: Array | None = None  # by which `simulate` knows them without their labels

    @abstractmethod
    def _estimate(self, estimator: Estimator, cov: str | None, small: bool | None) -> Estimate: ...

    @property
    @abstractmethod
    def _moments(self) -> Moments: ...

    @property
    @abstractmethod
    def _row_labels(self) -> pd.Index: ...

    @abstractmethod
    def _clear_cache(self) -> None:
        """Drop what fits have shared. It refers back to the model, which would delay freeing it."""

    def _check_data(self) -> None:
        """Raise or announce what is wrong with the data, if that was put off."""

    def _prepare_advice(self, estimate: Estimate) -> None:
        """Add to an estimate the few figures that its advice and its summary need of the rows."""

    def _tested_positions(self, term: str | Sequence[str] | None) -> list[int]:
        """The positions of these coefficients, or of all that a weak-instrument test can be of."""
        names = self._description.coefficients[: self._description.n_endogenous]
        terms = names if term is None else term if isinstance(term, (list, tuple)) else [term]
        for each in terms:
            if each in self._description.coefficients and each not in names:
                raise InputError(
                    f"{each!r} is a control, and only an endogenous regressor is tested."
                )
            check_choice("term", each, names)
        if not 0 < len(set(terms)) == len(terms):
            raise InputError(f"term must name each coefficient once, not {term!r}.")
        return [names.index(each) for each in terms]

    def _announce(self, warnings: list[Warning]) -> None:
        """Give each warning about the data once."""
        for warning in warnings:
            if str(warning) not in self._announced:
                self._announced += (str(warning),)
                warn(warning)

    def fit(
        self, estimator: Estimator | str, *, cov: str | None = None, small: bool | None = None
    ) -> Result:
        """Estimate the model.

        Parameters
        ----------
        estimator : Estimator or str
            Such as ``HFUL(c=4)``. A name such as ``"liml"`` is short for the defaults.
        cov : str, optional
            One of the estimator's covariances. A model with clusters or hac makes ``"cluster"``
            or ``"hac"`` the default of the closed-form estimators.
        small : bool, optional
            Use small-sample factors and Student's t. The default is true for classical, robust,
            cluster and hac, and false for the rest.

        Returns
        -------
        Result
        """
        check_flag("small", small, optional=True)
        estimator = resolve(estimator)
        with showing(estimator, self._progress):
            estimate = self._estimate(estimator, cov, small)
            self._prepare_advice(estimate)
        if estimate.description.dropped_rows or estimate.description.dropped_columns:
            self._announce(estimate.description.warnings())
        if unused := estimator._unused_options():
            estimate.warnings += estimator._option_warnings(unused)
        for warning in estimate.warnings:
            warn(warning)
        self._latest_params = estimate.params
        return Result(estimator, estimate)

    def compare(
        self,
        estimators: Iterable[Estimator | str] | Mapping[str, Estimator | str],
        *,
        cov: str | None = None,
        small: bool | None = None,
    ) -> Comparison:
        """Fit several estimators, which share the model's factorisation.

        One that cannot be fitted gives a warning and an empty row. If all fail, that is an error.

        Parameters
        ----------
        estimators : list, or dict from labels
            In a list, a name is its own label.
        cov, small
            As for `fit`, for all of them.

        Returns
        -------
        Comparison
        """
        chosen = labelled(estimators, lambda item: (label_of(item), resolve(item)))
        check_flag("small", small, optional=True)
        return fit_each(chosen, functools.partial(self.fit, cov=cov, small=small))

    def objective(self, estimator: Estimator | str, betas: ArrayLike) -> Array:
        """The criterion that a moment or conditional estimator minimises, on a grid.

        Parameters
        ----------
        estimator : Estimator or str
            GMM uses its last weight matrix, and a regularised estimator its parent's criterion.
        betas : (m,) or (m, g) array
            Values of the endogenous regressors' coefficients, or of a `MomentModel`'s leading
            coefficients. The criterion is minimised over the others. A column for every
            coefficient leaves nothing to minimise.

        Returns
        -------
        (m,) array
        """
        estimator = resolve(estimator)
        if np.ndim(betas) > 2:
            raise InputError(f"betas must have one or two dimensions, not shape {np.shape(betas)}.")
        grid = np.reshape(finite_vector("betas", np.ravel(betas)), (len(np.atleast_1d(betas)), -1))
        if not isinstance(estimator, (MomentEstimator, Conditional)):
            raise InputError(
                f"objective is for moment estimators such as CUE, not for {estimator}."
            )
        estimator._warn_of_unused()
        return estimator._profile(self._moments, grid)

    def confidence_set(
        self, name: Estimator | str, level: float = 0.95, *, term: str | None = None
    ) -> ConfidenceSet:
        """The values of one coefficient that a likelihood-ratio test does not reject.

        Parameters
        ----------
        name : CEL, CEEL or LocalGEL, or its name
            Its ``grid`` and ``bounds`` do not confine the set.
        level : float
        term : str, optional
            The coefficient. The default is the first.

        Returns
        -------
        ConfidenceSet
        """
        check_level(level)
        estimator, terms = resolve(name), self._description.coefficients
        if not isinstance(estimator, Conditional):
            raise InputError(
                f"A likelihood-ratio set needs CEL, CEEL or LocalGEL, not {estimator}."
            )
        term = terms[0] if term is None else term
        check_choice("term", term, terms)
        return estimator._confidence_set(self._moments, level, terms.index(term))

    def implied_probabilities(self, result: Result) -> pd.Series:
        """Weights for the rows that sum to one and make the moments zero at the estimate.

        Parameters
        ----------
        result : Result
            A fit of this model by a moment estimator. For GMM, CUE and its regularised forms the
            weights can be negative.

        Returns
        -------
        Series
            With clusters or hac, each cluster's or window's weight is spread over its rows.
        """
        estimator = self._moment_estimator(result, "implied_probabilities")
        likelihood = Likelihood(estimator._instrumented(self._moments), estimator._search.gamma)
        values = likelihood.row_probabilities(result.details._direction)
        return pd.Series(values, self._row_labels, name="probability")

    def bias(self, result: Result) -> pd.DataFrame:
        """The estimated bias of order 1 / n (Newey and Smith 2004), for independent rows.

        Parameters
        ----------
        result : Result
            A fit of this model by GMM, CUE or GEL.

        Returns
        -------
        DataFrame
            For each coefficient: the ``estimate``; the terms due to the estimated ``jacobian``,
            the estimated ``weighting``, and the ``intrinsic`` one; this estimator's total
            ``bias``; and the ``corrected`` estimate.
        """
        estimator = self._moment_estimator(result, "bias")
        self._moments.require_single_rows("The bias of order 1 / n")
        terms = higher_order_bias(estimator, self._moments, result.details._direction)
        params = result.params
        return pd.DataFrame({"estimate": params, **terms, "corrected": params - terms["bias"]})

    @staticmethod
    def _check_own(result: Result, own: Description) -> None:
        if not isinstance(result, Result):
            raise InputError(f"Expected the result of a fit, not {type(result).__name__}.")
        if not own.matches(result._description):
            raise InputError("This result comes from another model.")

    def _moment_estimator(self, result: Result, method: str) -> MomentEstimator:
        own = self._description
        self._check_own(result, own)
        estimator, its = result.estimator, result._description
        if not isinstance(estimator, MomentEstimator):
            raise InputError(f"{method} is for moment estimators such as CUE, not for {estimator}.")
        if len({(each.dependence, each.cluster_counts, each.panel) for each in (its, own)}) > 1:
            # These set the weight matrix, and so the estimate itself.
            raise InputError("This result comes from another model, with other clusters or hac.")
        return estimator
