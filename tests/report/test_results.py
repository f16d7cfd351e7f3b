"""What a fit reports: labels, tests, tables, residuals and comparisons."""

import pickle
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastiv as iv
from tests import datasets
from tests.support import (
    CLASSES,
    CONTROLS,
    FORMULA,
    INSTRUMENTS,
    METHODS,
    assert_same_fit,
    estimator,
    naive_problem,
)

NAMES = ["x0", "Intercept", "w0", "w1"]
each_method = pytest.mark.parametrize("method", METHODS, ids=str)


@pytest.fixture
def model(data):
    return iv.Model(FORMULA, data)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def shows(text, value):
    """Whether some number in the text is the value to three significant digits."""
    numbers = re.findall(r"-?\d+\.\d+(?:e[-+]?\d+)?", text)
    return any(float(number) == pytest.approx(value, rel=5e-3, abs=0) for number in numbers)


def line_of(name, text):
    return next(line for line in text.splitlines() if line.strip().startswith(name))


@each_method
def test_labels_and_counts(model, method):
    result = model.fit(method.estimator)
    for series in (result.params, result.std_errors, result.tstats, result.pvalues):
        assert isinstance(series, pd.Series)
        assert list(series.index) == NAMES
    assert list(result.cov.index) == list(result.cov.columns) == NAMES
    assert_close(result.std_errors**2, np.diag(result.cov))
    assert (result.nobs, result.df_resid) == (157, 153)
    assert (result.n_instruments, result.n_controls) == (4, 3)
    assert (result.dropped_columns, result.dropped_rows) == ((), {})
    assert result.converged
    assert result.estimator == method.estimator


def test_names_from_arrays(data):
    parts = data.y, data[["x1", "x0"]], data[INSTRUMENTS], data.wt
    named = iv.Model.from_arrays(*parts).fit("2sls")
    unnamed = iv.Model.from_arrays(*(part.to_numpy() for part in parts)).fit("2sls")
    assert list(named.params.index) == ["x1", "x0", "Intercept", "wt"]
    assert list(unnamed.params.index) == ["x0", "x1", "Intercept", "w0"]


@pytest.mark.parametrize(
    ("options", "name", "small", "distribution"),
    [
        ({}, "2sls", None, stats.t(153)),
        ({}, "2sls", False, stats.norm()),
        ({}, "liml", None, stats.norm()),
        ({}, "liml", True, stats.t(153)),
        ({}, "hful", None, stats.norm()),
        ({}, "hful", True, stats.t(153)),
        ({"clusters": "firm"}, "liml", None, stats.t(30)),
        ({"clusters": "firm"}, "liml", False, stats.norm()),
        ({"clusters": ["firm", "period"]}, "2sls", None, stats.t(22)),
        ({"hac": iv.HAC(3)}, "2sls", None, stats.t(153)),
    ],
)
@pytest.mark.filterwarnings("ignore:23 clusters are too few")
def test_tests_and_intervals(data, options, name, small, distribution):
    assert (data.firm.nunique(), data.period.nunique()) == (31, 23)
    result = iv.Model(FORMULA, data, **options).fit(name, small=small)
    b, se = result.params, result.std_errors
    assert_close(result.tstats, b / se)
    assert_close(result.pvalues, 2 * distribution.sf(np.abs(b / se)))
    for interval, tail in [(result.conf_int(), 0.025), (result.conf_int(level=0.8), 0.1)]:
        assert (list(interval.index), list(interval.columns)) == (NAMES, ["lower", "upper"])
        assert_close(interval["lower"], b - distribution.isf(tail) * se)
        assert_close(interval["upper"], b + distribution.isf(tail) * se)


def test_tiny_p_values_keep_their_digits():
    result = iv.Model(FORMULA, datasets.synthetic(n=1000)).fit("liml")
    assert 0 < result.pvalues["x0"] < 1e-20


