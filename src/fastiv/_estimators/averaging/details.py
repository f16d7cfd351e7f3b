"""The record of an averaged fit. Figures that a simulation does not read are made on demand."""

from dataclasses import dataclass, field

import numpy as np

from fastiv._estimators.averaging.criterion import Criterion
from fastiv._estimators.averaging.nested import later_sums
from fastiv._estimators.base import Details
from fastiv._types import Array, Indices
from fastiv.kernels import averaging_criterion as criterion_kernels
from fastiv.kernels import nested


@dataclass(eq=False, slots=True)
class AveragingDetails(Details):
    """The ``details`` of a result from `Averaged`: the weights and the criterion behind them.

    The criterion :math:`S(w)` is the approximate mean squared error of the weights :math:`w`, and
    :math:`N` is the number of rows less the rank of the controls.

    Attributes
    ----------
    weights : array
        Each nested model's weight.
    sizes : array
        Each nested model's number of excluded instruments.
    kw_plus : float
        The sum of size times weight over the positive weights, an effective number of instruments.
    kw_minus : float
        The sum of size times absolute weight over the negative weights.
    root : float
        The :math:`L` of the estimator, which is the weighted average of the models' own.
    ridge : float
        The multiple of :math:`w'w` that was added to :math:`N S(w)`; 0 if none was.
    fallback : bool
        Whether the set U or C had no minimum, so that these are the weights of P.
    preliminary_size : int
        The size of the model that gave the preliminary estimates.
    """

    weights: Array
    sizes: Indices
    kw_plus: float
    kw_minus: float
    root: float
    ridge: float
    fallback: bool
    preliminary_size: int
    _criterion: Criterion = field(repr=False)
    _unit: float = field(repr=False)  # from the criterion to N S in the user's units
    _rows: int = field(repr=False)  # N, which leaves the controls out
    _fits: Array = field(repr=False)  # what each block adds to x'P x
    _projections: tuple[Array, Array, Array] = field(repr=False)

    @property
    def criterion(self) -> float:
        """The criterion :math:`S(w)` at the chosen weights, without the ridge."""
        return (
            criterion_kernels.value(self.weights, *self._criterion.terms) * self._unit / self._rows
        )

    @property
    def scores(self) -> Array:
        """The criterion with all the weight on each model in turn."""
        return self._criterion.single_models * self._unit / self._rows

    @property
    def gamma(self) -> Array:
        r"""The criterion's matrix :math:`\Gamma`, with the smaller size of each pair of models."""
        return np.minimum.outer(self.sizes, self.sizes).astype(float)

    @property
    def omitted_fit(self) -> Array:
        """The criterion's matrix :math:`U`, with the fit that the larger of two models leaves out.

        That is the sum of squares which the remaining instruments add to the target's first stage.
        """
        models = np.arange(len(self.sizes))
        return later_sums(self._fits)[np.maximum.outer(models, models)]

    @property
    def criterion_matrix(self) -> Array:
        """The matrix :math:`A` of the criterion as a quadratic form, without the ridge.

        For weights that sum to one, :math:`N S(w) = w'Aw + f'w` plus a constant.
        """
        k, b, a, _, delta = self._criterion.terms
        noise = float(self._criterion.noise)
        return criterion_kernels.quadratic_form(k, b, a, delta, noise) * self._unit

    @property
    def criterion_vector(self) -> Array:
        """The vector :math:`f` that goes with `criterion_matrix`."""
        return (2 * self._criterion.noise - self._criterion.B) * self.sizes * self._unit

    @property
    def pseudo_r2(self) -> Array:
        r"""The averaged first stage's measure of fit for each endogenous regressor.

        For a regressor :math:`x` it is :math:`(x'P(w)x)^2 / (x'P(w)^2 x \cdot x'x)`. Like a partial
        :math:`R^2`, it is biased upwards.
        """
        return nested.pseudo_r2(*self._projections)
