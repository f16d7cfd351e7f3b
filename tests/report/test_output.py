"""Tables in every format, the maketables hooks, and what the plots draw."""

import html.parser
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests.support import FORMULA

NASTY = r"<b>50%</b> & $a_b$ | {c}^~#\x *d*"


@pytest.fixture
def model(data):
    return iv.Model(FORMULA, data)


@pytest.fixture
def named(data):
    """A model whose regressor and outcome have every troublesome character in their names."""
    return iv.Model.from_arrays(
        data.y.rename("y" + NASTY), data.x0.rename(NASTY), data[["z0", "z1"]]
    )


def displays(model):
    return [model.fit("liml"), model.compare({NASTY: "2sls", "b": "hful"}), model.first_stage()]


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def test_html_keeps_names_as_text(named):
    for shown in displays(named):
        page = Page(shown._repr_html_())
        assert NASTY in page.text
        assert "b" not in page.tags and "table" in page.tags


def test_latex_keeps_names_as_text(named):
    escaped = (
        r"\textless{}b\textgreater{}50\%\textless{}/b\textgreater{} \& \$a\_b\$ \textbar{} \{c\}"
        r"\textasciicircum{}\textasciitilde{}\#\textbackslash{}x {*}d{*}"
    )
    for shown in displays(named):
        text = shown.to_latex()
        assert escaped in text and not re.search(r"(?<!\\)[%#_]", text)
        rows = [line for line in text.splitlines() if line.endswith(r"\\")]
        assert {len(re.findall(r"(?<!\\)&", row)) for row in rows} == {
            len(shown.summary().header) - 1
        }


def test_markdown_keeps_names_as_text(named):
    for shown in displays(named):
        text = shown.to_markdown()
        assert NASTY in re.sub(r"\\(.)", r"\1", text)
        bare = re.sub(r"\\.", "", text)
        assert not re.search(r"[<$_]", bare)
        rows = [line for line in bare.splitlines() if line.startswith("|")]
        assert {row.count("|") for row in rows} == {len(shown.summary().header) + 1}


def test_every_format_shows_the_estimate(model):
    result = model.fit("2sls")
    for text in (str(result), result.to_latex(), result.to_markdown(), result._repr_html_()):
        assert f"{result.params['x0']:.6f}" in text and f"{result.std_errors['x0']:.6f}" in text


def test_maketables(data):
    maketables = pytest.importorskip("maketables")
    result = iv.Model("y ~ w0 + [x0 ~ z0 + z1] | f", data, clusters="firm").fit("liml")
    table = result.__maketables_coef_table__
    assert_allclose(table[["b", "se", "p"]].T, [result.params, result.std_errors, result.pvalues])
    text = maketables.ETable([result]).make(type="tex")
    for expected in (
        f"{result.params['x0']:.3f}",
        f"({result.std_errors['x0']:.3f})",
        "157",
        "LIML",
        "\nf &",
    ):
        assert expected in text


@pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")
@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 2, 1, 0]])
def test_maketables_gives_each_kind_of_f_its_row(data, order):
    maketables = pytest.importorskip("maketables")
    plain, clustered = iv.Model(FORMULA, data), iv.Model(FORMULA, data, clusters="firm")
    two = iv.Model("y ~ [x0 + x1 ~ z0 + z1]", data, clusters="firm")
    fits = [plain.fit("ols"), plain.fit("2sls"), clustered.fit("2sls"), two.fit("2sls")]
    cells = maketables.ETable([fits[j] for j in order]).df.droplevel(0)
    for name, owner, value in [
        ("Cragg-Donald F", 1, plain.first_stage().cragg_donald),
        ("Effective F", 2, clustered.first_stage().effective_f),
        ("Kleibergen-Paap F", 3, two.first_stage().kleibergen_paap),
    ]:
        assert list(cells.loc[name]) == [f"{value:.3f}" if j == owner else "-" for j in order]
    together = maketables.ETable(fits[1:], model_stats=["first_stage_f"]).df.droplevel(0)
    assert together.index[-1] == "First-stage F"


def rendered(summary):
    """The page that GitHub's own parser makes of a table. It comes with maketables."""
    multimark = pytest.importorskip("multimark")
    text = summary.to_markdown()
    return Page(multimark.markdown_to_html(text, extensions=["autolink", "table"], unsafe=True))


