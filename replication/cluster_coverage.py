"""The coverage table of docs/coverage.md: python -m replication.cluster_coverage [replications]."""

import sys

import fastiv as iv

DESIGNS = {
    "default": iv.designs.ClusteredJudges(),
    "weak": iv.designs.ClusteredJudges(strength=0.02),
    "varied": iv.designs.ClusteredJudges(variation=0.1),
    "crossing": iv.designs.ClusteredJudges(crossing=True),
}
FITS = {
    "2SLS": iv.TSLS(),
    "HFUL, row": iv.HFUL(partial=True),
    "UJIVE, row": iv.UJIVE(partial=True),
    "JIVE1, cluster": iv.JIVE1(leave_out="cluster"),
    "HFUL, cluster": iv.HFUL(leave_out="cluster"),
    "UJIVE, cluster": iv.UJIVE(leave_out="cluster"),
    "UJIVE, cluster, `many`": (iv.UJIVE(leave_out="cluster"), "many"),
}
TESTS = {f'`"{name}"`': name for name in ("jackknife_ar", "leave_out_ar", "leave_out_lm")}


def column(study):
    """Median bias and coverage of each fit, then the coverage of each set."""
    fits = study.summary()[["median_bias", "interval_coverage"]].to_numpy()
    sets = 1 - study.rejections().iloc[0]
    return [f"{b:.3f} / {100 * c:.1f}" for b, c in fits] + [f"{100 * c:.1f}" for c in sets]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 2000
    studies = iv.simulate(DESIGNS, FITS, tests=TESTS, reps=count, seed=1, n_jobs=-1)
    print("| |", " | ".join(DESIGNS), "|\n" + "|---" * (len(DESIGNS) + 1) + "|")
    for cells in zip([*FITS, *TESTS], *map(column, studies), strict=True):
        print("|", " | ".join(cells), "|")
    failures = sum(len(study.failures) for study in studies)
    print(
        f"\nLeft out: {failures} failures, {studies.summary().no_std_error.sum()} missing errors."
    )
