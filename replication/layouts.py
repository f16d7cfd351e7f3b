"""Designs like those of empirical work, for `make coverage`. The true coefficients are zero.

Each is a function of a random generator and of its options, and returns a model.
"""

import numpy as np
import pandas as pd
from scipy import signal

import fastiv as iv


def _errors(rng, size, correlation=0.6):
    """First-stage and structural errors, of variance one."""
    v, u = rng.normal(size=(2, size))
    return v, correlation * v + np.sqrt(1 - correlation**2) * u


def _shared(rng, labels, share):
    """Errors of which the given share of the variance is common to the rows of a label."""
    common, own = _errors(rng, labels.max() + 1), _errors(rng, len(labels))
    return np.sqrt(share) * np.array(common)[:, labels] + np.sqrt(1 - share) * np.array(own)


def _instruments(rng, labels, count):
    """Instruments that vary as much between the labels as within them."""
    between = rng.normal(size=(labels.max() + 1, count))[labels]
    return (between + rng.normal(size=between.shape)) / np.sqrt(2)


def cells(rng, small=150, size=3, large=10, leniency=0.4, noise=1.0, rows=1):
    """Judges in absorbed cells: small ones with two judges, and large ones of 100 with five.

    Cases of a judge who has few are ``noise`` times as noisy. Each case is a cluster of ``rows``.
    """
    sizes = np.repeat([size, 100], [small, large])
    cell = np.repeat(np.arange(small + large), sizes)
    place = np.arange(len(cell)) - (np.cumsum(sizes) - sizes)[cell]
    judge = 5 * cell + np.where(cell < small, place < max(size // 3, 1), place % 5)
    scale = np.where(np.bincount(judge)[judge] <= max(size // 3, 1), noise, 1.0)
    case = np.repeat(np.arange(len(cell)), rows)
    v, e = _shared(rng, case, 0.5) * scale[case]
    x = leniency * rng.normal(size=judge.max() + 1)[judge[case]] + v
    data = pd.DataFrame({"y": e, "x": x, "judge": judge[case], "cell": cell[case]})
    return iv.Model("y ~ [x ~ C(judge)] | cell", data, clusters=case if rows > 1 else None)


def unequal(rng, count=50, power=0.0, largest=None, instruments=1, slope=0.5, rows=2000):
    """Clusters whose sizes fall as a power of their rank, or of which one has a given share."""
    shares = np.arange(1.0, count + 1) ** -power
    if largest:
        shares[0] = shares[1:].sum() * largest / (1 - largest)
    cluster = np.repeat(np.arange(count), np.round(rows * shares / shares.sum()).astype(int))
    Z, (v, e) = _instruments(rng, cluster, instruments), _shared(rng, cluster, 0.3)
    x = slope * Z.sum(axis=1) / np.sqrt(instruments) + v
    return iv.Model.from_arrays(e, x, Z, rng.normal(size=len(x)), clusters=cluster)


def _series(rng, shape, persistence):
    """Stationary autoregressions of variance one along the last axis."""
    shocks = rng.normal(size=shape)
    shocks[..., 1:] *= np.sqrt(1 - persistence**2)
    return signal.lfilter([1], [1, -persistence], shocks)


def treated(rng, count=3, states=50, years=20, plain=False):
    """A policy in a few states of a panel with two-way effects, as instrument or as regressor."""
    state, year = np.divmod(np.arange(states * years), years)
    v, u = _series(rng, (2, states, years), 0.5).reshape(2, -1)
    z = 1.0 * ((state < count) & (year >= years // 2))
    data = pd.DataFrame({"y": 0.6 * v + 0.8 * u, "x": 3 * z + v, "z": z, "s": state, "t": year})
    return iv.Model(f"y ~ {'z' if plain else '[x ~ z]'} | s + t", data, clusters="s")


def by_judge(rng, nested=1.0, judges=40, leniency=0.3):
    """Judges in courts, a share of whom are each one cluster. The others' cases come in fives."""
    judge = np.repeat(np.arange(judges), 50)
    is_nested = judge % 10 < 10 * nested
    cluster = np.unique(
        np.where(is_nested, -1 - judge, np.arange(len(judge)) // 5), return_inverse=True
    )[1]
    v, e = _shared(rng, cluster, 0.2)
    x = leniency * rng.normal(size=judges)[judge] + v
    data = pd.DataFrame({"y": e, "x": x, "judge": judge, "court": judge // 10})
    return iv.Model("y ~ [x ~ C(judge)] | court", data, clusters=cluster)


def two_way(rng, firms=50, years=50, instruments=1, slope=0.5):
    """A panel with shocks to firms and to years, in the errors and in the instruments."""
    ways = np.divmod(np.arange(firms * years), years)
    Z = sum(_instruments(rng, way, instruments) for way in ways) / np.sqrt(2)
    v, e = sum(_shared(rng, way, 0.5) for way in ways) / np.sqrt(2)
    x = slope * Z.sum(axis=1) / np.sqrt(instruments) + v
    return iv.Model.from_arrays(e, x, Z, clusters=list(ways))


def serial(
    rng, periods=200, persistence=0.5, instruments=1, slope=0.7, units=1, pooled=False, lags=None
):
    """Autocorrelated instruments and errors: one series, or a panel.

    If ``pooled``, half of each variable is common to the units, and the errors are Driscoll-Kraay.
    """
    series = _series(rng, (instruments + 2, units + 1, periods), persistence)
    series = (series[:, 1:] + pooled * series[:, :1]) / np.sqrt(1 + pooled)
    *Z, v, u = series.reshape(instruments + 2, -1)
    unit, time = np.divmod(np.arange(units * periods), periods)
    hac = iv.HAC(lags, time=time, unit=None if pooled or units == 1 else unit)
    x = slope * sum(Z) / np.sqrt(instruments) + v
    return iv.Model.from_arrays(0.6 * v + 0.8 * u, x, np.transpose(Z), hac=hac)


def two_regressors(rng, instruments=4, slopes=(0.5, 0.5), clusters=None, rows=500):
    """Two regressors with their own halves of the instruments, and heteroskedastic errors."""
    labels = np.arange(rows) % (clusters or rows)
    Z, (v, e) = _instruments(rng, labels, instruments), _shared(rng, labels, 0.3)
    halves = Z.reshape(rows, 2, -1).sum(axis=2) / np.sqrt(instruments / 2)
    X = halves * slopes + np.column_stack([v, 0.5 * e + _shared(rng, labels, 0.3)[0]])
    y = e * np.sqrt((1 + Z[:, 0] ** 2) / 2)
    return iv.Model.from_arrays(y, X, Z, clusters=labels if clusters else None)
