"""The advice on realistic designs: python -m replication.advice_coverage [replications]."""

import contextlib
import re
import sys
from functools import partial

import fastiv as iv
from replication.coverage import speaks
from replication.layouts import by_judge, cells, serial, treated, two_regressors, two_way, unequal

LAYOUTS = {
    "cells of 3": cells,
    "cells of 3, noisy, strong": partial(cells, noise=3, leniency=1.5),
    "cells of 6, noisy": partial(cells, small=200, size=6, large=0, noise=3),
    "cells of 12, noisy": partial(cells, small=30, size=12, large=3, noise=3, leniency=1),
    "cells of 6, in pairs": partial(cells, small=60, size=6, large=2, rows=2, noise=2),
    "50 equal clusters": unequal,
    "sizes as 1 / sqrt(rank)": partial(unequal, power=0.5),
    "sizes as 1 / rank": partial(unequal, power=1),
    "sizes as 1 / rank, 15 weak": partial(unequal, power=1, instruments=15, slope=0.2),
    "one has a tenth": partial(unequal, count=46, largest=0.1),
    "one has 30%, 5 instruments": partial(unequal, count=46, largest=0.3, instruments=5),
    "one has half": partial(unequal, count=46, largest=0.5),
    "5 clusters": partial(unequal, count=5, instruments=3, rows=400),
    "8 clusters, 10 instruments": partial(unequal, count=8, instruments=10, rows=400),
    "1 state treated": partial(treated, count=1),
    "3 states treated": treated,
    "6 states treated": partial(treated, count=6),
    "12 states treated": partial(treated, count=12),
    "3 states treated, OLS": partial(treated, plain=True),
    "judges by judge": by_judge,
    "half the judges by judge": partial(by_judge, nested=0.5),
    "two-way, 50 x 50": two_way,
    "two-way, 50 x 10": partial(two_way, years=10),
    "two-way, 3 weak": partial(two_way, instruments=3, slope=0.1),
    "two-way, 8 instruments": partial(two_way, instruments=8),
    "HAC": serial,
    "HAC, 60 periods": partial(serial, periods=60),
    "HAC, persistent": partial(serial, persistence=0.9),
    "HAC, 4 weak": partial(serial, instruments=4, slope=0.15),
    "HAC, 8 instruments": partial(serial, periods=600, instruments=8, slope=0.35),
    "Driscoll-Kraay, 20 periods": partial(serial, periods=20, units=30, pooled=True),
    "Driscoll-Kraay, 100 periods": partial(serial, periods=100, units=10, pooled=True),
    "HAC within units, persistent": partial(serial, periods=12, units=60, persistence=0.9),
    "two regressors": two_regressors,
    "two regressors, one weak": partial(two_regressors, slopes=(0.5, 0.08)),
    "two regressors, 20 instruments": partial(two_regressors, instruments=20, slopes=(0.45, 0.45)),
    "two regressors, 20 clusters": partial(two_regressors, clusters=20),
}
FITS = ("2SLS", "Fuller", "HFUL", "UJIVE", "GMM")
MOST_MOMENTS = 20  # for GMM
CALL = re.compile(r"model\.\w+\('(\w+)'[^)]*\)|\b[A-Z]{4,}\([^)]*\)")
NOTHING = "no interval is reliable"


def first_named(advice):
    """The first call in some advice; `NOTHING` if it says that none helps; or else None."""
    text = " ".join(advice)
    found = CALL.search(text)
    return (
        NOTHING
        if NOTHING in text
        else found and (found[1] or found[0]) + "+webb" * ("webb" in text)
    )


def as_test(call):
    """What the advice named, as an item of ``tests``."""
    if "(" in call:
        return eval(call, vars(iv))
    name, *webb = call.split("+")
    options = {"draws": 99, "seed": "replication", "multipliers": "webb" if webb else None}
    return name, options if "wild" in name else {}


def outcomes(model, fits):
    """Whether each fit misses, and misses in silence; and a one for each thing named first."""
    found = {}
    for name in fits if model.n_instruments else ["2SLS"]:
        if name == "GMM" and model.n_instruments > MOST_MOMENTS:
            continue
        with contextlib.suppress(iv.InputError):
            result = model.fit(name if model.n_instruments else "OLS")
            misses, call = result.pvalues.iloc[0] < 0.05, first_named(result.advice)
            found |= {f"misses {name}": misses, f"silent {name}": misses and not speaks(result)}
            found |= {f"names {call}": 1} if call else {}
    return found


def measure(layout, replications, fits=FITS, n_jobs=None):
    """The percent of each of the `outcomes`; and by call, how often it is named, and then rejects.

    A second study runs what was named on the same samples. A missing p-value counts as a rejection.
    """
    run = partial(iv.simulate, layout, reps=replications, seed=1, n_jobs=n_jobs)
    study = run({"fits": partial(outcomes, fits=fits)})
    assert study.failures.empty, study.failures
    numbers = study.numbers["fits"]
    named = numbers.filter(like="names ").notna().rename(columns=lambda name: name[6:])
    rejected = named & False
    if tests := {call: as_test(call) for call in named if call != NOTHING}:
        pvalues = run(tests=tests, truth=[0] * len(study.terms)).pvalues.droplevel("null", axis=1)
        rejected[list(tests)] = named[list(tests)] & ~(pvalues > 0.05 + 1e-12)
    return 100 * numbers.mean(), named.sum().sort_values(ascending=False), rejected.sum()


def row(name, rates, named, rejected, replications):
    def remedy(call):
        share = f"{100 * named[call] / replications:.0f}"
        if call == NOTHING:
            return f"nothing {share}"
        return f"`{call}` {share} / {100 * rejected[call] / named[call]:.0f}"

    pairs = [" / ".join(map("{:.0f}".format, rates.filter(regex=f" {fit}$"))) for fit in FITS]
    common = named.index[named >= replications / 10]
    return f"| {' | '.join([name, *pairs, ', '.join(map(remedy, common))])} |"


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    print(f"| design | {' | '.join(FITS)} | the advice names first |\n{'|---' * (len(FITS) + 2)}|")
    silent, times, wrong = 0.0, 0, 0
    for name in filter(re.compile("|".join(sys.argv[2:])).search, LAYOUTS):
        rates, named, rejected = measure(LAYOUTS[name], count, n_jobs=-1)
        print(row(name, rates, named, rejected, count), flush=True)
        silent = max(silent, rates.filter(like="silent ").max())
        rare = named.index[(named < count / 10) & (named.index != NOTHING)]
        times, wrong = times + sum(named[rare]), wrong + sum(rejected[rare])
    print(f"\nMost silent misses: {silent:.1f}%.")
    print(f"What is named in under a tenth of a design's samples rejects in {wrong} of {times}.")
