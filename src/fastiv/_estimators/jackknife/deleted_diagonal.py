"""JIVE2, HLIM and HFUL, which remove the diagonal of the projection: F = (P - D(h)) R - alpha R.

The full versions keep the controls inside R and P, as published. The partial versions apply the
same formulas after partialling the controls out, which removes a different diagonal.

With the arrays of `closed_form`, and p = l + g coefficients (g if partial):

    UJU   (p + 1, p + 1)  U'P U - U'D(h) U
    alpha                 0 for JIVE2, UJU's least eigenvalue for HLIM, and that corrected for HFUL
    FU    (p, p + 1)      UJU - alpha I without its last row; the estimate solves FU a = 0
    B     (p + 1, p)      U B is R, for HLIM and HFUL less its regression on the residual
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from fastiv._algebra import linalg
from fastiv._algebra.space.projection import Onto, PairSum
from fastiv._algebra.storage.columns import Columns
from fastiv._algebra.storage.matrix import scale_rows, weighted_gram
from fastiv._equation.equation import HIGH_LEVERAGE, Equation
from fastiv._equation.standard_rows import StandardRows
from fastiv._errors import (
    IdentificationError,
    InputError,
    ManyControlsWarning,
    check_number,
)
from fastiv._estimators.closed_form import NO_DENOMINATOR, BatchSolver, Solution
from fastiv._estimators.jackknife.base import (
    RowOrCluster,
    add_pair_sum,
    affordable_columns,
    is_crowded,
)
from fastiv._estimators.jackknife.batched import DeletedDiagonalBatch
from fastiv._estimators.jackknife.details import JackknifeDetails
from fastiv._estimators.jackknife.leave_cluster_out import LeaveClusterOut
from fastiv._inference.leave_out import Variant
from fastiv._inference.pair_sums import pair_sum_of
from fastiv._types import Array
from fastiv.kernels.kclass import purge


@dataclass(frozen=True)
class DeletedDiagonal(RowOrCluster):
    """The base of estimators with instruments (J - alpha) R, where J is P without its diagonal."""

    _form = Variant.DELETED
    _batch_covariances = ("many",)
    _has_root: ClassVar[bool] = True  # does alpha come from an eigenvalue, as LIML's kappa does?

    @abstractmethod
    def _alpha(self, UJU: Array, n: int) -> float | Array:
        """The estimator's alpha, from U'J U for the orthonormal U = [R, y] and the row count."""

    @property
    def _minimises_j(self) -> bool:
        return self._has_root

    def _by_cluster(self) -> LeaveClusterOut:
        return replace(super()._by_cluster(), root=self._alpha if self._has_root else None)

    def _batch_solver(self) -> BatchSolver:
        partial = bool(self.partial)
        return lambda batch: DeletedDiagonalBatch(batch, self._alpha, partial, self._has_root)

    def _solve(self, equation: Equation) -> Solution[JackknifeDetails]:
        partial = self._is_partial(equation)
        if not partial and equation.form.absorbed:
            raise InputError(
                f"The full {self._title} needs the effects as regressors. Leave partial at its "
                "default, or write the effects as controls with C()."
            )
        UJU, own_fits = equation.shared(
            ("U'JU", partial), lambda: _jackknife_moments(equation, partial)
        )
        _require_pairs(equation, own_fits)
        alpha = float(self._alpha(UJU, equation.form.n))

        def instruments(rows: StandardRows) -> Columns:
            removed = (rows.ht if partial else rows.h) + alpha
            dense = (rows.fitted - scale_rows(rows.Y, removed))[:, :-1]
            return (rows.Qw if partial else rows.Qw.scaled(1 - removed)).beside(dense)

        FU = (UJU - alpha * linalg.identity(len(UJU)))[:-1]
        is_short = own_fits and not partial and _loses_a_control(FU, equation.form.l)
        if is_short and (rest := equation.without_leverage_one()) is not equation:
            return self._solve(rest)
        warnings = self._warnings(equation, not (partial or self._has_root))
        form = equation.form
        if self._has_root and not partial and is_crowded(form.l, form.n):
            warnings.append(
                ManyControlsWarning(
                    f"With {form.l:,} controls for {form.n:,} rows, the full {self._title} "
                    "under-covers. Use partial=True."
                )
            )
        return Solution.of(equation, FU, instruments, JackknifeDetails(partial, alpha), warnings)

    def _covariance(self, solution: Solution[JackknifeDetails], cov: str) -> Array:
        if cov != "many":
            return super()._covariance(solution, cov)
        a = solution.a
        B = purge(a) if self._has_root else linalg.identity(len(a))[:, :-1]
        return (_many_partial if solution.details.partial else _many_full)(solution, B)


def _jackknife_moments(equation: Equation, partial: bool) -> tuple[Array, int]:
    """U'J U, where J is the projection without its diagonal, and how many leverages are high."""
    form = equation.form

    def sums(rows: StandardRows) -> tuple[Array, int]:
        h = rows.ht if partial else rows.h
        diagonal = weighted_gram(rows.Y, h) if partial else rows.U.gram(h)
        return diagonal, int(np.count_nonzero(h > HIGH_LEVERAGE))

    diagonal, own_fits = equation.total(sums)
    return (form.A if partial else linalg.after_identity(form.l, form.A)) - diagonal, own_fits


