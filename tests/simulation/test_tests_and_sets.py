"""A study's p-values and sets are those of single calls, in a batch or out of one."""

import functools
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastiv as iv
from fastiv._hypotheses import registry
from fastiv._hypotheses.forms import AnyForms
from fastiv._simulation.inference import TTesting, WaldSet, WeakSet, WeakTesting
from fastiv._simulation.statistics import adjusted_rejection
from tests.estimators.test_batch import FAULTS, Design, calibrated
from tests.simulation.common import TRUTHS, TWO, arrays, generator, linear, run

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")

NULLS = [1.5, -2.0, 1.0]
BATCHED = {
    **{name: (name, {}) for name in ("ar", "lm", "clr", "jackknife_ar")},
    "simple": ("jackknife_ar", {"variance": "simple"}),
}


def models(design, reps):
    return [design(generator(r)) for r in range(reps)]


def study_of(design=linear, reps=3, truth=1.0, **options):
    return run(design, (), reps, truth=truth, **options)


def assert_like_weak_test(study, samples, tests, nulls):
    for label, (name, options) in tests.items():
        expected = [[m.weak_test(name, b, **options).pvalue for b in nulls] for m in samples]
        assert_allclose(study.pvalues[label], expected, rtol=1e-8, err_msg=label)


def assert_like_sets(row, sets, truth=1.0):
    """``sets`` has the intervals of each replication."""
    lengths = [sum(high - low for low, high in each) for each in sets]
    expected = {
        "reps": len(sets),
        "coverage": np.mean([any(low <= truth <= high for low, high in each) for each in sets]),
        "median_length": np.median(lengths),
        "unbounded": np.mean(np.isinf(lengths)),
        "empty": np.mean([not each for each in sets]),
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected, rel=1e-8)


@pytest.fixture
def single_calls(monkeypatch):
    """The tests and sets that have been run on a sample by itself."""
    calls = []
    for kind in (WeakTesting, WeakSet, TTesting, WaldSet):

        def counted(self, trial, call=kind.__call__):
            calls.append(self)
            return call(self, trial)

        monkeypatch.setattr(kind, "__call__", counted)
    return calls


@pytest.mark.parametrize("name", registry.WEAK_TESTS)
def test_every_weak_test_and_its_set(name):
    item = name, {"draws": 99, "seed": 4} if "wild" in name else {}
    study, samples = study_of(tests=item, sets=item, nulls=NULLS, reps=2), models(linear, 2)
    assert_like_weak_test(study, samples, {name: item}, NULLS)
    sets = [model.confidence_set(name, **item[1]).intervals for model in samples]
    assert_like_sets(study.set_summary().loc[name], sets)


def test_a_bootstrap_can_take_its_seed_from_the_replication():
    study = study_of(tests=[("wild_ar", {"draws": 99, "seed": "replication"})])
    expected = [
        model.weak_test("wild_ar", 1, draws=99, seed=r).pvalue
        for r, model in enumerate(models(linear, 3))
    ]
    assert study.pvalues["wild_ar", 1.0].tolist() == expected


def fixed():
    _, X, Z = arrays(generator(99))

    def draw(rng):
        v, e = rng.normal(size=(2, len(Z)))
        return Z[:, 0] + 2 * v + e, Z[:, 0] + v

    return iv.designs.Fixed(iv.Model.from_arrays(draw(generator(98))[0], X, Z), draw)


DESIGNS = {
    "odd n": lambda: Design(n=61),
    "no intercept": lambda: Design(n=62, intercept=False),
    "weights and controls": lambda: Design(n=63, controls=2, weights=True),
    "clusters": lambda: Design(n=64, clusters=9),
    "one instrument": lambda: Design(n=61, k=1),
    "weak": lambda: functools.partial(linear, strength=0.1, k=9),
    "formula": lambda: Design(n=61, formula=True),
    "fixed": fixed,
    "calibrated": functools.partial(calibrated, weights="wt"),
}


