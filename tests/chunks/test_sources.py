"""The sources that `from_chunks` reads by itself, and lazy frames given to `Model`."""

import datetime

import pandas as pd
import pytest

import fastiv as iv
from tests.chunks.common import TOL, Pair, panel, split
from tests.support import assert_same_fit

duckdb = pytest.importorskip("duckdb")
pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")
ds = pytest.importorskip("pyarrow.dataset")
pq = pytest.importorskip("pyarrow.parquet")

FORMULA = "y ~ w + [x ~ z0 + z1] | worker + year"


def written(chunks, folder, **options):
    folder.mkdir(exist_ok=True)
    paths = [folder / f"part-{j}.parquet" for j in range(len(chunks))]
    for chunk, path in zip(chunks, paths, strict=True):
        chunk.to_parquet(path, **options)
    return paths


def check(source, frame, formula=FORMULA, scratch=True, **options):
    Pair(
        lambda: iv.Model.from_chunks(formula, source, scratch=scratch, **options),
        lambda: iv.Model(formula, frame, **options),
    ).fit("liml")


def spoil(path, column):
    """Overwrite the start of one column's pages, and leave the footer sound."""
    group = pq.read_metadata(path).row_group(0)
    own = group.column(pq.read_schema(path).names.index(column))
    with path.open("r+b") as file:
        file.seek(own.dictionary_page_offset or own.data_page_offset)
        file.write(b"\xff" * 40)


READERS = {
    "folder": str,
    "list": lambda folder: sorted(folder.iterdir()),
    "polars": lambda folder: pl.scan_parquet(folder / "*.parquet"),
    "DuckDB": lambda folder: duckdb.connect().read_parquet(str(folder / "*.parquet")),
    "Arrow": ds.dataset,
}


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
class TestEverySource:
    @pytest.mark.parametrize("scratch", [True, pytest.param(False, marks=pytest.mark.slow)])
    def test_equals_memory(self, read, scratch, tmp_path, monkeypatch):
        monkeypatch.setattr("fastiv._chunks.sources._MOST_ROWS", 1000)
        frame = panel(2300)
        frame["worker"] = ("no. " + frame["worker"].astype(str)).mask(frame.index % 50 == 0)
        frame["firm"] = (frame["firm"] + 2**60).astype("Int64").mask(frame.index == 2000)
        frame["year"] = frame["year"].map(lambda j: datetime.date(2000 + j, 1, 1))
        written(split(frame, (1500,)), tmp_path, index=False)
        check(read(tmp_path), frame, scratch=scratch, weights="wt", clusters="firm")

    def test_only_the_columns_in_use_are_read(self, read, tmp_path):
        spoil(written([panel()], tmp_path)[0], "z2")
        check(read(tmp_path), panel())
        with pytest.raises(iv.InputError, match="cannot be read"):
            iv.Model.from_chunks("y ~ [x ~ z2]", read(tmp_path))

    def test_odd_names(self, read, tmp_path):
        names = {"w": 'a "b".c', "z0": "^z.*$", "z1": "select", "worker": "år *", "year": "1990"}
        frame = panel().rename(columns=names)
        written([frame], tmp_path)
        check(read(tmp_path), frame, 'y ~ `a "b".c` + [x ~ `^z.*$` + select] | `år *` + `1990`')

    def test_no_rows(self, read, tmp_path):
        written([panel()[:0]], tmp_path)
        with pytest.raises(iv.InputError, match="rows"):
            iv.Model.from_chunks(FORMULA, read(tmp_path))

    def test_a_misspelt_column(self, read, tmp_path):
        written([panel()], tmp_path)
        with pytest.raises(iv.InputError, match="'worker'"):
            iv.Model.from_chunks("y ~ [x ~ z0] | wroker", read(tmp_path))

    def test_a_column_of_lists(self, read, tmp_path):
        written([panel().assign(jobs=[[1, 2], [3]] * 300)], tmp_path)
        check(read(tmp_path), panel())
        with pytest.raises(iv.InputError, match=r"'jobs'.*each row"):
            iv.Model.from_chunks("y ~ [x ~ z0] | jobs", read(tmp_path))

    def test_a_file_that_lacks_a_column(self, read, tmp_path):
        first, second = split(panel(), (300,))
        written([first, second.drop(columns="z1")], tmp_path)
        with pytest.raises(iv.InputError, match="z1"):
            iv.Model.from_chunks(FORMULA, read(tmp_path))

    def test_a_file_that_is_cut_short(self, read, tmp_path):
        path = written(split(panel(), (300,)), tmp_path)[1]
        path.write_bytes(path.read_bytes()[:-100])
        with pytest.raises(iv.InputError, match="cannot be read"):
            iv.Model.from_chunks(FORMULA, read(tmp_path))

    def test_whole_columns_and_other_terms(self, read, tmp_path):
        written(split(panel(), (300,)), tmp_path, index=False)
        formula = "y ~ center(w) + [x ~ z0 + z1 + C(shift)] | worker"
        choice = iv.DonaldNewey(sets={"few": "z0", "more": "z0 + z1 + C(shift)"})
        result = iv.Model.from_chunks(formula, read(tmp_path)).fit(choice)
        assert_same_fit(result, iv.Model(formula, panel()).fit(choice), TOL)


