"""Model averaging and instrument choice, with an N x N projection for every model.

The weights w minimise w'A w + f'w, by trying every face of the feasible set. That needs no
convexity and shares nothing with a fast solver, but it limits the number of models to about 8.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.linalg import LinAlgError, eigvalsh, inv, solve

from tests.naive import linear

# The k-class estimator that a family reduces to on one model, and the one it starts from.
SINGLE = {"2sls": "2sls", "liml": "liml", "fuller": "fuller", "b2sls": "mbtsls"}
START = {**SINGLE, "b2sls": "2sls"}


def draw(seed, *, n=101, m=6, d=1, strength=0.6, rho=0.7, shape="falling"):
    """Draw a sample whose later instruments are poor, so that the best weights are spread out.

    Columns: `y`; endogenous `x0`...; instruments `z0`...; controls `w0`, `w1`; weights `wt`;
    clusters `firm`. The instruments are correlated and of unequal leverage, and no mean is zero.
    """
    rng = np.random.default_rng(seed)
    w = rng.normal([1.0, -2.0], [1.0, 3.0], (n, 2))
    news = rng.standard_t(5, (n, m))
    z = 0.5 + news + 0.2 * np.roll(news, 1, axis=1) + 0.3 * w[:, :1]
    falling = (1 - np.arange(m) / m) ** 3
    profile = {"falling": falling, "flat": np.full(m, 0.5), "rising": falling[::-1]}[shape]
    slopes = strength * profile[:, None] * np.cos(np.pi * np.outer(np.arange(m), np.arange(d)))
    error = rng.normal(size=n) * (0.7 + 0.3 * np.abs(news[:, 0]))
    noise = rho * error[:, None] + np.sqrt(1 - rho**2) * rng.normal(size=(n, d))
    x = 1.0 + news @ slopes + 0.2 * w[:, 1:] + noise
    y = 2.0 + x @ np.linspace(0.8, -0.4, d) + w @ [0.5, 0.2] + error
    columns = {"y": y, "wt": rng.uniform(0.3, 3.0, n), "firm": rng.integers(0, 19, n)}
    for letter, block in {"x": x, "z": z, "w": w}.items():
        columns |= {f"{letter}{j}": column for j, column in enumerate(block.T)}
    return pd.DataFrame(columns)


def stationary_point(A, f, rows, values):
    """The stationary point of w'A w + f'w subject to rows @ w = values."""
    rows = np.atleast_2d(rows)
    system = np.block([[2 * A, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    return solve(system, np.r_[-f, values])[: len(f)]


def search_faces(A, f, bounds):
    """The global minimum on sum w = 1, with bounds (0,) for w >= 0 or (-1, 1) for the box.

    A minimum is a stationary point of the face that holds it, so it is among those tried.
    """
    scale = np.abs(A).max()
    A, f = A / scale, f / scale
    best, lowest = None, np.inf
    for face in itertools.product([np.nan, *bounds], repeat=len(f)):
        free, w = np.isnan(face), np.nan_to_num(face)
        if not free.any():
            continue
        slope = (f + 2 * A @ w)[free]
        try:
            w[free] = stationary_point(A[free][:, free], slope, np.ones(free.sum()), 1 - w.sum())
        except LinAlgError:
            continue  # flat along some line, so its boundary does as well
        value = w @ A @ w + f @ w
        if w.min() >= bounds[0] - 1e-12 and w.max() <= 1 + 1e-12 and value < lowest:
            best, lowest = w, value
    return best


def leave_one_out_error(P, x):
    return np.mean(((x - P @ x) / (1 - np.diag(P))) ** 2)


@dataclass
class Criterion:
    """N S(w) = w'A w + f'w + constant."""

    A: np.ndarray
    f: np.ndarray
    constant: float
    N: int
    preliminary_size: int

    def __call__(self, w):
        return (w @ self.A @ w + self.f @ w + self.constant) / self.N

    @property
    def ridge(self):
        return max(0.0, -eigvalsh(self.A)[0])

    @property
    def convex(self):
        """Whether it is strictly convex along the directions that keep the sum of w."""
        steps = np.diff(np.eye(len(self.f)), axis=0)
        return bool(np.all(eigvalsh(steps @ self.A @ steps.T) > 0))


class Nested:
    """The models of a `linear.Problem` that use its first `sizes[g]` instruments."""

    def __init__(self, problem, sizes=None):
        self.problem = s = problem
        self.K = np.arange(s.g, s.k + 1) if sizes is None else np.asarray(sizes)
        self.G, self.N = len(self.K), s.n - s.l
        self.P = np.array([linear.projection(s.Zt[:, :size]) for size in self.K])

    @cached_property
    def liml_roots(self):
        D = np.column_stack([self.problem.yt, self.problem.Xt])
        return np.array([linear.smallest_root(D.T @ P @ D, D.T @ D) for P in self.P])

    def roots(self, family, c=1):
        l = self.liml_roots
        h = c * (1 - l) / (self.N - self.K)
        by_family = {"2sls": 0 * l, "liml": l, "fuller": (l - h) / (1 - h)}
        return (by_family | {"b2sls": self.K / self.N})[family]

    def criterion(self, family, simple=False, target=None, preliminary="mallows", c=1):
        s, N, K = self.problem, self.N, self.K
        X, y = s.Xt, s.yt
        target = np.eye(s.g)[0] if target is None else np.asarray(target, float)
        H = X.T @ self.P[-1] @ X / N
        v = solve(H, target)
        x = X @ v
        rss = np.array([x @ (x - P @ x) for P in self.P])
        if preliminary == "mallows":
            first = np.argmin(rss + 2 * K * rss[-1] / N)
        else:
            first = np.argmin([leave_one_out_error(s.PW + P, x) for P in self.P])
        P0 = self.P[first]
        F = P0 @ X - self.roots(START[family], c)[first] * X
        eps, u = y - X @ solve(F.T @ X, F.T @ y), X - P0 @ X
        se2, sue, sl2 = eps @ eps / N, u.T @ eps / N, (u @ v) @ (u @ v) / N
        sle = v @ sue
        if family == "2sls" and simple:
            a, B, delta = sle**2, 0, 0
        elif family == "2sls":
            cross = (sue @ inv(H) @ sue) * (target @ v)
            a, B, delta = sle**2, 2 * (se2 * sl2 + (s.g + 2) * sle**2 + cross), se2 * sl2 + sle**2
        else:
            a, B, delta = 0, 0, se2 * sl2 + (sle**2 if family == "b2sls" else -(sle**2))
        left = x @ self.P[-1] - x @ self.P
        A = a * np.outer(K, K) + (delta - se2 * sl2) * np.minimum.outer(K, K) + se2 * left @ left.T
        return Criterion(A, (2 * se2 * sl2 - B) * K, -se2 * sl2 * K[-1], N, K[first])

    def choose(self, S, name, nonconvex=None):
        """Return (w, ridge, fallback). `nonconvex` is None for a criterion it does not govern."""
        G, ones = self.G, np.ones(self.G)
        if name in ("DN", "KGMM", "all"):
            equal = np.tril(np.ones((G, G))) / np.arange(1, G + 1)[:, None]
            candidates = {"DN": np.eye(G), "KGMM": equal, "all": np.eye(G)[-1:]}[name]
            return min(candidates, key=S), 0.0, False
        ridge = S.ridge if nonconvex == "ridge" else 0.0
        fallback = nonconvex == "exact" and name in ("U", "C") and not S.convex
        A = S.A + ridge * np.eye(G)
        if fallback or name in ("P", "Ps"):
            return search_faces(A, S.f, (0,)), ridge, fallback
        if name == "C":
            return search_faces(A, S.f, (-1, 1)), ridge, False
        rows, values = ([ones, self.K], [1, 0]) if name == "B" else (ones, 1)
        return stationary_point(A, S.f, rows, values), ridge, False

    def fit(self, family, weights="P", nonconvex="ridge", *, c=1, **options):
        """A `linear.Fit`, whose `details` are named like the package's."""
        s, named = self.problem, isinstance(weights, str)
        simple = named and weights in ("Ps", "DN", "KGMM")
        S = self.criterion(family, simple, c=c, **options)
        if named:
            governed = family in ("liml", "fuller") or weights == "Ps"
            w, ridge, fallback = self.choose(S, weights, nonconvex if governed else None)
        else:
            w, ridge, fallback = np.asarray(weights, float), 0.0, False
        P, root = np.tensordot(w, self.P, 1), w @ self.roots(family, c)
        F = (s.PW + P) @ s.R - root * s.R
        details = {
            "weights": w,
            "sizes": self.K,
            "kw_plus": self.K @ np.maximum(w, 0),
            "kw_minus": self.K @ np.maximum(-w, 0),
            "root": root,
            "criterion": S(w),
            "scores": np.array([S(single) for single in np.eye(self.G)]),
            "ridge": ridge,
            "fallback": fallback,
            "preliminary_size": S.preliminary_size,
            "pseudo_r2": np.array([(x @ P @ x) ** 2 / (x @ P @ P @ x * (x @ x)) for x in s.Xt.T]),
        }
        return linear.Fit(s, "averaged", solve(F.T @ s.R, F.T @ s.y), F, F.T @ s.R, details)


