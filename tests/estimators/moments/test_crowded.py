"""With nearly as many moments as independent rows, the criteria have many local minima."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import fastiv as iv
from tests.naive import moments as naive

DOUBT = "may rest on a local minimum"
FEW_CLUSTERS, FEW_ROWS = (44, 11), (16, 16)

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.VarianceWarning")


def sample(seed, n=44, clusters=11):
    """The outcome, the regressor, six instruments, three controls and the clusters."""
    rng = np.random.default_rng(seed)
    Z, W, (v, e) = rng.normal(size=(n, 6)), rng.normal(size=(n, 3)), rng.normal(size=(2, n))
    x = 0.3 * Z.sum(axis=1) + v
    return x + v + e, x, Z, W, np.arange(n) % clusters


def model(data, rows=slice(None)):
    y, x, Z, W, labels = (each[rows] for each in data)
    return iv.Model.from_arrays(y, x, Z, W, clusters=labels)


def slow(data):
    y, x, Z, W, labels = data
    return naive.Problem.linear(y, x, Z, np.c_[np.ones(len(y)), W], clusters=[labels])


# Each least value is the best of thousands of random starts.
@pytest.mark.parametrize(
    ("shape", "seed", "least"),
    [(FEW_CLUSTERS, 5, 6.083), (FEW_CLUSTERS, 102, 4.401), (FEW_ROWS, 21, 3.254)],
)
def test_the_cue_is_the_lowest_minimum_in_any_order_of_the_rows(shape, seed, least):
    data, rng = sample(seed, *shape), np.random.default_rng(0)
    first = model(data).fit("cue")
    assert slow(data).Q(first.params.to_numpy()) == pytest.approx(least, abs=1e-3)
    for _ in range(3):
        parent = model(data, rng.permutation(shape[0])).fit("rcue").details.parent_params
        assert_allclose(parent, first.params, rtol=1e-6)


def test_rounding_does_not_steer_the_scan():
    data = sample(5)
    scans = [model(data, slice(None, None, step))._moments.candidates(False) for step in (1, -1)]
    assert_allclose(scans[0].values, scans[1].values, rtol=1e-4)


def test_a_sample_with_many_rows_is_searched_as_thoroughly(monkeypatch):
    # The blocks of Omega then fit, but not the rows' products. Copies of rows change nothing.
    monkeypatch.setattr("fastiv._estimators.moments.linear.PRECOMPUTE", 60**2)
    result = model(sample(21), np.tile(np.arange(44), 2)).fit("cue")
    assert result.j_stat.statistic == pytest.approx(4.841, abs=1e-3)


def test_a_simulation_finds_the_same_minima():
    def design(rng):
        return model(sample(rng.choice([5, 102])))

    study = iv.simulate(design, ["cue"], reps=6, seed=0, truth=1.0)
    expected = sorted(model(sample(seed)).fit("cue").params.iloc[0] for seed in (5, 102))
    assert_allclose(np.unique(study.estimates.round(8)), expected, rtol=1e-6)


@pytest.mark.filterwarnings(f"ignore:.*{DOUBT}")
@pytest.mark.parametrize(
    ("name", "shape", "seed"),
    [
        ("cue", FEW_CLUSTERS, 2),
        ("cue", FEW_ROWS, 12),
        ("el", FEW_ROWS, 20),
        ("et", FEW_ROWS, 12),
        ("et", FEW_ROWS, 24),
    ],
)
def test_the_profile_passes_through_the_minimum(name, shape, seed):
    data = sample(seed, *shape)
    result = model(data).fit(name)
    found = model(data).objective(name, [result.params.iloc[0]])
    assert found == pytest.approx([result.j_stat.statistic], rel=1e-8)


def test_a_nonlinear_profile_passes_through_the_minimum():
    y, x, Z, W, labels = sample(2)
    R, instruments = np.c_[x, np.ones(44), W], np.c_[np.ones(44), W, Z]
    general = iv.MomentModel.from_residual(
        lambda b: y - R @ b, instruments, np.zeros(5), clusters=labels
    )
    result = general.fit("cue")
    found = general.objective("cue", [result.params.iloc[0]])
    assert found == pytest.approx([result.j_stat.statistic], rel=1e-8)


def test_the_profile_is_the_least_over_the_controls_away_from_the_estimate():
    data = sample(10)
    problem, starts = slow(data), np.random.default_rng(0).normal(size=(20, 4))
    least = min(optimize.minimize(lambda b: problem.Q(np.r_[1.0, b]), b).fun for b in starts)
    assert model(data).objective("cue", [1.0]) == pytest.approx([least], rel=1e-6)


def test_a_profile_is_given_where_a_fit_is_refused():
    too_few = model(sample(0, clusters=10))
    with pytest.raises(iv.IdentificationError):
        too_few.fit("cue")
    # With as many clusters as moments, the criterion is their number everywhere.
    assert too_few.objective("cue", [0.0, 1.0]) == pytest.approx([10, 10])


@pytest.mark.parametrize("name", ["cue", "rcue"])
@pytest.mark.parametrize("limit", ["MOST_SCATTERED", "PRECOMPUTE"])
def test_a_search_that_is_cut_short_says_so(name, limit, monkeypatch):
    monkeypatch.setattr(f"fastiv._estimators.moments.linear.{limit}", 40)
    with pytest.warns(iv.ConvergenceWarning, match=DOUBT):
        assert model(sample(5)).fit(name).converged
    model(sample(5)).fit(iv.CUE(start=1.0))  # a local search promises nothing, so does not warn


def test_el_finds_a_patch_that_holds_no_minimum_of_the_cue_and_warns_of_others():
    data = sample(13, *FEW_ROWS)
    with pytest.warns(iv.ConvergenceWarning, match="finite only in patches"):
        result = model(data).fit("el")
    assert slow(data).LR(result.params.to_numpy(), -1) == pytest.approx(8.426, abs=1e-3)
