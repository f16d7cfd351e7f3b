"""Advice on whether an estimator's interval suits the data, and what to run if it does not.

The thresholds are our own rules of thumb; docs/coverage.md has what they achieve. A result keeps no
rows, so the rules run during the fit. Only a rule that fires looks for its remedy.
"""

import math
from collections.abc import Iterator

import numpy as np

from fastiv._equation.description import Description
from fastiv._equation.equation import Equation
from fastiv._errors import VarianceWarning, listing
from fastiv._estimators.base import Estimate, Estimator
from fastiv._estimators.jackknife.details import JackknifeDetails
from fastiv._estimators.jackknife.leave_one_out import UnbiasedJackknife
from fastiv._estimators.moments.base import MomentEstimator
from fastiv._inference.first_stage_noise import first_stage_noise
from fastiv._inference.heteroskedasticity import is_heteroskedastic
from fastiv._inference.specification import sargan
from fastiv._inference.strength import is_weak
from fastiv._inference.support import nested, units
from fastiv._inference.support.persistence import persistence
from fastiv._inference.support.shift import from_counts
from fastiv._report.remedies import MISSED, NOTHING, better_estimator, has_room_for_kj, robust_set
from fastiv._sample.dependence import Dependence
from fastiv.kernels.heteroskedasticity import fuller_mix

_COVARIANCES_FOR_MANY = ("bekker", "hhn", "many", "hte", "curvature")
_STRONG_REJECTION = 1e-4  # a p-value
_FEW_DEGREES = 10  # of freedom in the first stage
_FEW_BANDWIDTHS = 10  # in effect, of a HAC that pools no rows
_UNEVEN = 0.15  # of the rows, in the largest cluster


def expect(estimator: Estimator, equation: Equation) -> None:
    """Before a fit to clustered blocks, ask for the advice's sums, so that they need no pass."""
    if equation.dependence.kind == "cluster" and not equation.is_whole:
        uses_instruments = estimator._uses_instruments and equation.form.g > 0
        units.expect_shares(equation, uses_instruments)
        if uses_instruments:
            nested.expect_suspects(equation)


def advise(estimator: Estimator, estimate: Estimate, equation: Equation) -> None:
    """Add its advice and its first-stage figure to an estimate of a linear model."""
    uses_instruments = estimator._uses_instruments
    estimate.units = equation.dependence.effective_rows
    if not uses_instruments and equation.dependence.kind == "robust":
        return
    with equation.threads():
        few = _too_few_units(estimate, equation, uses_instruments)
        if uses_instruments:
            found = list(_on_instruments(estimator, estimate, equation, few))
        else:
            why = "for such a coefficient, since the robust sets need instruments"
            found = [f"{few}; {NOTHING} {why}."] if few else []
            estimate.notes += nested.dummy_notes(equation) if estimate.clustered else ()
        if equation.dependence.kind == "hac" and _follows_model(estimate):
            ratio, lags = persistence(equation, uses_instruments)
            if ratio > MISSED:
                found.append(
                    f"The errors are correlated beyond {equation.dependence.lags} lags, and "
                    f"{NOTHING} with so few; {_more_lags(equation.dependence, lags)}."
                )
    estimate.advice = tuple(found)


def advise_on_moments(estimate: Estimate, dependence: Dependence) -> None:
    """Add its advice to an estimate of a `MomentModel`, of which only the counts are known."""
    if few := _too_few_counted(dependence):
        has_kj = has_room_for_kj(dependence, estimate.description.n_instruments)
        remedy = "use model.confidence_set('kj')" if has_kj else f"{NOTHING} here"
        estimate.advice = (f"{few}; {remedy}.",)


def on_restrictions(estimator: Estimator, estimate: Estimate) -> tuple[str, ...]:
    """The advice on overidentification. It needs no rows, so it waits until it is asked for."""
    if not (estimator._minimises_j and _j_rejects(estimate)):
        return ()
    return (
        f"The overidentifying restrictions are strongly rejected, and {estimator} is more "
        "sensitive to that than 2SLS or the JIVEs. Doubt the instruments, or allow for effects "
        "that differ.",
    )


