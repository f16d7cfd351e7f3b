"""The results of a simulation."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, SupportsIndex, overload

import numpy as np
import pandas as pd

from fastiv._errors import VarianceWarning, check_choice, check_level, check_positive, unknown, warn
from fastiv._simulation import statistics
from fastiv._simulation.design import Draw, settings
from fastiv._simulation.replication import Stretch
from fastiv._types import Mask


class _Measures(NamedTuple):
    """One estimator's statistics, and the replications that they come from."""

    measured: dict[str, statistics.Measured]
    has_estimate: Mask
    no_std_error: int

    def row(self, base: _Measures | None) -> dict[str, float]:
        """Its row of a summary, with the spreads relative to those of ``base`` if there is one."""
        measured = dict(self.measured)
        if base is not None:
            for name in statistics.SPREADS:
                measured[f"relative_{name}"] = statistics.ratio(
                    measured[name], self.has_estimate, base.measured[name], base.has_estimate
                )
        return {
            "reps": int(self.has_estimate.sum()),
            "failures": int((~self.has_estimate).sum()),
            "no_std_error": self.no_std_error,
            **{name: each.value for name, each in measured.items()},
            **{f"{name}_se": each.error for name, each in measured.items()},
        }


class Study:
    """The results of a Monte Carlo study of one design, as `simulate` returns them.

    Attributes
    ----------
    design : Design or callable
        What drew the samples.
    truth : float
        The first coefficient's true value. If none was given it is NaN, and statistics that need
        it are NaN too.
    interrupted : bool
        Whether the run was stopped before all its replications had finished.

    Examples
    --------
    >>> import fastiv as iv
    >>> study = iv.simulate(iv.designs.HMLNLinear(), ["liml", "fuller"], reps=200, seed=1)
    >>> study.estimates.loc[0].round(2).to_dict()  # the first replication
    {'liml': 0.71, 'fuller': 0.74}
    >>> table = study.summary(relative_to="liml")
    >>> table[["iqr", "relative_iqr", "relative_iqr_se"]].round(2).T
    estimator        liml  fuller
    iqr              0.62    0.49
    relative_iqr     1.00    0.80
    relative_iqr_se  0.00    0.04
    """

    def __init__(
        self,
        design: Draw,
        truth: float,
        labels: Sequence[str],
        stretches: Iterable[Stretch],
        interrupted: bool,
    ) -> None:
        self.design, self.truth, self.interrupted = design, truth, interrupted
        ordered = sorted(stretches, key=lambda stretch: stretch.task.start)
        self._labels = pd.Index(labels, name="estimator")
        self._values = np.concatenate(
            [stretch.values for stretch in ordered] or [np.empty((0, 2, len(labels)))]
        )
        counted = [stretch.task.start + np.arange(len(stretch.values)) for stretch in ordered]
        self._index = pd.Index(np.concatenate(counted or [np.arange(0)]), name="replication")
        self._failures = [failure for stretch in ordered for failure in stretch.failures]
        for label, errors in zip(labels, self._values[:, 1].T, strict=True):
            if (errors < 0).any():  # then the positive ones are something else too
                errors[:] = np.nan
                warn(
                    VarianceWarning(
                        f"The second number from {label!r} is sometimes negative, so it is no "
                        "standard error and was left out. Return a Result, an estimate, or an "
                        "estimate and its standard error."
                    )
                )

    def _frame(self, part: int) -> pd.DataFrame:
        return pd.DataFrame(self._values[:, part], self._index, self._labels, copy=True)

    @property
    def estimates(self) -> pd.DataFrame:
        """The estimates of the first coefficient, by replication and estimator; NaN if failed."""
        return self._frame(0)

    @property
    def std_errors(self) -> pd.DataFrame:
        """The standard errors of `estimates`, in a frame of the same shape."""
        return self._frame(1)

    @property
    def failures(self) -> pd.DataFrame:
        """The fits that failed, each with its ``replication``, ``estimator`` and ``reason``."""
        return pd.DataFrame(self._failures, columns=["replication", "estimator", "reason"])

    def summary(
        self, level: float = 0.95, tail: float = 22.5, *, relative_to: str | None = None
    ) -> pd.DataFrame:
        """A table of each estimator's bias, spread and coverage, over the fits that did not fail.

        Parameters
        ----------
        level : float
            Of the intervals whose coverage is reported. They use the normal quantile.
        tail : float
            ``tail_probability`` is the share of errors beyond this; the default is Crudu and
            Sandor's.
        relative_to : str, optional
            The label of an estimator. Each measure of spread, from ``median_abs_error`` to
            ``rmse``, is then also given as a multiple of that estimator's, in a column such as
            ``relative_iqr``. Its standard error allows for the draws that the two share.

        Returns
        -------
        DataFrame
            One row an estimator. ``reps`` counts the estimates, ``failures`` the failed fits and
            ``no_std_error`` the estimates left out of ``coverage``. Then come ``mean_bias``,
            ``median_bias``, ``median_abs_error`` (about the truth), ``median_abs_deviation``
            (about the median), ``iqr``, ``decile_range``, ``nine_decile_range``, ``variance``,
            ``sd`` (both divide by ``reps``), ``mse``, ``rmse``, ``coverage``,
            ``tail_probability``, and ``kw_plus`` and ``kw_minus`` if any estimator is `Averaged`.
            Each has its Monte Carlo standard error in a column ending ``_se``.
        """
        check_level(level)
        check_positive("tail", tail)
        if relative_to is not None:
            check_choice("estimator", relative_to, list(self._labels))
        base = None if relative_to is None else self._measure(relative_to, level, tail)
        rows = [self._measure(label, level, tail).row(base) for label in self._labels]
        return pd.DataFrame(rows, self._labels)

    def _measure(self, label: str, level: float, tail: float) -> _Measures:
        values = self._values[:, :, self._labels.get_loc(label)]
        has_estimate = ~np.isnan(values[:, 0])
        estimates, std_errors, *sizes = values[has_estimate].T
        measured = statistics.describe(estimates, std_errors, self.truth, level, tail)
        measured.update(zip(("kw_plus", "kw_minus"), map(statistics.mean, sizes), strict=False))
        return _Measures(measured, has_estimate, int(np.isnan(std_errors).sum()))

    def __repr__(self) -> str:
        shown = ["failures", "median_bias", "median_abs_error", "nine_decile_range", "coverage"]
        truth = "" if math.isnan(self.truth) else f", truth {self.truth:g}"
        stopped = " (interrupted)" if self.interrupted else ""
        table = self.summary()[shown].to_string(float_format="{:.4f}".format, index_names=False)
        return f"{len(self._index):,} replications{stopped}{truth}\n{table}"


