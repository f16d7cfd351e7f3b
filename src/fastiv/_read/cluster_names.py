"""Reading the names of clusters, where ``a:b`` or ``a^b`` crosses two columns."""

import re
from collections.abc import Container, Hashable, Sequence

_PART = r"(?:`[^`]+`|[^:^`])+"
_CROSSED = re.compile(rf"{_PART}(?:[:^]{_PART})+")


def name_parts(name: str) -> list[str]:
    """The columns that a name crosses, or else the name itself."""
    if not _CROSSED.fullmatch(name):
        return [name]
    return [part.strip().strip("`") for part in re.findall(_PART, name)]


def split_ways(
    clusters: Sequence[object], names: Container[Hashable]
) -> tuple[list[object], list[range]]:
    """The columns that the ways of clustering use, and each way's positions among them.

    A name such as ``a:b`` is not split if the data have a column of that very name.
    """
    columns: list[object] = []
    ways = []
    for way in clusters:
        start = len(columns)
        columns += name_parts(way) if isinstance(way, str) and way not in names else [way]
        ways.append(range(start, len(columns)))
    return columns, ways
