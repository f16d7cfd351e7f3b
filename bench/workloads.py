"""Data in the shapes that empirical work has: judges in courts, workers in firms, many controls."""

import numpy as np
import pandas as pd

QUARTERS = "C(yob) + C(sob) + [educ ~ C(qob):C(yob) + C(qob):C(sob)]"
COVARIATES = "black + married + smsa + C(division)"
PUBLISHED = f"lwage ~ age + I(age**2) + {COVARIATES} + {QUARTERS}"
CONTINUOUS = f"lwage ~ noise + {QUARTERS}"
CELLS = f"lwage ~ {COVARIATES} + C(yob)*C(sob) + [educ ~ C(qob):C(yob):C(sob)]"
EXAMINERS = "lapps ~ [approved ~ C(examiner)] | cell"
FIRMS = "y ~ w + [x ~ z] | worker + firm + year"
JUDGES = f"y ~ {' + '.join(f'w{j}' for j in range(10))} + [x ~ C(judge)] | cell"


def judges(rows, courts, years=10):
    """Twenty judges a court, court-by-year cells of fifty days, and ten controls. b is 0.3."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 10))).add_prefix("w")
    court, taste = rng.integers(courts, size=rows), rng.normal(size=rows)
    data["judge"] = 20 * court + rng.integers(20, size=rows)
    data["cell"] = years * court + rng.integers(years, size=rows)
    data["day"] = 50 * data.cell + rng.integers(50, size=rows)
    severity = rng.normal(scale=0.25, size=20 * courts)[data.judge]
    data["x"] = (severity + taste + 0.2 * data.w0 > 0).astype(float)
    data["y"] = 0.3 * data.x + 0.5 * taste + data.w1 + rng.normal(size=rows)
    return data


def workers(count, firms, reach=None):
    """Ten years of each worker, who moves in 15% of them. b is 0.5.

    Moves go to firms of very unequal sizes. With ``reach`` they go at most so many places along a
    ring of firms instead, which connects the panel poorly.
    """
    rng, shape = np.random.default_rng(0), (count, 10)
    spell = (rng.random(shape) < 0.15).cumsum(axis=1) % 10
    if reach is None:
        sizes = 1 + rng.pareto(1.5, firms)
        jobs = rng.choice(firms, shape, p=sizes / sizes.sum())
    else:
        steps = rng.integers(-reach, reach + 1, shape).cumsum(axis=1)
        jobs = (rng.integers(firms, size=(count, 1)) + steps) % firms
    data = pd.DataFrame(dict(zip(("z", "w", "u"), rng.normal(size=(3, 10 * count)), strict=True)))
    data["worker"], data["year"] = np.indices(shape).reshape(2, -1)
    data["firm"] = np.take_along_axis(jobs, spell, axis=1).ravel()
    effects = rng.normal(size=count)[data.worker] + rng.normal(size=firms)[data.firm]
    data["x"] = 0.3 * data.z + effects + data.u
    data["y"] = 0.5 * (data.x + data.u) + effects + rng.normal(size=len(data))
    return data


def shuffled(data):
    return data.sample(frac=1, random_state=0, ignore_index=True)


def many_columns(rows, instruments, controls, endogenous=1):
    """y, X, Z and W, dense and heteroskedastic, with a first-stage R2 of 2%. Every b is 0.5."""
    rng = np.random.default_rng(0)
    Z, W = rng.normal(size=(rows, instruments)), rng.normal(size=(rows, controls))
    V = rng.normal(size=(rows, endogenous))
    X = Z @ rng.normal(scale=np.sqrt(0.02 / instruments), size=(instruments, endogenous)) + V
    errors = 0.4 * V[:, 0] + np.sqrt((1 + Z[:, 0] ** 2) / 2) * rng.normal(size=rows)
    return X.sum(axis=1) / 2 + errors, X, Z, W
