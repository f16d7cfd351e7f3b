"""Rank is judged at the precision in which a column was stored."""

import numpy as np
import pandas as pd
import pytest

import fastiv as iv
from tests.support import assert_same_fit


def sample(n=400, judges=12):
    rng = np.random.default_rng(3)
    d = pd.DataFrame(rng.normal(size=(n, 4)), columns=["z", "a", "b", "v"])
    d["g"], d["t"], d["judge"] = (rng.integers(count, size=n) for count in (15, 5, judges))
    d["x"] = d.z + d.v + rng.normal(size=judges)[d.judge]
    d["y"] = d.x + d.v + rng.normal(size=n)
    d["both"] = rng.normal(size=15)[d.g] + rng.normal(size=5)[d.t]
    return d.assign(total=d.a + d.b / 3, level=np.exp(d.both), high=d.a + 500, low=d.b + 500)


def stored(d, dtype="float32"):
    d = d.assign(gap=d.high - d.low)
    return d.astype(dict.fromkeys(d.select_dtypes(float), dtype))


CASES = [
    ("y ~ [x ~ z + {}] | g + t", "both"),
    ("y ~ C(g) + C(t) + [x ~ {} + z]", "both"),
    ("y ~ {} + [x ~ z] | g + t", "np.log(level)"),
    ("y ~ a + b + {} + [x ~ z]", "total"),
    ("y ~ high + low + [x ~ z + {}]", "gap"),
    ("y ~ a:v + b:v + [x ~ z + {}]", "total:v"),
]


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]"])
@pytest.mark.parametrize(("formula", "extra"), CASES)
def test_a_column_that_only_rounding_sets_apart_is_dropped(formula, extra, dtype, route):
    d = stored(sample(), dtype)
    with pytest.warns(iv.CollinearityWarning):
        model = iv.Model(formula.format(extra), d)
    assert model.dropped_columns == (extra,)
    without = iv.Model(formula.replace("{} + ", "").replace(" + {}", ""), d)
    assert_same_fit(model.fit("hful"), without.fit("hful"))


@pytest.mark.filterwarnings("ignore::fastiv.CollinearityWarning")
def test_in_arrays_chunks_and_moment_models():
    d = stored(sample())
    Z = d[["z", "a", "b", "total"]]
    assert iv.Model.from_arrays(d.y, d.x, Z.to_numpy()).dropped_columns == ("z3",)
    chunked = iv.Model.from_chunks("y ~ [x ~ z + a + b + total]", [d[:150], d[150:]])
    nonlinear = iv.MomentModel.from_residual(lambda b: d.y - b[0] * d.x.astype(float), Z, [1])
    assert chunked.dropped_columns == nonlinear.dropped_columns == ("total",)


@pytest.mark.filterwarnings("ignore::fastiv.CollinearityWarning")
def test_beside_many_sparse_instruments():
    d = sample(6000, judges=700)
    d = stored(d.assign(mean=d.a.groupby(d.judge).transform("mean") + d.both))
    model = iv.Model("y ~ total + [x ~ C(judge) + mean + z + a + b] | g + t", d)
    assert model.dropped_columns == ("mean", "b")
    without = iv.Model("y ~ total + [x ~ C(judge) + z + a] | g + t", d)
    assert_same_fit(model.fit("hful"), without.fit("hful"))


@pytest.mark.parametrize(
    "formula", ["y ~ [x ~ both] | g + t", "y ~ [both ~ z] | g + t", "y ~ a + [total ~ b + z]"]
)
def test_rounding_identifies_nothing(formula):
    with pytest.raises(iv.IdentificationError, match=r"both|total"):
        iv.Model(formula, stored(sample()))


@pytest.mark.parametrize(
    "controls",
    [
        "year + square",
        "year + I(year**2) + I(year**3)",
        "moment + I(moment**2) + I(moment**3)",
        "poly(moment, 3, raw=True)",
        "a + close",
        "high + low",
    ],
)
def test_what_is_really_there_is_kept(controls):
    d = sample().assign(year=lambda d: 1995.0 + d.t, close=lambda d: d.a + 1e-4 * d.b)
    d = stored(d.assign(square=d.year**2, moment=1995 + 3 * d.a))
    found, wide = (iv.Model(f"y ~ {controls} + [x ~ z]", each) for each in (d, d.astype(float)))
    assert found.dropped_columns == ()
    assert_same_fit(found.fit("2sls"), wide.fit("2sls"), 1e-6, first=1)


@pytest.mark.parametrize("transform", ["center", "scale"])
def test_centring_does_not_turn_rounding_into_an_instrument(data, transform):
    far = (50 + np.sin(data.firm) + np.cos(data.period)).astype("float32")
    with pytest.raises(iv.IdentificationError, match="far"):
        iv.Model(f"y ~ [x0 ~ {transform}(far)] | firm + period", data.assign(far=far))


def test_the_product_of_coordinates_within_a_town_is_kept(data):
    d = data.assign(north=45 + data.w0 / 100, east=73 + data.z1 / 100)
    d = d.astype({"north": "float32", "east": "float32"})
    wide = d.astype({"north": float, "east": float})
    short, long = (iv.Model("y ~ north*east + [x0 ~ z0]", each).fit("2sls") for each in (d, wide))
    np.testing.assert_allclose(short.params["x0"], long.params["x0"])
    assert short.n_controls == 4


def test_a_narrow_first_chunk_does_not_cost_a_centred_control(data):
    north = (45 + data.w0.to_numpy() / 100).astype("float32")
    north[:2] = 44.9, np.nextafter(np.float32(44.9), np.float32(46))
    d = data.assign(north=north)
    model = iv.Model.from_chunks("y ~ center(north) + [x0 ~ z0]", [d[:2], d[2:]])
    assert model.fit("2sls").n_controls == 2
