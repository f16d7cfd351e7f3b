"""Models to average over, with their slow counterparts."""

import dataclasses
import functools

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import fastiv as iv
from tests import support
from tests.naive import averaging, linear

FAMILIES = list(averaging.SINGLE)
Z = [f"z{j}" for j in range(6)]
FORMULA = f"y ~ w0 + w1 + [x0 ~ {' + '.join(Z)}]"

compiled = functools.partial(iv.Averaged, solver="compiled")


@dataclasses.dataclass(eq=False)
class Case:
    """A sample and the options to fit it with."""

    sample: dict
    options: dict = dataclasses.field(default_factory=dict)
    sizes: tuple | None = None
    weights: str | None = None
    bare: bool = False  # no controls and no intercept

    @functools.cached_property
    def data(self):
        return averaging.draw(**self.sample)

    def columns(self, letter):
        return list(self.data.filter(regex=rf"^{letter}\d"))

    def model(self, **options):
        endog, instruments = (" + ".join(self.columns(letter)) for letter in "xz")
        formula = f"y ~ {'0' if self.bare else 'w0 + w1'} + [{endog} ~ {instruments}]"
        return iv.Model(formula, self.data, weights=self.weights, **options)

    @functools.cached_property
    def nested(self):
        data = self.data
        W = data[[]] if self.bare else np.c_[np.ones(len(data)), data.w0, data.w1]
        X, instruments = (data[self.columns(letter)] for letter in "xz")
        problem = linear.Problem(data.y, X, instruments, W, data.get(self.weights))
        return averaging.Nested(problem, self.sizes)


CASES = {
    "plain": Case({"seed": 1}),
    "bare": Case({"seed": 2, "m": 5}, bare=True),
    "weak": Case({"seed": 3, "m": 5, "strength": 0.2, "rho": 0.9}),
    # With little endogeneity the ridge is small, and the box binds in spite of it.
    "mild": Case({"seed": 79, "m": 5, "strength": 0.3, "rho": 0.3}),
    "weighted": Case({"seed": 4, "m": 5, "shape": "rising"}, {"c": 4}, weights="wt"),
    "blocks": Case({"seed": 5, "m": 12}, {"blocks": (2, 1, 4, 3, 2)}, (2, 3, 7, 10, 12)),
    "cv": Case({"seed": 9, "m": 5}, {"preliminary": "cv"}, weights="wt"),
    "two": Case({"seed": 7, "d": 2}),
    # The first block cannot identify two coefficients, so it joins the second.
    "target": Case(
        {"seed": 8, "d": 2, "m": 10},
        {"target": (0.5, -2.0), "blocks": (1, 2, 1, 3, 3), "preliminary": "cv"},
        (3, 4, 7, 10),
        "wt",
    ),
}


@functools.cache
def slow_fit(case, family, name, rule):
    options = {key: value for key, value in case.options.items() if key != "blocks"}
    return case.nested.fit(family, name, rule, **options)


def assert_details(details, expected, tol=1e-8, label=""):
    # A criterion or a ridge may be near zero by chance, so the scores set their scale.
    scale = np.abs(expected["scores"]).max()
    floors = {"criterion": scale, "scores": scale, "ridge": 0.0, "root": 1e-2, "pseudo_r2": 1e-2}
    for key, value in expected.items():
        found = getattr(details, key)
        assert np.shape(found) == np.shape(value), f"{label} {key}"
        if key in ("sizes", "fallback", "preliminary_size"):
            assert_array_equal(found, value, err_msg=f"{label} {key}")
        else:
            atol = tol * floors.get(key, 1.0)
            assert_allclose(found, value, rtol=tol, atol=atol, err_msg=f"{label} {key}")


def assert_same_average(result, expected, tol=1e-8):
    support.assert_same_fit(result, expected, tol)
    keys = slow_fit(CASES["plain"], "2sls", "all", "ridge").details
    assert_details(result.details, {key: getattr(expected.details, key) for key in keys}, tol)
