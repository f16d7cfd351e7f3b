"""A result says when its interval should not be trusted, and names something that runs."""

import gc
import itertools
import pickle
import re
import warnings
import weakref

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from replication import advice_coverage, coverage, layouts
from tests import datasets
from tests.algebra.routes import take
from tests.support import FORMULA, naive_problem

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")

REMEDY = re.compile(r"model\.\w+\([^)]*\)|\b[A-Z]{4,}\([^)]*\)(?=[,.]| with)")


def frame(k, strength, n=600, seed=0, spread=0.0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.normal(size=(n, k))).add_prefix("z")
    u, v, other = rng.normal(size=(3, n))
    d["x"] = np.sqrt(strength / n) * d.sum(axis=1) + v
    d["x2"] = np.sqrt(strength / n) * (d.z0 - d.z1) * np.sqrt(k) + other
    d["y"] = d.x + 0.7 * v + 0.7 * u * np.abs((d.x - v) / (d.x - v).std()) ** spread
    return d.assign(row=d.index, few=d.index % 8, some=d.index % 50, across=d.index // 20)


def formula(k, regressors="x"):
    return f"y ~ [{regressors} ~ {' + '.join(f'z{j}' for j in range(k))}]"


def run_remedies(model, result):
    found = [call for text in result.advice for call in REMEDY.findall(text)]
    beta0 = [1.0] * result._description.n_endogenous
    for call in found:
        value = eval(call, {**vars(iv), "model": model, "beta0": beta0})
        value = model.fit(value) if isinstance(value, iv.Estimator) else value
        assert not np.isnan(getattr(value, "pvalue", 0.0)), call
    assert "ar_robust" not in str(result.advice)
    return found


BUILDS = {
    "rows": lambda f, d: iv.Model(f, d),
    "effects": lambda f, d: iv.Model(f + " | some + across", d, weights=1 + d.few),
    "few clusters": lambda f, d: iv.Model(f, d, clusters="few"),
    "clusters": lambda f, d: iv.Model(f, d, clusters="some"),
    "two ways": lambda f, d: iv.Model(f, d, clusters=["some", "across"]),
    "hac": lambda f, d: iv.Model(f, d, hac=iv.HAC(3)),
    "chunks": lambda f, d: iv.Model.from_chunks(f, [d[:300], d[300:]]),
    "clustered chunks": lambda f, d: iv.Model.from_chunks(f, [d[:300], d[300:]], clusters="some"),
}


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("regressors", ["x", "x + x2"])
def test_what_advice_names_runs_on_the_model(build, regressors):
    named = []
    for k, strength in itertools.product((3, 15, 60), (0.3, 2.5)):
        model = BUILDS[build](formula(k, regressors), frame(k, strength))
        result = model.fit("2sls")
        assert result.advice
        named += run_remedies(model, result)
    assert named


def test_judges_are_left_out_by_cluster_unless_they_are_the_clusters():
    model = iv.designs.ClusteredJudges()(np.random.default_rng(0))
    named = run_remedies(model, model.fit("2sls"))
    assert {"UJIVE(leave_out='cluster')", "model.confidence_set('leave_out_lm')"} <= set(named)
    d = frame(2, 1).assign(x=lambda d: d.x + 0.3 * np.cos(d.some))
    for controls in ("1", "z0 + z1", "C(across)"):
        nested = iv.Model(f"y ~ {controls} + [x ~ C(some)]", d, clusters="some")
        for result in map(nested.fit, ("2sls", "hful")):
            (advice,) = result.advice
            assert "no interval is reliable" in advice and "where cases were assigned" in advice
            assert "leave_out" not in str(result) and "assumes independent rows" in str(result)


@pytest.mark.parametrize("name", advice_coverage.LAYOUTS)
def test_what_advice_names_on_realistic_designs_neither_refuses_nor_doubts_itself(name):
    model = advice_coverage.LAYOUTS[name](np.random.default_rng(3))
    result = model.fit("2sls" if model.n_instruments else "ols")
    with warnings.catch_warnings(action="error"):
        for harmless in (iv.CollinearityWarning, iv.DroppedRowsWarning):
            warnings.simplefilter("ignore", harmless)
        named = run_remedies(model, result)
    assert named or all("no interval is reliable" in text for text in result.advice)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("cells of 3", "UJIVE(partial=True) with model.confidence_set('leave_out_lm')"),
        ("one has half", "no interval is reliable, since one cluster has 50%"),
        ("one has 30%, 5 instruments", "use model.confidence_set('leave_out_lm')."),
        ("5 clusters", "model.confidence_set('wild_ar', multipliers='webb')"),
        ("3 states treated", "In effect 3.4 of the 50 clusters determine 'x'"),
        ("3 states treated", "use model.confidence_set('wild_ar')."),
        ("3 states treated, OLS", "In effect 3.4 of the 50 clusters determine 'z'"),
        ("two-way, 50 x 10", "10 clusters are too few"),
        ("HAC, persistent", "correlated beyond 4 lags, and no interval is reliable"),
        ("HAC within units, persistent", "cluster by unit"),
        ("HAC, 60 periods", "use model.confidence_set('kj')"),
        ("50 equal clusters", None),
        ("12 states treated", None),
        ("two-way, 50 x 50", None),
        ("HAC", None),
        ("two regressors", None),
    ],
)
def test_the_advice_on_realistic_designs(name, said):
    model = advice_coverage.LAYOUTS[name](np.random.default_rng(0))
    advice = model.fit("2sls" if model.n_instruments else "ols").advice
    assert said in " ".join(advice) if said else not advice


