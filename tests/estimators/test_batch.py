"""A batch gives the figures and the failures of single fits, and no bit depends on its size."""

import dataclasses
import functools
import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastiv as iv
from fastiv._estimators.moments.base import MomentEstimator
from fastiv._read import from_arrays
from fastiv._simulation import batches
from fastiv._simulation.methods import Fit
from tests import datasets
from tests.simulation.common import assert_same_study

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")

USUAL = (None, "robust", "classical")
KCLASS = [iv.OLS(), iv.TSLS(), iv.Nagar(), iv.MBTSLS(), iv.LIML(), iv.Fuller(4)]
JACKKNIVES = [
    kind(partial=partial)
    for kind in (iv.JIVE1, iv.JIVE2, iv.HLIM, iv.HFUL, iv.UJIVE, iv.UJIVE2013)
    for partial in (None, True)
]
AVERAGES = [
    *(
        iv.Averaged(family, weights, rule, "compiled")
        for family in ("2sls", "liml", "fuller", "b2sls")
        for weights in ("U", "C", "P", "DN", "KGMM", "all")
        for rule in ("ridge", "exact")[: 1 + (family == "liml" and len(weights) == 1)]
    ),
    *(iv.Averaged("2sls", weights, solver="compiled") for weights in ("Ps", "B")),
]
SEARCHED = [
    iv.CUE(),
    iv.CUE(center=True),
    iv.RCUE(4),
    iv.RCUE(alpha=0.1),
    iv.RCUE2(2),
    iv.RCUE2(sigma2=3),
]
COVERED = [
    *((each, cov) for each in KCLASS + JACKKNIVES + AVERAGES for cov in USUAL),
    *((iv.KClass(0.7), cov) for cov in USUAL[1:]),
    (iv.LIML(), "bekker"),
    (iv.HFUL(), "many"),
    (iv.JIVE1(), "many"),
    (iv.UJIVE(), "hte"),
    *((iv.GMM(center=center), cov) for center in (False, True) for cov in (None, "updated")),
    *((each, cov) for each in SEARCHED for cov in (None, "conventional")),
]
OTHERS = [(iv.LIML(), "hhn"), (iv.TSLS(), "hte"), (iv.UJIVE(), "many"), (iv.GMM(True), None)]


@dataclasses.dataclass(frozen=True)
class Design:
    n: int = 150
    k: int = 5
    g: int = 1
    controls: int = 0
    intercept: bool = True
    weights: bool = False
    clusters: int = 0
    formula: bool = False

    def __call__(self, rng):
        Z, W, V = (rng.normal(size=(self.n, size)) for size in (self.k, self.controls, self.g))
        X = 0.5 * Z[:, : self.g] + 0.2 * Z[:, -1:] + V + 3 * self.intercept
        y = X.sum(1) + W.sum(1) + 0.5 * V[:, 0] + rng.normal(size=self.n) * (1 + abs(Z[:, 0]))
        if self.formula:
            data = pd.DataFrame({"y": y, "x": X[:, 0], "z": Z[:, 0], "f": np.arange(self.n) % 4})
            return iv.Model("y ~ C(f) + [x ~ z:C(f)]", data)
        return iv.Model.from_arrays(
            y,
            X,
            Z + 10 * self.intercept,
            W if self.controls else None,
            intercept=self.intercept,
            weights=rng.uniform(0.5, 2, self.n) if self.weights else None,
            clusters=rng.permutation(self.n) % self.clusters if self.clusters else None,
        )


def calibrated(formula="y ~ w0 + [x0 ~ z0 + z1 + z2 + z3]", errors="wild", **options):
    return iv.designs.Calibrated(iv.Model(formula, datasets.synthetic(), **options), errors=errors)


def cells(**options):
    """So many rows that the dummies are stored once for each distinct row."""
    rng, n = np.random.default_rng(0), 12_000
    d = pd.DataFrame({"f": rng.integers(3, size=n), "q": rng.integers(7, size=n)})
    u, e = rng.normal(size=(2, n))
    d = d.assign(x=0.1 * d.q + u, y=u + e, wt=rng.uniform(1, 2, n))
    return iv.designs.Calibrated(iv.Model("y ~ C(f) + [x ~ C(q):C(f)]", d, **options))


