"""Collinear columns, models that are not identified, and rows of leverage one."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import fastiv as iv
from tests.read.common import assert_same
from tests.support import (
    CONTROLS,
    FORMULA,
    INSTRUMENTS,
    METHODS,
    assert_matches_definition,
    assert_same_fit,
    naive_problem,
)


class TestCollinearity:
    @pytest.mark.parametrize(
        "formula",
        [
            "y ~ w0 + w1 + extra + [x0 ~ z0 + z1 + z2 + z3]",
            "y ~ w0 + w1 + [x0 ~ z0 + extra + z1 + z2 + z3]",
        ],
        ids=["control", "instrument"],
    )
    @pytest.mark.parametrize("extra", ["0 * w0", "0 * w0 + 0.1", "w1", "1e9 * (w0 - w1 / 3 + 2)"])
    def test_the_later_column_is_dropped_and_named(self, data, formula, extra, route):
        with pytest.warns(iv.CollinearityWarning, match="extra"):
            model = iv.Model(formula, data.assign(extra=data.eval(extra)))
        assert model.dropped_columns == model.fit("liml").dropped_columns == ("extra",)
        assert (model.n_instruments, model.n_controls) == (4, 3)
        assert_same(model, iv.Model(FORMULA, data))

    def test_later_means_later_in_the_formula(self, data, route):
        data["total"] = data.z0 + data.z1
        with pytest.warns(iv.CollinearityWarning):
            model = iv.Model("y ~ [x0 ~ total + z1 + z0 + z2]", data)
        assert model.dropped_columns == ("z0",)

    def test_a_full_set_of_dummies_beside_the_intercept(self, data, route):
        every_level = sparse.csr_array(np.eye(3)[data.f])
        with pytest.warns(iv.CollinearityWarning):
            model = iv.Model.from_arrays(data.y, data.x0, data[["z0", "z1"]], every_level)
        assert model.dropped_columns == ("w2",)
        assert_same(model, iv.Model("y ~ C(f) + [x0 ~ z0 + z1]", data), first=1)

    def test_a_nearly_collinear_column_is_kept(self, data, route):
        model = iv.Model(FORMULA, data.assign(z1=data.z0 + 1e-5 * data.z1))
        assert_same(model, iv.Model(FORMULA, data), tol=1e-7)


@pytest.mark.usefixtures("route")
@pytest.mark.filterwarnings("ignore::fastiv.CollinearityWarning")
class TestIdentification:
    def test_a_variable_both_endogenous_and_instrument(self, data):
        with pytest.raises(iv.IdentificationError, match="x0"):
            iv.Model("y ~ w0 + [x0 ~ z0 + x0]", data)
        with pytest.raises(iv.IdentificationError, match="x0"):
            iv.Model.from_arrays(data.y, data.x0, data[["z0", "x0"]])

    @pytest.mark.parametrize(
        "formula",
        ["y ~ [x0 + x1 ~ z0]", "y ~ [x0 + x1 ~ z0 + I(2 * z0)]", "y ~ w0 + [x0 ~ I(-w0)]"],
    )
    def test_too_few_instruments(self, data, formula):
        with pytest.raises(iv.IdentificationError, match="instrument"):
            iv.Model(formula, data)

    @pytest.mark.parametrize("k", [19, 20, 35])
    def test_as_many_instruments_as_rows(self, k):
        draws = np.random.default_rng(0).normal(size=(20, 2 + k))
        with pytest.raises(iv.IdentificationError, match="rows"):
            iv.Model.from_arrays(draws[:, 0], draws[:, 1], draws[:, 2:])

    @pytest.mark.parametrize("x0", ["z0 / 3 - z1 + w0 + 1", "w0 - w1 / 7", "0 * w0 + 0.1"])
    def test_an_exact_first_stage(self, data, x0):
        with pytest.raises(iv.IdentificationError, match="x0"):
            iv.Model(FORMULA, data.assign(x0=data.eval(x0)))

    def test_collinear_endogenous_regressors(self, data):
        with pytest.raises(iv.InputError, match="x1"):
            iv.Model("y ~ w0 + [x0 + x1 ~ z0 + z1 + z2]", data.assign(x1=data.x0 / 3 + data.w0))


@pytest.mark.usefixtures("route")
# The dummies that give rows leverage one have nothing left once those rows go.
@pytest.mark.filterwarnings("ignore::fastiv.CollinearityWarning")
class TestLeverageOne:
    FORMULA = "y ~ w0 + w1 + alone + [x0 ~ z0 + z1 + z2 + z3 + pair + second]"
    ROWS = (3, 80, 81)

    @pytest.fixture
    def data(self, data):
        # Row 80 has no dummy of its own: only the difference of two columns isolates it.
        rows = {"alone": [3], "pair": [80, 81], "second": [81]}
        return data.assign(**{name: 1.0 * data.index.isin(r) for name, r in rows.items()})

    @pytest.mark.parametrize("weights", [None, "wt"])
    @pytest.mark.parametrize("name", ["jive1", "ujive", "ujive2013"])
    def test_estimators_that_must_drop_them(self, data, name, weights):
        model = iv.Model(self.FORMULA, data, weights=weights)
        with pytest.warns(iv.DroppedRowsWarning, match="leverage"):
            result = model.fit(name)
        rest = data.drop(list(self.ROWS))
        clean = iv.Model(FORMULA, rest, weights=weights)
        assert result.dropped_rows == {"leverage one": 3}
        assert_same_fit(result, clean.fit(name))
        pd.testing.assert_series_equal(model.residuals(result), clean.residuals(clean.fit(name)))
        assert model.nobs == model.fit("2sls").nobs == len(data)

    def test_the_others_keep_them(self, data):
        model = iv.Model(self.FORMULA, data)
        problem = naive_problem(
            data, instruments=[*INSTRUMENTS, "pair", "second"], controls=[*CONTROLS, "alone"]
        )
        for method in METHODS:
            if method.name in ("liml", "hlim", "hful") or str(method) == "jive2-partial=True":
                assert_matches_definition(model, problem, method)

    def test_full_jive2_drops_them_only_if_a_control_would_have_no_equation(self, data):
        with pytest.warns(iv.DroppedRowsWarning, match="leverage"):
            result = iv.Model(self.FORMULA, data).fit("jive2")
        assert_same_fit(result, iv.Model(FORMULA, data.drop(list(self.ROWS))).fit("jive2"))
        assert iv.Model(self.FORMULA.replace("+ alone", ""), data).fit("jive2").nobs == len(data)

    def test_dropping_them_for_every_estimator(self, data):
        clean = iv.Model(FORMULA, data.drop(list(self.ROWS)))
        Z, W = data[[*INSTRUMENTS, "pair", "second"]], data[[*CONTROLS, "alone"]]
        for build in (
            lambda: iv.Model(self.FORMULA, data, drop_leverage_one=True),
            lambda: iv.Model.from_arrays(data.y, data.x0, Z, W, drop_leverage_one=True),
        ):
            with pytest.warns(iv.DroppedRowsWarning, match="leverage"):
                model = build()
            assert model.dropped_rows == {"leverage one": 3}
            assert_same(model, clean)
