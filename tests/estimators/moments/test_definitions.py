"""The moment estimators against other programs, their definitions and each other."""

import functools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests import reference
from tests.estimators.moments.common import (
    DATA,
    DEFAULTS,
    LAYOUTS,
    LIKELIHOOD,
    QUADRATIC,
    TOL,
    assert_bias,
    assert_definition,
    assert_same,
    each,
    each_dependence,
    estimator,
    label,
    model,
    problem,
    slow_fit,
)
from tests.naive import moments as naive

each_layout = pytest.mark.parametrize("layout", ["one", "two-weighted"])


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
