"""Conditional empirical likelihood from an n x n weight matrix, and spline EL from its definition.

Multipliers come from bisection and derivatives from differences. The artificial residual of the
adjusted rule is a real extra column, so no closed form for it is taken on trust.
"""

import numpy as np
from numpy.linalg import cholesky, inv, qr, solve
from scipy import optimize

ONE_SIGNED = 1000.0
PAPER_BANDWIDTHS = np.array([0.5, 0.7, 0.9, 1.1, 1.3, 1.5, 1.7, 1.9])


def columns(a):
    return np.reshape(np.asarray(a, dtype=float), (len(a), -1))


def default_bandwidth(z):
    n, d = columns(z).shape
    return 2.34 * columns(z).std(axis=0, ddof=1) * n ** (-1 / (4 + d))


def kernel(z=None, bandwidth=None, cells=None):
    """Unnormalised weights from continuous columns `z` and discrete columns `cells`."""
    k = 1.0
    if z is not None:
        z = columns(z)
        bandwidth = default_bandwidth(z) if bandwidth is None else bandwidth
        for column, b in zip(z.T, np.broadcast_to(bandwidth, z.shape[1]), strict=True):
            k = k * np.maximum(0, 1 - ((column[:, None] - column) / b) ** 2)
    if cells is not None:
        for column in columns(cells).T:
            k = k * (column[:, None] == column)
    return k


def has_neighbour(k):
    return (k > 0).sum(axis=1) > 1


def distance(w, g, gamma):
    """The least Cressie-Read distance for each row of weights `w` and residuals `g`."""
    g = np.where(w > 0, g, 0.0)
    if gamma == 1:
        m = (w * g).sum(1)
        return m**2 / (2 * (w * (g - m[:, None]) ** 2).sum(1))
    T = np.full(len(w), ONE_SIGNED)
    mixed = (g.max(1) > 0) & (g.min(1) < 0)
    w, g = w[mixed], g[mixed]

    def base(lam):
        if gamma == 0:
            return np.exp(-lam[:, None] * g)
        return np.maximum(1 - gamma * lam[:, None] * g, 1e-30)

    # Beyond these ends a base is negative or, for tilting, larger than any weight can offset.
    reach = 100.0 if gamma == 0 else -1 / gamma
    lo, hi = -reach / g.max(1), -reach / g.min(1)
    # The dual is stationary at the root, so 45 halvings leave an error far below rounding.
    for _ in range(45 if gamma == -1 else 60):
        lam = (lo + hi) / 2
        rising = (w * g * base(lam) ** (1 / gamma if gamma else 1)).sum(1) > 0
        lo, hi = np.where(rising, lam, lo), np.where(rising, hi, lam)
    u = base((lo + hi) / 2)
    if gamma == -1:
        T[mixed] = (w * np.log(u)).sum(1)
    elif gamma == 0:
        T[mixed] = -np.log((w * u).sum(1))
    else:
        A = (w * u ** (1 + 1 / gamma)).sum(1)
        T[mixed] = (A**-gamma - 1) / (gamma * (gamma + 1))
    return T


class Local:
    """The criterion and its companions for one kernel matrix, as functions of the residuals."""

    def __init__(self, k, gamma, thin="adjust"):
        self.gamma, self.thin = gamma, thin
        kept = has_neighbour(k)
        self.single = int((~kept).sum())
        self.w = k[kept] / k[kept].sum(1, keepdims=True)
        self.s = (self.w**2).sum(1)
        self.c = (1 - self.s) ** 2 if thin == "adjust" else np.ones(len(self.s))

    def terms(self, g):
        w, s = self.w, self.s
        if self.thin == "paper":
            return distance(w, g, self.gamma)
        enlarged = np.column_stack([np.broadcast_to(g, w.shape), -w @ g])
        return (1 + s) * distance(np.column_stack([w, s]) / (1 + s[:, None]), enlarged, self.gamma)

    def objective(self, g):
        return self.terms(g).sum()

    def information_variance(self, g, G):
        D = self.w @ columns(G)
        return inv(D.T @ (D * (self.c / (self.w @ g**2))[:, None]))

    def specification(self, g):
        A = np.outer(g, g) * (self.w.T @ (self.w * (self.c / (self.w @ g**2))[:, None]))
        off = A - np.diag(np.diag(A))
        return (2 * self.objective(g) - np.trace(A)) / np.sqrt(2 * (off**2).sum())


