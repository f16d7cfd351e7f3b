"""The summaries of one study and of a grid."""

import functools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats

import fastiv as iv
from fastiv import designs
from tests.simulation.common import (
    DESIGN,
    TRUTHS,
    arrays,
    assert_same_study,
    fit,
    generator,
    replay,
    run,
)


def definitions(b, se, truth, level=0.95, tail=22.5):
    """Every statistic of the summary, along the last axis."""
    quantile = functools.partial(np.quantile, b, axis=-1)
    return {
        "mean_bias": b.mean(-1) - truth,
        "median_bias": quantile(0.5) - truth,
        "median_abs_error": np.median(abs(b - truth), -1),
        "median_abs_deviation": stats.median_abs_deviation(b, -1),
        "iqr": quantile(0.75) - quantile(0.25),
        "decile_range": quantile(0.9) - quantile(0.1),
        "nine_decile_range": quantile(0.95) - quantile(0.05),
        "variance": b.var(-1),
        "sd": b.std(-1),
        "mse": ((b - truth) ** 2).mean(-1),
        "rmse": np.sqrt(((b - truth) ** 2).mean(-1)),
        "coverage": (abs(b - truth) <= stats.norm.ppf(0.5 + level / 2) * se).mean(-1),
        "interval_coverage": (abs(b - truth) <= stats.norm.ppf(0.5 + level / 2) * se).mean(-1),
        "tail_probability": (abs(b - truth) > tail).mean(-1),
    }


STATISTICS = list(definitions(np.zeros(1), 1.0, 0.0))
SPREADS = STATISTICS[2:-3]
SHAPES = {
    "normal": lambda rng, size: rng.normal(0.5, 1.0, size),
    # The noise of the median moves the deviations about it only if there is skew.
    "skewed": lambda rng, size: rng.exponential(1.0, size),
    "heavy": lambda rng, size: rng.standard_cauchy(size),
}


