"""The tests by name, and a test's value from its name and the user's options."""

from collections.abc import Collection
from dataclasses import fields

from fastiv._errors import InputError, UnusedOptionWarning, check_choice, warn
from fastiv._hypotheses.ar import AndersonRubin
from fastiv._hypotheses.ar_robust import RobustAndersonRubin
from fastiv._hypotheses.base import SpecificationTest, WeakTest
from fastiv._hypotheses.clr import ConditionalLR
from fastiv._hypotheses.exogeneity import Exogeneity
from fastiv._hypotheses.hansen_j import HansenJ
from fastiv._hypotheses.jackknife_ar import JackknifeAR
from fastiv._hypotheses.kj import KleibergenKJ
from fastiv._hypotheses.leave_out_ar import LeaveOutAR
from fastiv._hypotheses.leave_out_lm import LeaveOutLM
from fastiv._hypotheses.lm import KleibergenLM
from fastiv._hypotheses.many_instrument import ManyInstrumentOverid
from fastiv._hypotheses.s import StockWright
from fastiv._hypotheses.sargan import Sargan
from fastiv._hypotheses.score import ScoreTest
from fastiv._hypotheses.wild_ar import WildAR
from fastiv._hypotheses.wild_t import WildT
from fastiv._hypotheses.wu_hausman import WuHausman

WEAK_TESTS: dict[str, type[WeakTest]] = {
    kind.name: kind
    for kind in (
        AndersonRubin,
        RobustAndersonRubin,
        KleibergenLM,
        ConditionalLR,
        JackknifeAR,
        LeaveOutLM,
        LeaveOutAR,
        WildAR,
        WildT,
        KleibergenKJ,
        StockWright,
    )
}
SPECIFICATION_TESTS: dict[str, type[SpecificationTest]] = {
    kind.name: kind for kind in (Sargan, HansenJ, ManyInstrumentOverid, WuHausman, Exogeneity)
}
_SCORE_TESTS = {name: kind for name, kind in WEAK_TESTS.items() if issubclass(kind, ScoreTest)}
_TAKEN_BY = {
    option.name: [name for name, each in WEAK_TESTS.items() if hasattr(each, option.name)]
    for kind in WEAK_TESTS.values()
    for option in fields(kind)
}
LIKELIHOOD_SETS = ("cel", "ceel")  # `confidence_set` takes these estimators' names too


def weak_test(name: str, also: Collection[str] = (), /, **options: object) -> WeakTest:
    """The named test with these options. A misspelt name is told of the names ``also`` too."""
    check_choice("test", name, (*WEAK_TESTS, *also))
    return WEAK_TESTS[name](**own_options(name, **options))


def score_test(name: str, also: Collection[str] = ()) -> ScoreTest:
    """The named test, which must be one that a `MomentModel` offers."""
    if isinstance(name, str) and name in WEAK_TESTS.keys() - _SCORE_TESTS:
        raise InputError(f"{name!r} needs a linear Model. For a MomentModel use 'kj' or 's'.")
    check_choice("test", name, (*_SCORE_TESTS, *also))
    return _SCORE_TESTS[name]()


def own_options(name: object, /, **options: object) -> dict[str, object]:
    """The options that were given. One that the test ``name`` does not take is an error."""
    if "variance" in options:
        options["variance"] = _variance_if_given(options["variance"])
    given = {option: value for option, value in options.items() if value is not None}
    for option in given:
        check_choice("option", option, _TAKEN_BY)
        if name not in _TAKEN_BY[option]:
            raise InputError(
                f"{option} applies to {' and '.join(map(repr, _TAKEN_BY[option]))} only."
            )
    return given


def _variance_if_given(variance: object) -> object:
    """The checked ``variance`` option, or None if it is at its default."""
    check_choice("variance", variance, ("cross-fit", "simple"))
    return None if variance == JackknifeAR.variance else variance


def warn_of_unused_variance(variance: str) -> None:
    """Warn if ``variance`` was given for a likelihood-ratio set, which ignores it."""
    if _variance_if_given(variance):
        warn(
            UnusedOptionWarning(
                f"variance={variance!r} has no effect on a likelihood-ratio set: it is for "
                "'jackknife_ar'."
            )
        )