def _many_full(solution: Solution[JackknifeDetails], B: Array) -> Array:
    """The many-instrument covariance of a full version.

    It is the sandwich of sum (J Rb)_i (J Rb)_i' e_i^2 and the pair sum of Rb e, with Rb = U B. The
    bread is applied inside the pair sum, so that each coefficient needs one column of it.
    """
    equation, a, mix = solution.equation, solution.a, B.dot(solution.bread.T)
    wanted = affordable_columns(solution, mix)

    def sums(rows: StandardRows) -> tuple[Array, PairSum]:
        e = rows.residuals(a)
        JU = rows.Qw.scaled(1 - rows.h).beside(rows.fitted - scale_rows(rows.Y, rows.h))
        return JU.gram(scale_rows(e**2, rows.shares)), rows.projection.wide_pair_sum(
            rows.U.scaled(e), wanted
        )

    own, pair_sum = equation.total(sums)
    return add_pair_sum(mix.T.dot(own).dot(mix), pair_sum.value())


def _many_partial(solution: Solution[JackknifeDetails], B: Array) -> Array:
    """The many-instrument covariance of a partial version.

    It is `_many_full` with Pt for P, beside the least-squares scores of the controls.
    """

    def sums(rows: StandardRows) -> tuple[Array, PairSum]:
        e, JY = rows.residuals(solution.a), rows.fitted - scale_rows(rows.Y, rows.ht)
        pair_sum = pair_sum_of(rows, scale_rows(rows.Y @ B, e), Onto.INSTRUMENTS)
        return rows.Qw.beside(JY @ B).gram(scale_rows(e**2, rows.shares)), pair_sum

    own, pair_sum = solution.equation.total(sums)
    return solution.sandwich(add_pair_sum(own, pair_sum.value()))


def fuller_root(root: float | Array, share: float | Array) -> float | Array:
    """Fuller's correction of a LIML root, where ``share`` is his constant over the row count."""
    shrink = (1 - root) * share
    return (root - shrink) / (1 - shrink)


def _require_pairs(equation: Equation, own_fits: int) -> None:
    """Refuse a model in which J links no rows by their instruments, so that alpha alone is left."""
    form = equation.form
    if own_fits > form.k - form.g and equation.projection.has_cheap_leverages:
        try:
            equation.without_leverage_one().checked()
        except IdentificationError:
            raise IdentificationError(NO_DENOMINATOR) from None


def _loses_a_control(FU: Array, l: int) -> bool:
    """Whether some control is left without an equation.

    J is zero on rows of leverage one, so that happens to a control that lives on them alone.
    """
    return l > 0 and bool(np.abs(np.linalg.eigvalsh(FU[:l, :l])).min() < 1e-10)


@dataclass(frozen=True)
class JIVE2(DeletedDiagonal, title="JIVE2", batched=True):
    r"""The jackknife IV estimator that drops each row's own term from the first stage.

    .. math::

        \hat\theta = (R'JR)^{-1} R'Jy

    Here :math:`y` is the outcome and :math:`R` holds the endogenous regressors and the controls,
    with coefficients :math:`\theta`. :math:`J` is the projection on the instruments and controls
    with its diagonal set to zero.

    It is consistent with many instruments and heteroskedasticity, but has no finite moments, and
    many controls bias its full version. `HFUL` is usually less dispersed, and `UJIVE` allows many
    controls.

    The covariances are ``many`` (the default, for many instruments and heteroskedasticity),
    ``robust`` and ``classical``. In a model with clusters or HAC, the default is ``cluster`` or
    ``hac`` instead, unless clusters are left out.

    Parameters
    ----------
    partial : bool, optional
        Partial the controls out first, and apply the formula to what is left. The default does so
        only with absorbed effects.
    leave_out : {"row", "cluster"}, default "row"
        With "cluster", leave out each of the model's clusters as a whole. That partials the
        controls out first, and the default covariance then allows for the clusters.

    References
    ----------
    * Angrist, Imbens and Krueger (1999): the estimator.
    * Chao, Swanson, Hausman, Newey and Woutersen (2012): the ``many`` covariance.

    Examples
    --------
    >>> import fastiv as iv
    >>> import numpy as np
    >>> design = iv.designs.KuersteinerOkui("a", c=0.9)  # 30 instruments; the truth is 0.1
    >>> model = design(np.random.default_rng(0))
    >>> for estimator in (iv.TSLS(), iv.JIVE2()):
    ...     print(f"{estimator}: {model.fit(estimator).params['x0']:.3f}")
    2SLS: 0.306
    JIVE2: 0.131
    """

    _has_root = False

    def _alpha(self, UJU: Array, n: int) -> float | Array:
        return 0.0


