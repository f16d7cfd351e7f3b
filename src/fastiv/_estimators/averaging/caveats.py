"""When the intervals of averaging and selection should not be trusted."""

import math

from fastiv._errors import DependenceWarning, WeakInstrumentsWarning
from fastiv._inference.strength import cragg_donald
from fastiv._problem import Problem


def caveats(problem: Problem, family: str) -> list[Warning]:
    def find() -> list[Warning]:
        found: list[Warning] = []
        k, F = problem.factor.k, cragg_donald(problem.factor)
        # k (F - 1) estimates the concentration parameter. With one instrument both rules are
        # F < 10; they separate the paper's designs that cover from those that do not.
        if k * (F - 1) < 9 * (k if family == "2sls" else math.sqrt(k)):
            found.append(
                WeakInstrumentsWarning(
                    f"The first stage is weak (F = {F:.2f} on {k:,} instruments). These intervals "
                    "ignore bias and the choice of instruments, and may cover far too seldom."
                )
            )
        if problem.dependence.kind != "robust":
            found.append(
                DependenceWarning(
                    "The criterion that weighs or chooses instruments assumes independent rows."
                )
            )
        return found

    return problem.shared(("caveats", family == "2sls"), find)
