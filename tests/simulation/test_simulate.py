"""The Monte Carlo engine: seeds, workers, failures, interruption and the summary."""

import functools
import os
import pickle
import signal
import threading
import time
from unittest import mock

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import fastiv as iv
from fastiv import _machine, designs
from fastiv._estimators.averaging import solvers
from fastiv._estimators.moments.searches import CUESearch

DESIGN = designs.HMLNLinear(concentration=32, moments=6, r2=0.2, n=120)
MIXED = ["2sls", "liml", "hful", "cue", "rcue", iv.Averaged("liml", solver="compiled")]
SEED = 11


def generator(r, seed=SEED):
    return np.random.default_rng([seed, r])


def run(design=DESIGN, estimators=("2sls",), reps=6, seed=SEED, **options):
    return iv.simulate(design, estimators, reps=reps, seed=seed, **options)


def fit(r):
    return DESIGN(generator(r)).fit("2sls").params.iloc[0]


def assert_same_study(study, expected):
    assert_frame_equal(study.estimates, expected.estimates, check_exact=True)
    assert_frame_equal(study.std_errors, expected.std_errors, check_exact=True)
    assert_frame_equal(study.failures, expected.failures)
    assert_frame_equal(study.summary(), expected.summary(), check_exact=True)


def assert_as_alone(in_a_batch, alone):
    """A batch sums over the rows in another order than a single fit."""
    assert_allclose(in_a_batch, alone, rtol=1e-12)


def breaks_at(numbers, error, rng):
    """`DESIGN`, except that the replications in ``numbers`` raise ``error``."""
    if any(rng.bit_generator.state == generator(r).bit_generator.state for r in numbers):
        raise error
    return DESIGN(rng)


UNRELIABLE = functools.partial(breaks_at, (2, 9), RuntimeError("no data"))
STOPS_AT_13 = functools.partial(breaks_at, (13,), KeyboardInterrupt)


def replay(answers, truth=0.0):
    """A study whose estimators return the given answers in turn, by label, without fitting."""
    model = DESIGN(generator(0))
    estimators = {
        label: lambda model, left=left: next(left)
        for label, left in zip(answers, map(iter, answers.values()), strict=True)
    }
    return run(lambda rng: model, estimators, len(next(iter(answers.values()))), truth=truth)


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

    def test_one_cue_search_serves_its_relatives(self, monkeypatch):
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


def blas_threads(model=None):
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def allow_two_blas_threads():
    # threadpoolctl ignores other threads for as long as the one that set a limit lives.
    setter = threading.Thread(target=threadpool_limits, args=(2, "blas"))
    setter.start()
    setter.join()


def presses_ctrl_c(caller, rng):
    """`DESIGN`, except that replication 60 signals the calling process."""
    if rng.bit_generator.state == generator(60).bit_generator.state:
        time.sleep(0.3)  # the caller collects by polling
        os.kill(caller, signal.SIGUSR1)
    return DESIGN(rng)


def process(model):
    return os.getpid()


def thread(model):
    return threading.get_native_id()


def ranges_of_a_long_loop(model=None):
    return len(_machine.split(lambda start, stop: None, 1000, 1e12))


@pytest.fixture(scope="module")
def serial_study():
    return run(UNRELIABLE, MIXED, reps=23)


@pytest.fixture(scope="module")
def loky_workers():
    """Settings that let the tests share one pair of workers, whose BLAS may use two threads."""
    yield {"backend": "loky", "inner_max_num_threads": 2}
    joblib.externals.loky.get_reusable_executor().shutdown()


@pytest.fixture(params=["threading", "multiprocessing", "loky"])
def backend(request, serial_study):
    """Two workers. The serial study comes first, so they find the kernels compiled."""
    name = request.param
    settings = request.getfixturevalue("loky_workers") if name == "loky" else {"backend": name}
    with threadpool_limits(2, "blas"), joblib.parallel_config(**settings):
        yield name


