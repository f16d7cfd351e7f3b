"""A formula sees the variables that Python code in its place would, and keeps none alive."""

import gc
import sys
import weakref

import pytest

import fastiv as iv
from tests.support import assert_same_fit

FORMULA = "y ~ I(w0 > CUT) + [x0 ~ z0 + z1]"
CUT = 0.0  # a function's own must come first


def consume(models, CUT=5.0):
    return next(models)


def in_a_list(data, CUT):
    return [iv.Model(FORMULA, each) for each in [data]].pop()


def in_a_set(data, CUT):
    return {iv.Model(FORMULA, each) for each in [data]}.pop()


def in_nested_dicts(data, CUT):
    return {i: {j: iv.Model(FORMULA, data) for j in "a"} for i in "b"}["b"]["a"]


def in_a_generator_that_another_function_runs(data, CUT):
    return consume(iv.Model(FORMULA, each) for each in [data])


def in_chunks(data, CUT):
    return [iv.Model.from_chunks(FORMULA, [each]) for each in [data]].pop()


def as_the_loop_variable(data, CUT):
    cuts, CUT = [CUT], 5.0
    return [iv.Model(FORMULA, data) for CUT in cuts].pop()


@pytest.mark.parametrize(
    "build",
    [
        in_a_list,
        in_a_set,
        in_nested_dicts,
        in_a_generator_that_another_function_runs,
        in_chunks,
        as_the_loop_variable,
    ],
)
def test_a_comprehension_sees_its_function(build, data):
    expected = iv.Model(FORMULA.replace("CUT", "1.5"), data)
    assert_same_fit(build(data, 1.5).fit("2sls"), expected.fit("2sls"))


@pytest.mark.parametrize("use", ["model", "comprehension", "predict"])
def test_a_deleted_variable_is_freed(use, data):
    model = iv.Model(FORMULA, data)
    large = data.copy()
    alive = weakref.ref(large)
    if use == "predict":
        model.predict(model.fit("2sls"), large)
    elif use == "model":
        model = iv.Model(FORMULA, large)
    else:
        (model,) = [iv.Model(FORMULA, each) for each in [large]]
    del large
    gc.collect()
    assert alive() is None and model.nobs == len(data)


def test_the_callers_locals_stay_whole(data):
    arguments = locals()
    iv.Model(FORMULA, data)
    assert arguments["data"] is data


def test_a_debugger_loses_no_variable(data):
    def build(kept):
        iv.Model(FORMULA, data)
        return kept

    def trace(frame, event, argument):
        return trace if frame.f_code is build.__code__ and frame.f_locals else None

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        assert build(7) == 7
    finally:
        sys.settrace(before)
