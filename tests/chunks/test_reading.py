"""Awkward data and transforms, when no chunk shows the whole of a column."""

import numpy as np
import pandas as pd
import pytest

import fastiv as iv
from tests.chunks.common import MIXED, SETS, TOL, Pair, split, untidy
from tests.support import FORMULA, assert_same_fit


class TestAwkwardData:
    @pytest.mark.parametrize("column", ["x0", "region", "wt", "firm"])
    def test_a_first_chunk_that_is_all_missing(self, column):
        frame = untidy()
        frame[column] = frame[column].mask(frame.index < 10)
        formula = "y ~ region + [x0 ~ z0 + C(q)]"
        pair = Pair.of(formula, frame, split(frame, [10, 80]), weights="wt", clusters="firm")
        assert pair.model.dropped_rows == {"missing": 10}
        pair.fit_each()

    def test_text_that_a_reader_typed_as_float_where_it_is_all_missing(self):
        frame = untidy()
        frame["region"] = frame["region"].mask(frame.index < 10)
        chunks = split(frame, [10, 80])
        chunks[0] = chunks[0].assign(region=np.nan)
        Pair.of("y ~ region + [x0 ~ z0 + z1]", frame, chunks).fit("2sls")

    def test_empty_chunks_without_types(self, data):
        empty = pd.DataFrame(columns=data.columns)
        Pair.of(MIXED, data, [empty, *split(data), empty]).fit("2sls")

    @pytest.mark.parametrize("column", ["y", "wt"])
    def test_a_level_that_only_dropped_rows_have_gets_no_column(self, column):
        frame = untidy()
        frame.loc[frame["f"] == 0, column] = np.nan if column == "y" else 0.0
        pair = Pair.of(MIXED, frame, weights="wt")
        assert pair.model.n_controls == 3
        pair.fit_each()

    def test_an_empty_cell_gets_no_column(self):
        frame = untidy().query("not (f == 1 and q == 2)")
        Pair.of("y ~ C(f) + [x0 ~ C(q):C(f)]", frame).fit_each()

    @pytest.mark.parametrize("term", ["region", "C(region)", "C(f)"])
    def test_each_chunk_has_its_own_categories(self, term):
        frame = untidy()
        chunks = [each.astype({"region": "category", "f": "category"}) for each in split(frame)]
        assert chunks[0]["region"].dtype != chunks[-1]["region"].dtype
        Pair.of(f"y ~ {term} + [x0 ~ z0 + z1]", frame, chunks).fit("2sls")

    def test_a_shared_order_of_categories_sets_the_base_level(self):
        frame = untidy()
        frame["region"] = pd.Categorical(frame["region"], ["west", "unused", "north", "east"])
        found, _ = Pair.of("y ~ region + [x0 ~ z0 + z1]", frame).fit("2sls")
        assert not any("west" in name for name in found.params.index)

    def test_numeric_types_that_differ_by_chunk(self, data):
        chunks = split(data)
        chunks[0] = chunks[0].astype({"q": "int8", "f": "Int64", "z0": "float32"})
        chunks[3] = chunks[3].astype({"q": float, "f": float, "z0": "Float64"})
        frame = pd.concat([each.astype(float) for each in chunks])
        Pair.of(MIXED, frame, chunks).fit("2sls")

    def test_collinear_columns_are_judged_on_all_rows(self):
        frame = untidy()
        frame["late"] = frame["z1"].where(frame.index >= 110, 0.0)
        frame["one"] = 1.0
        pair = Pair.of("y ~ w0 + one + [x0 ~ z0 + twice + late + z2]", frame)
        assert pair.model.dropped_columns == ("one", "twice")
        pair.fit_each()

    @pytest.mark.parametrize("controls", ["year + I(year**2)", "I(w0 + 1e6) + I(w1 * 1e-9)"])
    def test_ill_conditioned_columns(self, controls):
        # Sorted, so that the first chunk is a poor guide to the centre and the spread.
        frame = untidy().sort_values("year")
        Pair.of(f"y ~ {controls} + [x0 ~ z0 + z1 + z2]", frame).fit_each()

    @pytest.mark.parametrize("drop", [False, True])
    @pytest.mark.parametrize("clusters", [None, "firm"])
    def test_rows_of_leverage_one(self, drop, clusters):
        frame = untidy()
        # The second is the only row of its chunk, and its cluster goes with it.
        frame.loc[[5, 40], "q"] = [8, 9]
        frame.loc[40, "firm"] = 99
        pair = Pair.of(MIXED, frame, drop_leverage_one=drop, clusters=clusters)
        assert pair.model.dropped_rows == ({"leverage one": 2} if drop else {})
        found, _ = pair.fit("jive1")
        assert found.dropped_rows == {"leverage one": 2}
        pair.fit_each(["ujive", "ujive2013", "hful", "liml"])

    def test_selection_among_terms_without_the_rows_of_leverage_one(self):
        frame = untidy()
        frame.loc[[5, 40], "q"] = [8, 9]
        pair = Pair.of(MIXED, frame, drop_leverage_one=True)
        pair.fit_each([iv.DonaldNewey("liml", SETS["terms"]), "cue"])

    def test_polars(self):
        pl = pytest.importorskip("polars")
        frame = untidy()
        frame.loc[[2, 90], "z0"] = np.nan
        chunks = [pl.from_pandas(each) for each in split(frame)]
        formula = "y ~ center(w0) + region + [x0 ~ z0 + C(q)]"
        Pair.of(formula, frame, chunks, weights="wt", clusters="firm").fit_each()

    def test_chunks_whose_indexes_all_start_at_zero(self, data):
        chunks = [each.reset_index(drop=True) for each in split(data)]
        Pair.of("y ~ lag(w0) + [x0 ~ z0 + z1]", data, chunks).fit("2sls")

    def test_the_chunks_are_not_modified(self, data):
        data.loc[7, "y"] = np.nan
        chunks = [each.copy() for each in split(data)]
        Pair.of(MIXED, data, chunks, weights="wt").fit_each()
        for chunk, original in zip(chunks, split(data), strict=True):
            pd.testing.assert_frame_equal(chunk, original, check_exact=True)

    @pytest.mark.parametrize(
        ("column", "value", "match"), [("z2", np.inf, "z2"), ("wt", -1.0, "negative")]
    )
    def test_a_bad_value_in_the_last_chunk(self, data, column, value, match):
        data.loc[150, column] = value
        with pytest.raises(iv.InputError, match=match):
            iv.Model.from_chunks(FORMULA, split(data), weights="wt")