@pytest.mark.parametrize(
    ("name", "estimator", "said"),
    [
        ("cells of 6, noisy", "hful", "can bias HFUL; use UJIVE"),
        ("cells of 6, noisy", "jive1", "can bias JIVE1; use UJIVE"),
        ("two-way, 8 instruments", "gmm", "use RCUE()"),
        ("two regressors", "fuller", "heteroskedastic"),
    ],
)
def test_advice_that_is_for_some_estimators_only(name, estimator, said):
    model = advice_coverage.LAYOUTS[name](np.random.default_rng(0))
    assert said in " ".join(model.fit(estimator).advice)
    assert said not in " ".join(model.fit("ujive").advice)


@pytest.mark.parametrize("name", ["one has half", "3 states treated", "HAC, persistent"])
def test_few_misses_are_silent_on_realistic_designs(name):
    rates, named, rejected = advice_coverage.measure(advice_coverage.LAYOUTS[name], 80, ["2SLS"])
    assert rates["misses 2SLS"] > 12 and rates["silent 2SLS"] <= 5
    assert len(named) and (rejected <= 0.1 * named[rejected.index]).all()


def test_a_first_stage_without_degrees_of_freedom_proves_no_strength():
    rng = np.random.default_rng(0)
    Z, (v, e) = rng.normal(size=(80, 77)), rng.normal(size=(2, 80))
    result = iv.Model.from_arrays(v + e, 5 * Z[:, 0] + v / 10, Z).fit("liml")
    assert "2 degrees of freedom" in result.advice[0]


def test_advice_is_the_same_whatever_was_fitted_before(monkeypatch):
    take("sparse", monkeypatch)
    monkeypatch.setattr(
        "fastiv._equation.equation.WIDE", 0
    )  # so that the first fit chooses the projection
    fresh, used = (layouts.cells(np.random.default_rng(0), 5, 12, 2, 0.1) for _ in range(2))
    used.fit("2sls")
    assert fresh.fit("gmm").advice == used.fit("gmm").advice != ()


