"""Leaving out a cluster: against the definitions, outside values and the row estimators."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import fastiv as iv
from fastiv._inference.leave_out import leave_out
from tests import datasets
from tests.algebra.routes import take
from tests.naive.clusters import Clustered, projection
from tests.support import FORMULA, assert_estimates, assert_same_fit, estimator

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")

NAMES = ["jive1", "jive2", "hlim", "hful", "ujive"]
TESTS = ["leave_out_lm", "leave_out_ar"]
UJIVE = iv.UJIVE(leave_out="cluster")


def by_cluster(name):
    return estimator(name, leave_out="cluster")


def sample(seed=0, n=260):
    """Clusters `c` of very unequal sizes, and `big` ones with far more rows than columns."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.normal(size=(n, 6)), columns=["z0", "z1", "z2", "w", "u", "v"])
    d["c"] = np.minimum(rng.geometric(0.05, n), 44)
    d["big"], d["t"], d["judge"] = (rng.integers(count, size=n) for count in (5, 3, 9))
    d["sub"], d["wt"] = 2 * d.c + (d.u > 0), rng.uniform(0.3, 3, n)
    d["taken"] = d.c % 8  # a judge who takes whole clusters
    d["partly"] = d.judge.where(d.c > 3, 20 + 2 * d.c + d.judge % 2)  # some sit in one cluster
    d["pair"] = d.judge.where(d.big > 0, 30 + d.judge % 3)
    d.loc[0, "partly"], shock = 99, rng.normal(size=45)[d.c]
    d["x"] = d.z0 + np.cos(d.judge) + np.sin(d.taken) + shock + d.u
    d["x2"] = d.z1 - d.z2 + np.sin(d.judge) + d.v
    return d.assign(y=3 + d.x + d.w + shock + d.u * d.z0 + rng.normal(size=n))


# Endogenous regressors, instruments, controls, effects, clusters.
MODELS = {
    "dense": ("x", "z0 z1 z2", "w", "", "c"),
    "two regressors": ("x x2", "z0 z1 z2 judge", "w t", "", "c"),
    "whole clusters": ("x", "taken", "", "t", "c"),
    "nested effects": ("x", "judge z0", "w", "c", "c"),
    "finer effects": ("x", "judge z0", "", "sub t", "c"),
    "nested dummies": ("x", "judge", "w c", "", "c"),
    "crossing effects": ("x", "judge", "w", "t big", "c"),
    "nested instruments": ("x", "partly z0", "w", "", "c"),
    "nested instruments, effects": ("x x2", "partly z1", "w t", "c", "c"),
    "large clusters": ("x", "z0 z1 z2", "w", "", "big"),
    "large with effects": ("x", "judge", "", "big t", "big"),
    "large with nested instruments": ("x", "pair z0", "w", "t", "big"),
    "rows": ("x", "judge z0", "w", "t", None),
}


def parts_of(name, d):
    """The formula, its columns X, Z and W, and the name of the clusters."""
    X, Z, W, effects = (part.split() for part in MODELS[name][:4])
    clusters = MODELS[name][4]

    def terms(names):
        return " + ".join(f"C({n})" if d[n].dtype.kind == "i" else n for n in names)

    def columns(names):
        parts = [pd.get_dummies(d[n]) if d[n].dtype.kind == "i" else d[n] for n in names]
        return np.column_stack([np.ones(len(d)), *parts])

    formula = f"y ~ {terms(W) or 1} + [{terms(X)} ~ {terms(Z)}]"
    formula += f" | {' + '.join(effects)}" if effects else ""
    return formula, d[X], columns(Z), columns(W + effects), clusters


def both(name, weights=None):
    """The model, and its slow version."""
    d = sample()
    formula, X, Z, W, clusters = parts_of(name, d)
    slow = Clustered(d.y, X, Z, W, d[clusters] if clusters else d.index, weights and d[weights])
    for effect in MODELS[name][3].split() if clusters else []:
        if d.groupby(effect)[clusters].nunique().max() == 1:
            slow.nested += d[effect][slow.kept].nunique() - 1
    return iv.Model(formula, d, clusters=clusters, weights=weights), slow


