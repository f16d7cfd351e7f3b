"""Advice on whether an estimator's interval suits the data, and what to run if it does not.

The thresholds are our own rules of thumb; docs/coverage.md has what they achieve.
"""

import math

import numpy as np

from fastiv._description import Description
from fastiv._estimators.base import Estimate, Estimator
from fastiv._estimators.jackknife.base import is_crowded
from fastiv._inference.circumstances import Circumstances, circumstances
from fastiv._inference.heteroskedasticity import is_heteroskedastic
from fastiv._inference.specification import sargan
from fastiv._inference.strength import is_weak
from fastiv._problem import Problem
from fastiv.kernels.heteroskedasticity import fuller_mix

_COVARIANCES_FOR_MANY = ("bekker", "hhn", "many", "hte", "curvature")
_FEW_CLUSTERS = 30
_MANY_INSTRUMENTS = 10  # instruments, from which leaving out is the better remedy
_STRONG_REJECTION = 1e-4  # a p-value


def add_evidence(estimate: Estimate, problem: Problem) -> None:
    """Store in an estimate the few figures that its advice and its summary need of the rows."""
    data = estimate.description
    if data.nobs < problem.sample.nobs:
        problem = problem.without_leverage_one()
    problem = problem.factorised
    with problem.threads():
        estimate.circumstances = problem.shared("circumstances", lambda: circumstances(problem))
        is_classical = estimate.cov_type in ("bekker", "hhn") and data.dependence == "robust"
        if is_classical and data.n_endogenous == 1:
            estimate.is_heteroskedastic = problem.shared(
                "spread", lambda: is_heteroskedastic(problem)
            )


def advice(estimator: Estimator, estimate: Estimate) -> tuple[str, ...]:
    """The reasons to doubt a fit's interval, each a sentence that ends with a remedy."""
    is_biased = estimator._instrument_bias
    if is_biased is None:
        return ()
    data, evidence = estimate.description.whole or estimate.description, estimate.circumstances
    remedies = _Remedies(data, evidence, getattr(estimate.details, "leave_out", "") == "cluster")
    found = []
    clusters = min(data.cluster_counts, default=_FEW_CLUSTERS)
    if evidence is not None and _is_too_weak(estimate, data, evidence):
        found.append(f"The instruments are too weak for this interval; {remedies.robust_set()}.")
    elif clusters < _FEW_CLUSTERS:
        found.append(
            f"{clusters} clusters are too few for this interval; {remedies.sign_flip_set()}."
        )
    elif (periods := min(data.pooled_periods, default=_FEW_CLUSTERS)) < _FEW_CLUSTERS:
        found.append(f"{periods} periods are too few for this interval; cluster by unit instead.")
    if evidence is not None:
        F = data.cragg_donald / max(evidence.design_effect, 1.0)
        is_noisy = F < 10 and data.n_instruments > data.n_endogenous + 1
        if is_biased and (is_noisy or _bias_over_error(data, F) > 0.4):
            found.append(
                f"With this many instruments {estimator} is biased; {remedies.estimator()}."
            )
        elif is_noisy and not found and estimate.cov_type not in _COVARIANCES_FOR_MANY:
            found.append(
                f"cov={estimate.cov_type!r} ignores the noise from many instruments; "
                f"{remedies.estimator()}."
            )
        if estimate.is_heteroskedastic:
            found.append(
                f"The errors are heteroskedastic, which cov={estimate.cov_type!r} does not allow "
                f"for; {remedies.estimator()}."
            )
    if estimator._minimises_j and _j_rejects(estimate, data, evidence):
        found.append(
            f"The overidentifying restrictions are strongly rejected, and {estimator} is more "
            "sensitive to that than 2SLS or the JIVEs. Doubt the instruments, or allow for effects "
            "that differ."
        )
    return tuple(found)


def _is_too_weak(estimate: Estimate, data: Description, evidence: Circumstances) -> bool:
    """Are the instruments too weak for a Wald interval? An estimator's own measure wins."""
    if estimate.is_weak is not None:
        return estimate.is_weak
    k, F = data.n_excluded, data.cragg_donald / max(evidence.design_effect, 1.0)
    return is_weak(k, F) or k * F < 25