def _follows_model(estimate: Estimate) -> bool:
    """Whether the covariance allows for the model's clusters or autocorrelation."""
    return estimate.clustered or bool(estimate.weight) or estimate.cov_type in ("hac", "sandwich")


def _too_few_counted(dependence: Dependence) -> str:
    """The complaint that there are plainly too few clusters or periods, or else ""."""
    if dependence.totals < units.FEW_CLUSTERS:
        return f"{dependence.totals} {dependence.totals_name} are too few for this interval"
    if dependence.kind == "hac" and dependence.effective_rows < units.FEW_EFFECTIVE:
        return _too_few_periods(dependence)
    return ""


def _too_few_periods(dependence: Dependence) -> str:
    return (
        f"{dependence.periods:,} periods are too few for this interval with {dependence.lags} lags"
    )


def _too_few_units(estimate: Estimate, equation: Equation, uses_instruments: bool) -> str:
    """The complaint that the covariance rests on too few terms, or else "".

    If it rests on fewer than two, the estimate also gets a warning.
    """
    dependence = equation.dependence
    if dependence.kind == "robust":
        return ""
    counted, name = _too_few_counted(dependence), dependence.totals_name
    if not _follows_model(estimate):
        return counted
    if dependence.totals < math.inf:
        effective = units.effective_clusters(equation, uses_instruments)
        if alone := effective.below(2 - 1e-9):
            estimate.variance_warnings.append(
                VarianceWarning(
                    f"In effect fewer than two {name} determine {listing(alone)}, so the standard "
                    "error is not an estimate of anything."
                )
            )
        if not counted and (few := effective.below(units.FEW_EFFECTIVE)):
            return (
                f"In effect {min(effective.counts):.2g} of the {dependence.totals:,} {name} "
                f"determine {listing(few, 3)}, and such {name} are too few for this interval"
            )
    elif few := units.effective_clusters(equation, uses_instruments).below(_FEW_BANDWIDTHS):
        counted = counted or (
            f"Few stretches of time determine {listing(few, 3)}, and such periods are too few for "
            "this interval"
        )
    if not counted and (share := units.largest_share(equation)) > _UNEVEN:
        return f"With {share:.0%} of the rows in one, the clusters are too few for this interval"
    if not counted and dependence.kind == "hac":
        ratio = persistence(equation, uses_instruments).ratio
        if 1.3 / (1 + 4 / dependence.effective_rows) < ratio <= MISSED:
            return _too_few_periods(dependence)
    return counted


def _more_lags(dependence: Dependence, lags: int) -> str:
    if dependence.unit_count >= units.FEW_CLUSTERS:
        return "cluster by unit instead"
    if lags * units.FEW_EFFECTIVE > dependence.periods * dependence.unit_count:
        return "the periods are too few for enough of them"
    return f"allow about {max(lags, 2 * dependence.lags + 1)}"


