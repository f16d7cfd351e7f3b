"""The hooks through which the maketables package reads a `Result`, which binds them by name."""

from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from fastiv._report.result import Result

# maketables takes its labels from the first fit alone, so none may depend on the fit. Each kind of
# first-stage F therefore has a key of its own.
_F_KEYS = {
    "Cragg-Donald F": "cragg_donald_f",
    "Effective F": "effective_f",
    "Kleibergen-Paap F": "kleibergen_paap_f",
}
_LABELS = {
    "estimator": "Estimator",
    "N": "Observations",
    "n_instruments": "Instruments",
    "first_stage_f": "First-stage F",
    **{key: name for name, key in _F_KEYS.items()},
    "j": "Overidentification test",
    "j_pvalue": "Its p-value",
}


def coefficient_table(result: Result) -> pd.DataFrame:
    """The frame of `Result.tidy`, under the column names that maketables expects."""
    table = result.tidy().set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)
    return table.rename_axis("Coefficient")


def statistic(result: Result, key: str) -> str | float | None:
    """One entry for the foot of a table, or None if the fit has no such statistic."""
    data, (kind, figure) = result._description, result._strength_figure or ("", None)
    statistics: dict[str, str | float | None] = {
        "estimator": str(result._fitted),
        "N": data.nobs,
        "n_instruments": data.n_instruments if result._uses_instruments else None,
        "first_stage_f": figure,
        **{own: figure for name, own in _F_KEYS.items() if name == kind},
        "se_type": result.cov_type,
        "df_resid": data.df_resid,
        "n_clusters": min(data.cluster_counts, default=None),
        "j": result.j_stat.statistic,
        "j_pvalue": result.j_stat.pvalue,
    }
    return statistics.get(key)


def outcome(result: Result) -> str:
    return result._description.outcome


def effects(result: Result) -> str | None:
    """The names of the absorbed effects, joined by plus signs."""
    return "+".join(result._description.effects) or None


def covariance_info(result: Result) -> dict[str, str]:
    return {"vcov_type": result.cov_type, "se_type": result.cov_type}


def statistic_labels(result: Result) -> dict[str, str]:
    """The text that a table shows for each key of `statistic`."""
    return dict(_LABELS)


def default_statistics(result: Result) -> list[str]:
    """The keys of the statistics that a table shows unless it is told otherwise."""
    keys = ["estimator", "N", *["n_instruments"] * result._uses_instruments]
    figure = result._strength_figure
    return keys if figure is None else [*keys, _F_KEYS[figure[0]]]
