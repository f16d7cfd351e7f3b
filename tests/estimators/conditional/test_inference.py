"""The local estimators' specification test and likelihood-ratio sets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fastiv as iv
from tests.estimators.conditional.common import (
    cel_and_ceel,
    criterion,
    dense_fit,
    draw,
    estimator,
    layout,
    simple,
)
from tests.naive import conditional as naive

# Thin windows are the point of most samples here. The warning has tests of its own.
pytestmark = pytest.mark.filterwarnings("ignore::fastiv.ThinWindowWarning")


class TestSpecification:
    @cel_and_ceel
    @pytest.mark.slow
    def test_rejects_an_omitted_square(self, gamma):
        y, x, z = draw(10, n=250)
        assert simple(y, x, z).fit(estimator(gamma)).j_stat.pvalue > 0.05
        assert simple(y + 0.8 * (z**2 - 1), x, z).fit(estimator(gamma)).j_stat.pvalue < 1e-4

    @pytest.mark.parametrize(
        ("n", "options"), [(60, {"test": False}), (60, {"thin": "paper"}), (50_000, {})]
    )
    def test_skipped_with_a_reason(self, n, options):
        test = simple(*draw(n=n)).fit(iv.CEEL(**options)).j_stat
        assert np.isnan([test.statistic, test.pvalue]).all()
        assert test.reason

    def test_forced(self):
        # Copies too far apart to share a window multiply the numerator and the variance alike.
        y, x, z = draw()
        copies = 400
        spread = (z + 10 * np.arange(copies)[:, None]).ravel()
        result = simple(np.tile(y, copies), np.tile(x, copies), spread).fit(iv.CEEL(1, test=True))
        one = naive.Local(naive.kernel(z, 1), 1).specification(y - x * result.params.iloc[0])
        assert_allclose(result.j_stat.statistic, np.sqrt(copies) * one, rtol=1e-8)


class TestConfidenceSet:
    @pytest.mark.parametrize(("gamma", "level"), [(-1, 0.95), (-1, 0.5), (0, 0.9), (1, 0.99)])
    def test_ends(self, gamma, level):
        y, x, z = draw(8, pi=1.5)
        local = naive.Local(naive.kernel(z), gamma)
        Q, best = criterion(local, y, x), dense_fit(local, y, x)[0]
        found = simple(y, x, z).confidence_set(estimator(gamma), level=level)
        [(low, high)] = found.intervals
        assert low < best[0] < high
        ratios = [2 * (Q(end) - Q(best)) for end in (low, high)]
        assert_allclose(ratios, stats.chi2.ppf(level, 1), rtol=1e-6)

    @cel_and_ceel
    @pytest.mark.parametrize(("term", "k"), [(None, 0), ("Intercept", 1)])
    def test_other_coefficients_are_profiled(self, term, k, gamma):
        model, chosen, local, y, X = layout("intercept", gamma)
        result = model.fit(chosen)
        [(low, high)] = model.confidence_set(chosen, term=term).intervals
        assert low < result.params.iloc[k] < high
        for end in (low, high):
            rest, other = y - end * X[:, k], X[:, 1 - k]
            least = local.objective(rest - other * dense_fit(local, rest, other)[0])
            ratio = 2 * (least - result.details.objective)
            assert_allclose(ratio, stats.chi2.ppf(0.95, 1), rtol=1e-6)

    @cel_and_ceel
    def test_unbounded_and_split_sets(self, gamma):
        grid, shapes = np.tan(np.linspace(-1.5707, 1.5707, 200)), set()
        quantile = stats.chi2.ppf(0.95, 1)
        for seed in range(20):
            model, chosen = simple(*draw(seed, pi=0.15)), estimator(gamma, 0.9)
            least = model.fit(chosen).details.objective
            found = model.confidence_set(chosen)
            inside = 2 * (model.objective(chosen, grid) - least) <= quantile
            assert [b in found for b in grid] == inside.tolist(), seed
            ends = np.ravel(found.intervals)
            assert (np.diff(ends) > 0).all()
            finite = ends[np.isfinite(ends)]
            if len(finite):
                assert_allclose(2 * (model.objective(chosen, finite) - least), quantile, rtol=1e-6)
            shapes.add((len(found.intervals), len(ends) - len(finite)))
        # An interval, the whole line and two rays, as (pieces, infinite ends).
        assert {(1, 0), (1, 2), (2, 2)} <= shapes
