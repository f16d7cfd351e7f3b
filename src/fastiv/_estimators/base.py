"""The base class of the estimators, the arrays that a fit returns, and estimators by name."""

import dataclasses
import functools
import inspect
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from fastiv._equation.batch import Batch
from fastiv._equation.description import Description
from fastiv._equation.equation import Equation
from fastiv._equation.needs import INSTRUMENTS, LINEAR, Needs
from fastiv._errors import InputError, UnusedOptionWarning, VarianceWarning, listing, unknown, warn
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.support import variances
from fastiv._sample.dependence import Dependence
from fastiv._sample.hac import INDEFINITE
from fastiv._types import Array

_BY_NAME: dict[str, type[Estimator]] = {}
ESTIMATOR_NAMES = _BY_NAME.keys()  # in lower case


class Details:
    """The base of the records that each family of estimators keeps of a fit."""

    __slots__ = ()


class BatchEstimate(NamedTuple):
    """The fits of a batch, as arrays [sample, endogenous coefficient]."""

    params: Array
    variances: Array
    t_df: int | None = None
    weighted_sizes: tuple[Array, ...] = ()  # an averaging estimator's KW+ and KW-


BatchFit = Callable[[Batch], BatchEstimate]


def student_df(cluster_counts: Sequence[int], df_resid: int) -> int:
    """The degrees of freedom of Student's t, given the clusters that a covariance rests on."""
    return min(cluster_counts) - 1 if cluster_counts else df_resid


@dataclass
class Estimate:
    """A finished fit as plain arrays in the user's units, which a `Result` labels."""

    description: Description
    params: Array
    cov: Array
    cov_type: str
    small: bool
    details: Details
    warnings: list[Warning] = field(default_factory=list)
    converged: bool = True
    j_stat: Callable[[], TestResult] | None = None  # made when it is asked for
    clustered: bool = False  # does the covariance rest on cluster totals?
    notes: tuple[str, ...] = ()  # beside the warnings
    is_weak: bool | None = None  # by the estimator's own measure of strength, if it has one
    weight: str = ""  # what a moment estimator weighs its moments by
    is_truncated: bool = False  # does the covariance rest on the truncated kernel?
    # These need the rows and a simulation does not need them, so `fit` adds them.
    advice: tuple[str, ...] = ()
    figure: tuple[str, float] | None = None  # a first-stage F that allows for dependence, named
    units: float = math.inf  # about how many independent terms a covariance has

    def __post_init__(self) -> None:
        diagonal, floors = self.cov.diagonal(), variances.floors(self.description)
        self._variances, self.variance_warnings = variances.vetted(
            diagonal, floors, self.description.coefficients, self.cov_type
        )
        if self.variance_warnings:
            is_rounding = np.abs(diagonal) <= floors
            self.cov = np.where(is_rounding | is_rounding[:, None], np.nan, self.cov)
        if self.is_truncated and variances.is_indefinite(self.cov):
            message = f"The covariance is not positive definite. {INDEFINITE} {variances.REPAIR}"
            self.variance_warnings.insert(0, VarianceWarning(message))

    def repaired(self) -> Estimate:
        """This estimate, with the negative eigenvalues of its covariance set to zero."""
        known = np.ix_(*[np.isfinite(self.cov.diagonal())] * 2)
        if not self.cov[known].size or not variances.is_indefinite(self.cov[known]):
            return self
        cov = np.where(np.isnan(self.cov), 0.0, self.cov)  # so that they are vetted again
        cov[known] = variances.without_negative_part(cov[known])
        note = "The covariance was indefinite, and its negative eigenvalues were set to zero."
        return dataclasses.replace(self, cov=cov, notes=(*self.notes, note))

    @property
    def std_errors(self) -> Array:
        return np.sqrt(self._variances)

    @property
    def t_df(self) -> int | None:
        """The degrees of freedom of Student's t, or None for the normal distribution."""
        counts = self.description.cluster_counts if self.clustered else ()
        return student_df(counts, self.description.df_resid) if self.small else None

    def pvalues(self, statistics: Array) -> Array:
        """The two-sided p-values of these t statistics."""
        tail, df = -np.abs(statistics), self.t_df
        return 2 * (special.ndtr(tail) if df is None else special.stdtr(df, tail))

    def critical_value(self, level: float) -> float:
        """The multiple of a standard error that gives an interval of this level."""
        tail, df = (1 + level) / 2, self.t_df
        return float(special.ndtri(tail) if df is None else special.stdtrit(df, tail))


