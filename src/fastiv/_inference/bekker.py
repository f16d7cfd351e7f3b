"""Many-instrument variances of LIML and Fuller under homoskedasticity."""

import numpy as np

from fastiv._algebra.storage.matrix import scale_rows, weighted_gram
from fastiv._equation.equation import Equation
from fastiv._equation.standard_form import StandardForm
from fastiv._equation.standard_rows import StandardRows
from fastiv._types import Array
from fastiv.kernels import kclass as kernels


def bekker(form: StandardForm, a: Array, kappa: float) -> Array:
    """The middle Sigma of Bekker's (1994) sandwich, for the bread H = R'R - kappa R'M R."""
    return kernels.bekker(form.explained, form.unexplained, a, kappa, form.df_resid, form.l)


def hansen_hausman_newey(equation: Equation, a: Array, kappa: float) -> Array:
    """Bekker's Sigma plus the terms for third and fourth moments of non-normal errors."""
    form = equation.form
    n, l, g = form.n, form.l, form.g
    t, s2, B = (form.k + form.rank_w) / n, a @ a / form.df_resid, kernels.purge(a)

    def sums(rows: StandardRows) -> tuple[Array, Array, Array, float]:
        e2, Vb, excess = rows.residuals(a) ** 2, rows.V @ B, rows.h - t
        roots = 1.0 if rows.copies is None else np.sqrt(rows.copies)
        tilt = np.append(rows.Qw.cross(excess * roots), (excess * roots) @ rows.fitted[:, :g])
        fourth = weighted_gram(Vb, scale_rows(e2, rows.shares) - s2)
        return tilt, (e2 / roots) @ Vb, fourth, rows.count(rows.h**2)

    tilt, third, fourth, h_squares = equation.total(sums)
    m = h_squares / n
    extra = np.zeros((l + g, l + g))
    extra[:, l:] = np.outer(tilt, third / n)
    extra = extra + extra.T
    extra[l:, l:] += (m - t**2) / (1 - 2 * t + m) * fourth
    return bekker(form, a, kappa) + kappa**2 * extra
