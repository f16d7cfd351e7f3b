"""Absorbed effects, thousands of dummy instruments, and the diagnostics."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import lapack

import fastiv as iv
from bench import peers
from bench.conftest import best_time
from tests import datasets

pytestmark = pytest.mark.filterwarnings("ignore")


def test_examiners(race):
    data = datasets.load("examiners")

    def fit():
        model = iv.Model("lapps ~ 1 + [approved ~ C(examiner)] | cell", data)
        result = model.fit(iv.UJIVE(partial=False))
        return result.params["approved"], result.std_errors["approved"]

    figures = race.run("examiner UJIVE", fit, rounds=3)
    matrix = np.asfortranarray(np.eye(6700) + 0.5)
    race.costs(
        "a Cholesky of order 6,700", best_time(lambda: lapack.dpotrf(matrix, lower=1))[0], 1.5
    )
    race.record("peak memory", race.megabytes, " MB", at_most=1000)
    assert figures == pytest.approx((0.32317946, 0.09959276), rel=1e-6)  # R's ManyIV


def test_two_absorbed_factors(race):
    rng, n = np.random.default_rng(0), 1_000_000
    data = pd.DataFrame(rng.normal(size=(n, 20))).add_prefix("z")
    instruments, v = " + ".join(data), rng.normal(size=n)
    data["firm"], data["market"] = rng.integers(100_000, size=n), rng.integers(1000, size=n)
    effects = rng.normal(size=100_000)[data.firm] + rng.normal(size=1000)[data.market]
    data["x"] = 0.1 * data.filter(like="z").sum(axis=1) + effects + v
    data["y"] = data.x + effects + 0.5 * v + rng.normal(size=n)

    def fit():
        model = iv.Model(f"y ~ [x ~ {instruments}] | firm + market", data, clusters="firm")
        result = model.fit("2sls", small=False)
        return result.params["x"], result.std_errors["x"]

    figures = race.run("1,000,000 rows, two factors, 2SLS", fit, rounds=3)
    formula, vcov = f"y ~ 1 | firm + market | x ~ {instruments}", {"CRV1": "firm"}
    plain = pytest.importorskip("pyfixest").ssc(k_adj=False, G_adj=False)
    seconds, other = best_time(lambda: peers.pyfixest_2sls(formula, data, vcov, ssc=plain), 2)
    race.faster_than("pyfixest", seconds, target=2)
    assert figures == pytest.approx((other.coef()["x"], other.se()["x"]), rel=1e-6)


def test_every_diagnostic(race, census, ivmodels_census):
    names = ["ar", "ar_robust", "lm", "clr", "jackknife_ar"]

    def everything():
        model = iv.Model(peers.CENSUS, census)
        tests = [
            model.sargan(),
            model.hansen_j(),
            model.many_instrument_overid(),
            model.wu_hausman(),
        ]
        tests += [model.weak_test(name, 0.0) for name in names]
        return str(model.first_stage()), tests, [model.confidence_set(name) for name in names]

    _, tests, sets = race.run("census diagnostics and sets", everything, rounds=2)
    race.costs("ivmodels LIML", ivmodels_census[0], target=1)
    assert all(0 <= test.pvalue <= 1 for test in tests)
    assert all(ivmodels_census[1] in each for each in sets)
