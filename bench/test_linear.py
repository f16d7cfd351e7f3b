"""The closed-form estimators, from input to standard errors."""

import pandas as pd
import pytest

import fastiv as iv
from bench import peers
from bench.conftest import best_time, floor_seconds, repeated, whole_process
from bench.samples import dense_sample


def fit(model, estimator):
    result = model.fit(estimator)
    return result.params.iloc[0], result.std_errors.iloc[0]


def test_census_liml(race, census, ivmodels_census):
    estimate, _ = race.run("census LIML", lambda: fit(iv.Model(peers.CENSUS, census), "liml"))
    race.faster_than("ivmodels", ivmodels_census[0], target=40)
    race.record("peak memory", race.megabytes, " MB", at_most=300)
    matrices = peers.census_matrices(census)
    seconds, other = best_time(lambda: peers.linearmodels_liml(*matrices), rounds=1)
    race.faster_than("linearmodels", seconds)
    assert [ivmodels_census[1], other] == pytest.approx([estimate] * 2, rel=1e-6)


@pytest.mark.filterwarnings("ignore")
def test_census_2sls(race, census):
    estimate, _ = race.run("census 2SLS", lambda: fit(iv.Model(peers.CENSUS, census), "2sls"))
    # pyfixest is fastest with the controls absorbed and the instruments ready.
    Z = pd.DataFrame(peers.census_matrices(census)[2]).add_prefix("z")
    data, formula = census.join(Z), f"lwage ~ 1 | yob + sob | educ ~ {' + '.join(Z)}"
    seconds, other = best_time(lambda: peers.pyfixest_2sls(formula, data, "hetero"), rounds=1)
    race.faster_than("pyfixest", seconds)
    assert other.coef()["educ"] == pytest.approx(estimate, rel=1e-5)


def test_census_hful(race, census, ivmodels_census):
    estimate, _ = race.run("census HFUL", lambda: fit(iv.Model(peers.CENSUS, census), "hful"))
    race.faster_than("ivmodels LIML", ivmodels_census[0], target=20)
    assert estimate == pytest.approx(ivmodels_census[1], rel=1e-3)


def test_dense_liml(race):
    arrays = dense_sample(500_000, 200, 10)
    estimate, _ = race.run("500,000 x 200 LIML", lambda: fit(iv.Model.from_arrays(*arrays), "liml"))
    race.costs("one A'A", floor_seconds(*arrays), target=1.5)
    share = 1e8 * race.megabytes / sum(array.nbytes for array in arrays)
    race.record("peak memory over input", share, "%", at_most=25)
    tenth = [array[:50_000] for array in arrays]
    seconds, _ = best_time(lambda: fit(iv.Model.from_arrays(*tenth), "liml"), rounds=5)
    race.costs("a tenth of the rows", seconds, target=11)
    seconds, other = best_time(lambda: peers.ivmodels_liml(*arrays), rounds=1)
    race.faster_than("ivmodels", seconds)
    assert other == pytest.approx(estimate, rel=1e-8)


def test_dense_hful(race):
    arrays = dense_sample(500_000, 200, 0)[:3]
    estimate, error = race.run(
        "500,000 x 200 HFUL", lambda: fit(iv.Model.from_arrays(*arrays), "hful"), rounds=3
    )
    race.costs("one A'A", floor_seconds(*arrays), target=6)
    assert abs(estimate - 1) < 4 * error


def test_small_liml(race):
    y, X, Z, _ = dense_sample(400, 30, 0)

    def ours():
        return iv.Model.from_arrays(y, X, Z).fit("liml")  # with its errors, which the peer lacks

    result = race.run("400 x 30 LIML", ours, rounds=20, iterations=50)
    peer = repeated(lambda: peers.ivmodels_liml(y, X, Z, None), 50)
    seconds, other = race.alternate(repeated(ours, 50), peer, rounds=60, per_call=50)
    race.faster_than("ivmodels", seconds / 50, target=6)
    assert other == pytest.approx(result.params.iloc[0], rel=1e-8)


FIRST_FIT = """
import time
start = time.perf_counter()
import numpy as np, fastiv as iv
rng = np.random.default_rng(0)
data = {name: rng.normal(size=50_000) for name in "xyw"} | {"g": rng.integers(40, size=50_000)}
assert iv.Model("y ~ w + [x ~ C(g)]", data).fit("liml").std_errors.iloc[0] > 0
print(time.perf_counter() - start)
"""


def test_start_up(race, tmp_path):
    def process():
        return float(whole_process(FIRST_FIT, tmp_path)[1])

    cold = process()
    race.run("a new process, start to exit", process, rounds=3, memory=False)
    race.record("import and first fit, warm cache", min(process(), process()), " s", at_most=2)
    race.record("import and first fit, cold cache", cold, " s", at_most=10)
