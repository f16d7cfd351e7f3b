"""Saving, loading and combining studies."""

import errno
import functools
import io
import json
import math
import os
import pickle
import zipfile

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import fastiv as iv
from tests.simulation.common import (
    DESIGN,
    STOPS_AT_13,
    TRUTHS,
    TWO,
    UNRELIABLE,
    arrays,
    assert_same_results,
    breaks_at,
    linear,
    run,
)


def size(model):
    return {"rows": model.nobs, "y": model.to_arrays()["y"][0]}


def full(design=UNRELIABLE, reps=12, **options):
    estimators = ["liml", iv.Averaged("liml", solver="compiled"), size]
    asked = {"tests": ["ar", "sargan"], "sets": "clr", "nulls": [0, 2], "truth": 1}
    return run(design, estimators, reps, **asked | options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.npz"


def reloaded(study, path):
    study.save(path)
    return iv.Study.load(path)


def rewritten(path, change):
    """Let ``change`` edit the entries of a file."""
    with zipfile.ZipFile(path) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (entries | change(entries)).items():
            archive.writestr(name, content)


class TestSaving:
    def test_a_study(self, path):
        loaded = reloaded(study := full(), path)
        assert_same_results(loaded, study)
        assert repr(loaded) == repr(study)
        assert loaded.rejections(0.4, True).equals(study.rejections(0.4, True))
        assert list(path.parent.iterdir()) == [path]

    def test_named_nulls_and_a_second_coefficient(self, path):
        study = run(TWO, tests="ar", nulls={"x1": [0, 1], "x0": 1}, truth=TRUTHS, seed=2**70)
        assert_same_results(loaded := reloaded(study, path), study)
        assert_frame_equal(loaded.rejections(), study.rejections())
        assert_same_results(reloaded(study.for_term("x1"), path), study.for_term("x1"))

    def test_a_grid_keeps_its_settings(self, path):
        studies = run(iv.designs.grid(iv.designs.HMLNLinear, concentration=[8, 32], n=60))
        loaded = reloaded(studies, path)
        assert_frame_equal(loaded.summary(), studies.summary(), check_exact=True)
        assert loaded[1].design.concentration == 32

    def test_odd_labels(self, path):
        labels = ["", "é/../\n", 3, -0.5, math.inf, None, ("a", (1, 2.5)), np.int64(7)]
        studies = run(dict.fromkeys(labels, DESIGN), dict.fromkeys(labels, "2sls"), reps=1)
        loaded = reloaded(studies, path)
        assert [loaded.index(loaded[label]) for label in labels] == list(range(len(labels)))
        assert_same_results(loaded[None], studies[None])

    def test_a_label_that_json_cannot_hold_becomes_text(self, path):
        with pytest.warns(iv.StorageWarning, match="saved as '1j'"):
            assert reloaded(run({1j: DESIGN}), path)["1j"].truth == 1

    @pytest.mark.parametrize(
        ("design", "count"),
        [(STOPS_AT_13, 13), (functools.partial(breaks_at, (0,), KeyboardInterrupt), 0)],
    )
    def test_an_interrupted_study(self, design, count, path):
        with pytest.warns(iv.InterruptedWarning):
            study = full(design, 20)
        assert_same_results(loaded := reloaded(study, path), study)
        assert repr(loaded).startswith(f"{count} replications (interrupted)")

    def test_a_study_of_nothing_but_failures(self, path):
        assert_same_results(reloaded(study := run(lambda rng: 1 / 0), path), study)

    def test_a_failed_write_leaves_the_old_file(self, path, monkeypatch):
        def fsync(file):
            raise OSError(errno.ENOSPC, "No space left on device")

        run().save(path)
        monkeypatch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="No space"):
            full().save(path)
        assert_same_results(iv.Study.load(path), run())
        assert list(path.parent.iterdir()) == [path]

    def test_an_error_names_the_path_that_was_given(self, tmp_path):
        with pytest.raises(FileNotFoundError, match=r"study\.npz"):
            run().save(tmp_path / "absent" / "study.npz")

    def test_pickling(self):
        studies = run(iv.designs.grid(arrays, n=[40, 50]), tests="ar", truth={"x0": 1})
        copied = pickle.loads(pickle.dumps(studies))
        assert_same_results(copied[1], studies[1])
        assert_same_results(run(copied[1].design, tests="ar", truth=1), studies[1])


