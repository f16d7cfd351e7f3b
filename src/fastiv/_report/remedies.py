"""The phrases that end a piece of advice.

A method is named only if it would run on the model without a refusal, and without a warning that it
is unreliable there. docs/coverage.md has the measurements behind the order of preference.
"""

import contextlib
from functools import cached_property

from fastiv._algebra import linalg
from fastiv._equation.equation import Equation
from fastiv._errors import IdentificationError, TooLargeError
from fastiv._estimators.jackknife.base import is_crowded
from fastiv._estimators.moments.base import coverage_warnings
from fastiv._hypotheses.kj import KleibergenKJ
from fastiv._hypotheses.wild import FEWEST_FOR_SIGNS
from fastiv._hypotheses.wild_ar import WildAR
from fastiv._inference import leave_out
from fastiv._inference.robust_wald import Residual, instrument_meat
from fastiv._inference.support import blocks, nested, shift
from fastiv._inference.support.persistence import persistence
from fastiv._inference.support.units import DOMINANT, LARGE, largest_share
from fastiv._inference.weighting import checked_factor
from fastiv._sample.dependence import Dependence

NOTHING = "no interval is reliable"
MISSED = 1.25  # the long-run variance over what the lags take in, from which nothing covers
_MANY_INSTRUMENTS = 10  # from which leaving out clusters is the better remedy
_FEW_FOR_SIGNS = 12  # clusters


def has_room_for_kj(dependence: Dependence, moments: int) -> bool:
    """Whether there are enough independent terms to weigh so many moments."""
    ways = len(dependence.cluster_counts)  # a multi-way covariance is soon indefinite
    return dependence.effective_rows > moments * (4 if ways > 1 else 1)


def robust_set(equation: Equation) -> str:
    """Recommend a set that is valid with weak instruments and with few clusters."""
    return equation.shared("robust set", lambda: _Remedies(equation).robust_set())


def better_estimator(equation: Equation) -> str:
    """Recommend an estimator that is valid with many instruments, or else a set."""
    return equation.shared("better estimator", lambda: _Remedies(equation).estimator())


class _Remedies:
    """What to run on a linear model in place of a doubtful interval. It looks only when asked."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.form, self.dependence = equation, equation.form, equation.dependence

    @cached_property
    def hopeless(self) -> str:
        """The phrase for a model on which no method is reliable, or else ""."""
        equation = self.equation
        if (share := largest_share(equation)) > DOMINANT:
            return f"{NOTHING}, since one cluster has {share:.0%} of the rows"
        if self.dependence.kind == "hac" and persistence(equation, True).ratio > MISSED:
            return f"{NOTHING} with these lags"
        return ""

    def robust_set(self) -> str:
        if self.hopeless:
            return self.hopeless
        equation = self.equation
        if WildAR().suits(equation):
            is_even = largest_share(equation) <= LARGE
            is_plain = is_even and self._has_small_shift
            is_many = self.dependence.kind == "cluster" and self.form.k >= _MANY_INSTRUMENTS
            if (is_many or not is_plain) and self._can_leave_out:
                also = f", or {self._wild_ar}" if is_plain and equation.has_basis else ""
                return f"use {self._call('leave_out_lm')}{also}"
            if is_plain or self._can_flip:
                return f"use {self._wild_ar}"
        return f"use {self._call('kj')}" if self._has_kj else f"{NOTHING} here"

    def estimator(self) -> str:
        equation, form = self.equation, self.form
        if self.hopeless:
            return self.hopeless
        if self.dependence.kind == "cluster" and self._can_leave_out:
            return f"use UJIVE(leave_out='cluster') with {self._call('leave_out_lm')}"
        also = f", or {self._call('kj')}" if self._has_kj else ""
        if self.dependence.kind == "robust":
            has_leverages = equation.projection.has_cheap_leverages
            if has_leverages and not self._has_small_shift:
                score = f" with {self._call('leave_out_lm')}" * self._can_leave_out
                return f"use UJIVE(partial=True){score}"
            is_partial = not form.absorbed and is_crowded(form.rank_w, form.n)
            return f"use {'HFUL(partial=True)' if is_partial else 'HFUL()'}{also}"
        moments = form.k + form.l
        is_roomy = form.l <= 10 and moments < 0.2 * self.dependence.effective_rows
        is_roomy &= not coverage_warnings(self.dependence, moments, form.g + form.l)
        if also and is_roomy and self._has_weight(with_controls=True):
            return f"use RCUE(){also}"
        return robust_set(equation)

    def _call(self, test: str, options: str = "") -> str:
        """The code that gives this test's set, or the test itself if it has no set here."""
        if self.form.g == 1 or test == "kj":
            return f"model.confidence_set({test!r}{options})"
        return f"model.weak_test({test!r}, beta0{options})"

    @property
    def _wild_ar(self) -> str:
        """The call of the wild Anderson-Rubin set, with Webb's weights if signs are too coarse."""
        count = self.dependence.totals
        is_coarse = count < FEWEST_FOR_SIGNS or count <= min(self.form.k, _FEW_FOR_SIGNS - 1)
        return self._call("wild_ar", ", multipliers='webb'" * is_coarse)

    @property
    def _has_small_shift(self) -> bool:
        """Whether the controls are too few for a large shift, or counts show it to be small."""
        is_few = self.form.rank_w**2 <= 2 * self.form.k * shift.LARGE**2
        return is_few or shift.is_surely_within(self.equation, shift.LARGE / 2)

    @property
    def _can_flip(self) -> bool:
        """Whether the wild bootstrap gives no warning. Counts answer where its blocks are slow."""
        equation = self.equation
        if self.dependence.kind == "cluster" and not blocks.are_quick(equation):
            has_blocks = equation.projection.has_cheap_leverages
            is_even = largest_share(equation) <= LARGE
            return (is_even or has_blocks) and shift.from_counts(equation) <= shift.LARGE
        left = nested.usable(equation).equation
        return left is not None and not WildAR().cautions(left)

    @cached_property
    def _can_leave_out(self) -> bool:
        return not leave_out.is_doubtful(self.equation)

    @cached_property
    def _has_kj(self) -> bool:
        equation = self.equation
        return (
            KleibergenKJ().suits(equation)
            and has_room_for_kj(self.dependence, self.form.k)
            and not KleibergenKJ().cautions(equation)
            and self._has_weight(with_controls=False)
        )

    def _has_weight(self, with_controls: bool) -> bool:
        """Whether the moments' covariance at 2SLS has an inverse. Counts settle the usual case."""
        equation = self.equation
        if not self.dependence.may_be_indefinite or not equation.is_in_memory:
            return True
        with contextlib.suppress(IdentificationError, TooLargeError):
            equation = nested.usable(equation).required()
            residual = Residual(linalg.null_direction(equation.form.A[:-1])[0], is_structural=True)
            checked_factor(instrument_meat(equation, residual, with_controls), self.dependence)
            return True
        return False
