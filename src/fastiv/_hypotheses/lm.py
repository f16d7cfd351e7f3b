"""The score test of Kleibergen (2002).

For the null's residual e, LM = e'P_D e / (e'M e / df) is chi-squared(g). D is the first-stage fit
of the regressors, once their covariance with e has been taken out.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from fastiv._algebra import linalg
from fastiv._equation.batch import AnyForm
from fastiv._hypotheses.base import HomoskedasticTest
from fastiv._hypotheses.forms import LINE, Place, SmallForms, quadratic
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.sets import Interval, where_nonpositive
from fastiv._types import Array


@dataclass(frozen=True)
class KleibergenLM(HomoskedasticTest):
    """Kleibergen's score test, for homoskedastic and independent errors."""

    name, title = "lm", "Kleibergen LM"

    def _forms(self, form: AnyForm) -> SmallForms:
        return _Forms(self.title, form)


def _at_right_angles(b: Array) -> Array:
    """A basis of the directions at right angles to each row b, by Householder's reflection."""
    v = b / np.linalg.norm(b, axis=-1, keepdims=True)
    v[..., -1] += np.copysign(1.0, v[..., -1])
    slopes = v[..., :-1] / np.abs(v[..., -1:])
    return linalg.identity(b.shape[-1])[:, :-1] - v[..., None] * slopes[..., None, :]


class _Forms(SmallForms):
    def statistics(self, a: Array) -> tuple[Array, Array]:
        g, variance, A = a.shape[-1] - 1, quadratic(self.Om, a), self.A[..., None, :, :]
        purged = _at_right_angles(a @ self.Om)
        score = purged.mT @ (a @ self.A)[..., None]
        LM = (score.mT @ linalg.solve_each(purged.mT @ A @ purged, score))[..., 0, 0] / variance
        return LM, special.chdtrc(g, np.maximum(LM, 0.0))

    def test(self, a: Array) -> TestResult:
        return TestResult(self.name, *self._figures(a), len(a) - 1)

    def accepted(self, level: float, s: Place) -> list[Interval]:
        critical = special.chdtri(1, 1 - level)
        if self.k == 1:
            return self._QS_at_most(critical, s)
        A, moved = self.A[s], self.Om[s] @ LINE
        purged = np.array([moved[1], -moved[0]])  # at right angles to Om a
        score = purged @ A @ LINE
        return where_nonpositive(score**2 - critical * (purged @ A @ purged) * (LINE @ moved))
