"""What a result keeps of its model, so that it can advise without the rows."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from fastiv._algebra.cluster_blocks import LARGEST_BLOCK
from fastiv._algebra.standard_rows import StandardRows
from fastiv._errors import TooLargeError
from fastiv._inference.leave_out import FEWEST_SIMULATED, obstacle
from fastiv._inference.strength import Strength
from fastiv._inference.wild_ar import can_flip
from fastiv._problem import Problem
from fastiv._types import Array

UNEVEN = 1.15  # a ratio of robust to classical errors that Bekker's formula cannot ignore
_SAMPLE = 4000  # rows


@dataclass
class Circumstances:
    """The first-stage figure to show, and which remedies will run on the model."""

    figure: tuple[str, float]
    can_flip: bool  # for the wild bootstrap
    can_leave_out: bool
    has_basis: bool
    has_leverages: bool
    units: float  # about how many independent terms a covariance has
    design_effect: float = 1.0  # how much dependence inflates the first stage's noise


def circumstances(problem: Problem) -> Circumstances:
    return problem.shared("circumstances", lambda: _circumstances(problem))


def _circumstances(problem: Problem) -> Circumstances:
    form, dependence, F = problem.form, problem.dependence, problem.description.cragg_donald
    has_leverages = problem.factorisation.projection.has_cheap_leverages
    found = Circumstances(
        ("Cragg-Donald F", F),
        can_flip(problem),
        has_leverages and not obstacle(problem),
        problem.has_basis,
        has_leverages,
        dependence.effective_rows,
    )
    if dependence.kind == "robust":
        return found
    if _trace_is_cheap(problem):
        strength = Strength(problem)
        x = strength.regressor(0)
        with np.errstate(divide="ignore", invalid="ignore"):
            effective = strength.effective_f(x)
        # Instruments that are nested in the clusters leave cluster totals without any noise.
        if 0 < effective < 20 * strength.f(x) or (dependence.kind == "hac" and effective > 0):
            found.design_effect = strength.f(x) / effective
            robust = effective if form.g == 1 else _kleibergen_paap(problem, strength)
            if not math.isnan(robust):
                found.figure = "Effective F" if form.g == 1 else "Kleibergen-Paap F", robust
        elif form.k >= found.units / 2 or not effective < 1e6 * strength.f(x):
            found.can_leave_out = False
    if found.can_leave_out:
        is_narrow = form.rank_w + form.k <= LARGEST_BLOCK
        found.can_leave_out = found.units >= max(FEWEST_SIMULATED, form.g + 2) and bool(
            is_narrow or problem.rows.clusters[0].sums(None).max() <= LARGEST_BLOCK
        )
    return found


def _trace_is_cheap(problem: Problem) -> bool:
    """It takes one more pass over rows in memory, and for hac a product of each instrument."""
    form = problem.form
    if problem.dependence.kind == "hac":
        return problem.has_basis and form.n * form.k**2 <= max(1e9, 4 * form.n * (form.l + 10) ** 2)
    return problem.is_in_memory


def _kleibergen_paap(problem: Problem, strength: Strength) -> float:
    if problem.has_basis and problem.form.k <= 1000:
        with contextlib.suppress(TooLargeError):
            return strength.kleibergen_paap_f()
    return math.nan


def fuller_direction(A: Array, df: int) -> Array:
    """Fuller's a = [-theta, 1] for one regressor, from Y'Pt Y of orthonormal Y."""
    (xx, xy), (_, yy) = A.tolist()
    root = (xx + yy) / 2 - math.hypot((xx - yy) / 2, xy)
    excess = root / (1 - root) - 1 / df
    return np.array([-xy * (1 + excess) / (xx - excess * (1 - xx)), 1.0])


def is_heteroskedastic(problem: Problem) -> bool:
    """Are the errors so much larger where the first stage is that Bekker's errors are too small?

    Of many rows some are tried first, and all are read only if those leave a doubt.
    """
    return problem.shared("heteroskedastic", lambda: _is_heteroskedastic(problem))


def _is_heteroskedastic(problem: Problem) -> bool:
    form = problem.form
    a = fuller_direction(form.A, form.df_first_stage)

    def squares(rows: StandardRows) -> tuple[Array, Array]:
        return np.square(rows.fitted[:, 0]), np.square(rows.Y.dot(a))

    def on_some(rows: StandardRows) -> tuple[float, float]:
        """The squared ratio on some rows, and how far that may be off."""
        some = rows.block.take(np.arange(0, len(rows), len(rows) // _SAMPLE + 1))
        f, e = squares(StandardRows(some, rows.basis.on(some), form))
        with np.errstate(divide="ignore", invalid="ignore"):
            products = (f / f.mean() - 1) * (e / e.mean() - 1)
        return 1 + products.mean(), 3.5 * products.std() / math.sqrt(len(f))

    if not problem.is_in_memory:  # a pass would cost as much as the whole fit
        ratio, doubt = problem.first(on_some)
        return bool(ratio - doubt > UNEVEN**2)
    if form.n > 4 * _SAMPLE and problem.has_basis and not form.absorbed:
        ratio, doubt = on_some(problem.rows)
        if abs(ratio - UNEVEN**2) > doubt:
            return bool(ratio > UNEVEN**2)
    f, e = squares(problem.rows)
    return bool(form.n * f.dot(e) > UNEVEN**2 * form.A.item(0) * a.dot(a))
