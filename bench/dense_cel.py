"""The job of Crudu and Sandor (2015) in NumPy with dense weights: the baseline for CEL and CEEL.

One regressor, no intercept, one conditioning variable and no adjustment of thin windows. Every
grid point is evaluated at every bandwidth. Within those terms it is written for speed.
"""

import numpy as np

ONE_SIGNED = 1000.0
# Elements in one working array, so that the few alive at once stay in the second-level cache.
CACHE = 40_000


def paper_job(y, x, z, gamma, bandwidths, grid):
    """Search the grid at each bandwidth, and return the cross-validated (estimate, bandwidth)."""
    y, x, z, grid = (np.asarray(a, dtype=float) for a in (y, x, z, grid))
    objective = {-1: cel_objective, 1: ceel_objective}[gamma]
    squares = (z[:, None] - z) ** 2
    fits = []
    for bandwidth in bandwidths:
        kernel = np.maximum(1 - squares / bandwidth**2, 0)
        kept = np.count_nonzero(kernel, axis=1) > 1
        rows = kernel[kept]
        estimate = grid[objective(y, x, rows / rows.sum(1, keepdims=True), grid).argmin()]
        np.fill_diagonal(kernel, 0)
        score = cross_validation(y - estimate * x, x, kernel[kept], kept)
        fits.append((score, float(estimate), float(bandwidth)))
    return min(fits, key=lambda fit: fit[0])[1:]


def cross_validation(g, x, others, kept):
    total = others.sum(1)
    D, v = -(others @ x) / total, others @ g**2 / total
    R = D * (g[kept] ** 2 / v - 1) - x[kept] - D
    return v @ R**2 / np.mean(x**2)


def ceel_objective(y, x, W, grid):
    """Local means are linear in beta and local variances quadratic, so each is one product."""
    my, mx, yy, xy, xx = np.stack([y, x, y * y, x * y, x * x]) @ W.T
    mean = np.stack([my, -mx])
    variance = 2 * np.stack([yy - my * my, -2 * (xy - mx * my), xx - mx * mx])
    powers = np.vander(grid, 3, increasing=True)
    Q = np.empty(len(grid))
    batch = max(CACHE // len(W), 1)
    for first in range(0, len(grid), batch):
        part = powers[first : first + batch]
        m, v = part[:, :2] @ mean, part @ variance
        with np.errstate(divide="ignore"):
            # Rounding can make a zero variance negative, which would win the search.
            np.divide(m, np.abs(v, out=v), out=v)
        Q[first : first + batch] = np.vecdot(m, v)
    return Q


def cel_objective(y, x, W, grid):
    """Solve one window for a batch of grid points at a time, so every sum is a BLAS product.

    Batches interleave: each point starts from the multipliers of its neighbours on the grid.
    """
    Q = np.zeros(len(grid))
    batches = -(-len(grid) * np.count_nonzero(W) // (len(W) * CACHE))
    last = before = np.full((len(W), len(grid)), np.nan)
    # Infinite ends and reciprocals are harmless: they mark one-signed windows and zero residuals.
    with np.errstate(divide="ignore", invalid="ignore"):
        for first in range(batches):
            g = y[:, None] - x[:, None] * grid[first::batches]
            inverse, cold = 1 / g, (W @ g) / (W @ g**2)
            before, last = last[:, : g.shape[1]], (2 * last - before)[:, : g.shape[1]]
            for w, ratio, lam in zip(W, cold, last, strict=True):
                members = np.flatnonzero(w)
                w, G = w[members], g[members]
                top, bottom = G.max(0), G.min(0)
                solvable, lo, hi = (top > 0) & (bottom < 0), -1 / top, -1 / bottom
                start = np.where((lo < lam) & (lam < hi), lam, np.clip(ratio, 0.7 * lo, 0.7 * hi))
                lam[:] = multipliers(inverse[members], w, start, lo, hi, solvable)
                G *= lam
                G += 1
                Q[first::batches] += np.where(solvable, w @ np.log(G, out=G), ONE_SIGNED)
    return Q


def multipliers(inverse, w, lam, lo, hi, active):
    """Bracketed Newton steps for all columns at once. Converged columns are dropped."""
    found, columns = np.zeros(len(lam)), np.arange(len(lam))
    for _ in range(100):
        if not active.all():
            keep = np.flatnonzero(active)
            if not len(keep):
                break
            columns, inverse, lam, lo, hi = (
                a.take(keep, axis=-1) for a in (columns, inverse, lam, lo, hi)
            )
        r = inverse + lam
        f1 = w @ np.reciprocal(r, out=r)
        f2 = w @ np.square(r, out=r)
        found[columns] = lam
        active = f1 * f1 >= 1e-14 * f2
        lo, hi = np.where(f1 > 0, lam, lo), np.where(f1 > 0, hi, lam)
        lam = lam + f1 / f2
        lam = np.where((lo < lam) & (lam < hi), lam, (lo + hi) / 2)
    return found
