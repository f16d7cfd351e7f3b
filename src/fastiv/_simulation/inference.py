"""The tests and the confidence sets that a study can run."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from fastiv._equation.batch import Batch
from fastiv._errors import InputError
from fastiv._estimators.base import Estimator
from fastiv._hypotheses import registry
from fastiv._hypotheses.base import SpecificationTest, WeakTest
from fastiv._hypotheses.forms import SmallForms
from fastiv._inference.sets import Invertible
from fastiv._model import Model
from fastiv._sample.dependence import Dependence
from fastiv._simulation.methods import (
    Batched,
    Failed,
    Figures,
    Fit,
    Method,
    Trial,
    estimate_name,
    pvalue_of,
    set_figures,
)
from fastiv._simulation.question import Question, Terms, check_term
from fastiv._simulation.results import PVALUE, SET, T_DF
from fastiv._simulation.statistics import critical_values
from fastiv._types import Array, Mask


@dataclass(frozen=True)
class Weak:
    """A weak-instrument test, whose forms on a sample serve all the nulls and its set."""

    test: WeakTest
    is_reseeded: bool  # is a bootstrap's seed the replication's number?

    def bound(self, trial: Trial, tested: Terms) -> Invertible:
        model, test = trial.model, self.test
        if self.is_reseeded:
            test = dataclasses.replace(test, seed=trial.replication)  # type: ignore[call-arg]

        def bind() -> Invertible:
            which = model._tested_positions(tested)
            if isinstance(model, Model):
                return test.bind(model._equation, which, model._announce)
            return registry.score_test(test.name).bind_moments(model._moments, which)

        return trial.shared((self, tested), bind)

    def on_batch(self, work: Callable[[SmallForms], tuple[dict[str, Array], Mask]]) -> Batched:
        """A batched form that does ``work`` on the test's forms."""

        def figures(batch: Batch) -> tuple[dict[str, Array], Mask]:
            forms = batch.shared(self.test, lambda: self.test.bind_batch(batch))
            return ({}, np.zeros(len(batch.A), dtype=bool)) if forms is None else work(forms)

        return figures


@dataclass(frozen=True)
class _Test(Method):
    """A test of some coefficients at each of a study's nulls."""

    takes_nulls = True

    term: Terms  # empty for the default

    def recipe(self, question: Question) -> str:
        return f"term {self.term}, truth {question.truth}, nulls {question.nulls}"


@dataclass(frozen=True)
class WeakTesting(_Test):
    """One of the tests of `Model.weak_test`."""

    weak: Weak

    def recipe(self, question: Question) -> str:
        return f"{self.weak}, {super().recipe(question)}"

    def __call__(self, trial: Trial) -> Figures:
        terms, question = trial.terms, trial.question
        named = question.named(terms) if self.weak.test.takes_subsets else ()
        leading = terms if isinstance(trial.model, Model) else terms[: len(question.rows[0])]
        tested = self.term or named or leading
        nulls, forms = question.of(terms, tested), self.weak.bound(trial, tested)
        pvalues = forms.pvalues(nulls.values)
        for j in np.flatnonzero(np.isnan(pvalues)):
            pvalues[j] = pvalue_of(forms.at(nulls.values[j]))  # which has the reason
        return nulls.figures(pvalues)

    def batched(self, dependence: Dependence, terms: Terms, question: Question) -> Batched | None:
        if not self.weak.test.is_batched or self.term not in ((), terms):
            return None
        nulls = question.of(terms, terms)

        def work(forms: SmallForms) -> tuple[dict[str, Array], Mask]:
            pvalues = forms.pvalues(nulls.values)
            return nulls.figures(pvalues), np.isfinite(pvalues).all(axis=1)

        return self.weak.on_batch(work)


@dataclass(frozen=True)
class TTesting(_Test):
    """An estimator's own two-sided t-test of one coefficient."""

    fit: Fit

    @property
    def has_moments(self) -> bool:  # type: ignore[override]
        return self.fit.has_moments

    def recipe(self, question: Question) -> str:
        return f"{self.fit.recipe(question)}, {super().recipe(question)}"

    def _figures(self, fitted: Figures, terms: Terms, question: Question) -> dict[str, Array]:
        tested = (self.term or question.named(terms) or terms)[:1]
        nulls = question.of(terms, tested)
        estimates, errors, t_df = _coefficient(fitted, terms, tested[0])
        tails = -np.abs(estimates[..., None] - nulls.values[:, 0]) / errors[..., None]
        halves = special.stdtr(t_df[..., None], tails) if T_DF in fitted else special.ndtr(tails)
        return nulls.figures(2 * halves)

    def __call__(self, trial: Trial) -> Figures:
        figures = self._figures(self.fit(trial), trial.terms, trial.question)
        if any(np.isnan(each).any() for each in figures.values()):
            raise Failed("The fit has no standard error.")
        return figures

    def batched(self, dependence: Dependence, terms: Terms, question: Question) -> Batched | None:
        fit = self.fit.batched(dependence, terms, question)
        return _after(fit, lambda fitted: self._figures(fitted, terms, question))


