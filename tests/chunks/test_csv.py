"""Readers of files, which type each chunk by itself and can be read only once."""

import io

import numpy as np
import pandas as pd
import pytest

import fastiv as iv
from tests.support import FORMULA, assert_same_fit

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.DroppedRowsWarning")


def with_codes(data, codes, last):
    """The text of a file whose column ``c`` has these codes, and ``last`` in its last rows."""
    column = np.array(codes, dtype=object)[data.firm % len(codes)]
    column[-4:] = last
    return data.assign(c=column).to_csv(index=False)


def in_chunks(formula, text, **options):
    return iv.Model.from_chunks(
        formula, lambda: pd.read_csv(io.StringIO(text), chunksize=50), **options
    )


def joined(formula, text, **options):
    """One frame as read_csv makes it of a long file, from stretches that it typed apart."""
    return iv.Model(formula, pd.concat(pd.read_csv(io.StringIO(text), chunksize=50)), **options)


def as_text(formula, text, **options):
    return iv.Model(formula, pd.read_csv(io.StringIO(text), dtype={"c": str}), **options)


@pytest.mark.parametrize("read", [in_chunks, joined])
@pytest.mark.parametrize("codes", [["1.10", "2.50", "3.00"], ["TRUE", "FALSE"], ["+1", "-1", "02"]])
def test_labels_are_matched_across_types(data, read, codes):
    text = with_codes(data, codes, [*codes[:2], "other", "other"])
    for formula, options in (("y ~ C(c) + [x0 ~ z0]", {}), ("y ~ [x0 ~ z0]", {"clusters": "c"})):
        with pytest.warns(iv.InputWarning, match="two types"):
            found = read(formula, text, **options).fit("2sls")
        assert_same_fit(found, as_text(formula, text, **options).fit("2sls"), first=1)


@pytest.mark.parametrize("read", [in_chunks, joined])
@pytest.mark.parametrize("term", ["I(c == '1')", "I(c == 1)", "c.isin(['1'])", "C(c == '1')"])
def test_code_that_reads_two_types_is_queried(data, read, term):
    text = with_codes(data, ["0", "1", "2"], ["1", "3+", "3+", "0"])
    with pytest.warns(iv.InputWarning, match=r"'c' has values in two forms.*'3\+'.*dtype"):
        read(f"y ~ {term} + [x0 ~ z0]", text)


@pytest.mark.parametrize("read", [in_chunks, joined])
@pytest.mark.parametrize(
    ("codes", "last", "term"),
    [
        (["0", "1", "2"], "", "I(c == 1) + C(c):w0 + I(c.astype(float) ** 2)"),
        (["TRUE", "FALSE"], "", "I(~c) + C(c):w0 + c.astype(float):w1"),
        (["0", "1", "2"], "3+", "pd.to_numeric(c, errors='coerce')"),
        (["a", "b"], "", "I(c == 'a') + c.str.upper():w0"),
    ],
)
def test_types_that_differ_harmlessly(data, read, codes, last, term):
    column = np.where(data.index >= 90, last, np.array(codes)[data.firm % len(codes)])
    text, formula = data.assign(c=column).to_csv(index=False), f"y ~ {term} + [x0 ~ z0]"
    expected = iv.Model(formula, pd.read_csv(io.StringIO(text))).fit("2sls")
    assert_same_fit(read(formula, text).fit("2sls"), expected)


def test_codes_that_only_the_numeric_chunks_have(data):
    data["c"] = np.where(data.index < 100, np.array(["1.1", "1.10", "2.1"])[data.f], "other")
    with pytest.warns(iv.InputWarning, match="both numbers and text.*'other'"):
        in_chunks("y ~ C(c) + [x0 ~ z0]", data.to_csv())


def test_dask_respells_the_numbers_of_a_text_column(data, tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    data["c"] = np.array(["1.50", "2.50"])[data.firm % 2]
    data.loc[:3, "c"] = "other"
    data[:80].to_csv(tmp_path / "0.csv", index=False)
    data[80:].to_csv(tmp_path / "1.csv", index=False)
    frame = dd.read_csv(tmp_path / "*.csv")
    with pytest.warns(iv.InputWarning, match="'c' has values in two forms.*50"):
        iv.Model("y ~ I(c == '1.50') + [x0 ~ z0]", frame)
    with pytest.warns(iv.InputWarning, match="'c' has labels that differ only by.*zeros"):
        iv.Model(FORMULA, frame, clusters="c")


def test_long_ids_that_a_gap_turned_into_floats(data):
    text = with_codes(data, [2**60 + 1, 2**61 + 1], ["", 2**60 + 1, 2**61 + 1, ""])
    with pytest.warns(iv.InputWarning, match="ids too long"):
        in_chunks("y ~ C(c) + [x0 ~ z0]", text)


@pytest.mark.parametrize("read", [in_chunks, joined, as_text])
@pytest.mark.parametrize("cell", ["1.2.3", "#DIV/0!"])
@pytest.mark.parametrize("role", ["outcome", "instrument", "weights"])
def test_a_refusal_shows_the_cell_that_made_numbers_text(data, read, cell, role):
    text = with_codes(data, np.arange(1, 30) / 8, [0.5, cell, 0.25, 1.5])
    formula = {"outcome": "c ~ [x0 ~ z0]", "instrument": "y ~ [x0 ~ c]"}.get(role, FORMULA)
    with pytest.raises(iv.InputError, match=f"'c'.*'{cell}'"):
        read(formula, text, weights="c" if role == "weights" else None)


def test_the_odd_cell_is_found_among_thousands():
    z = np.arange(5000) / 8
    data = pd.DataFrame({"y": np.sin(z), "x": np.cos(z), "z": z.astype(str)})
    data.loc[1234, "z"] = "15o.25"
    with pytest.raises(iv.InputError, match=r"'15o\.25'"):
        iv.Model("y ~ [x ~ z]", data)


@pytest.mark.parametrize("kept", ["reader", "file", "generator", "iterator"])
def test_a_source_that_is_not_opened_anew(data, kept):
    file, parts = io.StringIO(data.to_csv()), [data[:50], data[50:]]
    source = {"generator": (each for each in parts), "iterator": iter(parts)}.get(kept)
    source = pd.read_csv(file, chunksize=50) if kept == "reader" else source
    with pytest.raises(iv.InputError, match="anew"):
        iv.Model.from_chunks(
            FORMULA, lambda: source or pd.read_csv(file, chunksize=50), scratch=False
        )


def test_a_reader_may_have_columns_as_that_of_sas_does(data):
    class Reader(list):
        columns = tuple(data)

    found = iv.Model.from_chunks(FORMULA, lambda: Reader([data[:50], data[50:]]))
    assert_same_fit(found.fit("2sls"), iv.Model(FORMULA, data).fit("2sls"))
