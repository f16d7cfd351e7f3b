"""Every estimator and variance equals its slow definition, whole covariance matrix included."""

import contextlib
import functools

import numpy as np
import pytest
from scipy import sparse

import fastiv as iv
from tests import datasets
from tests.naive import linear
from tests.support import (
    FORMULA,
    METHODS,
    assert_estimates,
    assert_matches_definition,
    naive_problem,
)

pytestmark = pytest.mark.usefixtures("route")

DATA = datasets.synthetic()
ONES = np.ones((len(DATA), 1))
LAYOUTS = ["dense", "sparse", "categorical"]
each_method = pytest.mark.parametrize("method", METHODS, ids=str)
each_weighting = pytest.mark.parametrize("weighted", [False, True], ids=["unweighted", "weighted"])


@functools.cache
def columns(layout):
    """Instruments and controls; the categorical layout has the span of C(q):C(f) beyond C(f)."""
    f, q = datasets.dummies(DATA.f), datasets.dummies(DATA.q)
    if layout == "categorical":
        return np.hstack([q, q * f[:, :1], q * f[:, 1:]]), f
    return np.hstack([DATA.filter(regex="^z"), q]), np.hstack([DATA[["w0", "w1"]], f])


@functools.cache
def problem(layout, g, weighted):
    Z, W = columns(layout)
    X = DATA[["x0", "x1"][:g]]
    return linear.Problem(DATA.y, X, Z, np.hstack([ONES, W]), DATA.wt if weighted else None)


def model(layout, g, weighted, **dependence):
    endog = ["x0", "x1"][:g]
    keywords = {"weights": DATA.wt.to_numpy() if weighted else None, **dependence}
    if layout == "categorical":
        return iv.Model(f"y ~ C(f) + [{' + '.join(endog)} ~ C(q):C(f)]", DATA, **keywords)
    Z, W = columns(layout)
    if layout == "sparse":
        Z, W = sparse.csr_array(Z), sparse.csr_array(W)
    return iv.Model.from_arrays(DATA.y.to_numpy(), DATA[endog].to_numpy(), Z, W, **keywords)


@each_method
@each_weighting
@pytest.mark.parametrize("g", [1, 2])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_independent_rows(layout, g, weighted, method):
    assert_matches_definition(model(layout, g, weighted), problem(layout, g, weighted), method)


def check_dependent_rows(fast, slow_problem, kind, methods=METHODS, **options):
    for method in methods:
        slow = method.naive(slow_problem)
        for small in (False, True):
            warns = pytest.warns(iv.DependenceWarning)
            with warns if method.jackknife else contextlib.nullcontext():
                result = fast.fit(method.estimator, small=small)
            results = {"sandwich" if method.name == "kclass" else kind: result}
            if kind not in results:
                results[kind] = fast.fit(method.estimator, cov=kind, small=small)
            for cov, result in results.items():
                assert result.cov_type == cov
                expected, label = slow.cov(cov, small, **options), f"{method} {cov} small={small}"
                assert_estimates(result, slow.params, expected, 1e-8, label=label)


@pytest.mark.parametrize("names", [["firm"], ["firm", "period"]], ids=["one-way", "two-way"])
@pytest.mark.parametrize(("g", "weighted"), [(1, False), (2, True)])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_clusters(layout, g, weighted, names):
    labels = DATA[names].to_numpy()
    fast = model(layout, g, weighted, clusters=labels if len(names) == 2 else labels[:, 0])
    check_dependent_rows(fast, problem(layout, g, weighted), "cluster", clusters=labels.T)


@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "quadratic-spectral"])
@pytest.mark.parametrize(("g", "weighted"), [(1, False), (2, True)])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_hac(layout, g, weighted, kernel):
    fast = model(layout, g, weighted, hac=iv.HAC(6, kernel))
    check_dependent_rows(fast, problem(layout, g, weighted), "hac", lags=6, kernel=kernel)


@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "quadratic-spectral"])
@pytest.mark.parametrize("lags", [None, 0, 1, 90])
def test_hac_lags(lags, kernel):
    # 90 lags reach across several tiles.
    fast = model("dense", 1, False, hac=iv.HAC(lags, kernel))
    slow = problem("dense", 1, False)
    check_dependent_rows(fast, slow, "hac", METHODS[:2], lags=lags, kernel=kernel)


@each_weighting
@pytest.mark.parametrize("intercept", [True, False], ids=["intercept", "no-intercept"])
@pytest.mark.parametrize(
    ("endog", "instruments", "controls"),
    [
        pytest.param(["x0"], ["z0", "z1", "z3"], [], id="no-controls"),
        pytest.param(["x0"], ["z0", "z1", "z3"], ["w0", "w1"], id="controls"),
        pytest.param(["x0"], ["z0"], ["w0"], id="exact"),
        pytest.param(["x0", "x1"], ["z0", "z2"], ["w0"], id="exact-two"),
    ],
)
def test_small_shapes(endog, instruments, controls, intercept, weighted):
    weights = DATA.wt if weighted else None
    W = np.hstack([ONES[:, : int(intercept)], DATA[controls]])
    slow = linear.Problem(DATA.y, DATA[endog], DATA[instruments], W, weights)
    fast = iv.Model.from_arrays(
        DATA.y,
        DATA[endog],
        DATA[instruments],
        DATA[controls] if controls else None,
        intercept=intercept,
        weights=weights,
    )
    for method in METHODS:
        assert_matches_definition(fast, slow, method)


def test_instruments_for_a_third_of_the_rows():
    # High leverages make the pair sums and the non-normal terms a large part of each variance.
    rng = np.random.default_rng(1)
    Z = np.hstack([columns("dense")[0], rng.standard_t(4, (len(DATA), 43))])
    slow = linear.Problem(DATA.y, DATA[["x0"]], Z, np.hstack([ONES, DATA[["w0"]]]))
    fast = iv.Model.from_arrays(DATA.y, DATA.x0, Z, DATA.w0)
    for method in METHODS:
        assert_matches_definition(fast, slow, method)


def test_endogenous_regressors_that_sum_to_an_instrument():
    # As with schooling, experience and age: the first-stage residuals are collinear.
    data = DATA.assign(x1=DATA.z2 - DATA.x0)
    fast = iv.Model("y ~ w0 + w1 + [x0 + x1 ~ z0 + z1 + z2 + z3]", data)
    slow = naive_problem(data, endog=["x0", "x1"])
    for method in METHODS:
        assert_matches_definition(fast, slow, method)


@each_method
def test_defaults(method):
    result = iv.Model(FORMULA, DATA).fit(method.estimator)
    cov, small = method.covs[0], method.covs[0] in ("robust", "sandwich")
    assert (result.cov_type, result.small) == (cov, small)
    slow = method.naive(naive_problem(DATA))
    assert_estimates(result, slow.params, slow.cov(cov, small), 1e-8)
    if method.jackknife:
        assert result.details.partial == method.options.get("partial", False)
