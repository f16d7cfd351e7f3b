"""The user's own estimators, tests, sets and designs."""

import functools

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests.simulation.common import (
    DESIGN,
    TRUTHS,
    TWO,
    arrays,
    assert_same_results,
    generator,
    linear,
    run,
)


def noise(model, rng):
    return {"u": rng.random()}


def own_ar(model, null):
    return model.weak_test("ar", null)


def passes_on(function):
    @functools.wraps(function)
    def wrapper(*arguments, **options):
        return function(*arguments, **options)

    return wrapper


class TestArguments:
    def test_the_generator_leaves_the_design_and_other_functions_alone(self):
        def greedy(model, *, rng):
            return rng.random(100)[0]

        study = run(estimators=[greedy, "2sls", noise])
        assert study.estimates["2sls"].equals(run().estimates["2sls"])
        assert study.numbers.equals(run(estimators=noise, batch_size=1).numbers)
        drawn = study.numbers["noise", "u"]
        assert drawn.tolist() == study.estimates["greedy"].tolist()
        assert len({*drawn, *(generator(r).random() for r in range(6))}) == 12
        assert run(estimators=noise, start=4, reps=2).numbers.equals(study.numbers.iloc[4:])

    def test_arguments_that_have_values_keep_them(self):
        def supplies(function):
            return functools.wraps(function)(lambda *given: function(*given, 5))

        own = {
            "default": lambda model, c=2: c,
            "rng": lambda model, rng=3: rng,
            "null": lambda model, null=4: null,
            "decorated": supplies(lambda model, rng: rng),
            "partial": functools.partial(lambda c, model: c, 6),
            "any": lambda *given: len(given),
        }
        assert run(estimators=own).estimates.iloc[0].tolist() == [2, 3, 4, 5, 6, 1]

    @pytest.mark.parametrize(
        ("design", "nulls"),
        [(linear, [0, 2]), (TWO, [(0, 1), (2, 1)]), (TWO, {"x1": [0, 2], "x0": 1})],
    )
    def test_a_null(self, design, nulls):
        tests = {
            "own": own_ar,
            "decorated": passes_on(own_ar),
            "both": lambda model, rng, null: own_ar(model, null),
        }
        truth = 1 if design is linear else TRUTHS
        study = run(design, tests=tests | {"ar": "ar"}, nulls=nulls, truth=truth, reps=3)
        adjusted = study.rejections(0.4, size_adjusted=True)
        for label in tests:
            assert_allclose(study.pvalues[label], study.pvalues["ar"], rtol=1e-9)
            assert adjusted[label].equals(adjusted["ar"])


class TestAnswers:
    def test_a_test_or_a_set_among_the_estimators(self):
        own = {"p": lambda model: model.sargan(), "s": lambda model: model.confidence_set("ar")}
        study, built_in = run(estimators=own), run(estimators=(), tests="sargan", sets="ar")
        assert study.summary().empty
        assert_allclose(study.pvalues, built_in.pvalues, rtol=1e-12)
        assert_allclose(study.set_summary(), built_in.set_summary(), rtol=1e-9)

    def test_named_numbers(self):
        left = iter([{"a": 1, "b": True}, {"a": 3}, {"a": "x"}, {"a": 8.0, "b": np.False_}])
        study = run(estimators={"own": lambda model: next(left)}, reps=4)
        table = study.number_summary().loc["own", ["reps", "failures", "mean", "median"]]
        assert table.T.to_dict("list") == {"a": [3, 1, 4, 3], "b": [2, 2, 0.5, 0.5]}
        assert study.failures["reason"].tolist() == [
            "A dict must have a number for each name, not 'a': 'x'."
        ]

    @pytest.mark.parametrize(
        ("role", "wanted"), [("tests", "TestResult"), ("sets", "ConfidenceSet")]
    )
    def test_a_pair_of_numbers_is_no_test_and_no_set(self, role, wanted):
        with pytest.warns(iv.FailedFitWarning, match=f"{wanted}, not tuple"):
            study = run(estimators=(), **{role: lambda model: (1.0, 0.3)})
        assert (len(study.failures), len(study.summary())) == (6, 0)

    def test_every_coefficient_of_a_fit_or_a_vector(self):
        own = {
            "2sls": "2sls",
            "fit": lambda model: model.fit("2sls"),
            "series": lambda model: model.fit("2sls").params[::-1],
            "array": lambda model: model.fit("2sls").params.to_numpy(),
        }
        study = run(TWO, own, truth=TRUTHS)
        second = study.for_term("x1")
        assert second.truth == -1
        assert_allclose(second.estimates, second.estimates[["2sls"] * 4], rtol=1e-10)
        assert study.summary(term="x1")["no_std_error"].tolist() == [0, 0, 6, 6]
        with pytest.raises(iv.InputError, match="'x1'"):
            study.summary(term="x2")