@dataclass(frozen=True)
class HLIM(DeletedDiagonal, title="HLIM", batched=True):
    r"""The jackknife form of LIML, for many instruments and heteroskedastic errors.

    .. math::

        \hat\theta = \arg\min_\theta \frac{e'Je}{e'e}, \qquad e = y - R\theta

    Here :math:`y` is the outcome and :math:`R` holds the endogenous regressors and the controls,
    with coefficients :math:`\theta`. :math:`J` is the projection on the instruments and controls
    with its diagonal set to zero. The least value of this ratio is called :math:`\alpha`.

    It is consistent with many instruments and heteroskedasticity, where `LIML` is not, provided
    that the effect is the same for all rows. It has no finite moments, so `HFUL` is usually the
    better choice.

    The covariances are ``many`` (the default, for many instruments and heteroskedasticity),
    ``robust`` and ``classical``. In a model with clusters or HAC, the default is ``cluster`` or
    ``hac`` instead, unless clusters are left out.

    Parameters
    ----------
    partial : bool, optional
        Partial the controls out first, and apply the formula to what is left. The default does so
        only with absorbed effects.
    leave_out : {"row", "cluster"}, default "row"
        With "cluster", leave out each of the model's clusters as a whole. That partials the
        controls out first, and the default covariance then allows for the clusters.

    References
    ----------
    * Hausman, Newey, Woutersen, Chao and Swanson (2012): the estimator and the ``many`` covariance.

    Examples
    --------
    >>> import fastiv as iv
    >>> import numpy as np
    >>> design = iv.designs.HNWCS()  # many instruments and heteroskedasticity; the truth is 0
    >>> model = design(np.random.default_rng(0))
    >>> for estimator in (iv.LIML(), iv.HLIM()):
    ...     print(f"{estimator}: {model.fit(estimator).params['x0']:.3f}")
    LIML: -1.245
    HLIM: -0.443
    """

    def _alpha(self, UJU: Array, n: int) -> float | Array:
        return linalg.smallest_eigenvalues(UJU)


@dataclass(frozen=True)
class HFUL(DeletedDiagonal, title="HFUL", batched=True):
    r"""The jackknife form of Fuller's estimator, for many instruments and heteroskedastic errors.

    .. math::

        \hat\theta = [R'(J - \alpha I)R]^{-1} R'(J - \alpha I)\,y, \qquad
        \alpha = \frac{\tilde\alpha - s}{1 - s}, \qquad
        s = \frac{c\,(1 - \tilde\alpha)}{N}

    Here :math:`y` is the outcome and :math:`R` holds the endogenous regressors and the controls,
    with coefficients :math:`\theta`. :math:`J` is the projection on the instruments and controls
    with its diagonal set to zero. :math:`\tilde\alpha` is the least value of the criterion of
    `HLIM`, and :math:`N` counts the rows.

    It is the first choice with many instruments when the effect is the same for all rows, since it
    is as consistent as HLIM and has finite moments. With many controls pass ``partial=True``. If
    effects differ, as in a judge design, use `UJIVE`.

    The covariances are ``many`` (the default, for many instruments and heteroskedasticity),
    ``robust`` and ``classical``. In a model with clusters or HAC, the default is ``cluster`` or
    ``hac`` instead, unless clusters are left out.

    Parameters
    ----------
    c : float, default 1
        The size of the correction; 0 gives HLIM.
    partial : bool, optional
        Partial the controls out first, and apply the formula to what is left. The default does so
        only with absorbed effects.
    leave_out : {"row", "cluster"}, default "row"
        With "cluster", leave out each of the model's clusters as a whole. That partials the
        controls out first, and the default covariance then allows for the clusters.

    References
    ----------
    * Hausman, Newey, Woutersen, Chao and Swanson (2012): the estimator and the ``many`` covariance.
    * Fuller (1977): the correction.

    Examples
    --------
    >>> import fastiv as iv
    >>> import numpy as np
    >>> design = iv.designs.KuersteinerOkui("a", c=0.9)  # 30 instruments; the truth is 0.1
    >>> model = design(np.random.default_rng(0))
    >>> result = model.fit(iv.HFUL())
    >>> print(f"{result.params['x0']:.3f} ({result.std_errors['x0']:.3f})")
    0.122 (0.091)
    """

    c: float = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("c", self.c, least=0)

    def _alpha(self, UJU: Array, n: int) -> float | Array:
        return fuller_root(linalg.smallest_eigenvalues(UJU), self.c / n)
