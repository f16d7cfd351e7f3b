"""The slow versions judge the package, so they are held to the outside figures too."""

import re

import formulaic
import numpy as np
import pytest

from tests import datasets, reference
from tests.naive import linear


def naive_figures(case):
    options = case["options"]
    outcome, controls, endog, instruments = re.fullmatch(
        r"(\w+) ~ (.*) \+ \[(.*) ~ (.*)\]", case["formula"]
    ).groups()
    data = reference.frame(case)
    data = data.dropna(subset=[w for w in re.findall(r"\w+", case["formula"]) if w in data])
    X = data[endog.split(" + ")]
    W = formulaic.model_matrix(controls, data)
    Z = formulaic.model_matrix(instruments, data).drop(columns="Intercept")
    weights = data[options["weights"]] if "weights" in options else None
    problem = linear.Problem(data[outcome], X, Z, W, weights)
    fit = linear.fit(
        problem, case["estimator"], kappa=options.get("kappa"), c=options.get("fuller", 1)
    )
    cov = fit.cov(
        options["cov"],
        options.get("small", False),
        clusters=[data[name] for name in options.get("clusters", [])],
        lags=options.get("lags"),
        kernel=options.get("kernel", "bartlett"),
    )
    names = [*X.columns, *W.columns]
    return {
        **{f"coef:{name}": b for name, b in zip(names, fit.params, strict=True)},
        **{f"se:{name}": np.sqrt(v) for name, v in zip(names, np.diag(cov), strict=True)},
        **fit.details,
        "nobs": problem.n,
    }


def has_few_rows(case):
    return case["data"] not in ("ak91", "wooldridge:card")


@pytest.mark.parametrize("case", reference.cases("linear", has_few_rows))
def test_slow_versions_give_the_reference_figures(case):
    reference.check(case, naive_figures(case))


def test_refitting_without_each_row_gives_the_published_matrices():
    data = datasets.synthetic()
    W = data[["w0", "w1"]].assign(constant=1.0)
    s = linear.Problem(data.y, data[["x0"]], data[["z0", "z1", "z5"]], W, data.wt)
    h, hw, ht = (np.diag(A)[:, None] for A in (s.P, s.PW, s.Pt))
    for refit, closed_form in [
        ((1 - h) * s.jive1, linear.off_diagonal(s.P)),
        ((1 - ht) * s.jive1_partial, linear.off_diagonal(s.Pt)),
        (s.ujive, s.Pt - ht / (1 - h) * s.M),
        (s.ujive2013, s.MW / (1 - hw) - s.M / (1 - h)),
    ]:
        np.testing.assert_allclose(refit, closed_form, rtol=0, atol=1e-12)
