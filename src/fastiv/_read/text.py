"""Recognising text that stands for a number, a missing value, or another label."""

import re
import string
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property

import pandas as pd

from fastiv._errors import InputError, InputWarning

# In lower case. Stata's missing values, and what spreadsheets and databases write for theirs.
_MARKERS = {"", ".", "..", "?", "-", "--", "nan", "nat", "<na>", "na", "n/a", "#n/a", "null", "\\n"}
_MARKERS |= {f".{letter}" for letter in string.ascii_lowercase}
_MARKERS |= {"#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!"}
_ANSWERS = {"none", "unknown"}  # which may be meant, as in "none", "1", "2"
_MARKERS_AMONG_NUMBERS = _MARKERS | _ANSWERS | {"missing", "n.a.", "n.a", "._"}
_ANY_MARKER = re.compile(rf"\0(?=\D)({'|'.join(map(re.escape, _MARKERS_AMONG_NUMBERS))})\0")

_DIGITS = r"[\d.,' \xa0\u202f]*\d[.,]?([eE][-+]?\d+)?"
_NUMBER = re.compile(r"\s*[-+$]?[\d.,' ]*\d[.,]?([eE][-+]?\d+)?\s*%?\s*")
_PLAIN_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_CURRENCY = r"(?:[$\xa2-\xa5\u20a0-\u20cf\u0e3f]|USD|EUR|GBP|CHF|JPY|CNY|INR)"
_SIGNS = r"[-+\u2212\u2013(<>=~\"\s]*"
_AMOUNT = re.compile(
    rf"{_SIGNS}(?P<before>[A-Z]{{0,3}}{_CURRENCY}|[A-Za-z]{{1,3}}\.?\s|[A-Za-z]{{2,3}}\.?)?"
    rf"{_SIGNS}{_DIGITS}\s*(?P<after>[^\d()]{{0,20}}?(m[23])?)\s*\)?\s*"
)
_LEADING_ZEROS = re.compile(r"\x000+(?=\d)")
_TRAILING_ZEROS = re.compile(r"(?:\.(?<=\d\.)|(\.\d*[1-9]))0+(?=\x00)")
_INVISIBLE = re.compile("[\u200b\ufeff]")
_TRUTHS = {"true": True, "false": False}


def _tidied(joined: str, is_padded: bool = False) -> str:
    """Strip the case, stray spaces and idle zeros from words joined by null characters.

    Accents get one encoding. ``is_padded`` says that all words are of one length, so that leading
    zeros can stay.
    """
    if not joined.isascii():
        joined = unicodedata.normalize("NFC", _INVISIBLE.sub("", joined))
    joined = " ".join(joined.casefold().split()).replace(" \0", "\0").replace("\0 ", "\0")
    if not is_padded and "\x000" in joined:
        joined = _LEADING_ZEROS.sub("\0", joined)
    return _TRAILING_ZEROS.sub(r"\1", joined) if "." in joined else joined


def decoded(label: Hashable) -> Hashable:
    """The label as text if it is bytes, which is how SAS and HDF5 files give their text."""
    return label.decode(errors="backslashreplace") if isinstance(label, bytes) else label


def without_zeros(word: str) -> str:
    """The tidied form of one word, such as "7" for " 007"."""
    return _tidied(f"\0{word}\0")[1:-1]


def as_read(word: str) -> tuple[bool, Hashable] | None:
    """What ``read_csv`` makes of the word among its like: is it a truth value, and its value.

    It is None for a word that stays text.
    """
    if (truth := _TRUTHS.get(word.lower())) is not None:
        return True, truth
    if not _PLAIN_NUMBER.fullmatch(word):
        return None
    number = pd.to_numeric(word, errors="coerce")  # which rounds as read_csv does
    return False, getattr(number, "item", lambda: number)()


def odd_one(labels: Iterable[Hashable]) -> Hashable:
    """The label that most likely made its column text: the first that spells no value."""
    words = [word for label in labels if isinstance(word := decoded(label), str)]
    plain = (w for w in words if not _PLAIN_NUMBER.fullmatch(w) and w.lower() not in _TRUTHS)
    return next(plain, words[0] if words else None)


