"""Whether a HAC's lags reach as far as the scores are correlated."""

import math
from typing import NamedTuple

import numpy as np

from fastiv._algebra import linalg
from fastiv._equation.equation import Equation
from fastiv._inference.dependence import smooth
from fastiv._inference.support.units import instrument_mixes, instrument_sources
from fastiv._sample.dependence import Dependence
from fastiv._sample.hac import lag_weights
from fastiv._types import Array

_WIDER = 4  # times the bandwidth


class Persistence(NamedTuple):
    """How much of the long-run variance a HAC misses, for the worst coefficient."""

    ratio: float  # of the long-run variance to what the kernel takes in
    lags: int  # about how many would take in most of it


def persistence(equation: Equation, uses_instruments: bool) -> Persistence:
    """Measure the autocorrelation of the scores of 2SLS, or else of OLS."""

    def measure() -> Persistence:
        rows, form = equation.rows, equation.form
        e = rows.Y @ linalg.null_direction(form.A[:-1])[0] if uses_instruments else rows.Y[:, -1]
        F = instrument_sources(rows, uses_instruments).times(
            instrument_mixes(equation, uses_instruments)
        )
        return _of_scores(F * e[:, None], equation.dependence)

    return equation.shared(("persistence", uses_instruments), measure)


def _of_scores(scores: Array, dependence: Dependence) -> Persistence:
    """The larger of two ratios: that of a first-order autoregression, and that of a wider kernel.

    The second is noisy, so it counts only beyond twice its standard error.
    """
    weights, span, lags = dependence.lag_weights, dependence.span, dependence.lags
    wider = lag_weights("bartlett", _WIDER * (lags + 1) - 1, span)
    line = dependence.line(max(len(weights), len(wider)) - 1)
    s = scores if line is None else line.sums(scores)
    own = np.vecdot(s.T, s.T)
    s, own = s[:, own > 0], own[own > 0]
    rho = min(max((np.vecdot(s[1:].T, s[:-1].T) / own).tolist(), default=0.0), 0.97)
    ratio, needed = 1.0, lags
    if rho > 0:
        powers = rho ** np.arange(min(span, 300))
        taken = 2 * weights[:300] @ powers[: len(weights)] - 1
        ratio, needed = float((2 * powers.sum() - 1) / taken), math.ceil(20 * rho / (1 - rho**2))
    noise = math.sqrt(4 / 3 * (_WIDER - 1) / dependence.effective_rows)
    if noise < 0.5 and len(own):
        wide, narrow = (np.vecdot(s.T, smooth(s, each).T) for each in (wider, weights))
        found = float((wide / np.maximum(narrow, 1e-3 * own)).max()) - noise
        if found > ratio:
            ratio, needed = found, max(needed, 2 * len(wider))
    return Persistence(ratio, needed)
