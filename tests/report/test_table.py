"""The table of several specifications, and the plot that goes with it."""

import dataclasses
import pickle
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests.cases import CASES, DATA, FORMULA
from tests.report.test_output import NASTY, Page

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")


@pytest.fixture(scope="module")
def model():
    return iv.Model(FORMULA, DATA)


@pytest.fixture(scope="module")
def clustered():
    return iv.Model("y ~ w1 + [x0 ~ z0 + z1] | f", DATA[:150], clusters="firm")


@pytest.fixture(scope="module")
def fits(model, clustered):
    return {"(1)": model.fit("ols"), "(2)": model.fit("2sls"), "(3)": clustered.fit("gmm")}


def by_name(table):
    return {name: cells for name, *cells in table.rows}


def test_every_row(model, clustered, fits):
    sargan, hansen = model.sargan(), clustered.hansen_j()
    table = iv.table(fits)
    assert table.header == ["", "(1)", "(2)", "(3)"]
    assert table.rows == [
        ["x0", *(f"{fit.params['x0']:.3f}" for fit in fits.values())],
        ["", *(f"({fit.std_errors['x0']:.3f})" for fit in fits.values())],
        ["Outcome", "y", "y", "y"],
        ["Estimator", "OLS", "2SLS", "GMM"],
        ["Covariance", "robust", "robust", "conventional"],
        ["Moment covariance", "", "", "clustered"],
        ["f effects", "", "", "yes"],
        ["N", "157", "157", "150"],
        ["Clusters", "", "", "31"],
        ["Instruments", "", "3", "2"],
        ["First-stage F (Cragg-Donald)", "", f"{model.first_stage().cragg_donald:.2f}", ""],
        ["First-stage F (Effective)", "", "", f"{clustered.first_stage().effective_f:.2f}"],
        ["J (Sargan)", "", f"{sargan.statistic:.2f}", ""],
        ["J (Hansen)", "", "", f"{hansen.statistic:.2f}"],
        ["p-value of J", "", f"{sargan.pvalue:.3f}", f"{hansen.pvalue:.3f}"],
    ]


def test_options(fits):
    rows = {"Mean": [1.23456, None, 7], "Controls": ["no", "no", "yes"]}
    table = iv.table(fits, terms={"w1": "Age", "x0": "X"}, digits=1, rows=rows, title="T")
    assert [row[0] for row in table.rows[:4]] == ["Age", "", "X", ""]
    assert by_name(table)["Age"][:2] == ["", ""]
    assert table.rows[-2:] == [["Mean", "1.2", "", "7"], ["Controls", "no", "no", "yes"]]
    assert str(table).startswith("T\n") and r"\caption{T}" in table.to_latex()
    assert "caption" not in iv.table(fits).to_latex() + iv.table(fits).to_html()


@pytest.mark.parametrize(("t", "marks"), [(1.6, ""), (1.7, "*"), (-2.0, "**"), (2.6, "***")])
def test_stars(fits, t, marks):
    fit = fits["(3)"]
    moved = iv.Result(fit.estimator, dataclasses.replace(fit._estimate))
    moved._estimate.params = t * fit.std_errors.to_numpy()
    assert by_name(iv.table({1: moved}, stars=True))["x0"] == [f"{moved.params['x0']:.3f}{marks}"]
    assert "*" not in str(iv.table({1: moved}))


def test_small_figures_keep_their_digits():
    fit = iv.Model(FORMULA, DATA.assign(x0=1e6 * DATA.x0)).fit("2sls")
    (_, estimate), (_, error), *_ = iv.table({"a": fit}).rows
    found = [float(estimate), float(error.strip("()"))]
    assert_allclose(found, [fit.params["x0"], fit.std_errors["x0"]], rtol=5e-3)


def test_a_comparison_keeps_its_failures():
    comparison = iv.Model(FORMULA, DATA, clusters="q").compare(["2sls", "gmm", "liml"])
    table = iv.table(comparison)
    assert table.header[1:] == ["2sls", "gmm", "liml"] and by_name(table)["N"] == ["157", "", "157"]
    assert "Column gmm could not be fitted" in str(table)


