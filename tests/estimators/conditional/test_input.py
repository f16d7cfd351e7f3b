"""The local estimators on other units, on residual models and on bad input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastiv as iv
from fastiv._estimators.conditional.windows import Layout, Windows
from fastiv._sample.conditioning import Conditioning
from tests.estimators.conditional.common import (
    LAYOUTS,
    SEARCH,
    assert_objective,
    cel_and_ceel,
    draw,
    each_rule,
    estimator,
    exponential_sample,
    frame,
    layout,
    simple,
)
from tests.naive import conditional as naive
from tests.support import assert_estimates

# Thin windows are the point of most samples here. The warning has tests of its own.
pytestmark = pytest.mark.filterwarnings("ignore::fastiv.ThinWindowWarning")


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
