"""A further outcome on a model's space, against the first fit with the building of its model."""

import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from bench import workloads
from bench.conftest import best_time
from tests import datasets

CLUSTER_OUT = iv.UJIVE(leave_out="cluster")


def judges(rows, courts, **options):
    return lambda: (workloads.JUDGES, workloads.judges(rows, courts, **options))


def examiners():
    return workloads.EXAMINERS, datasets.load("examiners")


JOBS = {
    "examiners, 2SLS": (examiners, "2sls", None),
    "examiners, UJIVE": (examiners, "ujive", None),
    "examiners, HFUL": (examiners, "hful", None),
    "10,000 judges, UJIVE": (judges(1_000_000, 500, years=30), "ujive", None),
    "50,000 judges, UJIVE": (judges(3_000_000, 2500), "ujive", None),
    "50,000 judges, HFUL": (judges(3_000_000, 2500), "hful", None),
    "10,000 judges, 250,000 clusters left out": (judges(1_000_000, 500), CLUSTER_OUT, "day"),
}


@pytest.mark.parametrize("name", JOBS)
def test_a_further_outcome(race, name):
    load, estimator, clusters = JOBS[name]
    formula, data = load()
    outcome = formula.split()[0]
    other = data.assign(**{outcome: data[outcome].to_numpy()[::-1]})
    model = iv.Model(formula, data, clusters=clusters)
    model.fit(estimator)

    found = race.run(name, lambda: model.with_outcome(other[outcome]).fit(estimator), rounds=3)
    seconds, wanted = best_time(lambda: iv.Model(formula, other, clusters=clusters).fit(estimator))
    race.costs("the first fit", seconds, 0.2 if clusters else 0.333)
    assert_allclose(found.tidy().iloc[0], wanted.tidy().iloc[0], rtol=1e-9)
