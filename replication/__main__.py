"""Replicate every published cell and report the counts: python -m replication [source ...]."""

import argparse
import sys
import time
from pathlib import Path

import pandas as pd

from replication import compare, jobs, local_cue, verdicts

RESULTS = Path(__file__).with_name("results")
MOST_WITHOUT_CAUSE = 0.03  # of a source's compared cells; beyond this the run fails


def main():
    parser = argparse.ArgumentParser(description="Compare fastiv with the published tables.")
    parser.add_argument("sources", nargs="*", help=f"any of {', '.join(jobs.ALL)}; all by default")
    parser.add_argument("--reps", type=int, help="replications of every design")
    parser.add_argument(
        "--local-cue", action="store_true", help="instead, try local searches for hmln2007's CUE"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.sources) - set(jobs.ALL):
        parser.error(f"unknown sources: {', '.join(sorted(unknown))}")
    if arguments.reps is not None and arguments.reps < 2:
        parser.error("--reps must be at least 2")
    if not arguments.local_cue:
        replicate(arguments.sources or jobs.ALL, arguments.reps)
    elif set(arguments.sources) - {"hmln2007"}:
        parser.error("--local-cue is for hmln2007 alone")
    else:
        for line in local_cue.report(arguments.reps, n_jobs=-1):
            print(line, flush=True)


def replicate(sources, reps):
    RESULTS.mkdir(exist_ok=True)
    start, judged = time.perf_counter(), {}
    for name in sources:
        cells = compare.run(jobs.ALL[name](), n_jobs=-1, reps=reps)
        judged[name] = cells = verdicts.judge(name, cells)
        cells.drop(columns="method").to_csv(RESULTS / f"{name}.csv", index=False)
        print(verdicts.report(name, cells), end="\n\n", flush=True)
    print(f"In all, {verdicts.totals(pd.concat(judged.values()))}")
    print(f"That took {time.perf_counter() - start:.0f} s. Every cell is in {RESULTS}")
    for name, cells in judged.items():
        if (share := verdicts.share_without_cause(cells)) > MOST_WITHOUT_CAUSE:
            sys.exit(f"{share:.1%} of the compared cells of {name} differ for no known cause.")


if __name__ == "__main__":
    main()
