"""Code in a formula sees the columns as they are. Each case is checked against pandas by hand."""

import math
import random
import warnings

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix

import fastiv as iv
from tests.support import assert_same_fit

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.DroppedRowsWarning")


def panel(seed=0, units=40, periods=6):
    rng, n = np.random.default_rng(seed), units * periods
    d = pd.DataFrame(rng.normal(size=(n, 4)), columns=["z", "a", "b", "v"])
    d["unit"], d["t"] = np.divmod(np.arange(n), periods)
    d["count"], d["on"], d["up"] = rng.integers(1, 120, n), rng.random(n) < 0.5, d.a > 0
    d["x"] = d.z + d.a + d.v
    return d.assign(y=d.x + d.v + rng.normal(size=n))


def with_gaps(d, *names):
    rng = np.random.default_rng(1)
    return d.assign(**{name: d[name].mask(rng.random(len(d)) < 0.12) for name in names})


def fit(term, d, names=None):
    """As a control, whose coefficient shows any change of scale."""
    scope = {"iv": iv, "np": np, "pd": pd, "d": d, **(names or {})}
    return eval(f"iv.Model({f'y ~ {term} + [x ~ z]'!r}, d)", scope).fit("2sls")


def assert_gives(term, d, column, names=None):
    expected = fit("hand", d.assign(hand=np.asarray(column, dtype=float)))
    assert_same_fit(fit(term, d, names), expected, label=term)


class TestTypes:
    @pytest.mark.parametrize("dtype", ["int32", "int64", "uint32", "Int64", "object"])
    def test_an_integer_code_is_written_without_a_point(self, dtype):
        d = panel().assign(code=lambda d: (100 * (d.unit % 13) + d.t + 107).astype(dtype))
        assert_gives("I(code.astype(str).str[:-2].astype(int))", d, d.unit % 13 + 1)

    @pytest.mark.parametrize("dtype", ["int64", "uint64", "Int64"])
    def test_long_ids_stay_apart(self, dtype):
        d = panel().assign(key=lambda d: (d.unit + 9 * 10**17).astype(dtype))
        assert_gives("I(a.groupby(key).transform('max'))", d, d.a.groupby(d.unit).transform("max"))
        assert_gives("I((key + 1) % 7)", d, (d.unit + (9 * 10**17 + 1) % 7) % 7)

    @pytest.mark.parametrize("dtype", ["int8", "uint8", "int64", "Int8"])
    @pytest.mark.parametrize(
        "code",
        ["count**12", "np.power(count, 11)", "count.pow(12)", "np.log(twelfth(count))", "count**-1",
         "np.square(count * 10**9)", "1 - count", "np.log(count)", "np.reciprocal(count)"],
    )  # fmt: skip
    def test_integers_do_not_overflow(self, code, dtype):
        d, names = panel(), {"twelfth": lambda column: column**12}
        by_hand = eval(code, {"np": np, "count": d["count"].astype(float), **names})
        assert_gives(f"I({code})", d.astype({"count": dtype}), by_hand, names)

    @pytest.mark.parametrize("dtype", ["bool", "boolean", "int8", "float32"])
    @pytest.mark.parametrize(
        ("code", "by_hand"),
        [
            ("on + up", lambda p, q: p + q),
            ("on - (on & up) - up", lambda p, q: p - p * q - q),
            ("(on | up) * a", lambda p, q: np.maximum(p, q) * panel().a),
            ("~on * a", lambda p, q: (1 - p) * panel().a),
            ("-on", lambda p, q: -p),
            ("(a > 0) + (b > 0)", lambda p, q: q + (panel().b > 0)),
            ("on.diff()", lambda p, q: p.diff()),
            ("on.groupby(unit).diff()", lambda p, q: p.groupby(panel().unit).diff()),
            ("np.exp(on + up)", lambda p, q: np.exp(p + q)),
        ],
    )
    def test_dummies_count_and_are_logical(self, code, by_hand, dtype):
        d = panel()
        expected = by_hand(1.0 * d.on, 1.0 * d.up)
        assert_gives(f"I({code})", d.astype({"on": dtype, "up": dtype}), expected)

    def test_logic_on_a_dummy_with_gaps(self):
        d = with_gaps(panel().astype({"on": float}), "on")
        assert_gives("I(on & up)", d, d.on * d.up)


