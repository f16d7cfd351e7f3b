"""GMM's first weight, its single step and Windmeijer's errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose

import fastiv as iv
from tests.cases import CASES, DATA, FORMULA, support_cells
from tests.datasets import load
from tests.naive import moments
from tests.support import assert_estimates, assert_same_fit

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")

NAMES = ["Intercept", "w0", "z0", "z1", "z2"]
Z = DATA.assign(Intercept=1.0)[NAMES].to_numpy()


def some_weight(size):
    root = np.random.default_rng(size).normal(size=(size, 2 * size))
    return root @ root.T


OPTION_CELLS = [(name.strip("`"), *rest) for name, *rest in support_cells("GMM's options")]


@pytest.mark.parametrize(("option", "feature", "cell"), OPTION_CELLS)
def test_the_table_is_true(option, feature, cell):
    assert cell == "yes"
    model, slow = CASES[feature].model, CASES[feature].moment_problem
    W = some_weight(slow.M)
    b, sandwich, j = moments.one_step(slow, W)
    if option == "steps=1":
        result = model.fit(iv.GMM(first_weight=W, steps=1))
        assert_estimates(result, b, sandwich, 1e-7)
    elif option == "windmeijer":
        result = model.fit(iv.GMM(first_weight=W), cov="windmeijer")
        assert_estimates(result, *moments.windmeijer(slow, W), 1e-6)
    else:
        result, omega = model.fit(iv.GMM(first_weight=W)), slow.omega(b)
        b = moments.weighted(slow, inv(omega), b)
        assert_estimates(result, b, inv(slow.information(b, omega)), 1e-7)
    assert_allclose(result.j_stat.statistic, j if slow.M > slow.K else np.nan, rtol=1e-7)


def test_arellano_and_bond():
    d = load("abond_differenced")
    lags, controls = list(d.filter(regex="^n19")), ["dw0", "dw1", "dk0", "dys0", "dys1"]
    formula = f"dn0 ~ 0 + {'+'.join(controls)} + C(year) + [dn1 + dn2 ~ {'+'.join(lags)}]"
    model = iv.Model(formula, d, clusters="firm")
    S = np.column_stack([d[controls], pd.get_dummies(d.year), d[lags]]).astype(float)
    firm, year = d.firm.to_numpy(), d.year.to_numpy()
    H = 2 * np.eye(len(d)) - ((firm[:, None] == firm) & (abs(year[:, None] - year) == 1))
    W = inv(S.T @ H @ S)
    two, one = model.fit(iv.GMM(first_weight=W)), model.fit(iv.GMM(first_weight=W, steps=1))
    corrected = model.fit(iv.GMM(first_weight=W), cov="windmeijer")
    assert_allclose(two.params[:2], [0.474151, -0.052967], atol=5e-7)
    assert_allclose(two.std_errors[:2], [0.085303, 0.027284], atol=5e-7)
    assert_allclose(two.j_stat.statistic, 30.11247, atol=5e-6)
    assert_allclose(corrected.std_errors[:2], [0.185398, 0.051749], atol=5e-7)
    assert_allclose([one.params["dn1"], one.std_errors["dn1"]], [0.534614, 0.166449], atol=5e-7)


@pytest.mark.parametrize("steps", [1, 2, 3])
def test_against_linearmodels(steps):
    gmm = pytest.importorskip("linearmodels.iv").IVGMM
    W, cluster = some_weight(5), {"clusters": DATA.firm}
    theirs = gmm(DATA.y, Z[:, :2], DATA.x0, Z[:, 2:], weight_type="clustered", **cluster).fit(
        iter_limit=steps, tol=0, initial_weight=W, cov_type="clustered", **cluster
    )
    ours = iv.Model(FORMULA, DATA, clusters="firm").fit(
        iv.GMM(first_weight=W, steps=steps), cov="sandwich"
    )
    assert_allclose(ours.params, np.roll(theirs.params, 1), rtol=1e-9)
    assert_allclose(ours.std_errors, np.roll(theirs.std_errors, 1), rtol=1e-9)


@pytest.mark.parametrize("feature", ["weights", "one-way clusters", "HAC"])
@pytest.mark.parametrize("center", [False, True])
def test_from_2sls(feature, center):
    model, slow = CASES[feature].model, CASES[feature].moment_problem
    result = model.fit(iv.GMM(center=center), cov="windmeijer")
    assert_estimates(result, *moments.windmeijer(slow, slow.first, center), 1e-6)
    result = model.fit(iv.GMM(center=center, steps=1))
    b, sandwich, j = moments.one_step(slow, slow.first, center)
    assert_estimates(result, b, sandwich, 1e-8)
    assert_allclose(result.j_stat.statistic, j, rtol=1e-8)
    assert_same_fit(result, model.fit("2sls", small=False))


@pytest.mark.parametrize("clusters", [None, "firm"])
@pytest.mark.parametrize("center", [False, True])
def test_frequencies_equal_repeated_rows(clusters, center):
    counted = iv.Model(FORMULA, DATA, clusters=clusters, frequencies=DATA.q + 1)
    repeated = iv.Model(FORMULA, DATA.loc[DATA.index.repeat(DATA.q + 1)], clusters=clusters)
    for steps, cov in [(1, "sandwich"), (2, "windmeijer")]:
        estimator = iv.GMM(center=center, first_weight=some_weight(5), steps=steps)
        assert_same_fit(counted.fit(estimator, cov=cov), repeated.fit(estimator, cov=cov))


@pytest.mark.parametrize("is_general", [False, True])
def test_nonlinear_moments(is_general):
    x, wage = DATA.x0.to_numpy() / 10, np.exp(DATA.y.to_numpy() / 10)

    def residual(b):
        return wage - np.exp(b[0] * x + b[1])

    slow = moments.Problem.from_residual(residual, Z, [0.8, 0.2], clusters=[DATA.firm])
    if is_general:
        model = iv.MomentModel(slow.g, slow.start, clusters=DATA.firm)
    else:
        model = iv.MomentModel.from_residual(residual, Z, slow.start, clusters=DATA.firm)
    for given, W in [("identity", np.eye(5)), (some_weight(5),) * 2]:
        b, sandwich, j = moments.one_step(slow, W)
        result = model.fit(iv.GMM(first_weight=given, steps=1))
        assert_estimates(result, b, sandwich, 1e-6)
        assert_allclose(result.j_stat.statistic, j, rtol=1e-6)
        assert_allclose(model.objective(result.estimator, [b]), slow.n * slow.quadratic(b, W))
        result = model.fit(iv.GMM(first_weight=given), cov="windmeijer")
        assert_estimates(result, *moments.windmeijer(slow, W), 1e-5)


class TestFirstWeight:
    def fit(self, weight, formula=FORMULA, data=DATA):
        return iv.Model(formula, data).fit(iv.GMM(first_weight=weight, steps=1))

    def test_the_order_is_as_written(self, route):
        formula = "y ~ w0:w1 + C(f) + w0 + [x0 ~ z1:z2 + C(q) + z0] | period"
        d = DATA
        S = np.column_stack(
            [d.w0 * d.w1, np.eye(3)[d.f][:, 1:], d.w0, d.z1 * d.z2, np.eye(4)[d.q][:, 1:], d.z0]
        )
        within = pd.DataFrame(np.column_stack([d.y, d.x0, S]))
        y, x, *S = (within - within.groupby(d.period).transform("mean")).to_numpy().T
        S, W = np.transpose(S), some_weight(9)
        slow = moments.Problem.linear(y, x, S[:, 4:], S[:, :4])
        assert_estimates(self.fit(W, formula), *moments.one_step(slow, W)[:2], 1e-7)

    def test_two_absorbed_factors_with_weights(self):
        model = iv.Model("y ~ w0 + [x0 ~ z0 + z1 + z2] | f + q", DATA, weights="wt")
        root = np.sqrt(DATA.wt.to_numpy())[:, None]
        D, S = root * np.hstack([np.eye(3)[DATA.f], np.eye(4)[DATA.q]]), root * Z[:, 1:]
        S = S - D @ np.linalg.lstsq(D, S)[0]
        result = model.fit(iv.GMM(first_weight=inv(S.T @ S), steps=1))
        assert_same_fit(result, model.fit("2sls", small=False))

    def test_collinear_columns(self):
        data = DATA.assign(both=DATA.z0 - 2 * DATA.w0, none=0.0)
        formula = "y ~ w0 + none + [x0 ~ z0 + both + z1 + z2]"
        for weight in (some_weight(5), "identity"):
            assert_same_fit(self.fit(weight, formula, data), self.fit(weight))
        S = data.assign(one=1.0)[["one", "w0", "none", "z0", "both", "z1", "z2"]].to_numpy()
        whole = np.linalg.pinv(S.T @ (S * DATA.wt.to_numpy()[:, None]))
        expected = self.fit(inv(Z.T @ (Z * DATA.wt.to_numpy()[:, None])))
        assert_same_fit(self.fit(whole, formula, data), expected)

        R, y = np.column_stack([DATA.x0, Z[:, :2]]), DATA.y.to_numpy()
        residual = iv.MomentModel.from_residual(lambda b: y - R @ b, S, [0, 0, 0])
        result = residual.fit(iv.GMM(first_weight=whole, steps=1))
        assert_estimates(result, expected.params, expected.cov, 1e-7)
        with pytest.raises(iv.InputError, match=r"7 x 7, over 'Intercept', 'w0', 'none'.*5 x 5"):
            self.fit(np.eye(6), formula, data)

    def test_labels_set_the_order(self):
        W = pd.DataFrame(some_weight(5), NAMES, NAMES)
        expected, shuffled = self.fit(W.to_numpy()), W.iloc[[2, 0, 4, 1, 3], [2, 0, 4, 1, 3]]
        renamed = {"index": {"Intercept": "const"}, "columns": {"Intercept": "const"}}
        for weight in (shuffled, W.rename(**renamed), pd.DataFrame(W.to_numpy())):
            assert_same_fit(self.fit(weight), expected)
        with pytest.raises(iv.InputError, match="another order"):
            self.fit(shuffled.rename(**renamed))

    @pytest.mark.parametrize("scale", [1e-30, 1e30])
    def test_its_scale_does_not_matter(self, scale):
        assert_same_fit(self.fit(scale * some_weight(5)), self.fit(some_weight(5)))

    @pytest.mark.parametrize(
        "weight",
        ["eye", 1.0, [1.0] * 5, [[1.0, 2.0], [1.0]], np.ones((5, 4)), np.ones((5, 5)), -np.eye(5),
         np.triu(np.ones((5, 5))), np.full((5, 5), np.inf), np.full((5, 5), "a")],
    )  # fmt: skip
    def test_refusals(self, weight):
        with pytest.raises(iv.InputError, match="first_weight"):
            self.fit(weight)


class TestOneStep:
    def test_few_clusters_cost_only_the_j(self):
        model = iv.Model(FORMULA, DATA, clusters="q")
        result = pickle.loads(pickle.dumps(model.fit(iv.GMM(steps=1))))
        assert_same_fit(result, model.fit("2sls", small=False))
        assert np.isnan(result.j_stat.statistic) and "more clusters" in result.j_stat.reason

    def test_its_criterion(self):
        model, slow = CASES["weights"].model, CASES["weights"].moment_problem
        b = np.array([0.7, 2.0, 0.4])
        for given, W in [(None, slow.first), ("identity", np.eye(5))]:
            found = model.objective(iv.GMM(first_weight=given, steps=1), [b])
            assert_allclose(found, slow.n * slow.quadratic(b, W))

    def test_it_has_no_bias_formula(self):
        model = iv.Model(FORMULA, DATA)
        with pytest.raises(iv.InputError, match="efficient GMM"):
            model.bias(model.fit(iv.GMM(steps=1)))


@pytest.mark.parametrize(
    ("estimator", "cov", "reason"),
    [
        (iv.GMM(steps=1), "conventional", "efficient weight"),
        (iv.GMM(steps=1), "updated", "efficient weight"),
        (iv.GMM(steps=1), "windmeijer", "two-step"),
        (iv.GMM(steps=3), "windmeijer", "two-step"),
        (iv.GMM(iterate=True), "windmeijer", "two-step"),
        ("cue", "windmeijer", "windmeijer"),
        ("2sls", "windmeijer", "does not apply"),
    ],
)
def test_covariances_that_do_not_apply(estimator, cov, reason):
    with pytest.raises(iv.InputError, match=reason):
        iv.Model(FORMULA, DATA).fit(estimator, cov=cov)


@pytest.mark.parametrize("options", [{"steps": 0}, {"steps": 1.5}, {"steps": 1, "iterate": True}])
def test_impossible_steps(options):
    with pytest.raises(iv.InputError, match="steps"):
        iv.GMM(**options)


@pytest.mark.parametrize(
    ("feature", "estimator", "weight"),
    [
        ("one-way clusters", iv.GMM(), "clustered; 2 steps from the 2SLS weight"),
        ("HAC", iv.GMM(True, True), "HAC, centred; iterated from the 2SLS weight"),
        ("weights", iv.GMM(first_weight=np.eye(5)), "robust; 2 steps from the given weight"),
        ("HAC", iv.GMM(first_weight="identity", steps=1), "identity, in one step"),
        ("one-way clusters", iv.CUE(), "clustered"),
    ],
)
def test_the_summary_names_the_weight(feature, estimator, weight):
    assert ("Weight", weight) in CASES[feature].model.fit(estimator).summary().facts


def test_a_comparison_names_the_dependence():
    assert "conventional, clustered" in str(CASES["one-way clusters"].model.compare(["gmm"]))
