"""Samples and checks for the local estimators."""

import functools

import numpy as np
import pandas as pd
import pytest

import fastiv as iv
from tests.naive import conditional as naive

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


def exponential_sample(n=80):
    rng = np.random.default_rng(11)
    z, (u, e) = rng.uniform(-1.7, 1.7, n), rng.normal(size=(2, n))
    X = np.column_stack([z + 0.4 * u, np.ones(n)])
    y = np.exp(X @ [0.5, 0.3]) + 0.2 * u + 0.3 * e
    return (lambda b: y - np.exp(X @ b)), (lambda b: -X * np.exp(X @ b)[:, None]), z
