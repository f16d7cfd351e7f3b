"""A prediction is right or refused, whatever the formula's code and the other new rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests.read.test_expressions import panel

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")


def demeaned(values, groups):
    return values - values.groupby(groups).transform("mean")


@pytest.mark.parametrize(
    "term",
    [
        "I(a.groupby(unit).transform('mean'))",
        "I(a.groupby(unit).transform('max'))",
        "I(a.groupby(unit).cumsum())",
        "I(unit.map(a.groupby(unit).min()))",
        "I(lag(b).fillna(0) + a.groupby(unit).transform('median'))",
        "demeaned(a, unit)",
    ],
)
def test_code_that_reads_small_groups_never_predicts_wrongly(term):
    d = panel(units=80, periods=3)
    model = iv.Model(f"y ~ {term}", d)
    result, refused = model.fit("ols"), 0
    for rows in ([4], [5, 100], [7, 8]):
        try:
            assert_allclose(model.predict(result, d.loc[rows]), model.predict(result)[rows])
        except iv.InputError:
            refused += 1
    assert refused


def test_constants_stay_as_they_were_or_are_refused():
    d, cuts, scales, state = panel(), [-1.0, 1.0], np.array([2.0, 3.0]), {"power": 2}

    def raised(values):
        return values ** state["power"]

    model = iv.Model("y ~ np.digitize(a, cuts) + I(b * scales[1]) + raised(z)", d)
    result = model.fit("ols")
    cuts[0], scales[1] = 0.5, 7.0
    for size in (1, 2, 9):
        assert_allclose(model.predict(result, d[:size]), model.predict(result)[:size])
    state["power"] = 3
    with pytest.raises(iv.InputError, match="changed since the fit"):
        model.predict(result, d[:5])


GRADES = ["low", "middle", "high"]


@pytest.mark.parametrize(
    ("term", "spelled"),
    [
        ("I(grade > 'low')", lambda d: d.astype({"grade": str})),
        ("I(grade.cat.codes)", lambda d: d.assign(grade=d.grade.astype(str).astype("category"))),
        ("I(code == '1')", lambda d: d.astype({"code": int})),
        ("I(day.dt.hour > 5)", lambda d: d.assign(day=d.day.dt.tz_convert("UTC"))),
    ],
)
@pytest.mark.parametrize("is_chunked", [False, True])
def test_new_columns_are_read_in_the_types_of_the_fit(term, spelled, is_chunked):
    d = panel().assign(day=pd.date_range("2020", periods=240, freq="h", tz="Asia/Tokyo"))
    d["grade"], d["code"] = pd.Categorical.from_codes(d.t % 3, GRADES, True), d.t.astype(str)
    whole = iv.Model(f"y ~ {term}", d)
    model = iv.Model.from_chunks(f"y ~ {term}", [d[:99], d[99:]]) if is_chunked else whole
    wanted = whole.predict(whole.fit("ols"))[:12]
    assert_allclose(model.predict(model.fit("ols"), spelled(d[:12])), wanted)


def test_values_that_do_not_fit_those_types():
    d = panel().assign(grade=lambda d: pd.Categorical.from_codes(d.t % 3, GRADES, True))
    model = iv.Model("y ~ I(grade > 'low') + I(t == 2)", d)
    result = model.fit("ols")
    with pytest.warns(iv.InputWarning, match="outside its order"):
        found = model.predict(result, {"grade": ["top", "low"], "t": [0, 0]})
    assert_allclose(found, [np.nan, model.predict(result)[0]])
    with pytest.raises(iv.InputError, match="text"):
        model.predict(result, {"grade": ["low"], "t": ["2"]})


@pytest.mark.parametrize("origin", [0, 2e7, 1.7e9])
@pytest.mark.parametrize(
    "terms", ["a + when | t", "a + C(t) + when", "a + t + when", "when + a | t + unit"]
)
@pytest.mark.parametrize("other", [0, 1e12])
def test_a_broken_collinearity_is_seen_at_any_origin_beside_any_rows(origin, terms, other):
    d = panel().assign(when=lambda d: origin + d.t)
    model = iv.Model(f"y ~ {terms}", d)
    result = model.fit("ols")
    found = model.predict(result, d[:3].assign(when=d.when[:3] + np.array([1, 0, other])))
    assert_allclose(found[:2], [np.nan, model.predict(result)[1]])


def test_a_collinearity_that_holds_only_in_single_precision():
    d = panel().assign(both=lambda d: d.a + d.b).astype({"both": "float32"})
    model = iv.Model("y ~ a + b + both", d)
    result = model.fit("ols")
    assert model.dropped_columns == ("both",)
    assert_allclose(model.predict(result, d), model.predict(result))
