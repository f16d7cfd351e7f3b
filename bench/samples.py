"""Generated data for the benchmarks."""

import numpy as np


def dense_sample(rows, instruments, controls, seed=0, strength=0.5):
    """y, X, Z and controls with non-zero means. The coefficient of X is 1."""
    rng = np.random.default_rng(seed)
    Z, W = rng.normal(1, 1, (rows, instruments)), rng.normal(2, 1, (rows, controls))
    v, e = rng.normal(size=(2, rows))
    x = strength * Z.sum(axis=1) / np.sqrt(instruments) + 0.1 * W.sum(axis=1) + v
    return x + 0.1 * W.sum(axis=1) + 0.5 * v + e, x[:, None], Z, W
