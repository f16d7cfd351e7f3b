"""Instrument strength, overidentification, endogeneity, and what a summary says about them."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastiv as iv
from tests import datasets, reference, support
from tests.naive import diagnostics, linear
from tests.support import FORMULA, INSTRUMENTS

TWO = "y ~ w0 + w1 + [x0 + x1 ~ z0 + z1 + z2 + z3]"
STRENGTH = ["partial_r2", "f", "robust_f", "cragg_donald", "kleibergen_paap"]
ONE_REGRESSOR = ["effective_f", "f_tilde"]
DEPENDENCE = {
    "independent": {},
    "clusters": {"clusters": "firm"},
    "two-way": {"clusters": ["firm", "pair"]},
    "bartlett": {"hac": iv.HAC(3)},
    "parzen": {"hac": iv.HAC(5, "parzen")},
}


def both(data, g=1, weights=None, clusters=None, hac=None, instruments=INSTRUMENTS):
    """A model and its slow counterpart."""
    endog = ["x0", "x1"][:g]
    # Crossed with the firms, pairs of rows leave the two-way sums positive definite.
    data = data.assign(pair=np.arange(len(data)) // 2)
    formula = f"y ~ w0 + w1 + [{' + '.join(endog)} ~ {' + '.join(instruments)}]"
    model = iv.Model(formula, data, weights=weights, clusters=clusters, hac=hac)
    problem = support.naive_problem(data, endog, instruments, weights=data.get(weights))
    options = {"lags": hac.lags, "kernel": hac.kernel} if hac else {}
    if clusters:
        options["clusters"] = [data[name] for name in np.atleast_1d(clusters)]
    return model, diagnostics.Diagnostics(problem, **options)


def assert_test(found, expected, label=""):
    assert_allclose(found.statistic, expected.statistic, rtol=1e-8, equal_nan=False, err_msg=label)
    # Far in a tail, a p-value magnifies the error of its statistic.
    assert_allclose(found.pvalue, expected.pvalue, rtol=1e-6, equal_nan=False, err_msg=label)
    if expected.df is not None:
        assert found.df == expected.df, label


def assert_not_applicable(test):
    assert np.isnan(test.statistic)
    assert np.isnan(test.pvalue)
    assert test.reason


def assert_rate(pvalues, size=0.05):
    """Rejections at 5% are within the central 99.9% of a binomial with that size."""
    assert np.isfinite(pvalues).all()
    low, high = stats.binom.interval(0.999, len(pvalues), size)
    assert low <= np.sum(np.less(pvalues, 0.05)) <= high


def every_statistic(model):
    """Every diagnostic of a model, as arrays by name. The caller sees to the warnings."""
    stage = model.first_stage()
    g = len(stage.f)
    found = {name: np.asarray(getattr(stage, name)) for name in STRENGTH}
    tests = {
        "kleibergen_paap_lm": stage.kleibergen_paap_lm,
        "sargan": model.sargan(),
        "liml sargan": model.sargan(model.fit("liml")),
        "hansen_j": model.hansen_j(),
        "many": model.many_instrument_overid(partial=True),
        "wu_hausman": model.wu_hausman(),
    }
    beta0 = [0.7, -0.3][:g]
    names = ["ar", "ar_robust", "lm", "jackknife_ar"] + (["clr"] if g == 1 else [])
    tests |= {name: model.weak_test(name, beta0) for name in names}
    tests["simple"] = model.weak_test("jackknife_ar", beta0, variance="simple")
    for name, test in tests.items():
        found[name] = np.r_[test.statistic, test.pvalue, test.df or 0]
    if g == 1:
        found |= {name: getattr(stage, name) for name in ONE_REGRESSOR}
        found |= {f"{name} set": np.array(model.confidence_set(name).intervals) for name in names}
    return found


def assert_same_statistics(model, expected):
    found, wanted = every_statistic(model), every_statistic(expected)
    for name, value in wanted.items():
        assert np.shape(found[name]) == np.shape(value), name
        assert_allclose(found[name], value, rtol=1e-7, equal_nan=False, err_msg=name)


def figure(key, case, model):
    """Compute one figure of a reference entry."""
    options = case["options"]
    key, _, column = key.partition(":")
    if key == "first_stage_f":
        return model.first_stage().f[column]
    if key == "first_stage_loo_mse":
        terms = case["formula"].rpartition("~")[2].strip(" ]")
        return model.fit(iv.DonaldNewey("2sls", {"all": terms})).details.table.cv.item()
    if key == "kp_lm":
        return model.first_stage().kleibergen_paap_lm.statistic
    strength = {"cragg_donald_f": "cragg_donald", "kp_wald_f": "kleibergen_paap"}
    if key in strength or key in ONE_REGRESSOR:
        return getattr(model.first_stage(), strength.get(key, key))
    if key.endswith("_set"):
        intervals = model.confidence_set(key.removesuffix("_set"), options["level"]).intervals
        return intervals[: options.get("pieces")] if key == "lm_set" else intervals
    name = key.removesuffix("_p").removesuffix("_f").removesuffix("_chi2")
    if name == "sargan":
        test = model.sargan(model.fit(case["estimator"]))
    elif name == "j":
        test = model.hansen_j()
    elif name == "wu_hausman":
        test = model.wu_hausman()
    elif name == "chnsw":
        test = model.many_instrument_overid(partial=options.get("partial"))
    else:
        test = model.weak_test(name, options["beta0"])
    return test.pvalue if key.endswith("_p") else test.statistic


# Real data have gaps, and some of the designs have many controls or weak instruments.
@pytest.mark.filterwarnings("ignore::fastiv.WeakInstrumentsWarning")
@pytest.mark.filterwarnings("ignore::fastiv.DroppedRowsWarning")
@pytest.mark.filterwarnings("ignore::fastiv.ManyControlsWarning")
class TestReference:
    def check(self, case, model):
        reference.check(case, {key: figure(key, case, model) for key in case["expected"]})

    @pytest.mark.parametrize("case", reference.cases("diagnostics", lambda c: c["data"] != "ak91"))
    def test_textbook_data(self, case, route):
        self.check(case, reference.model(case))

    @pytest.fixture(scope="class")
    @classmethod
    def census_models(cls):
        return {}

    @pytest.mark.parametrize("case", reference.cases("diagnostics", lambda c: c["data"] == "ak91"))
    def test_census_data(self, case, census_models):
        if case["formula"] not in census_models:
            census_models[case["formula"]] = reference.model(case)
        self.check(case, census_models[case["formula"]])


@pytest.mark.parametrize("weights", [None, "wt"])
@pytest.mark.parametrize("g", [1, 2])
class TestDefinitions:
    @pytest.mark.parametrize("dependence", DEPENDENCE)
    def test_first_stage(self, data, route, g, weights, dependence):
        model, slow = both(data, g, weights, **DEPENDENCE[dependence])
        stage = model.first_stage()
        for name in STRENGTH + (ONE_REGRESSOR if g == 1 else []):
            assert_allclose(getattr(stage, name), getattr(slow, name)(), rtol=1e-8, err_msg=name)
        assert_test(stage.kleibergen_paap_lm, slow.kleibergen_paap_lm())
        for series in (stage.partial_r2, stage.f, stage.robust_f):
            assert list(series.index) == ["x0", "x1"][:g]
        if g > 1:
            assert np.isnan([stage.effective_f, stage.f_tilde]).all()

    @pytest.mark.parametrize("dependence", DEPENDENCE)
    def test_hansen_j(self, data, route, g, weights, dependence):
        model, slow = both(data, g, weights, **DEPENDENCE[dependence])
        assert_test(model.hansen_j(), slow.hansen_j())

    @pytest.mark.parametrize("full_jackknife", [False, True])
    def test_sargan(self, data, route, g, weights, full_jackknife):
        # Only the full jackknife fits leave residuals that are correlated with the controls.
        model, slow = both(data, g, weights)
        assert_test(model.sargan(), slow.sargan())
        for method in support.METHODS:
            full = method.name in ("hlim", "hful", "jive2") and "partial" not in method.options
            if method.name != "ols" and full == full_jackknife:
                result = model.fit(method.estimator)
                expected = slow.sargan(method.name, **method.options)
                assert_test(model.sargan(result), expected, str(method))
                if not method.jackknife:
                    assert_test(result.j_stat, expected, str(method))

    def test_many_instrument_overid(self, data, route, g, weights):
        model, slow = both(data, g, weights)
        for partial in (None, False, True):
            found = model.many_instrument_overid(partial=partial)
            assert_test(found, slow.many_instrument_overid(bool(partial)), f"partial={partial}")

    def test_wu_hausman(self, data, route, g, weights):
        model, slow = both(data, g, weights)
        assert_test(model.wu_hausman(), slow.wu_hausman())


class TestSpecialCases:
    def test_one_instrument_makes_the_robust_statistics_agree(self, data):
        stage = iv.Model("y ~ w0 + [x0 ~ z0]", data, clusters="firm").first_stage()
        assert_allclose([stage.effective_f, stage.kleibergen_paap], stage.robust_f["x0"], rtol=1e-9)

    def test_no_controls(self, data, route):
        model = iv.Model("y ~ 0 + [x0 ~ z0 + z1 + z2]", data)
        nothing = np.empty((len(data), 0))
        problem = linear.Problem(data.y, data[["x0"]], data[["z0", "z1", "z2"]], nothing)
        slow, stage = diagnostics.Diagnostics(problem), model.first_stage()
        for name in STRENGTH + ONE_REGRESSOR:
            assert_allclose(getattr(stage, name), getattr(slow, name)(), rtol=1e-8, err_msg=name)
        for name in ("sargan", "hansen_j", "wu_hausman"):
            assert_test(getattr(model, name)(), getattr(slow, name)(), name)

    def test_first_stage_errors_that_are_collinear(self, data):
        # As with schooling and experience, whose sum is age: X'M X is singular.
        data["x1"] = data.z0 + data.z3 - data.x0
        model, slow = both(data, 2)
        s = slow.s
        r = linear.smallest_root(s.Xt.T @ s.Pt @ s.Xt, s.Xt.T @ s.Xt)
        expected = r / (1 - r) * (s.n - s.K) / s.k
        assert_allclose(model.first_stage().cragg_donald, expected, rtol=1e-8)
        assert_test(model.weak_test("lm", [0.7, 0.1]), slow.lm([0.7, 0.1]))

    def test_exact_identification_leaves_nothing_to_test(self, data):
        model = iv.Model("y ~ w0 + [x0 + x1 ~ z0 + z2]", data)
        for test in (model.sargan(), model.hansen_j(), model.many_instrument_overid()):
            assert_not_applicable(test)
        assert model.first_stage().kleibergen_paap_lm.df == 1

    def test_too_few_clusters(self, data, route):
        model, slow = both(data, clusters="f")  # three clusters for four instruments
        stage = model.first_stage()
        assert np.isnan([stage.robust_f["x0"], stage.kleibergen_paap]).all()
        assert stage.notes
        for test in (stage.kleibergen_paap_lm, model.hansen_j(), model.weak_test("ar_robust", 0)):
            assert_not_applicable(test)
        # The effective F inverts nothing.
        assert_allclose(stage.effective_f, slow.effective_f(), rtol=1e-8)

    def test_indefinite_two_way_covariance(self, data):
        model, slow = both(data, 1, "wt", ["firm", "period"])
        s = slow.s
        for e, test in [
            (linear.fit(s, "2sls").e, model.hansen_j()),
            (s.M @ slow.residual(0.8), model.weak_test("ar_robust", 0.8)),
        ]:
            assert np.linalg.eigvalsh(slow.meat(s.Zt, e))[0] < 0
            assert_not_applicable(test)

    @pytest.mark.parametrize("name", ["sargan", "many_instrument_overid", "wu_hausman"])
    @pytest.mark.parametrize("dependence", ["clusters", "bartlett"])
    def test_dependence_is_never_ignored_silently(self, data, name, dependence):
        model = iv.Model(FORMULA, data, **DEPENDENCE[dependence])
        with pytest.warns(iv.DependenceWarning):
            found = getattr(model, name)()
        assert_test(found, getattr(iv.Model(FORMULA, data), name)())

    def test_sargan_of_another_model(self, data):
        with pytest.raises(iv.InputError):
            iv.Model(FORMULA, data).sargan(iv.Model(TWO, data).fit("2sls"))


@pytest.mark.parametrize("formula", [FORMULA, TWO])
class TestInvariance:
    @pytest.mark.parametrize("extra", ["z1", "z0 - 2 * z2 + w0 + 1", "0 * z0 + 3"])
    def test_redundant_instrument(self, data, route, formula, extra):
        padded = formula.replace("z3", "extra + z3")
        with pytest.warns(iv.CollinearityWarning, match="extra"):
            model = iv.Model(padded, data.assign(extra=data.eval(extra)), weights="wt")
        assert_same_statistics(model, iv.Model(formula, data, weights="wt"))

    def test_recombined_instruments_and_shifted_levels(self, data, route, formula):
        moved = data.assign(
            z0=1e6 * data.z0,
            z1=1e-5 * (data.z1 + data.z2),
            z3=data.z3 + 1e3 + data.w0,
            y=data.y + 1e3 - 5 * data.w1,
            x0=data.x0 - 1e3,
        )
        assert_same_statistics(iv.Model(formula, moved), iv.Model(formula, data))


class TestSize:
    """Rejections of a true null at 5%, in seeded simulations."""

    def test_sargan_and_wu_hausman(self):
        rng, pvalues = np.random.default_rng(1), []
        for _ in range(1000):
            Z, (u, v) = rng.normal(size=(150, 4)), rng.normal(size=(2, 150))
            x = Z.sum(axis=1) / 2 + v
            model = iv.Model.from_arrays(x + u, x, Z)
            pvalues.append([model.sargan().pvalue, model.wu_hausman().pvalue])
        for column in np.transpose(pvalues):
            assert_rate(column)

    def test_hansen_j_under_heteroskedasticity(self):
        rng, hansen, sargan = np.random.default_rng(2), [], []
        for _ in range(600):
            Z, (u, v) = rng.normal(size=(500, 3)), rng.normal(size=(2, 500))
            x = Z[:, 0] + v
            model = iv.Model.from_arrays(x + (u + v) * Z[:, 1], x, Z)
            hansen.append(model.hansen_j().pvalue)
            sargan.append(model.sargan().pvalue)
        assert_rate(hansen)
        assert np.mean(np.less(sargan, 0.05)) > 0.12  # so the design does need a robust test

    def test_many_instrument_overid(self):
        rng, pvalues = np.random.default_rng(3), []
        for _ in range(500):
            Z, (u, v) = rng.normal(size=(300, 30)), rng.normal(size=(2, 300))
            x = Z[:, 0] + v
            model = iv.Model.from_arrays(x + 0.5 * v + u * Z[:, 0], x, Z)
            pvalues.append([model.many_instrument_overid(partial=p).pvalue for p in (False, True)])
        for column in np.transpose(pvalues):
            assert_rate(column)

    def test_kleibergen_paap_when_the_rank_is_short(self):
        rng, pvalues = np.random.default_rng(4), []
        for _ in range(500):
            Z, V = rng.normal(size=(400, 3)), rng.normal(size=(400, 3))
            # Both regressors are well predicted, but by the same instrument.
            X = Z[:, :1] + V[:, :2] * np.sqrt(0.5 + Z[:, 1:2] ** 2)
            stage = iv.Model.from_arrays(V[:, 2], X, Z).first_stage()
            pvalues.append(stage.kleibergen_paap_lm.pvalue)
        assert_rate(pvalues)


def model_of_strength(k, F, n=300):
    """A model whose first-stage F is exactly `F`."""
    rng = np.random.default_rng(5)
    Z, (u, v) = rng.normal(size=(n, k)), rng.normal(size=(2, n))
    v -= linear.projection(np.column_stack([np.ones(n), Z])) @ v
    signal = Z.sum(axis=1) - Z.sum(axis=1).mean()
    x = v + signal * np.sqrt(F * k * (v @ v) / (n - k - 1) / (signal @ signal))
    return iv.Model.from_arrays(x + u + 0.5 * v, x, Z)


def advice(result):
    assert str(result).count("\nAdvice:") == len(result.advice)
    return " ".join(result.advice)


class TestSummary:
    @pytest.mark.parametrize("name", ["2sls", "liml", "hful", "ujive", "gmm"])
    @pytest.mark.parametrize("g", [1, 2])
    def test_strength_is_shown(self, data, name, g):
        model, slow = both(data, g)
        lines = str(model.fit(name)).splitlines()
        (line,) = (line for line in lines if line.startswith("First stage:"))
        numbers = [word.strip(",;()") for word in line.split() if "." in word]
        assert any(w == f"{slow.cragg_donald():.{len(w.partition('.')[2])}f}" for w in numbers)

    @pytest.mark.parametrize("k", [1, 4, 16])
    @pytest.mark.parametrize("name", ["liml", "hful"])
    def test_weak_instruments_call_for_a_confidence_set(self, k, name):
        edge = max(1 + 9 / np.sqrt(k), 25 / k)
        assert "confidence_set" in advice(model_of_strength(k, 0.99 * edge).fit(name))
        assert not advice(model_of_strength(k, 1.01 * edge).fit(name))

    @pytest.mark.parametrize(
        ("name", "cov", "advised"),
        [
            ("2sls", "robust", True),
            ("2sls", "hte", True),
            ("gmm", None, True),
            ("liml", "robust", True),
            ("liml", "classical", True),
            ("hful", "robust", True),
            ("liml", "bekker", False),
            ("fuller", "hhn", False),
            ("hful", "many", False),
            ("ujive", "hte", False),
        ],
    )
    def test_many_instruments(self, name, cov, advised):
        assert bool(advice(model_of_strength(16, 9.9).fit(name, cov=cov))) == advised
        # The bias of 2SLS and GMM still matters for a while.
        stronger = 30 if name in ("2sls", "gmm") else 10.1
        assert not advice(model_of_strength(16, stronger).fit(name, cov=cov))

    def test_two_instruments_are_not_many(self):
        assert not advice(model_of_strength(2, 13).fit("2sls"))
        assert advice(model_of_strength(3, 9).fit("2sls"))

    def test_ols_needs_no_instruments(self):
        assert not advice(model_of_strength(16, 1.1).fit("ols"))

    def test_summary_survives_pickling_without_the_rows(self):
        small, large = (model_of_strength(4, 2, n).fit("2sls") for n in (100, 1000))
        stored = pickle.dumps(large)  # before anything is printed
        assert len(stored) < len(pickle.dumps(small)) + 100
        assert str(pickle.loads(stored)) == str(large)

    def test_first_stage_names_its_statistics(self):
        text = str(iv.Model(FORMULA, datasets.synthetic()).first_stage()).lower()
        for name in ("x0", "partial r", "robust", "effective", "cragg", "kleibergen", "tilde"):
            assert name in text
