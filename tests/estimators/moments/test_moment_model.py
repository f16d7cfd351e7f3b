"""Models given as Python callables: linear ones equal `Model`, nonlinear ones their definitions."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests import datasets
from tests.estimators.moments import common as linear
from tests.estimators.moments.common import (
    DEFAULTS,
    LIKELIHOOD,
    QUADRATIC,
    assert_bias,
    assert_definition,
    assert_same,
    each,
    each_dependence,
    estimator,
    keywords,
    slow_fit,
    slow_keywords,
)
from tests.naive import moments as naive
from tests.support import assert_estimates

# The many-weak covariance needs second derivatives. They are first differences of a given
# Jacobian, and second differences of the moments otherwise.
TOL = {"given": 1e-6, "numerical": 1e-5}
each_jacobian = pytest.mark.parametrize("kind", list(TOL))


def exponential_sample(n=211):
    rng = np.random.default_rng(4)
    z, w, v = rng.normal(size=(n, 3)), rng.uniform(0, 2, n), rng.normal(size=n)
    x = z @ [0.6, 0.4, 0.2] + 0.5 * v
    error = (0.3 * v + rng.gamma(4, 0.25, n) - 1) * (0.6 + 0.3 * np.abs(z[:, 0]))
    X = np.column_stack([x, np.ones(n), w])
    Z = np.column_stack([np.ones(n), w, z, z[:, 0] ** 2])
    groups = pd.DataFrame({"firm": rng.integers(0, 43, n)})
    return np.exp(X @ [0.5, 0.3, -0.4]) + error, X, Z, groups


Y, X, Z, GROUPS = exponential_sample()
START = [0.0, 0.0, 0.0]
WITHOUT_RESIDUAL = [m for m in DEFAULTS if m[0] != "RCUE2"] + [("RCUE2", {"penalty": "ridge"})]


def residual(b):
    return Y - np.exp(X @ b)


def residual_jacobian(b):
    return -X * np.exp(X @ b)[:, None]


def moments(b):
    return Z * residual(b)[:, None]


def moment_jacobian(b):
    return Z[:, :, None] * residual_jacobian(b)[:, None, :]


@functools.cache
def model(kind="given", dependence="robust"):
    """Shared between tests, since a model is immutable and its searches are slow."""
    jacobian = residual_jacobian if kind == "given" else None
    options = keywords(dependence, GROUPS)
    return iv.MomentModel.from_residual(residual, Z, START, jacobian=jacobian, **options)


@functools.cache
def problem(dependence="robust"):
    options = slow_keywords(dependence, GROUPS)
    return naive.Problem.from_residual(residual, Z, [0.5, 0.3, -0.4], **options)


@functools.cache
def general_problem(dependence="robust"):
    return naive.Problem(moments, [0.5, 0.3, -0.4], **slow_keywords(dependence, GROUPS))


@each_jacobian
class TestDefinitions:
    @each_dependence
    def test_a_linear_model_equals_model(self, kind, dependence):
        data = linear.DATA
        R = data.assign(one=1.0)[["x0", "one", "w0", "w1"]].to_numpy()
        fast = iv.MomentModel.from_residual(
            lambda b: data.y.to_numpy() - R @ b,
            np.column_stack([R[:, 1:], data[["z0", "z1", "z3", "z5"]]]),
            np.zeros(4),
            jacobian=(lambda b: -R) if kind == "given" else None,
            **keywords(dependence),
        )
        expected = linear.model("one", dependence)
        for method in DEFAULTS:
            assert_same(fast.fit(estimator(method)), expected.fit(estimator(method)), TOL[kind])

    @each(QUADRATIC + LIKELIHOOD)
    @each_dependence
    def test_from_a_residual(self, kind, dependence, method):
        assert_definition(model(kind, dependence), problem(dependence), method, TOL[kind])

    @pytest.mark.parametrize("dependence", ["cluster", "parzen"])
    def test_from_moments(self, kind, dependence):
        jacobian = moment_jacobian if kind == "given" else None
        fast = iv.MomentModel(moments, START, jacobian=jacobian, **keywords(dependence, GROUPS))
        for method in WITHOUT_RESIDUAL:
            if dependence != "parzen" or method[0] not in ("EL", "ET", "RGEL"):
                assert_definition(fast, general_problem(dependence), method, TOL[kind])

    def test_moments_that_share_no_residual(self, kind):
        # The mean and variance of a gamma variable of known shape.
        x = np.random.default_rng(2).gamma(6, 0.5, 300)

        def g(b):
            return np.column_stack([x - 6 * b[0], (x - 6 * b[0]) ** 2 - 6 * b[0] ** 2])

        def jacobian(b):
            return np.column_stack([np.full(300, -6.0), 60 * b[0] - 12 * x])[:, :, None]

        fast = iv.MomentModel(g, [0.45], jacobian=jacobian if kind == "given" else None)
        p = naive.Problem(g, [0.5])
        for method in WITHOUT_RESIDUAL:
            assert_definition(fast, p, method, TOL[kind])
        assert_bias(fast, p, ("EL", {}), -1, TOL[kind])

    @pytest.mark.parametrize("start", [START, [0.4, 0.2, -0.2]], ids=["zero", "near"])
    def test_badly_scaled_parameters(self, kind, start):
        unit = np.array([1e-6, 1.0, 1e6])
        fast = iv.MomentModel.from_residual(
            lambda b: residual(b / unit),
            Z * [1, 1e5, 1e-5, 1, 1, 1],
            unit * start,
            jacobian=(lambda b: residual_jacobian(b / unit) / unit) if kind == "given" else None,
        )
        for method in DEFAULTS:
            slow = slow_fit(problem(), method)
            cov = next(iter(slow.covs.values())) * np.outer(unit, unit)
            result = fast.fit(estimator(method))
            assert_estimates(result, slow.params * unit, cov, TOL[kind], label=method[0])

    def test_bias(self, kind):
        for name, gamma in [("GMM", None), ("CUE", 1), ("EL", -1), ("ET", 0)]:
            assert_bias(model(kind), problem(), (name, {}), gamma, TOL[kind])

    @pytest.mark.parametrize("leading", [1, 2, 3])
    def test_objective(self, kind, leading):
        for name in ("GMM", "CUE", "RCUE", "EL"):
            slow = slow_fit(problem(), (name, {}))
            betas = (slow.params + np.array([[0.04, -0.03, 0.02], [-0.05, 0, 0.01]]))[:, :leading]
            found = model(kind).objective(name.lower(), betas.squeeze())
            assert_allclose(found, [slow.profile(beta) for beta in betas], rtol=1e-7)


@each_dependence
def test_implied_probabilities(dependence):
    fast = model("given", dependence)
    for name, gamma in [("gmm", 1), ("rcue", 1), ("el", -1), ("et", 0)]:
        result = fast.fit(name)
        expected = problem(dependence).probabilities(result.params.to_numpy(), gamma)
        assert_allclose(fast.implied_probabilities(result), expected, atol=1e-7 / len(Y))


def test_a_first_weight():
    fast = iv.MomentModel(moments, START, jacobian=moment_jacobian)
    identity = fast.fit("gmm")
    result = fast.fit(iv.GMM(first_weight=np.linalg.inv(Z.T @ Z)))
    assert_same(result, model().fit("gmm"), TOL["given"])
    assert np.abs(result.params - identity.params).max() > 1e-4


@pytest.mark.parametrize(
    ("start", "names"),
    [
        ((0, 0, 0), ["b0", "b1", "b2"]),
        ({"x": 0, "one": 0, "w": 0}, ["x", "one", "w"]),
        (pd.Series(0.0, ["x", "one", "w"]), ["x", "one", "w"]),
    ],
)
def test_names_come_from_the_start(start, names):
    def checked(b):
        assert (type(b), b.dtype, b.shape) == (np.ndarray, np.float64, (3,))
        return residual(b)

    fast = iv.MomentModel.from_residual(checked, Z, start)
    result = fast.fit("cue")
    assert fast.nobs == len(Y)
    assert list(result.params.index) == names
    assert_allclose(result.params, naive.cue(problem()).params, TOL["numerical"])
    assert all(name in str(result) for name in names)


def test_compare():
    text = str(model().compare(["gmm", "cue", iv.EL()]))
    assert all(name in text for name in ("gmm", "cue", "EL", "b0", "b2"))


def test_collinear_instruments_are_dropped():
    wide = np.column_stack([Z[:, :4], Z[:, 1] - Z[:, 2], Z[:, 4:]])
    with pytest.warns(iv.CollinearityWarning):
        fast = iv.MomentModel.from_residual(residual, wide, START, jacobian=residual_jacobian)
    for method in DEFAULTS:
        assert_definition(fast, problem(), method, TOL["given"])


def test_a_callable_may_reuse_its_output_and_overwrite_its_input():
    buffer = np.empty_like(Z)

    def untidy(b):
        buffer[:] = moments(b)
        b[:] = 0
        return buffer

    fast = iv.MomentModel(untidy, START)
    for method in WITHOUT_RESIDUAL:
        assert_definition(fast, general_problem(), method, TOL["numerical"])


@each([("GMM", {}), ("CUE", {}), ("EL", {})])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_undefined_values_repel_the_search(method, bad):
    visits = []

    def guarded(b):
        if b[1] > 0.6:
            visits.append(b)
            return np.full(len(Y), bad)
        return residual(b)

    # From so low an intercept a full Newton step overshoots.
    fast = iv.MomentModel.from_residual(guarded, Z, [0.5, -1.5, -0.4])
    assert_definition(fast, problem(), method, TOL["numerical"])
    assert visits


@pytest.mark.parametrize("name", ["el", "et", "rgel"])
def test_zero_outside_the_convex_hull(name):
    fast = iv.MomentModel(lambda b: np.column_stack([Y - b[0], (Y - b[0]) ** 2 + 1]), [1.0])
    with pytest.warns(iv.ConvergenceWarning):
        result = fast.fit(name)
    assert not result.converged
    assert result.params.isna().all()


def spoilt(f, value):
    def call(b):
        out = f(b)
        out[7] = value
        return out

    return call


class TestBadInput:
    @pytest.mark.parametrize(
        "changes",
        [
            pytest.param({"moments": spoilt(moments, np.nan)}, id="nan"),
            pytest.param({"moments": spoilt(moments, np.inf)}, id="infinity"),
            pytest.param({"moments": lambda b: moments(b).mean(axis=0)}, id="averaged"),
            pytest.param({"moments": lambda b: moments(b).T}, id="transposed"),
            pytest.param({"moments": lambda b: moments(b)[:, :2]}, id="too-few"),
            pytest.param({"moments": lambda b: None}, id="no-return"),
            pytest.param({"moments": Z}, id="not-callable"),
            pytest.param({"jacobian": spoilt(moment_jacobian, np.nan)}, id="jacobian-nan"),
            pytest.param({"jacobian": lambda b: moment_jacobian(b).mean(axis=0)}, id="jacobian-2d"),
            pytest.param({"jacobian": lambda b: moment_jacobian(b).swapaxes(1, 2)}, id="swapped"),
            pytest.param({"start": [0.0, np.nan, 0.0]}, id="start-nan"),
            pytest.param({"start": []}, id="start-empty"),
            pytest.param({"start": ["a", "b", "c"]}, id="start-text"),
            pytest.param({"clusters": np.arange(50)}, id="short-clusters"),
            pytest.param({"clusters": GROUPS.firm, "hac": iv.HAC(2)}, id="clusters-and-hac"),
        ],
    )
    def test_moments(self, changes):
        with pytest.raises(iv.InputError):
            iv.MomentModel(**{"moments": moments, "start": START} | changes)

    @pytest.mark.parametrize(
        "changes",
        [
            pytest.param({"residual": spoilt(residual, np.nan)}, id="nan"),
            pytest.param({"residual": lambda b: residual(b)[1:]}, id="short"),
            pytest.param({"residual": moments}, id="matrix"),
            pytest.param({"jacobian": lambda b: residual_jacobian(b).T}, id="transposed"),
            pytest.param({"instruments": np.where(Z > 3, np.inf, Z)}, id="infinite-instrument"),
        ],
    )
    def test_residual(self, changes):
        arguments = {"residual": residual, "instruments": Z, "start": START}
        with pytest.raises(iv.InputError):
            iv.MomentModel.from_residual(**arguments | changes)

    def test_too_few_instruments_are_refused_by_the_fit(self):
        # The model itself is fine: a conditional estimator could identify it.
        model = iv.MomentModel.from_residual(residual, Z[:, :2], START)
        for name in ("gmm", "cue", "rcue", "el"):
            with pytest.raises(iv.IdentificationError, match="Too few moments: 2 for 3"):
                model.fit(name)

    def test_a_shape_that_changes_during_the_search(self):
        with pytest.raises(iv.InputError, match="shape"):
            iv.MomentModel(lambda b: moments(b)[: 200 if b[0] > 0.2 else None], START).fit("gmm")

    @pytest.mark.parametrize("name", ["gmm", "cue", "el"])
    def test_a_repeated_moment(self, name):
        with pytest.raises(iv.IdentificationError, match=r"rank\D*6\b"):
            iv.MomentModel(lambda b: moments(b)[:, [0, 1, 2, 3, 4, 5, 2]], START).fit(name)

    @pytest.mark.parametrize("name", ["gmm", "cue", "el"])
    def test_no_more_clusters_than_moments(self, name):
        with pytest.raises(iv.IdentificationError, match=r"\b5\b"):
            iv.MomentModel(moments, START, clusters=np.arange(len(Y)) % 5).fit(name)

    def test_a_coefficient_that_does_nothing(self):
        with pytest.raises(iv.IdentificationError):
            iv.MomentModel(lambda b: moments(b[:3]), [*START, 0.0]).fit("gmm")

    @pytest.mark.parametrize("weight", [np.eye(5), -np.eye(6), np.full((6, 6), np.nan)])
    def test_first_weight(self, weight):
        with pytest.raises(iv.InputError, match="first_weight"):
            iv.MomentModel(moments, START).fit(iv.GMM(first_weight=weight))

    def test_the_fuller_penalty_needs_a_residual(self):
        with pytest.raises(iv.InputError, match="from_residual"):
            iv.MomentModel(moments, START).fit("rcue2")

    @pytest.mark.parametrize("name", ["2sls", "liml", "hful"])
    def test_closed_form_estimators(self, name):
        with pytest.raises(iv.InputError):
            model().fit(name)


def test_a_runaway_search_does_not_displace_a_regular_minimum():
    years = datasets.load("wooldridge:consump").dropna(subset=["gc", "gc_1", "r3_1"])
    growth, gross_return = np.exp(years["gc"].to_numpy()), 1 + years["r3"].to_numpy() / 100
    past = years[["gc_1", "r3_1"]].assign(constant=1).to_numpy()
    model = iv.MomentModel(
        lambda b: past * (b[0] * gross_return * growth ** -b[1] - 1)[:, None],
        [1.0, 1.0],
        hac=iv.HAC(lags=1),
    )
    with pytest.warns(iv.ConvergenceWarning, match="lower still"):
        result = model.fit("cue")
    local = model.fit(iv.CUE(start=[1.0, 0.0]))
    assert result.converged
    np.testing.assert_allclose(result.params, local.params, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("ar", "'ar' needs a linear Model.*'kj' or 's'"),
        ("clr", "'clr' needs a linear Model.*'kj' or 's'"),
        ("jk", "Unknown test 'jk'.*Choices: 'kj', 's', 'cel', 'ceel'"),
        ("gmm", "Unknown test 'gmm'.*Choices: 'kj', 's', 'cel', 'ceel'"),
    ],
)
def test_a_set_that_is_not_offered_lists_those_that_are(name, text):
    values = np.random.default_rng(0).normal(size=(50, 2))
    with pytest.raises(iv.InputError, match=text):
        iv.MomentModel(lambda b: values - b[0], [0.0]).confidence_set(name)
