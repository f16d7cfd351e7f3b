"""Effects that are nested in clusters do not count in the small-sample factor."""

import numpy as np
import pandas as pd
import pytest

import fastiv as iv
from fastiv._algebra.storage.groups import MANY_LABELS, Groups

FORMULA = "y ~ w + [x ~ z + q]"


def panel():
    """120 units in 30 states, for 4 years."""
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.normal(size=(480, 5)), columns=["z", "q", "w", "u", "v"])
    d["unit"], d["year"] = np.divmod(rng.permutation(480), 4)
    d["state"], d["trade"] = d.unit // 4, rng.integers(12, size=480)
    d["x"] = d.z + d.q + d.v
    return d.assign(y=d.x + d.w + d.u + d.v)


DATA = panel()
# The effects, the clusters, and the parameters that pyfixest 0.60 counts for the effects.
CASES = [
    ("unit", ["unit"], 1),
    ("unit", ["state"], 1),
    ("state", ["unit"], 30),
    ("unit + year", ["state"], 4),
    ("unit + year + trade", ["state"], 15),
    ("unit + state^year", ["state"], 1),
    ("unit + state^year + year", ["state"], 4),
    ("unit + trade", ["state", "trade"], 1),
    ("unit + year", ["trade", "state"], 4),
    ("state^year + trade", ["state^year"], 12),
]


@pytest.mark.filterwarnings("ignore::fastiv.VarianceWarning")
@pytest.mark.parametrize(("effects", "clusters", "counted"), CASES)
def test_the_factor_of_fits(effects, clusters, counted):
    model = iv.Model(f"{FORMULA} | {effects}", DATA, clusters=clusters)
    C = min(DATA.groupby(way.split("^")).ngroups for way in clusters)
    for name in ("2sls", "liml", iv.KClass(0.5), "gmm"):
        small, large = (model.fit(name, small=each).cov for each in (True, False))
        np.testing.assert_allclose(small / large, 479 / (478 - counted) * C / (C - 1), rtol=1e-10)


def test_dummies_count_and_the_degrees_of_freedom_stay():
    absorbed = iv.Model(f"{FORMULA} | unit", DATA, clusters="state")
    dummies = iv.Model(f"{FORMULA} + C(unit)", DATA, clusters="state")
    result = absorbed.fit("2sls")
    assert (result.df_resid, result.n_controls) == (358, 121)
    first, expected = absorbed.first_stage(), dummies.first_stage()
    ratio = (480 - 4) / (480 - 123)
    assert first.robust_f["x"] == pytest.approx(ratio * expected.robust_f["x"])
    assert first.effective_f == pytest.approx(ratio * expected.effective_f)
    assert first.kleibergen_paap == pytest.approx(ratio * expected.kleibergen_paap)
    assert first.f["x"] == pytest.approx(expected.f["x"])


def test_nesting_is_judged_on_the_rows_that_are_used():
    moved = DATA.assign(state=DATA.state.mask(DATA.index == 479, (DATA.state + 1) % 30))
    with pytest.warns(iv.DroppedRowsWarning):
        dropped = iv.Model(f"{FORMULA} | unit", moved, clusters="state", weights=DATA.index < 479)
    kept = iv.Model(f"{FORMULA} | unit", moved, clusters="state")
    for model, factor in ((dropped, 478 / 476), (kept, 479 / 358)):
        small, large = (model.fit("2sls", small=each).cov for each in (True, False))
        np.testing.assert_allclose(small / large, factor * 30 / 29)


def test_a_late_row_can_break_the_nesting():
    units = np.arange(MANY_LABELS + 10) % 50
    states = units // 5
    assert Groups(units, 50).is_nested_in(Groups(states, 10))
    states[-1] = 3
    assert not Groups(units, 50).is_nested_in(Groups(states, 10))
