"""Ctrl-C while a kernel runs. The kernel sends the signal itself, so nothing depends on timing."""

import ctypes
import gc
import signal
import sys

import numba
import numpy as np
import pytest

import fastiv as iv
from fastiv import _machine
from fastiv.kernels.compile import kernel

if sys.platform == "win32" or numba.config.DISABLE_JIT:
    pytest.skip("needs compiled code and the C library's raise", allow_module_level=True)

send = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)(("raise", ctypes.CDLL(None)))
NOTHING, CTRL_C = 0, int(signal.SIGINT)

pytestmark = pytest.mark.filterwarnings("ignore:Cannot cache compiled function")


@pytest.fixture(autouse=True)
def handler():
    """A background job starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(autouse=True)
def no_collection():
    """Numba goes on with the exception set, which a finaliser that ran just then would report."""
    gc.disable()
    yield
    gc.enable()


def one_array(number: int) -> np.ndarray:
    send(number)
    return np.empty(1)


def array_and_number(number: int) -> tuple[np.ndarray, float]:
    send(number)
    return np.empty(1), 1.0


def three_arrays(number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    send(number)
    return np.empty(1), np.empty(2), np.empty(3)


@pytest.fixture(scope="module")
def signalling():
    compiled = kernel(three_arrays)
    assert list(map(len, compiled(NOTHING))) == [1, 2, 3]
    return compiled


@pytest.mark.parametrize("function", [one_array, array_and_number, three_arrays])
def test_on_the_first_call_and_on_later_ones(function):
    compiled = kernel(function)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            compiled(CTRL_C)
        compiled(NOTHING)


def test_another_handler_keeps_its_exception(signalling):
    signal.signal(signal.SIGINT, lambda *_: sys.exit(3))
    with pytest.raises(SystemExit, match="3"):
        signalling(CTRL_C)


@pytest.mark.parametrize("sender", [0, 1], ids=["the caller", "a worker"])
def test_through_our_threads(signalling, monkeypatch, sender):
    no_blas = _machine._blas().select(prefix=[])
    monkeypatch.setattr(_machine, "_blas", lambda: no_blas)
    monkeypatch.setattr("fastiv._limits.cores", lambda: 2)
    with pytest.raises(KeyboardInterrupt):
        _machine.split(lambda start, _: signalling(CTRL_C * (start == sender)), 2, 1e12)
    assert len(_machine.split(lambda start, stop: None, 2, 1e12)) == 2


@pytest.mark.parametrize("place", ["design", "fit"])
def test_a_simulation_stops_and_records_no_failure(signalling, data, place):
    model, numbers = iv.Model("y ~ [x0 ~ z0]", data), iter([NOTHING, NOTHING, CTRL_C])

    def reach(here, answer):
        signalling(next(numbers) if here == place else NOTHING)
        return answer

    with pytest.warns(iv.InterruptedWarning):
        study = iv.simulate(
            lambda _: reach("design", model), [lambda _: reach("fit", 1.0)], reps=9, seed=0
        )
    assert (len(study.estimates), len(study.failures)) == (2, 0)


def test_kernels_call_each_other_without_the_guard(signalling):
    assert numba.njit(lambda: len(signalling(NOTHING)[2]))() == 3
