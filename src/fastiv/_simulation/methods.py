"""What a study runs on each sample, and the estimators among those methods."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fastiv._base_model import BaseModel
from fastiv._equation.batch import Batch
from fastiv._errors import ConvergenceWarning, check_choice
from fastiv._estimators.averaging.averaged import Averaged
from fastiv._estimators.averaging.details import AveragingDetails
from fastiv._estimators.base import Estimate, Estimator, batch_fit, label_of, resolve
from fastiv._estimators.moments.base import MomentEstimator
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.sets import ConfidenceSet, Interval
from fastiv._inference.support.variances import ROUNDING
from fastiv._report.result import Result
from fastiv._sample.coefficients import labels_of
from fastiv._sample.dependence import Dependence
from fastiv._simulation.design import signature_of
from fastiv._simulation.question import Question, Terms
from fastiv._simulation.results import ESTIMATE, KW, NUMBER, PVALUE, SET, T_DF
from fastiv._simulation.samples import terms_of
from fastiv._types import Array, Mask

type Answer = Result | TestResult | ConfidenceSet | Mapping[str, float] | ArrayLike
type Figures = Mapping[str, ArrayLike]
type Batched = Callable[[Batch], tuple[Mapping[str, Array], Mask]]  # and where they are usable

_OWN_STREAM = (2**32 - 1,)  # a child of the design's seed sequence that no design will reach


class Failed(Exception):
    """A method that ran, but has no usable result."""


class Trial:
    """One replication's sample, with the work on it that several methods share."""

    def __init__(self, model: BaseModel, seed: int, replication: int, question: Question) -> None:
        self.model, self.seed, self.replication, self.question = model, seed, replication, question
        self._known: list[tuple[object, object]] = []  # a user's options need not be hashable

    @cached_property
    def terms(self) -> Terms:
        return terms_of(self.model)

    def shared[T](self, key: object, compute: Callable[[], T]) -> T:
        """The value for this key, computed on first use."""
        for known, value in self._known:
            if known == key:
                return cast("T", value)
        self._known.append((key, found := compute()))
        return found


class Method(ABC):
    """Something that a study runs on each sample: an estimator, a test or a set."""

    takes_nulls = False
    has_moments = False  # does its batch hold the blocks of a moment covariance?

    @abstractmethod
    def __call__(self, trial: Trial) -> Figures:
        """Its figures for one sample, by name. Any error is that replication's reason."""

    @abstractmethod
    def recipe(self, question: Question) -> str:
        """Words that differ if its figures would."""

    def batched(self, dependence: Dependence, terms: Terms, question: Question) -> Batched | None:
        """Its form for a batch of such samples, if it has one."""
        return None

    @property
    def blank(self) -> Figures:
        """The figures that it has even if every replication fails."""
        return {}


@dataclass(frozen=True)
class Fit(Method):
    """An estimator with its covariance."""

    estimator: Estimator
    cov: str | None = None

    @property
    def has_moments(self) -> bool:  # type: ignore[override]
        return isinstance(self.estimator, MomentEstimator)

    @property
    def blank(self) -> Figures:
        return {KW: (math.nan, math.nan)} if isinstance(self.estimator, Averaged) else {}

    def recipe(self, question: Question) -> str:
        return f"{self.estimator}, {self.cov or 'default'}"

    def estimate(self, trial: Trial) -> Estimate:
        """The fit of one sample, which also serves its t-test, J test and interval."""
        found = trial.shared(self, lambda: trial.model._run(self.estimator, self.cov, None))
        return _converged(found)

    def __call__(self, trial: Trial) -> Figures:
        return _of_estimate(self.estimate(trial))

    def batched(self, dependence: Dependence, terms: Terms, question: Question) -> Batched | None:
        if (fit := batch_fit(self.estimator, self.cov, dependence)) is None:
            return None

        def figures(batch: Batch) -> tuple[dict[str, Array], Mask]:
            params, variances, t_df, sizes = fit(batch)
            pairs = np.stack([params, np.sqrt(variances)], axis=2)
            found = {estimate_name(terms, j): pairs[:, j] for j in range(batch.g)}
            found |= {} if t_df is None else {T_DF: np.full(len(pairs), float(t_df))}
            found |= {KW: np.column_stack(sizes)} if sizes else {}
            least = np.square(batch.to_user[..., :-1]).sum(axis=2) * (100 * ROUNDING / batch.n)
            return found, (np.isfinite(params + variances) & (variances > least)).all(axis=1)

        return figures


def read_fit(item: object) -> tuple[str, Fit]:
    """The label and the method for an estimator, its name, or a pair with its covariance."""
    given, cov = item if isinstance(item, tuple) and len(item) == 2 else (item, None)
    estimator = resolve(given)
    if given is not item:
        check_choice(f"cov for {estimator}", cov, (*estimator._covariances, "cluster", "hac"))
    estimator._warn_of_unused()  # once, since the replications give no warnings
    label = label_of(item) if given is item else f"{estimator}, {cov}"
    return label, Fit(estimator._for_simulation(), cov)


def estimate_name(terms: Sequence[str], j: int) -> str:
    """The name of the figure for coefficient j. The first is kept whatever it is called."""
    return f"{ESTIMATE}:{terms[j]}" if j else ESTIMATE


def _of_pairs(terms: Sequence[str], pairs: Sequence[tuple[float, float]]) -> dict[str, ArrayLike]:
    """The figures for the leading coefficients' estimates and standard errors."""
    if math.isnan(pairs[0][0]):
        raise Failed("The estimate is NaN.")
    return {estimate_name(terms, j): pair for j, pair in enumerate(pairs)}


