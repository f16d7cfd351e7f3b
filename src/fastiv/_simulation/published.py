"""The designs of the published Monte Carlo tables. Everything is redrawn in each replication."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fastiv._errors import InputError, check_choice, check_count, check_flag, check_number
from fastiv._machine import require_memory
from fastiv._moment_model import MomentModel
from fastiv._read.from_arrays import Arrays
from fastiv._simulation.design import ArrayDesign, Design
from fastiv._types import Array


def _power_instruments(rng: np.random.Generator, z: Array, count: int) -> Array:
    """The first ``count`` of the instruments 1, z, z^2, z^3, z^4 and z times fair dummies."""
    columns = np.empty((count, len(z)))
    columns[0] = 1.0
    for power in range(1, min(count, 5)):
        np.multiply(columns[power - 1], z, out=columns[power])
    if count > 5:
        dummies = columns[5:]
        dummies[:] = _fair_bits(rng, dummies.size).reshape(dummies.shape)
        dummies *= z
    return columns.T


def _fair_bits(rng: np.random.Generator, count: int) -> NDArray[np.uint8]:
    """The draws of ``rng.integers(2, size=count, dtype=bool)``, unpacked a word at a time."""
    words = rng.integers(2**32, size=-(-count // 32), dtype=np.uint32).astype("<u4", copy=False)
    return np.unpackbits(words.view(np.uint8), count=count, bitorder="little")


def _heteroskedastic_share(r2: float, rho: float) -> float:
    """The share of the error's own variance that moves with z, given the R2 of e^2 on z^2."""
    check_number("r2", r2, least=0)
    _check_correlation("rho", rho)
    share = math.sqrt(r2 / (1 - 3 * r2)) / (1 - rho**2) if r2 < 1 / 3 else math.inf
    if share >= 1:
        raise InputError(f"r2={r2} is more heteroskedasticity than rho={rho} leaves room for.")
    return share


def _check_correlation(name: str, value: float) -> None:
    check_number(name, value)
    if not -1 < value < 1:
        raise InputError(f"{name} must lie between -1 and 1, not {value}.")


def _check_shared_part(name: str, value: float) -> None:
    check_number(name, value, least=0)
    if value >= 1:
        raise InputError(f"{name} must be less than 1, not {value}.")


def _check_rows(n: int, columns: int) -> None:
    check_count("n", n, int(columns) + 1)
    require_memory(int(n) * (int(columns) + 4), "A sample of this size", "Use a smaller n.")


def _check_sizes(n: int, moments: int, concentration: float) -> None:
    check_count("moments", moments, 2)
    _check_rows(n, moments)
    check_number("concentration", concentration, least=0)


def _draw(
    rng: np.random.Generator, n: int, pi: float, rho: float, share: float
) -> tuple[Array, ...]:
    """Draw z, x = pi z + v, and an error of variance one whose square depends on z^2."""
    z, v, moving, steady = rng.standard_normal((4, n))
    own = math.sqrt(share) * z * moving + math.sqrt(1 - share) * steady
    return z, pi * z + v, rho * v + math.sqrt(1 - rho**2) * own


@dataclass(frozen=True)
class HNWCS(ArrayDesign):
    r"""A design with many weak instruments and heteroskedastic errors.

    It is that of Hausman, Newey, Woutersen, Chao and Swanson (2012). The first stage is
    :math:`x = \sqrt{\mu^2 / n}\, z + v`, and the outcome :math:`y = e` is fitted with an intercept,
    so the truth is 0. The instruments are :math:`1, z, z^2, z^3, z^4` and :math:`z` times fair
    dummies.

    Parameters
    ----------
    concentration : float
        The concentration parameter :math:`\mu^2`.
    moments : int
        The number of instruments, counting the constant.
    r2 : float
        The :math:`R^2` of :math:`e^2` on :math:`z^2`. Zero is homoskedastic, and 0.2 is the paper's
        :math:`\phi = 1.38072`.
    rho : float
        The correlation of :math:`e` and :math:`v`.
    n : int
        The number of rows.

    Examples
    --------
    >>> import fastiv as iv
    >>> design = iv.designs.HNWCS(concentration=32, moments=30)
    >>> study = iv.simulate(design, ["2sls", "hful"], reps=200, seed=1)
    >>> study.summary()[["median_bias", "iqr"]].round(2).T
    estimator    2sls  hful
    median_bias  0.14  0.02
    iqr          0.26  0.53
    """

    concentration: float = 32
    moments: int = 30
    r2: float = 0.2
    rho: float = 0.3
    n: int = 800
    truth = 0.0

    def __post_init__(self) -> None:
        _check_sizes(self.n, self.moments, self.concentration)
        _ = self._share

    @cached_property
    def _share(self) -> float:
        return _heteroskedastic_share(self.r2, self.rho)

    def _arrays(self, rng: np.random.Generator) -> Arrays:
        z, x, e = _draw(rng, self.n, math.sqrt(self.concentration / self.n), self.rho, self._share)
        instruments = _power_instruments(rng, z, self.moments)[:, 1:]
        return Arrays(self.truth * x + e, x, instruments)


