"""A checkpoint loses nothing that has finished, and never mixes two studies."""

import errno
import functools
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import joblib
import pytest

import fastiv as iv
from fastiv._simulation import checkpoint, storage
from tests.simulation.common import (
    DESIGN,
    STOPS_AT_13,
    TRUTHS,
    TWO,
    UNRELIABLE,
    Counted,
    assert_same_results,
    generator,
    linear,
    run,
)

ROOT = Path(__file__).parents[2]
EVERYTHING = {
    "estimators": ["liml", iv.Averaged("liml", solver="compiled")],
    "tests": ["ar", "2sls", "sargan"],
    "sets": ["clr"],
    "nulls": [0, 2],
    "truth": 1,
}
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


def pieces(folder):
    return sorted(folder.glob("piece-*"))


def number_of(rng):
    return rng.bit_generator.seed_seq.entropy[1]


class Noted:
    """`linear`, which notes the replications that it draws."""

    def __init__(self):
        self.drawn = []

    def __call__(self, rng):
        self.drawn.append(number_of(rng))
        return linear(rng)


@pytest.fixture
def eager(monkeypatch):
    """Write a piece for every stretch."""
    monkeypatch.setattr(checkpoint, "_LONGEST_WAIT", 0)


def job(folder, reps=30, start=0, design="linear", before=""):
    """Start a study in another process. It takes the route of `run`, which is batches."""
    code = f"""
import functools, time, fastiv as iv
from tests.simulation.common import linear, run
from tests.simulation.test_checkpoints import number_of
iv._simulation.engine.SHORT = iv._simulation.checkpoint._LONGEST_WAIT = 0
def stalls(rng):
    if number_of(rng) == 20:
        print("stalled", flush=True)
        time.sleep(600)
    return linear(rng)
{before}
study = run({design}, reps={reps}, start={start}, checkpoint={str(folder)!r}, batch_size=2)
print(len(study.estimates))"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, **pipes)


class TestResuming:
    def test_more_replications_give_the_result_of_one_run(self, tmp_path):
        for reps in (5, 12, 12, 7):
            study = run(UNRELIABLE, reps=reps, checkpoint=tmp_path / "new/run", **EVERYTHING)
            assert_same_results(study, run(UNRELIABLE, reps=reps, **EVERYTHING))
        whole = run(UNRELIABLE, reps=12, **EVERYTHING)
        assert_same_results(iv.Study.load(tmp_path / "new/run"), whole)

    def test_only_the_missing_replications_are_drawn(self, tmp_path):
        run(Noted(), reps=4, checkpoint=tmp_path)
        run(Noted(), reps=3, start=8, checkpoint=tmp_path)
        study = run(design := Noted(), reps=13, checkpoint=tmp_path)
        assert [r for r in design.drawn if r] == [4, 5, 6, 7, 11, 12]  # the first is the check
        assert_same_results(study, run(linear, reps=13))

    def test_only_the_missing_estimators_are_fitted(self, tmp_path):
        run(estimators={"old": Counted()}, reps=8, checkpoint=tmp_path)
        own = {"new": Counted("liml"), "old": Counted()}
        study = run(estimators=own, reps=10, checkpoint=tmp_path)
        assert (own["new"].calls, own["old"].calls) == (10, 1 + 2)
        assert_same_results(study, run(estimators=own, reps=10))

    @pytest.mark.parametrize(
        "change",
        [
            {"nulls": [0, 3]},
            {"truth": 0.5},
            {"sets": [("clr", {"level": 0.5})]},
            {"estimators": {"liml": "hful"}},
            {"estimators": {"liml": ("liml", "bekker")}},
        ],
        ids=str,
    )
    def test_figures_that_answer_another_question_are_not_reused(self, change, tmp_path):
        run(checkpoint=tmp_path, **EVERYTHING)
        options = EVERYTHING | change
        assert_same_results(run(checkpoint=tmp_path, **options), run(**options))

    def test_several_designs(self, tmp_path):
        designs = {"one": linear, "two": TWO}
        options = {"tests": "ar", "truth": {"one": 1, "two": TRUTHS}}
        run(designs, reps=3, checkpoint=tmp_path, **options)
        resumed, whole = (run(designs, checkpoint=each, **options) for each in (tmp_path, None))
        for label in designs:
            assert_same_results(resumed[label], whole[label])
            assert_same_results(iv.Studies.load(tmp_path)[label], whole[label])

    def test_after_ctrl_c(self, tmp_path):
        with pytest.warns(iv.InterruptedWarning, match="resumes from the checkpoint"):
            stopped = run(STOPS_AT_13, reps=20, truth=1, checkpoint=tmp_path)
        assert stopped.interrupted
        assert_same_results(iv.Study.load(tmp_path), stopped)
        assert_same_results(run(reps=20, checkpoint=tmp_path), run(reps=20))

    def test_a_quick_failure_does_not_put_off_the_next_write(self, tmp_path, eager, monkeypatch):
        def design(rng):
            assert number_of(rng), "no data"
            return linear(rng)

        monkeypatch.setattr("fastiv._simulation.running._STRETCH_SECONDS", 1e6)
        run(design, reps=100, checkpoint=tmp_path)
        counts = [storage.read(path).studies[0].count for path in pieces(tmp_path)]
        assert counts == [0, 1, 8, 64, 27]

    def test_many_pieces_are_merged(self, tmp_path, eager, monkeypatch):
        monkeypatch.setattr(checkpoint, "_MERGED", 3)
        study = run(UNRELIABLE, reps=21, checkpoint=tmp_path, batch_size=1)
        counts = [storage.read(path).studies[0].count for path in pieces(tmp_path)]
        assert counts == [8, 9, 3, 1]
        assert_same_results(iv.Study.load(tmp_path), study)


class TestRefusals:
    @pytest.mark.parametrize(
        ("first", "second", "message"),
        [
            ({}, {"seed": 12}, "seeds are 11 and 12"),
            ({}, {"design": iv.designs.HMLNLinear(8, 6, 0.2, n=120)}, "concentration=32"),
            ({}, {"design": [DESIGN, DESIGN]}, "1 and 2 designs"),
            ({"design": linear}, {"design": functools.partial(linear, strength=0.51)}, "samples"),
            ({"design": linear}, {"design": TWO, "estimators": "liml", "start": 50}, "samples"),
            (
                {"estimators": {"own": Counted("liml")}},
                {"estimators": {"own": Counted("fuller")}},
                "'own' now gave other figures",
            ),
        ],
    )
    def test_another_study_is_refused_and_changes_nothing(self, first, second, message, tmp_path):
        run(checkpoint=tmp_path, **first)
        before = pieces(tmp_path)
        with pytest.raises(iv.InputError, match=message):
            run(checkpoint=tmp_path, reps=9, **second)
        assert pieces(tmp_path) == before

    @pytest.mark.parametrize("option", ["clusters", "absorb"])
    def test_the_same_numbers_in_other_groups(self, option, tmp_path):
        def design(rng, size):
            return linear(rng).to_arrays() | {option: [i // size for i in range(61)]}

        run(functools.partial(design, size=3), checkpoint=tmp_path)
        with pytest.raises(iv.InputError, match="other figures"):
            run(functools.partial(design, size=4), checkpoint=tmp_path)

    def test_a_design_with_randomness_of_its_own(self, tmp_path):
        own = generator(0)
        with pytest.raises(iv.InputError, match="two different samples"):
            run(lambda rng: linear(own), checkpoint=tmp_path)

    def test_a_design_that_never_draws(self, tmp_path):
        with pytest.raises(iv.InputError, match="None of the first 20"):
            run(lambda rng: 1 / 0, checkpoint=tmp_path)

    def test_what_is_no_folder(self, tmp_path):
        (tmp_path / "file").write_text("mine")
        for given in (tmp_path / "file", True, ""):
            with pytest.raises(iv.InputError, match="checkpoint"):
                run(checkpoint=given)
        with pytest.raises(iv.InputError, match="has no piece"):
            iv.Study.load(tmp_path)

    def test_a_newer_piece_is_not_taken_for_a_damaged_one(self, tmp_path, monkeypatch):
        with monkeypatch.context() as patch:
            patch.setattr(storage, "VERSION", 2)
            run(checkpoint=tmp_path)
        before = pieces(tmp_path)
        with pytest.raises(iv.InputError, match="Upgrade fastiv"):
            run(checkpoint=tmp_path)
        assert pieces(tmp_path) == before


def flipped(content):
    middle = content.index(b"NUMPY") + 140
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


class TestAccidents:
    @posix
    def test_a_killed_job_keeps_what_had_finished(self, tmp_path):
        with job(tmp_path, design="stalls") as process:
            try:
                assert process.stdout.readline() == "stalled\n"
            finally:
                process.kill()
        assert process.returncode == -signal.SIGKILL
        assert iv.Study.load(tmp_path).interrupted
        study = run(design := Noted(), reps=30, checkpoint=tmp_path)
        assert [r for r in design.drawn if r] == list(range(20, 30))
        assert_same_results(study, run(linear, reps=30))

    @pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-30], flipped])
    def test_a_damaged_piece_is_computed_again(self, damage, tmp_path, eager):
        whole = run(linear, reps=9, checkpoint=tmp_path, batch_size=3)
        path = pieces(tmp_path)[2]
        path.write_bytes(damage(path.read_bytes()))
        with pytest.warns(iv.StorageWarning, match="left out"):
            assert list(iv.Study.load(tmp_path).estimates.index) == [0, 1, 2, 6, 7, 8]
        with pytest.warns(iv.StorageWarning, match="computed again"):
            study = run(design := Noted(), reps=9, checkpoint=tmp_path)
        assert [r for r in design.drawn if r] == [3, 4, 5]
        assert_same_results(study, whole)
        assert_same_results(iv.Study.load(tmp_path), whole)

    def test_only_old_unfinished_files_are_cleared_away(self, tmp_path):
        paths = [tmp_path / name for name in (".a.unfinished", "notes.txt", ".b.unfinished")]
        for path in paths:
            path.write_text("half")
        for path in paths[:2]:
            os.utime(path, (time.time() - 7200,) * 2)
        run(checkpoint=tmp_path)
        assert [path.exists() for path in paths] == [False, True, True]

    @pytest.mark.parametrize(
        ("full", "kept"),
        [(range(99), None), (range(2), 12), (range(2, 4), 12), (range(3, 99), 6)],
        ids=["always", "at the start", "for a while", "from then on"],
    )
    def test_a_full_disk(self, full, kept, tmp_path, eager, monkeypatch):
        writes = iter(range(99))

        def fsync(file):
            if next(writes) in full:
                raise OSError(errno.ENOSPC, "No space left on device")

        with monkeypatch.context() as patch, pytest.warns(iv.StorageWarning) as caught:
            patch.setattr(os, "fsync", fsync)
            study = run(reps=12, checkpoint=tmp_path, batch_size=3)
        assert ["No space left" in str(each.message) for each in caught] == [True]
        assert_same_results(study, run(reps=12))
        assert not list(tmp_path.glob(".*.unfinished"))
        assert (len(iv.Study.load(tmp_path).estimates) if pieces(tmp_path) else None) == kept
        assert_same_results(run(reps=12, checkpoint=tmp_path), study)

    @posix
    @pytest.mark.slow
    def test_writes_that_really_fail(self, tmp_path):
        run(linear, checkpoint=tmp_path)
        before = pieces(tmp_path)
        limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))"
        with job(tmp_path, before=limit) as process:
            out, error = process.communicate(timeout=300)
        assert (out, "could not be written" in error) == ("30\n", True)
        assert pieces(tmp_path) == before
        assert_same_results(iv.Study.load(tmp_path), run(linear))

    def test_a_second_job_in_the_middle_of_the_first(self, tmp_path, eager, monkeypatch):
        monkeypatch.setattr(checkpoint, "_MERGED", 2)
        second = []

        def design(rng):
            if number_of(rng) == 5:
                second.append(run(linear, reps=14, checkpoint=tmp_path, batch_size=1))
                with pytest.raises(iv.InputError, match="another study"):
                    run(linear, seed=12, checkpoint=tmp_path)
            return linear(rng)

        first = run(design, reps=10, checkpoint=tmp_path, batch_size=1)
        assert_same_results(first, run(linear, reps=10))
        for study in (*second, iv.Study.load(tmp_path)):
            assert_same_results(study, run(linear, reps=14))

    @pytest.mark.slow
    def test_two_processes_share_a_folder(self, tmp_path):
        with job(tmp_path, 400) as first, job(tmp_path, 400, start=200) as second:
            assert [each.communicate(timeout=300) for each in (first, second)] == [
                ("400\n", "")
            ] * 2
        assert_same_results(iv.Study.load(tmp_path), run(linear, reps=600))


def dies_once(caller, mark, rng):
    """`linear`, except that the first worker to reach replication 30 is killed."""
    if number_of(rng) == 30 and os.getpid() != caller and not mark.exists():
        mark.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return linear(rng)


@posix
@pytest.mark.parametrize("folder", [None, pytest.param("run", marks=pytest.mark.slow)])
def test_a_dead_worker_gives_back_what_had_finished(folder, tmp_path):
    design = functools.partial(dies_once, os.getpid(), tmp_path / "died")
    options = {"reps": 40, "checkpoint": folder and tmp_path / folder, "batch_size": 2}
    with joblib.parallel_config("loky"), pytest.warns(iv.InterruptedWarning, match="worker died"):
        study = run(design, n_jobs=2, **options)
    whole = run(linear, reps=40)
    assert study.interrupted
    assert len(study.estimates) >= 20  # a few stretches may have been on their way
    assert study.estimates.equals(whole.estimates.loc[study.estimates.index])
    if folder:
        assert_same_results(iv.Study.load(tmp_path / folder), study)
        assert_same_results(run(design, **options), whole)
