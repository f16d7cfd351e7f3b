"""Things that users do which once gave a wrong answer without a word."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests import datasets
from tests.support import FORMULA, assert_same_fit


def exponential(start):
    mroz = datasets.load("wooldridge:mroz").dropna(subset="wage")
    R = mroz[["educ", "exper"]].assign(constant=1).to_numpy(float)
    Z = mroz[["motheduc", "fatheduc", "huseduc", "exper"]].assign(constant=1)
    return iv.MomentModel.from_residual(lambda b: mroz.wage.to_numpy() - np.exp(R @ b), Z, start)


@pytest.mark.parametrize("start", [[0, 1, 0], [1, 1, 1], [0, 0, 0], [2, 0, 0]])
@pytest.mark.parametrize("name", ["gmm", "cue"])
def test_a_poor_start_gives_the_answer_of_a_good_one(start, name):
    assert_same_fit(exponential(start).fit(name), exponential([0.1, 0, 0]).fit(name), 1e-4)


def test_a_domain_error_only_repels_the_search(data):
    y, x, Z = data.y.to_numpy(), data.x0.to_numpy(), data[["z0", "z1", "z2"]].assign(one=1)
    rooted = iv.MomentModel.from_residual(lambda b: y - math.sqrt(b[0]) * x - b[1], Z, [1, 0])
    linear = iv.Model("y ~ [x0 ~ z0 + z1 + z2]", data).fit("cue")
    assert rooted.fit("cue").params.iloc[0] == pytest.approx(linear.params["x0"] ** 2, rel=1e-6)


@pytest.mark.parametrize("from_formula", [True, False])
def test_editing_the_frame_leaves_the_model_alone(data, route, from_formula):
    def build(frame):
        if from_formula:
            return iv.Model("y ~ [x0 ~ z0]", frame)
        return iv.Model.from_arrays(frame.y, frame.x0, frame.z0)

    model, untouched = build(data), build(data.copy())
    data.loc[data.z0 > 1, "z0"] = 1.0
    for name in ("2sls", "hful", "ceel"):
        assert_same_fit(model.fit(name), untouched.fit(name))


def test_a_result_from_a_model_with_the_same_names_is_refused(data):
    model = iv.Model(FORMULA, data)
    result = model.fit("gmm")
    for other in (
        iv.Model(FORMULA.replace("z3", "z4"), data),
        iv.Model(FORMULA, data.assign(y=5 * data.y)),
    ):
        for method in (other.sargan, other.bias, other.residuals, other.implied_probabilities):
            with pytest.raises(iv.InputError, match="another model"):
                method(result)
    assert_allclose(iv.Model(FORMULA, data).residuals(result), model.residuals(result))


CHANGES = {
    "scaled": lambda column: 3 * column,
    "shifted": lambda column: column + 0.01,
    "negated": lambda column: -column,
}


@pytest.mark.parametrize("unit", [1.0, 1e-14])
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize("name", ["y", "x0", "x1", "w0", "w1"])
def test_a_result_from_other_units_is_refused(data, name, change, unit):
    formula = "y ~ w0 + w1 + [x0 + x1 ~ z0 + z1 + z2 + z3]"
    result = iv.Model(formula, data.assign(**{name: unit * data[name]})).fit("2sls")
    with pytest.raises(iv.InputError, match="another model"):
        iv.Model(formula, data.assign(**{name: unit * change(data[name])})).residuals(result)


def test_a_result_from_other_weights_or_clusters_is_refused(data):
    result = iv.Model(FORMULA, data, weights="wt").fit("gmm")
    for weights in (None, data.wt**2):
        with pytest.raises(iv.InputError, match="another model"):
            iv.Model(FORMULA, data, weights=weights).sargan(result)
    clustered = iv.Model(FORMULA, data, weights="wt", clusters="firm")
    assert len(clustered.residuals(result)) == len(data)
    with pytest.raises(iv.InputError, match="other clusters"):
        clustered.implied_probabilities(result)


def test_a_result_of_a_moment_model_in_other_units_is_refused(data):
    def build(x):
        x, y, Z = x.to_numpy(), data.y.to_numpy(), data[["z0", "z1"]]
        return iv.MomentModel.from_residual(lambda b: y - b[0] * x, Z, [0.0])

    result = build(1e14 * data.x0).fit("gmm")
    build(1e14 * data.x0).bias(result)
    with pytest.raises(iv.InputError, match="another model"):
        build(2e14 * data.x0).bias(result)


def test_the_same_data_take_a_result_however_they_were_read(data):
    data["year"] = 1990 + data.period
    formula = "y ~ year + I(year**2) + C(f) + [x0 ~ z0 + z1 + C(q)]"
    model = iv.Model(formula, data)
    result = pickle.loads(pickle.dumps(model.fit("liml")))
    for same in (
        pickle.loads(pickle.dumps(model)),
        iv.Model(formula, data[::-1]),
        iv.Model.from_chunks(formula, lambda: (data[:50], data[50:])),
    ):
        assert_allclose(same.sargan(result).statistic, model.sargan(result).statistic, rtol=1e-6)


def test_absorbing_a_slope_is_refused(data):
    with pytest.raises(iv.InputError, match="Slopes"):
        iv.Model(FORMULA + " | C(f):period", data)


def test_lags_in_a_panel():
    fares = datasets.load("wooldridge:airfare")
    with pytest.warns(iv.DependenceWarning, match="groupby"), pytest.warns(iv.DroppedRowsWarning):
        iv.Model("lpassen ~ [lfare ~ lag(concen)] | id", fares)
    with pytest.warns(iv.DroppedRowsWarning):
        within = iv.Model("lpassen ~ [lfare ~ I(concen.groupby(id).shift())] | id", fares)
    assert within.nobs == len(fares) - fares["id"].nunique()


def test_tiny_cells_put_a_note_on_robust_statistics(data):
    plain = iv.Model(FORMULA, data)
    cells = iv.Model(FORMULA.replace("z3", "z3 + pair"), data.assign(pair=data.index < 2))
    assert not plain.confidence_set("ar_robust").note and not plain.first_stage().notes
    for text in (cells.confidence_set("ar_robust").note, cells.first_stage().notes[-1]):
        assert text.startswith("2 rows nearly fit themselves")


def test_studies_by_label():
    designs = {"weak": iv.designs.HMLNLinear(8), "strong": iv.designs.HMLNLinear(32)}
    studies = iv.simulate(designs, ["2sls"], reps=2, seed=0)
    assert studies["strong"] is studies[1]


@pytest.mark.parametrize("formula", ["y - w1 ~ [x0 ~ z0]", "y ~ [x0 - x1 ~ z0]"])
def test_a_difference_is_not_read_as_removing_a_term(data, formula):
    with pytest.raises(iv.InputError, match=r"I\(\)"):
        iv.Model(formula, data)


@pytest.mark.parametrize(
    ("effects", "options"),
    [
        ("", {}),
        (" | f", {"weights": "wt"}),
        (" | f", {"clusters": "firm"}),
        ("", {"hac": iv.HAC()}),
    ],
)
def test_the_default_error_of_a_k_class_runs_from_ols_to_2sls(data, effects, options):
    model = iv.Model(FORMULA + effects, data, **options)
    for kappa, name in [(0, "ols"), (1e-10, "ols"), (1 - 1e-10, "2sls"), (1, "2sls")]:
        result, expected = model.fit(iv.KClass(kappa)), model.fit(name)
        assert_same_fit(result, expected, 1e-8)
        assert_allclose(result.conf_int(), expected.conf_int(), rtol=1e-7)


def test_a_k_class_covers_its_own_limit():
    # x has variance 0.08 from z and 1 from its error, whose covariance with y's is 0.3.
    design, limit = iv.designs.HMLNLinear(32, 3), 1 + 0.5 * 0.3 / (0.08 + 0.5)
    estimators = [iv.KClass(0.5), (iv.KClass(0.5), "robust")]
    study = iv.simulate(design, estimators, reps=1000, seed=4, truth=limit)
    own, statas = study.summary()["coverage"]
    assert 0.93 < own < 0.97 and statas < 0.85


@pytest.mark.parametrize("estimator", ["el", "et"])
def test_a_profile_is_finite_where_least_squares_controls_leave_the_hull(estimator):
    # Few mothers have the least schooling, and all their residuals can take one sign.
    mroz = datasets.load("wooldridge:mroz").dropna(subset="wage")
    model = iv.Model("lwage ~ [educ ~ huseduc + C(motheduc)]", mroz)
    intercepts = (mroz.lwage - 0.12 * mroz.educ).mean() + np.r_[0, np.linspace(0.08, 0.13, 300)]
    values = model.objective(estimator, np.c_[np.full(301, 0.12), intercepts])
    assert values[0] == np.inf
    assert values.min() - 0.01 < model.objective(estimator, [0.12])[0] <= values.min() < np.inf
