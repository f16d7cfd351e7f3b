"""Conditional empirical likelihood. There is no Python peer, so the baseline is dense NumPy."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import fastiv as iv
from bench import dense_cel
from bench.conftest import best_time, peak_megabytes

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.ThinWindowWarning")


def sample(rows):
    z, u, e = np.random.default_rng(1).normal(size=(3, rows))
    return 0.75 * u + 0.66 * z * e, 0.4 * z + u, z


def fit(arrays, estimator):
    result = iv.Model.from_arrays(*arrays, intercept=False).fit(estimator)
    assert result.converged and result.std_errors.iloc[0] > 0
    return result


@pytest.mark.parametrize(("name", "gamma", "target"), [("CEL", -1, 100), ("CEEL", 1, None)])
def test_the_papers_job(race, name, gamma, target):
    arrays, grid, bandwidths = sample(100), np.linspace(-25, 25, 5001), np.linspace(0.5, 1.9, 8)
    estimator = getattr(iv, name)("cv", "paper", grid, candidates=bandwidths)
    result = race.run(f"{name}, 5,001 points x 8 bandwidths", lambda: fit(arrays, estimator), 15)
    seconds, other = best_time(lambda: dense_cel.paper_job(*arrays, gamma, bandwidths, grid), 2)
    race.faster_than("dense NumPy", seconds, target)
    assert (result.params.iloc[0], result.details.bandwidth) == pytest.approx(other)


def test_ceel_scales(race):
    arrays, tenth = sample(1_000_000), sample(100_000)
    result = race.run("CEEL, 1,000,000 rows", lambda: fit(arrays, "ceel"), rounds=3)
    race.costs("a tenth of the rows", best_time(lambda: fit(tenth, "ceel"), 5)[0], target=15)
    growth = race.megabytes / peak_megabytes(lambda: fit(tenth, "ceel"))
    race.record("memory over a tenth of the rows", growth, "x", at_most=11)
    assert abs(result.tstats.iloc[0]) < 4


def test_cel_uses_both_cores(race):
    arrays, half = sample(10_000), sample(5_000)
    result = race.run("CEL, 10,000 rows", lambda: fit(arrays, "cel"), rounds=3)
    with threadpool_limits(1):
        seconds, serial = best_time(lambda: fit(arrays, "cel"), rounds=2)
    race.faster_than("one core", seconds, target=1.6)
    growth = race.megabytes / peak_megabytes(lambda: fit(half, iv.CEL(test=False)))
    race.record("memory over half the rows", growth, "x", at_most=2.2)
    assert serial.params.iloc[0] == pytest.approx(result.params.iloc[0], abs=1e-9)
