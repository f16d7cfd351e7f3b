"""One conditional fit: the bandwidths to try, the search at each, and the choice among them."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fastiv._errors import InputError, TooLargeError, listing
from fastiv._estimators.conditional import search
from fastiv._estimators.conditional.details import Table
from fastiv._estimators.conditional.inference import cross_validation
from fastiv._estimators.conditional.objective import LocalObjective
from fastiv._estimators.conditional.options import WindowOptions
from fastiv._estimators.conditional.residual import Residual
from fastiv._estimators.conditional.windows import Layout, Windows
from fastiv._estimators.moments.conditions import Moments, fix_coefficients
from fastiv._machine import require_memory
from fastiv._progress import bar_class
from fastiv._types import Array
from fastiv.kernels.minimum import Minimum, Point

_PAPER_CANDIDATES = np.linspace(0.5, 1.9, 8) / 0.93  # multiples of the default bandwidth
_LONG_JOB, _ENDLESS_JOB = 1e9, 5e11  # pairs of rows visited; a core does about 3e8 a second

# The options that do not matter to the search at a given bandwidth.
_AROUND_SEARCH = ("bandwidth", "candidates", "test", "progress")

Optimum = tuple[Minimum, Array]  # with the user's coefficients


@dataclass
class AtBandwidth:
    """The objective at one bandwidth, with its minimum.

    It is not cached, since that would keep the windows alive.
    """

    objective: LocalObjective
    minimum: Minimum
    params: Array
    table: Table | None = None  # of the cross-validation


class Fitter:
    """The work of fitting one conditional estimator, ``options``, to one model's moments."""

    def __init__(self, options: WindowOptions, moments: Moments) -> None:
        self.options, self.moments = options, moments
        # Windows do not depend on the distance, so all the local estimators share them.
        self.residual = moments.cache.recent(
            "residual", options.discrete, self._residual, Residual.size
        )
        self.layout = self.residual.layout

    def _residual(self) -> Residual:
        """The model's residual in the order of its layout."""
        require_memory(
            4.0 * self.moments.dependence.nobs * self.moments.K,
            f"{self.options._title} with {self.moments.K:,} coefficients",
            "Use fewer controls, or HFUL.",
        )
        return Residual(self.moments, Layout(self.moments.conditioning(self.options.discrete)))

    def bandwidths(self) -> list[Array]:
        """The bandwidths to fit at: the one given, the default, or the candidates."""
        options, default = self.options, self.layout.default_bandwidth
        if not len(default) and options.bandwidth is not None:
            raise InputError(
                "Every conditioning variable is discrete, so there is no bandwidth. Leave it out."
            )
        if options.bandwidth is None:
            return [default]
        if options.bandwidth == "cv" and options.candidates is None:
            return list(np.outer(_PAPER_CANDIDATES, default))
        given = [options.bandwidth] if options.candidates is None else list(options.candidates)
        if any(np.size(each) not in (1, len(default)) for each in given):
            raise InputError(
                f"A bandwidth is one number, or one for each of {listing(self.layout.names)}."
            )
        return [np.broadcast_to(each, default.shape) for each in given]

    def objective(self, bandwidth: Array) -> LocalObjective:
        """The objective at this bandwidth. It refuses a job that would take hours."""
        options, key = self.options, (self.options.discrete, bandwidth.tobytes())
        windows = self.moments.cache.recent(
            "windows", key, lambda: Windows(self.layout, bandwidth), Windows.size
        )
        if self._operations(windows) > _ENDLESS_JOB:
            raise TooLargeError(
                f"{options._title} would take about {self._operations(windows):.0e} steps, "
                "which takes hours. CEEL with one continuous conditioning variable is linear in "
                "the rows; or use DIN, a narrower bandwidth, or a subsample."
            )
        return LocalObjective(self.residual, windows, options._gamma, options.thin == "adjust")

    def _operations(self, windows: Windows) -> float:
        """About how many pairs of rows a whole search visits."""
        is_linear_time = self.options._gamma == 1 and windows.is_sliding
        K, n = self.moments.K, self.layout.nobs
        evaluations = 100 if K == 1 else 30 * (K + 2)  # a Newton step takes K + 1 gradients
        return evaluations * (K * n + (20.0 * n if is_linear_time else windows.pairs))

    def fit(self) -> AtBandwidth:
        """The fit at the estimator's bandwidth, or at the best candidate."""
        bandwidths = self.bandwidths()
        if self.options.bandwidth != "cv":
            return self._fits(bandwidths)[0]
        best, optimum, table = self.moments.cache.recent(
            "cross-validation",
            self.options._key("test"),
            lambda: self._cross_validate(self._fits(bandwidths)),
        )
        return AtBandwidth(self.objective(bandwidths[best]), *optimum, table)

    def _fits(self, bandwidths: list[Array]) -> list[AtBandwidth]:
        objectives = [self.objective(bandwidth) for bandwidth in bandwidths]
        with self._progress(objectives):
            return [self.fit_at(objective) for objective in objectives]

    @contextlib.contextmanager
    def _progress(self, objectives: list[LocalObjective]) -> Iterator[None]:
        """A context that shows a bar of evaluations, if one is wanted or the job is long."""
        wanted = self.options.progress
        if wanted is False or not (
            wanted or sum(self._operations(o.windows) for o in objectives) > _LONG_JOB
        ):
            yield
            return
        # How many evaluations a pruned search takes is not known in advance.
        settings = {} if wanted else {"delay": 2, "leave": False, "disable": None}
        with bar_class()(desc=self.options._title, unit=" evaluations", **settings) as bar:
            for objective in objectives:
                objective.tick = bar.update
            try:
                yield
            finally:
                for objective in objectives:
                    objective.tick = lambda count: None

    def fit_at(self, objective: LocalObjective) -> AtBandwidth:
        """The minimum of this objective, which fixed and cross-validated bandwidths share."""
        key = self.options._key(*_AROUND_SEARCH), objective.windows.bandwidths.tobytes()
        optimum = self.moments.cache.recent("local fit", key, lambda: self._search(objective))
        return AtBandwidth(objective, *optimum)

    def _search(self, objective: LocalObjective) -> Optimum:
        """The minimum by the search that suits the options and the number of coefficients."""
        moments, grid, bounds = self.moments, self.options.grid, self.options.bounds
        if grid is not None:
            return self._on_grid(objective, np.asarray(grid))
        if moments.K == 1:
            arc = None if bounds is None else tuple(np.sort(self._angles(np.array(bounds))))
            found = search.on_arc(objective, arc)
        elif bounds is None:
            found = search.from_starts(objective)
        else:
            raise InputError("bounds needs a model with one coefficient. Use grid instead.")
        params = self.residual.to_user @ found.a / found.a[-1]
        return found, params if bounds is None else params.clip(*bounds)

    def _angles(self, betas: Array) -> Array:
        """The places on the half circle of these values of the only coefficient."""
        slope, origin = self.residual.to_user[0]
        return np.arctan((betas - origin) / slope)

    def _on_grid(self, objective: LocalObjective, grid: Array) -> Optimum:
        """The best of these values of the first coefficient, with the others at their best."""
        moments = self.moments
        if moments.K == 1:
            angles = self._angles(grid)
            best, value = search.on_grid(objective, angles)
            found = Minimum(Point(search.on_circle(angles[best : best + 1])[0], value))
        elif moments.is_linear and moments.description.n_endogenous > 1:
            raise InputError("grid needs a model with one endogenous regressor.")
        else:
            fits = [
                search.profiled(objective, *fix_coefficients(self.residual, [0], beta))
                for beta in grid[:, None]
            ]
            best = int(np.argmin([each.value for each in fits]))
            found = fits[best]
        params = self.residual.to_user @ found.a / found.a[-1]
        params[0] = grid[best]
        return found, params

    def _cross_validate(self, fits: list[AtBandwidth]) -> tuple[int, Optimum, Table]:
        """The position of the fit with the least score, its optimum, and a table of all."""
        windows = [fit.objective.windows for fit in fits]
        everywhere = np.logical_and.reduce([each.has_neighbour for each in windows])
        widest = fits[int(np.argmax([each.bandwidths.prod() for each in windows]))].minimum.a
        scores = [
            cross_validation(
                fit.objective,
                fit.minimum.a / fit.minimum.a[-1],
                widest / widest[-1],
                everywhere if fit.objective.adjust else fit.objective.windows.has_neighbour,
            )
            for fit in fits
        ]
        best = int(np.argmin(scores))
        table: Table = {
            "bandwidth": [reported_bandwidth(each) for each in windows],
            "estimate": [fit.params[0] for fit in fits],
            "cv": [score * self.residual.unit**2 for score in scores],
        }
        return best, (fits[best].minimum, fits[best].params), table


def reported_bandwidth(windows: Windows) -> float | Array | None:
    """The bandwidth as the user sees it: None, one number, or one for each variable."""
    dimension = windows.layout.dimension
    return (
        None
        if dimension == 0
        else windows.bandwidths.item()
        if dimension == 1
        else windows.bandwidths.copy()
    )
