"""Values whose squares a float cannot hold are refused by name, and all others are fitted."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests.algebra import routes


def sample(n=300, seed=4):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.normal(size=(n, 4)), columns=["z", "w", "s", "v"])
    d["g"], d["t"], d["judge"] = (rng.integers(count, size=n) for count in (9, 4, 6))
    d["x"] = d.z + d.v + d.s * d.judge / 4
    return d.assign(y=d.x + d.w + d.v + rng.normal(size=n), wt=rng.uniform(1, 2, n))


DATA = sample()
PLAIN, JUDGES = "y ~ w + [x ~ z + s]", "y ~ w + [x ~ z + C(judge):s]"
WAYS = {
    "dense": ("small", PLAIN),
    "no intercept": ("small", "y ~ 0 + w + [x ~ z + s]"),
    "dummies": ("direct", JUDGES),
    "sparse": ("sparse", JUDGES),
    "absorbed": ("small", PLAIN + " | g + t"),
    "absorbed beside dummies": ("direct", JUDGES + " | g"),
    "iterative": ("iterative", PLAIN + " | g + t"),
    "chunks": ("small", JUDGES),
}


@pytest.fixture(params=WAYS)
def fit(request, monkeypatch):
    """A function that fits the sample with one column rescaled, in each way to hold the data."""
    route, formula = WAYS[request.param]
    routes.take(route, monkeypatch)

    def rescaled(column, factor):
        d, weights = (
            DATA.assign(**{column: DATA[column] * factor}),
            "wt" if column == "wt" else None,
        )
        if request.param == "chunks":
            return iv.Model.from_chunks(formula, [d[:100], d[100:]], weights=weights).fit("liml")
        return iv.Model(formula, d, weights=weights).fit("liml")

    return rescaled


@pytest.mark.parametrize("column", ["y", "x", "w", "z", "s"])
class TestColumns:
    @pytest.mark.parametrize("factor", [1e-161, 1e-170, 1e-300])
    def test_squares_that_underflow(self, fit, column, factor):
        with pytest.raises(iv.InputError, match=f"{column}' are so small .* squares underflow"):
            fit(column, factor)

    def test_squares_that_do_not(self, fit, column):
        found, expected = fit(column, 1e-153), fit(column, 1.0)
        assert_allclose(found.tstats, expected.tstats, rtol=1e-9)


def test_weights(fit):
    assert_allclose(fit("wt", 1e-280).tstats, fit("wt", 1.0).tstats, rtol=1e-9)
    with pytest.raises(iv.InputError, match="weights are so small"):
        fit("wt", 1e-321)


def test_weights_and_values_that_underflow_together():
    d = DATA.assign(z=DATA.z * 1e-100, wt=DATA.wt * 1e-150)
    with pytest.raises(iv.InputError, match="'z' are so small that their weighted squares"):
        iv.Model(PLAIN, d, weights="wt")


def test_squares_that_overflow():
    with pytest.raises(iv.InputError, match="in 'w' are so large that their squares overflow"):
        iv.Model(PLAIN, DATA.assign(w=DATA.w * 1e170))


@pytest.mark.parametrize(
    ("factors", "regressor"),
    [({"y": 1e-158}, "'x'"), ({"y": 1e-90, "w": 1e90}, "a control"), ({"x": 1e-157}, "'x'")],
)
def test_variances_out_of_range(factors, regressor):
    d = DATA.assign(**{name: DATA[name] * factor for name, factor in factors.items()})
    with pytest.raises(iv.InputError, match=f"units of 'y' and {regressor} are so far apart"):
        iv.Model(PLAIN, d)


def test_weights_too_small_to_iterate_with(monkeypatch):
    routes.take("iterative", monkeypatch)
    with pytest.raises(iv.InputError, match="weights are so small in a level"):
        iv.Model(PLAIN + " | g + t", DATA.assign(wt=DATA.wt * 1e-312), weights="wt")


@pytest.mark.filterwarnings("ignore::fastiv.CollinearityWarning")
def test_a_group_of_negligible_weight_is_harmless():
    d, formula = DATA.assign(wt=DATA.wt.mask(DATA.g == 3, 1e-315)), PLAIN + " + C(g)"
    found = iv.Model(formula, d, weights="wt").fit("2sls")
    expected = iv.Model(formula, d[d.g != 3], weights="wt").fit("2sls")
    assert found.params["x"] == pytest.approx(expected.params["x"], rel=1e-9)


def test_a_zero_column_is_dropped_without_a_look_at_the_rows(monkeypatch):
    monkeypatch.delattr("fastiv._algebra.space.magnitudes.check_underflow")
    with pytest.warns(iv.CollinearityWarning, match="'zero'"):
        iv.Model.from_chunks(PLAIN + " + zero", [DATA.assign(zero=0.0)])


def test_a_tiny_constant_is_collinear():
    with pytest.warns(iv.CollinearityWarning, match="'level'"):
        iv.Model(PLAIN + " + level", DATA.assign(level=1e-170))


def test_the_instruments_of_a_moment_model():
    z = DATA[["z", "s"]] * [1, 1e-170]
    with pytest.raises(iv.InputError, match="'s' are so small"):
        iv.MomentModel.from_residual(lambda b: DATA.y - b[0] * DATA.x, z, [1.0])


@pytest.mark.parametrize("factors", [{"y": 1e-160}, {"z": 1e-160}, {"y": 1e-90, "w": 1e90}])
def test_a_batch_leaves_such_samples_to_single_fits(factors):
    def design(rng):
        d = sample(60, rng)
        d = d.assign(**{name: d[name] * factor for name, factor in factors.items()})
        return iv.Model.from_arrays(*(d[each].to_numpy() for each in ("y", "x", ["z", "s"], "w")))

    failures = iv.simulate(design, ["2sls"], reps=4, seed=0, truth=1, n_jobs=1).failures
    assert failures["reason"].str.contains("underflow").tolist() == [True] * 4