@pytest.mark.parametrize(
    ("route", "weights"),
    [("small", None), ("sparse", None), ("sparse", "wt"), ("direct", "wt"), ("iterative", None)],
)
@pytest.mark.parametrize("name", MODELS)
def test_against_the_definitions(name, weights, route, monkeypatch):
    take(route, monkeypatch)
    if weights:  # several stacks and slabs, no table of clusters, and a core with its own metric
        monkeypatch.setattr("fastiv._algebra.clusters.blocks.STACK", 3000)
        monkeypatch.setattr("fastiv._algebra.clusters.pairs.SLAB", 2000)
        monkeypatch.setattr("fastiv._algebra.clusters.pairs.MOST_FOR_TABLE", 0)
        monkeypatch.setattr("fastiv._algebra.solvers.sparse_cholesky._SPARSE_CORE", 0)
        monkeypatch.setattr("fastiv._algebra.clusters.basis.MOST_COPIED", 0)
    model, slow = both(name, weights)
    b0 = np.array([0.8, 0.1])[: slow.g]
    for test, expected in zip(TESTS, (slow.lm(b0), slow.ar(b0)), strict=True):
        found = model.weak_test(test, b0)
        assert_allclose((found.statistic, found.pvalue), expected, rtol=1e-8)
    strength = slow.z(slow.Xt[:, 0]) if slow.g == 1 else np.nan
    assert_allclose(model.first_stage().leave_out_f, strength, rtol=1e-8)
    shared = leave_out(model._equation)
    squares = np.sum(slow.table(slow.G, slow.A @ slow.Xt[:, 0], slow.A @ slow.Xt[:, :1]) ** 2)
    assert squares <= shared.squares_bound(0) * shared.equation.form.scale[0, 0] ** 4
    for each in NAMES if MODELS[name][4] else []:
        covs = ["many", "cluster", *["hte"] * (each == "ujive")]
        for cov, small in itertools.product(covs, (True, False)):
            result = model.fit(by_cluster(each), cov=cov, small=small)
            b, covariance, F = slow.fit(each, cov, small)
            assert_estimates(result, b, covariance, 1e-8, first=slow.g, label=f"{each} {cov}")
        details = result.details
        assert (result.nobs, details.clusters, details.instruments_lost) == (
            slow.n,
            slow.C,
            slow.lost,
        )
        assert details.shift == pytest.approx(slow.shift, abs=1e-9)
        leniency = pd.DataFrame(model.leniency(by_cluster(each)))
        assert_allclose(leniency, F / slow.root[:, None], atol=1e-8)
        assert list(leniency.index) == list(np.flatnonzero(slow.kept))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "formula", ["y ~ w0 + C(f) + [x0 + x1 ~ z0 + z1 + C(q)]", f"{FORMULA} | f"]
)
def test_one_row_in_each_cluster_gives_the_row_estimator(data, name, formula):
    data.loc[3, ["q", "f"]] = 9
    rows = iv.Model(formula, data, weights="wt", drop_leverage_one=True)
    clustered = iv.Model(formula, data, weights="wt", clusters=data.index.to_numpy())
    for cov in ["many", *["hte"] * (name == "ujive")]:
        expected = rows.fit(estimator(name, partial=True), cov=cov, small=False)
        assert_same_fit(clustered.fit(by_cluster(name), cov=cov, small=False), expected)


