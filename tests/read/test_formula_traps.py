"""Formulas that mean something else than they seem to, and the limits on their size."""

import numpy as np
import pandas as pd
import pytest

import fastiv as iv
from tests.read.test_expressions import panel, previous  # noqa: F401 (formulas use it)
from tests.support import FORMULA, assert_same_fit

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.DroppedRowsWarning")


@pytest.mark.parametrize(
    ("formula", "said"),
    [
        ("y ~ I(x**2) + [x ~ z]", "control.*'x'"),
        ("y ~ x:a + [x ~ z]", "control.*'x'"),
        ("y ~ C(x > 1) + [np.arcsinh(x) ~ z]", "control.*'x'"),
        ("y ~ a + I(x**2) + [x:a ~ z:a]", "control.*'x'"),
        ("y ~ [x ~ z + x:a]", "instrument.*'x'"),
        ("y ~ [x ~ z] | C(x > 0)", "effect.*'x'"),
        ("y ~ I(y > 0) + [x ~ z]", "control.*'y'"),
        ("y ~ a/b + [x ~ z]", r"I\(a / b\)"),
        ("y ~ [x ~ z/np.log(count)]", r"I\(a / b\)"),
        ("y ~ a - b + [x ~ z]", r"'b'.*I\(a - b\)"),
        ("y ~ [x ~ a + (z - b)]", r"'b'.*I\(a - b\)"),
    ],
)
def test_a_likely_slip_is_queried(formula, said):
    d = panel()
    with pytest.warns(iv.InputWarning, match=said):
        iv.Model(formula, d)
    if "|" not in formula:
        with pytest.warns(iv.InputWarning, match=said):
            iv.Model.from_chunks(formula, [d[:100], d[100:]])


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ a + I(a**2) + [x + x:a ~ z + z:a]",
        "y ~ np.log(count) + [I(x / count) ~ z]",
        "I(y - b) ~ b + [x ~ z]",
        "y ~ lag(y) + previous(x) + [x ~ z + lag(x, 2)]",
        "y ~ [x ~ z + I((x.groupby(unit).transform('sum') - x) / 5)]",
        "y ~ C(t)/a + [x ~ z*b - b]",
    ],
)
def test_sound_formulas_are_left_alone(formula):
    notes = iv.Model(formula, panel()).fit("2sls").notes
    assert all(note.startswith("Dropped rows") for note in notes)


class TestLags:
    @pytest.mark.parametrize("term", ["lag(a)", "previous(a)", "I(a.diff())", "I(a.shift(-2))"])
    @pytest.mark.parametrize(
        "build",
        [
            lambda f, d: iv.Model(f, d.set_index(["unit", "t"])),
            lambda f, d: iv.Model(f, d.set_index("unit")),
            lambda f, d: iv.Model(f, d.assign(year=d.t + 1990)),
            lambda f, d: iv.Model(f, d, clusters="unit"),
            lambda f, d: iv.Model(f + " | unit", d),
            lambda f, d: iv.Model.from_chunks(f, [d.set_index(["unit", "t"])]),
        ],
    )
    def test_across_units(self, build, term):
        with pytest.warns(iv.DependenceWarning, match="across groups"):
            build(f"y ~ [x ~ z + {term}]", panel())

    def test_within_units_or_in_one_series(self):
        d = panel()

        def before(column):
            return column.groupby(level="unit").shift()

        assert iv.Model("y ~ [x ~ z + before(a)]", d.set_index(["unit", "t"])).nobs == 200
        series = d.rename(columns={"unit": "year", "t": "month"}).set_index(["year", "month"])
        assert iv.Model("y ~ [x ~ z + lag(a)]", series).nobs == 239


