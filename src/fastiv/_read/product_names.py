"""The names of interactions, which mean the same in any order of their factors."""

from collections.abc import Iterable, Sequence


class ProductName(str):
    """The name of an interaction, such as ``a:b``, which remembers its factors.

    The text alone cannot tell them, since a level or a column may have a colon of its own.
    """

    factors: Sequence[str]


def product_name(factors: Sequence[str]) -> str:
    """The name of the product of one or more factors."""
    if len(factors) == 1:
        return factors[0]
    name = ProductName(":".join(factors))
    name.factors = factors
    return name


class NameFinder:
    """One fit's names, among which an interaction is found whatever the order of its factors."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = set(names)
        self._products: dict[tuple[str, ...], list[ProductName]] = {}
        for name in self._names:
            if isinstance(name, ProductName):
                self._products.setdefault(_pieces(name), []).append(name)

    def find(self, text: str) -> str | None:
        """The fit's own spelling of this name, or None if it has no such thing."""
        if text in self._names:
            return text
        alike = self._products.get(_pieces(text), [])
        return next((name for name in alike if _is_spelt_from(text, name.factors)), None)


def distinct_names(lists: Iterable[Sequence[str]]) -> list[str]:
    """The names of several fits, each once and in its first spelling."""
    distinct: list[str] = []
    for names in lists:
        listed = set(map(NameFinder(names).find, distinct))
        distinct += [name for name in dict.fromkeys(names) if name not in listed]
    return distinct


def _pieces(text: str) -> tuple[str, ...]:
    """A key that all the spellings of an interaction share, though others may too."""
    return tuple(sorted(text.split(":")))


def _is_spelt_from(text: str, factors: Sequence[str]) -> bool:
    """Is the text these factors in some order, joined by colons?"""
    return list(factors) == [text] or any(
        _is_spelt_from(text[len(first) + 1 :], [*factors[:j], *factors[j + 1 :]])
        for j, first in enumerate(factors)
        if text.startswith(first + ":")
    )
