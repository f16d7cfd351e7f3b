"""Small studies, and designs that fail or are interrupted."""

import functools

import numpy as np
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import fastiv as iv
from fastiv import designs

DESIGN = designs.HMLNLinear(concentration=32, moments=6, r2=0.2, n=120)
MIXED = ["2sls", "liml", "hful", "cue", "rcue", iv.Averaged("liml", solver="compiled")]
SEED = 11


def generator(r, seed=SEED):
    return np.random.default_rng([seed, r])


def run(design=DESIGN, estimators=("2sls",), reps=6, seed=SEED, **options):
    return iv.simulate(design, estimators, reps=reps, seed=seed, **options)


def fit(r):
    return DESIGN(generator(r)).fit("2sls").params.iloc[0]


def assert_same_study(study, expected):
    assert_frame_equal(study.estimates, expected.estimates, check_exact=True)
    assert_frame_equal(study.std_errors, expected.std_errors, check_exact=True)
    assert_frame_equal(study.failures, expected.failures)
    assert_frame_equal(study.summary(), expected.summary(), check_exact=True)


def assert_as_alone(in_a_batch, alone):
    """A batch sums over the rows in another order than a single fit."""
    assert_allclose(in_a_batch, alone, rtol=1e-12)


def breaks_at(numbers, error, rng):
    """`DESIGN`, except that the replications in ``numbers`` raise ``error``."""
    if any(rng.bit_generator.state == generator(r).bit_generator.state for r in numbers):
        raise error
    return DESIGN(rng)


UNRELIABLE = functools.partial(breaks_at, (2, 9), RuntimeError("no data"))
STOPS_AT_13 = functools.partial(breaks_at, (13,), KeyboardInterrupt)


def replay(answers, truth=0.0):
    """A study whose estimators return the given answers in turn, by label, without fitting."""
    model = DESIGN(generator(0))
    estimators = {
        label: lambda model, left=left: next(left)
        for label, left in zip(answers, map(iter, answers.values()), strict=True)
    }
    return run(lambda rng: model, estimators, len(next(iter(answers.values()))), truth=truth)