class Spellings:
    """The distinct words of a column, beside their tidied forms.

    They are tidied as one long string, which is quick.
    """

    def __init__(self, words: list[str]) -> None:
        self.words, self.joined = words, "\0".join(["", *words, ""])
        is_padded = " " not in self.joined and len(set(map(len, words))) == 1
        self.tidied = _tidied(self.joined, is_padded)

    @cached_property
    def keys(self) -> list[str]:
        """The tidied form of each word."""
        keys = self.tidied.split("\0")[1:-1]
        return keys if len(keys) == len(self.words) else self.words

    def markers(self) -> tuple[list[str], list[str]]:
        """The words that may mark a missing value, and the others."""
        if not _ANY_MARKER.search(self.tidied):
            return [], self.words
        found: tuple[list[str], list[str]] = [], []
        for word, key in zip(self.words, self.keys, strict=True):
            found[key not in _MARKERS_AMONG_NUMBERS].append(word)
        return found

    def twins(self) -> tuple[str, str] | None:
        """The first two words that have the same tidied form, if there are any."""
        is_tidy = self.joined == self.tidied or self.joined == self.tidied.upper()
        if is_tidy or len(set(self.keys)) == len(self.keys):
            return None
        first: dict[str, str] = {}
        for word, key in zip(self.words, self.keys, strict=True):
            if first.setdefault(key, word) != word and key not in _MARKERS:
                return first[key], word
        return None


def likely_markers(markers: list[str], others: list[str]) -> list[str]:
    """The markers of missing values that are hardly ever a real label among these words.

    Beside other two-letter codes, NA may be Namibia or North America.
    """
    has_codes = any(len(word) == 2 and word.isupper() for word in others[:100])
    return [m for m in markers if without_zeros(m) in _MARKERS and not (has_codes and m == "NA")]


def may_be_an_answer(marker: str) -> bool:
    """Could this marker be a real answer among numbers, as "none" is in "none", "1", "2"?"""
    return without_zeros(marker) in _ANSWERS


def are_plain_numbers(labels: Sequence[Hashable]) -> bool:
    """Are there several labels, all of which spell ordinary numbers?

    With one number only, as in a column of ticks, a blank is the other answer and not a gap.
    """
    return len(labels) > 1 and all(_PLAIN_NUMBER.fullmatch(str(label)) for label in labels)


def check_not_numbers(
    labels: Sequence[Hashable], name: str, is_text: bool, markers: Iterable[Hashable] = ()
) -> list[Warning]:
    """Refuse or query a column that is about to become dummies, if it really holds numbers.

    The type of a categorical column says that it is meant so, and it is never refused.
    ``markers`` are the labels that were read as missing.
    """
    some = [decoded(label) for label in labels[:: len(labels) // 1000 + 1]]
    words = [str(label) for label in some]
    numbers = [word for word in words if _NUMBER.fullmatch(word)]
    advice = f"Convert it to numbers, or write C({name}) if it is a set of categories."
    if is_text and 2 * len(numbers) >= len(words) > 0:
        odd = odd_one([*markers, *labels])
        example = words[0] if odd is None else odd
        raise InputError(f"{name!r} holds numbers stored as text, such as {example!r}. {advice}")

    texts = Spellings([label for label in some if isinstance(label, str)]).markers()[1]
    matches = [match for word in texts if (match := _AMOUNT.fullmatch(word))]
    units = {(match["before"], match["after"]) for match in matches}
    # Whole numbers with a unit, such as "2 doses", are ordinary categories unless they are many.
    is_scale = len(matches) > 20 and len(units) < 3 and any(after for _, after in units)
    amounts = [
        match[0]
        for match in matches
        if is_scale or re.search(rf"\d[.,]\d|{_CURRENCY}", match[0]) or not any(map(any, units))
    ]
    # A few labels with a word among them, such as "placebo" beside "0.5 mg", are categories too.
    are_most = len(amounts) >= len(texts) / (2 if len(texts) > 10 else 1) and len(texts) > 1
    are_alike = len(units) <= 3 + len(matches) / 10  # unlike "1.1 Crops" and "1.2 Livestock"
    if are_most and are_alike and (is_text or not all(map(str.isdigit, amounts))):
        found = f"numbers stored as text, such as {amounts[0]!r}"
    elif texts and any(isinstance(label, (int, float)) for label in some):
        found = f"numbers, some with labels such as {texts[0]!r}"
    else:
        return []
    return [InputWarning(f"{name!r} becomes {len(labels):,} dummies, but holds {found}. {advice}")]
