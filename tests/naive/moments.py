"""GMM, CUE, GEL and their regularised forms, from an N x N weight matrix and a generic optimiser.

There are n rows, M moments and K coefficients. g(b) is n x M and its Jacobian n x M x K. Criteria
are differentiated numerically, so no formula for a gradient or a Hessian is taken on trust; the
callables must therefore accept complex coefficients.
"""

import functools
from dataclasses import dataclass, field

import numpy as np
from numpy.linalg import cholesky, inv, lstsq, norm, qr, solve
from scipy import optimize

from tests.naive.linear import hac_weights


def derivative(f, b):
    """The complex-step derivative, exact to rounding. The last axis is the coefficient's."""
    return np.stack([np.imag(f(b + 1e-30j * unit)) / 1e-30 for unit in np.eye(len(b))], axis=-1)


def hessian(gradient, b, axes):
    """Central differences along the columns of `axes`, which are about one standard error long."""
    change = [(gradient(b + 1e-4 * axis) - gradient(b - 1e-4 * axis)) / 2e-4 for axis in axes.T]
    H = np.column_stack(change) @ np.linalg.pinv(axes)
    return (H + H.T) / 2


def minimise(f, gradient, start, axes):
    """The local minimum on start + span(axes): BFGS, then Newton steps down to rounding."""

    def slope(t):
        return axes.T @ gradient(start + axes @ t)

    unit = np.eye(axes.shape[1])
    t = optimize.minimize(lambda t: f(start + axes @ t), 0 * unit[0], jac=slope).x
    H = hessian(slope, t, unit)
    assert np.linalg.eigvalsh(H)[0] > 0
    for _ in range(3):
        t = t - (step := solve(H, slope(t)))
    assert norm(step) < 1e-10
    return start + axes @ t


def root(equations, b):
    for _ in range(50):
        b = b - (step := solve(derivative(equations, b), equations(b)))
        if norm(step) < 1e-12 * norm(b):
            return b
    raise AssertionError("no root")


def rho(v, gamma):
    if gamma == 0:
        return 1 - np.exp(v)
    if gamma == -1:
        return np.log(1 - v)
    return (1 - (1 + gamma * v) ** (1 + 1 / gamma)) / (1 + gamma)


def rho1(v, gamma):
    return -np.exp(v) if gamma == 0 else -((1 + gamma * v) ** (1 / gamma))


def rho2(v, gamma):
    return -np.exp(v) if gamma == 0 else -((1 + gamma * v) ** (1 / gamma - 1))


def multiplier(q, gamma):
    """The lam that maximises sum rho(q lam), or None if there is none."""
    lam = np.zeros(q.shape[1])
    for _ in range(60):
        v = q @ lam
        score = q.T @ rho1(v, gamma)
        step = -solve((q.T * rho2(v, gamma)) @ q, score)
        if score @ step < 1e-20:
            return lam + step
        while (gamma < 0 and np.min(1 + gamma * q @ (lam + step)) <= 0) or (
            rho(q @ (lam + step), gamma).sum() < rho(v, gamma).sum() - 1e-11
        ):
            step = step / 2
        lam = lam + step
    return None


