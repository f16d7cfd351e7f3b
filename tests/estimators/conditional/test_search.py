"""The local estimators' minima, grids and cross-validated bandwidths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastiv as iv
from bench import dense_cel
from tests.estimators.conditional.common import (
    LAYOUTS,
    SEARCH,
    assert_objective,
    cel_and_ceel,
    criterion,
    dense_fit,
    draw,
    each_gamma,
    each_rule,
    estimator,
    frame,
    layout,
    simple,
)
from tests.naive import conditional as naive
from tests.support import assert_estimates

# Thin windows are the point of most samples here. The warning has tests of its own.
pytestmark = pytest.mark.filterwarnings("ignore::fastiv.ThinWindowWarning")


class TestFit:
    @each_gamma
    def test_one_coefficient(self, gamma):
        y, x, z = draw(8)
        model, local = simple(y, x, z), naive.Local(naive.kernel(z), gamma)
        result = model.fit(estimator(gamma))
        assert result.converged
        assert_estimates(result, *dense_fit(local, y, x), SEARCH)
        self.assert_at_estimate(model, result, local, y, x[:, None])

    @pytest.mark.parametrize(
        ("name", "gamma"),
        [(name, 1) for name in LAYOUTS]
        + [(name, -1) for name in ("binary control", "two regressors", "cells")]
        + [("intercept", gamma) for gamma in (-2, -1, -0.5, 0)],
    )
    def test_several_coefficients(self, name, gamma):
        model, chosen, local, y, X = layout(name, gamma)
        result = model.fit(chosen)
        assert result.converged
        assert_estimates(result, *dense_fit(local, y, X), SEARCH)
        self.assert_at_estimate(model, result, local, y, X)

    @staticmethod
    def assert_at_estimate(model, result, local, y, X):
        """Given the estimate, the rest has closed forms and so agrees more closely."""
        g = y - X @ result.params.to_numpy()
        assert_allclose(result.details.objective, local.objective(g), rtol=1e-9)
        assert result.details.single_point_windows == local.single
        assert result.details.cv is None
        other = model.fit(result.estimator, cov="information")
        assert_estimates(other, result.params, local.information_variance(g, -X), 1e-9)
        statistic = local.specification(g)
        assert_allclose(result.j_stat.statistic, statistic, rtol=0, atol=1e-8)
        assert_allclose(result.j_stat.pvalue, stats.norm.sf(statistic), rtol=1e-7)
        assert result.j_stat.df is None

    @pytest.mark.parametrize("seed", range(8))
    @each_rule
    def test_weak_samples_reach_the_global_minimum(self, seed, thin):
        y, x, z = draw(seed, pi=0.04)
        Q = criterion(naive.Local(naive.kernel(z, 1.1), 1, thin), y, x)
        result = simple(y, x, z).fit(iv.CEEL(1.1, thin))
        assert Q(result.params.iloc[0]) <= naive.scan(Q)[1] * (1 + 1e-9)

    @each_rule
    def test_no_grid_point_beats_the_cel_search(self, thin):
        grid = np.tan(np.linspace(-1.57, 1.57, 301))
        for seed in range(10):
            model, chosen = simple(*draw(seed, pi=0.04)), iv.CEL(1.1, thin)
            found = model.objective(chosen, model.fit(chosen).params.to_numpy())
            assert found[0] <= model.objective(chosen, grid).min() + 1e-9, seed

    @cel_and_ceel
    def test_paper_rule_defaults_to_information(self, gamma):
        y, x, z = draw(8)
        local = naive.Local(naive.kernel(z, 1.3), gamma, "paper")
        result = simple(y, x, z).fit(estimator(gamma, 1.3, "paper"))
        g = y - x * result.params.iloc[0]
        assert_estimates(result, result.params, local.information_variance(g, -x), 1e-9)
        assert_allclose(result.details.objective, local.objective(g), rtol=1e-9)

    @cel_and_ceel
    @pytest.mark.parametrize("bounds", [(-25, 25), (-0.5, 0.1), (0.9, 1.2)])
    def test_bounds(self, bounds, gamma):
        y, x, z = draw(8)
        Q = criterion(naive.Local(naive.kernel(z), gamma), y, x)
        result = simple(y, x, z).fit(estimator(gamma, bounds=bounds), cov="information")
        found = result.params.iloc[0]
        assert bounds[0] <= found <= bounds[1]
        assert_allclose(found, naive.scan(Q, *bounds, points=30)[0], atol=1e-6)

    def test_details(self):
        for name, columns in [("intercept", ["z0"]), ("two regressors", ["z0", "z1"])]:
            model, chosen, local, _, _ = layout(name, 1)
            details = model.fit(chosen).details
            assert np.ndim(details.bandwidth) == len(columns) - 1
            assert_allclose(details.bandwidth, naive.default_bandwidth(frame()[columns]), 1e-12)
            assert_allclose(details.median_window, np.median(1 / local.s), rtol=1e-9)
        model, chosen, *_ = layout("cells", 1)
        assert model.fit(chosen).details.bandwidth is None

    def test_result_survives_pickling(self):
        result = simple(*draw()).fit(iv.CEL("cv", candidates=[0.8, 1.2]))
        copy = pickle.loads(pickle.dumps(result))
        assert copy.estimator == result.estimator
        assert str(copy) == str(result)
        pd.testing.assert_frame_equal(copy.details.cv, result.details.cv)

    def test_progress(self, capsys):
        model = simple(*draw())
        quiet = model.fit(iv.CEL("cv", progress=False))
        assert capsys.readouterr() == ("", "")
        shown = model.fit(iv.CEL("cv", progress=True))
        out, err = capsys.readouterr()
        assert err
        assert not out
        assert shown.params.equals(quiet.params)


class TestGrid:
    @each_gamma
    @each_rule
    def test_pruning_keeps_the_best_point(self, gamma, thin):
        samples, points = (30, 501) if gamma in (-1, 1) else (3, 201)
        grid = np.linspace(-10, 10, points)
        for seed in range(samples):
            model = simple(*draw(seed, n=50, pi=0.04))
            chosen = estimator(gamma, (0.5, 1.1, 1.9)[seed % 3], thin, grid)
            values = model.objective(chosen, grid)
            result = model.fit(chosen, cov="information")
            assert result.params.iloc[0] == grid[values.argmin()], seed
            assert_allclose(result.details.objective, values.min(), rtol=1e-9)

    @each_rule
    def test_unsorted_grid(self, thin):
        for seed in range(10):
            grid = np.random.default_rng(seed).standard_cauchy(200)
            model, chosen = simple(*draw(seed, pi=0.04)), iv.CEL(0.7, thin, grid)
            found = model.fit(chosen, cov="information").params.iloc[0]
            assert found == grid[model.objective(chosen, grid).argmin()], seed

    def test_ties_go_to_the_first_point(self):
        # Every window is one-signed at every point, so Q is exactly the same everywhere.
        y, x, z = draw()
        grid = np.roll(np.linspace(-1, 1, 300), 77)
        result = simple(y + 100, x, z).fit(iv.CEL(1.0, "paper", grid))
        assert result.params.iloc[0] == grid[0]

    @cel_and_ceel
    def test_controls_are_profiled(self, gamma):
        model, chosen, local, y, X = layout("intercept", gamma)
        grid = np.linspace(0, 1, 8)
        result = model.fit(estimator(gamma, grid=grid), cov="information")
        best = grid[model.objective(chosen, grid).argmin()]
        intercept = dense_fit(local, y - best * X[:, 0], X[:, 1])[0]
        assert result.params.iloc[0] == best
        assert_allclose(result.params.iloc[1], intercept, atol=1e-6)


class TestCrossValidation:
    @cel_and_ceel
    @each_rule
    def test_table(self, gamma, thin):
        # The last point has a neighbour at the wider candidates only, where the rules differ.
        y, x, z = draw(9, z=lambda z: np.r_[z[:-1], z[:-1].max() + 1.0])
        model, candidates = simple(y, x, z), [0.6, 0.9, 1.4, 1.9]
        chosen = estimator(gamma, "cv", thin, candidates=candidates)
        result = model.fit(chosen)
        table = result.details.cv
        assert list(table.columns) == ["bandwidth", "estimate", "cv"]
        assert_allclose(table["bandwidth"], candidates, rtol=1e-14)
        fits = [model.fit(estimator(gamma, b, thin)) for b in candidates]
        assert_allclose(table["estimate"], [fit.params.iloc[0] for fit in fits], atol=1e-6)
        expected = []
        for b, beta in zip(candidates, table["estimate"], strict=True):
            rows = naive.has_neighbour(naive.kernel(z, b if thin == "paper" else min(candidates)))
            expected.append(naive.cross_validation(naive.kernel(z, b), y - beta * x, -x, rows))
        assert_allclose(table["cv"], expected, rtol=1e-9)
        best = np.argmin(expected)
        assert result.details.bandwidth == pytest.approx(candidates[best], rel=1e-14)
        assert_estimates(result, fits[best].params, fits[best].cov, SEARCH)
        local = naive.Local(naive.kernel(z, candidates[best]), gamma, thin)
        assert_objective(model, chosen, local, y, x, [0.2, 0.9])

    def test_default_candidates_with_several_coefficients(self):
        model, _, _, y, X = layout("binary control", 1)
        z, cells = frame()["z0"], frame()["d"]
        candidates = naive.PAPER_BANDWIDTHS / 0.93 * naive.default_bandwidth(z)
        table = model.fit(iv.CEEL("cv")).details.cv
        assert_allclose(table["bandwidth"], candidates, rtol=1e-12)
        rows = naive.has_neighbour(naive.kernel(z, candidates[0], cells))
        for b, estimate, cv in table.itertuples(index=False):
            k = naive.kernel(z, b, cells)
            beta = dense_fit(naive.Local(k, 1), y, X)[0]
            assert_allclose(estimate, beta[0], atol=1e-6)
            assert_allclose(cv, naive.cross_validation(k, y - X @ beta, -X, rows), rtol=SEARCH)

    @cel_and_ceel
    @pytest.mark.parametrize("seed", range(3))
    def test_the_benchmark_baseline_does_the_same_job(self, seed, gamma):
        y, x, z = draw(seed, pi=0.4)
        grid, candidates = np.linspace(-5, 5, 101), naive.PAPER_BANDWIDTHS
        result = simple(y, x, z).fit(estimator(gamma, "cv", "paper", grid, candidates=candidates))
        expected = dense_cel.paper_job(y, x, z, gamma, candidates, grid)
        assert_allclose([result.params.iloc[0], result.details.bandwidth], expected, rtol=1e-14)
