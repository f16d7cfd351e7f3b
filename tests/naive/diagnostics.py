"""Strength, overidentification and weak-instrument statistics, with N x N matrices.

The notation is that of `tests.naive.linear`. Where a statistic has a textbook form that differs
from the fast one, that form is used: auxiliary regressions, or moments that keep the controls.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import inv, solve
from scipy import integrate, linalg, special, stats

from tests.naive import linear
from tests.naive.linear import off_diagonal, projection


class Outcome(NamedTuple):
    statistic: float
    pvalue: float
    df: object


def chi_squared(statistic, df):
    return Outcome(statistic, stats.chi2.sf(statistic, df), df)


def f_ratio(explained, df1, left, df2):
    statistic = (explained / df1) / (left / df2)
    return Outcome(statistic, stats.f.sf(statistic, df1, df2), (df1, df2))


class Diagnostics:
    """The statistics of a `linear.Problem` whose instruments have full column rank."""

    def __init__(self, problem, *, clusters=None, lags=None, kernel="bartlett"):
        self.s = s = problem
        self.links, self.small = np.eye(s.n), s.n / (s.n - s.K)
        if clusters is not None:
            labels = [np.asarray(c) for c in clusters]
            count = min(len(set(c)) for c in labels)
            self.links = np.any([c[:, None] == c for c in labels], axis=0).astype(float)
            self.small = (s.n - 1) / (s.n - s.K) * count / (count - 1)
        elif lags is not None:
            self.links = linear.hac_weights(s.n, lags, kernel)

    def meat(self, A, r):
        scores = A * r[:, None]
        return scores.T @ self.links @ scores

    def wald(self, A, x, r):
        """Measure A'x against the variance it would have with errors r."""
        return x @ A @ solve(self.meat(A, r), A.T @ x)

    # Strength

    def partial_r2(self):
        s = self.s
        return np.array([1 - (x @ s.M @ x) / (x @ s.MW @ x) for x in s.X.T])

    def f(self):
        s = self.s
        return np.array([f_ratio(x @ s.Pt @ x, s.k, x @ s.M @ x, s.n - s.K)[0] for x in s.X.T])

    def robust_f(self):
        s, found = self.s, []
        for x in s.X.T:
            slopes = solve(s.S.T @ s.S, s.S.T @ x)[s.l :]
            cov = linear.sandwich(s.S.T @ s.S, self.meat(s.S, s.M @ x))[s.l :, s.l :]
            found.append(slopes @ solve(self.small * cov, slopes) / s.k)
        return np.array(found)

    def effective_f(self):
        s = self.s
        (x,) = s.X.T
        noise = np.trace(solve(s.Zt.T @ s.Zt, self.meat(s.Zt, s.M @ x)))
        return x @ s.Pt @ x / (self.small * noise)

    def cragg_donald(self):
        s = self.s
        return linear.smallest_root(s.X.T @ s.Pt @ s.X, s.X.T @ s.M @ s.X) * (s.n - s.K) / s.k

    def _weakest(self):
        """The least explained mix of regressors, and the instruments the others leave free."""
        s = self.s
        Q = linalg.orth(s.Zt)
        T = inv(linalg.cholesky(s.Xt.T @ s.Xt))
        left, _, right = linalg.svd(Q.T @ s.Xt @ T)
        return Q @ left[:, s.g - 1 :], s.Xt @ T @ right[-1]

    def kleibergen_paap(self):
        Q2, x = self._weakest()
        return self.wald(Q2, x, self.s.M @ x) / (self.s.k * self.small)

    def kleibergen_paap_lm(self):
        Q2, x = self._weakest()
        return chi_squared(self.wald(Q2, x, x), self.s.k - self.s.g + 1)

    def f_tilde(self):
        (x,) = self.s.Xt.T
        centre, variance = self.jackknife_parts(x)
        return centre / np.sqrt(variance)

    # Specification

    def sargan(self, name="2sls", **options):
        s, e = self.s, linear.fit(self.s, name, **options).e
        return chi_squared(s.n * (e @ s.P @ e) / (e @ e), s.k - s.g)

    def hansen_j(self):
        s = self.s
        weight = s.S @ inv(self.meat(s.S, linear.fit(s, "2sls").e)) @ s.S.T
        e = s.y - s.R @ solve(s.R.T @ weight @ s.R, s.R.T @ weight @ s.y)
        return chi_squared(e @ weight @ e, s.k - s.g)

    def many_instrument_overid(self, partial):
        s, e = self.s, linear.fit(self.s, "hful", partial=partial).e
        J, count = (off_diagonal(s.Pt), s.k) if partial else (off_diagonal(s.P), s.K)
        return chi_squared(e @ J @ e / np.sqrt(e**2 @ J**2 @ e**2 / count) + count, s.k - s.g)

    def wu_hausman(self):
        s = self.s
        short, long = (
            np.sum((s.y - projection(A) @ s.y) ** 2) for A in (s.R, np.hstack([s.R, s.M @ s.X]))
        )
        return f_ratio(short - long, s.g, long, s.n - s.p - s.g)

    def controls_shift(self):
        """How many standard deviations partialling out moves the jackknife statistics."""
        return np.diag(self.s.Pt) @ np.diag(self.s.PW) / np.sqrt(2 * self.s.k)

    # Tests of b = beta0

    def residual(self, beta0):
        return self.s.yt - self.s.Xt @ np.atleast_1d(beta0)

    def ar(self, beta0):
        s, e = self.s, self.residual(beta0)
        return f_ratio(e @ s.Pt @ e, s.k, e @ s.M @ e, s.n - s.K)

    def ar_robust(self, beta0):
        s, e = self.s, self.residual(beta0)
        return chi_squared(self.wald(s.Zt, e, s.M @ e), s.k)

    def lm(self, beta0):
        s, e = self.s, self.residual(beta0)
        D = s.Pt @ (s.Xt - np.outer(e, e @ s.M @ s.X) / (e @ s.M @ e))
        return chi_squared((s.n - s.K) * (e @ projection(D) @ e) / (e @ s.M @ e), s.g)

    def clr(self, beta0):
        """Moreira's statistic from his vectors S and T, without an eigenvalue."""
        s = self.s
        (b,) = np.atleast_1d(beta0)
        Y = np.column_stack([s.yt, s.Xt])
        omega = Y.T @ s.M @ Y / (s.n - s.K)
        S, T = (
            s.Pt @ Y @ c / np.sqrt(c @ omega @ c)
            for c in (np.array([1, -b]), solve(omega, np.array([b, 1])))
        )
        QS, QT = S @ S, T @ T
        lr = (QS - QT + np.sqrt((QS - QT) ** 2 + 4 * (S @ T) ** 2)) / 2
        return Outcome(lr, clr_pvalue(lr, QT, s.k), None)

    def jackknife_parts(self, e, variance="cross-fit"):
        """The jackknife AR's numerator and its variance, which may also be "approximate"."""
        Pt = self.s.Pt
        J, m, a = off_diagonal(Pt), 1 - np.diag(Pt), e * (e - Pt @ e)
        if variance == "simple":
            return e @ J @ e, 2 * e**2 @ J**2 @ e**2
        extra = {"cross-fit": J**2, "approximate": 0}[variance]
        weights, squares = J**2 / (np.outer(m, m) + extra), (e - Pt @ e) ** 2
        if a @ weights @ a <= 0.1 * squares @ weights @ squares:
            return self.jackknife_parts(e, "simple")
        return e @ J @ e, 2 * a @ weights @ a

    def jackknife_ar(self, beta0, variance="cross-fit"):
        centre, v = self.jackknife_parts(self.residual(beta0), variance)
        statistic = centre / np.sqrt(v) if v > 0 else np.nan
        return Outcome(statistic, stats.norm.sf(statistic), None)


def clr_pvalue(lr, QT, k):
    """P(LR > lr | QT), by another integral than the usual one over an angle.

    QS is the sum of independent q1 ~ chi2(1), along T, and q2 ~ chi2(k - 1), and LR > lr exactly
    when q1 / lr + q2 / (lr + QT) > 1. Integrate over r, the root of q2.
    """
    if k == 1:
        return special.chdtrc(1, lr)
    scale = 2 ** ((k - 3) / 2) * special.gamma((k - 1) / 2)

    def integrand(r):
        density = r ** (k - 2) * np.exp(-(r**2) / 2) / scale
        return density * special.chdtrc(1, lr * (1 - r**2 / (lr + QT)))

    end = min(np.sqrt(lr + QT), 40)  # beyond 40 the density underflows
    inside, _ = integrate.quad(integrand, 0, end, epsabs=0, epsrel=1e-10, limit=200)
    return inside + special.chdtrc(k - 1, lr + QT)
