"""Parsing the grammar ``outcome ~ controls + [endogenous ~ instruments] | absorbed``.

Without the brackets it is a plain regression.
"""

import functools
import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

from fastiv._errors import IdentificationError, InputError
from fastiv._read.formula.selectors import SELECTOR_CALL
from fastiv._read.formula.terms import QUOTED, Expression, Misreading, Term, parse_terms, term_name

MOST_BRACKETS = 100  # open at one time
_FORM = "outcome ~ controls + [endogenous ~ instruments]"
_INNER_TILDE = re.compile(r"\(\s*\w+\s*~")  # round brackets in place of square ones
_CLOSING = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class ParsedFormula:
    """The terms of a formula, by their role."""

    outcome: Term
    endogenous: tuple[Term, ...]
    controls: tuple[Term, ...]  # the intercept first
    instruments: tuple[Term, ...]
    absorbed: tuple[Term, ...]
    misreadings: tuple[Misreading, ...]

    @property
    def intercept(self) -> bool:
        """Does the model have a column of ones? Absorbed effects replace it."""
        return () in self.controls and not self.absorbed

    @cached_property
    def expressions(self) -> list[Expression]:
        """The factors that become columns, each once."""
        terms = (self.outcome, *self.endogenous, *self.controls, *self.instruments)
        return list(dict.fromkeys(factor for term in terms for factor in term))

    @property
    def variables(self) -> set[str]:
        """Every name that may be a column."""
        factors = (*self.expressions, *(factor for term in self.absorbed for factor in term))
        return {name for factor in factors for name in factor.code.variables.values()}


def parse(formula: str, columns: Callable[[], Iterable[Hashable]]) -> ParsedFormula:
    """Parse a formula. ``columns`` gives the data's names, and is called only for selectors."""
    if not isinstance(formula, str):
        raise InputError(
            f"The formula must be text, as in {_FORM!r}. For arrays, use Model.from_arrays."
        )
    try:
        return _parse(formula, tuple(columns()) if SELECTOR_CALL.search(formula) else ())
    except RecursionError:
        raise InputError("The formula is nested too deeply.") from None


@functools.lru_cache(maxsize=64)
def _parse(formula: str, columns: tuple[Hashable, ...]) -> ParsedFormula:
    """Split a formula into its parts, expand each into terms, and check their roles."""
    if any(match[0] == "``" for match in QUOTED.finditer(formula)):
        raise InputError("The formula has an empty name in backticks.")
    outcome, right = _split_at_tilde(formula)
    outline = _outline(right)
    absorbed: tuple[Term, ...] = ()
    misreadings: list[Misreading] = []
    terms_of = functools.partial(parse_terms, columns=columns, note=misreadings.append)
    if "|" in outline:
        bar = outline.index("|")
        absorbed = terms_of(right[bar + 1 :], are_effects=True)
        right, outline = right[:bar], outline[:bar]
        if not absorbed or () in absorbed:
            raise InputError("After | come the factors to absorb, as in '| firm + year'.")
    is_plain = "[" not in outline
    if is_plain and (not right.strip() or _INNER_TILDE.search(QUOTED.sub("_", right))):
        raise InputError(f"The formula needs regressors, or one pair of brackets as in {_FORM!r}.")
    exogenous, endogenous, instruments = (right, "", "") if is_plain else _split_at_brackets(right)

    for side in (outcome, endogenous):
        if "-" in _outline(side):  # it would remove a term, not subtract
            raise InputError(f"Wrap the difference {side.strip()!r} in I().")
    outcomes = parse_terms(outcome, columns=columns)
    if len(outcomes) != 1 or not outcomes[0]:
        raise InputError(
            f"The formula needs exactly one outcome, not {outcome.strip()!r}. Wrap "
            "arithmetic in I()."
        )
    controls = terms_of(exogenous, intercept=True)
    if absorbed and () not in controls:  # the effects span it, so dummies must lose a level
        controls += ((),)
    parsed = ParsedFormula(
        outcomes[0],
        terms_of(endogenous),
        tuple(sorted(controls, key=bool)),
        terms_of(instruments),
        absorbed,
        tuple(misreadings),
    )
    if not is_plain and (not parsed.endogenous or () in parsed.endogenous):
        raise InputError(f"The brackets must start with endogenous regressors, as in {_FORM!r}.")
    _check_roles(parsed)
    return parsed


def _split_at_brackets(text: str) -> tuple[str, str, str]:
    """Split the right-hand side into controls, endogenous regressors and instruments."""
    outline = _outline(text)
    if outline.count("[") != 1:
        raise InputError(f"The formula needs exactly one pair of brackets, as in {_FORM!r}.")
    start, stop = outline.index("["), outline.index("]")
    before, after = text[:start].strip(), text[stop + 1 :].strip()
    is_joined = not before or (
        before[-1] == "+" and before[:-1].rstrip()[-1:] not in tuple("-:*/^")
    )
    if not is_joined or after[:1] not in ("", "+", "-"):
        raise InputError(f"The brackets must be joined to the controls with +, as in {_FORM!r}.")
    return f"{before[:-1]} {after}", *_split_at_tilde(text[start + 1 : stop])


def _outline(text: str) -> str:
    """The text with everything quoted or bracketed blanked out, at the same positions."""
    plain = QUOTED.sub(lambda match: "_" * len(match[0]), text)
    shown: list[str] = []
    stack: list[str] = []
    for character in plain:
        if character in "`'\"" or (
            character in ")]}" and (not stack or _CLOSING[stack.pop()] != character)
        ):
            raise InputError(f"The formula has an unmatched {character} in {text.strip()!r}.")
        shown.append(" " if stack else character)
        if character in _CLOSING:
            stack.append(character)
        if len(stack) > MOST_BRACKETS:
            raise InputError(f"The formula nests brackets more than {MOST_BRACKETS} deep.")
    if stack:
        raise InputError(f"The formula has an unmatched {stack[-1]} in {text.strip()!r}.")
    return "".join(shown)


def _split_at_tilde(text: str) -> tuple[str, str]:
    outline = _outline(text)
    if outline.count("~") != 1:
        raise InputError(f"Expected exactly one ~ in {text.strip()!r}, as in {_FORM!r}.")
    return text[: outline.index("~")], text[outline.index("~") + 1 :]


def _check_roles(parsed: ParsedFormula) -> None:
    """Refuse a term that has two roles. Only an instrument may be a control as well."""
    roles = {
        "the outcome": (parsed.outcome,),
        "an endogenous regressor": parsed.endogenous,
        "an instrument": parsed.instruments,
        "a control": parsed.controls,
    }
    seen: dict[frozenset[Expression], str] = {}
    for role, terms in roles.items():
        for term in terms:
            earlier = seen.setdefault(frozenset(term), role)
            if earlier not in (role, "an instrument"):
                raise IdentificationError(f"{term_name(term)!r} is both {earlier} and {role}.")
