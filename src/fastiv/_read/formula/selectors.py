"""Short names for many columns in a formula, such as ``starts_with("share_")``."""

import ast
import re
from collections.abc import Callable, Hashable, Iterable

from fastiv._errors import InputError, listing

SELECTORS: dict[str, Callable[[str, str], object]] = {
    "starts_with": str.startswith,
    "ends_with": str.endswith,
    "matches": lambda name, pattern: re.search(pattern, name),
}
SELECTOR_CALL = re.compile(rf"\b({'|'.join(SELECTORS)})\(")


def selected(code: str, columns: Iterable[Hashable]) -> list[str] | None:
    """The columns that this code names, in the data's order; None if it is no selector.

    Labels that are not text, such as years, are taken only if no name in text fits.
    """
    if not SELECTOR_CALL.match(code):
        return None
    try:
        call = ast.parse(code, mode="eval").body
    except SyntaxError:  # a name in backticks, so ordinary code
        return None
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)) or call.keywords:
        return None
    texts = [a.value for a in call.args if isinstance(a, ast.Constant) and isinstance(a.value, str)]
    if not 0 < len(texts) == len(call.args):  # the caller may have a function of that name
        return None
    names, fits = list(columns), SELECTORS[call.func.id]
    try:
        found = [name for name in names if any(fits(str(name), text) for text in texts)]
    except re.error as error:
        raise InputError(f"Cannot read the regular expression in {code}: {error}.") from None
    if not found:
        raise InputError(f"{code} matches no column. The columns are {listing(names, 30)}.")
    return [name for name in found if isinstance(name, str)] or list(map(str, found))


def misplaced(selector: str) -> InputError:
    """The error for a selector that is used inside other code."""
    return InputError(
        f"{selector} takes quoted text, as in {selector}('x'), and stands for a sum of columns, "
        "so it cannot be used inside other code."
    )
