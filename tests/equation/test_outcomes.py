"""Another outcome on a model's space equals the model that is built afresh."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests.algebra.routes import ROUTES, take

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")

CLUSTER_OUT = iv.UJIVE(leave_out="cluster")
FORMULA = "{} ~ w + [x ~ C(judge)] | court"


def cases(n=600):
    """Judges within courts, under a shuffled index. Judge 0 has one case, of leverage one."""
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.normal(size=(n, 5)), columns=["w", "z", "u", "e", "f"])
    d["judge"] = np.append(0, rng.integers(1, 24, n - 1))
    d["court"], d["day"], d["t"] = d.judge // 6, rng.integers(150, size=n), np.arange(n)
    d["wt"], d["copies"] = rng.uniform(0.5, 2, n), rng.integers(1, 4, n)
    d["x"] = rng.normal(size=24)[d.judge] + d.z + d.u
    d["x2"] = rng.normal(size=24)[d.judge] + d.f
    d["y"], d["other"] = d.x + d.u + d.e, d.w - 2 * d.x + d.u + d.f
    return d.set_axis(rng.permutation(n) + 1000)


def assert_same(found, wanted):
    assert list(found.params.index) == list(wanted.params.index)
    assert (found.nobs, found.dropped_rows) == (wanted.nobs, wanted.dropped_rows)
    assert_allclose(found.params, wanted.params, rtol=1e-9, atol=1e-9 * wanted.std_errors.min())
    assert_allclose(found.std_errors, wanted.std_errors, rtol=1e-9)
    assert found.advice == wanted.advice


@pytest.mark.parametrize("route", ["small", *ROUTES])
@pytest.mark.parametrize(
    ("options", "estimators"),
    [
        ({}, ["2sls", "liml", "ujive", "hful", "gmm"]),
        ({"weights": "wt", "frequencies": "copies"}, ["fuller", "jive1"]),
        ({"clusters": "day"}, ["2sls", CLUSTER_OUT, iv.HFUL(leave_out="cluster")]),
        ({"hac": iv.HAC(3, time="t"), "drop_leverage_one": True}, ["2sls"]),
    ],
)
def test_it_equals_a_fresh_model_and_shares_the_space(route, options, estimators, monkeypatch):
    take(route, monkeypatch)
    d = cases()
    model, fresh = (iv.Model(FORMULA.format(y), d, **options) for y in ("y", "other"))
    wanted = [fresh.fit(each) for each in estimators]
    model.compare(estimators)
    monkeypatch.delattr("fastiv._algebra.space.space.Space._densely")
    monkeypatch.delattr("fastiv._algebra.clusters.blocks.ClusterBlocks._form")
    for each, result in zip(estimators, wanted, strict=True):
        assert_same(model.with_outcome(d.other).fit(each), result)


@pytest.mark.parametrize("formula", [FORMULA, "{} ~ w + [x ~ z + C(judge)]", "{} ~ 0 + w + x"])
@pytest.mark.parametrize(("scale", "origin"), [(1e-100, 0), (1e100, 0), (1, 1e5)])
@pytest.mark.parametrize("first", [1e-30, 1e30])
def test_the_scale_of_either_outcome_does_not_matter(formula, scale, origin, first):
    d = cases().assign(y=lambda d: first * (d.y + 1e4), other=lambda d: scale * d.other + origin)
    model, fresh = (iv.Model(formula.format(y), d) for y in ("y", "other"))
    name = "liml" if "[" in formula else "ols"
    assert_same(model.with_outcome(d.other).fit(name), fresh.fit(name))


def from_formula(d, y, x="x", **options):
    return iv.Model(f"{y} ~ bs(w, df=4) + C(court) + [{x} ~ z + C(judge)]", d, **options)


def from_arrays(d, y, x="x", **options):
    Z = pd.get_dummies(d.judge, dtype=float)
    return iv.Model.from_arrays(d[y], d[x], Z, d.w, absorb=d.court, clusters=d.day, **options)


@pytest.mark.parametrize("build", [from_formula, from_arrays])
@pytest.mark.parametrize("drops", [False, True])
@pytest.mark.parametrize("gappy", ["y", "other", "y other", "x", "x2", "w", "w y x other x2"])
def test_gaps_give_the_rows_of_a_fresh_model(build, gappy, drops):
    d = cases()
    for j, name in enumerate(gappy.split()):  # the first loses the base level of court
        d[name] = d[name].mask(d.court == 0 if j == 0 else d.t % 11 == j)
    model = pickle.loads(pickle.dumps(build(d, "y", drop_leverage_one=drops)))
    replaced = model.with_outcome(d.y, d.x2)
    for found, y, x in [
        (model.with_outcome(d.other), "other", "x"),
        (model.with_outcome(d.other).with_outcome(d.y), "y", "x"),
        (replaced, "y", "x2"),
        (replaced.with_outcome(d.other), "other", "x2"),
    ]:
        assert_same(found.fit("ujive"), build(d, y, x, drop_leverage_one=drops).fit("ujive"))


def test_only_other_rows_get_a_note():
    d = cases().assign(w=lambda d: d.w.mask(d.t < 9))
    model, said = iv.Model(FORMULA.format("y"), d), "factorised again"
    assert said not in str(model.with_outcome(d.other.mask(d.t < 5)).fit("2sls"))
    with pytest.warns(iv.DroppedRowsWarning, match=said):
        other = model.with_outcome(d.other.mask(d.t < 20))
    assert said in " ".join(str(other.fit("2sls")).split())


def test_a_lag_of_the_old_outcome_stays_that():
    d = cases()
    model = iv.Model("y ~ lag(y) + [x ~ z]", d)
    wanted = iv.Model("new ~ lag(y) + [x ~ z]", d.assign(new=d.other.mask(d.t == 7))).fit("2sls")
    assert_same(model.with_outcome(d.other.mask(d.t == 7).rename("y")).fit("2sls"), wanted)


def test_all_that_follows_a_fit_uses_the_new_variables():
    d = cases()[1:]
    found, fresh = from_formula(d, "y").with_outcome(d.other, d.x2), from_formula(d, "other", "x2")
    for figure in (
        lambda m: m.predict(m.fit("2sls"), d[:9].drop(columns="x")),
        lambda m: m.residuals(m.fit("liml")),
        lambda m: m.reduced_form().params,
        lambda m: m.first_stage().effective_f,
        lambda m: m.weak_test("wild_ar", 0).pvalue,
        lambda m: m.fit(iv.DonaldNewey(sets={"z": ["z"], "all": ["z", "C(judge)"]})).params["x2"],
    ):
        assert_allclose(figure(found), figure(fresh), rtol=1e-8, atol=1e-10)


class TestMatching:
    @pytest.mark.parametrize(
        "spell",
        [
            lambda y: y.sort_index(),
            lambda y: pd.concat([y, pd.Series([1.0], [5], name=y.name)]).to_frame(),
            pd.Series.to_numpy,
            pl.from_pandas,
            list,
        ],
    )
    def test_by_label_or_else_by_position(self, spell):
        d = cases()
        model, fresh = (iv.Model(FORMULA.format(y), d) for y in ("y", "other"))
        assert_same(model.with_outcome(spell(d.other)).fit("2sls"), fresh.fit("2sls"))

    def test_a_model_without_an_index_takes_a_series_in_order(self):
        d = cases()
        model, fresh = (
            iv.Model.from_arrays(*d[[y, "x", "z"]].to_numpy().T) for y in ("y", "other")
        )
        assert_same(model.with_outcome(d.other).fit("2sls"), fresh.fit("2sls"))
        gappy = iv.Model.from_arrays(*d[["other", "x", "z"]].mask(d.t < 5).to_numpy().T)
        assert_same(model.with_outcome(d.other.mask(d.t < 5)).fit("2sls"), gappy.fit("2sls"))

    @pytest.mark.parametrize(
        ("given", "said"),
        [
            (lambda d: "other", "keeps no data frame"),
            (lambda d: d.other.to_numpy()[1:], "lengths differ"),
            (lambda d: d.other.set_axis(d.index + 5000), "no label in common"),
            (lambda d: d.other.set_axis(d.judge), "labels repeat"),
            (lambda d: d[["y", "other"]], "one column"),
            (lambda d: d.other.replace(d.other.iloc[3], np.inf), "infinite"),
            (lambda d: d.other * 1e-170, "underflow"),
            (lambda d: d.other * 1e170, "overflow"),
            (lambda d: 1e9 * d.w + d.court, "exact linear function"),
            (lambda d: d.other * np.nan, "No rows are left"),
        ],
    )
    def test_errors(self, given, said):
        d = cases()
        with pytest.raises(iv.InputError, match=said):
            iv.Model(FORMULA.format("y"), d).with_outcome(given(d))

    def test_chunks_are_refused(self):
        d = cases()
        with pytest.raises(iv.InputError, match="Another outcome needs all the rows"):
            iv.Model.from_chunks("y ~ [x ~ z]", [d]).with_outcome(d.other)


@pytest.mark.parametrize("spell", [lambda d: d[::-1], pl.from_pandas, lambda d: dict(d.items())])
def test_many_outcomes(spell):
    d = cases()
    d = d.assign(a=d.e.mask(d.t < 30), b=d.f.mask(d.t < 30))
    names = ["a", "other", "b", "y"]
    model = iv.Model(FORMULA.format("y"), d)
    fits = model.fit_outcomes(spell(d[names]), "liml", cov="robust")
    assert list(fits) == names
    for name in names:
        assert_same(fits[name], iv.Model(FORMULA.format(name), d).fit("liml", cov="robust"))
    assert all(name in str(iv.table(fits)) for name in names)
    assert len(iv.plots.estimates(fits).get_yticklabels()) == 4


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_a_simulation_on_one_space_equals_its_single_fits(scale):
    d = cases()
    model = iv.Model("y ~ w + [x ~ z + C(court)]", d)

    def design(rng):
        return model.with_outcome(scale * (50 + d.x + rng.normal(size=len(d))))

    study = iv.simulate(design, ["liml", "hful"], reps=5, seed=0, truth=scale, n_jobs=1)
    for r, name in zip(range(5), ["liml", "hful"] * 3, strict=False):
        wanted = design(np.random.default_rng([0, r])).fit(name).params["x"]
        assert study.estimates[name].iloc[r] == pytest.approx(wanted, rel=1e-9, abs=0)
