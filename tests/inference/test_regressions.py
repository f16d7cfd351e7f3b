"""Plain regressions, first stages, reduced forms, the exogeneity test and column selectors."""

import math
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastiv as iv
from tests.cases import support_cells
from tests.datasets import dummies, load
from tests.naive.linear import hac_weights


def sample(n=240):
    rng = np.random.default_rng(3)
    d = pd.DataFrame(rng.normal(size=(n, 6)), columns=["z1", "z2", "z3", "w", "u", "v"])
    for name, count in {"firm": 30, "state": 24, "a": 8, "b": 5, "judge": 4}.items():
        d[name] = rng.integers(0, count, n)
    d["weight"], d["copies"] = rng.uniform(0.5, 2, n), 1 + d.index % 3
    d["x1"] = 3 + d.z1 + 0.5 * d.z2 + 0.3 * d.judge + 0.3 * d.w + d.u
    d["x2"] = d.z3 - 0.4 * d.z1 + d.v
    d["y"] = 1 + d.x1 - d.x2 + d.w + 0.2 * d.a + 0.4 * d.u + rng.normal(size=n) * (1 + d.z1.abs())
    return d


DATA = sample()
INSTRUMENTS = "z1 + z2 + z3 + C(judge)"
NAMES = ["z1", "z2", "z3", *(f"C(judge)[T.{j}]" for j in (1, 2, 3))]
FORMULA = f"y ~ w + [x1 + x2 ~ {INSTRUMENTS}]"
OPTIONS = {
    "weights": {"weights": "weight"},
    "clusters": {"clusters": "firm"},
    "two-way clusters": {"clusters": ["firm", "state"]},
    "frequencies": {"frequencies": "copies"},
    "effects nested in clusters": {"clusters": "a"},
    "HAC": {"hac": iv.HAC(3)},
    "Driscoll-Kraay": {"hac": iv.HAC(3, time="firm")},
    "absorbed effects": {"weights": "weight"},
    "sparse input": {},
    "chunks": {"weights": "weight", "clusters": "firm"},
}


