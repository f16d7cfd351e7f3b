"""The results of a simulation, as users see them."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import SupportsIndex, cast, overload

import pandas as pd

from fastiv._errors import (
    InputError,
    StorageWarning,
    VarianceWarning,
    check_choice,
    check_flag,
    check_level,
    check_positive,
    silence,
    unknown,
    warn,
)
from fastiv._simulation import storage, summaries
from fastiv._simulation.checkpoint import read_folder
from fastiv._simulation.combining import combined, of_term
from fastiv._simulation.design import Draw, Settings
from fastiv._simulation.results import Results
from fastiv._simulation.storage import Saved

type _Path = str | os.PathLike[str]


class _Storable(ABC):
    """Saving, loading and joining, which `Study` and `Studies` share."""

    @abstractmethod
    def _saved(self) -> Saved:
        """What a file would hold."""

    def save(self, path: _Path) -> None:
        """Write the results to one file, which every later release of fastiv can read.

        The file holds arrays and JSON. Of a design it keeps only the name and the settings.

        Parameters
        ----------
        path : str or path
            Any file that is there is replaced, and only once the new one is complete.
        """
        saved = self._saved()
        for label in saved.labels or ():
            if (kept := storage.restored(storage.plain(label))) != label:
                warn(StorageWarning(f"The label {label!r} is saved as {kept!r}."))
        storage.write(storage.as_path("path", path), saved)

    @staticmethod
    def load(path: _Path) -> Study | Studies:
        """Read a saved study, or what a checkpoint has finished. No code in it is run.

        Parameters
        ----------
        path : str or path
            A file from `save`, or the folder of a checkpoint.

        Returns
        -------
        Study or Studies
            Whichever was saved. Each ``design`` has only its settings, and cannot be called.
        """
        path = storage.as_path("path", path)
        saved = read_folder(path) if path.is_dir() else storage.read(path)
        return _opened(saved, [Settings(results.settings) for results in saved.studies])

    def combine(self: _Storable | Iterable[_Storable], *others: _Storable) -> Study | Studies:
        """Join the parts of one study, which were run with different values of ``start``.

        Call it as ``Study.combine(parts)`` or ``first.combine(second, third)``. The parts must
        have the same seed, design, methods, truth and nulls, and share no replication.

        Parameters
        ----------
        *others : Study or Studies
            The other parts, in any order.

        Returns
        -------
        Study or Studies
        """
        given = [self] if isinstance(self, _Storable) or not isinstance(self, Iterable) else self
        parts = [*given, *others]
        if set(map(type, parts)) not in ({Study}, {Studies}):
            raise InputError("combine takes a list of Study, or a list of Studies.")
        first, saved = parts[0], combined([part._saved() for part in parts])
        studies = [first] if isinstance(first, Study) else cast("Studies", first)
        return _opened(saved, [study.design for study in studies])


def _opened(saved: Saved, designs: Sequence[Draw | Settings]) -> Study | Studies:
    """The studies that have these results."""
    studies = [
        Study(design, results.completed(results.stretches))
        for design, results in zip(designs, saved.studies, strict=True)
    ]
    return Studies(studies, saved.labels) if saved.is_grid else studies[0]


class Study(_Storable):
    """The results of a Monte Carlo study of one design, as `simulate` returns them.

    Attributes
    ----------
    design : Design or callable
        What drew the samples. That of a loaded study has only its settings.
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

    def __init__(self, design: Draw | Settings, results: Results) -> None:
        self.design, self._results, self.interrupted = design, results, results.is_interrupted
        for key in results.keys:
            if summaries.has_negative_error(results, key):
                warn(
                    VarianceWarning(
                        f"The second number from {key.label!r} is sometimes negative, so it is no "
                        "standard error and was left out. Return a Result, an estimate, or an "
                        "estimate and its standard error."
                    )
                )

    def _saved(self) -> Saved:
        return Saved([self._results], False, None)

    @property
    def truth(self) -> float:
        """The first coefficient's true value. If it is NaN, so are the statistics that need it."""
        return self._results.truth[0]

    @truth.setter
    def truth(self, value: float) -> None:
        self._results = replace(self._results, truth=(float(value), *self._results.truth[1:]))

    @property
    def terms(self) -> list[str]:
        """The names of the coefficients that were kept, which are the endogenous ones."""
        return list(self._results.terms)

    def for_term(self, term: str) -> Study:
        """The study of another coefficient's estimates, without the tests and sets.

        Parameters
        ----------
        term : str
            One of `terms`.

        Returns
        -------
        Study
        """
        check_choice("term", term, self.terms)
        with silence():  # this study has given the warnings
            found = Study(self.design, of_term(self._results, term))
        found.interrupted = self.interrupted
        return found

    def _frame(self, part: int) -> pd.DataFrame:
        keys = summaries.of_kind(self._results, "estimator")
        columns = [summaries.estimates_and_errors(self._results, key)[part] for key in keys]
        return summaries.by_replication(self._results, columns, summaries.labels(keys, "estimator"))

    @property
    def estimates(self) -> pd.DataFrame:
        """The estimates of the first coefficient, by replication and estimator; NaN if failed."""
        return self._frame(0)

    @property
    def std_errors(self) -> pd.DataFrame:
        """The standard errors of `estimates`, in a frame of the same shape."""
        return self._frame(1)

    @property
    def pvalues(self) -> pd.DataFrame:
        """The tests' p-values by replication, with a column for each test and null."""
        keys, nulls = summaries.of_kind(self._results, "test"), summaries.null_index(self._results)
        names = pd.MultiIndex.from_product([summaries.labels(keys, "test"), nulls.to_flat_index()])
        columns = [summaries.pvalues(self._results, key) for key in keys]
        return summaries.by_replication(self._results, columns, names.set_names(["test", "null"]))

    @property
    def numbers(self) -> pd.DataFrame:
        """The dicts of your own functions, with a column for each function and name."""
        return summaries.numbers(self._results)

    @property
    def failures(self) -> pd.DataFrame:
        """Each failure's ``replication``, its method's label as ``estimator``, and ``reason``."""
        found = sorted(
            (r, j, key.label, reason)
            for stretch in self._results.stretches
            for j, key in enumerate(self._results.keys)
            for r, reason in stretch.records[key].failures.items()
        )
        rows = [(r, label, reason) for r, _, label, reason in found]
        return pd.DataFrame(rows, columns=["replication", "estimator", "reason"])

    def summary(
        self,
        level: float = 0.95,
        tail: float = 22.5,
        *,
        relative_to: str | None = None,
        term: str | None = None,
    ) -> pd.DataFrame:
        """A table of each estimator's bias, spread and coverage, over the fits that did not fail.

        Parameters
        ----------
        level : float
            Of the intervals whose coverage is reported. ``coverage`` uses the normal quantile, and
            ``interval_coverage`` is that of each fit's own `Result.conf_int`.
        tail : float
            ``tail_probability`` is the share of errors beyond this; the default is Crudu and
            Sandor's.
        relative_to : str, optional
            The label of an estimator. Each measure of spread, from ``median_abs_error`` to
            ``rmse``, is then also given as a multiple of that estimator's, in a column such as
            ``relative_iqr``. Its standard error allows for the draws that the two share.
        term : str, optional
            The coefficient, by default the first.

        Returns
        -------
        DataFrame
            One row an estimator. ``reps`` counts the estimates, ``failures`` the failed fits and
            ``no_std_error`` the estimates left out of ``coverage``. Then come ``mean_bias``,
            ``median_bias``, ``median_abs_error`` (about the truth), ``median_abs_deviation``
            (about the median), ``iqr``, ``decile_range``, ``nine_decile_range``, ``variance``,
            ``sd`` (both divide by ``reps``), ``mse``, ``rmse``, ``coverage``,
            ``interval_coverage``, ``tail_probability``, and ``kw_plus`` and ``kw_minus`` if any
            estimator is `Averaged`. Each has its Monte Carlo standard error in a column ending
            ``_se``.
        """
        check_level(level)
        check_positive("tail", tail)
        results = (self if term is None else self.for_term(term))._results
        if relative_to is not None:
            labels = [key.label for key in summaries.of_kind(results, "estimator")]
            check_choice("estimator", relative_to, labels)
        return summaries.of_estimators(results, level, tail, relative_to)

    def rejections(self, level: float = 0.05, size_adjusted: bool = False) -> pd.DataFrame:
        """A table of how often each test rejects each null, over the replications that gave one.

        Parameters
        ----------
        level : float
            A test rejects if its p-value is at most this.
        size_adjusted : bool
            Use instead the critical value with which the test rejects the truth in exactly that
            share of these samples. A test that takes no null, such as Sargan's, is then NaN.

        Returns
        -------
        DataFrame
            One row a null, and one column a test.

        Examples
        --------
        >>> import fastiv as iv
        >>> design = iv.designs.HMLNLinear(concentration=32)
        >>> study = iv.simulate(design, tests=["2sls", "clr"], nulls=[0.5, 1], reps=200, seed=1)
        >>> study.rejections(size_adjusted=True).round(2)
        test  2sls   clr
        null
        0.5   0.84  0.43
        1.0   0.05  0.05
        """
        return self._rejections(level, size_adjusted)[0]

    def rejection_errors(self, level: float = 0.05, size_adjusted: bool = False) -> pd.DataFrame:
        """The Monte Carlo standard errors of `rejections`, in a table of the same shape.

        Parameters
        ----------
        level, size_adjusted
            As for `rejections`. The errors of adjusted rates allow for the critical value's noise.

        Returns
        -------
        DataFrame
        """
        return self._rejections(level, size_adjusted)[1]

    def _rejections(self, level: float, size_adjusted: bool) -> list[pd.DataFrame]:
        check_flag("size_adjusted", size_adjusted)
        return summaries.of_tests(self._results, check_level(level, 0.05), size_adjusted)

    def set_summary(self) -> pd.DataFrame:
        """A table of each confidence set's coverage and length, over the replications that gave it.

        Returns
        -------
        DataFrame
            One row a set: ``reps``, ``failures``, ``coverage``, ``median_length``, and the shares
            that are ``unbounded`` and ``empty``. A length is that of all the pieces, so it is zero
            or infinite for those. Each has its Monte Carlo error in a column ending ``_se``.
        """
        return summaries.of_sets(self._results)

    def number_summary(self) -> pd.DataFrame:
        """A table of the mean and the median of each column of `numbers`.

        Returns
        -------
        DataFrame
            One row a number: ``reps``, ``failures``, ``mean``, ``median`` and their Monte Carlo
            errors, in columns ending ``_se``.
        """
        return summaries.of_numbers(self._results)

    def __repr__(self) -> str:
        def text(frame: pd.DataFrame) -> str:
            return frame.to_string(float_format="{:.4f}".format, index_names=False)

        results = self._results
        truth = "" if math.isnan(self.truth) else f", truth {self.truth:g}"
        stopped = " (interrupted)" if self.interrupted else ""
        shown = ["failures", "median_bias", "median_abs_error", "nine_decile_range"]
        parts = []
        if len(estimators := self.summary()):
            parts.append(text(estimators[[*shown, "interval_coverage"]]))
        if (rates := self.rejections()).size:
            failed = summaries.failure_counts(results, summaries.of_kind(results, "test"))
            note = f"\nFailures: {failed}" * bool(failed)
            parts.append(f"Rejections at 5%, by null\n{text(rates)}{note}")
        for table in (self.set_summary(), self.number_summary()):
            if len(table):
                parts.append(text(table.loc[:, ~table.columns.str.contains("_se$|reps")]))
        return f"{results.count:,} replications{stopped}{truth}\n" + "\n\n".join(parts)


