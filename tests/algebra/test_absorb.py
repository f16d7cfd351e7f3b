"""Absorbed effects give the result of dummies, and count their rank."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests import datasets, support
from tests.algebra.common import drops_columns, drops_rows, explicit, indicators
from tests.inference.test_diagnostics import assert_same_statistics, every_statistic
from tests.naive import linear
from tests.support import CONTROLS, FORMULA, INSTRUMENTS, assert_estimates, assert_same_fit

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.ManyControlsWarning")


EFFECTS = {
    "one": "a",
    "two": "a + b",
    "three": "b + a + f",
    "nested": "coarse + a",
    "disconnected": "a + island",
    "three with a hidden dependence": "b + f + total",
    "interaction": "b:f",
    "interaction and factor": "a + f:q",
    "singletons": "lonely",
    "singletons in the smaller factor": "a + rare",
}
# With effects the jackknife estimators are the partial ones unless told otherwise.
METHODS = [
    *(method for method in support.METHODS if not method.jackknife),
    *(method for method in support.METHODS if method.options.get("partial")),
    support.Method("ujive2013", support.PLAIN, {"partial": True}),
]
PUBLISHED = [
    replace(method, options={"partial": False})
    for method in support.METHODS
    if method.name in ("jive1", "ujive", "ujive2013") and not method.options
]


def assert_same_fits(model, expected, methods=METHODS, covs=None, first=None):
    for method in methods:
        for cov in covs or method.covs:
            result, wanted = (m.fit(method.estimator, cov=cov) for m in (model, expected))
            shown = first or len(result.params)
            assert_same_fit(result, wanted, 1e-8, first=shown, label=f"{method} {cov}")


def assert_equivalent(model, expected, g=1):
    assert_same_fits(model, expected)
    assert_same_fits(model, expected, PUBLISHED, first=g)
    assert_same_statistics(model, expected)
    for name in ("ols", "2sls", "liml"):
        found, wanted = (m.residuals(m.fit(name)) for m in (model, expected))
        assert_allclose(found, wanted, rtol=0, atol=1e-8, err_msg=name)


# An explicit dummy of a singleton goes with its row.
@drops_rows
@drops_columns
class TestAgainstDummies:
    @pytest.mark.parametrize("effects", EFFECTS.values(), ids=EFFECTS)
    @pytest.mark.parametrize("weights", [None, "wt"])
    def test_structures(self, panel, route, effects, weights):
        model = iv.Model(f"{FORMULA} | {effects}", panel, weights=weights)
        assert list(model.fit("2sls").params.index) == ["x0", "w0", "w1"]
        assert model.nobs == len(panel)
        assert model.n_controls == 2 + indicators(panel, effects).shape[1]
        assert_equivalent(model, explicit(panel, effects, weights=weights))

    @pytest.mark.parametrize("effects", ["a", "a + b + f"])
    def test_two_endogenous_regressors(self, panel, route, effects):
        model = iv.Model(f"{FORMULA.replace('x0', 'x0 + x1')} | {effects}", panel, weights="wt")
        assert_equivalent(model, explicit(panel, effects, ["x0", "x1"], weights="wt"), g=2)

    @pytest.mark.parametrize("effects", ["a", "a + b"])
    def test_no_other_controls(self, panel, route, effects):
        model = iv.Model(f"y ~ [x0 ~ z0 + z1 + z2 + z3] | {effects}", panel)
        assert_equivalent(model, explicit(panel, effects, controls=[]))

    @pytest.mark.parametrize("effects", ["a", "a + b", "lonely"])
    @pytest.mark.parametrize("terms", ["judge", "island", "judge + q"])
    @pytest.mark.parametrize("dense", [[], ["z0"]], ids=["alone", "with z0"])
    def test_dummy_instruments(self, panel, route, effects, terms, dense):
        # `island` loses one column to the effects in each of its components.
        written = " + ".join([*dense, *(f"C({term})" for term in terms.split(" + "))])
        model = iv.Model(f"y ~ w0 + w1 + [x0 ~ {written}] | {effects}", panel, weights="wt")
        Z = np.hstack([panel[dense], indicators(panel, terms, indicators(panel, effects))])
        assert_equivalent(model, explicit(panel, effects, Z=Z, weights="wt"))

    @pytest.mark.filterwarnings("ignore::fastiv.DependenceWarning")
    @pytest.mark.parametrize("effects", ["a", "a + b", "lonely"])
    @pytest.mark.parametrize(
        "options",
        [
            {"clusters": "firm"},
            {"clusters": ["firm", "period"]},
            {"hac": iv.HAC(3)},
        ],
        ids=["crossed clusters", "two-way", "hac"],
    )
    def test_dependent_rows(self, panel, route, effects, options):
        model = iv.Model(f"{FORMULA} | {effects}", panel, weights="wt", **options)
        expected = explicit(panel, effects, weights="wt", **options)
        covs = ["hac" if "hac" in options else "cluster"]
        assert_same_fits(model, expected, covs=covs)
        assert_same_fits(model, expected, PUBLISHED, covs, first=1)
        assert_same_statistics(model, expected)

    @pytest.mark.filterwarnings("ignore::fastiv.DependenceWarning")
    @pytest.mark.parametrize(("effects", "counted"), [("a", 1), ("a + b", 5), ("lonely", 1)])
    def test_nested_effects_change_only_the_factor(self, panel, route, effects, counted):
        model = iv.Model(f"{FORMULA} | {effects}", panel, weights="wt", clusters="a")
        expected = explicit(panel, effects, weights="wt", clusters="a")
        for method in METHODS + PUBLISHED:
            result, wanted = (m.fit(method.estimator, cov="cluster") for m in (model, expected))
            assert result.df_resid == wanted.df_resid
            cov = wanted.cov * wanted.df_resid / (wanted.nobs - 3 - counted)
            shown = 1 if method in PUBLISHED else 3
            assert_estimates(result, wanted.params, cov, 1e-8, first=shown, label=str(method))
        found, wanted = every_statistic(model), every_statistic(expected)
        ratio = (model.nobs - 6 - counted) / (model.nobs - 4 - model.n_controls)
        for name, value in wanted.items():
            scale = ratio if name in ("robust_f", "effective_f", "kleibergen_paap") else 1
            assert_allclose(found[name], scale * value, rtol=1e-7, equal_nan=False, err_msg=name)

    @pytest.mark.parametrize("method", METHODS, ids=str)
    def test_definitions(self, panel, method):
        # Apart from the explicit route, which shares code with the absorbed one.
        W = np.hstack([panel[CONTROLS], indicators(panel, "a + island")])
        problem = linear.Problem(panel.y, panel[["x0"]], panel[INSTRUMENTS], W, panel.wt)
        model, slow = (
            iv.Model(f"{FORMULA} | a + island", panel, weights="wt"),
            method.naive(problem),
        )
        for cov in method.covs:
            result = model.fit(method.estimator, cov=cov, small=True)
            assert_estimates(result, slow.params, slow.cov(cov, True), 1e-8, first=3, label=cov)
        assert_allclose(model.residuals(result) * np.sqrt(panel.wt), slow.e, rtol=0, atol=1e-8)

    @pytest.mark.filterwarnings("ignore::fastiv.WeakInstrumentsWarning")
    @pytest.mark.parametrize("effects", ["a", "a + island"])
    @pytest.mark.parametrize("family", ["2sls", "liml", "fuller", "b2sls"])
    def test_averaging_and_selection(self, panel, route, effects, family):
        model = iv.Model(f"{FORMULA} | {effects}", panel, weights="wt")
        expected = explicit(panel, effects, weights="wt")
        fixed = iv.Averaged(family, [0.1, 0.2, 0.3, 0.4])
        for estimator in (iv.Averaged(family), fixed, iv.DonaldNewey(family)):
            for cov in support.PLAIN:
                result, wanted = (m.fit(estimator, cov=cov) for m in (model, expected))
                assert_same_fit(result, wanted, 1e-8, first=3, label=f"{estimator} {cov}")
        assert_allclose(result.details.table.cv, wanted.details.table.cv, rtol=1e-8)

    def test_a_long_chain(self, route):
        # Each worker links two neighbouring firms, which is the worst case for demeaning in turns.
        data = datasets.synthetic(n=601)
        row = np.arange(601)
        data = data.assign(a=row // 6, b=(row + 3) // 6, y=data.y + row)
        model = iv.Model(f"{FORMULA} | a + b", data)
        assert_same_fits(model, explicit(data, "a + b"), METHODS[:2])

    def test_effects_far_larger_than_the_rest(self, panel, route):
        shift = 1e5 * (np.sin(panel.a) + np.cos(panel.b))
        moved = panel.assign(**{name: panel[name] + shift for name in ("y", "x0", "w0", "z1")})
        assert_same_fits(*(iv.Model(f"{FORMULA} | a + b", frame) for frame in (moved, panel)))


class TestRank:
    @pytest.mark.parametrize("role", ["w1", "z3"], ids=["control", "instrument"])
    @pytest.mark.parametrize("extra", ["sin(a)", "1e6 * sin(a) + cos(b)", "w0 + sin(b)"])
    def test_columns_that_the_effects_explain(self, panel, route, role, extra):
        formula = f"{FORMULA} | a + b"
        with pytest.warns(iv.CollinearityWarning, match="extra"):
            model = iv.Model(
                formula.replace(role, f"extra + {role}"), panel.assign(extra=panel.eval(extra))
            )
        assert "extra" in model.dropped_columns
        assert_equivalent(model, iv.Model(formula, panel))

    @drops_columns
    @pytest.mark.parametrize("bracket", ["[x0 ~ level]", "[level ~ z0 + z1]", "[x0 ~ C(coarse)]"])
    def test_nothing_left_to_identify(self, panel, route, bracket):
        with pytest.raises(iv.IdentificationError):
            iv.Model(f"y ~ w0 + {bracket} | a + b", panel.assign(level=np.sin(panel.a))).fit("2sls")

    def test_one_level_is_an_intercept(self, panel, route):
        result = iv.Model(f"{FORMULA} | same", panel.assign(same="all")).fit("liml")
        assert_same_fit(result, iv.Model(FORMULA, panel).fit("liml"), first=1)

    def test_one_level_for_each_row(self, panel):
        with pytest.raises(iv.InputError):
            iv.Model(f"{FORMULA} | row", panel.assign(row=np.arange(len(panel)))).fit("2sls")

    def test_a_wide_model_is_factorised_on_first_use(self):
        rng = np.random.default_rng(0)
        judge = np.repeat(np.arange(2100), 3)
        y, x = rng.normal(size=(2, len(judge)))
        data = pd.DataFrame({"y": y, "x": x, "judge": judge, "court": judge // 3})
        model = iv.Model("y ~ level + [x ~ C(judge)] | court", data.assign(level=data.court % 7))
        with pytest.warns(iv.CollinearityWarning, match="level"):
            result = model.fit("2sls")
        assert (result.n_instruments, result.n_controls) == (1400, 700)
        fitted = data.groupby("judge").x.transform("mean") - data.groupby("court").x.transform(
            "mean"
        )
        assert_allclose(result.params["x"], (fitted @ y) / (fitted @ x), rtol=1e-9)


@drops_columns
class TestLeverageOne:
    @pytest.fixture
    def courts(self, panel):
        """Three courts of three judges. Row 0 alone links two courts; rows 1, 2 are singletons."""
        data = panel.assign(court=2 * (panel.judge // 3) + panel.b % 2)
        data.loc[0, ["judge", "court"]] = 0, 5
        data.loc[1, "judge"] = 50
        data.loc[2, "court"] = 50
        return data

    @pytest.mark.parametrize(
        "formula", ["y ~ w0 + [x0 ~ C(judge)] | court", "y ~ w0 + [x0 ~ z0 + z1] | court + judge"]
    )
    @pytest.mark.parametrize("name", ["jive1", "ujive", "ujive2013"])
    @pytest.mark.parametrize("partial", [None, False])
    def test_jackknife_drops_the_rows(self, courts, route, formula, name, partial):
        estimator = support.estimator(name, partial=partial)
        model = iv.Model(formula, courts, weights="wt")
        with pytest.warns(iv.DroppedRowsWarning, match=r"\b3\b"):
            result = model.fit(estimator)
        assert_same_fit(result, iv.Model(formula, courts[3:], weights="wt").fit(estimator), 1e-8)
        assert model.fit("2sls").nobs == len(courts)

    def test_dropping_them_for_every_estimator(self, courts, route):
        with pytest.warns(iv.DroppedRowsWarning, match=r"\b3\b"):
            model = iv.Model(
                "y ~ w0 + w1 + [x0 ~ C(judge)] | court", courts, drop_leverage_one=True
            )
        kept = courts[3:]
        Z = indicators(kept, "judge", indicators(kept, "court"))
        assert (model.nobs, model.n_instruments, model.n_controls) == (len(kept), 6, 8)
        assert_equivalent(model, explicit(kept, "court", Z=Z))
