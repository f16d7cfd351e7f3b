"""The first tables of docs/coverage.md: python -m replication.coverage [replications]."""

import sys
from functools import partial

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
DRAWS = {"draws": 39, "seed": "replication"}
SETS = ["ar_robust", ("wild_ar", DRAWS), "kj", ("wild_t", DRAWS)]


def speaks(result):
    """Does a fit give advice, or a warning about more than what it dropped from the data?"""
    warnings = result._estimate.warnings + result._estimate.variance_warnings
    dropped = iv.DroppedRowsWarning, iv.CollinearityWarning
    return bool(result.advice) or not all(isinstance(each, dropped) for each in warnings)


def outcome(model, estimator, truth):
    """Does the default interval cover; does it miss in silence; is there advice?"""
    try:
        result = model.fit(estimator)
    except iv.InputError:
        return {"covers": False, "silent": False, "advised": False}
    lower, upper = result.conf_int().iloc[0]
    covers, advised = lower <= truth <= upper, bool(result.advice)
    return {"covers": covers, "silent": not (covers or speaks(result)), "advised": advised}


def measure(design, replications, fits=FITS, sets=SETS, n_jobs=None):
    """The percent of each `outcome` by fit, and that of the sets that cover."""
    own = {name: partial(outcome, estimator=fits[name], truth=design.truth) for name in fits}
    study = iv.simulate(design, own, tests=sets, reps=replications, seed=1, n_jobs=n_jobs)
    assert study.failures.empty, study.failures
    return 100 * study.numbers.mean().unstack(sort=False), 100 - 100 * study.rejections().iloc[0]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    found = {cell: measure(design, count, n_jobs=-1) for cell, design in CELLS.items()}
    names = [*FITS, *(f'`"{name}"`' for name in found["F15"][1].index)]
    print(f"| cell | {' | '.join(names)} |\n{'| --- ' * (len(names) + 1)}|")
    for cell, (fits, sets) in found.items():
        pairs = map("{:.0f} / {:.0f}".format, fits.covers, fits.silent, strict=True)
        print("|", " | ".join([cell, *pairs, *map("{:.1f}".format, sets)]), "|")
    print(f"\nMost silent misses: {max(fits.silent.max() for fits, _ in found.values()):.1f}%.")
    strong = [fits.advised.max() for cell, (fits, _) in found.items() if cell.startswith("strong")]
    print(f"Most advice in a strong cell: {max(strong):.1f}%.")
