"""2SLS, LIML, Fuller and HFUL with their default errors, in plain NumPy for a stack of samples.

This is the fastest that we can write without fastiv. It takes one regressor and an intercept, and
checks nothing.
"""

import numpy as np


def simulate(draw, reps, seed, stack):
    """The estimates and the standard errors, each with a row for each replication."""
    np.empty(2**21)  # glibc then keeps freed blocks, as it does for fastiv
    y, _, Z = draw(np.random.default_rng(0))
    data, found = np.ones((stack, Z.shape[1] + 3, len(y))), []
    for first in range(0, reps, stack):
        own = data[: reps - first]
        for r, columns in enumerate(own, first):
            y, x, Z = draw(np.random.default_rng([seed, r]))
            columns[1:-2], columns[-2], columns[-1] = Z.T, x, y
        found.append(_fit(own))
    return np.concatenate(found, axis=-1).swapaxes(1, 2)


def _form(a, matrix, b):
    return np.vecdot(a, (matrix @ b[..., None])[..., 0])


def _fit(data):
    """``data`` is [sample, column, row], and its columns are 1, Z, x and y."""
    count, K, n = len(data), data.shape[1] - 2, data.shape[2]
    S, Y = data[:, :K], data[:, K:] - data[:, K:].mean(axis=-1, keepdims=True)
    inverse = np.linalg.inv(np.linalg.cholesky(S @ S.mT))
    Q = inverse @ S
    C, YY = Y @ Q.mT, Y @ Y.mT
    PY, A = C @ Q, C @ C.mT
    whiten = np.linalg.inv(np.linalg.cholesky(YY))
    kappa = 1 / (1 - np.linalg.eigvalsh(whiten @ A @ whiten.mT)[:, 0])
    estimates, variances = [], []
    for k in (None, kappa, kappa - 1 / (n - K)):
        H = A if k is None else YY - k[:, None, None] * (YY - A)
        a = np.column_stack([-H[:, 0, 1] / H[:, 0, 0], np.ones(count)])
        if k is None:
            scores = PY[:, 0] * (a[:, None] @ Y)[:, 0]
            sigma = np.vecdot(scores, scores) * n / (n - 2)
        else:
            ee = _form(a, YY, a)
            b = [1, 0] - a * (np.vecdot(YY[:, 0], a) / ee)[:, None]
            sigma = ee / (n - 2) * (_form(b, A, b) + (k - 1) ** 2 * _form(b, YY - A, b))
        estimates.append(-a[:, 0])
        variances.append(sigma / H[:, 0, 0] ** 2)

    h = np.einsum("ski,ski->si", Q, Q)[:, None]
    U = np.concatenate([data[:, :1], Y], axis=1)
    JU = np.concatenate([data[:, :1], PY], axis=1) - h * U
    UJU, UU = JU @ U.mT, U @ U.mT
    whiten = np.linalg.inv(np.linalg.cholesky(UU))
    root = np.linalg.eigvalsh(whiten @ UJU @ whiten.mT)[:, 0]
    H = UJU - ((root - (1 - root) / n) / (1 - (1 - root) / n))[:, None, None] * UU
    bread = np.linalg.inv(H[:, :2, :2])
    a = np.column_stack([-(bread @ H[:, :2, 2:])[..., 0], np.ones(count)])
    c = np.column_stack([bread[:, 1], np.zeros(count)])
    mix = (c - a * (_form(c, UU, a) / _form(a, UU, a))[:, None])[:, None]
    e = a[:, None] @ U
    own, scores = (mix @ JU * e)[:, 0], mix @ U * e
    T, diagonal = ((Q * scores) @ Q.mT).reshape(count, -1), (h * scores)[:, 0]
    many = np.vecdot(own, own) + np.vecdot(T, T) - np.vecdot(diagonal, diagonal)
    return np.array([[*estimates, -a[:, 1]], np.sqrt([*variances, many])])
