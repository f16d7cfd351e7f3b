"""Averaged estimators against their definition, their special cases and bad input."""

import dataclasses
import functools
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import fastiv as iv
from tests import datasets, support
from tests.naive import averaging, linear

# Spread-out weights need instruments that are far from strong. Options are crossed with every
# family and weight set, some of which do not use them. Both warnings have their own tests.
pytestmark = [
    pytest.mark.filterwarnings("ignore::fastiv.WeakInstrumentsWarning"),
    pytest.mark.filterwarnings("ignore::fastiv.UnusedOptionWarning"),
]

FAMILIES = list(averaging.SINGLE)
SETS = [(family, name) for family in FAMILIES for name in ("U", "C", "P", "DN", "KGMM", "all")]
SETS += [("2sls", "B"), ("2sls", "Ps")]
RULES = ("ridge", "exact")
Z = [f"z{j}" for j in range(6)]
FORMULA = f"y ~ w0 + w1 + [x0 ~ {' + '.join(Z)}]"
TWO = FORMULA.replace("x0", "x0 + x1")

compiled = functools.partial(iv.Averaged, solver="compiled")


@dataclasses.dataclass(eq=False)
class Case:
    """A sample and the options to fit it with."""

    sample: dict
    options: dict = dataclasses.field(default_factory=dict)
    sizes: tuple | None = None
    weights: str | None = None
    bare: bool = False  # no controls and no intercept

    @functools.cached_property
    def data(self):
        return averaging.draw(**self.sample)

    def columns(self, letter):
        return list(self.data.filter(regex=rf"^{letter}\d"))

    def model(self, **options):
        endog, instruments = (" + ".join(self.columns(letter)) for letter in "xz")
        formula = f"y ~ {'0' if self.bare else 'w0 + w1'} + [{endog} ~ {instruments}]"
        return iv.Model(formula, self.data, weights=self.weights, **options)

    @functools.cached_property
    def nested(self):
        data = self.data
        W = data[[]] if self.bare else np.c_[np.ones(len(data)), data.w0, data.w1]
        X, instruments = (data[self.columns(letter)] for letter in "xz")
        problem = linear.Problem(data.y, X, instruments, W, data.get(self.weights))
        return averaging.Nested(problem, self.sizes)


CASES = {
    "plain": Case({"seed": 1}),
    "bare": Case({"seed": 2, "m": 5}, bare=True),
    "weak": Case({"seed": 3, "m": 5, "strength": 0.2, "rho": 0.9}),
    # With little endogeneity the ridge is small, and the box binds in spite of it.
    "mild": Case({"seed": 79, "m": 5, "strength": 0.3, "rho": 0.3}),
    "weighted": Case({"seed": 4, "m": 5, "shape": "rising"}, {"c": 4}, weights="wt"),
    "blocks": Case({"seed": 5, "m": 12}, {"blocks": (2, 1, 4, 3, 2)}, (2, 3, 7, 10, 12)),
    "cv": Case({"seed": 9, "m": 5}, {"preliminary": "cv"}, weights="wt"),
    "two": Case({"seed": 7, "d": 2}),
    # The first block cannot identify two coefficients, so it joins the second.
    "target": Case(
        {"seed": 8, "d": 2, "m": 10},
        {"target": (0.5, -2.0), "blocks": (1, 2, 1, 3, 3), "preliminary": "cv"},
        (3, 4, 7, 10),
        "wt",
    ),
}


@functools.cache
def slow_fit(case, family, name, rule):
    options = {key: value for key, value in case.options.items() if key != "blocks"}
    return case.nested.fit(family, name, rule, **options)


def assert_details(details, expected, tol=1e-8, label=""):
    # A criterion or a ridge may be near zero by chance, so the scores set their scale.
    scale = np.abs(expected["scores"]).max()
    floors = {"criterion": scale, "scores": scale, "ridge": 0.0, "root": 1e-2, "pseudo_r2": 1e-2}
    for key, value in expected.items():
        found = getattr(details, key)
        assert np.shape(found) == np.shape(value), f"{label} {key}"
        if key in ("sizes", "fallback", "preliminary_size"):
            assert_array_equal(found, value, err_msg=f"{label} {key}")
        else:
            atol = tol * floors.get(key, 1.0)
            assert_allclose(found, value, rtol=tol, atol=atol, err_msg=f"{label} {key}")


def assert_matches(model, estimator, slow):
    for cov in ("robust", "classical"):
        for small in (True, False):
            result = model.fit(estimator, cov=cov, small=small)
            label = f"{estimator} {cov} small={small}"
            assert_details(result.details, slow.details, label=label)
            support.assert_estimates(result, slow.params, slow.cov(cov, small), 1e-8, label=label)


