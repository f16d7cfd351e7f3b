"""Numbers that come with the names of coefficients are matched by name, wherever they are taken."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests.cases import DATA

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.VarianceWarning")
labelled = pytest.mark.parametrize("kind", [dict, pd.Series])


@pytest.fixture
def model():
    return iv.Model("y ~ w0 + [x0 + x1 ~ z0 + z1 + z2 + z3 + z4]", DATA)


def weak(rng):
    return iv.designs.HMLNLinear(2, 15, n=100)(rng)


@labelled
@pytest.mark.parametrize("estimator", [iv.CUE, iv.RCUE])
def test_a_start(kind, estimator):
    model = weak(np.random.default_rng(30))
    named = estimator(start=kind({"Intercept": 0, "x0": 1.8}))
    by_position = model.fit(estimator(start=[0, 1.8])).params  # first, to fill the cache
    found = model.fit(pickle.loads(pickle.dumps(named))).params
    assert_allclose(found, model.fit(estimator(start=[1.8, 0])).params)
    assert found["x0"] - by_position["x0"] > 0.5


def test_a_start_in_a_simulation():
    starts = {"named": iv.CUE(start={"x0": 1.8}), "plain": iv.CUE(start=1.8)}
    estimates = iv.simulate(weak, starts, reps=10, seed=1, truth=1).estimates
    assert_allclose(estimates["named"], estimates["plain"], rtol=1e-5)


@labelled
def test_a_penalty(kind, model):
    def named(b):
        return kind({"Intercept": 0, "w0": 0, "x1": b[1], "x0": b[0] - 5})

    plain = iv.RCUE2(100, lambda b: [b[0] - 5, b[1], 0, 0])
    assert_allclose(model.fit(iv.RCUE2(100, named)).params, model.fit(plain).params)


@labelled
@pytest.mark.parametrize("name", ["ar", "kj"])
def test_a_null(kind, name, model):
    found = model.weak_test(name, kind({"x1": -1, "x0": 2}))
    assert (
        found.statistic
        == model.weak_test(name, [2, -1]).statistic
        != model.weak_test(name, [-1, 2]).statistic
    )


@labelled
def test_a_null_names_its_terms(kind, model):
    y, x, z = DATA.y.to_numpy(), DATA.x0.to_numpy(), DATA.filter(regex="^z").assign(one=1.0)
    nonlinear = iv.MomentModel.from_residual(lambda b: y - b[0] - b[1] * x, z, {"a": 0, "x1": 1})
    for each in (model, nonlinear):
        assert (
            each.weak_test("s", kind({"x1": 1})).statistic
            == each.weak_test("s", 1, term="x1").statistic
        )


def test_a_grid(model):
    grid = pd.DataFrame({"x1": [0.0, 1.0], "x0": [2.0, 3.0]})
    assert_allclose(model.objective("cue", grid), model.objective("cue", [[2, 0], [3, 1]]))


def test_a_target(model):
    named, by_name = (iv.Averaged(target=t) for t in (pd.Series({"x1": 1, "x0": 0}), "x1"))
    assert model.fit(named).details.criterion == model.fit(by_name).details.criterion


def test_an_unknown_label_takes_the_place_that_is_left(model):
    with pytest.warns(iv.InputWarning, match="In beta0, 'other' was taken to mean 'x1'"):
        found = model.weak_test("ar", pd.Series({"other": -1, "x0": 2}))
    assert found.statistic == model.weak_test("ar", [2, -1]).statistic
    with pytest.warns(iv.InputWarning, match="In betas, 'other' was taken to mean 'x1'"):
        found = model.objective("cue", pd.DataFrame({"other": [-1], "x0": [2]}))
    assert found == model.objective("cue", [[2, -1]])


@labelled
@pytest.mark.parametrize("label", ["w0", "Intercept", "z0", "y"])
@pytest.mark.parametrize("term", [None, "x0"])
def test_a_null_is_never_moved_to_another_coefficient(kind, label, term):
    single = iv.Model("y ~ w0 + [x0 ~ z0 + z1]", DATA)
    with pytest.raises(iv.InputError, match=repr(label)):
        single.weak_test("s", kind({label: 1.0}), term=term)


def test_a_null_and_its_term_must_agree(model):
    with pytest.raises(iv.InputError, match=r"beta0 names \['x1'\], but the test is of \['x0'\]"):
        model.weak_test("s", {"x1": 1}, term="x0")
    found = model.weak_test("s", {"x0": 2, "x1": -1}, term=["x1", "x0"])
    assert found.statistic == pytest.approx(model.weak_test("s", [2, -1]).statistic)


@pytest.mark.parametrize("label", ["w0", "z0", "y"])
def test_a_target_cannot_name_another_column(label, model):
    with pytest.raises(iv.InputError, match=f"target names '{label}'"):
        model.fit(iv.Averaged(target={label: 1, "x0": 0}))


def test_numbers_are_not_labels(model):
    assert iv.CUE(start=pd.Series([1.0, 2.0], [1, 0])) == iv.CUE(start=[1, 2])
    unlabelled = model.weak_test("ar", pd.Series([2.0, -1.0]))
    assert unlabelled.statistic == model.weak_test("ar", [2, -1]).statistic
    with pytest.raises(iv.InputError, match="keys of start must be the names"):
        iv.CUE(start={1: 1.0, 0: 2.0})