def _bias_over_error(data: Description, F: float) -> float:
    """The approximate bias of 2SLS in standard errors. At 0.4 a 95% interval covers 93%."""
    k, g, A = data.n_instruments, data.n_endogenous, data.explained
    assert A is not None
    correlation = 1.0
    if g == 1:
        a, M = fuller_mix(A, data.nobs - data.n_controls - k, np.eye(2)), np.eye(2) - A
        correlation = abs(M[0] @ a) / math.sqrt(M[0, 0] * (a @ M @ a) + 1e-300)
    return correlation * (k - g) / math.sqrt(data.n_excluded * F)


def _j_rejects(estimate: Estimate, data: Description, evidence: Circumstances | None) -> bool:
    """Are the overidentifying restrictions strongly rejected?"""
    if estimate.j_stat is not None and estimate.j_stat().pvalue < _STRONG_REJECTION:
        return True
    if estimate.j_stat is not None or evidence is None or data.explained is None:
        return False
    # Sargan's at its least, deflated by about the most that heteroskedasticity and dependence add.
    a = np.linalg.eigh(data.explained)[1][:, 0]
    rows = int(evidence.units * (1 - data.n_controls / data.nobs) / 3)
    test = sargan(data.explained, a, rows, data.n_instruments - data.n_endogenous)
    return test.pvalue < _STRONG_REJECTION


class _Remedies:
    """The phrases that end a piece of advice, each naming only what will run on the model.

    ``evidence`` is None for a `MomentModel`.
    """

    def __init__(self, data: Description, evidence: Circumstances | None, leaves_out: bool) -> None:
        self.data, self.evidence, self.leaves_out = data, evidence, leaves_out
        ways = len(data.cluster_counts)
        counts = data.cluster_counts + data.pooled_periods
        units = min(counts, default=data.nobs) if evidence is None else evidence.units
        # A two-way covariance is soon indefinite.
        self.has_kj = units > data.n_instruments * (4 if ways > 1 else 1)
        self.has_kj &= evidence is None or evidence.has_basis
        self.prefers_leaving_out = leaves_out or (
            evidence is not None
            and evidence.can_leave_out
            and data.n_instruments >= _MANY_INSTRUMENTS
            and (ways == 1 or not evidence.has_basis)
        )

    def _call(self, test: str) -> str:
        """The code that gives this test's set, or the test itself if it has no set here."""
        if self.data.n_endogenous == 1 or test == "kj":
            return f"model.confidence_set({test!r})"
        return f"model.weak_test({test!r}, beta0)"

    def sign_flip_set(self) -> str:
        """Recommend the wild Anderson-Rubin set, or else the K-J set."""
        if self.evidence is not None and self.evidence.can_flip:
            return f"use {self._call('wild_ar')}"
        return (
            f"use {self._call('kj')}"
            if self.has_kj
            else "no set here is valid with so many instruments"
        )

    def robust_set(self) -> str:
        """Recommend a set that is valid with weak instruments."""
        if not self.prefers_leaving_out:
            return self.sign_flip_set()
        score = f"use {self._call('leave_out_lm')}"
        assert self.evidence is not None
        return f"{score}, or {self._call('wild_ar')}" if self.evidence.has_basis else score

    def estimator(self) -> str:
        """Recommend an estimator that is valid with many instruments."""
        data, evidence = self.data, self.evidence
        assert evidence is not None
        also = f", or {self._call('kj')}" if self.has_kj else ""
        if data.dependence == "robust":
            is_partial = not data.absorbed and is_crowded(data.n_controls, data.nobs)
            return f"use {'HFUL(partial=True)' if is_partial else 'HFUL()'}{also}"
        if evidence.can_leave_out:
            return f"use UJIVE(leave_out='cluster') with {self._call('leave_out_lm')}"
        controls = data.n_controls - data.absorbed
        if self.has_kj and controls <= 10 and data.n_instruments + controls < 0.2 * evidence.units:
            return f"use RCUE(){also}"
        return self.sign_flip_set()