@pytest.mark.parametrize("level", [0, 1, 95, -0.5, np.nan])
def test_impossible_levels(model, level):
    with pytest.raises(iv.InputError, match="level"):
        model.fit("2sls").conf_int(level)


def test_tidy(model):
    result = model.fit("hful")
    columns = {
        "estimate": result.params,
        "std_error": result.std_errors,
        "statistic": result.tstats,
        "pvalue": result.pvalues,
        **result.conf_int(),
    }
    pd.testing.assert_frame_equal(result.tidy(), pd.DataFrame(columns))


def test_a_negative_variance_gives_nan_and_a_warning(data):
    # With so few clusters the two-way sum is often indefinite.
    data = data.assign(firm=data.firm % 2, period=data.period % 2)
    slow = METHODS[1].naive(naive_problem(data))
    negative = np.diag(slow.cov("cluster", clusters=[data.firm, data.period])) < 0
    assert negative.any()
    assert not negative.all()
    with pytest.warns(iv.VarianceWarning):
        table = iv.Model(FORMULA, data, clusters=["firm", "period"]).fit("2sls").tidy()
    assert_close(table.estimate, slow.params)
    for column in ("std_error", "statistic", "pvalue", "lower", "upper"):
        np.testing.assert_array_equal(table[column].isna(), negative)


class TestSummary:
    @each_method
    def test_contents(self, model, method):
        result = model.fit(method.estimator)
        text = str(result.summary())
        assert str(result) == text
        for word in (method.name.replace("kclass", "class"), result.cov_type, "157"):
            assert word in text.lower()
        for name in NAMES:
            assert shows(line_of(name, text), result.params[name])
            assert shows(line_of(name, text), result.std_errors[name])

    @pytest.mark.parametrize("unit", [1e-9, 1e9])
    def test_extreme_coefficients_stay_readable(self, data, unit):
        result = iv.Model(FORMULA, data.assign(x0=data.x0 * unit)).fit("2sls")
        assert shows(line_of("x0", str(result)), result.params["x0"])

    def test_says_what_was_dropped(self, data):
        data.loc[:16, "y"] = np.nan
        with pytest.warns(iv.FastivWarning):
            model = iv.Model("y ~ w0 + [x0 ~ z0 + z1 + twin]", data.assign(twin=data.z0))
        text = str(model.fit("2sls"))
        assert re.search(r"\b17\b.*missing|missing.*\b17\b", text)
        assert re.search(r"(?i)(dropped|collinear).*twin", text)


@each_method
def test_a_pickle_is_complete_and_holds_no_rows(method, route):
    sizes = []
    for n in (300, 3000):
        data = datasets.synthetic(n=n)
        model = iv.Model.from_arrays(data.y, data.x0, data[INSTRUMENTS], weights=data.wt)
        # Pickled before anything is read, so whatever is computed on demand must survive.
        stored = pickle.dumps(model.fit(method.estimator))
        sizes.append(len(stored))
    assert abs(sizes[1] - sizes[0]) < 100
    restored, result = pickle.loads(stored), model.fit(method.estimator)
    pd.testing.assert_frame_equal(restored.tidy(), result.tidy())
    assert str(restored) == str(result)


class TestEstimators:
    @each_method
    def test_are_values(self, method):
        value = method.estimator
        assert pickle.loads(pickle.dumps(value)) == value
        assert len({value, method.estimator}) == 1
        assert sum(value == other.estimator for other in METHODS) == 1

    def test_are_frozen(self):
        with pytest.raises(AttributeError):
            iv.Fuller().c = 4

    @pytest.mark.parametrize("name", [name for name in CLASSES if name != "kclass"])
    def test_a_name_is_short_for_the_defaults(self, model, name):
        assert_same_fit(model.fit(name), model.fit(estimator(name)))


