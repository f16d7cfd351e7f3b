"""Simulate the designs of some cells, and measure each cell's distance from its published value."""

import zlib

import numpy as np
import pandas as pd

import fastiv as iv

SEED = 2007


def run(cells, n_jobs=None, reps=None):
    """Add `ours`, its `error`, the `failures` behind it, and `z` in joint Monte Carlo errors.

    Each design runs its `our_reps` replications, unless `reps` is given.
    """
    parts = []
    for (design, our_reps), own in cells.groupby(["design", "our_reps"], sort=False):
        methods = dict(zip(own.label, own.method, strict=True))
        seed = SEED + zlib.crc32(repr(design).encode())  # designs must not share their draws
        study = iv.simulate(design, methods, reps=reps or our_reps, seed=seed, n_jobs=n_jobs)
        summary = study.summary()
        found = [_compare(cell, summary.loc[cell.label]) for cell in own.itertuples()]
        parts.append(pd.DataFrame(found, own.index, ["ours", "error", "failures", "z"]))
    return cells.assign(our_reps=reps or cells.our_reps).join(pd.concat(parts))


def _compare(cell, summary):
    ours, error, published = (
        summary[cell.statistic],
        summary[f"{cell.statistic}_se"],
        float(cell.value),
    )
    # The authors give no errors, so theirs is ours scaled to their replications.
    joint = error**2 * (1 + summary.reps / cell.reps)
    if cell.statistic in ("coverage", "tail_probability"):
        share = (ours * summary.reps + published * cell.reps) / (summary.reps + cell.reps)
        joint = share * (1 - share) * (1 / summary.reps + 1 / cell.reps)
    # The files drop trailing zeros, so three digits are taken to have been printed at least.
    last_digit = 10.0 ** (np.floor(np.log10(max(abs(published), 0.1))) - 2)
    return ours, error, summary.failures, (ours - published) / np.sqrt(joint + last_digit**2 / 12)


def agrees(cells):
    """Which cells are within three joint errors of their published value."""
    return cells.z.abs() <= 3
