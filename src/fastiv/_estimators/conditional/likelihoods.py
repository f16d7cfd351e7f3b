"""The public conditional estimators, which differ in the distance that each window minimises."""

from dataclasses import dataclass

from fastiv._estimators.conditional.local import Conditional
from fastiv._estimators.moments.gel import check_gamma


@dataclass(frozen=True)
class CEL(Conditional, title="CEL"):
    r"""Conditional empirical likelihood, for a residual with mean zero given the instruments.

    The estimate minimises

    .. math::

        Q(\theta) = \sum_i \max_{\lambda_i} \sum_j w_{ij} \log(1 + \lambda_i e_j(\theta)).

    Here :math:`e_j` is the residual of row :math:`j` at the coefficients :math:`\theta`. The
    weights :math:`w_{ij}` of row :math:`i`'s window sum to one. They come from an Epanechnikov
    kernel in the continuous instruments and controls, within the cells that categorical and 0/1
    variables define.

    Use it with one or two continuous instruments when the form of the first stage is unknown. Every
    function of a control acts as an instrument too, so the controls must enter the model correctly.
    It is not robust to weak instruments, and takes no weights, clusters or HAC, which `DIN` allows.
    For large samples use `CEEL`.

    The covariances are ``curvature`` (the default), from the Hessian of :math:`Q`, and
    ``information``, which is too small when the windows are small but is the only one under
    ``thin="paper"``.

    Parameters
    ----------
    bandwidth : float, sequence of float or "cv", optional
        The half-width of a window, in the units of the continuous conditioning variables, or "cv"
        to cross-validate it. With :math:`d` such variables and :math:`N` rows, the default is
        :math:`2.34\, N^{-1/(4 + d)}` standard deviations.
    thin : {"adjust", "paper"}, default "adjust"
        How to keep :math:`Q` finite when a window's residuals share one sign. "adjust" adds to
        every window the residual :math:`-\sum_j w_{ij} e_j` with weight :math:`\sum_j w_{ij}^2`,
        which also keeps :math:`Q` smooth. "paper" charges 1000 for such a window.
    grid : sequence of float, optional
        Search only these values of the first coefficient.
    candidates : sequence, optional
        The bandwidths to cross-validate. The default is eight, from 0.54 to 2.04 times the default
        bandwidth.
    bounds : (float, float), optional
        Confine the coefficient of a model that has only one.
    discrete : sequence of str, optional
        Further conditioning variables to treat as cells.
    test : bool, optional
        Compute the specification test, ``j_stat``. The default is to do so when it is cheap.
    progress : bool, optional
        Show a progress bar. The default is to show one on long fits in a terminal or notebook.

    References
    ----------
    * Kitamura, Tripathi and Ahn (2004): the estimator.
    * Chen, Variyath and Abraham (2008): the adjustment, of which ours is a weighted variant.
    * Tripathi and Kitamura (2003): the specification test, of which ours is a variant.
    * Crudu and Sándor (2015): the cross-validation, and the tables that ``thin="paper"`` serves.

    Examples
    --------
    >>> import fastiv as iv
    >>> import numpy as np
    >>> design = iv.designs.CruduSandor(n=500)  # one continuous instrument; the truth is 0
    >>> model = design(np.random.default_rng(0))
    >>> result = model.fit(iv.CEL())
    >>> print(f"{result.params['x0']:.3f} ({result.std_errors['x0']:.3f})")
    0.138 (0.104)
    >>> round(result.details.bandwidth, 2)
    0.69
    """


