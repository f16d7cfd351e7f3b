"""What a model's dependence can support, against definitions written with N x N matrices."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from fastiv._inference.support import nested, shift, units
from replication import layouts
from tests.algebra.routes import take
from tests.estimators.test_clusters import MODELS, parts_of, sample
from tests.naive.clusters import projection

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")

ROBUST_TESTS = ["ar_robust", "kj", "s", "wild_ar", "wild_t"]


def weighted(d, weights, *matrices):
    root = np.sqrt(d[weights].to_numpy())[:, None] if weights else 1.0
    return [root * np.asarray(each, float) for each in matrices]


def effective(F, labels):
    squares = pd.Series(F**2).groupby(np.asarray(labels)).sum()
    return squares.sum() ** 2 / (squares**2).sum()


def lost_by_definition(Z, W, labels):
    """The rank that the directions which one cluster fits by itself add to the controls."""
    P, own = projection(np.hstack([W, Z])), [W]
    for rows in (np.flatnonzero(labels == label) for label in np.unique(labels)):
        values, vectors = np.linalg.eigh(P[np.ix_(rows, rows)])
        own.append(np.eye(len(P))[:, rows] @ vectors[:, values > 1 - 1e-6])
    return round(np.trace(projection(np.hstack(own)) - projection(W)))


class TestEffectiveClusters:
    @pytest.mark.parametrize("weights", [None, "wt"])
    @pytest.mark.parametrize("name", ["dense", "two regressors", "crossing effects"])
    @pytest.mark.parametrize("uses_instruments", [True, False])
    def test_against_the_definition(self, name, weights, uses_instruments):
        d = sample()
        formula, X, Z, W, clusters = parts_of(name, d)
        X, Z, W = weighted(d, weights, X, Z, W)
        fits = projection(np.hstack([W, Z])) @ X if uses_instruments else X
        expected = []
        for j in range(X.shape[1]):
            others = np.hstack([W, np.delete(fits, j, axis=1)])
            expected.append(effective(fits[:, j] - projection(others) @ fits[:, j], d[clusters]))
        problem = iv.Model(formula, d, clusters=clusters, weights=weights)._equation
        assert_allclose(units.effective_clusters(problem, uses_instruments).counts, expected)

    def test_the_least_of_several_ways_and_pooled_periods(self):
        d = sample()
        F = (d.z0 - d.z0.mean()).to_numpy()
        for options, labels in (
            ({"clusters": ["c", "judge"]}, "judge"),
            ({"hac": iv.HAC(1, time="c")}, "c"),
        ):
            problem = iv.Model("y ~ [x ~ z0]", d, **options)._equation
            assert_allclose(units.effective_clusters(problem, True).counts, effective(F, d[labels]))

    @pytest.mark.parametrize("formula", ["y ~ w + d | s + t", "y ~ C(s) + C(t) + w + d"])
    @pytest.mark.parametrize("years", [10, 1000])  # of which a sample is tried first
    def test_a_plain_regression_names_the_regressor_that_few_clusters_treat(self, formula, years):
        rng, (s, t) = np.random.default_rng(0), np.divmod(np.arange(50 * years), years)
        d = pd.DataFrame({"s": s, "t": t % 10, "w": rng.normal(size=len(s))})
        d["y"] = rng.normal(size=len(s))

        def fit(count):
            return iv.Model(formula, d.assign(d=1.0 * (s < count) * (d.t > 4)), clusters="s").fit(
                "ols"
            )

        with warnings.catch_warnings(action="error"):
            assert fit(25).advice == ()
            assert "In effect 3.4 of the 50 clusters determine 'd'," in fit(3).advice[0]
        with pytest.warns(iv.VarianceWarning, match="fewer than two clusters determine 'd',"):
            alone = fit(1)
        assert "not an estimate" in str(iv.table({"a": alone}))


def test_few_treated_units_draw_advice_under_newey_west_too():
    s, t = np.divmod(np.arange(800), 20)
    d = pd.DataFrame({"s": s, "t": t, "y": np.random.default_rng(0).normal(size=800)})
    for count, is_few in ((1, True), (3, True), (20, False)):
        rows, hac = d.assign(z=1.0 * (s < count) * (t > 9)), iv.HAC(8, time="t", unit="s")
        advice = iv.Model("y ~ z | s + t", rows, hac=hac).fit("ols").advice
        assert ("Few stretches of time determine 'z'" in " ".join(advice)) == is_few


@pytest.mark.parametrize("route", ["small", "sparse", "direct"])
@pytest.mark.parametrize("name", [name for name in MODELS if "nested instruments" not in name])
def test_the_shift_and_its_bounds(name, route, monkeypatch):
    take(route, monkeypatch)
    d = sample(n=130)
    formula, _, Z, W, clusters = parts_of(name, d)
    (Z, W), labels = (
        weighted(d, "wt", Z, W),
        d[clusters].to_numpy() if clusters else d.index.to_numpy(),
    )
    problem = iv.Model(formula, d, clusters=clusters, weights="wt")._equation
    Pt = projection(np.hstack([W, Z])) - projection(W)
    expected = np.sum(Pt * projection(W) * (labels[:, None] == labels)) / np.sqrt(2 * np.trace(Pt))
    assert shift.shift(problem) == pytest.approx(expected, abs=1e-8)
    assert shift.from_counts(problem) >= 0.9 * expected - 1e-8
    assert not shift.is_surely_within(problem, 0.9 * expected - 1e-8)


def judges(nested_judges, seed=0):
    """Twelve judges in three courts. Some are one cluster each; other cases come in fives."""
    rng, judge = np.random.default_rng(seed), np.repeat(np.arange(12), 40)
    d = pd.DataFrame(rng.normal(size=(480, 3)), columns=["w", "v", "e"])
    d = d.assign(judge=judge, court=judge // 4, t=d.index % 7, wt=rng.uniform(0.5, 2, 480))
    d["c"] = np.where(np.isin(judge, nested_judges), -1 - judge, d.index // 5)
    return d.assign(x=np.cos(judge) + d.v, y=d.w + d.v + d.e)


class TestNestedInstruments:
    @pytest.mark.parametrize("route", ["small", "sparse", "direct", "iterative"])
    @pytest.mark.parametrize("which", [[5], [0], [0, 3, 4, 11], [4, 5, 6]])
    @pytest.mark.parametrize("effects", ["", "court t"])
    def test_none_is_left_and_no_more_are_dropped_than_needed(
        self, which, effects, route, monkeypatch
    ):
        take(route, monkeypatch)
        d = judges(which)
        text = "y ~ w + [x ~ C(judge)]" + (" | " + effects.replace(" ", " + ") if effects else "")
        problem = iv.Model(text, d, clusters="c", weights="wt")._equation
        W = np.column_stack(
            [np.ones(480), d.w, *(pd.get_dummies(d[each]) for each in effects.split())]
        )
        Z, W = weighted(d, "wt", pd.get_dummies(d.judge), W)
        left = nested.usable(problem).equation
        if problem.rows.projection.has_cheap_leverages:
            assert problem.form.k - left.form.k == lost_by_definition(Z, W, d.c.to_numpy())
        kept = [int(name[11:-1]) for name in left.sample.names.instruments]
        is_exact = problem.rows.projection.has_cheap_leverages
        assert not is_exact or lost_by_definition(Z[:, kept], W, d.c.to_numpy()) == 0
        assert not set(kept) & set(which)

    def test_what_rests_on_cluster_totals_uses_the_others_and_says_so(self):
        d = judges([5])
        model = iv.Model("y ~ w + [x ~ C(judge)]", d, clusters="c")
        rest = iv.Model("y ~ w + [x ~ C(judge.replace(5, 0))]", d, clusters="c")
        for name in ROBUST_TESTS:
            with pytest.warns(iv.CollinearityWarning, match="uses the 10 that are left"):
                found = model.weak_test(name, 0.1)
            assert found.pvalue == pytest.approx(rest.weak_test(name, 0.1).pvalue)
        for estimator in ("gmm", "cue", iv.GMM(first_weight="identity")):
            result = model.fit(estimator)
            assert_allclose(result.std_errors, rest.fit(estimator).std_errors, rtol=1e-6)
            assert result.n_instruments == 10 and "nested in single" in str(result.notes)
            assert len(model.residuals(result)) == len(model.implied_probabilities(result))
        written = model.fit(iv.GMM(first_weight=np.eye(13)))
        assert_allclose(written.params, result.params)
        ours, theirs = model.first_stage(), rest.first_stage()
        for figure in ("effective_f", "robust_f", "kleibergen_paap", "effective_f_critical"):
            assert_allclose(getattr(ours, figure), getattr(theirs, figure))
        assert "nested in single" in str(ours) and "nested in single" in model.hansen_j().reason
        assert model.hansen_j().statistic == pytest.approx(rest.hansen_j().statistic)
        assert "Effective F" not in str(model.fit("2sls"))
        study = iv.simulate(lambda _: model, ["gmm"], reps=2, seed=0, n_jobs=1)
        assert_allclose(study.estimates, rest.fit("gmm").params["x"])

    @pytest.mark.parametrize(
        ("text", "options"),
        [
            ("y ~ [x ~ C(judge)] | court", {}),
            ("y ~ w + [x ~ C(judge)] | t", {"weights": "wt"}),
            ("y ~ w + [x ~ C(judge, contr.helmert)]", {}),
            ("y ~ w + [x ~ I(1 + (judge == 3) * (t > 2))] | judge", {}),
            ("y ~ w + [x ~ I(1.0 * (judge > 0))]", {}),
            ("y ~ w + [x ~ C(judge)]", {"clusters": ["judge", "t"]}),
            ("y ~ w + [x ~ C(judge)]", {"clusters": None, "hac": iv.HAC(1, time="judge")}),
            ("y ~ w + [x ~ C(judge)]", {"chunks": True}),
        ],
    )
    def test_if_none_are_left_nothing_is_reported(self, text, options):
        d, options = judges([]), {"clusters": "judge"} | options
        if options.pop("chunks", False):
            model = iv.Model.from_chunks(text, [d[:100], d[100:]], **options)
        else:
            model = iv.Model(text, d, **options)
        stage = model.first_stage()
        figures = stage.effective_f, stage.kleibergen_paap, stage.kleibergen_paap_lm.statistic
        assert np.isnan([*figures, *stage.robust_f, model.hansen_j().statistic]).all()
        assert stage.std_errors.isna().all(axis=None) and np.isnan(model.exogeneity_test().pvalue)
        assert ("by unit" if "hac" in options else "cases were assigned") in " ".join(stage.notes)
        with pytest.warns(iv.VarianceWarning) as caught:
            model.reduced_form()
        assert any("far too small" in str(each.message) for each in caught)
        for name in ROBUST_TESTS[: 3 if units.obstacle(model._equation) else None]:
            with pytest.warns(iv.VarianceWarning, match="nested in single"):
                test, found = model.weak_test(name, 0), model.confidence_set(name)
            assert np.isnan(test.pvalue) and found.intervals == [(-np.inf, np.inf)]
        with pytest.raises(iv.IdentificationError, match="nested in single"):
            model.fit("gmm")
        assert "no interval is reliable" in model.fit("2sls").advice[0]

    def test_one_is_found_among_others_however_it_is_coded(self):
        d = judges([5]).assign(on=lambda d: 1.0 * (d.judge == 5) * (d.t > 2))
        d = d.assign(rate=0.1 + np.cos(d.c) + d.on / 2, x=d.x + d.w)
        text = "y ~ [x ~ w{}] | c"
        expected = iv.Model(text.format(""), d, clusters="c").weak_test("ar_robust", 1)
        for column in ("on", "rate", "scale(on)"):
            model = iv.Model(text.format(f" + {column}"), d, clusters="c")
            assert model.weak_test("ar_robust", 1).statistic == pytest.approx(expected.statistic)
            assert "Effective F" not in str(model.fit("2sls"))
        two = iv.Model("y ~ [x + t ~ w + rate] | c", d, clusters="c")
        assert "no interval is reliable" in two.fit("2sls").advice[0]

    @pytest.mark.parametrize("coding", ["C(judge, contr.sum)", "I(1 + (judge == 3))"])
    def test_chunks_see_that_all_are_nested_however_they_are_coded(self, coding):
        d = judges([])
        model = iv.Model.from_chunks(f"y ~ w + [x ~ {coding}]", [d[:99], d[99:]], clusters="judge")
        assert np.isnan([model.first_stage().effective_f, model.weak_test("s", 0).pvalue]).all()

    def test_the_dummies_of_the_clusters_get_a_note(self):
        d = judges([])
        assert "11 regressors are zero" in str(
            iv.Model("y ~ w + C(judge)", d, clusters="judge").fit("ols")
        )
        assert not iv.Model("y ~ w + C(judge)", d, clusters="t").fit("ols").notes

    @pytest.mark.parametrize("effects", ["", " | court", " + C(court)"])
    @pytest.mark.parametrize("control", ["I(20240100 + t)", "I(t + 1e7 * court)"])
    def test_leaving_out_keeps_a_control_that_is_far_from_zero(self, control, effects):
        if "court" in control and not effects:
            control = "I(t - 1e8)"
        fits = [
            iv.Model(f"y ~ {each} + [x ~ C(judge)]{effects}", judges([5]), clusters="c").fit(
                iv.UJIVE(leave_out="cluster")
            )
            for each in ("t", control)
        ]
        assert [fit.details.instruments_lost for fit in fits] == [1, 1]
        assert_allclose(*[(fit.params["x"], fit.std_errors["x"]) for fit in fits], rtol=1e-6)


class TestVariances:
    @pytest.fixture
    def two_units(self):
        """With two-way effects the two units mirror each other, so their totals are both zero."""
        d = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=["z", "v", "e"])
        return d.assign(unit=d.index % 2, t=d.index // 2, x=d.z + d.v, y=d.v + d.e)

    @pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
    @pytest.mark.parametrize("name", ["ols", "2sls", "fuller", "ujive"])
    def test_rounding_is_no_standard_error(self, two_units, name, scale):
        model = iv.Model(
            "y ~ [x ~ z] | unit + t", two_units.assign(y=two_units.y * scale), clusters="unit"
        )
        if name == "fuller":  # whose scores do not sum to zero, so that its variance is real
            assert np.isfinite(model.fit(name).std_errors).all()
            return
        with pytest.warns(iv.VarianceWarning) as caught:
            result = model.fit(name)
        assert any("zero, up to rounding" in str(each.message) for each in caught)
        assert result.tidy().drop(columns="estimate").isna().all(axis=None)
        assert np.isnan(result.wald_test("x = 0").statistic)

    def test_nor_is_it_any_other_statistic(self, two_units):
        model = iv.Model("y ~ [x ~ z] | unit + t", two_units, clusters="unit")
        stage = model.first_stage()
        tests = model.exogeneity_test(), model.weak_test("ar_robust", 0)
        found = (
            stage.effective_f,
            *stage.robust_f,
            stage.effective_f_critical,
            stage.std_errors.iloc[0, 0],
        )
        assert np.isnan([*found, *(test.statistic for test in tests)]).all()

    def test_only_the_coefficient_without_variance_is_missing(self, two_units):
        d = two_units.assign(group=np.minimum(two_units.index, 1))
        errors = iv.Model("y ~ 0 + C(group)", d).fit("ols").std_errors
        assert errors.isna().tolist() == [True, False]

    def test_a_simulation_agrees(self):
        def design(rng):
            (v, e), z = rng.normal(size=(2, 40)), np.arange(40) % 2
            return iv.Model.from_arrays(v + e, z + v, z, clusters=z)

        study = iv.simulate(design, ["2sls"], reps=5, seed=0, n_jobs=1)
        assert study.std_errors.isna().all(axis=None) and study.estimates.notna().all(axis=None)

    @pytest.fixture
    def indefinite(self):
        """A two-way model in which the covariance gives one coefficient a negative variance."""
        for seed in range(50):
            rng = np.random.default_rng(seed)
            Z, W, (v, e) = (
                rng.normal(size=(80, 1)),
                rng.normal(size=(80, 3)),
                rng.normal(size=(2, 80)),
            )
            ways = list(rng.integers(4, size=(2, 80)))
            model = iv.Model.from_arrays(v + e, Z[:, 0] + v, Z, W, clusters=ways)
            if model.fit("2sls").std_errors.isna().sum() == 1:
                return model
        raise AssertionError

    def test_repair_clips_the_eigenvalues(self, indefinite):
        with pytest.warns(iv.VarianceWarning, match="negative variance.*repair=True"):
            plain = indefinite.fit("2sls")
        with warnings.catch_warnings(action="error"):
            repaired = indefinite.fit("2sls", repair=True)
        values, vectors = np.linalg.eigh(plain.cov)
        assert_allclose(repaired.cov, vectors * values.clip(0) @ vectors.T, atol=1e-14)
        assert_allclose(repaired.params, plain.params)
        assert repaired.std_errors.notna().all() and "set to zero" in repaired.notes[-1]
        assert repaired.advice == plain.advice
        assert_allclose(indefinite.compare(["2sls"], repair=True)["2sls"].cov, repaired.cov)
        with pytest.warns(iv.VarianceWarning, match="negative variance.*repair=True"):
            assert plain.linear_combination(vectors[:, 0]).std_error.isna().all()

    def test_repair_leaves_a_sound_covariance_alone(self):
        model = layouts.two_way(np.random.default_rng(0))
        plain, repaired = model.fit("2sls"), model.fit("2sls", repair=True)
        assert plain.cov.equals(repaired.cov) and not repaired.notes
        with pytest.raises(iv.InputError, match="repair"):
            model.fit("2sls", repair="yes")

    def test_indefinite_statistics_are_missing_and_sets_say_what_they_omit(self):
        negative = omitted = 0
        for seed in range(25):
            rng = np.random.default_rng(seed)
            (z, v, e), ways = rng.normal(size=(3, 100)), list(rng.integers(4, size=(2, 100)))
            model = iv.Model.from_arrays(v + e, z + v, z, clusters=ways)
            F = model.first_stage().effective_f
            assert not F <= 0
            negative += np.isnan(F)
            if F > 0 and np.isfinite(
                model.weak_test("ar_robust", model.fit("2sls").params.iloc[0]).pvalue
            ):
                tests = [model.weak_test("ar_robust", b) for b in np.linspace(-3, 3, 13)]
                if any(np.isnan(test.pvalue) for test in tests):
                    assert "indefinite" in model.confidence_set("ar_robust").note
                    omitted += 1
        assert negative and omitted
