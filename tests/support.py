"""The list of linear estimators, standard models and comparisons that several test files use."""

from dataclasses import dataclass, field

import numpy as np

import fastiv as iv
from tests.naive import linear

FORMULA = "y ~ w0 + w1 + [x0 ~ z0 + z1 + z2 + z3]"
CONTROLS = ["w0", "w1"]
INSTRUMENTS = ["z0", "z1", "z2", "z3"]

CLASSES = {
    "ols": "OLS",
    "2sls": "TSLS",
    "kclass": "KClass",
    "nagar": "Nagar",
    "mbtsls": "MBTSLS",
    "liml": "LIML",
    "fuller": "Fuller",
    "hlim": "HLIM",
    "hful": "HFUL",
    "jive1": "JIVE1",
    "jive2": "JIVE2",
    "ujive": "UJIVE",
    "ujive2013": "UJIVE2013",
}


def estimator(name, **options):
    return getattr(iv, CLASSES[name])(**options)


@dataclass
class Method:
    """An estimator, its options and the variances it offers for independent rows, default first."""

    name: str
    covs: tuple
    options: dict = field(default_factory=dict)

    def __str__(self):
        return "-".join([self.name, *(f"{key}={value}" for key, value in self.options.items())])

    @property
    def estimator(self):
        return estimator(self.name, **self.options)

    @property
    def jackknife(self):
        return self.name not in linear.K_CLASS

    def naive(self, problem):
        return linear.fit(problem, self.name, **self.options)


PLAIN = ("robust", "classical")
METHODS = [
    Method("ols", PLAIN),
    Method("2sls", (*PLAIN, "hte")),
    Method("kclass", ("sandwich", *PLAIN), {"kappa": 0.6}),
    Method("nagar", PLAIN),
    Method("mbtsls", PLAIN),
    Method("liml", ("bekker", "hhn", *PLAIN)),
    Method("fuller", ("bekker", "hhn", *PLAIN)),
    Method("fuller", ("bekker", "hhn", *PLAIN), {"c": 4}),
    *(
        Method(name, ("many", *PLAIN), options)
        for name in ("hlim", "hful", "jive1", "jive2")
        for options in ({}, {"partial": True})
    ),
    Method("hful", ("many", *PLAIN), {"c": 4}),
    Method("ujive", ("hte", "many", *PLAIN)),
    Method("ujive", ("hte", "many", *PLAIN), {"partial": True}),
    Method("ujive2013", PLAIN),
]


def assert_estimates(result, params, cov, tol, *, first=None, label=""):
    """Compare coefficients and the whole covariance matrix, or those of the `first` coefficients.

    An entry that happens to be near zero has no digits of its own, so a coefficient is measured
    against the larger of itself and its standard error, and a covariance against the product of
    the two standard errors.
    """
    part = slice(first)
    params, cov = np.asarray(params)[part], np.asarray(cov)[part, part]
    found, found_cov = result.params.to_numpy()[part], np.asarray(result.cov)[part, part]
    assert found.shape == params.shape, label
    se = np.sqrt(np.abs(np.diag(cov)))
    coefficient_error = np.max(np.abs(found - params) / np.maximum(np.abs(params), se))
    covariance_error = np.max(np.abs(found_cov - cov) / np.outer(se, se))
    assert coefficient_error <= tol, label
    assert covariance_error <= tol, label


def assert_same_fit(result, expected, tol=1e-9, *, first=None, label=""):
    for count in ("nobs", "n_instruments", "n_controls", "df_resid"):
        assert getattr(result, count) == getattr(expected, count), f"{label} {count}"
    assert_estimates(result, expected.params, expected.cov, tol, first=first, label=label)


def assert_same_model(model, expected, tol=1e-9, *, first=None, methods=METHODS):
    """Two models agree for every estimator and every variance."""
    for method in methods:
        for cov in method.covs:
            result, wanted = (m.fit(method.estimator, cov=cov) for m in (model, expected))
            assert_same_fit(result, wanted, tol, first=first, label=f"{method} {cov}")


def assert_matches_definition(model, problem, method, tol=1e-8):
    """One estimator agrees with its slow version for each of its variances."""
    slow = method.naive(problem)
    for cov in method.covs:
        for small in (False, True):
            result = model.fit(method.estimator, cov=cov, small=small)
            label = f"{method} {cov} small={small}"
            assert_estimates(result, slow.params, slow.cov(cov, small), tol, label=label)
    counts = (result.nobs, result.n_instruments, result.n_controls, result.df_resid)
    assert counts == (problem.n, problem.k, problem.l, problem.n - problem.p)
    for key, value in slow.details.items():
        assert abs(getattr(result.details, key) - value) <= tol * max(abs(value), 1e-2), key


def naive_problem(data, endog=("x0",), instruments=INSTRUMENTS, controls=CONTROLS, weights=None):
    """The slow counterpart of `FORMULA`, or of a model on other columns, with an intercept."""
    W = np.column_stack([np.ones(len(data)), data[list(controls)]])
    return linear.Problem(data["y"], data[list(endog)], data[list(instruments)], W, weights)
