"""Panels, and their models with absorbed effects and with dummies."""

import numpy as np
import pytest
from scipy import linalg

import fastiv as iv
from tests.naive import linear
from tests.support import CONTROLS, INSTRUMENTS

# For comparisons in which both sides drop the same rows or columns. Other tests check that
# these warnings are given.
drops_rows = pytest.mark.filterwarnings("ignore::fastiv.DroppedRowsWarning")
drops_columns = pytest.mark.filterwarnings("ignore::fastiv.CollinearityWarning")


def indicators(data, effects, beside=None):
    """Dummies of the terms, cut to those that add rank to each other and to `beside`."""
    codes = [data.groupby(term.split(":")).ngroup().to_numpy() for term in effects.split(" + ")]
    D = np.hstack([np.eye(c.max() + 1)[c] for c in codes])
    left = D if beside is None else D - linear.projection(beside) @ D
    _, triangle, order = linalg.qr(left, mode="economic", pivoting=True)
    return D[:, order[: np.sum(np.abs(np.diag(triangle)) > 1e-8)]]


def explicit(data, effects, endog=("x0",), Z=None, controls=CONTROLS, **options):
    """The model with the effects as plain numeric columns, after the other controls."""
    Z = data[INSTRUMENTS] if Z is None else Z
    W = np.hstack([data[controls], indicators(data, effects)])
    for key in {"weights", "clusters"} & set(options):
        options[key] = None if options[key] is None else data[options[key]]
    return iv.Model.from_arrays(data.y, data[list(endog)], Z, W, intercept=False, **options)
