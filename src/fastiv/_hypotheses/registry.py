"""Building a weak-instrument test from its name and the user's options."""

from collections.abc import Callable, Sequence

from fastiv._errors import (
    InputError,
    UnusedOptionWarning,
    WeakInstrumentsWarning,
    check_choice,
    warn,
)
from fastiv._estimators.base import resolve
from fastiv._estimators.kclass import LIML, OLS, Fuller, KClassFamily, liml_excess
from fastiv._hypotheses import score as score_tests
from fastiv._hypotheses import weak
from fastiv._inference.hypothesis import TestResult
from fastiv._hypotheses.jackknife_ar import JackknifeAR
from fastiv._inference.leave_out_strength import LeaveOutAR, LeaveOutLM
from fastiv._inference.sets import Invertible, Untestable
from fastiv._inference.specification import assuming_independence, check_controls
from fastiv._inference.support.nested import Usable, usable
from fastiv._hypotheses.wild_ar import WildAR
from fastiv._hypotheses.wild_t import KClassMember, WildT
from fastiv._problem import Problem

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
NAMES = (*_TESTS, *score_tests.NAMES)
_VARIANCES = ("cross-fit", "simple")
_TAKEN_BY = {  # for each option, the tests that take it
    "variance": ("jackknife_ar",),
    "draws": ("wild_ar", "wild_t"),
    "seed": ("wild_ar", "wild_t"),
    "multipliers": ("wild_ar", "wild_t"),
    "estimator": ("wild_t",),
    "cov": ("wild_t",),
    "shrink": ("wild_t",),
}


def own_options(name: object, **options: object) -> dict[str, object]:
    """The options that are not None. One that the test ``name`` does not take is an error."""
    given = {option: value for option, value in options.items() if value is not None}
    for option in given:
        if name not in _TAKEN_BY[option]:
            raise InputError(
                f"{option} applies to {' and '.join(map(repr, _TAKEN_BY[option]))} only."
            )
    return given


def variance_if_given(variance: str) -> str | None:
    """The checked ``variance`` option, or None if it is at its default."""
    check_choice("variance", variance, _VARIANCES)
    return None if variance == "cross-fit" else variance


def warn_of_unused_variance(variance: str) -> None:
    """Warn if ``variance`` was given for a likelihood-ratio set, which ignores it."""
    if variance_if_given(variance):
        warn(
            UnusedOptionWarning(
                f"variance={variance!r} has no effect on a likelihood-ratio set: it is for "
                "'jackknife_ar'."
            )
        )


def make_test(
    name: str,
    problem: Problem,
    which: Sequence[int],
    options: dict[str, object],
    announce: Callable[[list[Warning]], None],
) -> Invertible:
    """Build the named test of the coefficients at positions ``which``, and give its warnings.

    Warnings about the data go to ``announce``, which gives each only once.
    """
    kind = _TESTS.get(name)
    if kind is not None:
        if list(which) != list(range(problem.form.g)):
            raise InputError(
                f"The {name!r} test is of all the endogenous regressors, in their order, and its "
                "set is for the one endogenous regressor of a model. For one among several, use "
                "'kj' with term=."
            )
        kind.require_support(problem)
    left = usable(problem) if kind is None or kind.sums_over_clusters else Usable(problem)
    test: Invertible
    if left.problem is None:
        test = Untestable(score_tests.NAMES[name] if kind is None else kind.name, left.note)
    elif kind is None:
        test = score_tests.LinearScoreTest(name, left.problem, which)
    else:
        test = _linear_test(kind, left.problem, options)
        if "leverage one" in test.problem.sample.dropped_rows:
            announce(test.problem.description.warnings())
    for warning in (*left.warnings, *test.warnings):
        warn(warning)
    return test


def _linear_test(
    kind: type[weak.WeakTest], problem: Problem, options: dict[str, object]
) -> weak.WeakTest:
    if kind.assumes_independence:
        assuming_independence(TestResult(kind.name), problem)
    if kind is JackknifeAR:
        check_controls(kind.name, problem)
    if kind is WildT:
        options["member"] = _kclass_member(
            problem, options.pop("estimator", "fuller"), options.get("cov")
        )
    return kind(problem, **options)


def _kclass_member(problem: Problem, estimator: object, cov: object) -> KClassMember:
    """The k-class estimator that the "wild_t" bootstrap refits, in the form that it needs."""
    chosen, form = resolve(estimator), problem.form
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
    return KClassMember(
        follows_liml, float(chosen._excess(form) - follows_liml * liml_excess(form))
    )
