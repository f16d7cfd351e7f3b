"""Every benchmark reports ratios to a peer or a floor from the same run, in one closing table.

A missed target is printed, not failed: timings are noisy. A wrong answer fails.
"""

import os
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pytest

from tests import datasets

_rows = []


def whole_process(code, cache):
    """The time and the output of a new process, which keeps its kernels in ``cache``."""
    began = time.perf_counter()
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment)
    return time.perf_counter() - began, printed


def best_time(work, rounds=3, iterations=1):
    """The least time of one call, and its value."""
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        for _ in range(iterations):
            value = work()
        times.append((time.perf_counter() - start) / iterations)
    return min(times), value


def floor_seconds(*arrays):
    """The time of one A'A, where A has an intercept and all these columns."""
    whole = np.column_stack([np.ones(len(arrays[0])), *arrays])
    return best_time(lambda: whole.T @ whole, rounds=5)[0]


def repeated(work, times):
    return lambda: [work() for _ in range(times)][-1]


def peak_megabytes(work):
    """The most memory that one call holds beyond its input."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def local_cluster(workers):
    """A client of so many Dask workers on this machine, each a process with one thread."""
    from distributed import Client

    return Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


def duration(seconds):
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


class Race:
    """Times fastiv with pytest-benchmark, and records how it stands against others."""

    def __init__(self, benchmark):
        self.benchmark = benchmark
        self.work, self.seconds, self.megabytes = "", None, None

    def run(self, label, work, rounds=5, iterations=1, memory=True):
        value = self.benchmark.pedantic(work, rounds=rounds, iterations=iterations, warmup_rounds=1)
        self.work, self.seconds = label, self.benchmark.stats.stats.min
        self.megabytes = peak_megabytes(work) if memory else None
        return value

    def rerun(self, label, work, rounds=3):
        """`run` for further work in one test, which pytest-benchmark times only once."""
        self.work, (self.seconds, value) = label, best_time(work, rounds)
        self.megabytes = peak_megabytes(work)
        return value

    def alternate(self, ours, other, rounds, per_call=1):
        """For short work: time both in turn, so that the machine's drift falls on both alike.

        Keeps the best time of ours, and returns the other's and its value.
        """
        pairs = [(best_time(ours, 1)[0], *best_time(other, 1)) for _ in range(rounds)]
        self.seconds = min(seconds for seconds, _, _ in pairs) / per_call
        return min(seconds for _, seconds, _ in pairs), pairs[-1][2]

    def record(self, measure, value, unit, at_least=None, at_most=None):
        target, missed = "", False
        if at_least is not None:
            target, missed = f">= {at_least:g}{unit}", value < at_least
        if at_most is not None:
            target, missed = f"<= {at_most:g}{unit}", value > at_most
        self.benchmark.extra_info[measure] = value
        memory = "" if self.megabytes is None else f"{self.megabytes:.3g} MB"
        shown = f"{value:,.0f}{unit}" if value >= 100 else f"{value:.3g}{unit}"
        verdict = "MISSED" if missed else ""
        _rows.append((self.work, duration(self.seconds), memory, measure, shown, target, verdict))

    def faster_than(self, peer, seconds, target=None):
        self.record(
            f"speed-up on {peer} ({duration(seconds)})", seconds / self.seconds, "x", target
        )

    def costs(self, floor, seconds, target=None):
        measure = f"time over {floor} ({duration(seconds)})"
        self.record(measure, self.seconds / seconds, "x", at_most=target)


@pytest.fixture
def race(benchmark):
    return Race(benchmark)


@pytest.fixture(scope="session")
def census():
    return datasets.load("ak91")


@pytest.fixture(scope="session")
def ivmodels_census(census):
    """Seconds and estimate of ivmodels' LIML on the census data, from ready matrices."""
    from bench import peers

    matrices = peers.census_matrices(census)
    return best_time(lambda: peers.ivmodels_liml(*matrices), rounds=2)


def pytest_terminal_summary(terminalreporter):
    table = [("work", "fastiv", "peak", "measure", "result", "target", ""), *_rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    terminalreporter.section("ratios")
    for row in table:
        terminalreporter.line("  ".join(map(str.ljust, row, widths, strict=True)).rstrip())