def cross_validation(k, g, G, rows, S=None):
    """The criterion summed over `rows`, a mask of points that have a neighbour."""
    G = columns(G)
    S = G.T @ G / len(G) if S is None else S
    w = (k - np.diag(np.diag(k)))[rows]
    w = w / w.sum(1, keepdims=True)
    D, v = w @ G, w @ g**2
    R = D * (g[rows] ** 2 / v - 1)[:, None] + G[rows] - D
    return v @ np.einsum("ij,ij->i", R, solve(S, R.T).T)


def derivatives(f, b, axes):
    """Gradient and Hessian, extrapolated from two steps along `axes` of about a standard error."""
    fine, coarse = (differences(f, b, h * axes.T) for h in (2e-3, 4e-3))
    return [(4 * near - far) / 3 for near, far in zip(fine, coarse, strict=True)]


def differences(f, b, steps):
    centre = f(b)
    up, down = (np.array([f(b + sign * step) for step in steps]) for sign in (1, -1))
    bend = up + down - 2 * centre
    H = np.diag(bend)
    for i, j in zip(*np.triu_indices(len(b), 1), strict=True):
        both = f(b + steps[i] + steps[j]) + f(b - steps[i] - steps[j]) - 2 * centre
        H[i, j] = H[j, i] = (both - bend[i] - bend[j]) / 2
    back = inv(steps)
    return back @ (up - down) / 2, back @ H @ back.T


def minimise(f, start, variance):
    """The minimum nearest `start`, and the inverse Hessian there. `variance` only sets scales."""
    axes = cholesky(variance)
    found = optimize.minimize(lambda t: f(start + axes @ t), np.zeros(len(start)), tol=1e-4)
    b = start + axes @ found.x
    gradient, H = derivatives(f, b, axes)
    b = b - solve(H, gradient)
    return b, inv(derivatives(f, b, axes)[1])


def scan(f, low=-np.inf, high=np.inf, points=600):
    """The global minimiser of a function of one coefficient, and its value."""
    t = np.linspace(np.arctan(low), np.arctan(high), points)
    best = np.argmin([f(b) for b in np.tan(t)])
    arc = t[max(best - 1, 0)], t[min(best + 1, points - 1)]
    found = optimize.minimize_scalar(lambda a: f(np.tan(a)), bounds=arc, options={"xatol": 1e-12})
    return np.tan(found.x), found.fun


def spline_terms(z, size):
    """The basis of one column without its constant."""
    z = np.asarray(z, dtype=float)
    knots = [np.quantile(z, k / (size - 3)) for k in range(1, size - 3)]
    powers = [z**power for power in range(1, min(size, 4))]
    return np.column_stack(powers + [np.maximum(z - knot, 0) ** 3 for knot in knots])


class Spline:
    """Ordinary empirical likelihood with the instruments `q`, which must have full rank."""

    def __init__(self, q):
        self.q = qr(q)[0] * np.sqrt(len(q))

    def denominators(self, g):
        """1 + lam'q_i g_i. The damped Newton step of a self-concordant function stays feasible."""
        moments, lam = self.q * g[:, None], np.zeros(self.q.shape[1])
        for _ in range(500):
            r = moments / (1 + moments @ lam)[:, None]
            step = solve(r.T @ r, r.sum(0))
            decrement = np.sqrt(abs(step @ r.sum(0)))
            lam = lam + step / (1 + decrement)
            if decrement < 1e-10:
                return 1 + moments @ lam
        raise ArithmeticError("zero is outside the convex hull")

    def ratio(self, g):
        return 2 * np.log(self.denominators(g)).sum()

    def probabilities(self, g):
        return 1 / (len(g) * self.denominators(g))

    def variance(self, g, G):
        p = self.probabilities(g)
        D = self.q.T @ (p[:, None] * columns(G))
        omega = self.q.T @ ((p * g**2)[:, None] * self.q)
        return inv(D.T @ solve(omega, D)) / len(g)
