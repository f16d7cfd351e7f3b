"""The table and the power plot of Monte Carlo studies."""

import functools

import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests.simulation.common import TRUTHS, TWO, UNRELIABLE, linear, run

METHODS = {"tests": ["2sls", "ar"], "sets": "ar", "truth": 1}


@pytest.fixture
def studies():
    designs = {"weak": functools.partial(linear, strength=0), "strong": linear}
    return run(designs, ["2sls", "liml"], 20, nulls=[0, 1.5], **METHODS)


def cells(table):
    lines = [line for line in table.to_markdown().splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[:1] + lines[2:]]


def texts(values, style="{:.3f}"):
    return [style.format(value) for value in values]


class TestTable:
    def test_designs_in_rows(self, studies):
        weak, strong = (study.summary() for study in studies)
        assert cells(iv.table(studies, statistics="iqr", errors=True)) == [
            ["", "2sls", "liml"],
            ["Interquartile range", "", ""],
            ["weak", *texts(weak["iqr"])],
            ["", *texts(weak["iqr_se"], "({:.3f})")],
            ["strong", *texts(strong["iqr"])],
            ["", *texts(strong["iqr_se"], "({:.3f})")],
        ]

    def test_designs_in_columns(self, studies):
        table = iv.table(
            studies, statistics=["size", "median_length"], designs="columns", level=0.8
        )
        sizes = [run(s.design, (), 20, **METHODS).rejections(0.2).iloc[0] for s in studies]
        assert cells(table) == [
            ["", "weak", "strong"],
            ["Size at 20%", "", ""],
            *([name, *texts(each[name] for each in sizes)] for name in ("2sls", "ar")),
            ["Median length", "", ""],
            ["ar", "inf", *texts(studies["strong"].set_summary()["median_length"])],
        ]

    @pytest.mark.parametrize("name", ["rejections", "adjusted_rejections"])
    def test_a_panel_for_each_null(self, name, studies):
        rows = cells(iv.table(studies, statistics=name))
        assert rows[4][0].endswith("ejections of 1.5 at 5%")
        rates = studies["strong"].rejections(size_adjusted=name != "rejections")
        assert rows[6] == ["strong", *texts(rates.loc[1.5])]

    def test_a_panel_with_other_methods_names_them(self, studies):
        headings = [row for row in cells(iv.table(studies))[1:] if row[0] not in ("weak", "strong")]
        assert headings == [
            ["Median bias", "", ""],
            ["Nine-decile range", "", ""],
            ["Interval coverage", "", ""],
            ["Rejections of 0 at 5%", "2sls", "ar"],
            ["Rejections of 1.5 at 5%", "2sls", "ar"],
            ["Set coverage", "ar", ""],
            ["Median length", "ar", ""],
        ]  # blank cells would send the reader to the top of the table

    def test_a_grid_is_named_by_what_differs(self, tmp_path):
        studies = run(iv.designs.grid(linear, n=[40, 50], k=3), truth=1)
        table = iv.table(studies, statistics="reps")
        assert cells(table)[2:] == [["n=40", "6"], ["n=50", "6"]]
        studies.save(tmp_path / "saved")
        assert str(iv.table(iv.Studies.load(tmp_path / "saved"), statistics="reps")) == str(table)

    def test_another_coefficient(self):
        study = run(TWO, truth=TRUTHS)
        rows = cells(iv.table({"a": study}, terms={"x1": "Price"}, statistics="rmse"))
        assert rows[1:] == [["RMSE, Price", ""], ["a", *texts(study.summary(term="x1")["rmse"])]]

    def test_failures_are_noted(self):
        assert "left out in a: 2sls 1." in str(iv.table({"a": run(UNRELIABLE, truth=1)}))

    def test_labels_are_escaped(self):
        table = iv.table(run({"<b> & 5%": UNRELIABLE}, tests="jackknife_ar", truth=1))
        latex, html = table.to_latex(), table.to_html()
        assert all(text in latex for text in (r"jackknife\_ar", r"\& 5\%", r"Size at 5\%"))
        assert "5%" not in latex
        assert "&lt;b&gt; &amp; 5%" in html
        assert "<b>" not in html

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"statistics": "bias"}, "statistic"),
            ({"statistics": "size"}, "none of the statistics"),
            ({"designs": "across"}, "across"),
            ({"stars": True}, "only to a table of fits"),
            ({"terms": "x9"}, "x9"),
        ],
    )
    def test_bad_input(self, options, message):
        with pytest.raises(iv.InputError, match=message):
            iv.table(run(), **options)


class TestPower:
    @pytest.fixture
    def ax(self):
        return pytest.importorskip("matplotlib.figure").Figure().subplots()

    @pytest.mark.parametrize("adjusted", [False, True])
    def test_the_curves_are_the_rates_in_order(self, adjusted, ax):
        study = run(linear, reps=20, nulls=[2, 0, 1.5], **METHODS)
        *curves, level, truth = iv.plots.power(study, 0.2, adjusted, ax=ax).lines
        rates = study.rejections(0.2, adjusted).sort_index()
        assert_allclose([curve.get_ydata() for curve in curves], rates.T)
        assert list(curves[0].get_xdata()) == [0, 1.5, 2]
        assert (level.get_ydata()[0], truth.get_xdata()[0]) == (0.2, 1)
        assert [text.get_text() for text in ax.get_legend().get_texts()] == ["2sls", "ar"]

    @pytest.mark.parametrize(
        ("tests", "nulls"),
        [("ar", {"x1": [0, 2]}), ("ar", [(1, 0), (1, 2)]), (("2sls", {"term": "x1"}), [0, 2])],
    )
    def test_the_second_coefficient(self, tests, nulls, ax):
        iv.plots.power(run(TWO, tests=tests, nulls=nulls, truth=TRUTHS), ax=ax)
        assert ("x1" in ax.get_xlabel(), ax.lines[-1].get_xdata()[0]) == (True, -1)

    def test_what_has_no_curve(self, studies, ax):
        both = run(TWO, tests="ar", nulls=[(0, 0), (1, 1)])
        for given in (studies, run(), run(tests="ar"), both):
            with pytest.raises(iv.InputError, match="power"):
                iv.plots.power(given, ax=ax)

    def test_a_study_of_tests_has_no_distributions(self, ax):
        with pytest.raises(iv.InputError, match="estimat"):
            iv.plots.distributions(run(estimators=(), tests="ar"), ax=ax)
