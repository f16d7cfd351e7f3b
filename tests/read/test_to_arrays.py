"""`Model.to_arrays` gives back the arguments that rebuild a model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import fastiv as iv
from tests import datasets

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")

FORMULA = "y ~ w0 + [x0 + x1 ~ z0 + z1 + z2]"
ROW = np.arange(157)
COUNTS = ROW % 3


def columns(data, *names):
    return data[list(names)].to_numpy()


MODELS = {
    "formula": lambda d: iv.Model(FORMULA, d),
    "factors": lambda d: iv.Model("y ~ C(f) + [x0 ~ C(q):C(f)]", d),
    "no controls": lambda d: iv.Model("y ~ 0 + [x0 ~ z0 + z1]", d),
    "collinear": lambda d: iv.Model("y ~ w0 + I(2 * w0) + [x0 ~ z0 + z1 + I(z0 + z1)]", d),
    "sparse": lambda d: iv.Model.from_arrays(
        d.y,
        d.x0,
        sparse.csr_array(datasets.dummies(d.q)[:, 1:]),
        sparse.csc_array(columns(d, "w0")),
    ),
    "absorbed": lambda d: iv.Model(f"{FORMULA} | f + period", d, weights="wt"),
    "weights": lambda d: iv.Model(FORMULA, d.assign(wt=d.wt * (ROW > 3)), weights="wt"),
    "frequencies": lambda d: iv.Model(FORMULA, d, frequencies=COUNTS),
    "both": lambda d: iv.Model(FORMULA, d, weights="wt", frequencies=COUNTS, clusters="firm"),
    "two ways": lambda d: iv.Model(FORMULA, d, clusters=["firm", "period"]),
    "series": lambda d: iv.Model(FORMULA, d, hac=iv.HAC(3)),
    "series with gaps": lambda d: iv.Model(
        FORMULA, d.assign(y=d.y.where(ROW % 9 > 0)), hac=iv.HAC(3)
    ),
    "time": lambda d: iv.Model(FORMULA, d.assign(t=d.period**2 // 9), hac=iv.HAC(time="t")),
    "panel": lambda d: iv.Model(
        FORMULA, d.assign(t=ROW // 7, i=ROW % 7)[ROW // 7 != 4], hac=iv.HAC(2, time="t", unit="i")
    ),
    "missing": lambda d: iv.Model(FORMULA, d.assign(z0=d.z0.where(ROW % 9 > 0)), clusters="firm"),
    "leverage one": lambda d: iv.Model(
        "y ~ [x0 ~ z0 + z1]", d.assign(z1=1.0 * (ROW == 5)), drop_leverage_one=True
    ),
    "another outcome": lambda d: iv.Model(FORMULA, d, weights="wt").with_outcome(d.w1),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_round_trip(name, data, route):
    model = MODELS[name](data)
    again = iv.Model.from_arrays(**model.to_arrays())
    found, expected = again.fit("liml"), model.fit("liml")
    assert (found.nobs, found.cov_type) == (expected.nobs, expected.cov_type)
    assert_allclose(found.params, expected.params, rtol=1e-9)
    assert_allclose(found.std_errors, expected.std_errors, rtol=1e-9)


def test_the_rows_are_those_that_were_given(data):
    data.loc[3, "z0"] = np.nan
    found, kept = iv.Model(FORMULA, data, weights="wt").to_arrays(), data.drop(3)
    assert_array_equal(found["y"], kept.y)
    assert_array_equal(found["endog"], columns(kept, "x0", "x1"))
    assert_array_equal(found["instruments"], columns(kept, "z0", "z1", "z2"))
    assert_array_equal(found["controls"], columns(kept, "w0"))
    assert_array_equal(found["weights"], kept.wt)


@pytest.mark.parametrize("name", ["absorbed", "both", "two ways", "panel"])
def test_changing_the_copy_leaves_the_model_alone(name, data):
    model = MODELS[name](data)
    given = model.to_arrays()
    times = [given["hac"].time, given["hac"].unit] if given["hac"] else []
    for value in (*given.values(), times):
        for each in value if isinstance(value, list) else [value]:
            if isinstance(each, np.ndarray):
                each[...] = 0
    expected = MODELS[name](datasets.synthetic()).fit("liml").cov
    assert model.fit("liml").cov.equals(expected)
    assert_allclose(iv.Model.from_arrays(**model.to_arrays()).fit("liml").cov, expected, rtol=1e-9)


def test_a_model_in_chunks_is_refused(data):
    with pytest.raises(iv.InputError, match="needs all the rows in memory"):
        iv.Model.from_chunks(FORMULA, [data[:80], data[80:]]).to_arrays()
