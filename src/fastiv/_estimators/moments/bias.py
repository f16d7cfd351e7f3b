"""The bias of order 1 / n of GMM, the CUE and the empirical likelihoods."""

import numpy as np

from fastiv._algebra import linalg
from fastiv._algebra.storage.columns import row_products
from fastiv._errors import InputError
from fastiv._estimators.moments.base import MomentEstimator
from fastiv._estimators.moments.conditions import Moments
from fastiv._estimators.moments.rows import MomentRows
from fastiv._estimators.moments.solution import AT_INFINITY
from fastiv._types import Array


def higher_order_bias(estimator: MomentEstimator, moments: Moments, a: Array) -> dict[str, Array]:
    """The bias of order 1 / n and its terms, from Newey and Smith (2004), in the user's units."""
    moments, weights = estimator._instrumented(moments), estimator._bias_weights()
    if weights is None:
        raise InputError(f"The bias is known for efficient GMM, CUE and GEL, not for {estimator}.")
    if moments.dependence.kind != "robust":
        raise InputError("The bias formulas need independent rows, without clusters or hac.")
    if not abs(a[-1]) >= AT_INFINITY:
        raise InputError("The bias needs a finite estimate.")

    # These are derivatives in a[:-1] = -theta, which is what `to_user` maps.
    G, omega_inverse = moments.jacobian(a)[:, :-1], linalg.inverse(moments.covariance(a, False))
    sigma = linalg.inverse(G.T @ omega_inverse @ G)
    H = sigma @ G.T @ omega_inverse
    P = omega_inverse - omega_inverse @ G @ H

    def sums(rows: MomentRows) -> tuple[Array, ...]:
        padded = np.vstack([H, np.zeros(moments.M)])
        return *rows.bias_sums(P, padded), rows.g.cross(row_products(rows.g, P, rows.g))

    GPg, GHg, ggPg = moments.at(a).total(sums)
    bend = moments.total_curvature(a, sigma) / 2
    terms = {"jacobian": -sigma @ GPg[:-1], "weighting": H @ ggPg, "intrinsic": H @ (GHg - bend)}
    terms["bias"] = (
        terms["intrinsic"] + weights[0] * terms["jacobian"] + weights[1] * terms["weighting"]
    )
    return {name: moments.to_user[:, :-1] @ term for name, term in terms.items()}