def donald_newey(problem, sets, family, *, preliminary="union", criterion="cv", c=1):
    """Return the table and the fit on the best set. `sets` maps a label to instrument positions."""
    s, n, Y = problem, problem.n, problem.X[:, 0]

    def on(columns):
        return linear.Problem(s.y, s.X, s.Z[:, sorted(columns)], s.W)

    models = [on(columns) for columns in sets.values()]
    K = np.array([model.K for model in models])
    cv = np.array([np.mean((Y - linear.leave_one_out(model.S) @ Y) ** 2) for model in models])
    first = on(set().union(*sets.values())) if preliminary == "union" else models[cv.argmin()]
    eps, u = linear.fit(first, START[family], c=c).e, first.M @ Y
    se2, su2, sue = eps @ eps / n, u @ u / n, u @ eps / n
    mallows = np.array([Y @ model.M @ Y for model in models]) / n + 2 * su2 * K / n
    R = cv if criterion == "cv" else mallows
    if family == "2sls":
        score = sue**2 * K**2 / n + se2 * (R - su2 * K / n)
    else:
        score = se2 * R + (1 if family == "b2sls" else -1) * sue**2 * K / n
    table = pd.DataFrame({"size": K, "cv": cv, "score": score}, index=list(sets))
    return table, linear.fit(models[score.argmin()], SINGLE[family], c=c)


def with_first_stage_f(F, *, k, d=1, n=120):
    """Arrays (y, X, Z) whose Cragg-Donald statistic is exactly F, given an intercept.

    With two regressors, each has a strong first stage of its own; their difference is the weak one.
    """
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(n, k))
    Q = np.linalg.qr(np.column_stack([np.ones(n), Z, rng.normal(size=(n, d))]))[0]
    X = Q[:, 1 : 1 + d] * np.sqrt(k * np.array([F, 500.0])[:d]) + Q[:, -d:] * np.sqrt(n - 1 - k)
    if d == 2:
        X = X @ np.array([[1.0, -1.0], [1.0, 1.0]])
    return X.sum(axis=1) + Q[:, -1] * np.sqrt(n) + rng.normal(size=n), X, Z