class TestParquet:
    def test_one_file_with_its_index(self, tmp_path):
        frame = panel().set_index(["worker", "year"])
        check(written([frame], tmp_path)[0], frame)

    def test_empty_files_and_the_markers_of_other_programs(self, tmp_path):
        frame = panel()
        written([frame[:0], frame.iloc[::2], frame[:0], frame.iloc[1::2].sample(frac=1)], tmp_path)
        (tmp_path / "_SUCCESS").touch()
        (tmp_path / ".part-0.parquet.crc").write_text("1")
        check(tmp_path, frame)

    @pytest.mark.parametrize("is_in_files", [False, True])
    @pytest.mark.parametrize("given", ["root", "folders", "files"])
    def test_columns_in_the_names_of_folders(self, tmp_path, is_in_files, given):
        frame = panel()
        for year, part in frame.groupby("year"):
            written([part if is_in_files else part.drop(columns="year")], tmp_path / f"year={year}")
        lists = {"folders": sorted(tmp_path.iterdir()), "files": sorted(tmp_path.glob("*/*"))}
        check(lists.get(given, tmp_path), frame, "y ~ year + [x ~ z0 + z1] | worker")

    def test_nested_folders_with_text_and_gaps(self, tmp_path):
        frame = panel()
        frame["shift"] = frame["shift"].map({0: "by day", 1: "a/b"})
        frame.to_parquet(tmp_path, partition_cols=["year", "shift"])
        check(tmp_path, frame, "y ~ [x ~ z0 + z1] | worker + year^shift")

    @pytest.mark.parametrize(
        ("labels", "term"), [([0.5, 1.0, 2.25], "shift"), (["1.1", "1.10", "2"], "C(shift)")]
    )
    def test_folders_named_by_fractions(self, tmp_path, labels, term):
        frame = panel()
        frame["shift"] = frame["shift"].map(labels.__getitem__)
        frame.to_parquet(tmp_path, partition_cols=["shift"])
        check(tmp_path, frame, f"y ~ {term} + [x ~ z0 + z1]")

    def test_types_that_differ_between_files(self, tmp_path):
        frame = panel()
        first, second = split(frame, (300,))
        written([first, second.astype({"worker": "int16", "year": float}).iloc[:, ::-1]], tmp_path)
        check(tmp_path, frame)

    def test_numbers_in_one_file_and_words_in_another(self, tmp_path):
        first, second = split(panel(), (300,))
        written([first, second.assign(w="unknown")], tmp_path)
        with pytest.raises(iv.InputError, match=r"'w'.*unknown"):
            iv.Model.from_chunks(FORMULA, tmp_path)

    def test_wrong_paths(self, tmp_path):
        with pytest.raises(iv.InputError, match=r"no file or folder .*wages"):
            iv.Model.from_chunks(FORMULA, tmp_path / "wages")
        with pytest.raises(iv.InputError, match="no Parquet files"):
            iv.Model.from_chunks(FORMULA, tmp_path)

    @pytest.mark.parametrize("content", ["", "y,x\n1,2\n"])
    def test_a_stray_file(self, tmp_path, content):
        written([panel()], tmp_path)
        (tmp_path / "notes.csv").write_text(content)
        with pytest.raises(iv.InputError, match=r"notes\.csv cannot be read"):
            iv.Model.from_chunks(FORMULA, tmp_path)

    def test_a_damaged_page_names_its_file(self, tmp_path):
        spoil(written(split(panel(), (300,)), tmp_path)[1], "y")
        with pytest.raises(iv.InputError, match=r"part-1\.parquet cannot be read"):
            iv.Model.from_chunks(FORMULA, tmp_path)

    def test_a_file_that_is_given_twice(self, tmp_path):
        paths = written([panel()], tmp_path)
        check(paths * 2, pd.concat([panel()] * 2))

    def test_a_formula_without_columns(self, tmp_path):
        with pytest.raises(iv.InputError, match=r"row|column"):
            iv.Model.from_chunks("I(1) ~ 1", written([panel()], tmp_path))


