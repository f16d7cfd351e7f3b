"""The vector type and the algebra on it, compiled and as the plain Python of a run without JIT."""

import inspect

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fastiv._algebra import linalg
from fastiv._algebra.space.projection import Onto
from fastiv._equation.batch_bases import LaneBases
from fastiv.kernels import batch, lanes
from fastiv.kernels.lanes import (
    WIDTH,
    any_lane,
    corner,
    full,
    gathered,
    packed,
    shared,
    sqrt,
    where,
)


def every_operation(samples, matrix, room, out):
    found = False
    for g in range(2):
        A, M, R, B = gathered(samples, g), shared(matrix), packed(room), gathered(out, g)
        x, y = A[0, 1], corner(A.T, 2, 0)[0, 1]
        R[1, 2] = (x + 1) * (2.0 - y) / M[1, 0]
        R[1, 2] += full(0.5)
        B[0, 0], B[0, 1], B[0, 2] = R.T[2, 1], sqrt(abs(-x)), 7
        B[0, 3] = where((x < y) & ~(y > 1.0) | (x > 2), x, 0.25)
        found = found or any_lane(x > 99.0)
    return found


@pytest.mark.parametrize(
    "run", [every_operation, numba.njit(every_operation)], ids=["python", "llvm"]
)
def test_each_lane_is_its_own_sample(run):
    samples = np.random.default_rng(0).normal(size=(WIDTH + 1, 2, 3))  # the last group has one
    matrix, out = np.arange(1.0, 5).reshape(2, 2), np.empty((WIDTH + 1, 1, 4))
    assert not run(samples, matrix, lanes.zeros(2, 3), out)
    x, y = samples[:, 0, 1], samples[:, 1, 2]
    chosen = np.where((x < y) & (y <= 1) | (x > 2), x, 0.25)
    wanted = (x + 1) * (2 - y) / 3 + 0.5, np.sqrt(abs(x)), 7 + 0 * x, chosen
    assert_allclose(out[:, 0].T, wanted, rtol=1e-14)
    samples[-1, 0, 1] = 100.0
    assert run(samples, matrix, lanes.zeros(2, 3), out)


def test_vectors_are_aligned():
    assert {lanes.empty(size, 3).ctypes.data % 64 for size in range(1, 30)} == {0}


@pytest.fixture(params=["python", "llvm"])
def mode(request, monkeypatch):
    for name, each in vars(batch).items() if request.param == "python" else ():
        if inspect.isfunction(each):
            monkeypatch.setattr(batch, name, inspect.unwrap(each))


@pytest.mark.parametrize(("n", "p", "l"), [(3, 1, 0), (9, 2, 1), (23, 7, 2), (41, 10, 3)])
def test_bases(mode, n, p, l):
    rng = np.random.default_rng(0)
    S, roots = rng.normal(3, 1, (WIDTH + 1, n, p)), rng.uniform(1, 2, (WIDTH + 1, n))
    S[..., : min(l, 1)], a = 1.0, rng.normal(size=(WIDTH + 1, n))
    bases = LaneBases(S, roots, l > 0, l)
    Q = np.linalg.qr(S * roots[..., None])[0]
    Pt = Q[..., l:] @ Q[..., l:].mT
    assert_allclose(np.abs(bases.array(p)), np.abs(Q), atol=1e-12)
    assert_allclose(bases.leverages(Onto.INSTRUMENTS), Pt.diagonal(axis1=1, axis2=2), atol=1e-12)
    assert_allclose(bases.times(bases.cross(a)), np.matvec(Q @ Q.mT, a), atol=1e-12)
    assert_allclose(bases.all_pairs(a, Onto.INSTRUMENTS), np.vecdot(a, np.matvec(Pt**2, a)))
    first = LaneBases(S[:1], roots[:1], l > 0, l)
    first.is_fixed = True
    assert_allclose(first.all_pairs(a, Onto.INSTRUMENTS), np.vecdot(a, a @ Pt[0] ** 2))


@pytest.mark.parametrize("size", [1, 2, 5])
def test_small_systems(mode, size):
    equations = np.random.default_rng(0).normal(size=(WIDTH + 2, size, size + 1))
    equations[0, 0, 0] *= size == 1  # which takes a pivot
    a, inverses = linalg.null_direction(equations)
    assert_allclose(np.matvec(equations, a), 0, atol=1e-12)
    assert_allclose(inverses, np.linalg.inv(equations[..., :-1]), atol=1e-12)
    R, inverses = linalg.factors(equations @ equations.mT)
    assert_allclose(R, np.linalg.cholesky(equations @ equations.mT).mT, atol=1e-12)
    assert_allclose(inverses, np.linalg.inv(R), atol=1e-11)


def test_a_broken_sample_spoils_no_bit_of_another():
    S = np.random.default_rng(0).normal(size=(WIDTH, 30, 5))
    alone = LaneBases(S[-1:], np.ones((1, 30)), False, 1)
    S[0, 3, 2], S[1, :, 4] = np.nan, S[1, :, 3]
    together = LaneBases(S, np.ones((1, 30)), False, 1)
    assert_array_equal(np.isnan(together.condition), np.arange(WIDTH) < 2)
    assert_array_equal(together.array(5)[-1], alone.array(5)[0])
