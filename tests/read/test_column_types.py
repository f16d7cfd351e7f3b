"""A column means the same whichever library holds it."""

import datetime
import decimal
import warnings
import zlib

import numpy as np
import pandas as pd
import pytest

import fastiv as iv
from tests import datasets
from tests.support import assert_same_fit

pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")

BASE = datasets.synthetic()[["y", "x0", "z0", "w0"]]
STEPS = [1, 2, 3, 4, 5, 8, 9, 10, 11, 12]  # as text they sort otherwise; as days, two weeks' work
WORDS = ["low", "Mid", "high", "top", "é", "ant", "bee", "cat", "dog", "eel"]
START = pd.Timestamp("2021-03-21")  # London's clocks change a week later
NUMBERS = ("I(c == 2)", "I(c * c * c - 200)", "np.sqrt(c)")


def column_types():
    """For each type: ten values in pandas, and code that depends on what they mean."""
    for name in ("int", "uint"):
        for bits in (8, 16, 32, 64):
            yield f"{name}{bits}", pd.Series(STEPS, dtype=f"{name}{bits}"), NUMBERS
    yield "long ids", pd.Series(STEPS) + 2**60, ("I(c % 4)",)
    for name in ("float32", "float64"):
        yield name, pd.Series(STEPS, dtype=name) / 4, NUMBERS
    for places in (0, 2):
        values = [decimal.Decimal(each * 25).scaleb(-places) for each in STEPS]
        yield f"decimal {places}", pd.Series(values), ("I(c > 1.5 * c.median())", "np.sqrt(c)")
    yield "bool", pd.Series(STEPS) % 3 == 0, ("I(~c)", "I(c + c)")
    yield "text", pd.Series(WORDS), ("I(c == 'é')", "I(c.str.len())")
    for ordered in (False, True):
        for name, values in (("text", WORDS), ("integers", STEPS), ("floats", np.divide(STEPS, 4))):
            levels = values[::-1] if ordered else sorted(values)
            code = (f"I(c {'>' if ordered else '=='} {np.array(values)[4].item()!r})",)
            column = pd.Series(pd.Categorical(values, levels, ordered))
            yield f"categories of {name}, {ordered=}", column, (*code, "C(c, contr.poly):w0")
    days = pd.Series(START + pd.to_timedelta(STEPS, "D"))
    yield "date", days, ("I(c.dt.day)",)
    zones = {"s": "Asia/Tokyo", "ms": "UTC", "us": "Europe/London", "ns": "America/New_York"}
    for unit in zones:
        for zone in (None, zones[unit]):
            code = ("I(c.dt.day + c.dt.hour)", f"I(c > pd.Timestamp(2021, 3, 30, tz={zone!r}))")
            yield f"datetime {unit} {zone}", days.dt.as_unit(unit).dt.tz_localize(zone), code
        yield f"duration {unit}", (days - START).dt.as_unit(unit), ("I(c.dt.total_seconds())",)
    zoned = days.dt.tz_localize("Asia/Tokyo")
    yield "categories of datetimes", zoned.astype("category"), (f"I(c == pd.{zoned[5]!r})",)
    yield "time", pd.Series([datetime.time(each) for each in STEPS]), ("I(c == c.iloc[0])",)


def in_other_libraries(name, frame):
    table = pa.Table.from_pandas(frame, preserve_index=False)
    if name == "date":
        table = table.set_column(4, "c", table["c"].cast(pa.date32()))
    yield "Arrow", pa.concat_tables([table[:70], table[70:]])
    yield "pandas on Arrow", table.to_pandas(types_mapper=pd.ArrowDtype)
    if name == "categories of text, ordered=True":
        kind = pl.Enum(frame.c.cat.categories.tolist())
        yield "polars", pl.from_arrow(table).cast({"c": pl.String}).cast({"c": kind})
    elif not name.startswith("categories") or "text" in name:  # polars has no others
        yield "polars", pl.from_arrow(table)
    if name == "int64":
        yield "polars, 128 bits", pl.from_arrow(table).cast({"c": pl.Int128})