class TestBatches:
    @pytest.mark.parametrize("name", DESIGNS)
    def test_they_give_the_figures_of_single_calls(self, name, single_calls):
        design = DESIGNS[name]()
        study = study_of(design, 5, tests=BATCHED, sets=BATCHED, nulls=NULLS)
        assert not single_calls
        assert_like_weak_test(study, samples := models(design, 5), BATCHED, NULLS)
        for label, (test, options) in BATCHED.items():
            sets = [model.confidence_set(test, **options).intervals for model in samples]
            assert_like_sets(study.set_summary().loc[label], sets)

    def test_two_regressors(self, single_calls):
        tests, nulls = {k: v for k, v in BATCHED.items() if k != "clr"}, [(1, -1), (0, 2)]
        study = study_of(TWO, 5, TRUTHS, tests=tests, nulls=nulls)
        assert not single_calls
        assert_like_weak_test(study, models(TWO, 5), tests, nulls)

    def test_an_unsafe_cross_fit_variance(self, single_calls):
        design, tests = (
            functools.partial(linear, n=15, k=6, strength=3),
            {"jar": BATCHED["jackknife_ar"]},
        )
        study, samples = (
            study_of(design, 12, tests=tests, sets=tests, nulls=NULLS),
            models(design, 12),
        )
        notes = [model.weak_test("jackknife_ar", b).reason for model in samples for b in NULLS]
        assert 0 < sum("not safely positive" in note for note in notes) < len(notes)
        assert not single_calls
        assert_like_weak_test(study, samples, tests, NULLS)
        sets = [model.confidence_set("jackknife_ar").intervals for model in samples]
        assert_like_sets(study.set_summary().loc["jar"], sets)

    @pytest.mark.parametrize("fault", FAULTS)
    def test_a_sample_that_needs_care_is_tested_by_itself(self, fault, monkeypatch):
        def design(rng):
            y, X, Z = arrays(rng)
            given = y, X[:, 0], Z
            return iv.Model.from_arrays(*(FAULTS[fault](*given) if rng.random() < 0.5 else given))

        methods = {**BATCHED, "t": "2sls"}
        study = study_of(design, 4, tests=methods, sets=methods, nulls=NULLS)
        monkeypatch.setattr("fastiv._simulation.replication.shape_of", lambda model: None)
        monkeypatch.setattr("fastiv._postponing.check", lambda model: model._check_data())
        single = study_of(design, 4, tests=methods, sets=methods, nulls=NULLS)
        pd.testing.assert_frame_equal(study.failures, single.failures)
        assert_allclose(study.pvalues, single.pvalues, rtol=1e-8)
        assert_allclose(study.set_summary(), single.set_summary(), rtol=1e-8)

    @pytest.mark.parametrize(("name", "bound"), [("clr", 1), ("jackknife_ar", 1), ("wild_ar", 6)])
    def test_forms_serve_all_the_nulls_and_the_set(self, name, bound, monkeypatch):
        made, init = [], AnyForms.__init__
        monkeypatch.setattr(AnyForms, "__init__", lambda *given: made.append(init(*given)))
        sets = {"wide": name, "narrow": (name, {"level": 0.5})}
        study_of(reps=6, tests=[name], sets=sets, nulls=NULLS, batch_size=6)
        assert len(made) == bound


