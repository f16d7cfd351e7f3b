"""Replications a second."""

import functools

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import fastiv as iv
from bench import by_hand, peers
from bench.conftest import best_time, peak_megabytes, repeated
from bench.test_averaging import solver_inputs

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")

CLOSED_FORM = ["2sls", "liml", "fuller", "hful"]


def arrays(rng, rows=400, instruments=30):
    Z, (v, e) = rng.standard_normal((rows, instruments)), rng.standard_normal((2, rows))
    x = 0.3 * Z[:, 0] + v
    return x + 0.5 * v + e, x, Z


def design(rng, *size):
    return iv.Model.from_arrays(*arrays(rng, *size))


def replicate(race, label, design, estimators, reps, rounds=10):
    study = race.run(
        label, lambda: iv.simulate(design, estimators, reps=reps, seed=1), rounds, memory=False
    )
    race.seconds /= reps
    assert study.failures.empty and study.std_errors.notna().mean().min() > 0.99
    return study


def drawing(draw, reps):
    return lambda: [draw(np.random.default_rng([1, r])) is None for r in range(reps)]


@pytest.mark.parametrize(("rows", "instruments", "target"), [(400, 30, 2), (100, 10, None)])
def test_closed_form(race, rows, instruments, target):
    def ours():
        return iv.simulate(
            lambda rng: design(rng, rows, instruments), CLOSED_FORM, reps=1000, seed=1
        )

    def draw(rng):
        return arrays(rng, rows, instruments)

    study = race.run(
        f"replication: 2SLS, LIML, Fuller, HFUL; {rows} x {instruments}", ours, memory=False
    )
    seconds, _ = race.alternate(ours, drawing(draw, 1000), rounds=15, per_call=1000)
    race.costs("its drawing", seconds / 1000, target)
    times = []
    for stack in (8, 32, 128):
        plain = functools.partial(by_hand.simulate, draw, 1000, 1, stack)
        with threadpool_limits(1):
            seconds, other = race.alternate(ours, plain, rounds=6, per_call=1000)
        times.append((seconds / 1000 / race.seconds, race.seconds))
        np.testing.assert_allclose([study.estimates, study.std_errors], other, rtol=1e-8)
    ratio, race.seconds = min(times)
    race.faster_than("NumPy by hand", ratio * race.seconds, target=1)


def against_single_fits(race, label, design, estimators, reps):
    def singly():
        models = (design(np.random.default_rng([1, r])) for r in range(few))
        with threadpool_limits(1):
            return [[model.fit(e).params.iloc[0] for e in estimators] for model in models]

    few, ours = reps // 4, functools.partial(iv.simulate, design, estimators, reps=reps, seed=1)
    study = race.run(f"replication: {label}", ours, memory=False)
    seconds, other = race.alternate(ours, singly, rounds=8, per_call=reps)
    race.faster_than("single fits", seconds / few)
    np.testing.assert_allclose(study.estimates[:few], other, rtol=1e-6)


def test_published_moments(race):
    estimators = ["gmm", "cue", "rcue", "rcue2"]
    against_single_fits(
        race, "GMM, CUE, RCUE, RCUE2", iv.designs.HMLNLinear(32, 10), estimators, 600
    )


def test_published_averaging(race):
    estimators = [
        iv.Averaged(family, weights, solver="compiled")
        for family in ("2sls", "liml", "fuller")
        for weights in ("U", "C", "P", "DN")
    ]
    design = iv.designs.KuersteinerOkui("b", n=100, instruments=20)
    against_single_fits(race, "12 averaging estimators", design, estimators, 600)


def test_calibrated_census(race, census):
    design, estimators = (
        iv.designs.Calibrated(iv.Model(peers.CENSUS, census)),
        ["liml", iv.HFUL(partial=True)],
    )
    against_single_fits(race, "census LIML and partial HFUL", design, estimators, 40)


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
