"""The scratch file: what it saves, who can read it, when it goes, and doing without it."""

import errno
import gc
import os
import stat
import subprocess
import sys
import tempfile

import pytest

import fastiv as iv
from tests.chunks.common import TOL, panel, recorded, split
from tests.support import assert_same_fit

FORMULA = "y ~ w + [x ~ C(judge) + z0] | worker + year"
SETS = iv.DonaldNewey(sets={"number": "z0", "both": "z0 + C(judge)"}, criterion="mallows")


class Source:
    """Yields a panel in two chunks, shuffled anew at each call if it is restless."""

    def __init__(self, is_restless=False):
        self.frame, self.calls, self.is_restless = panel(), 0, is_restless
        self.frame.loc[7, "worker"] = 900  # whose leverage is one

    def __call__(self):
        self.calls += 1
        shuffled = self.frame.sample(frac=1, random_state=self.calls)
        return split(shuffled if self.is_restless else self.frame, (300,))

    def check(self, model, estimators=("liml", "ujive"), formula=FORMULA):
        oracle = iv.Model(formula, self.frame)
        for each in estimators:
            (found, expected), _ = recorded(lambda e=each: (model.fit(e), oracle.fit(e)))
            assert_same_fit(found, expected, TOL, label=str(each))


@pytest.fixture
def files(monkeypatch):
    """The temporary files that are opened. Together they have room for ``files.room`` bytes."""

    class Files(list):
        room, used = float("inf"), 0

    class Limited:
        def __init__(self, **options):
            self.file = opener(**options)
            opened.append(self.file)

        def __getattr__(self, name):
            return getattr(self.file, name)

        def write(self, data):
            if opened.used >= opened.room:
                raise OSError(errno.ENOSPC, "No space left on device")
            count = self.file.write(data[: min(len(data), opened.room - opened.used)])
            opened.used += count
            return count

    opened, opener = Files(), tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", Limited)
    return opened


@pytest.mark.parametrize("formula", [FORMULA, "y ~ center(w) + [x ~ C(judge) + z0]"])
def test_the_source_is_called_once_so_its_order_may_change(formula):
    source = Source(is_restless=True)
    source.check(iv.Model.from_chunks(formula, source), ["liml", "ujive", "gmm", SETS], formula)
    assert source.calls == 1


def test_without_a_scratch_file_the_source_is_read_again(files):
    source = Source()
    source.check(iv.Model.from_chunks(FORMULA, source, scratch=False))
    assert source.calls > 2
    assert not files
    with pytest.raises(iv.InputError, match=r"changed.*scratch"):
        iv.Model.from_chunks(FORMULA, Source(is_restless=True), scratch=False)


@pytest.mark.skipif(os.name != "posix", reason="Other systems have other permissions.")
def test_it_is_private_nameless_and_closed_with_the_model(files, tmp_path):
    model = iv.Model.from_chunks(FORMULA, Source(), scratch=tmp_path)
    result = model.fit("liml")
    held = [os.fstat(each.fileno()) for each in files if not each.closed]
    assert {(stat.S_IMODE(each.st_mode), each.st_nlink) for each in held} == {(0o600, 0)}
    assert not list(tmp_path.iterdir())
    del model
    gc.collect()
    assert all(each.closed for each in files)
    assert result.nobs == 600


@pytest.mark.skipif(sys.platform != "linux", reason="It reads the process's descriptors.")
def test_nothing_is_left_after_a_kill(tmp_path):
    code = (
        "import sys, pandas as pd, fastiv as iv\n"
        "def chunks():\n"
        "    yield pd.DataFrame({'y': [1.0, 2.0], 'x': 1.0, 'z': 2.0, 'worker': 7})\n"
        "    print('stored', flush=True)\n"
        "    sys.stdin.read()\n"
        "iv.Model.from_chunks('y ~ [x ~ z] | worker', chunks, scratch=sys.argv[1])"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], **pipes) as child:
        assert child.stdout.readline() == b"stored\n"
        links = [each.path for each in os.scandir(f"/proc/{child.pid}/fd")]
        sizes = [os.stat(link).st_size for link in links if str(tmp_path) in os.readlink(link)]
        child.kill()
    assert sum(sizes) > 0
    assert child.returncode == -9
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("scratch", ["absent", "file", 3])
def test_a_bad_option_is_refused_before_reading(scratch, tmp_path):
    (tmp_path / "file").touch()
    source = Source()
    with pytest.raises(iv.InputError, match=r"scratch.*folder"):
        iv.Model.from_chunks(FORMULA, source, scratch=3 if scratch == 3 else tmp_path / scratch)
    assert not source.calls


@pytest.mark.parametrize("parts", [3, pytest.param(40, marks=pytest.mark.slow)])
def test_a_disk_that_fills_at_any_point(files, parts):
    source = Source()
    model = iv.Model.from_chunks(FORMULA, source)
    source.check(model)
    needed = files.used
    for part in range(parts):
        files.room, files.used = needed * part // parts, 0
        source.check(iv.Model.from_chunks(FORMULA, source))
        assert files.used == files.room


def test_labels_that_cannot_be_stored():
    class Name(str):
        __slots__ = ()

    source = Source()
    source.frame["worker"] = source.frame["worker"].map(lambda j: Name(f"w{j}")).astype(object)
    source.check(iv.Model.from_chunks(FORMULA, source), ["liml"])
