"""Absorbed effects, against explicit dummies and against published examiner results."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import fastiv as iv
from tests import datasets, reference, support
from tests.inference.test_diagnostics import assert_same_statistics, every_statistic
from tests.naive import linear
from tests.support import CONTROLS, FORMULA, INSTRUMENTS, assert_estimates, assert_same_fit

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.ManyControlsWarning")
# For comparisons in which both sides drop the same rows or columns. Other tests check that
# these warnings are given.
drops_rows = pytest.mark.filterwarnings("ignore::fastiv.DroppedRowsWarning")
drops_columns = pytest.mark.filterwarnings("ignore::fastiv.CollinearityWarning")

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


@pytest.fixture
def panel():
    """The standard sample with more factors, whose effects matter to every variable."""
    data = datasets.synthetic(n=211)
    rng, row = np.random.default_rng(1), np.arange(len(data))
    a, b = rng.integers(0, 12, len(data)), rng.integers(0, 5, len(data))
    data = data.assign(
        a=a,
        b=b,
        coarse=a // 4,
        island=10 * (a % 3) + b % 2,  # with `a`, three connected components
        total=b + data.f,  # as age is period minus cohort
        lonely=np.where(row % 50 == 7, 100 + row, a),
        rare=np.where(row % 100 == 7, 100 + row, b),
        judge=rng.integers(0, 9, len(data)),
    )
    for name in ("y", "x0", "x1", "w0", "z0", "z2"):
        data[name] += rng.normal(size=12)[a] + rng.normal(size=5)[b]
    data["x0"] += rng.normal(size=9)[data.judge] + 3 * (a % 3) * (b % 2)
    return data


def indicators(data, effects, beside=None):
    """Dummies of the terms, cut to those that add rank to each other and to `beside`."""
    codes = [data.groupby(term.split(":")).ngroup().to_numpy() for term in effects.split(" + ")]
    D = np.hstack([np.eye(c.max() + 1)[c] for c in codes])
    left = D if beside is None else D - linear.projection(beside) @ D
    _, triangle, order = linalg.qr(left, mode="economic", pivoting=True)
    return D[:, order[: np.sum(np.abs(np.diag(triangle)) > 1e-8)]]


def explicit(data, effects, endog=("x0",), Z=None, controls=CONTROLS, **options):
    """The model with the effects as plain numeric columns, after the other controls."""
    Z = data[INSTRUMENTS] if Z is None else Z
    W = np.hstack([data[controls], indicators(data, effects)])
    for key in {"weights", "clusters"} & set(options):
        options[key] = None if options[key] is None else data[options[key]]
    return iv.Model.from_arrays(data.y, data[list(endog)], Z, W, intercept=False, **options)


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


class TestFamilies:
    @pytest.mark.parametrize("name", ["hlim", "hful", "jive1", "jive2", "ujive", "ujive2013"])
    def test_jackknife_is_partial_by_default(self, panel, name):
        result = iv.Model(f"{FORMULA} | a", panel).fit(support.estimator(name))
        wanted = explicit(panel, "a").fit(support.estimator(name, partial=True))
        assert_same_fit(result, wanted, first=3)

    def test_overidentification_test_is_partial_by_default(self, panel):
        found = iv.Model(f"{FORMULA} | a", panel).many_instrument_overid()
        wanted = explicit(panel, "a").many_instrument_overid(partial=True)
        assert_allclose(found.statistic, wanted.statistic, rtol=1e-8)

    @pytest.mark.parametrize("name", ["hlim", "hful", "jive2"])
    def test_full_versions_that_need_the_dummies(self, panel, name):
        with pytest.raises(iv.InputError, match="partial"):
            iv.Model(f"{FORMULA} | a", panel).fit(support.estimator(name, partial=False))

    @pytest.mark.parametrize(
        "estimator",
        [iv.GMM(), iv.CUE(), iv.EL(), iv.ET(), iv.RCUE(), iv.RCUE2(), iv.RGEL()],
        ids=lambda estimator: type(estimator).__name__,
    )
    @pytest.mark.parametrize(("effects", "weighted"), [("a", False), ("a + b", True)])
    def test_moment_estimators_use_within_data(self, panel, route, estimator, effects, weighted):
        weights = panel.wt if weighted else None
        root = np.sqrt(panel[["wt"]].to_numpy()) if weighted else 1.0
        D, columns = indicators(panel, effects), panel[["y", "x0", *CONTROLS, *INSTRUMENTS]]
        within = columns - D @ np.linalg.lstsq(root * D, root * columns.to_numpy(), rcond=None)[0]
        wanted = iv.Model(FORMULA.replace("~", "~ 0 +", 1), within, weights=weights).fit(estimator)
        result = iv.Model(f"{FORMULA} | {effects}", panel, weights=weights).fit(estimator)
        assert_estimates(result, wanted.params, wanted.cov, 1e-7)
        assert result.n_controls == 2 + D.shape[1]
        assert result.details.partialled
        assert not wanted.details.partialled
        assert any("partialled" in note for note in result.notes)

    @pytest.mark.parametrize("estimator", [iv.CEL(), iv.CEEL(), iv.LocalGEL(-0.5), iv.DIN()])
    def test_conditional_estimators_refuse(self, panel, estimator):
        with pytest.raises(iv.InputError, match="absorb"):
            iv.Model("y ~ [x0 ~ z0] | a", panel).fit(estimator)

    def test_a_result_does_not_carry_the_rows(self):
        frames = (datasets.synthetic(n=n) for n in (200, 2000))
        small, large = (iv.Model(f"{FORMULA} | f + q", frame).fit("ujive") for frame in frames)
        stored = pickle.dumps(large)
        assert len(stored) < len(pickle.dumps(small)) + 100
        assert str(pickle.loads(stored)) == str(large)


class TestInput:
    def assert_same(self, model, data, effects="a + b"):
        assert_same_fit(model.fit("liml"), explicit(data, effects).fit("liml"), first=3)

    @pytest.mark.parametrize(
        "relabel",
        [
            lambda a: -a - 1,
            lambda a: a + 2**62,  # neighbours that float64 cannot tell apart
            lambda a: a.astype(float),
            lambda a: a.astype("Int64"),
            lambda a: "é" + a.astype(str),
            lambda a: a.astype("string"),
            lambda a: pd.Categorical(a, categories=range(20, -1, -1)),
            lambda a: pd.to_datetime(a, unit="D"),
        ],
        ids=["negative", "huge", "float", "nullable", "text", "string", "unused levels", "dates"],
    )
    def test_labels(self, panel, relabel):
        self.assert_same(iv.Model(f"{FORMULA} | a + b", panel.assign(a=relabel(panel.a))), panel)

    @pytest.mark.parametrize("effects", ["C(a) + b", "b + a", "a + b + a", "`the a` + C(b)"])
    def test_spellings(self, panel, effects):
        self.assert_same(
            iv.Model(f"{FORMULA} | {effects}", panel.assign(**{"the a": panel.a})), panel
        )

    def test_fractions_must_be_declared_labels(self, panel):
        data = panel.assign(share=panel.a / 7)
        with pytest.raises(iv.InputError, match="share"):
            iv.Model(f"{FORMULA} | share + b", data)
        self.assert_same(iv.Model(f"{FORMULA} | C(share) + b", data), panel)

    @pytest.mark.parametrize(
        ("absorb", "effects"),
        [
            (lambda data: data.a, "a"),
            (lambda data: data.a.to_numpy(), "a"),
            (lambda data: data[["a", "b"]], "a + b"),
            (lambda data: data[["a", "b"]].to_numpy(), "a + b"),
            (lambda data: [data.a.to_numpy(), data.b.astype(str)], "a + b"),
        ],
        ids=["series", "vector", "frame", "matrix", "list"],
    )
    @pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
    def test_arrays(self, panel, route, absorb, effects, storage):
        Z, before = storage(panel[INSTRUMENTS].to_numpy()), panel.copy()
        model = iv.Model.from_arrays(panel.y, panel.x0, Z, panel[CONTROLS], absorb=absorb(panel))
        self.assert_same(model, before, effects)
        pd.testing.assert_frame_equal(panel, before)

    def test_missing_labels_and_levels_that_vanish(self, panel, route):
        gaps = panel.assign(b=panel.b.mask(panel.index < 3), y=panel.y.mask(panel.a == 5))
        with pytest.warns(iv.DroppedRowsWarning):
            model = iv.Model(f"{FORMULA} | a + b", gaps)
        self.assert_same(model, gaps.dropna())
        assert model.residuals(model.fit("2sls")).index.equals(gaps.dropna().index)

    def test_a_level_without_weight(self, panel, route):
        with pytest.warns(iv.DroppedRowsWarning):
            model = iv.Model(f"{FORMULA} | a + b", panel, weights=1.0 * (panel.a != 5))
        self.assert_same(model, panel[panel.a != 5])

    def test_misspelt_column(self, panel):
        with pytest.raises(iv.InputError, match="island"):
            iv.Model(f"{FORMULA} | iland", panel)

    @pytest.mark.parametrize("tail", ["|", "| a +", "| a | b", "| [x1 ~ z4]"])
    def test_malformed_formula(self, panel, tail):
        with pytest.raises(iv.InputError):
            iv.Model(f"{FORMULA} {tail}", panel)

    def test_misaligned_arrays(self, panel):
        parts = panel.y, panel.x0, panel[INSTRUMENTS]
        with pytest.raises(iv.InputError, match="absorb"):
            iv.Model.from_arrays(*parts, absorb=panel.a.to_numpy()[1:])
        with pytest.raises(iv.InputError, match="index"):
            iv.Model.from_arrays(*parts, absorb=panel.a[::-1])


@drops_rows
@drops_columns
class TestExaminers:
    ABSORBED = "lapps ~ 1 + [approved ~ C(examiner)] | cell"

    @pytest.fixture(scope="class")
    @classmethod
    def models(cls):
        """One model for each sample and formula: the entries differ only in what they fit."""
        return {}

    def check(self, case, formula, models):
        options = case["options"]
        key = (formula, options.get("query"))
        if key not in models:
            models[key] = reference.model(case | {"formula": formula})
        # The figures are of the versions as published, unless the entry says otherwise.
        keywords = {} if case["estimator"] == "2sls" else {"partial": options.get("partial", False)}
        estimator = support.estimator(case["estimator"], **keywords)
        result = models[key].fit(estimator, cov=options.get("cov"), small=options.get("small"))
        found = reference.figures(result)
        if "first_stage_f:approved" in case["expected"]:
            found["first_stage_f:approved"] = models[key].first_stage().f["approved"]
        reference.check(case, found)

    @pytest.mark.parametrize("case", reference.cases("examiners"))
    def test_cells_absorbed(self, case, models):
        self.check(case, self.ABSORBED, models)

    @pytest.mark.parametrize(
        "case", reference.cases("examiners", lambda c: "query" in c["options"])
    )
    def test_cells_as_controls(self, case, models):
        self.check(case, case["formula"], models)

    def test_ujive_drops_the_rows_itself(self):
        model = iv.Model(self.ABSORBED, datasets.load("examiners"))
        with pytest.warns(iv.DroppedRowsWarning, match="1,?920"):
            result = model.fit(iv.UJIVE(partial=False))
        assert (result.nobs, result.n_instruments, result.n_controls) == (32515, 4238, 2401)
        assert_allclose(result.params["approved"], 0.32317945998669434, rtol=1e-6)
