"""What a formula means, checked against columns built by hand."""

import numpy as np
import pytest

import fastiv as iv
from tests.datasets import dummies
from tests.support import FORMULA, assert_same_fit


def assert_means(formula, data, y, X, Z, W=(), *, intercept=True, first=None):
    controls = np.column_stack(W) if len(W) else None
    expected = iv.Model.from_arrays(
        np.asarray(y), np.column_stack(X), np.column_stack(Z), controls, intercept=intercept
    )
    model = iv.Model(formula, data)
    assert model.dropped_columns == ()
    for name in ("liml", "hful"):
        assert_same_fit(model.fit(name), expected.fit(name), first=first)


def names(formula, data):
    return list(iv.Model(formula, data).fit("2sls").params.index)


@pytest.mark.parametrize(
    "formula",
    [
        FORMULA,
        "y ~ 1 + w0 + w1 + [x0 ~ z0 + z1 + z2 + z3]",
        "y ~ [x0 ~ z0 + z1 + z2 + z3] + w0 + w1",
        "y ~ w0 + [x0 ~ z3 + z2 + z1 + z0] + w1 + 1",
        "y~w0+w1+[x0~z0+z1+z2+z3]",
        "y ~ w0 + w1\n    + [x0 ~ z0 + z1\n       + z2 + z3]",
        "y ~ w0 + w1 + w0 + [x0 ~ z0 + z1 + z2 + z3 + z1]",
        "y ~ w0 + w1 + z5 - z5 + [x0 ~ z0 + z1 + z2 + z3 + z4 - z4]",
    ],
)
def test_spellings_of_one_model(data, formula):
    d = data
    assert_means(formula, d, d.y, [d.x0], [d.z0, d.z1, d.z2, d.z3], [d.w0, d.w1])
    assert names(formula, d) == ["x0", "Intercept", "w0", "w1"]


@pytest.mark.parametrize("formula", ["y ~ 0 + w0 + [x0 ~ z0 + z1]", "y ~ w0 + [x0 ~ z0 + z1] - 1"])
def test_no_intercept_among_controls_or_instruments(data, formula):
    d = data
    assert_means(formula, d, d.y, [d.x0], [d.z0, d.z1], [d.w0], intercept=False)
    assert names(formula, d) == ["x0", "w0"]


@pytest.mark.parametrize(("start", "intercept"), [("", True), ("1 +", True), ("0 +", False)])
def test_no_controls(data, start, intercept):
    d = data
    assert_means(f"y ~ {start} [x0 ~ z0 + z1]", d, d.y, [d.x0], [d.z0, d.z1], intercept=intercept)


def test_coefficients_keep_the_order_written(data):
    formula = "y ~ w0:w1 + w1 + w0 + [x1 + x0 ~ z0 + z1 + z2]"
    assert names(formula, data) == ["x1", "x0", "Intercept", "w0:w1", "w1", "w0"]


def test_instruments_keep_the_order_written(data):
    # Sorting terms by degree would put the product last and drop it instead.
    data["product"] = data.z0 * data.z1
    with pytest.warns(iv.CollinearityWarning):
        model = iv.Model("y ~ [x0 ~ z0:z1 + product + z3]", data)
    assert model.dropped_columns == ("product",)


def test_transforms_in_every_part(data):
    d = data
    assert_means(
        "np.arcsinh(y) ~ np.log(wt) + I(w0**2) + [I(x0 / 2) ~ np.sqrt(z5) + z0 * z1]",
        d,
        np.arcsinh(d.y),
        [d.x0 / 2],
        [np.sqrt(d.z5), d.z0, d.z1, d.z0 * d.z1],
        [np.log(d.wt), d.w0**2],
    )


def test_an_endogenous_interaction(data):
    d = data
    formula = "y ~ w0 + [x0 + x0:w0 ~ z0 + z1 + z0:w0]"
    assert_means(formula, d, d.y, [d.x0, d.x0 * d.w0], [d.z0, d.z1, d.z0 * d.w0], [d.w0])


