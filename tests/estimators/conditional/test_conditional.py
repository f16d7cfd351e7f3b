"""CEL, CEEL and LocalGEL against dense definitions, through the public interface."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastiv as iv
from bench import dense_cel
from fastiv._data.conditioning import Conditioning
from fastiv._estimators.conditional.windows import Layout, Windows
from tests.naive import conditional as naive
from tests.support import assert_estimates

# Thin windows are the point of most samples here. The warning has tests of its own.
pytestmark = pytest.mark.filterwarnings("ignore::fastiv.ThinWindowWarning")

GAMMAS = [-2, -1, -0.5, 0, 1]
each_gamma = pytest.mark.parametrize("gamma", GAMMAS)
cel_and_ceel = pytest.mark.parametrize("gamma", [-1, 1])
each_rule = pytest.mark.parametrize("thin", ["adjust", "paper"])

# The dense minimiser and its Hessian come from differences, which leave about six digits.
SEARCH = 1e-5


def estimator(gamma, *args, **options):
    named = {-1: iv.CEL, 1: iv.CEEL}.get(gamma, functools.partial(iv.LocalGEL, gamma))
    return named(*args, **options)


def draw(seed=0, n=60, pi=1.0, z=None):
    """The paper's heteroskedastic design, with a true coefficient of 0.5."""
    rng = np.random.default_rng(seed)
    normal, u, e1, e2 = rng.normal(size=(4, n))
    z = normal if z is None else z(normal)
    x = pi * z + u
    return 0.5 * x + 0.75 * u + 0.33 * (1.86 * z * e1 + 0.74 * e2), x, z


def simple(y, x, z):
    return iv.Model.from_arrays(y, x, z, intercept=False)


def criterion(local, y, X):
    return lambda b: local.objective(y - naive.columns(X) @ np.atleast_1d(b))


def assert_objective(model, chosen, local, y, X, betas):
    terms = np.array([local.terms(y - naive.columns(X) @ np.atleast_1d(b)) for b in betas])
    expected = terms.sum(1)
    # The thousands of one-signed windows must not hide an error in the other windows.
    rest = np.where(terms == naive.ONE_SIGNED, 0, terms).sum(1)
    error = np.abs(model.objective(chosen, betas) - expected)
    assert np.max(error / (rest + 1e-5 * expected)) <= 1e-9
    return terms


@functools.cache
def frame(n=90):
    rng = np.random.default_rng(5)
    z0, z1, w = rng.uniform(-1.7, 1.7, (3, n))
    u0, u1, e = rng.normal(size=(3, n))
    d, f = rng.integers(0, 2, n), rng.integers(0, 3, n)
    x0 = 1 + 1.5 * z0 + 0.5 * w + 1.5 * f + d + 0.7 * u0
    x1 = 2 * z1 - 0.5 * z0 + 0.7 * u1
    y = 1 + 0.5 * x0 + (0.5 * u0 + e) * (0.5 + 0.2 * np.abs(z0))
    columns = {"y": y, "x0": x0, "x1": x1, "z0": z0, "z1": 10 * z1 + 3, "w": w, "d": d, "f": f}
    return pd.DataFrame({**columns, "label": np.array(["b", "c", "a"])[f], "one": 1.0})


