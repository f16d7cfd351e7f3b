"""The first coefficient and its variance, for a batch of samples at once.

A simulation wants no more of a fit. The small algebra is that of a single fit. The sums over rows
are simpler here, since one coefficient has one column of scores. Figures that are not finite mean
that the sample must be fitted by itself, which gives the answer or the reason.
"""

from collections.abc import Callable

from fastiv._algebra.batch import Batch
from fastiv._data.dependence import Dependence
from fastiv._errors import InputError
from fastiv._estimators.base import Estimator
from fastiv._estimators.batched import closed_form, moments
from fastiv._estimators.closed_form import ClosedForm
from fastiv._types import Array

BatchFit = Callable[[Batch], tuple[Array, ...]]  # estimates, variances, and perhaps KW+ and KW-


def batch_fit(estimator: Estimator, cov: str | None, dependence: Dependence) -> BatchFit | None:
    """The function that fits a batch with such rows, if this estimator and covariance have one."""
    try:
        if isinstance(estimator, ClosedForm):
            return closed_form.batch_fit(estimator, cov, dependence)
        return moments.batch_fit(estimator, cov, dependence)
    except InputError:  # a single fit gives the same reason
        return None
