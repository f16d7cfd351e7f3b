"""The moment estimators of linear models, against other programs and their definitions."""

import functools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats

import fastiv as iv
from tests import datasets, reference
from tests.naive import moments as naive
from tests.support import FORMULA, assert_estimates

TOL = 1e-7

# Without x1's share, `y` is a well-specified outcome for x0 alone; `both` needs x0 and x1.
DATA = datasets.synthetic().assign(both=lambda d: d.y, y=lambda d: d.y + 0.4 * d.x1)
LAYOUTS = {
    "one": ("y", ["x0"], ["z0", "z1", "z3", "z5"], ["w0", "w1"], None),
    "two-weighted": ("both", ["x0", "x1"], ["z0", "z1", "z2", "z3", "z4"], ["w1"], "wt"),
    "few": ("y", ["x0"], ["z0", "z1", "z3"], [], None),
    "exact": ("both", ["x0", "x1"], ["z0", "z2"], ["w1"], None),
}
DEPENDENCE = {
    "robust": {},
    "cluster": {"clusters": ["firm"]},
    "bartlett": {"lags": 3},
    "parzen": {"lags": 5, "kernel": "parzen"},
    "quadratic-spectral": {"lags": 2, "kernel": "quadratic-spectral"},
    "two-way": {"clusters": ["firm", "period"]},
}
QUADRATIC = [
    ("GMM", {}),
    ("GMM", {"center": True}),
    ("GMM", {"iterate": True}),
    ("GMM", {"iterate": True, "center": True}),
    ("CUE", {}),
    ("CUE", {"center": True}),
    ("RCUE", {}),
    ("RCUE", {"c": 4}),
    ("RCUE", {"alpha": 0.05}),
    ("RCUE2", {}),
    ("RCUE2", {"c": 4, "sigma2": 0.7}),
    ("RCUE2", {"c": 3, "penalty": "ridge"}),
]
LIKELIHOOD = [
    ("EL", {}),
    ("ET", {}),
    ("GEL", {"gamma": -0.5}),
    ("GEL", {"gamma": -2}),
    ("GEL", {"gamma": 1}),
    ("RGEL", {}),
    ("RGEL", {"gamma": 0, "c": 4}),
]
DEFAULTS = [(name, {}) for name in ("GMM", "CUE", "RCUE", "RCUE2", "EL", "ET", "RGEL")]


def label(method):
    return "-".join([method[0], *(f"{key}={value}" for key, value in method[1].items())])


def each(methods):
    return pytest.mark.parametrize("method", methods, ids=label)


each_layout = pytest.mark.parametrize("layout", ["one", "two-weighted"])
each_dependence = pytest.mark.parametrize("dependence", ["robust", "cluster", "bartlett"])


@pytest.fixture(params=["precomputed", "row-wise", "large"])
def moment_route(request, monkeypatch):
    """Run a test on every route to the moment covariance. Build models inside the test."""
    if request.param != "precomputed":
        monkeypatch.setattr("fastiv._estimators.moments.linear.PRECOMPUTE", 0)
    if request.param == "large":
        request.getfixturevalue("tiled")


def estimator(method):
    return getattr(iv, method[0])(**method[1])


def keywords(dependence, data=DATA):
    """The model's arguments for an entry of `DEPENDENCE`."""
    options = DEPENDENCE[dependence]
    if "lags" in options:
        return {"hac": iv.HAC(**options)}
    return {"clusters": data[options["clusters"]].to_numpy().squeeze()} if options else {}


def slow_keywords(dependence, data=DATA):
    options = DEPENDENCE[dependence]
    return {"clusters": data[options["clusters"]].T.values} if "clusters" in options else options


def model(layout="one", dependence="robust", data=DATA):
    y, X, Z, W, weights = LAYOUTS[layout]
    formula = f"{y} ~ {' + '.join(['1', *W])} + [{' + '.join(X)} ~ {' + '.join(Z)}]"
    return iv.Model(formula, data, weights=weights, **keywords(dependence, data))


@functools.cache
def problem(layout="one", dependence="robust"):
    y, X, Z, W, weights = LAYOUTS[layout]
    W = np.column_stack([np.ones(len(DATA)), DATA[W]])
    weights = DATA[weights] if weights else None
    return naive.Problem.linear(DATA[y], DATA[X], DATA[Z], W, weights, **slow_keywords(dependence))


