"""What a result remembers of its data."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fastiv._errors import CollinearityWarning, DroppedRowsWarning, listing
from fastiv._sample.dependence import Panel
from fastiv._types import Array


class Fingerprint(NamedTuple):
    """A few small arrays that tell whether two models have the same data.

    A model has them anyway, and nothing is computed from them until two are compared. Each row has
    units of its own.
    """

    to_user: Array  # [axes, origin] of the coefficients
    others: tuple[Array, ...]

    def _figures(self) -> tuple[Array, ...]:
        # The axes' signs depend on how the model was factorised, but their lengths do not.
        lengths = np.linalg.norm(self.to_user[:, :-1], axis=1)
        return np.column_stack([lengths, self.to_user[:, -1]]), *self.others

    def matches(self, other: Fingerprint) -> bool:
        """Whether the two agree, apart from the rounding of another process or projection."""
        return self is other or all(
            a.shape == b.shape and (np.abs(a - b).max(axis=1) <= 1e-6 * np.abs(a).max(axis=1)).all()
            for a, b in zip(self._figures(), other._figures(), strict=False)
        )


@dataclass(kw_only=True)
class Description:
    """The names, counts and caveats of a model's data, which every result keeps.

    It holds no rows, so a result stays small however large the sample is.
    """

    outcome: str
    coefficients: tuple[str, ...]  # the endogenous regressors, then the controls that were kept
    n_endogenous: int
    nobs: int
    n_instruments: int
    n_controls: int  # with absorbed effects
    dropped_columns: tuple[str, ...]
    dropped_rows: dict[str, int]  # the count for each reason
    cluster_counts: tuple[int, ...]  # for each way of clustering
    weighted: bool = False
    dependence: str = "robust"  # or "cluster" or "hac"
    absorbed: int = 0  # the rank of the absorbed effects
    effects: tuple[str, ...] = ()  # their names
    cragg_donald: float = math.nan  # NaN for a model without a first stage
    fingerprint: Fingerprint | None = field(default=None, repr=False, compare=False)
    cautions: tuple[Warning, ...] = ()  # about how the data were read
    explained: Array | None = field(default=None, repr=False, compare=False)  # standard Y'Pt Y
    whole: Description | None = None  # the model's, if the fit has other instruments
    panel: Panel | None = None
    reproduced: tuple[str, ...] = ()  # endogenous regressors whose first stage is exact

    @property
    def n_excluded(self) -> int:
        """The number of instruments, less one for each regressor that they reproduce."""
        return self.n_instruments - len(self.reproduced)

    @property
    def dependence_name(self) -> str:
        """The kind of dependence between rows, as a message words it."""
        return {"cluster": "clustered", "hac": "HAC"}.get(self.dependence, self.dependence)

    @property
    def notes(self) -> tuple[str, ...]:
        """Remarks on the data that are worth printing, but not worth a warning."""
        if not self.reproduced:
            return ()
        return (
            "In effect exogenous, since the instruments and controls reproduce each exactly: "
            f"{listing(self.reproduced)}. The Cragg-Donald and Kleibergen-Paap statistics treat "
            "each as a control. Write it as one for the methods that take a single endogenous "
            "regressor.",
        )

    @property
    def df_resid(self) -> int:
        return self.nobs - self.n_endogenous - self.n_controls

    @property
    def pooled_periods(self) -> tuple[int, ...]:
        """The number of periods if Driscoll and Kraay's covariance pools them, or ()."""
        return (self.panel.periods,) if self.panel and self.panel.is_pooled else ()

    @property
    def is_plain(self) -> bool:
        """Whether this is a regression without instruments."""
        return self.n_instruments == 0

    def as_part_of(self, whole: Description) -> Description:
        """This description, for a fit on other instruments than its model's.

        Those instruments may overlap, so only the columns that the model dropped are reported.
        """
        return replace(
            self, dropped_columns=whole.dropped_columns, fingerprint=whole.fingerprint, whole=whole
        )

    def matches(self, other: Description) -> bool:
        """Whether both describe the same data."""
        assert self.fingerprint is not None and other.fingerprint is not None
        same = (self.coefficients, self.nobs) == (other.coefficients, other.nobs)
        return same and self.fingerprint.matches(other.fingerprint)

    def warnings(self) -> list[Warning]:
        """The warnings about how the data were read, and about dropped rows and columns."""
        found = [*self.cautions, *row_warnings(self.dropped_rows)]
        if self.dropped_columns:
            names = listing(self.dropped_columns)
            found.append(
                CollinearityWarning(f"Dropped as collinear with earlier columns: {names}.")
            )
        return found


def row_warnings(dropped_rows: dict[str, int]) -> list[Warning]:
    """The warning that rows were dropped, from their count for each reason; or none."""
    if not dropped_rows:
        return []
    counts = ", ".join(f"{count:,} ({reason})" for reason, count in dropped_rows.items())
    return [DroppedRowsWarning(f"Dropped rows: {counts}.")]
