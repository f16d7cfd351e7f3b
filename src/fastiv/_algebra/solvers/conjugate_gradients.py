"""Iterative solvers of G x = v, for a cross-product G whose factor would fill in."""

import numpy as np
from scipy.linalg import qr

from fastiv import _progress
from fastiv._algebra import linalg
from fastiv._algebra.solvers.sparse_cholesky import Elimination, EliminationOrder
from fastiv._algebra.storage.sparse_products import Operator, repeated_times
from fastiv._types import Array, Mask, Sparse
from fastiv.kernels.standard_form import SUSPECT

_PACE_STEPS = 8  # over which the pace is measured


class NotConverged(Exception):
    """The iteration took all the steps that it was allowed."""


class ConjugateGradients:
    """A solver by conjugate gradients, with a diagonal preconditioner. Vectors are rows.

    ``squares`` are as for `Elimination`. Unless the columns that they leave are known to be
    independent, the redundant ones are found first, so the rank is exact. If it ``is_impatient``,
    it gives up as soon as its pace shows that it would need too many steps.
    """

    precondition: Operator | None = None  # of the rows, in place of the diagonal

    def __init__(
        self,
        times: Operator,
        diagonal: Array,
        squares: Array,
        most_steps: int,
        is_full_rank: bool,
        is_impatient: bool = False,
    ) -> None:
        self.times, self.most_steps, self.is_impatient = times, most_steps, is_impatient
        self.scale = linalg.reciprocals(np.where(diagonal > SUSPECT * squares, diagonal, 0.0))
        count, rng = 4, np.random.default_rng(0)
        # A rough answer can already show that the null space is empty.
        is_full_rank = is_full_rank or bool(
            np.linalg.norm(self._null_parts(rng, count, 1e-4)) < 1e-2
        )
        while not is_full_rank:
            missed = self._null_parts(rng, count, 1e-12 * np.sqrt(len(squares)))
            triangle, columns = qr(missed, mode="r", pivoting=True)
            found = np.count_nonzero(np.abs(triangle.diagonal()) > 1e-6)
            self.scale[columns[:found]] = 0.0
            is_full_rank, count = bool(found < count), 4 * count
        self.independent: Mask = self.scale > 0

    def _null_parts(self, rng: np.random.Generator, count: int, tolerance: float) -> Array:
        """Random vectors of the null space: solving G x = G z gives back z, less its part in it."""
        root = np.sqrt(self.scale)
        z = rng.normal(size=(count, len(root))) * root
        x = self.solve(self.times(z.T).T, np.full(count, tolerance))
        return (z - x) * linalg.reciprocals(root)

    def solve(self, vectors: Array, tolerances: Array) -> Array:
        """Find inv(G) v for each row v, until its scaled residual is within tolerance."""
        # Powers of two bring each vector near one, where its squares are safe, and change no digit.
        peaks = (np.sqrt(self.scale) * np.abs(vectors)).max(axis=1, initial=0.0)
        powers = np.frexp(peaks)[1][:, None]
        residual, previous = np.ldexp(vectors, -powers, order="C"), np.zeros(len(vectors))
        tolerances = np.ldexp(tolerances, -powers[:, 0]).clip(max=1e100)
        tolerances[tolerances == 0] = 1e-14  # it has underflowed, and could never be met
        solution, direction = np.zeros(residual.shape), np.zeros(residual.shape)
        gaps: list[float] = []  # the logarithm of how far each step is from the tolerance
        for step in range(self.most_steps):
            scaled = self.precondition(residual) if self.precondition else self.scale * residual
            squares = np.einsum("ij,ij->i", scaled, residual)
            squares[squares <= tolerances**2] = 0.0  # these vectors stay as they are
            if not squares.any():
                return np.ldexp(solution, powers)
            gaps.append(float(np.max(np.log(squares + 1e-300) - 2 * np.log(tolerances))))
            if self.is_impatient and step >= 2 * _PACE_STEPS:
                pace = (gaps[-1 - _PACE_STEPS] - min(gaps)) / _PACE_STEPS
                if min(gaps) > pace * (self.most_steps - step):
                    break
            _progress.set_step(f"conjugate gradients, step {step + 1}")
            direction *= (squares * linalg.reciprocals(previous))[:, None]
            direction += scaled
            moved = np.ascontiguousarray(self.times(direction.T).T)
            length = squares * linalg.reciprocals(np.einsum("ij,ij->i", direction, moved))
            solution += np.multiply(length[:, None], direction, out=scaled)
            residual -= np.multiply(length[:, None], moved, out=scaled)
            previous = squares
        raise NotConverged


class IterativeCore(Elimination):
    """A solver that eliminates the loosely attached columns, and iterates on the rest.

    Those columns are the ones that would slow the iteration.
    """

    def __init__(
        self,
        gram: Sparse,
        order: EliminationOrder,
        squares: Array,
        most_steps: int,
        is_full_rank: bool,
    ) -> None:
        super().__init__(gram, order, squares)
        core, squares = self.core_gram, self.squares[self.head :]
        self.core = ConjugateGradients(
            repeated_times(core), core.diagonal(), squares, most_steps, is_full_rank
        )
        self.independent: Mask = np.append(self.pivots > 0, self.core.independent)[self.position]

    def solve(self, vectors: Array, tolerances: Array) -> Array:
        forward = self.forward(vectors)
        return self.backward(forward, self.core.solve(forward[:, self.head :], tolerances))
