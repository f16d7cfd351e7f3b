"""Dask data frames, on local threads and on a cluster of two processes."""

import os
import signal

import numpy as np
import pandas as pd
import pytest

import fastiv as iv
from tests import datasets
from tests.chunks.common import MIXED, SETS, SOME, TOL, Pair, panel, split, untidy
from tests.support import FORMULA, METHODS, assert_same_fit

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")


def partitioned(chunks):
    """A Dask frame with exactly these partitions, empty ones included."""
    return dd.from_map(lambda i: chunks[i], range(len(chunks)), meta=chunks[0][:0])


def pair_of(formula, frame, lazy=None, **options):
    lazy = partitioned(split(frame)) if lazy is None else lazy
    return Pair(
        lambda: iv.Model(formula, lazy, **options), lambda: iv.Model(formula, frame, **options)
    )


def with_gaps():
    frame = untidy()
    frame.loc[[3, 40, 120], "y"] = np.nan
    frame.loc[[8, 90], "wt"] = 0.0
    return frame


def to_parquet(frame, folder, files=12):
    folder.mkdir(exist_ok=True)
    for number, rows in enumerate(np.array_split(np.arange(len(frame)), files)):
        frame.iloc[rows].to_parquet(folder / f"part-{number:02}.parquet", index=False)
    return dd.read_parquet(folder)


def demeaned(column):
    return column - column.mean()


