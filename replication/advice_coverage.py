"""The advice on realistic designs: python -m replication.advice_coverage [replications]."""

import re
import sys
import warnings
from collections import Counter
from functools import partial

import numpy as np
from joblib import Parallel, delayed

import fastiv as iv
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


def rejects(model, named, seed):
    """Does the named estimator or test reject the truth? A missing p-value counts as yes."""
    if "(" in named:
        return not model.fit(eval(named, vars(iv))).pvalues.iloc[0] > 0.05
    name, *webb = named.split("+")
    options = {"draws": 99, "seed": seed, "multipliers": "webb" if webb else None}
    null = [0.0] * len(model.first_stage().f)
    return (
        not model.weak_test(name, null, **options if "wild" in name else {}).pvalue > 0.05 + 1e-12
    )


def replicate(layout, number, fits):
    """For each fit: does it miss, does it say anything, what does it name, and does that reject?"""
    with warnings.catch_warnings(action="ignore"):
        model = layout(np.random.default_rng([1, number]))
    found, tried = {}, {}
    for name in fits if model.n_instruments else ["OLS"]:
        if name == "GMM" and model.n_instruments > MOST_MOMENTS:
            continue
        with warnings.catch_warnings(record=True, action="always") as caught:
            warnings.simplefilter("ignore", iv.DroppedRowsWarning)
            warnings.simplefilter("ignore", iv.CollinearityWarning)
            try:
                result = model.fit(name)
            except iv.InputError:
                continue
            speaks, named = bool(caught or result.advice), first_named(result.advice)
            if named not in (None, NOTHING, *tried):
                tried[named] = rejects(model, named, number)
        found[name] = result.pvalues.iloc[0] < 0.05, speaks, named, tried.get(named, False)
    return found


def measure(layout, replications, fits=FITS):
    """For each fit, the percent that miss and that miss in silence; and what the advice named.

    The last counts the samples in which each thing was named first, and in which it then rejected.
    """
    samples = [replicate(layout, number, fits) for number in range(replications)]
    rates, named, rejected = {}, Counter(), Counter()
    for name in dict.fromkeys(name for sample in samples for name in sample):
        misses, speaks = np.array([sample[name][:2] for sample in samples if name in sample]).T
        rates[name] = 100 * misses.mean(), 100 * (misses & ~speaks).mean()
    for sample in samples:
        for call, is_rejected in {each[2:] for each in sample.values() if each[2]}:
            named[call] += 1
            rejected[call] += is_rejected
    return rates, named, rejected


def row(name, rates, named, rejected, replications):
    def remedy(call):
        share = f"{100 * named[call] / replications:.0f}"
        if call == NOTHING:
            return f"nothing {share}"
        return f"`{call}` {share} / {100 * rejected[call] / named[call]:.0f}"

    rates = {**rates, "2SLS": rates.get("OLS", rates.get("2SLS"))}
    pairs = ["{:.0f} / {:.0f}".format(*rates[fit]) if fit in rates else "" for fit in FITS]
    common = [call for call, count in named.most_common() if count >= replications / 10]
    return f"| {' | '.join([name, *pairs, ', '.join(map(remedy, common))])} |"


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    chosen = {
        name: each for name, each in LAYOUTS.items() if re.search("|".join(sys.argv[2:]), name)
    }
    print(f"| design | {' | '.join(FITS)} | the advice names first |\n{'|---' * (len(FITS) + 2)}|")
    jobs = (delayed(measure)(layout, count) for layout in chosen.values())
    silent, named, rejected = 0.0, 0, 0
    for name, found in zip(chosen, Parallel(-1, return_as="generator")(jobs), strict=True):
        print(row(name, *found, count), flush=True)
        silent = max(silent, *(each for _, each in found[0].values()))
        rare = [call for call, times in found[1].items() if times < count / 10 and call != NOTHING]
        named, rejected = (
            named + sum(map(found[1].get, rare)),
            rejected + sum(found[2][c] for c in rare),
        )
    print(f"\nMost silent misses: {silent:.1f}%.")
    print(f"What is named in under a tenth of a design's samples rejects in {rejected} of {named}.")