@pytest.mark.parametrize(
    "text",
    [
        *("www.a.org", "see (https://a.org/b_c)", "ftp://a.org", "a_b@c.org", "mailto:a@b.org"),
        *("@a *b*", "1. a", "2) a", "- a", "+ a", "---", "    a", "a ", "\u00a0a\u2003", "a\n"),
    ],
)
def test_markdown_renders_text_as_text(text):
    page = rendered(iv.Summary(text, (), ["", text], [[text, text]], [text]))
    assert page.tags == {"p", "strong", "table", "thead", "tbody", "tr", "th", "td"}
    assert page.text.split() == 5 * text.split()


def test_a_blank_title_makes_no_rule():
    assert iv.Summary(" ", (), ["", "a"], [], []).to_markdown().startswith("|")


def test_labels_are_escaped_for_tex(named):
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context({"text.usetex": True}):
        points = iv.plots.estimates({"a_1 & 5%": named.fit("2sls")}, ax=Figure().subplots())
        curves = iv.plots.objective(named, {"#1": "gmm"}, [0, 1], ax=Figure().subplots())
        tested = iv.plots.pvalues(named, "ar", [0, 1], ax=Figure().subplots())
    for shown, part in [
        (points.xaxis.label, r"with 95\% intervals"),
        (points.get_yticklabels()[0], r"a\_1 \& 5\%"),
        (curves.xaxis.label, r"\$a\_b\$"),
        (curves.get_legend().get_texts()[0], r"\#1"),
        (tested.title, r"95\% "),
    ]:
        assert shown.get_usetex() and part in shown.get_text()


@pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")
class TestPlots:
    @pytest.fixture(autouse=True)
    def draw_and_close(self):
        yield
        from matplotlib import pyplot

        for number in pyplot.get_fignums():
            pyplot.figure(number).canvas.draw()  # a name parsed as a formula would fail here
        pyplot.close("all")

    def test_estimates(self, named):
        comparison = named.compare({r"$\nonsense$": "ols", "_b": "liml"})
        ax = iv.plots.estimates(comparison, level=0.9)
        assert_allclose(ax.lines[0].get_xdata(), comparison.params.iloc[0])
        assert_allclose(
            ax.collections[0].get_segments()[1][:, 0], comparison["_b"].conf_int(0.9).iloc[0]
        )
        assert [label.get_text() for label in ax.get_yticklabels()] == list(comparison)

    def test_weights_and_criteria(self, model):
        averaged, selected = model.fit(iv.Averaged(solver="compiled")), model.fit(iv.DonaldNewey())
        assert_allclose(
            [bar.get_height() for bar in iv.plots.weights(averaged).patches],
            averaged.details.weights,
        )
        assert_allclose(iv.plots.criterion(averaged).lines[0].get_ydata(), averaged.details.scores)
        assert_allclose(
            iv.plots.criterion(selected).lines[0].get_ydata(), selected.details.table.score
        )

    def test_objectives_by_bandwidth(self, data):
        model, betas = iv.Model("y ~ [x0 ~ z0]", data), np.linspace(0, 2, 9)
        ax = iv.plots.objective(model, ["cue", iv.CEEL("cv", candidates=[1, 2])], betas)
        for line, estimator in zip(ax.lines, ["cue", iv.CEEL(1), iv.CEEL(2)], strict=True):
            assert_allclose(line.get_ydata(), model.objective(estimator, betas))

    def test_the_shaded_set_is_where_the_curve_is_above_the_level(self, model):
        ax = iv.plots.pvalues(model, "clr")
        betas, values = ax.lines[0].get_data()
        (shade,) = ax.patches
        low, high = shade.get_path().get_extents(shade.get_patch_transform()).intervalx
        inside = (low <= betas) & (betas <= high)
        assert list(inside) == list(values >= 0.05) and 0 < inside.sum() < len(betas)

    @pytest.mark.parametrize("name", ["cel", "ceel", iv.CEEL(2.0)], ids=str)
    def test_a_likelihood_ratio_set_has_no_curve_of_pvalues(self, model, name):
        with pytest.raises(iv.InputError, match="'clr'"):
            iv.plots.pvalues(model, name)

    def test_densities_count_every_estimate(self):
        study = iv.simulate(iv.designs.HMLNLinear(), {"_liml": "liml"}, reps=400, seed=0)
        ax = iv.plots.distributions(study)
        heights, edges, _ = ax.patches[0].get_data()
        shown = study.estimates["_liml"].between(edges[0], edges[-1]).mean()
        assert heights @ np.diff(edges) == pytest.approx(shown) and 0.8 < shown < 1
        assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_liml", "truth"]

    @pytest.mark.parametrize("name", ["estimates", "weights", "criterion", "distributions"])
    def test_the_wrong_object(self, model, name):
        with pytest.raises(iv.InputError, match=name):
            getattr(iv.plots, name)(model.fit("2sls"))
