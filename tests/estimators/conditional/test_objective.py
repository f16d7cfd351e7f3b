"""The local objectives against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests.estimators.conditional.common import (
    LAYOUTS,
    assert_objective,
    cel_and_ceel,
    dense_fit,
    draw,
    each_gamma,
    each_rule,
    estimator,
    layout,
    simple,
)
from tests.naive import conditional as naive

# Thin windows are the point of most samples here. The warning has tests of its own.
pytestmark = pytest.mark.filterwarnings("ignore::fastiv.ThinWindowWarning")


class TestObjective:
    BETAS = (-25.0, -1.0, 0.3, 0.5, 0.51, 4.0, 1e6)

    @each_gamma
    @each_rule
    def test_one_point_and_one_signed_windows(self, gamma, thin):
        y, x, z = draw(z=lambda z: np.r_[z[:-3], -5.0, 6.0, 6.1])
        local = naive.Local(naive.kernel(z, 0.5), gamma, thin)
        chosen = estimator(gamma, 0.5, thin)
        terms = assert_objective(simple(y, x, z), chosen, local, y, x, self.BETAS)
        assert local.single >= 1
        assert (terms == naive.ONE_SIGNED).any() == (thin == "paper" and gamma <= 0)

    @each_gamma
    @each_rule
    def test_ties_and_points_exactly_one_bandwidth_apart(self, gamma, thin):
        y, x, z = draw(1, z=lambda z: np.r_[np.round(4 * z[:-4]) / 4, 5, 5, 7, 7.75])
        local = naive.Local(naive.kernel(z, 0.75), gamma, thin)
        assert_objective(simple(y, x, z), estimator(gamma, 0.75, thin), local, y, x, self.BETAS)

    @pytest.mark.parametrize(("gamma", "thin"), [(-1, "adjust"), (-1, "paper"), (1, "adjust")])
    def test_rounding_decides_the_edge_of_a_window(self, gamma, thin):
        # Some differences of these tenths fall just short of 0.3, and some just beyond it.
        y, x, z = draw(2, z=lambda z: np.round(2 * z, 1))
        k = naive.kernel(z, 0.3)
        assert ((k > 0) & (k < 1e-12)).any()
        local = naive.Local(k, gamma, thin)
        assert_objective(simple(y, x, z), estimator(gamma, 0.3, thin), local, y, x, self.BETAS)

    @each_gamma
    @each_rule
    @pytest.mark.parametrize("name", ["control", "factor", "cells"])
    def test_several_columns(self, name, gamma, thin):
        model, chosen, local, y, X = layout(name, gamma, thin)
        betas = np.array([[0.5, 1.0, 0.1], [-2.0, 0.3, 1.5]])[:, : X.shape[1]]
        assert_objective(model, chosen, local, y, X, betas)

    @cel_and_ceel
    @pytest.mark.parametrize("name", LAYOUTS)
    def test_conditioning_columns(self, name, gamma):
        model, chosen, local, y, X = layout(name, gamma)
        assert_objective(model, chosen, local, y, X, np.array([[0.4, 0.8, -0.2][: X.shape[1]]]))

    @cel_and_ceel
    @each_rule
    @pytest.mark.parametrize("origin", [2e3, -1.7e9])
    def test_far_origin_of_z(self, origin, gamma, thin):
        y, x, z = draw(3, n=150)
        z = 50 * z + origin
        local = naive.Local(naive.kernel(z, 30.0), gamma, thin)
        assert_objective(simple(y, x, z), estimator(gamma, 30.0, thin), local, y, x, [0.5, -3.0])

    @each_rule
    @pytest.mark.parametrize("trouble", ["outliers", "cauchy", "falling scale", "gap", "close fit"])
    def test_sliding_sums_stay_accurate(self, trouble, thin):
        rng = np.random.default_rng(6)
        y, x, _ = draw(6, n=900)
        z, beta = np.sort(rng.uniform(0, 100, len(y))), 0.4
        if trouble == "outliers":
            # A running sum keeps the rounding error of a huge term after the term has left.
            y[[3, 400]], x[200] = (1e9, -1e7), 1e8
        elif trouble == "cauchy":
            y = y * rng.standard_cauchy(len(y)) ** 3
        elif trouble == "falling scale":
            y, x = y * np.exp(-z / 3), x * np.exp(-z / 3)
        elif trouble == "gap":
            z[300:] += 1e7
        else:
            # The local means of y^2, xy and x^2 cancel in their first ten digits.
            y, beta = y + 1e5 * x, beta + 1e5
        local = naive.Local(naive.kernel(z, 1.5), 1, thin)
        assert_objective(simple(y, x, z), iv.CEEL(1.5, thin), local, y, x, [beta, beta + 1])

    @each_gamma
    @each_rule
    def test_heavy_tails(self, gamma, thin):
        y, x, z = draw(7)
        y = y * np.random.default_rng(7).standard_cauchy(len(y)) ** 2
        local = naive.Local(naive.kernel(z, 0.9), gamma, thin)
        assert_objective(simple(y, x, z), estimator(gamma, 0.9, thin), local, y, x, self.BETAS)

    def test_equal_residuals_make_unadjusted_ceel_infinite(self):
        y, x, z = draw()
        y[:2], x[:2], z[:2] = (3.0, 4.0), (1.0, 2.0), 9.0
        values = simple(y, x, z).objective(iv.CEEL(1.0, "paper"), [1.0, 0.5])
        assert values[0] == np.inf
        assert np.isfinite(values[1])

    @each_gamma
    def test_a_window_of_zero_residuals_adds_nothing(self, gamma):
        y, x, z = draw()
        local = naive.Local(naive.kernel(z, 1.0), gamma)
        model = simple(np.r_[y, 0, 0], np.r_[x, 0, 0], np.r_[z, 9, 9.5])
        assert_objective(model, estimator(gamma, 1.0), local, y, x, [0.5, 2.0])

    @pytest.mark.parametrize("gamma", [-1, 1])
    def test_local_gel_includes_the_named_estimators(self, gamma):
        y, x, z = draw()
        local = naive.Local(naive.kernel(z), gamma)
        assert_objective(simple(y, x, z), iv.LocalGEL(gamma), local, y, x, [0.5, 2.0])

    @cel_and_ceel
    def test_other_coefficients_are_profiled(self, gamma):
        model, chosen, local, y, X = layout("intercept", gamma)
        rests = [y - b * X[:, 0] for b in (0.3, 0.7)]
        expected = [local.objective(r - dense_fit(local, r, X[:, 1])[0]) for r in rests]
        assert_allclose(model.objective(chosen, [0.3, 0.7]), expected, rtol=1e-9)
