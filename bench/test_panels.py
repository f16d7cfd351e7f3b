"""Absorbed effects and judges from Parquet, from a stream and on Dask.

FASTIV_BENCH_PANEL_ROWS shortens the stream.
"""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pyarrow import parquet

import fastiv as iv
from bench import panel_stream, workloads
from bench.conftest import best_time, local_cluster

pytestmark = pytest.mark.filterwarnings("ignore")

ROWS = int(os.environ.get("FASTIV_BENCH_PANEL_ROWS", 200_000_000))


def firms(build, data):
    result = build(workloads.FIRMS, data, clusters="worker").fit("2sls", small=False)
    return result.params["x"], result.std_errors["x"]


def judges(build, data):
    result = build(workloads.JUDGES, data).fit("ujive", small=False)
    return result.params["x"], result.std_errors["x"]


def from_parquet(race, label, fit, data, path, target=None):
    """The file has only the columns in use, so that a plain reading does no more than the fit."""
    data.to_parquet(path, index=False)
    figures = race.run(
        f"{label}, from Parquet", lambda: fit(iv.Model.from_chunks, path), rounds=3, memory=False
    )
    reading, _ = best_time(lambda: parquet.read_table(path).num_rows)
    seconds, expected = best_time(lambda: fit(iv.Model, data))
    race.costs("the fit in memory", seconds)
    race.costs("twice that and one reading", 2 * seconds + reading, target)
    assert figures == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("shape", [(100_000, 15_000), (1_000_000, 200_000)], ids=["15k", "200k"])
def test_parquet_firms(race, tmp_path, shape):
    data = workloads.workers(*shape).drop(columns="u")
    from_parquet(race, f"{shape[1]:,} firms", firms, data, tmp_path / "panel.parquet", target=1)


def test_parquet_shuffled_firms(race, tmp_path):
    data = workloads.shuffled(workloads.workers(1_000_000, 200_000).drop(columns="u"))
    from_parquet(race, "200,000 firms, shuffled", firms, data, tmp_path / "panel.parquet")


def test_parquet_poorly_connected_firms(race, tmp_path):
    data = workloads.workers(100_000, 15_000, reach=3).drop(columns="u")
    from_parquet(race, "15,000 firms on a ring", firms, data, tmp_path / "panel.parquet")


def test_parquet_judges(race, tmp_path):
    data = workloads.judges(3_000_000, 2500).drop(columns="day")
    from_parquet(race, "50,000 judges, ujive", judges, data, tmp_path / "cases.parquet", target=1)


def in_new_process(rows):
    command = [sys.executable, "-m", "bench.panel_stream", str(rows)]
    return json.loads(subprocess.check_output(command))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_stream(race):
    whole = race.benchmark.pedantic(lambda: in_new_process(ROWS), rounds=1)
    race.work = f"{ROWS:,} rows of workers and firms in chunks"
    race.seconds, race.megabytes = whole["seconds"], whole["megabytes"]
    data = workloads.workers(1_000_000, 200_000)
    seconds, _ = best_time(lambda: firms(iv.Model, data))
    race.costs("as many rows of 200,000 firms in memory", seconds * ROWS / len(data), target=1.5)
    race.record("peak resident memory", race.megabytes, " MB", at_most=5000)
    estimate, error = whole["figures"]
    assert abs(estimate - 0.5) < 5 * error

    few = min(ROWS, 3_000_000)  # which memory can hold
    data = pd.concat(panel_stream.chunks(few), ignore_index=True)
    streamed = whole if few == ROWS else in_new_process(few)
    assert streamed["figures"] == pytest.approx(firms(iv.Model, data), rel=1e-8)


def test_two_dask_workers(race, tmp_path):
    pytest.importorskip("distributed")
    import dask.dataframe as dd

    data = workloads.workers(1_000_000, 200_000).drop(columns="u")
    for number, rows in enumerate(np.array_split(np.arange(len(data)), 8)):
        data.iloc[rows].to_parquet(tmp_path / f"{number}.parquet", index=False)
    expected = firms(iv.Model, data)
    del data

    def fit():
        return firms(iv.Model, dd.read_parquet(tmp_path))

    with local_cluster(2):
        figures = race.run("200,000 firms, two Dask workers", fit, 2, memory=False)
    with local_cluster(1):
        seconds, single = best_time(fit)
    race.faster_than("one worker", seconds, target=1.6)
    assert figures == pytest.approx(expected, rel=1e-8)
    assert single == pytest.approx(expected, rel=1e-8)
