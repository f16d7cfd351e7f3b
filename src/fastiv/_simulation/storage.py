"""The file of a saved study: a ZIP archive of one JSON document and NumPy arrays.

docs/studies.md describes the format. Every later release must read what this one writes, so a
change needs a new `VERSION`, and a way to read the old one.
"""

import contextlib
import itertools
import json
import math
import numbers
import os
import re
import sys
import uuid
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypedDict

import numpy as np
from numpy.lib import format as npy

from fastiv._errors import InputError
from fastiv._sample.coefficients import Labelled, labels_of
from fastiv._simulation.results import Key, Record, Results, Stretch, aligned, united
from fastiv._types import Array

FORMAT, VERSION = "fastiv-study", 1
UNFINISHED = ".unfinished"  # the suffix of a file that is still being written
_HEADER = "study.json"

type Plain = bool | int | float | str | list[Plain] | dict[str, Plain] | None


class Damaged(InputError):
    """A file that is not a whole saved study."""


class Saved(NamedTuple):
    """What a file holds."""

    studies: Sequence[Results]
    is_grid: bool
    labels: Sequence[object] | None  # of the designs, if they were a dict


class _Record(TypedDict):
    method: int
    figures: dict[str, str]
    reasons: list[str]
    failures: str | None


class _Stretch(TypedDict):
    start: int
    stop: int
    records: list[_Record]


class _Study(TypedDict):
    seed: int
    settings: dict[str, Plain]
    methods: list[dict[str, str]]
    asked: list[list[int]]
    null_terms: list[str]
    nulls: list[list[Plain]]
    has_own_nulls: bool
    terms: list[str]
    truth: list[Plain]
    digest: list[float]
    stretches: list[_Stretch]


def plain(value: object) -> Plain:
    """A label or a setting as strict JSON. What JSON cannot hold is kept as text."""
    value = value.tolist() if isinstance(value, (np.generic, np.ndarray)) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": str(value)}
    if value is None or isinstance(value, (bool, str)):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, (list, tuple)):
        items = [plain(each) for each in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, Mapping):
        return {"dict": [[plain(key), plain(each)] for key, each in value.items()]}
    return re.sub(r" at 0x\w+", "", str(getattr(value, "__name__", value)))


def restored(value: Plain) -> object:
    """The inverse of `plain`."""
    match value:
        case list():
            return [restored(each) for each in value]
        case {"float": str(text)}:
            return float(text)
        case {"tuple": list(items)}:
            return tuple(map(restored, items))
        case {"dict": list(pairs)}:
            return {restored(p[0]): restored(p[1]) for p in pairs if isinstance(p, list)}
    return value


def write(path: Path, saved: Saved) -> None:
    """Write a file. Whatever happens, ``path`` has either all of it or what it had before."""
    temporary = path.with_name(f".{uuid.uuid4().hex}{UNFINISHED}")
    try:
        with temporary.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                header = {
                    "format": FORMAT,
                    "version": VERSION,
                    "is_grid": saved.is_grid,
                    "labels": None if saved.labels is None else plain(list(saved.labels)),
                    "studies": [_written(archive, study) for study in saved.studies],
                }
                archive.writestr(_HEADER, json.dumps(header, allow_nan=False), zipfile.ZIP_DEFLATED)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:  # which names the temporary file
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _written(archive: zipfile.ZipFile, study: Results) -> _Study:
    """Write a study's arrays, and return its part of the header."""
    return {
        "seed": study.seed,
        "settings": {name: plain(value) for name, value in study.settings.items()},
        "methods": [key._asdict() for key in study.keys],
        "asked": [[span.start, span.stop] for span in study.asked],
        "null_terms": list(labels_of(study.nulls[0])),
        "nulls": [list(map(plain, null)) for null in study.nulls],
        "has_own_nulls": study.has_own_nulls,
        "terms": list(study.terms),
        "truth": list(map(plain, study.truth)),
        "digest": list(study.digest),
        "stretches": [
            {
                "start": run[0].span.start,
                "stop": run[-1].span.stop,
                "records": [
                    _written_record(archive, replace(study, stretches=run), key)
                    for key in run[0].records
                ],
            }
            for run in _runs(study.stretches)
        ],
    }


def _runs(stretches: Iterable[Stretch]) -> Iterator[list[Stretch]]:
    """Groups of stretches that follow each other and have the same methods."""
    for _, alike in itertools.groupby(aligned(stretches), lambda each: set(each.records)):
        run: list[Stretch] = []
        for stretch in alike:
            if run and run[-1].span.stop != stretch.span.start:
                yield run
                run = []
            run.append(stretch)
        yield run


