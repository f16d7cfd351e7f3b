"""python -m replication [--everything] [--reps N] [table ...]"""

import argparse
import sys
import time
from pathlib import Path

from replication import compare, jobs

RESULTS = Path(__file__).with_name("results")


def main():
    parser = argparse.ArgumentParser(description="Compare fastiv with the published tables.")
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(jobs.ALL)}; all by default")
    parser.add_argument("--reps", type=int, help="instead of the published counts")
    parser.add_argument(
        "--everything", action="store_true", help="also fits with no comparable cell"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(jobs.ALL):
        parser.error(f"unknown tables: {', '.join(sorted(unknown))}")

    RESULTS.mkdir(exist_ok=True)
    shares = []
    for name in arguments.tables or jobs.ALL:
        start, cells = time.perf_counter(), jobs.ALL[name]()
        if not arguments.everything:
            cells = cells[
                cells.groupby(["design", "label"], sort=False).comparable.transform("any")
            ]
        cells = compare.run(cells, n_jobs=-1, reps=arguments.reps)
        cells.drop(columns="method").to_csv(RESULTS / f"{name}.csv", index=False)
        shares.append(compare.share_agreeing(cells))
        print(
            f"{name}: {shares[-1]:.1%} of {len(compare.targets(cells)):,} target cells agree "
            f"within three joint errors ({time.perf_counter() - start:.0f} s)",
            flush=True,
        )
    print(f"Every cell is in {RESULTS}")
    return 0 if min(shares) >= 0.9 else 1


if __name__ == "__main__":
    sys.exit(main())
