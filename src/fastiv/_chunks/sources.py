"""The sources that `Model.from_chunks` takes as they are, read a batch of rows at a time."""

import contextlib
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

from fastiv._errors import InputError, listing

if TYPE_CHECKING:
    import duckdb
    import polars
    import pyarrow  # type: ignore[import-untyped]
    import pyarrow.dataset  # type: ignore[import-untyped]

_MOST_ROWS, _CELLS = 2**20, 2**24  # of a batch
_GAPS = ("__HIVE_DEFAULT_PARTITION__", "NULL")  # in the name of a folder


class Batches(ABC):
    """A source that knows its columns, and can read just some of them."""

    columns: list[str] | None = None  # those to read

    @abstractmethod
    def header(self) -> object:
        """A frame with all the columns and no rows."""

    @abstractmethod
    def _read(self, columns: list[str], rows: int) -> Iterable[object]:
        """Frames of these columns, with about so many rows each."""

    def __call__(self) -> Iterator[object]:
        assert self.columns is not None
        rows = _CELLS // max(len(self.columns), 1)
        yield self.header()  # so that a source without rows has a chunk all the same
        yield from self._read(self.columns, max(min(_MOST_ROWS, rows), 1000))


def as_batches(source: object) -> Batches | None:
    """The reader of a source of a kind that is known here, or else None."""
    given = source if isinstance(source, (list, tuple)) else [source]
    paths = [Path(each) for each in given if isinstance(each, (str, os.PathLike))]
    if paths and len(paths) == len(given):
        return _Parquet([each.expanduser().absolute() for each in paths])
    for kind in type(source).__mro__:
        library = kind.__module__.partition(".")[0].lstrip("_")
        if reader := _BY_TYPE.get((library, kind.__name__)):
            return reader(source)
    return None


@contextlib.contextmanager
def _reading(what: object, *errors: type[Exception]) -> Iterator[None]:
    """Turn a library's error into one that says what was being read."""
    try:
        yield
    except InputError, MemoryError:
        raise
    except Exception as error:
        if not isinstance(error, (OSError, *errors)):
            raise
        raise InputError(f"{what} cannot be read: {error}") from error


def _arrow_errors() -> type[Exception]:
    try:
        import pyarrow
    except ImportError as error:
        raise ImportError(
            "Reading this source needs pyarrow: install fastiv's 'parquet' extra."
        ) from error
    return pyarrow.ArrowException


def _joined(batches: Iterable[pyarrow.RecordBatch], rows: int) -> Iterator[pyarrow.Table]:
    """Small batches of one schema joined into tables, since each chunk has a cost of its own."""
    import pyarrow

    waiting, count = list[pyarrow.RecordBatch](), 0
    for batch in batches:
        if waiting and (count + len(batch) > rows or batch.schema != waiting[0].schema):
            yield pyarrow.Table.from_batches(waiting)
            waiting, count = [], 0
        waiting.append(batch)
        count += len(batch)
    if waiting:
        yield pyarrow.Table.from_batches(waiting)


def _own_columns(file: pyarrow.dataset.FileFragment) -> list[str]:
    """A file's columns, without the row numbers that pandas adds to some."""
    return [name for name in file.physical_schema.names if not name.startswith("__index_level_")]


def _require_same_columns(files: Sequence[pyarrow.dataset.FileFragment]) -> None:
    """Open each file. Arrow would fill a column that a file lacks with missing values."""
    names = []
    for file in files:
        with _reading(f"The file {file.path}", _arrow_errors()):
            names.append(set(_own_columns(file)))
        if odd := names[-1] ^ names[0]:
            raise InputError(
                f"The files {files[0].path} and {file.path} have different columns: only one of "
                f"them has {listing(sorted(odd))}."
            )


