"""The nested instrument sets of a model, and the first-stage fit of each."""

from collections.abc import Sequence

import numpy as np

from fastiv._algebra.standard_rows import StandardRows
from fastiv._errors import InputError
from fastiv._estimators.jackknife import fuller_root
from fastiv._problem import LEVERAGE_ONE, Problem
from fastiv._types import Array, Indices, lazy
from fastiv.kernels import nested as kernels

FAMILIES = {"2sls": "2SLS", "liml": "LIML", "fuller": "Fuller", "b2sls": "B2SLS"}


def unused_by(family: str) -> dict[str, str]:
    """The options that a family ignores, with the reason."""
    return {} if family == "fuller" else {"c": "it is the constant of family 'fuller'"}


class NestedModels:
    """Model g uses the first ``sizes[g]`` instruments; ``k`` has the sizes of the blocks."""

    def __init__(self, problem: Problem, blocks: str | Sequence[int] | None) -> None:
        self.problem, self.form = problem, problem.form
        self.N = self.form.n - self.form.rank_w
        self.sizes = _sizes(problem, blocks)
        self.k = self.sizes.astype(float)
        self.k[1:] -= self.sizes[:-1]
        self.moments = kernels.projections(self.form.explained, self.sizes)

    @classmethod
    def of(cls, problem: Problem, blocks: str | Sequence[int] | None) -> "NestedModels":
        return problem.recent("nested", blocks, lambda: cls(problem, blocks))

    @lazy
    def liml_roots(self) -> Array:
        roots = (kernels.roots_of_pairs if self.form.g == 1 else kernels.roots)(self.moments)
        if self.sizes[0] == self.form.g:
            roots[0] = 0.0
        return roots

    def roots(self, family: str, c: float) -> Array:
        """Each model's L, the multiple of X'Y that the family takes from X'P Y."""
        if family == "2sls":
            return np.zeros(len(self.sizes))
        if family == "b2sls":
            return self.sizes / self.N
        if family == "liml":
            return self.liml_roots
        return fuller_root(self.liml_roots, c / (self.N - self.sizes))

    def residual_squares(self, v: Array) -> Array:
        """Each model's residual sum of squares for x = X v."""
        g = self.form.g
        squares = self.form.explained[:, :g].dot(v) ** 2
        tail = self.form.unexplained[:, :g].dot(v)
        omitted = np.append(squares[::-1].cumsum()[::-1], 0.0)
        return tail.dot(tail) + omitted[self.sizes]

    def cross_validation(self, v: Array) -> Array:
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

        return self.problem.total(sums)[self.sizes - 1] / self.form.n


def refuse_leverage_one(scores: Array, labels: Sequence[object], instead: str) -> None:
    if not np.isfinite(scores).all():
        first = labels[int(np.argmin(np.isfinite(scores)))]
        raise InputError(
            f"Cross-validation is undefined: a row has leverage one in instrument set {first!r}. "
            f"Build the model with drop_leverage_one=True, or use {instead}."
        )


def _sizes(problem: Problem, blocks: str | Sequence[int] | None) -> Indices:
    form, names = problem.form, problem.sample.names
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
    sizes = np.unique(problem.kept_columns.searchsorted(ends) - form.l)
    return sizes[sizes >= form.g]
