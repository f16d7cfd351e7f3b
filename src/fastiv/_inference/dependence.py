"""The covariance of a sum of scores: robust, clustered, or allowing for autocorrelation."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from fastiv._algebra.matrix import bordered
from fastiv._algebra.rows import Columns, Rows
from fastiv._data.hac import lag_weights
from fastiv._problem import Problem
from fastiv._types import Array
from fastiv.kernels import hac

Scores = Callable[[Rows], Columns]

_CLUSTER_SIGNS = (1, 1, -1)  # two ways, less their intersection


def meat(problem: Problem, scores: Scores, kind: str) -> Array:
    """sum over i, j of w(i, j) s_i s_j', for the w of "robust", "cluster" or "hac"."""
    if kind == "robust":
        return problem.total(lambda rows: scores(rows).gram())
    if kind == "cluster":
        return _cluster_meat(problem, scores)
    assert problem.sample.hac is not None
    weights = lag_weights(problem.sample.hac, problem.factor.n)
    return problem.total(lambda rows: _hac_meat(scores(rows), weights))


def small_sample_factor(problem: Problem, kind: str, parameters: int) -> float:
    n = problem.factor.n
    if kind != "cluster":
        return n / (n - parameters)
    clusters = min(problem.sample.cluster_counts)
    return (n - 1) / (n - parameters) * clusters / (clusters - 1)


def smooth(values: Array, weights: Array) -> Array:
    """sum over s of weights[|t - s|] values_s, for every period t."""
    if len(weights) <= 150:
        flat = values.ravel()
        out = np.empty(values.shape)
        hac.smooth(flat, values.size // len(values), weights, out.ravel())
        return out
    from scipy import fft

    size = fft.next_fast_len(len(values) + len(weights), real=True)
    circle = np.zeros(size)
    circle[: len(weights)], circle[: -len(weights) : -1] = weights, weights[1:]
    spectrum = fft.rfft(values.T, size) * fft.rfft(circle).real
    return fft.irfft(spectrum, size).T[: len(values)]


def _hac_meat(scores: Columns, weights: Array) -> Array:
    units = np.eye(scores.width)
    step = max(2**22 // len(scores.dense), 1)  # a few dense columns at a time
    out = np.hstack(
        [
            scores.cross(smooth(scores.times(units[:, first : first + step]), weights))
            for first in range(0, scores.width, step)
        ]
    )
    return (out + out.T) / 2


def _cluster_meat(problem: Problem, scores: Scores) -> Array:
    def sums(rows: Rows) -> tuple[Any, ...]:
        own = scores(rows)
        totals = tuple((own.basis.raw_sums(g), g.sums(own.dense)) for g in rows.block.clusters)
        return totals, own.basis.transform, 1

    totals, transforms, blocks = problem.total(sums)
    transform = transforms / blocks  # the same in every block
    out: Any = 0.0
    for sign, (raw, dense) in zip(_CLUSTER_SIGNS, totals, strict=False):
        corner = raw.T @ raw
        corner = transform.T @ (corner.toarray() if sparse.issparse(corner) else corner) @ transform
        out = out + sign * bordered(corner, transform.T @ (raw.T @ dense), dense.T @ dense)
    return out
