"""Lags that follow time, shifts that defy it, and functions that only look like lags."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests.read.test_expressions import assert_gives, fit, panel, with_gaps
from tests.support import assert_same_fit

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.DroppedRowsWarning")

SPELLINGS = {
    "numbers": lambda t: 1990 + t,
    "fractions": lambda t: 1990 + t / 4,
    "month ends": lambda t: pd.Timestamp("2001-01-31") + t.map(pd.offsets.MonthEnd),
    "periods": lambda t: t.map(lambda step: pd.Period("2001Q3") + step),
}


def ragged():
    """A shuffled panel with missing rows, and gaps in the lagged column."""
    return with_gaps(panel(), "a").sample(frac=0.85, random_state=0)


def by_merging(d, name, steps):
    earlier = d[["unit", "t", name]].assign(t=d.t + steps)
    return d[["unit", "t"]].merge(earlier, how="left")[name].to_numpy()


class TestPanelLag:
    @pytest.mark.parametrize("steps", [1, 2, -1])
    @pytest.mark.parametrize("spelling", SPELLINGS)
    def test_it_respects_order_and_gaps(self, spelling, steps):
        d = ragged().assign(
            when=lambda d: SPELLINGS[spelling](d.t), firm=lambda d: "f" + d.unit.astype(str)
        )
        assert_gives(f"lag(a, {steps}, time=when, unit=firm)", d, by_merging(d, "a", steps))

    def test_within_other_code_from_an_index_and_in_chunks(self):
        d, past = ragged(), by_merging(ragged(), "a", 1)
        term = "I(lag(a, time=t, unit=unit) > 0)"
        assert_gives(term, d.set_index(["unit", "t"]), np.where(np.isnan(past), np.nan, past > 0))
        assert_gives("I(a - lag(2 * a, time=t, unit=unit))", d, d.a - 2 * past)
        chunked = iv.Model.from_chunks(f"y ~ {term} + [x ~ z]", [d[:70], d[70:]])
        assert_same_fit(chunked.fit("2sls"), fit(term, d))

    def test_one_series_categories_and_missing_times(self):
        d = ragged().assign(
            n=lambda d: d.index.where(d.index % 9 > 0), word=lambda d: (d.t % 3).map(str) + "s"
        )
        known = d.dropna(subset="n").set_index("n").word
        expected = fit("hand", d.assign(hand=(d.n - 1).map(known)))
        assert_allclose(fit("lag(word, time=n)", d).params, expected.params)

    def test_new_rows_keep_the_step_of_the_fit(self):
        d = panel().assign(when=lambda d: SPELLINGS["month ends"](d.t))
        model = iv.Model("y ~ lag(a, 1, time=when, unit=unit)", d)
        result = model.fit("ols")
        assert_allclose(
            model.predict(result, d.loc[[2, 1, 7]]), [model.predict(result)[2], np.nan, np.nan]
        )
        assert model.predict(result, d.loc[[0, 2, 4]]).isna().all()

    @pytest.mark.parametrize(
        ("term", "said"),
        [
            ("lag(a, time=t)", "'t' repeats 0. Give unit="),
            ("lag(a, time=t, unit=on)", "repeats . for unit"),
            ("lag(a, unit=unit)", "needs time="),
            ("lag(a, time='t', unit='unit')", "without quotes"),
            ("lag(a, 0.5, time=t, unit=unit)", "whole number"),
            ("lag(a, time=5 * t, unit=unit)", "in steps of 1"),
        ],
    )
    def test_errors(self, term, said):
        with pytest.raises(iv.InputError, match=said):
            fit(term, panel())


class TestLagOfCode:
    @pytest.mark.parametrize(
        "code",
        ["b.groupby(unit).rolling(2).mean()", "b.groupby(unit).rolling(2).mean().droplevel(0)"],
    )
    def test_a_reordered_argument_is_aligned(self, code):
        d = panel().sort_values(["t", "unit"], ignore_index=True)
        d["mean"] = (d.b + by_merging(d, "b", 1)) / 2
        assert_gives(f"lag({code}, 1, time=t, unit=unit)", d, by_merging(d, "mean", 1))

    @pytest.mark.filterwarnings("ignore::fastiv.DependenceWarning")
    @pytest.mark.parametrize(
        ("term", "by_hand"),
        [
            ("lag(a > 0, 1, time=t, unit=unit)", lambda v, d: v.groupby(d.unit).shift()),
            ("lag(np.where(a > 0, 1, 0))", lambda v, d: v.shift()),
            ("I((1.0 * (a > 0)).groupby(unit).shift())", lambda v, d: v.groupby(d.unit).shift()),
            ("I((1.0 * (a > 0)).groupby(unit).diff())", lambda v, d: v.groupby(d.unit).diff()),
            ("I((a > 0).diff())", lambda v, d: v.diff()),
        ],
    )
    def test_a_gap_that_a_comparison_hides_moves_with_its_row(self, term, by_hand):
        d = with_gaps(panel(), "a")
        assert_gives(term, d, by_hand((1.0 * (d.a > 0)).mask(d.a.isna()), d))

    def test_dates_that_are_spelt_as_numbers_warn(self):
        d = panel(units=10, periods=24).assign(m=lambda d: 200001 + d.t // 12 * 100 + d.t % 12)
        with pytest.warns(iv.DependenceWarning, match="spell dates"):
            fit("lag(a, 1, time=m, unit=unit)", d)

    @pytest.mark.filterwarnings("ignore::fastiv.DependenceWarning")
    def test_booleans_keep_their_labels(self):
        assert "C(lag(on))[T.True]" in fit("C(lag(on))", panel()).params

    @pytest.mark.filterwarnings("ignore::fastiv.DependenceWarning")
    @pytest.mark.parametrize(
        "term",
        [
            "I(a.groupby(unit).shift().fillna(0))",
            "np.nan_to_num(a.groupby(unit).diff())",
            "I(lag(a.abs(), 1, time=t, unit=unit).clip(1).fillna(b))",
            "I(a.groupby(unit).transform(lambda own: lag(own)))",
        ],
    )
    @pytest.mark.parametrize("others", [0, 100])
    def test_whole_units_are_predicted_as_they_were_fitted(self, term, others):
        d = panel()
        model = iv.Model(f"y ~ {term}", d)
        fitted = model.predict(result := model.fit("ols"))
        found = model.predict(result, d.assign(unit=d.unit + others)[: 24 if others else None])
        assert_allclose(found.dropna(), fitted.loc[: found.index[-1]])


def growth(column, unit):
    return column.groupby(unit).diff()


class TestShifts:
    @pytest.mark.parametrize(
        "term", ["I(a.groupby(unit).shift())", "I(a.groupby(unit).pct_change())", "growth(a, unit)"]
    )
    @pytest.mark.parametrize(
        "build",
        [
            lambda f, d: iv.Model(f, d, hac=iv.HAC(1, time="t", unit="unit")),
            lambda f, d: iv.Model(f, d.assign(year=d.t + 1990)),
            lambda f, d: iv.Model(f, d.set_index(["unit", "t"])),
            lambda f, d: iv.Model(f + " | t", d),
            lambda f, d: iv.Model(f + " + C(t)", d),
        ],
    )
    def test_they_warn_where_a_known_time_runs_backwards_or_has_gaps(self, term, build):
        d, text = panel(), f"y ~ {term} + [x ~ z]"
        for rows, said in (
            (d[::-1], "runs backwards 200 times"),
            (d[d.index != 9], "has gaps 1 times"),
        ):
            with pytest.warns(iv.DependenceWarning, match=f"{said}.*time=year"):
                build(text, rows)
        build(text, d), build(text, d.sort_values("t"))

    def test_in_one_series(self):
        d = panel().assign(date=pd.date_range("2000", periods=240, freq="MS"))
        iv.Model("y ~ lag(a) + C(date.dt.month) + [x ~ z]", d)
        for rows, said in ((d[::-1], "backwards"), (d.drop(100), "gaps")):
            with pytest.warns(iv.DependenceWarning, match=said):
                iv.Model("y ~ lag(a) + [x ~ z]", rows)
            iv.Model("y ~ lag(a, time=date) + [x ~ z]", rows)

    @pytest.mark.parametrize("units", ["C(unit)", "name"])
    def test_across_units_that_are_dummies(self, units):
        d = panel().assign(name=lambda d: "u" + d.unit.astype(str))
        with pytest.warns(iv.DependenceWarning, match="across groups"):
            iv.Model(f"y ~ {units} + [x ~ I(z.shift())]", d)


def coded(values):
    """Row-wise, with a gap for a survey's code."""
    return np.where(values == 99, np.nan, values > 0)


