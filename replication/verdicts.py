"""Give every simulated cell one verdict and one reason, and count them.

A cell agrees, differs, or cannot be compared. A known cause never excuses a cell: it only names
the group in which a cell that differs is counted.
"""

from typing import NamedTuple

import pandas as pd

from fastiv import designs
from replication import compare

AGREE, DIFFER, NOT_COMPARED = VERDICTS = ("agree", "differ", "cannot be compared")
SCATTERED = "scattered cells with no known cause"
MOMENTS = ["mean_bias", "variance", "mse", "sd", "rmse"]


class Reasons(NamedTuple):
    """What is known about one source. Each maps a reason to a mask; the first that fits counts."""

    obstacles: dict[str, pd.Series]  # why a cell cannot be compared
    causes: dict[str, pd.Series]  # why it differs, if it does


def _newey2007(cells):
    cause = "CUE: a published range of 1.5e12 suggests that searches ran away"
    return Reasons({}, {cause: cells.estimator == "CUE"})


def _hmln2007(cells):
    kind, searched = cells.design.map(type), cells.estimator.str.contains("cue")
    local = "the published CUE looks like a local minimum"
    return Reasons(
        {
            "the nonlinear design is not fully stated": kind == designs.HMLNNonlinear,
            "mean, variance or MSE of LIML or CUE, which have none": (
                cells.estimator.isin(["liml", "cue"]) & cells.statistic.isin(MOMENTS)
            ),
        },
        {
            f"CUE and RCUE, clustered: {local}": searched & (kind == designs.HMLNClustered),
            f"CUE and RCUE, 30 or 50 moments: {local}": searched & (cells.m >= 30),
        },
    )


def _ko2009(cells):
    is_weak_liml = (cells.family == "liml") & (cells.n == 100) & (cells.r2 == 0.01)
    is_firm_size = (cells.statistic == "kw_plus") & (cells.n == 1000) & (cells.r2 == 0.1)
    return Reasons(
        {"KW+ or KW- of unrestricted weights, too heavy-tailed": cells.status == "no_moments"},
        {
            "LIML with n = 100 and R2 = 0.01; cause unknown": is_weak_liml,
            "KW+ with n = 1000 and R2 = 0.1, a few percent off; cause unknown": is_firm_size,
        },
    )


def _cs2015(cells):
    name, statistic = cells.estimator, cells.statistic
    setting = pd.to_numeric(cells.setting, errors="coerce")  # NaN if cross-validated
    is_coverage, is_local = statistic == "coverage", name.isin(["cel", "ceel"])
    is_misprint = (cells.table == "8") & (setting == 30) & (statistic == "rmse") & (name != "hlim")
    failed = "the published tails look like failed searches"
    return Reasons(
        {},
        {
            f"DIN with five or more terms: {failed}": (name == "din") & (setting >= 5),
            "coverage of CEL and CEEL at a fixed bandwidth; cause unknown": (
                is_coverage & is_local & setting.notna()
            ),
            "coverage of HLIM and HFUL with 30 instruments; cause unknown": (
                is_coverage & name.isin(["hlim", "hful"]) & (setting == 30)
            ),
            f"CEL at bandwidths up to 0.7: {failed}": (name == "cel") & (setting <= 0.7),
            "misprint: the RMSE contradicts the printed mean and SD": is_misprint,
            "mean, SD or RMSE that a few extreme estimates can dominate": (
                statistic.isin(MOMENTS) & ~name.isin(["gmm", "hful"])
            ),
            "other cells of table 3; cause unknown": cells.table == "3",
        },
    )


REASONS = {"newey2007": _newey2007, "hmln2007": _hmln2007, "ko2009": _ko2009, "cs2015": _cs2015}


def judge(name, cells):
    """Add the `verdict` and its `reason` to the simulated cells of the source with this name."""
    obstacles, causes = REASONS[name](cells)
    agrees = compare.agrees(cells)
    # A mean of squares that is within three errors of zero would agree with almost anything.
    is_vague = cells.statistic.isin(MOMENTS[1:]) & (3 * cells.error > cells.ours)
    is_fixed = cells.statistic.str.startswith("kw") & (cells.error < 1e-9)
    rules = [
        *((NOT_COMPARED, reason, mask) for reason, mask in obstacles.items()),
        (NOT_COMPARED, "a few extreme draws leave our figure too uncertain", agrees & is_vague),
        (AGREE, "free of noise, such as KW- of weights that cannot be negative", agrees & is_fixed),
        (AGREE, "within three joint Monte Carlo errors", agrees),
        *((DIFFER, reason, mask) for reason, mask in causes.items()),
    ]
    cells = cells.assign(verdict=DIFFER, reason=SCATTERED)
    for verdict, reason, mask in reversed(rules):
        cells.loc[mask, ["verdict", "reason"]] = verdict, reason
    return cells


def share_without_cause(cells):
    """The share of the compared cells that differ for no listed cause."""
    return (cells.reason[cells.verdict != NOT_COMPARED] == SCATTERED).mean()


def totals(cells):
    counts = (f"{(cells.verdict == verdict).sum():,} {verdict}" for verdict in VERDICTS)
    return f"{len(cells):,} cells: {', '.join(counts)}"


def report(name, cells):
    """The counts of one source's judged cells, by verdict and by reason."""
    lines = [f"{name}: {totals(cells)}"]
    for verdict in VERDICTS:
        counts = cells.reason[cells.verdict == verdict].value_counts()
        lines += [f"{count:7,} {verdict}: {reason}" for reason, count in counts.items()]
    fewer = cells[cells.our_reps < cells.reps].groupby(["our_reps", "reps"]).size()
    lines += [
        f"        {count:,} cells had {ours:,} replications, not {theirs:,}, so errors are wider."
        for (ours, theirs), count in fewer.items()
    ]
    return "\n".join(lines)