class Case:
    """One feature of a model, with OLS from its definition on explicit dummies."""

    def __init__(self, feature):
        self.feature, self.options = feature, OPTIONS[feature]
        self.Z, self.X = np.c_[DATA[NAMES[:3]], dummies(DATA.judge)], DATA[["x1", "x2"]].to_numpy()
        self.W = np.c_[DATA.w, np.ones(len(DATA))]
        if "effects" in feature:
            self.W = np.c_[self.W, dummies(DATA.a), dummies(DATA.b)]

    def model(self, formula=FORMULA):
        if self.feature == "chunks":
            chunks = [DATA[j : j + 90] for j in range(0, len(DATA), 90)]
            return iv.Model.from_chunks(formula, chunks, **self.options)
        effects = " | b + a" * ("effects" in self.feature)
        return iv.Model(formula + effects, DATA, **self.options)

    def ols(self, y, R):
        """Coefficients, their covariance, and the degrees of freedom of its t statistics."""
        rows = DATA.index.repeat(DATA.copies if "frequencies" in self.options else 1)
        R, y = R[rows], np.asarray(y)[rows]
        n, p = R.shape
        weights = DATA.weight.to_numpy() if "weights" in self.options else np.ones(n)
        bread = np.linalg.inv(R.T * weights @ R) @ (R.T * weights)
        scores = bread * (y - R @ bread @ y)
        pairs, factor, df = np.eye(n), n / (n - p), n - p
        if "hac" in self.options:
            time = DATA.firm.to_numpy() if self.options["hac"].time else np.arange(n)
            pairs = hac_weights(n, 3, "bartlett", time)
        if "clusters" in self.options:
            ways = [DATA[name].to_numpy() for name in np.atleast_1d(self.options["clusters"])]
            pairs = np.any([np.equal.outer(way, way) for way in ways], axis=0)
            df = min(len(set(way)) for way in ways) - 1
            factor = (n - 1) / (n - p + df * ("nested" in self.feature)) * (df + 1) / df
        return bread @ y, factor * scores @ pairs @ scores.T, df

    def tsls(self, y, X):
        S = np.c_[self.Z, self.W]
        fitted = np.column_stack([S @ self.ols(x, S)[0] for x in X.T])
        return self.ols(y, np.c_[fitted, self.W])[0]

    def check_fit(self, result):
        b, cov, _ = self.ols(DATA.y, np.c_[self.Z, self.W])
        assert_allclose(result.params[[*NAMES, "w"]], b[:7], rtol=1e-9)
        assert_allclose(result.std_errors[[*NAMES, "w"]], np.sqrt(cov.diagonal()[:7]), rtol=1e-9)

    def plain_regression(self):
        self.check_fit(self.model(f"y ~ w + {INSTRUMENTS}").fit("ols"))

    def reduced_form(self):
        self.check_fit(self.model().reduced_form())

    def first_stage(self):
        stage = self.model().first_stage()
        assert list(stage.params.index) == list(stage.std_errors.index) == NAMES
        for j, name in enumerate(["x1", "x2"]):
            S, x, other = np.c_[self.Z, self.W], self.X[:, j], self.X[:, [1 - j]]
            b, cov, _ = self.ols(x, S)
            assert_allclose(stage.params[name], b[:6], rtol=1e-9)
            assert_allclose(stage.std_errors[name], np.sqrt(cov.diagonal()[:6]), rtol=1e-9)

            rest = x - np.c_[other, self.W] @ self.tsls(x, other)
            b, cov, _ = self.ols(rest, S)
            weights = DATA.weight if "weights" in self.options else 1
            copies = DATA.copies if "frequencies" in self.options else np.ones(len(S))
            short, long = (np.sum(copies * weights * e**2) for e in (rest, rest - S @ b))
            F = (short - long) / 5 / (long / (copies.sum() - S.shape[1]))
            assert_allclose(stage.conditional_f[name], F, rtol=1e-9)
            robust = b[:6] @ np.linalg.solve(cov[:6, :6], b[:6]) / 5
            robust = robust if np.linalg.eigvalsh(cov[:6, :6])[0] > 0 else np.nan
            assert_allclose(stage.robust_conditional_f[name], robust, rtol=1e-9)

    def check_test(self, test, gaps, cov, df):
        F = gaps @ np.linalg.solve(cov, gaps) / 2
        assert test.df == (2, df)
        assert_allclose([test.statistic, test.pvalue], [F, stats.f.sf(F, 2, df)], rtol=1e-9)

    def exogeneity_test(self):
        S = np.c_[self.Z, self.W]
        V = np.column_stack([x - S @ self.ols(x, S)[0] for x in self.X.T])
        b, cov, df = self.ols(DATA.y, np.c_[V, self.X, self.W])
        self.check_test(self.model().exogeneity_test(), b[:2], cov[:2, :2], df)

    def wald_test(self):
        b, cov, df = self.ols(DATA.y, np.c_[self.X, self.W])
        test = self.model().fit("ols").wald_test("x1 = 1, x2 = -1")
        self.check_test(test, b[:2] - [1, -1], cov[:2, :2], df)

    def predict(self):
        model, right = self.model(), np.c_[self.X, self.W] @ self.tsls(DATA.y, self.X)
        new = DATA[["x1", "x2", "w", "a", "b"]][::-7]
        assert_allclose(model.predict(model.fit("2sls"), new), right[::-7], rtol=1e-9)

    def starts_with(self):
        result = self.model('y ~ w + [matches("^x") ~ starts_with("z") + C(judge)]').fit("2sls")
        assert_allclose(result.params[["x1", "x2"]], self.tsls(DATA.y, self.X)[:2], rtol=1e-9)


def support_table():
    return [
        (re.match(r"`?([\w ]+)", name)[1].replace(" ", "_"), feature, cell)
        for name, feature, cell in support_cells("Around a fit")
    ]


@pytest.mark.parametrize(("method", "feature", "cell"), support_table())
def test_support_table(method, feature, cell, request):
    if feature == "sparse input":
        request.getfixturevalue("tiled")
    assert cell == "yes"
    getattr(Case(feature), method)()


@pytest.mark.parametrize("method", ["plain_regression", "first_stage", "reduced_form", "predict"])
def test_effects_beside_sparse_columns(method, tiled):
    getattr(Case("absorbed effects"), method)()


def test_the_china_shock():
    formula = 'd_sh_empl_mfg ~ t2 + starts_with("l_") + C(division) + [shock ~ IV]'
    model = iv.Model(formula, load("adh"), weights="weights", clusters="statefip")
    stage = model.first_stage()
    # The R package ShiftShareSE has these, with the small-sample factor of Stata's regress.
    assert_allclose([stage.params.shock, stage.std_errors.shock], [[0.6310409], [0.09142372]], 1e-7)
    assert_allclose(model.reduced_form().params["IV"] / stage.params.shock, -0.5963601, 1e-7)


