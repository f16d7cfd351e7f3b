"""A design whose instruments, controls and effects stay the same in every replication."""

import math
from collections.abc import Callable

import numpy as np

from fastiv._equation.equation import Equation
from fastiv._equation.needs import INSTRUMENTS, ROWS, check
from fastiv._errors import InputError, check_number
from fastiv._model import Model
from fastiv._read.values import is_finite
from fastiv._sample.input_types import ColumnLike, MatrixLike
from fastiv._simulation.design import ArrayDesign, Unusable, Variables, is_floats


class Fixed(ArrayDesign):
    """A design that keeps a model's instruments, and redraws its outcome and regressors.

    The controls, effects, weights and clusters stay too. So their factorisation, the leverages and
    the clusters' blocks are made once, which is most of the work of a fit.

    Parameters
    ----------
    model : Model
        The linear model whose columns every sample has. Its own variables are not used.
    draw : callable
        A function from a NumPy generator to ``(y, X)``: the outcome, and as many endogenous
        regressors as the model has. They are for the rows of the model's data, as in
        `Model.with_outcome`, or else for just the rows that it kept.
    truth : float, optional
        The true value of the first coefficient.

    Examples
    --------
    >>> import numpy as np
    >>> import fastiv as iv
    >>> Z = np.random.default_rng(0).normal(size=(400, 30))
    >>> def draw(rng):
    ...     v, e = rng.normal(size=(2, 400))
    ...     x = 0.3 * Z[:, 0] + v
    ...     return x + v + e, x
    >>> model = iv.Model.from_arrays(*draw(np.random.default_rng(1)), Z)
    >>> design = iv.designs.Fixed(model, draw, truth=1)
    >>> study = iv.simulate(design, ["2sls", "liml"], reps=200, seed=1)
    >>> study.summary()[["median_bias"]].round(2).T
    estimator    2sls  liml
    median_bias  0.43  0.01
    """

    def __init__(
        self,
        model: Model,
        draw: Callable[[np.random.Generator], tuple[ColumnLike, MatrixLike]],
        truth: float | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(
                f"{type(self).__name__} needs a linear Model, not {type(model).__name__}."
            )
        check([INSTRUMENTS, ROWS], model._equation, "A design with fixed instruments")
        if not callable(draw):
            raise InputError("draw must be a function from a generator to (y, X).")
        if truth is not None:
            check_number("truth", truth)
        self.truth, self._model, self._draw = math.nan if truth is None else truth, model, draw
        names = model._equation.checked().sample.names
        self._names = names.with_variables(names.variables, {})

    def _arrays(self, rng: np.random.Generator) -> Variables:
        drawn = self._draw(rng)
        if not (isinstance(drawn, (tuple, list)) and len(drawn) == 2):
            raise Unusable(f"draw must return the pair (y, X), not {type(drawn).__name__}.")
        return Variables(drawn[0], drawn[1], self._model_of)

    def _model_of(self, y: object, X: object) -> Model:
        """The model of these variables, which have the names of the model's own."""
        own = self._model._equation
        size, count = own.sample.block.variables.shape
        if is_floats(y) and is_floats(X) and y.shape == X.shape[:1] == (size,) and X.ndim < 3:
            values = np.vstack([X.T, y]).T
            if values.shape[1] == count and is_finite(values):
                sample = own.sample.with_variables(np.asfortranarray(values), self._names)
                return Model._derived(Equation(sample, own.space), own.description)
        return self._model._with_outcome(y, X, {}, self._names.variables)
