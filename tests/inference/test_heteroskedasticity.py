"""The two ways to the ratio of robust to classical variances."""

import numpy as np
import pytest

import fastiv as iv
from fastiv._inference import heteroskedasticity as check


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("is_weighted", [True, False])
def test_one_kernel_gives_the_ratio_of_the_general_route(intercept, is_weighted, monkeypatch):
    rng, ratios = np.random.default_rng(0), []
    Z, W, (v, e) = (
        9 + rng.normal(size=(101, 4)),
        rng.normal(size=(101, 2)),
        rng.normal(size=(2, 101)),
    )
    x, weights = Z[:, 0] + v, rng.uniform(1, 3, 101) if is_weighted else None
    y = x + W[:, 0] + v + e * (Z[:, 0] - 9)
    equation = iv.Model.from_arrays(y, x, Z, W, intercept=intercept, weights=weights)._equation

    class Threshold:
        def __lt__(self, ratio):
            ratios.append(ratio)

    monkeypatch.setattr(check, "UNEVEN", Threshold())
    with monkeypatch.context() as patch:
        patch.setattr(check, "_FEW_ENTRIES", 0)
        check.is_heteroskedastic(equation)
    monkeypatch.delattr(check.kernels, "ratio")  # which only the general route calls
    check.is_heteroskedastic(equation)
    assert ratios[1] == pytest.approx(ratios[0], rel=1e-12)
