"""Replications a second."""

import functools

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import fastiv as iv
from bench import by_hand, peers
from bench.conftest import best_time, peak_megabytes, repeated
from bench.test_averaging import solver_inputs
from fastiv.kernels.lanes import WIDTH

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


@pytest.mark.parametrize("gives", ["a model", "arrays"])
@pytest.mark.parametrize(("rows", "instruments"), [(400, 30), (100, 10)])
def test_closed_form(race, rows, instruments, gives):
    def draw(rng):
        return arrays(rng, rows, instruments)

    own = draw if gives == "arrays" else lambda rng: iv.Model.from_arrays(*draw(rng))
    beside_numpy(race, f"{rows} x {instruments}, {gives}", own, draw)


def test_fixed_instruments(race):
    Z = np.random.default_rng(99).normal(size=(400, 30))

    def draw(rng):
        v, e = rng.normal(size=(2, 400))
        return 0.3 * Z[:, 0] + 1.5 * v + e, 0.3 * Z[:, 0] + v

    fixed = iv.designs.Fixed(iv.Model.from_arrays(*draw(np.random.default_rng(0)), Z), draw)
    beside_numpy(race, "400 x 30, fixed", fixed, lambda rng: (*draw(rng), Z), reps=4000)


def beside_numpy(race, label, design, draw, reps=2000):
    ours = functools.partial(iv.simulate, design, CLOSED_FORM, reps=reps, seed=1)
    study = race.run(f"replication of four, {WIDTH} lanes: {label}", ours, memory=False)
    times, few = [], 500
    for stack in (8, 32, 128):
        plain = functools.partial(by_hand.simulate, draw, few, 1, stack)
        with threadpool_limits(1):
            seconds, other = race.alternate(ours, plain, rounds=4, per_call=reps)
        times.append((seconds / few / race.seconds, race.seconds))
        found = [study.estimates[:few], study.std_errors[:few]]
        np.testing.assert_allclose(found, other, rtol=1e-8)
    ratio, race.seconds = min(times)
    race.faster_than("NumPy by hand", ratio * race.seconds, target=2)


def test_fixed_judges(race):
    shift = np.repeat(np.arange(400), 5)
    Z, estimators = np.eye(60)[shift % 60, 1:], ["2sls", iv.UJIVE(leave_out="cluster")]

    def draw(rng):
        v, e = rng.normal(size=(2, len(shift)))
        return 0.5 * np.cos(shift % 60) + 1.5 * v + e, 0.5 * np.cos(shift % 60) + v

    def build(rng):
        return iv.Model.from_arrays(*draw(rng), Z, absorb=shift % 23, clusters=shift)

    fixed = iv.designs.Fixed(build(np.random.default_rng(0)), draw)
    against_single_fits(race, "60 fixed judges, shifts left out", fixed, estimators, 320, build)


def test_published_closed_form(race):
    against_single_fits(race, "four on HNWCS(32, 30)", iv.designs.HNWCS(32, 30), CLOSED_FORM, 600)


def test_likelihoods(race):
    against_single_fits(race, "EL and ET", iv.designs.HMLNLinear(32, 10), ["el", "et"], 320)


def against_single_fits(race, label, design, estimators, reps, build=None):
    def singly():
        models = ((build or design)(np.random.default_rng([1, r])) for r in range(few))
        with threadpool_limits(1):
            return [[model.fit(e).params.iloc[0] for e in estimators] for model in models]

    few, ours = reps // 4, functools.partial(iv.simulate, design, estimators, reps=reps, seed=1)
    study = race.run(f"replication: {label}", ours, memory=False)
    seconds, other = race.alternate(ours, singly, rounds=8, per_call=reps)
    race.faster_than("single fits", seconds / few)
    np.testing.assert_allclose(study.estimates[:few], other, rtol=1e-6)


@pytest.mark.parametrize(
    ("tests", "reps"),
    [
        ({"ar": {}, "lm": {}, "clr": {}, "jackknife_ar": {}}, 600),
        ({"wild_ar": {"draws": 399}}, 300),
    ],
    ids=["four tests", "wild_ar"],
)
def test_power_curves(race, tests, reps):
    nulls, few = np.linspace(0, 2, 21), 20

    def singly():
        models = (design(np.random.default_rng([1, r])) for r in range(few))
        with threadpool_limits(1):
            return [
                [
                    model.weak_test(name, null, **tests[name]).pvalue
                    for name in tests
                    for null in nulls
                ]
                for model in models
            ]

    def ours():
        return iv.simulate(design, tests=list(tests.items()), nulls=nulls, reps=reps, seed=1)

    study = race.run(f"replication at 21 nulls: {', '.join(tests)}", ours, rounds=2, memory=False)
    seconds, other = race.alternate(ours, singly, rounds=4, per_call=reps)
    race.faster_than("weak_test for each test and null", seconds / few)
    assert study.failures.empty
    np.testing.assert_array_equal(study.pvalues[:few] <= 0.05, np.less_equal(other, 0.05))
    np.testing.assert_allclose(study.pvalues[:few], other, rtol=1e-6, atol=1e-9)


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
    study = replicate(race, "replication: GMM, CUE, 4 regularised", design, estimators, 400)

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
