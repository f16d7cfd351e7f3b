"""Predictions give each level its own absorbed effect when the fit dropped rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastiv as iv

pytestmark = pytest.mark.filterwarnings(
    "ignore::fastiv.DroppedRowsWarning", "ignore::fastiv.CollinearityWarning"
)

# Early rows, so that every later row changes its place.
MISSING, WEIGHTLESS, ALONE = [0, 3, 4], [1, 7], [2, 9]
DROPPED = {
    "missing": MISSING,
    "zero weight": WEIGHTLESS,
    "leverage one": ALONE,
    "all three": MISSING + WEIGHTLESS + ALONE,
}


def by_dummies(data, used, effects, result):
    """The fitted equation on the rows of ``data``, with the effects as least squares has them."""
    slopes = data[["x0", "w0"]].to_numpy() @ result.params[["x0", "w0"]].to_numpy()
    levels = [data.groupby(term.split(":")).ngroup() for term in effects.split(" + ")]
    D = np.hstack([pd.get_dummies(each).to_numpy(float) for each in levels])
    root, left = np.sqrt(data.wt.to_numpy())[used], (data.y.to_numpy() - slopes)[used]
    return slopes + D @ np.linalg.lstsq(D[used] * root[:, None], left * root)[0]


@pytest.mark.parametrize("effects", ["firm", "firm + period", "f:q"])
@pytest.mark.parametrize(
    ("reason", "estimator"),
    [*((reason, "2sls") for reason in DROPPED), ("leverage one", "ujive"), ("all three", "ujive")],
)
def test_new_rows_get_the_effects_of_their_levels(data, effects, reason, estimator):
    dropped = DROPPED[reason]
    data["y"] += np.sin(data.firm) + data.period + data.q
    data["judge"] = np.where(
        data.index.isin({*ALONE} & {*dropped}), 10 + data.index, data.index % 3
    )
    given = data.assign(
        y=data.y.mask(data.index.isin({*MISSING} & {*dropped})),
        wt=data.wt.mask(data.index.isin({*WEIGHTLESS} & {*dropped}), 0),
    )
    formula = f"y ~ w0 + [x0 ~ z0 + C(judge)] | {effects}"
    drops = estimator == "2sls" and ALONE[0] in dropped
    model = iv.Model(formula, given, weights="wt", drop_leverage_one=drops)
    result, used = model.fit(estimator), ~data.index.isin(dropped)
    assert result.nobs == used.sum()

    expected = by_dummies(data, used, effects, result)
    assert_allclose(model.predict(result, data[::-1]), expected[::-1], rtol=1e-8)
    fitted = model.predict(result)
    assert fitted.index.equals(data.index[used])
    assert_allclose(fitted, expected[used], rtol=1e-8)
