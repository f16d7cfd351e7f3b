"""The error for data of which no row can be used."""

from collections.abc import Mapping

from fastiv._errors import InputError


class NoRowsError(InputError):
    """No usable row is left. ``gaps`` says how many rows each column lacks."""

    def __init__(self, gaps: Mapping[str, int] | None = None) -> None:
        self.gaps = dict(gaps or {})
        most = sorted(self.gaps.items(), key=lambda item: -item[1])[:3]
        counts = ", ".join(f"{name!r} ({count:,})" for name, count in most)
        super().__init__(
            "No rows are left: every row has a missing value or a zero weight."
            + (f" Most are missing in {counts}." if counts else "")
        )

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.gaps,), vars(self)  # by default it would be given its message
