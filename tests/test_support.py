"""Every estimator, crossed with the table in docs/support.md and with untidy input."""

import dataclasses
import functools
import inspect
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import fastiv as iv
from tests.datasets import ROOT, dummies, synthetic
from tests.naive import averaging, conditional, linear, moments
from tests.support import CLASSES, assert_estimates, assert_same_fit

# Advice on precision, which any four conditioning variables draw.
pytestmark = pytest.mark.filterwarnings("ignore::fastiv.ThinWindowWarning")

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


def read_table():
    lines = (ROOT / "docs" / "support.md").read_text("utf-8").split("\n## ")[0].splitlines()
    header, _, *rows = (
        [cell.strip() for cell in line.strip("|").split("|")] for line in lines if line[:1] == "|"
    )
    return [
        (name, feature.strip("`"), cell)
        for names, *cells in rows
        for name in re.findall(r"`(\w+)`", names)
        for feature, cell in zip(header[1:], cells, strict=True)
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
BARE = Case(outcome="y0", controls=(), intercept=False)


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


def test_the_table_has_one_cell_for_each_estimator_and_feature():
    listed = sorted((name, feature) for name, feature, _ in read_table())
    assert listed == sorted((name, feature) for name in ESTIMATORS for feature in CASES)


@pytest.mark.parametrize(("name", "feature", "cell"), read_table())
def test_the_table_is_true(name, feature, cell):
    case, estimator = CASES[feature], ESTIMATORS[name]
    if cell == "refuses":
        assert case.reason
        with pytest.raises(iv.InputError, match=case.reason):
            case.model.fit(estimator)
    elif cell == "warns":
        with pytest.warns(iv.DependenceWarning, match="independent"):
            result = case.model.fit(estimator)
        assert_right(name, case, result)
    else:
        assert cell == "yes"
        assert_right(name, case, case.model.fit(estimator))


class TestReasons:
    @pytest.mark.parametrize("name", ["EL", "ET", "GEL", "RGEL", "DIN"])
    def test_empirical_likelihood_takes_only_the_bartlett_kernel(self, name):
        with pytest.raises(iv.InputError, match="bartlett"):
            iv.Model(FORMULA, DATA, hac=iv.HAC(2, "parzen")).fit(ESTIMATORS[name])

    @pytest.mark.parametrize("name", ["RCUE2", "DIN", *LOCAL])
    def test_some_need_a_residual(self, name):
        y, X, Z, _ = Case().arrays()
        with pytest.raises(iv.InputError, match="from_residual"):
            iv.MomentModel(lambda b: Z * (y - X @ b)[:, None], [1.0]).fit(ESTIMATORS[name])


def quietly(function, *arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", iv.DependenceWarning)
        return function(*arguments, **keywords)


def assert_all_agree(model, clean, refused=()):
    for name, estimator in ESTIMATORS.items():
        if name not in refused:
            result, expected = (quietly(m.fit, estimator) for m in (model, clean))
            assert_same_fit(result, expected, 1e-8 if name in CLOSED_FORM else 1e-6, label=name)


def refusing(*features):
    return {name for name, each, cell in read_table() if each in features and cell == "refuses"}


class TestUntidyInput:
    """Each estimator gives the result of clean input."""

    def test_narrow_and_nullable_types(self):
        clean = DATA.assign(
            y=DATA.y.astype("float32"), x0=DATA.x0.round(), z0=DATA.z0.round(), z2=DATA.z2 > 0.7
        ).astype(float)
        types = {"y": "float32", "x0": "int8", "w0": "Float64", "z0": "Int16", "z2": "bool"}
        assert_all_agree(iv.Model(FORMULA, clean.astype(types)), iv.Model(FORMULA, clean))

    def test_text_and_categories(self):
        text = DATA.assign(
            f=pd.Series(np.array(list("abc"))[DATA.f], dtype="string"),
            q=pd.Categorical(DATA.q, range(-1, 6)),
        )
        assert_all_agree(
            iv.Model("y ~ f + [x0 ~ z0 + q]", text), iv.Model("y ~ C(f) + [x0 ~ z0 + C(q)]", DATA)
        )

    def test_polars(self):
        frame = pytest.importorskip("polars").DataFrame(DATA.to_dict("list"))
        assert_all_agree(iv.Model(FORMULA, frame), iv.Model(FORMULA, DATA))

    @pytest.mark.parametrize("writable", [False, True])
    def test_arrays_of_any_layout_are_left_alone(self, route, writable):
        y, X, Z, W = Case().arrays()
        given = [y[::-1].copy()[::-1], np.array(X, order="C"), np.array(Z, order="F"), W[:, 1:]]
        before = [part.copy() for part in given]
        for part in given:
            part.flags.writeable = writable
        assert_all_agree(iv.Model.from_arrays(*given), iv.Model(FORMULA, DATA))
        for part, original in zip(given, before, strict=True):
            np.testing.assert_array_equal(part, original)

    def test_mostly_empty_sparse_columns(self, route):
        y, X, Z, _ = Case().arrays()
        parts = [np.column_stack([Z[:, 0], dummies(DATA.q)]), dummies(DATA.f)]
        assert_all_agree(
            iv.Model.from_arrays(y, X, *map(sparse.csr_array, parts)),
            iv.Model.from_arrays(y, X, *parts),
        )

    @pytest.mark.parametrize(
        ("extra", "suffix", "options", "features"),
        [
            ([], "", {}, []),
            (
                ["wt", "firm"],
                "",
                {"weights": "wt", "clusters": "firm"},
                ["weights", "one-way clusters"],
            ),
            (["f"], " | f", {}, ["absorbed effects"]),
        ],
        ids=["variables", "weights and clusters", "effects"],
    )
    def test_missing_values(self, route, extra, suffix, options, features):
        formula = "y ~ w0 + [x0 ~ z0 + z1 + I(np.log(z5) / 2)]" + suffix
        gaps = DATA.astype(float)
        gaps.loc[156, "z5"] = -1.0
        rows = [20 * j for j in range(4 + len(extra))]
        for row, column in zip(rows, ["y", "x0", "w0", "z0", *extra], strict=True):
            gaps.loc[row, column] = np.nan
        with pytest.warns(iv.DroppedRowsWarning, match=rf"\b{len(rows) + 1}\b"):
            model = iv.Model(formula, gaps, **options)
        clean = iv.Model(formula, DATA.drop([*rows, 156]), **options)
        assert_all_agree(model, clean, refusing(*features))

    def test_odd_names(self):
        names = {"y": "log wage", "x0": "<b>éducation_%", "w0": "年齢", "z0": "a~b|c"}
        formula = re.sub(r"y|[xwz]0", lambda match: f"`{names[match[0]]}`", FORMULA)
        model = iv.Model(formula, DATA.rename(columns=names))
        assert_all_agree(model, iv.Model(FORMULA, DATA))
        for name, result in ((name, model.fit(e)) for name, e in ESTIMATORS.items()):
            assert list(result.params.index) == [names["x0"], "Intercept", names["w0"]], name
            assert "&lt;b&gt;éducation_%" in result._repr_html_(), name
            assert r"éducation\_\%" in result.summary().to_latex(), name

    def test_collinear_constant_and_repeated_columns(self, route):
        wide = DATA.assign(twice=2 * DATA.w0, five=5.0, same=DATA.z0, both=DATA.z0 - DATA.z1)
        with pytest.warns(iv.CollinearityWarning):
            model = iv.Model("y ~ w0 + twice + five + [x0 ~ z0 + same + z1 + both + z2]", wide)
        assert model.dropped_columns == ("twice", "five", "same", "both")
        assert_all_agree(model, iv.Model(FORMULA, DATA))

    def test_columns_that_the_effects_span(self):
        wide = DATA.assign(level=DATA.f**2.0, shifted=DATA.z0 + DATA.f)
        with pytest.warns(iv.CollinearityWarning):
            model = iv.Model("y ~ level + w0 + [x0 ~ z0 + shifted + z1 + z2] | f", wide)
        assert model.dropped_columns == ("level", "shifted")
        assert_all_agree(model, iv.Model(FORMULA + " | f", DATA), refusing("absorbed effects"))

    @pytest.mark.parametrize(
        "relabel",
        [
            lambda codes: -(2**55) * codes - 1,
            lambda codes: "group " + codes.astype(str),
            lambda codes: pd.to_datetime(codes, unit="D"),
        ],
        ids=["huge and negative", "text", "dates"],
    )
    def test_group_labels(self, relabel):
        odd = DATA.assign(firm=relabel(DATA.firm), f=relabel(DATA.f))
        model, clean = (iv.Model(FORMULA, d, clusters="firm") for d in (odd, DATA))
        assert_all_agree(model, clean, refusing("one-way clusters"))
        model, clean = (iv.Model(FORMULA + " | f", d) for d in (odd, DATA))
        assert_all_agree(model, clean, refusing("absorbed effects"))

    @pytest.mark.parametrize("name", ESTIMATORS)
    def test_no_controls_at_all(self, name):
        assert_right(name, BARE, BARE.model.fit(ESTIMATORS[name]))


class TestUnusableInput:
    @pytest.mark.parametrize(
        ("change", "cause"),
        [
            ({"data": DATA.assign(z1=DATA.z1.mask(DATA.index == 5, np.inf))}, "z1"),
            ({"weights": DATA.wt - 1}, "negative"),
            ({"weights": np.ones(5)}, "weights"),
            ({"clusters": DATA.firm[::-1]}, "index"),
            ({"data": DATA.assign(y=np.where(DATA.y > 5, "high", "low"))}, "'y'.*text"),
            ({"data": DATA.assign(x0=np.where(DATA.x0 > 5, "high", "low"))}, "'x0'.*text"),
            ({"data": DATA.assign(z1=DATA.z1.astype(str).str.replace(".", ","))}, "'z1'"),
            ({"formula": "y ~ [x0 ~ x0 + z0]"}, "'x0' is both"),
            ({"formula": "y ~ [x0 + x1 ~ z0]"}, "Too few instruments"),
            ({"data": DATA[:5]}, "as many instruments"),
            ({"data": DATA.assign(x0=DATA.z0 + DATA.z1)}, "x0"),
            ({"formula": "y ~ [x0 ~ frim]"}, "Did you mean 'firm'"),
        ],
    )
    def test_the_model_refuses_it_before_any_estimator_sees_it(self, change, cause):
        with pytest.raises(iv.InputError, match=cause):
            iv.Model(**{"formula": FORMULA, "data": DATA} | change)

    @pytest.mark.parametrize("name", sorted(ESTIMATORS.keys() - CLOSED_FORM - LOCAL.keys()))
    def test_a_singular_moment_covariance(self, name):
        few = iv.Model(FORMULA, DATA, clusters="q")
        alone = iv.Model(FORMULA + " + alone", DATA.assign(alone=DATA.index == 7))
        for model in (few, alone):
            with pytest.raises(iv.IdentificationError, match=r"rank \d"):
                model.fit(ESTIMATORS[name])

    @pytest.mark.parametrize("name", ["EL", "ET", "GEL", "RGEL", "DIN"])
    def test_zero_outside_the_convex_hull(self, name):
        x, z = DATA.x0.to_numpy(), DATA.z0.to_numpy()
        model = iv.MomentModel.from_residual(
            lambda b: 1 + (x - b[0]) ** 2, np.column_stack([np.ones(len(z)), z]), [0.0]
        )
        with pytest.warns(iv.ConvergenceWarning, match="convex hull"):
            assert not model.fit(ESTIMATORS[name]).converged

    @pytest.mark.parametrize("name", ESTIMATORS)
    def test_misspellings(self, name):
        model, estimator = CASES["no intercept"].model, ESTIMATORS[name]
        cov = model.fit(estimator).cov_type
        with pytest.raises(iv.InputError, match=f"Did you mean '{cov}'"):
            model.fit(estimator, cov=cov + "x")
        with pytest.raises(iv.InputError, match=f"Did you mean '{name.lower()}'"):
            model.fit(name + "_")
        with pytest.raises(TypeError, match="no_such_option"):
            type(estimator)(**OPTIONS.get(name, {}), no_such_option=1)
