"""The two weight solvers against each other, against brute force, and when cvxpy fails."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests import support
from tests.naive import averaging

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.WeakInstrumentsWarning")

# Every distinct constrained program. The rule does not govern the first four.
PROGRAMS = [
    *((family, name, "ridge") for family in ("2sls", "b2sls") for name in ("C", "P")),
    *(("2sls", "Ps", rule) for rule in ("ridge", "exact")),
    *(("liml", name, rule) for name in ("C", "P") for rule in ("ridge", "exact")),
]


def random_problem(seed, models):
    """Return a model, its blocks and its slow counterpart, from irrelevant to strong."""
    rng = np.random.default_rng([seed, models])
    d = int(rng.integers(1, 3))
    blocks = rng.integers(1, 4 if models < 20 and rng.random() < 0.5 else 2, models)
    blocks[0] += d - 1
    m = int(blocks.sum())
    data = averaging.draw(
        seed,
        n=2 * m + 40,
        m=m,
        d=d,
        strength=rng.choice([0.02, 0.1, 0.3, 1.0, 5.0]),
        rho=rng.choice([0.1, 0.5, 0.9]),
        shape=rng.choice(["falling", "flat", "rising"]),
    )
    X, Z = data.filter(like="x"), data.filter(like="z")
    model = iv.Model.from_arrays(data.y, X, Z, data[support.CONTROLS])
    return model, blocks, averaging.Nested(support.naive_problem(data, X, Z), blocks.cumsum())


def assert_feasible(w, name):
    assert abs(w.sum() - 1) <= 1e-12
    assert (-1 if name == "C" else 0) - 1e-12 <= w.min() <= w.max() <= 1 + 1e-12


@pytest.mark.parametrize("models", [2, 5, 12, 30, 60])
@pytest.mark.parametrize("seed", range(6))
def test_cvxpy_agrees_with_the_compiled_solver(seed, models):
    model, blocks, _ = random_problem(seed, models)
    for program in PROGRAMS:
        found, wanted = (
            model.fit(iv.Averaged(*program, solver, blocks=blocks)).details
            for solver in ("cvxpy", "compiled")
        )
        assert_allclose(found.weights, wanted.weights, rtol=0, atol=1e-6, err_msg=str(program))
        assert found.fallback == wanted.fallback
        assert found.ridge == pytest.approx(wanted.ridge, rel=1e-8, abs=0)
        assert_feasible(found.weights, program[1])


@pytest.mark.parametrize(("family", "name"), [("2sls", "Ps"), ("liml", "P"), ("fuller", "P")])
def test_exact_finds_the_global_minimum(family, name):
    convex = []
    for seed in range(40):
        model, blocks, nested = random_problem(seed, 3 + seed % 5)
        S = nested.criterion(family, simple=True)
        found = model.fit(iv.Averaged(family, name, "exact", "compiled", blocks=blocks)).details
        best = averaging.search_faces(S.A, S.f, (0,))
        assert_allclose(found.weights, best, rtol=0, atol=1e-8, err_msg=f"seed {seed}")
        convex.append(S.convex)
    # Only the others can trap a local search.
    assert 5 <= sum(convex) <= 30


@pytest.mark.parametrize("models", [9, 25, 60])
@pytest.mark.parametrize("seed", range(6, 12))
def test_compiled_weights_meet_the_first_order_conditions(seed, models):
    """With too many faces to search: no transfer of weight between two models may pay."""
    model, blocks, nested = random_problem(seed, models)
    for family, name, rule in PROGRAMS:
        S = nested.criterion(family, simple=name == "Ps")
        found = model.fit(iv.Averaged(family, name, rule, "compiled", blocks=blocks)).details
        governed = family == "liml" or name == "Ps"
        ridge = S.ridge if governed and rule == "ridge" else 0.0
        assert found.ridge == pytest.approx(ridge, rel=1e-8, abs=0)
        assert found.fallback == (governed and rule == "exact" and name == "C" and not S.convex)
        w, lower = found.weights, -1 if name == "C" and not found.fallback else 0
        assert_feasible(w, name if lower else "P")
        slope = (2 * (S.A @ w + ridge * w) + S.f) / np.abs(S.A).max()
        assert slope[w > lower + 1e-10].max() <= slope[w < 1 - 1e-10].min() + 1e-9


class TestFailure:
    @pytest.fixture(params=["raises", "does nothing", "stops early"])
    def broken(self, request, monkeypatch):
        import cvxpy

        real = cvxpy.Problem.solve

        def solve(self, *args, **options):
            if request.param == "raises":
                raise cvxpy.SolverError("the solver failed")
            if request.param == "stops early":
                # This leaves plausible numbers in the variables.
                real(self, solver="CLARABEL", max_iter=1)

        monkeypatch.setattr(cvxpy.Problem, "solve", solve)

    @pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
    @pytest.mark.parametrize("program", [(), ("2sls", "C"), ("2sls", "Ps", "exact", "cvxpy")])
    def test_it_is_an_error(self, broken, program):
        model = iv.Model(support.FORMULA, averaging.draw(1))
        with pytest.raises(iv.SolverError, match="cvxpy") as caught:
            model.fit(iv.Averaged(*program))
        assert isinstance(caught.value, RuntimeError)

    def test_the_compiled_solver_needs_no_cvxpy(self, monkeypatch):
        monkeypatch.setitem(sys.modules, "cvxpy", None)
        model, blocks, nested = random_problem(0, 4)
        for program in PROGRAMS:
            found = model.fit(iv.Averaged(*program, "compiled", blocks=blocks)).details.weights
            assert_allclose(found, nested.fit(*program).details["weights"], rtol=0, atol=1e-8)


def test_importing_the_package_does_not_import_cvxpy():
    code = "import sys, fastiv; fastiv.Averaged(); sys.exit('cvxpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
