"""Linear IV estimators and their variances, with N x N matrices and real leave-one-out refits.

The model is y = X b + W d + error, with excluded instruments Z. R = [X, W]; P projects on [W, Z]
and M = I - P; PW projects on W and Pt = P - PW. A suffix t means that W is partialled out.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.linalg import inv, matrix_rank, pinv, solve

K_CLASS = ("ols", "2sls", "kclass", "liml", "fuller", "nagar", "mbtsls")


def projection(A):
    return A @ pinv(A)


def off_diagonal(A):
    return A - np.diag(np.diag(A))


def leave_one_out(S, at=None):
    """Return G, where (G x)[i] comes from regressing x on S without row i and predicting at[i]."""
    at = S if at is None else at
    n = len(S)
    G = np.zeros((n, n))
    for i in range(n):
        others = np.arange(n) != i
        G[i, others] = at[i] @ pinv(S[others])
    return G


def smallest_root(A, B):
    """The smallest a with det(A - a B) = 0."""
    return np.linalg.eigvals(solve(B, A)).real.min()


class Problem:
    """A sample with its projections. W holds the constant, if any, and has full column rank."""

    def __init__(self, y, X, Z, W, weights=None):
        self.n = len(y)
        root = np.ones(self.n) if weights is None else np.sqrt(np.asarray(weights, float))
        self.y = root * np.asarray(y, float)
        self.X, self.Z, self.W = (root[:, None] * np.asarray(A, float) for A in (X, Z, W))
        self.R = np.hstack([self.X, self.W])
        self.S = np.hstack([self.W, self.Z])
        self.g, self.l, self.p = self.X.shape[1], self.W.shape[1], self.R.shape[1]
        self.K = matrix_rank(self.S)
        self.k = self.K - self.l
        self.P, self.PW = projection(self.S), projection(self.W)
        self.M, self.MW = np.eye(self.n) - self.P, np.eye(self.n) - self.PW
        self.Pt = self.P - self.PW
        self.yt, self.Xt, self.Zt = self.MW @ self.y, self.MW @ self.X, self.MW @ self.Z

    @cached_property
    def jive1(self):
        return leave_one_out(self.S)

    @cached_property
    def jive1_partial(self):
        return leave_one_out(self.Zt)

    @cached_property
    def ujive(self):
        # The first stage is refitted without row i, then only its instrument part predicts.
        return leave_one_out(self.S, at=np.hstack([np.zeros_like(self.W), self.Zt]))

    @cached_property
    def ujive2013(self):
        return self.jive1 - leave_one_out(self.W)


@dataclass
class Fit:
    """Coefficients [b, d], with variances of the form inv(H) Sigma inv(H)'."""

    problem: Problem
    name: str
    params: np.ndarray
    F: np.ndarray  # row i's score is F[i] * e[i]
    H: np.ndarray
    details: dict = field(default_factory=dict)
    G: np.ndarray | None = None  # the N x N matrix that builds the instruments
    regressors: np.ndarray | None = None  # what G multiplies: R, or Xt when W is partialled out
    partial: bool = False

    @property
    def e(self):
        return self.problem.y - self.problem.R @ self.params

    def cov(self, kind, small=False, *, clusters=None, lags=None, kernel="bartlett", **panel):
        n, p, e = self.problem.n, self.problem.p, self.e
        factor = n / (n - p) if small else 1.0
        F = self.F
        if kind == "sandwich":
            F = self.problem.R - self.details["kappa"] * self.problem.M @ self.problem.R
            kind = "cluster" if clusters is not None else "robust" if lags is None else "hac"
        scores = F * e[:, None]
        if kind == "classical":
            s2 = factor * (e @ e) / n
            if self.name in K_CLASS:
                return s2 * inv(self.H)
            return sandwich(self.H, s2 * self.F.T @ self.F)
        if kind == "robust":
            return factor * sandwich(self.H, scores.T @ scores)
        if kind == "cluster":
            labels = [np.asarray(c) for c in clusters]
            linked = np.any([c[:, None] == c for c in labels], axis=0)
            count = min(len(set(c)) for c in labels)
            factor = (n - 1) / (n - p) * count / (count - 1) if small else 1.0
            return factor * sandwich(self.H, scores.T @ linked @ scores)
        if kind == "hac":
            links = hac_weights(n, lags, kernel, **panel)
            return factor * sandwich(self.H, scores.T @ links @ scores)
        if kind in ("bekker", "hhn"):
            return self._bekker(non_normal=kind == "hhn")
        return factor * {"many": self._many, "hte": self._hte}[kind]()

    def _bekker(self, non_normal):
        s, e = self.problem, self.e
        a = 1 - 1 / self.details["kappa"]
        s2 = e @ e / (s.n - s.p)
        Rb = purge(s.R, e)
        Vb = s.M @ Rb
        Sigma = s2 * ((1 - a) ** 2 * Rb.T @ s.P @ Rb + a**2 * Vb.T @ Vb)
        if non_normal:
            h, t = np.diag(s.P), s.K / s.n
            m = np.mean(h**2)
            T = np.outer((h - t) @ s.P @ s.R, e**2 @ Vb / s.n)
            Sigma += T + T.T + (m - t**2) / (1 - 2 * t + m) * Vb.T @ np.diag(e**2 - s2) @ Vb
        return sandwich(s.R.T @ s.P @ s.R - a * s.R.T @ s.R, Sigma)

    def _many(self):
        e, R, F = self.e, self.regressors, self.F.copy()
        m = R.shape[1]
        if self.name in ("hlim", "hful"):
            R = purge(R, e)
            F[:, :m] = self.G @ R
        scores, Re = F * e[:, None], R * e[:, None]
        Sigma = scores.T @ scores
        Sigma[:m, :m] += Re.T @ off_diagonal(self.G * self.G.T) @ Re
        return sandwich(self.H, Sigma)

    def _hte(self):
        s, e = self.problem, self.e
        if self.name == "2sls":
            G, r, F = s.Pt, e, s.Pt @ s.X
        else:
            G, F = self.G, self.F[:, : s.g]
            r = e if self.partial else s.y - s.X @ self.params[: s.g]
        scores = np.hstack([F * e[:, None] + (s.M @ s.X) * (G.T @ r)[:, None], s.W * e[:, None]])
        return sandwich(stacked_bread(s, F.T @ s.X), scores.T @ scores)


