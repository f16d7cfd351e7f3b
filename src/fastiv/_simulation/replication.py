"""What one worker does: draw a model for each replication, and fit every estimator to it."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fastiv import _machine
from fastiv._base_model import BaseModel
from fastiv._errors import ConvergenceWarning, InputError, check_choice, silence
from fastiv._estimators.averaging.averaged import Averaged
from fastiv._estimators.averaging.details import AveragingDetails
from fastiv._estimators.base import Estimate, Estimator, label_of, labelled, resolve
from fastiv._report.result import Result
from fastiv._types import Array


class _Failed(Exception):
    """A fit that ran, but has no usable estimate."""


@dataclass(frozen=True)
class Method:
    """An estimator with its covariance, or the user's own function of a model."""

    fit: Estimator | Callable[[Any], Any]
    cov: str | None = None

    def __call__(self, model: BaseModel) -> tuple[float, ...]:
        """The first coefficient, its standard error, and KW+ and KW- if it has them."""
        if isinstance(self.fit, Estimator):
            return _figures(model._estimate(self.fit, self.cov, None))
        answer = self.fit(model)
        if isinstance(answer, Result):
            return _figures(answer._estimate)
        figures = (*map(float, np.ravel(_without_other_coefficients(answer, model))), math.nan)
        if len(figures) not in (2, 3):
            raise _Failed("The function must return a Result, an estimate, or that and its error.")
        return figures[:2]


def _without_other_coefficients(answer: Any, model: BaseModel) -> Any:
    """The first alone if these are coefficients, since the second would pass for its error."""
    if isinstance(answer, pd.Series):
        names = model._description.coefficients
        if names[0] in answer.index and set(answer.index) <= set(names):
            return answer[names[0]]
    latest = model._latest_params
    return latest[0] if latest is not None and np.array_equal(answer, latest) else answer


def _figures(estimate: Estimate) -> tuple[float, ...]:
    if not estimate.converged:
        raise _Failed(
            " ".join(str(w) for w in estimate.warnings if isinstance(w, ConvergenceWarning))
        )
    variance, details = estimate.cov.item(0), estimate.details
    figures = estimate.params.item(0), math.sqrt(variance) if variance >= 0 else math.nan
    if isinstance(details, AveragingDetails):
        return *figures, details.kw_plus, details.kw_minus
    return figures


def methods(estimators: Any) -> dict[str, Method]:
    def prepared(item: Estimator | str) -> Estimator:
        estimator = resolve(item)
        estimator._warn_of_unused()  # once, since the replications give no warnings
        return estimator._for_simulation()

    def method(item: Any) -> tuple[str, Method]:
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


@dataclass
class Batch:
    """Consecutive replications of one design."""

    design: int
    start: int
    values: Array  # replication, figure, estimator
    failures: list[tuple[int, str, str]]
    seconds: float
    interrupted: bool


def run_batch(
    position: int, design: Any, chosen: Mapping[str, Method], seed: int, start: int, stop: int
) -> Batch:
    figures = 4 if any(isinstance(method.fit, Averaged) for method in chosen.values()) else 2
    values = np.full((stop - start, len(chosen), figures), np.nan)
    failures: list[tuple[int, str, str]] = []
    began, done = time.perf_counter(), 0
    with _machine.serial(), silence():
        try:
            for r in range(start, stop):
                reasons = _replicate(design, chosen, np.random.default_rng([seed, r]), values[done])
                failures += [(r, *reason) for reason in reasons]
                done += 1
        except KeyboardInterrupt:
            pass  # the caller keeps what has finished
    seconds = time.perf_counter() - began
    return Batch(
        position, start, values[:done].transpose(0, 2, 1), failures, seconds, done < len(values)
    )


def _replicate(
    design: Any, chosen: Mapping[str, Method], rng: np.random.Generator, out: Array
) -> list[tuple[str, str]]:
    """Fill ``out``, and return the label and reason of each failure."""
    try:
        model = design(rng)
    except Exception as error:  # whatever the user's code raises is this replication's reason
        return [(label, f"The draw failed: {_reason(error)}") for label in chosen]
    if not isinstance(model, BaseModel):
        raise InputError(
            f"A design must return a Model or MomentModel, not {type(model).__name__}."
        )
    reasons = []
    for row, (label, method) in zip(out, chosen.items(), strict=True):
        try:
            found = method(model)[: len(row)]
            if math.isnan(found[0]):
                raise _Failed("The estimate is NaN.")
            row[: len(found)] = found
        except Exception as error:
            reasons.append((label, _reason(error)))
    model._forget()
    return reasons


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, _Failed) else f"{type(error).__name__}: {error}"
