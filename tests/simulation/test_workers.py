"""No bit of a study depends on its workers, and they leave the threads as they were."""

import functools
import os
import signal
import sys
import threading
import time
import types
from unittest import mock

import joblib
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from threadpoolctl import threadpool_info, threadpool_limits

import fastiv as iv
from fastiv import _machine, designs
from tests.simulation.common import (
    DESIGN,
    MIXED,
    SEED,  # noqa: F401 (a formula reads it)
    STOPS_AT_13,
    UNRELIABLE,
    assert_same_study,
    generator,
    run,
)


def blas_threads(model=None):
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def allow_two_blas_threads():
    # threadpoolctl ignores other threads for as long as the one that set a limit lives.
    setter = threading.Thread(target=threadpool_limits, args=(2, "blas"))
    setter.start()
    setter.join()


def presses_ctrl_c(caller, rng):
    """`DESIGN`, except that replication 60 signals the calling process."""
    if rng.bit_generator.state == generator(60).bit_generator.state:
        time.sleep(0.3)  # the caller collects by polling
        os.kill(caller, signal.SIGUSR1)
    return DESIGN(rng)


def process(model):
    return os.getpid()


def thread(model):
    return threading.get_native_id()


def ranges_of_a_long_loop(model=None):
    return len(_machine.split(lambda start, stop: None, 1000, 1e12))


@pytest.fixture(scope="module")
def serial_study():
    return run(UNRELIABLE, MIXED, reps=23)


@pytest.fixture(scope="module")
def loky_workers():
    """Settings that let the tests share one pair of workers, whose BLAS may use two threads."""
    yield {"backend": "loky", "inner_max_num_threads": 2}
    joblib.externals.loky.get_reusable_executor().shutdown()


@pytest.fixture(params=["threading", "multiprocessing", "loky"])
def backend(request, serial_study):
    """Two workers. The serial study comes first, so they find the kernels compiled."""
    name = request.param
    settings = request.getfixturevalue("loky_workers") if name == "loky" else {"backend": name}
    with threadpool_limits(2, "blas"), joblib.parallel_config(**settings):
        yield name


# Only the text of formulas names `center`, which is also built in, `CUT`, `bent`, `lock` and `P`.
SCRIPT = """
import functools, threading
import numpy as np, pandas as pd, fastiv as iv
CUT, POWER, P, lock = 0.3, 3, {}, threading.Lock()
def center(x):
    return x / 50
def bent(x):
    return x**POWER
def shifted(x):
    return x + P["shift"]
def frame(rng):
    z, w, v, e = rng.normal(size=(4, 60))
    return pd.DataFrame({"y": z + w + 2 * v + e, "x": z + v, "z": z, "w": w})
def helper(formula, rng):
    return iv.Model(formula, frame(rng))
def direct(rng):
    return iv.Model("y ~ I(w > CUT) + [center(x) ~ z]", frame(rng))
def seldom(rng):
    return helper("y ~ [x ~ %s(z)]" % ("be" + "nt" if rng.random() < 0.2 else "exp"), rng)
def sharing(rng):
    P["shift"] = rng.normal()
    return helper("y ~ 0 + [x ~ shifted(z)]", rng)
class Retrying:
    def __call__(self, rng):
        while True:
            try:
                return iv.Model("y ~ bent(w) + [x ~ z]", frame(rng))
            except Exception:
                pass
def own(model):
    data = frame(np.random.default_rng(0))
    return iv.Model("y ~ [I(x * POWER * CUT) ~ z]", data).fit("2sls")
def locked(rng):
    return helper("y ~ [I(x + lock.locked()) ~ z]", rng)
DESIGNS = [direct, seldom, sharing, Retrying(), functools.partial(helper, "y ~ [center(x) ~ z]")]
"""


@pytest.fixture
def notebook(monkeypatch):
    """`SCRIPT` as the main module, which has no file that a worker could import."""
    module = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", module)
    exec(SCRIPT, vars(module))
    return module


def made_by_a_factory():
    return lambda rng: iv.Model(
        "y ~ [I(x * SEED) ~ z]", pd.DataFrame(normals(rng), columns=[*"yxz"])
    )


def normals(source):
    return source.normal(size=(50, 3)) @ [[1, 1, 1], [2, 1, 0], [1, 0, 0]]


