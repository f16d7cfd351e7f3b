"""Generated chunks, and one measured fit of them: python -m bench.chunked ROWS"""

import json
import sys
import time

import numpy as np
import pandas as pd

import fastiv as iv

CHUNK, INSTRUMENTS = 250_000, 50
FORMULA = f"y ~ [x ~ {' + '.join(f'z{j}' for j in range(INSTRUMENTS))}]"


def pool():
    return np.random.default_rng(0).standard_normal(16_000_000)


def chunk(number, numbers):
    """Each column is copied from a random place in a pool, as drawing it afresh is far slower."""
    starts = np.random.default_rng(number).choice(
        len(numbers) - CHUNK, INSTRUMENTS + 2, replace=False
    )
    v, e, *z = (numbers[start : start + CHUNK].copy() for start in starts)
    x = 0.1 * sum(z[:5]) + v
    columns = {"y": x + 0.5 * v + e, "x": x} | {f"z{j}": values for j, values in enumerate(z)}
    return pd.DataFrame(columns, copy=False)


def measure(rows):
    """Seconds for each fit apart from producing the chunks, the estimates, and the peak memory."""
    numbers, producing, figures = pool(), [0.0], {}

    def chunks():
        for number in range(rows // CHUNK):
            start = time.perf_counter()
            frame = chunk(number, numbers)  # this frees the one before, a cost of producing too
            producing[0] += time.perf_counter() - start
            yield frame

    iv.Model.from_chunks(FORMULA, [chunk(0, numbers)]).compare(["liml", "hful"])  # load kernels
    start = time.perf_counter()
    model = iv.Model.from_chunks(FORMULA, chunks, scratch=False)  # or 416 bytes a row on disk
    for name in ("liml", "hful"):
        result = model.fit(name)
        seconds = time.perf_counter() - start - producing[0]
        figures[name] = [seconds, result.params["x"], result.std_errors["x"]]
    return figures | {"megabytes": peak_resident_megabytes()}


def peak_resident_megabytes():
    """Linux's high-water mark starts afresh with each program, unlike getrusage's."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e3


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]))))
