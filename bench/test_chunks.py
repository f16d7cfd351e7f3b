"""Data larger than memory. FASTIV_BENCH_ROWS shortens the long run."""

import json
import os
import subprocess
import sys

import pandas as pd
import pytest

import fastiv as iv
from bench import chunked
from bench.conftest import best_time, local_cluster

ROWS = int(os.environ.get("FASTIV_BENCH_ROWS", 100_000_000))


def in_new_process(rows):
    return json.loads(subprocess.check_output([sys.executable, "-m", "bench.chunked", str(rows)]))


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_a_hundred_million_rows(race):
    whole = race.benchmark.pedantic(lambda: in_new_process(ROWS), rounds=1)
    race.megabytes, numbers = whole["megabytes"], chunked.pool()
    data = pd.concat([chunked.chunk(number, numbers) for number in range(20)], ignore_index=True)
    for name in ("liml", "hful"):
        race.work, (race.seconds, estimate, error) = (
            f"{ROWS:,} rows in chunks, {name.upper()}",
            whole[name],
        )
        seconds, _ = best_time(lambda name=name: iv.Model(chunked.FORMULA, data).fit(name))
        race.costs("as many rows in memory", seconds * ROWS / len(data), target=1.5)
        assert abs(estimate - 1) < 5 * error
    race.record("peak resident memory", race.megabytes, " MB", at_most=2000)
    growth = race.megabytes / in_new_process(ROWS // 10)["megabytes"]
    race.record("memory over a tenth of the rows", growth, "x", at_most=1.1)


def test_two_dask_workers(race, tmp_path):
    pytest.importorskip("distributed")
    import dask.dataframe as dd

    numbers = chunked.pool()
    for number in range(8):
        chunked.chunk(number, numbers).to_parquet(
            tmp_path / f"{number:02}.parquet", compression=None
        )

    def fit():
        return iv.Model(chunked.FORMULA, dd.read_parquet(tmp_path)).fit("hful").params["x"]

    with local_cluster(2):
        estimate = race.run("2,000,000 Parquet rows, HFUL, two Dask workers", fit, 1, memory=False)
    with local_cluster(1):
        seconds, single = best_time(fit, rounds=2)
    race.faster_than("one worker", seconds)
    assert single == pytest.approx(estimate, rel=1e-10)
