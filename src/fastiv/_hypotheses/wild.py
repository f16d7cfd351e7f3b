"""What the wild bootstrap tests share: their options, signs and count of extreme draws."""

import math
from dataclasses import dataclass
from typing import ClassVar

from fastiv._algebra.clusters.flips import Flips
from fastiv._equation.equation import Equation
from fastiv._equation.needs import INDEPENDENCE, SINGLE_ROWS, Need, Needs
from fastiv._errors import (
    InputError,
    ManyControlsWarning,
    VarianceWarning,
    check_choice,
    check_count,
)
from fastiv._hypotheses.base import UNITS, WeakTest
from fastiv._hypotheses.forms import Forms
from fastiv._inference.leave_out import is_doubtful
from fastiv._inference.support import shift
from fastiv._inference.support.units import DOMINANT, LARGE, largest_share, units_of

TIE = 1e-9  # a relative difference so small counts as none
FEWEST_FOR_SIGNS = 6  # clusters, with which signs can reject at 5%


@dataclass(frozen=True)
class WildTest(WeakTest):
    """The base of the wild bootstrap tests."""

    needs: ClassVar[Needs] = (
        Need(
            lambda model: not INDEPENDENCE.is_met(model) or SINGLE_ROWS.is_met(model),
            SINGLE_ROWS.of("The wild bootstrap of independent rows").complaint,
        ),
        UNITS.saying(
            "The wild bootstrap flips the signs of independent rows or one-way clusters in "
            "memory. With hac, multi-way clusters or chunks, use 'kj'."
        ),
    )
    sums_over_clusters = True

    draws: int = 999
    seed: int = 0
    multipliers: str = "rademacher"

    def check_options(self) -> None:
        check_count("draws", self.draws, 1)
        check_count("seed", self.seed, 0)
        check_choice("multipliers", self.multipliers, ("rademacher", "webb"))

    def cautions(self, equation: Equation) -> list[Warning]:
        found: list[Warning] = []
        if shift.exceeds(equation, shift.LARGE):
            found.append(
                ManyControlsWarning(
                    f"With this many controls (a shift of {shift.shift(equation):.2f}), the "
                    f"{self.title} test can reject too often."
                    + " 'leave_out_lm' allows for them."
                    * (not is_doubtful(equation))
                )
            )
        if (share := largest_share(equation)) > DOMINANT:
            found.append(
                VarianceWarning(
                    f"One cluster has {share:.0%} of the rows, so the {self.title} test can reject "
                    "too often."
                )
            )
        return found


class WildForms(Forms):
    """A wild bootstrap bound to a model, which holds the signs and counts extreme draws.

    ``flipped`` is Y, or A Y where the controls shrink some units' residuals more than others'.
    ``held`` is how many numbers the test holds at once for each draw.
    """

    tails: ClassVar[int]

    def __init__(self, options: WildTest, equation: Equation, held: int) -> None:
        draws, seed, multipliers = options.draws, options.seed, options.multipliers
        options.check_options()
        super().__init__(options.title, equation)
        self.flips = Flips(units_of(equation), int(draws), int(seed), multipliers == "webb")
        self.flips.require_memory(held)
        self.asked, self.warnings = int(draws), options.cautions(equation)
        self.note = "it can reject too often on this model" * bool(self.warnings)
        is_uneven = largest_share(equation) > LARGE or shift.exceeds(equation, shift.NOTICEABLE)
        self.flipped = shift.unshrunk(equation) if is_uneven else equation.rows.Y

    def pvalue(self, count: int) -> float:
        """The p-value when this many draws are at least as extreme as the sample."""
        return min(self.tails * (1 + count) / (self.flips.count + 1), 1.0)

    def least_accepted(self, level: float) -> int:
        """The fewest extreme draws with which the p-value is above 1 - level."""
        allowed = (1 - level) * (1 + 1e-12) / self.tails
        if not self.flips.is_exhaustive and allowed * (self.asked + 1) < 1:
            raise InputError(
                f"With {self.asked:,} draws the test can never reject at this level. It needs "
                f"draws={math.ceil(1 / allowed - 1):,} or more."
            )
        least = math.floor(allowed * (self.flips.count + 1))
        if self.flips.is_exhaustive and least <= 2 - self.tails:
            self.note = (
                f"{self.flips.units.count} clusters are too few for signs to reject at this "
                "level; multipliers='webb' has more distinct draws"
            )
        return least
