"""The dense, sparse and iterative projections give the same models the same answers."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import fastiv as iv
from fastiv._algebra.solvers import sparse_cholesky
from fastiv._algebra.solvers.conjugate_gradients import ConjugateGradients, IterativeCore
from fastiv._algebra.space.sparse_projection import SparseProjection
from tests.algebra.routes import ROUTES, take
from tests.support import METHODS, assert_same_fit

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")


@contextlib.contextmanager
def taking(route):
    """Send a small model down the route of a large one."""
    with pytest.MonkeyPatch.context() as patch:
        take(route, patch)
        yield


def generated(seed, rows=700):
    """Islands of judges, cells, firms and years, with singletons and nested factors."""
    rng = np.random.default_rng(seed)
    island = rng.integers(rng.integers(1, 6), size=rows)

    def within_islands(levels):
        return island * 100 + (levels * rng.random(rows) ** 2).astype(int)

    data = pd.DataFrame(rng.normal(size=(rows, 5)), columns=["w", "z", "z2", "u", "e"])
    data = data.assign(
        island=island,
        judge=within_islands(14),
        cell=within_islands(22),
        firm=within_islands(9),
        year=rng.integers(5, size=rows),
        wt=rng.uniform(0.2, 3, rows),
        group=rng.integers(150, size=rows),
        other=rng.integers(120, size=rows),
    )
    data.loc[:3, "judge"], data.loc[2:5, "cell"] = 9000 + np.arange(4), 9000 + np.arange(4)
    data["industry"], data["panel"] = data.firm // 3, data.judge // 2
    data["cohort"] = np.cos(data.cell)
    data["age"] = data.year - data.cohort
    data["lenience"] = np.sin(data.judge)
    data["x"] = data.lenience + data.z + data.u
    data["x2"] = np.cos(3 * data.judge) + data.z2 + rng.normal(size=rows)
    data["y"] = data.x + data.cohort + data.u + data.e * (1 + data.w.abs())
    return data


SPARSE_MODELS = [
    "y ~ [x ~ C(judge)] | cell",
    "y ~ w + [x + x2 ~ z + C(judge)] | cell + year",
    "y ~ w + C(cell) + [x ~ C(judge)]",
    "y ~ 0 + [x ~ C(judge)]",
    "y ~ w + C(year) + [x ~ C(panel) + C(judge) + lenience + z] | cell + firm + industry",
    "y ~ cohort + age + w + C(year) + [x ~ lenience + C(judge) + C(island)] | cell",
    "y ~ w + lenience + C(island):w + [x ~ C(judge) + C(panel):z]",
]
EFFECTS_MODELS = [
    "y ~ w + [x ~ z + z2] | cell + judge",
    "y ~ w + age + [x + x2 ~ z + z2 + I(z*z2)] | cell + judge + year",
    "y ~ w + cohort + I(w + lenience) + [x ~ z + C(year)] | cell + judge + firm + industry + panel",
    "y ~ [x ~ z + z2] | cell:year + judge:year + cell + island:year",
]
CASES = [("sparse", formula) for formula in SPARSE_MODELS] + [
    (route, formula) for route in list(ROUTES)[1:] for formula in EFFECTS_MODELS
]


def outcome(work):
    try:
        return work()
    except iv.InputError as error:
        return str(error)


def solver_of(model):
    return model._equation.rows.block.span.equations._others.solver


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("route", "formula"), CASES)
def test_every_estimator_and_variance(route, formula, seed):
    data, weights = generated(seed), "wt" if seed % 2 else None
    dense = iv.Model(formula, data, weights=weights)
    fits = [(method.estimator, cov) for method in METHODS for cov in method.covs]
    fits += [(iv.Averaged(solver="compiled"), None), (iv.GMM(), None)]
    expected = [outcome(lambda e=e, cov=cov: dense.fit(e, cov=cov)) for e, cov in fits]
    with taking(route):
        model = iv.Model(formula, data, weights=weights)
        for (estimator, cov), wanted in zip(fits, expected, strict=True):
            found = outcome(lambda e=estimator, cov=cov: model.fit(e, cov=cov))
            if isinstance(wanted, str):
                assert found == wanted
            else:
                assert_same_fit(found, wanted, 1e-8, label=f"{estimator} {cov}")
                assert found.dropped_columns == wanted.dropped_columns
    if route == "sparse":
        assert isinstance(model._equation.projection, SparseProjection)
    else:
        kinds = {"iterative": ConjugateGradients, "iterative core": IterativeCore}
        assert type(solver_of(model)) is kinds.get(route, sparse_cholesky.SparseCholesky)


@pytest.mark.parametrize(("route", "formula"), CASES)
def test_ranks_are_those_of_the_dummies(route, formula):
    for seed in range(2, 10):
        data = generated(seed, rows=300 + 100 * seed)
        dense = iv.Model(formula, data, weights="wt" if seed % 2 else None)
        with taking(route):
            model = iv.Model(formula, data, weights="wt" if seed % 2 else None)
        assert (model.n_controls, model.n_instruments) == (dense.n_controls, dense.n_instruments)
        assert model.dropped_columns == dense.dropped_columns


def diagnostics(model):
    stage, beta0 = model.first_stage(), [0.9] * len(model.first_stage().f)
    tests = [model.hansen_j(), model.sargan(), model.wu_hausman(), stage.kleibergen_paap_lm]
    tests += [model.many_instrument_overid()]
    tests += [model.weak_test(name, beta0) for name in ("ar", "ar_robust", "lm", "jackknife_ar")]
    tests += [model.weak_test("jackknife_ar", beta0, variance="simple")]
    figures = [*stage.robust_f, stage.effective_f, stage.kleibergen_paap, stage.f_tilde]
    return [*figures, *(test.statistic for test in tests), *model.residuals(model.fit("2sls"))]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"clusters": "group", "weights": "wt"},
        {"clusters": ["group", "other"]},
        {"hac": iv.HAC(2)},
    ],
    ids=["robust", "clusters", "two-way", "hac"],
)
@pytest.mark.parametrize("lone_rows", [True, False])
@pytest.mark.parametrize(("route", "formula"), [*CASES[:3], CASES[-3]])
def test_diagnostics(route, formula, lone_rows, options):
    data, options = generated(3), options | {"drop_leverage_one": not lone_rows}
    expected = diagnostics(iv.Model(formula, data, **options))
    with taking(route):
        found = diagnostics(iv.Model(formula, data, **options))
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


def test_sparse_arrays_with_entries_of_both_signs():
    # Their cross-product has zeros where two columns do share rows.
    rng, rows = np.random.default_rng(0), 600
    pair = np.repeat(np.arange(rows // 4) % 30, 4)
    entries = np.column_stack([np.ones(rows), np.tile([1.0, -1.0], rows // 2)]).ravel()
    where = np.repeat(np.arange(rows), 2), np.column_stack([pair, 30 + pair // 2]).ravel()
    Z = sparse.csr_array((entries, where))
    x = Z @ rng.normal(size=45) + rng.normal(size=rows)
    y = x + rng.normal(size=rows)
    with taking("sparse"):
        found = iv.Model.from_arrays(y, x, Z).compare(["hful", "ujive"])
    expected = iv.Model.from_arrays(y, x, Z.toarray()).compare(["hful", "ujive"])
    for name in ("hful", "ujive"):
        assert_same_fit(found[name], expected[name])


def test_nearly_collinear_sparse_columns_take_the_dense_route():
    data = generated(0).assign(t=lambda d: 2000.0 + d.year + d.w / 10)
    formula = "y ~ C(island) + [x ~ C(island):t + C(island):I(t**2) + C(island):I(t**3)]"
    with taking("sparse"):
        model = iv.Model(formula, data)
    assert model._equation.has_basis
    assert_same_fit(
        model.fit("hful"),
        iv.Model(formula, data.assign(t=data.t - 2002)).fit("hful"),
        1e-5,
        first=1,
    )


@pytest.mark.parametrize("route", ROUTES)
def test_calibrated_draws(route):
    data, formula = generated(1), "y ~ w + [x ~ z + C(judge)] | cell + firm"

    def fit():
        design = iv.designs.Calibrated(iv.Model(formula, data, weights="wt"))
        return design(np.random.default_rng(0)).fit("hful")

    expected = fit()
    with taking(route):
        assert_same_fit(fit(), expected, 1e-8)


def panel(firms, reach, workers=6000, years=4):
    """Workers who move at most ``reach`` firms along a line, so a short reach connects poorly."""
    rng = np.random.default_rng(0)
    steps = rng.integers(-reach, reach + 1, (workers, years)) * (rng.random((workers, years)) < 0.6)
    firm = ((rng.integers(firms, size=(workers, 1)) + steps.cumsum(axis=1)) % firms).ravel()
    worker, year = np.divmod(np.arange(len(firm)), years)
    z, u, e = rng.normal(size=(3, len(firm)))
    x = z + np.sin(firm) + u
    return pd.DataFrame(
        {
            "y": x + u + e + np.cos(firm),
            "x": x,
            "z": z,
            "firm": firm,
            "worker": worker,
            "year": year,
        }
    )


PANEL = "y ~ [x ~ z] | worker + firm + year"


@pytest.mark.parametrize(
    ("reach", "tries_links", "kind"),
    [
        (2, True, sparse_cholesky.SparseCholesky),
        (5000, True, ConjugateGradients),
        (5000, False, IterativeCore),
    ],
)
def test_the_predicted_fill_chooses_the_solver(reach, tries_links, kind, monkeypatch):
    if not tries_links:
        monkeypatch.setattr("fastiv._algebra.solvers.effects.MANY_LINKED", np.inf)
    data = panel(8000, reach, workers=30_000)
    model = iv.Model(PANEL, data)
    residuals = model.residuals(model.fit("2sls"))
    assert type(solver_of(model)) is kind
    for factor in ("worker", "firm", "year"):
        assert residuals.groupby(data[factor]).mean().abs().max() < 1e-10
    assert abs(residuals @ data.z) < 1e-7


def test_slow_iteration_gives_way_to_a_factor(monkeypatch):
    data = panel(1500, 2)
    expected = iv.Model(PANEL, data).fit("2sls")
    monkeypatch.setattr("fastiv._algebra.solvers.effects.ALWAYS_AFFORDABLE", 0)
    monkeypatch.setattr("fastiv._algebra.solvers.effects.FIRST_STEPS", 1)
    assert_same_fit(iv.Model(PANEL, data).fit("2sls"), expected)


def test_an_unconverged_fit_is_never_returned(monkeypatch):
    monkeypatch.setattr("fastiv._algebra.solvers.effects.MOST_STEPS", 100)
    with taking("iterative"), pytest.raises(iv.SolverError, match="did not converge in 100 steps"):
        iv.Model(PANEL, panel(1500, 1)).fit("2sls")


def test_a_wrong_solution_is_caught_on_the_rows(monkeypatch):
    solve = sparse_cholesky.SparseCholesky.solve
    monkeypatch.setattr(sparse_cholesky.SparseCholesky, "solve", lambda *a: solve(*a) / 2)
    with taking("direct"), pytest.raises(iv.SolverError, match="did not converge"):
        iv.Model(PANEL, panel(300, 50)).fit("2sls")


def test_what_needs_leverages_of_filled_effects_is_refused(monkeypatch):
    data = panel(1500, 700)
    expected = iv.Model(PANEL, data).fit("hful")
    monkeypatch.setattr("fastiv._machine.total_memory", lambda: 3e6)
    model = iv.Model(PANEL, data)
    assert_same_fit(model.fit("hful"), expected)
    assert "Effective F" in str(model.first_stage())
    for name in ("ujive", "jive1"):
        with pytest.raises(iv.TooLargeError, match=r"leverages.*GiB.*HFUL"):
            model.fit(name)


def test_families_that_need_a_basis_refuse_with_its_size(monkeypatch):
    rng, rows = np.random.default_rng(0), 20_000
    judge = rng.integers(2500, size=rows)
    x = np.sin(judge) + rng.normal(size=rows)
    data = {"y": x + rng.normal(size=rows), "x": x, "judge": judge, "cell": judge // 10}
    monkeypatch.setattr("fastiv._machine.total_memory", lambda: 1e8)
    model = iv.Model("y ~ [x ~ C(judge)] | cell", data)
    assert model.fit("ujive").params["x"] == pytest.approx(1, abs=0.05)
    for name in ("cue", "averaged"):
        with pytest.raises(iv.TooLargeError, match=r"2,4\d\d controls, instr.*0\.2 GiB"):
            model.fit(name)


@pytest.mark.parametrize("name", ["hful", "hlim", "jive1", "jive2"])
def test_costly_pair_terms_of_the_controls_are_left_out_with_a_note(name, monkeypatch):
    model = iv.Model("y ~ w + C(year) + [x + x2 ~ z + z2 + C(firm)]", generated(1))
    exact = model.fit(name)
    monkeypatch.setattr("fastiv._inference.pair_sums.AFFORDABLE", 0)
    with warnings.catch_warnings(action="error", category=iv.VarianceWarning):
        cheap = model.fit(name)
    assert_same_fit(cheap, exact, 1e-12, first=2)
    assert "leave out their own" in str(cheap) and "leave out their own" not in str(exact)
    assert 0 < (cheap.std_errors / exact.std_errors - 1).abs().max() < 0.1


@pytest.mark.parametrize("weights", [None, "wt"])
@pytest.mark.parametrize("noise", [0, 1e-6])
@pytest.mark.parametrize("effects", ["", " | firm"])
def test_a_column_that_dummies_nearly_span_stays_the_only_dense_one(
    effects, noise, weights, monkeypatch
):
    data = generated(2, rows=3000)
    data["quarter"] = data.group % 4
    data["age"] = 50 - data.year - data.quarter / 4 + noise * data.z2
    formula = "y ~ age + I(age**2) + w + C(year) + [x ~ z + C(quarter):C(year)]" + effects
    by_qr = iv.Model(formula, data, weights=weights)
    monkeypatch.setattr("fastiv._algebra.storage.matrix.SMALL", 0)
    monkeypatch.setattr("fastiv._algebra.space.triangle.CHEAP", 0)
    monkeypatch.setattr("fastiv._algebra.space.triangle._TOLERABLE", 1e6)
    model = iv.Model(formula, data, weights=weights)
    assert model._equation.projection.triangle.recoding.stays_sparse.sum() > 10
    assert model.dropped_columns == by_qr.dropped_columns
    for estimator in ("liml", "hful", iv.DonaldNewey()):
        assert_same_fit(model.fit(estimator), by_qr.fit(estimator), 1e-6, label=str(estimator))