# Python warns when a process with threads forks, and a test runner has threads.
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
class TestWorkers:
    @pytest.mark.parametrize("batch_size", [1, 5, 23, 1000])
    def test_the_batch_size_changes_no_bit(self, batch_size, serial_study):
        assert_same_study(run(UNRELIABLE, MIXED, reps=23, batch_size=batch_size), serial_study)

    def test_the_sequential_backend_changes_no_bit(self, serial_study):
        with joblib.parallel_config(backend="sequential"):
            assert_same_study(run(UNRELIABLE, MIXED, reps=23, n_jobs=2), serial_study)

    @pytest.mark.parametrize("batch_size", [None, 3])
    def test_the_backend_changes_no_bit(self, backend, batch_size, serial_study):
        study = run(UNRELIABLE, MIXED, reps=23, n_jobs=2, batch_size=batch_size)
        assert_same_study(study, serial_study)

    def test_three_workers_change_no_bit(self, serial_study):
        with joblib.parallel_config(backend="threading"):
            assert_same_study(run(UNRELIABLE, MIXED, reps=23, n_jobs=3), serial_study)

    def test_the_default_is_the_calling_thread(self):
        assert (run(estimators=[thread]).estimates["thread"] == threading.get_native_id()).all()

    def test_workers_use_one_thread_and_restore_the_rest(self, backend):
        def allowed():
            calls = [joblib.delayed(blas_threads)()] * 4
            # With other settings than the engine's, joblib would start new workers.
            return {blas_threads(), *joblib.Parallel(2, max_nbytes=None)(calls)}

        assert allowed() == {2}
        probes = [blas_threads, ranges_of_a_long_loop, process, thread]
        seen = run(estimators=probes, n_jobs=2, batch_size=1).estimates
        assert (seen[["blas_threads", "ranges_of_a_long_loop"]] == 1).all(axis=None)
        assert (seen["thread"] != threading.get_native_id()).all()
        assert ((seen["process"] == os.getpid()) == (backend == "threading")).all()
        assert allowed() == {2}

    def test_the_calling_process_gets_its_threads_back_however_the_run_ends(self):
        with threadpool_limits(2, "blas"):
            seen = run(estimators=[blas_threads, ranges_of_a_long_loop]).estimates
            assert (seen == 1).all(axis=None)
            assert (blas_threads(), ranges_of_a_long_loop()) == (2, 2)
            with pytest.warns(iv.InterruptedWarning):
                run(STOPS_AT_13, reps=20)
            assert (blas_threads(), ranges_of_a_long_loop()) == (2, 2)
            with pytest.raises(iv.InputError):
                run(lambda rng: None)
            assert (blas_threads(), ranges_of_a_long_loop()) == (2, 2)

    def test_lambdas_and_calibrated_designs_reach_other_processes(self, loky_workers):
        calibrated = designs.Calibrated(DESIGN(generator(0)))
        grid = [calibrated, lambda rng: DESIGN(rng)]
        estimators = {"hful": "hful", "own": lambda model: model.fit("liml")}
        with joblib.parallel_config(**loky_workers):
            studies = run(grid, estimators, n_jobs=2, batch_size=2)
        for study, expected in zip(studies, run(grid, estimators), strict=True):
            assert study.failures.empty
            assert_same_study(study, expected)

    def test_an_interrupted_worker_gives_back_what_it_finished(self, backend):
        with pytest.warns(iv.InterruptedWarning):
            study = run(STOPS_AT_13, reps=40, n_jobs=2, batch_size=5)
        finished = study.estimates.index
        # Which other batches end first is a race; the one that was cut short must be there.
        assert {10, 11, 12} <= set(finished)
        assert not {13, 14} & set(finished)
        assert finished.is_monotonic_increasing
        assert_frame_equal(study.estimates, run(reps=40).estimates.loc[finished], check_exact=True)
        assert study.interrupted

    @pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="needs POSIX signals")
    @pytest.mark.parametrize("backend", ["threading", "multiprocessing"], indirect=True)
    def test_ctrl_c_in_the_caller_gives_back_what_workers_finished(self, backend):
        design = functools.partial(presses_ctrl_c, os.getpid())
        previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
        try:
            with pytest.warns(iv.InterruptedWarning):
                study = run(design, reps=100_000, n_jobs=2, batch_size=5)
        finally:
            signal.signal(signal.SIGUSR1, previous)
        assert_frame_equal(study.estimates[:20], run(reps=20).estimates, check_exact=True)

    @mock.patch.dict(os.environ)  # starting a cluster changes the caller's environment
    def test_a_dask_cluster_changes_no_bit(self, serial_study, tmp_path):
        distributed = pytest.importorskip("distributed")
        cluster = distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            # The scheduler still serves its status, by default on a port that may be taken.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path),
        )
        with cluster, distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
            assert_same_study(run(UNRELIABLE, MIXED, reps=23), serial_study)

            client.run(allow_two_blas_threads)
            seen = run(estimators=[process, blas_threads], reps=40, batch_size=1).estimates
            assert set(seen["process"]) <= set(client.run(os.getpid).values())
            assert (seen["blas_threads"] == 1).all()
            assert list(client.run(blas_threads).values()) == [2, 2]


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


