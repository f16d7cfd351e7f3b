"""Which estimator and interval behave on the Angrist-Krueger data?

Usage: python examples/census_calibrated.py path/to/ak91.csv.gz
"""

import sys

import pandas as pd

import fastiv as iv

if __name__ == "__main__":
    formula = "lwage ~ C(yob) + C(sob) + [educ ~ C(qob):C(yob) + C(qob):C(sob)]"
    design = iv.designs.Calibrated(iv.Model(formula, pd.read_csv(sys.argv[1])))
    estimators = [
        ("2sls", "classical"),
        ("liml", "classical"),
        ("liml", "bekker"),
        iv.HFUL(partial=True),
    ]
    summary = iv.simulate(design, estimators, reps=2000, seed=1, n_jobs=-1).summary()
    table = {"relative bias": summary.mean_bias / design.truth, "size": 1 - summary.coverage}
    print(pd.DataFrame(table).round(3))
