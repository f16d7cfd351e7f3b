"""Reading the ``estimators``, ``tests`` and ``sets`` of `simulate` as methods with labels."""

import dataclasses
from collections.abc import Callable, Mapping

from fastiv._errors import InputError, check_choice, check_flag, check_level, listing
from fastiv._estimators.base import ESTIMATOR_NAMES, labelled, one_or_several, resolve
from fastiv._estimators.conditional.local import Conditional
from fastiv._hypotheses import registry
from fastiv._simulation.inference import (
    LikelihoodSet,
    Specification,
    TTesting,
    WaldSet,
    Weak,
    WeakSet,
    WeakTesting,
)
from fastiv._simulation.methods import Fit, Method, Own, read_fit
from fastiv._simulation.question import Terms

type Chosen = dict[tuple[str, str], Method]  # by role and label
type _Options = dict[str, object]

_J = "j_stat"


def read_methods(estimators: object, tests: object, sets: object) -> Chosen:
    """Check those three arguments."""
    chosen: Chosen = {}
    for role, items, read in (
        ("estimator", estimators, read_fit),
        ("test", tests, _test),
        ("set", sets, _set),
    ):
        chosen |= {(role, label): each for label, each in _labelled(role, items, read).items()}
    if not chosen:
        raise InputError("Give at least one estimator, test or set.")
    for (role, label), method in chosen.items():
        is_open = role == "estimator" and isinstance(method, Own)  # it may turn out to be either
        if is_open and chosen.keys() & {("test", label), ("set", label)}:
            raise InputError(f"The label {label!r} occurs twice. Pass a dict of labels.")
    return chosen


def _labelled(
    role: str, items: object, read: Callable[[object], tuple[str, Method]]
) -> dict[str, Method]:
    """One argument's methods by label. Options join a label only if it would occur twice."""

    def method(item: object) -> tuple[str, Method]:
        if callable(item) and not isinstance(item, type):
            return getattr(item, "__name__", "function"), Own(item, role)
        if callable(function := _split(item)[0]) and not isinstance(function, type):
            raise InputError("A function takes no options. Bind them with functools.partial.")
        return read(item)

    if isinstance(items, Mapping):
        return labelled(items, method) if items else {}
    given = () if items is None else (items,) if _has_options(items) else one_or_several(items)
    pairs = [method(item) for item in given]
    labels = [label for label, _ in pairs]
    for j, item in enumerate(given):
        if labels.count(labels[j]) > 1 and (options := _split(item)[1]):
            words = ", ".join(f"{name}={value}" for name, value in options.items())
            pairs[j] = f"{labels[j]}({words})", pairs[j][1]
    return labelled(range(len(pairs)), lambda j: pairs[j]) if pairs else {}  # type: ignore[call-overload]


def _has_options(item: object) -> bool:
    return isinstance(item, tuple) and len(item) == 2 and isinstance(item[1], Mapping)


def _split(item: object) -> tuple[object, _Options]:
    """What an item names, and a copy of its options."""
    return (
        (item[0], dict(item[1])) if isinstance(item, tuple) and _has_options(item) else (item, {})
    )


def _term(options: _Options, is_single: bool) -> Terms:
    """Take out the option that names coefficients."""
    given = options.pop("term", None)
    terms = () if given is None else one_or_several(given)
    names = tuple(each for each in terms if isinstance(each, str))
    if len(set(names)) < len(terms) or (is_single and len(terms) > 1):
        wanted = "one coefficient" if is_single else "each coefficient once"
        raise InputError(f"term must name {wanted}, not {given!r}.")
    return names


def _only(name: object, options: _Options, *valid: str) -> None:
    if others := options.keys() - set(valid):
        taken = f"takes only {listing(valid)}" if valid else "takes no options"
        raise InputError(f"{name} {taken}, not {listing(sorted(map(str, others)))}.")


def _fit(name: object, options: _Options, *others: str) -> tuple[str, Fit]:
    _only(name, options, "cov", *others)
    return read_fit(name if options.get("cov") is None else (name, options["cov"]))


def _weak(name: str, options: _Options) -> Weak:
    is_reseeded = isinstance(seed := options.get("seed"), str) and seed == "replication"
    test = registry.weak_test(name, **options | ({"seed": 0} if is_reseeded else {}))
    test.check_options()
    return Weak(test, is_reseeded)


def _test(item: object) -> tuple[str, Method]:
    name, options = _split(item)
    if isinstance(name, str) and name.lower() not in ESTIMATOR_NAMES:
        specifications = registry.SPECIFICATION_TESTS
        check_choice("test", name, (*registry.WEAK_TESTS, *specifications, _J, *ESTIMATOR_NAMES))
        if name == _J:
            estimator = resolve(options.pop("estimator", "gmm"))
            if isinstance(estimator, Conditional) and estimator.test is None:
                estimator = dataclasses.replace(estimator, test=True)  # a study would skip it
            return name, Specification(_fit(estimator, options)[1])
        if name in specifications:
            flags = [each.name for each in dataclasses.fields(specifications[name])]
            _only(repr(name), options, *(each for each in flags if each != "params"))
            for option, value in options.items():
                check_flag(option, value, optional=option == "partial")
            return name, Specification(specifications[name](**options))
        return name, WeakTesting(_term(options, is_single=False), _weak(name, options))
    term = _term(options, is_single=True)
    label, fit = _fit(name, options, "term")
    return label, TTesting(term, fit)


def _set(item: object) -> tuple[str, Method]:
    name, options = _split(item)
    term, level = _term(options, is_single=True), check_level(options.pop("level", 0.95))
    if isinstance(name, str) and name.lower() not in ESTIMATOR_NAMES:
        check_choice("set", name, (*registry.WEAK_TESTS, *ESTIMATOR_NAMES))
        return name, WeakSet(term, level, _weak(name, options))
    label, fit = _fit(name, options, "term", "level")
    if isinstance(fit.estimator, Conditional) and fit.cov is None:
        return label, LikelihoodSet(term, level, fit.estimator)
    return label, WaldSet(term, level, fit)
