"""Several fits of one model, side by side."""

from collections.abc import Iterator, Mapping

import pandas as pd

from fastiv._errors import check_level
from fastiv._report.result import Result, data_facts
from fastiv._report.table import Displayed, Summary, interval_header, number


class Comparison(Displayed, Mapping[str, Result]):
    """A mapping from labels to results, from `Model.compare`."""

    def __init__(self, results: Mapping[str, Result]) -> None:
        self._results = dict(results)

    def __getitem__(self, label: str) -> Result:
        """The result with this label, in any case."""
        alike = [own for own in self._results if own.lower() == str(label).lower()]
        return self._results[alike[0] if len(alike) == 1 else label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, one column for each estimator."""
        return pd.concat({label: fit.params for label, fit in self.items()}, axis=1, sort=False)

    @property
    def std_errors(self) -> pd.DataFrame:
        """The standard errors, one column for each estimator."""
        return pd.concat({label: fit.std_errors for label, fit in self.items()}, axis=1, sort=False)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The `Result.tidy` frames stacked, indexed by ``estimator`` and ``term``.

        Parameters
        ----------
        level : float
            Of the confidence intervals.

        Returns
        -------
        DataFrame
        """
        frames = {label: fit.tidy(level) for label, fit in self.items()}
        return pd.concat(frames, names=["estimator", "term"])

    def summary(self, level: float = 0.95) -> Summary:
        """A readable table of the endogenous regressors' coefficients.

        Parameters
        ----------
        level : float
            Of the confidence intervals.

        Returns
        -------
        Summary
        """
        check_level(level)
        data = max((fit._description for fit in self.values()), key=lambda each: each.nobs)
        terms = data.coefficients[: data.n_endogenous]
        tables = {label: fit.tidy(level) for label, fit in self.items()}
        rows = [
            [
                label if len(terms) == 1 else f"{term}: {label}",
                *map(number, table.loc[term, ["estimate", "std_error", "lower", "upper"]]),
                self[label].cov_type,
            ]
            for term in terms
            for label, table in tables.items()
        ]
        header = ["", "estimate", "std. error", *interval_header(level), "covariance"]
        title = f"Estimates of {', '.join(terms)} for {data.outcome}"
        return Summary(title, data_facts(data), header, rows, self._notes())

    def _notes(self) -> list[str]:
        owners: dict[str, list[str]] = {}
        for label, fit in self.items():
            for note in fit.notes:
                owners.setdefault(note, []).append(label)
        return [
            note if len(labels) == len(self) else f"{', '.join(labels)}: {note}"
            for note, labels in owners.items()
        ]
