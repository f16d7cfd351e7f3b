"""Untidy data, and the same model of them in memory and in chunks."""

import dataclasses
import itertools
import warnings

import numpy as np
import pandas as pd

import fastiv as iv
from tests import datasets
from tests.support import assert_same_fit

TOL = 1e-8
MIXED = "y ~ w0 + C(f) + [x0 ~ z0 + z1 + C(q)]"
# One estimator for each kind of sum over the rows.
SOME = ("2sls", "liml", "hful", "jive1", "ujive", "gmm")


# A formula finds these in the module that builds its model, which is this one.
def ranks(column):
    return column.rank() / len(column)


def softened(column):
    return np.arcsinh(column)


def split(frame, cuts=(40, 41, 41, 110)):
    """By default five chunks, of which one has a single row and one has none."""
    return [frame.iloc[a:b] for a, b in itertools.pairwise([0, *cuts, len(frame)])]


def recorded(action):
    """The value of a call and the warnings that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", iv.FastivWarning)
        value = action()
    return value, [(each.category, str(each.message)) for each in caught]


def assert_close(found, expected, label=""):
    """Compare numbers, tables and records, each array against its largest finite entry."""
    if dataclasses.is_dataclass(expected):
        assert type(found) is type(expected), label
        for name in (field.name for field in dataclasses.fields(expected)):
            # Rounding may cost a search one more step.
            if not name.startswith("_") and name != "iterations":
                assert_close(getattr(found, name), getattr(expected, name), f"{label} {name}")
    elif isinstance(expected, pd.DataFrame):
        assert list(found.columns) == list(expected.columns), label
        for name in expected:
            assert_close(found[name], expected[name], f"{label} {name}")
    elif np.asarray(expected).dtype.kind == "f":
        if isinstance(expected, pd.Series):
            assert list(found.index) == list(expected.index), label
        found, expected = np.asarray(found), np.asarray(expected)
        assert found.shape == expected.shape, label
        size = np.max(np.abs(expected[np.isfinite(expected)]), initial=1e-2)
        np.testing.assert_allclose(found, expected, rtol=0, atol=TOL * size, err_msg=label)
    else:
        assert np.array_equal(found, expected), label


class Pair:
    """A model of chunks and the model in memory, which must answer and warn alike."""

    def __init__(self, build, build_in_memory):
        self.model, given = recorded(build)
        self.oracle, self.warnings = recorded(build_in_memory)
        assert given == self.warnings
        for fact in ("nobs", "n_instruments", "n_controls", "dropped_rows", "dropped_columns"):
            assert getattr(self.model, fact) == getattr(self.oracle, fact), fact

    @classmethod
    def of(cls, formula, frame, chunks=None, **options):
        chunks = split(frame) if chunks is None else chunks
        return cls(
            lambda: iv.Model.from_chunks(formula, lambda: iter(chunks), **options),
            lambda: iv.Model(formula, frame, **options),
        )

    def ask(self, question):
        expected, wanted = recorded(lambda: question(self.oracle))
        found, given = recorded(lambda: question(self.model))
        assert given == wanted
        return found, expected

    def check(self, question):
        assert_close(*self.ask(question))

    def fit(self, estimator, **options):
        found, expected = self.ask(lambda model: model.fit(estimator, **options))
        label = f"{estimator} {options}"
        assert list(found.params.index) == list(expected.params.index), label
        for fact in ("cov_type", "small", "converged", "dropped_rows", "dropped_columns", "notes"):
            assert getattr(found, fact) == getattr(expected, fact), f"{label} {fact}"
        assert_same_fit(found, expected, TOL, label=label)
        assert_close(found.details, expected.details, label)
        assert_close(found.j_stat, expected.j_stat, label)
        return found, expected

    def fit_each(self, estimators=SOME):
        for estimator in estimators:
            self.fit(estimator)


def untidy(seed=0):
    """Sorted by its factors, so that most chunks lack some of their levels and cells."""
    frame = datasets.synthetic(seed).sort_values(["f", "q"], ascending=[False, True])
    frame = frame.reset_index(drop=True)
    frame["region"] = np.array(["north", "east", "west"])[frame["f"]]
    frame["twice"] = 2 * frame["z0"] - frame["w0"]
    frame["year"] = 1950.0 + 7 * frame["period"] % 41
    frame["alone"] = (frame.index == 77).astype(float)
    return frame


SETS = {
    "nested": None,
    "terms": {"numbers": "z0 + z1", "dummies": "C(q)", "cells": "z0 + C(q):C(f)"},
    "columns": {"first": ["z0"], "last": [2, 3, 4], "apart": [0, 3]},
}


def panel(n=600, workers=90, firms=25, judges=40, seed=0):
    """Workers in firms and years, whose cases go to judges. Teams of workers share a town."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 6)), columns=["u", "e", "w", "z0", "z1", "z2"])
    for name, count in {"worker": workers, "firm": firms, "year": 5, "shift": 3}.items():
        frame[name] = rng.integers(count, size=n)
    frame["judge"] = rng.integers(judges, size=n)
    frame["town"], frame["court"] = frame["worker"] // 3, frame["judge"] // 8
    frame["wt"], frame["copies"] = rng.uniform(0.5, 2, n), rng.integers(1, 4, n)
    frame["x"] = frame.eval("z0 + z1 + 2 * cos(judge) + sin(worker) + u")
    frame["y"] = frame.eval("x + w + cos(worker) + sin(firm) + year + u + e")
    return frame
