"""A generated panel, and one measured fit of it: python -m bench.panel_stream ROWS [no-scratch]"""

import json
import sys
import time

import numpy as np
import pandas as pd

import fastiv as iv
from bench.chunked import peak_resident_megabytes
from bench.workloads import FIRMS

YEARS, WORKERS_IN_CHUNK = 10, 100_000


def chunks(rows):
    """The design of `workloads.workers`, with a tenth as many firms as workers. b is 0.5."""
    workers, rng = rows // YEARS, np.random.default_rng(0)
    shares = (1 + rng.pareto(1.5, workers // 10)).cumsum()
    premiums = rng.normal(size=len(shares))
    for first in range(0, workers, WORKERS_IN_CHUNK):
        yield _chunk(rng, first, min(WORKERS_IN_CHUNK, workers - first), shares, premiums)


def _chunk(rng, first, count, shares, premiums):
    worker, year = np.indices((count, YEARS)).reshape(2, -1)
    is_new_job = (year == 0) | (rng.random(len(year)) < 0.15)
    jobs = shares.searchsorted(shares[-1] * rng.random(is_new_job.sum()))
    firm = jobs[is_new_job.cumsum() - 1]
    z, w, u, e = rng.standard_normal((4, len(year)))
    effects = rng.normal(size=count)[worker] + premiums[firm]
    x = 0.3 * z + effects + u
    columns = {"y": 0.5 * (x + u) + effects + e, "x": x, "z": z, "w": w}
    return pd.DataFrame(
        columns | {"worker": first + worker, "firm": firm, "year": year}, copy=False
    )


def measure(rows, scratch=True):
    """Seconds for the fit apart from producing the chunks, its figures, and the peak memory."""
    producing = [0.0]

    def timed():
        start = time.perf_counter()
        for frame in chunks(rows):
            producing[0] += time.perf_counter() - start
            yield frame
            del frame
            start = time.perf_counter()

    def fit(source):
        model = iv.Model.from_chunks(FIRMS, source, clusters="worker", scratch=scratch)
        return model.fit("2sls", small=False)

    fit(lambda: chunks(min(rows, 1_000_000)))  # load kernels
    start = time.perf_counter()
    result = fit(timed)
    return {
        "seconds": time.perf_counter() - start - producing[0],
        "figures": [result.params["x"], result.std_errors["x"]],
        "megabytes": peak_resident_megabytes(),
    }


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]), "no-scratch" not in sys.argv[2:])))