DESIGNS = {
    "plain": Design,
    "no intercept": functools.partial(Design, intercept=False),
    "weights and controls": functools.partial(Design, controls=2, weights=True),
    "two regressors": functools.partial(Design, g=2, controls=1),
    "clusters": functools.partial(Design, clusters=37),
    "exact identification": functools.partial(Design, k=1),
    "formula": functools.partial(Design, formula=True),
    "calibrated": calibrated,
    "calibrated, clustered": functools.partial(calibrated, clusters="firm", weights="wt"),
    "calibrated, normal": functools.partial(calibrated, errors="normal"),
    "calibrated cells": cells,
    "calibrated, weighted cells": functools.partial(cells, weights="wt"),
}


def labelled(pairs):
    return {f"{each}, {cov}": (each, cov) if cov else each for each, cov in pairs}


def assert_like_single_fits(design, estimators, reps, monkeypatch):
    """Returns the study, and the fits that it made one by one."""
    alone, call = [], Fit.__call__
    with monkeypatch.context() as patch:
        patch.setattr(
            Fit, "__call__", lambda self, m: alone.append(self.estimator) or call(self, m)
        )
        study = iv.simulate(design, estimators, reps=reps, seed=3)
    with monkeypatch.context() as patch:
        patch.setattr("fastiv._simulation.replication.shape_of", lambda model: None)
        patch.setattr("fastiv._postponing.check", lambda model: model._check_data())
        single = iv.simulate(design, estimators, reps=reps, seed=3)
    pd.testing.assert_frame_equal(study.failures, single.failures)
    assert study.terms == single.terms
    pairs = [(study, single), *((study.for_term(t), single.for_term(t)) for t in study.terms[1:])]
    for pair, name in itertools.product(pairs, ("estimates", "std_errors")):
        found, expected = (getattr(each, name) for each in pair)
        for label in estimators:
            tol = 1e-6 if "CUE" in label else 1e-9
            assert_allclose(found[label], expected[label], rtol=tol, err_msg=f"{name} of {label}")
    if any("MA" in label for label in estimators):
        found, expected = (each.summary().filter(like="kw") for each in (study, single))
        assert found.shape[1] and np.allclose(found, expected, 1e-7, 1e-7, equal_nan=True)
    return study, alone


@pytest.mark.parametrize("name", DESIGNS)
def test_every_estimator_and_covariance(name, monkeypatch):
    design, estimators = DESIGNS[name](), labelled(COVERED)
    if "cells" in name:
        # A large basis is not held in lanes, which the moment estimators need.
        estimators = labelled(
            [each for each in COVERED[::4] if not isinstance(each[0], MomentEstimator)]
        )
    study, alone = assert_like_single_fits(design, estimators, 3, monkeypatch)
    assert len(alone) == len(study.failures)
    assert len(study.failures) == (9 if name == "exact identification" else 0)
    assert_same_study(iv.simulate(design, estimators, reps=3, seed=3, batch_size=1), study)


@pytest.mark.parametrize("g", [1, 2])
def test_the_figures_are_those_of_fit(g):
    design, estimators = Design(g=g, controls=1), labelled(COVERED[::5] + OTHERS)
    study = iv.simulate(design, estimators, reps=2, seed=3).for_term(f"x{g - 1}")
    estimates, errors = study.estimates, study.std_errors
    for label, (estimator, cov) in zip(estimators, COVERED[::5] + OTHERS, strict=True):
        result = design(np.random.default_rng([3, 1])).fit(estimator, cov=cov)
        expected = result.params.iloc[g - 1], result.std_errors.iloc[g - 1]
        assert_allclose((estimates[label][1], errors[label][1]), expected, rtol=1e-9)


@pytest.mark.parametrize("clusters", [0, 7])
def test_the_intervals_are_those_of_fit(clusters):
    design, pairs = Design(g=2, k=3, clusters=clusters), COVERED[::4]
    sets = {j: (each, {"cov": cov, "term": "x1"}) for j, (each, cov) in enumerate(pairs)}
    lengths = iv.simulate(design, sets=sets, reps=1, seed=3).set_summary()["median_length"]
    model = design(np.random.default_rng([3, 0]))
    expected = [np.ptp(model.fit(each, cov=cov).conf_int().loc["x1"]) for each, cov in pairs]
    assert_allclose(lengths, expected, rtol=1e-6)


@pytest.mark.parametrize(
    "design",
    [iv.designs.HMLNLinear(2, 15, n=90), iv.designs.HMLNClustered(), Design(n=40, k=20, g=2)],
    ids=["several minima", "clustered", "crowded"],
)
def test_weak_instruments(design, monkeypatch):
    names = ["LIML", "HFUL", "JIVE1", "GMM", "CUE", "RCUE", "RCUE2"]
    assert_like_single_fits(design, dict(zip(names, names, strict=True)), 40, monkeypatch)


