"""Which search for the CUE gives the tables of Hausman, Menzel, Lewis and Newey (2007)?

Each reading fits the CUE, and the regularised estimators that start from it, to the same draws.
Usage: python -m replication --local-cue
"""

import functools
from dataclasses import replace

import pandas as pd
from scipy import optimize

import fastiv as iv
from replication import compare, jobs, verdicts

REPS = 2000
TRUTH = (1.0, 0.0)  # the slope and the intercept


@functools.lru_cache(maxsize=1)  # five estimators ask in turn about the same sample
def _hful(model):
    return model.fit("hful").params.iloc[0]


@functools.lru_cache(maxsize=1)
def _simplex(model):
    """Where a Nelder-Mead search from the truth ends. It can step over a shallow minimum."""
    cue = iv.CUE()
    return optimize.minimize(lambda b: model.objective(cue, [b])[0], TRUTH, method="Nelder-Mead").x


def _fit_from(start, estimator, model):
    return model.fit(replace(estimator, start=start(model)))


READINGS = {
    "global": lambda estimator: estimator,
    "from HFUL": lambda estimator: functools.partial(_fit_from, _hful, estimator),
    "from the truth": lambda estimator: replace(estimator, start=TRUTH[0]),
    "simplex from the truth": lambda estimator: functools.partial(_fit_from, _simplex, estimator),
}


def searched_cells():
    """The cells of the CUE and the regularised estimators, less those that cannot be compared."""
    cells = jobs.hmln2007()
    obstacles = pd.DataFrame(verdicts.REASONS["hmln2007"](cells).obstacles)
    return cells[cells.estimator.str.contains("cue") & ~obstacles.any(axis=1)]


def run(cells, reading, reps, n_jobs=None):
    """Simulate and judge these cells with the CUE found as that reading says."""
    methods = [READINGS[reading](estimator) for estimator in cells.method]
    return verdicts.judge("hmln2007", compare.run(cells.assign(method=methods), n_jobs, reps))


def report(reps=None, n_jobs=None):
    """Yield a line of counts for each design and reading, as it finishes."""
    cells = searched_cells()
    linear, clustered = cells[cells.clusters.isna()], cells[cells.clusters.notna()]
    # The simplex is slow, and the linear tables are explained without it.
    plan = [("linear", linear, list(READINGS)[:-1]), ("clustered", clustered, READINGS)]
    for design, own, readings in plan:
        for reading in readings:
            found = run(own, reading, reps or REPS, n_jobs)
            yield f"{design}, {reading}: {verdicts.totals(found)}"
