"""The estimator that averages the first stages of nested instrument sets."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import ClassVar

import numpy as np

from fastiv._algebra import linalg
from fastiv._algebra.storage.columns import Columns
from fastiv._algebra.storage.matrix import scale_rows
from fastiv._equation.equation import Equation, require_relevance
from fastiv._equation.needs import BASIS, INDEPENDENCE, INSTRUMENTS, LINEAR, Needs
from fastiv._equation.standard_rows import StandardRows
from fastiv._errors import (
    InputError,
    check_choice,
    check_count,
    check_number,
    finite_vector,
    listing,
)
from fastiv._estimators.averaging.batched import AveragedBatch
from fastiv._estimators.averaging.caveats import caveats
from fastiv._estimators.averaging.criterion import Criterion, Target, criteria
from fastiv._estimators.averaging.details import AveragingDetails
from fastiv._estimators.averaging.fixed_weights import KernelWeights, ShrinkageWeights
from fastiv._estimators.averaging.nested import (
    FAMILIES,
    Average,
    NestedModels,
    refuse_leverage_one,
    unused_by,
)
from fastiv._estimators.averaging.solvers import WEIGHT_SETS, Choice, choose_weights
from fastiv._estimators.base import Estimator
from fastiv._estimators.closed_form import BatchSolver, ClosedForm, Solution
from fastiv._sample.coefficients import in_order, labels_of, read_coefficients
from fastiv._types import Array

_MINIMISING = ("weights", "nonconvex", "solver")  # the options that act once the criteria are known
_ONLY_DETAILS = "these weights are not estimated, so it changes only what `details` reports"


@dataclass
class _AveragedSolution(Solution[AveragingDetails]):
    """A solution that keeps its averaged first stage, for the classical covariance."""

    average: Average = field(kw_only=True)


@dataclass(frozen=True)
class Averaged(ClosedForm[AveragingDetails], title="Averaged", batched=True):
    r"""An IV estimator whose first stage is a weighted average over nested instrument sets.

    .. math::

        \hat\beta = [X'(P(w) - LI)X]^{-1} X'(P(w) - LI)\,y, \qquad
        P(w) = \sum_g w_g P_g, \qquad L = \sum_g w_g L_g

    Here :math:`y` is the outcome and :math:`X` holds the endogenous regressors, with coefficients
    :math:`\beta`; the controls are partialled out of both. :math:`P_g` projects on the first
    :math:`K_g` instruments, in the order written, and the family sets :math:`L_g`. The weights
    :math:`w` sum to one, and minimise an approximate mean squared error for independent,
    homoskedastic errors.

    Use it when you can order many instruments from strongest to weakest. With heteroskedasticity
    and many instruments it is not consistent, so use `HFUL`.

    The covariances are ``robust`` (the default) and ``classical``. They treat the weights as fixed
    and ignore bias, so intervals under-cover unless the first stage is strong. In a model with
    clusters or HAC, the default is ``cluster`` or ``hac`` instead.

    Parameters
    ----------
    family : {"liml", "fuller", "2sls", "b2sls"}, default "liml"
        :math:`L_g` is :math:`1 - 1 / \kappa` for the `LIML` or `Fuller` fit of model :math:`g`
        alone, 0 for "2sls", and :math:`K_g / N` for "b2sls", where :math:`N` is the number of rows
        less the rank of the controls.
    weights : str, sequence of float, KernelWeights or ShrinkageWeights, default "P"
        The set to search: "P" (non-negative), "C" (between -1 and 1), "U" (unrestricted), "DN" (one
        model), "KGMM" (equal on the first few) or "all" (the largest model). For 2SLS there are
        also "Ps" (P under the simple criterion) and "B" (no leading bias). Given weights must sum
        to one.
    nonconvex : {"ridge", "exact"}, default "ridge"
        What to do with a criterion that can be non-convex. "ridge" adds the least ridge that makes
        it convex, which reproduces the paper's tables. "exact" finds the global minimum on P.
    solver : {"cvxpy", "compiled"}, optional
        The solver for C, P and Ps. The default is cvxpy in a single fit and compiled in a
        simulation.
    blocks : "terms" or sequence of int, optional
        Add instruments one formula term at a time, or in blocks of these sizes. The default adds
        one column at a time.
    target : str or sequence of float, optional
        The endogenous regressor, or the combination of them, whose error is minimised. The default
        is the first.
    preliminary : {"mallows", "cv"}, default "mallows"
        How to pick the model that gives the preliminary estimates: by Mallows's criterion or by
        leave-one-out cross-validation.
    c : float, default 1
        Fuller's constant, for the family "fuller".

    References
    ----------
    * Kuersteiner and Okui (2009): the estimators, their criteria and the weight sets.

    Examples
    --------
    >>> import fastiv as iv
    >>> import numpy as np
    >>> design = iv.designs.KuersteinerOkui("b")  # 30 instruments, strongest first
    >>> model = design(np.random.default_rng(0))
    >>> result = model.fit(iv.Averaged("fuller", blocks=[5, 5, 20]))
    >>> print(f"{result.params['x0']:.3f} ({result.std_errors['x0']:.3f})")
    0.284 (0.077)
    >>> result.details.sizes.tolist(), result.details.weights.round(2).tolist()
    ([5, 10, 30], [0.19, 0.62, 0.19])
    """

    _needs: ClassVar[Needs] = (LINEAR, INSTRUMENTS, BASIS, INDEPENDENCE)

    family: str = "liml"
    weights: str | Sequence[float] | Array | KernelWeights | ShrinkageWeights = "P"
    nonconvex: str = "ridge"
    solver: str | None = None
    _: KW_ONLY
    blocks: str | Sequence[int] | None = None
    target: str | Sequence[float] | None = None
    preliminary: str = "mallows"
    c: float = 1

    def __post_init__(self) -> None:
        check_choice("family", self.family, FAMILIES)
        check_choice("nonconvex rule", self.nonconvex, ("ridge", "exact"))
        check_choice("preliminary", self.preliminary, ("mallows", "cv"))
        check_number("c", self.c, least=0)
        if self.solver is not None:
            check_choice("solver", self.solver, ("cvxpy", "compiled"))
        self._check_weights()
        if isinstance(self.blocks, str):
            check_choice("blocks", self.blocks, ("terms",))
        elif self.blocks is not None:
            self._freeze("blocks", tuple(np.atleast_1d(self.blocks).tolist()))
            for size in self.blocks or (0,):
                check_count("Each size in blocks", size, 1)
        if self.target is not None and not isinstance(self.target, str):
            self._freeze("target", read_coefficients("target", self.target))
            if not any(self.target):
                raise InputError("target must not be all zeros.")

    def _check_weights(self) -> None:
        if isinstance(self.weights, str):
            check_choice("weight set", self.weights, WEIGHT_SETS)
            if self.weights in ("Ps", "B") and self.family != "2sls":
                raise InputError(
                    f"The weight set {self.weights!r} applies to family '2sls' only, "
                    f"not {self.family!r}."
                )
        elif not isinstance(self.weights, (KernelWeights, ShrinkageWeights)):
            weights = finite_vector("weights", self.weights)
            self._freeze("weights", weights)
            if abs(sum(weights) - 1) > 1e-8:
                raise InputError(f"The weights must sum to one, not to {sum(weights):.10g}.")

    @property
    def _minimises_j(self) -> bool:
        return self.family in ("liml", "fuller")

    @property
    def _is_biased_by_many(self) -> bool:
        return self.family == "2sls"

    def __str__(self) -> str:
        name = self.weights if isinstance(self.weights, str) else None
        options = self._options("family", *(["weights"] if name else []))
        return f"MA{FAMILIES[self.family]}{f'-{name}' if name else ''}{options}"

    def _unused_options(self) -> dict[str, str]:
        unused, name = unused_by(self.family), self.weights
        is_searched = name in ("U", "C", "P", "Ps")
        if not is_searched:
            unused["nonconvex"] = "it is for the weights 'U', 'C', 'P' and 'Ps'"
        elif self._criterion_name in ("full", "b2sls"):
            unused["nonconvex"] = "this criterion is always convex"
        may_fall_back = self.nonconvex == "exact" and "nonconvex" not in unused  # from U to P
        if not is_searched or (name == "U" and not may_fall_back):
            unused["solver"] = "it is for the weights 'C', 'P' and 'Ps'"
        if name == "all" or not isinstance(name, str):
            unused["target"] = unused["preliminary"] = _ONLY_DETAILS
        if name == "all":
            unused["blocks"] = _ONLY_DETAILS
        return unused

    def _for_simulation(self) -> Estimator:
        return replace(self, solver=self.solver or "compiled")

    def _batch_solver(self) -> BatchSolver | None:
        # A batch has no cvxpy, no rows for cross-validation and no names of columns.
        name, options = self.weights, (self.solver, self.preliminary, self.blocks, self.target)
        if not isinstance(name, str) or options != ("compiled", "mallows", None, None):
            return None

        def choose(every: dict[str, Criterion]) -> Array:
            criterion = every[self._criterion_name]
            return choose_weights(criterion, name, self.nonconvex, "compiled").weights

        return lambda batch: AveragedBatch(batch, self.family, self.c, choose)

    def _solve(self, equation: Equation) -> Solution[AveragingDetails]:
        equation = equation.with_basis
        target, roots, every = equation.recent(
            "criteria", self._key(*_MINIMISING), lambda: self._criteria(equation)
        )
        form, models, criterion = equation.form, target.models, every[self._criterion_name]
        w, ridge, fallback = self._choose(models, criterion)
        average = models.average(w, roots)
        names, t, L = equation.sample.names.variables, average.tails, float(average.root)
        require_relevance(average.second, names, "The instruments that get weight")

        def instruments(rows: StandardRows) -> Columns:
            averaged = rows.basis.Qz.times(scale_rows(form.explained[:, :-1], t))
            return rows.Qw.beside(averaged - L * rows.Y[:, :-1])

        units = form.scale.item(-1) ** 2  # of the criterion
        kw_plus, kw_minus = map(float, models.weighted_sizes(w))
        details = AveragingDetails(
            w,
            models.sizes.copy(),
            kw_plus,
            kw_minus,
            L,
            ridge * units,
            fallback,
            models.sizes.item(target.g0),
            criterion,
            units,
            models.N,
            target.block_fit * models.k,
            (form.scale, average.first, average.second),
        )
        warnings = caveats(equation, self._is_biased_by_many)
        a, bread = linalg.null_direction(average.equations)
        return _AveragedSolution(
            equation, a, bread, instruments, details, warnings, average=average
        )

    def _covariance(self, solution: Solution[AveragingDetails], cov: str) -> Array:
        if cov != "classical":
            return super()._covariance(solution, cov)
        assert isinstance(solution, _AveragedSolution)
        form = solution.equation.form
        s2 = solution.sum_of_squares / form.n
        return linalg.after_identity(form.l, s2 * solution.sandwich(solution.average.FF), s2)

    def _criteria(self, equation: Equation) -> tuple[Target, Array, dict[str, Criterion]]:
        """The target, each model's root, and the criteria that start from this family."""
        models = NestedModels.of(equation, self.blocks)
        target = equation.recent(
            "target",
            self._key(*_MINIMISING, "family", "c"),
            lambda: self._preliminary(equation, models),
        )
        roots = models.roots(self.family, self.c)
        return target, roots, criteria(target, self.family, roots)

    def _preliminary(self, equation: Equation, models: NestedModels) -> Target:
        """The target's first stage, with the model chosen for the preliminary estimates."""

        def cross_validation(v: Array) -> Array:
            scores = models.cross_validation(equation, v)
            refuse_leverage_one(scores, models.sizes.tolist(), "preliminary='mallows'")
            return scores

        rule = cross_validation if self.preliminary == "cv" else None
        target = Target(models, self._target(equation), rule)
        require_relevance(
            target.moments,
            equation.sample.names.variables,
            f"The first {models.sizes[target.g0]} instruments, which give the "
            "preliminary estimates,",
        )
        return target

    @property
    def _criterion_name(self) -> str:
        if self.family == "2sls":
            return "simple" if self.weights in ("Ps", "DN", "KGMM") else "full"
        return "b2sls" if self.family == "b2sls" else "liml"

    def _target(self, equation: Equation) -> Array:
        """The combination of the endogenous coefficients whose error is minimised."""
        names = equation.sample.names.variables[:-1]
        target = names[0] if self.target is None else self.target
        if isinstance(target, str):
            check_choice("target", target, names)
            return np.array([float(name == target) for name in names])
        if len(target) != len(names):
            raise InputError(
                f"target has {len(target)} entries, for {len(names)} endogenous regressors."
            )
        labels, columns = labels_of(target), equation.sample.names.columns
        if others := [label for label in labels if label in columns and label not in names]:
            raise InputError(
                f"target names {listing(others)}, but takes only the endogenous regressors "
                f"{listing(names)}."
            )
        return in_order("target", target, labels, names)

    def _choose(self, models: NestedModels, criterion: Criterion) -> Choice:
        """The weights: those that minimise the criterion, or those that were given."""
        if isinstance(self.weights, str):
            return choose_weights(criterion, self.weights, self.nonconvex, self.solver or "cvxpy")
        if isinstance(self.weights, (KernelWeights, ShrinkageWeights)):
            return Choice(self.weights._weights(models.sizes))
        if len(self.weights) != len(models.sizes):
            raise InputError(
                f"There are {len(self.weights)} weights, for {len(models.sizes)} nested models."
            )
        return Choice(np.array(self.weights))
