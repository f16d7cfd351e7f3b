"""The wild Anderson-Rubin set, against a fit and against the product that its draws need."""

import numpy as np

import fastiv as iv
from bench import workloads
from bench.conftest import best_time


def test_few_clusters(race):
    arrays, labels = workloads.many_columns(200_000, 30, 1), np.arange(200_000) % 50

    def model():
        return iv.Model.from_arrays(*arrays, clusters=labels)

    found = race.run(
        "wild AR set, 9,999 draws, 50 clusters",
        lambda: model().confidence_set("wild_ar", draws=9999),
        rounds=15,
    )
    seconds, result = best_time(lambda: model().fit("2sls"), 15)
    race.costs("clustered 2SLS", seconds, 3)
    assert result.params.iloc[0] in found


def test_independent_rows(race):
    arrays, rng = workloads.many_columns(20_000, 30, 1), np.random.default_rng(0)
    model = iv.Model.from_arrays(*arrays)
    found = race.run(
        "wild AR set, 999 draws, 20,000 rows", lambda: model.confidence_set("wild_ar"), rounds=15
    )
    signs, products = rng.choice([-1.0, 1.0], (999, 20_000)), rng.normal(size=(20_000, 2 * 32))
    race.costs("signs times products", best_time(lambda: signs @ products, 15)[0], 2)
    assert model.fit("2sls").params.iloc[0] in found