def _coefficient(fitted: Figures, terms: Terms, term: str) -> tuple[Array, Array, Array]:
    """One coefficient's estimates, standard errors and degrees of freedom, from a fit's figures."""
    pairs = np.asarray(fitted[estimate_name(terms, terms.index(term))], dtype=float)
    return pairs[..., 0], pairs[..., 1], np.asarray(fitted.get(T_DF, np.nan), dtype=float)


def _after(fit: Batched | None, work: Callable[[Figures], dict[str, Array]]) -> Batched | None:
    """The batched form that does ``work`` on the figures of a batched fit, if there is one."""
    if fit is None:
        return None

    def figures(batch: Batch) -> tuple[Mapping[str, Array], Mask]:
        fitted, is_usable = fit(batch)
        return work(fitted), is_usable

    return figures


@dataclass(frozen=True)
class Specification(Method):
    """A test of the overidentifying restrictions or of exogeneity, which takes no null."""

    test: SpecificationTest | Fit  # of which it is the J test

    def recipe(self, question: Question) -> str:
        return self.test.recipe(question) if isinstance(self.test, Fit) else repr(self.test)

    def __call__(self, trial: Trial) -> Figures:
        model, test = trial.model, self.test
        if isinstance(test, Fit):
            estimate = test.estimate(trial)
            if estimate.j_stat is None:
                raise Failed(f"This fit by {test.estimator} has no overidentification test.")
            return {PVALUE: pvalue_of(estimate.j_stat())}
        if not isinstance(model, Model):
            raise InputError(f"{test.name!r} needs a linear Model. For a MomentModel use 'j_stat'.")
        return {PVALUE: pvalue_of(test.run(model._equation))}


@dataclass(frozen=True)
class _Set(Method):
    """A confidence set for one coefficient."""

    term: Terms  # empty for the first
    level: float

    def recipe(self, question: Question) -> str:
        return f"term {self.term}, level {self.level}, truth {question.truth}"

    def _target(self, terms: Terms, question: Question) -> tuple[str, float]:
        """The coefficient, and its true value."""
        check_term(term := (self.term or terms)[0], terms)
        return term, question.true_values(terms)[term]


@dataclass(frozen=True)
class WeakSet(_Set):
    """The values that a weak-instrument test does not reject."""

    weak: Weak

    def recipe(self, question: Question) -> str:
        return f"{self.weak}, {super().recipe(question)}"

    def __call__(self, trial: Trial) -> Figures:
        term, truth = self._target(trial.terms, trial.question)
        found = self.weak.bound(trial, (term,)).confidence_set(self.level)
        return {SET: set_figures(found.intervals, truth)}

    def batched(self, dependence: Dependence, terms: Terms, question: Question) -> Batched | None:
        if not self.weak.test.is_batched or len(terms) > 1:
            return None
        _, truth = self._target(terms, question)

        def work(forms: SmallForms) -> tuple[dict[str, Array], Mask]:
            assert isinstance(forms.form, Batch)
            found, is_sound = np.full((len(forms.A), 3), np.nan), forms.form.is_sound
            for s in np.flatnonzero(is_sound).tolist():
                found[s] = set_figures(forms.intervals(self.level, s), truth)
            return {SET: found}, is_sound

        return self.weak.on_batch(work)


@dataclass(frozen=True)
class LikelihoodSet(_Set):
    """The likelihood-ratio set of a conditional estimator."""

    estimator: Estimator

    def recipe(self, question: Question) -> str:
        return f"{self.estimator}, {super().recipe(question)}"

    def __call__(self, trial: Trial) -> Figures:
        term, truth = self._target(trial.terms, trial.question)
        found = trial.model.confidence_set(self.estimator, self.level, term=term)  # type: ignore[arg-type]
        return {SET: set_figures(found.intervals, truth)}


@dataclass(frozen=True)
class WaldSet(_Set):
    """An estimator's own interval, as `Result.conf_int` gives it."""

    fit: Fit

    @property
    def has_moments(self) -> bool:  # type: ignore[override]
        return self.fit.has_moments

    def recipe(self, question: Question) -> str:
        return f"{self.fit.recipe(question)}, {super().recipe(question)}"

    def _figures(self, fitted: Figures, terms: Terms, question: Question) -> dict[str, Array]:
        term, truth = self._target(terms, question)
        estimates, errors, t_df = _coefficient(fitted, terms, term)
        half = critical_values(t_df, self.level) * errors
        covers = np.where(np.isnan(truth), np.nan, np.abs(estimates - truth) <= half)
        return {SET: np.stack([covers, 2 * half, np.ones_like(half)], axis=-1)}

    def __call__(self, trial: Trial) -> Figures:
        figures = self._figures(self.fit(trial), trial.terms, trial.question)
        if np.isnan(figures[SET][1]):
            raise Failed("The fit has no standard error.")
        return figures

    def batched(self, dependence: Dependence, terms: Terms, question: Question) -> Batched | None:
        fit = self.fit.batched(dependence, terms, question)
        return _after(fit, lambda fitted: self._figures(fitted, terms, question))
