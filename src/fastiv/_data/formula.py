"""The grammar ``outcome ~ controls + [endogenous ~ instruments] | absorbed``."""

import ast
import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass

from fastiv._data import formulaic_api
from fastiv._errors import IdentificationError, InputError
from fastiv._types import lazy

_FORM = "outcome ~ controls + [endogenous ~ instruments]"
_QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_CLOSING = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Expression:
    """One factor of a term: a column's name, or Python code."""

    text: str
    is_column: bool

    @lazy
    def code(self) -> tuple[str, dict[str, str]]:
        """Valid Python, and for each name in it that is not called, the variable it stands for."""
        aliases: dict[str, str] = {}

        def alias(match: re.Match[str]) -> str:
            name = match[1] or match[3]
            if name is None:
                return match[0]
            aliases[f"_quoted_{len(aliases)}"] = name
            return f"_quoted_{len(aliases) - 1}"

        source = f"`{self.text}`" if self.is_column else self.text
        code = re.sub(rf"""`([^`]+)`|\bQ\((["'])(.+?)\2\)|{_QUOTED.pattern}""", alias, source)
        try:
            nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
        except SyntaxError as error:
            raise InputError(f"Cannot read {self.text!r}: {error.msg}.") from None
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        names = [n.id for n in nodes if isinstance(n, ast.Name) and id(n) not in called]
        return code.strip(), {name: aliases.get(name, name) for name in names}


Term = tuple[Expression, ...]  # the intercept is ()


def label(term: Term) -> str:
    return ":".join(factor.text for factor in term) or "Intercept"


@dataclass(frozen=True)
class ParsedFormula:
    outcome: Term
    endogenous: tuple[Term, ...]
    controls: tuple[Term, ...]  # the intercept first
    instruments: tuple[Term, ...]
    absorbed: tuple[Term, ...]

    @property
    def intercept(self) -> bool:
        return () in self.controls and not self.absorbed

    @property
    def expressions(self) -> list[Expression]:
        terms = (self.outcome, *self.endogenous, *self.controls, *self.instruments)
        return list(dict.fromkeys(factor for term in terms for factor in term))


def parse(formula: str) -> ParsedFormula:
    if not isinstance(formula, str):
        raise InputError(
            f"The formula must be text, as in {_FORM!r}. For arrays, use Model.from_arrays."
        )
    return _parse(formula)


@functools.lru_cache(maxsize=64)
def _parse(formula: str) -> ParsedFormula:
    if any(match[0] == "``" for match in _QUOTED.finditer(formula)):
        raise InputError("The formula has an empty name in backticks.")
    outcome, right = _split_at_tilde(formula)
    outline = _outline(right)
    absorbed: tuple[Term, ...] = ()
    if "|" in outline:
        bar = outline.index("|")
        right, outline, absorbed = right[:bar], outline[:bar], parse_terms(right[bar + 1 :])
        if not absorbed or () in absorbed:
            raise InputError("After | come the factors to absorb, as in '| firm + year'.")
    if outline.count("[") != 1:
        raise InputError(f"The formula needs exactly one pair of brackets, as in {_FORM!r}.")
    start, stop = outline.index("["), outline.index("]")
    before, after = right[:start].strip(), right[stop + 1 :].strip()
    is_joined = not before or (
        before[-1] == "+" and before[:-1].rstrip()[-1:] not in tuple("-:*/^")
    )
    if not is_joined or after[:1] not in ("", "+", "-"):
        raise InputError(f"The brackets must be joined to the controls with +, as in {_FORM!r}.")
    endogenous, instruments = _split_at_tilde(right[start + 1 : stop])

    for side in (outcome, endogenous):
        if "-" in _outline(side):  # it would remove a term, not subtract
            raise InputError(f"Wrap the difference {side.strip()!r} in I().")
    outcomes = parse_terms(outcome)
    if len(outcomes) != 1 or not outcomes[0]:
        raise InputError(f"The formula needs exactly one outcome, not {outcome.strip()!r}.")
    controls = parse_terms(f"{before[:-1]} {after}", intercept=True)
    if absorbed and () not in controls:  # the effects span it, so dummies must lose a level
        controls += ((),)
    parsed = ParsedFormula(
        outcomes[0],
        parse_terms(endogenous),
        tuple(sorted(controls, key=bool)),
        parse_terms(instruments),
        absorbed,
    )
    _check_roles(parsed)
    return parsed


def _outline(text: str, hide: str = "([{") -> str:
    """The text with everything quoted or bracketed blanked out, at the same positions."""
    plain = _QUOTED.sub(lambda match: "_" * len(match[0]), text)
    shown: list[str] = []
    stack: list[str] = []
    for character in plain:
        if character in "`'\"" or (
            character in ")]}" and (not stack or _CLOSING[stack.pop()] != character)
        ):
            raise InputError(f"The formula has an unmatched {character} in {text.strip()!r}.")
        shown.append(" " if any(opening in hide for opening in stack) else character)
        if character in _CLOSING:
            stack.append(character)
    if stack:
        raise InputError(f"The formula has an unmatched {stack[-1]} in {text.strip()!r}.")
    return "".join(shown)


def _split_at_tilde(text: str) -> tuple[str, str]:
    outline = _outline(text)
    if outline.count("~") != 1:
        raise InputError(f"Expected exactly one ~ in {text.strip()!r}, as in {_FORM!r}.")
    return text[: outline.index("~")], text[outline.index("~") + 1 :]


def _power_bases(text: str) -> Iterator[str]:
    """What each power in a list of terms is applied to. Powers in Python code are left alone."""
    outline = _outline(text)
    for match in re.finditer(r"([\w.]*)(\( *\)|\{ *\})?\s*(\^|\*\*)", outline):
        is_group = not match[1] and (match[2] or "").startswith("(")
        yield text[match.start(2) + 1 : match.end(2) - 1] if is_group else "one"
    for match in re.finditer(r"(?<![\w.])\( *\)", outline):
        yield from _power_bases(text[match.start() + 1 : match.end() - 1])


def _has_one_term(text: str) -> bool:
    return len(formulaic_api.parse_terms(text, False)) < 2


def parse_terms(text: str, intercept: bool = False) -> tuple[Term, ...]:
    # In a formula x^2 means x crossed with itself, which is x: never what was meant.
    if any(_has_one_term(base) for base in _power_bases(text)):
        raise InputError(
            f"In {text.strip()!r}, write a power as I(x**2), and an interaction as a:b."
        )
    terms = []
    for factors in formulaic_api.parse_terms(text, intercept):
        if factors == [("1", "literal")]:
            factors = []
        if any(kind == "literal" for _, kind in factors):
            raise InputError(f"A number in {text.strip()!r} must be wrapped in I(), as in I(2*x).")
        terms.append(tuple(Expression(code, kind == "lookup") for code, kind in factors))
    return tuple(terms)


def _check_roles(parsed: ParsedFormula) -> None:
    if not parsed.endogenous or () in parsed.endogenous:
        raise InputError(f"The brackets must start with endogenous regressors, as in {_FORM!r}.")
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
                raise IdentificationError(f"{label(term)!r} is both {earlier} and {role}.")