def sandwich(H, Sigma):
    return inv(H) @ Sigma @ inv(H).T


def purge(R, e):
    return R - np.outer(e, e @ R) / (e @ e)


def stacked_bread(s, H):
    return np.block([[H, np.zeros((s.g, s.l))], [s.W.T @ s.X, s.W.T @ s.W]])


def hac_weights(n, lags, kernel, time=None, unit=None):
    """The N x N matrix of kernel weights between rows."""
    time = np.arange(n) if time is None else np.asarray(time)
    if unit is not None:
        return hac_weights(n, lags, kernel, time) * np.equal.outer(*[np.asarray(unit)] * 2)
    if lags is None:
        lags = int(4 * (len(set(time)) / 100) ** (2 / 9))
    x = np.abs(np.subtract.outer(time, time)) / (lags + 1)
    if kernel == "truncated":
        return (x < 1).astype(float)
    if kernel == "bartlett":
        return np.maximum(1 - x, 0)
    if kernel == "parzen":
        return np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * np.maximum(1 - x, 0) ** 3)
    assert kernel == "quadratic-spectral"
    u = 6 * np.pi * np.where(x == 0, 1, x) / 5
    return np.where(x == 0, 1, 3 * (np.sin(u) / u - np.cos(u)) / u**2)


def fit(problem, name, *, kappa=None, c=1, partial=False):
    """Fit the estimator of that lower-case name. Rows of leverage one are the caller's affair."""
    if name in K_CLASS:
        return _k_class(problem, name, kappa, c)
    if name in ("ujive", "ujive2013"):
        return _ujive(problem, name, partial)
    return _jackknife(problem, name, c, partial)


def _k_class(s, name, kappa, c):
    Y = np.column_stack([s.yt, s.Xt])
    liml = 1 / (1 - smallest_root(Y.T @ s.Pt @ Y, Y.T @ Y))
    kappa = {
        "ols": 0.0,
        "2sls": 1.0,
        "kclass": kappa,
        "liml": liml,
        "fuller": liml - c / (s.n - s.K),
        "nagar": 1 / (1 - (s.k - s.g - 1) / s.n),
        "mbtsls": 1 + s.k / (s.n - s.K),
    }[name]
    A = s.R - kappa * s.M @ s.R
    H = A.T @ s.R
    F = s.R if name == "ols" else s.P @ s.R
    return Fit(s, name, solve(H, A.T @ s.y), F, H, {"kappa": kappa})


def _jackknife(s, name, c, partial):
    y, R, P = (s.yt, s.Xt, s.Pt) if partial else (s.y, s.R, s.P)
    # All but jive1 shrink each leave-one-out prediction by one minus the leverage. Deleting
    # the diagonal says the same and stays defined at leverage one.
    G = off_diagonal(P)
    if name == "jive1":
        G = s.jive1_partial if partial else s.jive1
    alpha, details = 0.0, {}
    if name in ("hlim", "hful"):
        U = np.column_stack([y, R])
        alpha = smallest_root(U.T @ G @ U, U.T @ U)
        if name == "hful":
            shift = (1 - alpha) * c / s.n
            alpha = (alpha - shift) / (1 - shift)
        details = {"alpha": alpha}
    F = G @ R - alpha * R
    H = F.T @ R
    params = solve(H, F.T @ y)
    if partial:
        params, F, H = _with_controls(s, params, F, H)
    return Fit(s, name, params, F, H, details, G, R, partial)


def _ujive(s, name, partial):
    G = getattr(s, name)
    F = s.MW @ G @ s.X if partial else G @ s.X
    H = F.T @ s.X
    return Fit(s, name, *_with_controls(s, solve(H, F.T @ s.y), F, H), {}, G, s.Xt, partial)


def _with_controls(s, b, F, H):
    """Add d, the OLS fit of y - X b on W, and its estimating equations."""
    d = pinv(s.W) @ (s.y - s.X @ b)
    return np.r_[b, d], np.hstack([F, s.W]), stacked_bread(s, H)