class TestTimeOrder:
    def model(self, d, effects=""):
        return iv.Model(f"y ~ [x ~ z]{effects}", d, hac=iv.HAC(2))

    def test_a_panel_must_keep_its_units_together(self):
        d = panel(units=8, periods=30)
        by_time, shuffled = d.sort_values("t"), d.sample(frac=1, random_state=0)
        for build in (
            lambda: self.model(by_time, " | unit + t"),
            lambda: self.model(by_time.set_index(["t", "unit"])),
            lambda: self.model(shuffled.sort_values("unit"), " | unit + t"),
            lambda: iv.Model.from_arrays(
                *by_time[[*"yxz"]].T.values, absorb=by_time.unit, hac=iv.HAC()
            ),
        ):
            with pytest.warns(iv.DependenceWarning, match="neighbouring"):
                build()
        assert not self.model(d, " | unit + t").fit("2sls").notes

    @pytest.mark.parametrize("is_index", [False, True])
    def test_a_series_must_follow_its_dates(self, is_index):
        d = panel().assign(when=pd.date_range("2000", periods=240, freq="MS"))
        d = d.set_index("when") if is_index else d
        with pytest.warns(iv.DependenceWarning, match="order of 'when'"):
            self.model(d.sort_values("a"))
        forwards, backwards = (self.model(each, " | t").fit("2sls") for each in (d, d[::-1]))
        assert_same_fit(forwards, backwards)


class TestEffects:
    @pytest.mark.parametrize("effects", ["f^q + period", "period + C(f)^C(q)", "f ^ q^f + period"])
    def test_a_caret_pairs_them(self, data, effects):
        found, expected = (iv.Model(f"{FORMULA} | {e}", data) for e in (effects, "f:q + period"))
        assert_same_fit(found.fit("2sls"), expected.fit("2sls"))

    @pytest.mark.parametrize("effects", ["f[period]", "q + f[[period]]", "f[period, w0]"])
    def test_slopes_are_refused_with_the_way_to_write_them(self, data, effects):
        with pytest.raises(iv.InputError, match=r"C\(f\):period"):
            iv.Model(f"{FORMULA} | {effects}", data)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ site + [C(dose):site ~ z0:site + z1:site + z2:site]",
        "y ~ C(site) + [grade:site ~ z0:site + z1:site + z2:site]",
        "y ~ [C(dose):C(f) ~ z0:site + z1:site + z2:site] | f",
        "y ~ [site:grade ~ z0:site + z1:site + z2:site] | C(f)",
        "y ~ [C(dose):site ~ z0:site + z1:site + z2:site] | cell",
        "y ~ C(f):C(half) + [C(dose):C(f) ~ z0:site + z1:site + z2:site]",
    ],
)
def test_categorical_regressors_are_coded_against_controls_and_effects(data, formula):
    data["dose"], data["half"] = pd.qcut(data.x0, 3, labels=False), data.firm % 2
    data["grade"] = pd.Categorical.from_codes(data.dose, ["low", "mid", "high"])
    data["site"], data["cell"] = np.array(list("abc"))[data.f], 2 * data.f + data.half
    X = np.column_stack([(data.dose == d) & (data.f == f) for d in (1, 2) for f in range(3)])
    Z = np.column_stack([data[z] * (data.f == f) for z in ("z0", "z1", "z2") for f in range(3)])
    effects = data.cell if "cell" in formula or "half" in formula else data.f
    by_hand, model = iv.Model.from_arrays(data.y, X, Z, absorb=effects), iv.Model(formula, data)
    residuals = (each.residuals(each.fit("2sls")) for each in (model, by_hand))
    np.testing.assert_allclose(*residuals, atol=1e-8)
    assert model.fit("2sls").df_resid == by_hand.fit("2sls").df_resid