class Studies(_Storable, Sequence[Study]):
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

    def _saved(self) -> Saved:
        return Saved([study._results for study in self], True, self._labels)

    def _settings(self, position: int) -> Mapping[str, object]:
        own = self._studies[position]._results.settings
        return own if self._labels is None else {**own, "design": self._labels[position]}

    def _stacked(self, table_of: Callable[[Study], pd.DataFrame]) -> pd.DataFrame:
        """A table of each study, one below the other, with the designs' settings on the left."""
        tables = [table_of(study).reset_index() for study in self]
        left = [self._settings(j) for j, table in enumerate(tables) for _ in range(len(table))]
        return pd.concat([pd.DataFrame(left), pd.concat(tables, ignore_index=True)], axis=1)

    def summary(
        self,
        level: float = 0.95,
        tail: float = 22.5,
        *,
        relative_to: str | None = None,
        term: str | None = None,
    ) -> pd.DataFrame:
        """A table of all the studies' summaries, with one row for each design and estimator.

        Parameters
        ----------
        level, tail, relative_to, term
            As for `Study.summary`. Spreads are compared within each design.

        Returns
        -------
        DataFrame
            The design's settings, ``estimator``, and the columns of `Study.summary`.
        """
        return self._stacked(lambda s: s.summary(level, tail, relative_to=relative_to, term=term))

    def rejections(self, level: float = 0.05, size_adjusted: bool = False) -> pd.DataFrame:
        """A table of all the studies' rates of rejection, with one row for each design and null.

        Parameters
        ----------
        level, size_adjusted
            As for `Study.rejections`.

        Returns
        -------
        DataFrame
            The design's settings, ``null``, and a column for each test.
        """
        return self._stacked(lambda study: study.rejections(level, size_adjusted))

    def rejection_errors(self, level: float = 0.05, size_adjusted: bool = False) -> pd.DataFrame:
        """The Monte Carlo standard errors of `rejections`, in a table of the same shape.

        Parameters
        ----------
        level, size_adjusted
            As for `Study.rejections`.

        Returns
        -------
        DataFrame
        """
        return self._stacked(lambda study: study.rejection_errors(level, size_adjusted))

    def set_summary(self) -> pd.DataFrame:
        """A table of all the studies' sets: the design's settings and `Study.set_summary`.

        Returns
        -------
        DataFrame
        """
        return self._stacked(Study.set_summary)

    def number_summary(self) -> pd.DataFrame:
        """A table of all the studies' numbers: the design's settings and `Study.number_summary`.

        Returns
        -------
        DataFrame
        """
        return self._stacked(Study.number_summary)

    def __repr__(self) -> str:
        return "\n\n".join(f"{self._settings(j)}\n{study!r}" for j, study in enumerate(self))
