"""Models that read their rows in chunks agree with the model of the whole frame."""

import dataclasses
import itertools
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastiv as iv
from tests import datasets
from tests.support import FORMULA, METHODS, assert_same_fit

TOL = 1e-8
MIXED = "y ~ w0 + C(f) + [x0 ~ z0 + z1 + C(q)]"
TWO_REGRESSORS = "y ~ w0 + C(f) + [x0 + x1 ~ z0 + z1 + z2 + C(q)]"
WEAK_TESTS = ("ar", "ar_robust", "lm", "clr", "jackknife_ar")
# One estimator for each kind of sum over the rows.
SOME = ("2sls", "liml", "hful", "jive1", "ujive", "gmm")


def split(frame, cuts=(40, 41, 41, 110)):
    """By default five chunks, of which one has a single row and one has none."""
    return [frame.iloc[a:b] for a, b in itertools.pairwise([0, *cuts, len(frame)])]


class Source:
    """Yields chunks, and counts the passes that go beyond the first of them."""

    def __init__(self, chunks):
        self.chunks, self.starts, self.passes = chunks, 0, 0

    def __call__(self):
        self.starts += 1
        for number, chunk in enumerate(self.chunks):
            self.passes += number == 1
            yield chunk.copy()


def recorded(action):
    """The value of a call and the warnings that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", iv.FastivWarning)
        value = action()
    return value, [(each.category, str(each.message)) for each in caught]


def assert_close(found, expected, label=""):
    """Compare numbers, tables and records, each array against its largest finite entry."""
    if dataclasses.is_dataclass(expected):
        assert type(found) is type(expected), label
        for name in (field.name for field in dataclasses.fields(expected)):
            # Rounding may cost a search one more step.
            if not name.startswith("_") and name != "iterations":
                assert_close(getattr(found, name), getattr(expected, name), f"{label} {name}")
    elif isinstance(expected, pd.DataFrame):
        assert list(found.columns) == list(expected.columns), label
        for name in expected:
            assert_close(found[name], expected[name], f"{label} {name}")
    elif np.asarray(expected).dtype.kind == "f":
        if isinstance(expected, pd.Series):
            assert list(found.index) == list(expected.index), label
        found, expected = np.asarray(found), np.asarray(expected)
        assert found.shape == expected.shape, label
        size = np.max(np.abs(expected[np.isfinite(expected)]), initial=1e-2)
        np.testing.assert_allclose(found, expected, rtol=0, atol=TOL * size, err_msg=label)
    else:
        assert np.array_equal(found, expected), label


class Pair:
    """A model of chunks and the model in memory, which must answer and warn alike."""

    def __init__(self, build, build_in_memory):
        self.model, given = recorded(build)
        self.oracle, self.warnings = recorded(build_in_memory)
        assert given == self.warnings
        for fact in ("nobs", "n_instruments", "n_controls", "dropped_rows", "dropped_columns"):
            assert getattr(self.model, fact) == getattr(self.oracle, fact), fact

    @classmethod
    def of(cls, formula, frame, chunks=None, **options):
        chunks = split(frame) if chunks is None else chunks
        return cls(
            lambda: iv.Model.from_chunks(formula, lambda: iter(chunks), **options),
            lambda: iv.Model(formula, frame, **options),
        )

    def ask(self, question):
        expected, wanted = recorded(lambda: question(self.oracle))
        found, given = recorded(lambda: question(self.model))
        assert given == wanted
        return found, expected

    def check(self, question):
        assert_close(*self.ask(question))

    def fit(self, estimator, **options):
        found, expected = self.ask(lambda model: model.fit(estimator, **options))
        label = f"{estimator} {options}"
        assert list(found.params.index) == list(expected.params.index), label
        for fact in ("cov_type", "small", "converged", "dropped_rows", "dropped_columns", "notes"):
            assert getattr(found, fact) == getattr(expected, fact), f"{label} {fact}"
        assert_same_fit(found, expected, TOL, label=label)
        assert_close(found.details, expected.details, label)
        assert_close(found.j_stat, expected.j_stat, label)
        return found, expected

    def fit_each(self, estimators=SOME):
        for estimator in estimators:
            self.fit(estimator)


@pytest.fixture
def approximate_cross_fit(monkeypatch):
    """The exact variance is a sum over pairs of rows, which chunks cannot give."""
    monkeypatch.setattr("fastiv._inference.jackknife_ar.EXACT_OPERATIONS", 0)


def untidy(seed=0):
    """Sorted by its factors, so that most chunks lack some of their levels and cells."""
    frame = datasets.synthetic(seed).sort_values(["f", "q"], ascending=[False, True])
    frame = frame.reset_index(drop=True)
    frame["region"] = np.array(["north", "east", "west"])[frame["f"]]
    frame["twice"] = 2 * frame["z0"] - frame["w0"]
    frame["year"] = 1950.0 + 7 * frame["period"] % 41
    frame["alone"] = (frame.index == 77).astype(float)
    return frame


CHUNKED_FORMULAS = [
    FORMULA,
    "y ~ w0 + region + [x0 + x1 ~ z0 + z1 + z2 + C(q):region]",
    "y ~ 0 + w0 + C(f):w1 + [x0 ~ z0 + twice + z1 + C(q)]",
    "y ~ year + I(year**2) + [x0 ~ z0 + z1 + z2 + alone]",
    "y ~ center(w0) + [x0 ~ poly(z0, 2) + scale(z1) + C(q)]",
]


@pytest.mark.parametrize("formula", CHUNKED_FORMULAS)
@settings(max_examples=8)
@given(
    seed=st.integers(0, 20),
    sizes=st.lists(st.sampled_from([0, 1, 2, 13, 30]), min_size=1, max_size=5),
    blank=st.none() | st.integers(0, 4),
    gaps=st.lists(
        st.tuples(st.integers(0, 156), st.sampled_from(["y", "z0", "region", "wt", "firm"])),
        max_size=4,
    ),
    weightless=st.lists(st.integers(0, 156), max_size=3),
    weights=st.sampled_from([None, "wt"]),
    clusters=st.sampled_from([None, "firm", ["firm", "period"]]),
    drop=st.booleans(),
)
def test_any_chunking(formula, seed, sizes, blank, gaps, weightless, weights, clusters, drop):
    frame = untidy(seed).astype({"firm": float})
    cuts = list(itertools.accumulate(sizes))
    frame.loc[weightless, "wt"] = 0.0
    for row, column in gaps:
        frame.loc[row, column] = np.nan
    if blank is not None:
        frame.loc[split(frame, cuts)[blank % len(cuts)].index, "x0"] = np.nan
    options = {"weights": weights, "clusters": clusters, "drop_leverage_one": drop}
    pair = Pair.of(formula, frame, split(frame, cuts), **options)
    pair.fit_each(["2sls", "liml", "hful", "jive1"])


def test_chunks_of_one_row(data):
    frame = data.iloc[:50]
    Pair.of(MIXED, frame, split(frame, range(1, 50))).fit_each(["liml", "hful"])


def test_a_single_chunk(data):
    Pair.of(MIXED, data, [data]).fit_each()


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize(
    ("formula", "weights"), [(MIXED, None), (TWO_REGRESSORS, "wt")], ids=["one", "two-weighted"]
)
def test_linear_estimators_with_every_variance(formula, weights, method):
    pair = Pair.of(formula, untidy(), weights=weights)
    for cov in method.covs:
        pair.fit(method.estimator, cov=cov)
    pair.fit(method.estimator, cov="robust", small=False)


@pytest.mark.parametrize("clusters", ["firm", ["firm", "period"], "label"], ids=str)
def test_clusters_that_span_chunks(data, clusters):
    data["label"] = "firm " + data["firm"].astype(str)
    pair = Pair.of(MIXED, data, weights="wt", clusters=clusters)
    for method in METHODS:
        found, expected = pair.fit(method.estimator)
        assert found.cov_type == ("sandwich" if method.name == "kclass" else "cluster")
    # The intervals use the number of clusters, which is not the sum over chunks.
    assert_close(found.tidy(), expected.tidy())
    assert found.summary().rows == expected.summary().rows


def test_a_cluster_keeps_its_identity_when_a_gap_makes_one_chunk_float(data):
    chunks = split(data)
    chunks[3] = chunks[3].assign(firm=chunks[3]["firm"].mask(chunks[3].index == 50))
    assert chunks[0]["firm"].dtype != chunks[3]["firm"].dtype
    Pair.of(FORMULA, pd.concat(chunks), chunks, clusters="firm").fit_each(["2sls", "gmm"])


def test_cluster_labels_too_large_for_a_float_stay_apart(data):
    data["firm"] += 2**60
    Pair.of(FORMULA, data, clusters="firm").fit("2sls")


AVERAGES = [
    *(iv.Averaged(family, solver="compiled") for family in ("2sls", "liml", "fuller", "b2sls")),
    iv.Averaged("2sls", "U"),
    iv.Averaged("liml", "DN", preliminary="cv"),
    iv.Averaged("2sls", "KGMM", blocks="terms"),
]


@pytest.mark.parametrize("estimator", AVERAGES, ids=str)
@pytest.mark.parametrize("options", [{}, {"weights": "wt", "clusters": "firm"}], ids=str)
def test_averaging(estimator, options):
    pair = Pair.of(MIXED, untidy(), **options)
    pair.fit(estimator)
    pair.fit(estimator, cov="classical")


SETS = {
    "nested": None,
    "terms": {"numbers": "z0 + z1", "dummies": "C(q)", "cells": "z0 + C(q):C(f)"},
    "columns": {"first": ["z0"], "last": [2, 3, 4], "apart": [0, 3]},
}


@pytest.mark.parametrize("sets", SETS)
@pytest.mark.parametrize(("family", "criterion"), [("liml", "cv"), ("2sls", "mallows")])
def test_selection(sets, family, criterion):
    frame = untidy()
    frame.loc[[3, 60], "z1"] = np.nan
    pair = Pair.of(MIXED, frame, weights="wt")
    found, expected = pair.fit(iv.DonaldNewey(family, SETS[sets], criterion=criterion))
    assert_close(found.details.table, expected.details.table)


MOMENTS = [
    (iv.GMM(), ("conventional", "updated", "sandwich")),
    (iv.GMM(iterate=True, center=True), ("conventional",)),
    (iv.CUE(), ("many", "conventional")),
    (iv.CUE(center=True), ("many",)),
    (iv.RCUE(), ("many", "conventional")),
    (iv.RCUE2(), ("many", "conventional")),
    (iv.RCUE2(penalty="ridge"), ("many",)),
]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (MIXED, {}),
        (TWO_REGRESSORS, {"weights": "wt"}),
        (FORMULA, {"clusters": "firm"}),
        ("y ~ [x0 ~ z0 + z1]", {"clusters": ["firm", "period"]}),
    ],
    ids=["robust", "two-weighted", "one-way", "two-way"],
)
def test_moment_estimators(formula, options):
    pair = Pair.of(formula, untidy(), **options)
    for estimator, covs in MOMENTS:
        for cov in covs:
            pair.fit(estimator, cov=cov)


@pytest.mark.parametrize("name", ["gmm", "cue", "rcue", "rcue2"])
def test_objective(data, name):
    Pair.of(FORMULA, data, weights="wt").check(lambda m: m.objective(name, [0.2, 0.8, 1.5]))


@pytest.mark.parametrize("name", ["gmm", "cue"])
def test_bias(data, name):
    Pair.of(MIXED, data, weights="wt").check(lambda model: model.bias(model.fit(name)))


@pytest.mark.usefixtures("approximate_cross_fit")
@pytest.mark.parametrize("options", [{}, {"weights": "wt"}, {"clusters": "firm"}], ids=str)
class TestDiagnostics:
    @pytest.mark.parametrize("formula", [MIXED, TWO_REGRESSORS], ids=["one", "two"])
    def test_first_stage(self, formula, options):
        found, expected = Pair.of(formula, untidy(), **options).ask(iv.Model.first_stage)
        for name in (
            *("partial_r2", "f", "robust_f", "effective_f", "cragg_donald", "kleibergen_paap"),
            *("kleibergen_paap_lm", "f_tilde"),
        ):
            assert_close(getattr(found, name), getattr(expected, name), name)
        assert [note for note in found.notes if "leave-out F" not in note] == list(expected.notes)

    def test_specification(self, options):
        pair = Pair.of(TWO_REGRESSORS, untidy(), **options)
        pair.check(iv.Model.sargan)
        pair.check(lambda model: model.sargan(model.fit("liml")))
        pair.check(iv.Model.hansen_j)
        pair.check(iv.Model.many_instrument_overid)
        pair.check(lambda model: model.many_instrument_overid(partial=True))
        pair.check(iv.Model.wu_hausman)

    @pytest.mark.parametrize(
        ("name", "variance"),
        [*((name, "cross-fit") for name in WEAK_TESTS), ("jackknife_ar", "simple")],
    )
    def test_weak_instrument_inference(self, name, variance, options):
        pair = Pair.of(MIXED, untidy(), **options)
        pair.check(lambda model: model.weak_test(name, 0.7, variance=variance))
        found, expected = pair.ask(lambda m: m.confidence_set(name, 0.999, variance=variance))
        assert expected.intervals
        assert_close(found, expected)


def test_the_jackknife_ar_says_that_its_variance_is_approximate(data):
    test = iv.Model.from_chunks(FORMULA, split(data)).weak_test("jackknife_ar", 0.7)
    assert "approximate" in test.reason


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


def ranks(column):
    return column.rank() / len(column)


def softened(column):
    return np.arcsinh(column)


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


class TestRefusals:
    @pytest.fixture
    def source(self, data):
        return Source(split(data))

    @pytest.mark.parametrize(
        "estimator",
        [iv.EL(), iv.ET(), iv.GEL(-0.5), iv.RGEL(), iv.CEL(), iv.CEEL(), iv.LocalGEL(0), iv.DIN()],
        ids=str,
    )
    def test_estimators_that_need_every_row(self, source, estimator):
        model = iv.Model.from_chunks(FORMULA, source)
        starts = source.starts
        with pytest.raises(iv.InputError, match="memory"):
            model.fit(estimator)
        assert source.starts == starts

    @pytest.mark.parametrize(
        "request_",
        [
            pytest.param(lambda m, result: m.residuals(result), id="residuals"),
            pytest.param(lambda m, result: m.implied_probabilities(result), id="probabilities"),
            pytest.param(lambda m, _: iv.designs.Calibrated(m), id="Calibrated"),
            pytest.param(lambda m, _: m.objective("el", [0.5]), id="objective"),
            pytest.param(lambda m, _: m.confidence_set("cel"), id="confidence_set"),
        ],
    )
    def test_methods_that_need_every_row(self, source, request_):
        model = iv.Model.from_chunks(FORMULA, source)
        result = model.fit("gmm")
        starts = source.starts
        with pytest.raises(iv.InputError, match="memory"):
            request_(model, result)
        assert source.starts == starts

    def test_absorbed_effects(self, source):
        with pytest.raises(iv.InputError, match="memory"):
            iv.Model.from_chunks(f"{FORMULA} | firm", source)
        assert source.passes == 0

    @pytest.mark.parametrize("role", ["weights", "clusters"])
    def test_arrays_beside_the_chunks(self, source, data, role):
        with pytest.raises(iv.InputError, match=role):
            iv.Model.from_chunks(FORMULA, source, **{role: data["firm"].to_numpy() + 1})

    def test_a_misspelt_column(self, source):
        with pytest.raises(iv.InputError, match="period"):
            iv.Model.from_chunks("y ~ perod + [x0 ~ z0]", source)
        assert source.passes == 0

    def test_a_generator_can_be_read_only_once(self, source):
        with pytest.raises(iv.InputError, match=r"callable|function"):
            iv.Model.from_chunks(FORMULA, source())

    def test_a_function_that_returns_the_same_spent_generator(self, source):
        generator = source()
        with pytest.raises(iv.InputError, match="changed"):
            iv.Model.from_chunks(FORMULA, lambda: generator)

    @pytest.mark.parametrize("rows", ["no chunks", "empty", "missing"])
    def test_no_rows(self, data, rows):
        chunks = {"no chunks": [], "empty": [data[:0]] * 2, "missing": split(data.assign(y=np.nan))}
        with pytest.raises(iv.InputError, match=r"rows|chunks"):
            iv.Model.from_chunks(FORMULA, chunks[rows])

    @pytest.mark.parametrize(
        ("edit", "names"),
        [
            (lambda chunk: chunk.drop(columns="z2"), ["z2"]),
            (lambda chunk: chunk.assign(surplus=1.0), ["surplus"]),
            (lambda chunk: chunk.rename(columns={"z2": "Z2"}), ["z2", "Z2"]),
        ],
        ids=["fewer", "more", "renamed"],
    )
    def test_a_chunk_with_other_columns(self, source, edit, names):
        source.chunks[3] = edit(source.chunks[3])
        with pytest.raises(iv.InputError) as caught:
            iv.Model.from_chunks(FORMULA, source)
        for name in names:
            assert name in str(caught.value)


def in_last(edit):
    return lambda chunks: [*chunks[:-1], edit(chunks[-1].copy())]


def one_value(column, change):
    def edit(chunk):
        chunk.loc[150, column] = change(chunk.loc[150, column])
        return chunk

    return in_last(edit)


CHANGES = {
    "last digit": one_value("y", lambda value: np.nextafter(value, np.inf)),
    "sign": one_value("z0", lambda value: -value),
    "gap": one_value("x0", lambda _: np.nan),
    "weight": one_value("wt", lambda value: 2 * value),
    "cluster": one_value("firm", lambda value: (value + 1) % 31),
    "new cluster": one_value("firm", lambda _: 99),
    "level": one_value("q", lambda value: (value + 1) % 4),
    "new level": one_value("q", lambda _: 99),
    # These two leave the total of every column as it was.
    "one column reversed": in_last(lambda chunk: chunk.assign(y=chunk["y"].to_numpy()[::-1])),
    "order of chunks": lambda chunks: [*chunks[:3], chunks[4], chunks[3]],
    "fewer rows": in_last(lambda chunk: chunk[:-1]),
    "more rows": in_last(lambda chunk: pd.concat([chunk, chunk[:1]])),
    "fewer chunks": lambda chunks: chunks[:-1],
    "more chunks": lambda chunks: [*chunks, chunks[0]],
}


@pytest.mark.parametrize("change", CHANGES)
class TestAChangingSource:
    def test_while_the_model_is_built(self, data, change):
        source = Source(split(data))

        def chunks():
            if source.passes:
                source.chunks = CHANGES[change](split(data))
            return source()

        with pytest.raises(iv.InputError, match="changed"):
            iv.Model.from_chunks(MIXED, chunks, weights="wt", clusters="firm")

    def test_before_a_fit(self, data, change):
        source, options = Source(split(data)), {"weights": "wt", "clusters": "firm"}
        model = iv.Model.from_chunks(MIXED, source, **options)
        source.chunks = CHANGES[change](split(data))
        with pytest.raises(iv.InputError, match="changed"):
            model.fit("2sls")
        # Nothing of the failed pass may be kept.
        source.chunks = split(data)
        assert_same_fit(model.fit("2sls"), iv.Model(MIXED, data, **options).fit("2sls"), TOL)


class TestPasses:
    @pytest.mark.parametrize(
        ("estimator", "cov", "clusters", "passes"),
        [
            ("liml", "bekker", None, 0),
            ("2sls", "classical", None, 0),
            ("2sls", "robust", None, 1),
            ("liml", "robust", None, 1),
            ("liml", "cluster", "firm", 1),
            ("liml", "cluster", ["firm", "period"], 1),
            ("hful", "many", None, 2),
        ],
    )
    def test_counts(self, data, estimator, cov, clusters, passes):
        source = Source(split(data))
        model = iv.Model.from_chunks(FORMULA, source, clusters=clusters)
        assert source.passes == 2
        str(model.fit(estimator, cov=cov))
        assert source.passes == 2 + passes

    def test_a_result_pickles_without_its_source(self, data):
        # Neither a lambda nor a generator can be pickled.
        result = iv.Model.from_chunks(FORMULA, lambda: iter(split(data))).fit("hful")
        assert str(pickle.loads(pickle.dumps(result))) == str(iv.Model(FORMULA, data).fit("hful"))

    @pytest.mark.parametrize("progress", [True, False, None])
    def test_progress(self, data, capsys, progress):
        model = iv.Model.from_chunks(FORMULA, split(data), progress=progress)
        building = capsys.readouterr()
        model.fit("2sls")
        for output in (building, capsys.readouterr()):
            assert bool(output.err) == bool(progress)
            assert not output.out


def test_chunks_need_no_dask():
    code = (
        "import sys; sys.modules['dask'] = sys.modules['distributed'] = None\n"
        "import numpy as np, pandas as pd, fastiv as iv\n"
        "frame = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=[*'yxz'])\n"
        "print(iv.Model.from_chunks('y ~ [x ~ z]', [frame[:9], frame[9:]]).fit('2sls').nobs)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == "40", done.stderr


def test_census_data_sorted_by_state():
    frame = datasets.load("ak91").sort_values("sob", kind="stable")
    formula = "lwage ~ C(yob) + C(sob) + [educ ~ C(qob):C(yob) + C(qob):C(sob)]"
    chunks = split(frame, range(50_000, len(frame), 50_000))
    assert all(chunk["sob"].nunique() < frame["sob"].nunique() / 2 for chunk in chunks)
    pair = Pair.of(formula, frame, chunks)
    assert pair.model.n_instruments == 180
    pair.fit_each(["2sls", "liml", iv.HFUL(partial=True)])
