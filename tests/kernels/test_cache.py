"""The disk cache never gives stale or damaged code, and never stops a kernel."""

import contextlib
import errno
import importlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import filelock
import numba
import numpy as np
import pytest
from numba.core import caching

from fastiv import kernels

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")

SOURCES = {
    "__init__": "",
    "constants": "STEP = 1\n",
    "callee": """
from toy_kernels.compile import kernel
from toy_kernels.constants import STEP
@kernel
def advance(x: int) -> int:
    return x + STEP
""",
    "caller": """
from toy_kernels.callee import advance
from toy_kernels.compile import kernel
@kernel
def tenfold(x: int) -> int:
    return 10 * advance(x)
""",
}


class Install:
    """A package of two kernels, around a copy of the real decorator."""

    def __init__(self, folder):
        self.folder, self.cache = folder, folder / "__pycache__"
        folder.mkdir()
        for name, text in SOURCES.items():
            (folder / f"{name}.py").write_text(text)
        for name in ("compile", "cache"):
            shutil.copy(Path(kernels.__file__).with_name(f"{name}.py"), folder)
            self.edit(name, "fastiv.kernels", "toy_kernels")

    def edit(self, name, old, new):
        path = self.folder / f"{name}.py"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def unload(self):
        for name in [name for name in sys.modules if name.startswith("toy_kernels")]:
            del sys.modules[name]

    def load(self):
        """The outer kernel, as a new process would find it."""
        self.unload()
        return importlib.import_module("toy_kernels.caller").tenfold

    def run(self, x=1):
        """The answer, and whether its code came from the cache."""
        tenfold = self.load()
        return tenfold(x), bool(tenfold.stats.cache_hits)


@pytest.fixture
def install(tmp_path, monkeypatch):
    install = Install(tmp_path / "toy_kernels")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    assert install.run() == (20, False)
    yield install
    install.unload()


def no_space(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    "change", [("callee", "x + STEP", "x + 2 * STEP"), ("constants", "1", "2")]
)
def test_a_change_in_another_file_is_noticed(install, change):
    install.edit(*change)
    assert [install.run(), install.run()] == [(30, False), (30, True)]


def test_a_process_that_outlives_an_upgrade_leaves_no_old_code(install):
    old = install.load()
    install.edit("constants", "1", "2")
    assert old(1.0) == 20
    assert install.run(1.0) == (30, False)


def test_old_files_are_deleted_and_those_of_others_are_not(install):
    (install.cache / "other.function-1.py311.nbi").touch()
    count = len(list(install.cache.iterdir()))
    install.edit("caller", "@kernel", "\n@kernel")  # Numba names its files by the line
    install.run()
    assert len(list(install.cache.iterdir())) == count
    assert (install.cache / "other.function-1.py311.nbi").exists()


def with_one_bit_flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda content: content[:-9], lambda content: content[::-1]],
    ids=["empty", "truncated", "garbage"],
)
def test_a_damaged_file_heals(install, pattern, damage):
    for path in install.cache.glob(pattern):
        path.write_bytes(damage(path.read_bytes()))
    assert [install.run(), install.run()] == [(20, False), (20, True)]


def test_damaged_machine_code_is_never_run(install):
    for path in install.cache.glob("*.nbc"):
        path.write_bytes(with_one_bit_flipped(path.read_bytes()))
    assert [install.run(), install.run()] == [(20, False), (20, True)]


def test_code_for_other_types_is_never_run(install):
    # As when two processes pick the same name for their data files.
    install.run(0.5)
    for_integers, for_floats = sorted(install.cache.glob("caller*.nbc"))
    shutil.copy(for_integers, for_floats)
    assert install.run(0.5) == (15.0, False)


def test_a_write_that_fails_half_way_revives_no_old_code(install, monkeypatch):
    install.edit("constants", "1", "2")
    with monkeypatch.context() as patch:
        patch.setattr(Path, "unlink", no_space)
        patch.setattr(caching.IndexDataCacheFile, "_save_data", no_space)
        assert install.run() == (30, False)
    assert install.run() == (30, False)


def test_a_damaged_cache_that_cannot_be_written(install, monkeypatch):
    for path in install.cache.glob("*.nbi"):
        path.write_bytes(b"")
    monkeypatch.setattr(os, "replace", no_space)
    assert install.run() == (20, False)


def test_a_folder_that_is_lost_after_the_import(install):
    tenfold = install.load()
    shutil.rmtree(install.cache)
    install.cache.touch()  # a file in its place stops even root
    assert tenfold(1) == 20


def test_new_file_times_change_nothing(install):
    for path in install.folder.rglob("*"):
        os.utime(path, (0, 0))
    assert install.run() == (20, True)


