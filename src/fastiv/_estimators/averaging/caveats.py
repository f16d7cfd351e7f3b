"""The warnings that the averaging and selection estimators share."""

from fastiv._equation.equation import Equation
from fastiv._equation.needs import INDEPENDENCE
from fastiv._errors import DependenceWarning, WeakInstrumentsWarning
from fastiv._inference.strength import is_weak


def caveats(equation: Equation, is_biased: bool) -> list[Warning]:
    """Warnings of a weak first stage and of dependent rows, where they apply.

    ``is_biased`` says whether many instruments pull the estimator towards OLS.
    """

    def find() -> list[Warning]:
        found: list[Warning] = []
        k, F = equation.form.k_excluded, equation.description.cragg_donald
        if is_weak(equation.description.n_excluded, F) or (is_biased and F < 10):
            found.append(
                WeakInstrumentsWarning(
                    f"The first stage is weak (F = {F:.2f} on {k:,} instruments). These intervals "
                    "ignore bias and the choice of instruments, and may cover far too seldom."
                )
            )
        if not INDEPENDENCE.is_met(equation):
            found.append(
                DependenceWarning(
                    "The criterion that weighs or chooses instruments assumes independent rows."
                )
            )
        return found

    return equation.shared(("caveats", is_biased), find)
