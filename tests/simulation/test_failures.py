"""A study keeps its failures, and what had finished at Ctrl-C."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import fastiv as iv
from fastiv import designs
from fastiv._estimators.moments.searches import CUESearch
from tests.simulation.common import (
    DESIGN,
    STOPS_AT_13,
    UNRELIABLE,
    assert_as_alone,
    assert_same_study,
    breaks_at,
    fit,
    replay,
    run,
)


class TestFailures:
    def test_a_failed_draw_counts_against_every_estimator(self):
        study = run(UNRELIABLE, ["2sls", "liml"], reps=12)
        failures = study.failures
        assert list(failures.columns) == ["replication", "estimator", "reason"]
        assert list(failures["replication"]) == [2, 2, 9, 9]
        assert list(failures["estimator"]) == ["2sls", "liml"] * 2
        assert failures["reason"].str.contains("draw.*RuntimeError: no data").all()
        expected = run(DESIGN, ["2sls", "liml"], reps=12).estimates
        expected.loc[[2, 9]] = np.nan
        assert_frame_equal(study.estimates, expected, check_exact=True)
        assert study.summary()[["reps", "failures"]].to_numpy().tolist() == [[10, 2], [10, 2]]

    def test_a_failed_fit_spares_the_others(self):
        def fragile(model):
            if (result := model.fit("2sls")).params.iloc[0] > 1:
                raise np.linalg.LinAlgError("too large")
            return result

        study = run(estimators=[fragile, "2sls"], reps=20)
        failed = study.estimates["2sls"] > 1
        assert 0 < failed.sum() < 20
        expected = [[r, "fragile", "LinAlgError: too large"] for r in np.flatnonzero(failed)]
        assert study.failures.to_numpy().tolist() == expected
        for frame in (study.estimates, study.std_errors):
            assert_as_alone(frame["2sls"].mask(failed), frame["fragile"])
        assert list(study.summary()["failures"]) == [failed.sum(), 0]

    def test_a_search_without_a_solution_is_a_failure(self):
        def design(rng):
            y = rng.standard_normal(40)  # the second moment is positive whatever b is
            return iv.MomentModel(lambda b: np.column_stack([y - b[0], (y - b[0]) ** 2 + 1]), [0.0])

        study = run(design, {"el": "el", "own": lambda m: m.fit("el"), "gmm": "gmm"}, reps=2)
        assert list(study.failures["estimator"]) == ["el", "own"] * 2
        assert study.failures["reason"].str.contains("convex hull").all()
        assert list(study.summary()["failures"]) == [2, 2, 0]

    def test_a_finite_estimate_that_did_not_converge_is_a_failure(self, monkeypatch):
        search = CUESearch._run
        monkeypatch.setattr(CUESearch, "_run", lambda *a: search(*a)._replace(converged=False))
        study = run(estimators={"cue": iv.CUE(start=(1.0, 0.0))})
        assert study.estimates["cue"].isna().all()
        assert list(study.failures["reason"].str.contains("did not converge")) == [True] * 6

    @pytest.mark.parametrize("answer", [np.nan, (np.nan, 1.0), None, "text", (), (1.0, 2.0, 3.0)])
    def test_an_unusable_answer_is_a_failure(self, answer):
        study = replay({"own": [(1.0, 0.5), answer, (3.0, 0.5)]})
        assert list(study.failures["replication"]) == [1]
        assert study.failures["reason"].item()
        assert_array_equal(study.std_errors["own"], [0.5, np.nan, 0.5])
        row = study.summary().loc["own"]
        assert (row["reps"], row["failures"], row["mean_bias"]) == (2, 1, 2.0)

    def test_an_estimator_that_always_fails_keeps_its_row(self):
        study = run(designs.HMLNNonlinear(), ["liml"], reps=3)
        assert study.failures["reason"].str.contains("needs a linear Model").all()
        row = study.summary().loc["liml"]
        assert (row["reps"], row["failures"]) == (0, 3)
        assert row.drop(["reps", "failures", "no_std_error"]).isna().all()


class TestInterruption:
    @pytest.mark.parametrize("batch_size", [None, 1, 5, 13, 100])
    def test_finished_replications_come_back(self, batch_size):
        with pytest.warns(iv.InterruptedWarning):
            study = run(STOPS_AT_13, reps=100, truth=1, batch_size=batch_size)
        assert_same_study(study, run(reps=13))
        assert study.interrupted
        assert repr(study).startswith("13 replications (interrupted)")

    def test_a_half_finished_replication_is_left_out(self):
        calls = []

        def stop(model):
            calls.append(model)
            if len(calls) == 3:
                raise KeyboardInterrupt
            return 0.0

        with pytest.warns(iv.InterruptedWarning):
            study = run(estimators={"2sls": "2sls", "nan": lambda m: np.nan, "stop": stop})
        assert list(study.estimates.index) == list(study.failures["replication"]) == [0, 1]
        assert len(calls) == 3

    def test_between_batches(self, monkeypatch):
        # With workers, Ctrl-C reaches the caller while it collects, not the code that draws.
        def update(bar, count):
            raise KeyboardInterrupt

        monkeypatch.setattr("tqdm.auto.tqdm.update", update)
        with pytest.warns(iv.InterruptedWarning):
            study = run(reps=100, batch_size=5)
        assert_as_alone(study.estimates, [[fit(r)] for r in range(5)])

    def test_before_anything_has_finished(self):
        with pytest.warns(iv.InterruptedWarning):
            study = run(functools.partial(breaks_at, (0,), KeyboardInterrupt))
        assert study.estimates.shape == (0, 1)
        assert list(study.summary().loc["2sls", ["reps", "failures"]]) == [0, 0]

    def test_a_grid_keeps_its_finished_designs(self):
        with pytest.warns(iv.InterruptedWarning):
            studies = run([DESIGN, STOPS_AT_13, DESIGN], reps=20)
        assert [study.interrupted for study in studies] == [False, True, True]
        assert list(studies.summary()["reps"]) == [20, 13, 0]
