"""The routes that the moment estimators can take."""

import pytest


@pytest.fixture(params=["precomputed", "row-wise", "large"])
def moment_route(request, monkeypatch):
    """Run a test on every route to the moment covariance. Build models inside the test."""
    if request.param != "precomputed":
        monkeypatch.setattr("fastiv._estimators.moments.linear.PRECOMPUTE", 0)
    if request.param == "large":
        request.getfixturevalue("tiled")
