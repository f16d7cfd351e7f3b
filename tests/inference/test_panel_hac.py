"""HAC with a time and a unit, and the truncated kernel."""

import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
from scipy import special

import fastiv as iv
from fastiv._sample.hac import lag_weights
from tests.datasets import synthetic
from tests.naive import linear
from tests.naive.diagnostics import Diagnostics
from tests.support import FORMULA, INSTRUMENTS, assert_estimates, assert_same_fit, naive_problem


def panel(n=157):
    """Four units in no order, with short gaps and a long one."""
    d = synthetic(n=n)
    d["id"], t = np.divmod(np.random.default_rng(3).permutation(n + n // 4)[:n], n // 3)
    return d.assign(t=t + 9 * (t > 25))


DATA = panel()
PANELS = [{"time": "t"}, {"time": "t", "unit": "id"}]
panels = pytest.mark.parametrize("names", PANELS, ids=["pooled", "within"])


def fit(data=DATA, name="2sls", **hac):
    return iv.Model(FORMULA, data, hac=iv.HAC(**{"lags": 2} | hac)).fit(name)


def columns(names, data=DATA):
    return {role: data[name] for role, name in names.items()}


@panels
class TestDefinition:
    @pytest.mark.parametrize(
        ("lags", "kernel"),
        [
            (None, "bartlett"),
            (0, "bartlett"),
            (200, "bartlett"),
            (12, "parzen"),
            (2, "quadratic-spectral"),
            (1, "truncated"),
        ],
    )
    @pytest.mark.filterwarnings("ignore:lags=200 is")
    def test_kernels(self, names, lags, kernel):
        slow = linear.fit(naive_problem(DATA), "2sls")
        cov = slow.cov("hac", True, lags=lags, kernel=kernel, **columns(names))
        assert_estimates(fit(lags=lags, kernel=kernel, **names), slow.params, cov, 1e-9)

    def test_first_stage(self, names, route):
        first = iv.Model(FORMULA, DATA, hac=iv.HAC(2, **names)).first_stage()
        slow = Diagnostics(naive_problem(DATA), lags=2, **columns(names))
        assert first.robust_f.to_numpy() == pytest.approx(slow.robust_f())
        assert first.effective_f == pytest.approx(slow.effective_f())

    def test_robust_anderson_rubin(self, names):
        s = naive_problem(DATA)
        slow, e = Diagnostics(s, lags=2, **columns(names)), s.y - 0.5 * s.X[:, 0]
        test = iv.Model(FORMULA, DATA, hac=iv.HAC(2, **names)).weak_test("ar_robust", 0.5)
        assert test.statistic == pytest.approx(slow.wald(s.Zt, e, s.M @ e))

    def test_dropped_rows_leave_gaps(self, names):
        gaps = DATA.assign(y=DATA.y.mask(DATA.t == 5), t=DATA.t.mask(DATA.index == 8))
        with pytest.warns(iv.DroppedRowsWarning):
            result = fit(gaps, **names)
        assert_same_fit(result, fit(DATA[(DATA.t != 5) & (DATA.index != 8)], **names))

    def test_rows_of_leverage_one(self, names):
        data, hac = DATA.assign(alone=DATA.index == 7), iv.HAC(2, **names)
        with pytest.warns(iv.FastivWarning):
            model = iv.Model(FORMULA + " + alone", data, hac=hac, drop_leverage_one=True)
        assert_same_fit(model.fit("2sls"), fit(DATA.drop(7), **names))

    def test_index_levels_arrays_and_callables(self, names):
        d, formula = DATA.set_index(["id", "t"]), "y ~ 0 + [x0 ~ z0 + z1 + z2 + z3]"
        expected = iv.Model(formula, DATA, hac=iv.HAC(2, **names)).fit("gmm")
        arrays = {role: each.to_numpy() for role, each in columns(names).items()}
        for hac in (iv.HAC(2, **names), iv.HAC(2, **arrays)):
            Z = d[INSTRUMENTS]
            for model in (
                iv.Model(formula, d, hac=hac),
                iv.Model.from_arrays(d.y, d.x0, Z, intercept=False, hac=hac),
                iv.MomentModel.from_residual(lambda b: d.y - b[0] * d.x0, Z, [1.0], hac=hac),
            ):
                assert_estimates(model.fit("gmm"), expected.params, expected.cov, 1e-6)

    def test_calibrated_signs_are_correlated_as_the_kernel_says(self, names):
        design = iv.designs.Calibrated(iv.Model(FORMULA, DATA, hac=iv.HAC(2, **names)))
        rng = np.random.default_rng(0)
        draws = np.array([design._correlated_signs(rng) for _ in range(2000)])
        links = linear.hac_weights(len(DATA), 2, "bartlett", **columns(names))
        np.testing.assert_allclose(draws.T @ draws / len(draws), links, atol=0.15)

    def test_results_hold_no_rows(self, names):
        data = panel(3000)
        model = iv.Model(FORMULA, data, hac=iv.HAC(2, **columns(names, data)))
        results = [model.fit(name) for name in ("2sls", "gmm")]
        assert max(len(pickle.dumps(each)) for each in results) < 12_000
        timeline = weakref.ref(model._equation.dependence.timeline)
        del model
        gc.collect()
        assert timeline() is None


@panels
@pytest.mark.filterwarnings("ignore:lags=100 is beyond")
def test_score_tests_equal_those_of_clusters_when_the_links_do(names):
    hac = iv.HAC(100, "truncated", **names) if "unit" in names else iv.HAC(0, **names)
    data = DATA.assign(id=DATA.groupby("t").cumcount() + 4 * (DATA.t // 3))
    model = iv.Model(FORMULA, data, hac=hac)
    clustered = iv.Model(FORMULA, data, clusters=names.get("unit", "t"))
    for name in ("kj", "s"):
        found, expected = (each.weak_test(name, 0.5) for each in (model, clustered))
        assert found.pvalue == pytest.approx(expected.pvalue)
    assert_same_fit(*(each.fit(iv.CUE(center=True)) for each in (model, clustered)), 1e-6)


def test_a_shuffled_series_is_the_series():
    series = DATA.assign(year=np.arange(len(DATA)))
    shuffled = series.sample(frac=1, random_state=0)
    for name in ("2sls", "cue", "el"):
        expected = fit(series, name, lags=None)
        assert_same_fit(fit(shuffled, name, lags=None, time="year"), expected, 1e-6)
    with pytest.warns(iv.DependenceWarning, match="time=.*unit="):
        fit(shuffled)


CALENDARS = {
    **{
        freq: pd.date_range("2001-03-01", periods=70, freq=freq)
        for freq in ("15min", "D", "B", "W", "28D", "MS", "ME", "BME", "QE", "YS")
    },
    "days over a change of clocks": pd.date_range("2001-03-01", periods=70, tz="Europe/Paris"),
    "hours over it": pd.date_range("2001-10-27", periods=70, freq="h", tz="Europe/Paris"),
    "Periods": pd.period_range("1960Q1", periods=70, freq="Q"),
    "date objects": pd.date_range("2001-03-15", periods=70, freq="MS").date,
    "durations": pd.to_timedelta(np.arange(70), unit="h"),
    "quarters as fractions": 1990 + np.arange(70) / 4,
    "months as fractions": 1990 + np.arange(70) / 12,
    "months with two decimals": (1990 + np.arange(70) / 12).round(2),
    "months in float32": (1990 + np.arange(70) / 12).astype("float32"),
    "tenths": np.arange(70) * 0.1 - 2,
    "floats": np.arange(70) - 30.0,
    "categories": pd.Categorical(np.arange(70)),
    "ordered text": pd.Categorical.from_codes(range(70), [f"w{j}" for j in range(70)], True),
}


@pytest.mark.parametrize("kind", CALENDARS)
def test_types_of_time(kind):
    dated = DATA.assign(t=CALENDARS[kind][DATA.t.to_numpy()])
    assert_same_fit(fit(dated, time="t", unit="id"), fit(time="t", unit="id"))


@pytest.mark.parametrize(
    ("time", "text"),
    [(5 * DATA.t, "about 5 steps"), (199001 + DATA.t // 12 * 100 + DATA.t % 12, "spell dates")],
)
def test_doubtful_steps(time, text):
    with pytest.warns(iv.DependenceWarning, match=text):
        fit(time=time)


@pytest.mark.parametrize(
    ("hac", "text"),
    [
        ({"unit": "id"}, "needs time="),
        ({"time": "t", "unit": "f"}, r"rows repeat .* unit \d at time \d"),
        ({"time": "frim"}, "Did you mean 'firm'"),
        ({"time": "wt"}, "'wt' lies on no regular grid"),
        ({"time": DATA.t.astype(str)}, "'t' must hold numbers"),
        ({"time": pd.to_datetime((DATA.t + 1) ** 2, unit="D")}, "no regular frequency"),
        ({"time": np.zeros(157)}, "single period"),
        ({"time": np.arange(5)}, "time has 5 rows"),
        ({"time": "f", "kernel": "truncated"}, "links every pair"),
    ],
)
def test_errors(hac, text):
    with pytest.raises(iv.InputError, match=text):
        fit(**hac)


def test_chunks_are_refused():
    with pytest.raises(iv.InputError, match="in memory"):
        iv.Model.from_chunks(FORMULA, lambda: [DATA], hac=iv.HAC(2, time="t"))


def test_few_periods():
    model = iv.Model(FORMULA, DATA, hac=iv.HAC(1, time="f"))
    summary = str(model.fit("2sls"))
    assert "Driscoll-Kraay, 3 periods" in summary
    assert np.isnan(model.first_stage().kleibergen_paap)
    with pytest.raises(iv.IdentificationError, match="more periods than moments, not 3"):
        model.fit("gmm")
    strong = iv.Model(FORMULA, panel(3000), hac=iv.HAC(1, time="q"))
    assert "periods are too few" in str(strong.fit("2sls"))


def test_an_indefinite_truncated_covariance():
    model = iv.Model(FORMULA, DATA, hac=iv.HAC(100, "truncated"))
    with pytest.warns(iv.VarianceWarning) as caught:
        model.fit("2sls")
    assert "not positive definite. The truncated kernel" in str(caught[0].message)
    for name in ("gmm", "cue"):
        with pytest.raises(iv.IdentificationError, match="truncated kernel"):
            model.fit(name)
    assert "truncated kernel" in model.weak_test("ar_robust", 0.5).reason
    assert "truncated kernel" in model.weak_test("kj", 0.5).reason
    assert "truncated kernel" in str(model.confidence_set("s"))


@pytest.mark.parametrize("lags", [3, 40, 1000, 10**6, 10**12])
def test_the_quadratic_spectral_kernel_keeps_its_digits_near_zero(lags):
    u = 1.2 * np.pi * np.arange(1, 60) / (lags + 1)
    expected = np.append(1.0, 3 * special.spherical_jn(1, u) / u)
    found = lag_weights("quadratic-spectral", lags, 60)
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-13)


KERNELS = ["bartlett", "parzen", "quadratic-spectral", "truncated"]


def every_model(hac, d=DATA):
    """Functions that build a model with this HAC, one for each way to give the data."""
    return (
        lambda: iv.Model("y ~ [x0 ~ z0]", d, hac=hac),
        lambda: iv.Model.from_arrays(d.y, d.x0, d.z0, hac=hac),
        lambda: iv.MomentModel.from_residual(lambda b: d.y - b[0] * d.x0, d.z0, [1.0], hac=hac),
    )


@pytest.mark.parametrize(
    ("kernel", "names", "text"),
    [
        *((kernel, {}, "too many for 157 periods") for kernel in KERNELS[:3]),
        *((kernel, PANELS[0], "too many for 52 periods") for kernel in KERNELS[:3]),
        *((kernel, PANELS[1], "61 periods of 't'.*clustering by unit") for kernel in KERNELS),
    ],
)
def test_more_lags_than_periods(kernel, names, text):
    for build in every_model(iv.HAC(160, kernel, **columns(names))):
        with pytest.warns(iv.DependenceWarning, match=text) as caught:
            model = build()
        assert str(caught[0].message) in model.fit("gmm").notes


def test_lags_that_fit_within_the_data_draw_no_warning():
    assert not fit(lags=156).notes
    assert not fit(lags=60, time="t", unit="id").notes
    pairs = DATA.assign(id=DATA.index // 2, t=DATA.index)
    assert not fit(pairs, lags=None, time="t", unit="id").notes


def test_a_long_gap_does_not_hide_too_many_lags():
    with pytest.warns(iv.DependenceWarning, match="too many for 157 periods"):
        fit(lags=500, time=DATA.index + 5000 * (DATA.index > 80))


def accounts(months):
    """Yearly rows, dated by a year end that lies so many months later for each next unit."""
    year, month = 1950 + DATA.t, 1 + months * DATA.id
    first = pd.to_datetime({"year": year, "month": month, "day": 1})
    return DATA.assign(closed=first + pd.offsets.MonthEnd(0))


@pytest.mark.parametrize(
    ("months", "hac", "text"),
    [
        (3, {"lags": 3}, "3 months in the time 'closed'.* 4 steps.* links no rows"),
        (1, {"lags": None}, "1 month in the time 'closed'.* 12 steps.* links no rows"),
        (3, {"lags": 4}, "links few rows with much weight"),
        (1, {"kernel": "quadratic-spectral"}, "links few rows with much weight"),
    ],
)
def test_lags_that_link_no_rows_of_a_unit(months, hac, text):
    d = accounts(months)
    for build in every_model(iv.HAC(**hac, time=d.closed, unit=d.id)):
        with pytest.warns(iv.DependenceWarning, match=text) as caught:
            model = build()
        assert str(caught[0].message) in model.fit("gmm").notes


def test_one_linked_pair_is_not_enough():
    d = accounts(3)
    d.loc[0, "closed"] = d.closed[d.id == d.id[0]].max() + pd.offsets.MonthEnd(3)
    with pytest.warns(iv.DependenceWarning, match="links few rows"):
        fit(d, time="closed", unit="id")


def test_lags_that_link_no_periods_or_have_no_pairs():
    with pytest.warns(iv.DependenceWarning, match="steps of 1 in the time 't'.* links no periods"):
        fit(time=3 * DATA.t)
    with pytest.warns(iv.DependenceWarning, match="no unit has two rows"):
        fit(time="t", unit=np.arange(len(DATA)))


@pytest.mark.parametrize("hac", [{"lags": 0}, {"lags": 12}, {"lags": 4, "kernel": "truncated"}])
def test_lags_that_suit_staggered_years(hac):
    assert not fit(accounts(3), time="closed", unit="id", **hac).notes


@pytest.mark.parametrize(
    ("time", "text"),
    [
        (1990 + DATA.t // 4 + (DATA.t % 4 + 1) / 10, "a quarter or a month after the point"),
        (1990 + DATA.t // 12 + (DATA.t % 12 + 1) / 100, "a quarter or a month after the point"),
        (np.sqrt(DATA.t), "no regular grid"),
        (DATA.t.mask(DATA.index == 0, 7.5), "no regular grid"),
        (DATA.t / 4 + 1e-12 * DATA.id, "no regular grid"),
        (pd.to_datetime((DATA.t + 1) ** 2, unit="h"), "no regular frequency"),
    ],
)
def test_advice_on_irregular_times_merges_no_periods(time, text):
    with pytest.raises(iv.InputError, match=text) as caught:
        fit(time=time)
    assert "to_datetime" not in str(caught.value)
    assert "to_period" not in str(caught.value)
