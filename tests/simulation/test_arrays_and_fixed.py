"""Designs that return arrays, and those with fixed instruments, equal the models built in full."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.random import default_rng
from numpy.testing import assert_allclose
from scipy import sparse

import fastiv as iv
from fastiv._simulation import engine
from fastiv.kernels import cache

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")

N, REPS = 61, 11
ESTIMATORS = {"2sls": "2sls", "hful": "hful", "ujive": "ujive", "gmm": "gmm"}


def assert_like_fits(design, build, estimators=ESTIMATORS, rtol=1e-9):
    """The study has the figures of ``build(rng).fit``, and fails where that does."""
    study, wanted = iv.simulate(design, estimators, reps=REPS, seed=3), []
    for r in range(REPS):
        for each in estimators.values():
            try:
                fit = build(default_rng([3, r])).fit(each)
                wanted.append((fit.params.iloc[0], fit.std_errors.iloc[0]))
            except iv.InputError:
                wanted.append((np.nan, np.nan))
    found = np.stack([study.estimates, study.std_errors], axis=2).reshape(-1, 2)
    assert_allclose(found, wanted, rtol=rtol)
    assert np.isfinite(found).mean() > 0.3
    return study


def arguments(rng, *extras):
    Z, W, (v, e) = rng.normal(size=(N, 4)), rng.normal(size=(N, 2)), rng.normal(size=(2, N))
    given = {"y": Z.sum(1) + 2 * v + e, "endog": Z.sum(1) + v, "instruments": Z}
    more = {
        "controls": W,
        "weights": rng.uniform(1, 2, N),
        "clusters": np.arange(N) % 20 if rng.random() < 0.6 else rng.permutation(N) % 20,
        "intercept": False,
        "absorb": np.arange(N) % 3,
    }
    return given | {name: more[name] for name in extras}


SPELLINGS = {
    "dict": lambda given: given,
    "model": lambda given: iv.Model.from_arrays(**given),
    "pandas": lambda given: given | {"y": pd.Series(given["y"])},
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(
    "extras", ["", "controls intercept", "weights controls", "clusters", "absorb"]
)
def test_arguments_of_from_arrays(spelling, extras):
    def given(rng):
        return arguments(rng, *extras.split())

    closed = {name: name for name in ("2sls", "hful")}  # which need no model with clusters
    for estimators in (closed, ESTIMATORS):
        assert_like_fits(
            lambda rng: SPELLINGS[spelling](given(rng)),
            lambda rng: iv.Model.from_arrays(**given(rng)),
            estimators,
        )


@pytest.mark.parametrize("spelling", ["dict", "model"])
@pytest.mark.parametrize("value", [np.nan, np.inf, 0.0, -1.0])
@pytest.mark.parametrize("name", ["y", "instruments", "weights"])
def test_untidy_values_get_the_usual_checks(spelling, name, value):
    def given(rng):
        found = arguments(rng, "weights")
        found[name][7] = value if rng.random() < 0.4 else 1.0
        return found

    assert_like_fits(
        lambda rng: SPELLINGS[spelling](given(rng)), lambda rng: iv.Model.from_arrays(**given(rng))
    )


def test_a_design_may_reuse_its_arrays_keep_its_models_and_catch_their_errors():
    buffers, kept = [np.empty(N), np.empty(N), np.empty((N, 4))], []

    def as_tuple(rng):
        for buffer, values in zip(buffers, arguments(rng).values(), strict=True):
            buffer[:] = values
        return tuple(buffers)

    def keeping(rng):
        kept.append(iv.Model.from_arrays(*as_tuple(rng)))
        buffers[0][:] = 0.0
        return kept[-1]

    def retrying(rng):
        y, x, Z = as_tuple(rng)
        try:
            return iv.Model.from_arrays(y + np.inf * (y[0] > 0) if y[0] > 0 else y, x, Z)
        except iv.InputError:
            return iv.Model.from_arrays(y, x, Z)

    for design in (as_tuple, retrying, keeping):
        study = assert_like_fits(design, lambda rng: iv.Model.from_arrays(**arguments(rng)))
    late = pickle.loads(pickle.dumps(kept[5]))
    assert late.fit("2sls").params.iloc[0] == pytest.approx(study.estimates["2sls"][5])


@pytest.mark.parametrize("drawn", [(1, 2), [1, 2, 3], {"y": 1}, {"y": 1, "endog": 1, "Z": 1}])
def test_what_is_no_sample_stops_the_study(drawn):
    with pytest.raises(iv.InputError, match="A design must return"):
        iv.simulate(lambda rng: drawn, ["2sls"], reps=2, seed=0)


def test_a_subclass_of_a_built_in_design_draws_in_its_own_way():
    class Doubled(iv.designs.HMLNLinear):
        def __call__(self, rng):
            return iv.Model.from_arrays(**arguments(rng))

    assert_like_fits(Doubled(), Doubled())


JUDGE = np.arange(3 * N) % 12
DUMMIES = np.eye(12)[JUDGE][:, 1:]
COLUMNS = {
    "plain": {"instruments": DUMMIES},
    "sparse, weighted": {"instruments": sparse.csr_array(DUMMIES), "weights": 1.0 + JUDGE % 5},
    "collinear": {"instruments": DUMMIES, "controls": np.c_[JUDGE < 3, 1e6 + np.arange(3 * N)]},
    "effects": {"instruments": DUMMIES, "absorb": np.arange(3 * N) % 7},
    "dropped rows": {"instruments": np.where(np.arange(3 * N)[:, None] < 2, np.nan, DUMMIES)},
}


def variables(rng, g=1):
    V = rng.normal(size=(3 * N, g))
    X = np.cos(JUDGE[:, None] * np.arange(1, g + 1)) + V
    return 1e6 * (X.sum(1) + V[:, 0] + rng.normal(size=3 * N)), X.squeeze()


def test_weights_may_be_a_column():
    def build(rng):
        return iv.Model.from_arrays(**arguments(rng), weights=rng.uniform(1, 2, (N, 1)))

    assert_like_fits(build, build)


def test_nesting_that_a_coding_hides_in_some_samples():
    def build(rng):
        cluster = np.arange(3 * N) // 6
        judge = np.append(np.arange(4), rng.integers(4, size=27) * (rng.random(27) < 0.35))[cluster]
        v, e = rng.normal(size=(2, 3 * N))
        Z = np.eye(4)[judge, 1:] @ rng.normal(size=(3, 3)) + 0.1
        return iv.Model.from_arrays(judge + 2 * v + e, judge + v, Z, clusters=cluster)

    notes = [str(build(default_rng([3, r])).fit("gmm").notes) for r in range(REPS)]
    assert 0 < sum("nested" in each for each in notes) < REPS
    assert_like_fits(build, build, {"gmm": "gmm"})


def test_searches_on_fixed_clusters():
    def build(rng):
        return iv.Model.from_arrays(
            *variables(rng), np.cos(JUDGE[:, None] * [1, 2, 3]), clusters=np.arange(3 * N) // 2
        )

    design = iv.designs.Fixed(build(default_rng(0)), variables)
    assert_like_fits(design, build, {"cue": "cue", "el": "el"}, rtol=1e-6)


@pytest.mark.parametrize("g", [1, 2])
@pytest.mark.parametrize("clusters", [None, np.arange(3 * N) // 2], ids=["rows", "clusters"])
@pytest.mark.parametrize("columns", COLUMNS)
def test_fixed(columns, clusters, g):
    def build(rng):
        return iv.Model.from_arrays(*variables(rng, g), **COLUMNS[columns], clusters=clusters)

    design = iv.designs.Fixed(build(default_rng(0)), lambda rng: variables(rng, g), truth=1e6)
    more = {} if clusters is None else {"out": iv.UJIVE(leave_out="cluster")}
    assert assert_like_fits(design, build, ESTIMATORS | more).truth == 1e6


class TestFixed:
    def model(self, rng):
        return iv.Model.from_arrays(*self.draw(rng), DUMMIES)

    def draw(self, rng):
        y, x = variables(rng)
        y[: rng.integers(2)] = np.nan
        return y, x

    def test_gaps_drop_rows_also_on_workers(self):
        design = iv.designs.Fixed(
            iv.Model.from_arrays(*variables(default_rng(0)), DUMMIES), self.draw
        )
        assert_like_fits(pickle.loads(pickle.dumps(design)), self.model)

    def test_rows_that_only_the_model_lacks_come_back(self):
        def build(rng):
            return iv.Model.from_arrays(*variables(rng), DUMMIES, clusters=np.arange(3 * N) // 2)

        y, x = variables(default_rng(0))
        y[0] = np.nan
        gappy = iv.Model.from_arrays(y, x, DUMMIES, clusters=np.arange(3 * N) // 2)
        assert_like_fits(iv.designs.Fixed(gappy, variables), build)

    def test_draws_have_the_models_names(self):
        data = pd.DataFrame(dict(zip(("wage", "educ"), variables(default_rng(0)), strict=True)))
        model = iv.Model("wage ~ [educ ~ C(judge)]", data.assign(judge=JUDGE))
        for draw in (variables, lambda rng: tuple(map(list, variables(rng)))):
            assert "wage on educ" in repr(iv.designs.Fixed(model, draw)(default_rng(1)))

    @pytest.mark.parametrize(
        ("draw", "said"),
        [
            (lambda rng: variables(rng, 2), "X has 2 columns, and the model has 1"),
            (lambda rng: [each[9:] for each in variables(rng)], "lengths differ"),
            (lambda rng: variables(rng)[0], "must return the pair"),
            (None, "draw must be a function"),
        ],
    )
    def test_errors(self, draw, said):
        with pytest.raises(iv.InputError, match=said):
            iv.designs.Fixed(self.model(default_rng(0)), draw)(default_rng(1))


def test_a_short_study_compiles_no_batch(monkeypatch):
    monkeypatch.setattr(engine, "SHORT", 300)
    monkeypatch.setattr(cache, "is_ready", lambda kernel: False)
    monkeypatch.delattr("fastiv._equation.batch.Batch.__init__")
    assert_like_fits(arguments, lambda rng: iv.Model.from_arrays(**arguments(rng)))
