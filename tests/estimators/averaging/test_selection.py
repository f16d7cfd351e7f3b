"""The Donald-Newey choice among instrument sets."""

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

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.WeakInstrumentsWarning")

FAMILIES = list(averaging.SINGLE)
Z = [f"z{j}" for j in range(6)]
FORMULA = f"y ~ w0 + w1 + [x0 ~ {' + '.join(Z)}]"
NESTED = {size: range(size) for size in range(1, 7)}
# They overlap without nesting, and their union is neither one of them nor all the instruments.
LOOSE = {"late": [5, 3], "pair": [1, 0], "wide": [0, 1, 2, 5], "one": [0], "gap": [0, 2, 3]}


def sample():
    return averaging.draw(4, n=53)


@pytest.fixture
def data():
    return sample()


@pytest.fixture
def model(data):
    return iv.Model(FORMULA, data)


@functools.cache
def slow_choice(nested, family, **options):
    data = sample()
    problem = support.naive_problem(data, instruments=Z, weights=None if nested else data.wt)
    return averaging.donald_newey(problem, NESTED if nested else LOOSE, family, **options)


def assert_table(details, table, tol=1e-9):
    assert list(details.table.index) == list(table.index)
    assert list(details.table.columns) == ["size", "cv", "score"]
    assert_allclose(details.table, table, rtol=tol)
    assert details.selected == table.score.idxmin()
    assert details.size == table["size"][details.selected]


def assert_same_choice(result, expected):
    assert_table(result.details, expected.details.table)
    support.assert_same_fit(result, expected)


class TestDefinition:
    @pytest.mark.parametrize("family", FAMILIES)
    @pytest.mark.parametrize("preliminary", ["union", "cv"])
    @pytest.mark.parametrize("criterion", ["cv", "mallows"])
    @pytest.mark.parametrize("nested", [True, False], ids=["nested", "loose-weighted"])
    def test_table_and_fit(self, data, family, preliminary, criterion, nested, route):
        options = {"preliminary": preliminary, "criterion": criterion}
        options |= {"c": 4} if family == "fuller" else {}
        table, slow = slow_choice(nested, family, **options)
        model = iv.Model(FORMULA, data, weights=None if nested else "wt")
        estimator = iv.DonaldNewey(family, None if nested else LOOSE, **options)
        # A fit on all the instruments must not pass for the fit on the chosen ones.
        assert slow.problem.k < len(Z)
        for cov in support.PLAIN + (("bekker", "hhn") if family in ("liml", "fuller") else ()):
            result = model.fit(estimator, cov=cov, small=True)
            support.assert_estimates(result, slow.params, slow.cov(cov, True), 1e-8, label=cov)
        assert_table(result.details, table)
        assert result.details.kappa == pytest.approx(slow.details["kappa"], rel=1e-10)
        assert result.n_instruments == slow.problem.k

    def test_defaults(self, model):
        table, slow = slow_choice(True, "liml")
        result = model.fit(iv.DonaldNewey())
        assert_table(result.details, table)
        support.assert_estimates(result, slow.params, slow.cov("bekker"), 1e-8)
        assert_allclose(model.residuals(result), slow.e, rtol=0, atol=1e-9)

    def test_no_controls(self, data, route):
        problem = linear.Problem(data.y, data[["x0"]], data[Z], data[[]])
        table, slow = averaging.donald_newey(problem, LOOSE, "2sls")
        model = iv.Model.from_arrays(data.y, data.x0, data[Z], intercept=False)
        result = model.fit(iv.DonaldNewey("2sls", LOOSE))
        assert_table(result.details, table)
        support.assert_estimates(result, slow.params, slow.cov("robust", True), 1e-8)

    @pytest.mark.filterwarnings("ignore::fastiv.DependenceWarning")
    @pytest.mark.parametrize("family", FAMILIES)
    @pytest.mark.parametrize(
        "options", [{}, {"clusters": "firm"}, {"hac": iv.HAC(2)}], ids=["plain", "cluster", "hac"]
    )
    def test_the_result_is_the_familys_on_the_chosen_set(self, data, family, options, route):
        result = iv.Model(FORMULA, data, **options).fit(iv.DonaldNewey(family, LOOSE))
        chosen = " + ".join(Z[j] for j in LOOSE[result.details.selected])
        alone = iv.Model(f"y ~ w0 + w1 + [x0 ~ {chosen}]", data, **options)
        expected = alone.fit(averaging.SINGLE[family])
        support.assert_same_fit(result, expected)
        assert_allclose(result.conf_int(), expected.conf_int(), rtol=1e-8)
        assert_allclose(result.j_stat.statistic, expected.j_stat.statistic, rtol=1e-8)

    def test_dependent_rows_get_a_warning(self, data):
        with pytest.warns(iv.DependenceWarning):
            iv.Model(FORMULA, data, clusters="firm").fit(iv.DonaldNewey())


