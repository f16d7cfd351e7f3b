"""Long models with effects, which are read in tiles, against the same model as one block."""

import pickle

import numpy as np
import pytest

import fastiv as iv
from fastiv._algebra.space.tiles import Tiles
from tests.algebra import routes
from tests.cases import ESTIMATORS
from tests.chunks.common import assert_close, panel, recorded

FRAME = panel(400, workers=40, firms=10, judges=12)
FRAME.loc[7, "worker"], FRAME.loc[9, "w"] = 900, np.nan  # of leverage one; dropped
MODELS = {
    "one factor": ("y ~ w + [x ~ z0 + z1 + z2] | worker", {}),
    "three factors": (
        "y ~ w + I(2 * w) + [x ~ z0 + z1 + town] | worker + firm + year",
        {"weights": "wt", "clusters": "town"},
    ),
    "judges": ("y ~ w + [x ~ C(judge) + z0] | worker + firm", {"weights": "wt"}),
    "judges in clusters": ("y ~ [x ~ C(judge)] | year", {"clusters": "worker"}),
    "frequencies": ("y ~ [x ~ z0 + z1] | worker + firm", {"frequencies": "copies"}),
}
TESTS = ("ar", "ar_robust", "lm", "clr", "kj", "s", "jackknife_ar", "leave_out_lm")


def figures(result):
    return np.r_[result.params, result.std_errors, result.nobs]


def simulated(model):
    design = iv.designs.Calibrated(model)
    return str(iv.simulate(design, ["2sls"], reps=2, seed=0, n_jobs=1, progress=False))


QUESTIONS = [
    *(lambda m, e=each: figures(m.fit(e)) for each in ("2sls", "liml", "hful", "ujive", "jive1")),
    lambda m: str(m.first_stage()),
    lambda m: figures(m.reduced_form()),
    lambda m: figures(pickle.loads(pickle.dumps(m)).fit("hful")),
    lambda m: figures(m.with_outcome(FRAME["e"]).fit("ujive")),
    lambda m: figures(m.with_outcome(FRAME["e"], FRAME["y"]).fit("liml")),
    *(iv.Model.sargan, iv.Model.wu_hausman, iv.Model.exogeneity_test),
    *(iv.Model.many_instrument_overid, iv.Model.hansen_j),
    lambda m: m.leniency("ujive"),
    lambda m: m.predict(m.fit("2sls")),
    lambda m: m.residuals(m.fit("2sls")),
]
MORE_QUESTIONS = [
    *(lambda m, e=each: figures(m.fit(e)) for each in ESTIMATORS.values()),
    *(lambda m, name=name: m.weak_test(name, 1.0) for name in TESTS),
    *(lambda m, name=name: m.confidence_set(name) for name in TESTS),
    lambda m: m.weak_test("wild_ar", 1.0, seed=0),
    lambda m: m.predict(m.fit("2sls"), FRAME[10:20]),
    lambda m: str(m.fit_outcomes(FRAME[["y", "e"]], "liml")),
    lambda m: figures(m.fit(iv.DonaldNewey(sets={"few": [0], "more": [0, 1]}))),
    simulated,
]


def answer(question, model):
    try:
        return recorded(lambda: question(model))[0]
    except iv.InputError as error:
        return str(error)


def build(name, patch=None):
    formula, options = MODELS[name]
    if patch:
        patch.setattr("fastiv._algebra.space.space.LONG", 0)
        patch.setattr("fastiv._algebra.space.tiles.HEIGHT", 150)
        patch.setattr("fastiv._algebra.space.space.ROOMY", 1e15)
        routes.take("sparse" if "judge" in formula else "small", patch)
    model, _ = recorded(lambda: iv.Model(formula, FRAME, **options))
    assert isinstance(model._equation.on_space[0], Tiles) == bool(patch)
    return model


@pytest.mark.parametrize("name", ["three factors", "judges"])
def test_questions_in_either_order(name, monkeypatch):
    whole = build(name)
    asked = [(j, each, answer(each, whole)) for j, each in enumerate(QUESTIONS)]
    for order in (asked, asked[::-1]):
        model = build(name, monkeypatch)
        for j, question, expected in order:
            assert_close(answer(question, model), expected, f"question {j}")


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_each_question_as_the_first(name, monkeypatch):
    whole = build(name)
    asked = [(each, answer(each, whole)) for each in QUESTIONS + MORE_QUESTIONS]
    for j, (question, expected) in enumerate(asked):
        assert_close(answer(question, build(name, monkeypatch)), expected, f"question {j}")


@pytest.mark.parametrize("source", ["tiles", "chunks"])
@pytest.mark.parametrize("instruments", ["z0 + z1", "C(judge)"])
def test_effects_that_dwarf_the_residuals(source, instruments, monkeypatch):
    frame, formula = panel(), f"y ~ w + [x ~ {instruments}] | worker + firm"
    frame["y"] = (frame["y"] * 2**16).round() / 2**16  # so that adding the effects is exact
    expected = figures(iv.Model(formula, frame).fit("liml"))
    frame["y"] += 1e9 * (frame["worker"] % 7 - frame["firm"] % 3)
    if source == "tiles":
        monkeypatch.setattr("fastiv._algebra.space.space.LONG", 0)
        monkeypatch.setattr("fastiv._algebra.space.tiles.HEIGHT", 150)
        monkeypatch.setattr("fastiv._algebra.space.space.ROOMY", 1e15)
        routes.take("sparse" if "judge" in formula else "small", monkeypatch)
        model = iv.Model(formula, frame)
    else:
        model = iv.Model.from_chunks(formula, [frame[:250], frame[250:]])
    # Subtracting a fit of size 1e9 rounds each residual by 1e-7.
    np.testing.assert_allclose(figures(model.fit("liml")), expected, rtol=1e-6)
