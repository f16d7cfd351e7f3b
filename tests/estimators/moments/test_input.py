"""The moment estimators on other units, on few rows and on bad input."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import fastiv as iv
from tests import datasets
from tests.estimators.moments.common import (
    DATA,
    DEFAULTS,
    TOL,
    assert_definition,
    assert_same,
    each,
    each_dependence,
    estimator,
    keywords,
    model,
    problem,
    slow_fit,
    slow_keywords,
)
from tests.naive import moments as naive
from tests.support import FORMULA, assert_estimates


@pytest.mark.usefixtures("moment_route")
class TestInvariance:
    @each_dependence
    def test_units(self, dependence):
        units = {"y": 1e6, "x0": 1e-5, "w0": 1e7, "w1": 1e-6, "z0": 1e8, "z1": -1e-8}
        scaled = DATA.assign(**{name: DATA[name] * unit for name, unit in units.items()})
        factor = units["y"] / np.array([units["x0"], 1, units["w0"], units["w1"]])
        fast = model("one", dependence, scaled)
        for method in DEFAULTS:
            slow = slow_fit(problem("one", dependence), method)
            cov = next(iter(slow.covs.values())) * np.outer(factor, factor)
            assert_estimates(fast.fit(estimator(method)), slow.params * factor, cov, TOL)

    def test_origins(self):
        moved = model(data=DATA.assign(y=DATA.y + 1e5, x0=DATA.x0 - 1e4, z0=DATA.z0 + 1e5))
        for method in DEFAULTS:
            slow = slow_fit(problem(), method)
            cov = next(iter(slow.covs.values()))
            assert_estimates(moved.fit(estimator(method)), slow.params, cov, TOL, first=1)

    @each_dependence
    def test_row_order(self, dependence):
        # A time series may only be reversed.
        rows = DATA[::-1] if dependence == "bartlett" else DATA.sample(frac=1, random_state=1)
        moved, plain = model("two-weighted", dependence, rows), model("two-weighted", dependence)
        for method in DEFAULTS:
            result, expected = moved.fit(estimator(method)), plain.fit(estimator(method))
            assert_same(result, expected)
        found = moved.implied_probabilities(result)
        assert_allclose(found.loc[DATA.index], plain.implied_probabilities(expected), TOL)

    def test_redundant_columns(self):
        formula = "y ~ w0 + w1 + I(w0 - w1) + [x0 ~ z0 + z1 + I(z0 + w0) + z3 + z5]"
        with pytest.warns(iv.CollinearityWarning):
            fast = iv.Model(formula, DATA)
        for method in DEFAULTS:
            assert_definition(fast, problem(), method)

    @each_dependence
    @pytest.mark.parametrize("storage", ["sparse", "categorical"])
    def test_dummies(self, storage, dependence):
        options = {"weights": DATA.wt.to_numpy(), **keywords(dependence)}
        if storage == "sparse":
            Z, W = (sparse.csr_array(datasets.dummies(DATA[name])) for name in "qf")
            fast = iv.Model.from_arrays(DATA.y.to_numpy(), DATA.x0.to_numpy(), Z, W, **options)
        else:
            fast = iv.Model("y ~ C(f) + [x0 ~ C(q)]", DATA, **options)
        for method in DEFAULTS:
            assert_definition(fast, dummy_problem(dependence), method)


@functools.cache
def dummy_problem(dependence):
    Z, W = datasets.dummies(DATA.q), np.column_stack([np.ones(len(DATA)), datasets.dummies(DATA.f)])
    return naive.Problem.linear(DATA.y, DATA.x0, Z, W, DATA.wt, **slow_keywords(dependence))


@pytest.mark.parametrize(
    ("n", "clusters", "M", "warns"),
    [
        (300, 30, 9, True),
        (310, 31, 9, False),
        (300, 5, 2, False),  # exactly identified
        (199, None, 14, True),
        (201, None, 14, False),
        (100, None, 12, True),
        (100, None, 11, False),  # only nine overidentifying restrictions
    ],
)
@pytest.mark.parametrize("name", ["gmm", "cue", "rcue", "et"])
def test_warning_of_poor_coverage(name, n, clusters, M, warns):
    rng = np.random.default_rng(0)
    Z, (v, e) = rng.normal(size=(n, M - 1)), rng.normal(size=(2, n))
    labels = np.arange(n) % clusters if clusters else None
    fast = iv.Model.from_arrays(Z[:, 0] + v + e, Z[:, 0] + v, Z, clusters=labels)
    if warns:
        with pytest.warns(iv.VarianceWarning):
            fast.fit(name)
    else:
        assert not fast.fit(name).notes


class TestBadInput:
    @each(DEFAULTS)
    @pytest.mark.parametrize("count", [5, 7])
    def test_no_more_clusters_than_moments(self, method, count, moment_route):
        fast = iv.Model(FORMULA, DATA, clusters=np.arange(len(DATA)) % count)
        with pytest.raises(iv.IdentificationError, match=rf"\b{count}\b"):
            fast.fit(estimator(method))

    @each(DEFAULTS)
    def test_a_singleton_dummy(self, method, moment_route):
        # The control fits its row exactly, so one of the seven moments has no variance.
        fast = model(data=DATA.assign(w1=DATA.index == 11))
        with pytest.raises(iv.IdentificationError, match=r"rank\D*6\b"):
            fast.fit(estimator(method))

    @pytest.mark.parametrize("name", ["el", "et", "rgel"])
    @pytest.mark.parametrize("dependence", ["two-way", "parzen", "quadratic-spectral"])
    def test_dependence_that_has_no_blocks(self, name, dependence):
        with pytest.raises(iv.InputError, match=r"(?i)one-way|bartlett"):
            model("few", dependence).fit(name)

    @pytest.mark.parametrize("name", ["el", "et", "rgel"])
    def test_zero_outside_the_convex_hull(self, name, moment_route):
        # Only alternating signs combine these instruments to zero, and the residuals change sign
        # at most once whatever the slope. So no positive probabilities zero the moments.
        Z = linalg.null_space([(-1.0) ** np.arange(9)])
        x = np.random.default_rng(0).uniform(1, 3, 9)
        fast = iv.Model.from_arrays(x * np.arange(9), x, Z, intercept=False)
        with pytest.warns(iv.ConvergenceWarning):
            result = fast.fit(name)
        assert not result.converged
        assert result.params.isna().all()
        assert np.isposinf(fast.objective(name, [-3.0, 2.5, 4.5])).all()

    @each(
        [
            ("GEL", {"gamma": 0.5}),
            ("GEL", {"gamma": np.nan}),
            ("RGEL", {"gamma": 2}),
            ("RGEL", {"alpha": -1}),
            ("RCUE", {"c": -1}),
            ("RCUE", {"alpha": np.nan}),
            ("RCUE2", {"c": -1}),
            ("RCUE2", {"sigma2": 0}),
            ("CUE", {"start": [np.nan]}),
        ]
    )
    def test_options_out_of_range(self, method):
        with pytest.raises(iv.InputError, match=next(iter(method[1]))):
            model().fit(estimator(method))

    def test_a_start_of_the_wrong_length(self):
        with pytest.raises(iv.InputError, match="endogenous"):
            model().fit(iv.CUE(start=[1.0, 2.0]))

    def test_misspelt_options(self):
        with pytest.raises(iv.InputError, match="ridge"):
            model().fit(iv.RCUE2(penalty="rigde"))
        with pytest.raises(iv.InputError, match="conventional"):
            model().fit("cue", cov="conventionel")

    @pytest.mark.parametrize(
        ("name", "cov"), [("gmm", "many"), ("cue", "classical"), ("rgel", "implied")]
    )
    def test_another_estimators_covariance(self, name, cov):
        with pytest.raises(iv.InputError, match=cov):
            model().fit(name, cov=cov)

    @pytest.mark.parametrize("betas", [np.ones((3, 3)), np.ones((2, 2, 2)), [[1.0, np.nan]]])
    def test_a_bad_grid(self, betas):
        with pytest.raises(iv.InputError, match=r"betas|endogenous"):
            model("two-weighted").objective("cue", betas)

    @pytest.mark.parametrize(
        ("name", "dependence"),
        [("cue", "cluster"), ("gmm", "bartlett"), ("rcue", "robust"), ("2sls", "robust")],
    )
    def test_bias_without_a_formula(self, name, dependence):
        fast = model("one", dependence)
        result = fast.fit(name)
        with pytest.raises(iv.InputError):
            fast.bias(result)

    def test_what_a_closed_form_estimator_lacks(self):
        result = model().fit("2sls")
        with pytest.raises(iv.InputError):
            model().implied_probabilities(result)
        with pytest.raises(iv.InputError):
            model().objective("2sls", [0.8])
