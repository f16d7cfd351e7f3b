"""An endogenous regressor that the instruments reproduce is in effect exogenous."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests import cases as support
from tests.naive import clusters, diagnostics
from tests.support import METHODS, assert_estimates, assert_matches_definition, naive_problem

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")

DATA = support.DATA.assign(x1=lambda d: d.z4 - 2 * d.z5 + d.w0 + 3)
INSTRUMENTS = ("z0", "z1", "z2", "z4", "z5")
WRITTEN = "y ~ w0 + [x1 + x0 ~ z0 + z1 + z2 + z4 + z5]"
MOVED = "y ~ w0 + x1 + [x0 ~ z0 + z1 + z2 + z4]"
SETTINGS = {
    "plain": ("", {}),
    "clusters": ("", {"clusters": "firm", "weights": "wt"}),
    "frequencies": ("", {"frequencies": DATA.q + 1}),
    "hac": ("", {"hac": iv.HAC(2)}),
    "effects": (" | f + q", {}),
}
LIKELIHOODS = ["EL", "ET", "GEL", "RGEL"]
ALIKE = [
    *["OLS", "TSLS", "KClass", "Nagar", "MBTSLS", "LIML", "Fuller"],
    *["GMM", "CUE", "RCUE", "RCUE2", *LIKELIHOODS],
]
FULL_JACKKNIVES = ["JIVE1", "JIVE2", "HLIM", "HFUL"]
SLOW = naive_problem(DATA, ("x1", "x0"), INSTRUMENTS, ["w0"])


@functools.cache
def models(setting):
    if setting == "chunks":
        return iv.Model.from_chunks(WRITTEN, lambda: (DATA[:60], DATA[60:])), models("plain")[1]
    effects, options = SETTINGS[setting]
    return tuple(iv.Model(formula + effects, DATA, **options) for formula in (WRITTEN, MOVED))


def assert_same(result, expected, tol=1e-8):
    names = result.params.index
    assert_estimates(result, expected.params[names], expected.cov.loc[names, names], tol)
    assert_allclose(result.j_stat.statistic, expected.j_stat.statistic, rtol=tol)


def shared_statistics(model):
    stage = model.first_stage()
    tests = [stage.kleibergen_paap_lm, model.sargan(), model.hansen_j(), model.wu_hausman()]
    figures = [figure for test in tests for figure in (test.statistic, test.pvalue)]
    return [stage.cragg_donald, stage.kleibergen_paap, *figures]


@pytest.mark.parametrize("setting", SETTINGS)
def test_estimates_equal_those_with_a_control(setting):
    written, moved = models(setting)
    for name in ALIKE + FULL_JACKKNIVES * (setting != "effects"):
        estimator = support.ESTIMATORS[name]
        if setting == "frequencies" and name in LIKELIHOODS:
            continue
        for cov in estimator._covariances if setting == "plain" else [None]:
            assert_same(written.fit(estimator, cov=cov), moved.fit(estimator, cov=cov))


@pytest.mark.parametrize("setting", [*SETTINGS, "chunks"])
def test_statistics_equal_those_with_a_control(setting):
    written, moved = models(setting)
    assert_allclose(shared_statistics(written), shared_statistics(moved), rtol=1e-8)
    stage = written.first_stage()
    assert stage.f["x1"] == stage.robust_f["x1"] == np.inf
    assert_allclose(stage.partial_r2["x1"], 1)
    assert np.isfinite([stage.f["x0"], stage.robust_f["x0"]]).all()


def test_the_summary_has_the_strength_of_the_other_regressor():
    written, moved = models("clusters")
    name, figure = written.fit("2sls")._strength_figure
    assert name == "Kleibergen-Paap F"
    assert_allclose(figure, moved.first_stage().robust_f["x0"])


@pytest.mark.parametrize("method", [m for m in METHODS if m.jackknife], ids=str)
def test_jackknives_follow_their_definitions(method):
    assert_matches_definition(models("plain")[0], SLOW, method)


@pytest.mark.parametrize("name", ["Averaged", "CEL", "CEEL", "DIN"])
def test_other_estimators_follow_their_definitions(name, monkeypatch):
    monkeypatch.setattr(support, "DATA", DATA)
    case = support.Case(endog=("x0", "x1"), instruments=("z0", "z4", "z5"))
    support.assert_right(name, case, case.model.fit(support.ESTIMATORS[name]))


def test_leaving_out_clusters():
    model = iv.Model(WRITTEN, DATA, clusters="firm")
    y, X, Z = (DATA[names].to_numpy() for names in ("y", ["x1", "x0"], list(INSTRUMENTS)))
    slow = clusters.Clustered(y, X, Z, np.column_stack([np.ones(len(y)), DATA.w0]), DATA.firm)
    for name in ("ujive", "jive1", "hful"):
        result = model.fit(getattr(iv, name.upper())(leave_out="cluster"), cov="many")
        assert_estimates(result, *slow.fit(name, "many")[:2], 1e-8, first=2)
    test = model.weak_test("leave_out_lm", [0, 0.7])
    assert_allclose([test.statistic, test.pvalue], slow.lm([0, 0.7]))


@pytest.mark.parametrize("name", ["ar", "ar_robust", "lm", "jackknife_ar"])
def test_weak_tests_follow_their_definitions(name):
    found = models("plain")[0].weak_test(name, [0.1, 0.7])
    expected = getattr(diagnostics.Diagnostics(SLOW), name)([0.1, 0.7])
    assert_allclose([found.statistic, found.pvalue], [expected.statistic, expected.pvalue])


def test_it_is_a_note_and_not_a_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = iv.Model(WRITTEN, DATA)
        result = model.fit("2sls")
    for notes in (result.notes, model.first_stage().notes):
        assert sum("exogenous" in note and "'x1'" in note for note in notes) == 1
    assert not models("plain")[1].fit("2sls").notes


def test_many_sparse_instruments():
    rng = np.random.default_rng(0)
    judge, e = rng.permutation(np.arange(4200) % 700), rng.normal(size=4200)
    d = pd.DataFrame({"judge": judge, "x1": rng.normal(size=700)[judge]})
    d["x0"] = rng.normal(size=700)[judge] + e + rng.normal(size=4200)
    d["y"] = d.x0 + d.x1 + e
    written = iv.Model("y ~ [x0 + x1 ~ C(judge)]", d)
    moved = iv.Model("y ~ x1 + [x0 ~ C(judge)]", d)
    assert not written._equation.has_basis
    for name in ("mbtsls", "liml", "hful"):
        assert_same(written.fit(name), moved.fit(name))
    assert_allclose(written.wu_hausman().statistic, moved.wu_hausman().statistic)
    assert_allclose(written.first_stage().cragg_donald, moved.first_stage().cragg_donald)


def test_a_regressor_that_was_rounded_to_single_precision():
    model = iv.Model(WRITTEN, DATA.astype({"x1": "float32"}))
    assert_allclose(shared_statistics(model), shared_statistics(models("plain")[1]), rtol=1e-4)


def test_refusals():
    with pytest.raises(iv.IdentificationError, match=r"exact.*'x1', 'x0'"):
        iv.Model(WRITTEN, DATA.assign(x0=DATA.z0 - DATA.z1))
    with pytest.raises(iv.IdentificationError, match="'x0' is constant, or collinear"):
        iv.Model(WRITTEN, DATA.assign(x0=2 * DATA.x1))
    with pytest.raises(iv.IdentificationError, match="no error term"):
        iv.Model(WRITTEN, DATA.assign(y=DATA.x0 + DATA.x1))