class TestResiduals:
    @each_method
    def test_are_unweighted_and_on_the_rows_used(self, data, method, route):
        data.index = [f"row {i}" for i in range(len(data), 0, -1)]
        data.loc["row 5", "z0"] = np.nan
        data.loc["row 9", "wt"] = 0.0
        with pytest.warns(iv.DroppedRowsWarning):
            model = iv.Model(FORMULA, data, weights="wt")
        result = model.fit(method.estimator)
        used = data.drop(["row 5", "row 9"]).assign(Intercept=1.0)
        expected = used.y - used[NAMES] @ result.params
        pd.testing.assert_series_equal(
            model.residuals(result), expected, check_names=False, rtol=0, atol=1e-10
        )

    def test_with_factors_and_a_repeated_index(self, data, route):
        data.index = data.firm.to_numpy()
        model = iv.Model("y ~ C(f) + [x0 ~ C(q)]", data)
        result = model.fit("liml")
        R = np.column_stack([data.x0, np.ones(len(data)), datasets.dummies(data.f)])
        expected = data.y - R @ result.params.to_numpy()
        pd.testing.assert_series_equal(
            model.residuals(result), expected, check_names=False, rtol=0, atol=1e-10
        )

    def test_from_arrays_are_indexed_by_position(self, data):
        data.loc[2, "y"] = np.nan
        parts = data.y, data.x0, data[INSTRUMENTS], data[CONTROLS]
        with pytest.warns(iv.DroppedRowsWarning):
            model = iv.Model.from_arrays(*(part.to_numpy() for part in parts))
        assert list(model.residuals(model.fit("2sls")).index) == [0, 1, *range(3, len(data))]


class TestCompare:
    def test_a_list(self, model):
        estimators = {"2sls": "2sls", "LIML": iv.LIML(), "HFUL": "HFUL"}
        comparison = model.compare(list(estimators.values()))
        assert isinstance(comparison, Mapping)
        assert list(comparison) == list(estimators)
        for table in (comparison.params, comparison.std_errors):
            assert (list(table.index), list(table.columns)) == (NAMES, list(estimators))
        for label, value in estimators.items():
            alone = model.fit(value)
            assert_same_fit(comparison[label], alone)
            assert_close(comparison.params[label], alone.params)
            assert_close(comparison.std_errors[label], alone.std_errors)

    def test_a_dict_gives_the_labels(self, model):
        comparison = model.compare({"plain": "2sls", "shrunk": iv.Fuller(4)})
        assert list(comparison) == ["plain", "shrunk"]
        assert_same_fit(comparison["shrunk"], model.fit(iv.Fuller(4)))

    def test_variants_of_one_estimator_get_their_own_columns(self, model):
        comparison = model.compare([method.estimator for method in METHODS])
        assert [result.estimator for result in comparison.values()] == [
            method.estimator for method in METHODS
        ]

    def test_cov_and_small_reach_every_fit(self, model):
        comparison = model.compare(["2sls", "liml", "hful"], cov="classical", small=False)
        assert [(r.cov_type, r.small) for r in comparison.values()] == [("classical", False)] * 3

    def test_tidy_and_text(self, model):
        comparison = model.compare(["ols", "liml", "hful"])
        stacked = pd.concat([result.tidy() for result in comparison.values()])
        assert_close(comparison.tidy()[stacked.columns], stacked)
        text = str(comparison)
        for label, result in comparison.items():
            assert label in text
            assert shows(text, result.params["x0"])
            assert shows(text, result.std_errors["x0"])


@pytest.mark.parametrize(("test", "symbol"), [("clr", "LR"), ("jackknife_ar", "z")])
def test_a_statistic_prints_under_its_own_symbol(data, test, symbol):
    found = iv.Model("y ~ w0 + [x0 ~ z0 + z1 + z2]", data).weak_test(test, 0.0)
    assert f": {symbol} = {found.statistic:.4g}," in str(found)


def test_a_comparison_hedges_only_the_counts_that_differ(data):
    model = iv.Model("y ~ 0 + [x0 ~ z0]", data)
    text = " ".join(str(model.compare(["2sls", iv.DIN(size=4)])).split())
    assert f"Rows: {model.nobs} Instruments: up to " in text