@pytest.mark.parametrize("estimator", ["din", iv.CEEL(test=False)], ids=str)
class TestConditioning:
    @pytest.mark.parametrize(
        ("terms", "columns"),
        [
            ("[x ~ z:a]", "[x ~ I(z * a)]"),
            ("on + [x ~ z:on]", "on + [x ~ I(z * on)]"),
            ("[x ~ z + a:b]", "[x ~ z + I(a * b)]"),
            ("[x ~ z + a + z:a]", "[x ~ z + a]"),
        ],
    )
    @pytest.mark.filterwarnings("ignore::fastiv.ThinWindowWarning")
    def test_a_product_reveals_only_itself(self, estimator, terms, columns):
        d = panel().assign(x=lambda d: d.x + 2 * d.z * d.a)
        found, expected = (iv.Model(f"y ~ {t}", d).fit(estimator) for t in (terms, columns))
        np.testing.assert_allclose(found.params, expected.params, rtol=1e-5)

    def test_after_dropping_rows_of_leverage_one(self, estimator):
        d = panel().assign(kind=lambda d: d.on.astype(int).mask(d.index == 7, 2))
        d.loc[3, "y"], formula = np.nan, "y ~ C(kind) + [x ~ z]"
        with pytest.warns(iv.CollinearityWarning):
            found = iv.Model(formula, d, drop_leverage_one=True).fit(estimator)
        expected = iv.Model(formula, d.drop([3, 7])).fit(estimator)
        np.testing.assert_allclose(found.params, expected.params, rtol=1e-5)


class TestLimits:
    @pytest.mark.parametrize(
        ("terms", "said"),
        [
            ("*".join(f"z{j}" for j in range(40)), "100,000 terms"),
            ("(" + " + ".join(f"z{j}" for j in range(60)) + ")**9", "100,000 terms"),
            ("(" * 500 + "z0" + ")" * 500, "100 deep"),
            ("I(" + "-" * 5000 + "z0)", "nested|read"),
            (":".join(f"C(z0 > {j})" for j in range(30)), "12 categorical"),
        ],
        ids=["products", "power", "brackets", "signs", "categories"],
    )
    def test_refusals(self, data, terms, said):
        with pytest.raises(iv.InputError, match=said):
            iv.Model(f"y ~ [x0 ~ {terms}]", data)

    def test_thousands_of_named_instruments(self):
        rng = np.random.default_rng(0)
        d = pd.DataFrame(rng.normal(size=(6000, 5000))).add_prefix("z")
        formula = f"y ~ C(f) + [x ~ {' + '.join(d.columns)}]"
        d = pd.concat([d, pd.DataFrame({"y": d.z0**2, "x": d.z1**3, "f": d.index % 3})], axis=1)
        assert iv.Model(formula, d)._equation.sample.names.instruments == tuple(d.columns[:5000])


def test_progress_must_be_a_flag(data):
    with pytest.raises(iv.InputError, match="progress"):
        iv.Model(FORMULA, data, progress="yes")


def daily():
    d = panel()
    return d.assign(date=pd.date_range("2020-01-01", periods=len(d)))


@pytest.mark.parametrize("form", ["polars", "text", "objects"])
def test_dates_out_of_order_are_seen_in_any_form(form):
    d = daily().sample(frac=1, random_state=0)
    if form == "polars":
        d = pytest.importorskip("polars").from_pandas(d.rename(columns={"date": "seen"}))
    else:
        d["date"] = d.date.astype(str) if form == "text" else d.date.dt.date
    with pytest.warns(iv.DependenceWarning, match="not in the order"):
        iv.Model("y ~ [x ~ z]", d, hac=iv.HAC(2))


def test_missing_dates_and_durations_do_not_make_a_series_a_panel():
    d = daily()
    for frame in (d.assign(date=d.date.mask(d.t % 3 == 0)), panel().assign(time=d.a.abs())):
        assert iv.Model("y ~ [x ~ lag(z)]", frame, hac=iv.HAC(2)).fit("2sls").nobs == len(d) - 1


def test_rolling_a_column_round_runs_across_units():
    with pytest.warns(iv.DependenceWarning, match="across groups"):
        iv.Model("y ~ [x ~ np.roll(z, 1)] | unit", panel())


@pytest.mark.parametrize(
    ("effect", "way"), [("C(unit)[a]", r"C\(unit\):a"), ("unit^on[a]", r"C\(unit\):C\(on\):a")]
)
def test_the_way_to_write_slopes_keeps_all_their_groups(effect, way):
    with pytest.raises(iv.InputError, match=way):
        iv.Model(f"y ~ [x ~ z] | {effect}", panel())