def outcome(frame, formula, options):
    """The fit, or None if the input is refused; and the kinds of warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", iv.FastivWarning)
        try:
            result = iv.Model(formula, frame, **options).fit("2sls")
        except iv.InputError:
            result = None
    return result, {each.category for each in caught}


@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize(
    ("name", "values", "code"), [pytest.param(*each, id=each[0]) for each in column_types()]
)
def test_every_type_means_the_same_in_every_library(name, values, code, has_gaps):
    rng = np.random.default_rng(zlib.crc32(f"{name} {has_gaps}".encode()))
    column = values.iloc[rng.integers(len(values), size=len(BASE))].set_axis(BASE.index)
    if has_gaps:
        column = column.convert_dtypes() if column.dtype.kind in "iub" else column
        column = column.mask(BASE.index % 17 == 3)
    frame, plain = BASE.assign(c=column), "y ~ [x0 ~ z0]"
    sure = [(f"y ~ {terms} + [x0 ~ z0]", {}) for terms in ("C(c)", " + ".join(code))]
    sure.append((f"{plain} | C(c)", {"clusters": "c"}))
    # Some types cannot play these roles, and then every library must refuse.
    unsure = [("y ~ c + [x0 ~ z0]", {}), (plain, {"hac": iv.HAC(1, time="c")})]
    others = dict(in_other_libraries(name, frame))
    for role in sure + unsure:
        expected, wanted = outcome(frame, *role)
        assert expected is not None or role in unsure, role
        for library, other in others.items():
            (found, said), label = outcome(other, *role), f"{library}: {role}"
            assert (found is None, said) == (expected is None, wanted), label
            if expected is not None:
                assert_same_fit(found, expected, label=label)


def test_a_partitioned_parquet_data_set(data, tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    data["wave"] = 4 * data.q + 2
    parquet.write_to_dataset(pa.Table.from_pandas(data), tmp_path, partition_cols=["wave"])
    table, formula = parquet.read_table(tmp_path), "y ~ I(wave == 6):w0 + C(wave) + [x0 ~ z0]"
    assert pa.types.is_dictionary(table["wave"].type)
    expected = iv.Model(formula, data).fit("2sls")
    for model in (
        iv.Model(formula, table),
        iv.Model(formula, pd.read_parquet(tmp_path, dtype_backend="pyarrow")),
        iv.Model(formula, pl.scan_parquet(tmp_path, hive_partitioning=True)),
        iv.Model.from_chunks(formula, table.to_batches()),
    ):
        assert model.fit("2sls").params.index.equals(expected.params.index)
        assert_same_fit(model.fit("2sls"), expected)


@pytest.mark.filterwarnings("ignore::fastiv.DroppedRowsWarning")
def test_each_part_of_an_arrow_column_has_its_own_dictionary(data):
    data["c"] = (5.0 * data.q).mask(data.index % 11 == 0)
    parts = [pa.array(part).dictionary_encode("encode") for part in (data.c[:3], data.c[3:])]
    table = pa.Table.from_pandas(BASE).append_column("c", pa.chunked_array(parts))
    assert_same_fit(*(iv.Model("y ~ C(c) + [x0 ~ z0]", d).fit("2sls") for d in (table, data)))


def test_code_for_times_without_a_zone_still_runs(data):
    data["t"] = pd.date_range("2020", periods=len(data), tz="UTC")
    formula = "y ~ I(t > pd.Timestamp(2020, 3, 1)) + [x0 ~ z0]"
    with pytest.warns(iv.InputWarning, match="UTC"):
        found = iv.Model(formula, pl.from_pandas(data)).fit("2sls")
    assert_same_fit(found, iv.Model(formula, data.assign(t=data.t.dt.tz_convert(None))).fit("2sls"))


def test_bins_in_arrow(data):
    data["bins"] = pd.qcut(data.w0, 3)
    frames = pa.Table.from_pandas(data), data
    assert_same_fit(*(iv.Model("y ~ bins + [x0 ~ z0]", d).fit("2sls") for d in frames))


def test_ids_beyond_64_bits_stay_apart(data):
    ids = pl.Series([2**100 + each for each in data.firm.tolist()], dtype=pl.Int128)
    fits = (iv.Model("y ~ [x0 ~ z0]", data, clusters=each).fit("2sls") for each in (ids, "firm"))
    assert_same_fit(*fits)


def test_a_struct_is_refused_by_name():
    with pytest.raises(iv.InputError, match="'c' holds several values"):
        iv.Model("y ~ c + [x0 ~ z0]", pl.from_pandas(BASE).with_columns(c=pl.struct("z0", "w0")))


@pytest.mark.parametrize("source", ["frame", "index", "chunks", "dask"])
def test_columns_that_a_pivot_named_by_numbers(data, source):
    wide = data.rename(columns={"z0": 1990, "z1": 1991, "w0": 0, "firm": 2.5})
    given = wide.set_index(0) if source == "index" else wide
    if source == "dask":
        given = pytest.importorskip("dask.dataframe").from_pandas(wide, npartitions=2)
    build, given = (iv.Model.from_chunks, [wide]) if source == "chunks" else (iv.Model, given)
    model = build("y ~ I(`0` ** 2) + [x0 ~ starts_with('199')]", given, clusters="2.5")
    expected = iv.Model("y ~ I(w0 ** 2) + [x0 ~ z0 + z1]", data, clusters="firm")
    assert_same_fit(model.fit("2sls"), expected.fit("2sls"))
    np.testing.assert_allclose(
        model.predict(model.fit("2sls"), wide), expected.predict(expected.fit("2sls"), data)
    )


def test_a_name_in_text_comes_before_a_number(data):
    both = data.rename(columns={"z0": "1990", "z1": 1990, "z2": 1991})
    expected = iv.Model("y ~ [x0 ~ z0]", data).fit("2sls")
    for instruments in ("`1990`", "starts_with('199')"):
        assert_same_fit(iv.Model(f"y ~ [x0 ~ {instruments}]", both).fit("2sls"), expected)
