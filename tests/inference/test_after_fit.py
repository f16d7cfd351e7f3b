"""Wald tests, functions of the coefficients, and predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import fastiv as iv
from tests.inference.test_regressions import DATA

ODD = DATA.assign(
    **{"my w": DATA.v, "x1-w": DATA.z3, "2": DATA.z2},
    band=pd.cut(DATA.weight, [0, 1, 1.5, 2]),
    word=np.array(["p", "q r", "s,t=1"])[DATA.a % 3],
)


@pytest.fixture(scope="module")
def result():
    controls = "w + I(w**2) + C(b) + `my w`*word + `x1-w` + `2` + band"
    return iv.Model(f"y ~ {controls} + [x1 ~ z1]", ODD).fit("2sls", small=False)


class TestWald:
    @pytest.mark.parametrize(
        ("text", "weights", "value"),
        [
            ("x1 = -1e-1", {"x1": 1}, -0.1),
            ("x1 - -w + 6*w/2/3", {"x1": 1, "w": 2}, 0),
            ("x1-w", {"x1": 1, "w": -1}, 0),
            ("`x1-w` == 2", {"x1-w": 1}, 2),
            ("2*`2` = 2", {"2": 2}, 2),
            ("-(x1 - 2*w)/4 + 1 = w*-3", {"x1": -0.25, "w": 3.5}, -1),
            ("C(b)[T.2] = `C(b)[T.3]`", {"C(b)[T.2]": 1, "C(b)[T.3]": -1}, 0),
            ("I(w**2) + `my w` = .5", {"I(w ** 2)": 1, "my w": 1}, 0.5),
            ("`my w`:word[T.s,t=1] - word[T.q r]", {"my w:word[T.s,t=1]": 1, "word[T.q r]": -1}, 0),
            ("band[T.(1.0, 1.5]] = 1", {"band[T.(1.0, 1.5]]": 1}, 1),
        ],
    )
    def test_names_and_arithmetic(self, result, text, weights, value):
        r = pd.Series(weights).reindex(result.params.index, fill_value=0)
        gap, error = r @ result.params - value, np.sqrt(r @ result.cov @ r)
        assert_allclose(result.wald_test(text).statistic, (gap / error) ** 2)
        row, half = result.linear_combination(text, 0.9).iloc[0], stats.norm.ppf(0.95) * error
        p = 2 * stats.norm.sf(abs(gap / error))
        assert_allclose(row, [gap, error, gap / error, p, gap - half, gap + half])

    def test_every_spelling_and_redundant_constraints(self, result):
        names, matrix = ["x1", "w"], np.eye(len(result.params))[[0, 2]]
        gaps = result.params[names] - 1
        right = gaps @ np.linalg.solve(result.cov.loc[names, names], gaps)
        for arguments in [
            ["x1 = 1, w = 1"],
            ["x1 = w = 1"],
            ["x1 = 1, w = 1, x1 + w = 2, w = w, 3*x1 = 3"],
            [names, 1],
            [{"x1": 1, "w": 1}],
            [matrix, [1, 1]],
            [pd.DataFrame({"w": [0, 1], "x1": [1, 0]}), [1, 1]],
        ]:
            test = result.wald_test(*arguments)
            assert test.df == 2
            assert_allclose([test.statistic, test.pvalue], [right, stats.chi2.sf(right, 2)])

    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            (["x11 = 0"], "Did you mean 'x1'"),
            (["C(b)[T.9] = 0"], r"Unknown coefficient 'C\(b\)\[T.9\]'"),
            (["x1 * w = 0"], "linear"),
            (["x1 w"], "linear"),
            (["x1 / 0"], "linear"),
            (["x1 = 1, 2*x1 = 3"], "contradict"),
            (["1 = 1"], "no coefficient"),
            (["x1 ="], "empty"),
            ([[]], "empty"),
            ([np.eye(2)], "column for each"),
            (["x1, w", [1, 2, 3]], "3 values"),
        ],
    )
    def test_errors(self, result, arguments, message):
        with pytest.raises(iv.InputError, match=message):
            result.wald_test(*arguments)

    def test_singular_covariances(self):
        few = iv.Model("y ~ w + z1 + z2 + z3", DATA, clusters="judge").fit("ols")
        assert few.wald_test("w, z1, z2").df == (3, 3)
        alone = iv.Model("y ~ I(u == u.max()) + I(u == u.min())", DATA).fit("ols")
        for test in (few.wald_test("w, z1, z2, z3"), alone.wald_test([1, 1, 0])):
            assert np.isnan(test.statistic) and "singular" in test.reason

    def test_units_do_not_matter(self):
        data = DATA.assign(w=DATA.w * 1e12)
        tests = [iv.Model("y ~ w + x1", d).fit("ols").wald_test("w, x1") for d in (data, DATA)]
        assert_allclose(tests[0].statistic, tests[1].statistic)

    def test_the_delta_method(self, result):
        (x, w), cov = result.params[["x1", "w"]], result.cov.loc[["x1", "w"], ["x1", "w"]]
        table = result.delta_method(lambda b: {"ratio": b["x1"] / b["w"], "w": b["w"]})
        slopes = np.array([1 / w, -x / w**2])
        assert_allclose(table.loc["ratio"][:2], [x / w, np.sqrt(slopes @ cov @ slopes)], rtol=1e-8)
        assert_allclose(table.loc["w"], result.tidy().loc["w"])
        with pytest.raises(iv.InputError, match="Did you mean"):
            result.delta_method(lambda b: b["x11"])
        with pytest.raises(iv.InputError, match="finite"):
            result.delta_method(lambda b: np.inf)


def fitted(formula, data=ODD):
    model = iv.Model(formula, data)
    return model, model.fit("ols")


def cube(values):
    return values**3


class TestPredict:
    @pytest.mark.parametrize(
        "terms",
        [
            "center(w) + scale(x1):word + poly(v, 3)",
            "bs(w, df=5) + cr(v, df=3):x1 + scale(center(u)**2)",
            "C(a, contr.sum) + C(b, contr.poly):w + C(judge, contr.treatment(2)) + band",
            "0 + C(judge):word + C(w > 0)",
            "I((w - w.mean()) / w.std()) + I(v > np.median(v)) + cube(u) + word.str.upper()",
            "C(pd.cut(w, [-9, 0, 1, 9])) + a.isin([1, 2]) + poly(u, 2, raw=True) + v.clip(0)",
            "C(b, levels=[4, 3, 2, 1, 0]) + judge.map({0:1, 1:5, 2:2, 3:0}) + I(band.cat.codes)",
            "word + [C(judge > 1):word ~ (z1 + z2):word]",
        ],
    )
    @pytest.mark.filterwarnings("ignore::fastiv.DroppedRowsWarning")
    def test_a_few_rows_are_coded_as_the_whole_was(self, terms):
        data = ODD.assign(y=ODD.y.mask(ODD.index % 11 == 5))
        model, result = fitted(f"y ~ {terms}", data)
        chunked = iv.Model.from_chunks(f"y ~ {terms}", [data[:100], data[100:]])
        right = data.y - model.residuals(result)
        for rows in ([7], [30, 2, 11]):
            new = data.drop(columns=["y", "z1"]).loc[rows]
            assert_allclose(model.predict(result, new), right[rows], rtol=1e-9)
        assert_allclose(chunked.predict(chunked.fit("ols"), new), right[rows], rtol=1e-9)

    def test_gaps_give_nan_on_the_new_index(self):
        model, result = fitted("y ~ poly(w, 2) + bs(u, df=4) + I(v > 0) + word + x1 | b")
        new = ODD[:7].set_axis(list("abcdeff")).astype({"b": "Int64"})
        for j, name in enumerate(["w", "u", "v", "word", "x1", "b"]):
            new[name] = new[name].mask(np.arange(7) == j)
        found = model.predict(result, new)
        assert found.index.equals(new.index)
        assert_allclose(found, [np.nan] * 6 + [model.predict(result)[6]])
        assert model.predict(result, new[:1]).isna().all()
        assert model.predict(result, new[1:2]).isna().all()
        assert model.predict(result, new[:0]).empty

    @pytest.mark.parametrize("terms", ["w + C(a)", "w | a", "w | b + a:judge"])
    def test_unseen_levels(self, terms):
        model, result = fitted(f"y ~ {terms}")
        new = ODD[:2].assign(a=[99.0, ODD.a[1]])
        with pytest.warns(iv.InputWarning, match="did not see: 99"):
            assert_allclose(model.predict(result, new), [np.nan, model.predict(result)[1]])

    @pytest.mark.filterwarnings("ignore::fastiv.CollinearityWarning")
    @pytest.mark.parametrize("terms", ["C(a)*C(b)", "w | a:b"])
    @pytest.mark.parametrize("cell", [(0, 1), (2, 3)])
    def test_empty_cells(self, terms, cell):
        is_out = (ODD.a == cell[0]) & (ODD.b == cell[1])
        model, result = fitted(f"y ~ {terms}", ODD[~is_out])
        with pytest.warns(iv.InputWarning, match="NaN"):
            assert_allclose(model.predict(result, ODD), model.predict(result).reindex(ODD.index))

    @pytest.mark.filterwarnings("ignore::fastiv.CollinearityWarning")
    @pytest.mark.parametrize("terms", ["w + C(a) + C(half) + twice", "w + twice + half | a + half"])
    def test_rows_that_the_fit_does_not_determine(self, terms):
        data = ODD.assign(half=ODD.a // 4, twice=2 * ODD.w)
        model, result = fitted(f"y ~ {terms}", data)
        new = data[:3].assign(
            half=data.half[:3] ^ np.array([1, 0, 0]), twice=data.twice[:3] + np.array([0, 1, 0])
        )
        with pytest.warns(iv.InputWarning, match="2 of 3 rows"):
            assert_allclose(model.predict(result, new), [np.nan, np.nan, model.predict(result)[2]])

    def test_effects_that_are_absorbed_by_iteration(self):
        rng = np.random.default_rng(0)
        d = pd.DataFrame(rng.integers(0, 1500, (20_000, 3)), columns=["i", "j", "k"])
        d["w"], d["y"] = rng.normal(size=(2, len(d)))
        model, result = fitted("y ~ w | i + j + k", d)
        assert model._equation.rows.block.span.equations.is_iterative
        assert_allclose(model.predict(result, d[:50]), model.predict(result)[:50], atol=1e-8)

    @pytest.mark.parametrize(
        "term",
        ["I(w.groupby(a).transform('mean'))", "I(w.rank())", "C(pd.qcut(w, 3))", "I(w * DATA.u)"],
    )
    @pytest.mark.parametrize("size", [1, len(DATA) // 2, len(DATA)])
    def test_code_that_reads_other_rows_is_refused(self, term, size):
        model, result = fitted(f"y ~ {term}")
        if size == len(DATA):  # the fitted rows again
            assert_allclose(model.predict(result, ODD), model.predict(result))
            return
        with pytest.raises(iv.InputError, match=r"other rows|Cannot evaluate|each row"):
            model.predict(result, ODD[:size])

    def test_lags_read_the_new_rows(self):
        with pytest.warns(iv.DroppedRowsWarning):
            model, result = fitted("y ~ lag(w)")
        assert_allclose(model.predict(result, ODD[5:8]), [np.nan, *model.predict(result)[[6, 7]]])

    def test_constants_are_those_of_the_fit_also_after_pickling(self):
        power, twice = 2, lambda values: 2 * values
        model = iv.Model("y ~ I(w**power) + twice(np.abs(v))", ODD)
        result, power = model.fit("ols"), twice(power)
        for each in (model, pickle.loads(pickle.dumps(model))):
            assert_allclose(each.predict(result, ODD.assign(power=5)), model.predict(result))

    def test_models_from_arrays(self):
        model = iv.Model.from_arrays(DATA.y, DATA.x1, DATA.z1, DATA[["w", "v"]])
        result, matrix = model.fit("2sls"), DATA[["x1", "w", "v"]].to_numpy()
        for new in (DATA, matrix, sparse.csr_array(matrix)):
            assert_allclose(model.predict(result, new), DATA.y - model.residuals(result))
        with pytest.raises(iv.InputError, match="'x1', 'w', 'v', in that order"):
            model.predict(result, matrix[:, :2])
        model = iv.Model.from_arrays(DATA.y, DATA.x1, DATA.z1, absorb=DATA.a)
        with pytest.raises(iv.InputError, match="absorbed effects"):
            model.predict(model.fit("2sls"), DATA)

    def test_errors(self):
        model, result = fitted("y ~ w")
        for new, message in [(ODD[["v"]], "Unknown column 'w'"), ({"w": ["one"]}, "text")]:
            with pytest.raises(iv.InputError, match=message):
                model.predict(result, new)
        with pytest.raises(iv.InputError, match="another model"):
            model.predict(fitted("x1 ~ w")[1], ODD)