# Formula, regressors in result order, continuous columns, discrete columns, options.
LAYOUTS = {
    "intercept": ("y ~ [x0 ~ z0]", "x0 one", "z0", "", {}),
    "control": ("y ~ w + [x0 ~ z0]", "x0 one w", "w z0", "", {"bandwidth": [2.0, 0.9]}),
    "binary control": ("y ~ d + [x0 ~ z0]", "x0 one d", "z0", "d", {}),
    "two regressors": ("y ~ [x0 + x1 ~ z0 + z1]", "x0 x1 one", "z0 z1", "", {}),
    "one bandwidth for two": ("y ~ [x0 ~ z0 + w]", "x0 one", "z0 w", "", {"bandwidth": 0.8}),
    "three continuous": ("y ~ 0 + w + [x0 ~ z1 + z0 + d]", "x0 w", "w z1 z0", "d", {}),
    "factor": ("y ~ [x0 ~ z0 + C(f) + d]", "x0 one", "z0", "f d", {}),
    "text": ("y ~ [x0 ~ label + z0 + z1]", "x0 one", "z0 z1", "f", {}),
    "named": ("y ~ [x0 ~ z0 + f]", "x0 one", "z0", "f", {"discrete": ["f"]}),
    "integers": ("y ~ [x0 ~ z0 + f]", "x0 one", "z0 f", "", {}),
    "interaction": ("y ~ [x0 ~ z0 + z0:C(f)]", "x0 one", "z0", "f", {}),
    "cells": ("y ~ d + [x0 ~ C(f)]", "x0 one d", "", "d f", {}),
}


def layout(name, gamma, thin="adjust"):
    formula, regressors, continuous, discrete, options = LAYOUTS[name]
    data = frame()
    z, cells = (data[names.split()] if names else None for names in (continuous, discrete))
    local = naive.Local(naive.kernel(z, options.get("bandwidth"), cells), gamma, thin)
    y, X = data["y"].to_numpy(), data[regressors.split()].to_numpy(float)
    return iv.Model(formula, data), estimator(gamma, thin=thin, **options), local, y, X


def dense_fit(local, y, X):
    X = naive.columns(X)
    start = np.linalg.lstsq(X, y)[0]
    variance = local.information_variance(y - X @ start, X)
    return naive.minimise(criterion(local, y, X), start, variance)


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


class TestSpecification:
    @cel_and_ceel
    def test_rejects_an_omitted_square(self, gamma):
        y, x, z = draw(10, n=250)
        assert simple(y, x, z).fit(estimator(gamma)).j_stat.pvalue > 0.05
        assert simple(y + 0.8 * (z**2 - 1), x, z).fit(estimator(gamma)).j_stat.pvalue < 1e-4

    @pytest.mark.parametrize(
        ("n", "options"), [(60, {"test": False}), (60, {"thin": "paper"}), (50_000, {})]
    )
    def test_skipped_with_a_reason(self, n, options):
        test = simple(*draw(n=n)).fit(iv.CEEL(**options)).j_stat
        assert np.isnan([test.statistic, test.pvalue]).all()
        assert test.reason

    def test_forced(self):
        # Copies too far apart to share a window multiply the numerator and the variance alike.
        y, x, z = draw()
        copies = 400
        spread = (z + 10 * np.arange(copies)[:, None]).ravel()
        result = simple(np.tile(y, copies), np.tile(x, copies), spread).fit(iv.CEEL(1, test=True))
        one = naive.Local(naive.kernel(z, 1), 1).specification(y - x * result.params.iloc[0])
        assert_allclose(result.j_stat.statistic, np.sqrt(copies) * one, rtol=1e-8)


