"""Replications a second."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import fastiv as iv
from bench import peers
from bench.conftest import best_time, peak_megabytes, repeated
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
    rng, buffer = np.random.default_rng(0), np.empty((32, 400))
    seconds, _ = race.alternate(
        lambda: iv.simulate(design, CLOSED_FORM, reps=200, seed=1, batch_size=200),
        repeated(lambda: rng.standard_normal(out=buffer), 800),
        rounds=25,
        per_call=200,
    )
    race.costs("its random numbers", seconds / 800, target=4)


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
    seconds, _ = race.alternate(
        lambda: iv.simulate(iv.designs.KuersteinerOkui(), plain, reps=100, seed=1, batch_size=100),
        repeated(lambda: solve("cvxpy"), 25),
        rounds=20,
        per_call=100,
    )
    race.costs("one cvxpy solve", seconds / 25, target=0.25)


def test_two_workers(race):
    def run(workers, reps=12_000):
        return iv.simulate(design, CLOSED_FORM, reps=reps, seed=1, n_jobs=workers).estimates

    both = race.run("12,000 replications, two workers", lambda: run(2), rounds=2, memory=False)
    seconds, single = best_time(lambda: run(1), rounds=2)
    race.faster_than("one worker", seconds, target=1.7)
    growth = peak_megabytes(lambda: run(1, 6000)) - peak_megabytes(lambda: run(1, 2000))
    race.record("bytes for each further replication (64 stored)", 1e6 * growth / 4000, "")
    assert both.equals(single)
