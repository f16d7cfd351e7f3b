"""Models as people fit them: against pyfixest where it can, and otherwise against a floor.

The floor of a sparse model is one cross-product of its dummies in SciPy, from ready codes. That of
a dense model is one A'A of all its columns.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import fastiv as iv
from bench import peers, workloads
from bench.conftest import best_time, floor_seconds
from tests import datasets

pytestmark = pytest.mark.filterwarnings("ignore")


def fitting(formula, data, estimator, **options):
    def fit():
        result = iv.Model(formula, data, **options).fit(estimator, small=False)
        return result.params.iloc[0], result.std_errors.iloc[0]

    return fit


def dummies_floor(race, *factors):
    def cross_product():
        ones, rows = np.ones(len(codes[0])), np.arange(len(codes[0]) + 1)
        S = sparse.hstack([sparse.csr_array((ones, each, rows)) for each in codes], format="csr")
        return S.T @ S

    codes = [pd.factorize(each)[0] for each in factors]
    race.costs("a sparse S'S", best_time(cross_product, 2)[0])


def against_pyfixest(race, figures, formula, data, vcov):
    pyfixest = pytest.importorskip("pyfixest")
    options = {"ssc": pyfixest.ssc(k_adj=False, G_adj=False), "fixef_rm": "none"}
    times = []
    for demeaner in (pyfixest.LsmrDemeaner(), pyfixest.MapDemeaner()):
        try:
            fit = lambda d=demeaner: peers.pyfixest_2sls(formula, data, vcov, demeaner=d, **options)  # noqa: E731
            seconds, other = best_time(fit, 1)
        except ValueError:  # it did not converge
            continue
        times.append(seconds)
        assert figures == pytest.approx((other.coef()["x"], other.se()["x"]), rel=1e-5)
        if seconds > 10 or "firm" in formula:  # alternating projections are slower still there
            break
    race.faster_than("pyfixest", min(times))


@pytest.mark.parametrize(
    ("model", "estimator", "expected"),
    [  # from the dense projection, with every pair term
        ("PUBLISHED", "liml", (0.09820514, 0.02114294)),
        ("PUBLISHED", "hful", (0.09987721, 0.02082678)),
        ("PUBLISHED", "rcue", (0.10039528, 0.02192809)),
        ("CONTINUOUS", "hful", (0.09795880, 0.01517522)),
        ("CELLS", "hful", (0.10026071, 0.04409020)),
    ],
)
def test_census(race, census, model, estimator, expected):
    rng = np.random.default_rng(0)
    data = census.assign(
        noise=rng.normal(size=len(census)), weight=rng.uniform(0.5, 2, len(census))
    )
    fit = fitting(
        getattr(workloads, model),
        data,
        estimator,
        weights="weight" if model == "CONTINUOUS" else None,
    )
    assert race.run(f"census, {model.lower()}, {estimator}", fit) == pytest.approx(
        expected, rel=1e-6
    )
    dummies_floor(
        race, data.yob, data.sob, data.qob * 100 + data.yob, data.sob + data.qob.astype(str)
    )


@pytest.mark.parametrize("job", ["2sls", "ujive", "hful", "first stage"])
def test_examiners(race, job):
    data = datasets.load("examiners")
    if job == "first stage":
        text = race.run(
            "examiners, first stage", lambda: str(iv.Model(workloads.EXAMINERS, data).first_stage())
        )
        assert "5,780" in text
    else:
        estimate, _ = race.run(f"examiners, {job}", fitting(workloads.EXAMINERS, data, job))
        assert 0.3 < estimate < 0.38
    dummies_floor(race, data.examiner, data.cell)


def test_judges(race):
    data = workloads.judges(1_000_000, 500, years=30)
    fits = [race.run("10,000 judges, ujive", fitting(workloads.JUDGES, data, "ujive"), rounds=3)]
    dummies_floor(race, data.judge, data.cell)
    smaller, data = race.seconds, workloads.judges(3_000_000, 2500)
    for estimator, target, gibibytes in (("ujive", 4, 0.4), ("hful", 6, 2)):
        fits.append(
            race.rerun(f"50,000 judges, {estimator}", fitting(workloads.JUDGES, data, estimator))
        )
        race.costs("10,000 judges, ujive", smaller, target)
        race.record("peak memory", race.megabytes, " MB", at_most=round(gibibytes * 2**30 / 1e6))
    assert all(abs(estimate - 0.3) < 4 * error for estimate, error in fits)


def panel(race, label, data, effects, run):
    fit = fitting(f"y ~ w + [x ~ z] | {effects}", data, "2sls", clusters="worker")
    figures = run(label, fit)
    against_pyfixest(race, figures, f"y ~ w | {effects} | x ~ z", data, {"CRV1": "worker"})


def test_firms(race):
    panel(
        race, "15,000 firms", workloads.workers(100_000, 15_000), "worker + firm + year", race.run
    )
    smaller, data = race.seconds, workloads.workers(1_000_000, 200_000)
    panel(race, "200,000 firms", data, "worker + firm + year", race.rerun)
    race.costs("15,000 firms", smaller, 15)
    race.record("peak memory", race.megabytes, " MB", at_most=round(0.6 * 2**30 / 1e6))


@pytest.mark.parametrize("shape", [(100_000, 15_000), (1_000_000, 200_000)], ids=["15k", "200k"])
def test_shuffled_firms(race, shape):
    data = workloads.workers(*shape)
    fit = fitting(workloads.FIRMS, workloads.shuffled(data), "2sls", clusters="worker")
    figures = race.run(f"{shape[1]:,} firms, shuffled", fit, rounds=3)
    seconds, expected = best_time(fitting(workloads.FIRMS, data, "2sls", clusters="worker"))
    race.costs("the rows in order", seconds)
    assert figures == pytest.approx(expected, rel=1e-8)


def test_poorly_connected_firms(race):
    data = workloads.workers(100_000, 15_000, reach=3)
    panel(race, "15,000 firms on a ring", data, "worker + firm + year", race.run)


def test_long_panel(race):
    panel(
        race, "5,000,000 rows, two-way", workloads.workers(500_000, 100), "worker + year", race.run
    )


@pytest.mark.parametrize(
    ("shape", "estimator"),
    [
        ((200_000, 100, 50), "hful"),
        ((200_000, 100, 50), "rcue"),
        ((200_000, 100, 5, 3), "rcue"),
        ((50_000, 500, 5), "el"),
    ],
    ids=str,
)
def test_many_columns(race, shape, estimator):
    arrays = workloads.many_columns(*shape)
    label = f"{' x '.join(map('{:,}'.format, shape))}, {estimator}"
    result = race.run(label, lambda: iv.Model.from_arrays(*arrays).fit(estimator), rounds=2)
    race.costs("one A'A", floor_seconds(*arrays))
    assert abs(result.params.iloc[0] - 0.5) < 4 * result.std_errors.iloc[0]
