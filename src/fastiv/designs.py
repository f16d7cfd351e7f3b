"""Monte Carlo designs for `fastiv.simulate`.

A design is a frozen value that draws a model from a NumPy generator. Its ``truth`` is the first
coefficient.
"""

from fastiv._simulation.calibrated import Calibrated
from fastiv._simulation.design import Design, grid
from fastiv._simulation.fixed import Fixed
from fastiv._simulation.judges import ClusteredJudges
from fastiv._simulation.published import (
    HNWCS,
    CruduSandor,
    HMLNClustered,
    HMLNLinear,
    HMLNNonlinear,
    KuersteinerOkui,
)

__all__ = [
    "HNWCS",
    "Calibrated",
    "ClusteredJudges",
    "CruduSandor",
    "Design",
    "Fixed",
    "HMLNClustered",
    "HMLNLinear",
    "HMLNNonlinear",
    "KuersteinerOkui",
    "grid",
]