FAULTS = {
    "collinear": lambda y, x, Z: (y, x, np.c_[Z[:, :-1], Z[:, 0]]),
    "ill-conditioned": lambda y, x, Z: (y, x, np.c_[Z[:, :-1], Z[:, 0] + 1e-5 * Z[:, -1]]),
    "leverage one": lambda y, x, Z: (y, x, np.c_[Z[:, :-1], np.arange(len(y)) == 0]),
    "exact first stage": lambda y, x, Z: (y, Z[:, 0], Z),
    "exact fit": lambda y, x, Z: (2 * x, x, Z),
    "constant regressor": lambda y, x, Z: (y, 0 * x + 1, Z),
    "irrelevant": lambda y, x, Z: (
        y,
        x - np.c_[Z, y**0] @ np.linalg.lstsq(np.c_[Z, y**0], x)[0],
        Z,
    ),
    "missing": lambda y, x, Z: (np.where(y > 1, np.nan, y), x, Z),
    "infinite": lambda y, x, Z: (np.where(y > 1, np.inf, y), x, Z),
    "huge": lambda y, x, Z: (y * 1e200, x, Z),
    "tiny": lambda y, x, Z: (y * 1e-100, x, Z * 1e-60),
    "too few rows": lambda y, x, Z: (y[:5], x[:5], Z[:5]),
    "too few instruments": lambda y, x, Z: (y, np.c_[x, x**2], Z[:, 0]),
    "float32": lambda y, x, Z: (y, x, np.c_[Z[:, :-1], Z[:, 0] + Z[:, 1]].astype("float32")),
}


def arrays(rng, n=60):
    Z, (v, e) = rng.normal(size=(n, 4)), rng.normal(size=(2, n))
    return Z[:, 0] + 2 * v + e, Z[:, 0] + v, Z


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("beside", [[], ["din"]], ids=["waiting", "at once"])
def test_a_sample_that_needs_care_is_fitted_by_itself(fault, beside, monkeypatch):
    def design(rng):
        given = arrays(rng)
        return iv.Model.from_arrays(*(FAULTS[fault](*given) if rng.random() < 0.4 else given))

    names = ["2sls", "liml", "hful", "ujive", "averaged", "gmm", "RCUE", *beside]
    estimators = dict(zip(names, names, strict=True))
    study, _ = assert_like_single_fits(design, estimators, 8, monkeypatch)
    assert_same_study(iv.simulate(design, estimators, reps=8, seed=3, batch_size=3), study)


def test_no_bit_depends_on_the_batch_or_the_other_estimators(monkeypatch):
    design, names = Design(n=61, controls=1), ["liml", "hful", "averaged", "rcue", "ujive"]
    study = iv.simulate(design, names, reps=17, seed=3)
    monkeypatch.setattr(batches, "MOST_SAMPLES", 3)
    for name in names:
        own = iv.simulate(design, [name], reps=17, seed=3)
        assert_array_equal(own.estimates[name], study.estimates[name])
        assert_array_equal(own.std_errors[name], study.std_errors[name])


@pytest.mark.parametrize("seed", [0, 2**32 - 1, 2**32, 2**70])
def test_the_stream_of_a_replication(seed):
    seen = []

    def design(rng):
        seen.append((rng.random(), rng.bit_generator.seed_seq.entropy[1] - 1))
        return Design()(rng)

    iv.simulate(design, ["ols"], reps=2, seed=seed)
    assert seen == [(np.random.default_rng([seed, r]).random(), r - 1) for r in range(2)]


def test_many_controls_and_moments_make_batches_small():
    def design(rng):
        Z, W, (v, e) = (
            rng.normal(size=(60, 18)),
            rng.normal(size=(60, 25)),
            rng.normal(size=(2, 60)),
        )
        return iv.Model.from_arrays(Z[:, 0] + 2 * v + e, Z[:, 0] + v, Z, W)

    iv.simulate(design, ["gmm"], reps=2, seed=3)  # compiles
    tracemalloc.start()
    try:
        study = iv.simulate(design, ["gmm"], reps=30, seed=3, batch_size=30)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert study.failures.empty
    assert peak < 100e6  # each sample's blocks take 12 MB


