"""The hooks through which the maketables package reads a result."""

from typing import Any

import pandas as pd

_STATISTICS = {
    "estimator": "Estimator",
    "N": "Observations",
    "n_instruments": "Instruments",
    "first_stage_f": "First-stage F",
}


class MaketablesHooks:
    @property
    def __maketables_coef_table__(self: Any) -> pd.DataFrame:
        table = self.tidy().set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)
        return table.rename_axis("Coefficient")

    def __maketables_stat__(self: Any, key: str) -> Any:
        data, (_, figure) = self._description, self._strength_figure or ("", None)
        return {
            "estimator": str(self.estimator),
            "N": data.nobs,
            "n_instruments": data.n_instruments if self._uses_instruments else None,
            "first_stage_f": figure,
            "se_type": self.cov_type,
            "df_resid": data.df_resid,
            "n_clusters": min(data.cluster_counts, default=None),
            "j": self.j_stat.statistic,
            "j_pvalue": self.j_stat.pvalue,
        }.get(key)

    @property
    def __maketables_depvar__(self: Any) -> str:
        return self._description.outcome

    @property
    def __maketables_fixef_string__(self: Any) -> str | None:
        return "+".join(self._description.effects) or None

    @property
    def __maketables_vcov_info__(self: Any) -> dict[str, Any]:
        return {"vcov_type": self.cov_type, "se_type": self.cov_type}

    @property
    def __maketables_stat_labels__(self: Any) -> dict[str, str]:
        name = (
            _STATISTICS["first_stage_f"]
            if self._strength_figure is None
            else self._strength_figure[0]
        )
        return _STATISTICS | {
            "first_stage_f": name,
            "j": "Overidentification test",
            "j_pvalue": "Its p-value",
        }

    @property
    def __maketables_default_stat_keys__(self: Any) -> list[str]:
        if self._strength_figure is not None:
            return list(_STATISTICS)
        return ["estimator", "N", *["n_instruments"] * self._uses_instruments]
