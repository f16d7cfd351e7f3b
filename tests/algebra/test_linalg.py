"""A LAPACK routine that fails leaves plausible numbers behind, which must not be returned."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from fastiv._algebra import linalg
from fastiv._algebra.clusters import blocks


def with_a_zero_pivot(size):
    return np.diag(np.arange(size, dtype=float))


@pytest.mark.parametrize("solver", [linalg.solve, linalg.solve_upper, linalg.least_squares])
def test_singular_equations_are_refused(solver):
    with pytest.raises(iv.IdentificationError, match="singular"):
        solver(with_a_zero_pivot(3), np.ones(3))


def test_a_singular_triangle_has_no_inverse():
    assert not np.isfinite(linalg.triangular_inverse(with_a_zero_pivot(3))).all()
    with pytest.raises(iv.IdentificationError, match="singular"):
        linalg.triangular_inverse(with_a_zero_pivot(300))


def test_a_checked_solution_tells_singular_from_ill_conditioned():
    solution, condition = linalg.solve_checked(np.ones((2, 2)), np.ones(2))
    assert np.isnan(solution).all() and condition == np.inf
    solution, condition = linalg.solve_checked(np.array([[1, 1], [1, 1 + 2.0**-52]]), np.ones(2))
    assert list(solution) == [1, 0] and 1e15 < condition < np.inf


@pytest.mark.parametrize("diagonal", [[1, np.nan], [1, 2, np.nan], [1, np.nan, 2], [1, 2, np.inf]])
def test_no_eigenvalue_of_what_is_not_finite(diagonal):
    with pytest.raises(iv.SolverError):
        linalg.smallest_eigenvalue(np.diag(diagonal))


def test_eigenvalues_that_do_not_converge(data, monkeypatch):
    model = iv.Model("y ~ [x0 ~ z0 + z1]", data)
    monkeypatch.setattr(linalg.lapack, "dsyev", lambda matrix, _: (matrix.diagonal(), None, 1))
    with pytest.raises(iv.SolverError):
        model.fit("hlim")


@pytest.mark.parametrize("count", [3, 300], ids=["by NumPy", "in kernels"])
@pytest.mark.parametrize("height", [1, 5])
def test_functions_of_blocks(count, height):
    rng = np.random.default_rng(0)
    roots, values = rng.normal(size=(2, count, height, 7))
    shares = rng.uniform(0, 0.95, (count, 1, 1))  # on both sides of the series' limit
    P = shares * (roots @ roots.mT) / np.square(roots).sum(axis=(1, 2), keepdims=True)
    wanted = np.linalg.solve(np.eye(height) - P, values)
    assert_allclose(blocks.inverse_times(P, values), wanted, atol=1e-11)
    half = blocks.inverse_root_times(P, values)
    assert_allclose(blocks.inverse_root_times(P, half), wanted, atol=1e-11)
