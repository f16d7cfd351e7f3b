"""The CUE's objective and its search, for a batch of B linear samples, in `lanes`.

The terms are those of `fastiv.kernels.cue`, and the shapes those of `fastiv.kernels.batch`. There
are M moments, and a direction a has d entries. Only Omega = sum a_i a_j T_ij is needed, so T_ij is
the symmetric part of S[i, j]. The lower triangles of those with j <= i stand below each other.
"""

import numpy as np

from fastiv._types import Array, Indices, Mask
from fastiv.kernels.compile import batch_kernel, portable
from fastiv.kernels.cue import SINGULAR
from fastiv.kernels.lane_algebra import (
    add_gram,
    back_substitute,
    copy,
    dot,
    eliminate,
    fill,
    invert_factor,
)
from fastiv.kernels.lanes import (
    WIDTH,
    Lanes,
    Matrix,
    any_lane,
    corner,
    full,
    gathered,
    packed,
    sqrt,
    where,
)
from fastiv.kernels.search import LONGEST_STEP


@batch_kernel
def cluster_totals(bases: Array, U: Array, means: Array, clusters: Indices, out: Array) -> None:
    """Each cluster's totals of u_i q_r less their means.

    Parameters
    ----------
    bases, U : [G, n, M], (B, d, n)
        The instruments; and the regressors and the outcome, transposed.
    means, clusters : (B, d, M), (B, n)
    out : [G, d, clusters, M]
        Zeros, to which the totals are added.
    """
    for s in range(len(out) * WIDTH):
        own, g, lane = min(s, len(U) - 1), s // WIDTH, s % WIDTH
        Q, totals = bases[g % len(bases)], out[g]
        for t in range(U.shape[2]):
            for i in range(U.shape[1]):
                u, c = U[own, i, t], clusters[own, t]
                for r in range(Q.shape[1]):
                    totals[i, c, r, lane] += u * Q[t, r, lane] - means[own, i, r]


@batch_kernel
def blocks(columns: Array, U: Array, is_level: bool, out: Array, room: tuple[Array, Array]) -> None:
    """Each sample's T_ij: the symmetric part of A_i' D(u_i u_j) A_j.

    Parameters
    ----------
    columns : [G, 1 or d, rows, M]
        The A_i. They are all Q for independent rows, or else the `cluster_totals`.
    U : (B, d, rows)
        The u_i, which are ones beside totals.
    is_level : bool
        Whether the A_i are Q and u_0 is constant, which leaves T_00 nothing to sum.
    out : [G, pairs M, M]
        Overwritten with T.
    room : [1, rows], [rows, 4]
    """
    count, rows, M = columns.shape[1], columns.shape[2], columns.shape[3]
    w, panel = packed(room[0]), packed(room[1])
    for g in range(len(out)):
        u, own = gathered(U, g), columns[g % len(columns)]
        for i in range(U.shape[1]):
            for j in range(i + 1):
                T = _block(packed(out[g]), i, j, M)
                A, B = packed(own[i % count]), packed(own[j % count])
                is_symmetric = i % count == j % count
                for t in range(rows):
                    w[0, t] = u[i, t] * u[j, t] * (1.0 if is_symmetric else 0.5)
                fill(T, 0.0, M, M)
                if is_level and i == 0:
                    for r in range(M):
                        T[r, r] = w[0, 0]
                    continue
                add_gram(T, A, B, w, rows, M, panel)
                if not is_symmetric:
                    add_gram(T, B, A, w, rows, M, panel)