def with_own_randomness(kind):
    """A design and an estimator, of which one draws from a freshly seeded source of its own."""
    own, stored = np.random.default_rng(5), iter(range(1000))
    np.random.seed(5)  # noqa: NPY002

    def design(rng):
        sources = {"generator": own, "global": np.random, "verdicts": own}
        source = generator(next(stored)) if kind == "iterator" else sources.get(kind, rng)
        return iv.Model.from_arrays(*normals(source).T)

    functions = {
        "estimator": lambda model: model.fit("2sls").params.iloc[0] + own.normal(),
        "verdicts": lambda model: float(model.fit("2sls").params.iloc[0] > 0.8),
    }
    return design, {"it": functions.get(kind, "2sls")}


class TestWhatWorkersLack:
    @pytest.fixture(autouse=True)
    def processes(self, loky_workers):
        with joblib.parallel_config(**loky_workers):
            yield

    def test_the_names_that_only_a_formula_has(self, notebook):
        estimators = ["2sls", notebook.own]
        studies = run(notebook.DESIGNS, estimators, reps=12, n_jobs=2)
        for study, alone in zip(studies, run(notebook.DESIGNS, estimators, reps=12), strict=True):
            assert study.failures.empty
            assert_same_study(study, alone)
        assert studies[0].estimates["2sls"].median() > 25  # the script's `center`

    def test_they_still_do_the_work(self, notebook):
        seen = run(notebook.direct, [process], n_jobs=2).estimates
        assert (seen["process"] != os.getpid()).all()

    def test_they_get_the_values_of_this_run(self, notebook):
        for notebook.CUT in (-1.0, 1.0):
            assert_same_study(run(notebook.direct, n_jobs=2), run(notebook.direct))

    def test_the_globals_of_code_in_no_module(self):
        exec(SCRIPT, names := {})
        assert_same_study(run(names["direct"], n_jobs=2), run(names["direct"]))

    def test_the_globals_of_a_closure_from_another_module(self):
        design = functools.partial(made_by_a_factory())
        study = run(design, n_jobs=2)
        assert study.failures.empty
        assert_same_study(study, run(design))

    def test_a_name_that_cannot_be_sent(self, notebook):
        with pytest.warns(iv.InputWarning, match="'lock', which cannot be pickled"):
            study = run(notebook.locked, n_jobs=2)
        assert study.failures.empty
        assert_same_study(study, run(notebook.locked))

    @pytest.mark.parametrize("kind", ["generator", "global", "iterator", "estimator", "verdicts"])
    def test_randomness_of_its_own(self, kind):
        expected = run(*with_own_randomness(kind), reps=30)
        with pytest.warns(iv.InputWarning, match="generator or a state of its own") as said:
            study = run(*with_own_randomness(kind), reps=30, n_jobs=2, batch_size=3)
        assert_same_study(study, expected)
        assert len(said) == 1 and not study.interrupted

    def test_the_other_designs_keep_their_workers(self):
        with pytest.warns(iv.InputWarning, match="without workers"):
            studies = run([with_own_randomness("generator")[0], DESIGN], [process], n_jobs=2)
        is_here = [(study.estimates["process"] == os.getpid()).tolist() for study in studies]
        assert is_here == [[True] * 6, [False] * 6]

    def test_seeding_another_generator_from_the_given_one_is_sound(self):
        def design(rng):
            np.random.seed(rng.integers(2**32))  # noqa: NPY002
            return iv.Model.from_arrays(*normals(np.random).T)

        assert_same_study(run(design, n_jobs=2), run(design))


