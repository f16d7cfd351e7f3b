"""The moment estimators' options, and samples for them."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastiv as iv
from tests import datasets
from tests.naive import moments as naive
from tests.support import assert_estimates

TOL = 1e-7

# Without x1's share, `y` is a well-specified outcome for x0 alone; `both` needs x0 and x1.
DATA = datasets.synthetic().assign(both=lambda d: d.y, y=lambda d: d.y + 0.4 * d.x1)
LAYOUTS = {
    "one": ("y", ["x0"], ["z0", "z1", "z3", "z5"], ["w0", "w1"], None),
    "two-weighted": ("both", ["x0", "x1"], ["z0", "z1", "z2", "z3", "z4"], ["w1"], "wt"),
    "few": ("y", ["x0"], ["z0", "z1", "z3"], [], None),
    "exact": ("both", ["x0", "x1"], ["z0", "z2"], ["w1"], None),
}
DEPENDENCE = {
    "robust": {},
    "cluster": {"clusters": ["firm"]},
    "bartlett": {"lags": 3},
    "parzen": {"lags": 5, "kernel": "parzen"},
    "quadratic-spectral": {"lags": 2, "kernel": "quadratic-spectral"},
    "two-way": {"clusters": ["firm", "period"]},
}
QUADRATIC = [
    ("GMM", {}),
    ("GMM", {"center": True}),
    ("GMM", {"iterate": True}),
    ("GMM", {"iterate": True, "center": True}),
    ("CUE", {}),
    ("CUE", {"center": True}),
    ("RCUE", {}),
    ("RCUE", {"c": 4}),
    ("RCUE", {"alpha": 0.05}),
    ("RCUE2", {}),
    ("RCUE2", {"c": 4, "sigma2": 0.7}),
    ("RCUE2", {"c": 3, "penalty": "ridge"}),
]
LIKELIHOOD = [
    ("EL", {}),
    ("ET", {}),
    ("GEL", {"gamma": -0.5}),
    ("GEL", {"gamma": -2}),
    ("GEL", {"gamma": 1}),
    ("RGEL", {}),
    ("RGEL", {"gamma": 0, "c": 4}),
]
DEFAULTS = [(name, {}) for name in ("GMM", "CUE", "RCUE", "RCUE2", "EL", "ET", "RGEL")]


def label(method):
    return "-".join([method[0], *(f"{key}={value}" for key, value in method[1].items())])


def each(methods):
    return pytest.mark.parametrize("method", methods, ids=label)


each_dependence = pytest.mark.parametrize("dependence", ["robust", "cluster", "bartlett"])


def estimator(method):
    return getattr(iv, method[0])(**method[1])


def keywords(dependence, data=DATA):
    """The model's arguments for an entry of `DEPENDENCE`."""
    options = DEPENDENCE[dependence]
    if "lags" in options:
        return {"hac": iv.HAC(**options)}
    return {"clusters": data[options["clusters"]].to_numpy().squeeze()} if options else {}


def slow_keywords(dependence, data=DATA):
    options = DEPENDENCE[dependence]
    return {"clusters": data[options["clusters"]].T.values} if "clusters" in options else options


def model(layout="one", dependence="robust", data=DATA):
    y, X, Z, W, weights = LAYOUTS[layout]
    formula = f"{y} ~ {' + '.join(['1', *W])} + [{' + '.join(X)} ~ {' + '.join(Z)}]"
    return iv.Model(formula, data, weights=weights, **keywords(dependence, data))


@functools.cache
def problem(layout="one", dependence="robust"):
    y, X, Z, W, weights = LAYOUTS[layout]
    W = np.column_stack([np.ones(len(DATA)), DATA[W]])
    weights = DATA[weights] if weights else None
    return naive.Problem.linear(DATA[y], DATA[X], DATA[Z], W, weights, **slow_keywords(dependence))


def slow_fit(p, method):
    return naive.fit(p, method[0], **method[1])


def assert_definition(fast, p, method, tol=TOL):
    """Coefficients, every covariance, the J test and the details equal the slow version's."""
    slow = slow_fit(p, method)
    for cov, expected in slow.covs.items():
        result = fast.fit(estimator(method), cov=cov)
        assert_estimates(result, slow.params, expected, tol, label=f"{label(method)} {cov}")
    default = next(iter(slow.covs))
    result = fast.fit(estimator(method), small=True)
    assert_estimates(result, slow.params, p.small * slow.covs[default], tol, label="small")
    assert (result.cov_type, result.nobs, result.converged) == (default, p.n, True)
    assert not result.details.at_infinity
    assert_allclose(result.details.objective, slow.j, rtol=tol, atol=1e-12)
    if p.M > p.K:
        test = result.j_stat
        assert test.df == p.M - p.K
        assert_allclose(test.statistic, slow.j, rtol=tol)
        assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, test.df), rtol=1e-10)
    for key, value in slow.details.items():
        assert_allclose(getattr(result.details, key), value, rtol=tol, atol=tol, err_msg=key)


def assert_same(result, expected, tol=TOL):
    assert_estimates(result, expected.params, expected.cov, tol)
    assert_allclose(result.j_stat.statistic, expected.j_stat.statistic, rtol=tol)


def assert_bias(fast, p, method, gamma, tol=TOL):
    result = fast.fit(estimator(method))
    table, expected = fast.bias(result), naive.bias(p, slow_fit(p, method).params, gamma)
    assert list(table.columns) == list(expected)
    assert list(table.index) == list(result.params.index)
    for column, values in expected.items():
        assert_allclose(table[column], values, atol=tol * np.abs(values).max(), err_msg=column)
