"""The arguments that describe dependence, and misspelt options."""

import warnings

import numpy as np
import pandas as pd
import pytest

import fastiv as iv
from tests.read.common import CODED
from tests.support import (
    FORMULA,
    METHODS,
    assert_same_fit,
)


class TestDependence:
    @pytest.mark.parametrize(
        "relabel",
        [
            lambda c: -c - 1,
            lambda c: c + 2**62,  # equal to each other once cast to float
            lambda c: c / 7,
            lambda c: "firm " + c.astype(str),
            lambda c: pd.Timestamp("2001-01-01") + pd.to_timedelta(c, unit="D"),
            lambda c: pd.Categorical(c, range(50, -5, -1)),
        ],
        ids=["negative", "huge", "fractions", "text", "dates", "unused-categories"],
    )
    def test_group_labels(self, data, relabel):
        labelled = data.assign(**{name: relabel(data[name]) for name in ("firm", "period", "q")})
        for clusters in ("firm", ["firm", "period"]):
            models = (iv.Model(CODED, d, clusters=clusters) for d in (labelled, data))
            assert_same_fit(*(model.fit("2sls") for model in models))

    def test_clusters_by_name_or_by_value(self, data):
        for names in ("firm", ["firm", "period"]):
            expected = iv.Model(FORMULA, data, clusters=names).fit("2sls")
            for values in (data[names], data[names].to_numpy()):
                assert_same_fit(iv.Model(FORMULA, data, clusters=values).fit("2sls"), expected)

    @pytest.mark.parametrize(
        ("name", "cov"),
        [("2sls", "robust"), ("2sls", "classical"), ("2sls", "hte"), ("liml", "bekker")],
    )
    @pytest.mark.parametrize("option", ["clusters", "hac"])
    def test_a_variance_for_independent_rows_warns(self, data, option, name, cov):
        model = iv.Model(FORMULA, data, **{option: "firm" if option == "clusters" else iv.HAC(2)})
        with pytest.warns(iv.DependenceWarning):
            result = model.fit(name, cov=cov)
        assert_same_fit(result, iv.Model(FORMULA, data).fit(name, cov=cov))

    @pytest.mark.parametrize("cov", ["cluster", "hac"])
    def test_a_variance_that_needs_what_the_model_lacks(self, data, cov):
        with pytest.raises(iv.InputError, match=cov):
            iv.Model(FORMULA, data).fit("2sls", cov=cov)

    def test_clusters_together_with_hac(self, data):
        with pytest.raises(iv.InputError, match="hac"):
            iv.Model(FORMULA, data, clusters="firm", hac=iv.HAC(2))

    @pytest.mark.parametrize("clusters", [["firm", "everyone", "q"], "everyone"])
    def test_a_way_with_one_cluster(self, data, clusters):
        with pytest.raises(iv.InputError, match="cluster"):
            iv.Model(FORMULA, data.assign(everyone=1), clusters=clusters).fit("2sls")

    @pytest.mark.parametrize("lags", [-1, 2.5])
    def test_impossible_lags(self, data, lags):
        with pytest.raises(iv.InputError, match="lags"):
            iv.Model(FORMULA, data, hac=iv.HAC(lags)).fit("2sls")


class TestOptions:
    @pytest.mark.parametrize(
        ("call", "nearest"),
        [
            (lambda d: iv.Model(FORMULA, d).fit("fuler"), "fuller"),
            (lambda d: iv.Model(FORMULA, d).compare(["2sls", "hfull2"]), "hful"),
            (lambda d: iv.Model(FORMULA, d).fit("liml", cov="beker"), "bekker"),
            (lambda d: iv.Model(FORMULA, d, hac=iv.HAC(2, "parzan")).fit("2sls"), "parzen"),
            (lambda d: iv.Model(FORMULA, d, clusters="frim"), "firm"),
            (lambda d: iv.Model(FORMULA, d, weights="peroid"), "period"),
            (lambda d: iv.Model("y ~ peroid + [x0 ~ z0]", d), "period"),
            (lambda d: iv.Model("y ~ [x0 ~ C(peroid)]", d), "period"),
        ],
    )
    def test_a_misspelling_suggests_the_nearest_name(self, data, call, nearest):
        with pytest.raises(iv.InputError, match=rf"\b{nearest}\b"):
            call(data)

    @pytest.mark.parametrize(
        "call",
        [
            lambda d: iv.Model(FORMULA, d, cluster="firm"),
            lambda d: iv.Model.from_arrays(d.y, d.x0, d.z0, weight=d.wt),
            lambda d: iv.Model(FORMULA, d).fit("2sls", cov_type="robust"),
            lambda d: iv.Model(FORMULA, d).compare(["2sls"], debiased=True),
            lambda d: iv.Fuller(alpha=1),
        ],
    )
    def test_unknown_keywords(self, data, call):
        with pytest.raises(TypeError, match="unexpected keyword"):
            call(data)

    @pytest.mark.parametrize("method", METHODS, ids=str)
    def test_a_variance_that_the_estimator_does_not_offer(self, data, method):
        model = iv.Model(FORMULA, data)
        for cov in sorted({"bekker", "hhn", "many", "hte"} - set(method.covs)):
            with pytest.raises(iv.InputError, match=cov):
                model.fit(method.estimator, cov=cov)

    @pytest.mark.parametrize("name", ["KClass", "Fuller", "HFUL"])
    def test_a_constant_that_is_not_a_number(self, data, name):
        with pytest.raises(iv.InputError):
            iv.Model(FORMULA, data).fit(getattr(iv, name)(np.nan))

    @pytest.mark.parametrize("name", ["JIVE1", "JIVE2"])
    @pytest.mark.parametrize(("k", "limit"), [(6, 10), (60, 15)])
    def test_many_controls_warn_on_full_jive(self, data, name, k, limit):
        noise = np.random.default_rng(0).normal(size=(len(data), k + limit))
        Z = noise[:, :k] + data[["x0"]].to_numpy()

        def fit(n_controls, **options):
            W = noise[:, k : k + n_controls - 1]
            return iv.Model.from_arrays(data.y, data.x0, Z, W).fit(getattr(iv, name)(**options))

        with pytest.warns(iv.ManyControlsWarning, match="partial"):
            fit(limit + 1)
        with warnings.catch_warnings(action="error"):
            fit(limit)
            fit(limit + 1, partial=True)
