"""Errors, warnings, models and all that they return survive pickling."""

import dataclasses
import functools
import importlib
import pickle
import pkgutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import fastiv as iv
from fastiv._read.no_rows import NoRowsError
from tests.algebra.routes import ROUTES, take
from tests.cases import CASES, DATA, ESTIMATORS, FORMULA
from tests.simulation.common import UNRELIABLE, assert_same_study, run
from tests.support import assert_same_fit

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")


def copied(value):
    return pickle.loads(pickle.dumps(value))


def own_subclasses(base):
    for kind in base.__subclasses__():
        if kind.__module__.startswith("fastiv."):
            yield kind
        yield from own_subclasses(kind)


def test_every_error_and_warning():
    for module in pkgutil.walk_packages(iv.__path__, "fastiv."):
        importlib.import_module(module.name)
    kinds = set(own_subclasses(BaseException))
    assert {NoRowsError, iv.TooLargeError, iv.UnusedOptionWarning} < kinds
    for kind in kinds:
        error = kind({"w": 3} if kind is NoRowsError else "the cause")
        error.add_note("a note")
        copy = copied(error)
        assert (type(copy), str(copy), vars(copy)) == (kind, str(error), vars(error))


@pytest.mark.parametrize("build", [iv.Model, lambda text, d: iv.Model.from_chunks(text, [d])])
def test_the_error_for_no_rows(build):
    with pytest.raises(iv.InputError, match="No rows are left") as raised:
        build(FORMULA, DATA.assign(w0=np.nan))
    assert str(copied(raised.value)) == str(raised.value)


def residual(y, R, b):
    return y - R @ b


def moments(y, R, Z, b):
    return Z * residual(y, R, b)[:, None]


def moment_model(has_residual):
    y, X, Z, W = CASES["MomentModel"].arrays()
    R, Z = np.hstack([X, W]), np.hstack([W, Z])
    if has_residual:
        return iv.MomentModel.from_residual(functools.partial(residual, y, R), Z, [0, 0, 0])
    return iv.MomentModel(functools.partial(moments, y, R, Z), [0, 0, 0])


def answers(model, names):
    """What the model gives, by name, for all that it does not refuse."""
    calls = {name: functools.partial(model.fit, ESTIMATORS[name]) for name in names}
    calls["test"] = lambda: model.weak_test("s", 0.5)
    if isinstance(model, iv.Model):
        calls |= {
            "first stage": model.first_stage,
            "set": lambda: model.confidence_set("ar_robust"),
            "comparison": lambda: model.compare(["2sls", "liml"]),
            "reduced form": model.reduced_form,
        }
    found = {}
    for name, call in calls.items():
        try:
            found[name] = call()
        except iv.InputError as error:
            found[name] = error
    assert isinstance(found["GMM"], iv.Result)
    return found


def assert_same_answers(found, expected):
    for name, answer in expected.items():
        assert str(found[name]) == str(answer), name
        if isinstance(answer, iv.Result):
            assert_same_fit(found[name], answer, 1e-12, label=name)
        elif isinstance(answer, iv.FirstStage):
            assert_allclose(found[name].f, answer.f, rtol=1e-12)


def assert_survives(model, names=("TSLS", "UJIVE", "GMM")):
    """The model's answers are pickled before and after they are printed, and the model after."""
    expected = answers(model, names)
    assert_same_answers(copied(expected), expected)
    assert_same_answers(copied(expected), expected)
    assert_same_answers(answers(copied(model), names), expected)


def test_every_estimator():
    assert_survives(iv.Model(FORMULA, DATA), ESTIMATORS)


@pytest.mark.parametrize("feature", sorted(CASES.keys() - {"chunks", "MomentModel"}))
def test_every_feature_of_data_in_memory(feature):
    assert_survives(dataclasses.replace(CASES[feature]).model)


@pytest.mark.parametrize("storage", ["small", *ROUTES])
@pytest.mark.parametrize("effects", ["", "| period", "| firm + period", "| firm + period + who"])
def test_every_projection(storage, effects, monkeypatch):
    take(storage, monkeypatch)
    model = iv.Model(f"y ~ w0 + [x0 ~ z0 + C(q)] {effects}", DATA, weights="wt")
    assert_survives(model)
    result, copy = model.fit("2sls"), copied(model)
    assert_allclose(copy.predict(result, DATA), model.predict(result), rtol=1e-7)


@pytest.mark.parametrize("has_residual", [True, False])
def test_a_moment_model(has_residual):
    assert_survives(moment_model(has_residual), ["GMM", "CUE", "EL", "CEL"])


def test_a_chunked_model_leaves_only_its_source_behind():
    model = dataclasses.replace(CASES["chunks"]).model
    expected = answers(model, ["TSLS", "UJIVE", "GMM"])
    del expected["first stage"]  # it computes its statistics from the source, on demand
    copy, result = copied(model), expected["TSLS"]
    assert_same_answers(copied(expected), expected)
    assert_allclose(copy.predict(result, DATA), model.predict(result, DATA), rtol=1e-12)
    with pytest.raises(iv.InputError, match="Build it again"):
        copy.fit("gmm")


def test_studies_and_their_designs():
    calibrated = iv.designs.Calibrated(CASES["absorbed effects"].model)
    given = {"own": UNRELIABLE, "judges": iv.designs.ClusteredJudges(), "mine": calibrated}
    studies = run(given, ["2sls", "averaged"], reps=3)
    copies = copied(studies)
    assert_frame_equal(copies.summary(), studies.summary(), check_exact=True)
    for copy, study in zip(copies, studies, strict=True):
        assert_same_study(copy, study)
        assert_same_study(run(copy.design, ["2sls", "averaged"], reps=3), study)
