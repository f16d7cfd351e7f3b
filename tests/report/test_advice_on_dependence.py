"""The advice judges the instruments by an F that allows for the dependence of the rows."""

import numpy as np
import pytest

import fastiv as iv

GROUPS, SIZE = 120, 10


def fits(k, strength, dependence):
    """2SLS as if the rows were independent, and as they are: they share z and v within groups."""
    rng, group = np.random.default_rng(4), np.repeat(np.arange(GROUPS), SIZE)
    Z, v = rng.normal(size=(GROUPS, k))[group], rng.normal(size=GROUPS)[group]
    W = np.column_stack([np.ones(len(v)), Z])
    v = v - W @ np.linalg.lstsq(W, v)[0]  # so that the classical F is about `strength`
    x = Z.sum(axis=1) * np.sqrt(strength / len(v)) + v
    y = x + 0.9 * v + 0.4 * rng.normal(size=len(v))
    options = {"clusters": group} if dependence == "clusters" else {"hac": iv.HAC(2 * SIZE)}
    return (iv.Model.from_arrays(y, x, Z, **given).fit("2sls") for given in ({}, options))


@pytest.mark.parametrize("dependence", ["clusters", "hac"])
@pytest.mark.parametrize(("k", "said"), [(1, "too weak"), (6, "is biased")])
def test_instruments_that_are_strong_only_if_the_rows_are_independent(k, said, dependence):
    independent, dependent = fits(k, 50, dependence)
    assert independent.advice == ()
    assert said in " ".join(dependent.advice)
    _, stronger = fits(k, 5000, dependence)
    assert said not in " ".join(stronger.advice)


def test_clusters_that_share_nothing_change_no_advice():
    rng = np.random.default_rng(4)
    z, v, e = rng.normal(size=(3, GROUPS * SIZE))
    x = 0.25 * z + v
    model = iv.Model.from_arrays(x + v + e, x, z, clusters=np.arange(len(z)) // SIZE)
    assert model.fit("2sls").advice == ()
