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


def arrays(rng, n=61, g=1, k=4, strength=0.5):
    """An outcome, regressors and instruments. The coefficients are 1, and then -1."""
    Z, V = rng.normal(size=(n, k)), rng.normal(size=(n, g))
    X = strength * Z[:, :g] + V
    return X @ [1.0, -1.0][:g] + 0.8 * V[:, 0] + rng.normal(size=n) * (0.5 + abs(Z[:, 0])), X, Z


def linear(rng, **options):
    return iv.Model.from_arrays(*arrays(rng, **options))


TWO, TRUTHS = functools.partial(linear, g=2), {"x0": 1.0, "x1": -1.0}


def assert_same_results(study, expected):
    """Every figure and every table of two studies is the same, to the last bit."""
    assert_same_study(study, expected)
    assert (study.terms, study.interrupted) == (expected.terms, expected.interrupted)
    for table in (
        lambda each: each.pvalues,
        lambda each: each.numbers,
        lambda each: each.set_summary(),
        *(lambda each, term=term: each.summary(term=term) for term in study.terms[1:]),
    ):
        assert_frame_equal(table(study), table(expected), check_exact=True)


class Counted:
    """An estimator of one's own that notes how often it is called."""

    def __init__(self, name="2sls"):
        self.name, self.calls = name, 0

    def __call__(self, model):
        self.calls += 1
        return model.fit(self.name)
