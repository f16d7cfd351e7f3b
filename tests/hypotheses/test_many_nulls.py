"""The p-values that tests compute for many nulls at once."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

from fastiv._hypotheses.clr import conditional_pvalue
from tests.simulation.common import generator, linear, run


def integral(LR, QT, k):
    """The p-value of Andrews, Moreira and Stock (2007), with their s as the sine of t."""

    def integrand(t):
        tail = special.chdtrc(k, (QT + LR) / (1 + QT * math.sin(t) ** 2 / LR))
        return tail * math.cos(t) ** (k - 2)

    # The tail may turn on at any scale.
    ends = [0, *np.geomspace(1e-8, 1, 17), 1.3, math.pi / 2]
    parts = (
        integrate.quad(integrand, *each, epsabs=0, epsrel=1e-11, full_output=1)[0]
        for each in itertools.pairwise(ends)
    )
    return 2 * sum(parts) / special.beta(0.5, (k - 1) / 2)


@pytest.mark.parametrize("k", [2, 3, 4, 10, 180, 3000])
def test_the_conditional_pvalue_is_the_published_integral(k):
    LR, QT = np.meshgrid([1e-8, 0.01, 1, 4, 30, 400, k], [0, 1e-6, 1, 20, k, 1e4, 1e9])
    assert_allclose(conditional_pvalue(LR, QT, k), np.vectorize(integral)(LR, QT, k), rtol=1e-8)


def test_the_limits_of_the_conditional_pvalue():
    LR = np.array([0, 0.5, 4, 60, 1e6])
    for k, QT, df in [(1, 5, 1), (7, 0, 7), (7, 1e18, 1)]:
        assert_allclose(conditional_pvalue(LR, QT + 0 * LR, k), special.chdtrc(df, LR), rtol=1e-9)


@pytest.mark.parametrize("name", ["ar", "lm", "clr", "jackknife_ar", "wild_ar"])
def test_a_null_far_away_has_the_limiting_pvalue(name):
    model = linear(generator(0), strength=0.1)
    study = run(lambda rng: linear(rng, strength=0.1), (), 1, tests=name, nulls=[1e12, -1e100])
    found = [*study.pvalues.loc[0], model.weak_test(name, 1e100).pvalue]
    assert_allclose(found, model.weak_test(name, 1e12).pvalue, rtol=1e-6)
