"""Tests that keep their size with weak instruments, and the confidence sets that invert them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests import datasets
from tests.inference.test_diagnostics import (
    DEPENDENCE,
    TWO,
    assert_not_applicable,
    assert_rate,
    assert_test,
    both,
)
from tests.naive import diagnostics, linear
from tests.support import FORMULA

NAMES = ["ar", "ar_robust", "lm", "clr", "jackknife_ar"]
VARIANTS = [pytest.param(name, {}, id=name) for name in NAMES] + [
    pytest.param("jackknife_ar", {"variance": "simple"}, id="jackknife_ar-simple")
]
# The truth, a value near it and a value far from it.
NULLS = np.array([[0.8, -0.4], [0.5, 0.0], [-30.0, 4.0]])
LINE = [(-np.inf, np.inf)]


def sample(seed, strength, k=4, direct=0.0, n=120):
    """A model and its slow counterpart. With `direct`, an instrument enters the outcome."""
    rng = np.random.default_rng(seed)
    Z, (u, v) = rng.normal(size=(n, k)), rng.normal(size=(2, n))
    x = strength * Z[:, 0] + v
    y = 1 + x + direct * Z[:, -1] + 0.8 * v + 0.6 * u * np.sqrt(0.5 + Z[:, 0] ** 2 / 2)
    problem = linear.Problem(y, x[:, None], Z, np.ones((n, 1)))
    return iv.Model.from_arrays(y, x, Z), diagnostics.Diagnostics(problem)


@pytest.mark.parametrize("weights", [None, "wt"])
class TestDefinitions:
    @pytest.mark.parametrize(("name", "options"), VARIANTS)
    @pytest.mark.parametrize("g", [1, 2])
    def test_independent_rows(self, data, route, weights, g, name, options):
        model, slow = both(data, g, weights)
        for beta0 in NULLS[:, :g]:
            found = model.weak_test(name, beta0, **options)
            if name == "clr" and g > 1:
                assert_not_applicable(found)
            else:
                assert_test(found, getattr(slow, name)(beta0, **options))
                assert not found.reason

    @pytest.mark.parametrize("dependence", list(DEPENDENCE)[1:])
    @pytest.mark.parametrize("g", [1, 2])
    def test_dependent_rows(self, data, route, weights, g, dependence):
        model, slow = both(data, g, weights, **DEPENDENCE[dependence])
        for beta0 in NULLS[:, :g]:
            assert_test(model.weak_test("ar_robust", beta0), slow.ar_robust(beta0))

    def test_jackknife_with_repeated_rows(self, data, route, weights):
        # Dummies repeat rows of [W, Z], which can be pooled, unless their weights differ.
        model = iv.Model("y ~ C(f) + [x0 ~ C(q)]", data, weights=weights)
        W = np.column_stack([np.ones(len(data)), datasets.dummies(data.f)])
        Z = datasets.dummies(data.q)
        slow = diagnostics.Diagnostics(
            linear.Problem(data.y, data[["x0"]], Z, W, data.get(weights))
        )
        assert_test(model.weak_test("jackknife_ar", 0.5), slow.jackknife_ar(0.5))
        assert_allclose(model.first_stage().f_tilde, slow.f_tilde(), rtol=1e-8)
        assert_inverts(model.confidence_set("jackknife_ar"), slow, "jackknife_ar", 0.95)

    def test_approximate_variance_says_so(self, data, route, weights, monkeypatch):
        monkeypatch.setattr("fastiv._hypotheses.jackknife_ar.EXACT_OPERATIONS", 0)
        model, slow = both(data, 1, weights)
        found, region = model.weak_test("jackknife_ar", 0.5), model.confidence_set("jackknife_ar")
        assert_test(found, slow.jackknife_ar(0.5, "approximate"))
        assert_inverts(region, slow, "jackknife_ar", 0.95, variance="approximate")
        for text in (found.reason, region.note, " ".join(model.first_stage().notes)):
            assert "approximate" in text
        assert not model.weak_test("jackknife_ar", 0.5, variance="simple").reason


@pytest.mark.parametrize("k", [1, 2, 3, 40])
@pytest.mark.parametrize("strength", [0.0, 0.3, 30.0])
def test_clr_pvalue(k, strength):
    # The integrand is flat for weak instruments and sharply peaked for strong ones.
    model, slow = sample(0, strength, k)
    for beta0 in 1 + np.array([-0.3, 0.02, 0.4]) / max(strength, 0.3):
        assert_test(model.weak_test("clr", beta0), slow.clr(beta0))


def assert_inverts(region, slow, name, level, **options):
    """The set is exactly where the slow test does not reject."""

    def pvalue(b):
        return getattr(slow, name)(b, **options).pvalue

    def is_simple(b):
        return pvalue(b) == slow.jackknife_ar(b, "simple").pvalue

    ends = np.ravel(region.intervals)
    assert np.all(np.diff(ends) > 0)
    ends = ends[np.isfinite(ends)]
    steps = 1e-5 * (1 + np.abs(ends))
    for end, step in zip(ends, steps, strict=True):
        assert end in region
        assert (end - step in region) != (end + step in region)
        # A jackknife set also ends where its variance changes kind.
        if name != "jackknife_ar" or len({is_simple(end - step), is_simple(end + step)}) == 1:
            assert_allclose(pvalue(end), 1 - level, rtol=1e-6)
    grid = 1 + np.tan(np.linspace(-1.5707, 1.5707, 40))
    for b in np.r_[grid, (ends[1:] + ends[:-1]) / 2]:
        assert (b in region) == (not pvalue(b) < 1 - level), b


class TestSets:
    @pytest.mark.parametrize(("name", "options"), VARIANTS)
    @pytest.mark.parametrize("k", [1, 2, 6])
    def test_inversion(self, name, options, k):
        for seed, (strength, level) in enumerate([(0, 0.95), (0.15, 0.8), (0.3, 0.99), (1, 0.9)]):
            model, slow = sample(seed, strength, k)
            assert_inverts(
                model.confidence_set(name, level, **options), slow, name, level, **options
            )

    @pytest.mark.parametrize("dependence", DEPENDENCE)
    def test_robust_set(self, data, route, dependence):
        model, slow = both(data, 1, "wt", **DEPENDENCE[dependence])
        region = model.confidence_set("ar_robust", 0.99)
        assert region.intervals
        assert_inverts(region, slow, "ar_robust", 0.99)

    @pytest.mark.parametrize("name", ["ar", "ar_robust", "jackknife_ar"])
    def test_invalid_instruments_leave_nothing(self, name):
        model, slow = sample(0, 1.0, direct=2.0)
        region = model.confidence_set(name)
        assert region.intervals == []
        assert_inverts(region, slow, name, 0.95)

    @pytest.mark.parametrize("name", ["lm", "clr"])
    def test_likelihood_sets_always_hold_liml(self, name):
        model, slow = sample(0, 1.0, direct=2.0)
        region = model.confidence_set(name)
        assert model.fit("liml").params.iloc[0] in region
        assert_inverts(region, slow, name, 0.95)

    @pytest.mark.parametrize("name", NAMES)
    def test_weak_instruments_give_every_shape(self, name):
        shapes = {}
        for seed in range(40):
            model, slow = sample(seed, 0.15, k=3)
            region = model.confidence_set(name)
            shapes[tuple(np.isinf(np.ravel(region.intervals)))] = region, slow
        assert shapes[True, True][0].intervals == LINE
        rays, bounded = (True, False, False, True), (False, False)
        if name == "lm":
            # LM also vanishes where AR is largest, which adds a piece.
            rays, bounded = (True, *[False] * 4, True), (False,) * 4
        assert {rays, bounded} <= set(shapes)
        for region, slow in shapes.values():
            assert_inverts(region, slow, name, 0.95)

    def test_narrow_second_piece_of_an_lm_set(self):
        data = datasets.load("wooldridge:mroz").dropna(subset="lwage")
        Z, W = data[["motheduc", "fatheduc", "huseduc"]], data[["exper", "expersq"]]
        region = iv.Model.from_arrays(data.lwage, data.educ, Z, W).confidence_set("lm")
        problem = linear.Problem(data.lwage, data[["educ"]], Z, W.assign(one=1))
        assert len(region.intervals) == 2
        assert_inverts(region, diagnostics.Diagnostics(problem), "lm", 0.95)

    def test_an_unsafe_variance_gives_way_to_the_simple_one(self):
        # Few rows for each instrument make the cross-fit variance noisy enough to change sign.
        seen = 0
        for seed in range(20):
            model, slow = sample(seed, 2.0, k=2, direct=3.0, n=20)
            region = model.confidence_set("jackknife_ar")
            for b in np.linspace(-5, 5, 21):
                found = model.weak_test("jackknife_ar", b)
                assert_allclose(found.statistic, slow.jackknife_ar(b).statistic)
                if slow.jackknife_ar(b) == slow.jackknife_ar(b, "simple"):
                    seen += 1
                    assert "simple variance" in found.reason and "simple variance" in region.note
            assert_inverts(region, slow, "jackknife_ar", 0.95)
        assert seen

    @pytest.mark.parametrize("name", NAMES)
    @pytest.mark.parametrize(("scale", "shift"), [(1e8, 0), (1e-8, 0), (-1, 0), (1, 1e3)])
    def test_sets_follow_the_units(self, data, name, scale, shift):
        ends = np.ravel(iv.Model(FORMULA, data).confidence_set(name).intervals)
        moved = iv.Model(FORMULA, data.assign(y=scale * data.y + shift * data.x0))
        found = (np.ravel(moved.confidence_set(name).intervals) - shift) / scale
        assert len(ends)
        assert_allclose(np.sort(found), ends, rtol=1e-6)

    @pytest.mark.parametrize("name", NAMES)
    def test_very_strong_instruments(self, name):
        # The set is then a sliver that a search over a grid would step over.
        model, _ = sample(1, 1e3)
        region = model.confidence_set(name)
        ((low, high),) = (piece for piece in region.intervals if piece[0] < 1 < piece[1])
        assert high - low < 1e-3
        assert_allclose([model.weak_test(name, b).pvalue for b in (low, high)], 0.05, rtol=1e-6)


class TestSize:
    """Rejections of a true null at 5%, with instruments that are nearly irrelevant."""

    def test_homoskedastic(self):
        rng, pvalues, wald = np.random.default_rng(1), [], []
        for _ in range(1000):
            Z, (u, v) = rng.normal(size=(200, 4)), rng.normal(size=(2, 200))
            x = 0.1 * Z[:, 0] + v
            model = iv.Model.from_arrays(v + 0.4 * u, x, Z)
            pvalues.append([model.weak_test(name, 0).pvalue for name in ("ar", "lm", "clr")])
            if len(wald) < 100:
                wald.append(model.fit("2sls").pvalues.iloc[0])
        for column in np.transpose(pvalues):
            assert_rate(column)
        assert np.mean(np.less(wald, 0.05)) > 0.4  # so the instruments really are weak

    @pytest.mark.parametrize("dependence", ["heteroskedastic", "clustered", "serial"])
    def test_robust_ar(self, dependence):
        rng, n = np.random.default_rng(2), 1000
        groups = np.arange(n) // 4
        options = {"clustered": {"clusters": groups}, "serial": {"hac": iv.HAC(12)}}
        robust, classical = [], []
        for _ in range(500):
            draws = rng.normal(size=(n + 1, 3))
            if dependence == "clustered":
                draws = draws[:n] + 2 * rng.normal(size=(n // 4, 3))[groups]
            elif dependence == "serial":
                draws = draws[1:] + draws[:-1]
            else:
                draws[:, 2] *= draws[:, 0]
            Z, u = draws[:n, :2], draws[:n, 2]
            x = 0.03 * Z[:, 0] + u + rng.normal(size=n)
            model = iv.Model.from_arrays(u, x, Z, **options.get(dependence, {}))
            robust.append(model.weak_test("ar_robust", 0).pvalue)
            classical.append(iv.Model.from_arrays(u, x, Z).weak_test("ar", 0).pvalue)
        assert_rate(robust)
        assert np.mean(np.less(classical, 0.05)) > 0.1  # so the design does need a robust test

    def test_jackknife_ar(self):
        rng, pvalues = np.random.default_rng(3), []
        # Small groups have both the high leverage and the large variance.
        sizes = np.repeat([4, 10], 30)
        groups = np.repeat(np.arange(60), sizes)
        Z, spread = datasets.dummies(groups), np.where(sizes[groups] == 4, 2.0, 1.0)
        for _ in range(400):
            u, v = rng.normal(size=(2, len(groups)))
            model = iv.Model.from_arrays(spread * u, u + v, Z)
            tests = [
                model.weak_test("jackknife_ar", 0, variance=v) for v in ("cross-fit", "simple")
            ]
            pvalues.append([test.pvalue for test in (*tests, model.weak_test("ar", 0))])
        cross_fit, simple, classical = np.transpose(pvalues)
        # At k = 59 the statistic is still skewed like a chi-squared, whose tail there is 6%.
        assert_rate(cross_fit, size=0.06)
        assert_rate(simple, size=0.06)
        assert np.mean(classical < 0.05) > 0.2


class TestWarnings:
    @pytest.mark.parametrize("name", ["ar", "lm", "clr", "jackknife_ar"])
    @pytest.mark.parametrize("dependence", ["clusters", "bartlett"])
    def test_dependence(self, data, name, dependence):
        model = iv.Model(FORMULA, data, **DEPENDENCE[dependence])
        with pytest.warns(iv.DependenceWarning):
            model.weak_test(name, 0.5)
        with pytest.warns(iv.DependenceWarning):
            model.confidence_set(name)

    def test_many_controls(self, data):
        draws, Z = np.random.default_rng(0).normal(size=(len(data), 14)), data[["z0", "z1", "z2"]]
        calls = [
            lambda model: model.weak_test("jackknife_ar", 0.5),
            lambda model: model.confidence_set("jackknife_ar"),
            lambda model: model.many_instrument_overid(partial=True),
        ]
        warned = set()
        for l in range(10, 15):
            W = np.column_stack([np.ones(len(data)), draws[:, :l]])
            slow = diagnostics.Diagnostics(linear.Problem(data.y, data[["x0"]], Z, W))
            model = iv.Model.from_arrays(data.y, data.x0, Z, draws[:, :l])
            warned.add(many := slow.controls_shift() > 0.1)
            for call in calls:
                if many:
                    with pytest.warns(iv.ManyControlsWarning):
                        call(model)
                else:
                    call(model)  # any warning is an error
        assert warned == {False, True}


class TestInput:
    def test_forms_of_beta0(self, data):
        model, slow = both(data)
        for beta0 in (1, 1.0, np.float32(1), [1], (1.0,), np.ones(1), pd.Series({"x0": 1.0})):
            assert_test(model.weak_test("ar", beta0), slow.ar(1.0))

    @pytest.mark.parametrize("beta0", [np.nan, np.inf, [0, 1], [], "zero", None])
    def test_bad_beta0(self, data, beta0):
        with pytest.raises(iv.InputError, match="beta0"):
            iv.Model(FORMULA, data).weak_test("ar", beta0)

    def test_beta0_of_the_wrong_length(self, data):
        with pytest.raises(iv.InputError, match="beta0"):
            iv.Model(TWO, data).weak_test("ar", [0, 0, 0])

    @pytest.mark.parametrize("level", [0, 1, 95, -0.5, np.nan])
    def test_bad_level(self, data, level):
        with pytest.raises(iv.InputError, match="level"):
            iv.Model(FORMULA, data).confidence_set("ar", level)

    def test_misspellings_get_the_nearest_name(self, data):
        model = iv.Model(FORMULA, data)
        for call in (model.weak_test, model.confidence_set):
            with pytest.raises(iv.InputError, match="jackknife_ar"):
                call("jacknife_ar", 0.9)
            with pytest.raises(iv.InputError, match="cross-fit"):
                call("jackknife_ar", 0.9, variance="crossfit")

    @pytest.mark.parametrize("name", NAMES)
    def test_sets_need_one_endogenous_regressor(self, data, name):
        with pytest.raises(iv.InputError, match="endogenous"):
            iv.Model(TWO, data).confidence_set(name)