class TestNames:
    def test_the_callers_function_comes_before_a_built_in(self):
        d = panel()
        for name in ("scale", "center", "lag", "log", "poly"):
            assert_gives(f"{name}(a)", d, d.a / 50, {name: lambda column: column / 50})

    def test_a_callers_value_does_not_hide_a_function(self):
        d = panel()
        assert_gives(
            "I(scale * a + exp(b))", d, 3 * d.a + np.exp(d.b), {"scale": 3, "I": np.eye(2)}
        )

    def test_a_function_for_single_numbers_gives_way(self):
        d = panel()
        with pytest.warns(iv.InputWarning, match="built-in"):
            assert_gives("exp(a)", d, np.exp(d.a), {"exp": math.exp})

    @pytest.mark.parametrize("name", ["C", "I", "exp", "lag", "abs"])
    def test_a_column_named_like_a_function(self, name):
        d = panel()
        assert_gives(f"I(exp(abs({name})))", d.assign(**{name: d.a}), np.exp(d.a.abs()))

    def test_a_lambda_has_its_own_names(self):
        d = panel()
        by_hand = d.a - d.a.groupby(d.unit).transform("min") / 2
        term = "I(a.groupby(unit).transform(lambda s: s - s.min() / two))"
        assert_gives(term, d, by_hand, {"two": 2})

    def test_powers_of_ten(self):
        assert_gives("exp10(a)", panel(), 10 ** panel().a)

    def test_hashed_integers_fall_where_formulaic_puts_them(self):
        d = panel()
        d["bin"] = model_matrix("0 + hashed(count, levels=3)", d).to_numpy().argmax(axis=1)
        assert_same_fit(fit("hashed(count, levels=3)", d), fit("C(bin)", d))

    def test_a_factor_that_keeps_every_level(self):
        assert_same_fit(fit("0 + C(t, spans_intercept=False)", panel()), fit("0 + C(t)", panel()))


class TestIndex:
    @pytest.mark.parametrize("key", ["level=0", "level='unit'", "'unit'", "unit"])
    def test_grouping_by_a_level(self, key):
        d = panel()
        by_hand = d.a.groupby(d.unit).shift()
        assert_gives(f"I(a.groupby({key}).shift())", d.set_index(["unit", "t"]), by_hand)

    def test_levels_serve_in_every_role(self):
        d = panel()
        formula, options = "y ~ a + [x ~ z + z:C(on)] | t", {"clusters": "unit", "weights": "count"}
        indexed = d.set_index(["unit", "t", "on", "count"])
        assert_same_fit(*(iv.Model(formula, each, **options).fit("2sls") for each in (indexed, d)))

    @pytest.mark.parametrize(
        "code",
        ["a[t.sort_values().index].groupby(unit).shift()", "a.groupby(unit).rolling(2).sum() - 0"],
    )
    def test_a_result_in_another_order_is_put_back(self, code):
        d = panel().sample(frac=1, random_state=0)
        by_hand = eval(code, dict(d.items()))
        by_hand = by_hand.droplevel(0) if by_hand.index.nlevels > 1 else by_hand
        assert_gives(f"I({code})", d, by_hand.reindex(d.index))

    def test_repeated_labels_and_fresh_series_go_by_position(self):
        d = panel()
        names = {"fresh": lambda column: pd.Series(np.sin(column.to_numpy()))}
        for index in (d.unit.to_numpy(), d.index[::-1].to_numpy()):
            assert_gives("I(a - b.cummax())", d.set_axis(index), d.a - d.b.cummax())
            assert_gives("fresh(a)", d.set_axis(index), np.sin(d.a), names)


def previous(column):
    return column.shift()


def positive(column):
    return 1.0 * (column > 0)


def above_median(column):
    return column > np.median(column)


