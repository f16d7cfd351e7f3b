"""An option that has no effect is named in a warning, and the call goes on."""

import dataclasses

import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests.datasets import synthetic
from tests.support import FORMULA, assert_same_fit

pytestmark = [
    pytest.mark.filterwarnings("ignore::fastiv.WeakInstrumentsWarning"),
    pytest.mark.filterwarnings("ignore::fastiv.ThinWindowWarning"),
]

DATA = synthetic()
MODEL = iv.Model(FORMULA, DATA)
SINGLE = iv.Model("y ~ 0 + [x0 ~ z0]", DATA)
CELLS = iv.Model("y ~ [x0 ~ C(q)]", DATA)


@pytest.mark.parametrize(
    ("model", "estimator", "option", "value"),
    [
        (MODEL, iv.Averaged("2sls", "U"), "c", 2),
        (MODEL, iv.Averaged("b2sls", "U"), "nonconvex", "exact"),
        (MODEL, iv.Averaged("2sls", "U"), "nonconvex", "exact"),
        (MODEL, iv.Averaged("liml", "KGMM"), "nonconvex", "exact"),
        (MODEL, iv.Averaged("liml", "U"), "solver", "cvxpy"),
        (MODEL, iv.Averaged("2sls", "B"), "solver", "compiled"),
        (MODEL, iv.Averaged("liml", [0, 0.5, 0.5, 0]), "preliminary", "cv"),
        (MODEL, iv.Averaged("liml", iv.KernelWeights(2)), "target", [2.0]),
        (MODEL, iv.Averaged("liml", "all"), "blocks", [1, 3]),
        (MODEL, iv.DonaldNewey("b2sls"), "c", 0),
        (MODEL, iv.RCUE(alpha=0), "c", 3),
        (MODEL, iv.RGEL(alpha=0.2), "c", 3),
        (MODEL, iv.RCUE2(penalty="ridge"), "sigma2", 2.0),
        (SINGLE, iv.CEEL(thin="paper"), "test", True),
        (CELLS, iv.DIN(), "size", 6),
    ],
    ids=lambda each: "" if isinstance(each, iv.Model) else str(each),
)
def test_the_fit_names_it_and_is_the_same(model, estimator, option, value):
    with pytest.warns(iv.UnusedOptionWarning, match=f"^{option}=") as caught:
        result = model.fit(dataclasses.replace(estimator, **{option: value}))
    [message] = [str(each.message) for each in caught if each.category is iv.UnusedOptionWarning]
    assert message in result.notes
    assert_same_fit(result, model.fit(estimator), 1e-12)


def test_options_that_act_draw_no_warning():
    MODEL.compare(
        [
            iv.Averaged("fuller", "P", "exact", "compiled", c=4, preliminary="cv", blocks=[1, 3]),
            iv.Averaged("2sls", "Ps", "exact", "compiled"),
            iv.Averaged("liml", "U", "exact", "compiled"),
            iv.Averaged("liml", [0.5, 0.5], blocks=[1, 3]),
            iv.DonaldNewey("fuller", c=4),
            iv.RCUE(c=4),
            iv.RCUE2(c=4, sigma2=2),
        ]
    )
    SINGLE.compare([iv.DIN(3), iv.CEEL(test=True), iv.CEEL(thin="paper", test=False)])


def test_other_uses_of_an_estimator_warn_once():
    idle, design = iv.RCUE(4, alpha=0.1), iv.designs.HMLNLinear(32, 4, n=80)
    for use in (
        lambda: iv.simulate(design, [idle, iv.Averaged(weights="DN")], reps=3, seed=0),
        lambda: iv.simulate(design, [(idle, "conventional")], reps=3, seed=0),
        lambda: iv.designs.Calibrated(MODEL, idle),
        lambda: MODEL.objective(idle, [1.0]),
    ):
        with pytest.warns(iv.UnusedOptionWarning, match="c=4") as caught:
            use()
        assert len(caught) == 1


def test_the_variance_of_a_likelihood_ratio_set():
    with pytest.warns(iv.UnusedOptionWarning, match="variance="):
        found = SINGLE.confidence_set(iv.CEEL(), variance="simple")
    assert found == SINGLE.confidence_set("ceel")
    with pytest.raises(iv.InputError, match="Did you mean 'simple'"):
        SINGLE.confidence_set("cel", variance="simpel")


@pytest.mark.parametrize(
    ("formula", "estimator", "option", "value"),
    [
        ("y ~ 0 + [x0 ~ z0]", iv.CEL(), "grid", [-4, 0, 4]),
        ("y ~ 0 + [x0 ~ z0]", iv.LocalGEL(0), "bounds", (3, 5)),
        ("y ~ 0 + [x0 ~ z0]", iv.CEEL("cv"), "grid", [-4, 0, 4]),
        ("y ~ [x0 ~ z0]", iv.CEEL(), "grid", [-1, 3]),
    ],
)
def test_a_likelihood_ratio_is_measured_from_the_true_minimum(formula, estimator, option, value):
    model = iv.Model(formula, DATA)
    with pytest.warns(iv.UnusedOptionWarning, match=f"{option}="):
        found = model.confidence_set(dataclasses.replace(estimator, **{option: value}))
    assert_allclose(found.intervals, model.confidence_set(estimator).intervals, rtol=1e-8)


def test_a_summary_takes_no_list_of_controls():
    with pytest.raises(iv.InputError, match="controls"):
        MODEL.fit("2sls").summary(controls=["w0"])