@pytest.mark.parametrize("name", NAMES)
def test_units_row_order_rotations_and_storage_change_nothing(name, route):
    d, rng = sample(), np.random.default_rng(1)
    A = np.column_stack([d.y, d.x, np.ones(len(d)), d.w, d.z0, np.eye(9)[d.judge][:, 1:]])

    def fit(A, clusters, storage=np.asarray):
        parts = A[:, 0], A[:, 1], storage(A[:, 4:]), A[:, 2:4]
        return iv.Model.from_arrays(*parts, intercept=False, clusters=clusters).fit(
            by_cluster(name)
        )

    expected, order, rotated = fit(A, d.c.to_numpy()), rng.permutation(len(d)), A.copy()
    for rows in d.groupby("c").indices.values():
        rotated[rows] = np.linalg.qr(rng.normal(size=(len(rows),) * 2))[0] @ A[rows]
    assert_same_fit(fit(rotated, d.c.to_numpy()), expected)
    assert_same_fit(fit(A[order], d.c.to_numpy()[order], sparse.csr_array), expected)
    A[:, :2] = 1e4 * A[:, :2] + 5e4
    assert_same_fit(fit(A, d.c.to_numpy()), expected, first=1)


def test_controls_are_least_squares_beside_nested_instruments():
    d = sample()
    model, slow = both("nested instruments")
    result = model.fit(UJIVE)
    d = d[slow.kept]
    fit = np.polyfit(d.w, d.y - result.params["x"] * d.x, 1)
    assert_allclose(result.params[["w", "Intercept"]], fit)
    assert_allclose(model.residuals(result), d.y - result.params["x"] * d.x - np.polyval(fit, d.w))


def fixed_design(name):
    """Two further designs with published values: effects nested in few or in many clusters."""
    if name == "panel":
        c, t = np.divmod(np.arange(2000), 10)
        j = (12 * (c / 200) ** 1.25).astype(int)
        labels, s, r = 10 * j + t, np.cos(10 * j + t) + (t - 4.5) * np.cos(j) / 3, 0.08
        effects, cell, scale = [c, t], 2 * c + (t >= 5), 0.5 + j / 12
    else:
        c = np.repeat(np.arange(12), 60 + 20 * np.arange(12))
        labels = j = np.arange(len(c)) % 31
        s, r, effects, cell, scale = np.cos(j), 0.1, [c], 31 * c + j, 0.5 + j / 31
    s = s - projection(np.hstack([np.eye(each.max() + 1)[each] for each in effects])) @ s
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, cell.max() + 1))[:, cell]
    u, w = rng.normal(size=(2, len(c)))
    x = s * np.sqrt(r / np.mean(s**2)) + (a + u) / np.sqrt(2)
    y = scale * (0.8 * a + 0.6 * b + 0.3 * u + np.sqrt(0.91) * w) / np.sqrt(2)
    Z = sparse.csr_array(np.eye(labels.max() + 1)[labels])
    return iv.Model.from_arrays(y, x, Z, absorb=effects, clusters=c)


# JIVE1, HFUL and UJIVE with their errors; UJIVE's many; AR, LM and strength; the two sets.
EXACT = {
    "courts": "0.197672 0.099523 0.010789 0.146069 0.118563 0.133949 0.125209 "
    "1.925961 0.712472 6.343144 -0.221214 0.324931",
    "panel": "0.121242 0.103305 0.156172 0.077739 0.120517 0.122981 0.103596 "
    "-0.820317 1.112143 11.418505 -0.505380 0.553132 -0.128931 0.299654",
    "states": "-0.288683 0.242880 -0.183395 0.163634 -0.288683 0.352624 0.242880 "
    "-0.633886 1.804937 4.304652 -1.699872 0.335314 -1.561852 0.147558",
}


@pytest.mark.parametrize("name", EXACT)
def test_values_from_an_independent_implementation(name):
    courts = iv.designs.ClusteredJudges(crossing=True)
    model = courts(np.random.default_rng(0)) if name == "courts" else fixed_design(name)
    fits = [model.fit(by_cluster(each)).tidy().iloc[0, :2] for each in ("jive1", "hful", "ujive")]
    found = [*np.ravel(fits), model.fit(UJIVE, cov="many").std_errors.iloc[0]]
    found += [model.weak_test(test, 0).statistic for test in TESTS[::-1]]
    found += [model.first_stage().leave_out_f]
    found += [end for test in TESTS[::-1] for end in np.ravel(model.confidence_set(test).intervals)]
    assert_allclose(found, np.array(EXACT[name].split(), dtype=float), atol=1e-6)