class TestThreads:
    @pytest.fixture(autouse=True)
    def threads(self):
        with dask.config.set(scheduler="threads", num_workers=3):
            yield

    def test_linear_estimators_with_every_variance(self):
        pair = pair_of(MIXED, with_gaps(), weights="wt")
        assert pair.model.dropped_rows == {"missing": 3, "zero weight": 2}
        for method in METHODS:
            for cov in method.covs:
                pair.fit(method.estimator, cov=cov)

    @pytest.mark.parametrize("clusters", ["firm", ["firm", "period"]], ids=str)
    def test_clusters_that_span_partitions(self, clusters):
        pair_of("y ~ [x0 ~ z0 + z1]", with_gaps(), clusters=clusters).fit_each()

    def test_averaging_and_selection(self):
        selections = [iv.DonaldNewey("liml", sets) for sets in SETS.values()]
        pair_of(MIXED, with_gaps()).fit_each([iv.Averaged(solver="compiled"), *selections])

    def test_moment_estimators(self, data):
        pair_of(FORMULA, data).fit_each(["gmm", "cue", "rcue", "rcue2"])

    def test_diagnostics(self, monkeypatch):
        monkeypatch.setattr("fastiv._hypotheses.jackknife_ar.EXACT_OPERATIONS", 0)
        pair = pair_of(MIXED, with_gaps())
        pair.check(lambda model: str(model.first_stage()))
        pair.check(iv.Model.hansen_j)
        pair.check(iv.Model.many_instrument_overid)
        pair.check(lambda model: model.confidence_set("ar_robust"))
        pair.check(lambda model: model.weak_test("jackknife_ar", 0.7))

    def test_transforms_see_the_whole_column(self):
        formula = "y ~ demeaned(w0) + lag(w1) + [x0 ~ poly(z0, 2) + C(pd.qcut(z1, 3))]"
        pair_of(formula, with_gaps().drop(columns="year")).fit_each(["2sls", "hful"])

    def test_rows_of_leverage_one(self):
        pair = pair_of("y ~ w0 + [x0 ~ z0 + z1 + alone]", untidy(), drop_leverage_one=True)
        assert pair.model.dropped_rows == {"leverage one": 1}
        pair.fit_each(["liml", "jive1"])

    @pytest.mark.parametrize(
        "instruments", ["z0 + z1", pytest.param("C(judge) + z0", marks=pytest.mark.slow)]
    )
    def test_absorbed_effects(self, instruments):
        frame = panel()
        frame.loc[7, "worker"], frame.loc[40, "w"] = 900, np.nan  # of leverage one; a chunk's all
        frame["firm"] = "firm " + frame["firm"].astype(str)
        formula = f"y ~ w + [x ~ {instruments}] | worker + firm + year^shift"
        pair = pair_of(formula, frame, weights="wt", clusters=["town", "firm"])
        pair.fit_each(["liml", "ujive"])
        pair.check(lambda model: model.first_stage().effective_f)

    def test_a_filtered_frame_with_unknown_categories(self):
        frame = untidy()
        lazy = dd.from_pandas(frame, npartitions=8).astype({"region": "category"})
        lazy = lazy[lazy["f"] != 1]
        assert not lazy["region"].cat.known
        assert 0 in lazy.map_partitions(len).compute().to_numpy()
        pair_of("y ~ region + [x0 ~ z0 + C(q)]", frame[frame["f"] != 1], lazy).fit_each()

    def test_many_partitions_are_merged_in_order(self):
        # Enough for a tree of partial results, whose order a lag would expose.
        frame = with_gaps()
        lazy = dd.from_pandas(frame, npartitions=39)
        pair_of("y ~ lag(w0) + region + [x0 ~ z0 + z1]", frame, lazy, clusters="firm").fit("2sls")

    @pytest.mark.parametrize("partitions", [1, 2, 5, 18])
    def test_one_total_comes_back_from_a_pass(self, data, partitions):
        counts = []

        def scheduler(graph, keys, **options):
            results = dask.get(graph, keys, **options)
            counts.append(len(results))
            return results

        lazy = dd.from_pandas(data, npartitions=partitions)
        with dask.config.set(scheduler=scheduler):
            pair_of(FORMULA, data, lazy, clusters="firm").fit("2sls")
        assert set(counts) == {1}

    def test_the_current_scheduler_does_the_work(self, data):
        class Reached(Exception):
            pass

        def scheduler(*args, **kwargs):
            raise Reached

        model = iv.Model(FORMULA, partitioned(split(data)))
        with dask.config.set(scheduler=scheduler), pytest.raises(Reached):
            model.fit("2sls")

    def test_a_model_that_needs_every_row_is_refused_unread(self, data):
        def unreadable(number):
            raise AssertionError(f"Partition {number} was read.")

        with pytest.raises(iv.InputError, match="memory"):
            iv.Model(FORMULA, dd.from_map(unreadable, range(3), meta=data[:0]), hac=iv.HAC(2))

    def test_a_file_that_changes_between_passes(self, data, tmp_path):
        model = iv.Model(FORMULA, to_parquet(data, tmp_path, files=3))
        data.loc[150, "y"] += 1.0
        to_parquet(data, tmp_path, files=3)
        with pytest.raises(iv.InputError, match="changed"):
            model.fit("2sls")

    def test_a_partition_with_other_columns(self, data):
        chunks = split(data)
        chunks[3] = chunks[3].drop(columns="z2")
        lazy = dd.from_map(lambda i: chunks[i], range(5), meta=data[:0], enforce_metadata=False)
        with pytest.raises(iv.InputError, match="z2"):
            iv.Model(FORMULA, lazy)

    @pytest.mark.parametrize("progress", [True, False])
    def test_progress(self, data, capsys, progress):
        iv.Model(FORMULA, partitioned(split(data)), progress=progress)
        output = capsys.readouterr()
        assert bool(output.err) == progress
        assert not output.out


def watched(lazy, log, fatal_read=None):
    """Note in `log` which process reads each partition, once that file exists.

    The first process to reach its `fatal_read`-th read kills itself there. It is then inside a
    task of the pass, with others behind it, whatever the speed of the machine.
    """
    tombstone = log.with_suffix(".killed")

    def read(partition):
        if log.exists():
            with log.open("a") as file:
                file.write(f"{os.getpid()}\n")
            if log.read_text().split().count(str(os.getpid())) == fatal_read:
                try:
                    with tombstone.open("x") as file:
                        file.write(str(os.getpid()))
                except FileExistsError:
                    return partition
                os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return partition

    return lazy.map_partitions(read, meta=lazy._meta)


def readers(log):
    return [int(pid) for pid in log.read_text().split()]