@dataclass(frozen=True)
class HMLNLinear(HNWCS):
    """The linear design of Hausman, Menzel, Lewis and Newey (2007).

    It is `HNWCS` with :math:`y = x + e`, so that the truth is 1. It takes the same arguments, and
    has other defaults.

    Examples
    --------
    >>> import fastiv as iv
    >>> design = iv.designs.HMLNLinear(concentration=8, moments=10)
    >>> study = iv.simulate(design, ["gmm", "cue", "rcue"], reps=200, seed=1)
    >>> study.summary()[["median_bias", "nine_decile_range"]].round(2).T
    estimator           gmm   cue  rcue
    median_bias        0.12 -0.04 -0.01
    nine_decile_range  0.84  3.37  1.91
    """

    concentration: float = 8
    moments: int = 10
    r2: float = 0.0
    n: int = 400
    truth = 1.0


@dataclass(frozen=True)
class HMLNClustered(ArrayDesign):
    r"""The clustered design of Hausman, Menzel, Lewis and Newey (2007).

    The first stage is :math:`x = \sqrt{\mu^2 / n}\, z + v`, and :math:`y = x + e` is fitted with an
    intercept. The instruments are normal, and only the first, :math:`z`, matters. The error
    :math:`e` is ``rho`` times :math:`v` plus independent noise, so its correlation within a cluster
    is ``rho**2 * v_correlation``. The instruments and both errors have variance one.

    Parameters
    ----------
    concentration : float
        The concentration parameter :math:`\mu^2`.
    moments : int
        The number of instruments, counting the constant.
    clusters : int
        The number of clusters, which are of equal size.
    z_clustered : bool
        Whether the instruments are correlated within a cluster.
    n : int
        The number of rows.
    rho : float
        The correlation of :math:`e` and :math:`v`.
    v_correlation : float
        The correlation of :math:`v` between two rows of a cluster, at least 0 and less than 1.
    z_correlation : float
        The same for each instrument, if ``z_clustered``. The default reproduces the paper's
        tables; the smaller loading in its text does not.

    Examples
    --------
    >>> import fastiv as iv
    >>> design = iv.designs.HMLNClustered(concentration=32, rho=0.6, v_correlation=0.5)
    >>> study = iv.simulate(design, ["gmm", "rcue"], reps=200, seed=1)
    >>> study.summary()[["median_bias", "iqr"]].round(2).T
    estimator     gmm  rcue
    median_bias  0.26  0.10
    iqr          0.19  0.31
    """

    concentration: float = 8
    moments: int = 10
    clusters: int = 50
    z_clustered: bool = True
    n: int = 400
    rho: float = 0.3
    v_correlation: float = 0.25
    z_correlation: float = 0.5
    truth = 1.0

    def __post_init__(self) -> None:
        _check_sizes(self.n, self.moments, self.concentration)
        check_count("clusters", self.clusters, 2)
        check_flag("z_clustered", self.z_clustered)
        _check_correlation("rho", self.rho)
        _check_shared_part("v_correlation", self.v_correlation)
        _check_shared_part("z_correlation", self.z_correlation)
        if self.n % self.clusters:
            raise InputError(f"{self.n} rows do not make {self.clusters} equal clusters.")

    def _arrays(self, rng: np.random.Generator) -> Arrays:
        cluster = np.arange(self.clusters).repeat(self.n // self.clusters)
        Z = rng.standard_normal((self.n, self.moments - 1))
        if self.z_clustered:
            odds = self.z_correlation / (1 - self.z_correlation)
            shared = math.sqrt(odds) * rng.standard_normal((self.clusters, self.moments - 1))
            Z += shared.take(cluster, axis=0)
            Z *= math.sqrt(1 - self.z_correlation)
        own, noise = rng.standard_normal((2, self.n))
        shared = math.sqrt(self.v_correlation) * rng.standard_normal(self.clusters)
        v = shared[cluster] + math.sqrt(1 - self.v_correlation) * own
        x = math.sqrt(self.concentration / self.n) * Z[:, 0] + v
        y = x + self.rho * v + math.sqrt(1 - self.rho**2) * noise
        return Arrays(y, x, Z, clusters=cluster)


@dataclass(frozen=True)
class HMLNNonlinear(Design):
    r"""A stand-in for the nonlinear design of Hausman, Menzel, Lewis and Newey (2007).

    The outcome :math:`y = \exp(0.5 x) + e` is fitted as :math:`\exp(b x)` plus an intercept, with
    `HMLNLinear`'s first stage and instruments. The paper does not give its slope or instruments,
    so this design does not reproduce its tables.

    Parameters
    ----------
    concentration : float
        The concentration parameter of the first stage.
    moments : int
        The number of instruments, counting the constant.
    n : int
        The number of rows.

    Examples
    --------
    >>> import numpy as np
    >>> import fastiv as iv
    >>> model = iv.designs.HMLNNonlinear(concentration=100)(np.random.default_rng(1))
    >>> model.fit("gmm").params.round(2).to_dict()
    {'slope': 0.48, 'Intercept': 0.02}
    """

    concentration: float = 25
    moments: int = 5
    n: int = 400
    truth = 0.5

    def __post_init__(self) -> None:
        _check_sizes(self.n, self.moments, self.concentration)

    def __call__(self, rng: np.random.Generator) -> MomentModel:
        z, x, e = _draw(rng, self.n, math.sqrt(self.concentration / self.n), 0.4, 0.0)
        y = np.exp(self.truth * x) + e
        return MomentModel.from_residual(
            lambda b: y - np.exp(b[0] * x) - b[1],
            _power_instruments(rng, z, self.moments),
            {"slope": self.truth, "Intercept": 0.0},
            jacobian=lambda b: -np.column_stack([x * np.exp(b[0] * x), np.ones(self.n)]),
        )


@dataclass(frozen=True)
class CruduSandor(ArrayDesign):
    r"""The design of Crudu and Sándor (2015), with one conditioning variable.

    The first stage is :math:`x = \pi z + v`, and :math:`y = e` is fitted without an intercept, so
    the truth is 0.

    Parameters
    ----------
    n : int
        The number of rows.
    pi : float
        The first-stage coefficient.
    rho : float
        The correlation of :math:`e` and :math:`v`.
    r2 : float
        The :math:`R^2` of :math:`e^2` on :math:`z^2`.
    moments : int, optional
        Use that many of `HNWCS`'s instruments, as the paper does for GMM, HLIM and HFUL. The
        default is :math:`z` alone, for the conditional estimators.

    Examples
    --------
    >>> import fastiv as iv
    >>> design = iv.designs.CruduSandor(pi=0.4, moments=10)
    >>> study = iv.simulate(design, ["gmm", "hful"], reps=200, seed=1)
    >>> study.summary()[["median_bias", "iqr"]].round(2).T
    estimator     gmm  hful
    median_bias  0.29  0.09
    iqr          0.27  0.38
    """

    n: int = 100
    pi: float = 0.4
    rho: float = 0.75
    r2: float = 0.1
    moments: int | None = None
    truth = 0.0

    def __post_init__(self) -> None:
        _check_sizes(self.n, 2 if self.moments is None else self.moments, 0)
        check_number("pi", self.pi)
        _ = self._share

    @cached_property
    def _share(self) -> float:
        return _heteroskedastic_share(self.r2, self.rho)

    def _arrays(self, rng: np.random.Generator) -> Arrays:
        z, x, e = _draw(rng, self.n, self.pi, self.rho, self._share)
        instruments = z if self.moments is None else _power_instruments(rng, z, self.moments)
        return Arrays(e, x, instruments, intercept=False)


@dataclass(frozen=True)
class KuersteinerOkui(ArrayDesign):
    """The design of Kuersteiner and Okui (2009), for choosing among or averaging instruments.

    The outcome :math:`y = 0.1 x + e` is fitted without an intercept. The instruments are
    independent and normal, and the errors are homoskedastic.

    Parameters
    ----------
    model : {"a", "b", "c"}
        The first-stage coefficients are equal, falling, or zero for the first half and then
        falling.
    n, instruments : int
        The numbers of rows and of instruments.
    c : float
        The correlation of the two errors.
    r2 : float
        The population :math:`R^2` of the first stage.

    Examples
    --------
    >>> import fastiv as iv
    >>> design = iv.designs.KuersteinerOkui("b", n=100, instruments=20, c=0.9)
    >>> study = iv.simulate(design, ["2sls", iv.DonaldNewey("2sls")], reps=200, seed=1)
    >>> study.summary()[["median_bias", "iqr"]].round(2).T
    estimator    2sls  DN-2SLS
    median_bias  0.58     0.26
    iqr          0.16     0.31
    """

    model: str = "b"
    n: int = 1000
    instruments: int = 30
    c: float = 0.5
    r2: float = 0.1
    truth = 0.1

    def __post_init__(self) -> None:
        check_choice("model", self.model, ("a", "b", "c"))
        check_count("instruments", self.instruments, 1)
        _check_rows(self.n, self.instruments)
        _check_correlation("c", self.c)
        check_number("r2", self.r2, least=0)
        _check_correlation("r2", self.r2)

    @cached_property
    def _pi(self) -> Array:
        j = np.arange(1.0, self.instruments + 1)
        skipped = self.instruments / 2 if self.model == "c" else 0
        falling = (1 - (j - skipped) / (self.instruments - skipped + 1)) ** 4 * (j > skipped)
        shape = np.ones(self.instruments) if self.model == "a" else falling
        return shape * math.sqrt(self.r2 / (1 - self.r2) / (shape @ shape))

    def _arrays(self, rng: np.random.Generator) -> Arrays:
        Z = rng.standard_normal((self.n, self.instruments))
        u, own = rng.standard_normal((2, self.n))
        x = Z @ self._pi + u
        y = self.truth * x + self.c * u + math.sqrt(1 - self.c**2) * own
        return Arrays(y, x, Z, intercept=False)
