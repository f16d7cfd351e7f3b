"""The usual panel."""

import numpy as np
import pytest

from tests import datasets


@pytest.fixture
def panel():
    """The standard sample with more factors, whose effects matter to every variable."""
    data = datasets.synthetic(n=211)
    rng, row = np.random.default_rng(1), np.arange(len(data))
    a, b = rng.integers(0, 12, len(data)), rng.integers(0, 5, len(data))
    data = data.assign(
        a=a,
        b=b,
        coarse=a // 4,
        island=10 * (a % 3) + b % 2,  # with `a`, three connected components
        total=b + data.f,  # as age is period minus cohort
        lonely=np.where(row % 50 == 7, 100 + row, a),
        rare=np.where(row % 100 == 7, 100 + row, b),
        judge=rng.integers(0, 9, len(data)),
    )
    for name in ("y", "x0", "x1", "w0", "z0", "z2"):
        data[name] += rng.normal(size=12)[a] + rng.normal(size=5)[b]
    data["x0"] += rng.normal(size=9)[data.judge] + 3 * (a % 3) * (b % 2)
    return data
