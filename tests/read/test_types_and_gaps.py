"""Columns of any type, missing values, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import fastiv as iv
from tests.read.common import CODED, FEW, assert_same
from tests.support import (
    CONTROLS,
    FORMULA,
    INSTRUMENTS,
    assert_same_fit,
)

FACTORS = "y ~ w0 + f + [x0 ~ z0 + q]"


def arrays(data):
    """Writable arguments of `from_arrays` for the model of `FORMULA`."""
    parts = {"y": "y", "endog": ["x0"], "instruments": INSTRUMENTS, "controls": CONTROLS}
    return {part: data[names].to_numpy(copy=True) for part, names in parts.items()}


def whole_numbers(data):
    """Values from 1 to 120: every numeric type holds them, but not all hold their products."""
    columns = data[["y", "x0", "wt", *CONTROLS, *INSTRUMENTS]]
    return (1 + 119 * (columns - columns.min()) / (columns.max() - columns.min())).round()


def test_error_and_warning_classes():
    assert issubclass(iv.InputError, ValueError)
    assert issubclass(iv.IdentificationError, iv.InputError)
    assert issubclass(iv.TooLargeError, MemoryError)
    for cause in ("DroppedRows", "Collinearity", "Dependence", "Variance", "ManyControls"):
        assert issubclass(getattr(iv, f"{cause}Warning"), iv.FastivWarning)


class TestTypes:
    @pytest.mark.parametrize(
        "dtype", ["int8", "uint8", "int64", "float32", "Int64", "Float32", "Float64"]
    )
    def test_numeric_columns(self, data, dtype, route):
        clean = whole_numbers(data)
        formula = "y ~ w0 + w1 + [x0 ~ z0 + z1 + z2 + z0:z3]"
        assert_same(*(iv.Model(formula, d, weights="wt") for d in (clean.astype(dtype), clean)))

    @pytest.mark.parametrize("dtype", ["int8", "int32", "float32"])
    def test_powers_do_not_overflow_or_round(self, data, dtype):
        clean = whole_numbers(data)
        formula = "y ~ w0 + I(w0**5) + [x0 ~ z0 + z1]"
        assert_same(iv.Model(formula, clean.astype(dtype)), iv.Model(formula, clean))

    @pytest.mark.parametrize("dtype", ["int8", "uint8", "int64", "float32", ">f8"])
    def test_numeric_arrays(self, data, dtype, route):
        clean = arrays(whole_numbers(data))
        cast = {part: values.astype(dtype) for part, values in clean.items()}
        assert_same(iv.Model.from_arrays(**cast), iv.Model.from_arrays(**clean))

    @pytest.mark.parametrize("dtype", ["bool", "int8", "float32"])
    def test_sparse_indicators(self, data, dtype, route):
        clean = arrays(data)
        # More than 127 ones in a column would overflow a count kept in int8.
        clean["instruments"] = (clean["instruments"] > -0.5).astype(float)
        cast = clean | {"instruments": sparse.csr_array(clean["instruments"].astype(dtype))}
        assert_same(iv.Model.from_arrays(**cast), iv.Model.from_arrays(**clean))

    @pytest.mark.parametrize("dtype", ["bool", "boolean"])
    def test_booleans_in_every_role(self, data, dtype, route):
        names = ["y", "x0", "w0", "z0"]
        flags = data[names] > data[names].median()
        model, clean = (iv.Model(FORMULA, data.assign(**flags.astype(t))) for t in (dtype, float))
        assert_same(model, clean)

    @pytest.mark.parametrize("formula", [FACTORS, CODED], ids=["bare", "coded"])
    @pytest.mark.parametrize("dtype", ["object", "str", "string", "category"])
    def test_text_is_categorical(self, data, dtype, formula):
        states = np.array(["AK", "CA", "NY", "TX"])
        text = data.assign(f=states[data.f], q=states[data.q]).astype({"f": dtype, "q": dtype})
        assert_same(iv.Model(formula, text), iv.Model(CODED, data))

    def test_unused_categories_make_no_columns(self, data, route):
        wide = data.assign(**{n: pd.Categorical(data[n], range(-1, 7)) for n in ("f", "q")})
        model = iv.Model(FACTORS, wide)
        assert model.dropped_columns == ()
        assert_same(model, iv.Model(CODED, data))

    def test_polars_types_and_nulls(self, data):
        pl = pytest.importorskip("polars")
        data["w0"] = data.w0.round()
        data["q"] = np.array(list("abcd"))[data.q]
        data["f"] = np.array(list("abc"))[data.f]
        columns = data.to_dict("list")
        columns["w0"][3] = columns["q"][5] = None
        columns["y"][8] = float("nan")
        frame = pl.DataFrame(columns).cast({"w0": pl.Int16, "q": pl.Categorical})
        with pytest.warns(iv.DroppedRowsWarning):
            model = iv.Model(FACTORS, frame)
        assert model.dropped_rows == {"missing": 3}
        assert_same(model, iv.Model(CODED, data.drop([3, 5, 8])))

    @pytest.mark.parametrize(
        "layout",
        [
            np.ascontiguousarray,
            np.asfortranarray,
            lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
            lambda a: a[::-1].copy()[::-1],
        ],
        ids=["c", "fortran", "strided", "reversed"],
    )
    def test_read_only_arrays_in_any_memory_order(self, data, layout, route):
        parts = arrays(data) | {"weights": data.wt.to_numpy(copy=True)}
        parts = {part: layout(values) for part, values in parts.items()}
        for values in parts.values():
            values.flags.writeable = False
        assert_same(iv.Model.from_arrays(**parts), iv.Model(FORMULA, data, weights="wt"))

    @pytest.mark.parametrize("weighted", [False, True])
    @pytest.mark.parametrize("order", ["C", "F"])
    def test_arrays_are_not_modified(self, data, order, weighted, route):
        parts = arrays(data) | ({"weights": data.wt.to_numpy()} if weighted else {})
        given = {part: values.copy(order) for part, values in parts.items()}
        iv.Model.from_arrays(**given).compare([m.estimator for m in FEW]).tidy()
        for part, values in given.items():
            np.testing.assert_array_equal(values, parts[part])
            assert values.flags.writeable

    def test_sparse_input_with_repeated_entries_is_summed_and_not_modified(self, data, route):
        parts = arrays(data)
        Z, n = parts["instruments"], len(data)
        halves = np.hstack([Z[:, ::-1], Z]).ravel() / 2
        indices = np.tile([3, 2, 1, 0, 0, 1, 2, 3], n)
        untidy = sparse.csr_array((halves.copy(), indices.copy(), 8 * np.arange(n + 1)), Z.shape)
        model = iv.Model.from_arrays(**parts | {"instruments": untidy}, weights=data.wt.to_numpy())
        assert_same(model, iv.Model(FORMULA, data, weights="wt"))
        np.testing.assert_array_equal(untidy.data, halves)
        np.testing.assert_array_equal(untidy.indices, indices)

    def test_the_frame_is_not_modified(self, data, route):
        data.loc[4, "w0"] = np.nan
        data["f"] = pd.Categorical(data.f, range(5))
        before = data.copy(deep=True)
        with pytest.warns(iv.DroppedRowsWarning):
            iv.Model(CODED, data, weights="wt", clusters="firm").fit("liml").summary()
        pd.testing.assert_frame_equal(data, before)


class TestMissing:
    @pytest.mark.parametrize("name", ["y", "x0", "w0", "z0", "f", "q", "wt", "firm"])
    def test_a_gap_in_any_role(self, data, name, route):
        gaps = data.assign(**{name: data[name].mask(data.index.isin([0, 70, 156]))})
        with pytest.warns(iv.DroppedRowsWarning, match=r"\b3\b"):
            model = iv.Model(CODED, gaps, weights="wt", clusters="firm")
        result = model.fit("liml")
        assert model.dropped_rows == result.dropped_rows == {"missing": 3}
        clean = iv.Model(CODED, data.drop([0, 70, 156]), weights="wt", clusters="firm")
        assert_same_fit(result, clean.fit("liml"))

    def test_a_row_with_several_gaps_counts_once(self, data):
        data = data.astype({"w0": "Float64"}).assign(q=np.array(list("abcd"), object)[data.q])
        data.loc[[1, 2], "y"] = np.nan
        data.loc[[2, 3], "w0"] = pd.NA
        data.loc[[3, 4], "q"] = None
        with pytest.warns(iv.DroppedRowsWarning):
            model = iv.Model(CODED, data)
        assert (model.nobs, model.dropped_rows) == (len(data) - 4, {"missing": 4})
        assert_same(model, iv.Model(CODED, data.dropna()))

    def test_unused_columns_do_not_matter(self, data):
        model = iv.Model(FORMULA, data.assign(z5=np.nan, x1=np.inf, note="."))
        assert (model.nobs, model.dropped_rows, model.dropped_columns) == (len(data), {}, ())

    def test_gaps_made_by_a_transform(self, data):
        formula = "y ~ np.log(w0) + [x0 ~ z0 + z1]"
        with pytest.warns(iv.DroppedRowsWarning):
            model = iv.Model(formula, data, weights=data.wt.to_numpy())
        assert model.dropped_rows == {"missing": (data.w0 < 0).sum()}
        assert_same(model, iv.Model(formula, data[data.w0 > 0], weights="wt"))

    def test_transforms_are_learnt_on_complete_rows(self, data):
        formula = "y ~ center(w0) + scale(w1) + [x0 ~ z0 + z1]"
        data.loc[data.w0 > 2, "z1"] = np.nan
        with pytest.warns(iv.DroppedRowsWarning):
            model = iv.Model(formula, data)
        assert_same(model, iv.Model(formula, data.dropna()))

    def test_a_level_seen_only_in_dropped_rows(self, data, route):
        data.loc[data.f == 0, "y"] = np.nan
        with pytest.warns(iv.DroppedRowsWarning):
            model = iv.Model(CODED, data)
        assert_same(model, iv.Model(CODED, data.dropna()))

    @pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])
    def test_gaps_in_arrays(self, data, storage, route):
        for row, name in enumerate(["y", "x0", "w1", "z2", "wt"]):
            data.loc[30 * row, name] = np.nan
        parts = arrays(data)
        parts["instruments"] = storage(parts["instruments"])
        with pytest.warns(iv.DroppedRowsWarning):
            model = iv.Model.from_arrays(**parts, weights=data.wt.to_numpy())
        assert model.dropped_rows == {"missing": 5}
        assert_same(model, iv.Model(FORMULA, data.dropna(), weights="wt"))

    def test_rows_left_in_a_time_series_count_as_consecutive(self, data):
        data.loc[[10, 11, 50], "y"] = np.nan
        with pytest.warns(iv.DroppedRowsWarning):
            model = iv.Model(FORMULA, data, hac=iv.HAC(3))
        clean = iv.Model(FORMULA, data.dropna().reset_index(), hac=iv.HAC(3))
        assert_same_fit(model.fit("2sls"), clean.fit("2sls"))

    def test_zero_weights(self, data, route):
        data.loc[[5, 6], "wt"] = 0.0
        data.loc[7, "y"] = np.nan
        with pytest.warns(iv.DroppedRowsWarning):
            model = iv.Model(FORMULA, data, weights="wt")
        assert model.dropped_rows == {"missing": 1, "zero weight": 2}
        assert_same(model, iv.Model(FORMULA, data.drop([5, 6, 7]), weights="wt"))

    def test_a_cluster_with_no_rows_left_is_not_counted(self, data):
        data.loc[data.firm == 3, "wt"] = 0.0
        with pytest.warns(iv.DroppedRowsWarning):
            model = iv.Model(FORMULA, data, weights="wt", clusters="firm")
        clean = iv.Model(FORMULA, data[data.firm != 3], weights="wt", clusters="firm")
        assert_same_fit(model.fit("2sls"), clean.fit("2sls"))

    @pytest.mark.filterwarnings("ignore::fastiv.DroppedRowsWarning")
    def test_no_rows_left(self, data):
        for empty in (data.assign(z0=np.nan), data.iloc[:0]):
            with pytest.raises(iv.InputError):
                iv.Model(FORMULA, empty)


class TestRefusals:
    @pytest.mark.parametrize("value", [np.inf, -np.inf])
    @pytest.mark.parametrize("name", ["y", "x0", "w1", "z2", "wt"])
    def test_infinities(self, data, name, value, route):
        data.loc[100, name] = value
        with pytest.raises(iv.InputError, match=rf"\b{name}\b"):
            iv.Model(FORMULA, data, weights="wt")

    @pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])
    def test_infinities_in_arrays(self, data, storage, route):
        parts = arrays(data)
        parts["instruments"][100, 2] = np.inf
        with pytest.raises(iv.InputError, match="z2"):
            iv.Model.from_arrays(**parts | {"instruments": storage(parts["instruments"])})

    def test_infinity_made_by_a_transform(self, data):
        data.loc[9, "wt"] = 0.0
        with pytest.raises(iv.InputError, match="wt"):
            iv.Model("y ~ np.log(wt) + [x0 ~ z0 + z1]", data)

    def test_negative_weights(self, data):
        data.loc[9, "wt"] = -0.5
        with pytest.raises(iv.InputError, match="negative"):
            iv.Model(FORMULA, data, weights="wt")

    @pytest.mark.parametrize("part", ["endog", "instruments", "controls", "weights", "clusters"])
    def test_unequal_lengths(self, data, part):
        parts = arrays(data) | {"weights": data.wt.to_numpy(), "clusters": data.firm.to_numpy()}
        with pytest.raises(iv.InputError, match=part):
            iv.Model.from_arrays(**parts | {part: parts[part][:-1]})

    @pytest.mark.parametrize("part", ["endog", "instruments", "controls", "weights", "clusters"])
    def test_different_indexes(self, data, part):
        parts = {"y": data.y, "endog": data.x0, "weights": data.wt, "clusters": data.firm}
        parts |= {"instruments": data[INSTRUMENTS], "controls": data[CONTROLS]}
        with pytest.raises(iv.InputError, match="index"):
            iv.Model.from_arrays(**parts | {part: parts[part].iloc[::-1]})

    @pytest.mark.parametrize("option", ["weights", "clusters"])
    def test_options_that_do_not_line_up_with_the_frame(self, data, option):
        values = data.firm + 1
        with pytest.raises(iv.InputError, match="index"):
            iv.Model(FORMULA, data, **{option: values.iloc[::-1]})
        with pytest.raises(iv.InputError, match=option):
            iv.Model(FORMULA, data, **{option: values.to_numpy()[1:]})

    @pytest.mark.parametrize(
        ("name", "dtype"), [("y", "object"), ("y", "category"), ("x0", "object"), ("x0", "string")]
    )
    def test_text_as_outcome_or_endogenous_regressor(self, data, name, dtype):
        data[name] = pd.Series(np.where(data[name] > 3, "high", "low"), dtype=dtype)
        with pytest.raises(iv.InputError, match=rf"\b{name}\b"):
            iv.Model(FORMULA, data)

    @pytest.mark.parametrize("name", ["w0", "z0"])
    @pytest.mark.parametrize("style", ["plain", "decimal comma", "dot for missing"])
    def test_numbers_stored_as_text(self, data, name, style):
        text = data[name].map("{:.1f}".format)
        if style == "decimal comma":
            text = text.str.replace(".", ",")
        elif style == "dot for missing":
            text[::10] = "."
        with pytest.raises(iv.InputError, match=name):
            iv.Model(FORMULA, data.assign(**{name: text}))

    def test_numbers_stored_as_text_are_levels_on_request(self, data):
        text = data.astype({"f": str, "q": str})
        assert_same(iv.Model(CODED, text), iv.Model(CODED, data))

    def test_text_in_arrays(self, data):
        with pytest.raises(iv.InputError, match="state"):
            iv.Model.from_arrays(data.y, data.x0, data[INSTRUMENTS].assign(state="NY"))

    def test_a_problem_too_large_for_memory(self):
        # The cross-product of these instruments, whose columns overlap, would take over a terabyte.
        rng, n, k = np.random.default_rng(0), 500_000, 400_000
        where = np.arange(2 * n) // 2, rng.permutation(2 * n) % k
        Z = sparse.csr_array((rng.normal(size=2 * n), where), shape=(n, k))
        with pytest.raises(iv.TooLargeError, match=r"\d ?[GT]i?B"):
            iv.Model.from_arrays(rng.normal(size=n), rng.normal(size=n), Z).fit("liml")
