"""Jobs that are too large are refused before they are built, and those that can be cut up are."""

import contextlib
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from fastiv._algebra.clusters import flips
from fastiv._algebra.storage.groups import Groups

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")

FORMULA, MIB, ROWS = "y ~ [x ~ z0 + z1]", 2**20, 6000


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(5)
    data = pd.DataFrame(rng.normal(size=(ROWS, 30))).add_prefix("z")
    data["x"] = data.z0 + data.z1 + rng.normal(size=ROWS)
    data["y"] = rng.normal(size=ROWS)
    data["id"], data["t"] = np.divmod(np.arange(ROWS), 20)
    return data.assign(row=np.arange(ROWS), other=rng.integers(400, size=ROWS))


@pytest.fixture
def machine(monkeypatch):
    """A context with so many MiB of memory, which fails if more than ``peak`` are used."""

    @contextlib.contextmanager
    def limited(size, peak):
        monkeypatch.setattr("fastiv._machine.total_memory", lambda: size * MIB)
        tracemalloc.start()
        try:
            yield
            assert tracemalloc.get_traced_memory()[1] < peak * MIB
        finally:
            tracemalloc.stop()

    return limited


@pytest.mark.parametrize(
    ("right", "error", "reason"),
    [
        ("[x ~ starts_with('z')**2]", iv.TooLargeError, "interactions"),
        ("[x ~ poly(z0, 8):poly(z1, 8):poly(z2, 8)]", iv.TooLargeError, "interactions"),
        ("[x ~ C(id):poly(z0, 12):poly(z1, 12)]", iv.TooLargeError, "interactions"),
        ("[x ~ z0 + z0:C(other, contr.sum)]", iv.TooLargeError, "interactions"),
        ("[x ~ C(row, contr.sum)]", iv.TooLargeError, "contrasts"),
        ("[C(id) ~ C(other)]", iv.TooLargeError, "299 endogenous columns"),
        ("[C(id) ~ z0 + C(t)]", iv.IdentificationError, "Too few instruments: at most 21"),
    ],
)
def test_columns_are_counted_before_they_are_built(frame, machine, right, error, reason):
    iv.Model(FORMULA, frame)  # which imports what reads a formula
    with machine(16, peak=8), pytest.raises(error, match=reason):
        iv.Model(f"y ~ {right}", frame)


def test_rare_dummies_count_only_where_they_are_not_zero(frame, machine):
    data = frame.assign(rare=frame.row < 200)
    formula = "y ~ poly(z0, 8):poly(z1, 8) + [x ~ C(rare):poly(z0, 8):poly(z1, 8)]"
    with machine(12, peak=np.inf):
        assert iv.Model(formula, data).fit("2sls").n_instruments == 64


@pytest.mark.parametrize("multipliers", ["rademacher", "webb"])
def test_many_draws_do_not_hold_their_signs(frame, machine, multipliers):
    model = iv.Model(FORMULA, frame, clusters="id")
    model.weak_test("wild_ar", 0, multipliers=multipliers)
    with machine(16, peak=16):  # 256 signs for each draw would take 59 MiB
        model.weak_test("wild_ar", 0, draws=30_000, multipliers=multipliers)


def test_a_small_machine_flips_fewer_signs_at_once(frame, machine):
    first, second = (iv.Model(f"{FORMULA} | id", frame) for _ in range(2))
    wanted = first.weak_test("wild_ar", 0).pvalue
    with machine(16, peak=16):
        assert second.weak_test("wild_ar", 0).pvalue == wanted


@pytest.mark.parametrize("is_webb", [False, True])
def test_tiles_of_draws_have_the_signs_of_the_whole(frame, is_webb):
    units, V = Groups.of(frame.id), frame[["x", "y"]].to_numpy()
    basis = iv.Model(FORMULA, frame)._equation.rows.basis.Qz
    drawn = flips.Flips(units, 2100, 3, is_webb)
    signs = drawn.signs(range(units.count), range(2100))
    for j, column in enumerate(V.T):
        wanted = signs.T @ units.sums(basis.array() * column[:, None])
        assert_allclose(drawn.coordinates(basis, V)[:, j], wanted, atol=1e-12)


@pytest.mark.parametrize("count", [10**13, np.int64(2**63 - 1), 10**400], ids=["a", "b", "c"])
@pytest.mark.parametrize(
    "job",
    [
        lambda data, n: iv.Model(FORMULA, data).weak_test("wild_t", 0, draws=n),
        lambda data, n: iv.Model("y ~ [x ~ C(row // 8)]", data).confidence_set("wild_ar", draws=n),
        lambda data, n: iv.Model(FORMULA, data).fit(iv.DIN(n)),
        lambda data, n: iv.Model(FORMULA, data, hac=iv.HAC(n)).fit("el"),
        lambda data, n: iv.Model(FORMULA, data, hac=iv.HAC(n, time="t", unit="id")).fit("et"),
        lambda data, n: iv.GMM(steps=n),
        lambda data, n: iv.simulate(iv.designs.HMLNLinear(), "2sls", reps=9, seed=0, n_jobs=n),
        lambda data, n: iv.designs.KuersteinerOkui(n=n),
        lambda data, n: iv.designs.ClusteredJudges(clusters=n),
    ],
)
def test_absurd_counts(frame, job, count):
    with pytest.raises((iv.TooLargeError, iv.InputError), match=r"memory|too large|at most"):
        job(frame, count)


@pytest.mark.parametrize("option", [iv.HAC, iv.Fuller, iv.KernelWeights, iv.CEL])
def test_numbers_beyond_floats(option):
    with pytest.raises(iv.InputError, match="too large"):
        option(10**400)


class TestMoreCombinationsThanIntegers:
    """Nine factors of 150 levels, which all mark the same 150 groups."""

    names = "abcdefghi"

    @pytest.fixture
    def data(self, frame):
        rng, group = np.random.default_rng(0), np.arange(900) // 6
        return frame[:900].assign(**{name: rng.permutation(150)[group] for name in self.names})

    def assert_same(self, model, simple):
        found, wanted = model.fit("2sls"), simple.fit("2sls")
        assert_allclose(found.tidy().loc["x"], wanted.tidy().loc["x"], rtol=1e-8)

    def test_dummies(self, data):
        formula = "y ~ 0 + [x ~ z0:{}]".format(":".join(f"C({name})" for name in self.names))
        simple = iv.Model("y ~ 0 + [x ~ z0:C(a)]", data)
        self.assert_same(iv.Model(formula, data), simple)
        self.assert_same(iv.Model.from_chunks(formula, lambda: [data[:400], data[400:]]), simple)

    def test_names(self, data):
        model = iv.Model("y ~ 0 + " + ":".join(f"C({name})" for name in self.names), data)
        result = model.fit("ols")
        name = ":".join(f"C({name})[{data[name][0]}]" for name in self.names)
        assert result.params[name] == pytest.approx(data.y[:6].mean())
        assert_allclose(model.predict(result, data[:6]), data.y[:6].mean())

    def test_clusters_and_effects(self, data):
        crossed = ":".join(self.names)
        simple = iv.Model(FORMULA, data, clusters="a")
        self.assert_same(iv.Model(FORMULA, data, clusters=crossed), simple)
        self.assert_same(iv.Model.from_chunks(FORMULA, lambda: [data], clusters=crossed), simple)
        absorbed = iv.Model(f"{FORMULA} | {'^'.join(self.names)}", data)
        self.assert_same(absorbed, iv.Model(f"{FORMULA} | a", data))
