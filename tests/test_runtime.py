"""Fits after a fork, from several threads at once, and without the optional packages."""

import io
import multiprocessing
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits
from tqdm import tqdm

import fastiv as iv
from fastiv import _machine, _progress
from tests.cases import CLOSED_FORM, DATA, ESTIMATORS, FORMULA
from tests.datasets import ROOT
from tests.support import assert_same_fit

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.ThinWindowWarning")

PATIENCE = 300  # seconds; only a deadlock takes this long


def blas_threads():
    """By library, since one that a solver brings may be built without threads."""
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return {pool["filepath"]: pool["num_threads"] for pool in pools}


def threads_of_a_long_loop():
    return len(set(_machine.split(lambda start, stop: threading.get_ident(), 1000, 1e12)))


def on_a_passing_thread(function, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def fit_all(model=None, first=0):
    model = iv.Model(FORMULA, DATA) if model is None else model
    names = np.roll(list(ESTIMATORS), -first).tolist()
    return {name: model.fit(ESTIMATORS[name]) for name in names}


def assert_same_fits(results, expected):
    for name, wanted in expected.items():
        assert_same_fit(results[name], wanted, 1e-8 if name in CLOSED_FORM else 1e-6, label=name)


@pytest.fixture(scope="module")
def expected():
    return fit_all()


@pytest.fixture
def threaded(expected, tiled, monkeypatch):
    """Make even a small sample use the package's own threads."""
    monkeypatch.setattr(_machine, "WORTH_THREADS", 0)
    # threadpoolctl ignores other threads for as long as the one that set a limit lives.
    limits = on_a_passing_thread(threadpool_limits, 2, "blas")
    try:
        assert threads_of_a_long_loop() == 2
        yield
    finally:
        on_a_passing_thread(limits.restore_original_limits)


def in_a_fork(function):
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(function()))
    with receiver:
        with sender:
            child.start()
        try:
            assert receiver.poll(PATIENCE), "the child hangs"
            return receiver.recv()
        finally:
            child.kill()
            child.join()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.usefixtures("threaded")
class TestFork:
    def test_after_threaded_work(self, expected):
        used, unused = iv.Model(FORMULA, DATA), iv.Model(FORMULA, DATA)
        fit_all(used)
        *fits, threads = in_a_fork(
            lambda: (fit_all(used), fit_all(unused), fit_all(), threads_of_a_long_loop())
        )
        for results in fits:
            assert_same_fits(results, expected)
        assert threads == 2

    def test_while_another_thread_is_in_a_fit(self, expected):
        # The child inherits that thread's locks, but not the thread that would release them.
        inside, leave = threading.Event(), threading.Event()
        y, x, Z = DATA.y.to_numpy(), DATA.x0.to_numpy(), DATA[["z0", "z1"]].to_numpy()

        def residual(b):
            if threading.get_ident() != caller:
                inside.set()
                leave.wait(PATIENCE)
            return y - b[0] * x

        caller, before = threading.get_ident(), blas_threads()
        model = iv.MomentModel.from_residual(residual, Z, [0.0])
        with ThreadPoolExecutor(1) as pool:
            waiting = pool.submit(model.fit, "cue")
            try:
                assert inside.wait(PATIENCE)
                results, threads = in_a_fork(lambda: (fit_all(), blas_threads()))
            finally:
                leave.set()
            assert waiting.result().converged
        assert_same_fits(results, expected)
        assert threads == before


@pytest.mark.usefixtures("threaded")
@pytest.mark.parametrize(("source", "stagger"), [("shared", 0), ("shared", 7), ("separate", 7)])
def test_several_threads_at_once(expected, source, stagger):
    model = iv.Model(FORMULA, DATA) if source == "shared" else None
    start, before = threading.Barrier(4), blas_threads()

    def work(index):
        start.wait(PATIENCE)
        return fit_all(model, stagger * index)

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)  # so that the threads interleave within a fit
    try:
        with ThreadPoolExecutor(4) as pool:
            fits = list(pool.map(work, range(4)))
    finally:
        sys.setswitchinterval(interval)
    for results in fits:
        assert_same_fits(results, expected)
    assert blas_threads() == before
    assert threads_of_a_long_loop() == 2


