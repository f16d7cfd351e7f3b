"""The record of a jackknife fit."""

from dataclasses import dataclass

from fastiv._estimators.base import Details


@dataclass(frozen=True)
class JackknifeDetails(Details):
    r"""The ``details`` of a result from a jackknife estimator, such as `HFUL` or `UJIVE`.

    Attributes
    ----------
    partial : bool
        Whether the controls were partialled out first.
    alpha : float
        The :math:`\alpha` in the definitions of `HLIM` and `HFUL`. It is 0 for the others.
    leave_out : {"row", "cluster"}
        What was left out of each row's first stage.
    clusters : int or None
        The number of clusters, if clusters were left out.
    instruments_lost : int
        The rank of the instruments that are nested in single clusters, and so became controls.
    shift : float or None
        With clusters left out, a measure of the bias from controls that cross them. Above 0.1 only
        `UJIVE` stays centred.
    """

    partial: bool
    alpha: float = 0.0
    leave_out: str = "row"
    clusters: int | None = None
    instruments_lost: int = 0
    shift: float | None = None
