"""Jackknife fits whose first stage is empty, whose origin matters, or whose version is implied."""

import warnings

import numpy as np
import pytest

import fastiv as iv
from tests.support import FORMULA


@pytest.mark.parametrize("name", ["jive1", "jive2", "ujive", "ujive2013"])
@pytest.mark.parametrize("size", [5, 7, 11])
def test_one_treated_case_for_each_judge_identifies_nothing(name, size):
    judge, y = np.arange(30 * size) // size, np.random.default_rng(size).normal(size=30 * size)

    def design(_):
        return iv.Model.from_arrays(
            y, np.arange(len(y)) % size == 0, np.eye(30)[judge], intercept=False
        )

    with pytest.raises(iv.IdentificationError):
        design(None).fit(name)
    assert len(iv.simulate(design, [name], reps=2, seed=0, n_jobs=1).failures) == 2


@pytest.mark.parametrize("estimator", [iv.HFUL(), iv.HLIM(), iv.HFUL(partial=True), iv.JIVE2()])
@pytest.mark.parametrize("intercept", [False, True])
def test_instruments_that_are_single_rows_identify_nothing(estimator, intercept):
    def design(rng):
        return iv.Model.from_arrays(*rng.normal(size=(2, 90)), np.eye(90, 20), intercept=intercept)

    with pytest.raises(iv.IdentificationError, match="picks out one row"):
        design(np.random.default_rng(0)).fit(estimator)
    assert len(iv.simulate(design, [estimator], reps=2, seed=0, n_jobs=1).failures) == 2


@pytest.mark.parametrize("kind", [iv.UJIVE, iv.UJIVE2013])
@pytest.mark.parametrize("origins", [(0, 1000), (1000, 0)])
def test_the_published_ujive_warns_when_the_origins_matter(kind, origins):
    rng = np.random.default_rng(2)
    Z, (v, e) = rng.standard_t(3, size=(150, 40)), rng.normal(size=(2, 150))
    x = Z[:, :4].sum(axis=1) + v
    centred, moved = (iv.Model.from_arrays(x + v + e + a, x + b, Z) for a, b in ((0, 0), origins))
    with warnings.catch_warnings(action="error"):
        centred.fit(kind()), moved.fit(kind(partial=False))
        partial = moved.fit(kind(partial=True)).params["x0"]
    with pytest.warns(
        iv.ManyControlsWarning, match=f"partial version is {partial:.4g}. Use partial"
    ):
        assert moved.fit(kind()).params["x0"] == moved.fit(kind(partial=False)).params["x0"]


@pytest.mark.parametrize("name", ["JIVE1", "JIVE2", "UJIVE", "HFUL"])
@pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")
def test_output_shows_the_partial_version_that_effects_imply(data, name):
    for effects in ("", " | f"):
        fits = iv.Model(FORMULA + effects, data).compare([name])
        shown = (
            fits[name].summary().title,
            str(iv.table(fits)),
            fits[name].__maketables_stat__("estimator"),
        )
        assert [f"{name}(partial=True)" in text for text in shown] == [bool(effects)] * 3
        assert ("partial version" in str(fits)) == bool(effects)
        assert fits[name].estimator == getattr(iv, name)()
