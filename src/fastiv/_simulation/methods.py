"""The estimators of a study, and the figures that it keeps of one fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fastiv._base_model import BaseModel
from fastiv._errors import ConvergenceWarning, check_choice
from fastiv._estimators.averaging.details import AveragingDetails
from fastiv._estimators.base import Estimate, Estimator, label_of, labelled, resolve
from fastiv._report.result import Result

Answer = Result | ArrayLike  # of a user's function: a fit, an estimate, or that and its error


class Failed(Exception):
    """A fit that ran, but has no usable estimate."""


@dataclass(frozen=True)
class Method:
    """An estimator with its covariance, or the user's own function of a model."""

    fit: Estimator | Callable[[BaseModel], Answer]
    cov: str | None = None

    def __call__(self, model: BaseModel) -> tuple[float, ...]:
        """The first coefficient, its standard error, and KW+ and KW- if it has them."""
        if isinstance(self.fit, Estimator):
            return _figures(model._run(self.fit, self.cov, None))
        answer = self.fit(model)
        if isinstance(answer, Result):
            return _figures(answer._estimate)
        figures = (*map(float, np.ravel(_without_other_coefficients(answer, model))), math.nan)
        if len(figures) not in (2, 3):
            raise Failed("The function must return a Result, an estimate, or that and its error.")
        return figures[:2]


def _without_other_coefficients(answer: ArrayLike, model: BaseModel) -> ArrayLike:
    """Cut a vector of coefficients to its first, since the second would pass for an error."""
    if isinstance(answer, pd.Series):
        names = model._description.coefficients
        if names[0] in answer.index and set(answer.index) <= set(names):
            return answer[names[0]]
    latest = model._latest_params
    return latest[0] if latest is not None and np.array_equal(answer, latest) else answer


def _figures(estimate: Estimate) -> tuple[float, ...]:
    if not estimate.converged:
        raise Failed(
            " ".join(str(w) for w in estimate.warnings if isinstance(w, ConvergenceWarning))
        )
    variance, details = estimate.cov.item(0), estimate.details
    figures = estimate.params.item(0), math.sqrt(variance) if variance >= 0 else math.nan
    if isinstance(details, AveragingDetails):
        return *figures, details.kw_plus, details.kw_minus
    return figures


def methods(estimators: object) -> dict[str, Method]:
    """Check the ``estimators`` argument of `simulate`, and return its methods by label."""

    def prepared(item: object) -> Estimator:
        estimator = resolve(item)
        estimator._warn_of_unused()  # once, since the replications give no warnings
        return estimator._for_simulation()

    def method(item: object) -> tuple[str, Method]:
        if callable(item) and not isinstance(item, type):
            return getattr(item, "__name__", "function"), Method(item)
        if isinstance(item, tuple) and len(item) == 2:
            estimator = resolve(item[0])
            check_choice(
                f"cov for {estimator}", item[1], (*estimator._covariances, "cluster", "hac")
            )
            return f"{estimator}, {item[1]}", Method(prepared(estimator), item[1])
        return label_of(item), Method(prepared(item))

    return labelled(estimators, method)