@dataclass(frozen=True)
class CEEL(Conditional, title="CEEL"):
    r"""Conditional Euclidean empirical likelihood, a faster relative of CEL.

    The estimate minimises

    .. math::

        Q(\theta) = \sum_i \frac{m_i^2}{2\,(v_i - m_i^2)}, \qquad
        m_i = \sum_j w_{ij} e_j(\theta), \qquad v_i = \sum_j w_{ij} e_j(\theta)^2.

    Here :math:`e_j` is the residual of row :math:`j` at the coefficients :math:`\theta`, and
    :math:`w_{ij}` is its kernel weight in the window of row :math:`i`, as for `CEL`. By default
    each window also gets CEL's artificial residual; the formula holds exactly under
    ``thin="paper"``.

    Use it where you would use CEL, whose limits it shares. It needs no search within a window, and
    with one continuous conditioning variable its time and memory are nearly linear in the rows.

    The covariances are ``curvature`` (the default) and ``information``, as for CEL.

    Parameters
    ----------
    bandwidth : float, sequence of float or "cv", optional
        The half-width of a window. `CEL` describes this and the options below in full.
    thin : {"adjust", "paper"}, default "adjust"
        Whether each window gets the artificial residual.
    grid : sequence of float, optional
        Search only these values of the first coefficient.
    candidates : sequence, optional
        The bandwidths to cross-validate.
    bounds : (float, float), optional
        Confine the coefficient of a model that has only one.
    discrete : sequence of str, optional
        Further conditioning variables to treat as cells.
    test : bool, optional
        Compute the specification test.
    progress : bool, optional
        Show a progress bar.

    References
    ----------
    * Antoine, Bonnal and Renault (2007): the estimator.
    * Chen, Variyath and Abraham (2008): the adjustment, of which ours is a weighted variant.

    Examples
    --------
    >>> import fastiv as iv
    >>> import numpy as np
    >>> design = iv.designs.CruduSandor(n=2000)  # one continuous instrument; the truth is 0
    >>> model = design(np.random.default_rng(0))
    >>> result = model.fit(iv.CEEL())
    >>> print(f"{result.params['x0']:.3f} ({result.std_errors['x0']:.3f})")
    -0.050 (0.077)
    """

    @property
    def _gamma(self) -> float:
        return 1.0


@dataclass(frozen=True)
class _GammaFirst:
    """A base class that puts ``gamma`` first among the arguments of `LocalGEL`."""

    gamma: float


@dataclass(frozen=True)
class LocalGEL(Conditional, _GammaFirst, title="LocalGEL"):
    r"""Local generalised empirical likelihood, the family that holds CEL and CEEL.

    The estimate minimises

    .. math::

        Q(\theta) = \sum_i \min_p \sum_j w_{ij}
        \frac{(p_j / w_{ij})^{1 + \gamma} - 1}{\gamma\,(1 + \gamma)}
        \quad \text{subject to} \quad \sum_j p_j = 1, \quad \sum_j p_j e_j(\theta) = 0.

    Here :math:`e_j` is the residual of row :math:`j` at the coefficients :math:`\theta`, and
    :math:`w_{ij}` is its kernel weight in the window of row :math:`i`, as for `CEL`. By default
    each window also gets CEL's artificial residual.

    Use it to see how an estimate depends on the distance. It shares the limits of CEL, and only the
    indices -1 and 1 have fast searches.

    The covariances are ``curvature`` (the default) and ``information``, as for CEL.

    Parameters
    ----------
    gamma : float
        The Cressie-Read index :math:`\gamma`, which must be at most 0, or 1. The limit at -1 is
        `CEL`, that at 0 is exponential tilting, and 1 is `CEEL`.
    bandwidth : float, sequence of float or "cv", optional
        The half-width of a window. `CEL` describes this and the options below in full.
    thin : {"adjust", "paper"}, default "adjust"
        Whether each window gets the artificial residual.
    grid : sequence of float, optional
        Search only these values of the first coefficient.
    candidates : sequence, optional
        The bandwidths to cross-validate.
    bounds : (float, float), optional
        Confine the coefficient of a model that has only one.
    discrete : sequence of str, optional
        Further conditioning variables to treat as cells.
    test : bool, optional
        Compute the specification test.
    progress : bool, optional
        Show a progress bar.

    References
    ----------
    * Smith (2007): the family.
    * Chen, Variyath and Abraham (2008): the adjustment, of which ours is a weighted variant.

    Examples
    --------
    >>> import fastiv as iv
    >>> import numpy as np
    >>> design = iv.designs.CruduSandor(n=100)  # one continuous instrument; the truth is 0
    >>> model = design(np.random.default_rng(0))
    >>> result = model.fit(iv.LocalGEL(gamma=0))
    >>> print(f"{result.params['x0']:.3f} ({result.std_errors['x0']:.3f})")
    -0.059 (0.283)
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        check_gamma(self.gamma)

    @property
    def _gamma(self) -> float:
        return float(self.gamma)
