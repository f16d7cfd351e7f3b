"""What the jackknife estimators share: their options, their warnings and the choice of fitter."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

from fastiv._equation.batch import AnyRows
from fastiv._equation.equation import Equation
from fastiv._equation.needs import INDEPENDENCE, Needs
from fastiv._errors import (
    DependenceWarning,
    InputError,
    ManyControlsWarning,
    check_choice,
    check_flag,
)
from fastiv._estimators.base import Details, Estimate, Estimator
from fastiv._estimators.closed_form import ClosedForm, Solution
from fastiv._estimators.jackknife.details import JackknifeDetails
from fastiv._estimators.jackknife.leave_cluster_out import LeaveClusterOut
from fastiv._inference.leave_out import Variant, refusal
from fastiv._inference.pair_sums import CONTROLS_LEFT_OUT, affords_controls
from fastiv._inference.support.nested import plainly_nested
from fastiv._inference.support.units import obstacle
from fastiv._types import Array


@dataclass(frozen=True)
class Jackknife(ClosedForm[JackknifeDetails]):
    """The base of the jackknife estimators, each of which has a full and a partial version."""

    _covariances: ClassVar[Sequence[str]] = ("many", "robust", "classical")

    partial: bool | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        check_flag("partial", self.partial, optional=True)

    @property
    def _needs(self) -> Needs:
        return (*super()._needs, INDEPENDENCE) if self._fitter() is self else super()._needs

    def _is_partial(self, equation: Equation) -> bool:
        return bool(equation.sample.source.effect_counts if self.partial is None else self.partial)

    def _as_fitted(self, details: Details) -> Estimator:
        assert isinstance(details, JackknifeDetails)
        is_implied = self.partial is None and details.partial and details.leave_out == "row"
        return replace(self, partial=True) if is_implied else self

    @property
    def _by_cluster_name(self) -> str:
        """The estimator to recommend in its place when the rows are clustered."""
        return self._title if isinstance(self, RowOrCluster) else "UJIVE"

    def _fitter(self) -> ClosedForm[JackknifeDetails]:
        """The estimator that solves the equation that the options ask for."""
        return self

    def _warnings(self, equation: Equation, biased_by_controls: bool) -> list[Warning]:
        """The warnings of dependent rows and of many controls that apply to this equation."""
        found: list[Warning] = []
        if not INDEPENDENCE.is_met(equation):
            remedy = f" With one-way clusters, use {self._by_cluster_name}(leave_out='cluster')."
            is_refused = not obstacle(equation) and (
                refusal(equation)
                or len(plainly_nested(equation)) > equation.form.k - equation.form.g
            )
            found.append(
                DependenceWarning(
                    f"{self._title} leaves out one row at a time, which removes the "
                    "many-instrument bias only if the rows are independent."
                    + remedy
                    * (not is_refused)
                )
            )
        form = equation.form
        if biased_by_controls and form.rank_w > max(10, form.k / 4):
            found.append(
                ManyControlsWarning(
                    f"{self._title} is biased with many controls ({form.rank_w:,}, for "
                    f"{form.k:,} instruments). Use partial=True, or UJIVE."
                )
            )
        return found


@dataclass(frozen=True)
class RowOrCluster(Jackknife):
    """A jackknife estimator that can leave out either one row or one cluster at a time."""

    _form: ClassVar[Variant]

    leave_out: str = field(default="row", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("leave_out", self.leave_out, ("row", "cluster"))
        if self.leave_out == "cluster" and self.partial is not None and not self.partial:
            raise InputError(
                "leave_out='cluster' partials the controls out first. Leave partial at its default."
            )

    def _by_cluster(self) -> LeaveClusterOut:
        """Its counterpart that leaves out clusters."""
        return LeaveClusterOut(self._title, self._covariances, self._form, None)

    def _fitter(self) -> ClosedForm[JackknifeDetails]:
        return self if self.leave_out == "row" else self._by_cluster()

    def _for_simulation(self) -> Estimator:
        if self.leave_out == "row" or not self._is_batched:  # a subclass may fit in its own way
            return self
        return replace(self._by_cluster(), measures_strength=False)

    def _estimate(self, equation: Equation, cov: str | None, small: bool | None) -> Estimate:
        return ClosedForm._estimate(self._fitter(), equation, cov, small)


def is_crowded(controls: int, rows: int) -> bool:
    """Whether the controls are too many for full HLIM and HFUL. See docs/coverage.md."""
    return controls > max(10, 0.05 * rows)


def affordable_columns(solution: Solution[JackknifeDetails], mix: Array) -> Array:
    """The columns of ``mix`` that get a pair sum. The solution notes any that are left out."""
    if affords_controls(solution.equation):
        return mix
    solution.notes = (CONTROLS_LEFT_OUT,)
    return mix[:, solution.equation.form.l :]


def add_pair_sum(sigma: Array, pair_sum: Array) -> Array:
    """Add a sum over pairs of rows to the scores' covariance ``sigma``, in place.

    A smaller sum belongs to the endogenous regressors alone, which come last.
    """
    sigma[-len(pair_sum) :, -len(pair_sum) :] += pair_sum
    return sigma


def leverage_ratio(rows: AnyRows) -> Array:
    """Each row's u = ht / (1 - h), from which UJIVE's matrix is G = Pt - D(u) M."""
    return rows.ht / (1 - rows.h)
