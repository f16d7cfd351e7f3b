"""Labels and text are read alike in every role, and never silently misread."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pytest

import fastiv as iv
from tests.support import FORMULA, assert_same_fit

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.DroppedRowsWarning")


def thirds(d):
    return [d.iloc[:50], d.iloc[50:90], d.iloc[90:]]


ROLES = {
    "control": lambda d: iv.Model("y ~ C(key) + [x0 ~ z0 + z1]", d),
    "instrument": lambda d: iv.Model("y ~ [x0 ~ z0 + C(key)]", d),
    "effect": lambda d: iv.Model("y ~ [x0 ~ z0 + z1] | key", d),
    "crossed effect": lambda d: iv.Model("y ~ [x0 ~ z0 + z1] | key:f", d),
    "cluster": lambda d: iv.Model(FORMULA, d, clusters=["key", "period"]),
    "arrays": lambda d: iv.Model.from_arrays(d.y, d.x0, d.z0, absorb=d.key, clusters=d.key),
    "chunks": lambda d: iv.Model.from_chunks("y ~ center(w0) + [x0 ~ z0 + C(key)]", thirds(d)),
    "chunked clusters": lambda d: iv.Model.from_chunks(FORMULA, thirds(d), clusters="key"),
}


@pytest.fixture
def data(data):
    return data.assign(key=data.firm % 11 + 1)


@pytest.fixture(params=ROLES)
def build(request):
    return ROLES[request.param]


def assert_read_as(build, untidy, clean, said):
    with pytest.warns(iv.InputWarning, match=f"key.*{said}"):
        result = build(untidy).fit("2sls")
    assert_same_fit(result, build(clean).fit("2sls"), first=1)
    assert any(said in note for note in result.notes)


def day(number):
    return pd.Timestamp(2020, 1, number)


@pytest.mark.parametrize(
    ("early", "late"),
    [
        (int, str),
        (float, str),
        (int, "{:03d}".format),
        (int, "{:.1f}".format),
        (lambda k: k + 0.5, "{}.50".format),
        (lambda k: k * 1000.0, "{}E3".format),
        (day, lambda k: str(datetime.date(2020, 1, k))),
    ],
)
def test_one_id_in_two_types_counts_once(data, build, early, late):
    mixed = [(early if row < 50 else late)(key) for row, key in enumerate(data.key)]
    assert_read_as(build, data.assign(key=pd.Series(mixed, dtype=object)), data, "two types")


@pytest.mark.parametrize("markers", [["."], ["", " "], [".a", ".z", "NA"]])
@pytest.mark.parametrize("dtype", ["object", "string", "category"])
def test_a_marker_among_numbers_is_missing(data, build, markers, dtype):
    text = data.key.astype(str).astype(object)
    text[::13] = np.resize(markers, len(text[::13]))
    clean = data.assign(key=data.key.mask(data.index % 13 == 0))
    assert_read_as(build, data.assign(key=text.astype(dtype)), clean, "missing")


@pytest.mark.parametrize(
    ("odd", "said"),
    [("", "marks a missing"), ("nan", "marks a missing"), ("Court 3 ", "spaces"),
     ("court 3", "case"), ("Court\xa0 3", "spaces"), ("\ufeffCourt 3", "spaces")],
)  # fmt: skip
def test_a_doubtful_label_among_words_is_kept_and_queried(data, build, odd, said):
    is_odd = data.index % 9 == 0
    words = data.key.map("Court {}".format).mask(is_odd, odd)
    assert_read_as(build, data.assign(key=words), data.assign(key=data.key.mask(is_odd, 0)), said)


@pytest.mark.parametrize(
    "labels",
    [["NA", "EU", "AS"], ["None", "Some", "All"], ["1st", "2nd", "3rd"], ["0-9", "10-19", "20+"],
     ["E11.9", "E10.1", "I25.2"], ["2001Q1", "2001Q2", "2001Q3"], ["1 dose", "2 doses", "none"]],
)  # fmt: skip
@pytest.mark.parametrize("dtype", ["object", "category"])
def test_ordinary_words_draw_no_warning(data, labels, dtype):
    words = data.assign(f=pd.Series(np.array(labels)[data.f], dtype=dtype))
    found, expected = iv.Model("y ~ f + [x0 ~ z0]", words), iv.Model("y ~ C(f) + [x0 ~ z0]", data)
    assert_same_fit(found.fit("2sls"), expected.fit("2sls"), first=1)


def test_one_name_in_two_unicode_forms_is_queried(data, build):
    names = data.key.map("Cr\u00e9teil {}".format)
    with pytest.warns(iv.InputWarning, match="key.*accent.*NFC"):
        build(data.assign(key=names.mask(data.index > 99, names.str.normalize("NFD"))))


def test_listed_levels_are_taken_as_they_are(data):
    data["key"] = np.array(["1", "2", "."])[data.f]
    found = iv.Model("y ~ C(key, levels=['1', '2', '.']) + [x0 ~ z0]", data)
    assert_same_fit(found.fit("2sls"), iv.Model("y ~ C(f) + [x0 ~ z0]", data).fit("2sls"))


def test_ids_that_their_type_cannot_hold(data):
    with pytest.warns(iv.InputWarning, match="key.*float32"):
        iv.Model(FORMULA, data.assign(key=np.float32(data.firm + 10**8)), clusters="key")


@pytest.mark.parametrize("dtype", [">i4", ">f8", "float16", "uint8"])
def test_rare_types(data, build, dtype):
    rare = data.assign(key=data.key.to_numpy().astype(dtype))
    assert_same_fit(build(rare).fit("2sls"), build(data).fit("2sls"))


@pytest.mark.parametrize("role", ["absorb", "clusters"])
def test_an_index_of_several_levels_labels_their_combinations(data, role):
    indexed = data.set_index(["key", "f"])

    def fit(labels):
        return iv.Model.from_arrays(indexed.y, indexed.x0, indexed.z0, **{role: labels}).fit("2sls")

    with pytest.warns(iv.InputWarning, match="combinations.*MultiIndex"):
        found = fit(indexed.index)
    assert_same_fit(found, fit((3 * data.key + data.f).to_numpy()))
    assert_same_fit(fit(indexed.index.to_flat_index()), found)
    assert_same_fit(fit(indexed.index.to_frame()), fit(data[["key", "f"]].to_numpy()))


def test_lists_are_no_labels(data):
    with pytest.raises(iv.InputError, match="key"):
        iv.Model(FORMULA, data.assign(key=[[k] for k in data.key]), clusters="key")


@pytest.mark.parametrize(
    "style",
    ["€{:.2f}", "{:.1f} €", "£{:.0f}", "R$ {:.2f}", "EUR {:.2f}", "({:.2f})", "\u2212{:.1f}",
     "{:.0f} km", "{:.1f}k", "<{:.1f}", "1\u202f{:.1f}"],
)  # fmt: skip
@pytest.mark.parametrize("dtype", ["object", "category"])
def test_formatted_numbers_are_queried(data, style, dtype):
    data["price"] = (100 + 6 * data.z0).round().map(style.format).astype(dtype)
    with pytest.warns(iv.InputWarning, match=r"numbers stored as text.*C\(price\)"):
        iv.Model("y ~ [x0 ~ price]", data)
    iv.Model("y ~ [x0 ~ C(price)]", data)


def test_a_dummy_with_many_markers_is_refused(data):
    data["offer"] = np.resize(["0", "1", "1", "0", ".", ".b", ".c", "NA"], len(data))
    with pytest.raises(iv.InputError, match="offer"):
        iv.Model("y ~ [x0 ~ offer]", data)


def test_numbers_of_which_some_have_labels(data):
    data["age"] = pd.Categorical([key if key < 11 else "11 or more" for key in data.key])
    with pytest.warns(iv.InputWarning, match="age.*11 or more"):
        iv.Model("y ~ [x0 ~ age]", data)


@pytest.mark.parametrize("how", ["formula", "arrays", "chunks"])
def test_the_column_that_leaves_no_rows_is_named(data, how):
    data = data.assign(w1=np.nan, w0=data.w0.mask(data.f == 0))
    with pytest.raises(iv.InputError, match="missing in 'w1'"):
        if how == "arrays":
            iv.Model.from_arrays(data.y, data.x0, data.z0, data[["w0", "w1"]])
        iv.Model(FORMULA, data) if how == "formula" else iv.Model.from_chunks(FORMULA, thirds(data))


class TestOtherLibraries:
    def test_decimals(self, data):
        pa = pytest.importorskip("pyarrow")
        data["w0"] = data.w0.round(3)
        arrow = data.assign(
            w0=pd.array(
                [decimal.Decimal(f"{v:.3f}") for v in data.w0], pd.ArrowDtype(pa.decimal128(9, 3))
            ),
            key=pd.array(
                [decimal.Decimal(10**20 + k) for k in data.key.tolist()],
                pd.ArrowDtype(pa.decimal128(38, 0)),
            ),
        )
        formula = "y ~ w0 + I(w0**2) + [x0 ~ z0]"
        assert_same_fit(*(iv.Model(formula, d, clusters="key").fit("2sls") for d in (arrow, data)))

    def test_arrow_tables_batches_and_arrays(self, data):
        pa = pytest.importorskip("pyarrow")
        data["f"] = pd.Categorical.from_codes(data.f, ["low", "mid", "high"], ordered=True)
        formula, table = "y ~ f + [x0 ~ z0]", pa.Table.from_pandas(data)
        expected = iv.Model(formula, data).fit("2sls")
        for model in (
            iv.Model(formula, table),
            iv.Model.from_chunks(formula, table.to_batches(60)),
        ):
            assert model.fit("2sls").params.index.equals(expected.params.index)
            assert_same_fit(model.fit("2sls"), expected)
        y, x, z, key = (pa.array(data[name]) for name in ("y", "x0", "z0", "key"))
        found = iv.Model.from_arrays(y, x, z, clusters=key).fit("2sls")
        assert_same_fit(found, iv.Model("y ~ [x0 ~ z0]", data, clusters="key").fit("2sls"))

    def test_a_lazy_frame_computes_only_what_is_used(self, data):
        pl = pytest.importorskip("polars")
        failing = pl.col("z5").map_batches(lambda _: 1 / 0, return_dtype=pl.Float64)
        lazy = pl.from_pandas(data).lazy().with_columns(unused=failing)
        formula, options = "y ~ np.sin(w0) + [x0 ~ z0] | f", {"weights": "wt", "clusters": "key"}
        assert_same_fit(*(iv.Model(formula, d, **options).fit("2sls") for d in (lazy, data)))

    def test_frames_with_numbered_columns(self, data):
        x, z, w = (pd.DataFrame(data[n].to_numpy()) for n in (["x0"], ["z0", "z1"], ["w0", "w1"]))
        found = iv.Model.from_arrays(data.y, x, z, w).fit("2sls")
        expected = iv.Model("y ~ w0 + w1 + [x0 ~ z0 + z1]", data).fit("2sls")
        pd.testing.assert_series_equal(found.params, expected.params)


@pytest.mark.parametrize("marker", [b".", "#VALUE!"])
def test_markers_from_sas_and_spreadsheets_are_missing(data, build, marker):
    spell = (lambda key: b"%d" % key) if isinstance(marker, bytes) else str
    is_gap = np.arange(len(data)) % 7 == 0
    keys = [marker if gap else spell(key) for key, gap in zip(data.key, is_gap, strict=True)]
    with pytest.warns(iv.InputWarning, match="key.*read as missing"):
        result = build(data.assign(key=keys)).fit("2sls")
    expected = build(data.assign(key=data.key.mask(is_gap))).fit("2sls")
    assert result.nobs == expected.nobs
    np.testing.assert_allclose(result.std_errors.iloc[0], expected.std_errors.iloc[0])


def test_none_among_counts_stays_a_group(data, build):
    with pytest.warns(iv.InputWarning, match="key.*'none'.*like any other"):
        result = build(data.assign(key=data.key.astype(str).replace("1", "none"))).fit("2sls")
    assert result.nobs == len(data)


def test_nan_in_arrow_labels_is_missing(data, build):
    arrow = pytest.importorskip("pyarrow")
    keys = data.key.where(data.key > 1).to_numpy()
    held = data.assign(key=pd.arrays.ArrowExtensionArray(arrow.array(keys)))
    assert build(held).fit("2sls").nobs == (data.key > 1).sum()


def test_a_day_and_its_midnight_are_one_cluster(data):
    days = [datetime.date(2020, 1, key) for key in data.key]
    mixed = [pd.Timestamp(day) if row % 2 else day for row, day in enumerate(days)]
    with pytest.warns(iv.InputWarning, match="key.*two types"):
        model = iv.Model(FORMULA, data.assign(key=mixed), clusters="key")
    assert_same_fit(model.fit("2sls"), iv.Model(FORMULA, data, clusters="key").fit("2sls"))


@pytest.mark.parametrize("form", ["Rs.{}.50", "kr{}.25", "{}.5 per hour", "{}.5 m2", "EUR {}"])
def test_amounts_in_more_spellings_are_queried(data, form):
    with pytest.warns(iv.InputWarning, match="'key'.*numbers stored as text"):
        iv.Model("y ~ [x0 ~ z0 + key]", data.assign(key=data.key.map(form.format)))


def test_numbers_stored_as_bytes_are_refused(data):
    with pytest.raises(iv.InputError, match="'key' holds numbers"):
        iv.Model("y ~ [x0 ~ key]", data.assign(key=[b"%.2f" % each for each in data.z0]))


@pytest.mark.parametrize(
    "names",
    [("placebo", "0.5mg", "1.0mg"), ("<$10k", "$10k-$50k", ">$50k"),
     ("1.1 Crops", "1.2 Livestock", "2.1 Coal", "2.2 Oil", "3.1 Food")],
)  # fmt: skip
def test_ordinary_categories_with_digits_pass_in_silence(data, names):
    model = iv.Model("y ~ key + [x0 ~ z0]", data.assign(key=np.array(names)[data.key % len(names)]))
    assert model.fit("2sls").n_controls == len(names)