def test_doubtful_figures_are_noted():
    model = iv.Model.from_chunks(FORMULA, lambda: [DATA], clusters="firm")
    fit = model.fit("2sls")
    stuck = iv.Result(fit.estimator, dataclasses.replace(fit._estimate, converged=False))
    assert iv.table({"a": stuck}).notes[1:] == [
        "Column a did not converge.",
        "Column a: its F assumes independent rows, unlike its model.",
    ]


def test_fits_without_a_first_stage():
    plain = by_name(iv.table({"a": iv.Model("y ~ x0 + w0", DATA).fit("ols")}))
    assert list(plain) == ["x0", "", "w0", "Intercept", "Outcome", "Estimator", "Covariance", "N"]
    general = by_name(iv.table({"a": CASES["MomentModel"].model.fit("gmm")}))
    assert general["Moments"] == ["5"] and {"b0", "b2"} <= set(general)
    assert not {"Outcome", "Instruments"} & set(general)


def test_ols_shows_no_instruments(model, fits):
    for shown in (fits["(1)"], model.fit(iv.KClass(0)), model.compare(["ols"])):
        assert not re.search("Instruments|First.stage", str(shown))
    assert re.search("Instruments: +3\n.*\nFirst stage", str(model.compare(["ols", "2sls"])))
    for key in ("n_instruments", "first_stage_f"):
        assert fits["(1)"].__maketables_stat__(key) is None
        assert key not in fits["(1)"].__maketables_default_stat_keys__
        assert fits["(2)"].__maketables_stat__(key) > 0


@pytest.fixture(scope="module")
def nasty(fits):
    labelled = {NASTY: fits["(2)"], "b--c": fits["(3)"]}
    rows = {NASTY: [NASTY, -1.0]}
    return iv.table(labelled, terms={"x0": NASTY}, stars=True, rows=rows, title=NASTY)


def test_text_stays_text(nasty):
    page = Page(nasty.to_html())
    assert page.text.count(NASTY) == 5 and "b" not in page.tags
    markdown = nasty.to_markdown()
    assert re.sub(r"\\(.)", r"\1", markdown).count(NASTY) == 5
    assert not re.search(r"[<$_]", re.sub(r"\\.", "", markdown))
    latex = nasty.to_latex()
    assert not re.search(r"(?<!\\)[%#_]|--", latex) and latex.count(r"\midrule") == 2
    assert r"\rlap{$^{***}$}" in latex and "$-$1.000" in latex


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(nasty, tmp_path):
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "table.tex").write_text(f"{start}\n{nasty.to_latex()}\n\\end{{document}}")
    command = ["pdflatex", "-halt-on-error", "-draftmode", "table.tex"]
    subprocess.run(command, cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"terms": ["x00"]}, "Did you mean 'x0'"),
        ({"terms": []}, "at least one"),
        ({"terms": 3}, "Unknown term"),
        ({"digits": -1}, "digits"),
        ({"digits": 10**10}, "digits must be at most"),
        ({"rows": {"a": {"(1)": 1, "(4)": 2}}}, "Label it like them"),
        ({"rows": {"a": pd.Series([1, 2])}}, "3 entries"),
        ({"stars": "yes"}, "stars"),
        ({"title": None}, "title"),
        ({"rows": ["a"]}, "dict"),
        ({"rows": {"a": "yes"}}, "3 entries"),
        ({"rows": {"a": [1, 2]}}, "3 entries"),
    ],
)
def test_bad_options(fits, options, reason):
    with pytest.raises(iv.InputError, match=reason):
        iv.table(fits, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("labels", "entries", "wanted"),
    [
        ("cab", pd.Series({"a": 1, "b": 2, "c": 3}), "312"),
        ("cab", {"a": 1, "b": 2, "c": 3, "d": 4}, "312"),
        ("cab", {"b": 2}, ["", "", "2"]),
        ("cab", pd.Series([1, 2, 3]), "123"),
        ("CAB", pd.Series({"a": 1, "b": 2, "c": 3}), "312"),
        ("Aab", {"a": 1, "b": 2, "A": 3}, "312"),
        (["1990", "1970", "1980"], pd.Series({1970: 1, 1980: 2, 1990: 3}), "312"),
        ([2, 0, 1], pd.Series([1, 2, 3]), "312"),
        ([1, 2, 3], pd.Series([1, 2, 3]), "123"),
    ],
)
def test_labelled_entries_go_under_their_columns(fits, labels, entries, wanted):
    table = iv.table(dict.fromkeys(labels, fits["(1)"]), rows={"r": entries})
    assert table.rows[-1] == ["r", *wanted]


