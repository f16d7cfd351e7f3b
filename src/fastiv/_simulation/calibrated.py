"""A design that mimics the user's own model."""

import numpy as np
from scipy import linalg

from fastiv._algebra.storage.matrix import product, scale_rows
from fastiv._equation.equation import LEVERAGE_ONE, Equation
from fastiv._equation.needs import INSTRUMENTS, ROWS, SINGLE_ROWS, check
from fastiv._errors import InputError, check_choice, check_flag
from fastiv._estimators.base import Estimator, resolve
from fastiv._machine import require_memory
from fastiv._model import Model
from fastiv._simulation.fixed import Fixed
from fastiv._types import Array, Mask
from fastiv.kernels.batch_rows import flipped


class Calibrated(Fixed):
    """A design that mimics your own model: it keeps the instruments and redraws the errors.

    Every draw has the model's controls, and reuses its factorisation and leverages. The true
    coefficients are those of one fit, and the instruments are valid by construction.

    Parameters
    ----------
    model : Model
        The linear model to mimic.
    estimator : Estimator or str
        Its estimates become the truth.
    errors : {"wild", "normal"}
        "wild" flips the signs of each row's own residuals, which keeps their heteroskedasticity.
        It flips whole clusters, and for a time series uses multipliers that are correlated over
        the model's lags. "normal" draws independent rows with the residuals' covariance.
    shrink : bool
        Shrink the fitted first stage by the part that noise alone would give it. Otherwise the
        simulated instruments are stronger than the real ones.

    Examples
    --------
    >>> import numpy as np
    >>> import fastiv as iv
    >>> rng = np.random.default_rng(1)
    >>> Z, (v, e) = rng.standard_normal((500, 20)), rng.standard_normal((2, 500))
    >>> x = 0.3 * Z[:, 0] + v
    >>> design = iv.designs.Calibrated(iv.Model.from_arrays(x + v + e, x, Z))
    >>> round(design.truth, 2)
    1.03
    >>> study = iv.simulate(design, ["2sls", "liml"], reps=200, seed=1)
    >>> study.summary()[["median_bias", "iqr"]].round(2).T
    estimator    2sls  liml
    median_bias  0.25 -0.02
    iqr          0.20  0.27
    """

    def __init__(
        self,
        model: Model,
        estimator: Estimator | str = "liml",
        *,
        errors: str = "wild",
        shrink: bool = True,
    ) -> None:
        check_choice("errors", errors, ("wild", "normal"))
        check_flag("shrink", shrink)
        if not isinstance(model, Model):
            raise InputError(f"Calibrated needs a linear Model, not {type(model).__name__}.")
        equation = self._equation = model._equation
        check([INSTRUMENTS, ROWS, SINGLE_ROWS], equation, "A calibrated design")
        form, rows = equation.form, equation.rows
        if errors == "wild" and len(equation.dependence.cluster_counts) > 1:
            raise InputError(
                "Wild errors cannot keep two-way clusters, or more. Use one, or errors='normal'."
            )
        resolve(estimator)._warn_of_unused()
        b = model._run(resolve(estimator), None, None).params[: form.g]
        if not np.isfinite(b).all():
            raise InputError(f"The fit by {estimator} is not finite, so it cannot be the truth.")
        super().__init__(model, self._redraw, float(b[0]))
        self._errors = errors

        first_stage = rows.fitted[:, :-1]
        if shrink:
            first_stage = first_stage @ _shrinkage(equation)
        X = first_stage @ form.scale[:-1, :-1]
        unweight = None if rows.block.weights is None else rows.block.weights**-0.5
        partialled = np.column_stack([X, X @ b]) - rows.Y @ form.scale
        self._mean = np.asfortranarray(
            equation.sample.block.variables + scale_rows(partialled, unweight)
        )
        self._unweight = unweight
        if errors == "wild":  # residuals are smaller than errors by the root of 1 - h
            inflation = 1 / np.sqrt(np.maximum(1 - rows.h, 1 - LEVERAGE_ONE))
            self._noise = np.asfortranarray(
                scale_rows(rows.V @ form.scale, product(inflation, unweight))
            )
        else:
            self._noise = form.unexplained @ form.scale / np.sqrt(form.df_first_stage)

    def _redraw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        variables = self._variables(rng)
        return variables[:, -1], variables[:, :-1]

    def _variables(self, rng: np.random.Generator) -> Array:
        dependence = self._equation.dependence
        if self._errors == "normal":
            errors = (self._noise.T @ rng.standard_normal(self._mean.shape[::-1])).T
            return self._mean + scale_rows(errors, self._unweight)
        if dependence.kind == "hac":
            return self._mean + scale_rows(self._noise, self._correlated_signs(rng))
        if dependence.kind == "cluster":
            groups = self._equation.rows.clusters[0]
            is_plus = _coins(rng, groups.count)[groups.codes]
        else:
            is_plus = _coins(rng, dependence.nobs)
        return flipped(self._mean.T, self._noise.T, is_plus).T

    def _correlated_signs(self, rng: np.random.Generator) -> Array:
        dependence = self._equation.dependence
        require_memory(
            3 * dependence.unit_count * dependence.lags, "So long a HAC", "Use fewer lags."
        )
        span, places = dependence.lags + 1, dependence.line(dependence.lags)
        signs = (
            2.0 * _coins(rng, (dependence.nobs if places is None else places.count) + span - 1) - 1
        )
        line = np.convolve(signs, np.full(span, span**-0.5), "valid")
        return line if places is None else line[places.codes]


def _coins(rng: np.random.Generator, count: int) -> Mask:
    return rng.integers(2, size=count, dtype=bool)


def _shrinkage(equation: Equation) -> Array:
    """The matrix T that takes the noise out of the fitted first stage.

    T'(X'Pt X)T is X'Pt X less its expectation under no first stage, where that is positive.
    """
    form = equation.form
    tail = form.unexplained[:, :-1]
    noise = tail.T @ tail * (form.k / form.df_first_stage)
    shares, vectors = linalg.eigh(noise, form.A[:-1, :-1])
    return vectors * np.sqrt(np.maximum(1 - shares, 0)) @ np.linalg.inv(vectors)
