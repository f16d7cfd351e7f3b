"""Coverage and test size of the adjusted conditional estimators, which no paper tabulates.

Usage: python -m replication.conditional_coverage
"""

import functools

import pandas as pd

import fastiv as iv


def rejects(model, estimator):
    return float(model.fit(estimator).j_stat.pvalue < 0.05)


def ratio_at_truth(model, estimator):
    return 2 * (model.objective(estimator, [0.0])[0] - model.fit(estimator).details.objective)


def measure(design, estimator):
    methods = {
        "curvature": (estimator, "curvature"),
        "information": (estimator, "information"),
        "ratio": functools.partial(ratio_at_truth, estimator=estimator),
        "rejects": functools.partial(rejects, estimator=estimator),
    }
    study = iv.simulate(design, methods, reps=1000, seed=1, n_jobs=-1)
    figures = study.summary().coverage[["curvature", "information"]].to_dict()
    ratios, rejections = study.estimates.ratio, study.estimates.rejects
    return figures | {"likelihood ratio": (ratios <= 3.841).mean(), "test size": rejections.mean()}


if __name__ == "__main__":
    table = {
        (str(estimator), n, pi): measure(iv.designs.CruduSandor(n, pi), estimator)
        for estimator in (iv.CEL(), iv.CEEL())
        for n, pi in [(100, 0.4), (500, 0.4), (100, 0.04)]
    }
    print(pd.DataFrame(table).T.round(3))