@dataclass(frozen=True)
class Estimator(ABC):
    """The base class of all estimators, which are small frozen values to pass to `Model.fit`.

    An estimator holds options and no data, so one can serve many models. A name such as ``"hful"``
    stands for that estimator with its defaults. This class is public for annotations and
    ``isinstance``. Its hooks are private, so do not subclass it.

    Examples
    --------
    >>> import fastiv as iv
    >>> isinstance(iv.Fuller(c=4), iv.Estimator)
    True
    >>> print(iv.Fuller(c=4))
    Fuller(c=4)
    """

    _title: ClassVar[str]
    _is_batched: ClassVar[bool]
    _covariances: ClassVar[Sequence[str]]  # the default first

    @property
    def _needs(self) -> Needs:
        """What it needs of a model, which the model checks before it hands over its data."""
        return LINEAR, INSTRUMENTS

    @property
    def _uses_instruments(self) -> bool:
        return True

    @property
    def _is_biased_by_many(self) -> bool:
        """Whether many weak instruments bias it towards OLS."""
        return False

    @property
    def _minimises_j(self) -> bool:
        """Whether it seeks a coefficient that inflates the residuals when no coefficient fits."""
        return False

    def __init_subclass__(cls, title: str | None = None, batched: bool = False) -> None:
        """Register a subclass that has a title under that title and its own name, in any case.

        ``batched`` declares that `_batch_fit` gives this very class's numbers. It is not inherited.
        """
        super().__init_subclass__()
        cls._is_batched = batched
        if title is not None:
            cls._title = title
            for name in (title, cls.__name__):
                _BY_NAME.setdefault(name.lower(), cls)

    def __str__(self) -> str:
        return self._title + self._options()

    @property
    def _short_name(self) -> str:
        """A label short enough for a narrow column of a table."""
        return str(self)

    def _as_fitted(self, details: Details) -> Estimator:
        """This estimator with any default that the model settled spelled out, for a label."""
        return self

    def _options(self, *omitted: str) -> str:
        """The options that differ from their defaults, in parentheses."""
        changed = [
            f"{option.name}={_short_repr(value)}"
            for option in dataclasses.fields(self)
            if option.name not in omitted
            and (value := getattr(self, option.name)) != option.default
        ]
        return f"({', '.join(changed)})" if changed else ""

    def _unused_options(self) -> dict[str, str]:
        """The options that its other options leave without effect, each with the reason."""
        return {}

    def _option_warnings(self, unused: Mapping[str, str]) -> list[Warning]:
        """A warning for each of these unused options that is not at its default."""
        return [
            UnusedOptionWarning(
                f"{option}={_short_repr(value)} has no effect on {self._title} here: {reason}."
            )
            for option, reason in unused.items()
            if (value := getattr(self, option)) != getattr(type(self), option)
        ]

    def _warn_of_unused(self, **others: str) -> None:
        """Warn of unused options at once, where no `Result` will carry the warnings.

        ``others`` names further options that this use ignores, each with the reason.
        """
        for warning in self._option_warnings(self._unused_options() | others):
            warn(warning)

    def _key(self, *irrelevant: str) -> Hashable:
        """The cache key of a value that depends on the class and on all options but these.

        A new option is thus part of every key until someone says that it does not matter.
        """
        return _option_reader(self.__class__, irrelevant)(self)

    def _freeze(self, option: str, value: object) -> None:
        """Replace an option by its hashable form, while the estimator is being built."""
        object.__setattr__(self, option, value)

    def _for_simulation(self) -> Estimator:
        """The same estimator with the defaults that suit millions of fits."""
        return self

    @abstractmethod
    def _estimate(self, equation: Equation, cov: str | None, small: bool | None) -> Estimate:
        """Fit a linear model, with the named covariance or else the default one."""

    def _batch_fit(self, cov: str | None, dependence: Dependence) -> BatchFit | None:
        """Its batched form, if these options and this covariance have one. See `batch_fit`."""
        return None