class TestWhatADesignMayDo:
    def test_catch_the_error_of_a_model_and_draw_again(self):
        def design(rng):
            try:
                return iv.Model.from_arrays(*FAULTS["exact fit"](*arrays(rng)))
            except iv.IdentificationError:
                return iv.Model.from_arrays(*arrays(rng))

        assert iv.simulate(design, ["liml"], reps=3, seed=3).failures.empty

    @pytest.mark.parametrize("ending", [lambda: None, lambda: 1 / 0], ids=["returns", "raises"])
    def test_build_a_model_that_it_does_not_return(self, ending):
        def design(rng):
            iv.Model.from_arrays(*FAULTS["exact fit"](*arrays(rng)))
            return ending() or iv.Model.from_arrays(*arrays(rng))

        with pytest.raises(iv.IdentificationError) as direct:
            design(np.random.default_rng(0))
        study = iv.simulate(design, ["liml"], reps=3, seed=3)
        assert list(study.failures["reason"].str.endswith(str(direct.value))) == [True] * 3

    def test_use_its_model(self, monkeypatch):
        def design(rng):
            while (model := iv.Model.from_arrays(*arrays(rng))).first_stage().f.iloc[0] < 15:
                pass
            return model

        assert_like_single_fits(design, {"liml": "liml"}, 5, monkeypatch)

    def test_reuse_its_arrays(self, monkeypatch):
        buffer, groups = np.empty((7, 60)), np.arange(60) % 20

        def design(rng):
            rng.standard_normal(out=buffer)
            buffer[6], groups[:] = buffer[6] ** 2, rng.permutation(60) % 20
            return iv.Model.from_arrays(
                buffer[0], buffer[1], buffer[2:6].T, weights=buffer[6], clusters=groups
            )

        assert_like_single_fits(design, {"liml": "liml"}, 5, monkeypatch)

    def test_change_its_size(self, monkeypatch):
        def design(rng):
            return iv.Model.from_arrays(*arrays(rng, rng.integers(50, 53)))

        assert not assert_like_single_fits(design, {"hful": "hful"}, 12, monkeypatch)[1]


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("controls", [None, 1, 2])
def test_tidy_arrays_give_the_sample_of_the_full_checks(intercept, controls, monkeypatch):
    y, x, Z = arrays(np.random.default_rng(0))
    given = y[:, None], np.c_[x, x**2], Z[:, ::-1], controls and np.squeeze(Z[:, :controls] ** 2)
    quick = from_arrays._quick_sample(*given, intercept)
    monkeypatch.setattr(from_arrays, "_quick_sample", lambda *_: None)
    full = from_arrays.sample_from_arrays(*given, intercept, None, None, None, None)
    assert_array_equal(quick.source.columns[:], full.source.columns[:])
    assert_array_equal(quick.source.variables, full.source.variables)
    apart = dict.fromkeys(["source", "names", "origin"])
    assert vars(quick) | apart == vars(full) | apart
    assert quick.origin[1:] == full.origin[1:]
    assert quick.names == dataclasses.replace(full.names, effects=())


@pytest.mark.parametrize("start", [1.0, -8.0, (1.0, 0.0), (1.0, 0.0, 0.0)])
def test_local_searches(start, monkeypatch):
    estimators = {
        str(each): each for each in (kind(start=start) for kind in (iv.CUE, iv.RCUE, iv.RCUE2))
    }
    study, alone = assert_like_single_fits(
        iv.designs.HMLNLinear(4, n=90), estimators, 30, monkeypatch
    )
    assert len(alone) == (len(study.failures) if np.isscalar(start) else 90)


@pytest.mark.parametrize(
    "parent",
    [
        *(iv.TSLS(), iv.LIML(), iv.JIVE1(), iv.JIVE2(), iv.HFUL(), iv.UJIVE(), iv.UJIVE2013()),
        *(iv.UJIVE(leave_out="cluster"), iv.Averaged(solver="compiled"), iv.DonaldNewey()),
        *(iv.GMM(), iv.CUE(), iv.RCUE(), iv.RCUE2()),
    ],
    ids=str,
)
def test_a_subclass_keeps_its_own_numbers(parent):
    class Shifted(type(parent)):
        def _estimate(self, problem, cov, small):
            found = super()._estimate(problem, cov, small)
            return dataclasses.replace(found, params=found.params + 1)

    chosen = {"parent": parent, "child": Shifted(**dataclasses.asdict(parent))}
    estimates = iv.simulate(Design(clusters=37), chosen, reps=2, seed=3).estimates
    assert_allclose(estimates["child"] - estimates["parent"], 1, rtol=1e-6)