class TestConfidenceSet:
    @pytest.mark.parametrize(("gamma", "level"), [(-1, 0.95), (-1, 0.5), (0, 0.9), (1, 0.99)])
    def test_ends(self, gamma, level):
        y, x, z = draw(8, pi=1.5)
        local = naive.Local(naive.kernel(z), gamma)
        Q, best = criterion(local, y, x), dense_fit(local, y, x)[0]
        found = simple(y, x, z).confidence_set(estimator(gamma), level=level)
        [(low, high)] = found.intervals
        assert low < best[0] < high
        ratios = [2 * (Q(end) - Q(best)) for end in (low, high)]
        assert_allclose(ratios, stats.chi2.ppf(level, 1), rtol=1e-6)

    @cel_and_ceel
    @pytest.mark.parametrize(("term", "k"), [(None, 0), ("Intercept", 1)])
    def test_other_coefficients_are_profiled(self, term, k, gamma):
        model, chosen, local, y, X = layout("intercept", gamma)
        result = model.fit(chosen)
        [(low, high)] = model.confidence_set(chosen, term=term).intervals
        assert low < result.params.iloc[k] < high
        for end in (low, high):
            rest, other = y - end * X[:, k], X[:, 1 - k]
            least = local.objective(rest - other * dense_fit(local, rest, other)[0])
            ratio = 2 * (least - result.details.objective)
            assert_allclose(ratio, stats.chi2.ppf(0.95, 1), rtol=1e-6)

    @cel_and_ceel
    def test_unbounded_and_split_sets(self, gamma):
        grid, shapes = np.tan(np.linspace(-1.5707, 1.5707, 200)), set()
        quantile = stats.chi2.ppf(0.95, 1)
        for seed in range(20):
            model, chosen = simple(*draw(seed, pi=0.15)), estimator(gamma, 0.9)
            least = model.fit(chosen).details.objective
            found = model.confidence_set(chosen)
            inside = 2 * (model.objective(chosen, grid) - least) <= quantile
            assert [b in found for b in grid] == inside.tolist(), seed
            ends = np.ravel(found.intervals)
            assert (np.diff(ends) > 0).all()
            finite = ends[np.isfinite(ends)]
            if len(finite):
                assert_allclose(2 * (model.objective(chosen, finite) - least), quantile, rtol=1e-6)
            shapes.add((len(found.intervals), len(ends) - len(finite)))
        # An interval, the whole line and two rays, as (pieces, infinite ends).
        assert {(1, 0), (1, 2), (2, 2)} <= shapes


class TestInvariance:
    @cel_and_ceel
    @pytest.mark.parametrize("bandwidth", [None, "cv"])
    @pytest.mark.parametrize(("a", "b", "c"), [(1e6, -1e-5, 1e4), (-1e-8, 1e7, -1e-6)])
    def test_units_of_one_coefficient(self, a, b, c, bandwidth, gamma):
        y, x, z = draw(8, pi=1.5)
        chosen = estimator(gamma, bandwidth)
        models = simple(y, x, z), simple(a * y, b * x, c * (z + 40))
        base, result = (model.fit(chosen) for model in models)
        assert_estimates(result, base.params * a / b, base.cov * (a / b) ** 2, 1e-6)
        assert_allclose(result.details.bandwidth, abs(c) * base.details.bandwidth, rtol=1e-12)
        assert_allclose(result.details.objective, base.details.objective, rtol=1e-9)
        assert_allclose(result.j_stat.statistic, base.j_stat.statistic, atol=1e-6)
        before, after = (np.ravel(model.confidence_set(chosen).intervals) for model in models)
        assert_allclose(after, np.sort(before * a / b), rtol=1e-6)
        if bandwidth:
            expected = base.details.cv * [abs(c), a / b, a**2]
            assert_allclose(result.details.cv, expected, rtol=1e-6)

    @cel_and_ceel
    def test_units_and_origins_with_a_control(self, gamma):
        data, formula = frame(), "y ~ w + [x0 ~ z0]"
        moved = data.assign(
            y=1e4 * (data.y + 3e3), x0=1e-3 * (data.x0 - 500), w=data.w + 2e3, z0=-1e5 * data.z0
        )
        base, result = (iv.Model(formula, each).fit(estimator(gamma)) for each in (data, moved))
        A = 1e4 * np.array([[1e3, 0, 0], [500, 1, -2e3], [0, 0, 1]])
        params = A @ base.params.to_numpy() + [0, 3e7, 0]
        assert_estimates(result, params, A @ np.asarray(base.cov) @ A.T, 1e-6)

    @cel_and_ceel
    @pytest.mark.parametrize("name", ["factor", "control", "cells"])
    def test_row_order_and_storage(self, name, gamma, route):
        model, chosen, *_ = layout(name, gamma)
        shuffled = iv.Model(LAYOUTS[name][0], frame().sample(frac=1, random_state=1))
        base = model.fit(chosen)
        assert_estimates(shuffled.fit(chosen), base.params, base.cov, 1e-6)

    def test_arrays_equal_the_formula(self, route):
        data = frame()
        base = iv.Model("y ~ w + d + [x0 ~ z0 + C(f)]", data).fit(iv.CEEL([2.5, 1.5]))
        arrays = data["y"], data["x0"], data[["z0", "f"]], data[["w", "d"]]
        result = iv.Model.from_arrays(*arrays).fit(iv.CEEL([2.5, 1.5], discrete=["f"]))
        assert_estimates(result, base.params, base.cov, 1e-6)

    @pytest.mark.filterwarnings("ignore::fastiv.CollinearityWarning")
    @pytest.mark.parametrize("formula", ["y ~ [x0 ~ z0 + twice]", "y ~ one + [x0 ~ z0]"])
    def test_collinear_and_constant_columns_are_skipped(self, formula):
        data = frame().assign(twice=lambda data: 2 * data.z0)
        base = iv.Model("y ~ [x0 ~ z0]", data).fit(iv.CEEL())
        assert_estimates(iv.Model(formula, data).fit(iv.CEEL()), base.params, base.cov, 1e-6)

    @pytest.mark.filterwarnings("ignore::fastiv.DroppedRowsWarning")
    def test_missing_rows_leave_the_windows(self):
        data, formula = frame().copy(), LAYOUTS["factor"][0]
        data.loc[3, "y"] = data.loc[40, "z0"] = np.nan
        base, result = (iv.Model(formula, each).fit(iv.CEEL()) for each in (data.dropna(), data))
        assert_estimates(result, base.params, base.cov, 1e-9)


