"""The CUE is the global minimum, however weak the instruments and wherever it lies."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests.estimators.moments.common import DATA, TOL, each_dependence, model, problem
from tests.naive import moments as naive
from tests.support import assert_estimates, assert_same_fit

N = 400
# These designs are the ones whose coverage is poor.
poor_coverage = pytest.mark.filterwarnings("ignore::fastiv.VarianceWarning")


def linear(rng):
    """Hausman, Menzel, Lewis and Newey's linear design: concentration 8, 30 moments."""
    z, v, t = rng.normal(size=(3, N))
    x = np.sqrt(8 / N) * z + v
    Z = np.column_stack([z, z**2, z**3, z**4, z[:, None] * rng.integers(0, 2, (N, 25))])
    return x + 0.3 * v + np.sqrt(0.91) * t, x, Z, None


def clustered(rng):
    """Their clustered design: concentration 8, 50 clusters, 10 moments, clustered instruments."""
    labels = np.arange(N) // 8
    Z = np.sqrt(0.5) * (rng.normal(size=(50, 9))[labels] + rng.normal(size=(N, 9)))
    v = 0.5 * rng.normal(size=50)[labels] + np.sqrt(0.75) * rng.normal(size=N)
    x = np.sqrt(8 / N) * Z[:, 0] + v
    return x + 0.3 * v + np.sqrt(0.91) * rng.normal(size=N), x, Z, labels


def two_regressors(rng):
    _, x, Z, labels = clustered(rng)
    X = np.column_stack([x, np.sqrt(8 / N) * Z[:, 1] + rng.normal(size=N)])
    return 1.3 * X.sum(axis=1) + rng.normal(size=N), X, Z, labels


def draw(design, seed):
    y, X, Z, labels = design(np.random.default_rng(seed))
    return iv.Model.from_arrays(y, X, Z, clusters=labels), naive.Sphere(y, X, Z, labels)


@functools.cache
def brute_force(design, seed):
    return naive.Sphere(*design(np.random.default_rng(seed))).minimum()


def misses(design, seeds):
    """The samples whose CUE lies above the brute-force minimum, and by how much."""
    found = {}
    for seed in seeds:
        fast, sphere = draw(design, seed)
        result = fast.fit("cue")
        # Judge the coefficients, not the value that the search claims.
        value = sphere.at(result.params.to_numpy())
        assert result.converged, seed
        assert_allclose(result.details.objective, value, rtol=1e-8, err_msg=str(seed))
        if value > brute_force(design, seed) * (1 + 1e-9):
            found[seed] = value - brute_force(design, seed)
    return found


@poor_coverage
@pytest.mark.parametrize(
    ("design", "reps"), [(linear, 200), (clustered, 200), (two_regressors, 40)]
)
def test_never_above_brute_force(design, reps):
    assert misses(design, range(reps)) == {}


@poor_coverage
@pytest.mark.parametrize("design", [linear, clustered, two_regressors])
def test_never_above_brute_force_row_by_row(design, monkeypatch):
    monkeypatch.setattr("fastiv._estimators.moments.linear.PRECOMPUTE", 0)
    assert misses(design, range(40)) == {}


@poor_coverage
@pytest.mark.parametrize("design", [linear, clustered])
def test_a_start_asks_for_a_local_search(design):
    # This also shows that the samples are hard, and that brute force sees through them.
    stuck = 0
    for seed in range(60):
        fast, sphere = draw(design, seed)
        start = fast.fit("gmm").params.to_numpy()
        local = fast.fit(iv.CUE(start=start))
        value = sphere.at(local.params.to_numpy())
        assert value <= sphere.at(start)
        if value > brute_force(design, seed) + 0.01:
            stuck += 1
            again = fast.fit(iv.CUE(start=local.params.to_numpy()[:1]))
            assert_allclose(again.details.objective, value, rtol=1e-8)
            # The local solution must not be mistaken for the model's CUE afterwards.
            parent = fast.fit("rcue").details.parent_params
            assert sphere.at(parent) <= brute_force(design, seed) * (1 + 1e-9)
    assert stuck >= 2


@pytest.mark.parametrize(("name", "gamma"), [("el", -1), ("et", 0)])
def test_gel_is_never_above_its_own_profile(name, gamma):
    for seed in range(12):
        y, x, Z, labels = clustered(np.random.default_rng(seed))
        fast = iv.Model.from_arrays(y, x, Z, clusters=labels)
        p = naive.Problem.linear(y, x, Z, np.ones(N), clusters=[labels])
        result = fast.fit(name)
        value = p.LR(result.params.to_numpy(), gamma)
        assert_allclose(result.j_stat.statistic, value, rtol=1e-8)
        slopes = [fast.fit(other).params.iloc[0] for other in ("gmm", "cue")]
        slopes.extend(1 + np.tan(np.linspace(-1.5, 1.5, 15)))
        assert value <= fast.objective(name, slopes).min() * (1 + 1e-9), seed


def swapped(dependence, gap):
    """Regress x0 on y - (b - gap) x0, where b is the CUE of y on x0.

    The criterion depends only on the direction of the residual, so the new CUE is 1 / gap.
    """
    b = naive.cue(problem("one", dependence)).params
    return DATA.assign(y=DATA.x0, x0=DATA.y - (b[0] - gap) * DATA.x0), b


