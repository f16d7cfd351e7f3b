"""Local parents, a user's own penalty, GEL's multipliers and the averaging criterion's matrices."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests.cases import CASES, DATA
from tests.naive import linear

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")


def with_two_minima():
    """A model, and the coefficient of a local minimum of its CUE that is not the global one."""
    for r in range(200):
        model = iv.designs.HMLNLinear(2, 15, n=100)(np.random.default_rng([5, r]))
        best, local = model.fit("cue"), model.fit(iv.CUE(start=1.0))
        if local.converged and local.details.objective > best.details.objective + 0.1:
            return model, local
    raise AssertionError


class TestStart:
    @pytest.mark.parametrize("kind", [iv.RCUE, iv.RCUE2, lambda **o: iv.RGEL(1, **o)])
    def test_the_parent_is_the_local_cue(self, kind):
        model, local = with_two_minima()
        found = model.fit(kind(start=1.0))
        assert_allclose(found.details.parent_params, local.params, rtol=1e-6)
        assert_allclose(found.std_errors, local.std_errors, rtol=1e-5)
        assert_allclose(model.fit(kind(c=0, start=1.0)).params, local.params, rtol=1e-6)
        assert not np.allclose(found.params, model.fit(kind()).params, rtol=1e-2)

    @pytest.mark.parametrize("kind", [iv.RCUE, iv.RCUE2, iv.RGEL])
    @pytest.mark.parametrize("feature", ["weights", "one-way clusters", "MomentModel"])
    def test_a_start_near_the_global_minimum_changes_nothing(self, kind, feature):
        model = CASES[feature].model
        plain = model.fit(kind())
        assert_allclose(model.fit(kind(start=plain.params)).params, plain.params, rtol=1e-6)

    @pytest.mark.parametrize(("start", "cause"), [(np.nan, "start"), ([1, 2], "and has 2")])
    def test_bad_starts(self, start, cause):
        with pytest.raises(iv.InputError, match=cause):
            CASES["weights"].model.fit(iv.RCUE(start=start))


def cubic(b):
    return 40 * (b - 1) ** 3


class TestOwnPenalty:
    @pytest.mark.parametrize("feature", ["weights", "HAC", "chunks", "MomentModel"])
    def test_the_identity_is_the_ridge(self, feature):
        own, ridge = (CASES[feature].model.fit(iv.RCUE2(5, p)) for p in (lambda b: b, "ridge"))
        assert_allclose(own.params, ridge.params, rtol=1e-8)

    def test_it_solves_the_equation(self):
        case = CASES["sparse input"]
        (y, X, Z, W), result = case.arrays(), case.model.fit(iv.RCUE2(3, cubic))
        R, Z, n = np.c_[X, W], np.c_[W, Z], len(y)
        e = y - R @ result.details.parent_params
        omega = (Z.T * e**2) @ Z / n
        D = -(Z.T * (1 - e * (Z @ np.linalg.solve(omega, Z.T @ e / n)))) @ R / n
        b = result.params.to_numpy()
        assert_allclose(
            D.T @ np.linalg.solve(omega, Z.T @ (y - R @ b) / n), -3 / n * cubic(b), 1e-6
        )
        assert result.converged and pickle.loads(pickle.dumps(result)).estimator.penalty is cubic

    def test_a_wrong_length(self):
        with pytest.raises(iv.InputError, match="each of the 3 coefficients, not 1"):
            CASES["weights"].model.fit(iv.RCUE2(penalty=lambda b: b[0]))

    def test_values_that_are_not_finite(self):
        with pytest.raises(iv.InputError, match="penalty must be finite"):
            CASES["weights"].model.fit(iv.RCUE2(penalty=lambda b: b * np.nan))

    def test_a_forgotten_return(self):
        with pytest.raises(iv.InputError, match="not NoneType"):
            CASES["weights"].model.fit(iv.RCUE2(penalty=lambda b: None))

    def test_the_label_names_the_function(self):
        assert str(iv.RCUE2(3, cubic)) == "RCUE2(c=3, penalty=cubic)"


@pytest.mark.parametrize("gamma", [-1, 0, -0.5, 1])
@pytest.mark.parametrize(
    "feature",
    ["weights", "one-way clusters", "HAC", "absorbed effects", "sparse input", "MomentModel"],
)
def test_multipliers_solve_the_inner_problem(gamma, feature):
    case = CASES[feature]
    result = case.model.fit(iv.GEL(gamma))
    q = case.moment_problem.q(result.params.to_numpy())
    v = q @ result.details.multipliers
    slopes = np.exp(v) if gamma == 0 else (1 + gamma * v) ** (1 / gamma)
    assert_allclose(slopes @ q / np.abs(q).sum(axis=0), 0, atol=1e-8)
    assert np.abs(v).max() > 1e-3


def test_who_has_multipliers():
    model = CASES["weights"].model
    model.fit("rgel").details.multipliers[:] = 0  # which must not reach later fits
    assert_allclose(model.fit("rgel").details.multipliers, model.fit("el").details.multipliers)
    assert [model.fit(name).details.multipliers for name in ("gmm", "din")] == [None, None]


@pytest.mark.parametrize("family", ["2sls", "liml", "b2sls"])
def test_the_matrices_of_the_averaging_criterion(family):
    names = [f"z{j}" for j in range(5)]
    model = iv.Model(f"y ~ w0 + [x0 ~ {' + '.join(names)}]", DATA)
    details = model.fit(iv.Averaged(family, "U", blocks=[2, 1, 2])).details
    W, N = np.c_[np.ones(len(DATA)), DATA.w0], len(DATA) - 2
    P = [
        linear.projection(np.c_[W, DATA[names[:size]]]) - linear.projection(W) for size in (2, 3, 5)
    ]
    x = DATA.x0 * N / (DATA.x0 @ P[-1] @ DATA.x0)
    U = [[x @ (P[-1] - P[max(g, h)]) @ x for h in range(3)] for g in range(3)]
    assert_allclose(details.omitted_fit, U, atol=1e-9)
    assert_allclose(details.gamma, [[np.trace(a @ b) for a in P] for b in P])

    def without_constant(w):
        return w @ details.criterion_matrix @ w + details.criterion_vector @ w

    values = np.array([without_constant(w) for w in (*np.eye(3), details.weights)])
    gaps = N * np.append(details.scores, details.criterion) - values
    assert_allclose(gaps, gaps[0], rtol=1e-8)
