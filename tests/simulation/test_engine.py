"""The Monte Carlo engine: seeds, functions of a model, progress and bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import fastiv as iv
from fastiv import designs
from fastiv._estimators.averaging import solvers
from fastiv._estimators.moments.searches import CUESearch
from tests.simulation.common import (
    DESIGN,
    MIXED,
    SEED,
    STOPS_AT_13,
    UNRELIABLE,
    assert_as_alone,
    assert_same_study,
    generator,
    replay,
    run,
)


def spy(monkeypatch, owner, name):
    """Record the arguments of each call, which still goes through."""
    calls, original = [], getattr(owner, name)

    def recorded(*args, **options):
        calls.append(args)
        return original(*args, **options)

    monkeypatch.setattr(owner, name, recorded)
    return calls


class TestReplications:
    @pytest.mark.parametrize(
        ("design", "estimators"),
        [
            (DESIGN, [*MIXED, "jive1", "gmm", "el", iv.RCUE2(c=4), iv.DonaldNewey()]),
            (designs.HMLNClustered(concentration=32, moments=5), ["2sls", "gmm", "cue"]),
            (designs.HMLNNonlinear(), ["gmm", "cue"]),
            (designs.CruduSandor(), ["2sls", iv.CEEL(bandwidth=1.1), iv.DIN(3)]),
        ],
        ids=["linear", "clustered", "nonlinear", "conditional"],
    )
    @pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")
    def test_each_is_a_fit_on_its_own_generator(self, design, estimators):
        study = run(design, estimators, reps=3)
        assert study.failures.empty
        for r in range(3):
            # A fresh model for each fit, so that nothing the study shares is shared here.
            fits = [design(generator(r)).fit(each) for each in estimators]
            assert_allclose(study.estimates.loc[r], [f.params.iloc[0] for f in fits], rtol=1e-10)
            assert_allclose(
                study.std_errors.loc[r], [f.std_errors.iloc[0] for f in fits], rtol=1e-10
            )

    def test_a_longer_study_extends_a_shorter_one(self):
        assert_frame_equal(run(reps=20).estimates[:6], run().estimates, check_exact=True)

    def test_neighbouring_seeds_share_no_replication(self):
        assert np.intersect1d(run(seed=0).estimates, run(seed=1).estimates).size == 0

    def test_frames_have_a_row_a_replication_and_a_column_an_estimator(self):
        study = run(estimators={"b": "liml", "a": iv.HFUL(c=4)})
        for frame in (study.estimates, study.std_errors):
            assert list(frame.index) == list(range(6))
            assert list(frame.columns) == ["b", "a"]
        assert list(study.summary().index) == ["b", "a"]
        assert (study.design, study.truth, study.interrupted) == (DESIGN, 1.0, False)

    def test_a_list_labels_itself(self):
        def mine(model):
            return 1.0

        labels = run(estimators=["liml", iv.HFUL(c=4), ("liml", "hhn"), mine]).estimates.columns
        assert list(labels) == ["liml", "HFUL(c=4)", "LIML, hhn", "mine"]

    def test_a_pair_chooses_the_covariance(self):
        covs = ["bekker", "hhn", "robust", "classical"]
        study, model = run(estimators=[("liml", cov) for cov in covs]), DESIGN(generator(4))
        expected = [model.fit("liml", cov=cov).std_errors.iloc[0] for cov in covs]
        assert_allclose(study.std_errors.loc[4], expected, rtol=1e-12)

    def test_a_function_returns_a_result_a_pair_or_a_number(self):
        def pair(model):
            result = model.fit("liml")
            return result.params.iloc[0], result.std_errors.iloc[0]

        functions = {
            "result": lambda model: model.fit("liml"),
            "pair": pair,
            "number": lambda model: pair(model)[0],
        }
        study = run(estimators={"liml": "liml", **functions})
        for label in functions:
            assert_as_alone(study.estimates["liml"], study.estimates[label])
        for label in ("result", "pair"):
            assert_as_alone(study.std_errors["liml"], study.std_errors[label])
        assert study.std_errors["number"].isna().all()
        assert study.failures.empty

    def test_one_draw_serves_every_estimator(self):
        drawn, first, second = [], [], []

        def design(rng):
            drawn.append(DESIGN(rng))
            return drawn[-1]

        run(design, {"a": lambda m: first.append(m) or 0, "b": lambda m: second.append(m) or 0})
        assert len(drawn) == 6
        assert all(a is b is c for a, b, c in zip(drawn, first, second, strict=True))

    def test_in_single_fits_one_cue_search_serves_its_relatives(self, monkeypatch):
        monkeypatch.setattr("fastiv._simulation.replication.shape_of", lambda model: None)
        searches = spy(monkeypatch, CUESearch, "_globally")
        family = [iv.RCUE(), "cue", iv.RCUE(c=4), iv.RCUE2(), iv.RCUE2(c=4), "el"]
        assert run(estimators=[*family, ("cue", "conventional")]).failures.empty
        assert len(searches) == 6

    @pytest.mark.parametrize(
        ("estimator", "expected"),
        [
            (iv.Averaged("2sls"), 0),
            ("averaged", 0),
            ((iv.Averaged("2sls"), "classical"), 0),
            (iv.Averaged("2sls", solver="cvxpy"), 6),
        ],
        ids=["default", "name", "pair", "asked for"],
    )
    def test_averaging_uses_the_compiled_solver(self, estimator, expected, monkeypatch):
        monkeypatch.setattr(solvers, "solve_with_cvxpy", lambda each, *_: each.k / each.k.sum())
        solves = spy(monkeypatch, solvers, "solve_with_cvxpy")
        assert run(estimators=[estimator]).failures.empty
        assert len(solves) == expected

    def test_warnings_are_silent_inside_and_heard_afterwards(self):
        def collinear(rng):
            z, v, e = rng.standard_normal((3, 50))
            return iv.Model.from_arrays(e, z + v, np.column_stack([z, 2 * z]))

        # Warnings are errors here, so one that escaped would be recorded as a failed draw.
        assert run(collinear).failures.empty
        with pytest.warns(iv.CollinearityWarning):
            collinear(generator(0))

    def test_a_study_pickles(self):
        study = run(UNRELIABLE)
        assert_same_study(pickle.loads(pickle.dumps(study)), study)


class TestProgress:
    def test_the_bar_counts_the_replications_of_every_design(self, capsys):
        run([DESIGN, UNRELIABLE], reps=7, progress=True)
        shown = capsys.readouterr()
        assert "14/14" in shown.err
        assert shown.out == ""

    @pytest.mark.parametrize("progress", [None, False])
    def test_no_bar_unless_asked_or_in_a_terminal(self, progress, capsys):
        run(progress=progress)
        assert capsys.readouterr() == ("", "")


class TestBadInput:
    @pytest.mark.parametrize(
        ("option", "value"),
        [
            *(("reps", value) for value in (0, 2.5, True, "10")),
            *(("seed", value) for value in (-1, 1.5, None, np.random.default_rng(0))),
            *(("truth", value) for value in (np.nan, "1", [1.0, 2.0])),
            *(("batch_size", value) for value in (0, 1.5)),
            *(("n_jobs", value) for value in (0, "two")),
            ("progress", "yes"),
        ],
    )
    def test_options(self, option, value):
        with pytest.raises(iv.InputError, match=option):
            run(**{option: value})

    def test_absurd_sizes(self):
        with pytest.raises(iv.TooLargeError, match="Lower reps or batch_size"):
            run(reps=10**15, batch_size=10**14)
        with pytest.raises(iv.InputError, match="reps must be at most"):
            run(reps=10**400)
        assert_same_study(run(batch_size=10**400), run())

    def test_a_study_too_long_to_keep_may_be_ended_by_ctrl_c(self):
        with pytest.warns(iv.InterruptedWarning), pytest.warns(iv.InputWarning, match="not fit"):
            assert len(run(STOPS_AT_13, reps=10**15).estimates) == 13

    def test_numpy_integers_are_whole_numbers(self):
        study = run(reps=np.int64(6), seed=np.uint8(SEED), batch_size=np.int32(4))
        assert_same_study(study, run())

    @pytest.mark.parametrize("design", [designs.HNWCS, "HNWCS", None, [], {}, [DESIGN, 3]])
    def test_designs(self, design):
        with pytest.raises(iv.InputError, match="design must be"):
            run(design)

    def test_a_design_that_returns_no_model(self):
        with pytest.raises(iv.InputError, match=r"must return a Model.*DataFrame"):
            run(lambda rng: pd.DataFrame({"y": rng.normal(size=5)}))

    @pytest.mark.parametrize(
        ("estimators", "message"),
        [
            ([], "at least one"),
            (["hfull"], "Did you mean 'hful'"),
            ([iv.HFUL], "instance"),
            (["liml", "liml"], "twice"),
            ([lambda model: 0.0, lambda model: 1.0], "twice"),
            ([3], "Unknown estimator"),
            # Otherwise a long run would end with nothing but failures.
            ([("liml", "beker")], "Did you mean 'bekker'"),
        ],
    )
    def test_estimators(self, estimators, message):
        with pytest.raises(iv.InputError, match=message):
            run(estimators=estimators)

    @pytest.mark.parametrize(("option", "value"), [("level", 95), ("level", 0), ("tail", -1)])
    @pytest.mark.parametrize("design", [DESIGN, [DESIGN]], ids=["one", "grid"])
    def test_summary_options(self, design, option, value):
        with pytest.raises(iv.InputError, match=option):
            run(design).summary(**{option: value})


class TestFunctionsThatReturnCoefficients:
    @pytest.mark.parametrize("controls", [0, 2])
    @pytest.mark.parametrize("order", [1, -1])
    def test_a_series_gives_the_estimate_alone(self, controls, order):
        def design(rng):
            z, v, e, *W = rng.normal(size=(3 + controls, 60))
            return iv.Model.from_arrays(9 + z + v + e, z + v, z, np.transpose(W) if W else None)

        study = run(design, {"own": lambda m: m.fit("2sls").params[::order], "2sls": "2sls"})
        assert_as_alone(study.estimates["2sls"], study.estimates["own"])
        assert study.std_errors["own"].isna().all()

    @pytest.mark.parametrize("kind", [np.array, tuple, list])
    def test_they_are_known_without_their_labels(self, kind):
        study = run(estimators={"own": lambda m: kind(m.fit("2sls").params), "2sls": "2sls"})
        assert_as_alone(study.estimates["2sls"], study.estimates["own"])
        assert study.std_errors["own"].isna().all()

    def test_a_negative_error_discredits_them_all(self):
        with pytest.warns(iv.VarianceWarning, match="'own' is sometimes negative"):
            study = replay({"own": [(1.0, 0.5), (1.1, -0.2)], "sound": [(1.0, 0.5)] * 2})
        assert study.std_errors["own"].isna().all() and study.failures.empty
        assert (study.std_errors["sound"] == 0.5).all()
