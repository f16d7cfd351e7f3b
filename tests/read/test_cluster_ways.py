"""Clusters that are combinations of columns, and clusters in three or more ways."""

import numpy as np
import pytest

import fastiv as iv
from tests.datasets import synthetic
from tests.naive import linear
from tests.naive.diagnostics import Diagnostics
from tests.support import FORMULA, INSTRUMENTS, assert_estimates, assert_same_fit, naive_problem

RNG = np.random.default_rng(2)
DATA = synthetic().assign(**{name: RNG.permutation(157) // 3 for name in "abcd"})
DATA["cell"] = 3 * DATA.firm + DATA.f


def in_chunks(data, clusters):
    return iv.Model.from_chunks(FORMULA, lambda: (data[:70], data[70:]), clusters=clusters)


def in_memory(data, clusters):
    return iv.Model(FORMULA, data, clusters=clusters)


@pytest.mark.parametrize("build", [in_memory, in_chunks])
class TestFrames:
    @pytest.mark.parametrize("ways", ["abc", "abcd"])
    def test_many_ways(self, build, ways):
        model, problem = build(DATA, list(ways)), naive_problem(DATA)
        slow, clusters = linear.fit(problem, "2sls"), [DATA[name] for name in ways]
        cov = slow.cov("cluster", True, clusters=clusters)
        assert_estimates(model.fit("2sls"), slow.params, cov, 1e-9)
        first, expected = model.first_stage(), Diagnostics(problem, clusters=clusters)
        assert first.effective_f == pytest.approx(expected.effective_f())

    @pytest.mark.parametrize("name", ["firm:f", "firm^f", "f : `firm`", "firm:f:cell"])
    def test_combinations(self, build, name):
        for others in ([], ["a", "b"]):
            models = build(DATA, [name, *others]), in_memory(DATA, ["cell", *others])
            assert_same_fit(*(model.fit("2sls") for model in models))

    def test_a_gap_in_either_part_drops_the_row(self, build):
        gaps = DATA.assign(firm=DATA.firm.mask(DATA.index == 3), f=DATA.f.mask(DATA.index == 90))
        with pytest.warns(iv.DroppedRowsWarning):
            model = build(gaps, "firm:f")
        assert_same_fit(model.fit("2sls"), in_memory(DATA.drop([3, 90]), "cell").fit("2sls"))

    def test_a_real_column_wins(self, build):
        model = build(DATA.assign(**{"firm:f": DATA.a}), "firm:f")
        assert_same_fit(model.fit("2sls"), in_memory(DATA, "a").fit("2sls"))

    def test_errors(self, build):
        with pytest.raises(iv.InputError, match="Did you mean 'firm'"):
            build(DATA, "frim:f")


def test_a_lazy_frame_computes_the_parts():
    frame = pytest.importorskip("polars").LazyFrame(DATA.to_dict("list"))
    assert_same_fit(in_memory(frame, "firm:f").fit("2sls"), in_memory(DATA, "cell").fit("2sls"))


def test_arrays_and_callables():
    y, X, Z = DATA.y.to_numpy(), DATA[["x0"]].to_numpy(), DATA[INSTRUMENTS].to_numpy()
    ways = DATA[["a", "b", "c"]].to_numpy()
    expected = iv.Model("y ~ 0 + [x0 ~ z0 + z1 + z2 + z3]", DATA, clusters=["a", "b", "c"])
    for model in (
        iv.Model.from_arrays(y, X, Z, intercept=False, clusters=ways),
        iv.MomentModel.from_residual(lambda b: y - X @ b, Z, [1.0], clusters=list(ways.T)),
    ):
        result = expected.fit("gmm")
        assert_estimates(model.fit("gmm"), result.params, result.cov, 1e-6)
    with pytest.raises(iv.InputError, match="clusters column 2 has 5 rows"):
        iv.Model.from_arrays(y, X, Z, clusters=[DATA.a, DATA.b, np.arange(5)])
    with pytest.raises(iv.InputError, match="at most 8"):
        iv.Model.from_arrays(y, X, Z, clusters=np.tile(ways, 3))