class TestOtherTests:
    @pytest.mark.parametrize("clusters", [0, 6])
    def test_t_tests_and_intervals(self, clusters, single_calls):
        design = Design(n=61, g=2, clusters=clusters)
        cases = {
            "default": ("2sls", {}),
            "cov": ("liml", {"cov": "bekker"}),
            "term": (iv.Fuller(4), {"term": "x1"}),
        }
        sets = {label: (name, own | {"level": 0.8}) for label, (name, own) in cases.items()}
        nulls = [{"x0": 1.0, "x1": 0.5}, {"x0": 0.0, "x1": 1.0}]
        study = study_of(design, 3, (1, 1), tests=cases, sets=sets, nulls=nulls)
        assert not single_calls
        for label, (name, options) in cases.items():
            term = options.get("term", "x0")
            fits = [model.fit(name, cov=options.get("cov")) for model in models(design, 3)]
            expected = [[f.wald_test(f"{term} = {b[term]}").pvalue for b in nulls] for f in fits]
            assert_allclose(study.pvalues[label], expected, rtol=1e-9)
            intervals = [[tuple(fit.conf_int(0.8).loc[term])] for fit in fits]
            assert_like_sets(study.set_summary().loc[label], intervals)

    def test_overidentification_and_exogeneity(self):
        names = list(registry.SPECIFICATION_TESTS)
        tests = {name: name for name in names}
        tests |= {"j": "j_stat", "cue": ("j_stat", {"estimator": "cue"})}
        study = run(linear, (), 2, tests=tests)
        for r, model in enumerate(models(linear, 2)):
            found = [getattr(model, name)() for name in names]
            found += [model.fit(name).j_stat for name in ("gmm", "cue")]
            assert_allclose(study.pvalues.loc[r], [each.pvalue for each in found], rtol=1e-9)

    def test_a_test_without_a_null_is_the_same_at_each_and_has_no_adjustment(self):
        study = study_of(reps=9, tests=["sargan", "ar"], nulls=NULLS)
        assert study.rejections(0.5)["sargan"].nunique() == 1
        assert study.rejections(size_adjusted=True).isna().all().tolist() == [True, False]

    def test_a_moment_model(self):
        def design(rng):
            y, X, Z = arrays(rng, strength=2)
            return iv.MomentModel(
                lambda b: np.c_[Z, y**0] * (y - X @ b[:1] - b[1])[:, None], [0, 0]
            )

        study = run(
            design, ["gmm"], 2, truth=(1, 0), tests=["s", "kj", "gmm", "j_stat"], nulls=[1.2]
        )
        assert study.terms == ["b0", "b1"]
        for r, model in enumerate(models(design, 2)):
            fit = model.fit("gmm")
            found = [model.weak_test(name, 1.2) for name in ("s", "kj")]
            found += [fit.wald_test("b0 = 1.2"), fit.j_stat]
            assert_allclose(study.pvalues.loc[r], [each.pvalue for each in found], rtol=1e-8)
            assert study.for_term("b1").estimates["gmm"][r] == pytest.approx(fit.params["b1"])

    def test_one_coefficient_among_two(self):
        item = "s", {"term": "x1"}
        study = study_of(TWO, 2, TRUTHS, tests=item, sets=item, nulls=[0.0, -1.0])
        assert_like_weak_test(study, samples := models(TWO, 2), {"s": item}, [0.0, -1.0])
        sets = [model.confidence_set("s", term="x1").intervals for model in samples]
        assert_like_sets(study.set_summary().loc["s"], sets, -1.0)

    @pytest.mark.filterwarnings("error")
    def test_a_test_that_never_applies_says_why(self):
        with pytest.warns(iv.FailedFitWarning, match="'clr' failed.*one endogenous regressor"):
            study = study_of(TWO, truth=TRUTHS, tests=["ar", "clr"])
        assert study.rejections().isna().all().tolist() == [False, True]
        assert "Failures: {'clr': 3}" in repr(study)


