"""EL, ET, GEL and RGEL give in a batch what single fits give, and their rough scan is close."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from fastiv._simulation.methods import Fit
from fastiv.kernels import elementary, gel
from tests.estimators.test_batch import DESIGNS, FAULTS, Design, arrays, labelled
from tests.simulation.common import assert_same_study

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")

EVERY = labelled(
    [
        *((iv.EL(), cov) for cov in (None, "conventional", "implied")),
        (iv.ET(), "many"),
        (iv.GEL(-0.5), "implied"),
        (iv.GEL(1), None),
        (iv.RGEL(), None),
        (iv.RGEL(0, alpha=0.3), "conventional"),
    ]
)


def fitted_alone(design, estimators, reps, monkeypatch):
    """Checks a study against single fits. Returns how many fits its batches left to them."""
    alone, call = [], Fit.__call__
    with monkeypatch.context() as patch:
        patch.setattr(Fit, "__call__", lambda self, m: alone.append(self) or call(self, m))
        study = iv.simulate(design, estimators, reps=reps, seed=5)
    with monkeypatch.context() as patch:
        for kind in (iv.EL, iv.ET, iv.GEL, iv.RGEL):
            patch.setattr(kind, "_is_batched", False)
        single = iv.simulate(design, estimators, reps=reps, seed=5)
    pd.testing.assert_frame_equal(study.failures, single.failures)
    assert_allclose(study.estimates, single.estimates, rtol=1e-6)
    assert_allclose(study.std_errors, single.std_errors, rtol=1e-6)
    return len(alone)


@pytest.mark.parametrize("name", [name for name in DESIGNS if "cells" not in name])
def test_every_member_and_covariance(name, monkeypatch):
    design = DESIGNS[name]()
    assert not fitted_alone(design, EVERY, 2, monkeypatch)
    assert_same_study(*(iv.simulate(design, EVERY, reps=3, seed=5, batch_size=n) for n in (1, 3)))


@pytest.mark.parametrize(
    ("design", "reps"),
    [(iv.designs.HMLNLinear(2, 12, n=90), 130), (Design(n=20, k=8), 6)],
    ids=["several minima", "finite in patches"],
)
def test_weak_instruments(design, reps, monkeypatch):
    assert fitted_alone(design, ["el", "et"], reps, monkeypatch) < reps / 10


@pytest.mark.parametrize("fault", ["collinear", "leverage one", "exact fit", "irrelevant"])
def test_a_sample_that_needs_care_is_fitted_by_itself(fault, monkeypatch):
    def design(rng):
        given = arrays(rng)
        return iv.Model.from_arrays(*(FAULTS[fault](*given) if rng.random() < 0.5 else given))

    assert fitted_alone(design, EVERY, 5, monkeypatch) < 5 * len(EVERY)


def test_a_local_search_is_left_to_single_fits(monkeypatch):
    assert fitted_alone(Design(), [iv.RGEL(start=1.0)], 2, monkeypatch) == 2


@pytest.mark.parametrize("gamma", [-2.0, -1.0, -0.5, 0.0])
def test_a_scan_is_close_and_knows_the_convex_hull(gamma):
    rng, angles = np.random.default_rng(0), np.linspace(0, np.pi, 40)
    F, points = rng.normal(size=(2, 5, 25)), 3 * np.c_[np.cos(angles), np.sin(angles)]
    F[1] += 1
    exact = [gel.linear_point(F, a, np.zeros(5), gamma)[0] for a in points]
    assert 5 < np.isinf(exact).sum() < 35
    for scan in (gel.scan, gel.compiled_scan):
        assert_allclose(scan(F, points, gamma), exact, rtol=0, atol=gel.ROUGH / 2)


def test_the_series_agree_with_the_library():
    sizes = np.r_[0, np.geomspace(1e-300, 0.1, 50), np.linspace(0.1, 5, 500), 40, 700]
    x, out = np.r_[sizes, -sizes], np.empty(2 * len(sizes))
    with np.errstate(all="ignore"):
        assert_allclose(elementary.log1p(x, -0.5), np.log1p(-0.5 * x), rtol=1e-14)
    elementary.exp(x, 1.0, out)
    assert_allclose(out, np.exp(x), rtol=1e-13)
    sums = [elementary.exp(x[j : j + 1], 1.0, out[:1]) for j in range(len(x))]
    assert_allclose(sums, np.expm1(x), rtol=1e-14)
