"""What a result remembers of its data."""

import math
from dataclasses import dataclass, replace

from fastiv._errors import CollinearityWarning, DroppedRowsWarning, listing


@dataclass
class Description:
    """Its size does not grow with the rows."""

    outcome: str
    coefficients: tuple[str, ...]
    n_endogenous: int
    nobs: int
    n_instruments: int
    n_controls: int  # with absorbed effects
    dropped_columns: tuple[str, ...]
    dropped_rows: dict[str, int]
    cluster_counts: tuple[int, ...]
    weighted: bool = False
    dependence: str = "robust"
    absorbed: int = 0  # the rank of the absorbed effects
    effects: tuple[str, ...] = ()  # their names
    cragg_donald: float = math.nan  # NaN for a model without a first stage
    fingerprint: tuple[float, ...] = ()  # tells one model's results from another's
    cautions: tuple[Warning, ...] = ()  # about how the data were read

    @property
    def df_resid(self) -> int:
        return self.nobs - self.n_endogenous - self.n_controls

    def as_part_of(self, whole: "Description") -> "Description":
        """For a fit on other instruments, which may overlap: only the model's drops are news."""
        return replace(self, dropped_columns=whole.dropped_columns, fingerprint=whole.fingerprint)

    def matches(self, other: "Description") -> bool:
        """Do both describe the same data? Another process may have rounded differently."""
        same = (self.coefficients, self.nobs) == (other.coefficients, other.nobs)
        pairs = zip(self.fingerprint, other.fingerprint, strict=False)
        return same and all(math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-12) for a, b in pairs)

    def warnings(self) -> list[Warning]:
        found = [*self.cautions, *row_warnings(self.dropped_rows)]
        if self.dropped_columns:
            names = listing(self.dropped_columns)
            found.append(
                CollinearityWarning(f"Dropped as collinear with earlier columns: {names}.")
            )
        return found


def row_warnings(dropped_rows: dict[str, int]) -> list[Warning]:
    if not dropped_rows:
        return []
    counts = ", ".join(f"{count:,} ({reason})" for reason, count in dropped_rows.items())
    return [DroppedRowsWarning(f"Dropped rows: {counts}.")]