def test_a_model_without_a_basis_of_its_instruments():
    rng, n = np.random.default_rng(0), 2800
    d = pd.DataFrame({"judge": np.arange(n) % 700, "u": rng.normal(size=n)})
    d["x"] = rng.normal(size=700)[d.judge] + d.u
    model = iv.Model("y ~ [x ~ C(judge)]", d.assign(y=d.x + rng.normal(size=n)))
    assert not model._equation.has_basis
    means = d.groupby("judge").x.mean().to_numpy()
    assert_allclose(model.first_stage().params.x, means[1:] - means[0], atol=1e-9)


class TestPlainRegression:
    def test_a_mean(self):
        result = iv.Model("y ~ 1", DATA).fit("ols")
        assert_allclose(result.tidy().iloc[0, :2], [DATA.y.mean(), DATA.y.sem()])

    def test_residuals_collinear_columns_and_output(self):
        with pytest.warns(iv.CollinearityWarning, match="2 \\* w"):
            model = iv.Model("y ~ w + I(2*w) + C(firm)", DATA)
        result = pickle.loads(pickle.dumps(model.fit("ols")))
        R = np.c_[np.ones(len(DATA)), DATA.w, dummies(DATA.firm)]
        right = DATA.y - R @ np.linalg.lstsq(R, DATA.y, rcond=None)[0]
        assert_allclose(model.residuals(result), right, atol=1e-10)
        assert result.n_instruments == result._description.n_endogenous == 0
        assert math.isnan(result._description.cragg_donald)
        for text in (str(result), str(model.compare(["ols"]))):
            assert "C(firm)[T.29]" in text
            assert not re.search("Instruments|First stage|Moments", text)

    @pytest.mark.parametrize(
        "call",
        [
            *(lambda m, e=e: m.fit(e) for e in ("2sls", "hful", "cue", "cel", "averaged")),
            *(
                lambda m, name=name: getattr(m, name)()
                for name in (
                    "first_stage", "reduced_form", "sargan", "hansen_j", "wu_hausman",
                    "many_instrument_overid", "exogeneity_test",
                )
            ),
            lambda m: m.weak_test("ar", 0),
            lambda m: m.confidence_set("kj"),
            lambda m: m.confidence_set("cel"),
            lambda m: m.leniency("ujive"),
            lambda m: m.objective("cue", [0]),
            lambda m: iv.designs.Calibrated(m),
        ],
    )  # fmt: skip
    def test_everything_else_refuses(self, call):
        with pytest.raises(iv.InputError, match="needs instruments"):
            call(iv.Model("y ~ w", DATA))

    @pytest.mark.parametrize(
        ("formula", "message"),
        [
            ("y ~ 0", "no regressor"),
            ("y ~ 1 | a", "no regressor"),
            ("y ~ I(a**2) | a", "No regressor is left"),
            ("y ~ ", "needs regressors"),
            ("y ~ w + (x1 ~ z1)", "brackets"),
            ("y ~ C(u)", "as many regressors as rows"),
        ],
    )
    def test_nothing_to_estimate(self, formula, message):
        with pytest.raises(iv.InputError, match=message):
            iv.Model(formula, DATA)

    @pytest.mark.filterwarnings("ignore:The inplace keyword")
    def test_against_pyfixest(self):
        pyfixest = pytest.importorskip("pyfixest")
        theirs = pyfixest.feols("y ~ w + x1 | a", DATA, {"CRV1": "firm"}, weights="weight")
        model = iv.Model("y ~ w + x1 | a", DATA, weights="weight", clusters="firm")
        result = model.fit("ols")
        assert_allclose(result.conf_int(), theirs.confint(), rtol=1e-9)
        assert_allclose(model.predict(result, DATA[:9]), theirs.predict(DATA[:9]), rtol=1e-5)


def test_the_reduced_form_takes_options_and_has_residuals():
    model, plain = iv.Model(FORMULA, DATA), iv.Model(f"y ~ w + {INSTRUMENTS}", DATA)
    result = model.reduced_form(cov="classical", small=False)
    right = plain.fit("ols", cov="classical", small=False)
    pd.testing.assert_frame_equal(result.tidy(), right.tidy())
    assert_allclose(model.residuals(result), plain.residuals(right))
    assert_allclose(model.predict(result, DATA.drop(columns=["x1", "x2"])), plain.predict(right))


