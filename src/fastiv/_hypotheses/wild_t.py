"""The wild restricted efficient bootstrap of a k-class t statistic, for one regressor.

It is that of Davidson and MacKinnon (2010).
With the null's residual e = Y a, the first-stage residuals U = M Y, and c such that U c is at right
angles to U a, a draw has the regressor x* = s Pt Y c + w (rho e + eta) and the residual w e. Here
eta is U c, inflated, and s shrinks the first stage by what noise adds to it. All that is flipped
lies in the span of V = [Y, U], so a null value costs a few operations a draw.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastiv import _machine
from fastiv._algebra.space.projection import Onto
from fastiv._algebra.storage.matrix import scale_rows
from fastiv._equation.equation import Equation
from fastiv._errors import InputError, WeakInstrumentsWarning, check_choice, check_flag, warn
from fastiv._estimators.base import Estimator, resolve
from fastiv._estimators.kclass import LIML, OLS, Fuller, KClassFamily, liml_excess
from fastiv._hypotheses.wild import TIE, WildForms, WildTest
from fastiv._inference.hypothesis import TestResult, joined
from fastiv._inference.robust_wald import Residual, meat_trace
from fastiv._inference.sets import Interval, Invertible, by_counts, line_grid
from fastiv._types import Array


class KClassMember(NamedTuple):
    """A k-class estimator: kappa - 1 is ``offset``, plus LIML's if it follows LIML."""

    follows_liml: bool
    offset: float


class _Fits(NamedTuple):
    """Fits of e on x = z + rho e, whose residuals are (left e - slope z)."""

    slope: Array
    left: Array
    bread: Array  # x'(I - kappa M) x
    squares: Array  # of the residuals


@dataclass(frozen=True)
class WildT(WildTest):
    """The wild bootstrap test of a k-class t statistic, with equal tails."""

    name, title = "wild_t", "Wild bootstrap t"

    estimator: Estimator | str = "fuller"
    cov: str = "classical"
    shrink: bool = True

    def check_options(self) -> None:
        self._kclass()
        check_choice("cov", self.cov, ("classical", "cluster"))
        check_flag("shrink", self.shrink)
        super().check_options()

    def _bound(self, equation: Equation, which: Sequence[int]) -> Invertible:
        return _Forms(self, equation)

    def _kclass(self) -> KClassFamily:
        chosen = resolve(self.estimator)
        if not isinstance(chosen, KClassFamily) or (
            isinstance(chosen, OLS) and self.cov == "cluster"
        ):
            raise InputError(f"'wild_t' needs a k-class estimator such as Fuller(), not {chosen}.")
        return chosen

    def member(self, equation: Equation) -> KClassMember:
        """The k-class estimator that the bootstrap refits, in the form that it needs."""
        chosen, form = self._kclass(), equation.form
        if chosen._is_biased_by_many and form.k > 1:
            warn(
                WeakInstrumentsWarning(
                    f"'wild_t' suits LIML and Fuller. Many instruments bias {chosen}, and its "
                    "bootstrap then rejects too often."
                )
            )
        follows_liml = isinstance(chosen, (LIML, Fuller))
        return KClassMember(
            follows_liml, float(chosen._excess(form) - follows_liml * liml_excess(form))
        )


