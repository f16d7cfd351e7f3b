"""The record of a jackknife fit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class JackknifeDetails:
    """What a jackknife fit found.

    Attributes
    ----------
    partial : bool
        Whether the controls were partialled out first.
    alpha : float
        The multiple of the regressors taken from the instruments by HLIM and HFUL; otherwise 0.
    leave_out : {"row", "cluster"}
    clusters : int or None
        How many there are, if clusters were left out.
    instruments_lost : int
        The rank of the instruments that are nested in single clusters, and so became controls.
    shift : float or None
        With clusters left out, how much the controls that cross them matter. Above 0.1 only UJIVE
        stays centred.
    """

    partial: bool
    alpha: float = 0.0
    leave_out: str = "row"
    clusters: int | None = None
    instruments_lost: int = 0
    shift: float | None = None
