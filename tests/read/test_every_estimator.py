"""Every estimator, on untidy input and on input that cannot be used."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import fastiv as iv
from tests.cases import (
    CASES,
    CLOSED_FORM,
    DATA,
    ESTIMATORS,
    FORMULA,
    LOCAL,
    OPTIONS,
    Case,
    assert_right,
    read_table,
)
from tests.datasets import dummies
from tests.support import assert_same_fit

# Advice on precision, which any four conditioning variables draw.
pytestmark = pytest.mark.filterwarnings("ignore::fastiv.ThinWindowWarning")

BARE = Case(outcome="y0", controls=(), intercept=False)


def quietly(function, *arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", iv.DependenceWarning)
        return function(*arguments, **keywords)


def assert_all_agree(model, clean, refused=()):
    for name, estimator in ESTIMATORS.items():
        if name not in refused:
            result, expected = (quietly(m.fit, estimator) for m in (model, clean))
            assert_same_fit(result, expected, 1e-8 if name in CLOSED_FORM else 1e-6, label=name)


def refusing(*features):
    return {name for name, each, cell in read_table() if each in features and cell == "refuses"}


class TestUntidyInput:
    """Each estimator gives the result of clean input."""

    def test_narrow_and_nullable_types(self):
        clean = DATA.assign(
            y=DATA.y.astype("float32"), x0=DATA.x0.round(), z0=DATA.z0.round(), z2=DATA.z2 > 0.7
        ).astype(float)
        types = {"y": "float32", "x0": "int8", "w0": "Float64", "z0": "Int16", "z2": "bool"}
        assert_all_agree(iv.Model(FORMULA, clean.astype(types)), iv.Model(FORMULA, clean))

    def test_text_and_categories(self):
        text = DATA.assign(
            f=pd.Series(np.array(list("abc"))[DATA.f], dtype="string"),
            q=pd.Categorical(DATA.q, range(-1, 6)),
        )
        assert_all_agree(
            iv.Model("y ~ f + [x0 ~ z0 + q]", text), iv.Model("y ~ C(f) + [x0 ~ z0 + C(q)]", DATA)
        )

    def test_polars(self):
        frame = pytest.importorskip("polars").DataFrame(DATA.to_dict("list"))
        assert_all_agree(iv.Model(FORMULA, frame), iv.Model(FORMULA, DATA))

    @pytest.mark.parametrize("writable", [False, True])
    def test_arrays_of_any_layout_are_left_alone(self, route, writable):
        y, X, Z, W = Case().arrays()
        given = [y[::-1].copy()[::-1], np.array(X, order="C"), np.array(Z, order="F"), W[:, 1:]]
        before = [part.copy() for part in given]
        for part in given:
            part.flags.writeable = writable
        assert_all_agree(iv.Model.from_arrays(*given), iv.Model(FORMULA, DATA))
        for part, original in zip(given, before, strict=True):
            np.testing.assert_array_equal(part, original)

    def test_mostly_empty_sparse_columns(self, route):
        y, X, Z, _ = Case().arrays()
        parts = [np.column_stack([Z[:, 0], dummies(DATA.q)]), dummies(DATA.f)]
        assert_all_agree(
            iv.Model.from_arrays(y, X, *map(sparse.csr_array, parts)),
            iv.Model.from_arrays(y, X, *parts),
        )

    @pytest.mark.parametrize(
        ("extra", "suffix", "options", "features"),
        [
            ([], "", {}, []),
            (
                ["wt", "firm"],
                "",
                {"weights": "wt", "clusters": "firm"},
                ["weights", "one-way clusters"],
            ),
            (["f"], " | f", {}, ["absorbed effects"]),
        ],
        ids=["variables", "weights and clusters", "effects"],
    )
    def test_missing_values(self, route, extra, suffix, options, features):
        formula = "y ~ w0 + [x0 ~ z0 + z1 + I(np.log(z5) / 2)]" + suffix
        gaps = DATA.astype(float)
        gaps.loc[156, "z5"] = -1.0
        rows = [20 * j for j in range(4 + len(extra))]
        for row, column in zip(rows, ["y", "x0", "w0", "z0", *extra], strict=True):
            gaps.loc[row, column] = np.nan
        with pytest.warns(iv.DroppedRowsWarning, match=rf"\b{len(rows) + 1}\b"):
            model = iv.Model(formula, gaps, **options)
        clean = iv.Model(formula, DATA.drop([*rows, 156]), **options)
        assert_all_agree(model, clean, refusing(*features))

    def test_odd_names(self):
        names = {"y": "log wage", "x0": "<b>éducation_%", "w0": "年齢", "z0": "a~b|c"}
        formula = re.sub(r"y|[xwz]0", lambda match: f"`{names[match[0]]}`", FORMULA)
        model = iv.Model(formula, DATA.rename(columns=names))
        assert_all_agree(model, iv.Model(FORMULA, DATA))
        for name, result in ((name, model.fit(e)) for name, e in ESTIMATORS.items()):
            assert list(result.params.index) == [names["x0"], "Intercept", names["w0"]], name
            assert "&lt;b&gt;éducation_%" in result._repr_html_(), name
            assert r"éducation\_\%" in result.summary().to_latex(), name

    def test_collinear_constant_and_repeated_columns(self, route):
        wide = DATA.assign(twice=2 * DATA.w0, five=5.0, same=DATA.z0, both=DATA.z0 - DATA.z1)
        with pytest.warns(iv.CollinearityWarning):
            model = iv.Model("y ~ w0 + twice + five + [x0 ~ z0 + same + z1 + both + z2]", wide)
        assert model.dropped_columns == ("twice", "five", "same", "both")
        assert_all_agree(model, iv.Model(FORMULA, DATA))

    def test_columns_that_the_effects_span(self):
        wide = DATA.assign(level=DATA.f**2.0, shifted=DATA.z0 + DATA.f)
        with pytest.warns(iv.CollinearityWarning):
            model = iv.Model("y ~ level + w0 + [x0 ~ z0 + shifted + z1 + z2] | f", wide)
        assert model.dropped_columns == ("level", "shifted")
        assert_all_agree(model, iv.Model(FORMULA + " | f", DATA), refusing("absorbed effects"))

    @pytest.mark.parametrize(
        "relabel",
        [
            lambda codes: -(2**55) * codes - 1,
            lambda codes: "group " + codes.astype(str),
            lambda codes: pd.to_datetime(codes, unit="D"),
        ],
        ids=["huge and negative", "text", "dates"],
    )
    def test_group_labels(self, relabel):
        odd = DATA.assign(firm=relabel(DATA.firm), f=relabel(DATA.f))
        model, clean = (iv.Model(FORMULA, d, clusters="firm") for d in (odd, DATA))
        assert_all_agree(model, clean, refusing("one-way clusters"))
        model, clean = (iv.Model(FORMULA + " | f", d) for d in (odd, DATA))
        assert_all_agree(model, clean, refusing("absorbed effects"))

    @pytest.mark.parametrize("name", ESTIMATORS)
    def test_no_controls_at_all(self, name):
        assert_right(name, BARE, BARE.model.fit(ESTIMATORS[name]))


class TestUnusableInput:
    @pytest.mark.parametrize(
        ("change", "cause"),
        [
            ({"data": DATA.assign(z1=DATA.z1.mask(DATA.index == 5, np.inf))}, "z1"),
            ({"weights": DATA.wt - 1}, "negative"),
            ({"weights": np.ones(5)}, "weights"),
            ({"clusters": DATA.firm[::-1]}, "index"),
            ({"data": DATA.assign(y=np.where(DATA.y > 5, "high", "low"))}, "'y'.*text"),
            ({"data": DATA.assign(x0=np.where(DATA.x0 > 5, "high", "low"))}, "'x0'.*text"),
            ({"data": DATA.assign(z1=DATA.z1.astype(str).str.replace(".", ","))}, "'z1'"),
            ({"formula": "y ~ [x0 ~ x0 + z0]"}, "'x0' is both"),
            ({"formula": "y ~ [x0 + x1 ~ z0]"}, "Too few instruments"),
            ({"data": DATA[:5]}, "as many instruments"),
            ({"data": DATA.assign(x0=DATA.z0 + DATA.z1)}, "x0"),
            ({"formula": "y ~ [x0 ~ frim]"}, "Did you mean 'firm'"),
        ],
    )
    def test_the_model_refuses_it_before_any_estimator_sees_it(self, change, cause):
        with pytest.raises(iv.InputError, match=cause):
            iv.Model(**{"formula": FORMULA, "data": DATA} | change)

    @pytest.mark.parametrize("name", sorted(ESTIMATORS.keys() - CLOSED_FORM - LOCAL.keys()))
    def test_a_singular_moment_covariance(self, name):
        few = iv.Model(FORMULA, DATA, clusters="q")
        alone = iv.Model(FORMULA + " + alone", DATA.assign(alone=DATA.index == 7))
        for model in (few, alone):
            with pytest.raises(iv.IdentificationError, match=r"rank \d"):
                model.fit(ESTIMATORS[name])

    @pytest.mark.parametrize("name", ["EL", "ET", "GEL", "RGEL", "DIN"])
    def test_zero_outside_the_convex_hull(self, name):
        x, z = DATA.x0.to_numpy(), DATA.z0.to_numpy()
        model = iv.MomentModel.from_residual(
            lambda b: 1 + (x - b[0]) ** 2, np.column_stack([np.ones(len(z)), z]), [0.0]
        )
        with pytest.warns(iv.ConvergenceWarning, match="convex hull"):
            assert not model.fit(ESTIMATORS[name]).converged

    @pytest.mark.parametrize("name", ESTIMATORS)
    def test_misspellings(self, name):
        model, estimator = CASES["no intercept"].model, ESTIMATORS[name]
        cov = model.fit(estimator).cov_type
        with pytest.raises(iv.InputError, match=f"Did you mean '{cov}'"):
            model.fit(estimator, cov=cov + "x")
        with pytest.raises(iv.InputError, match=f"Did you mean '{name.lower()}'"):
            model.fit(name + "_")
        with pytest.raises(TypeError, match="no_such_option"):
            type(estimator)(**OPTIONS.get(name, {}), no_such_option=1)