@portable
def _block(T: Matrix, i: int, j: int, M: int) -> Matrix:
    return corner(T, (i * (i + 1) // 2 + j) * M, 0)


@portable
def _form_omega(omega: Matrix, T: Matrix, a: Matrix, d: int, M: int) -> None:
    """Add up the blocks, three at a time so that Omega is seldom stored. ``a`` has room below."""
    weights, count = corner(a, 1, 0).T, 0
    for i in range(d):
        for j in range(i + 1):
            weights[0, count], count = a[0, i] * a[0, j] * (2.0 - (i == j)), count + 1
    weights[0, count] = weights[0, count + 1] = 0.0
    for q in range(0, count, 3):
        u, v, w = weights[0, q], weights[0, q + 1], weights[0, q + 2]
        A, B = corner(T, q * M, 0), corner(T, min(q + 1, count - 1) * M, 0)
        C = corner(T, min(q + 2, count - 1) * M, 0)
        for r in range(M):
            for c in range(r + 1):
                part = u * A[r, c] + v * B[r, c] + w * C[r, c]
                omega[r, c] = omega[r, c] + part if q else part


@portable
def _factor(F: Matrix, floors: Matrix, rows: int, size: int) -> Mask:
    """Factorise F and eliminate the rows below it. Returns the lanes where it is not singular."""
    for j in range(size):
        floors[0, j] = SINGULAR * abs(F[j, j])
    eliminate(F, F, rows, size, True)
    is_regular = full(0.0) < 1.0
    for j in range(size):
        is_regular = is_regular & (F[j, j] * F[j, j] > floors[0, j])
    return is_regular


@portable
def _evaluate(
    T: Matrix, m: Matrix, a: Matrix, d: int, M: int, wanted: int, H: Matrix, F: Matrix
) -> Lanes:
    """The objective at a, or infinity, with its derivatives in the first ``wanted`` entries.

    H gets half the Hessian, and in row ``wanted`` half the gradient. F is (M + d + 2, M) of room.
    """
    lam, spare, E = corner(F, M, 0), corner(F, M + 1, 0), corner(F, M + 2, 0)
    _form_omega(F, T, a, d, M)
    for r in range(M):
        lam[0, r] = dot(a, 0, m.T, r, d)
    is_regular = _factor(F, spare, M + 1, M)
    value = where(is_regular, dot(lam, 0, lam, 0, M), np.inf)
    back_substitute(F, lam, M)

    copy(E, m, wanted, M)
    for i in range(d):
        for j in range(min(i + 1, wanted)):
            own = _block(T, i, j, M)
            for r in range(M):  # T_ij lam, from one triangle
                weight, total = lam[0, r], own[r, r] * lam[0, r]
                for c in range(r):
                    total += own[r, c] * lam[0, c]
                    spare[0, c] += own[r, c] * weight
                spare[0, r] = total
            for r in range(M):
                E[j, r] -= 2 * a[0, i] * spare[0, r]
            if i < wanted:
                H[i, j] = -dot(lam, 0, spare, 0, M)
                for r in range(M * (i != j)):
                    E[i, r] -= 2 * a[0, j] * spare[0, r]
    for i in range(wanted):
        H[wanted, i] = (dot(m, i, lam, 0, M) + dot(E, i, lam, 0, M)) / 2
    eliminate(F, E, wanted, M, False)
    for i in range(wanted):
        for j in range(i + 1):
            H[i, j] += dot(E, i, E, j, M)
    return value


@portable
def _descent(H: Matrix, size: int, longest: float, is_active: Mask, F: Matrix) -> Lanes:
    """The step of `search.descent`, in row ``size`` of F. Returns the fall that it predicts."""
    step, scale, shift = corner(F, size, 0), full(1e-300), full(0.0)
    for j in range(size):
        scale += abs(H[j, j]) / size + abs(H[size, j])
    while True:
        copy(F, H, size + 1, size)
        for j in range(size):
            F[j, j] += shift
        is_short = is_active & ~_factor(F, corner(F, size + 1, 0), size + 1, size)
        is_short = is_short & (shift < 1e6 * scale)
        if not any_lane(is_short):
            break
        shift = where(is_short, where(shift > 0.0, 4 * shift, 1e-5 * scale), shift)
    fall = dot(step, 0, step, 0, size)
    back_substitute(F, step, size)
    cut = longest / sqrt(dot(step, 0, step, 0, size))
    for j in range(size):
        step[0, j] *= -where(cut < 1.0, cut, 1.0)
    return where(shift > 0.0, np.inf, fall)


@portable
def _to_tangent(H: Matrix, a: Matrix, d: int) -> None:
    """Project the Hessian on the plane that touches the sphere, as `search.sphere_step` does."""
    scale = full(0.0)
    for i in range(d):
        scale += abs(H[i, i])
    for i in range(d):
        for j in range(i + 1):
            H[i, j] += a[0, i] * H[d, j] + H[d, i] * a[0, j] + scale * a[0, i] * a[0, j]


@batch_kernel
def descend(
    blocks: Array, m: Array, points: Array, free: int, is_warm: bool, out: Array, room: Array
) -> None:
    """Take Newton steps with halving from each of some points. Each lane stops by itself.

    With all d entries ``free`` it polishes on the sphere, like `minimum.polish`. With fewer it
    roughly profiles the first ones out, like `cue.scan`.

    Parameters
    ----------
    blocks, m : [G, pairs M, M], (B, d, M)
        T, and the totals of the products u_i q_r.
    points : (B, count, d)
        The starts, which are overwritten with the ends. One with NaN is skipped.
    is_warm : bool
        Whether a point starts from the solution of the one before.
    out : (B, count, 2)
        Overwritten with the least value, and the fall that the last step predicted.
    room : [5, 2 M + pairs + 4, M + 1]
    """
    d, M = m.shape[1], m.shape[2]
    F, H, small, totals, a = (
        packed(room[0]),
        packed(room[1]),
        packed(room[2]),
        packed(room[3]),
        packed(room[4]),
    )
    base, step, is_on_sphere = corner(small, d + 2, 0), corner(small, d + 3, 0), free == d
    enough, most, longest = (1e-10, 200, 1.0) if is_on_sphere else (0.1, 12, 0.5)
    for g in range(len(blocks)):
        T, own, found, least = (
            packed(blocks[g]),
            gathered(points, g),
            gathered(out, g),
            full(np.inf),
        )
        copy(totals, gathered(m, g), d, M)
        for p in range(points.shape[1]):
            for j in range(d):
                follows = (least < np.inf) & (full(1.0 * (is_warm and j < free)) > 0.0)
                a[0, j] = base[0, j] = where(follows, a[0, j], own[p, j])
                step[0, j] = 0.0
            is_active, least, fall = abs(a[0, 0]) < np.inf, full(np.inf), full(np.inf)
            for _ in range(most):
                if not any_lane(is_active):
                    break
                value = _evaluate(T, totals, a, d, M, free, H, F)
                # Near the minimum the fall is lost in rounding, and a full step is safe.
                is_lower = is_active & (value < least + where(fall < 1e-7, 1e-6, 0.0))
                least = where(is_lower, value, least)
                if is_on_sphere:
                    _to_tangent(H, a, d)
                predicted = _descent(H, free, longest * LONGEST_STEP, is_lower, small)
                fall, is_active = where(is_lower, predicted, fall), is_active & (least < np.inf)
                for j in range(free):
                    base[0, j] = where(is_lower, a[0, j], base[0, j])
                    step[0, j] = where(is_lower, small[free, j], step[0, j] / 2)
                    a[0, j] = where(is_active, base[0, j] + step[0, j], a[0, j])
                norm = where(is_active, sqrt(dot(a, 0, a, 0, d)), 1.0)
                for j in range(d * is_on_sphere):
                    a[0, j] /= norm
                is_active = is_active & ~(fall < enough)
            copy(corner(own, p, 0), a, 1, d)
            found[p, 0], found[p, 1] = least - where(fall < enough, fall, 0.0), fall


@batch_kernel
def examine(
    blocks: Array, m: Array, a: Array, wanted: int, out: tuple[Array, Array, Array], room: Array
) -> None:
    """Find Omega's inverse factor and half the objective's Hessian, at a direction for each sample.

    Parameters
    ----------
    blocks, m, a : [G, pairs M, M], (B, d, M), (B, 1, d)
    wanted : int
        The order of the Hessian: d, or 0 for none.
    out : (B, M, M), (B, wanted, wanted), (B, 1, 1)
        Overwritten with the upper triangular R that has R R' = inv(Omega), the lower triangle of
        the Hessian, and a bound on Omega's condition number.
    room : as for `descend`
    """
    d, M = m.shape[1], m.shape[2]
    F, H, totals, at = packed(room[0]), packed(room[1]), packed(room[2]), packed(room[3])
    for g in range(len(blocks)):
        T, inverse, trace, inverse_trace = packed(blocks[g]), corner(F, M, 0), full(0.0), full(0.0)
        copy(totals, gathered(m, g), d, M)
        copy(at, gathered(a, g), 1, d)
        if wanted:
            _evaluate(T, totals, at, d, M, wanted, H, F)
            copy(gathered(out[1], g), H, wanted, wanted)
        _form_omega(F, T, at, d, M)
        for r in range(M):
            trace += F[r, r]
        invert_factor(F, M)
        for r in range(M):
            inverse_trace += dot(inverse, r, inverse, r, M)
        copy(gathered(out[0], g), inverse, M, M)
        gathered(out[2], g)[0, 0] = trace * inverse_trace
