"""Newton steps for objectives that depend only on the direction of a.

Directions, gradients and steps have shape (d,), and Hessians (d, d). Gradients and Hessians are
those of half the objective.
"""

import numpy as np

from fastiv._types import Array
from fastiv.kernels.compile import small_kernel
from fastiv.kernels.linalg import skipping_cholesky

LONGEST_STEP = 0.5  # relative to |a|


@small_kernel
def forward_solve(upper: Array, right: Array) -> None:
    """Solve with the transpose of an upper triangular matrix, in place.

    Parameters
    ----------
    upper : (p, p)
        The matrix.
    right : (count, p)
        Each row r is overwritten with inv(upper') r.
    """
    for row in right:
        for j in range(len(upper)):
            row[j] /= upper[j, j]
            done, rest, column = row[j], row[j + 1 :], upper[j, j + 1 :]
            for b in range(len(rest)):
                rest[b] -= done * column[b]


@small_kernel
def back_solve(upper: Array, right: Array) -> Array:
    """The vector inv(upper) right, from an upper triangular (p, p) matrix and a (p,) vector."""
    out = np.empty(len(upper))
    for j in range(len(upper) - 1, -1, -1):
        total, known, row = right[j], out[j + 1 :], upper[j, j + 1 :]
        for b in range(len(known)):
            total -= row[b] * known[b]
        out[j] = total / upper[j, j]
    return out


@small_kernel
def descent(gradient: Array, hessian: Array, longest: float) -> tuple[Array, float]:
    """A Newton step downhill, no longer than ``longest``, and the fall that it predicts.

    The step is in the leading ``len(gradient)`` coordinates. Where the Hessian is not positive
    definite it is shifted until it is, and the predicted fall is infinite.
    """
    size = len(gradient)
    system, floors, shift, scale = hessian.copy(), np.empty(size), 0.0, 1e-300
    for j in range(size):
        floors[j] = 1e-13 * abs(hessian[j, j])
        scale += abs(hessian[j, j]) / size + abs(gradient[j])
    factor, skipped = skipping_cholesky(system, floors)
    while skipped and shift < 1e6 * scale:
        shift = max(4 * shift, 1e-5 * scale)
        for j in range(size):
            system[j, j] = hessian[j, j] + shift
        factor, skipped = skipping_cholesky(system, floors)
    half = gradient.copy().reshape(1, size)
    forward_solve(factor, half)
    step, fall, length = back_solve(factor, half[0]), 0.0, 0.0
    for j in range(size):
        fall += half[0, j] * half[0, j]
        length += step[j] * step[j]
    for j in range(size):
        step[j] *= -min(1.0, longest / np.sqrt(length)) if length > 0 else 0.0
    return step, fall if shift == 0 else np.inf


@small_kernel
def sphere_step(a: Array, gradient: Array, hessian: Array) -> tuple[Array, float]:
    """A `descent` step in the plane that touches the sphere at the unit vector a.

    An objective that ignores the length of a has a'gradient = 0 and hessian a = -gradient, which
    gives the projected Hessian. A multiple of a a' fills its null space.
    """
    tangent, scale = hessian.copy(), 0.0
    for i in range(len(a)):
        scale += abs(hessian[i, i])
    for i in range(len(a)):
        for j in range(len(a)):
            tangent[i, j] += a[i] * gradient[j] + gradient[i] * a[j] + scale * a[i] * a[j]
    return descent(gradient, tangent, LONGEST_STEP)


@small_kernel
def moved(a: Array, step: Array, length: float, is_on_sphere: bool) -> Array:
    """The point a + length step, which on the sphere is brought back to length one."""
    out, norm = np.empty(len(a)), 0.0
    for j in range(len(a)):
        out[j] = a[j] + length * step[j]
        norm += out[j] * out[j]
    for j in range(len(a) if is_on_sphere else 0):
        out[j] /= np.sqrt(norm)
    return out


@small_kernel
def is_in_bowl(a: Array, value: float, centre: Array, least: float, hessian: Array) -> bool:
    """Whether a is near a known minimum, and has the value that the Hessian there predicts.

    The minimum is at the unit vector ``centre``, and its value is ``least``.
    """
    cosine, rise = 0.0, 0.0
    for i in range(len(a)):
        cosine += a[i] * centre[i]
        for j in range(len(a)):
            rise += a[i] * hessian[i, j] * a[j]  # the Hessian ignores the part along the centre
    return abs(cosine) > 0.99 and abs(value - least - rise) <= 0.05 * abs(rise) + 1e-12