def definitions(b, se, truth, level=0.95, tail=22.5):
    """Every statistic of the summary, along the last axis."""
    quantile = functools.partial(np.quantile, b, axis=-1)
    return {
        "mean_bias": b.mean(-1) - truth,
        "median_bias": quantile(0.5) - truth,
        "median_abs_error": np.median(abs(b - truth), -1),
        "median_abs_deviation": stats.median_abs_deviation(b, -1),
        "iqr": quantile(0.75) - quantile(0.25),
        "decile_range": quantile(0.9) - quantile(0.1),
        "nine_decile_range": quantile(0.95) - quantile(0.05),
        "variance": b.var(-1),
        "rmse": np.sqrt(((b - truth) ** 2).mean(-1)),
        "coverage": (abs(b - truth) <= stats.norm.ppf(0.5 + level / 2) * se).mean(-1),
        "tail_probability": (abs(b - truth) > tail).mean(-1),
    }


STATISTICS = list(definitions(np.zeros(1), 1.0, 0.0))
SHAPES = {
    "normal": lambda rng, size: rng.normal(0.5, 1.0, size),
    # The noise of the median moves the deviations about it only if there is skew.
    "skewed": lambda rng, size: rng.exponential(1.0, size),
    "heavy": lambda rng, size: rng.standard_cauchy(size),
}


class TestSummary:
    @pytest.mark.parametrize("options", [{}, {"level": 0.8, "tail": 3.0}], ids=["default", "own"])
    @pytest.mark.parametrize("reps", [400, 401])
    def test_definitions(self, reps, options):
        rng = generator(reps)
        b, se = 8 * rng.gamma(2.0, size=reps) - 10, rng.uniform(1, 12, reps)
        row = replay({"own": np.column_stack([b, se])}, truth=2.0).summary(**options).loc["own"]
        counts = ["reps", "failures", "no_std_error"]
        assert list(row.index) == [*counts, *STATISTICS, *(f"{name}_se" for name in STATISTICS)]
        assert list(row[counts]) == [reps, 0, 0]
        for name, expected in definitions(b, se, 2.0, **options).items():
            assert row[name] == pytest.approx(expected, rel=1e-12), name

    # The errors are asymptotic. In Cauchy tails those of the widest range are 10% high at 1,000.
    @pytest.mark.parametrize(
        ("shape", "reps"), [("normal", 1000), ("skewed", 1000), ("heavy", 4000)]
    )
    def test_monte_carlo_errors_match_the_spread_over_studies(self, shape, reps):
        draw = SHAPES[shape]
        answers = {j: [(b, 0.8) for b in draw(generator(j), reps).tolist()] for j in range(50)}
        reported = replay(answers).summary(tail=2.0)
        repeated = definitions(draw(generator(50), (2000, reps)), 0.8, 0.0, tail=2.0)
        moments = ("mean_bias", "variance", "rmse") if shape == "heavy" else ()
        for name in (name for name in STATISTICS if name not in moments):
            # The spread is known to 1.6% and the mean reported error to 2.5%: three times both.
            spread = repeated[name].std()
            assert reported[f"{name}_se"].mean() == pytest.approx(spread, rel=0.09), name

    def test_estimates_without_an_error_are_left_out_of_coverage_alone(self):
        row = replay({"own": [(1, 1), (3, 1), (5, np.nan), 7, (-1, 1)]}).summary().loc["own"]
        assert (row["reps"], row["failures"], row["no_std_error"]) == (5, 0, 2)
        assert (row["mean_bias"], row["coverage"]) == (3, pytest.approx(2 / 3))

    def test_an_overflowing_estimate_leaves_the_quantiles_alone(self):
        row = replay({"own": [*range(100), 1e200]}).summary().loc["own"]
        assert (row["median_bias"], row["iqr"], row["rmse"] > 1e150) == (50, 50, True)
        assert row["tail_probability"] == pytest.approx(78 / 101)

    def test_one_replication_claims_no_precision(self):
        row = replay({"own": [(1.5, 1.0)]}).summary().loc["own"]
        assert (row["mean_bias"], row["median_bias"], row["coverage"]) == (1.5, 1.5, 1)
        assert row[["mean_bias_se", "median_bias_se", "coverage_se"]].isna().all()

    def test_without_a_truth_only_dispersion_is_reported(self):
        unknown, known = run(lambda rng: DESIGN(rng)).summary(), run().summary()
        dispersion = ["median_abs_deviation", "iqr", "decile_range", "nine_decile_range"]
        dispersion.append("variance")
        assert_frame_equal(unknown[dispersion], known[dispersion])
        assert unknown[list(set(STATISTICS) - set(dispersion))].isna().all(axis=None)

    @pytest.mark.parametrize("truth", [0, 2.5])
    def test_a_given_truth_overrides_the_designs(self, truth):
        study = run(truth=truth)
        assert study.summary()["mean_bias"].item() == pytest.approx(
            np.mean([fit(r) for r in range(6)]) - truth
        )

    @pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")
    def test_kw_is_the_mean_size_under_positive_and_negative_weights(self):
        design, estimator = designs.KuersteinerOkui(n=100, instruments=8), iv.Averaged("2sls", "U")
        table = run(design, {"u": estimator, "liml": "liml"}, reps=12).summary()
        weights = np.array([design(generator(r)).fit(estimator).details.weights for r in range(12)])
        for name, sign in (("kw_plus", 1), ("kw_minus", -1)):
            values = np.maximum(sign * weights, 0) @ np.arange(1, 9)
            assert values.any()
            assert table.loc["u", name] == pytest.approx(values.mean())
            assert table.loc["u", f"{name}_se"] == pytest.approx(stats.sem(values))
            assert np.isnan(table.loc["liml", name])

    def test_a_study_prints_its_size_truth_and_estimators(self):
        text = repr(run(estimators=["2sls", "hful"]))
        assert text.startswith("6 replications, truth 1\n")
        assert all(word in text for word in ("2sls", "hful", "median_bias", "coverage"))


