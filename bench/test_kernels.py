"""What the kernels cost to compile, and whether the hot ones vectorise."""

import inspect
import platform
import re

import numba
import numpy as np
import pytest

from bench.conftest import whole_process
from fastiv.kernels import (
    batch_rows,
    checksum,
    cue,
    euclidean,
    gel,
    hac,
    linalg,
    local_gel,
    nested,
    tiles,
    windows,
)
from tests.datasets import ROOT

SETUP = """
import time, warnings
import numpy as np, fastiv as iv
warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
Z, v, group = rng.normal(size=(300, 5)), rng.normal(size=300), rng.integers(20, size=300)
x = Z.sum(axis=1) + v
y = x + v + rng.normal(size=300)
start = time.perf_counter()
{}
print(time.perf_counter() - start)
"""
FAMILIES = {
    "k-class": "iv.Model.from_arrays(y, x, Z).compare(['2sls', 'liml'])",
    "jackknife": "iv.Model.from_arrays(y, x, Z).compare(['hful', 'ujive'])",
    "averaging": "iv.Model.from_arrays(y, x, Z).fit(iv.Averaged(solver='compiled'))",
    "GMM and CUE": "iv.Model.from_arrays(y, x, Z).compare(['gmm', 'cue', 'rcue'])",
    "GEL": "iv.Model.from_arrays(y, x, Z).fit('el')",
    "CEL": "iv.Model.from_arrays(y, x, Z[:, 0]).fit('cel')",
    "CEEL": "iv.Model.from_arrays(y, x, Z[:, 0]).fit('ceel')",
    "absorbed effects": "iv.Model.from_arrays(y, x, Z, absorb=group, clusters=group).fit('2sls')",
    "short study": "iv.simulate(iv.designs.HNWCS(), ['liml', 'hful'], reps=100, seed=1)",
    "study": "iv.simulate(iv.designs.HNWCS(), ['liml', 'hful'], reps=1000, seed=1)",
}


@pytest.mark.parametrize("family", FAMILIES)
def test_cold_compile(race, family, tmp_path):
    def process():
        return float(whole_process(SETUP.format(FAMILIES[family]), tmp_path)[1])

    race.work, race.seconds = f"first {family} fit", race.benchmark.pedantic(process, rounds=1)
    race.record("with nothing compiled", race.seconds, " s", at_most=20)


README = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0]


def test_first_minute(race, tmp_path):
    stored = tmp_path / "precompiled"
    race.work = "precompile"
    race.seconds, _ = race.benchmark.pedantic(
        whole_process, ("import fastiv; fastiv.precompile()", stored)
    )
    race.record("kernels stored", len(files := set(stored.rglob("*.nbc"))), "")
    folders = [(tmp_path / str(j), tmp_path / str(j), stored) for j in range(3)]
    runs = [[whole_process(README, folder) for folder in each] for each in folders]
    cold, second, warm = (min(seconds for seconds, _ in each) for each in zip(*runs, strict=True))
    race.work, race.seconds = "the README's example, with nothing compiled", cold
    race.costs("its second run", second, target=2.5)
    race.costs("a run after precompile", warm, target=2.5)
    assert len({printed for each in runs for _, printed in each}) == 1
    assert set(stored.rglob("*.nbc")) == files


v, m, i = np.ones(8), np.eye(8), np.arange(8)
HOT = [
    (tiles.copy_shifted, (m, v, 0, m)),
    (tiles.scaled_copy, (m, v)),
    (tiles.add_squares, (m, 1, m)),
    (linalg.skipping_cholesky, (m, v)),
    (batch_rows.weighted_grams, (m[None], m)),
    (hac.smooth, (v, 1, v, v)),
    (nested.add_leave_one_out, (m, i, v, v, v, v, v, 1.0, v)),
    (cue.covariance, (np.ones((1, 1, 8, 8)), v)),
    (gel.slopes, (v, -1.0)),
    (windows.neighbours, (m, v, 0, 0, 1, v, i)),
    (local_gel._residuals, (v, m, v, v)),
    (local_gel._newton_sums, (v, v, 0.0, -1.0)),
    (local_gel._log_sum, (v, v, 0.0)),
    (euclidean.scan, (m, v, v, m, 0, 1)),
    (checksum.mix_column, (i.astype(np.uint64), i.astype(np.uint64))),
]


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
@pytest.mark.parametrize(("kernel", "arguments"), HOT, ids=[each.__name__ for each, _ in HOT])
def test_the_assembly_has_packed_arithmetic(kernel, arguments):
    kernel = inspect.unwrap(kernel, stop=numba.extending.is_jitted)
    options = {key: kernel.targetoptions[key] for key in ("fastmath", "error_model")}
    fresh = numba.njit(**options)(kernel.py_func)  # cached code cannot be inspected
    fresh.compile(tuple(map(numba.typeof, arguments)))
    assembly = fresh.inspect_asm(fresh.signatures[0])
    assert re.search(r"\bv(?:(?:add|sub|mul|div|fn?madd\d+)pd|paddq)\b.*%[yz]mm", assembly)
