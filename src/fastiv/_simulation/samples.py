"""What a study notes of a sample: the names of its coefficients, and numbers that identify it."""

import math
from collections.abc import Sequence

import numpy as np

from fastiv._algebra.space.block import Block
from fastiv._base_model import BaseModel
from fastiv._model import Model
from fastiv._moment_model import MomentModel
from fastiv._types import Array


def terms_of(model: BaseModel) -> tuple[str, ...]:
    """The coefficients that a study keeps: the endogenous ones, or else the first."""
    if isinstance(model, Model):  # which need not be factorised for this
        names = model._equation.sample.names
        return names.regressors[: max(len(names.variables) - 1, 1)]
    return model._description.coefficients


def digest_of(model: BaseModel) -> tuple[float, ...]:
    """A few numbers that tell a sample from any other, up to rounding.

    Files keep them, so their definition never changes. It is in docs/studies.md.
    """
    if isinstance(model, MomentModel):
        sample = model._nonlinear.sample
        values = sample.values(sample.start).reshape(sample.nobs, -1)
        return sample.nobs, _summed(values @ _waves(values.shape[1]))
    assert isinstance(model, Model)
    rows = model._equation.sample
    return rows.nobs, *rows.source.first(_of_block)


def _of_block(block: Block) -> list[float]:
    columns = block.columns.times(_waves(block.columns.shape[1]))
    weights = () if block.weights is None else (block.weights,)
    return [_summed(each) for each in (*block.variables.T, columns, *weights)]


def _waves(count: int) -> Array:
    return np.cos(np.arange(1, count + 1))


def _summed(values: Array) -> float:
    """A sum of positive terms, so that it has no cancellation, in which signs and order count."""
    with np.errstate(all="ignore"):
        total = float((2 + _waves(len(values))) @ (np.abs(values) + values / 2))
    return total if math.isfinite(total) else -1.0


def is_same_sample(first: Sequence[float], second: Sequence[float]) -> bool:
    """Whether two digests agree."""
    return len(first) == len(second) and np.allclose(first, second, rtol=1e-10, atol=0)