# Each term, with its column by hand. `known(column, *reads)` adds the gaps of what was read.
TERMS = {
    "I(a * b)": lambda d: d.a * d.b,
    "I(a > 0)": lambda d: known(d.a > 0, d.a),
    "I(count % 3 == 1)": lambda d: known(d["count"] % 3 == 1, d["count"]),
    "I(count**3)": lambda d: d["count"] ** 3,
    "np.where(a > 0, np.log(a), b)": lambda d: known(
        np.log(d.a.abs()).where(d.a > 0, d.b), d.a, d.b
    ),
    "np.log(a + 1.5)": lambda d: np.log((d.a + 1.5).where(d.a > -1.5)),
    "I(a.between(-1, 0))": lambda d: known(d.a.between(-1, 0), d.a),
    "I(on + (b > 0))": lambda d: known(d.on + (d.b > 0), d.b),
    "positive(b)": lambda d: known(d.b > 0, d.b),
    "previous(a)": lambda d: d.a.shift(),
    "I(previous(b) * positive(a))": lambda d: known(d.b.shift() * (d.a > 0), d.a),
    "lag(b, 2)": lambda d: d.b.shift(2),
    "I(a.shift(-1) > 0)": lambda d: known(d.a.shift(-1) > 0, d.a.shift(-1)),
    "I(b.groupby(unit).shift())": lambda d: d.b.groupby(d.unit).shift(),
    "np.where(t > 0, lag(a), 0)": lambda d: d.a.shift().where(d.t > 0, 0),
    "I(b.shift(3, fill_value=0))": lambda d: d.b.shift(3, fill_value=0),
    "I(a.fillna(0.5) * (b > 1))": lambda d: known(d.a.fillna(0.5) * (d.b > 1), d.b),
    "np.where(b.isna(), 2, b**2)": lambda d: (d.b**2).fillna(2),
    "I((a - a.mean())**2)": lambda d: (d.a - d.a.mean()) ** 2,
    "I(b.rank())": lambda d: d.b.rank(),
    "I(a.groupby(unit).transform('mean'))": lambda d: known(
        d.a.groupby(d.unit).transform("mean"), d.a
    ),
}


def known(column, *reads):
    return column.astype(float).mask(np.any([each.isna() for each in reads], axis=0))