class Studies(Sequence[Study]):
    """The results of a Monte Carlo study of several designs: a sequence with a `Study` for each.

    `simulate` returns it for a list or dict of designs.

    Examples
    --------
    >>> import fastiv as iv
    >>> designs = {"weak": iv.designs.HMLNLinear(8), "strong": iv.designs.HMLNLinear(200)}
    >>> studies = iv.simulate(designs, ["2sls", "liml"], reps=200, seed=1)
    >>> studies.summary()[["design", "estimator", "median_bias", "iqr"]].round(2)
       design estimator  median_bias   iqr
    0    weak      2sls         0.13  0.30
    1    weak      liml        -0.02  0.62
    2  strong      2sls         0.00  0.09
    3  strong      liml        -0.01  0.09
    >>> studies["weak"].estimates.shape
    (200, 2)
    """

    def __init__(self, studies: Sequence[Study], labels: Sequence[object] | None = None) -> None:
        self._studies, self._labels = list(studies), labels

    @overload
    def __getitem__(self, position: int) -> Study: ...
    @overload
    def __getitem__(self, position: slice) -> list[Study]: ...  # type: ignore[overload-overlap]
    @overload
    def __getitem__(self, position: Hashable) -> Study: ...
    def __getitem__(self, position: slice | Hashable) -> Study | list[Study]:
        """The study with this label, if a dict of designs had it, or else at this position."""
        if isinstance(position, slice):
            return self._studies[position]
        positions = {label: j for j, label in enumerate(self._labels or ())}
        if isinstance(position, Hashable) and position in positions:
            return self._studies[positions[position]]
        if isinstance(position, SupportsIndex):
            return self._studies[position]
        if self._labels is None:
            raise TypeError(f"The designs have no labels, so give a position, not {position!r}.")
        raise unknown("design", position, self._labels)

    # Sequence would make these three from `__getitem__`, where a number may be a label.
    def __iter__(self) -> Iterator[Study]:
        return iter(self._studies)

    def __reversed__(self) -> Iterator[Study]:
        return reversed(self._studies)

    def index(self, value: Study, start: int = 0, stop: int | None = None) -> int:
        """The position of the study ``value``, looked for from ``start`` to ``stop``."""
        return self._studies.index(value, start, len(self) if stop is None else stop)

    def __len__(self) -> int:
        return len(self._studies)

    def _settings(self, position: int) -> Mapping[str, object]:
        own = settings(self._studies[position].design)
        return own if self._labels is None else {**own, "design": self._labels[position]}

    def summary(
        self, level: float = 0.95, tail: float = 22.5, *, relative_to: str | None = None
    ) -> pd.DataFrame:
        """A table of all the studies' summaries, with one row for each design and estimator.

        Parameters
        ----------
        level, tail, relative_to
            As for `Study.summary`. Spreads are compared within each design.

        Returns
        -------
        DataFrame
            The design's settings, ``estimator``, and the columns of `Study.summary`.
        """
        tables = [
            study.summary(level, tail, relative_to=relative_to).reset_index() for study in self
        ]
        left = [self._settings(j) for j, table in enumerate(tables) for _ in range(len(table))]
        return pd.concat([pd.DataFrame(left), pd.concat(tables, ignore_index=True)], axis=1)

    def __repr__(self) -> str:
        return "\n\n".join(f"{self._settings(j)}\n{study!r}" for j, study in enumerate(self))
