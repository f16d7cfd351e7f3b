"""What estimators and tests need of a model, and the one place that checks it."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

from fastiv._equation.description import Description
from fastiv._equation.equation import Equation
from fastiv._errors import DependenceWarning, InputError
from fastiv._sample.dependence import Dependence


class _Moments(Protocol):
    """A model as moment conditions."""

    dependence: Dependence
    description: Description

    @property
    def equation(self) -> Equation | None: ...


type AnyModel = Equation | _Moments


class Need(NamedTuple):
    """Something that a method needs of a model, and what to say if the model lacks it.

    The ``complaint`` is a template, in which ``what`` is the method and ``model`` the model. It is
    empty where the method itself makes up for the lack, or has more to say about it.
    """

    is_met: Callable[[AnyModel], bool]
    complaint: str = ""
    only_warns: bool = False

    def of(self, what: str) -> Need:
        """The same need, with these words for the method."""
        return self._replace(complaint=self.complaint.replace("{what}", what))

    def saying(self, complaint: str) -> Need:
        """The same need, refused in these words."""
        return Need(self.is_met, complaint)


type Needs = tuple[Need, ...]


def check(needs: Iterable[Need], model: AnyModel, what: object = "") -> list[Warning]:
    """Raise `InputError` for the first need that bars ``what``, or return the others' warnings."""
    found: list[Warning] = []
    for need in needs:
        if need.complaint and not need.is_met(model):
            message = need.complaint.format(what=what, model=model)
            if not need.only_warns:
                raise InputError(message)
            found.append(DependenceWarning(message))
    return found


def _equation_of(model: AnyModel) -> Equation | None:
    """The equation of a linear model or of its moments. A `MomentModel` has none."""
    return model if isinstance(model, Equation) else model.equation


def if_linear(is_met: Callable[[Equation], bool], complaint: str = "") -> Need:
    """A need that only a linear model can lack."""
    return Need(lambda model: (own := _equation_of(model)) is None or is_met(own), complaint)


LINEAR = Need(
    lambda model: _equation_of(model) is not None,
    "{what} needs a linear Model. For a MomentModel use GMM, CUE or GEL.",
)
INSTRUMENTS = if_linear(
    lambda equation: bool(equation.sample.names.instruments),
    "{what} needs instruments, and this is a plain regression. Use fit('ols'), or put "
    "[endogenous ~ instruments] in the formula, with the brackets.",
)
ROWS = if_linear(
    lambda equation: equation.is_in_memory,
    "{what} needs all the rows in memory, and these data are read in chunks. The "
    "closed-form estimators, GMM, CUE, RCUE and RCUE2 need only sums over them.",
)
SINGLE_ROWS = if_linear(
    lambda equation: not equation.sample.has_copies,
    "{what} treats each copy of a row by itself, so it cannot take frequencies. "
    "Repeat the rows instead, as with data.loc[data.index.repeat(counts)].",
)
BASIS = if_linear(lambda equation: equation.has_basis)  # or `with_basis` builds one, at a cost
ONE_ENDOGENOUS = if_linear(lambda equation: len(equation.sample.names.variables) <= 2)
INDEPENDENCE = Need(lambda model: model.dependence.kind == "robust", only_warns=True)

# Empirical likelihood gives a probability to each row, cluster or window of periods.
LIKELIHOOD: Needs = (
    ROWS.of("Empirical likelihood"),
    SINGLE_ROWS.of("Empirical likelihood"),
    Need(
        lambda model: len(model.dependence.cluster_counts) <= 1,
        "Empirical likelihood takes one-way clusters only. Use CUE for more.",
    ),
    Need(
        lambda model: model.dependence.hac is None or model.dependence.hac.kernel == "bartlett",
        "Empirical likelihood takes the bartlett kernel only, not {model.dependence.hac.kernel!r}. "
        "Use CUE for the others.",
    ),
)
# A conditional moment restriction holds for each row as it is.
CONDITIONING: Needs = (
    ROWS.of("A conditional estimator"),
    SINGLE_ROWS.of("A conditional estimator"),
    if_linear(
        lambda equation: not equation.form.absorbed,
        "Conditional estimators cannot absorb effects, since partialling them out breaks "
        "the conditional restriction. Write them as controls with C().",
    ),
)
EQUAL_ROWS = Need(
    lambda model: INDEPENDENCE.is_met(model) and not model.description.weighted,
    "{what._title} assumes independent rows of equal weight, so it takes no "
    "weights, clusters or hac. DIN and EL allow them.",
)