class TestQueries:
    def test_a_filtered_data_set(self, tmp_path):
        frame = panel()
        frame.to_parquet(tmp_path, partition_cols=["year"])
        data = ds.dataset(tmp_path, partitioning="hive").filter(ds.field("year") > 0)
        check(data.filter(ds.field("u") < 1), frame.query("year > 0 and u < 1"))

    def test_data_sets_in_memory_and_of_text(self, tmp_path):
        frame = panel()
        check(ds.dataset(pa.table(frame)), frame)
        frame.to_csv(tmp_path / "panel.csv", index=False)
        check(ds.dataset(tmp_path, format="csv"), frame)

    def test_grouping(self):
        frame = panel(3000)
        means = ", ".join(f"avg({name}) AS {name}" for name in ("y", "x", "w", "z0", "z1"))
        query = f"SELECT worker, year, sum(copies) AS n, {means} FROM panel GROUP BY ALL"
        relation = duckdb.connect().from_df(frame).query("panel", query)
        check(relation, relation.df(), frequencies="n")
        lazy = pl.from_pandas(frame).lazy().group_by("worker", "year").mean()
        check(lazy, lazy.collect())

    @pytest.mark.parametrize("build", [iv.Model, iv.Model.from_chunks])
    def test_a_relation_that_can_be_read_only_once(self, build):
        stream = pa.table(panel()).to_reader(100)
        result = build(FORMULA, duckdb.connect().from_arrow(stream)).fit("liml")
        assert_same_fit(result, iv.Model(FORMULA, panel()).fit("liml"), TOL)

    def test_a_query_that_fails_part_of_the_way(self):
        frame = panel().astype({"w": str})
        frame.loc[500, "w"] = "none"
        with pytest.raises(iv.InputError, match=r"(?s)LazyFrame cannot be read.*none"):
            iv.Model.from_chunks(FORMULA, pl.from_pandas(frame).lazy().cast({"w": pl.Float64}))

    @pytest.mark.parametrize("kind", ["polars", "DuckDB"])
    def test_a_lazy_frame_is_loaded_if_it_fits(self, kind, tmp_path, monkeypatch):
        written([panel()], tmp_path)
        lazy = READERS[kind](tmp_path)
        assert_same_fit(iv.Model(FORMULA, lazy).fit("liml"), iv.Model(FORMULA, panel()).fit("liml"))
        monkeypatch.setattr("fastiv._machine.total_memory", lambda: 30_000)
        with pytest.raises(iv.TooLargeError, match=r"600 rows.*from_chunks"):
            iv.Model(FORMULA, lazy)

    @pytest.mark.parametrize("read", [str, ds.dataset])
    def test_files_given_to_model_name_the_remedy(self, read, tmp_path):
        with pytest.raises(iv.InputError, match="from_chunks"):
            iv.Model(FORMULA, read(written([panel()], tmp_path)[0]))

    @pytest.mark.parametrize(
        "convert",
        [pa.table, pa.record_batch, pl.from_pandas, lambda c: pl.from_pandas(c).lazy(), dict],
        ids=["table", "batch", "polars", "lazy", "dict"],
    )
    def test_a_function_may_yield_any_kind_of_frame(self, convert):
        check(lambda: map(convert, split(panel(), (300,))), panel())
