"""How the rows of a model depend on each other."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.timeline import Timeline
from fastiv._errors import InputError
from fastiv._sample.hac import HAC, lag_count, lag_weights
from fastiv._types import Array


class Panel(NamedTuple):
    """The facts that a result keeps about a `HAC` that was given ``time``."""

    periods: int
    units: int
    is_pooled: bool  # are a period's rows added up?
    kernel: str
    lags: int

    def __str__(self) -> str:
        name = "Driscoll-Kraay" if self.is_pooled else "Newey-West"
        within = f" within {self.units:,} units" if self.units > 1 else ""
        return f"{name}{within}, {self.periods:,} periods, {self.kernel}, lags={self.lags}"


@dataclass
class Dependence:
    """Which pairs of rows may be correlated: none, those of a cluster, or those near in time.

    ``kind`` is "robust", "cluster" or "hac" accordingly. It holds arrays as long as the data, so a
    result must not keep it.
    """

    nobs: int
    cluster_counts: tuple[int, ...]
    hac: HAC | None
    timeline: Timeline | None = None  # without one, hac takes the rows for consecutive periods
    effect_counts: Sequence[int] = ()
    are_nested: Callable[[], Sequence[bool]] = tuple  # each of those factors, in any way

    def __post_init__(self) -> None:
        if 1 in self.cluster_counts:
            raise InputError("clusters has a single cluster; it needs at least two.")
        self.kind = "cluster" if self.cluster_counts else "robust" if self.hac is None else "hac"
        self.is_truncated = self.hac is not None and self.hac.kernel == "truncated"
        if self.timeline is not None and self.periods == 1:
            raise InputError("The time of hac has a single period; it needs at least two.")
        if self.is_truncated and self.unit_count == 1 and self.lags >= self.span - 1:
            raise InputError(
                f"With {self.lags:,} lags the truncated kernel links every pair of rows, which "
                "leaves no variance. Use fewer lags."
            )

    @property
    def may_be_indefinite(self) -> bool:
        """Whether a covariance can give some combination a negative variance."""
        return self.is_truncated or len(self.cluster_counts) > 1

    @property
    def periods(self) -> int:
        """The number of distinct periods."""
        return self.nobs if self.timeline is None else self.timeline.periods.count

    @property
    def span(self) -> int:
        """The number of steps of time that the data cover, with any gaps."""
        return self.nobs if self.timeline is None else self.timeline.span

    @property
    def unit_count(self) -> int:
        """The number of series within which a HAC links rows."""
        units = None if self.timeline is None else self.timeline.units
        return 1 if units is None else units.count

    @property
    def lags(self) -> int:
        """The lags of the HAC, with the default filled in."""
        assert self.hac is not None
        return lag_count(self.hac, self.periods)

    @cached_property
    def lag_weights(self) -> Array:
        """The kernel's weights at lags 0, 1, ..., as far as they are not zero."""
        assert self.hac is not None
        return lag_weights(self.hac.kernel, self.lags, self.span)

    def line(self, reach: int) -> Groups | None:
        """Each row's place on one line of time, on which lags up to ``reach`` are true.

        It is None if the rows are consecutive periods, so that their order gives the places.
        """
        return None if self.timeline is None else self.timeline.places(reach)

    @cached_property
    def places(self) -> Groups | None:
        """Each row's place on the `line` to which `lag_weights` apply."""
        return self.line(len(self.lag_weights) - 1)

    @property
    def totals(self) -> float:
        """The number of clusters or pooled periods whose totals make up a covariance.

        With several ways of clustering it is the fewest. It is infinite if no rows are added up.
        """
        is_pooled = self.timeline is not None and self.unit_count == 1 and self.periods < self.nobs
        return self.periods if is_pooled else min(self.cluster_counts, default=math.inf)

    def totalled(self, clusters: Sequence[Groups]) -> Sequence[Groups]:
        """The groups whose totals make up a covariance: a block's clusters, or pooled periods."""
        is_pooled = self.timeline is not None and self.totals < math.inf
        return (self.timeline.periods,) if self.timeline and is_pooled else clusters

    @property
    def totals_name(self) -> str:
        """What a message calls the groups that `totals` counts."""
        return "periods" if self.kind == "hac" else "clusters"

    @cached_property
    def effective_rows(self) -> float:
        """About how many independent terms a covariance rests on."""
        terms = min(self.totals, self.nobs)
        if self.hac is None:
            return terms
        return max(terms / (2 * self.lag_weights.sum() - 1), self.unit_count)

    @cached_property
    def counted_effects(self) -> float:
        """The most parameters that the effects count for under clustering, as in fixest.

        A factor that is nested in any way counts for none, beyond the constant. Infinite if no
        factor is nested, and their rank counts.
        """
        if not any(are_nested := self.are_nested()):
            return math.inf
        pairs = zip(self.effect_counts, are_nested, strict=True)
        return 1 + sum(count - 1 for count, is_nested in pairs if not is_nested)

    @property
    def panel(self) -> Panel | None:
        """The facts for a result to keep, or None unless the HAC was given ``time``."""
        if self.hac is None or self.timeline is None:
            return None
        return Panel(
            self.periods, self.unit_count, self.totals < self.nobs, self.hac.kernel, self.lags
        )
