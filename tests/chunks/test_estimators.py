"""Chunks give every estimator and diagnostic the result of data in memory."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fastiv as iv
from tests import datasets
from tests.chunks.common import MIXED, SETS, Pair, assert_close, split, untidy
from tests.support import FORMULA, METHODS

TWO_REGRESSORS = "y ~ w0 + C(f) + [x0 + x1 ~ z0 + z1 + z2 + C(q)]"
WEAK_TESTS = ("ar", "ar_robust", "lm", "clr", "jackknife_ar")


@pytest.fixture
def approximate_cross_fit(monkeypatch):
    """The exact variance is a sum over pairs of rows, which chunks cannot give."""
    monkeypatch.setattr("fastiv._hypotheses.jackknife_ar.EXACT_OPERATIONS", 0)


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
@pytest.mark.slow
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


def test_census_data_sorted_by_state():
    frame = datasets.load("ak91").sort_values("sob", kind="stable")
    formula = "lwage ~ C(yob) + C(sob) + [educ ~ C(qob):C(yob) + C(qob):C(sob)]"
    chunks = split(frame, range(50_000, len(frame), 50_000))
    assert all(chunk["sob"].nunique() < frame["sob"].nunique() / 2 for chunk in chunks)
    pair = Pair.of(formula, frame, chunks)
    assert pair.model.n_instruments == 180
    pair.fit_each(["2sls", "liml", iv.HFUL(partial=True)])
