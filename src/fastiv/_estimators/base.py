"""What every estimator is, and what it returns."""

import dataclasses
import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy import special

from fastiv._description import Description
from fastiv._errors import InputError, UnusedOptionWarning, VarianceWarning, listing, unknown, warn
from fastiv._inference.circumstances import Circumstances
from fastiv._inference.hypothesis import TestResult
from fastiv._problem import Problem
from fastiv._types import Array

T = TypeVar("T")

_BY_NAME: dict[str, type["Estimator"]] = {}


@dataclass
class Estimate:
    """A fit as plain arrays in the user's units: all that a simulation needs."""

    description: Description
    params: Array
    cov: Array
    cov_type: str
    small: bool
    details: Any
    warnings: list[Warning] = field(default_factory=list)
    converged: bool = True
    j_stat: Callable[[], TestResult] | None = None  # made when it is asked for
    clustered: bool = False  # does the covariance rest on cluster totals?
    notes: tuple[str, ...] = ()  # beside the warnings
    is_weak: bool | None = None  # by the estimator's own measure of strength, if it has one
    circumstances: Circumstances | None = None  # these two are for advice, so `fit` adds them
    is_heteroskedastic: bool = False
    weight: str = ""  # what a moment estimator weighs its moments by

    def __post_init__(self) -> None:
        variances = self.cov.diagonal()
        if min(variances.tolist()) < 0:
            names = listing(np.array(self.description.coefficients)[variances < 0].tolist())
            self.warnings.append(
                VarianceWarning(
                    f"cov={self.cov_type!r} gives a negative variance for {names}, so the "
                    "standard error is NaN."
                )
            )
            variances = np.where(variances < 0, np.nan, variances)
        self._variances = variances

    @property
    def std_errors(self) -> Array:
        return np.sqrt(self._variances)

    @property
    def t_df(self) -> int | None:
        """Degrees of freedom of Student's t, or None for the normal."""
        if not self.small:
            return None
        if self.clustered:
            return min(self.description.cluster_counts) - 1
        return self.description.df_resid

    def pvalues(self, statistics: Array) -> Array:
        tail, df = -np.abs(statistics), self.t_df
        return 2 * (special.ndtr(tail) if df is None else special.stdtr(df, tail))

    def critical_value(self, level: float) -> float:
        tail, df = (1 + level) / 2, self.t_df
        return float(special.ndtri(tail) if df is None else special.stdtrit(df, tail))


@dataclass(frozen=True)
class Estimator(ABC):
    """The base of all estimators: small frozen values to pass to `Model.fit`.

    It is public for annotations and ``isinstance``. Its hooks are private, so do not subclass it.
    """

    _title: ClassVar[str]
    _covariances: ClassVar[Sequence[str]]  # the default first

    @property
    def _instrument_bias(self) -> bool | None:
        """Do many weak instruments bias it towards OLS? None if it uses no instruments."""
        return False

    @property
    def _minimises_j(self) -> bool:
        """Does it seek a coefficient that inflates the residuals, when no coefficient fits?"""
        return False

    def __init_subclass__(cls, title: str | None = None) -> None:
        """A subclass with a title can be asked for by that title or its own name, in any case."""
        if title is not None:
            cls._title = title
            for name in (title, cls.__name__):
                _BY_NAME.setdefault(name.lower(), cls)

    def __str__(self) -> str:
        return self._title + self._options()

    @property
    def _short_name(self) -> str:
        """For a narrow column."""
        return str(self)

    def _options(self, *omitted: str) -> str:
        """The options that differ from their defaults, in parentheses."""
        changed = [
            f"{option.name}={_brief(value)}"
            for option in dataclasses.fields(self)
            if option.name not in omitted
            and (value := getattr(self, option.name)) != option.default
        ]
        return f"({', '.join(changed)})" if changed else ""

    def _unused_options(self) -> dict[str, str]:
        """The options that its other options leave without effect, each with the reason."""
        return {}

    def _option_warnings(self, unused: Mapping[str, str]) -> list[Warning]:
        """One for each of these options that is not at its default."""
        return [
            UnusedOptionWarning(
                f"{option}={_brief(value)} has no effect on {self._title} here: {reason}."
            )
            for option, reason in unused.items()
            if (value := getattr(self, option)) != getattr(type(self), option)
        ]

    def _warn_of_unused(self, **others: str) -> None:
        """For a use that makes no `Result`, and may ignore other options too."""
        for warning in self._option_warnings(self._unused_options() | others):
            warn(warning)

    def _key(self, *irrelevant: str) -> Hashable:
        """The cache key of a value that depends on the class and on all options but these.

        A new option is thus part of every key until someone says that it does not matter.
        """
        return _option_reader(self.__class__, irrelevant)(self)

    def _freeze(self, option: str, value: Any) -> None:
        """Replace an option by its hashable form, while the estimator is being built."""
        object.__setattr__(self, option, value)

    def _for_simulation(self) -> "Estimator":
        """The same estimator with the defaults that suit millions of fits."""
        return self

    @abstractmethod
    def _estimate(self, problem: Problem, cov: str | None, small: bool | None) -> Estimate: ...

    def _estimate_moments(self, moments: Any, cov: str | None, small: bool | None) -> Estimate:
        """The fit of a `MomentModel`."""
        raise InputError(f"{self} needs a linear Model. For a MomentModel use GMM, CUE or GEL.")


@functools.cache
def _option_reader(
    kind: type[Estimator], omitted: tuple[str, ...]
) -> Callable[[Estimator], Hashable]:
    names = [option.name for option in dataclasses.fields(kind) if option.name not in omitted]
    return operator.attrgetter("__class__", *names)


def _brief(value: Any) -> str:
    if isinstance(value, tuple) and len(value) == 1:
        value = value[0]
    if isinstance(value, float):
        return f"{value:.10g}"
    return repr(value) if len(repr(value)) <= 60 else "..."


def resolve(estimator: Any) -> Estimator:
    """The estimator itself, or the default one of that name."""
    if isinstance(estimator, Estimator):
        return estimator
    if isinstance(estimator, type) and issubclass(estimator, Estimator):
        raise InputError(f"Pass an instance, such as {estimator.__name__}(), not the class.")
    if not isinstance(estimator, str):
        raise unknown("estimator", estimator, _BY_NAME)
    return _default(estimator)


@functools.cache
def _default(name: str) -> Estimator:
    kind = _BY_NAME.get(name.lower())
    if kind is None:
        raise unknown("estimator", name, _BY_NAME)
    try:
        return kind()
    except TypeError:
        needed = dataclasses.fields(kind)[0].name
        raise InputError(f"{name!r} needs a value: use {kind.__name__}({needed}).") from None


def label_of(estimator: Any) -> str:
    """A name stays as it was typed."""
    resolved = resolve(estimator)
    return estimator if isinstance(estimator, str) else str(resolved)


def labelled(items: Any, read: Callable[[Any], tuple[str, T]]) -> dict[str, T]:
    """Estimators by label, from one, a list or a mapping. ``read`` gives a label and a value."""
    if isinstance(items, Mapping):
        pairs = [(str(label), read(item)[1]) for label, item in items.items()]
    else:
        several = isinstance(items, Iterable) and not isinstance(items, str)
        pairs = [read(item) for item in (items if several else [items])]
    labels = [label for label, _ in pairs]
    if not labels:
        raise InputError("Give at least one estimator.")
    if repeated := sorted({label for label in labels if labels.count(label) > 1}):
        raise InputError(f"The label {listing(repeated)} occurs twice. Pass a dict of labels.")
    return dict(pairs)