def assert_same_average(result, expected, tol=1e-8):
    support.assert_same_fit(result, expected, tol)
    keys = slow_fit(CASES["plain"], "2sls", "all", "ridge").details
    assert_details(result.details, {key: getattr(expected.details, key) for key in keys}, tol)


@pytest.fixture
def data():
    return averaging.draw(1)


@pytest.fixture
def model(data):
    return iv.Model(FORMULA, data)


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


@pytest.mark.parametrize(
    "estimator",
    [
        compiled("liml"),
        compiled("2sls", "C", preliminary="cv"),
        compiled("fuller", "U", "exact"),
        compiled("b2sls", "KGMM"),
    ],
    ids=lambda estimator: estimator.family,
)
class TestInvariance:
    @pytest.mark.parametrize(("y_unit", "x_unit"), [(1e7, -1e-5), (1e-7, 1e5)])
    @pytest.mark.parametrize("solver", ["compiled", "cvxpy"])
    def test_units(self, estimator, solver, y_unit, x_unit, route):
        data = CASES["two"].data
        moved = data.assign(y=data.y * y_unit, x0=data.x0 * x_unit, x1=data.x1 * 1e3)
        moved = moved.assign(z1=data.z1 * 1e6 + 1e7, z4=data.z4 * -1e-6, w0=data.w0 + 1e3)
        expected = iv.Model(TWO, data).fit(estimator)
        result = iv.Model(TWO, moved).fit(dataclasses.replace(estimator, solver=solver))
        tol, ratio = {"compiled": 1e-8, "cvxpy": 1e-6}[solver], y_unit / x_unit
        assert_allclose(result.details.weights, expected.details.weights, rtol=0, atol=tol)
        assert_allclose(result.params["x0"], ratio * expected.params["x0"], tol)
        assert_allclose(result.std_errors["x0"], abs(ratio) * expected.std_errors["x0"], tol)
        for key in ("criterion", "scores", "ridge"):
            found, wanted = (getattr(fit.details, key) for fit in (result, expected))
            assert_allclose(found, ratio**2 * wanted, tol, err_msg=key)

    def test_row_order(self, estimator, data, route):
        shuffled = data.sample(frac=1, random_state=0)
        fits = (iv.Model(FORMULA, d, weights="wt").fit(estimator) for d in (shuffled, data))
        assert_same_average(*fits)

    def test_only_the_nested_spans_matter(self, estimator, data, route):
        mixed = data.assign(z2=data.z2 - 3 * data.z0 + data.w1, z5=data.z5 + data.z4)
        assert_same_average(*(iv.Model(FORMULA, d).fit(estimator) for d in (mixed, data)))

    @pytest.mark.parametrize(
        ("blocks", "left"), [(None, None), ("terms", None), ((1, 2, 2, 1, 3), (2, 1, 3))]
    )
    def test_redundant_columns(self, estimator, data, blocks, left, route):
        data = data.assign(a=data.w0 - 1, b=data.z0 + data.z1, c=2 * data.z2, w2=data.w0 + data.w1)
        formula = "y ~ w0 + w1 + w2 + [x0 ~ a + z0 + z1 + b + z2 + c + z3 + z4 + z5]"
        with pytest.warns(iv.CollinearityWarning):
            model = iv.Model(formula, data)
        result = model.fit(dataclasses.replace(estimator, blocks=blocks))
        expected = iv.Model(FORMULA, data).fit(dataclasses.replace(estimator, blocks=left))
        assert_same_average(result, expected)

    def test_sparse_input(self, estimator, route):
        data = datasets.synthetic()
        # Weak columns on both sides of the dummies expose any reordering of the instruments.
        columns = np.column_stack([data.z4, datasets.dummies(data.q), data.z2 * (data.z2 > 1)])
        W = datasets.dummies(data.f)
        fits = (
            iv.Model.from_arrays(data.y, data.x0, kind(columns), kind(W)).fit(estimator)
            for kind in (sparse.csr_array, np.asarray)
        )
        assert_same_average(*fits)

    def test_earlier_fits_leave_no_trace(self, estimator):
        case = CASES["two"]
        used = case.model()
        for family in FAMILIES:
            used.fit(compiled(family, target="x1", c=4))
            used.fit(compiled(family, blocks=(3, 2, 1), preliminary="cv"))
        assert_same_average(used.fit(estimator), case.model().fit(estimator))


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


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("k", "d"), [(4, 1), (16, 1), (9, 2)])
@pytest.mark.parametrize("margin", [-0.01, 0.01])
def test_weak_instruments_warning(family, k, d, margin):
    threshold = 10 if family == "2sls" else 1 + 9 / np.sqrt(k)
    model = iv.Model.from_arrays(*averaging.with_first_stage_f(threshold + margin, k=k, d=d))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = model.fit(compiled(family))
    assert [w.category for w in caught] == [iv.WeakInstrumentsWarning] * (margin < 0)
    assert all(str(w.message) in result.notes for w in caught)