class TestNulls:
    @pytest.mark.parametrize(
        "nulls",
        [
            [0, 2],
            np.array([0.0, 2.0]),
            range(0, 4, 2),
            pd.Series([0, 2]),
            [(0, -1), (2, -1)],
            np.array([[0, -1], [2, -1]]),
            [{"x0": 0}, {"x0": 2}],
            [{"x1": -1, "x0": 0}, {"x0": 2, "x1": -1}],
            {"x0": [0, 2]},
            {"x1": -1, "x0": [0, 2]},
            pd.DataFrame({"x1": [-1, -1], "x0": [0, 2]}),
        ],
    )
    def test_ways_to_write_them(self, nulls):
        study = study_of(TWO, truth=TRUTHS, tests=["ar", "2sls"], nulls=nulls)
        assert_like_weak_test(study, models(TWO, 3), {"ar": ("ar", {})}, [(0, -1), (2, -1)])
        expected = [model.fit("2sls").pvalues["x0"] for model in models(TWO, 3)]
        assert_allclose(study.pvalues["2sls"].iloc[:, 0], expected, rtol=1e-9)

    @pytest.mark.parametrize("nulls", [None, 1, np.array(1.0), {"x0": 1}, [1, 1]])
    def test_the_truth_alone(self, nulls):
        study = study_of(tests="ar", nulls=nulls)
        assert set(study.rejections().index) == {1.0}
        assert_like_weak_test(
            study, models(linear, 3), {"ar": ("ar", {})}, study.rejections().index
        )

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"tests": "ar", "truth": None}, "need a null"),
            ({"tests": "ar", "truth": 1}, "needs a value for 'x1'"),
            ({"tests": "sargan", "nulls": [1]}, "needs a test of the coefficients"),
            ({"tests": "ar", "nulls": []}, "at least one null"),
            ({"tests": "ar", "nulls": [1, (1, 2)]}, "same coefficients"),
            ({"tests": "ar", "nulls": [(1, 2, 3)]}, "has 3 values"),
            ({"tests": "ar", "nulls": [math.nan]}, "nulls"),
            ({"tests": "ar", "nulls": {"x2": [1]}}, "x2"),
            ({"tests": "ar", "nulls": {"x0": [1, 2], "x1": [1, 2, 3]}}, "one value, or as many"),
            ({"tests": "ar", "truth": {"x2": 1}}, "x2"),
            ({"tests": "arr"}, "'ar'"),
            ({"sets": "sargan"}, "sargan"),
            ({"tests": ("ar", {"draws": 9})}, "applies to 'wild_ar'"),
            ({"tests": ("wild_ar", {"draws": 0})}, "draws"),
            ({"tests": ("wild_t", {"estimator": "lilm"})}, "lilm"),
            ({"tests": ("wild_t", {"cov": "robst"})}, "robst"),
            ({"tests": ("2sls", {"draws": 9})}, "takes only"),
            ({"tests": ("2sls", {"term": "w"})}, "keeps the endogenous"),
            ({"sets": ("2sls", {"level": 95})}, "level"),
            ({"tests": (linear, {"n": 9})}, "functools.partial"),
            ({"tests": ["ar", "ar"]}, "occurs twice"),
            ({}, "at least one estimator, test or set"),
        ],
    )
    def test_bad_input(self, options, message):
        with pytest.raises(iv.InputError, match=message):
            study_of(TWO, **{"truth": TRUTHS} | options)

    def test_options_tell_equal_names_apart(self):
        study = study_of(tests=["jackknife_ar", ("jackknife_ar", {"variance": "simple"})])
        assert list(study.rejections()) == ["jackknife_ar", "jackknife_ar(variance=simple)"]


def replayed(pvalues, at_truth):
    """A study of one test, which has the given p-values at the null 0 and at the truth."""
    model = linear(generator(0))

    def own(model, rng, null):
        r = rng.bit_generator.seed_seq.entropy[1]
        return iv.TestResult("own", pvalue=(pvalues, at_truth)[int(null)][r])

    return study_of(lambda rng: model, len(pvalues), tests=[own], nulls=[0])


