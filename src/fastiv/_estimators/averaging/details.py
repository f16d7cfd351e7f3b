"""The record of an averaged fit. Figures that a simulation does not read are made on demand."""

from dataclasses import dataclass, field

import numpy as np

from fastiv._estimators.averaging.criterion import Criterion
from fastiv._estimators.averaging.nested import later_sums
from fastiv._types import Array, Indices
from fastiv.kernels import criterion as criterion_kernels
from fastiv.kernels import nested


@dataclass(eq=False, slots=True)
class AveragingDetails:
    """What an `Averaged` fit found.

    Attributes
    ----------
    weights, sizes : array
        Each nested model's weight, and its number of excluded instruments.
    kw_plus, kw_minus : float
        The sum of size times absolute weight, over the positive and over the negative weights.
    root : float
        L, the weighted average of the models' own roots.
    ridge : float
        The multiple of w'w that was added to N S(w); 0 if none was.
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
        """The approximate mean squared error S(w), without the ridge."""
        return (
            criterion_kernels.value(self.weights, *self._criterion.terms) * self._unit / self._rows
        )

    @property
    def scores(self) -> Array:
        """S with all weight on each model in turn."""
        return self._criterion.single_models * self._unit / self._rows

    @property
    def gamma(self) -> Array:
        """The matrix Gamma of the criterion: the size of the smaller of each two models."""
        return np.minimum.outer(self.sizes, self.sizes).astype(float)

    @property
    def omitted_fit(self) -> Array:
        """Its matrix U: the target's first-stage fit that the larger of two models leaves out."""
        models = np.arange(len(self.sizes))
        return later_sums(self._fits)[np.maximum.outer(models, models)]

    @property
    def criterion_matrix(self) -> Array:
        """The A in N S(w) = w'A w + f'w + a constant, without the ridge.

        N is the number of rows less that of the controls, and the weights sum to one.
        """
        k, b, a, _, delta = self._criterion.terms
        noise = float(self._criterion.noise)
        return criterion_kernels.quadratic_form(k, b, a, delta, noise) * self._unit

    @property
    def criterion_vector(self) -> Array:
        """The f that goes with `criterion_matrix`."""
        return (2 * self._criterion.noise - self._criterion.B) * self.sizes * self._unit

    @property
    def pseudo_r2(self) -> Array:
        """(x'P(w)x)^2 / (x'P(w)^2 x x'x) for each endogenous regressor. It is biased upwards."""
        return nested.pseudo_r2(*self._projections)
