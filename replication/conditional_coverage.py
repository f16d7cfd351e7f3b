"""Coverage and test size of the adjusted conditional estimators, which no paper tabulates.

Usage: python -m replication.conditional_coverage
"""

import pandas as pd

import fastiv as iv


def measure(design, estimator, replications=1000):
    study = iv.simulate(
        design,
        {cov: (estimator, cov) for cov in ("curvature", "information")},
        sets={"likelihood ratio": estimator},
        tests={"test size": ("j_stat", {"estimator": estimator})},
        reps=replications,
        seed=1,
        n_jobs=-1,
    )
    intervals, sets = study.summary().interval_coverage, study.set_summary().coverage
    return pd.concat([intervals, sets, study.rejections().iloc[0]])


if __name__ == "__main__":
    table = {
        (str(estimator), n, pi): measure(iv.designs.CruduSandor(n, pi), estimator)
        for estimator in (iv.CEL(), iv.CEEL())
        for n, pi in [(100, 0.4), (500, 0.4), (100, 0.04)]
    }
    print(pd.DataFrame(table).T.round(3))
