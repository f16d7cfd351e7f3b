"""Tests as values: their options, their declared needs, and one binding for many nulls."""

import warnings

import numpy as np
import pytest

import fastiv as iv
from fastiv._equation.needs import BASIS
from fastiv._hypotheses.registry import WEAK_TESTS, weak_test
from tests.cases import CASES, DATA, FORMULA


def bound(test, model):
    return test.bind(model._equation, [0], model._announce)


def test_a_name_and_options_make_a_hashable_value():
    assert len({weak_test("wild_ar", draws=999), weak_test("wild_ar", seed=None)}) == 1
    assert weak_test("wild_ar", draws=399) != weak_test("wild_ar")
    with pytest.raises(iv.InputError, match="Did you mean 'draws'"):
        weak_test("wild_ar", draw=399)


@pytest.mark.parametrize("name", WEAK_TESTS)
def test_one_binding_serves_many_nulls_and_the_set(name):
    model = iv.Model(FORMULA, DATA)
    test = bound(weak_test(name), model)
    assert test.confidence_set(0.9).intervals == model.confidence_set(name, 0.9).intervals
    for null in (0.0, 0.8):
        assert test.at(np.array([null])) == model.weak_test(name, null)


@pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")
def test_the_caveat_of_a_set_does_not_stay_with_the_binding():
    test = bound(weak_test("wild_ar"), iv.Model(FORMULA, DATA, clusters=DATA.index % 4))
    before = test.at(np.zeros(1))
    assert "too few for signs" in str(test.confidence_set(0.95))
    assert test.at(np.zeros(1)) == before


@pytest.mark.parametrize("name", WEAK_TESTS)
@pytest.mark.parametrize(
    "feature", ["weights", "frequencies", "one-way clusters", "two-way clusters", "HAC", "chunks"]
)
def test_a_test_refuses_or_warns_exactly_when_a_need_is_unmet(name, feature):
    model = CASES[feature].model
    unmet = [n for n in WEAK_TESTS[name].needs if n is not BASIS and not n.is_met(model._equation)]
    if not all(need.only_warns for need in unmet):
        with pytest.raises(iv.InputError):
            model.weak_test(name, 0.8)
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.weak_test(name, 0.8)
    assert sum(each.category is iv.DependenceWarning for each in caught) == len(unmet)
