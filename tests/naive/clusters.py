"""Leaving out clusters, with N x N matrices, and for JIVE1 with a real refit without each one."""

import numpy as np
from numpy.linalg import inv, pinv
from scipy import linalg, stats

from tests.naive.linear import smallest_root


def basis(A, tolerance=1e-9):
    sizes = np.linalg.norm(A, axis=0)
    U, s, _ = np.linalg.svd(A[:, sizes > 0] / sizes[sizes > 0], full_matrices=False)
    return U[:, s > tolerance]


def projection(A):
    Q = basis(A)
    return Q @ Q.T


class Clustered:
    """A sample after both steps of the rule for what a cluster fits by itself."""

    nested = 0  # parameters of absorbed effects that the small-sample factor leaves out

    def __init__(self, y, X, Z, W, clusters, weights=None):
        root = np.ones(len(y)) if weights is None else np.sqrt(np.asarray(weights, float))
        y, X, Z, W = (
            root[:, None] * np.asarray(A, float).reshape(len(y), -1) for A in (y, X, Z, W)
        )
        self.kept = np.diag(projection(np.hstack([W, Z]))) < 1 - 1e-6
        y, X, Z, W, labels = (np.asarray(A)[self.kept] for A in (y, X, Z, W, clusters))
        self.n, self.g, self.root = len(y), X.shape[1], root[self.kept]
        self.members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        self.C, self.same = len(self.members), labels[:, None] == labels
        self.P, own = projection(np.hstack([W, Z])), [W]
        for rows in self.members:
            values, vectors = np.linalg.eigh(self.P[np.ix_(rows, rows)])
            own.append(np.eye(self.n)[:, rows] @ vectors[:, values > 1 - 1e-6])
        self.PW = projection(np.hstack(own))
        self.M, self.MW, self.Pt = (
            np.eye(self.n) - self.P,
            np.eye(self.n) - self.PW,
            self.P - self.PW,
        )
        self.k = round(np.trace(self.Pt))
        self.lost = round(np.trace(self.PW)) - basis(W).shape[1]
        self.y, self.X, self.W = y[:, 0], X, W
        self.yt, self.Xt, self.Zt = self.MW @ y[:, 0], self.MW @ X, self.MW @ Z
        self.A = self.power(self.MW, -0.5)
        self.J = self.Pt * ~self.same
        self.G = self.Pt - (self.Pt * self.same) @ self.power(self.M, -1) @ self.M
        self.shift = np.sum(self.Pt * self.PW * self.same) / np.sqrt(2 * max(self.k, 1))

    def power(self, matrix, exponent):
        out = np.zeros((self.n, self.n))
        for rows in self.members:
            values, vectors = np.linalg.eigh(matrix[np.ix_(rows, rows)])
            values, vectors = values[values > 1e-6], vectors[:, values > 1e-6]
            out[np.ix_(rows, rows)] = vectors * values**exponent @ vectors.T
        return out

    def refitted(self):
        G, Q = np.zeros((self.n, self.n)), basis(self.Pt)
        for rows in self.members:
            others = np.delete(np.arange(self.n), rows)
            G[np.ix_(rows, others)] = Q[rows] @ pinv(Q[others])
        return G

    def totals(self, values):
        return np.array([values[rows].sum(axis=0) for rows in self.members])

    def table(self, G, left, right):
        """left_c' G_cd right_d, for each column of ``right``."""
        return np.array([self.totals(self.totals(left[:, None] * G * r).T).T for r in right.T])

    def sigma(self, G, F, X, e, small):
        A = self.A if small else np.eye(self.n)
        scores, T = self.totals(F * (A @ e)[:, None]), self.table(G, A @ e, A @ X)
        own, pair = scores.T @ scores, np.einsum("icd,jdc->ij", T, T)
        if not small:
            return own + pair
        ratios, t = linalg.eigh(pair, own)
        return own + own @ t * np.maximum(ratios, 0) @ (own @ t).T

    def fit(self, name, cov, small=True, c=1):
        """The estimate, its covariance, and the instruments."""
        G = self.G if name == "ujive" else self.refitted() if name == "jive1" else self.J
        F = self.MW @ G @ self.Xt if name == "ujive" else G @ self.Xt
        if name in ("hlim", "hful"):
            Y = np.column_stack([self.Xt, self.yt])
            alpha = smallest_root(Y.T @ G @ Y, Y.T @ Y)
            shrink = (1 - alpha) * c / self.n if name == "hful" else 0
            F = F - (alpha - shrink) / (1 - shrink) * self.Xt
        bread, instruments, X = inv(F.T @ self.Xt), F, self.Xt
        b = bread @ F.T @ self.yt
        e = self.yt - self.Xt @ b
        if cov == "many":
            if name in ("hlim", "hful"):
                X = X - np.outer(e, e @ X) / (e @ e)
                F = G @ X
            sigma = self.sigma(G, F, X, e, small)
        else:
            scores = F * (self.A @ e if small and cov == "hte" else e)[:, None]
            if cov == "hte":
                scores += self.M @ X * (G.T @ e)[:, None]
            sigma = self.totals(scores).T @ self.totals(scores)
            if small and cov == "cluster":
                p = self.g + round(np.trace(self.PW)) - self.nested
                sigma *= (self.n - 1) / (self.n - p) * self.C / (self.C - 1)
        return b, bread @ sigma @ bread.T, instruments

    def lm(self, b0):
        e, F = self.yt - self.Xt @ b0, self.MW @ self.G @ self.Xt
        statistic = e @ F @ inv(self.sigma(self.G, F, self.Xt, e, True)) @ F.T @ e
        return statistic, stats.chi2.sf(statistic, self.g)

    def z(self, e):
        (T,) = self.table(self.G, self.A @ e, (self.A @ e)[:, None])
        return e @ self.G @ e / np.sqrt(np.sum(np.triu(T + T.T, 1) ** 2))

    def ar(self, b0):
        z, df = self.z(self.yt - self.Xt @ b0), min(self.k, self.C - 1)
        return z, stats.chi2.sf(df + z * np.sqrt(2 * df), df)