def _on_instruments(
    estimator: Estimator, estimate: Estimate, equation: Equation, few: str
) -> Iterator[str]:
    """The advice to an estimator that uses instruments. ``few`` is any complaint so far."""
    if nested.lost_at_a_glance(equation) > equation.form.k - equation.form.g:
        yield (
            f"The instruments are {nested.nesting(equation)}, and {NOTHING} with these "
            f"{equation.dependence.totals_name}. {nested.remedy(equation)}"
        )
        return
    data = estimate.description.whole or estimate.description
    fitted = equation if data.nobs == equation.sample.nobs else equation.without_leverage_one()
    estimate.figure, design_effect = first_stage_noise(fitted)
    F, k = data.cragg_donald / max(design_effect, 1.0), data.n_excluded

    is_too_weak = (is_weak(k, F) or k * F < 25) if estimate.is_weak is None else estimate.is_weak
    if (df := fitted.form.df_first_stage) < _FEW_DEGREES and k > df:
        few = f"The first stage has {df} degrees of freedom, too few to judge the instruments"
    if is_too_weak:
        few = "The instruments are too weak for this interval"
    if few:
        yield f"{few}; {robust_set(equation)}."
    is_noisy = F < 10 and data.n_instruments > data.n_endogenous + 1
    if estimator._is_biased_by_many and (is_noisy or _is_biased(data, F)):
        yield f"With this many instruments {estimator} is biased; {better_estimator(equation)}."
    elif is_noisy and not few and estimate.cov_type not in _COVARIANCES_FOR_MANY:
        yield (
            f"cov={estimate.cov_type!r} ignores the noise from many instruments; "
            f"{better_estimator(equation)}."
        )
    elif not few and _has_noisy_weight(estimator, estimate):
        yield (
            f"{estimator} weighs the moments by a covariance from too few independent terms, which "
            f"cov={estimate.cov_type!r} ignores; {better_estimator(equation)}."
        )
    elif _is_biased_by_controls(estimator, estimate, fitted, F):
        yield (
            f"Partialling out this many controls can bias {estimator}; "
            f"{better_estimator(equation)}."
        )
    is_classical = estimate.cov_type in ("bekker", "hhn") and data.dependence == "robust"
    if is_classical and equation.shared("spread", lambda: is_heteroskedastic(equation)):
        yield (
            f"The errors are heteroskedastic, which cov={estimate.cov_type!r} does not allow for; "
            f"{better_estimator(equation)}."
        )


def _has_noisy_weight(estimator: Estimator, estimate: Estimate) -> bool:
    """Whether dependent rows leave fewer than 12 terms for each overidentifying restriction."""
    data = estimate.description
    if data.dependence == "robust":
        return False
    is_weighted = isinstance(estimator, MomentEstimator) and estimator._is_efficient
    is_ignored = is_weighted and estimate.cov_type not in (*_COVARIANCES_FOR_MANY, "windmeijer")
    spare = data.n_instruments - data.n_endogenous
    return is_ignored and 12 * spare > estimate.units


def _is_biased_by_controls(
    estimator: Estimator, estimate: Estimate, equation: Equation, F: float
) -> bool:
    """Whether the controls put enough of a row's own error back into a partial jackknife's fit.

    The bias is up to shift sqrt(2 / F) standard errors. HLIM and HFUL remove its mean over the
    rows, so they bear twice as much. UJIVE has none.
    """
    details = estimate.details
    is_partial = isinstance(details, JackknifeDetails) and details.partial
    if not is_partial or isinstance(estimator, UnbiasedJackknife):
        return False
    limit = (0.8 if estimator._minimises_j else 0.4) * math.sqrt(F / 2)
    is_known = equation.dependence.kind == "robust" and equation.is_in_memory
    return is_known and equation.form.k > 2 * limit**2 and from_counts(equation) > limit


def _is_biased(data: Description, F: float) -> bool:
    """Is the bias of 2SLS over 0.4 standard errors? A 95% interval then covers under 93%."""
    k, g, A = data.n_instruments, data.n_endogenous, data.explained
    assert A is not None
    bias = (k - g) / math.sqrt(data.n_excluded * F)  # if the errors are perfectly correlated
    if g == 1 and bias > 0.4:
        a, M = fuller_mix(A, data.nobs - data.n_controls - k, np.eye(2)), np.eye(2) - A
        bias *= abs(M[0] @ a) / math.sqrt(M[0, 0] * (a @ M @ a) + 1e-300)
    return bias > 0.4


def _j_rejects(estimate: Estimate) -> bool:
    """Are the overidentifying restrictions strongly rejected?"""
    data = estimate.description.whole or estimate.description
    if estimate.j_stat is not None:
        return estimate.j_stat().pvalue < _STRONG_REJECTION
    if data.explained is None or estimate.units == math.inf:
        return False
    # Sargan's at its least, deflated by about the most that heteroskedasticity and dependence add.
    a = np.linalg.eigh(data.explained)[1][:, 0]
    rows = int(estimate.units * (1 - data.n_controls / data.nobs) / 3)
    test = sargan(data.explained, a, rows, data.n_instruments - data.n_endogenous)
    return test.pvalue < _STRONG_REJECTION