class TestRates:
    def test_definitions(self):
        study = study_of(reps=200, tests=["2sls", "ar"], nulls=NULLS)
        rejects = study.pvalues <= 0.1
        for label in ("2sls", "ar"):
            assert_allclose(study.rejections(0.1)[label], rejects[label].mean())
            assert_allclose(study.rejection_errors(0.1)[label], rejects[label].sem())
            critical = np.sort(study.pvalues[label, 1.0])[20]
            adjusted = study.rejections(0.1, size_adjusted=True)[label]
            assert_allclose(adjusted, (study.pvalues[label] < critical).mean())
            assert adjusted[1.0] == pytest.approx(0.1)

    def test_the_truth_need_not_be_among_the_nulls(self):
        with_it, without = (study_of(reps=40, tests="ar", nulls=b) for b in ([0.5, 1], [0.5]))
        found = without.rejections(size_adjusted=True)
        assert found.equals(with_it.rejections(size_adjusted=True).iloc[:1])

    def test_adjusting_needs_the_truth(self):
        with pytest.raises(iv.InputError, match="size of 'ar' is not known"):
            study_of(truth=None, tests="ar", nulls=[0]).rejections(size_adjusted=True)

    def test_a_p_value_at_the_level_rejects_and_ties_are_split(self):
        study = replayed([0.1, 0.1, 0.05, 0.9], [0.1, 0.1, 0.5, 0.9])
        assert study.rejections(1 - 0.9).iloc[0, 0] == 0.75
        assert study.rejections(0.25, size_adjusted=True).iloc[0, 0] == 0.5

    def test_failures_are_left_out(self):
        study = replayed([0.01, math.nan, 0.5, 0.5], [0.5, 0.5, 0.5, 1.5])
        assert study.rejections().iloc[0, 0] == 0.5
        assert study.failures["replication"].tolist() == [1, 3]

    @pytest.mark.parametrize("shared", [0, 1])
    def test_the_error_of_an_adjusted_rate_is_its_spread_over_studies(self, shared):
        z, other = generator(0).normal(size=(2, 4000, 1000))
        at_truth, pvalues = (2 * stats.norm.sf(abs(t)) for t in (1.3 * z, 2 + (other, z)[shared]))
        rates = (pvalues < np.sort(at_truth)[:, 50:51]).mean(axis=1)
        errors = [adjusted_rejection(pvalues[j], at_truth[j], 0.05).error for j in range(400)]
        # The spread is known to 1.1% and the mean reported error to 1.5%: three times both.
        assert np.mean(errors) == pytest.approx(rates.std(), rel=0.06)


class TestSets:
    def test_unbounded_and_empty_ones(self):
        design = functools.partial(linear, strength=0.3)
        study = study_of(design, 60, sets=[("ar", {"level": 0.7})])
        row = study.set_summary().loc["ar"]
        assert_like_sets(row, [m.confidence_set("ar", 0.7).intervals for m in models(design, 60)])
        for name in ("coverage", "unbounded", "empty"):
            assert 0 < row[name] < 1
            assert row[f"{name}_se"] == pytest.approx(math.sqrt(row[name] * (1 - row[name]) / 59))

    def test_a_median_length_may_be_infinite(self):
        row = (
            study_of(functools.partial(linear, strength=0), 9, sets="clr").set_summary().loc["clr"]
        )
        assert row["median_length"] == math.inf
        assert math.isnan(row["median_length_se"])

    def test_without_a_truth_there_is_a_length_but_no_coverage(self):
        unknown, known = (study_of(truth=b, sets=["ar", "2sls"]).set_summary() for b in (None, 1))
        assert unknown["coverage"].isna().all()
        assert unknown["median_length"].equals(known["median_length"])

    @pytest.mark.slow
    def test_a_likelihood_ratio_set(self):
        design = functools.partial(linear, k=1, strength=2)
        sets = [model.confidence_set("cel").intervals for model in models(design, 2)]
        assert_like_sets(study_of(design, 2, sets="cel").set_summary().loc["cel"], sets)


def test_the_test_of_a_conditional_estimator_is_not_skipped():
    design = iv.designs.CruduSandor(60, 0.4)
    study = iv.simulate(design, tests=[("j_stat", {"estimator": "ceel"})], reps=1, seed=1)
    expected = design(np.random.default_rng([1, 0])).fit("ceel").j_stat.pvalue
    assert study.pvalues.to_numpy().item() == pytest.approx(expected)
