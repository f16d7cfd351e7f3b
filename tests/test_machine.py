"""Memory and thread limits. The control groups, schedulers and BLAS builds are stand-ins."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import joblib
import psutil
import pytest
from threadpoolctl import ThreadpoolController

from fastiv import _machine

GIB, PATIENCE = 2**30, 300
V1, V2 = "/sys/fs/cgroup/memory/{}memory.limit_in_bytes", "/sys/fs/cgroup/{}memory.max"


@pytest.fixture(autouse=True)
def clean_environment(monkeypatch):
    for name in list(os.environ):
        if name.startswith("SLURM_") or name.endswith("_THREADS"):
            monkeypatch.delenv(name)


@pytest.fixture
def gibibytes(monkeypatch):
    """The memory found on a machine of 64 GiB that has just these files."""

    def find(files):
        def read_text(path, **_):
            if path.as_posix() not in files:
                raise FileNotFoundError(path)
            return f"{files[path.as_posix()]}\n"

        with monkeypatch.context() as patch:
            patch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * GIB))
            patch.setattr(Path, "read_text", read_text)
            patch.delattr(os, "sysconf", raising=False)  # as on Windows
            return _machine.total_memory.__wrapped__() / GIB

    return find


@pytest.mark.parametrize(
    ("groups", "limits", "wanted"),
    [
        (None, {}, 64),
        (None, {V2.format(""): 2 * GIB}, 2),
        ("0::/", {V2.format(""): "max"}, 64),
        ("0::/a/b", {V2.format("a/b/"): 3 * GIB, V2.format("a/"): 5 * GIB}, 3),
        ("0::/a/b/c", {V2.format("a/b/c/"): "max", V2.format("a/"): 5 * GIB}, 5),
        ("0::/a", {V2.format("b/"): GIB, V2.format("a/"): 99 * GIB}, 64),
        ("0::/unit:name", {V2.format("unit:name/"): GIB}, 1),
        ("7:memory:/docker/abc", {V1.format(""): 4 * GIB}, 4),
        ("7:memory:/", {V1.format(""): 2**63 - 4096}, 64),
        ("3:cpu:/x\n2:blkio,memory:/job/step\n0::/y", {V1.format("job/"): 6 * GIB}, 6),
        ("nonsense", {V2.format(""): ""}, 64),
    ],
)
def test_control_groups(gibibytes, groups, limits, wanted):
    assert gibibytes(limits | ({"/proc/self/cgroup": groups} if groups else {})) == wanted


@pytest.mark.parametrize(
    ("granted", "wanted"),
    [
        ({"MEM_PER_NODE": "8192"}, 8),
        ({"MEM_PER_CPU": "2048", "CPUS_ON_NODE": "3"}, 6),
        ({"MEM_PER_NODE": "0", "MEM_PER_CPU": "2048", "CPUS_ON_NODE": "3"}, 64),  # the whole node
        ({"MEM_PER_CPU": "2048"}, 64),
        ({"MEM_PER_NODE": "plenty"}, 64),
    ],
)
def test_slurm(gibibytes, monkeypatch, granted, wanted):
    for name, value in granted.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert gibibytes({}) == wanted


@pytest.mark.parametrize("kind", ["RLIMIT_DATA", "RLIMIT_AS"])
@pytest.mark.parametrize(("soft", "wanted"), [(3 * GIB, 3), (99 * GIB, 64), (-1, 64)])
def test_ulimit(gibibytes, monkeypatch, kind, soft, wanted):
    resource = pytest.importorskip("resource")
    limits = {getattr(resource, kind): (soft, -1)}
    monkeypatch.setattr(resource, "getrlimit", lambda asked: limits.get(asked, (-1, -1)))
    assert gibibytes({}) == wanted


class Blas:
    """A library with three threads, whose setting is for the process or for each thread."""

    user_api, internal_api, prefix = "blas", "mock", "libmock"

    def __init__(self, is_per_thread):
        self.filepath = f"libmock{id(self)}"
        self.setting = threading.local() if is_per_thread else SimpleNamespace()

    @property
    def num_threads(self):
        return getattr(self.setting, "count", 3)

    def set_num_threads(self, count):
        self.setting.count = count

    def info(self, **_):
        names = "user_api", "internal_api", "prefix", "filepath", "num_threads"
        return {name: getattr(self, name) for name in names}


def install(monkeypatch, *per_thread):
    """Make these the only libraries. Returns a function that reads their settings."""
    controller = ThreadpoolController().select(prefix=[])
    controller.lib_controllers = [Blas(each) for each in per_thread]
    monkeypatch.setattr(_machine, "_blas", lambda: controller)
    return lambda *_: {pool.num_threads for pool in controller.lib_controllers}


@pytest.mark.parametrize("per_thread", [[True], [False], [True, False]], ids=str)
class TestBlasBuilds:
    def test_each_of_our_threads_has_one_blas_thread(self, monkeypatch, per_thread):
        settings = install(monkeypatch, *per_thread)
        assert _machine.split(settings, 100, 1e12) == [{1}] * 3
        assert settings() == {3}

    def test_a_worker_that_outlasts_the_first_thread(self, monkeypatch, per_thread):
        settings = install(monkeypatch, *per_thread)
        inside, leave = threading.Barrier(2), threading.Event()

        def work():
            with _machine.serial():
                during = settings()
                inside.wait(PATIENCE)
                leave.wait(PATIENCE)
            return during, settings()

        with ThreadPoolExecutor(1) as pool:
            with _machine.serial():
                worker = pool.submit(work)
                inside.wait(PATIENCE)
            leave.set()
        assert (*worker.result(), settings()) == ({1}, {3}, {3})

    def test_large_algebra_gets_the_threads_back(self, monkeypatch, per_thread):
        settings = install(monkeypatch, *per_thread)
        with _machine.one_blas_thread():
            with _machine.one_blas_thread.lifted(1e12):
                assert settings() == {3}
            assert settings() == {1}
        assert settings() == {3}


@pytest.mark.parametrize(
    ("variables", "wanted"),
    [
        ({}, 4),
        ({"VECLIB_MAXIMUM_THREADS": "1"}, 1),
        ({"OPENBLAS_NUM_THREADS": "3", "MKL_NUM_THREADS": "2"}, 2),
        ({"OMP_NUM_THREADS": "3,1"}, 3),
        ({"OMP_NUM_THREADS": "64"}, 4),
        ({"OMP_NUM_THREADS": "", "VECLIB_MAXIMUM_THREADS": "0"}, 4),
    ],
)
def test_threads_when_no_blas_is_known(monkeypatch, variables, wanted):
    install(monkeypatch)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 4)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert len(_machine.split(lambda start, stop: None, 100, 1e12)) == wanted


class TestLoops:
    @pytest.fixture(autouse=True)
    def three_threads(self, monkeypatch):
        install(monkeypatch, False)

    def test_when_no_thread_can_start(self, monkeypatch):
        monkeypatch.setattr(threading.Thread, "start", Mock(side_effect=RuntimeError))
        assert _machine.split(range, 9, 1e12) == [range(3), range(3, 6), range(6, 9)]

    @pytest.mark.parametrize("failing", [0, 3, 6])
    def test_an_error_reaches_the_caller_once_all_threads_have_ended(self, failing):
        before = threading.active_count()
        with pytest.raises(ZeroDivisionError):
            _machine.split(lambda start, stop: 1 / (start - failing), 9, 1e12)
        assert threading.active_count() <= before

    def test_each_job_runs_once(self):
        for _ in range(20):  # a race shows only where Python has no GIL
            calls = []
            _machine.map_range(calls.append, 20_000, 1e12)
            assert sorted(calls) == list(range(20_000))


def test_affinity_when_no_blas_is_known(monkeypatch):
    install(monkeypatch)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
    assert len(_machine.split(lambda start, stop: None, 100, 1e12)) == 1