class _Parquet(Batches):
    """Parquet files, or a folder of them whose subfolders may be named like ``year=2020``."""

    def __init__(self, paths: list[Path]) -> None:
        errors = _arrow_errors()
        from pyarrow import dataset, schema

        self.files: list[pyarrow.dataset.FileFragment] = []
        for path in paths:
            if not path.exists():
                raise InputError(f"There is no file or folder {path}.")
            try:
                # A schema is given so that no file is opened before each can be named in an error.
                found = dataset.dataset(path, schema([]), "parquet")
            except (OSError, errors) as error:
                raise InputError(f"{path} cannot be read: {error}") from error
            if not found.files:
                raise InputError(f"The folder {path} has no Parquet files.")
            self.files += sorted(found.get_fragments(), key=lambda file: file.path)
        _require_same_columns(self.files)
        self.keys = _folder_keys([file.path for file in self.files])

    def header(self) -> object:
        table = self.files[0].physical_schema.empty_table().select(_own_columns(self.files[0]))
        for name, values in self.keys.items():
            table = table if name in table.column_names else table.append_column(name, values[:0])
        return table

    def _read(self, columns: list[str], rows: int) -> Iterable[object]:
        return _joined(self._batches(columns, rows), rows)

    def _batches(self, columns: list[str], rows: int) -> Iterator[pyarrow.RecordBatch]:
        import pyarrow
        from pyarrow import parquet

        stored = [name for name in columns if name in self.files[0].physical_schema.names]
        for j, file in enumerate(self.files):
            with (
                _reading(f"The file {file.path}", _arrow_errors()),
                parquet.ParquetFile(
                    file.path, pre_buffer=False, page_checksum_verification=True
                ) as reader,
            ):
                for batch in reader.iter_batches(rows, columns=stored):
                    for name in (name for name in columns if name not in stored):
                        batch = batch.append_column(
                            name, pyarrow.repeat(self.keys[name][j], len(batch))
                        )
                    yield batch


def _folder_keys(files: Sequence[str]) -> dict[str, pyarrow.Array]:
    """For each column that the folders' names give, its value in each file."""
    keys = [
        {unquote(name): unquote(value) for name, value in re.findall(r"([^/=]+)=([^/]*)/", file)}
        for file in files
    ]
    names = dict.fromkeys(name for each in keys for name in each)
    return {name: _typed([each.get(name) for each in keys]) for name in names}


def _typed(words: Sequence[str | None]) -> pyarrow.Array:
    """Text as numbers, if it all is such and that keeps codes like 1.1 and 1.10 apart."""
    import pyarrow

    text = pyarrow.array([None if word in _GAPS else word for word in words], pyarrow.string())
    for kind in (pyarrow.int64(), pyarrow.float64()):
        with contextlib.suppress(pyarrow.ArrowInvalid):
            if len((numbers := text.cast(kind)).unique()) == len(text.unique()):
                return numbers
    return text


class _ArrowDataset(Batches):
    def __init__(self, data: pyarrow.dataset.Dataset) -> None:
        self.data = data
        if hasattr(data, "files"):
            from pyarrow import dataset

            files = [data.format.make_fragment(path, data.filesystem) for path in data.files]
            _require_same_columns(
                [each for each in files if isinstance(each, dataset.FileFragment)]
            )

    def header(self) -> object:
        return self.data.schema.empty_table()

    def _read(self, columns: list[str], rows: int) -> Iterator[object]:
        with _reading("The Arrow data set", _arrow_errors()):
            options = {"batch_size": rows // 8, "batch_readahead": 4, "fragment_readahead": 1}
            yield from _joined(self.data.to_batches(columns=columns, **options), rows)


class _LazyFrame(Batches):
    def __init__(self, data: polars.LazyFrame) -> None:
        self.data = data

    def _guarded(self) -> contextlib.AbstractContextManager[None]:
        import polars

        return _reading("The LazyFrame", polars.exceptions.PolarsError)

    def header(self) -> object:
        with self._guarded():
            return self.data.collect_schema().to_frame()

    def _read(self, columns: list[str], rows: int) -> Iterator[object]:
        import polars

        with self._guarded():
            chosen = self.data.select(polars.selectors.by_name(columns))
            yield from chosen.collect_batches(chunk_size=rows)


class _Relation(Batches):
    def __init__(self, data: duckdb.DuckDBPyRelation) -> None:
        self.data = data

    def _guarded(self) -> contextlib.AbstractContextManager[None]:
        import duckdb

        return _reading("The DuckDB relation", duckdb.Error, _arrow_errors())

    def header(self) -> object:
        with self._guarded():
            return self.data.limit(0).to_arrow_table()

    def _read(self, columns: list[str], rows: int) -> Iterator[object]:
        quoted = ", ".join('"{}"'.format(name.replace('"', '""')) for name in columns)
        with self._guarded(), self.data.select(quoted).to_arrow_reader(rows) as reader:
            yield from _joined(reader, rows)


_BY_TYPE: dict[tuple[str, str], Callable[..., Batches]] = {
    ("pyarrow", "Dataset"): _ArrowDataset,
    ("polars", "LazyFrame"): _LazyFrame,
    ("duckdb", "DuckDBPyRelation"): _Relation,
}