class TestRows:
    @pytest.mark.parametrize("term", TERMS)
    def test_every_row_is_seen_and_a_gap_that_is_read_drops_its_row(self, term):
        d = with_gaps(panel().astype({"on": float}), "y", "a", "b", "on", "count")
        assert_gives(term, d, TERMS[term](d), globals())

    @pytest.mark.parametrize("term", ["I(a > np.median(a))", "above_median(a)"])
    def test_code_that_a_gap_would_spoil_gets_the_complete_rows(self, term):
        d = with_gaps(panel(), "a")
        assert_gives(term, d, known(d.a > d.a.median(), d.a), globals())

    def test_code_that_fails_on_a_gap_gets_the_complete_rows(self):
        d = with_gaps(panel(), "count")
        assert_gives("I(count.astype(int) // 7)", d, d["count"] // 7)

    @pytest.mark.parametrize(
        "terms",
        ["center(a) + scale(b)", "standardize(a) + poly(b, 2)", "bs(a, df=4) + cr(b, df=3):on",
         "I(center(a)**2) + C(center(b) > 0)"],
    )  # fmt: skip
    @pytest.mark.filterwarnings("ignore::fastiv.CollinearityWarning")
    def test_transforms_learn_from_the_complete_rows(self, terms):
        d = with_gaps(panel(), "y", "a", "b")
        assert_same_fit(fit(terms, d), fit(terms, d.dropna()))

    def test_a_lag_of_a_centred_column_reaches_the_incomplete_rows(self):
        d = with_gaps(panel(), "y")
        mean = d.a[1:][d.y[1:].notna()].mean()
        assert_gives("lag(center(a))", d, d.a.shift() - mean)

    def test_an_infinity_or_a_stray_level_on_a_dropped_row_does_no_harm(self):
        d = panel()
        d.loc[5, ["y", "count", "t"]] = np.nan, 0, 99
        terms = "np.log(count):on + C(t, levels=[5, 4, 3, 2, 1, 0])"
        assert_same_fit(fit(terms, d), fit(terms, d.drop(5)))

    @pytest.mark.parametrize("effect", ["C(a > 0)", "I(a > 0)", "np.sign(a)", "positive(a)"])
    def test_an_absorbed_expression_drops_its_gaps(self, effect):
        d = with_gaps(panel(), "a")
        by_hand = iv.Model("y ~ [x ~ z] | up", d.dropna()).fit("2sls")
        assert_same_fit(iv.Model(f"y ~ [x ~ z] | {effect}", d).fit("2sls"), by_hand)


def awkward(clean, rng):
    """The same values in other types, under another index."""
    kinds = {
        "count": ["Int8", "UInt16", "float32", "object", "int64[pyarrow]"],
        "on": ["boolean", "Int8", "float32", "object"],
        "a": ["float64", "Float64", "object", "double[pyarrow]"],
        "b": [">f8", "Float64", pd.SparseDtype(float)],
        "unit": ["int8", ">i4", "category", "str"],
    }
    d = clean.astype({name: rng.choice(options) for name, options in kinds.items()})
    return rng.choice(
        [d, d.set_index("t"), d.set_index("count", append=True), d.set_axis(d.index[::-1] * 3)]
    )


@pytest.mark.parametrize("seed", range(60))
def test_random_formulas_on_awkward_frames(seed):
    rng = random.Random(seed)
    clean = with_gaps(panel(seed).astype({"on": float}), *rng.sample(["y", "a", "b", "on"], 2))
    control, first, second, other = rng.sample(sorted(TERMS), 4)
    effect, clusters = rng.choice(["", " | t"]), rng.choice([None, "unit"])
    formula = f"y ~ {control} + [x ~ z + {first} + {second}:{other}]{effect}"
    w, p, q, r = (TERMS[term](clean) for term in (control, first, second, other))
    with warnings.catch_warnings(action="ignore"):
        found = iv.Model(formula, awkward(clean, rng), clusters=clusters).fit("2sls")
        expected = iv.Model.from_arrays(
            clean.y,
            clean.x,
            np.column_stack([clean.z, p, q * r]),
            np.asarray(w, dtype=float),
            absorb=clean.t if effect else None,
            clusters=clusters and clean.unit,
        ).fit("2sls")
    assert_same_fit(found, expected, label=formula)
    assert not any("built-in" in note for note in found.notes)


def capped(values):
    values[values > 0.5] = 0.5
    return values


def capped_in_new_series(values):
    out = pd.Series(values.to_numpy(copy=True), values.index)
    out[values > 0.5] = 0.5
    return out


@pytest.mark.parametrize("function", [capped, capped_in_new_series])
def test_assigning_through_a_mask_changes_those_rows_of_that_term_alone(function):
    d = panel()
    expected = fit("a + hand", d.assign(hand=np.minimum(d.a, 0.5)))
    assert_same_fit(fit("a + cap(a)", d, {"cap": function}), expected)


@pytest.mark.parametrize(
    "code",
    ["np.where(on, big, 0)**2", "big.values * big.values", "np.array(big)**3", "big / (big @ big)",
     "np.log((1 + (t == 0)).cumprod() * big.iloc[:4].prod())", "np.log((t + 1).cumprod())"],
)  # fmt: skip
def test_arrays_and_running_products_of_integers_do_not_overflow(code):
    d = panel().assign(big=lambda d: d["count"] * 10**9)
    assert_gives(f"I({code})", d, eval(code, {"np": np}, dict(d.astype(float).items())))


def test_a_remainder_by_zero_is_a_gap_in_nullable_integers_too():
    d = panel()
    assert_gives("I(count % t)", d.astype({"count": "Int64"}), d["count"] % d.t.where(d.t > 0))


def test_gaps_that_numpy_has_filled_stay_in_the_sample():
    d = with_gaps(panel(), "a")
    assert_gives("np.where(np.isnan(a), 0, a)", d, d.a.fillna(0))