def batch_fit(estimator: Estimator, cov: str | None, dependence: Dependence) -> BatchFit | None:
    """The function, if any, that gives each sample's endogenous coefficients and variances.

    Figures that are not finite mean that the sample must be fitted by itself.
    """
    try:
        return estimator._batch_fit(cov, dependence) if estimator._is_batched else None
    except InputError:  # a single fit gives the same reason
        return None


@functools.cache
def _option_reader(
    kind: type[Estimator], omitted: tuple[str, ...]
) -> Callable[[Estimator], Hashable]:
    """A function that reads an estimator's class and all its options but these, as a key."""
    names = [option.name for option in dataclasses.fields(kind) if option.name not in omitted]
    return operator.attrgetter("__class__", *names)


def _short_repr(value: object) -> str:
    """An option's value as it appears in an estimator's label."""
    if inspect.isroutine(value):
        return value.__name__
    if isinstance(value, tuple) and len(value) == 1:
        value = value[0]
    if isinstance(value, float):
        return f"{value:.10g}"
    return repr(value) if len(repr(value)) <= 60 else "..."


def resolve(estimator: object) -> Estimator:
    """The estimator itself, or the default one of that name."""
    if isinstance(estimator, str):
        return _default_estimator(estimator)
    if isinstance(estimator, Estimator):
        return estimator
    if isinstance(estimator, type) and issubclass(estimator, Estimator):
        raise InputError(f"Pass an instance, such as {estimator.__name__}(), not the class.")
    raise unknown("estimator", estimator, _BY_NAME)


@functools.cache
def _default_estimator(name: str) -> Estimator:
    """The estimator of this name, with its default options."""
    kind = _BY_NAME.get(name.lower())
    if kind is None:
        raise unknown("estimator", name, _BY_NAME)
    try:
        return kind()
    except TypeError:
        needed = dataclasses.fields(kind)[0].name
        raise InputError(f"{name!r} needs a value: use {kind.__name__}({needed}).") from None


def label_of(estimator: object) -> str:
    """An estimator's label in a table: a name as it was typed, or else its `str`."""
    resolved = resolve(estimator)
    return estimator if isinstance(estimator, str) else str(resolved)


def one_or_several[T](items: Iterable[T] | T) -> tuple[T, ...]:
    """The items of a collection, or a lone value such as a string, as a tuple."""
    if isinstance(items, Iterable) and not isinstance(items, str):
        return tuple(items)
    return (items,)


def labelled[T](items: object, read: Callable[[object], tuple[str, T]]) -> dict[str, T]:
    """A dictionary by label, made from one estimator, a list of them or a mapping.

    ``read`` turns an item into its default label and its value.
    """
    if isinstance(items, Mapping):
        pairs = [(str(label), read(item)[1]) for label, item in items.items()]
    else:
        pairs = [read(item) for item in one_or_several(items)]
    labels = [label for label, _ in pairs]
    if not labels:
        raise InputError("Give at least one estimator.")
    if repeated := sorted({label for label in labels if labels.count(label) > 1}):
        raise InputError(f"The label {listing(repeated)} occurs twice. Pass a dict of labels.")
    return dict(pairs)