def draw(rng, n, truth=1.0):
    y, X, Z = arrays(rng, n)
    return y + (truth - 1) * X[:, 0], X, Z


class TestDesigns:
    @pytest.mark.parametrize("function", [draw, passes_on(draw)])
    def test_a_grid_of_a_function(self, function):
        designs = iv.designs.grid(function, n=[40, 50], truth=[0, 2])
        studies = run(designs, tests="ar")
        assert studies.rejections()[["design", "n", "truth", "null"]].to_numpy().tolist() == [
            ["draw", n, truth, truth] for n in (40, 50) for truth in (0, 2)
        ]
        alone = run(functools.partial(draw, n=50, truth=2), tests="ar", truth=2)
        assert_same_results(dict(zip(designs, studies, strict=True))[designs[3]], alone)

    def test_a_truth_that_the_function_does_not_take(self):
        (design,) = iv.designs.grid(arrays, g=2, truth=TRUTHS)
        assert_same_results(run(design), run(TWO, truth=TRUTHS))

    @pytest.mark.parametrize("wrap", [lambda f: f, passes_on])
    def test_a_function_that_makes_designs(self, wrap):
        def make(n, moments=3):
            return iv.designs.HMLNLinear(moments=moments, n=n)

        assert iv.designs.grid(wrap(make), n=[40, 50]) == [make(40), make(50)]

    def test_a_misspelt_option_is_named(self):
        with pytest.raises(TypeError, match="'m'"):
            iv.designs.grid(draw, m=[40, 50])

    @pytest.mark.parametrize(
        "truth",
        [[0, 2], np.array([0, 2]), {"b": 2, "a": 0}, lambda design: design.keywords["truth"]],
    )
    def test_each_has_its_own_truth(self, truth):
        designs = {
            label: functools.partial(draw, n=40, truth=b) for label, b in (("a", 0), ("b", 2))
        }
        studies = run(designs, tests="ar", truth=truth)
        assert [study.truth for study in studies] == [0, 2]
        assert_allclose(studies["a"].pvalues, studies["b"].pvalues, rtol=1e-9)

    @pytest.mark.parametrize("truth", [[1], {"a": 1}, {"a": 1, "b": "x"}])
    def test_a_truth_for_some_of_them(self, truth):
        with pytest.raises(iv.InputError, match="truth"):
            run({"a": DESIGN, "b": DESIGN}, truth=truth)

    def test_a_truth_that_is_set_by_the_first_draw(self):
        class Lazy(iv.designs.Design):
            def __call__(self, rng):
                self.truth = 1.0
                return linear(rng)

        assert_same_results(run(Lazy()), run(linear, truth=1))

    def test_a_subclass_of_model_whose_first_sample_is_bad(self):
        class Mine(iv.Model):
            pass

        def design(rng):
            y, X, Z = arrays(rng)
            return Mine.from_arrays(y + np.inf, X, Z)

        assert run(design).failures["reason"].str.contains("infinite").tolist() == [True] * 6


def test_workers_change_no_bit():
    designs = iv.designs.grid(draw, n=[40, 50], truth=2)
    tests = ["clr", ("wild_ar", {"draws": 19, "seed": "replication"}), own_ar]
    options = {"estimators": ["liml", noise], "tests": tests, "sets": "ar", "nulls": [0, 1]}
    with joblib.parallel_config("threading"):
        shared = run(designs, n_jobs=2, batch_size=2, **options)
    for study, expected in zip(shared, run(designs, **options), strict=True):
        assert_same_results(study, expected)