def slow_fit(p, method):
    return naive.fit(p, method[0], **method[1])


def assert_definition(fast, p, method, tol=TOL):
    """Coefficients, every covariance, the J test and the details equal the slow version's."""
    slow = slow_fit(p, method)
    for cov, expected in slow.covs.items():
        result = fast.fit(estimator(method), cov=cov)
        assert_estimates(result, slow.params, expected, tol, label=f"{label(method)} {cov}")
    default = next(iter(slow.covs))
    result = fast.fit(estimator(method), small=True)
    assert_estimates(result, slow.params, p.small * slow.covs[default], tol, label="small")
    assert (result.cov_type, result.nobs, result.converged) == (default, p.n, True)
    assert not result.details.at_infinity
    assert_allclose(result.details.objective, slow.j, rtol=tol, atol=1e-12)
    if p.M > p.K:
        test = result.j_stat
        assert test.df == p.M - p.K
        assert_allclose(test.statistic, slow.j, rtol=tol)
        assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, test.df), rtol=1e-10)
    for key, value in slow.details.items():
        assert_allclose(getattr(result.details, key), value, rtol=tol, atol=tol, err_msg=key)


def assert_same(result, expected, tol=TOL):
    assert_estimates(result, expected.params, expected.cov, tol)
    assert_allclose(result.j_stat.statistic, expected.j_stat.statistic, rtol=tol)


def assert_bias(fast, p, method, gamma, tol=TOL):
    result = fast.fit(estimator(method))
    table, expected = fast.bias(result), naive.bias(p, slow_fit(p, method).params, gamma)
    assert list(table.columns) == list(expected)
    assert list(table.index) == list(result.params.index)
    for column, values in expected.items():
        assert_allclose(table[column], values, atol=tol * np.abs(values).max(), err_msg=column)


@pytest.mark.filterwarnings("ignore::fastiv.DroppedRowsWarning")
@pytest.mark.filterwarnings("ignore::fastiv.VarianceWarning")  # one entry has only 11 clusters
@pytest.mark.parametrize("case", reference.cases("moments"))
def test_other_programs(case, moment_route):
    name, options = case["estimator"], case["options"]
    if name in ("el", "et"):
        result = reference.model(case).fit(name, cov="implied")
    elif name == "cue":
        result = reference.model(case).fit(iv.CUE(center=options["center"]), cov="conventional")
    else:
        cov = {"first_step": "conventional", "updated": "updated", "final": "sandwich"}
        method = iv.GMM(iterate=name == "igmm", center=options["center"])
        result = reference.model(case).fit(method, cov=cov[options["se_weight"]])
    statistic = result.j_stat.statistic
    reference.check(case, reference.figures(result) | {"j": statistic, "gel_lr": statistic})