@pytest.mark.usefixtures("route")
class TestFactors:
    def test_each_loses_its_first_level(self, data):
        d = data
        assert_means("y ~ C(f) + [x0 ~ C(q)]", d, d.y, [d.x0], [dummies(d.q)], [dummies(d.f)])

    def test_without_an_intercept_the_first_factor_keeps_every_level(self, data):
        d, every = data, np.eye(3)[data.f]
        formula = "y ~ 0 + C(f) + [x0 ~ C(q)]"
        assert_means(formula, d, d.y, [d.x0], [dummies(d.q)], [every], intercept=False)
        assert_means("y ~ 0 + [x0 ~ C(q)]", d, d.y, [d.x0], [np.eye(4)[d.q]], intercept=False)

    @pytest.mark.parametrize("terms", ["C(q):C(f)", "C(f):C(q)", "C(q) + C(q):C(f)"])
    def test_interactions_leave_out_what_the_controls_span(self, data, terms):
        d = data
        Z = [(d.q == q) & (d.f == f) for q in (1, 2, 3) for f in (0, 1, 2)]
        assert_means(f"y ~ C(f) + [x0 ~ {terms}]", d, d.y, [d.x0], Z, [dummies(d.f)])

    def test_two_interactions_that_share_a_factor(self, data):
        d = data.assign(half=data.firm % 2)
        W = np.hstack([dummies(d.f), dummies(d.half)])
        Z = [dummies(d.q) * column[:, None] for column in [np.ones(len(d)), *W.T]]
        formula = "y ~ C(f) + C(half) + [x0 ~ C(q):C(f) + C(q):C(half)]"
        assert_means(formula, d, d.y, [d.x0], Z, [W])

    def test_a_slope_for_each_level(self, data):
        d = data
        Z = [d.z0 * (d.q == q) for q in range(4)]
        assert_means("y ~ C(f) + [x0 ~ C(q):z0]", d, d.y, [d.x0], Z, [dummies(d.f)])

    def test_a_chosen_base_level(self, data):
        d = data
        formula = "y ~ C(f, contr.treatment(base=2)) + [x0 ~ C(q)]"
        assert_means(formula, d, d.y, [d.x0], [dummies(d.q)], [d.f == 0, d.f == 1])

    def test_a_transform_that_learns_from_the_rows_sees_all_of_them(self, data):
        # The mean over distinct rows differs from the mean over the sample.
        d = data
        formula = "y ~ center(f) + [x0 ~ C(q)]"
        assert_means(formula, d, d.y, [d.x0], [dummies(d.q)], [d.f - d.f.mean()])

    @pytest.mark.filterwarnings("ignore::fastiv.CollinearityWarning")
    def test_an_empty_cell_adds_no_instrument(self, data):
        data = data[(data.f != 1) | (data.q != 2)]
        model = iv.Model("y ~ C(f) + [x0 ~ C(q):C(f)]", data)
        cells = iv.Model("y ~ C(f) + [x0 ~ C(cell)]", data.assign(cell=4 * data.f + data.q))
        assert (model.n_instruments, model.n_controls) == (8, 3)
        assert_same_fit(model.fit("hful"), cells.fit("hful"))


@pytest.mark.parametrize("name", ["years of school", "éducation", "教育", "a~b|c", "x[1]", "class"])
@pytest.mark.parametrize("role", ["y", "x0", "w0", "z0"])
def test_any_column_name_works_in_backticks(data, role, name):
    model = iv.Model(FORMULA.replace(role, f"`{name}`"), data.rename(columns={role: name}))
    result = model.fit("liml")
    assert_same_fit(result, iv.Model(FORMULA, data).fit("liml"))
    expected = [name if n == role else n for n in ["x0", "Intercept", "w0", "w1"]]
    assert list(result.params.index) == expected


def test_backticks_inside_a_transform(data):
    renamed = data.rename(columns={"q": "birth quarter", "wt": "größe (m)"})
    model = iv.Model("y ~ np.log(`größe (m)`) + [x0 ~ C(`birth quarter`)]", renamed)
    assert_same_fit(model.fit("liml"), iv.Model("y ~ np.log(wt) + [x0 ~ C(q)]", data).fit("liml"))


@pytest.mark.parametrize(
    "formula",
    [
        "",
        "w0 + [x0 ~ z0]",
        "y ~ w0 + (x0 ~ z0)",
        "y ~ w0 + [x0 ~ z0",
        "y ~ w0 + [x0]",
        "y ~ w0 + [x0 ~ ]",
        "y ~ w0 + [ ~ z0]",
        "y ~ w0 + [x0 ~ z0 ~ z1]",
        "y ~ w0 + [x0 ~ z0] + [x1 ~ z1]",
        "y ~ w0:[x0 ~ z0]",
        "y + x1 ~ w0 + [x0 ~ z0]",
        "y ~ no_such_function(w0) + [x0 ~ z0]",
    ],
)
def test_malformed_formulas(data, formula):
    with pytest.raises(iv.InputError):
        iv.Model(formula, data)


def test_a_variable_both_endogenous_and_control(data):
    with pytest.raises(iv.InputError, match="x0"):
        iv.Model("y ~ x0 + [x0 ~ z0 + z1]", data)
