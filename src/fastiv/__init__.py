"""Instrumental-variable and moment estimation with many or weak instruments.

The names in ``__all__`` are the public interface. Everything else is private.
"""

from fastiv import designs, plots
from fastiv._errors import (
    CollinearityWarning,
    ConvergenceWarning,
    DependenceWarning,
    DroppedRowsWarning,
    FailedFitWarning,
    FastivWarning,
    IdentificationError,
    InputError,
    InputWarning,
    InterruptedWarning,
    ManyControlsWarning,
    SolverError,
    StorageWarning,
    ThinWindowWarning,
    TooLargeError,
    UnusedOptionWarning,
    VarianceWarning,
    WeakInstrumentsWarning,
)
from fastiv._estimators.averaging.averaged import Averaged
from fastiv._estimators.averaging.details import AveragingDetails
from fastiv._estimators.averaging.fixed_weights import KernelWeights, ShrinkageWeights
from fastiv._estimators.averaging.selection import DonaldNewey, SelectionDetails
from fastiv._estimators.base import Estimator
from fastiv._estimators.conditional.details import ConditionalDetails
from fastiv._estimators.conditional.likelihoods import CEEL, CEL, LocalGEL
from fastiv._estimators.conditional.spline import DIN
from fastiv._estimators.jackknife.deleted_diagonal import HFUL, HLIM, JIVE2
from fastiv._estimators.jackknife.details import JackknifeDetails
from fastiv._estimators.jackknife.leave_one_out import JIVE1, UJIVE, UJIVE2013
from fastiv._estimators.kclass import LIML, MBTSLS, OLS, TSLS, Fuller, KClass, KClassDetails, Nagar
from fastiv._estimators.moments.gel import CUE, EL, ET, GEL
from fastiv._estimators.moments.gmm import GMM
from fastiv._estimators.moments.regularised import RCUE, RCUE2, RGEL
from fastiv._estimators.moments.solution import MomentDetails
from fastiv._inference.hypothesis import TestResult
from fastiv._inference.sets import ConfidenceSet
from fastiv._model import Model
from fastiv._moment_model import MomentModel
from fastiv._precompile import precompile
from fastiv._report.comparison import Comparison
from fastiv._report.first_stage import FirstStage
from fastiv._report.result import Result
from fastiv._report.summary import Summary
from fastiv._sample.hac import HAC
from fastiv._simulation.engine import simulate
from fastiv._simulation.study import Studies, Study
from fastiv._table import table

__version__ = "0.1.0"

__all__ = [
    "CEEL",
    "CEL",
    "CUE",
    "DIN",
    "EL",
    "ET",
    "GEL",
    "GMM",
    "HAC",
    "HFUL",
    "HLIM",
    "JIVE1",
    "JIVE2",
    "LIML",
    "MBTSLS",
    "OLS",
    "RCUE",
    "RCUE2",
    "RGEL",
    "TSLS",
    "UJIVE",
    "UJIVE2013",
    "Averaged",
    "AveragingDetails",
    "CollinearityWarning",
    "Comparison",
    "ConditionalDetails",
    "ConfidenceSet",
    "ConvergenceWarning",
    "DependenceWarning",
    "DonaldNewey",
    "DroppedRowsWarning",
    "Estimator",
    "FailedFitWarning",
    "FastivWarning",
    "FirstStage",
    "Fuller",
    "IdentificationError",
    "InputError",
    "InputWarning",
    "InterruptedWarning",
    "JackknifeDetails",
    "KClass",
    "KClassDetails",
    "KernelWeights",
    "LocalGEL",
    "ManyControlsWarning",
    "Model",
    "MomentDetails",
    "MomentModel",
    "Nagar",
    "Result",
    "SelectionDetails",
    "ShrinkageWeights",
    "SolverError",
    "StorageWarning",
    "Studies",
    "Study",
    "Summary",
    "TestResult",
    "ThinWindowWarning",
    "TooLargeError",
    "UnusedOptionWarning",
    "VarianceWarning",
    "WeakInstrumentsWarning",
    "designs",
    "plots",
    "precompile",
    "simulate",
    "table",
]
