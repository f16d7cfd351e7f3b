"""Model averaging against its definition, its special cases and outside values."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastiv as iv
from tests import datasets, support
from tests.estimators.averaging.common import (
    CASES,
    FAMILIES,
    Z,
    assert_details,
    assert_same_average,
    compiled,
    slow_fit,
)
from tests.naive import averaging, linear

# Spread-out weights need instruments that are far from strong. Options are crossed with every
# family and weight set, some of which do not use them. Both warnings have their own tests.
pytestmark = [
    pytest.mark.filterwarnings("ignore::fastiv.WeakInstrumentsWarning"),
    pytest.mark.filterwarnings("ignore::fastiv.UnusedOptionWarning"),
]

SETS = [(family, name) for family in FAMILIES for name in ("U", "C", "P", "DN", "KGMM", "all")]
SETS += [("2sls", "B"), ("2sls", "Ps")]
RULES = ("ridge", "exact")


def assert_matches(model, estimator, slow):
    for cov in ("robust", "classical"):
        for small in (True, False):
            result = model.fit(estimator, cov=cov, small=small)
            label = f"{estimator} {cov} small={small}"
            assert_details(result.details, slow.details, label=label)
            support.assert_estimates(result, slow.params, slow.cov(cov, small), 1e-8, label=label)


class TestDefinition:
    @pytest.mark.parametrize("family", FAMILIES)
    @pytest.mark.parametrize("case", CASES.values(), ids=CASES)
    def test_every_weight_set_and_rule(self, case, family, route):
        model = case.model()
        for name in [name for owner, name in SETS if owner == family]:
            for rule in RULES:
                estimator = compiled(family, name, rule, **case.options)
                assert_matches(model, estimator, slow_fit(case, family, name, rule))

    def test_the_cases_tell_the_options_apart(self):
        def found(name, rule, key="weights"):
            return [slow_fit(case, "liml", name, rule).details[key] for case in CASES.values()]

        def differ(first, second):
            return any(np.abs(a - b).max() > 0.05 for a, b in zip(first, second, strict=True))

        assert set(found("U", "exact", "fallback")) == {False, True}
        assert differ(found("P", "ridge"), found("P", "exact"))
        assert differ(found("P", "exact"), found("DN", "exact"))
        for rule in RULES:
            assert differ(found("U", rule), found("C", rule))
            assert differ(found("C", rule), found("P", rule))
        mallows, cv = (
            CASES["cv"].nested.criterion("liml", preliminary=way) for way in ("mallows", "cv")
        )
        assert mallows.preliminary_size != cv.preliminary_size

    def test_defaults(self, model):
        slow = slow_fit(CASES["plain"], "liml", "P", "ridge")
        result = model.fit(iv.Averaged())
        assert_details(result.details, slow.details, 1e-6)
        support.assert_estimates(result, slow.params, slow.cov("robust", True), 1e-6)
        assert (result.nobs, result.n_instruments, result.df_resid) == (101, 6, 97)
        assert_allclose(model.residuals(result), slow.e, atol=1e-6)

    @pytest.mark.parametrize("family", FAMILIES)
    def test_given_weights(self, family, route):
        w = [0.7, -0.4, 0.0, 1.2, -0.75, 0.25]
        case = CASES["plain"]
        assert_matches(case.model(), iv.Averaged(family, w), case.nested.fit(family, w))

    def test_target_by_name(self):
        case = CASES["two"]
        slow = case.nested.fit("2sls", target=[0, 1])
        assert_matches(case.model(), compiled("2sls", target="x1"), slow)

    @pytest.mark.parametrize("name", ["P", "U"])
    def test_dependent_rows_set_the_default_covariance(self, name, route):
        case = CASES["plain"]
        slow = slow_fit(case, "liml", name, "ridge")
        for options, cov in [
            ({"clusters": "firm"}, slow.cov("cluster", True, clusters=[case.data.firm])),
            ({"hac": iv.HAC(3)}, slow.cov("hac", True, lags=3)),
        ]:
            # The criterion that picks the weights still assumes independent rows.
            with pytest.warns(iv.DependenceWarning):
                result = case.model(**options).fit(compiled("liml", name))
            support.assert_estimates(result, slow.params, cov, 1e-8)

    def test_one_block_a_term(self, route):
        data = datasets.synthetic()
        model = iv.Model("y ~ w0 + [x0 + x1 ~ z4 + z2 + C(q) + z5 + C(f)]", data)
        columns = [data.z4, data.z2, datasets.dummies(data.q), data.z5, datasets.dummies(data.f)]
        W = np.column_stack([np.ones(len(data)), data.w0])
        problem = linear.Problem(data.y, data[["x0", "x1"]], np.column_stack(columns), W)
        slow = averaging.Nested(problem, [2, 5, 6, 8]).fit("2sls")
        assert_matches(model, compiled("2sls", blocks="terms"), slow)


class TestSpecialCases:
    @pytest.mark.parametrize("family", FAMILIES)
    @pytest.mark.parametrize("d", [1, 2])
    def test_weight_on_one_model_is_its_k_class_estimate(self, family, d):
        data = averaging.draw(7, d=d)
        X, W = data.filter(like="x"), data[["w0", "w1"]]
        model = iv.Model.from_arrays(data.y, X, data[Z], W)
        options = {"c": 4} if family == "fuller" else {}
        single = support.estimator(averaging.SINGLE[family], **options)
        for size, w in enumerate(np.eye(7 - d), start=d):
            result = model.fit(iv.Averaged(family, w, **options))
            expected = iv.Model.from_arrays(data.y, X, data[Z[:size]], W).fit(single)
            assert_allclose(result.params, expected.params, rtol=1e-9)
            assert 1 / (1 - result.details.root) == pytest.approx(expected.details.kappa, 1e-10)

    @pytest.mark.parametrize("cov", ["robust", "classical"])
    def test_2sls_on_all_instruments_has_the_textbook_covariance(self, model, cov):
        result = model.fit(iv.Averaged("2sls", "all"), cov=cov)
        support.assert_same_fit(result, model.fit("2sls", cov=cov))

    @pytest.mark.parametrize("solver", ["compiled", "cvxpy"])
    @pytest.mark.parametrize(("instruments", "blocks"), [("z0", None), ("z0 + z1 + z2", [3])])
    def test_a_single_model_takes_all_the_weight(self, data, solver, instruments, blocks):
        model = iv.Model(f"y ~ w0 + [x0 ~ {instruments}]", data)
        for family, name in set(SETS) - {("2sls", "B")}:
            for rule in RULES:
                result = model.fit(iv.Averaged(family, name, rule, solver, blocks=blocks))
                assert_array_equal(result.details.weights, [1.0])
                assert_allclose(result.params, model.fit(averaging.SINGLE[family]).params, 1e-9)

    @pytest.mark.parametrize(
        ("arguments", "tails"),
        [
            ((4,), [1, 3 / 4, 2 / 4, 1 / 4, 0, 0]),
            ((10, "kgmm"), [1, 0.9, 0.8, 0.7, 0.6, 0.5]),
            ((0.5,), [1, 0, 0, 0, 0, 0]),
            ((2.5, "bartlett"), np.square([1, 0.6, 0.2, 0, 0, 0])),
            ((4, "parzen"), np.square([1, 23 / 32, 1 / 4, 1 / 32, 0, 0])),
            ((2.5, "truncated"), [1, 1, 1, 0, 0, 0]),
            # The branch would raise if the kernel were handed an array.
            ((2, lambda z: 1 / (1 + z) if z < 2 else 0.0), [1, 4 / 9, 1 / 4, 4 / 25, 0, 0]),
        ],
    )
    def test_kernel_weights(self, model, arguments, tails):
        slow = CASES["plain"].nested.fit("2sls", -np.diff(tails, append=0))
        assert_matches(model, iv.Averaged("2sls", iv.KernelWeights(*arguments)), slow)

    @pytest.mark.parametrize(
        ("share", "size", "w"),
        [
            (0.3, 3, [0, 0.3, 0, 0, 0.7]),
            (1, 2, [1, 0, 0, 0, 0]),
            (0, 7, [0, 0, 0, 0, 1]),
            (0.3, 12, [0, 0, 0, 0, 1]),
        ],
    )
    def test_shrinkage_weights(self, share, size, w):
        case = CASES["blocks"]
        estimator = iv.Averaged("liml", iv.ShrinkageWeights(share, size), **case.options)
        assert_matches(case.model(), estimator, case.nested.fit("liml", w))


class TestValues:
    @pytest.mark.parametrize(
        "options",
        [
            {"weights": "C"},
            {"weights": np.full(6, 1 / 6)},
            {"weights": iv.KernelWeights(3, "parzen")},
            {"weights": iv.ShrinkageWeights(0.5, 2)},
            {"blocks": [1, 2, 3], "target": np.array([2.0])},
        ],
    )
    def test_estimators_are_frozen_hashable_and_picklable(self, model, options):
        estimator = compiled(**options)
        copy = pickle.loads(pickle.dumps(estimator))
        assert len({estimator, copy, compiled(**options), compiled()}) == 2
        with pytest.raises(AttributeError):
            estimator.family = "2sls"
        assert_same_average(pickle.loads(pickle.dumps(model.fit(copy))), model.fit(estimator))

    def test_given_weights_are_copied(self, model):
        w = np.full(6, 1 / 6)
        estimator = iv.Averaged(weights=w)
        w[:] = np.eye(6)[0]
        assert_allclose(model.fit(estimator).details.weights, 1 / 6)

    def test_a_comparison_keeps_weight_sets_apart(self, model):
        estimators = [compiled("liml", "P"), compiled("liml", "U"), compiled("2sls", "P")]
        table = model.compare(estimators)
        assert_allclose(table.params.loc["x0"], [model.fit(e).params["x0"] for e in estimators])
