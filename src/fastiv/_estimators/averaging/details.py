"""What an averaged fit found. Figures that a simulation does not read are made on demand."""

from dataclasses import dataclass, field

from fastiv._estimators.averaging.criterion import Criterion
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
    _unit: float = field(repr=False)  # from the criterion to S in the user's units
    _projections: tuple[Array, Array, Array] = field(repr=False)

    @property
    def criterion(self) -> float:
        """The approximate mean squared error S(w), without the ridge."""
        return criterion_kernels.value(self.weights, *self._criterion.terms) * self._unit

    @property
    def scores(self) -> Array:
        """S with all weight on each model in turn."""
        return self._criterion.single_models * self._unit

    @property
    def pseudo_r2(self) -> Array:
        """(x'P(w)x)^2 / (x'P(w)^2 x x'x) for each endogenous regressor. It is biased upwards."""
        return nested.pseudo_r2(*self._projections)