def _converged(estimate: Estimate) -> Estimate:
    if not estimate.converged:
        raise Failed(
            " ".join(str(w) for w in estimate.warnings if isinstance(w, ConvergenceWarning))
        )
    return estimate


def _of_estimate(estimate: Estimate) -> Figures:
    data, details, pairs = estimate.description, estimate.details, []
    for j in range(max(data.n_endogenous, 1)):
        variance = estimate.cov.item(j, j)
        pairs.append((estimate.params.item(j), math.sqrt(variance) if variance >= 0 else math.nan))
    figures = _of_pairs(data.coefficients, pairs)
    if (t_df := estimate.t_df) is not None:
        figures[T_DF] = t_df
    if isinstance(details, AveragingDetails):
        figures[KW] = details.kw_plus, details.kw_minus
    return figures


def pvalue_of(test: object) -> float:
    """The p-value of a test, which has failed if there is none."""
    if not isinstance(test, TestResult):
        raise Failed(f"A test must return a TestResult, not {type(test).__name__}.")
    if not 0 <= test.pvalue <= 1:
        raise Failed(f"There is no p-value: {test.reason or f'it is {test.pvalue}'}.")
    return float(test.pvalue)


def set_figures(intervals: Sequence[Interval], truth: float) -> tuple[float, float, float]:
    """Whether a set covers the truth, its total length, and its number of pieces."""
    length = sum(upper - lower for lower, upper in intervals)
    if math.isnan(length):
        raise Failed("An end of the set is NaN.")
    covers = any(lower <= truth <= upper for lower, upper in intervals)
    return math.nan if math.isnan(truth) else float(covers), length, len(intervals)


class Own(Method):
    """The user's own function of a model. What it returns decides its figures."""

    def __init__(self, function: Callable[..., Answer], role: str) -> None:
        self.function, self.role = function, role
        # An estimator's decorator may supply its other arguments, as older programs rely on.
        self._extras = _further_parameters(function, looks_inside=role != "estimator")
        self.takes_nulls = "null" in self._extras

    def recipe(self, question: Question) -> str:
        nulls = f", nulls {question.nulls}" * self.takes_nulls
        return f"function, truth {question.truth}{nulls}"

    def _answer(self, trial: Trial, null: object = None) -> Answer:
        positional, named = [], {}
        for name, is_named in self._extras.items():
            value = null if name == "null" else _own_generator(trial)
            if is_named:
                named[name] = value
            else:
                positional.append(value)
        return self.function(trial.model, *positional, **named)

    def __call__(self, trial: Trial) -> Figures:
        if self.takes_nulls:
            return self._at_nulls(trial)
        answer = self._answer(trial)
        if isinstance(answer, ConfidenceSet) and self.role != "test":
            truth = trial.question.true_values(trial.terms)[trial.terms[0]]
            return {SET: set_figures(answer.intervals, truth)}
        if self.role == "set":
            raise Failed(f"A set must be a ConfidenceSet, not {type(answer).__name__}.")
        if isinstance(answer, TestResult) or self.role == "test":
            return {PVALUE: pvalue_of(answer)}
        if isinstance(answer, Result):
            return _of_estimate(_converged(answer._estimate))
        if isinstance(answer, Mapping):
            return _of_numbers(answer)
        return _of_plain(cast("ArrayLike", answer), trial)

    def _at_nulls(self, trial: Trial) -> Figures:
        """Its p-values. Each null is handed over as it was given: a number, an array or a dict."""
        first = trial.question.rows[0]
        tested = labels_of(first) or trial.terms[: len(first)]
        nulls, pvalues = trial.question.of(trial.terms, tested), []
        for values in nulls.values:
            null = values.item() if len(values) == 1 else values.copy()
            named = dict(zip(tested, values.tolist(), strict=True))
            pvalues.append(pvalue_of(self._answer(trial, named if labels_of(first) else null)))
        return nulls.figures(np.array(pvalues))


def _own_generator(trial: Trial) -> np.random.Generator:
    entropy = [trial.seed, trial.replication]
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=_OWN_STREAM))


def _further_parameters(function: Callable[..., Answer], looks_inside: bool) -> dict[str, bool]:
    """The generator and the null, if a function needs them, and whether each is keyword-only."""
    if (signature := signature_of(function, looks_inside)) is None:
        return {}
    needed = {
        each.name: each.kind is each.KEYWORD_ONLY
        for each in list(signature.parameters.values())[1:]
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    }
    return needed if len(needed.keys() - {"null"}) <= 1 else {}


def _of_numbers(answer: Mapping[str, float]) -> Figures:
    for name, value in answer.items():
        if not (isinstance(name, str) and isinstance(value, (numbers.Real, np.bool_))):
            raise Failed(f"A dict must have a number for each name, not {name!r}: {value!r}.")
    return {NUMBER + name: float(value) for name, value in answer.items()}


def _of_plain(answer: ArrayLike, trial: Trial) -> Figures:
    """The figures of an estimate, of that and its error, or of a vector of coefficients."""
    terms, latest = trial.terms, trial.model._latest_params
    if isinstance(answer, pd.Series):
        names = trial.model._description.coefficients
        if names[0] in answer.index and set(answer.index) <= set(names):
            values = (answer.get(term, math.nan) for term in (names[0], *terms[1:]))
            return _of_pairs(terms, [(float(value), math.nan) for value in values])
    if latest is not None and np.array_equal(answer, latest):
        return _of_pairs(terms, [(value, math.nan) for value in latest[: len(terms)].tolist()])
    figures = (*map(float, np.ravel(answer)), math.nan)
    if len(figures) not in (2, 3):
        raise Failed("The function must return a Result, an estimate, or that and its error.")
    return _of_pairs(terms, [(figures[0], figures[1])])