@pytest.mark.usefixtures("moment_route")
class TestDefinitions:
    @each(QUADRATIC + LIKELIHOOD)
    @each_dependence
    @each_layout
    def test_estimates(self, layout, dependence, method):
        assert_definition(model(layout, dependence), problem(layout, dependence), method)

    @pytest.mark.parametrize("dependence", ["parzen", "quadratic-spectral", "two-way"])
    def test_weights_that_only_quadratic_criteria_take(self, dependence):
        layout = "few" if dependence == "two-way" else "two-weighted"
        fast = model(layout, dependence)
        for method in QUADRATIC:
            assert_definition(fast, problem(layout, dependence), method)

    def test_exact_identification(self):
        fast = model("exact")
        for method in DEFAULTS:
            assert_definition(fast, problem("exact"), method)
            test = fast.fit(estimator(method)).j_stat
            assert np.isnan([test.statistic, test.pvalue]).all()
            assert test.reason

    def test_a_single_coefficient(self):
        y, Z = DATA.y - 2, DATA[["z0", "z1", "z3"]] - DATA[["z0", "z1", "z3"]].mean()
        fast = iv.Model.from_arrays(y, DATA.x0, Z, intercept=False)
        p = naive.Problem.linear(y, DATA.x0, Z, np.empty((len(y), 0)))
        for method in DEFAULTS:
            assert_definition(fast, p, method)

    @each([*DEFAULTS[:3], ("GMM", {"iterate": True}), ("CUE", {"center": True}), ("EL", {})])
    @each_dependence
    @each_layout
    def test_objective(self, layout, dependence, method):
        betas, expected = profile(layout, dependence, method[0], **method[1])
        found = model(layout, dependence).objective(estimator(method), betas.squeeze())
        assert isinstance(found, np.ndarray)
        assert_allclose(found, expected, rtol=TOL, strict=True)

    @each_dependence
    @each_layout
    def test_implied_probabilities(self, layout, dependence):
        fast, p = model(layout, dependence), problem(layout, dependence)
        for method, gamma in zip(DEFAULTS, [1, 1, 1, 1, -1, 0, -1], strict=True):
            result = fast.fit(estimator(method))
            found, b = fast.implied_probabilities(result), result.params.to_numpy()
            assert found.index.equals(DATA.index)
            assert_allclose(found.sum(), 1, rtol=1e-12)
            assert_allclose(found.to_numpy() @ p.g(b) / p.g(b).std(axis=0), 0, atol=1e-9)
            assert_allclose(found, p.probabilities(b, gamma), atol=TOL / p.n, err_msg=method[0])

    @each_layout
    def test_bias(self, layout):
        methods = [("GMM", {}), ("CUE", {}), *LIKELIHOOD[:3]]
        for method, gamma in zip(methods, [None, 1, -1, 0, -0.5], strict=True):
            assert_bias(model(layout), problem(layout), method, gamma)


@functools.cache
def profile(layout, dependence, name, **options):
    """Three points around the estimate, and the slow profiled criterion there."""
    slow, g = slow_fit(problem(layout, dependence), (name, options)), len(LAYOUTS[layout][1])
    se = np.sqrt(np.diag(slow.covs["conventional"]))
    betas = slow.params[:g] + se[:g] * np.array([[-1.5, 0.5], [0, 0], [1, 1]])[:, :g]
    return betas, np.array([slow.profile(beta) for beta in betas])


@each_dependence
class TestIdentities:
    @pytest.mark.parametrize(
        ("left", "right"),
        [
            (("RCUE", {"alpha": 0}), ("CUE", {})),
            (("RCUE2", {"c": 0}), ("CUE", {})),
            (("GEL", {"gamma": 1}), ("CUE", {})),
            (("GEL", {"gamma": -1}), ("EL", {})),
            (("GEL", {"gamma": 0}), ("ET", {})),
            (("RGEL", {"alpha": 0}), ("EL", {})),
            (("RGEL", {"gamma": 1, "c": 4}), ("RCUE", {"c": 4})),
        ],
        ids=label,
    )
    def test_special_cases(self, left, right, dependence):
        for cov in ("many", "conventional"):
            # Separate models, so that neither fit can borrow from the other.
            fits = (
                model("two-weighted", dependence).fit(estimator(m), cov=cov) for m in (left, right)
            )
            assert_same(*fits)

    def test_a_large_alpha_is_gmm_weighted_at_the_cue(self, dependence):
        p = problem("one", dependence)
        expected = naive.weighted(p, np.linalg.inv(p.omega(naive.cue(p).params)), p.start)
        assert_allclose(model("one", dependence).fit(iv.RCUE(alpha=1e10)).params, expected, TOL)

    def test_a_large_penalty_is_ols(self, dependence):
        fast = model("two-weighted", dependence)
        assert_allclose(fast.fit(iv.RCUE2(c=1e12)).params, fast.fit("ols").params, TOL)

    def test_earlier_fits_leave_later_ones_alone(self, dependence):
        shared = model("one", dependence)
        for method in reversed(QUADRATIC + LIKELIHOOD):
            fresh = model("one", dependence).fit(estimator(method))
            assert_same(shared.fit(estimator(method)), fresh)


@each(DEFAULTS)
def test_names_and_pickles(method):
    expected = model().fit(pickle.loads(pickle.dumps(estimator(method))))
    result = pickle.loads(pickle.dumps(model().fit(method[0].lower())))
    assert_same(result, expected, 1e-12)
    assert method[0] in str(result)


