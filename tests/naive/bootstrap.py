"""Wild bootstraps that build every sample in full, and score tests from explicit moments."""

import numpy as np
from numpy.linalg import inv, solve
from scipy import optimize, stats

from tests.naive.clusters import basis, projection
from tests.naive.linear import smallest_root


class Flipped:
    """A sample with explicit controls W. ``signs`` has a row for each row, and a column a draw."""

    def __init__(self, y, X, Z, W, units, signs, weights=None):
        root = np.ones(len(y)) if weights is None else np.sqrt(np.asarray(weights, float))
        y, X, Z, W = (
            root[:, None] * np.asarray(A, float).reshape(len(y), -1) for A in (y, X, Z, W)
        )
        self.n, self.same, self.signs = len(y), units[:, None] == units, signs
        self.MW = np.eye(self.n) - projection(W)
        self.Pt = projection(np.hstack([W, Z])) - projection(W)
        self.k = round(np.trace(self.Pt))
        self.M, self.df = self.MW - self.Pt, self.n - basis(W).shape[1] - self.k
        self.y, self.X = self.MW @ y[:, 0], self.MW @ X
        self.shift = np.sum(self.Pt * self.same * (np.eye(self.n) - self.MW)) / np.sqrt(2 * self.k)
        self.A = np.eye(self.n)
        if self.shift > 0.1 or (self.same @ root**2).max() > root @ root / 5:
            values, vectors = np.linalg.eigh(self.MW * self.same)
            self.A = vectors * np.where(values > 1e-6, values, np.inf) ** -0.5 @ vectors.T

    def f(self, e):
        return e @ self.Pt @ e / self.k / (e @ self.M @ e / self.df)

    def ar(self, b0):
        e = self.y - self.X @ np.atleast_1d(b0)
        draws = np.array([self.f(e if (w == -1).all() else w * (self.A @ e)) for w in self.signs.T])
        return self.f(e), (1 + np.sum(draws >= self.f(e) * (1 - 1e-9))) / (len(draws) + 1)

    def t(self, x, y, b0, kappa, cov):
        Y = self.MW @ np.column_stack([x, y])
        x, y = Y.T
        H = Y.T @ Y - kappa(smallest_root(Y.T @ Y, Y.T @ self.M @ Y), self.df) * Y.T @ self.M @ Y
        b = H[0, 1] / H[0, 0]
        e, fit = y - b * x, self.Pt @ x
        if cov == "classical":
            return (b - b0) / np.sqrt(e @ e / self.n / abs(H[0, 0]))
        return (b - b0) * abs(H[0, 0]) / np.sqrt((fit * e) @ self.same @ (fit * e))

    def wild_t(self, b0, kappa, cov, shrink):
        x = self.X[:, 0]
        e = self.y - b0 * x
        rho = x @ self.M @ e / (e @ self.M @ e)
        fit, eta, s = self.Pt @ (x - rho * e), self.M @ (x - rho * e), 1.0
        if shrink:
            eta = eta * np.sqrt(self.n / self.df)
            s = np.sqrt(max(0, 1 - eta @ (self.Pt * self.same) @ eta / (fit @ fit)))
        draws = []
        for w in self.signs.T:
            drawn = s * fit + w * (rho * self.A @ e + eta)
            draws.append(self.t(drawn, b0 * drawn + w * (self.A @ e), b0, kappa, cov))
        t, draws = self.t(x, self.y, b0, kappa, cov), np.array(draws)
        tail = min(np.sum(draws >= t - 1e-9 * abs(t)), np.sum(draws <= t + 1e-9 * abs(t)))
        return t, min(1, 2 * (1 + tail) / (len(draws) + 1))


def score_statistics(moments, jacobian, beta, free, kernel):
    """S and K, with the coefficients at ``free`` set to their CUE values from ``beta``."""
    beta = np.array(beta, float)

    def s(values):
        beta[free] = values
        g = moments(beta)
        return g.sum(axis=0) @ solve(g.T @ kernel @ g, g.sum(axis=0))

    def corrected(values):
        s(values)
        g, G = moments(beta), jacobian(beta)
        lam = solve(g.T @ kernel @ g, g.sum(axis=0))
        return G.sum(axis=0) - np.einsum("imj,i->mj", G, kernel @ g @ lam), lam, g.T @ kernel @ g

    values = beta[free]
    if free:
        values = optimize.minimize(s, values, method="Nelder-Mead").x
        values = optimize.root(lambda v: np.dot(*corrected(v)[1::-1])[free], values, tol=1e-13).x
    D, lam, omega = corrected(values)
    return s(values), lam @ D @ inv(D.T @ solve(omega, D)) @ D.T @ lam


def kj_pvalue(S, K, tested, spare):
    return min(1, stats.chi2.sf(K, tested) / 0.8, stats.chi2.sf(S - K, spare) / 0.2)
