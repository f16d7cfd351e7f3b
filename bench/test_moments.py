"""CUE and empirical likelihood. Our search is global and the peers' is local."""

import shutil
import subprocess

import numpy as np
import pytest

import fastiv as iv
from bench import peers
from bench.conftest import best_time
from bench.samples import dense_sample

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.VarianceWarning")


def fit(model, estimator):
    result = model.fit(estimator)
    assert result.converged and result.std_errors.iloc[0] > 0
    return result


@pytest.mark.parametrize(
    ("shape", "target", "rounds"), [((400, 30, 0), 8, 100), ((100_000, 50, 5), 40, 1)]
)
def test_cue(race, shape, target, rounds):
    arrays = dense_sample(*shape)
    label = f"{shape[0]:,} x {shape[1]} CUE"
    result = race.run(label, lambda: fit(iv.Model.from_arrays(*arrays), "cue"), rounds + 4)
    seconds, other = best_time(lambda: peers.linearmodels_cue(*arrays), rounds)
    race.faster_than("linearmodels", seconds, target)
    assert result.params.iloc[0] == pytest.approx(other.params.iloc[-1], rel=1e-4)
    assert result.j_stat.statistic <= other.j_stat.stat + 1e-8


R_EL = """
suppressMessages(library(gmm))
d <- as.matrix(read.csv(commandArgs(TRUE)[1], header = FALSE))
y <- d[, 1]; x <- d[, 2]; z <- d[, -(1:2)]
best <- Inf
for (round in 1:3) {  # a GMM start and BFGS are several times faster than the defaults
  seconds <- system.time({
    start <- coef(gmm(y ~ x, z, vcov = "MDS"))
    fit <- gel(y ~ x, z, tet0 = start, type = "EL", optlam = "Wu", method = "BFGS")
  })[["elapsed"]]
  best <- min(best, seconds)
}
cat(best, format(coef(fit)[2], digits = 12))
"""


def test_el(race, tmp_path):
    y, X, Z, _ = dense_sample(10_000, 20, 0)
    result = race.run("10,000 x 20 EL", lambda: fit(iv.Model.from_arrays(y, X, Z), "el"), 20)
    if shutil.which("Rscript") is None:
        pytest.skip("needs Rscript with the package gmm (Debian's r-cran-gmm)")
    np.savetxt(tmp_path / "data.csv", np.column_stack([y, X, Z]), delimiter=",")
    (tmp_path / "el.R").write_text(R_EL)
    output = subprocess.check_output(["Rscript", tmp_path / "el.R", tmp_path / "data.csv"])
    seconds, other = map(float, output.split())
    race.faster_than("R gmm", seconds, target=30)
    assert result.params.iloc[0] == pytest.approx(other, rel=1e-3)


@pytest.mark.parametrize("name", ["CUE", "RCUE", "EL"])
def test_census(race, census, ivmodels_census, name):
    result = race.run(f"census {name}", lambda: fit(iv.Model(peers.CENSUS, census), name), 2)
    race.costs("ivmodels LIML", ivmodels_census[0], target=5)
    race.record("peak memory", race.megabytes, " MB", at_most=1000)
    assert abs(result.params["educ"] - ivmodels_census[1]) < result.std_errors["educ"]