class TestSummary:
    @pytest.mark.parametrize("options", [{}, {"level": 0.8, "tail": 3.0}], ids=["default", "own"])
    @pytest.mark.parametrize("reps", [400, 401])
    def test_definitions(self, reps, options):
        rng = generator(reps)
        b, se = 8 * rng.gamma(2.0, size=reps) - 10, rng.uniform(1, 12, reps)
        row = replay({"own": np.column_stack([b, se])}, truth=2.0).summary(**options).loc["own"]
        counts = ["reps", "failures", "no_std_error"]
        assert list(row.index) == [*counts, *STATISTICS, *(f"{name}_se" for name in STATISTICS)]
        assert list(row[counts]) == [reps, 0, 0]
        for name, expected in definitions(b, se, 2.0, **options).items():
            assert row[name] == pytest.approx(expected, rel=1e-12), name

    # The errors are asymptotic. In Cauchy tails those of the widest range are 10% high at 1,000.
    @pytest.mark.parametrize(
        ("shape", "reps"), [("normal", 1000), ("skewed", 1000), ("heavy", 4000)]
    )
    @pytest.mark.slow
    def test_monte_carlo_errors_match_the_spread_over_studies(self, shape, reps):
        draw = SHAPES[shape]
        answers = {j: [(b, 0.8) for b in draw(generator(j), reps).tolist()] for j in range(50)}
        reported = replay(answers).summary(tail=2.0)
        repeated = definitions(draw(generator(50), (2000, reps)), 0.8, 0.0, tail=2.0)
        moments = ("mean_bias", "variance", "sd", "mse", "rmse") if shape == "heavy" else ()
        for name in (name for name in STATISTICS if name not in moments):
            # The spread is known to 1.6% and the mean reported error to 2.5%: three times both.
            spread = repeated[name].std()
            assert reported[f"{name}_se"].mean() == pytest.approx(spread, rel=0.09), name

    def test_estimates_without_an_error_are_left_out_of_coverage_alone(self):
        row = replay({"own": [(1, 1), (3, 1), (5, np.nan), 7, (-1, 1)]}).summary().loc["own"]
        assert (row["reps"], row["failures"], row["no_std_error"]) == (5, 0, 2)
        assert (row["mean_bias"], row["coverage"]) == (3, pytest.approx(2 / 3))

    @pytest.mark.parametrize("term", ["x0", "x1"])
    def test_interval_coverage_is_that_of_conf_int(self, term):
        def design(rng):
            return iv.Model.from_arrays(*arrays(rng, g=2, k=3), clusters=np.arange(61) % 5)

        names = ["2sls", "liml", "gmm"]
        own = {"own": lambda model: model.fit("2sls")}
        study = run(design, dict(zip(names, names, strict=True)) | own, 40, truth=TRUTHS)
        table, models = study.summary(0.8, term=term), [design(generator(r)) for r in range(40)]
        for label, name in zip(table.index, [*names, "2sls"], strict=True):
            with warnings.catch_warnings(action="ignore", category=iv.FastivWarning):
                low, high = np.transpose([m.fit(name).conf_int(0.8).loc[term] for m in models])
            covers = (low <= TRUTHS[term]) & (TRUTHS[term] <= high)
            assert table.loc[label, "interval_coverage"] == covers.mean(), label
        assert table.loc["2sls", "interval_coverage"] > table.loc["2sls", "coverage"]
        assert "interval_coverage" in repr(study)

    def test_an_overflowing_estimate_leaves_the_quantiles_alone(self):
        row = replay({"own": [*range(100), 1e200]}).summary().loc["own"]
        assert (row["median_bias"], row["iqr"], row["rmse"] > 1e150) == (50, 50, True)
        assert row["tail_probability"] == pytest.approx(78 / 101)

    def test_one_replication_claims_no_precision(self):
        row = replay({"own": [(1.5, 1.0)]}).summary().loc["own"]
        assert (row["mean_bias"], row["median_bias"], row["coverage"]) == (1.5, 1.5, 1)
        assert row[["mean_bias_se", "median_bias_se", "coverage_se"]].isna().all()

    def test_without_a_truth_only_dispersion_is_reported(self):
        unknown, known = run(lambda rng: DESIGN(rng)).summary(), run().summary()
        dispersion = ["median_abs_deviation", "iqr", "decile_range", "nine_decile_range"]
        dispersion += ["variance", "sd"]
        assert_frame_equal(unknown[dispersion], known[dispersion])
        assert unknown[list(set(STATISTICS) - set(dispersion))].isna().all(axis=None)

    @pytest.mark.parametrize("truth", [0, 2.5])
    def test_a_given_truth_overrides_the_designs(self, truth):
        study = run(truth=truth)
        assert study.summary()["mean_bias"].item() == pytest.approx(
            np.mean([fit(r) for r in range(6)]) - truth
        )

    @pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")
    def test_kw_is_the_mean_size_under_positive_and_negative_weights(self):
        design, estimator = designs.KuersteinerOkui(n=100, instruments=8), iv.Averaged("2sls", "U")
        table = run(design, {"u": estimator, "liml": "liml"}, reps=12).summary()
        weights = np.array([design(generator(r)).fit(estimator).details.weights for r in range(12)])
        for name, sign in (("kw_plus", 1), ("kw_minus", -1)):
            values = np.maximum(sign * weights, 0) @ np.arange(1, 9)
            assert values.any()
            assert table.loc["u", name] == pytest.approx(values.mean())
            assert table.loc["u", f"{name}_se"] == pytest.approx(stats.sem(values))
            assert np.isnan(table.loc["liml", name])

    def test_a_study_prints_its_size_truth_and_estimators(self):
        text = repr(run(estimators=["2sls", "hful"]))
        assert text.startswith("6 replications, truth 1\n")
        assert all(word in text for word in ("2sls", "hful", "median_bias", "coverage"))


