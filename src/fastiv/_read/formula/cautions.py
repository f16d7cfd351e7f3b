"""Warnings about formulas that are legal, but almost surely not what was meant."""

from collections.abc import Iterator, Mapping, Sequence

from fastiv._errors import DependenceWarning, InputWarning, listing
from fastiv._read.formula.expressions import ExpressionValue, Scope
from fastiv._read.formula.factors import Categorical, EvaluatedFactor
from fastiv._read.formula.grammar import ParsedFormula
from fastiv._read.formula.terms import Expression, Term, term_name
from fastiv._read.time_order import TimeOrder


def formula_cautions(
    parsed: ParsedFormula,
    scope: Scope,
    factors: Mapping[Expression, EvaluatedFactor],
    values: Mapping[Expression, ExpressionValue],
) -> list[Warning]:
    """The warnings about misread signs, and about endogenous variables in exogenous terms."""
    found = [*_misread_signs(parsed, factors), *_endogenous_within(parsed, scope, values)]
    return [InputWarning(text) for text in found]


def lag_cautions(
    values: Mapping[Expression, ExpressionValue], order: TimeOrder, has_groups: bool
) -> list[Warning]:
    """The warnings about lags that cross a panel's units, or that go by rows which defy time.

    ``has_groups`` says whether the model has effects, clusters or units.
    """
    found: list[Warning] = []
    for expression, value in values.items():
        calls, size = expression.code.calls, len(order)
        found += [DependenceWarning(s.doubt) for s in value.shifts if s.doubt]
        shifts = [s for s in value.shifts if not s.follows_time]
        groupings = [s.groups for s in shifts if s.groups is not None]
        runs_down = "roll" in calls or any(
            s.groups is None and (len(s.gaps) == size or "groupby" not in calls) for s in shifts
        )
        if runs_down and (has_groups or order.is_panel):
            fault = "runs down the whole column, across groups"
        elif runs_down or groupings:
            fault = order.fault(groupings[0]() if groupings else None)
        else:
            continue
        if fault:
            advice = "To respect units, order and gaps, write lag(x, 1, time=year, unit=firm)"
            found.append(
                DependenceWarning(
                    f"{expression.text!r} {fault}. {advice} in place of shift or groupby."
                )
            )
    return found


def _misread_signs(
    parsed: ParsedFormula, factors: Mapping[Expression, EvaluatedFactor]
) -> Iterator[str]:
    """A message for each ``-`` or ``/`` between terms that was probably meant as arithmetic."""
    for sign, used in parsed.misreadings:
        names = listing(dict.fromkeys(factor.text for factor in used))
        if any("C" in e.code.functions or isinstance(factors.get(e), Categorical) for e in used):
            continue
        if sign == "-":
            yield (
                f"In a formula, - removes a term, and there is no term {names} to remove. For a "
                "difference, write I(a - b)."
            )
        elif all(factor in factors for factor in used):  # and not effects
            yield (
                f"In a formula, a/b means a + a:b, but {names} are numbers. For their ratio, write "
                "I(a / b)."
            )


def _endogenous_within(
    parsed: ParsedFormula, scope: Scope, values: Mapping[Expression, ExpressionValue]
) -> Iterator[str]:
    """A message for each control, effect or instrument made from an endogenous variable."""

    def read_on_own_row(terms: Sequence[Term], are_instruments: bool = False) -> set[str]:
        """The columns that these terms read on their own row.

        Lags and group means of an endogenous variable can be valid, and are left alone.
        """
        return {
            name
            for term in terms
            for factor in term
            if not (factor in values and values[factor].shifts)
            if "groupby" not in factor.code.calls
            if not are_instruments or scope.is_row_wise(factor) or values[factor].has_learnt
            for name in scope.columns_of(factor).values()
        }

    endogenous: set[str] = set()
    for term in (*parsed.endogenous, parsed.outcome):
        read = {name for factor in term for name in scope.columns_of(factor).values()}
        if len(read) > 1:  # as in x:w, of which one part is exogenous
            read -= read_on_own_row(parsed.instruments) | {term_name(w) for w in parsed.controls}
        endogenous |= read & read_on_own_row([term]) if len(read) == 1 else set()
    roles = {
        "control": parsed.controls,
        "effect": parsed.absorbed,
        "instrument": parsed.instruments,
    }
    for role, terms in roles.items():
        for term in terms:
            if names := read_on_own_row([term], role == "instrument") & endogenous:
                yield (
                    f"The {role} {term_name(term)!r} is made from {listing(sorted(names))}, which "
                    "is endogenous, so it is hardly exogenous itself. Make it an endogenous "
                    "regressor with an instrument of its own, or leave it out."
                )