class _Forms(WildForms):
    tails = 2

    def __init__(self, options: WildT, equation: Equation) -> None:
        member, cov, shrink = options.member(equation), options.cov, options.shrink
        if equation.form.g > 1:
            raise InputError("'wild_t' is for one endogenous regressor. Use 'wild_ar' or 'kj'.")
        if cov == "cluster" and equation.dependence.kind == "robust":
            raise InputError("cov='cluster' needs a model built with clusters=.")
        held = 120 + 10 * equation.form.k + 36**2 * (cov == "cluster")
        super().__init__(options, equation.with_basis, held)
        rows, form, flips = self.equation.rows, self.equation.form, self.flips
        self.member, self.shrink, self.is_clustered = member, shrink, cov == "cluster"
        if rows.clusters and form.k >= 0.3 * flips.units.count:
            crowded = "with so many instruments for the clusters it may reject too often"
            self.note = joined(self.note, crowded)

        self.inflation = form.n / self.df if shrink else 1.0  # of a variance
        V = np.hstack([self.flipped, math.sqrt(self.inflation) * rows.V])
        span, basis = rows.projection.subspace(Onto.BOTH)
        H, F = np.split(flips.coordinates(basis, V), [rows.basis.w], axis=2)
        # Qz' of [Pt Y, w V] for each draw: x* and the residuals are mixes of these six columns.
        fits = np.concatenate([np.broadcast_to(form.explained.T, (len(F), 2, form.k)), F], axis=1)
        self.explained, self.unexplained = fits @ fits.mT, np.zeros((len(F), 6, 6))
        self.unexplained[:, 2:, 2:] = (
            flips.grams(V) - F @ F.mT - H @ H.mT - flips.span_forms(span, V)
        )
        self.score_squares = self._score_squares(V, fits, H) if self.is_clustered else None

    def _score_squares(self, V: Array, fits: Array, H: Array) -> Array:
        """For each draw, the sum over clusters of n n'.

        n lists the products within a cluster of [Pt Y, Pt w V] with [Pt Y, M_W w V].
        """
        rows, flips, units = self.equation.rows, self.flips, self.flips.units
        Qz, (span, Qw) = rows.basis.Qz, rows.projection.subspace(Onto.CONTROLS)
        _machine.require_memory(
            2.0 * units.count * self.k * (Qw.width + 6 + 2 * 64 * 6),
            "The clusters' products for cov='cluster'",
            "Use cov='classical', whose bootstrap allows for the clusters too.",
        )

        def totals(columns: Array) -> Array:
            """The cluster totals of Qz times each column: [column, cluster, instrument]."""
            sums = [Qz.scaled(each).sums(units).times(np.eye(self.k)) for each in columns.T]
            return np.reshape(sums, (-1, units.count, self.k))

        fixed, own, shared = totals(rows.fitted), totals(V), totals(Qw.array())
        on_span = (each for _, _, found in flips.span_fits(span, V) for each in found)
        out = np.empty((flips.count, 36, 36))
        for draws in flips.draw_ranges(units.count * (12 * self.k + 36) + 36**2):
            part, signs = slice(draws.start, draws.stop), flips.signs(range(units.count), draws)
            flipped = signs.T[:, None, :, None] * own - np.tensordot(H[part], shared, 1)
            sums = np.concatenate([np.broadcast_to(fixed, (len(draws), *fixed.shape)), flipped], 1)
            products = np.einsum("bik,bjck->bijc", fits[part], sums, optimize=True)
            for own_fits, own_products, coefficients in zip(
                fits[part], products, on_span, strict=False
            ):
                assert span is not None
                effects = scale_rows(span.columns @ coefficients.T, rows.block.root_weights)
                pairs = Qz.times(own_fits.T)[:, :, None] * effects[:, None, :]
                own_products[:, 2:] -= units.sums(pairs.reshape(len(V), -1)).T.reshape(6, 4, -1)
            flat = products.reshape(len(draws), 36, -1)
            out[part] = flat @ flat.mT
        return out

    def _fit(self, A: Array, M: Array, rho: float) -> _Fits:
        """The k-class fit of each draw.

        ``A`` and ``M`` hold the entries zz, ze and ee of the explained and the unexplained
        cross-products.
        """
        excess = np.full(A.shape[1:], self.member.offset)
        if self.member.follows_liml and self.k > 1:
            middle = A[0] * M[2] + A[2] * M[0] - 2 * A[1] * M[1]
            first, last = A[0] * A[2] - A[1] ** 2, M[0] * M[2] - M[1] ** 2
            excess += 2 * first / (middle + np.sqrt(np.maximum(middle**2 - 4 * first * last, 0.0)))
        (zz, ze, ee), total = A - excess * M, A + M
        bread = zz + 2 * rho * ze + rho**2 * ee
        slope, left = (ze + rho * ee) / bread, (zz + rho * ze) / bread
        squares = slope**2 * total[0] - 2 * slope * left * total[1] + left**2 * total[2]
        return _Fits(slope, left, bread, squares)

    @cached_property
    def _sample(self) -> tuple[float, float]:
        """The sample's own estimate and its standard error."""
        A, M = (each[[0, 0, 1], [0, 1, 1]] for each in (self.A, self.df * self.Om))
        fit, rows = self._fit(A, M, 0.0), self.equation.rows
        if not self.is_clustered:
            return float(fit.slope), math.sqrt(fit.squares / self.equation.form.n / abs(fit.bread))
        scores = self.flips.units.sums(rows.fitted[:, 0] * (rows.Y @ [-fit.slope, 1.0]))
        return float(fit.slope), float(np.linalg.norm(scores) / abs(fit.bread))

    @cached_property
    def _noise(self) -> Array:
        """The quadratic form in c that gives the sum over the units of |Qz'eta|^2."""

        def trace(*c: float) -> float:
            return meat_trace(self.equation, Residual(np.array(c, float)))

        xx, yy, both = trace(1, 0), trace(0, 1), trace(1, 1)
        return self.inflation * np.array([[xx, (both - xx - yy) / 2], [(both - xx - yy) / 2, yy]])

    @np.errstate(divide="ignore", invalid="ignore")  # a degenerate draw counts for neither tail
    def _draws(self, a: Array) -> Array:
        """The t statistic of each draw, under the null direction a."""
        moved = self.Om @ a
        rho, c = moved[0] / (a @ moved), np.array([moved[1], -moved[0]]) / (a @ moved)
        s = math.sqrt(max(1 - c @ self._noise @ c / (c @ self.A @ c), 0.0)) if self.shrink else 1.0
        z, e = np.array([*(s * c), 0, 0, *c]), np.array([0, 0, *a, 0, 0])
        pairs = np.array([np.outer(z, z), np.outer(z, e), np.outer(e, e)]).reshape(3, 36)
        A, M = (pairs @ each.reshape(-1, 36).T for each in (self.explained, self.unexplained))
        fit = self._fit(A, M, rho)
        if self.score_squares is None:
            return fit.slope / np.sqrt(fit.squares / self.equation.form.n / np.abs(fit.bread))
        ends = np.array([np.outer(z + rho * e, each).ravel() for each in (e, z)])
        weights = np.column_stack([fit.left, -fit.slope])
        forms = ends @ self.score_squares @ ends.T
        return (
            fit.slope
            * np.abs(fit.bread)
            / np.sqrt(np.einsum("bi,bij,bj->b", weights, forms, weights))
        )

    def _extremes(self, theta: float) -> tuple[float, int]:
        """The sample's t, and the number of draws in its nearer tail."""
        (estimate, error), draws = self._sample, self._draws(np.array([-theta, 1.0]))
        t = (estimate - theta) / error
        slack = TIE * abs(t)
        return t, int(min(np.sum(draws >= t - slack), np.sum(draws <= t + slack)))

    def test(self, a: Array) -> TestResult:
        t, count = self._extremes(-a[0] / a[1])
        return TestResult(self.name, t, self.pvalue(count), None, self.note, _symbol="t")

    def accepted(self, level: float) -> list[Interval]:
        estimate, error = self._sample
        grid = np.concatenate([line_grid(0.0, 1.0, 96), line_grid(estimate, 2 * error, 48)[1:-1]])
        least = self.least_accepted(level)
        return by_counts(lambda theta: self._extremes(theta)[1] - least, grid)
