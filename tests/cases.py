"""One model for each feature of the support matrix, and each estimator's slow definition on it."""

import dataclasses
import functools
import inspect
import re

import numpy as np
import pandas as pd
from scipy import sparse

import fastiv as iv
from tests.datasets import ROOT, synthetic
from tests.naive import averaging, conditional, linear, moments
from tests.support import CLASSES, assert_estimates

# Required arguments, and settings that keep bases small and windows full in a small sample.
OPTIONS = {
    "KClass": {"kappa": 0.6},
    "GEL": {"gamma": -0.5},
    "DIN": {"size": 3},
    "CEL": {"bandwidth": 2.5},
    "CEEL": {"bandwidth": 2.5},
    "LocalGEL": {"gamma": -0.5, "bandwidth": 2.5},
}
ESTIMATORS = {
    name: kind(**OPTIONS.get(name, {}))
    for name in iv.__all__
    if inspect.isclass(kind := getattr(iv, name)) and iv.Estimator in kind.__mro__[1:]
}
LINEAR = {name: short for short, name in CLASSES.items()}
CLOSED_FORM = {*LINEAR, "Averaged", "DonaldNewey"}
LOCAL = {"CEL": -1, "CEEL": 1, "LocalGEL": -0.5}
FORMULA = "y ~ w0 + [x0 ~ z0 + z1 + z2]"


def sample():
    """Strong instruments and no omitted regressor, so that each criterion has one minimum."""
    d = synthetic()
    error = d.y - 0.8 * d.x0 + 0.4 * d.x1 - 0.2 * d.w1 - 0.4 * d.f
    d["x0"] += 2 * d.z0 + d.z1
    d["x1"] += 2 * d.z2
    d["y"] = 0.8 * d.x0 + error
    d["y0"] = d.y - 2.0  # for models without an intercept
    # An unbalanced panel in no order, with gaps; and small clusters that cross its units.
    rng = np.random.default_rng(1)
    d["who"], d["when"] = np.divmod(rng.permutation(4 * 48)[: len(d)], 48)
    d["when"] += 2 * (d.when > 20)
    d["pair"], d["trio"] = rng.permutation(len(d)) // 2, rng.permutation(len(d)) // 3
    d["copies"] = 1 + (d.index % 3 == 0) + (d.index % 7 == 0)
    return d


DATA = sample()


def support_cells(title):
    """The row's name, the feature and the text of each cell of one table on the support page."""
    page = (ROOT / "docs" / "support.md").read_text("utf-8")
    header, _, *rows = (
        [cell.strip() for cell in line.strip(" |").split("|")]
        for line in page[page.index(f"# {title}") :].split("\n## ")[0].splitlines()
        if line.lstrip()[:1] == "|"
    )
    return [
        (name, feature.strip("`"), cell)
        for name, *cells in rows
        for feature, cell in zip(header[1:], cells, strict=True)
    ]


def read_table():
    return [
        (name, feature, cell)
        for names, feature, cell in support_cells("Support matrix")
        for name in re.findall(r"`(\w+)`", names)
    ]


@dataclasses.dataclass(frozen=True)
class Case:
    """A model of `DATA`, both as the package takes it and as the definitions do."""

    reason: str = ""  # what a refusal must mention
    outcome: str = "y"
    endog: tuple = ("x0",)
    instruments: tuple = ("z0", "z1", "z2")
    controls: tuple = ("w0",)
    intercept: bool = True
    absorb: bool = False
    weights: str | None = None
    frequencies: str | None = None
    clusters: tuple = ()
    lags: int | None = None
    kernel: str = "bartlett"
    panel: tuple = ()  # the columns of the time and the unit
    effect: str = "f"
    source: str = "frame"

    @functools.cached_property
    def model(self):
        y, X, Z, W = self.arrays()
        if self.source == "sparse":
            return iv.Model.from_arrays(y, X, sparse.csr_array(Z), sparse.csc_array(W[:, 1:]))
        if self.source == "residual":
            R = np.hstack([X, W])
            return iv.MomentModel.from_residual(lambda b: y - R @ b, np.hstack([W, Z]), [0, 0, 0])
        stage = f"[{' + '.join(self.endog)} ~ {' + '.join(self.instruments)}]"
        terms = " + ".join([f"{self.intercept:d}", *self.controls, stage])
        formula = f"{self.outcome} ~ {terms}" + f" | {self.effect}" * self.absorb
        if self.source == "chunks":
            return iv.Model.from_chunks(formula, lambda: (DATA[:60], DATA[60:61], DATA[61:]))
        return iv.Model(
            formula,
            DATA,
            weights=self.weights,
            frequencies=self.frequencies,
            clusters=list(self.clusters) or None,
            hac=None if self.lags is None else iv.HAC(self.lags, self.kernel, **self.panel_names),
        )

    def arrays(self):
        d = DATA.loc[DATA.index.repeat(DATA[self.frequencies])] if self.frequencies else DATA
        W = d[list(self.controls)].to_numpy(float)
        if self.intercept and not self.absorb:
            W = np.column_stack([np.ones(len(d)), W])
        X, Z = (d[list(names)].to_numpy() for names in (self.endog, self.instruments))
        return d[self.outcome].to_numpy(), X, Z, W

    @property
    def row_weights(self):
        return DATA[self.weights] if self.weights else None

    @property
    def panel_names(self):
        return dict(zip(("time", "unit"), self.panel, strict=False))

    @property
    def dependence(self):
        clusters = [DATA.groupby(name.split(":")).ngroup() for name in self.clusters]
        panel = {role: DATA[name] for role, name in self.panel_names.items()}
        return {"clusters": clusters or None, "lags": self.lags, "kernel": self.kernel, **panel}

    @property
    def indicators(self):
        return pd.get_dummies(DATA[self.effect]).to_numpy(float)

    @functools.cached_property
    def linear_problem(self):
        y, X, Z, W = self.arrays()
        W = np.hstack([W, self.indicators]) if self.absorb else W
        return linear.Problem(y, X, Z, W, self.row_weights)

    @functools.cached_property
    def moment_problem(self):
        parts = self.arrays()
        if self.absorb:
            within = np.eye(len(DATA)) - linear.projection(self.indicators)
            parts = [within @ part for part in parts]
        return moments.Problem.linear(*parts, self.row_weights, **self.dependence)

    @property
    def conditioning(self):
        return DATA[[*self.controls, *self.instruments]].to_numpy()


