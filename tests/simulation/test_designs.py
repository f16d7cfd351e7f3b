"""The designs, against the laws they are meant to draw from."""

import pickle

import numpy as np
import pytest
from numpy.random import default_rng
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import fastiv as iv
from fastiv import designs
from tests import datasets
from tests.support import CONTROLS, INSTRUMENTS, assert_same_fit

N = 200_000
PUBLISHED = [
    designs.HNWCS,
    designs.HMLNLinear,
    designs.HMLNClustered,
    designs.HMLNNonlinear,
    designs.CruduSandor,
    designs.KuersteinerOkui,
]


def columns(model):
    """[controls, instruments], with the intercept first if there is one."""
    return model._equation.sample.source.columns[:]


def variables(model):
    """[endogenous regressors, outcome]."""
    return model._equation.sample.source.variables


def assert_mean(values, expected):
    """Independent draws along the first axis have this mean, to four standard errors."""
    error = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    assert np.max(np.abs(values.mean(axis=0) - expected) / error) < 4


def assert_covariance(values, expected):
    """The columns have mean zero and these second moments."""
    assert_mean(values, 0)
    for j, row in enumerate(np.asarray(expected)):
        assert_mean(values[:, j:] * values[:, [j]], row[j:])


def assert_power_instruments(Z, count):
    """1, z, ..., z^4, then z times independent fair dummies."""
    z = Z[:, 1]
    assert Z.shape[1] == count
    assert_allclose(Z[:, :5], z[:, None] ** np.arange(min(count, 5)), rtol=1e-14)
    if count > 5:
        dummies = Z[:, 5:] / z[:, None]
        assert set(np.unique(dummies)) == {0, 1}
        signs = 2 * dummies - 1
        assert_mean(np.column_stack([signs, signs * z[:, None]]), 0)
        assert_mean(signs[:, 1:] * signs[:, :-1], 0)


def assert_errors(z, v, e, rho, r2, share):
    """e = rho v + own, where ``share`` of own's variance is proportional to z^2."""
    assert_covariance(np.column_stack([z, v, e]), [[1, 0, 0], [0, 1, rho], [0, rho, 1]])
    own = (e - rho * v) / np.sqrt((1 - rho**2) * (share * z**2 + 1 - share))
    normal = np.column_stack([z, v, own])
    assert_covariance(normal, np.eye(3))
    assert_mean(normal**4, 3)
    assert_mean(own**2 * z**2, 1)
    # The R2 is cov(e^2, z^2)^2 / (2 var(e^2)); its standard error comes from twenty parts.
    parts = zip(np.split(e**2, 20), np.split(z**2, 20), strict=True)
    assert_mean(np.array([np.corrcoef(*part)[0, 1] for part in parts]), np.sqrt(r2))


def share_of(phi):
    """From the phi of Hausman, Newey, Woutersen, Chao and Swanson, and of Crudu and Sandor."""
    return phi**2 / (phi**2 + 0.86**4)