def test_chunks_draw_the_same_advice_without_another_pass():
    d, passes = frame(2, 300).assign(few=lambda d: np.minimum(d.index // 3, 60)), []
    d["offer"] = d.z0 * (d.few < 4)

    def chunks():
        passes.append(None)
        return d[:250], d[250:]

    text = "y ~ [I(x + 9 * offer) ~ offer]"
    model = iv.Model.from_chunks(text, chunks, clusters="few", scratch=False)
    before = len(passes)
    (advice,) = model.fit("2sls").advice
    assert len(passes) == before + 1
    assert (
        advice.split(";")[0]
        == iv.Model(text, d, clusters="few").fit("2sls").advice[0].split(";")[0]
    )


def test_a_moment_model_with_few_clusters(data):
    Z = data[["z0", "z1"]].assign(one=1)
    model = iv.MomentModel.from_residual(
        lambda b: data.y - b[0] * data.x0 - b[1], Z, [0, 0], clusters=data.firm % 12
    )
    assert run_remedies(model, model.fit("cue")) == ["model.confidence_set('kj')"]


class TestRules:
    def test_strong_instruments_draw_none(self):
        model = iv.Model(formula(4), frame(4, 200))
        for name in ("ols", "2sls", "liml", "fuller", "hful", "ujive", "gmm", "rcue", "el"):
            assert model.fit(name).advice == ()

    @pytest.mark.parametrize("strength", [11, 14, 17, 22, 60])
    def test_bias_by_its_ratio_to_the_standard_error(self, strength):
        d = frame(6, strength)
        model = iv.Model(formula(6), d)
        slow = naive_problem(d.assign(x0=d.x), instruments=list(d.columns[:6]), controls=[])
        e = slow.M @ (slow.yt - slow.Xt[:, 0] * model.fit("fuller").params["x"])
        r, F = abs(np.corrcoef(slow.M @ slow.Xt[:, 0], e)[0, 1]), model.first_stage().cragg_donald
        is_biased = r * 5 / np.sqrt(6 * F) > 0.4 or F < 10
        assert ("biased" in str(model.fit("2sls").advice)) == is_biased == (strength < 15)

    @pytest.mark.parametrize("n", [600, 50_000])
    @pytest.mark.parametrize("spread", [0, 0.1, 0.15, 0.25, 1])
    @pytest.mark.parametrize("effects", ["", " | few"])
    def test_heteroskedasticity_by_its_ratio(self, n, spread, effects, route):
        d = frame(3, n / 4, n, spread=spread)
        model = iv.Model(formula(3) + effects, d)
        Z = d.iloc[:, :3] - d.iloc[:, :3].groupby(d.few * bool(effects)).transform("mean")
        f, e = Z @ np.linalg.lstsq(Z, d.x)[0], model.residuals(model.fit("fuller"))
        ratio = np.sqrt(np.mean(f**2 * e**2) / np.mean(f**2) / np.mean(e**2))
        assert ("heteroskedastic" in str(model.fit("liml").advice)) == (ratio > 1.15)
        assert "heteroskedastic" not in str(model.fit("liml", cov="robust").advice)

    def test_few_weak_instruments_and_few_clusters(self):
        model = iv.Model(formula(1), frame(2, 28))
        assert 10 < model.first_stage().cragg_donald < 25
        assert "too weak" in model.fit("2sls").advice[0]
        d = frame(2, 300)
        for count, expected in ((29, 1), (30, 0)):
            assert (
                len(iv.Model(formula(2), d, clusters=d.row % count).fit("2sls").advice) == expected
            )

    def test_relatives_of_liml_when_j_rejects(self):
        blp = datasets.load("blp")
        model = iv.Model(formula(10, "price").replace("~", "~ air + hpwt + mpd + space +", 1), blp)
        for name in ("liml", "fuller", "hful", "cue", "rcue", "el", "2sls", "ujive", "gmm"):
            is_said = "sensitive" in str(model.fit(name).advice)
            assert is_said == (name not in ("2sls", "ujive", "gmm"))

    @pytest.mark.parametrize("cell", ["F15", "lin-32-5", "cl20-32-5"])
    def test_few_misses_are_silent(self, cell):
        fits = {name: coverage.FITS[name] for name in ("2SLS", "Fuller")}
        rates, _ = coverage.measure(coverage.CELLS[cell], 150, fits, [])
        assert rates.covers.min() < 92 and rates.silent.max() <= 8


def test_only_a_direct_call_for_an_interval_warns():
    model = iv.Model(formula(15), frame(15, 0.3))
    with warnings.catch_warnings(action="error"):
        result = model.fit("2sls")
        texts = str(result), str(model.compare(["2sls", "hful"])), result.tidy()
    assert all("Advice: the instruments are too weak" in text for text in texts[:2])
    with pytest.warns(iv.WeakInstrumentsWarning) as caught:
        result.conf_int()
    assert tuple(str(each.message) for each in caught) == result.advice


def test_advice_needs_no_rows():
    model = iv.Model(formula(3), frame(3, 200, spread=1))
    result, problem = model.fit("liml"), weakref.ref(model._equation)
    del model
    gc.collect()
    assert problem() is None
    assert pickle.loads(pickle.dumps(result)).advice == result.advice != ()


class TestFirstStageFigure:
    @pytest.mark.parametrize(
        "options", [{"clusters": "firm"}, {"clusters": ["firm", "period"]}, {"hac": iv.HAC(3)}]
    )
    def test_it_allows_for_dependence(self, data, options):
        one, two = (iv.Model(f, data, **options) for f in (FORMULA, "y ~ [x0 + x1 ~ z0 + z1]"))
        for model, shown in (
            (one, f"Effective F = {one.first_stage().effective_f:.4g}"),
            (two, f"Kleibergen-Paap F = {two.first_stage().kleibergen_paap:.4g}"),
        ):
            summary = model.fit("liml").summary()
            for text in (str(summary), summary.to_latex(), str(model.compare(["2sls", "hful"]))):
                assert shown in text and "Cragg" not in text
        result = one.fit("2sls")
        assert result.__maketables_stat__("first_stage_f") == one.first_stage().effective_f
        key = result.__maketables_default_stat_keys__[-1]
        assert result.__maketables_stat_labels__[key] == "Effective F"

    def test_the_critical_value(self):
        model = iv.Model("dc ~ [rrf ~ z1 + z2 + z3 + z4]", datasets.load("yogo_usa"), hac=iv.HAC(6))
        assert model.first_stage().effective_f_critical == pytest.approx(18.20, abs=0.005)
        single = iv.Model(formula(1), frame(2, 12)).first_stage()
        assert single.effective_f_critical == pytest.approx(23.1, abs=0.01)  # as published


class TestComparison:
    def test_an_estimator_that_fails_leaves_an_empty_row(self, data):
        model = iv.Model(FORMULA, data, clusters=data.firm % 5)
        with pytest.warns(iv.FailedFitWarning, match="rcue.*more clusters"):
            table = model.compare(["2sls", "rcue", "liml"])
        assert list(table) == ["2sls", "liml"] and list(table.failures) == ["rcue"]
        assert list(table.params) == ["2sls", "rcue", "liml"] and table.params.rcue.isna().all()
        assert table.tidy().loc["rcue"].isna().all(axis=None)
        assert_allclose(table.std_errors.liml, model.fit("liml").std_errors)
        assert "\nrcue\n" in str(table) and "rcue could not be fitted" in table.summary().to_html()
        with pytest.raises(iv.IdentificationError, match="more clusters"):
            model.compare(["rcue", "gmm"])

    def test_rows_and_instruments_are_shown_where_they_differ(self, data):
        model = iv.Model(FORMULA.replace("z3", "z3 + alone"), data.assign(alone=data.index == 0))
        assert "instruments" not in model.compare(["2sls", "hful"]).summary().header
        rows = model.compare(["2sls", "ujive"]).summary().rows
        assert [row[-2:] for row in rows] == [["157", "5"], ["156", "4"]]


@pytest.mark.parametrize("name", ["HLIM", "HFUL"])
def test_many_controls_for_the_rows(name):
    d = frame(40, 5)
    parts = d.y, d.x, d.iloc[:, :5]
    with pytest.warns(iv.ManyControlsWarning, match="partial=True"):
        iv.Model.from_arrays(*parts, d.iloc[:, 5:35]).fit(name)
    with warnings.catch_warnings(action="error"):
        iv.Model.from_arrays(*parts, d.iloc[:, 5:34]).fit(name)
        iv.Model.from_arrays(*parts, d.iloc[:, 5:40]).fit(getattr(iv, name)(partial=True))
