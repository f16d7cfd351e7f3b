"""The façade's tests and sets that survive weak instruments, for linear models."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fastiv._diagnostics import Diagnostics
from fastiv._errors import (
    InputError,
    UnusedOptionWarning,
    WeakInstrumentsWarning,
    check_choice,
    check_level,
    finite_vector,
    warn,
)
from fastiv._estimators.base import Estimator, resolve
from fastiv._estimators.kclass import LIML, OLS, Fuller, KClassFamily, liml_excess
from fastiv._estimators.moments import score_tests
from fastiv._inference import weak
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.jackknife_ar import JackknifeAR
from fastiv._inference.leave_out_tests import LeaveOutAR, LeaveOutLM
from fastiv._inference.sets import ConfidenceSet, Invertible
from fastiv._inference.wild_ar import WildAR
from fastiv._inference.wild_t import Member, WildT

_TESTS: dict[str, type[weak.WeakTest]] = {
    "ar": weak.AndersonRubin,
    "ar_robust": weak.RobustAndersonRubin,
    "lm": weak.KleibergenLM,
    "clr": weak.ConditionalLR,
    "jackknife_ar": JackknifeAR,
    "leave_out_lm": LeaveOutLM,
    "leave_out_ar": LeaveOutAR,
    "wild_ar": WildAR,
    "wild_t": WildT,
}
_NAMES = (*_TESTS, *score_tests.NAMES)
_VARIANCES = ("cross-fit", "simple")
_TAKEN_BY = {
    "variance": ("jackknife_ar",),
    "draws": ("wild_ar", "wild_t"),
    "seed": ("wild_ar", "wild_t"),
    "estimator": ("wild_t",),
    "cov": ("wild_t",),
    "shrink": ("wild_t",),
}


def _given(name: object, **options: object) -> dict[str, object]:
    """The options that were passed, which must be this test's own."""
    given = {option: value for option, value in options.items() if value is not None}
    for option in given:
        if name not in _TAKEN_BY[option]:
            raise InputError(
                f"{option} applies to {' and '.join(map(repr, _TAKEN_BY[option]))} only."
            )
    return given


def _other_variance(variance: str) -> str | None:
    check_choice("variance", variance, _VARIANCES)
    return None if variance == "cross-fit" else variance