def test_bail_in_philadelphia():
    formula = "guilt ~ black + white + [jail3 ~ C(judge_pre)] | bailDate"
    model = iv.Model(formula, datasets.load("stevenson"), clusters="bailDate")
    result = model.fit(by_cluster("jive1"), cov="cluster", small=False)
    assert_allclose(result.tidy().iloc[0, :2], [0.174213, 0.095904], atol=1e-6)


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize("level", [0.3, 0.95, 0.9999])
@pytest.mark.parametrize("name", ["whole clusters", "nested instruments", "large clusters", "rows"])
def test_a_set_is_where_its_test_accepts(name, level, test):
    model = both(name)[0]
    found = model.confidence_set(test, level)
    for end in filter(np.isfinite, np.ravel(found.intervals)):
        assert model.weak_test(test, end).pvalue == pytest.approx(1 - level, rel=1e-6)
    for b0 in np.tan(np.linspace(-1.55, 1.55, 60)):
        assert (b0 in found) == (model.weak_test(test, b0).pvalue >= 1 - level)


def test_defaults_and_the_law_of_the_t_statistic():
    model, slow = both("nested effects")
    for name in NAMES:
        result = model.fit(by_cluster(name))
        assert (result.cov_type, result.small) == ("hte" if name == "ujive" else "many", True)
        assert_allclose(result.pvalues, 2 * stats.t.sf(result.tstats.abs(), slow.C - 1))


def test_simulate_gives_the_numbers_of_fit():
    design = iv.designs.ClusteredJudges(clusters=60, judges=8)
    study = iv.simulate(design, {"ujive": UJIVE, "hful": by_cluster("hful")}, reps=2, seed=3)
    for name in ("ujive", "hful"):
        result = design(np.random.default_rng([3, 1])).fit(by_cluster(name))
        found = study.estimates[name][1], study.std_errors[name][1]
        assert_allclose(found, result.tidy().iloc[0, :2])


@pytest.mark.parametrize("weights", [None, "wt"])
def test_the_leniency_of_a_row_estimator_is_its_instrument(weights):
    d = sample().set_axis([f"case {j}" for j in range(260)])
    model = iv.Model("y ~ w + [x ~ C(judge)] | t", d, weights=weights)
    for name in NAMES:
        again = iv.Model("y ~ w + [x ~ z] | t", d.assign(z=model.leniency(name)), weights=weights)
        assert again.fit("2sls").params["x"] == pytest.approx(model.fit(name).params["x"])
    others = (d.x.groupby(d.judge).transform("sum") - d.x) / (
        d.x.groupby(d.judge).transform(len) - 1
    )
    assert_allclose(iv.Model("y ~ 0 + [x ~ C(judge)]", d).leniency("jive1"), others)