@pytest.mark.usefixtures("moment_route")
class TestInvariance:
    @each_dependence
    def test_units(self, dependence):
        units = {"y": 1e6, "x0": 1e-5, "w0": 1e7, "w1": 1e-6, "z0": 1e8, "z1": -1e-8}
        scaled = DATA.assign(**{name: DATA[name] * unit for name, unit in units.items()})
        factor = units["y"] / np.array([units["x0"], 1, units["w0"], units["w1"]])
        fast = model("one", dependence, scaled)
        for method in DEFAULTS:
            slow = slow_fit(problem("one", dependence), method)
            cov = next(iter(slow.covs.values())) * np.outer(factor, factor)
            assert_estimates(fast.fit(estimator(method)), slow.params * factor, cov, TOL)

    def test_origins(self):
        moved = model(data=DATA.assign(y=DATA.y + 1e5, x0=DATA.x0 - 1e4, z0=DATA.z0 + 1e5))
        for method in DEFAULTS:
            slow = slow_fit(problem(), method)
            cov = next(iter(slow.covs.values()))
            assert_estimates(moved.fit(estimator(method)), slow.params, cov, TOL, first=1)

    @each_dependence
    def test_row_order(self, dependence):
        # A time series may only be reversed.
        rows = DATA[::-1] if dependence == "bartlett" else DATA.sample(frac=1, random_state=1)
        moved, plain = model("two-weighted", dependence, rows), model("two-weighted", dependence)
        for method in DEFAULTS:
            result, expected = moved.fit(estimator(method)), plain.fit(estimator(method))
            assert_same(result, expected)
        found = moved.implied_probabilities(result)
        assert_allclose(found.loc[DATA.index], plain.implied_probabilities(expected), TOL)

    def test_redundant_columns(self):
        formula = "y ~ w0 + w1 + I(w0 - w1) + [x0 ~ z0 + z1 + I(z0 + w0) + z3 + z5]"
        with pytest.warns(iv.CollinearityWarning):
            fast = iv.Model(formula, DATA)
        for method in DEFAULTS:
            assert_definition(fast, problem(), method)

    @each_dependence
    @pytest.mark.parametrize("storage", ["sparse", "categorical"])
    def test_dummies(self, storage, dependence):
        options = {"weights": DATA.wt.to_numpy(), **keywords(dependence)}
        if storage == "sparse":
            Z, W = (sparse.csr_array(datasets.dummies(DATA[name])) for name in "qf")
            fast = iv.Model.from_arrays(DATA.y.to_numpy(), DATA.x0.to_numpy(), Z, W, **options)
        else:
            fast = iv.Model("y ~ C(f) + [x0 ~ C(q)]", DATA, **options)
        for method in DEFAULTS:
            assert_definition(fast, dummy_problem(dependence), method)


@functools.cache
def dummy_problem(dependence):
    Z, W = datasets.dummies(DATA.q), np.column_stack([np.ones(len(DATA)), datasets.dummies(DATA.f)])
    return naive.Problem.linear(DATA.y, DATA.x0, Z, W, DATA.wt, **slow_keywords(dependence))


@pytest.mark.parametrize(
    ("n", "clusters", "M", "warns"),
    [
        (300, 30, 9, True),
        (310, 31, 9, False),
        (300, 5, 2, False),  # exactly identified
        (199, None, 14, True),
        (201, None, 14, False),
        (100, None, 12, True),
        (100, None, 11, False),  # only nine overidentifying restrictions
    ],
)
@pytest.mark.parametrize("name", ["gmm", "cue", "rcue", "et"])
def test_warning_of_poor_coverage(name, n, clusters, M, warns):
    rng = np.random.default_rng(0)
    Z, (v, e) = rng.normal(size=(n, M - 1)), rng.normal(size=(2, n))
    labels = np.arange(n) % clusters if clusters else None
    fast = iv.Model.from_arrays(Z[:, 0] + v + e, Z[:, 0] + v, Z, clusters=labels)
    if warns:
        with pytest.warns(iv.VarianceWarning):
            fast.fit(name)
    else:
        assert not fast.fit(name).notes


