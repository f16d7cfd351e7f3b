"""Absorbed effects and sparse instruments in chunks, against the same model in memory."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pytest

import fastiv as iv
from tests.chunks.common import TOL, Pair, assert_close, panel, recorded, split
from tests.support import assert_same_fit

DENSE = "y ~ w + [x ~ z0 + z1 + z2]"
JUDGES = "y ~ w + [x ~ C(judge)]"
K_CLASS = ("ols", "2sls", "liml", "fuller")
JACKKNIVES = ("hful", "hlim", "jive1", "jive2", iv.HFUL(partial=True), "ujive", "ujive2013")
FEW = ("liml", "hful", "ujive")
slow = pytest.mark.slow


def pair_of(formula, frame, cuts=(200, 201, 201), scratch=True, **options):
    chunks = split(frame, cuts) if isinstance(cuts, tuple) else cuts
    return Pair(
        lambda: iv.Model.from_chunks(formula, lambda: iter(chunks), scratch=scratch, **options),
        lambda: iv.Model(formula, frame, **options),
    )


@pytest.fixture(autouse=True)
def approximate_in_memory_too(monkeypatch):
    """The exact cross-fit variance needs all the rows, and so chunks never take it."""
    monkeypatch.setattr("fastiv._hypotheses.jackknife_ar.EXACT_OPERATIONS", 0)


def numbers(text):
    """A printed table without its advice, which names only what the model can do."""
    return str(text).partition("Advice:")[0]


def with_loners():
    """Three rows have a worker to themselves, and two others a judge."""
    frame = panel()
    frame.loc[[5, 200, 599], "worker"] = [900, 901, 902]
    frame.loc[[7, 300], "judge"] = [900, 901]
    return frame.assign(town=frame["worker"] // 3)


@pytest.mark.parametrize("formula", [DENSE, JUDGES], ids=["dense", "judges"])
class TestAnyInstruments:
    @pytest.mark.parametrize(
        "effects",
        [
            "worker",
            pytest.param("worker + firm", marks=slow),
            pytest.param("year + worker + firm", marks=slow),
            "worker + firm + year + shift",
            pytest.param("firm^year", marks=slow),
            pytest.param("town + firm^shift + worker", marks=slow),
        ],
    )
    def test_estimators(self, formula, effects):
        pair = pair_of(f"{formula} | {effects}", panel())
        pair.fit_each([*K_CLASS, *JACKKNIVES, "gmm", *["cue"] * (formula == DENSE)])
        pair.fit("ujive", cov="many")
        pair.fit("liml", cov="bekker")

    @pytest.mark.parametrize("order", ["worker", "judge", pytest.param("y", marks=slow)])
    def test_any_order_and_sizes(self, formula, order, monkeypatch):
        monkeypatch.setattr("fastiv._algebra.space.tiles.HEIGHT", 250)
        monkeypatch.setattr("fastiv._algebra.storage.totals._LEAST_WAITING", 0)
        monkeypatch.setattr("fastiv._chunks.groupings._LEAST_WAITING", 0)
        cuts = {"worker": (0, 1, 2), "judge": (599,), "y": tuple(range(60, 600, 60))}[order]
        frame = panel()
        chunks = split(frame.sort_values(order), cuts)
        pair = pair_of(f"{formula} | worker + firm^shift", frame, chunks, clusters="town")
        pair.fit_each(["liml", "ujive"])

    @pytest.mark.parametrize("scratch", [True, pytest.param(False, marks=slow)])
    @pytest.mark.parametrize(
        "options",
        [{"weights": "wt"}, {"frequencies": "copies", "weights": "wt", "clusters": "town"}],
        ids=["weights", "frequencies"],
    )
    def test_weights_and_gaps(self, formula, options, scratch):
        frame = panel()
        frame.loc[frame["worker"] == 3, "wt"] = 0.0  # which leaves levels without rows
        frame.loc[frame["firm"] == 4, "w"] = np.nan
        frame.loc[frame["judge"] == 5, "copies"] = 0
        frame["worker"] = frame["worker"].mask(frame.index % 97 == 6)  # as in a chunk's only row
        frame["town"] = frame["town"].mask(frame.index % 101 == 0)
        pair = pair_of(f"{formula} | worker + firm", frame, scratch=scratch, **options)
        assert set(pair.model.dropped_rows) == {"missing", "zero weight"}
        pair.fit_each([*FEW, "gmm"] if formula == DENSE else FEW)

    @pytest.mark.parametrize("scratch", [True, pytest.param(False, marks=slow)])
    def test_rows_of_leverage_one(self, formula, scratch):
        formula, frame = f"{formula} | worker + year", with_loners()
        pair = pair_of(formula, frame, scratch=scratch, clusters="town")
        pair.fit_each(["ujive", "jive1"])
        pair = pair_of(formula, frame, scratch=scratch, clusters="town", drop_leverage_one=True)
        assert pair.model.dropped_rows["leverage one"] >= 3
        sets = {"columns": [0, 1], "terms": "z0 + z1" if "z0" in formula else "C(judge)"}
        pair.fit_each(["2sls", "ujive", iv.DonaldNewey(sets=sets)])

    @pytest.mark.parametrize(
        "question",
        [
            pytest.param(lambda m: str(m.first_stage()), id="first stage"),
            pytest.param(lambda m: m.first_stage().params, id="its coefficients"),
            pytest.param(lambda m: m.reduced_form().std_errors, id="reduced form"),
            pytest.param(lambda m: str(m.fit("liml")) + repr(m), id="printing"),
            pytest.param(lambda m: numbers(m.compare(["2sls", "ujive"])), id="compare"),
            pytest.param(lambda m: "UJIVE" in str(m.fit("2sls")), id="advice"),
            pytest.param(iv.Model.sargan, id="Sargan"),
            pytest.param(iv.Model.hansen_j, id="Hansen"),
            pytest.param(iv.Model.many_instrument_overid, id="many instruments"),
            pytest.param(iv.Model.wu_hausman, id="Wu-Hausman"),
            pytest.param(iv.Model.exogeneity_test, id="exogeneity"),
            pytest.param(lambda m: m.confidence_set("clr"), id="CLR"),
            pytest.param(lambda m: m.weak_test("ar_robust", 1.0), id="robust AR"),
            pytest.param(lambda m: m.weak_test("jackknife_ar", 1.0), id="jackknife AR"),
        ],
    )
    def test_after_the_fit(self, formula, question):
        pair_of(f"{formula} | worker + year", panel(), (300,)).check(question)

    @slow
    def test_selection_among_sets(self, formula):
        sets = {"columns": [0, 1], "terms": "z0 + z1" if formula == DENSE else "C(judge)"}
        pair = pair_of(f"{formula} | worker + year", panel())
        pair.fit_each([iv.DonaldNewey(sets=sets), iv.DonaldNewey("liml", sets=sets)])

    @pytest.mark.parametrize(
        "request_",
        [
            lambda m: m.fit("el"),
            lambda m: m.fit(iv.UJIVE(leave_out="cluster")),
            lambda m: m.residuals(m.fit("2sls")),
            lambda m: m.leniency("ujive"),
            lambda m: m.with_outcome(np.zeros(600)),
            lambda m: m.confidence_set("wild_ar"),
        ],
        ids=["EL", "leaving out clusters", "residuals", "leniency", "with_outcome", "bootstrap"],
    )
    def test_what_is_refused_says_why(self, formula, request_):
        model = iv.Model.from_chunks(f"{formula} | year", [panel()], clusters="worker")
        with pytest.raises(iv.InputError, match=r"memory|chunks"):
            request_(model)


@pytest.mark.parametrize(
    "clusters",
    ["worker", "town", "judge", ["worker", "firm"], ["town", "court", "year"], "town^year"],
    ids=str,
)
def test_small_sample_factors_count_only_effects_that_are_not_nested(clusters):
    pair = pair_of(f"{DENSE} | worker + firm + town^year", panel(), clusters=clusters)
    pair.fit("2sls", small=True)
    pair.check(lambda model: model.first_stage().robust_f)


def test_effects_that_are_nested_only_within_the_first_chunk():
    frame = panel()
    frame.loc[599, "town"] += 1
    pair_of(f"{DENSE} | worker", frame, clusters="town").fit("2sls", small=True)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ w + C(court) + [x ~ C(judge)] | year",
        "y ~ w + [x ~ C(judge)] | court + worker",
        "y ~ w + I(2 * w) + town + C(shift) + [x ~ z0 + C(judge) + court + I(z0 - w)] | worker",
        "y ~ C(town) + [x ~ C(judge):C(shift) + C(court)] | year",
        "y ~ [x ~ C(judge):z0] | firm",
        "y ~ w + town + [x ~ z0 + z1 + I(z0 + worker) + C(year)] | worker + year + town",
        "y ~ w + [x + z2 ~ C(judge)] | firm",
        "y ~ center(w) + [x ~ poly(z0, 2) + C(pd.qcut(z1, 3))] | worker + firm",
        "y ~ w + [C(shift) ~ z0 + z1 + C(court)] | worker",
        "y ~ w + [C(I(town % 3)):x ~ C(judge)] | worker",
        "y ~ w + [x ~ z0 + z1] | I(worker // 2) + C(year)",
    ],
)
def test_formulas(formula):
    pair = pair_of(formula, panel(), (200,))
    pair.fit_each(["liml", "ujive"])
    pair.check(lambda model: str(model.first_stage()))


def test_a_plain_regression():
    pair_of("y ~ x + w | worker + firm", panel(), clusters="town").fit("ols")


def test_many_judges_stay_sparse():
    model = iv.Model.from_chunks(f"{JUDGES} | worker", split(panel()))
    assert not model._equation.has_basis


@pytest.mark.parametrize("clusters", [None, pytest.param("worker", marks=slow)])
def test_many_dummies_without_effects(clusters, monkeypatch):
    monkeypatch.setattr("fastiv._algebra.space.space.NARROW", 20)
    pair = pair_of("y ~ w + C(year) + [x ~ C(judge) + z0]", panel(), clusters=clusters)
    assert not pair.model._equation.has_basis
    pair.fit_each([*FEW, "gmm", iv.DonaldNewey(), iv.Averaged(solver="compiled")])
    pair.check(lambda model: model.first_stage().robust_f)


def test_an_absorbed_factor_that_depends_on_other_rows():
    with pytest.raises(iv.InputError, match=r"qcut.*store it as a column"):
        iv.Model.from_chunks(f"{DENSE} | pd.qcut(w, 3)", [panel()])


def test_tables_that_cannot_fit(monkeypatch):
    monkeypatch.setattr("fastiv._machine.total_memory", lambda: 40_000)
    frame = panel().assign(case=range(600))
    with pytest.raises(iv.TooLargeError, match=r"600 or more levels of .*case"):
        iv.Model.from_chunks(f"{DENSE} | case", split(frame))


IDS = {
    "text": lambda ids: "no. " + ids.astype(str),
    "objects": lambda ids: ("no. " + ids.astype(str)).astype(object),
    "categories": lambda ids: pd.Categorical(ids, categories=range(200, -1, -1)),
    "dates": lambda ids: pd.Timestamp("2001-01-01") + pd.to_timedelta(ids, unit="D"),
    "zoned": lambda ids: pd.to_datetime(ids, unit="h", utc=True).dt.tz_convert("Asia/Tokyo"),
    "days": lambda ids: ids.map(lambda j: datetime.date.fromordinal(730_000 + j)),
    "months": lambda ids: pd.PeriodIndex.from_ordinals(ids, freq="M"),
    "huge": lambda ids: ids + (2**63 - 200),
    "unsigned": lambda ids: ids.astype("uint64") + np.uint64(2**64 - 200),
    "beyond 64 bits": lambda ids: ids.astype(object) + 10**30,
    "negative": lambda ids: ids - 50,
    "far apart": lambda ids: (ids - 45) * 2**57,
    "bytes": lambda ids: (ids - 45).astype("int8"),
    "floats": lambda ids: ids * 1.0,
    "decimals": lambda ids: ids.map(decimal.Decimal),
    "nullable": lambda ids: (ids + 2**60).astype("Int64"),
    "Arrow": lambda ids: (ids + 2**60).astype("int64[pyarrow]"),
    "tuples": lambda ids: ids.map(lambda j: divmod(j, 7)),
    "intervals": lambda ids: pd.cut(ids, np.arange(-1, 100)),
}


@pytest.mark.parametrize("kind", IDS)
def test_kinds_of_ids(kind):
    frame = panel()
    frame["worker"] = IDS[kind](frame["worker"])
    frame.loc[[0, 1], "w"] = np.nan  # since a chunk that drops rows lists its labels otherwise
    pair = pair_of(f"{DENSE} | worker + worker^shift", frame, (200,), clusters="worker")
    pair.fit("2sls")


def of_type(kind):
    return lambda ids: ids.astype(kind)


@pytest.mark.parametrize("effects", ["worker", "worker^shift"])
@pytest.mark.parametrize(
    ("offset", "first", "second"),
    [
        (0, of_type("int8"), of_type("int64")),
        (0, of_type("int64"), of_type("float64")),
        (0, of_type("int64"), of_type(str)),
        (0, of_type(str), lambda ids: ids.map(lambda j: j if j % 2 else str(j))),
        (0, of_type("category"), of_type("category")),
        (0, of_type("category"), of_type("Int64")),
        (2**60, of_type("int64"), of_type("uint64")),
        (2**60, of_type("int64"), of_type("Int64")),
        (2**60, of_type("category"), of_type("uint64")),
        (0, of_type("datetime64[s]"), lambda ids: ids.astype("datetime64[s]").dt.as_unit("ns")),
    ],
)
def test_ids_whose_type_differs_between_chunks(offset, first, second, effects):
    frame, formula = panel(), f"{DENSE} | {effects}"
    chunks = [
        chunk.assign(worker=change(chunk["worker"] + offset))
        for chunk, change in zip(split(frame, (100,)), (first, second), strict=True)
    ]
    result, _ = recorded(lambda: iv.Model.from_chunks(formula, chunks).fit("2sls"))
    assert_same_fit(result, iv.Model(formula, frame).fit("2sls"), TOL)


def test_a_chunk_whose_ids_are_all_missing():
    frame = panel()
    frame["worker"] += 2**60
    chunks = split(frame, (100, 300))
    chunks[1] = chunks[1].assign(worker=np.nan)
    with pytest.warns(iv.DroppedRowsWarning, match="200"):
        result = iv.Model.from_chunks(f"{DENSE} | worker", chunks).fit("2sls")
    expected = iv.Model(f"{DENSE} | worker", pd.concat(chunks[::2])).fit("2sls")
    assert_close(result.params, expected.params)


def test_ids_in_the_index():
    frame = panel().set_index(["worker", "year"])
    pair_of("y ~ center(w) + [x ~ z0 + z1] | worker + year", frame, clusters="worker").fit("liml")
