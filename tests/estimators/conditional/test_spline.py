"""DIN against its definition, and against EL on a basis written out in the test."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastiv as iv
from tests.datasets import dummies
from tests.estimators.conditional.common import (
    SEARCH,
    draw,
    exponential_sample,
    frame,
    simple,
)
from tests.naive import conditional as naive
from tests.support import assert_estimates


def with_constant(*parts):
    return np.column_stack([np.ones(len(parts[0])), *parts])


def assert_definition(model, result, q, residual, jacobian, start):
    slow = naive.Spline(q)
    scales = slow.variance(residual(start), jacobian(start))
    b = naive.minimise(lambda b: slow.ratio(residual(b)) / 2, start, scales)[0]
    assert result.converged
    assert_estimates(result, b, slow.variance(residual(b), jacobian(b)), SEARCH)
    g = residual(result.params.to_numpy())
    assert_allclose(model.implied_probabilities(result), slow.probabilities(g), rtol=1e-7)
    df = q.shape[1] - len(b)
    assert result.j_stat.df == df
    assert_allclose(result.j_stat.statistic, slow.ratio(g), rtol=1e-8)
    assert_allclose(result.j_stat.pvalue, stats.chi2.sf(slow.ratio(g), df), rtol=1e-7)
    assert result.n_instruments + result.n_controls == q.shape[1]


def assert_linear_definition(model, result, q, y, X):
    start = np.linalg.lstsq(q @ np.linalg.lstsq(q, X)[0], y)[0]
    assert_definition(model, result, q, lambda b: y - X @ b, lambda b: -X, start)


@pytest.mark.parametrize("size", [2, 3, 4, 5, 7])
def test_one_regressor(size):
    y, x, z = draw(1, n=200)
    model, q = simple(y, x, z), with_constant(naive.spline_terms(z, size))
    assert_linear_definition(model, model.fit(iv.DIN(size)), q, y, x[:, None])


@pytest.mark.parametrize(
    ("formula", "regressors", "continuous", "discrete", "options"),
    [
        ("y ~ [x0 ~ z0]", "x0 one", "z0", "", {"size": 6}),
        ("y ~ w + [x0 ~ z0]", "x0 one w", "w z0", "", {"size": 5}),
        ("y ~ [x0 + x1 ~ z0 + z1]", "x0 x1 one", "z0 z1", "", {"size": 3}),
        ("y ~ d + [x0 ~ z0 + label]", "x0 one d", "z0", "d f", {"size": 3}),
        ("y ~ [x0 ~ z0 + f]", "x0 one", "z0", "f", {"size": 2, "discrete": ["f"]}),
        ("y ~ [x0 ~ C(f) + d]", "x0 one", "", "f d", {}),
    ],
)
def test_several_columns(formula, regressors, continuous, discrete, options, route):
    data = frame(200)
    q = with_constant(
        *(naive.spline_terms(data[name], options["size"]) for name in continuous.split()),
        *(dummies(data[name]) for name in discrete.split()),
    )
    model = iv.Model(formula, data)
    y, X = data["y"].to_numpy(), data[regressors.split()].to_numpy(float)
    assert_linear_definition(model, model.fit(iv.DIN(**options)), q, y, X)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("intercept", [False, True])
def test_equals_el_on_the_basis(intercept, seed):
    y, x, z = draw(seed, n=120, pi=0.3)
    terms = naive.spline_terms(z, 5)
    model = iv.Model.from_arrays(y, x, z, intercept=intercept)
    q = terms if intercept else with_constant(terms)
    plain = iv.Model.from_arrays(y, x, q, intercept=intercept)
    result, expected = model.fit(iv.DIN(5)), plain.fit(iv.EL())
    assert_allclose(result.params, expected.params, rtol=1e-6, atol=1e-7)
    betas = [0.2, 0.5, 1.0]
    assert_allclose(model.objective(iv.DIN(5), betas), plain.objective(iv.EL(), betas), rtol=1e-8)


@pytest.mark.parametrize(("n", "size"), [(39, 2), (40, 3), (150, 3), (151, 4), (500, 5)])
def test_default_size(n, size):
    result = simple(*draw(2, n=n)).fit(iv.DIN())
    assert result.n_instruments + result.n_controls == size


def test_default_size_is_raised_to_identify():
    y, x, z = draw(3, n=39, pi=3.0)
    X = np.column_stack([x, np.ones(len(x)), z**2])
    result = iv.MomentModel.from_residual(lambda b: y - X @ b, z, np.zeros(3)).fit(iv.DIN())
    q = with_constant(z, z**2)
    assert_allclose(result.params, np.linalg.solve(q.T @ X, q.T @ y), rtol=1e-6)


def test_dependent_terms_are_dropped():
    # Four distinct values span four dimensions, whatever the size.
    y, x, z = draw(4, n=150, z=lambda z: np.clip(np.round(z), -1, 2))
    model = simple(y, x, z)
    assert_linear_definition(model, model.fit(iv.DIN(8)), with_constant(dummies(z)), y, x[:, None])


@pytest.mark.parametrize(
    ("a", "b", "c", "origin"), [(1e6, -1e-4, 1e5, 0.0), (-1e-5, 1e3, -1e-4, 1e5), (1, 1, 1, 2e3)]
)
def test_units_origin_and_row_order(a, b, c, origin):
    # Raw cubes of a column far from zero are collinear to working precision.
    y, x, z = draw(1, n=200)
    order = np.random.default_rng(0).permutation(len(y))
    base = simple(y, x, z).fit(iv.DIN(6))
    result = simple(a * y[order], b * x[order], c * (z[order] + origin)).fit(iv.DIN(6))
    assert_estimates(result, base.params * a / b, base.cov * (a / b) ** 2, 1e-6)
    assert_allclose(result.j_stat.statistic, base.j_stat.statistic, rtol=1e-8)


@pytest.mark.parametrize("given", [True, False])
def test_exponential_residual(given):
    residual, jacobian, z = exponential_sample(150)
    model = iv.MomentModel.from_residual(
        residual, z, [0.0, 0.0], jacobian=jacobian if given else None
    )
    q = with_constant(naive.spline_terms(z, 5))
    assert_definition(model, model.fit(iv.DIN(5)), q, residual, jacobian, np.array([0.5, 0.3]))


@pytest.mark.parametrize("size", [0, -3, 2.5, True, "4"])
def test_bad_size(size):
    with pytest.raises(iv.InputError, match="size"):
        iv.DIN(size)


def test_size_too_small_to_identify():
    y, x, z = draw()
    X = np.column_stack([x, np.ones(len(x)), z**2])
    model = iv.MomentModel.from_residual(lambda b: y - X @ b, z, np.zeros(3))
    with pytest.raises(iv.InputError, match="size"):
        model.fit(iv.DIN(2))


def test_size_beyond_the_rows():
    with pytest.raises(iv.InputError):
        simple(*draw(n=30)).fit(iv.DIN(40))


def test_unknown_discrete_column():
    with pytest.raises(iv.InputError, match="'z0'"):
        simple(*draw()).fit(iv.DIN(discrete=["zz0"]))


def test_constant_instrument():
    y, x, z = draw()
    with pytest.raises(iv.InputError, match="'z1'"):
        simple(y, x, np.column_stack([z, np.full(len(z), 3.0)])).fit(iv.DIN())
