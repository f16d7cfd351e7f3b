"""What a result keeps of its model, so that it can advise without the rows."""

import contextlib
import math
from dataclasses import dataclass

from fastiv._algebra.cluster_blocks import LARGEST_BLOCK
from fastiv._errors import TooLargeError
from fastiv._inference.leave_out import FEWEST_SIMULATED, obstacle
from fastiv._inference.strength import Strength
from fastiv._problem import Problem


@dataclass
class Circumstances:
    """The first-stage figure to show, and which remedies will run on the model."""

    figure: tuple[str, float]  # its name and value
    can_flip: bool  # for the wild bootstrap
    can_leave_out: bool
    has_basis: bool
    units: float  # about how many independent terms a covariance has
    design_effect: float = 1.0  # how much dependence inflates the first stage's noise


def circumstances(problem: Problem) -> Circumstances:
    """Measure a model's first stage, and find which robust methods can run on it."""
    form, dependence, F = problem.form, problem.dependence, problem.description.cragg_donald
    has_units = not obstacle(problem)
    found = Circumstances(
        ("Cragg-Donald F", F),
        has_units,
        has_units and problem.factorisation.projection.has_cheap_leverages,
        problem.has_basis,
        dependence.effective_rows,
    )
    if dependence.kind == "robust":
        return found
    if _trace_is_cheap(problem):
        strength = Strength(problem)
        x = strength.regressor(next(j for j in range(form.g) if j not in form.reproduced))
        effective, own = strength.effective_f(x), strength.f(x)
        # Instruments that are nested in the clusters leave cluster totals without any noise.
        if 0 < effective < 20 * own or (dependence.kind == "hac" and effective > 0):
            found.design_effect = own / effective
            robust = effective if form.g == 1 else _kleibergen_paap(problem, strength)
            if not math.isnan(robust):
                found.figure = "Effective F" if form.g == 1 else "Kleibergen-Paap F", robust
        elif form.k >= found.units / 2 or not effective < 1e6 * own:
            found.can_leave_out = False
    if found.can_leave_out:
        is_narrow = form.rank_w + form.k <= LARGEST_BLOCK
        found.can_leave_out = found.units >= max(FEWEST_SIMULATED, form.g + 2) and bool(
            is_narrow or problem.rows.clusters[0].sums(None).max() <= LARGEST_BLOCK
        )
    return found


def _trace_is_cheap(problem: Problem) -> bool:
    """Whether the effective F is cheap enough to compute without being asked.

    It takes one more pass over rows in memory, and for hac a product of each instrument.
    """
    form = problem.form
    if problem.dependence.kind == "hac":
        return problem.has_basis and (form.n * form.k <= 1e6 or form.k <= 2 * (form.l + form.g))
    return problem.is_in_memory


def _kleibergen_paap(problem: Problem, strength: Strength) -> float:
    """The Kleibergen-Paap F if it is affordable, and otherwise NaN."""
    if problem.has_basis and problem.form.k <= 1000:
        with contextlib.suppress(TooLargeError):
            return strength.kleibergen_paap_f()
    return math.nan