def exponential_sample(n=80):
    rng = np.random.default_rng(11)
    z, (u, e) = rng.uniform(-1.7, 1.7, n), rng.normal(size=(2, n))
    X = np.column_stack([z + 0.4 * u, np.ones(n)])
    y = np.exp(X @ [0.5, 0.3]) + 0.2 * u + 0.3 * e
    return (lambda b: y - np.exp(X @ b)), (lambda b: -X * np.exp(X @ b)[:, None]), z


class TestResidualModels:
    @pytest.mark.parametrize("gamma", [-1, 0, 1])
    @pytest.mark.parametrize("cov", ["curvature", "information"])
    def test_linear_residual_equals_model(self, cov, gamma):
        linear, chosen, local, y, X = layout("binary control", gamma)
        z = frame()[["one", "d", "z0"]]
        model = iv.MomentModel.from_residual(lambda b: y - X @ b, z, np.zeros(3))
        base, result = (each.fit(chosen, cov=cov) for each in (linear, model))
        assert_estimates(result, base.params, base.cov, SEARCH)
        assert_allclose(result.j_stat.statistic, base.j_stat.statistic, atol=1e-6)
        assert_objective(model, chosen, local, y, X, np.array([[0.4, 0.8, -0.2]]))
        assert_allclose(model.objective(chosen, [0.4]), linear.objective(chosen, [0.4]), rtol=1e-9)

    @cel_and_ceel
    @each_rule
    def test_grid_equals_model(self, gamma, thin):
        y, x, z = draw(8)
        chosen = estimator(gamma, 0.9, thin, np.linspace(-2, 2, 41))
        model = iv.MomentModel.from_residual(lambda b: y - x * b[0], z, [0.0])
        base = simple(y, x, z).fit(chosen, cov="information")
        assert_estimates(model.fit(chosen, cov="information"), base.params, base.cov, 1e-7)

    @cel_and_ceel
    @pytest.mark.parametrize("given", [True, False])
    def test_exponential_with_more_coefficients_than_columns(self, given, gamma):
        residual, jacobian, z = exponential_sample()
        local, truth = naive.Local(naive.kernel(z), gamma), np.array([0.5, 0.3])
        model = iv.MomentModel.from_residual(
            residual, z, [0.0, 0.0], jacobian=jacobian if given else None
        )
        scales = local.information_variance(residual(truth), jacobian(truth))
        b, cov = naive.minimise(lambda b: local.objective(residual(b)), truth, scales)
        assert_estimates(model.fit(estimator(gamma)), b, cov, SEARCH)
        information = local.information_variance(residual(b), jacobian(b))
        assert_estimates(model.fit(estimator(gamma), cov="information"), b, information, SEARCH)

    def test_exponential_confidence_set(self):
        residual, _, z = exponential_sample()
        local = naive.Local(naive.kernel(z), 1)
        model = iv.MomentModel.from_residual(residual, z, [0.0, 0.0])
        result = model.fit(iv.CEEL())
        intervals = model.confidence_set(iv.CEEL()).intervals
        [ends] = [pair for pair in intervals if pair[0] < result.params.iloc[0] < pair[1]]
        for end in ends:
            least = naive.scan(lambda a, b=end: local.objective(residual([b, a])), -1, 1, 30)[1]
            ratio = 2 * (least - result.details.objective)
            assert_allclose(ratio, stats.chi2.ppf(0.95, 1), rtol=1e-6)

    def test_cross_validation_scales_by_the_widest_fit(self):
        residual, jacobian, z = exponential_sample()
        model = iv.MomentModel.from_residual(residual, z, [0.0, 0.0], jacobian=jacobian)
        candidates = [0.4, 0.9, 1.8]
        fits = [model.fit(iv.CEEL(b)).params.to_numpy() for b in candidates]
        S, rows = jacobian(fits[-1]).T @ jacobian(fits[-1]) / len(z), np.ones(len(z), bool)
        expected = [
            naive.cross_validation(naive.kernel(z, b), residual(beta), jacobian(beta), rows, S)
            for b, beta in zip(candidates, fits, strict=True)
        ]
        table = model.fit(iv.CEEL("cv", candidates=candidates)).details.cv
        assert_allclose(table["cv"], expected, rtol=1e-6)


