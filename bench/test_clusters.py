"""Leaving out clusters: against the row estimator, one cross-product, and fewer clusters."""

import numpy as np

import fastiv as iv
from bench import workloads
from bench.conftest import best_time, floor_seconds


def with_its_set(model):
    result = model.fit(iv.UJIVE(leave_out="cluster"))
    assert result.params.iloc[0] in model.confidence_set("leave_out_lm")
    return result.params.iloc[0], result.std_errors.iloc[0]


def test_judges_clustered_by_day(race):
    def clustered(data):
        return lambda: with_its_set(iv.Model(workloads.JUDGES, data, clusters="day"))

    data = workloads.judges(1_000_000, 500)
    estimate, error = race.run("250,000 clusters, UJIVE and LM set", clustered(data), rounds=3)
    by_row, result = best_time(lambda: iv.Model(workloads.JUDGES, data).fit("ujive"))
    race.costs("row UJIVE", by_row, 8)
    race.costs(
        "a tenth of the clusters", best_time(clustered(workloads.judges(100_000, 50)))[0], 12
    )
    assert abs(estimate - result.params["x"]) < error / 5  # the errors are not clustered


def test_large_clusters_with_dense_instruments(race):
    arrays, rng = workloads.many_columns(1_000_000, 200, 1), np.random.default_rng(0)

    def clustered(count):
        labels = rng.integers(count, size=len(arrays[0]))
        return lambda: with_its_set(iv.Model.from_arrays(*arrays, clusters=labels))

    race.run("1,000,000 x 200 in 50 clusters", clustered(50), rounds=2)
    floor, fewest = floor_seconds(*arrays), race.seconds
    race.costs("one A'A", floor, 10)
    size = sum(each.nbytes for each in arrays) / 1e6
    race.record("peak memory over input", 100 * race.megabytes / size, "%", at_most=50)
    for count in (500, 5000):
        race.rerun(f"1,000,000 x 200 in {count:,} clusters", clustered(count), rounds=1)
        race.costs("50 clusters", fewest, 10)
