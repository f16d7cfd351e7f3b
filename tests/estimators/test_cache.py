"""What a model keeps between fits changes no fit, stays bounded, and serves several threads."""

import dataclasses
import functools
import gc
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from fastiv import _types
from fastiv._estimators.averaging import averaged
from fastiv._estimators.conditional import fitting
from tests.cases import ESTIMATORS
from tests.datasets import synthetic

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")

DATA = synthetic()
DATA["x0"] += 2 * DATA.z0
DATA["noise"] = np.random.default_rng(3).normal(size=len(DATA))
DATA["y"] = 0.8 * DATA.x0 + DATA.noise * (1 + DATA.q / 2)


def linear():
    return iv.Model("y ~ w0 + [x0 ~ z0 + z1 + z5 + z4 + w1 + z3 + z2 + period + firm]", DATA)


def clustered():
    return iv.Model("y ~ w0 + [x0 ~ z0 + z1 + z2]", DATA, clusters="firm")


def conditional():
    return iv.Model("y ~ 0 + [x0 ~ z0 + q]", DATA[:70])


def general():
    Z, x, y = DATA[["z0", "z1", "z3"]].to_numpy(), DATA.x0.to_numpy(), DATA.y.to_numpy()
    return iv.MomentModel(lambda b: Z * (y - b[0] * x)[:, None], [0.5])


KINDS = [type(each) for each in ESTIMATORS.values()]
MODELS = dict.fromkeys([iv.CEL, iv.CEEL, iv.LocalGEL, iv.DIN], conditional) | {iv.GMM: general}
# Each estimator starts from options under which all the others matter.
STARTS = {
    iv.KClass: {"kappa": 0.7},
    iv.GEL: {"gamma": -0.5},
    iv.LocalGEL: {"gamma": -0.5},
    iv.Averaged: {"family": "fuller", "solver": "compiled"},
    iv.DonaldNewey: {"family": "fuller"},
}
# Other values of each option. A new option must be listed, or its test fails.
OTHERS = {
    "alpha": [0.05],
    "bandwidth": [0.9, "cv"],
    "blocks": [[2, 3, 4]],
    "bounds": [(1.0, 2.0)],
    "c": [4],
    "candidates": [[1.1, 2.5]],
    "center": [True],
    "criterion": ["mallows"],
    "discrete": [["q"]],
    "family": ["liml", "2sls", "b2sls"],
    "first_weight": [np.diag([1.0, 30.0, 0.1])],
    "gamma": [-2],
    "grid": [[0.5, 0.75, 1.0], [0.6, 0.9]],
    "iterate": [True],
    "kappa": [0.2],
    "leave_out": ["cluster"],
    "nonconvex": ["exact"],
    "partial": [True],
    "penalty": ["ridge"],
    "preliminary": ["cv"],
    "progress": [False],
    "sets": [{"a": ["z0"], "b": ["z0", "z1"]}, {"a": ["z1"], "b": ["z3", "z5"]}],
    "sigma2": [0.01],
    "size": [2],
    "solver": ["cvxpy"],
    "start": [[0.5]],
    "steps": [1, 3],
    "target": [[3.0]],
    "test": [False],
    "thin": ["paper"],
    "weights": ["U", "DN", iv.KernelWeights(3)],
}
NEEDS = {"candidates": {"bandwidth": "cv"}}


def outcome(result):
    """Every figure that a result shows."""
    names = [name for name in dir(result.details) if not name.startswith("_")]
    parts = [result.params, result.cov, result.j_stat.statistic, result.notes]
    for detail in (getattr(result.details, name) for name in names):
        if isinstance(detail, pd.DataFrame):
            parts += [np.hstack(detail[column].tolist()) for column in detail]
        else:
            parts.append(detail)
    return [np.asarray(part) for part in parts]


def assert_same(found, expected, label=""):
    """Up to the last bits, in which even two fresh fits can differ."""
    assert [part.shape for part in found] == [part.shape for part in expected], label
    for part, wanted in zip(found, expected, strict=True):
        if part.dtype.kind == wanted.dtype.kind == "f":
            assert_allclose(part, wanted, rtol=1e-12, err_msg=label)
        else:
            assert part.tolist() == wanted.tolist(), label


@functools.cache
def alone(build, estimator):
    return outcome(build().fit(estimator))


def assert_no_memory(build, estimators):
    for order in (estimators, estimators[::-1]):
        model = build()
        for estimator in order:
            assert_same(outcome(model.fit(estimator)), alone(build, estimator), str(estimator))


def variants(kind, option):
    start = STARTS.get(kind, {}) | NEEDS.get(option, {})
    return [kind(**start), *(kind(**start | {option: value}) for value in OTHERS[option])]


@pytest.mark.parametrize(
    ("kind", "option"),
    [(kind, option.name) for kind in KINDS for option in dataclasses.fields(kind)],
    ids=lambda each: getattr(each, "__name__", each),
)
def test_a_fit_forgets_other_values_of_each_option(kind, option):
    build = clustered if option == "leave_out" else MODELS.get(kind, linear)
    estimators = variants(kind, option)
    assert_no_memory(build, estimators)
    if option not in ("progress", "solver", "start"):  # these lead to the same answer
        for other in estimators[1:]:
            with pytest.raises(AssertionError):
                assert_same(alone(build, other), alone(build, estimators[0]))