class Problem:
    """Moments and the dependence between their rows. `clusters` is a list of label arrays."""

    def __init__(
        self, g, start, first=None, *, clusters=None, lags=None, kernel="bartlett", **panel
    ):
        self.g, self.start = g, np.asarray(start, float)
        (self.n, self.M), self.K = g(self.start).shape, len(start)
        self.first = np.eye(self.M) if first is None else first
        self.residual = None
        n = self.n
        # `blocks` maps the rows of the data to the rows of GEL.
        self.w, self.blocks, self.s, self.small = np.eye(n), np.eye(n), 1.0, n / (n - self.K)
        if clusters is not None:
            labels = [np.asarray(c) for c in clusters]
            self.w = np.any([c[:, None] == c for c in labels], axis=0).astype(float)
            self.blocks = (np.unique(labels[0])[:, None] == labels[0]).astype(float)
            count = min(len(set(c)) for c in labels)
            self.small = (n - 1) / (n - self.K) * count / (count - 1)
        elif lags is not None:
            self.w, self.s = hac_weights(n, lags, kernel, **panel), np.sqrt(lags + 1)
            time, unit = np.asarray(panel.get("time", range(n))), panel.get("unit", np.zeros(n))
            last = np.arange(time.min(), time.max() + lags + 1)[:, None]
            windows = (last - lags <= time) & (time <= last)
            windows = np.vstack([windows & (np.asarray(unit) == each) for each in np.unique(unit)])
            self.blocks = windows[windows.any(axis=1)] / self.s

    @classmethod
    def from_residual(cls, residual, Z, start, **dependence):
        problem = cls(lambda b: Z * residual(b)[:, None], start, inv(Z.T @ Z), **dependence)
        problem.residual = residual
        return problem

    @classmethod
    def linear(cls, y, X, Z, W, weights=None, **dependence):
        """Coefficients are those of [X, W]. W holds the constant, if any."""
        scale = np.ones(len(y)) if weights is None else np.sqrt(np.asarray(weights, float))
        y = scale * np.asarray(y, float)
        R, S = (scale[:, None] * np.column_stack(parts) for parts in ([X, W], [W, Z]))
        start = lstsq(S @ lstsq(S, R)[0], y)[0]
        return cls.from_residual(lambda b: y - R @ b, S, start, **dependence)

    def gbar(self, b):
        return self.g(b).mean(axis=0)

    def G(self, b):
        return derivative(self.gbar, b)

    def omega(self, b, center=False):
        g = self.g(b) - center * self.gbar(b)
        return g.T @ self.w @ g / self.n

    def D(self, b, center=False):
        g = self.g(b) - center * self.gbar(b)
        Gt = derivative(self.g, b) - center * self.G(b)
        lam = solve(self.omega(b, center), self.gbar(b))
        return self.G(b) - np.einsum("smk,s->mk", Gt, self.w @ g @ lam) / self.n

    def information(self, b, omega):
        return self.n * self.G(b).T @ solve(omega, self.G(b))

    def axes(self, b, fixed=0):
        """Steps of one standard error that leave the first `fixed` coefficients alone."""
        free = cholesky(inv(self.information(b, self.omega(b))[fixed:, fixed:]))
        return np.vstack([np.zeros((fixed, self.K - fixed)), free])

    def quadratic(self, b, weight):
        return self.n * self.gbar(b) @ weight @ self.gbar(b)

    def Q(self, b, center=False):
        return self.quadratic(b, inv(self.omega(b, center)))

    def q(self, b):
        return self.blocks @ self.g(b)

    def LR(self, b, gamma, lam=None):
        lam = multiplier(self.q(b), gamma) if lam is None else lam
        return np.inf if lam is None else 2 / self.s**2 * rho(self.q(b) @ lam, gamma).sum()

    def slopes(self, b, gamma):
        """rho' at each row of GEL."""
        return rho1(self.q(b) @ multiplier(self.q(b), gamma), gamma)

    def probabilities(self, b, gamma):
        spread = self.slopes(b, gamma) @ self.blocks
        return spread / spread.sum()


@dataclass
class Fit:
    problem: Problem
    params: np.ndarray
    covs: dict  # the default comes first
    j: float
    criterion: object
    gradient: object
    details: dict = field(default_factory=dict)

    def profile(self, leading):
        """The criterion at these leading coefficients, minimised over the others."""
        fixed = len(leading)
        if fixed == self.problem.K:
            return self.criterion(np.asarray(leading))
        V = self.covs["conventional"]
        start = self.params + V[:, :fixed] @ solve(V[:fixed, :fixed], leading - self.params[:fixed])
        axes = self.problem.axes(self.params, fixed)
        return self.criterion(minimise(self.criterion, self.gradient, start, axes))


def weighted(p, weight, b):
    """Minimise the quadratic form in a fixed weight by Gauss-Newton steps."""
    for _ in range(500):
        A = cholesky(weight).T
        b = b - (step := lstsq(A @ p.G(b), A @ p.gbar(b))[0])
        if norm(step) < 1e-12 * norm(b):
            return b
    raise AssertionError("no convergence")


@functools.cache
def gmm(p, iterate=False, center=False):
    b = weighted(p, p.first, p.start)
    for _ in range(500):
        omega, before = p.omega(b, center), b
        b = weighted(p, inv(omega), b)
        if not iterate or norm(b - before) < 1e-12 * norm(b):
            break
    else:
        raise AssertionError("no convergence")
    V, score = inv(p.information(b, omega)), solve(omega, p.G(b))
    covs = {
        "conventional": V,
        "updated": inv(p.information(b, p.omega(b, center))),
        "sandwich": p.n * V @ score.T @ p.omega(b, center) @ score @ V,
    }
    criterion = functools.partial(p.quadratic, weight=inv(omega))
    return Fit(p, b, covs, criterion(b), criterion, functools.partial(derivative, criterion))