class TestReadOnlyFolders:
    """Permissions do not bind root, so the calls that would write are refused instead."""

    @pytest.fixture
    def freeze(self, install, tmp_path, monkeypatch):
        monkeypatch.setattr(caching.AppDirs, "user_cache_dir", str(tmp_path / "home"))
        frozen = []

        def refusing(function, place):
            def call(*arguments, **options):
                if any(map(Path(place(*arguments, **options)).is_relative_to, frozen)):
                    raise OSError(errno.EROFS, "Read-only file system")
                return function(*arguments, **options)

            return call

        probe = refusing(tempfile.TemporaryFile, lambda *_, dir="", **__: dir)
        monkeypatch.setattr(tempfile, "TemporaryFile", probe)
        monkeypatch.setattr(os, "replace", refusing(os.replace, lambda _, to: to))
        return frozen.append

    @pytest.fixture(params=["NUMBA_CACHE_DIR", "beside the package"])
    def shipped(self, request, install, freeze, tmp_path, monkeypatch):
        """A read-only folder that has the only copy of the code for integers."""
        folder = install.cache
        if request.param == "NUMBA_CACHE_DIR":
            shutil.rmtree(install.cache)
            monkeypatch.setattr(numba.config, "CACHE_DIR", str(folder := tmp_path / "shipped"))
            assert install.run() == (20, False)
        freeze(folder)
        return folder

    def test_what_one_lacks_is_stored_elsewhere(self, install, shipped):
        before = sorted(shipped.rglob("*"))
        runs = [install.run(), install.run(0.5), install.run(0.5), install.run()]
        assert runs == [(20, True), (15, False), (15, True), (20, True)]
        assert sorted(shipped.rglob("*")) == before

    def test_when_nothing_is_writable(self, install, shipped, freeze, tmp_path):
        freeze(tmp_path)
        runs = [install.run(), install.run(0.5), install.run(0.5)]
        assert runs == [(20, True), (15, False), (15, False)]
        tenfold = install.load()
        assert sys.modules["toy_kernels.cache"].is_ready(tenfold)

    def test_old_code_there_is_not_run(self, install, shipped):
        install.edit("constants", "1", "2")
        assert [install.run(), install.run()] == [(30, False), (30, True)]

    def test_damage_there_is_passed_over(self, install, shipped):
        for path in shipped.rglob("*.nbi"):
            path.write_bytes(b"")
        assert [install.run(), install.run()] == [(20, False), (20, True)]


@pytest.mark.parametrize(("can_delete", "waits"), [(True, 1), (False, 2)])
@pytest.mark.parametrize("kind", [filelock.FileLock, filelock.SoftFileLock], ids=["flock", "file"])
def test_a_lock_that_is_never_freed(install, monkeypatch, kind, can_delete, waits):
    timeouts = []

    class Counting(kind):
        def acquire(self, *arguments, **options):
            try:
                return super().acquire(*arguments, **options)
            except filelock.Timeout:
                timeouts.append(self)
                raise

    (install.cache / "fastiv.lock").unlink(missing_ok=True)
    with kind(install.cache / "fastiv.lock"), monkeypatch.context() as patch:
        patch.setattr(filelock, "FileLock", Counting)
        if not can_delete:
            patch.setattr(os, "unlink", no_space)
        for x in (1.0, 1j):  # two processes, each of which compiles two kernels
            tenfold = install.load()
            sys.modules["toy_kernels.cache"].LONGEST_WAIT = 0.01
            assert tenfold(x) == 10 * (x + 1)
    assert len(timeouts) == waits


def test_a_numba_with_other_private_names_caches_nothing(install, monkeypatch):
    monkeypatch.delattr(caching.IndexDataCacheFile, "flush")
    assert [install.run(), install.run()] == [(20, False), (20, False)]


def test_processes_that_start_together_compile_once(install):
    shutil.rmtree(install.cache)
    script = """
import sys
from toy_kernels.caller import tenfold
print(flush=True)
sys.stdin.read()
print(tenfold(1), len(tenfold.stats.cache_misses))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": ""}
    options = {"cwd": install.folder.parent, "env": environment, "text": True}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with contextlib.ExitStack() as stack:
        workers = [
            stack.enter_context(
                subprocess.Popen([sys.executable, "-c", script], **options, **pipes)
            )
            for _ in range(2)
        ]
        for worker in workers:
            worker.stdout.readline()
        for worker in workers:
            worker.stdin.close()
        assert sorted(worker.stdout.read() for worker in workers) == ["20 0\n", "20 1\n"]


class TestSmallKernels:
    @pytest.fixture
    def small(self, install):
        install.edit("caller", "import kernel", "import small_kernel as kernel")
        install.edit("callee", "import kernel", "import small_kernel as kernel")
        return install

    @staticmethod
    def is_compiled(kernel):
        return bool(kernel.__wrapped__.signatures)

    def test_one_is_compiled_once_it_is_called_often(self, small):
        tenfold = small.load()
        assert {tenfold(1) for _ in range(64)} == {20} and not self.is_compiled(tenfold)
        assert tenfold(1) == 20 and self.is_compiled(tenfold)
        again = small.load()
        assert again(1) == 20 and again.__wrapped__.stats.cache_hits

    @pytest.mark.parametrize("shape", [(129, 129), (100_000,), (50_000, 2)])
    def test_large_input_is_never_interpreted(self, small, shape):
        tenfold = small.load()
        assert (tenfold(np.ones((64, 64))) == 20).all() and not self.is_compiled(tenfold)
        assert (tenfold(np.ones(shape)) == 20).all() and self.is_compiled(tenfold)

    def test_only_the_slow_one_is_compiled(self, small):
        small.edit("callee", "    return", "    for _ in range(10**6):\n        x = +x\n    return")
        tenfold = small.load()
        sys.modules["toy_kernels.compile"].MOST_SECONDS = 0.01
        assert [tenfold(1) for _ in range(3)] == [20] * 3
        assert self.is_compiled(sys.modules["toy_kernels.callee"].advance)
        assert not self.is_compiled(tenfold)

    def test_numbers_behave_as_when_compiled(self, small):
        small.edit("callee", "x + STEP", "STEP / x")
        found = small.load()(0.0)
        assert found == np.inf and type(found) is float
