"""The coverage table of docs/coverage.md: python -m replication.cluster_coverage [replications]."""

import sys
import warnings

import numpy as np
from joblib import Parallel, delayed

import fastiv as iv

DESIGNS = {
    "default": iv.designs.ClusteredJudges(),
    "weak": iv.designs.ClusteredJudges(strength=0.02),
    "varied": iv.designs.ClusteredJudges(variation=0.1),
    "crossing": iv.designs.ClusteredJudges(crossing=True),
}
FITS = {
    "2SLS": (iv.TSLS(), None),
    "HFUL, row": (iv.HFUL(partial=True), None),
    "UJIVE, row": (iv.UJIVE(partial=True), None),
    "JIVE1, cluster": (iv.JIVE1(leave_out="cluster"), None),
    "HFUL, cluster": (iv.HFUL(leave_out="cluster"), None),
    "UJIVE, cluster": (iv.UJIVE(leave_out="cluster"), None),
    "UJIVE, cluster, `many`": (iv.UJIVE(leave_out="cluster"), "many"),
}
TESTS = ("jackknife_ar", "leave_out_ar", "leave_out_lm")


def column(design, replications):
    """Median bias and coverage of each fit, then the coverage of each set. The truth is zero."""
    rng, fits, tests = np.random.default_rng(7), [], []
    with warnings.catch_warnings(action="ignore"):
        for _ in range(replications):
            model = design(rng)
            results = [model.fit(estimator, cov=cov) for estimator, cov in FITS.values()]
            fits.append([(each.params.iloc[0], each.pvalues.iloc[0]) for each in results])
            tests.append([model.weak_test(name, 0).pvalue for name in TESTS])
    estimates, pvalues = np.transpose(fits, (2, 1, 0))
    pairs = zip(np.median(estimates, axis=1), np.mean(pvalues >= 0.05, axis=1), strict=True)
    covered = np.mean(np.array(tests) >= 0.05, axis=0)
    return [f"{b:.3f} / {100 * c:.1f}" for b, c in pairs] + [f"{100 * c:.1f}" for c in covered]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 2000
    columns = Parallel(-1)(delayed(column)(design, count) for design in DESIGNS.values())
    rows = [*FITS, *(f'`"{name}"`' for name in TESTS)]
    print("| |", " | ".join(DESIGNS), "|\n" + "|---" * (len(DESIGNS) + 1) + "|")
    for cells in zip(rows, *columns, strict=True):
        print("|", " | ".join(cells), "|")