class TestCluster:
    @pytest.fixture(scope="class")
    @classmethod
    def client(cls):
        with (
            distributed.LocalCluster(
                n_workers=2,
                threads_per_worker=1,
                processes=True,
                host="127.0.0.1",
                # The scheduler serves HTTP even without a dashboard, by default on a fixed port.
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
            ) as cluster,
            distributed.Client(cluster) as client,
        ):
            yield client

    @pytest.fixture
    def workers(self, client):
        client.wait_for_workers(2, timeout=120)
        return set(client.run(os.getpid).values())

    @pytest.mark.slow
    def test_both_workers_read_parquet(self, workers, tmp_path):
        frame, log = with_gaps(), tmp_path / "reads"
        log.touch()
        lazy = watched(to_parquet(frame, tmp_path / "data"), log)
        pair = pair_of("y ~ w0 + region + [x0 ~ z0 + z1 + C(q)]", frame, lazy, weights="wt")
        pair.fit_each([*SOME, iv.Averaged(solver="compiled"), iv.DonaldNewey()])
        assert set(readers(log)) == workers
        assert os.getpid() not in workers

    @pytest.mark.slow
    def test_text_clusters_and_local_functions_reach_the_workers(self, workers, tmp_path):
        # Each process hashes text differently, and cannot import a local function.
        def centred(column):
            return column - column.mean()

        frame = untidy()
        frame["firm"] = "firm " + frame["firm"].astype(str)
        formula = "y ~ centred(w0) + region + [x0 ~ np.arcsinh(z0) + z1]"
        model = iv.Model(formula, to_parquet(frame, tmp_path, files=4), clusters="firm")
        oracle = iv.Model(formula, frame, clusters="firm")
        for name in ("liml", "cue"):
            assert_same_fit(model.fit(name), oracle.fit(name), TOL, label=name)

    def test_errors_keep_their_type(self, workers, data, tmp_path):
        data.loc[150, "z2"] = np.inf
        with pytest.raises(iv.InputError, match="z2"):
            iv.Model(FORMULA, to_parquet(data, tmp_path, files=3))

    def test_progress(self, workers, data, tmp_path, capsys):
        iv.Model(FORMULA, to_parquet(data, tmp_path, files=3), progress=True)
        shown = capsys.readouterr().err
        assert "\r" in shown  # a bar redraws its line, unlike a log
        assert "4/4" in shown  # the partitions and their merger

    @pytest.mark.slow
    @pytest.mark.parametrize("instruments", ["z0 + z1", "C(judge) + z0"])
    def test_tables_travel_between_workers(self, workers, instruments, tmp_path):
        frame = panel()
        frame.loc[7, "worker"] = 900  # of leverage one
        formula = f"y ~ w + [x ~ {instruments}] | worker + firm + year"
        pair = pair_of(formula, frame, to_parquet(frame, tmp_path, files=6), clusters="town")
        pair.fit_each(["liml", "hful", "ujive", *["gmm", "cue"] * ("judge" not in instruments)])
        pair.check(lambda model: model.first_stage().effective_f)

    @pytest.mark.parametrize(
        "instruments", ["z0 + z1", pytest.param("C(judge)", marks=pytest.mark.slow)]
    )
    def test_killing_a_worker_during_a_fit(self, client, workers, tmp_path, instruments):
        frame, log = panel(), tmp_path / "reads"
        formula = f"y ~ w + [x ~ {instruments}] | worker + firm"
        lazy = watched(to_parquet(frame, tmp_path / "data", files=12), log, fatal_read=3)
        model = iv.Model(formula, lazy, weights="wt")
        log.touch()
        result = model.fit("hful")

        victim = int(log.with_suffix(".killed").read_text())
        assert victim in workers
        assert readers(log).count(victim) == 3
        assert len(readers(log)) > 2 * 12  # two passes, and what was lost
        client.wait_for_workers(2, timeout=120)
        assert victim not in client.run(os.getpid).values()
        assert_same_fit(result, iv.Model(formula, frame, weights="wt").fit("hful"), TOL)


@pytest.mark.parametrize("how", ["merge", "shuffle", "set_index"])
def test_a_frame_whose_partitions_come_in_any_order(how):
    frame = datasets.synthetic(n=900)
    sizes = pd.DataFrame({"firm": range(40), "size": np.cos(np.arange(40))})
    lazy, frame = dd.from_pandas(frame, npartitions=5), frame.merge(sizes)
    lazy = lazy.merge(dd.from_pandas(sizes, npartitions=3), on="firm", broadcast=False)
    lazy = lazy if how == "merge" else getattr(lazy, how)("period")
    formula = "y ~ center(w0) + size + [x0 ~ z0 + poly(z1, 2)]"
    with dask.config.set(scheduler="threads", num_workers=2):
        pair_of(formula, frame, lazy, clusters="period").fit_each(["2sls", "hful"])