class TestBadInput:
    @each(DEFAULTS)
    @pytest.mark.parametrize("count", [5, 7])
    def test_no_more_clusters_than_moments(self, method, count, moment_route):
        fast = iv.Model(FORMULA, DATA, clusters=np.arange(len(DATA)) % count)
        with pytest.raises(iv.IdentificationError, match=rf"\b{count}\b"):
            fast.fit(estimator(method))

    @each(DEFAULTS)
    def test_a_singleton_dummy(self, method, moment_route):
        # The control fits its row exactly, so one of the seven moments has no variance.
        fast = model(data=DATA.assign(w1=DATA.index == 11))
        with pytest.raises(iv.IdentificationError, match=r"rank\D*6\b"):
            fast.fit(estimator(method))

    @pytest.mark.parametrize("name", ["el", "et", "rgel"])
    @pytest.mark.parametrize("dependence", ["two-way", "parzen", "quadratic-spectral"])
    def test_dependence_that_has_no_blocks(self, name, dependence):
        with pytest.raises(iv.InputError, match=r"(?i)one-way|bartlett"):
            model("few", dependence).fit(name)

    @pytest.mark.parametrize("name", ["el", "et", "rgel"])
    def test_zero_outside_the_convex_hull(self, name, moment_route):
        # Only alternating signs combine these instruments to zero, and the residuals change sign
        # at most once whatever the slope. So no positive probabilities zero the moments.
        Z = linalg.null_space([(-1.0) ** np.arange(9)])
        x = np.random.default_rng(0).uniform(1, 3, 9)
        fast = iv.Model.from_arrays(x * np.arange(9), x, Z, intercept=False)
        with pytest.warns(iv.ConvergenceWarning):
            result = fast.fit(name)
        assert not result.converged
        assert result.params.isna().all()
        assert np.isposinf(fast.objective(name, [-3.0, 2.5, 4.5])).all()

    @each(
        [
            ("GEL", {"gamma": 0.5}),
            ("GEL", {"gamma": np.nan}),
            ("RGEL", {"gamma": 2}),
            ("RGEL", {"alpha": -1}),
            ("RCUE", {"c": -1}),
            ("RCUE", {"alpha": np.nan}),
            ("RCUE2", {"c": -1}),
            ("RCUE2", {"sigma2": 0}),
            ("CUE", {"start": [np.nan]}),
        ]
    )
    def test_options_out_of_range(self, method):
        with pytest.raises(iv.InputError, match=next(iter(method[1]))):
            model().fit(estimator(method))

    def test_a_start_of_the_wrong_length(self):
        with pytest.raises(iv.InputError, match="endogenous"):
            model().fit(iv.CUE(start=[1.0, 2.0]))

    def test_misspelt_options(self):
        with pytest.raises(iv.InputError, match="ridge"):
            model().fit(iv.RCUE2(penalty="rigde"))
        with pytest.raises(iv.InputError, match="conventional"):
            model().fit("cue", cov="conventionel")

    @pytest.mark.parametrize(
        ("name", "cov"), [("gmm", "many"), ("cue", "classical"), ("rgel", "implied")]
    )
    def test_another_estimators_covariance(self, name, cov):
        with pytest.raises(iv.InputError, match=cov):
            model().fit(name, cov=cov)

    @pytest.mark.parametrize("betas", [np.ones((3, 3)), np.ones((2, 2, 2)), [[1.0, np.nan]]])
    def test_a_bad_grid(self, betas):
        with pytest.raises(iv.InputError, match=r"betas|endogenous"):
            model("two-weighted").objective("cue", betas)

    @pytest.mark.parametrize(
        ("name", "dependence"),
        [("cue", "cluster"), ("gmm", "bartlett"), ("rcue", "robust"), ("2sls", "robust")],
    )
    def test_bias_without_a_formula(self, name, dependence):
        fast = model("one", dependence)
        result = fast.fit(name)
        with pytest.raises(iv.InputError):
            fast.bias(result)

    def test_what_a_closed_form_estimator_lacks(self):
        result = model().fit("2sls")
        with pytest.raises(iv.InputError):
            model().implied_probabilities(result)
        with pytest.raises(iv.InputError):
            model().objective("2sls", [0.8])