class TestSets:
    @pytest.mark.parametrize(
        "spell",
        [np.array, lambda js: [Z[j] for j in js], lambda js: " + ".join(Z[j] for j in js)],
        ids=["array", "names", "formula"],
    )
    def test_ways_to_name_columns(self, model, spell):
        sets = {label: spell(columns) for label, columns in LOOSE.items()}
        assert_same_choice(*(model.fit(iv.DonaldNewey(sets=s)) for s in (sets, LOOSE)))

    @pytest.mark.parametrize("family", ["2sls", "liml"])
    def test_terms_that_the_formula_only_implies(self, family, route):
        data = datasets.synthetic()
        model = iv.Model("y ~ C(f) + [x0 ~ C(q):C(f) + z0]", data)
        sets = {"main": "C(q)", "cells": "C(q):C(f)", "mixed": ["z0", "C(q)"], "alone": ["z0"]}
        q, f = datasets.dummies(data.q), datasets.dummies(data.f)
        columns = np.column_stack([q, q * f[:, :1], q * f[:, 1:], data.z0])
        problem = linear.Problem(data.y, data[["x0"]], columns, np.c_[np.ones(len(data)), f])
        positions = {"main": range(3), "cells": range(9), "mixed": [0, 1, 2, 9], "alone": [9]}
        table, slow = averaging.donald_newey(problem, positions, family)
        result = model.fit(iv.DonaldNewey(family, sets), cov="robust")
        assert_table(result.details, table)
        support.assert_estimates(result, slow.params, slow.cov("robust", True), 1e-8)

    def test_a_column_that_the_full_model_drops_can_still_be_chosen(self, data, route):
        data = data.assign(both=data.z0 + data.z1)
        columns = ["z0", "z1", "both", "z5"]
        with pytest.warns(iv.CollinearityWarning):
            model = iv.Model.from_arrays(data.y, data.x0, data[columns], data[["w0", "w1"]])
        # Positions count the columns as given, and a size is a rank.
        sets = {"sum": [2], "three": [0, 1, 2], "last": [3]}
        problem = support.naive_problem(data, instruments=columns)
        table, slow = averaging.donald_newey(problem, sets, "liml")
        result = model.fit(iv.DonaldNewey("liml", sets))
        assert_table(result.details, table)
        support.assert_estimates(result, slow.params, slow.cov("bekker"), 1e-8)

    def test_the_estimator_is_a_value(self, model):
        sets = {label: list(columns) for label, columns in LOOSE.items()}
        estimator = iv.DonaldNewey("2sls", sets)
        sets["pair"].append(4)
        del sets["wide"]
        copy = pickle.loads(pickle.dumps(estimator))
        assert len({estimator, copy, iv.DonaldNewey("2sls", LOOSE), iv.DonaldNewey("2sls")}) == 2
        with pytest.raises(AttributeError):
            estimator.family = "liml"
        assert_same_choice(pickle.loads(pickle.dumps(model.fit(copy))), model.fit(estimator))


@pytest.mark.parametrize("sets", [None, LOOSE], ids=["nested", "loose"])
class TestInvariance:
    def test_units(self, data, sets, route):
        moved = data.assign(y=data.y * 1e6, x0=data.x0 * -1e-4, z1=data.z1 * 1e5 + 1e6)
        result, expected = (
            iv.Model(FORMULA, d).fit(iv.DonaldNewey("liml", sets)) for d in (moved, data)
        )
        assert_table(result.details, expected.details.table * [1, 1e-8, 1e4])
        assert_allclose(result.params["x0"], -1e10 * expected.params["x0"], rtol=1e-9)

    def test_row_order(self, data, sets, route):
        models = (iv.Model(FORMULA, d) for d in (data.sample(frac=1, random_state=0), data))
        assert_same_choice(*(model.fit(iv.DonaldNewey("2sls", sets)) for model in models))

    def test_sparse_input(self, data, sets, route):
        columns = np.where(data[Z] > 1, data[Z], 0.0)
        models = (
            iv.Model.from_arrays(data.y, data.x0, kind(columns), data.w0)
            for kind in (sparse.csc_array, np.asarray)
        )
        assert_same_choice(*(model.fit(iv.DonaldNewey("2sls", sets)) for model in models))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("margin", [-0.01, 0.01])
def test_weak_instruments_warning(family, margin):
    # The first instrument alone is strong: it is F on all nine that counts.
    threshold = 10 if family == "2sls" else 4
    model = iv.Model.from_arrays(*averaging.with_first_stage_f(threshold + margin, k=9))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(iv.DonaldNewey(family))
    assert [w.category for w in caught] == [iv.WeakInstrumentsWarning] * (margin < 0)


@pytest.fixture(scope="module")
def census():
    formula = "lwage ~ C(yob) + C(sob) + [educ ~ C(qob):C(yob) + C(qob):C(sob)]"
    return iv.Model(formula, datasets.load("ak91"))