class TestBadInput:
    @pytest.mark.parametrize(
        ("options", "cause"),
        [
            ({"family": "limll"}, "'liml'"),
            ({"weights": "KGM"}, "'KGMM'"),
            ({"nonconvex": "rigde"}, "'ridge'"),
            ({"solver": "cvx"}, "'cvxpy'"),
            ({"preliminary": "mallow"}, "'mallows'"),
            ({"blocks": "term"}, "'terms'"),
            *(({"family": f, "weights": w}, "(?i)2sls") for f in FAMILIES[1:] for w in ("B", "Ps")),
            ({"weights": [0.5, 0.4]}, "sum"),
            ({"weights": [0.5, 0.5001]}, "sum"),
            ({"weights": []}, "weights"),
            ({"weights": [np.nan, 1.0]}, "finite"),
            ({"weights": [np.inf, -np.inf, 1.0]}, "finite"),
            ({"weights": [[0.5, 0.0], [0.0, 0.5]]}, "weights"),
            ({"weights": ["a", "b"]}, "weights"),
            ({"weights": None}, "weights"),
            ({"blocks": [3, 0, 3]}, "block"),
            ({"blocks": [7, -1]}, "block"),
            ({"blocks": [2.5, 3.5]}, "block"),
            ({"blocks": []}, "block"),
            ({"target": [0.0, 0.0]}, "target"),
            ({"target": [np.nan]}, "target"),
            ({"family": "fuller", "c": -1}, r"\bc\b"),
        ],
        ids=str,
    )
    def test_refused_when_built(self, options, cause):
        with pytest.raises(iv.InputError, match=cause):
            iv.Averaged(**options)

    @pytest.mark.parametrize(
        ("name", "arguments", "cause"),
        [
            ("KernelWeights", (0,), "bandwidth"),
            ("KernelWeights", (np.nan,), "bandwidth"),
            ("KernelWeights", (3, "bartlet"), "'bartlett'"),
            ("ShrinkageWeights", (1.1, 2), "share"),
            ("ShrinkageWeights", (-0.1, 2), "share"),
            ("ShrinkageWeights", (0.5, 0), "size"),
            ("ShrinkageWeights", (0.5, 2.5), "size"),
        ],
    )
    def test_weight_constructors(self, name, arguments, cause):
        with pytest.raises(iv.InputError, match=cause):
            getattr(iv, name)(*arguments)

    @pytest.mark.parametrize(
        ("options", "cause"),
        [
            ({"weights": [0.5, 0.5]}, r"\b6\b"),
            ({"blocks": [2, 3]}, r"\b6\b"),
            ({"blocks": [4, 3]}, r"\b6\b"),
            ({"target": "xo"}, "'x0'"),
            ({"target": "w0"}, "w0"),
            ({"target": [1.0, 0.0]}, "target"),
            ({"family": "2sls", "weights": "B", "blocks": [6]}, r"\b(two|2)\b"),
            ({"weights": iv.ShrinkageWeights(0.5, 3), "blocks": [2, 4]}, r"\b3\b"),
        ],
        ids=str,
    )
    def test_refused_when_fitted(self, model, options, cause):
        estimator = iv.Averaged(**options)
        with pytest.raises(iv.InputError, match=cause):
            model.fit(estimator)

    @pytest.mark.parametrize("kernel", [lambda z: 0.5, lambda z: np.nan if z else 1.0])
    def test_a_kernel_must_be_finite_and_start_at_one(self, model, kernel):
        with pytest.raises(iv.InputError, match="kernel"):
            model.fit(iv.Averaged(weights=iv.KernelWeights(3, kernel)))

    def test_a_covariance_of_another_family(self, model):
        with pytest.raises(iv.InputError, match="bekker"):
            model.fit(compiled(), cov="bekker")

    def test_leave_one_out_refuses_leverage_one(self, data, route):
        model = iv.Model(FORMULA, data.assign(z3=np.arange(len(data)) == 5))
        with pytest.raises(iv.InputError, match="leverage"):
            model.fit(compiled(preliminary="cv"))
        assert model.fit(compiled()).nobs == len(data)

    def test_weight_on_a_model_that_identifies_nothing(self, data):
        others = np.column_stack([np.ones(len(data)), data[["w0", "w1", "x0"]]])
        model = iv.Model(FORMULA, data.assign(z0=data.z0 - linear.projection(others) @ data.z0))
        with pytest.raises(iv.IdentificationError):
            model.fit(iv.Averaged("2sls", np.eye(6)[0]))
