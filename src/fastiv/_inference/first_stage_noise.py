"""The first-stage figure that a summary shows, and how far dependence inflates its noise."""

import contextlib
import math
from typing import NamedTuple

from fastiv._equation.equation import Equation
from fastiv._errors import TooLargeError
from fastiv._inference.strength import Strength
from fastiv._inference.support import nested


class Noise(NamedTuple):
    """What the model's dependence does to its first stage."""

    figure: tuple[str, float] | None = None  # the name and value of an F that allows for it
    design_effect: float = 1.0  # the variance of the moments, over that with independent rows


def first_stage_noise(equation: Equation) -> Noise:
    """Measure the first stage of a model with dependent rows, as far as that is cheap."""
    if equation.dependence.kind == "robust":
        return Noise()
    return equation.first_stage.shared("first-stage noise", lambda: _measure(equation))


def _measure(equation: Equation) -> Noise:
    form, lost = equation.form, nested.lost_at_a_glance(equation)
    if lost == form.k or not _trace_is_cheap(equation):
        return Noise()
    strength, x = Strength(equation), form.regressor(form.first_noisy)
    effective = strength.effective_f(x)
    if not effective > 0 or (equation.dependence.kind == "cluster" and nested.is_quiet(equation)):
        return Noise()
    # Nested instruments show no noise, but have as much as the others.
    design_effect = strength.f(x) / effective * form.k / (form.k - lost)
    if lost:  # the F of those that are left may take another factorisation
        return Noise(None, design_effect)
    if form.g == 1:
        return Noise(("Effective F", effective), design_effect)
    F = _kleibergen_paap(equation, strength)
    return Noise(None if math.isnan(F) else ("Kleibergen-Paap F", F), design_effect)


def _trace_is_cheap(equation: Equation) -> bool:
    """Whether the effective F is cheap enough to compute without being asked.

    It takes one more pass over rows in memory, and for hac a product of each instrument.
    """
    form = equation.form
    if equation.dependence.kind == "hac":
        return equation.has_basis and (form.n * form.k <= 1e6 or form.k <= 2 * (form.l + form.g))
    return equation.is_in_memory


def _kleibergen_paap(equation: Equation, strength: Strength) -> float:
    """The Kleibergen-Paap F if it is affordable, and otherwise NaN."""
    if equation.has_basis and equation.form.k <= 1000:
        with contextlib.suppress(TooLargeError):
            return strength.kleibergen_paap_f()
    return math.nan