def test_collinear_instruments_have_no_coefficient():
    with pytest.warns(iv.CollinearityWarning):
        stage = iv.Model("y ~ w + [x1 ~ z1 + I(z1 - w) + z2]", DATA).first_stage()
    right = iv.Model("x1 ~ w + z1 + z2", DATA).fit("ols").params[["z1", "z2"]]
    pd.testing.assert_series_equal(stage.params.x1, right, check_names=False)
    assert_allclose(stage.conditional_f, stage.f)


def test_a_regressor_that_the_instruments_reproduce():
    d = DATA.assign(x2=2 * DATA.z3 - DATA.w + 5)
    model, moved = iv.Model(FORMULA, d), iv.Model("y ~ w + x2 + [x1 ~ z1 + z2 + C(judge)]", d)
    stage = model.first_stage()
    assert_allclose(stage.params.x2, [0, 0, 2, 0, 0, 0], atol=1e-12)
    assert not stage.std_errors.x2.any()
    assert_allclose(stage.conditional_f.x1, moved.first_stage().f.x1)
    assert_allclose(*(each.exogeneity_test().statistic for each in (model, moved)))


def test_exogeneity_counts_the_rank_of_the_residuals():
    model = iv.Model("y ~ [x1 + x3 ~ z1 + z2 + w]", DATA.assign(x3=DATA.w - DATA.x1))
    test, right = model.exogeneity_test(), iv.Model("y ~ w + [x1 ~ z1 + z2]", DATA)
    assert test.df[0] == 1
    assert_allclose(test.statistic, right.exogeneity_test().statistic)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {"cov_type": "robust"}),
        ({"clusters": "firm"}, {"cov_type": "clustered", "clusters": DATA.firm}),
        ({"hac": iv.HAC(3)}, {"cov_type": "kernel", "bandwidth": 3}),
    ],
)
def test_against_linearmodels(ours, theirs):
    peer = pytest.importorskip("linearmodels").IV2SLS.from_formula
    formula = "y ~ 1 + w + [x1 + x2 ~ z1 + z2 + z3]"
    model, fit = iv.Model(formula, DATA, **ours), peer(formula, DATA).fit(**theirs)
    result, text = model.fit("2sls", small=False), "x1 + x2 = 0, w = 1"
    assert_allclose(model.exogeneity_test(small=False).statistic, fit.wooldridge_regression.stat)
    assert_allclose(result.wald_test(text).pvalue, fit.wald_test(formula=text).pval)
    assert_allclose(model.predict(result, DATA), fit.fitted_values.squeeze())
    first = peer(formula, DATA).fit(**theirs, debiased=True).first_stage.individual["x2"]
    assert_allclose(model.first_stage().params.x2, first.params[NAMES[:3]])
    assert_allclose(model.first_stage().std_errors.x2, first.std_errors[NAMES[:3]])


class TestSelectors:
    @pytest.mark.parametrize(
        ("short", "long"),
        [
            ('starts_with("z"):w', "(z1 + z2 + z3):w"),
            ("starts_with('z', 'x') - z2", "z1 + z3 + x1 + x2"),
            (r'matches(r"^[xz]\d{1}$|~")', "z1 + z2 + z3 + x1 + x2"),
            ('ends_with("2")^2', "z2 + z2:x2 + x2"),
            ('w | matches("^(a|b)$")', "w | a + b"),
        ],
    )
    def test_they_stand_for_a_sum(self, short, long):
        first, second = (iv.Model(f"y ~ {each}", DATA).fit("ols").params for each in (short, long))
        pd.testing.assert_series_equal(first, second)

    def test_each_frame_has_its_own_matches(self):
        polars, formula = pytest.importorskip("polars"), 'y ~ 0 + starts_with("z")'
        other = DATA.rename(columns={"z1": "z `1"}).drop(columns="z2").to_dict("list")
        assert list(iv.Model(formula, DATA).fit("ols").params.index) == NAMES[:3]
        for data in (other, polars.DataFrame(other).lazy()):
            assert list(iv.Model(formula, data).fit("ols").params.index) == ["z `1", "z3"]

    @pytest.mark.parametrize(
        ("terms", "message"),
        [
            ('starts_with("q")', "matches no column"),
            ('matches("*")', "regular expression"),
            ('log(starts_with("z"))', "inside other code"),
        ],
    )
    def test_errors(self, terms, message):
        with pytest.raises(iv.InputError, match=message):
            iv.Model(f"y ~ {terms}", DATA)

    def test_the_callers_function_of_that_name_still_runs(self):
        def matches(column, value):
            return column == value

        result = iv.Model("y ~ 0 + matches(a, 2)", DATA).fit("ols")
        assert_allclose(result.params, DATA.y[matches(DATA.a, 2)].mean())