@pytest.mark.parametrize(
    "term",
    [
        "center(w0)",
        "scale(w0)",
        "poly(w0, 3)",
        "bs(w0, df=4)",
        "lag(w0)",
        "lag(w0, 3)",
        "I(w0.diff())",
        "I(w0 - w0.mean())",
        "I(w0 > np.median(w0))",
        "I(w0 / w0.max())",
        "I(w0.cumsum())",
        "I(w0.fillna(w0.mean()))",
        "C(pd.qcut(w0, 3))",
        "C(pd.cut(w0, 3, labels=False))",
        "center(w0):C(f)",
        "scale(np.log(wt))",
        "C(f, contr.sum)",
        "C(f, levels=[2, 0, 1])",
        "C(w0 > 1)",
        "ranks(w0)",
        "softened(w0)",
    ],
)
def test_transforms_see_the_whole_column(data, term):
    # Transforms are learnt on the complete rows, but a lag reaches into the others too.
    frame = data.sort_values("w0").reset_index(drop=True)
    frame.loc[[12, 39], "y"] = np.nan
    frame.loc[[70, 109], "w0"] = np.nan
    Pair.of(f"y ~ {term} + [x0 ~ z0 + z1 + z2]", frame).fit_each(["2sls", "hful"])


@pytest.mark.parametrize("controls", ["w0", "center(w0) + C(pd.qcut(w1, 3)) + np.log(z2 + 1)"])
def test_the_order_of_rows_within_a_chunk_may_change(data, controls):
    data.loc[[4, 77], "y"], rng = np.nan, np.random.default_rng(0)
    formula = f"y ~ {controls} + [x0 ~ z0 + C(q)]"

    def shuffled():
        return (chunk.sample(frac=1, random_state=rng) for chunk in split(data))

    for options in ({"clusters": "firm"}, {"weights": "wt"}):
        Pair(
            lambda: iv.Model.from_chunks(formula, shuffled, **options),  # noqa: B023
            lambda: iv.Model(formula, data, **options),  # noqa: B023
        ).fit_each()


def test_a_transform_leaves_the_reasons_for_dropping_rows_as_they_are(data):
    data.loc[[5, 60], "wt"] = 0.0
    data.loc[120, "y"] = np.nan
    pair = Pair.of("y ~ center(w0) + [x0 ~ z0 + z1]", data, weights="wt")
    assert pair.model.dropped_rows == {"missing": 1, "zero weight": 2}
    pair.fit("2sls")


@pytest.mark.parametrize(
    "controls",
    ["center(w0) + np.log(z2 + 1)", "lag(w0) + C(pd.qcut(w1, 3)) + np.sqrt(z2 + 1)"],
)
def test_gaps_that_another_transform_makes(data, controls):
    pair = Pair.of(f"y ~ {controls} + [x0 ~ z0 + z1]", data)
    assert pair.model.dropped_rows["missing"] > 1
    pair.fit("2sls")


def test_an_array_beside_the_data_is_not_taken_for_a_constant(data):
    # It would fit each chunk, and be used again for each.
    offsets = np.arange(50.0)  # noqa: F841 (the formula uses it)
    with pytest.raises(iv.InputError, match="offsets"):
        iv.Model.from_chunks("y ~ I(w0 + offsets) + [x0 ~ z0]", split(data[:150], [50, 100]))


def test_transforms_of_the_outcome_and_the_regressor(data):
    Pair.of("scale(y) ~ w0 + [center(x0) ~ z0 + lag(x1) + ranks(z1)]", data).fit("2sls")


def test_local_functions_and_constants_are_in_reach(data):
    shift = 2.0

    def demeaned(column):
        return column - column.mean()

    formula = "y ~ demeaned(w0) + I(w1 + shift) + [x0 ~ z0 + z1]"
    found = iv.Model.from_chunks(formula, split(data)).fit("2sls")
    frame = data.assign(w0=demeaned(data["w0"]), w1=data["w1"] + shift)
    assert_same_fit(found, iv.Model("y ~ w0 + w1 + [x0 ~ z0 + z1]", frame).fit("2sls"), TOL)