class TestPublished:
    @pytest.mark.parametrize(
        ("kind", "truth", "r2", "share"),
        [
            (designs.HNWCS, 0.0, 0.0, 0.0),
            (designs.HNWCS, 0.0, 0.2, share_of(1.38072)),
            (designs.HMLNLinear, 1.0, 0.0, 0.0),
            (designs.HMLNLinear, 1.0, 0.2, 0.8815**2),
        ],
    )
    def test_linear_errors(self, kind, truth, r2, share):
        # A concentration that grows with n keeps the first stage, here 0.5, measurable.
        design = kind(concentration=N / 4, moments=2, r2=r2, n=N)
        model = design(default_rng(1))
        z, (x, y) = columns(model)[:, 1], variables(model).T
        assert design.truth == truth
        assert_errors(z, x - 0.5 * z, y - truth * x, 0.3, r2, share)

    @pytest.mark.parametrize("kind", [designs.HNWCS, designs.HMLNLinear])
    @pytest.mark.parametrize("moments", [2, 5, 10, 30])
    def test_linear_instruments(self, kind, moments):
        model = kind(moments=moments, n=5000)(default_rng(2))
        assert_power_instruments(columns(model), moments)
        assert (model.n_controls, model.n_instruments) == (1, moments - 1)

    @pytest.mark.parametrize(
        ("rho", "r2", "phi"), [(0.75, 0.1, 1.863521), (0.0, 0.1, 0.5765206), (0.75, 0.0, 0.0)]
    )
    def test_crudu_sandor_errors(self, rho, r2, phi):
        design = designs.CruduSandor(n=N, pi=0.4, rho=rho, r2=r2)
        model = design(default_rng(3))
        (z,), (x, y) = columns(model).T, variables(model).T
        assert (design.truth, model.n_controls) == (0, 0)
        assert_errors(z, x - 0.4 * z, y, rho, r2, share_of(phi))

    @pytest.mark.parametrize("moments", [10, 30])
    def test_crudu_sandor_constant_is_an_instrument(self, moments):
        model = designs.CruduSandor(n=5000, moments=moments)(default_rng(4))
        assert_power_instruments(columns(model), moments)
        assert (model.n_controls, model.n_instruments) == (0, moments)

    @pytest.mark.parametrize("z_clustered", [True, False])
    def test_clustered(self, z_clustered):
        design = designs.HMLNClustered(N / 4, 4, clusters=N // 4, z_clustered=z_clustered, n=N)
        model = design(default_rng(5))
        Z, (x, y) = columns(model), variables(model).T
        assert (design.truth, model.n_controls, model.n_instruments) == (1, 1, 3)
        codes = model._equation.sample.source.clusters[0].codes
        assert_array_equal(np.bincount(codes), np.full(N // 4, 4))

        v = x - 0.5 * Z[:, 1]
        shocks = np.column_stack([Z[:, 1:], v, (y - x - 0.3 * v) / np.sqrt(0.91)])
        grouped = shocks[np.argsort(codes, kind="stable")].reshape(-1, 4, 5)
        assert_covariance(grouped[:, 0], np.eye(5))
        assert_mean(grouped[:, 0] * grouped[:, 3], [*[0.5 * z_clustered] * 3, 0.25, 0])
        assert_mean(grouped[:-1:2, 3] * grouped[1::2, 0], 0)

    @pytest.mark.parametrize(("rho", "within_v", "within_z"), [(-0.7, 0.6, 0.1), (0.5, 0, 0.9)])
    def test_the_correlations_of_the_clustered_design(self, rho, within_v, within_z):
        options = {"rho": rho, "v_correlation": within_v, "z_correlation": within_z}
        model = designs.HMLNClustered(N / 4, 3, N // 2, n=N, **options)(default_rng(5))
        Z, (x, y) = columns(model)[:, 1:], variables(model).T
        pairs = np.column_stack([Z, x - 0.5 * Z[:, 0], y - x]).reshape(-1, 2, 4)
        assert_covariance(pairs[:, 0], linalg.block_diag(np.eye(2), [[1, rho], [rho, 1]]))
        assert_mean(pairs[:, 0] * pairs[:, 1], [within_z, within_z, within_v, rho**2 * within_v])

    def test_the_default_clustered_draws_are_the_papers_to_the_bit(self):
        rng, cluster = default_rng(5), np.arange(400) // 8
        Z = np.sqrt(0.5) * (rng.normal(size=(400, 9)) + rng.normal(size=(50, 9))[cluster])
        own, noise = rng.normal(size=(2, 400))
        v = 0.5 * rng.normal(size=50)[cluster] + np.sqrt(0.75) * own
        x = np.sqrt(8 / 400) * Z[:, 0] + v
        model = designs.HMLNClustered()(default_rng(5))
        assert_array_equal(columns(model)[:, 1:], Z)
        assert_array_equal(variables(model).T, [x, x + 0.3 * v + np.sqrt(0.91) * noise])

    def test_nonlinear(self, monkeypatch):
        given = {}

        def record(residual, instruments, start, *, jacobian):
            given.update(residual=residual, Z=instruments, jacobian=jacobian)

        monkeypatch.setattr(iv.MomentModel, "from_residual", record)
        design = designs.HMLNNonlinear(concentration=N / 4, moments=7, n=N)
        design(default_rng(6))
        residual, Z, jacobian = given.values()
        # At zero the residual is y - 1, and its slope is -x.
        y, x = residual(np.zeros(2)) + 1, -jacobian(np.zeros(2))[:, 0]
        assert design.truth == 0.5
        assert_power_instruments(Z, 7)
        assert_errors(Z[:, 1], x - 0.5 * Z[:, 1], y - np.exp(0.5 * x), 0.4, 0.0, 0.0)
        b = np.array([0.3, -2.0])
        assert_allclose(residual(b), y - np.exp(0.3 * x) + 2, atol=1e-12)
        slopes = [residual(b + 1e-20j * step).imag * 1e20 for step in np.eye(2)]
        assert_allclose(jacobian(b), np.column_stack(slopes), rtol=1e-12)

    @pytest.mark.parametrize(
        ("name", "shape"),
        [
            ("a", [1, 1, 1, 1, 1, 1]),
            ("b", (np.array([6, 5, 4, 3, 2, 1]) / 7) ** 4),
            ("c", (np.array([0, 0, 0, 3, 2, 1]) / 4) ** 4),
        ],
    )
    @pytest.mark.parametrize(("c", "r2"), [(0.1, 0.1), (0.9, 0.6)])
    def test_kuersteiner_okui(self, name, shape, c, r2):
        design = designs.KuersteinerOkui(name, n=N // 4, instruments=6, c=c, r2=r2)
        model = design(default_rng(7))
        Z, (x, y) = columns(model), variables(model).T
        assert (design.truth, model.n_controls, model.n_instruments) == (0.1, 0, 6)
        pi = shape / np.linalg.norm(shape) * np.sqrt(r2 / (1 - r2))
        expected = np.eye(8)
        expected[6, 7] = c
        assert_covariance(np.column_stack([Z, x - Z @ pi, y - 0.1 * x]), expected)
        # The same shocks without a first stage show even the smallest coefficient exactly.
        flat = designs.KuersteinerOkui(name, n=N // 4, instruments=6, c=c, r2=0)(default_rng(7))
        assert_allclose(x - variables(flat)[:, 0], Z @ pi, atol=1e-13)

    @pytest.mark.parametrize(
        ("design", "nobs", "names", "cov"),
        [
            (designs.HNWCS(), 800, ["x0", "Intercept"], "robust"),
            (designs.HMLNLinear(), 400, ["x0", "Intercept"], "robust"),
            (designs.HMLNClustered(), 400, ["x0", "Intercept"], "cluster"),
            (designs.CruduSandor(), 100, ["x0"], "robust"),
            (designs.KuersteinerOkui(), 1000, ["x0"], "robust"),
        ],
    )
    def test_defaults_are_the_papers(self, design, nobs, names, cov):
        result = design(default_rng(8)).fit("2sls")
        assert (result.nobs, list(result.params.index), result.cov_type) == (nobs, names, cov)

    @pytest.mark.parametrize("kind", PUBLISHED)
    def test_a_draw_depends_on_the_generator_alone(self, kind):
        def estimate(design, seed):
            return design(default_rng(seed)).fit("gmm").params.iloc[0]

        design = kind()
        first = estimate(design, 0)
        assert estimate(design, 1) != first
        assert estimate(design, 0) == estimate(pickle.loads(pickle.dumps(design)), 0) == first
        assert {design} == {kind()}

    @pytest.mark.parametrize("kind", [kind for kind in PUBLISHED if kind != designs.HMLNNonlinear])
    def test_instruments_are_redrawn(self, kind):
        design, rng = kind(), default_rng(9)
        assert not np.array_equal(columns(design(rng)), columns(design(rng)))

    @pytest.mark.parametrize(
        ("kind", "options", "message"),
        [
            (designs.HNWCS, {"concentration": -1}, "concentration"),
            (designs.HNWCS, {"moments": 1}, "moments"),
            (designs.HNWCS, {"moments": 30, "n": 30}, "n must"),
            (designs.HNWCS, {"rho": 1}, "rho"),
            (designs.HMLNLinear, {"r2": -0.1}, "r2"),
            (designs.HMLNLinear, {"r2": 1 / 3}, "r2"),
            (designs.HMLNLinear, {"n": 400.5}, "n must"),
            (designs.HMLNClustered, {"clusters": 30}, "equal clusters"),
            (designs.HMLNClustered, {"clusters": 1}, "clusters"),
            (designs.HMLNClustered, {"z_clustered": "no"}, "z_clustered"),
            (designs.HMLNClustered, {"rho": 1}, "rho must lie"),
            (designs.HMLNClustered, {"v_correlation": -0.1}, "v_correlation must be at least"),
            (designs.HMLNClustered, {"v_correlation": "high"}, "v_correlation must be a finite"),
            (designs.HMLNClustered, {"z_correlation": 1}, "z_correlation must be less"),
            (designs.HMLNNonlinear, {"concentration": np.nan}, "concentration"),
            (designs.CruduSandor, {"rho": 0.75, "r2": 0.2}, "r2"),
            (designs.CruduSandor, {"pi": "0.4"}, "pi"),
            (designs.KuersteinerOkui, {"model": "d"}, "model"),
            (designs.KuersteinerOkui, {"instruments": 0}, "instruments"),
            (designs.KuersteinerOkui, {"c": -1}, "c must"),
            (designs.KuersteinerOkui, {"r2": 1}, "r2"),
        ],
    )
    def test_bad_options(self, kind, options, message):
        with pytest.raises(iv.InputError, match=message):
            kind(**options)


def test_a_grid_crosses_its_lists_and_repeats_single_values():
    grid = designs.grid(designs.KuersteinerOkui, model="c", c=np.array([0.1, 0.9]), n=(100, 200))
    assert grid == [designs.KuersteinerOkui("c", n=n, c=c) for c in (0.1, 0.9) for n in (100, 200)]


DATA = datasets.synthetic()
W = np.column_stack([np.ones(len(DATA)), DATA[CONTROLS]])
Z = DATA[INSTRUMENTS].to_numpy()
ONE, TWO = ("x0",), ("x0", "x1")
KINDS = {
    "plain": (ONE, {}),
    "weights": (ONE, {"weights": DATA["wt"]}),
    "clusters": (ONE, {"clusters": DATA["firm"]}),
    "hac": (ONE, {"hac": iv.HAC(3)}),
    "two": (TWO, {}),
    "two weighted": (TWO, {"weights": DATA["wt"]}),
}


def model_of(endog=ONE, **options):
    return iv.Model.from_arrays(
        DATA["y"], DATA[list(endog)], DATA[INSTRUMENTS], DATA[CONTROLS], **options
    )


def draws(design, count):
    """[X, y] of many draws: draw, row, variable."""
    rng = default_rng(10)
    return np.array([variables(design(rng)) for _ in range(count)])


class Dense:
    """The reduced form of [X, y] by dense projections, with rows times the root of the weight."""

    def __init__(self, endog=ONE, weights=None):
        self.root = (
            np.ones((len(W), 1)) if weights is None else np.sqrt(weights.to_numpy())[:, None]
        )
        self.P, self.Pw = (
            (self.root * A) @ np.linalg.pinv(self.root * A) for A in (np.hstack([W, Z]), W)
        )
        self.Y = self.root * DATA[[*endog, "y"]].to_numpy()
        self.V = self.Y - self.P @ self.Y
        self.covariance = self.V.T @ self.V / (len(W) - W.shape[1] - Z.shape[1])
        self.wild = self.V / np.sqrt(1 - np.diag(self.P))[:, None]

    def split(self, design, count):
        """The mean of wild draws from independent rows or clusters, and their multipliers."""
        Y = self.root * draws(design, count)
        mean = (Y.max(axis=0) + Y.min(axis=0)) / 2
        return mean, (Y - mean) / self.wild


class TestCalibrated:
    @pytest.mark.parametrize("errors", ["wild", "normal"])
    @pytest.mark.parametrize("kind", KINDS)
    def test_a_draw_equals_a_fresh_model_on_its_variables(self, kind, errors, route):
        endog, options = KINDS[kind]
        model = model_of(endog, **options)
        names = ["2sls", "gmm", "cue"]
        if not {"clusters", "hac"} & set(options):
            names += ["liml", "hful", "jive1", "ujive"]
        # Fitted first, so that anything cached for the old variables could leak into the draw.
        before = [model.fit(name) for name in names]
        drawn = designs.Calibrated(model, "2sls", errors=errors)(default_rng(11))
        assert_array_equal(columns(drawn), np.hstack([W, Z]))
        Y = variables(drawn)
        assert (DATA[[*endog, "y"]].to_numpy() != Y).all()
        fresh = iv.Model.from_arrays(Y[:, -1], Y[:, :-1], Z, W[:, 1:], **options)
        for name, original in zip(names, before, strict=True):
            result = drawn.fit(name)
            assert_same_fit(result, fresh.fit(name), label=name)
            assert list(result.params.index) == list(original.params.index)
            assert result.cov_type == original.cov_type
            assert_same_fit(model.fit(name), original, tol=0, label=name)

    def test_a_draw_gives_what_reuses_its_factor(self, route):
        drawn = designs.Calibrated(model_of())(default_rng(11))
        Y = variables(drawn)
        fresh = iv.Model.from_arrays(Y[:, -1], Y[:, :-1], Z, W[:, 1:])
        for family in ("2sls", "liml"):
            assert_same_fit(drawn.fit(iv.DonaldNewey(family)), fresh.fit(iv.DonaldNewey(family)))
        assert_same_fit(drawn.reduced_form(), fresh.reduced_form())
        assert_allclose(drawn.first_stage().params, fresh.first_stage().params, rtol=1e-9)

    def test_dummies_and_dropped_rows_and_columns(self, data, route):
        formula = "y ~ w0 + C(f) + [x0 ~ C(q):C(f) + z0 + twice]"
        data["twice"] = 2 * data["z0"]
        data.loc[[3, 50], "w0"] = np.nan
        with pytest.warns((iv.CollinearityWarning, iv.DroppedRowsWarning)):
            model = iv.Model(formula, data)
        drawn = designs.Calibrated(model)(default_rng(12))
        kept = data.dropna().copy()
        kept[["x0", "y"]] = variables(drawn)
        fresh = iv.Model(formula.replace(" + twice", ""), kept)
        for name in ("2sls", "liml", "ujive"):
            assert_same_fit(drawn.fit(name), fresh.fit(name), label=name)

    def test_draws_do_not_factorise_the_instruments_again(self, monkeypatch):
        design = designs.Calibrated(model_of())
        monkeypatch.delattr("fastiv._algebra.space.space.find_triangle")
        first, second = (design(default_rng(seed)) for seed in (0, 1))
        assert first.fit("hful").params.iloc[0] != second.fit("hful").params.iloc[0]
        assert np.shares_memory(first._equation.rows.h, second._equation.rows.h)

    @pytest.mark.parametrize("estimator", ["liml", "2sls", iv.HFUL(c=4)], ids=str)
    @pytest.mark.parametrize("kind", ["plain", "weights", "two", "two weighted"])
    def test_the_fit_is_the_truth_and_the_instruments_are_valid(self, kind, estimator):
        endog, options = KINDS[kind]
        model, dense = model_of(endog, **options), Dense(endog, **options)
        design = designs.Calibrated(model, estimator)
        b = model.fit(estimator).params.to_numpy()[: len(endog)]
        assert design.truth == pytest.approx(b[0], rel=1e-12)
        mean, _ = dense.split(design, 40)
        assert_allclose(dense.P @ mean, mean, atol=1e-10)
        structural = mean[:, -1] - mean[:, :-1] @ b
        assert_allclose(dense.Pw @ structural, structural, atol=1e-10)
        assert_allclose(dense.Pw @ mean, dense.Pw @ dense.Y, atol=1e-10)

    @pytest.mark.parametrize("shrink", [True, False])
    @pytest.mark.parametrize("kind", ["plain", "weights", "two", "two weighted"])
    def test_concentration(self, kind, shrink):
        endog, options = KINDS[kind]
        dense = Dense(endog, **options)
        mean, _ = dense.split(designs.Calibrated(model_of(endog, **options), shrink=shrink), 40)
        found, fitted = (Y[:, :-1].T @ (dense.P - dense.Pw) @ Y[:, :-1] for Y in (mean, dense.Y))
        # Noise adds one error covariance for each instrument to the fitted first stage.
        noise = Z.shape[1] * dense.covariance[:-1, :-1]
        assert_allclose(found, fitted - shrink * noise, rtol=1e-10)

    def test_a_first_stage_weaker_than_noise_shrinks_to_nothing(self):
        dense = Dense()
        x = dense.V[:, 0] + 1e-3 * Z[:, 0]
        design = designs.Calibrated(iv.Model.from_arrays(DATA["y"], x, Z, W[:, 1:]), "ols")
        mean, _ = dense.split(design, 40)
        assert_allclose(mean, dense.Pw @ mean, atol=1e-10)

    @pytest.mark.parametrize("kind", ["plain", "two weighted"])
    def test_wild_errors_flip_each_row_on_its_own(self, kind):
        endog, options = KINDS[kind]
        design = designs.Calibrated(model_of(endog, **options))
        _, multipliers = Dense(endog, **options).split(design, 200)
        signs = np.sign(multipliers[..., :1])
        # One sign for all the variables of a row keeps their correlation, and so the endogeneity.
        assert_allclose(multipliers, np.broadcast_to(signs, multipliers.shape), rtol=1e-8)
        assert_mean(signs.ravel(), 0)
        assert_mean((signs[:, 1:] * signs[:, :-1]).ravel(), 0)

    def test_wild_errors_flip_whole_clusters(self):
        design = designs.Calibrated(model_of(clusters=DATA["firm"]), "2sls")
        signs = np.sign(Dense().split(design, 200)[1][..., 0])
        _, first, codes = np.unique(DATA["firm"], return_index=True, return_inverse=True)
        own = signs[:, first]
        assert_array_equal(signs, own[:, codes])
        assert_mean((own[:, 1:] * own[:, :-1]).ravel(), 0)

    @pytest.mark.parametrize(("hac", "lags"), [(iv.HAC(0), 0), (iv.HAC(2), 2), (iv.HAC(), 4)])
    def test_wild_errors_of_a_time_series_are_correlated_over_its_lags(self, hac, lags):
        dense = Dense()
        mean, _ = dense.split(designs.Calibrated(model_of(), "2sls"), 40)
        Y = draws(designs.Calibrated(model_of(hac=hac), "2sls"), 400)
        multipliers = ((Y - mean) / dense.wild)[..., 0]
        assert_mean(multipliers.mean(axis=1), 0)
        if lags == 0:
            assert_allclose(abs(multipliers), 1, rtol=1e-8)
        for lag in range(lags == 0, lags + 3):
            products = multipliers[:, lag:] * multipliers[:, : len(W) - lag]
            assert_mean(products.mean(axis=1), max(1 - lag / (lags + 1), 0))

    @pytest.mark.parametrize("kind", ["plain", "two weighted"])
    def test_normal_errors_have_the_residuals_covariance(self, kind):
        endog, options = KINDS[kind]
        model, dense = model_of(endog, **options), Dense(endog, **options)
        mean, _ = dense.split(designs.Calibrated(model), 40)
        errors = dense.root * draws(designs.Calibrated(model, errors="normal"), 600) - mean
        errors = errors.reshape(-1, len(endog) + 1)
        assert_covariance(errors, dense.covariance)
        assert_mean(errors**4, 3 * np.diag(dense.covariance) ** 2)

    def test_a_study_recovers_the_truth(self):
        model = model_of()
        study = iv.simulate(designs.Calibrated(model), ["liml", "ols"], reps=500, seed=13)
        assert study.truth == pytest.approx(model.fit("liml").params["x0"], rel=1e-12)
        table = study.summary()
        ratios = table["median_bias"] / table["median_bias_se"]
        assert abs(ratios["liml"]) < 4 < ratios["ols"]

    @pytest.mark.parametrize("kind", [*KINDS, "formula"])
    def test_pickling_changes_no_bit(self, kind, route):
        if kind == "formula":
            model = iv.Model("y ~ C(f) + np.exp(w0) + [x0 ~ C(q) + z0]", DATA)
        else:
            model = model_of(KINDS[kind][0], **KINDS[kind][1])
        model.compare(["2sls", "cue"])  # what fits have cached must not get in the way
        design = designs.Calibrated(model, "2sls")
        copy = pickle.loads(pickle.dumps(design))
        for name in ("2sls", "cue"):
            assert_same_fit(*(each(default_rng(14)).fit(name) for each in (copy, design)), tol=0)

    def test_two_way_clusters_need_normal_errors(self):
        model = model_of(clusters=DATA[["firm", "period"]])
        with pytest.raises(iv.InputError, match="two-way"):
            designs.Calibrated(model, "2sls")
        drawn = designs.Calibrated(model, "2sls", errors="normal")(default_rng(15))
        assert drawn._description.cluster_counts == model._description.cluster_counts

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"errors": "wlid"}, "Did you mean 'wild'"),
            ({"shrink": 0.5}, "shrink"),
            ({"estimator": "lim"}, "Did you mean"),
        ],
    )
    def test_bad_options(self, options, message):
        with pytest.raises(iv.InputError, match=message):
            designs.Calibrated(model_of(), **options)

    def test_only_a_linear_model_can_be_mimicked(self):
        for other in (designs.HMLNNonlinear()(default_rng(0)), model_of().fit("2sls")):
            with pytest.raises(iv.InputError, match="linear Model"):
                designs.Calibrated(other)
