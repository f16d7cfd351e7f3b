"""Users keep files of version 1 of the format, so every later release must pass these tests.

Never write the files in stored/ again, and never change the values here. A new version gets new
files and new tests. `stored_run` made them, with three replications for the checkpoint.
"""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastiv as iv

STORED = Path(__file__).parent / "stored"
NAN = math.nan


def draw(rng, g):
    if rng.bit_generator.seed_seq.entropy[1] == 1:
        raise RuntimeError("no data")
    Z, V, e = rng.random((40, 4)), rng.random((40, g)), rng.random(40)
    X = Z[:, :g] + V
    return X @ [1.0, -1.0][:g] + V[:, 0] + e, X, Z


def first_row(model):
    return {"y": model.to_arrays()["y"][0]}


def stored_run(reps, draw=draw, **options):
    return iv.simulate(
        dict(zip(["one", ("two", 2.5)], iv.designs.grid(draw, g=[1, 2]), strict=True)),
        {"liml": "liml", "averaged": iv.Averaged("2sls"), "own": first_row},
        tests=["ar", "sargan"],
        nulls={"x0": [0, 2]},
        sets=["2sls"],
        truth=[1, {"x0": 1, "x1": -1}],
        reps=reps,
        seed=7,
        **options,
    )


def assert_values(found, expected):
    assert_allclose(np.ravel(found), expected, rtol=1e-7)


@pytest.mark.parametrize("name", ["version-1.npz", "checkpoint-1"])
def test_it_is_read(name):
    studies = iv.Study.load(STORED / name)
    one, two = studies["one"], studies["two", 2.5]
    assert (len(studies), one.interrupted, two.design.g) == (2, False, 2)
    assert (one.terms, two.terms, one.truth, two.for_term("x1").truth) == (
        ["x0"],
        ["x0", "x1"],
        1,
        -1,
    )
    assert list(one.estimates) == ["liml", "averaged"]
    assert list(two.pvalues) == [("ar", 0), ("ar", 2), ("sargan", 0), ("sargan", 2)]
    assert one.failures.to_numpy().tolist() == [
        [1, label, "The draw failed: RuntimeError: no data"]
        for label in ("liml", "averaged", "own", "ar", "sargan", "2sls")
    ]
    assert_values(one.estimates, [0.847899066, 0.923918024, NAN, NAN, 0.910397335, 0.997492318])
    assert_values(one.std_errors, [0.239256771, 0.230981577, NAN, NAN, 0.256398945, 0.214923247])
    assert_values(
        two.for_term("x1").estimates,
        [-0.738530921, -0.799273659, NAN, NAN, -0.735984259, -0.739198453],
    )
    assert_values(
        two.for_term("x1").std_errors, [0.355124326, 0.22424364, NAN, NAN, 0.228745314, 0.199838314]
    )
    assert_values(one.summary().loc["averaged", ["kw_plus", "kw_minus"]], [3.5473086, 0])
    assert_values(one.summary(0.5)["interval_coverage"], [1, 1])
    assert_values(two.summary(term="x1")["mean_bias"], [0.26274241, 0.230763944])
    assert_values(two.pvalues.loc[2], [0.671736626, 1.90383928e-07, 0.902254803, 0.902254803])
    assert_values(one.rejections(0.5, size_adjusted=True), [1, NAN, 1, NAN])
    assert_values(
        one.set_summary().loc["2sls", ["reps", "failures", "coverage", "median_length"]],
        [2, 1, 1, 0.88937184],
    )
    assert_values(two.numbers, [-0.382446717, NAN, 1.19217469])


def test_the_checkpoint_is_resumed(tmp_path):
    drawn = set()

    def noted(rng, g):
        drawn.add(rng.bit_generator.seed_seq.entropy[1])
        return draw(rng, g)

    folder = shutil.copytree(STORED / "checkpoint-1", tmp_path / "run")
    resumed = stored_run(4, noted, checkpoint=folder)
    assert drawn == {0, 3}  # the first is drawn again as a check
    for study, whole in zip(resumed, stored_run(4), strict=True):
        assert_values(study.estimates, np.ravel(whole.estimates))
        assert_values(study.pvalues, np.ravel(whole.pvalues))


def test_the_file_is_combined_with_a_new_part():
    joined = iv.Study.load(STORED / "version-1.npz").combine(stored_run(1, start=3))
    assert_values(joined["one"].estimates, np.ravel(stored_run(4)["one"].estimates))