class TestBadInput:
    @pytest.mark.parametrize(
        ("options", "message"),
        [
            *(({"bandwidth": b}, "bandwidth") for b in (0, -1.0, np.nan, np.inf, "auto", [], True)),
            ({"bandwidth": [1.0, 1.0]}, "bandwidth"),
            ({"bandwidth": 1e-9}, "bandwidth"),
            ({"bandwidth": "cv", "candidates": [1.0, -1.0]}, "candidate"),
            ({"bandwidth": "cv", "candidates": []}, "candidate"),
            ({"bandwidth": 1.0, "candidates": [1.0, 2.0]}, "candidate"),
            ({"thin": "adjusted"}, "'adjust'"),
            ({"grid": []}, "grid"),
            ({"grid": [0.0, np.nan]}, "grid"),
            ({"bounds": (1, -1)}, "bounds"),
            ({"bounds": (0, 1, 2)}, "bounds"),
            ({"discrete": ["zz0"]}, "'z0'"),
            ({"discrete": ["z0"]}, "window"),
            ({"test": "yes"}, "test"),
            ({"progress": "yes"}, "progress"),
        ],
        ids=str,
    )
    def test_options(self, options, message):
        model = simple(*draw())
        with pytest.raises(iv.InputError, match=message):
            model.fit(iv.CEL(**options))

    @pytest.mark.parametrize("gamma", [0.5, 2, np.nan, "el"])
    def test_gamma(self, gamma):
        with pytest.raises(iv.InputError, match="gamma"):
            iv.LocalGEL(gamma)

    @pytest.mark.parametrize(("thin", "cov"), [("paper", "curvature"), ("adjust", "robust")])
    def test_covariance(self, thin, cov):
        with pytest.raises(iv.InputError, match="information"):
            simple(*draw()).fit(iv.CEL(thin=thin), cov=cov)

    @pytest.mark.parametrize(
        ("name", "option", "value"),
        [("intercept", "bounds", (0, 1)), ("two regressors", "grid", [0, 1])],
    )
    def test_searches_for_one_coefficient(self, name, option, value):
        with pytest.raises(iv.InputError, match=option):
            layout(name, 1)[0].fit(iv.CEEL(**{option: value}))

    @pytest.mark.parametrize("gamma", [-1, 0, 1])
    @pytest.mark.parametrize(
        ("option", "value"),
        [("weights", np.linspace(1, 2, 90)), ("clusters", np.arange(90) // 3), ("hac", iv.HAC(2))],
        ids=["weights", "clusters", "hac"],
    )
    def test_weights_and_dependence(self, option, value, gamma):
        model = iv.Model("y ~ [x0 ~ z0]", frame(), **{option: value})
        with pytest.raises(iv.InputError, match=f"(?i){option[:-1]}"):
            model.fit(estimator(gamma))

    def test_constant_instrument(self):
        y, x, z = draw()
        with pytest.raises(iv.InputError, match="'level'"):
            simple(y, x, pd.DataFrame({"z": z, "level": 3.0})).fit(iv.CEL())
        with pytest.raises(iv.InputError, match="condition"):
            simple(y, x, np.ones(len(y))).fit(iv.CEL())

    def test_moments_without_a_residual(self):
        y, x, z = draw()
        model = iv.MomentModel(lambda b: (z * (y - x * b[0]))[:, None], [0.0])
        with pytest.raises(iv.InputError, match="from_residual"):
            model.fit(iv.CEL())

    @pytest.mark.parametrize(
        ("options", "message"), [({"level": 95}, "level"), ({"term": "x"}, "'x0'")]
    )
    def test_confidence_set(self, options, message):
        with pytest.raises(iv.InputError, match=message):
            simple(*draw()).confidence_set(iv.CEEL(), **options)

    def test_too_large_for_cel(self):
        with pytest.raises(iv.TooLargeError, match="CEEL"):
            simple(*draw(n=1_000_000)).fit(iv.CEL())

    @pytest.mark.filterwarnings("error::fastiv.ThinWindowWarning")
    def test_thin_window_warning(self):
        # Equal cells of m rows have an effective size of exactly m.
        y, x, z = draw(n=99, z=lambda _: np.arange(99.0) // 11)
        simple(y, x, z).fit(iv.CEEL(0.5))
        y, x, z = draw(n=99, z=lambda _: np.arange(99.0) // 9)
        with pytest.warns(iv.ThinWindowWarning, match="DIN"):
            simple(y, x, z).fit(iv.CEEL(0.5))

    @pytest.mark.filterwarnings("error::fastiv.ThinWindowWarning")
    def test_four_continuous_columns_warn(self):
        iv.Model("y ~ [x0 ~ z0 + w + f]", frame()).fit(iv.CEEL(3.0))
        with pytest.warns(iv.ThinWindowWarning, match="DIN"):
            iv.Model("y ~ [x0 ~ z0 + w + f + z1]", frame()).fit(iv.CEEL([3.0, 3.0, 3.0, 30.0]))


def test_sliding_sums_keep_their_digits_on_a_million_rows():
    rng = np.random.default_rng(0)
    z, values = np.sort(1e6 + rng.normal(size=10**6)), rng.lognormal(0, 3, 10**6)
    windows = Windows(Layout(Conditioning(z[None], ["z"], [])), np.array([0.15]))
    sums = windows.sums(values[None])[0]
    for i in [0, 1, 500, 333_333, 999_990, 999_999]:
        kernel = np.maximum(1 - ((z - z[i]) / 0.15) ** 2, 0)
        assert sums[i] == pytest.approx(kernel @ values, rel=1e-11)
