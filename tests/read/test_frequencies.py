"""Frequencies give the result of repeated rows, or a refusal."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests import datasets
from tests.algebra.routes import take
from tests.support import FORMULA, METHODS, assert_same_fit, assert_same_model

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")

MIXED = "y ~ scale(w0) + C(f) + [x0 ~ z0 + bs(z1, df=4) + C(q)]"
MOMENTS = [iv.GMM(), iv.GMM(center=True), iv.CUE(), iv.CUE(center=True), iv.RCUE(), iv.RCUE2()]
AVERAGED = [iv.Averaged(solver="compiled"), iv.Averaged("2sls", "DN"), iv.DonaldNewey()]


def counted():
    """With rows that do not occur, a gap, a singleton, and a level that has only copies."""
    d = datasets.synthetic().assign(count=lambda d: d.index % 5)
    d.loc[[1, 2], "q"], d.loc[3, "y"] = [8, 9], np.nan
    return d


def both(formula=MIXED, d=None, **options):
    d = counted() if d is None else d
    repeated = iv.Model(formula, d.loc[d.index.repeat(d["count"])], **options)
    return iv.Model(formula, d, frequencies="count", **options), repeated


@pytest.mark.parametrize("route", ["small", "sparse", "direct"])
@pytest.mark.parametrize("effects", ["", " | period"])
def test_closed_forms_with_every_covariance(route, effects, monkeypatch):
    take(route, monkeypatch)
    model, repeated = both(MIXED + effects, weights="wt" if effects else None)
    assert_same_model(model, repeated, 1e-8)
    assert model.fit("ujive").dropped_rows == repeated.fit("ujive").dropped_rows
    assert str(model.fit("liml")) == str(repeated.fit("liml"))


@pytest.mark.parametrize("clusters", [None, "firm"])
@pytest.mark.parametrize("precompute", [0, 2**21])
def test_moment_and_averaging_estimators(clusters, precompute, monkeypatch):
    monkeypatch.setattr("fastiv._estimators.moments.linear.PRECOMPUTE", precompute)
    model, repeated = both(FORMULA, clusters=clusters)
    for estimator in MOMENTS + AVERAGED:
        found, expected = model.fit(estimator), repeated.fit(estimator)
        assert_same_fit(found, expected, 1e-6, label=str(estimator))
        assert_allclose(found.j_stat.statistic, expected.j_stat.statistic, rtol=1e-6)


def test_clusters_that_are_left_out():
    model, repeated = both(clusters="firm")
    for kind in (iv.JIVE1, iv.HFUL, iv.UJIVE):
        assert_same_fit(*(each.fit(kind(leave_out="cluster")) for each in (model, repeated)), 1e-8)


@pytest.mark.parametrize("clusters", [None, "firm"])
def test_diagnostics_and_sets(clusters):
    d = counted().assign(q=lambda d: d.q % 4)
    model, repeated = both(d=d, clusters=clusters)
    assert str(model.first_stage()) == str(repeated.first_stage())
    for name in ("sargan", "hansen_j", "many_instrument_overid", "wu_hausman"):
        assert_allclose(*(getattr(each, name)().statistic for each in (model, repeated)))
    names = ["ar", "ar_robust", "lm", "clr", "jackknife_ar", "kj", "s"]
    for name in names + ["leave_out_lm", "leave_out_ar", "wild_ar", "wild_t"] * bool(clusters):
        found, expected = (each.weak_test(name, 0.7) for each in (model, repeated))
        assert_allclose(
            [found.statistic, found.pvalue], [expected.statistic, expected.pvalue], 1e-7
        )
    for ask in (lambda m: m.residuals(m.fit("2sls")), lambda m: m.leniency("ujive")):
        assert_allclose(ask(model), ask(repeated).groupby(level=0).first(), atol=1e-9)


def test_chunks_and_arrays():
    d = counted()
    chunked = iv.Model.from_chunks(MIXED, [d[:60], d[60:]], frequencies="count")
    assert_same_model(chunked, both()[1], 1e-8, methods=METHODS[1::3])
    arrays = iv.Model.from_arrays(d.y, d.x0, d[["z0", "z1"]], frequencies=d["count"])
    assert_same_fit(arrays.fit("hful"), both("y ~ [x0 ~ z0 + z1]")[1].fit("hful"))


def test_rows_are_not_repeated(data):
    model = iv.Model(FORMULA, data.assign(count=10**10), frequencies="count")
    plain = iv.Model(FORMULA, data).fit("2sls", small=False)
    assert model.nobs == 10**10 * len(data)
    for name in ("2sls", "jive1", "ujive"):  # one copy in so many hardly matters
        result = model.fit(name, cov="robust", small=False)
        assert_allclose(result.params["x0"], plain.params["x0"], rtol=1e-7)
        assert_allclose(result.std_errors["x0"] * 1e5, plain.std_errors["x0"], rtol=1e-6)


def test_what_treats_each_copy_by_itself_is_refused():
    model = both("y ~ [x0 ~ z0 + z1]")[0]
    for action in (
        *(lambda name=name: model.fit(name) for name in ("el", "et", "rgel", "cel", "ceel", "din")),
        *(lambda name=name: model.weak_test(name, 0) for name in ("wild_ar", "leave_out_lm")),
        lambda: model.bias(model.fit("gmm")),
        lambda: model.implied_probabilities(model.fit("gmm")),
        lambda: iv.designs.Calibrated(model),
    ):
        with pytest.raises(iv.InputError, match="frequencies"):
            action()


@pytest.mark.parametrize(
    ("count", "options", "said"),
    [(1.5, {}, "'count'.*whole"), (-1, {}, "negative"), (2, {"hac": iv.HAC(2)}, "order in time")],
)
def test_bad_frequencies(data, count, options, said):
    with pytest.raises(iv.InputError, match=said):
        iv.Model(FORMULA, data.assign(count=count), frequencies="count", **options)