@pytest.mark.parametrize(
    ("index", "wanted"), [("xyz", "123"), ("aaa", "123"), ("abz", ["", *"12"])]
)
def test_a_series_with_other_labels_is_queried(fits, index, wanted):
    row = pd.Series([1, 2, 3], list(index))
    with pytest.warns(iv.InputWarning, match="'r' has the labels"):
        table = iv.table(dict.fromkeys("cab", fits["(1)"]), rows={"r": row})
    assert table.rows[-1] == ["r", *wanted]


def test_an_interaction_has_one_row_in_any_order():
    data = DATA.assign(slot=np.resize(["(0, 9:30]", "(9:30, 12]"], len(DATA)))
    fits = {
        term: pickle.loads(pickle.dumps(iv.Model(f"y ~ 0 + {term}", data).fit("ols")))
        for term in ("slot:w0:w1", "w1:slot:w0")
    }
    wanted = fits["slot:w0:w1"].params
    rows = iv.table(fits).rows
    assert rows[:4:2] == [[name, f"{b:.3f}", f"{b:.3f}"] for name, b in wanted.items()]
    assert rows[4][0] == "Outcome"
    third = "w1:w0:slot[(9:30, 12]]"
    assert iv.table(fits, terms={third: "T"}).rows[0] == ["T", *rows[2][1:]]
    with pytest.raises(iv.InputError, match="Unknown term"):
        iv.table(fits, terms="slot[(9:w0:30, 12]]:w1")

    from matplotlib.figure import Figure

    points = iv.plots.estimates(fits, third, ax=Figure().subplots()).lines[0]
    assert_allclose(points.get_xdata(), [wanted.iloc[1]] * 2)


def test_columns_with_colons_in_their_names_stay_apart():
    data = DATA.rename(columns={"w0": "debt:equity", "w1": "equity:debt"})
    fits = {name: iv.Model(f"y ~ `{name}`", data).fit("ols") for name in data.filter(like=":")}
    rows = by_name(iv.table(fits))
    assert rows["debt:equity"][1] == rows["equity:debt"][0] == ""


def test_crossed_effects_have_one_row_in_any_order():
    fits = {
        each: iv.Model(f"y ~ [x0 ~ z0] | {each}", DATA).fit("2sls") for each in ("f^q", "f", "q:f")
    }
    rows = [row for row in iv.table(fits).rows if row[0].endswith("effects")]
    assert rows == [["f:q effects", "yes", "", "yes"], ["f effects", "", "yes", ""]]


def test_only_estimates_get_stars_in_latex(fits):
    options = {"terms": {"x0": "3*"}, "rows": {"4*": ["5*"]}, "stars": True}
    latex = iv.table({"2*": fits["(2)"]}, **options).to_latex()
    assert latex.count(r"\rlap") == 1 and all(f"{n}{{*}}" in latex for n in "2345")


def test_what_is_not_a_mapping_of_results(model, fits):
    for results in ({}, list(fits.values()), fits["(1)"], {"a": model}):
        with pytest.raises(iv.InputError, match="table takes"):
            iv.table(results)


def test_the_plot_takes_the_same_mapping(fits):
    from matplotlib import pyplot

    ax = iv.plots.estimates(fits)
    points, zero = ax.lines
    assert_allclose(points.get_xdata(), [fit.params["x0"] for fit in fits.values()])
    assert list(zero.get_xdata()) == [0, 0] and ax.get_xlim()[0] < 0
    points = iv.plots.estimates(fits, "w1").lines[0].get_xdata()
    assert_allclose(points, [np.nan, np.nan, fits["(3)"].params["w1"]])
    pyplot.close("all")