CASES = {
    "weights": Case("weights", weights="wt"),
    "frequencies": Case("frequencies", frequencies="copies"),
    "one-way clusters": Case("clusters", clusters=("firm",)),
    "two-way clusters": Case("clusters", clusters=("firm", "period")),
    "three-way clusters": Case("clusters", clusters=("when", "pair", "trio")),
    "a:b clusters": Case("clusters", clusters=("firm:f",)),
    "effects nested in clusters": Case(
        "absorb|clusters", absorb=True, effect="firm", clusters=("firm",)
    ),
    "HAC": Case("hac", lags=2),
    "Driscoll-Kraay": Case("hac", lags=2, panel=("when",)),
    "HAC within units": Case("hac", lags=2, panel=("when", "who")),
    "truncated kernel": Case("hac|bartlett", lags=1, kernel="truncated"),
    "absorbed effects": Case("absorb", absorb=True),
    "sparse input": Case(source="sparse"),
    "several endogenous": Case("one endogenous regressor", endog=("x0", "x1")),
    "no intercept": Case(outcome="y0", intercept=False),
    "exact identification": Case(instruments=("z0",)),
    "chunks": Case("chunks", source="chunks"),
    "MomentModel": Case("linear Model", source="residual"),
}


def closed_form_definition(name, case, result):
    problem = case.linear_problem
    if name == "Averaged" and problem.k == problem.g:  # one model, so nothing to weigh
        fit = linear.fit(problem, "liml")
    elif name == "Averaged":
        fit = averaging.Nested(problem).fit("liml")
    elif name == "DonaldNewey":
        sets = {size: range(size) for size in range(1, problem.k + 1)}
        fit = averaging.donald_newey(problem, sets, "liml")[1]
    else:
        fit = linear.fit(problem, LINEAR[name], partial=case.absorb, **OPTIONS.get(name, {}))
    if name == "KClass":
        assert result.cov_type == "sandwich"
    elif case.clusters or case.lags:
        assert result.cov_type == ("cluster" if case.clusters else "hac")
    small = result.cov_type in ("robust", "cluster", "hac", "sandwich")
    nested = DATA[case.effect].nunique() - 1 if case.effect in case.clusters else 0
    share = (problem.n - problem.p) / (problem.n - problem.p + nested)
    return fit.params, share * fit.cov(result.cov_type, small, **case.dependence)


def local_definition(name, case, result):
    """One Newton step on the slow criterion, which moves an estimate that is not its minimum."""
    y, X, _, W = case.arrays()
    R, at = np.hstack([X, W]), result.params.to_numpy()
    kernel = conditional.kernel(case.conditioning, OPTIONS[name]["bandwidth"])
    local = conditional.Local(kernel, LOCAL[name])
    axes = np.linalg.cholesky(np.asarray(result.cov))
    gradient, H = conditional.derivatives(lambda b: local.objective(y - R @ b), at, axes)
    return at - np.linalg.solve(H, gradient), np.linalg.inv(H)


def spline_definition(case):
    y, X, Z, W = case.arrays()
    rest = [Z, case.conditioning**2] + [np.ones(len(y))] * (not case.intercept)
    basis = np.column_stack(rest)
    problem = moments.Problem.linear(y, X, basis, W, case.row_weights, **case.dependence)
    fit = moments.fit(problem, "EL")
    q, slopes = problem.q(fit.params), problem.slopes(fit.params, -1)
    p = slopes / slopes.mean()
    D = np.tensordot(p, moments.derivative(problem.q, fit.params), 1) / problem.s
    return fit.params, np.linalg.inv(D.T @ np.linalg.solve((q.T * p) @ q, D))


def assert_right(name, case, result):
    if name in CLOSED_FORM:
        expected, tol = closed_form_definition(name, case, result), 1e-8
    elif name in LOCAL:
        expected, tol = local_definition(name, case, result), 1e-6  # differences
    elif name == "DIN":
        expected, tol = spline_definition(case), 1e-6
    else:
        fit = moments.fit(case.moment_problem, name, **OPTIONS.get(name, {}))
        expected, tol = (fit.params, next(iter(fit.covs.values()))), 1e-6
    assert result.converged
    # The definitions end with the effects' own coefficients, if there are any.
    assert_estimates(result, *expected, tol, first=len(case.endog) + case.arrays()[3].shape[1])