def one_step(p, weight, center=False):
    """The estimate, its sandwich, and Newey's (1985) J for a weight that is not efficient."""
    b = weighted(p, weight, p.start)
    G, omega = p.G(b), p.omega(b, center)
    influence = solve(G.T @ weight @ G, G.T @ weight)
    left = np.eye(p.M) - G @ influence
    values, vectors = np.linalg.eigh(left @ omega @ left.T)  # of rank M - K
    j = p.n * np.sum((p.gbar(b) @ vectors[:, p.K :]) ** 2 / values[p.K :])
    return b, influence @ omega @ influence.T / p.n, j


def windmeijer(p, weight, center=False):
    """The two-step estimate, and its covariance with D from refitting at other first steps."""
    first, V1, _ = one_step(p, weight, center)

    def second(b):
        return weighted(p, inv(p.omega(b, center)), first)

    axes = 1e-4 * cholesky(V1)
    D = np.column_stack([(second(first + h) - second(first - h)) / 2 for h in axes.T]) @ inv(axes)
    b, omega = second(first), p.omega(first, center)
    V = inv(p.information(b, omega))
    # The covariance of the two estimates. It is V itself if the moments are linear.
    C = solve(p.G(first).T @ weight @ p.G(first), p.G(first).T @ weight @ p.G(b)) @ V
    return b, V + D @ C + C.T @ D.T + D @ V1 @ D.T


def many_weak(p, b, gradient, D, omega):
    bread = inv(hessian(gradient, b, p.axes(b)) / (2 * p.n))
    return bread @ D.T @ solve(omega, D) @ bread / p.n


@functools.cache
def cue(p, center=False):
    """The local minimum next to two-step GMM: for strongly identified samples only."""
    criterion = functools.partial(p.Q, center=center)
    gradient = functools.partial(derivative, criterion)
    start = gmm(p).params
    b = minimise(criterion, gradient, start, p.axes(start))
    omega = p.omega(b, center)
    covs = {
        "many": many_weak(p, b, gradient, p.D(b, center), omega),
        "conventional": inv(p.information(b, omega)),
    }
    return Fit(p, b, covs, criterion(b), criterion, gradient)


@functools.cache
def gel(p, gamma):
    def gradient(b):
        # By the envelope theorem the multiplier may be held still.
        return derivative(functools.partial(p.LR, gamma=gamma, lam=multiplier(p.q(b), gamma)), b)

    criterion = functools.partial(p.LR, gamma=gamma)
    start = gmm(p).params
    b = minimise(criterion, gradient, start, p.axes(start))
    q, slopes = p.q(b), p.slopes(b, gamma)
    D = -np.tensordot(slopes, derivative(p.q, b), 1) / (p.n * p.s)
    covs = {
        "many": many_weak(p, b, gradient, D, q.T @ q / p.n),
        "conventional": inv(p.information(b, q.T @ q / p.n)),
        "implied": inv(p.information(b, (q.T * slopes / slopes.mean()) @ q / p.n)),
    }
    return Fit(p, b, covs, criterion(b), criterion, gradient)


def regularised(parent, equations, **details):
    p, b = parent.problem, root(equations, parent.params)
    covs = {"many": parent.covs["many"], "conventional": inv(p.information(b, p.omega(b)))}
    details["parent_params"] = parent.params
    return Fit(p, b, covs, parent.j, parent.criterion, parent.gradient, details)


def default_alpha(p, c, alpha):
    return c / np.sqrt(max(p.M - p.K, 1)) if alpha is None else alpha


def rcue(p, c=1, alpha=None):
    at, alpha = cue(p).params, default_alpha(p, c, alpha)
    A = solve(p.omega(at), p.D(at) + alpha * p.G(at)).T
    return regularised(cue(p), lambda b: A @ p.gbar(b), alpha=alpha)


def rcue2(p, c=1, penalty="fuller", sigma2=None):
    at = cue(p).params
    A = solve(p.omega(at), p.D(at)).T
    if penalty == "ridge":
        return regularised(cue(p), lambda b: A @ p.gbar(b) + c / p.n * b)
    if sigma2 is None:
        sigma2 = np.mean(optimize.least_squares(p.residual, at, jac="cs", ftol=1e-15).fun ** 2)
    d = derivative(p.residual, at) / (p.n * sigma2)
    return regularised(cue(p), lambda b: A @ p.gbar(b) + c / p.n * d.T @ p.residual(b))


def rgel(p, gamma=-1, c=1, alpha=None):
    at, alpha = gel(p, gamma).params, default_alpha(p, c, alpha)
    q = p.q(at)
    v = q @ multiplier(q, gamma)
    k = -(rho1(v, gamma) + 1) / v
    A = solve((q.T * k) @ q, np.tensordot(alpha - rho1(v, gamma), derivative(p.q, at), 1)).T
    return regularised(gel(p, gamma), lambda b: A @ p.gbar(b), alpha=alpha)