def _written_record(archive: zipfile.ZipFile, run: Results, key: Key) -> _Record:
    def entry(values: Array) -> str:
        name = f"{len(archive.filelist)}.npy"
        with archive.open(name, "w", force_zip64=values.nbytes > 2**30) as file:
            npy.write_array(file, values, allow_pickle=False)
        return name

    records = [stretch.records[key] for stretch in run.stretches]
    shapes = {name: each.shape[1:] for record in records for name, each in record.figures.items()}
    codes: dict[str, int] = {}
    failures = [
        (r, codes.setdefault(why, len(codes)))
        for each in records
        for r, why in each.failures.items()
    ]
    return {
        "method": run.keys.index(key),
        "figures": {name: entry(run.figure(key, name, shape)) for name, shape in shapes.items()},
        "reasons": list(codes),
        "failures": entry(np.array(failures, dtype=np.int64)) if failures else None,
    }


def read(path: Path) -> Saved:
    """Read a file. Nothing in it is run, and the archive's checksums show any damage."""
    with path.open("rb") as file:
        try:
            return _read(file, path)
        except InputError, MemoryError:
            raise
        except Exception as error:  # damage can make the readers of ZIP, JSON or NPY raise anything
            raise Damaged(f"{path} is damaged, or is not a saved study: {error!r}") from error


def _read(file: BinaryIO, path: Path) -> Saved:
    with zipfile.ZipFile(file) as archive:
        header = json.loads(archive.read(_HEADER))
        _require(header["format"] == FORMAT, "it has another format")
        if header["version"] != VERSION:
            raise InputError(
                f"{path} has version {header['version']!r} of the format, and this release of "
                f"fastiv reads version {VERSION}. Upgrade fastiv."
            )
        labels = header["labels"] and [restored(each) for each in header["labels"]]
        studies = [_read_study(archive, study) for study in header["studies"]]
        _require(studies, "it has no design")
        _require(labels is None or len(labels) == len(studies), "its labels are not its designs'")
        return Saved(studies, header["is_grid"], labels)


def _require(condition: object, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


def _read_array(archive: zipfile.ZipFile, name: str, kind: str) -> Array:
    """An array of 8-byte numbers, whose header is checked before it asks for any memory."""
    with archive.open(name) as file:
        npy.read_magic(file)
        shape, _, dtype = npy.read_array_header_1_0(file)
        is_whole = file.tell() + 8 * math.prod(shape) == archive.getinfo(name).file_size
        _require(is_whole and dtype.str[1:] == f"{kind}8", f"{name} has the wrong size or type")
    with archive.open(name) as file:
        return npy.read_array(file, allow_pickle=False)


def _read_study(archive: zipfile.ZipFile, study: _Study) -> Results:
    def floats(values: list[Plain]) -> tuple[float, ...]:
        return tuple(np.array(restored(values), dtype=float).tolist())

    def record(stored: _Record, span: range) -> Record:
        figures = {
            name: _read_array(archive, each, "f") for name, each in stored["figures"].items()
        }
        _require(all(len(each) == len(span) for each in figures.values()), "a figure is cut short")
        pairs = _read_array(archive, stored["failures"], "i").tolist() if stored["failures"] else []
        return Record(figures, {r: sys.intern(stored["reasons"][code]) for r, code in pairs})

    keys, stretches = [Key(**each) for each in study["methods"]], []
    for each in study["stretches"]:
        span = range(each["start"], each["stop"])
        records = {keys[stored["method"]]: record(stored, span) for stored in each["records"]}
        stretches.append(Stretch(span, records))
    nulls, names = [floats(null) for null in study["nulls"]], study["null_terms"]
    return Results(
        study["seed"],
        {name: restored(value) for name, value in study["settings"].items()},
        keys,
        united(itertools.starmap(range, study["asked"])),
        [Labelled.of(names, null) for null in nulls] if names else nulls,
        study["has_own_nulls"],
        tuple(study["terms"]),
        floats(study["truth"]),
        tuple(study["digest"]),
        stretches,
    )


def as_path(what: str, given: object) -> Path:
    """The path that the user gave."""
    if not isinstance(given, (str, os.PathLike)) or not os.fspath(given):
        raise InputError(f"{what} must be a path, not {given!r}.")
    return Path(given).expanduser().absolute()