@pytest.mark.filterwarnings("ignore::fastiv.CollinearityWarning")
class TestAngristKrueger:
    """Men born 1930-39. Each figure must hold to its last printed digit."""

    SETS = (
        ("quarter", "C(qob)"),
        ("year", "C(qob) + C(qob):C(yob)"),
        ("state", "C(qob) + C(qob):C(sob)"),
        ("both", ("C(qob):C(yob)", "C(qob):C(sob)")),
    )

    @pytest.mark.parametrize(
        ("family", "scores", "selected", "size", "estimate"),
        [
            ("2sls", [4.1435069, 4.1440242, 4.1499835, 4.1521263], "quarter", 63, 0.1077),
            ("liml", [4.2338266, 4.2338313, 4.2337047, 4.2336891], "both", 240, 0.1064),
        ],
    )
    def test_table(self, census, family, scores, selected, size, estimate):
        result = census.fit(iv.DonaldNewey(family, dict(self.SETS)), cov="classical")
        table = result.details.table
        assert_array_equal(table["size"], [63, 90, 213, 240])
        assert_allclose(table.cv, [10.154409, 10.154451, 10.154288, 10.154282], rtol=0, atol=5e-7)
        assert_allclose(table.score, scores, rtol=0, atol=5e-8)
        assert (result.details.selected, result.details.size) == (selected, size)
        assert result.n_instruments == size - 60
        assert result.params["educ"] == pytest.approx(estimate, abs=5e-5)
        if family == "2sls":
            assert result.std_errors["educ"] == pytest.approx(0.0195, abs=5e-5)

    def test_the_liml_standard_error_is_the_sandwich_of_averaging(self, census):
        result = census.fit(iv.Averaged("liml", "all"), cov="classical")
        assert result.params["educ"] == pytest.approx(0.1064, abs=5e-5)
        assert result.std_errors["educ"] == pytest.approx(0.0144, abs=5e-5)

    @pytest.mark.parametrize(
        ("row", "estimates"), [(0, [0.1077, 0.1089]), (1, [0.0869, 0.0905]), (2, [0.0991, 0.1152])]
    )
    def test_estimates_on_the_smaller_sets(self, census, row, estimates):
        sets = dict([self.SETS[row]])
        found = [census.fit(iv.DonaldNewey(f, sets)).params["educ"] for f in ("2sls", "liml")]
        assert_allclose(found, estimates, rtol=0, atol=5e-5)


class TestBadInput:
    @pytest.mark.parametrize(
        ("options", "cause"),
        [
            ({"family": "fuler"}, "'fuller'"),
            ({"preliminary": "unoin"}, "'union'"),
            ({"criterion": "mallow"}, "'mallows'"),
            ({"family": "fuller", "c": -1}, r"\bc\b"),
            ({"sets": {}}, "sets"),
            ({"sets": "z0"}, "sets"),
            ({"sets": {"good": [0], "bad": []}}, "'bad'"),
            ({"sets": {"good": [0], "bad": ""}}, "'bad'"),
        ],
        ids=str,
    )
    def test_refused_when_built(self, options, cause):
        with pytest.raises(iv.InputError, match=cause):
            iv.DonaldNewey(**options)

    @pytest.mark.parametrize(
        ("columns", "cause"),
        [
            (["z9"], "z9"),
            ("z0 + z9", "z9"),
            ([6], r"\b6\b"),
            ([1.5], r"1\.5"),
            ("z0 + x0", "x0"),
            ("z0 + y", "'y'"),
        ],
    )
    def test_a_set_must_hold_instruments(self, model, columns, cause):
        with pytest.raises(iv.InputError, match=cause):
            model.fit(iv.DonaldNewey(sets={"good": [0], "bad": columns}))

    def test_a_set_that_the_controls_span(self, data, route):
        with pytest.warns(iv.CollinearityWarning):
            model = iv.Model(FORMULA, data.assign(z3=data.w0 - data.w1))
        with pytest.raises(iv.IdentificationError, match="'bad'"):
            model.fit(iv.DonaldNewey(sets={"good": ["z0"], "bad": ["z3"]}))

    def test_two_endogenous_regressors(self):
        model = iv.Model(FORMULA.replace("x0", "x0 + x1"), averaging.draw(1, d=2))
        with pytest.raises(iv.InputError, match="one endogenous"):
            model.fit(iv.DonaldNewey())

    @pytest.mark.parametrize("sets", [None, NESTED], ids=["default", "listed"])
    def test_leverage_one_is_refused_only_where_it_matters(self, data, sets, route):
        data = data.assign(z3=np.arange(len(data)) == 5)
        model = iv.Model(FORMULA, data)
        for options in ({}, {"criterion": "mallows", "preliminary": "cv"}):
            with pytest.raises(iv.InputError, match="leverage"):
                model.fit(iv.DonaldNewey("liml", sets, **options))
        problem = support.naive_problem(data, instruments=Z)
        table, _ = averaging.donald_newey(problem, NESTED, "liml", criterion="mallows")
        table.loc[4:, "cv"] = np.nan
        assert_table(model.fit(iv.DonaldNewey("liml", sets, criterion="mallows")).details, table)
