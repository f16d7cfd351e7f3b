"""Fixtures shared by the whole suite."""

import pytest
from hypothesis import HealthCheck, settings

from tests import datasets

pytest.register_assert_rewrite("tests.support", "tests.cases", "tests.reference")
pytest.register_assert_rewrite(
    "tests.chunks.common",
    *(f"tests.estimators.{family}.common" for family in ("averaging", "conditional", "moments")),
)

# The same examples on every run. The route fixture only sets constants, so examples may share it.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_sessionfinish(session):
    """Where the data are at hand, a test that skips for want of them is a failure."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    skipped = reporter.stats.get("skipped", []) if reporter else []
    lacking = [report.nodeid for report in skipped if datasets.NOT_FOUND in str(report.longrepr)]
    if lacking and any(folder.is_dir() for folder in (datasets.BESIDE, datasets.FOLDER)):
        reporter.write_line(
            f"\n{len(lacking)} tests skipped though the data folder exists.", red=True
        )
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture
def tiled(monkeypatch):
    """Send small samples down the route of large ones: kept as given, read in several tiles."""
    monkeypatch.setattr("fastiv._algebra.storage.matrix.SMALL", 0)
    monkeypatch.setattr("fastiv._algebra.storage.tiled.TILE", 500)


@pytest.fixture(params=["copied", "tiled"])
def route(request):
    """Run a test on both storage routes. Models must be built inside the test."""
    if request.param == "tiled":
        request.getfixturevalue("tiled")
    return request.param


@pytest.fixture
def data():
    """A fresh copy of the standard synthetic sample, free to be modified."""
    return datasets.synthetic()


@pytest.fixture(autouse=True)
def always_in_batches(monkeypatch):
    """A short study would otherwise take whichever route earlier tests happened to compile."""
    monkeypatch.setattr("fastiv._simulation.engine.SHORT", 0)


@pytest.fixture(autouse=True)
def no_windows(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
