"""The nested instrument sets of a model, and the first-stage fit of each."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastiv._algebra import linalg
from fastiv._equation.batch import AnyForm
from fastiv._equation.equation import LEVERAGE_ONE, Equation
from fastiv._equation.standard_rows import StandardRows
from fastiv._errors import InputError
from fastiv._estimators.jackknife.deleted_diagonal import fuller_root
from fastiv._types import Array, Indices
from fastiv.kernels import nested as kernels

FAMILIES = {"2sls": "2SLS", "liml": "LIML", "fuller": "Fuller", "b2sls": "B2SLS"}


def unused_by(family: str) -> dict[str, str]:
    """The options that a family ignores, with the reason."""
    return {} if family == "fuller" else {"c": "it is the constant of family 'fuller'"}


class Average(NamedTuple):
    """The cross-products of an averaged first stage P(w), with instruments F = (P(w) - L) X."""

    tails: Array  # for each instrument, the weight of the models that have it
    root: Array  # L
    first: Array  # Y'P(w)Y
    second: Array  # Y'P(w)^2 Y
    equations: Array  # F'Y

    @property
    def FF(self) -> Array:
        """The instruments' cross-product F'F."""
        both = self.first[..., :-1, :-1] + self.equations[..., :-1]
        return self.second[..., :-1, :-1] - self.root[..., None, None] * both


class NestedModels:
    """A sequence of first stages, each of which adds a block of instruments to the one before.

    Model g uses the first ``sizes[g]`` instruments, and ``k`` has the sizes of the blocks. For a
    batch, what depends on the data has the samples along a further, first axis.
    """

    def __init__(self, form: AnyForm, sizes: Indices) -> None:
        self.form, self.sizes, self.N = form, sizes, form.n - form.rank_w
        self.k = sizes.astype(float)
        self.k[1:] -= sizes[:-1]
        products = form.explained[..., :, None] * form.explained[..., None, :]
        self.moments = products.cumsum(axis=-3).take(sizes - 1, axis=-3)  # each Y'P_g Y

    @classmethod
    def of(cls, equation: Equation, blocks: str | Sequence[int] | None) -> NestedModels:
        """The nested models of an equation, which fits with the same blocks share."""
        return equation.recent(
            "nested", blocks, lambda: cls(equation.form, _model_sizes(equation, blocks))
        )

    @cached_property
    def liml_roots(self) -> Array:
        """Each model's least e'P e / e'e, which is zero if it is just identified."""
        roots = np.maximum(linalg.smallest_eigenvalues(self.moments), 0.0)
        if self.sizes[0] == self.form.g:
            roots[..., 0] = 0.0
        return roots

    def roots(self, family: str, c: float) -> Array:
        """Each model's L, the multiple of X'Y that the family takes from X'P Y."""
        if family in ("2sls", "b2sls"):
            return np.zeros(self.moments.shape[:-2]) + (family == "b2sls") * self.sizes / self.N
        if family == "liml":
            return self.liml_roots
        return np.asarray(fuller_root(self.liml_roots, c / (self.N - self.sizes)))

    def fits(self, v: Array) -> Array:
        """The sum of squares that each block adds to the fit of x = X v."""
        squares = matrix_times(self.form.explained[..., :-1], v) ** 2
        return np.add.reduceat(squares, self.sizes - self.k.astype(int), axis=-1)

    def residual_squares(self, v: Array) -> Array:
        """Each model's residual sum of squares for x = X v."""
        tail = matrix_times(self.form.unexplained[..., :-1], v)
        return np.vecdot(tail, tail)[..., None] + later_sums(self.fits(v))

    def average(self, w: Array, roots: Array) -> Average:
        """The average of the models with weights w, given each model's own root."""
        tails, L = (w + later_sums(w)).repeat(self.k.astype(int), axis=-1), np.vecdot(w, roots)
        weighted = self.form.explained.mT * tails[..., None, :]
        first = weighted @ self.form.explained
        equations = first - L[..., None, None] * linalg.identity(self.form.g + 1)
        return Average(tails, L, first, weighted @ weighted.mT, equations[..., :-1, :])

    def weighted_sizes(self, w: Array) -> tuple[Array, Array]:
        """KW+ and KW-: the sums of size times weight over the positive and negative weights."""
        return np.vecdot(np.maximum(w, 0), self.sizes), np.vecdot(np.maximum(-w, 0), self.sizes)

    def cross_validation(self, equation: Equation, v: Array) -> Array:
        """Each model's mean squared leave-one-out residual for x = X v; inf at leverage one."""
        coordinates = self.form.explained[:, :-1] @ v

        def sums(rows: StandardRows) -> Array:
            x, out = rows.Y[:, :-1] @ v, np.zeros(len(coordinates))
            scale = np.ones(len(x)) if rows.basis.Qz.scale is None else rows.basis.Qz.scale
            shares = np.ones(len(x)) if rows.shares is None else rows.shares
            for part, basis, codes in rows.basis.Qz.dense_parts():
                kernels.add_leave_one_out(
                    basis,
                    codes,
                    scale[part],
                    x[part],
                    rows.hw[part],
                    shares[part],
                    coordinates,
                    LEVERAGE_ONE,
                    out,
                )
            return out

        return equation.total(sums)[self.sizes - 1] / self.form.n


def matrix_times(matrix: Array, vector: Array) -> Array:
    """A matrix times a vector, for one sample or for each of a batch."""
    return np.vecdot(matrix, vector[..., None, :])


def later_sums(values: Array) -> Array:
    """For each entry along the last axis, the sum of those after it."""
    out = np.zeros(values.shape)
    np.cumsum(values[..., :0:-1], axis=-1, out=out[..., -2::-1])
    return out


def refuse_leverage_one(scores: Array, labels: Sequence[object], instead: str) -> None:
    """Raise an error that names the first set whose cross-validation score is not finite."""
    if not np.isfinite(scores).all():
        first = labels[int(np.argmin(np.isfinite(scores)))]
        raise InputError(
            f"Cross-validation is undefined: a row has leverage one in instrument set {first!r}. "
            f"Build the model with drop_leverage_one=True, or use {instead}."
        )


def _model_sizes(equation: Equation, blocks: str | Sequence[int] | None) -> Indices:
    """How many independent instruments each nested model has, from the first identified one."""
    form, names = equation.form, equation.sample.names
    if blocks is None:
        return np.arange(form.g, form.k + 1)
    if isinstance(blocks, str):
        if names.term_sizes is None:
            raise InputError("blocks='terms' needs a formula. With arrays, give the block sizes.")
        blocks = names.term_sizes
    if sum(blocks) != len(names.instruments):
        raise InputError(
            f"The blocks add up to {sum(blocks):,} columns, but the model has "
            f"{len(names.instruments):,} instrument columns."
        )
    ends = len(names.controls) + np.cumsum(blocks)
    sizes = np.unique(equation.kept_columns.searchsorted(ends) - form.l)
    return sizes[sizes >= form.g]
