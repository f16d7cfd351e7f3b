"""A judge design in which cases are assigned in clusters."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastiv._algebra.storage.groups import Groups
from fastiv._errors import InputError, check_count, check_flag, check_number
from fastiv._machine import require_memory
from fastiv._model import Model
from fastiv._simulation.design import Design
from fastiv._types import Array, Indices, Sparse


@dataclass(frozen=True)
class ClusteredJudges(Design):
    """A design in which judges take whole clusters of cases, whose errors are correlated.

    Cluster c has 1 + c mod 9 rows, and judge j = floor(judges (c / clusters)^1.25). The instruments
    are the judges' dummies, a judge's leniency is cos j, and the error's scale is
    0.5 + j / judges. Half of each error's variance is shared within a cluster. The truth is 0.

    Parameters
    ----------
    strength : float
        The mean square of the first stage beyond the controls. Its error has variance one.
    variation : float
        The mean square of a direct effect of the judges that is at right angles to their leniency,
        as when the effect differs between their cases.
    crossing : bool
        Absorb two factors that cross the clusters: c mod 67, and the row's number mod 50.
    clusters, judges : int
        Their numbers. There must be at least three clusters for each judge.

    Examples
    --------
    >>> import fastiv as iv
    >>> design = iv.designs.ClusteredJudges()
    >>> estimators = {"2SLS": "2sls", "UJIVE": iv.UJIVE(leave_out="cluster")}
    >>> study = iv.simulate(design, estimators, reps=40, seed=1)
    >>> study.summary()[["median_bias", "iqr"]].round(2).T
    estimator    2SLS  UJIVE
    median_bias  0.26  -0.01
    iqr          0.07   0.14
    """

    strength: float = 0.2
    variation: float = 0.0
    crossing: bool = False
    clusters: int = 400
    judges: int = 60
    truth = 0.0

    def __post_init__(self) -> None:
        check_number("strength", self.strength, least=0)
        check_number("variation", self.variation, least=0)
        check_flag("crossing", self.crossing)
        check_count("judges", self.judges, 3)
        check_count("clusters", self.clusters, 1)
        require_memory(50 * int(self.clusters), "A sample of this size", "Use fewer clusters.")
        if self.clusters < 3 * self.judges:
            raise InputError("There must be at least three clusters for each judge.")

    @cached_property
    def _labels(self) -> tuple[Indices, Indices, list[Indices]]:
        """Each row's cluster, judge and effects."""
        cluster = np.repeat(np.arange(self.clusters), 1 + np.arange(self.clusters) % 9)
        judge = (self.judges * (cluster / self.clusters) ** 1.25).astype(int)
        return cluster, judge, [cluster % 67, np.arange(len(judge)) % 50] if self.crossing else []

    @cached_property
    def _means(self) -> tuple[Array, Array]:
        """Each row's expected x and expected y."""
        _, judge, effects = self._labels
        dummies = [Groups.of(each).dummies().toarray() for each in effects]
        earlier, units = np.column_stack([np.ones(len(judge)), *dummies]), []
        for pattern in (np.cos(judge), np.sin(2 * judge)):
            rest = pattern - earlier @ np.linalg.lstsq(earlier, pattern)[0]
            units.append(rest / math.sqrt(np.mean(rest**2)))
            earlier = np.column_stack([earlier, rest])
        return math.sqrt(self.strength) * units[0], math.sqrt(self.variation) * units[1]

    @cached_property
    def _instruments(self) -> Sparse:
        return Groups.of(self._labels[1]).dummies()[:, 1:]

    def __call__(self, rng: np.random.Generator) -> Model:
        (cluster, judge, effects), (x, y) = self._labels, self._means
        a, b = rng.normal(size=(2, self.clusters)).take(cluster, axis=1)
        u, w = rng.normal(size=(2, len(cluster)))
        error = (0.8 * a + 0.6 * b + 0.3 * u + math.sqrt(0.91) * w) / math.sqrt(2)
        return Model.from_arrays(
            y + (0.5 + judge / self.judges) * error,
            x + (a + u) / math.sqrt(2),
            self._instruments,
            absorb=effects or None,
            clusters=cluster,
        )
