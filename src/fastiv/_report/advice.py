"""One line on whether an estimator and its interval suit the strength of the instruments."""

from fastiv._estimators.base import Estimate, Estimator
from fastiv._inference.strength import is_weak

_ALLOW_MANY = ("bekker", "hhn", "many", "hte", "curvature")


def advice(estimator: Estimator, estimate: Estimate) -> list[str]:
    cov, data = estimate.cov_type, estimate.description
    bias = estimator._instrument_bias
    k, g, F = data.n_instruments, data.n_endogenous, data.cragg_donald
    if bias is None:
        return []
    if getattr(estimate.details, "leave_out", "row") == "cluster":
        if not (is_weak(data) if estimate.is_weak is None else estimate.is_weak):
            return []
        call = "confidence_set('leave_out_lm')" if g == 1 else "weak_test('leave_out_lm', beta0)"
        return [f"Advice: the instruments are too weak for this interval; use model.{call}."]
    is_independent = data.dependence == "robust"
    if is_weak(data):
        test = "jackknife_ar" if is_independent and k >= 30 else "ar_robust"
        call = f"confidence_set({test!r})" if g == 1 else f"weak_test({test!r}, beta0)"
        return [f"Advice: the instruments are too weak for this interval; use model.{call}."]
    if F < 10 and k > g + 1:
        better = "RCUE" if not is_independent else "HFUL or UJIVE"
        if bias:
            return [f"Advice: with this many weak instruments {estimator} is biased; use {better}."]
        if cov not in _ALLOW_MANY:
            return [
                f"Advice: cov={cov!r} ignores the noise from many instruments; "
                f"use {better} with its default."
            ]
    return []