def fit(p, name, **options):
    """Fit the estimator of that class name."""
    if name in ("EL", "ET"):
        return gel(p, -1 if name == "EL" else 0)
    return {"GMM": gmm, "CUE": cue, "GEL": gel, "RCUE": rcue, "RCUE2": rcue2, "RGEL": rgel}[name](
        p, **options
    )


def bias(p, b, gamma=None):
    """The higher-order bias of GEL, or of GMM if gamma is None, summed row by row."""
    G, weight = p.G(b), inv(p.omega(b))
    Sigma = inv(G.T @ weight @ G)
    H = Sigma @ G.T @ weight
    P = weight - weight @ G @ H
    # With Sigma = L L', the trace is a sum of second derivatives along the columns of L.
    u = sum((p.G(b + 1e-5 * l) - p.G(b - 1e-5 * l)) @ l / 2e-5 for l in cholesky(Sigma).T) / 2
    rows = list(zip(p.g(b), derivative(p.g, b), strict=True))
    terms = {
        "jacobian": -Sigma @ np.mean([Gt.T @ P @ g for g, Gt in rows], axis=0) / p.n,
        "weighting": H @ np.mean([g * (g @ P @ g) for g, _ in rows], axis=0) / p.n,
        "intrinsic": H @ (np.mean([Gt @ H @ g for g, Gt in rows], axis=0) - u) / p.n,
    }
    if gamma is None:
        total = sum(terms.values())
    else:
        total = terms["intrinsic"] + (1 + gamma) / 2 * terms["weighting"]
    return {"estimate": b, **terms, "bias": total, "corrected": b - total}


class Sphere:
    """The CUE criterion of y on [X, 1] as a function of the direction of the residual."""

    def __init__(self, y, X, Z, clusters=None):
        ones = np.ones(len(y))
        # The constant comes first, so that it is the pole of the grid.
        V, self.triangle = qr(np.column_stack([ones, y, X]))
        rows = V[:, :, None] * qr(np.column_stack([ones, Z]))[0][:, None, :]
        if clusters is not None:
            rows = np.tensordot(np.unique(clusters)[:, None] == clusters, rows, 1)
        self.m = rows.sum(axis=0)
        self.S = np.tensordot(rows, rows, (0, 0)).transpose(0, 2, 1, 3).copy()

    def values(self, A):
        omega = np.tensordot(A[:, :, None] * A[:, None, :], self.S, 2)
        g = A @ self.m
        return np.sum(g * solve(omega, g[:, :, None])[:, :, 0], axis=1)

    def at(self, params):
        """The criterion at the slopes and then the intercept."""
        return self.values((self.triangle @ np.r_[-params[-1], 1, -params[:-1]])[None])[0]

    def value_and_gradient(self, a):
        half = np.einsum("j,ijmn->imn", a, self.S)
        lam = solve(np.einsum("i,imn->mn", a, half), a @ self.m)
        return a @ self.m @ lam, 2 * (self.m - half @ lam) @ lam

    def minimum(self):
        """Scan the whole sphere, then polish the bottom of each valley."""
        longitudes, neighbours = _longitudes(len(self.m) - 1)
        # The valleys are narrow in the intercept and near the equator, so latitudes crowd there.
        height = np.tan(np.pi / 2 * np.sinh(np.linspace(-4, 4, 17)[1:-1]) / np.sinh(4))
        grid = np.stack([np.insert(longitudes, 0, h, axis=1) for h in height], axis=1)
        values = self.values(grid.reshape(-1, len(self.m))).reshape(grid.shape[:2])
        floor = values.min(axis=1)
        valleys = np.flatnonzero(floor <= floor[neighbours].min(axis=1))
        starts = [grid[i, values[i].argmin()] for i in valleys[np.argsort(floor[valleys])][:5]]
        return min(optimize.minimize(self.value_and_gradient, a, jac=True).fun for a in starts)


@functools.cache
def _longitudes(size):
    """Evenly spread directions in two or three dimensions, up to sign, and their neighbours."""
    if size == 2:
        angle = np.pi * np.arange(72) / 72
        points = np.column_stack([np.cos(angle), np.sin(angle)])
    else:
        height, angle = (np.arange(400) + 0.5) / 400, np.pi * (3 - np.sqrt(5)) * np.arange(400)
        radius = np.sqrt(1 - height**2)
        points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
    return points, np.argsort(-np.abs(points @ points.T), axis=1)[:, 1 : 3 if size == 2 else 7]