class TestGrids:
    def test_one_tidy_frame(self):
        grid = designs.grid(designs.HMLNLinear, concentration=[8, 32], moments=[5, 10], n=60)
        studies = run(grid, ["2sls", "liml"])
        table = studies.summary(level=0.5, tail=0.1)
        assert table[["concentration", "moments", "estimator"]].to_numpy().tolist() == [
            [c, m, name] for c in (8, 32) for m in (5, 10) for name in ("2sls", "liml")
        ]
        assert set(zip(table["design"], table["n"], strict=True)) == {("HMLNLinear", 60)}
        for j, (design, study) in enumerate(zip(grid, studies, strict=True)):
            alone = run(design, ["2sls", "liml"])
            assert_same_study(study, alone)
            expected = alone.summary(level=0.5, tail=0.1)
            assert_array_equal(table[expected.columns][2 * j : 2 * j + 2], expected)

    def test_each_design_has_its_own_truth_and_settings(self):
        studies = run([DESIGN, designs.KuersteinerOkui(n=50, instruments=4, c=0.9)])
        assert [study.truth for study in studies] == [1.0, 0.1]
        assert_array_equal(studies.summary()[["rho", "c"]], [[0.3, np.nan], [np.nan, 0.9]])

    def test_a_dict_names_its_designs(self):
        table = run({"mine": lambda rng: DESIGN(rng), "theirs": DESIGN}).summary()
        assert list(table["design"]) == ["mine", "theirs"]

    def test_a_list_of_one_is_still_a_grid(self):
        assert isinstance(run([DESIGN]), iv.Studies)
        assert isinstance(run(DESIGN), iv.Study)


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


class TestLabels:
    @pytest.mark.parametrize("labels", [(2, 0, 1), (2.5, -1, np.int64(1)), ((1, 2), "a", None)])
    def test_a_label_wins_over_a_position(self, labels):
        grid = designs.grid(designs.HMLNLinear, concentration=[8, 16, 32], n=50)
        studies = run(dict(zip(labels, grid, strict=True)), reps=2)
        assert [studies[label].design for label in labels] == grid
        assert [study.design for study in studies] == grid == [s.design for s in studies[:]]
        assert [study.design for study in reversed(studies)] == grid[::-1]
        assert [studies.index(study) for study in studies] == [0, 1, 2]
        assert list(studies.summary()["concentration"]) == [8, 16, 32]
        assert studies[-3].design == grid[0]
        with pytest.raises(iv.InputError, match="Unknown design"):
            studies[0.5]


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