def run(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stderr
    return done.stdout


FIT = f"""
import pandas as pd
import fastiv as iv
model = iv.Model({FORMULA!r}, pd.read_csv(sys.argv[1]))
"""


@pytest.fixture
def csv(tmp_path, expected):
    """Waits for `expected`, so that a new process finds the kernels in the cache."""
    DATA.to_csv(tmp_path / "data.csv", index=False)
    return tmp_path / "data.csv"


def test_slow_packages_are_imported_on_first_use(csv):
    report = "print(sorted({'cvxpy', 'matplotlib', 'dask'} & sys.modules.keys()))\n"
    script = f"import sys\n{FIT}str(model.fit('liml'))\n{report}model.fit('averaged')\n{report}"
    assert run(script, csv).splitlines() == ["[]", "['cvxpy']"]


def test_without_the_extras(csv, expected):
    names = ["LIML", "HFUL", "Averaged", "RCUE", "EL"]
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "dask", "distributed", "polars", "pyarrow"]))
{FIT}
results = {{name: model.fit(name) for name in {names}}}
chunked = iv.Model.from_chunks({FORMULA!r}, lambda: pd.read_csv(sys.argv[1], chunksize=50))
print(*(result.params["x0"] for result in [*results.values(), chunked.fit("liml")]))
try:
    iv.plots.estimates(results)
except ImportError as error:
    print(error)
print(model.compare({names}))
"""
    estimates, refusal, *table = run(script, csv).splitlines()
    wanted = [expected[name].params["x0"] for name in [*names, "LIML"]]
    np.testing.assert_allclose(np.array(estimates.split(), float), wanted, rtol=1e-8)
    assert "'plots' extra" in refusal
    assert table[0] == "Estimates of x0 for y"


def test_a_blas_built_without_threads_does_not_switch_ours_off():
    # The SCS solver, which cvxpy imports, brings one.
    script = """
import cvxpy
from threadpoolctl import threadpool_limits
from fastiv import _machine
with threadpool_limits(2, "blas"):
    print(len(_machine.split(lambda start, stop: None, 1000, 1e12)))
"""
    assert run(script) == "2\n"


def test_on_a_thread_that_outlives_the_main_one(csv, expected):
    script = f"""
import sys, threading, threadpoolctl
{FIT}
from fastiv import _machine
_machine.WORTH_THREADS = 0

def job():
    threading.main_thread().join()
    threadpoolctl.threadpool_limits(2)
    print(sum(_machine.split(lambda start, stop: stop - start, 10, 1e12)))
    late = iv.Model({FORMULA!r}, pd.read_csv(sys.argv[1]), progress=True)
    print(*(late.fit(name).params["x0"] for name in ("hful", "cue")))
    print(len(iv.simulate(lambda rng: late, ["2sls"], reps=3, seed=0).estimates))

threading.Thread(target=job).start()
"""
    wanted = [10, *(expected[name].params["x0"] for name in ("HFUL", "CUE")), 3]
    np.testing.assert_allclose(np.array(run(script, csv).split(), float), wanted, rtol=1e-8)


def test_every_estimator_without_the_jit(tmp_path, monkeypatch):
    sample = DATA[:24]  # plain Python is slow over pairs of rows
    sample.to_csv(tmp_path / "data.csv", index=False)
    script = f"""
import sys, warnings
{FIT}
warnings.simplefilter("error", RuntimeWarning)
from tests.cases import ESTIMATORS
chunked = iv.Model.from_chunks({FORMULA!r}, lambda: pd.read_csv(sys.argv[1], chunksize=9))
results = [*map(model.fit, ESTIMATORS.values()), chunked.fit("liml")]
print(*(result.params["x0"] for result in results))
"""
    fits = fit_all(iv.Model(FORMULA, sample))
    wanted = [result.params["x0"] for result in [*fits.values(), fits["LIML"]]]
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    found = np.array(run(script, tmp_path / "data.csv").split(), float)
    np.testing.assert_allclose(found, wanted, rtol=1e-6)


def test_bars_give_no_warning_in_a_notebook_without_widgets(csv):
    pytest.importorskip("dask.dataframe")
    script = f"""
import sys, warnings
from unittest import mock
import dask.dataframe as dd
{FIT}
from fastiv import _progress

