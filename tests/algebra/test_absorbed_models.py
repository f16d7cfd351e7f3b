"""Absorbed effects with each family of estimators, with untidy labels, and on real data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import fastiv as iv
from tests import datasets, reference, support
from tests.algebra.common import drops_columns, drops_rows, explicit, indicators
from tests.support import CONTROLS, FORMULA, INSTRUMENTS, assert_estimates, assert_same_fit

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.ManyControlsWarning")


class TestFamilies:
    @pytest.mark.parametrize("name", ["hlim", "hful", "jive1", "jive2", "ujive", "ujive2013"])
    def test_jackknife_is_partial_by_default(self, panel, name):
        result = iv.Model(f"{FORMULA} | a", panel).fit(support.estimator(name))
        wanted = explicit(panel, "a").fit(support.estimator(name, partial=True))
        assert_same_fit(result, wanted, first=3)

    def test_overidentification_test_is_partial_by_default(self, panel):
        found = iv.Model(f"{FORMULA} | a", panel).many_instrument_overid()
        wanted = explicit(panel, "a").many_instrument_overid(partial=True)
        assert_allclose(found.statistic, wanted.statistic, rtol=1e-8)

    @pytest.mark.parametrize("name", ["hlim", "hful", "jive2"])
    def test_full_versions_that_need_the_dummies(self, panel, name):
        with pytest.raises(iv.InputError, match="partial"):
            iv.Model(f"{FORMULA} | a", panel).fit(support.estimator(name, partial=False))

    @pytest.mark.parametrize(
        "estimator",
        [iv.GMM(), iv.CUE(), iv.EL(), iv.ET(), iv.RCUE(), iv.RCUE2(), iv.RGEL()],
        ids=lambda estimator: type(estimator).__name__,
    )
    @pytest.mark.parametrize(("effects", "weighted"), [("a", False), ("a + b", True)])
    def test_moment_estimators_use_within_data(self, panel, route, estimator, effects, weighted):
        weights = panel.wt if weighted else None
        root = np.sqrt(panel[["wt"]].to_numpy()) if weighted else 1.0
        D, columns = indicators(panel, effects), panel[["y", "x0", *CONTROLS, *INSTRUMENTS]]
        within = columns - D @ np.linalg.lstsq(root * D, root * columns.to_numpy(), rcond=None)[0]
        wanted = iv.Model(FORMULA.replace("~", "~ 0 +", 1), within, weights=weights).fit(estimator)
        result = iv.Model(f"{FORMULA} | {effects}", panel, weights=weights).fit(estimator)
        assert_estimates(result, wanted.params, wanted.cov, 1e-7)
        assert result.n_controls == 2 + D.shape[1]
        assert result.details.partialled
        assert not wanted.details.partialled
        assert any("partialled" in note for note in result.notes)

    @pytest.mark.parametrize("estimator", [iv.CEL(), iv.CEEL(), iv.LocalGEL(-0.5), iv.DIN()])
    def test_conditional_estimators_refuse(self, panel, estimator):
        with pytest.raises(iv.InputError, match="absorb"):
            iv.Model("y ~ [x0 ~ z0] | a", panel).fit(estimator)

    def test_a_result_does_not_carry_the_rows(self):
        frames = (datasets.synthetic(n=n) for n in (200, 2000))
        small, large = (iv.Model(f"{FORMULA} | f + q", frame).fit("ujive") for frame in frames)
        stored = pickle.dumps(large)
        assert len(stored) < len(pickle.dumps(small)) + 100
        assert str(pickle.loads(stored)) == str(large)


class TestInput:
    def assert_same(self, model, data, effects="a + b"):
        assert_same_fit(model.fit("liml"), explicit(data, effects).fit("liml"), first=3)

    @pytest.mark.parametrize(
        "relabel",
        [
            lambda a: -a - 1,
            lambda a: a + 2**62,  # neighbours that float64 cannot tell apart
            lambda a: a.astype(float),
            lambda a: a.astype("Int64"),
            lambda a: "é" + a.astype(str),
            lambda a: a.astype("string"),
            lambda a: pd.Categorical(a, categories=range(20, -1, -1)),
            lambda a: pd.to_datetime(a, unit="D"),
        ],
        ids=["negative", "huge", "float", "nullable", "text", "string", "unused levels", "dates"],
    )
    def test_labels(self, panel, relabel):
        self.assert_same(iv.Model(f"{FORMULA} | a + b", panel.assign(a=relabel(panel.a))), panel)

    @pytest.mark.parametrize("effects", ["C(a) + b", "b + a", "a + b + a", "`the a` + C(b)"])
    def test_spellings(self, panel, effects):
        self.assert_same(
            iv.Model(f"{FORMULA} | {effects}", panel.assign(**{"the a": panel.a})), panel
        )

    def test_fractions_must_be_declared_labels(self, panel):
        data = panel.assign(share=panel.a / 7)
        with pytest.raises(iv.InputError, match="share"):
            iv.Model(f"{FORMULA} | share + b", data)
        self.assert_same(iv.Model(f"{FORMULA} | C(share) + b", data), panel)

    @pytest.mark.parametrize(
        ("absorb", "effects"),
        [
            (lambda data: data.a, "a"),
            (lambda data: data.a.to_numpy(), "a"),
            (lambda data: data[["a", "b"]], "a + b"),
            (lambda data: data[["a", "b"]].to_numpy(), "a + b"),
            (lambda data: [data.a.to_numpy(), data.b.astype(str)], "a + b"),
        ],
        ids=["series", "vector", "frame", "matrix", "list"],
    )
    @pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
    def test_arrays(self, panel, route, absorb, effects, storage):
        Z, before = storage(panel[INSTRUMENTS].to_numpy()), panel.copy()
        model = iv.Model.from_arrays(panel.y, panel.x0, Z, panel[CONTROLS], absorb=absorb(panel))
        self.assert_same(model, before, effects)
        pd.testing.assert_frame_equal(panel, before)

    def test_missing_labels_and_levels_that_vanish(self, panel, route):
        gaps = panel.assign(b=panel.b.mask(panel.index < 3), y=panel.y.mask(panel.a == 5))
        with pytest.warns(iv.DroppedRowsWarning):
            model = iv.Model(f"{FORMULA} | a + b", gaps)
        self.assert_same(model, gaps.dropna())
        assert model.residuals(model.fit("2sls")).index.equals(gaps.dropna().index)

    def test_a_level_without_weight(self, panel, route):
        with pytest.warns(iv.DroppedRowsWarning):
            model = iv.Model(f"{FORMULA} | a + b", panel, weights=1.0 * (panel.a != 5))
        self.assert_same(model, panel[panel.a != 5])

    def test_misspelt_column(self, panel):
        with pytest.raises(iv.InputError, match="island"):
            iv.Model(f"{FORMULA} | iland", panel)

    @pytest.mark.parametrize("tail", ["|", "| a +", "| a | b", "| [x1 ~ z4]"])
    def test_malformed_formula(self, panel, tail):
        with pytest.raises(iv.InputError):
            iv.Model(f"{FORMULA} {tail}", panel)

    def test_misaligned_arrays(self, panel):
        parts = panel.y, panel.x0, panel[INSTRUMENTS]
        with pytest.raises(iv.InputError, match="absorb"):
            iv.Model.from_arrays(*parts, absorb=panel.a.to_numpy()[1:])
        with pytest.raises(iv.InputError, match="index"):
            iv.Model.from_arrays(*parts, absorb=panel.a[::-1])


@drops_rows
@drops_columns
class TestExaminers:
    ABSORBED = "lapps ~ 1 + [approved ~ C(examiner)] | cell"

    @pytest.fixture(scope="class")
    @classmethod
    def models(cls):
        """One model for each sample and formula: the entries differ only in what they fit."""
        return {}

    def check(self, case, formula, models):
        options = case["options"]
        key = (formula, options.get("query"))
        if key not in models:
            models[key] = reference.model(case | {"formula": formula})
        # The figures are of the versions as published, unless the entry says otherwise.
        keywords = {} if case["estimator"] == "2sls" else {"partial": options.get("partial", False)}
        estimator = support.estimator(case["estimator"], **keywords)
        result = models[key].fit(estimator, cov=options.get("cov"), small=options.get("small"))
        found = reference.figures(result)
        if "first_stage_f:approved" in case["expected"]:
            found["first_stage_f:approved"] = models[key].first_stage().f["approved"]
        reference.check(case, found)

    @pytest.mark.parametrize("case", reference.cases("examiners"))
    def test_cells_absorbed(self, case, models):
        self.check(case, self.ABSORBED, models)

    @pytest.mark.parametrize(
        "case", reference.cases("examiners", lambda c: "query" in c["options"])
    )
    def test_cells_as_controls(self, case, models):
        self.check(case, case["formula"], models)

    def test_ujive_drops_the_rows_itself(self):
        model = iv.Model(self.ABSORBED, datasets.load("examiners"))
        with pytest.warns(iv.DroppedRowsWarning, match="1,?920"):
            result = model.fit(iv.UJIVE(partial=False))
        assert (result.nobs, result.n_instruments, result.n_controls) == (32515, 4238, 2401)
        assert_allclose(result.params["approved"], 0.32317945998669434, rtol=1e-6)


@pytest.mark.parametrize("effects", ["worker + firm", "worker + firm + year"])
@pytest.mark.parametrize("weight", [1e-5, 1e-9, 1e-20])
def test_a_light_row_that_links_two_sets_of_effects_counts(effects, weight):
    rng, row = np.random.default_rng(0), np.arange(400)
    z, v, e = rng.normal(size=(3, 400))
    firm = np.append(19, (row // 200 * 10 + rng.integers(10, size=400))[1:])
    data = pd.DataFrame({"z": z, "x": z + v, "y": z + v + e, "worker": row // 4, "firm": firm})
    data["year"] = rng.integers(5, size=400)
    model = iv.Model(f"y ~ [x ~ z] | {effects}", data, weights=np.where(row, 1, weight))
    dummies = pd.get_dummies(data[effects.split(" + ")].astype(str), dtype=float)
    assert model.n_controls == np.linalg.matrix_rank(dummies)
    if weight > 1e-10:  # the link alone sets the gap between the sets, so it is fitted exactly
        found = model.predict(model.fit("2sls"), data[:1])
        assert found[0] == pytest.approx(data.y[0], abs=1e-4)
    else:
        with pytest.warns(UserWarning, match="links between the effects"):
            assert model.predict(model.fit("2sls"), data[:1]).isna().all()