class WeakInference(Diagnostics):
    def weak_test(
        self,
        name: str,
        beta0: ArrayLike,
        *,
        term: str | Sequence[str] | None = None,
        variance: str = "cross-fit",
        draws: int | None = None,
        seed: int | None = None,
        estimator: Estimator | str | None = None,
        cov: str | None = None,
        shrink: bool | None = None,
    ) -> TestResult:
        """Test the endogenous regressors' coefficients, however weak the instruments.

        Parameters
        ----------
        name : str
            "wild_ar", Anderson-Rubin with sign flips; "kj", Kleibergen's K with J; "s", Stock and
            Wright's; "wild_t", the bootstrap of a t statistic; "leave_out_lm" and "leave_out_ar",
            for many instruments with clusters or many controls; "jackknife_ar", Mikusheva and
            Sun's; "ar_robust"; and for homoskedastic errors "ar", "lm" and "clr".
        beta0 : float or sequence of float
            The value of each coefficient under the null.
        term : str or sequence of str, optional
            For "kj" and "s", the coefficients to test. The others must be well identified.
        variance : {"cross-fit", "simple"}
            Of the jackknife AR. The simple one is never negative, but has less power.
        draws, seed : int, optional
            Of the wild bootstraps; 999 and 0 by default.
        estimator : k-class estimator, optional
            Of "wild_t"; ``Fuller()`` by default.
        cov : {"classical", "cluster"}, optional
            Of its t statistic; classical by default. The signs follow the clusters either way.
        shrink : bool, optional
            Whether "wild_t" takes the noise out of the first stage, as it does by default.

        Returns
        -------
        TestResult
        """
        check_choice("test", name, _NAMES)
        options = _given(
            name, variance=_other_variance(variance), draws=draws, seed=seed, estimator=estimator,
            cov=cov, shrink=shrink,
        )  # fmt: skip
        which, values = self._tested(term), np.array(finite_vector("beta0", beta0))
        if len(values) != len(which):
            raise InputError(
                f"beta0 has {len(values)} values, for {len(which)} endogenous regressors."
            )
        with self._working("Test"):
            return self._weak_test(name, which, options).at(values)

    def confidence_set(
        self,
        name: Estimator | str,
        level: float = 0.95,
        *,
        term: str | None = None,
        variance: str = "cross-fit",
        draws: int | None = None,
        seed: int | None = None,
        estimator: Estimator | str | None = None,
        cov: str | None = None,
        shrink: bool | None = None,
    ) -> ConfidenceSet:
        """The values of a coefficient that a test does not reject.

        Parameters
        ----------
        name : str or Estimator
            A test of `weak_test`. With several endogenous regressors it must be "kj" or "s". Or
            `CEL`, `CEEL` or `LocalGEL`, for its likelihood-ratio set, which is not robust to weak
            instruments.
        level : float
        term : str, optional
            The coefficient. The default is the first.
        variance, draws, seed, estimator, cov, shrink
            As for `weak_test`.

        Returns
        -------
        ConfidenceSet
            It may be empty, unbounded or in pieces.
        """
        options = _given(name, draws=draws, seed=seed, estimator=estimator, cov=cov, shrink=shrink)
        if not isinstance(name, str) or name.lower() in ("cel", "ceel"):
            if _other_variance(variance):
                warn(
                    UnusedOptionWarning(
                        f"variance={variance!r} has no effect on a likelihood-ratio set: it is for "
                        "'jackknife_ar'."
                    )
                )
            return super().confidence_set(name, level, term=term)
        check_level(level)
        check_choice("test", name, (*_NAMES, "cel", "ceel"))
        options |= _given(name, variance=_other_variance(variance))
        which = self._tested(self._description.coefficients[0] if term is None else term)
        with self._working("Confidence set"):
            return self._weak_test(name, which, options).confidence_set(level)

    def _weak_test(self, name: str, which: Sequence[int], options: dict[str, object]) -> Invertible:
        problem = self._problem
        test: Invertible
        if name in score_tests.NAMES:
            test = score_tests.LinearScoreTest(name, problem, which)
        elif list(which) != list(range(problem.form.g)):
            raise InputError(
                f"The {name!r} test is of all the endogenous regressors, in their order, and its "
                "set is for the one endogenous regressor of a model. For one among several, use "
                "'kj' with term=."
            )
        else:
            kind = _TESTS[name]
            if kind.assumes_independence:
                self._independent(TestResult(kind.name))
            if kind is JackknifeAR:
                self._check_controls(kind.name)
            if kind is WildT:
                options["member"] = self._member(
                    options.pop("estimator", "fuller"), options.get("cov")
                )
            test = kind(problem, **options)
            if "leverage one" in test.problem.sample.dropped_rows:
                self._announce(test.problem.description.warnings())
        for warning in test.warnings:
            warn(warning)
        return test

    def _member(self, estimator: object, cov: object) -> Member:
        chosen, form = resolve(estimator), self._problem.form
        if not isinstance(chosen, KClassFamily) or (isinstance(chosen, OLS) and cov == "cluster"):
            raise InputError(f"'wild_t' needs a k-class estimator such as Fuller(), not {chosen}.")
        if chosen._instrument_bias and form.k > 1:
            warn(
                WeakInstrumentsWarning(
                    f"'wild_t' suits LIML and Fuller. Many instruments bias {chosen}, and its "
                    "bootstrap then rejects too often."
                )
            )
        follows_liml = isinstance(chosen, (LIML, Fuller))
        return Member(follows_liml, float(chosen._excess(form) - follows_liml * liml_excess(form)))
