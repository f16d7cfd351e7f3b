"""A first fit need not wait for the compiler, and gives the bits that later fits give."""

import io
import os
import pickle
import subprocess
import sys
import time

import numba
import pytest

import fastiv as iv
from fastiv import _progress
from fastiv.kernels.compile import eagerly
from tests import datasets

pytestmark = [
    pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled"),
    pytest.mark.filterwarnings("ignore::fastiv.FastivWarning"),
]


def figures():
    found, data = [], datasets.synthetic()
    for options in ({}, {"clusters": "firm", "weights": "wt"}):
        model = iv.Model("y ~ w0 + w1 + [x0 ~ z0 + z1 + z2 + z3]", data, **options)
        for name in ("2sls", "liml", "fuller", "hful", "gmm", "rcue"):
            result = model.fit(name)
            found.append((result.params.tolist(), result.cov.to_numpy().tolist(), str(result)))
    return [*found, model.confidence_set("wild_ar").intervals, list(model.objective("cue", [0, 1]))]


def test_a_new_installation_compiles_little_and_gives_the_same_bits(tmp_path):
    script = (
        "import pickle, sys, fastiv.kernels.compile as c, tests.kernels.test_compiling as t;"
        "c.MOST_CALLS = c.MOST_SECONDS = 1e9;"
        "sys.stdout.buffer.write(pickle.dumps(t.figures()))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONWARNINGS": "ignore"}
    cold = subprocess.check_output(
        [sys.executable, "-c", script], cwd=datasets.ROOT, env=environment
    )
    with eagerly():
        assert pickle.loads(cold) == figures()
    compiled = {path.name.partition("-")[0] for path in tmp_path.rglob("*.nbi")}
    assert compiled == {"tiles.add_squares", "wild.fill_signs", "wild._scrambled"}


@pytest.mark.slow
def test_precompile_leaves_nothing_to_compile():
    command = [sys.executable, "-m", "tests.kernels.reach"]
    done = subprocess.run(command, cwd=datasets.ROOT, capture_output=True, text=True)
    assert (done.stdout, done.stderr, done.returncode) == ("", "", 0)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "patience", "lines"),
    [
        (Terminal, None, 0, 1),
        (Terminal, None, 60, 0),
        (Terminal, False, 0, 0),
        (io.StringIO, None, 0, 0),
    ],
    ids=["long", "short", "unwanted", "log file"],
)
def test_the_notice(stream, progress, patience, lines, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(_progress, "LONG_COMPILE", patience)
    monkeypatch.setattr(_progress._compile_notice, "is_given", False)
    monkeypatch.setattr(_progress._compile_notice, "seconds", 0.0)
    with _progress.showing("A fit", progress):
        for _ in range(2):

            def ours(x):
                return x + 1

            ours.__module__ = "fastiv.kernels.linalg"
            assert numba.njit(ours)(1) == 2
    time.sleep(0.05)  # another thread writes it
    assert sys.stderr.getvalue().count(_progress.NOTICE + "\n") == lines
