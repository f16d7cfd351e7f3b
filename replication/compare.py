"""Simulate the designs of some cells, and measure each cell's distance from its published value."""

import zlib

import numpy as np
import pandas as pd

import fastiv as iv

SEED = 2007


def run(cells, n_jobs=None, reps=None):
    """Add `ours`, its `error`, the `failures` behind it, and `z` in joint Monte Carlo errors.

    Each design runs the published number of replications, unless `reps` is given.
    """
    parts = []
    for (design, published_reps), own in cells.groupby(["design", "reps"], sort=False):
        methods = dict(zip(own.label, own.method, strict=True))
        seed = SEED + zlib.crc32(repr(design).encode())  # designs must not share their draws
        study = iv.simulate(design, methods, reps=reps or published_reps, seed=seed, n_jobs=n_jobs)
        summary = _with_derived(study.summary())
        found = [_compare(cell, summary.loc[cell.label]) for cell in own.itertuples()]
        parts.append(pd.DataFrame(found, own.index, ["ours", "error", "failures", "z"]))
    return cells.join(pd.concat(parts))


def _with_derived(summary):
    sd = np.sqrt(summary.variance)
    return summary.assign(
        mse=summary.rmse**2,
        mse_se=2 * summary.rmse * summary.rmse_se,
        sd=sd,
        sd_se=summary.variance_se / (2 * sd),
    )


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


def targets(cells):
    """The cells that a correct implementation should match."""
    return cells[cells.comparable & (cells.status == "reproduced")]


def share_agreeing(cells):
    return float((targets(cells).z.abs() <= 3).mean())
