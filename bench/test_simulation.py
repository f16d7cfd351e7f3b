"""Replications a second."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import fastiv as iv
from bench import peers
from bench.conftest import best_time, peak_megabytes
from bench.test_averaging import solver_inputs

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")

CLOSED_FORM = ["2sls", "liml", "fuller", "hful"]


def arrays(rng):
    draws = rng.standard_normal((32, 400))
    x = 0.3 * draws[2] + draws[0]
    return x + 0.5 * draws[0] + draws[1], x, draws[2:].T


def design(rng):
    return iv.Model.from_arrays(*arrays(rng))


def replicate(race, label, design, estimators, reps, rounds=10):
    study = race.run(
        label, lambda: iv.simulate(design, estimators, reps=reps, seed=1), rounds, memory=False
    )
    race.seconds /= reps
    assert study.failures.empty and study.std_errors.notna().mean().min() > 0.99
    return study


def test_closed_form(race):
    replicate(race, "replication: 2SLS, LIML, Fuller, HFUL", design, CLOSED_FORM, 300)
    rng = np.random.default_rng(0)
    race.costs(
        "its random numbers", best_time(lambda: rng.standard_normal((32, 400)), 10, 1200)[0], 4
    )


def test_moments(race):
    estimators = ["gmm", "cue", iv.RCUE(1), iv.RCUE(4), iv.RCUE2(1), iv.RCUE2(0.25)]
    study = replicate(race, "replication: GMM, CUE, 4 regularised", design, estimators, 100)

    def loop():
        draws = (arrays(np.random.default_rng([1, r])) for r in range(40))
        return [peers.linearmodels_cue(*draw, np.empty((400, 0))).params.iloc[-1] for draw in draws]

    with threadpool_limits(1):
        seconds, others = best_time(loop)
    race.faster_than("linearmodels CUE", seconds / 40, target=8)
    assert (
        np.isclose(others, study.estimates["cue"][:40], atol=1e-3).mean() >= 0.9
    )  # theirs is local


def test_averaging(race):
    sets = ["all", "DN", "KGMM", "U", "C", "P"]
    estimators = [iv.Averaged(f, w) for f in ("2sls", "liml", "fuller", "b2sls") for w in sets]
    estimators += [
        iv.Averaged("2sls", "Ps"),
        iv.Averaged("2sls", "B"),
        iv.Averaged(nonconvex="exact"),
    ]
    plain = [(estimator, "classical") for estimator in estimators]
    replicate(
        race, "replication: 27 averaging estimators", iv.designs.KuersteinerOkui(), plain, 100
    )
    solve = solver_inputs()
    race.costs("one cvxpy solve", best_time(lambda: solve("cvxpy"), rounds=20)[0], target=0.25)


def test_two_workers(race):
    def run(workers, reps=12_000):
        return iv.simulate(design, CLOSED_FORM, reps=reps, seed=1, n_jobs=workers).estimates

    both = race.run("12,000 replications, two workers", lambda: run(2), rounds=2, memory=False)
    seconds, single = best_time(lambda: run(1), rounds=2)
    race.faster_than("one worker", seconds, target=1.7)
    growth = peak_megabytes(lambda: run(1, 6000)) - peak_megabytes(lambda: run(1, 2000))
    race.record("bytes for each further replication (64 stored)", 1e6 * growth / 4000, "")
    assert both.equals(single)