@pytest.mark.parametrize("build", [linear, conditional])
def test_a_fit_forgets_other_estimators(build):
    kinds = [kind for kind in KINDS if build is conditional or MODELS.get(kind) is not conditional]
    assert_no_memory(build, [kind(**STARTS.get(kind, {})) for kind in kinds])


@pytest.mark.parametrize(
    ("kind", "option", "module", "name"),
    [(iv.Averaged, "c", averaged, "_MINIMISING"), (iv.CEEL, "thin", fitting, "_AROUND_SEARCH")],
)
def test_an_option_left_out_of_a_key_is_noticed(kind, option, module, name, monkeypatch):
    monkeypatch.setattr(module, name, (*getattr(module, name), option))
    with pytest.raises(AssertionError):
        assert_no_memory(MODELS.get(kind, linear), variants(kind, option))


def test_relatives_share_windows_and_searches():
    model, widths = conditional(), np.linspace(1, 2, 8).tolist()
    search = mock.patch.object(
        fitting.Fitter, "_search", autospec=True, side_effect=fitting.Fitter._search
    )
    with mock.patch.object(fitting, "Windows", wraps=fitting.Windows) as windows, search as found:
        for kind in (iv.CEEL, iv.CEL):
            model.compare([kind("cv", candidates=widths), *map(kind, widths)])
            model.confidence_set(kind(widths[0], test=False))
    assert (windows.call_count, found.call_count) == (8, 16)


def test_candidates_may_be_an_iterator():
    assert iv.CEEL("cv", candidates=iter([1, 2])) == iv.CEEL("cv", candidates=[1, 2])


def test_averages_share_their_preliminary_fits():
    with mock.patch.object(averaged, "Target", wraps=averaged.Target) as targets:
        linear().compare([iv.Averaged(f, w) for f in ("2sls", "liml") for w in ("U", "DN")])
    assert targets.call_count == 1


SWEEPS = {
    "bandwidth": (conditional, lambda j: iv.CEEL(1 + j / 99, grid=[0.8], test=False)),
    "candidates": (conditional, lambda j: iv.CEEL("cv", grid=[0.8], candidates=[1 + j / 99])),
    "spline": (conditional, lambda j: iv.DIN(3, discrete=["q"] * j)),
    "sets": (linear, lambda j: iv.DonaldNewey(sets={j: ["z0", "z1"]})),
    "averaging": (linear, lambda j: iv.Averaged("fuller", "DN", c=j, target=[1 + j])),
    "start": (linear, lambda j: iv.CUE(start=j / 99)),
    "gamma": (linear, lambda j: iv.RGEL(-j / 99)),
}


def held_after(model, estimators):
    tracemalloc.start()
    try:
        for estimator in estimators:
            model.fit(estimator)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("build", "estimator"), SWEEPS.values(), ids=SWEEPS)
def test_a_sweep_adds_no_entries_beyond_the_bound(build, estimator, monkeypatch):
    monkeypatch.setattr(_types, "MOST_RECENT", 3)
    model, counts = build(), []
    for j in range(8):
        model.fit(estimator(j))
        kept = model._equation._shared.values()
        counts.append(sum(len(each) if isinstance(each, dict) else 1 for each in kept))
    assert counts[4] == counts[-1]
    assert_same(outcome(model.fit(estimator(0))), alone(build, estimator(0)))


def test_large_windows_are_let_go(monkeypatch):
    monkeypatch.setattr(_types, "RECENT_NUMBERS", 1000)
    data = synthetic(n=500)
    sweep = [iv.CEEL(3 + j / 99, test=False, grid=[0.8]) for j in range(8)]
    models = [iv.Model("y ~ 0 + [x0 ~ z0 + z1]", data) for _ in range(2)]
    for model in models:
        model.fit(iv.CEEL(test=False, grid=[0.8]))
    assert held_after(models[0], sweep) < 1.3 * held_after(models[1], sweep[:2])


def test_threads_may_fill_and_empty_one_cache(monkeypatch):
    monkeypatch.setattr(_types, "MOST_RECENT", 2)
    model, sweep = linear(), [iv.Averaged("fuller", "U", c=j % 7) for j in range(200)]
    with ThreadPoolExecutor(4) as pool:
        for estimator, result in zip(sweep, pool.map(model.fit, sweep), strict=True):
            assert_same(outcome(result), alone(linear, estimator))


def test_cvxpy_is_kept_quiet_without_the_filters_that_all_threads_share(monkeypatch):
    model = linear()
    expected = model.fit(iv.Averaged()).params
    # No solver reaches these, so it reports that its solution may be inaccurate.
    unreachable = {"tol_gap_abs": 1e-30, "tol_gap_rel": 1e-30, "tol_feas": 1e-30}
    monkeypatch.setattr("fastiv._estimators.averaging.program._TOLERANCES", unreachable)
    warnings.filterwarnings("error", "Solution may be inaccurate")
    with mock.patch.object(warnings, "catch_warnings", side_effect=AssertionError):
        found = model.fit(iv.Averaged()).params
    assert_allclose(found, expected, rtol=1e-9)
