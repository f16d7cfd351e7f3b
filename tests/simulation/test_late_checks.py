"""A model waits for its batch, and a design still meets every error that it would have."""

import contextlib
import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from fastiv._simulation.methods import Fit
from tests.simulation.common import assert_same_study, generator, run

REPS = 16


def sometimes_exact(rng):
    """Two in five of these models are refused, since the regressor fits the outcome exactly."""
    z, v, e = [rng.normal(size=40) for _ in range(3)]
    return iv.Model.from_arrays(z + v + (rng.random() > 0.4) * (v + e), z + v, z)


def retries(rng):
    while True:
        with contextlib.suppress(iv.IdentificationError):
            return sometimes_exact(rng)


def retries_and_fits(rng):
    model = retries(rng)
    model.fit("ols")
    return model


def catches_only_the_fit(rng):
    model = sometimes_exact(rng)
    try:
        model.fit("ols")
    except iv.IdentificationError:
        return retries(rng)
    return model


def keeps_the_last_before_an_error(rng):
    z, v, e = rng.normal(size=(3, 8, 8))
    models = []
    with contextlib.suppress(iv.IdentificationError):
        while len(models) < 20:
            models.append(iv.Model.from_arrays(e[0], v[0], z[:, : len(models) + 1]))
    assert len(models) == 6
    return models[-1]


def by_hand(design, rng):
    try:
        return design(rng).fit("2sls").params.iloc[0]
    except iv.IdentificationError:
        return np.nan


@pytest.mark.parametrize(
    "design",
    [
        sometimes_exact,
        retries,
        retries_and_fits,
        catches_only_the_fit,
        keeps_the_last_before_an_error,
    ],
)
@pytest.mark.parametrize(
    "beside", [[], [lambda model: model.fit("2sls")]], ids=["waiting", "at once"]
)
def test_a_replication_is_what_calling_the_design_gives(design, beside):
    study = run(design, ["2sls", *beside], REPS)
    expected = np.array([by_hand(design, generator(r)) for r in range(REPS)])
    for label in study.estimates:
        assert_allclose(study.estimates[label], expected, rtol=1e-9)
    assert set(study.failures["replication"]) == set(np.flatnonzero(np.isnan(expected)))
    assert study.failures["reason"].str.startswith("The draw failed: IdentificationError").all()
    assert_same_study(run(design, ["2sls", *beside], REPS, batch_size=1), study)


def test_only_the_models_that_fail_leave_the_batch(monkeypatch):
    failed = run(sometimes_exact, reps=REPS).failures["replication"].tolist()
    assert 0 < len(failed) < REPS
    monkeypatch.setattr(Fit, "__call__", lambda *_: {"estimate": (99.0, 1.0)})
    assert np.flatnonzero(run(retries, reps=REPS).estimates["2sls"] == 99).tolist() == failed


def test_a_sound_model_is_not_factorised_by_itself_whatever_code_builds_it(monkeypatch):
    def design(rng):
        with contextlib.suppress(iv.InputError):
            z, v, e = [rng.normal(size=40) for _ in range(3)]
            return iv.Model.from_arrays(z + 2 * v + e, z + v, z)

    monkeypatch.setattr(iv.Model, "_check_data", lambda model: 1 / 0)
    assert run(design).failures.empty


def test_a_generator_of_its_own_hides_no_failure():
    own = np.random.default_rng(3)
    expected = np.isnan([by_hand(sometimes_exact, own) for _ in range(REPS)])
    own = np.random.default_rng(3)
    study = run(lambda rng: sometimes_exact(own), reps=REPS, batch_size=REPS)
    assert expected.any() and study.estimates["2sls"].isna().tolist() == expected.tolist()
    assert run(lambda rng: retries(own), reps=REPS).failures.empty


def test_a_design_that_keeps_an_unusable_model():
    z, v = np.random.default_rng(0).normal(size=(2, 40))
    kept = functools.cache(lambda: iv.Model.from_arrays(z + v, z + v, z))
    reasons = run(lambda rng: kept()).failures["reason"]
    assert reasons.str.contains("IdentificationError").tolist() == [True] * 6