class TestWhatIsSaid:
    def said(self, action):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            action()
        return [(each.category, str(each.message)) for each in caught]

    def test_a_sound_fit_is_silent_and_the_row_version_names_it(self):
        model = iv.designs.ClusteredJudges()(np.random.default_rng(0))
        for name in NAMES:
            assert not self.said(lambda name=name: model.fit(by_cluster(name)))
            ((kind, text),) = self.said(lambda name=name: model.fit(name))
            assert kind is iv.DependenceWarning and "leave_out='cluster'" in text
        assert "Advice" not in str(model.fit(UJIVE))

    @pytest.mark.parametrize("strength", [0.02, 0.08, 0.12, 0.2, 1, 30])
    def test_weak_instruments_are_sent_to_the_score_set(self, strength):
        model = iv.designs.ClusteredJudges(strength)(np.random.default_rng(0))
        is_advised = "confidence_set('leave_out_lm')" in str(model.fit(by_cluster("hful")))
        assert is_advised == (model.first_stage().leave_out_f < 4.14)

    def test_crossing_controls(self):
        model = iv.designs.ClusteredJudges(crossing=True)(np.random.default_rng(0))
        for name in NAMES[:-1]:
            with pytest.warns(iv.ManyControlsWarning, match="UJIVE"):
                model.fit(by_cluster(name))
        with pytest.warns(iv.ManyControlsWarning, match="leave_out_lm"):
            model.weak_test("leave_out_ar", 0)
        assert not self.said(lambda: (model.fit(UJIVE), model.confidence_set("leave_out_lm")))

    def test_lost_instruments_dropped_rows_and_few_clusters(self):
        model, slow = both("nested instruments")
        text = str(self.said(lambda: model.weak_test("leave_out_lm", 0)))
        assert f"{slow.k + slow.lost} instruments, {slow.k} are left" in text
        assert "1 (leverage one)" in text
        with pytest.warns(iv.VarianceWarning, match="only 5 clusters"):
            both("large clusters")[0].fit(UJIVE)


class TestRefusals:
    def refuses(self, model, match):
        for action in (
            lambda: model.fit(UJIVE),
            lambda: model.fit(by_cluster("hful")),
            lambda: model.weak_test("leave_out_ar", 0),
            lambda: model.confidence_set("leave_out_lm"),
        ):
            with pytest.raises(iv.InputError, match=match):
                action()
        assert np.isnan(model.first_stage().leave_out_f)

    @pytest.mark.parametrize("route", ["small", "sparse", "direct"])
    @pytest.mark.parametrize(
        "formula",
        [
            "y ~ w + [x ~ C(judge)]",
            "y ~ [x ~ C(judge)] | t",
            "y ~ C(t) + [x ~ C(judge):C(t)] | judge",
        ],
    )
    def test_instruments_that_are_all_nested(self, formula, route, monkeypatch):
        take(route, monkeypatch)
        self.refuses(iv.Model(formula, sample(), clusters="judge"), "nested in single clusters")

    def test_every_judge_of_many_courts_is_counted(self):
        rng, n = np.random.default_rng(0), 40_000
        d = pd.DataFrame(rng.normal(size=(n, 3)), columns=["y", "x", "w"])
        d["court"] = rng.integers(50, size=n)
        d["judge"], d["cell"] = (k * d.court + rng.integers(k, size=n) for k in (20, 10))
        with pytest.raises(iv.IdentificationError, match="950 instruments, 950 are"):
            iv.Model("y ~ w + [x ~ C(judge)] | cell", d, clusters="court").fit(UJIVE)

    def test_other_kinds_of_dependence_and_storage(self, data):
        self.refuses(iv.Model(FORMULA, data, clusters=["firm", "period"]), "coarsest")
        self.refuses(iv.Model(FORMULA, data, hac=iv.HAC(2)), "hac")
        self.refuses(iv.Model.from_chunks(FORMULA, [data], clusters="firm"), "chunks")
        self.refuses(iv.Model(FORMULA, data, clusters=data.firm % 2), "at least 3 clusters")

    def test_a_block_that_is_too_large(self, monkeypatch):
        monkeypatch.setattr("fastiv._algebra.clusters.blocks.LARGEST_BLOCK", 8)
        self.refuses(both("large with effects")[0], "finer")

    def test_options(self, data):
        with pytest.raises(iv.InputError, match="clusters="):
            iv.Model(FORMULA, data).fit(UJIVE)
        with pytest.raises(iv.InputError, match="partial"):
            iv.HFUL(leave_out="cluster", partial=False)
        with pytest.raises(iv.InputError, match="Did you mean 'cluster'"):
            iv.JIVE1(leave_out="clusters")
        with pytest.raises(TypeError, match="leave_out"):
            iv.UJIVE2013(leave_out="cluster")
        with pytest.raises(iv.InputError, match="jackknife"):
            iv.Model(FORMULA, data).leniency("2sls")
