"""Model averaging on other units, on weak instruments and on bad input."""

import dataclasses
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import fastiv as iv
from tests import datasets
from tests.estimators.averaging.common import (
    CASES,
    FAMILIES,
    FORMULA,
    assert_same_average,
    compiled,
)
from tests.naive import averaging, linear

# Spread-out weights need instruments that are far from strong. Options are crossed with every
# family and weight set, some of which do not use them. Both warnings have their own tests.
pytestmark = [
    pytest.mark.filterwarnings("ignore::fastiv.WeakInstrumentsWarning"),
    pytest.mark.filterwarnings("ignore::fastiv.UnusedOptionWarning"),
]

TWO = FORMULA.replace("x0", "x0 + x1")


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
