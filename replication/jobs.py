"""For each published table: which design and estimator give each cell.

Every function returns a table's cells with the columns `design`, `label`, `method` (what to fit),
`statistic` (in the names of `Study.summary`), `reps` (the authors') and `our_reps`.
"""

import functools
from pathlib import Path

import numpy as np
import pandas as pd

import fastiv as iv
from fastiv import designs

TABLES = Path(__file__).with_name("tables")
# Fewer than the authors ran, since this design is a stand-in and its cells are not compared.
FEWER_REPS = {designs.HMLNNonlinear: 100}


def _read(name, design, method, **columns):
    cells = pd.read_csv(TABLES / f"{name}.csv", dtype={"value": str, "table": str, "setting": str})
    rows = list(cells.itertuples())
    labels, methods = zip(*map(method, rows), strict=True)
    cells = cells.assign(design=list(map(design, rows)), label=labels, method=methods, **columns)
    our_reps = [FEWER_REPS.get(type(cell.design), cell.reps) for cell in cells.itertuples()]
    return cells.assign(our_reps=our_reps)


def newey2007():
    def method(cell):
        special = {"HFUL1/K": iv.HFUL(c=1 / (cell.k + 2)), "JIVE": "jive2"}
        # These tables have no intervals, so the cheapest covariance will do.
        estimator = special.get(cell.estimator, cell.estimator.lower())
        return cell.estimator, (estimator, "conventional" if estimator == "cue" else "classical")

    return _read("newey2007", lambda c: designs.HNWCS(c.mu2, c.k + 2), method, reps=20_000)


def hmln2007():
    def design(cell):
        if cell.design == "linear":
            return designs.HMLNLinear(cell.cp, cell.m, cell.r2)
        if cell.design == "nonlinear":
            return designs.HMLNNonlinear(cell.cp, cell.m)
        return designs.HMLNClustered(cell.cp, cell.m, int(cell.clusters), cell.z_clustered == "yes")

    def method(cell):
        # The tables' RCUE2 uses the true error variance, and divides c by the cluster size.
        size = 400 / cell.clusters if cell.design == "clustered" else 1
        special = {
            "fuller1": ("fuller", "classical"),
            "liml": ("liml", "classical"),
            "cue": iv.CUE(),
            "rcue_1": iv.RCUE(1),
            "rcue_4": iv.RCUE(4),
            "rcue2_1": iv.RCUE2(1 / size, sigma2=1),
            "rcue2_4": iv.RCUE2(0.25 / size, sigma2=1),
        }
        return cell.estimator, special.get(cell.estimator, cell.estimator)

    return _read("hmln2007", design, method)


def _selected_with_plain_errors(model, family):
    size = model.fit(iv.DonaldNewey(family, preliminary="cv")).details.selected
    return model.fit(iv.Averaged(family, iv.ShrinkageWeights(1, size)), cov="classical")


def ko2009():
    def method(cell):
        label = f"{cell.family}-{cell.weights}"
        if cell.table == "notes" and cell.weights == "dn":
            return f"notes {label}", functools.partial(
                _selected_with_plain_errors, family=cell.family
            )
        weights = {"dn": "DN", "kgmm": "KGMM"}.get(cell.weights, cell.weights)
        return label, (iv.Averaged(cell.family, weights), "classical")

    cells = _read("ko2009", lambda c: designs.KuersteinerOkui(c.model, c.n, c.m, c.c, c.r2), method)
    return cells.replace({"statistic": {"mad": "median_abs_error"}})


def _confined(model, estimator):
    """The paper confines every estimate to [-25, 25]."""
    result = model.fit(estimator)
    # Its GMM intervals match the robust error of the first step, not the variance it prints.
    errors = model.fit("2sls", small=False) if estimator == "gmm" else result
    estimate = result.params.iloc[0] if result.converged else np.nan
    return np.clip(estimate, -25, 25), errors.std_errors.iloc[0]


def cs2015():
    grid, bandwidths = np.linspace(-25, 25, 5001), [0.5, 0.7, 0.9, 1.1, 1.3, 1.5, 1.7, 1.9]

    def design(cell):
        moments = int(cell.setting) if cell.estimator in ("gmm", "hlim", "hful") else None
        return designs.CruduSandor(cell.n, cell.pi, cell.rho, cell.r2, moments)

    @functools.cache
    def estimator(name, setting):
        if name not in ("cel", "ceel"):
            return functools.partial(
                _confined, estimator=iv.DIN(int(setting)) if name == "din" else name
            )
        kind = iv.CEL if name == "cel" else iv.CEEL
        if setting == "cv":
            return kind("cv", "paper", grid, candidates=bandwidths)
        return kind(float(setting), "paper", grid)

    cells = _read(
        "cs2015",
        design,
        lambda c: (f"{c.estimator} {c.setting}", estimator(c.estimator, c.setting)),
    )
    return cells.replace({"statistic": {"mae": "median_abs_deviation"}})


ALL = {job.__name__: job for job in (newey2007, hmln2007, ko2009, cs2015)}