def in_numpy(values):
    return np.append([np.nan] * 2, np.asarray(values)[:-2])


def rose(values):
    return 1.0 * (values > values.shift())


def within(values, unit):
    return np.exp(values).groupby(unit).transform(lambda own: own.shift())


class TestOwnFunctions:
    @pytest.mark.parametrize("row", [0, 1, 239])
    def test_a_gap_on_the_first_or_last_row_makes_no_lag(self, row):
        d = with_gaps(panel(), "a")
        d.loc[row, "a"] = 99
        with warnings.catch_warnings(action="error", category=iv.DependenceWarning):
            found = iv.Model("y ~ coded(a) + [x ~ z] | unit", d)
        assert found.nobs == d.a.notna().sum() - 1

    def test_real_lags_move_their_gaps(self):
        d = with_gaps(panel(), "a")
        assert_gives("in_numpy(a)", d, d.a.shift(2), globals())
        assert_gives("within(a, unit)", d, np.exp(d.a).groupby(d.unit).shift(), globals())
        assert_gives("rose(a)", d, (1.0 * (d.a > d.a.shift())).mask(d.a.isna()), globals())

    @pytest.mark.parametrize("term", ["in_numpy(a)", "within(a, unit)", "I(a.rolling(3).mean())"])
    def test_they_predict_from_the_new_rows(self, term):
        model = iv.Model(f"y ~ {term}", panel())
        result = model.fit("ols")
        found = model.predict(result, panel()[6:12])
        assert np.isnan(found[6])
        assert_allclose(found[2:], model.predict(result).loc[8:11])
