"""The first tables of docs/coverage.md: python -m replication.coverage [replications]."""

import sys
import warnings

import numpy as np
from joblib import Parallel, delayed

import fastiv as iv
from fastiv.designs import CruduSandor, HMLNClustered, HMLNLinear, KuersteinerOkui

CELLS = {
    "KO-small": KuersteinerOkui("b", 100, 20, 0.9, 0.1),
    "KO-tiny": KuersteinerOkui("a", 100, 20, 0.9, 0.01),
    "KO-weak": KuersteinerOkui("a", c=0.9, r2=0.01),
    "KO-firm": KuersteinerOkui("c", c=0.9, r2=0.1),
    "Newey": KuersteinerOkui("b", c=0.5, r2=0.01),
    "F15": KuersteinerOkui("a", c=0.9, r2=0.3),
    "lin-32-5": HMLNLinear(32, 5, r2=0.2),
    "lin-8-50": HMLNLinear(8, 50, r2=0.2),
    "cl20-8-15": HMLNClustered(8, 15, 20),
    "cl20-32-5": HMLNClustered(32, 5, 20),
    "CS-1": CruduSandor(100, 0.4),
    "CS-1-weak": CruduSandor(100, 0.04),
    "CS-10": CruduSandor(100, 0.4, moments=10),
    "CS-30w": CruduSandor(100, 0.04, moments=30),
    "strong-4": HMLNLinear(400, 5),
    "strong-30": KuersteinerOkui("b", c=0.1, r2=0.5),
}
FITS = {
    "2SLS": iv.TSLS(),
    "Fuller": iv.Fuller(),
    "HFUL": iv.HFUL(),
    "MA2SLS": iv.Averaged("2sls", solver="compiled"),
    "MAFuller": iv.Averaged("fuller", solver="compiled"),
    "DN": iv.DonaldNewey("2sls"),
    "GMM": iv.GMM(),
    "RCUE": iv.RCUE(),
    "EL": iv.EL(),
}
SETS = {"ar_robust": {}, "wild_ar": {"draws": 39}, "kj": {}, "wild_t": {"draws": 39}}


def outcome(model, estimator, truth):
    """Does the default interval cover; is there a warning or advice; is there advice?"""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = model.fit(estimator)
    except iv.InputError:
        return False, True, False
    lower, upper = result.tidy().iloc[0][["lower", "upper"]]
    return lower <= truth <= upper, bool(caught or result.advice), bool(result.advice)


def replicate(design, number, fits=FITS, sets=SETS):
    model = design(np.random.default_rng([1, number]))
    with warnings.catch_warnings(action="ignore"):
        tests = [
            model.weak_test(name, design.truth, **options, **({"seed": number} if options else {}))
            for name, options in sets.items()
        ]
    outcomes = [outcome(model, estimator, design.truth) for estimator in fits.values()]
    return outcomes, [test.pvalue > 0.05 + 1e-12 for test in tests]


def measure(design, replications, fits=FITS, sets=SETS):
    """Percent that cover, miss in silence and get advice, for each fit; and that cover, by set."""
    found = [replicate(design, number, fits, sets) for number in range(replications)]
    covers, is_flagged, is_advised = np.transpose([each for each, _ in found], (2, 0, 1))
    shares = covers, ~covers & ~is_flagged, is_advised, [each for _, each in found]
    return [100 * np.mean(each, axis=0) for each in shares]


def table(results):
    lines = [
        ["cell", *FITS, *(f'`"{name}"`' for name in SETS)],
        ["---"] * (1 + len(FITS) + len(SETS)),
    ]
    for cell, (covers, silent, _, sets) in results.items():
        pairs = (f"{c:.0f} / {s:.0f}" for c, s in zip(covers, silent, strict=True))
        lines.append([cell, *pairs, *(f"{each:.1f}" for each in sets)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    found = Parallel(-1)(delayed(measure)(design, count) for design in CELLS.values())
    results = dict(zip(CELLS, found, strict=True))
    print(table(results))
    print(f"\nMost silent misses: {max(each[1].max() for each in found):.1f}%.")
    strong = [each[2].max() for cell, each in results.items() if cell.startswith("strong")]
    print(f"Most advice in a strong cell: {max(strong):.1f}%.")