def warnings_of(action):
    _progress.bar_class.cache_clear()
    for name in [name for name in sys.modules if name.startswith("tqdm")]:
        del sys.modules[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return sum(each.category.__name__ == "TqdmWarning" for each in caught)

kernel = mock.Mock(**{{"get_ipython.return_value.config": {{"IPKernelApp": {{}}}}}})
sys.modules.update({{"IPython": kernel, "ipykernel.zmqshell": kernel, "ipywidgets": None}})
for action in [
    lambda: __import__("tqdm.auto"),
    lambda: iv.simulate(lambda rng: model, ["2sls"], reps=1, seed=0),
    lambda: iv.Model.from_chunks({FORMULA!r}, [pd.read_csv(sys.argv[1])], progress=False),
    lambda: iv.Model({FORMULA!r}, dd.read_csv(sys.argv[1])),
    lambda: model.fit(iv.CEEL(bandwidth=2.5, progress=True)),
]:
    print(warnings_of(action))
"""
    assert run(script, csv).split() == ["1", "0", "0", "0", "0"]  # only tqdm's own import warns


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})):
    """The stderr of a notebook, which is no terminal."""


def closed_stream():
    with io.StringIO() as stream:
        return stream


def on_dask(progress):
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
    return iv.Model(FORMULA, frame, progress=progress)


WITH_BARS = {
    "reps": lambda progress: iv.simulate(
        iv.designs.HMLNLinear(), ["2sls"], reps=2, seed=0, progress=progress
    ),
    "chunks": lambda progress: iv.Model.from_chunks(FORMULA, [DATA], progress=progress),
    "tasks": on_dask,
    "evaluations": lambda progress: iv.Model(FORMULA, DATA).fit(
        iv.CEEL(bandwidth=2.5, progress=progress)
    ),
}


@pytest.mark.parametrize("unit", WITH_BARS)
class TestBars:
    @pytest.fixture(autouse=True)
    def every_job_is_long(self, monkeypatch):
        start = tqdm.__init__
        monkeypatch.setattr(tqdm, "__init__", lambda *a, **k: start(*a, **k | {"delay": 0}))
        monkeypatch.setattr("fastiv._estimators.conditional.fitting._LONG_JOB", 0)

    @pytest.mark.parametrize(
        ("stream", "progress", "is_shown"),
        [(Notebook, None, True), (Notebook, False, False), (io.StringIO, None, False)],
    )
    def test_where_one_shows(self, unit, monkeypatch, stream, progress, is_shown):
        monkeypatch.setattr(sys, "stderr", stream())
        WITH_BARS[unit](progress)
        assert (f" {unit}/s" in sys.stderr.getvalue()) == is_shown

    @pytest.mark.parametrize("progress", [None, True])
    @pytest.mark.parametrize("stream", [None, closed_stream()], ids=["none", "closed"])
    def test_with_nowhere_to_write(self, unit, monkeypatch, capsys, stream, progress):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", stream)
            WITH_BARS[unit](progress)
        assert capsys.readouterr().out == ""


@pytest.mark.parametrize("stream", [None, closed_stream()], ids=["none", "closed"])
def test_a_status_line_with_nowhere_to_write(monkeypatch, stream):
    monkeypatch.setattr(sys, "stderr", stream)
    with (line := _progress.showing("A fit", True)):
        line.draw()  # on the watching thread, an error would end every later line too


def test_a_status_line_when_no_thread_can_start(monkeypatch, expected):
    monkeypatch.setattr(_progress, "_watcher", None)
    monkeypatch.setattr(threading.Thread, "start", mock.Mock(side_effect=RuntimeError))
    assert_same_fit(iv.Model(FORMULA, DATA, progress=True).fit("liml"), expected["LIML"])


@pytest.mark.parametrize(
    ("stream", "progress", "is_shown"),
    [
        (Terminal, None, True),
        (Notebook, None, True),
        (io.StringIO, None, False),
        (Terminal, False, False),
        (io.StringIO, True, True),
    ],
)
def test_a_long_fit_shows_progress(data, monkeypatch, stream, progress, is_shown):
    monkeypatch.setattr("fastiv._progress.DELAY", 0.0)
    monkeypatch.setattr("fastiv._progress.INTERVAL", 0.01)
    monkeypatch.setattr(sys, "stderr", stream())
    solve = iv.LIML._solve

    def slowly(*arguments):
        for _ in range(500 if is_shown else 10):
            if "LIML" not in sys.stderr.getvalue():
                time.sleep(0.01)
        return solve(*arguments)

    monkeypatch.setattr(iv.LIML, "_solve", slowly)
    iv.Model(FORMULA, data, progress=progress).fit("liml")
    assert ("LIML: working [00:0" in sys.stderr.getvalue()) == is_shown
    assert sys.stderr.getvalue().endswith("\r") == is_shown  # the line is wiped
