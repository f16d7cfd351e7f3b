"""How strong the instruments are."""

from fastiv._algebra import small
from fastiv._algebra.factor import Factor


def cragg_donald(factor: Factor) -> float:
    """The first-stage F of the worst-identified combination of the endogenous regressors."""
    root = small.smallest_eigenvalue(factor.A[:-1, :-1])
    return root / max(1 - root, 1e-16) * factor.df_first_stage / factor.k