@each_dependence
@pytest.mark.usefixtures("moment_route")
class TestInfinity:
    def test_cue(self, dependence):
        with pytest.warns(iv.ConvergenceWarning, match="infinit"):
            result = model("one", dependence, swapped(dependence, 0)[0]).fit("cue")
        assert result.details.at_infinity
        assert not result.converged
        assert np.isinf(result.params["x0"])
        assert_allclose(result.j_stat.statistic, naive.cue(problem("one", dependence)).j, TOL)
        assert "inf" in str(result)

    def test_a_distant_cue_is_finite(self, dependence):
        data, b = swapped(dependence, 1e-4)
        result = model("one", dependence, data).fit("cue")
        assert result.converged
        assert not result.details.at_infinity
        # The gap magnifies an error in the direction ten thousand times.
        assert_allclose(result.params, np.r_[1, -b[1:]] / 1e-4, rtol=1e-5)

    @pytest.mark.parametrize("name", ["rcue", "fuller", "ridge"])
    def test_regularised_estimates_stay_finite(self, name, dependence):
        data, b = swapped(dependence, 0)
        p = problem("one", dependence)
        R = np.column_stack([data.x0, np.ones(p.n), data.w0, data.w1])
        S = np.column_stack([R[:, 1:], data[["z0", "z1", "z3", "z5"]]])
        if name == "rcue":
            # The residual at infinity is the original model's residual at its CUE.
            lam = np.linalg.solve(p.omega(b), p.gbar(b))
            D = S.T @ (R * (1 - p.w @ p.g(b) @ lam)[:, None])
            A = np.linalg.solve(p.omega(b), D + S.T @ R / np.sqrt(p.M - p.K)).T @ S.T
            method, expected = iv.RCUE(), np.linalg.solve(A @ R, A @ data.y.to_numpy())
        else:
            method = iv.RCUE2(penalty=name)
            expected = np.linalg.lstsq(R, data.y)[0] * (name == "fuller")
        fast = model("one", dependence, data)
        with pytest.warns(iv.VarianceWarning):
            result = fast.fit(method)
        assert result.converged
        assert result.details.at_infinity
        assert_allclose(result.params, expected, rtol=TOL, atol=TOL)
        assert np.isposinf(result.std_errors["x0"])

        e = S * (data.y.to_numpy() - R @ expected)[:, None]
        cov = np.linalg.inv(R.T @ S @ np.linalg.solve(e.T @ p.w @ e, S.T @ R))
        assert_estimates(fast.fit(method, cov="conventional"), expected, cov, TOL)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("strength", [2, 400], ids=["weak", "strong"])
def test_the_partialled_start_finds_what_the_search_on_the_rows_does(
    seed, strength, tiled, monkeypatch
):
    monkeypatch.setattr("fastiv._estimators.moments.linear.PRECOMPUTE", 0)
    monkeypatch.setattr("fastiv._estimators.moments.likelihood.MANY_MOMENTS", 0)
    monkeypatch.setattr("fastiv._algebra.storage.tiled.TILE", 20_000)
    rng, n, g = np.random.default_rng(seed), 900, 1 + (seed % 3 == 2)
    Z, W, V = (rng.normal(size=(n, k)) for k in (14, 10, g))
    X = np.sqrt(strength / n) * Z[:, :g] + V
    y = X.sum(axis=1) + V[:, 0] + rng.exponential(size=n) * (1 + np.abs(Z[:, 0]))
    options = {"clusters": np.arange(n) * 2 // 3} if seed % 4 == 1 else {}

    def fits():
        model = iv.Model.from_arrays(y, X, Z, W, **options)
        names = ["cue", iv.CUE(center=True), "rcue", *(["el"] if g == 1 else [])]
        return model._moments.rough_minima(False), [model.fit(name) for name in names]

    minima, guided = fits()
    monkeypatch.setattr("fastiv._estimators.moments.linear.TRUSTED_SHARE", 0)
    monkeypatch.setattr("fastiv._estimators.moments.likelihood.MANY_MOMENTS", np.inf)
    assert minima
    for found, expected in zip(guided, fits()[1], strict=True):
        assert found.details.objective == pytest.approx(expected.details.objective, rel=1e-10)
        assert_same_fit(found, expected, 1e-5)


@pytest.mark.slow
def test_of_two_equal_minima_the_one_nearer_least_squares_wins():
    rng, judge = np.random.default_rng([1, 1]), np.repeat(np.arange(4), 5)
    u = rng.random(20)
    x = (u < np.linspace(0.3, 0.7, 4)[judge]) * 1.0
    y, Z = (x + u + rng.normal(size=20) > 1) * 1.0, np.eye(4)[judge, 1:]
    minima = 2 + np.sqrt(5) * np.array([-1, 1])
    for rows in [np.arange(20), *(rng.permutation(20) for _ in range(10))]:
        model = iv.Model.from_arrays(y[rows], x[rows], Z[rows])
        assert model.objective("cue", minima) == pytest.approx([10 / 3, 10 / 3])
        assert model.fit("cue").params.iloc[0] == pytest.approx(minima[0], abs=1e-6)
