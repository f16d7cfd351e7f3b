"""What models and results tell of their data: as attributes, and as lines of a summary."""

import math
from abc import ABC, abstractmethod

from fastiv._equation.description import Description


class DataFacts(ABC):
    """The counts of rows and columns that models and results both offer."""

    @property
    @abstractmethod
    def _description(self) -> Description:
        """The facts about the data, without their rows."""

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._description.nobs

    @property
    def n_instruments(self) -> int:
        """The number of excluded instruments, counted as the rank that they add to the controls."""
        return self._description.n_instruments

    @property
    def n_controls(self) -> int:
        """The number of controls, counted as their rank with the intercept and absorbed effects."""
        return self._description.n_controls

    @property
    def dropped_columns(self) -> tuple[str, ...]:
        """The names of the controls and instruments left out because earlier columns span them."""
        return self._description.dropped_columns

    @property
    def dropped_rows(self) -> dict[str, int]:
        """The counts of rows left out, for "missing", "zero weight" or "leverage one"."""
        return dict(self._description.dropped_rows)


def ignores_dependence(description: Description, figure: tuple[str, float] | None) -> bool:
    """Does this first-stage figure assume independent rows, unlike the model?"""
    is_classical = figure is not None and figure[0].startswith("Cragg")
    return is_classical and description.dependence != "robust"


def summary_facts(
    description: Description, figure: tuple[str, float] | None, uses_instruments: bool = True
) -> list[tuple[str, str]]:
    """The named lines above a summary's table. ``figure`` is a first-stage F with its name."""
    absorbed = f", of which {description.absorbed:,} absorbed" if description.absorbed else ""
    rows = ("Rows", f"{description.nobs:,}" + (", weighted" if description.weighted else ""))
    facts = [
        rows,
        ("Instruments", f"{description.n_instruments:,}"),
        ("Controls", f"{description.n_controls:,}{absorbed}"),
    ]
    if description.is_plain:
        facts = [rows, ("Regressors", f"{description.n_controls:,}{absorbed}")]
    elif not uses_instruments:
        del facts[1]
    elif math.isnan(description.cragg_donald):
        facts = [rows, ("Moments", f"{description.n_instruments:,}")]
    if figure is not None:
        is_off = ignores_dependence(description, figure)
        caveat = ", which assumes independent rows" if is_off else ""
        facts.append(("First stage", f"{figure[0]} = {figure[1]:.4g}{caveat}"))
    if description.cluster_counts:
        facts.append(("Clusters", " and ".join(f"{n:,}" for n in description.cluster_counts)))
    if description.panel:
        facts.append(("HAC", str(description.panel)))
    return facts