class Trap:
    """Unpickling it makes a folder."""

    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        return os.mkdir, (self.folder,)


class TestLoading:
    def test_a_pickled_array_is_refused_and_not_run(self, path):
        run().save(path)
        np.save(file := io.BytesIO(), np.array([Trap(str(path.parent / "ran"))]))
        rewritten(path, lambda entries: {"0.npy": file.getvalue()})
        with pytest.raises(iv.InputError, match="wrong size or type"):
            iv.Study.load(path)
        assert list(path.parent.iterdir()) == [path]

    def test_a_newer_version_is_refused(self, path):
        run().save(path)
        rewritten(path, lambda _: {"study.json": '{"format": "fastiv-study", "version": 2}'})
        with pytest.raises(iv.InputError, match=r"version 2.*Upgrade fastiv"):
            iv.Study.load(path)

    def test_other_files(self, path):
        np.savez(path, a=[1.0])
        for content in (path.read_bytes(), pickle.dumps(1), b""):
            path.write_bytes(content)
            with pytest.raises(iv.InputError, match="not a saved study"):
                iv.Study.load(path)

    def test_no_changed_byte_changes_a_figure(self, path):
        (study := run(UNRELIABLE, reps=3)).save(path)
        content, refused = path.read_bytes(), 0
        for j in range(0, len(content), 7):
            path.write_bytes(content[:j] + bytes([content[j] ^ 16]) + content[j + 1 :])
            try:
                loaded = iv.Study.load(path)
            except iv.InputError:
                refused += 1
            else:
                assert loaded.estimates.equals(study.estimates)
                assert loaded.failures.equals(study.failures)
        assert refused > len(content) / 14

    def test_numpy_and_json_can_read_it(self, path):
        (study := run()).save(path)
        with np.load(path, allow_pickle=False) as file:
            (stretch,) = json.loads(file["study.json"])["studies"][0]["stretches"]
            pairs = file[stretch["records"][0]["figures"]["estimate"]]
        assert pairs.tolist() == np.c_[study.estimates, study.std_errors].tolist()


class TestCombining:
    def test_parts_give_the_whole(self, path):
        parts = [full(reps=4, start=start) for start in (8, 0, 4)]
        assert list(parts[0].estimates.index) == [8, 9, 10, 11]
        assert_same_results(iv.Study.combine(parts), whole := full())
        assert_same_results(reloaded(parts[0], path).combine(*parts[1:]), whole)

    def test_parts_may_leave_a_gap(self, path):
        joined = reloaded(run(reps=2).combine(run(reps=2, start=10**12)), path)
        assert list(joined.estimates.index) == [0, 1, 10**12, 10**12 + 1]
        assert not joined.interrupted

    def test_several_designs(self):
        designs = {"a": DESIGN, "b": linear}
        joined = iv.Studies.combine([run(designs, reps=3, start=start) for start in (0, 3)])
        assert_frame_equal(joined.summary(), run(designs).summary(), check_exact=True)

    def test_a_part_that_was_stopped_at_once(self):
        def stops(rng):
            raise KeyboardInterrupt

        with pytest.warns(iv.InterruptedWarning):
            nothing = run(stops, truth=TRUTHS)
        joined = nothing.combine(whole := run(TWO, truth=TRUTHS))
        assert_same_results(joined, whole)

    @pytest.mark.parametrize(
        ("other", "message"),
        [
            ({"start": 5}, "overlap: two of them have replication 5"),
            ({"seed": 12}, "seeds"),
            ({"design": functools.partial(linear, strength=0.6)}, "different samples"),
            ({"truth": 2}, "truths"),
            ({"nulls": [3]}, "'ar'"),
            ({"estimators": "liml"}, "lacks '2sls', 'liml'"),
            ({"design": [linear]}, "a list of Study"),
        ],
    )
    def test_refusals(self, other, message):
        options = {"design": linear, "truth": 1, "tests": "ar"}
        with pytest.raises(iv.InputError, match=message):
            iv.Study.combine([run(**options), run(**options | {"start": 6} | other)])

    def test_different_coefficients_are_refused(self):
        first, second = run(TWO).for_term("x0"), run(TWO, start=6).for_term("x1")
        with pytest.raises(iv.InputError, match="coefficients are 'x0' and 'x1'"):
            first.combine(second)
