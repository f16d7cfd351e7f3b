"""Model averaging: the two solvers, and what averaging adds to a LIML fit."""

import numpy as np
import pytest

import fastiv as iv
from bench import peers
from bench.conftest import best_time
from bench.samples import dense_sample
from fastiv._estimators.averaging.criterion import Target, criteria
from fastiv._estimators.averaging.nested import NestedModels
from fastiv._estimators.averaging.solvers import choose_weights

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.WeakInstrumentsWarning")


def solver_inputs():
    """The function that finds one sample's weights with a given solver."""
    models = NestedModels.of(iv.Model.from_arrays(*dense_sample(1000, 30, 0)[:3])._equation, None)
    target = Target(models, np.ones(1))
    criterion = criteria(target, "liml", models.liml_roots)["liml"]

    def solve(solver):
        vars(criterion).pop("ridge", None)  # so that the ridge is found again
        return choose_weights(criterion, "P", "ridge", solver)

    return solve


def test_solver(race):
    solve = solver_inputs()
    ours = race.run("weights P, 30 models", lambda: solve("compiled"), rounds=20, iterations=100)
    seconds, other = best_time(lambda: solve("cvxpy"), rounds=20)
    race.faster_than("cvxpy", seconds, target=50)
    assert ours.ridge > 0
    np.testing.assert_allclose(ours.weights, other.weights, atol=1e-6)


def test_census(race, census):
    def fit(estimator):
        result = iv.Model(peers.CENSUS, census).fit(estimator)
        return result.params["educ"], result.std_errors["educ"]

    estimate, _ = race.run(
        "census MALIML-P", lambda: fit(iv.Averaged(solver="compiled")), rounds=15
    )
    seconds, (liml, error) = best_time(lambda: fit("liml"), rounds=15)
    race.costs("LIML", seconds, target=1.5)
    assert abs(estimate - liml) < error


@pytest.mark.parametrize("rule", ["ridge", "exact"])
def test_two_thousand_instruments(race, rule):
    arrays = dense_sample(100_000, 2000, 0)[:3]

    def fit(estimator):
        result = iv.Model.from_arrays(*arrays).fit(estimator)
        return result.params.iloc[0], result.std_errors.iloc[0]

    averaged = iv.Averaged(nonconvex=rule, solver="compiled")
    estimate, _ = race.run(f"100,000 x 2,000 MALIML-P, {rule}", lambda: fit(averaged), rounds=1)
    seconds, (liml, error) = best_time(lambda: fit("liml"), rounds=2)
    race.costs("LIML", seconds, target=2)
    assert abs(estimate - liml) < 2 * error
