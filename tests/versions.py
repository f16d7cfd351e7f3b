"""Run a quick part of the suite on the lowest declared versions, and on the newest that install.

    python tests/versions.py [lowest | newest] [pytest's arguments]

It needs Pythons on PATH under names like python3.14: the oldest that pyproject.toml allows, and any
newer ones, of which it takes the newest that has a wheel of every library. pip needs the network,
and a C compiler for a lowest version that has no wheel. The environments are made afresh in
build/versions, and stay there for a closer look.
"""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
OLDEST = int(PROJECT["requires-python"].removeprefix(">=3."))
NEEDS = [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["plots"]]

# Every estimator once, and the tests that lean most on another library or on Python itself.
QUICK = [
    "tests/algebra/test_projections.py",
    "tests/chunks/test_dask.py",
    "tests/chunks/test_reading.py",
    "tests/read",
    "tests/estimators/averaging/test_solvers.py",
    "tests/estimators/test_clusters.py",
    "tests/estimators/test_reference.py",
    "tests/inference/test_panel_hac.py",
    "tests/inference/test_regressions.py",
    "tests/kernels/test_cache.py",
    "tests/report/test_output.py",
    "tests/report/test_table.py",
    "tests/simulation/test_failures.py",
    "tests/simulation/test_workers.py",
    "tests/test_interrupts.py",
    "tests/test_machine.py",
    "tests/test_runtime.py",
]


def succeeds(*command, **options):
    inherited = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment = inherited | {"OPENBLAS_NUM_THREADS": "1"}
    return subprocess.run(command, cwd=ROOT, env=environment, **options).returncode == 0


def pythons():
    """The working Pythons on PATH, by their minor version."""
    return {
        int(match[1]): path
        for folder in reversed(os.get_exec_path())
        for path in Path(folder).glob("python3.*")
        if (match := re.fullmatch(r"python3\.(\d+)", path.name))
        and int(match[1]) >= OLDEST
        and succeeds(path, "-V", capture_output=True)  # pyenv has shims for inactive ones
    }


def install(base, folder, options):
    """Make an environment that has fastiv and its test tools. Returns whether that worked."""
    pip = folder / "bin" / "python", "-m", "pip", "install", "-q"
    return succeeds(base, "-m", "venv", "--clear", folder) and succeeds(*pip, ".[dev]", *options)


def passes(end, arguments):
    """Install one end of the range of versions, and run the tests on it."""
    found, folder = pythons(), ROOT / "build" / "versions" / end
    if end == "lowest":
        # Exact pins, so that a floor that cannot be installed fails and is not stepped over.
        pins = [need.replace(">=", "==") for need in NEEDS]
        minors, options = {OLDEST} & found.keys(), ["--prefer-binary", *pins]
    else:
        minors, options = found.keys(), ["--only-binary", ":all:"]
    if not minors:
        print(f"The {end} versions need python3.{OLDEST} on PATH.", flush=True)
    for minor in sorted(minors, reverse=True):
        print(f"Installing the {end} versions on Python 3.{minor}", flush=True)
        if install(found[minor], folder, options):
            python, names = folder / "bin" / "python", [re.split("[<=>]", n)[0] for n in NEEDS]
            report = f"import importlib.metadata as m\nfor n in {names}: print(n, m.version(n))"
            succeeds(python, "-c", report)
            return succeeds(python, "-m", "pytest", "-q", *(arguments or QUICK))
    return False


if __name__ == "__main__":
    ends, arguments = ["lowest", "newest"], sys.argv[1:]
    if arguments and arguments[0] in ends:
        ends = [arguments.pop(0)]
    if failed := [end for end in ends if not passes(end, arguments)]:
        sys.exit(f"Failed on the {' and the '.join(failed)} versions.")