# Python warns when a process with threads forks, and a test runner has threads.
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
class TestWorkers:
    @pytest.mark.parametrize("batch_size", [1, 5, 23, 1000])
    def test_the_batch_size_changes_no_bit(self, batch_size, serial_study):
        assert_same_study(run(UNRELIABLE, MIXED, reps=23, batch_size=batch_size), serial_study)

    def test_the_sequential_backend_changes_no_bit(self, serial_study):
        with joblib.parallel_config(backend="sequential"):
            assert_same_study(run(UNRELIABLE, MIXED, reps=23, n_jobs=2), serial_study)

    @pytest.mark.parametrize("batch_size", [None, 3])
    def test_the_backend_changes_no_bit(self, backend, batch_size, serial_study):
        study = run(UNRELIABLE, MIXED, reps=23, n_jobs=2, batch_size=batch_size)
        assert_same_study(study, serial_study)

    def test_three_workers_change_no_bit(self, serial_study):
        with joblib.parallel_config(backend="threading"):
            assert_same_study(run(UNRELIABLE, MIXED, reps=23, n_jobs=3), serial_study)

    def test_the_default_is_the_calling_thread(self):
        assert (run(estimators=[thread]).estimates["thread"] == threading.get_native_id()).all()

    @pytest.mark.slow
    def test_workers_use_one_thread_and_restore_the_rest(self, backend):
        def allowed():
            calls = [joblib.delayed(blas_threads)()] * 4
            # With other settings than the engine's, joblib would start new workers.
            return {blas_threads(), *joblib.Parallel(2, max_nbytes=None)(calls)}

        assert 2 in (before := allowed())
        probes = [blas_threads, ranges_of_a_long_loop, process, thread]
        seen = run(estimators=probes, n_jobs=2, batch_size=1).estimates
        assert (seen[["blas_threads", "ranges_of_a_long_loop"]] == 1).all(axis=None)
        assert (seen["thread"] != threading.get_native_id()).all()
        assert ((seen["process"] == os.getpid()) == (backend == "threading")).all()
        assert allowed() == before

    def test_the_calling_process_gets_its_threads_back_however_the_run_ends(self):
        with threadpool_limits(2, "blas"):
            seen = run(estimators=[blas_threads, ranges_of_a_long_loop]).estimates
            assert (seen == 1).all(axis=None)
            assert (blas_threads(), ranges_of_a_long_loop()) == (2, 2)
            with pytest.warns(iv.InterruptedWarning):
                run(STOPS_AT_13, reps=20)
            assert (blas_threads(), ranges_of_a_long_loop()) == (2, 2)
            with pytest.raises(iv.InputError):
                run(lambda rng: None)
            assert (blas_threads(), ranges_of_a_long_loop()) == (2, 2)

    def test_lambdas_and_calibrated_designs_reach_other_processes(self, loky_workers):
        calibrated = designs.Calibrated(DESIGN(generator(0)))
        grid = [calibrated, lambda rng: DESIGN(rng)]
        estimators = {"hful": "hful", "own": lambda model: model.fit("liml")}
        with joblib.parallel_config(**loky_workers):
            studies = run(grid, estimators, n_jobs=2, batch_size=2)
        for study, expected in zip(studies, run(grid, estimators), strict=True):
            assert study.failures.empty
            assert_same_study(study, expected)

    @pytest.mark.slow
    def test_an_interrupted_worker_gives_back_what_it_finished(self, backend):
        with pytest.warns(iv.InterruptedWarning):
            study = run(STOPS_AT_13, reps=40, n_jobs=2, batch_size=5)
        finished = study.estimates.index
        # Which other batches end first is a race; the one that was cut short must be there.
        assert {10, 11, 12} <= set(finished)
        assert not {13, 14} & set(finished)
        assert finished.is_monotonic_increasing
        assert_frame_equal(study.estimates, run(reps=40).estimates.loc[finished], check_exact=True)
        assert study.interrupted

    @pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="needs POSIX signals")
    @pytest.mark.parametrize("backend", ["threading", "multiprocessing"], indirect=True)
    def test_ctrl_c_in_the_caller_gives_back_what_workers_finished(self, backend):
        design = functools.partial(presses_ctrl_c, os.getpid())
        previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
        try:
            with pytest.warns(iv.InterruptedWarning):
                study = run(design, reps=100_000, n_jobs=2, batch_size=5)
        finally:
            signal.signal(signal.SIGUSR1, previous)
        assert_frame_equal(study.estimates[:20], run(reps=20).estimates, check_exact=True)

    @mock.patch.dict(os.environ)  # starting a cluster changes the caller's environment
    @pytest.mark.slow
    def test_a_dask_cluster_changes_no_bit(self, serial_study, tmp_path):
        distributed = pytest.importorskip("distributed")
        cluster = distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            # The scheduler still serves its status, by default on a port that may be taken.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path),
        )
        with cluster, distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
            assert_same_study(run(UNRELIABLE, MIXED, reps=23), serial_study)

            client.run(allow_two_blas_threads)
            seen = run(estimators=[process, blas_threads], reps=40, batch_size=1).estimates
            assert set(seen["process"]) <= set(client.run(os.getpid).values())
            assert (seen["blas_threads"] == 1).all()
            assert list(client.run(blas_threads).values()) == [2, 2]