class TestRelativeSpreads:
    @staticmethod
    def pair(rng, size, shape="skewed"):
        """Two estimators that share most of their noise. The second fails one time in ten."""
        base = SHAPES[shape](rng, size)
        own = 1.5 * base + rng.normal(0, 0.4, size)
        own[..., ::10] = np.nan
        return base, own

    @staticmethod
    def ratios(base, own):
        top = definitions(np.delete(own, slice(None, None, 10), -1), 1.0, 0.0)
        bottom = definitions(base, 1.0, 0.0)
        return {name: top[name] / bottom[name] for name in SPREADS}

    def test_each_spread_is_divided_by_the_chosen_estimators(self):
        base, own = self.pair(generator(0), 300)
        study = replay({"own": own, "base": base})
        table, plain = study.summary(relative_to="base"), study.summary()
        assert_frame_equal(table[plain.columns], plain, check_exact=True)
        assert len(table.columns) == len(plain.columns) + 2 * len(SPREADS)
        for name, expected in self.ratios(base, own).items():
            assert list(table[f"relative_{name}"]) == [pytest.approx(expected, rel=1e-12), 1]
            assert table.loc["base", f"relative_{name}_se"] == 0

    @pytest.mark.parametrize("shape", ["normal", "skewed"])
    @pytest.mark.slow
    def test_errors_allow_for_the_shared_draws(self, shape):
        pairs = [self.pair(generator(j), 1500, shape) for j in range(40)]
        studies = [replay({"base": base, "own": own}) for base, own in pairs]
        reported = sum(study.summary(relative_to="base").loc["own"] for study in studies) / 40
        for name, repeated in self.ratios(*self.pair(generator(40), (1500, 1500), shape)).items():
            # The spread is known to 1.8% and the mean reported error to 3%: three times both.
            assert reported[f"relative_{name}_se"] == pytest.approx(repeated.std(), rel=0.1), name

    def test_a_base_that_is_constant_or_always_fails(self):
        study = replay({"own": [1, 2, 4], "constant": [0, 0, 0], "failed": [np.nan] * 3})
        shown = ["relative_sd", "relative_sd_se"]
        assert_array_equal(
            study.summary(relative_to="constant").loc["own", shown], [np.inf, np.nan]
        )
        assert study.summary(relative_to="failed")[shown].isna().all(axis=None)
        assert study.summary(relative_to="own").loc["failed", shown].isna().all()

    def test_a_grid_compares_within_each_design(self):
        studies = run([DESIGN, designs.HMLNLinear(n=60)], ["2sls", "liml"])
        expected = [study.estimates.std() / study.estimates["liml"].std() for study in studies]
        found = studies.summary(relative_to="liml")["relative_sd"]
        assert list(found) == pytest.approx(np.concatenate(expected))

    @pytest.mark.parametrize("label", ["2SLS", 0, ["2sls"]])
    def test_an_unknown_label(self, label):
        with pytest.raises(iv.InputError, match=r"Unknown estimator.*Choices: .?2sls"):
            run().summary(relative_to=label)


class TestGrids:
    def test_one_tidy_frame(self):
        grid = designs.grid(designs.HMLNLinear, concentration=[8, 32], moments=[5, 10], n=60)
        studies = run(grid, ["2sls", "liml"])
        table = studies.summary(level=0.5, tail=0.1)
        assert table[["concentration", "moments", "estimator"]].to_numpy().tolist() == [
            [c, m, name] for c in (8, 32) for m in (5, 10) for name in ("2sls", "liml")
        ]
        assert set(zip(table["design"], table["n"], strict=True)) == {("HMLNLinear", 60)}
        for j, (design, study) in enumerate(zip(grid, studies, strict=True)):
            alone = run(design, ["2sls", "liml"])
            assert_same_study(study, alone)
            expected = alone.summary(level=0.5, tail=0.1)
            assert_array_equal(table[expected.columns][2 * j : 2 * j + 2], expected)

    def test_each_design_has_its_own_truth_and_settings(self):
        studies = run([DESIGN, designs.KuersteinerOkui(n=50, instruments=4, c=0.9)])
        assert [study.truth for study in studies] == [1.0, 0.1]
        assert_array_equal(studies.summary()[["rho", "c"]], [[0.3, np.nan], [np.nan, 0.9]])

    def test_a_dict_names_its_designs(self):
        table = run({"mine": lambda rng: DESIGN(rng), "theirs": DESIGN}).summary()
        assert list(table["design"]) == ["mine", "theirs"]

    def test_a_list_of_one_is_still_a_grid(self):
        assert isinstance(run([DESIGN]), iv.Studies)
        assert isinstance(run(DESIGN), iv.Study)


class TestLabels:
    @pytest.mark.parametrize("labels", [(2, 0, 1), (2.5, -1, np.int64(1)), ((1, 2), "a", None)])
    def test_a_label_wins_over_a_position(self, labels):
        grid = designs.grid(designs.HMLNLinear, concentration=[8, 16, 32], n=50)
        studies = run(dict(zip(labels, grid, strict=True)), reps=2)
        assert [studies[label].design for label in labels] == grid
        assert [study.design for study in studies] == grid == [s.design for s in studies[:]]
        assert [study.design for study in reversed(studies)] == grid[::-1]
        assert [studies.index(study) for study in studies] == [0, 1, 2]
        assert list(studies.summary()["concentration"]) == [8, 16, 32]
        assert studies[-3].design == grid[0]
        with pytest.raises(iv.InputError, match="Unknown design"):
            studies[0.5]
