"""Coefficients and standard errors on real data, against Stata, R and other Python packages."""

import pytest

from tests import reference
from tests.support import estimator

pytestmark = [
    # Real data have gaps, and the census designs have 60 controls.
    pytest.mark.filterwarnings("ignore::fastiv.DroppedRowsWarning"),
    pytest.mark.filterwarnings("ignore::fastiv.ManyControlsWarning"),
]


def check(case, model):
    options = case["options"]
    keywords = {key: options[key] for key in ("kappa", "partial") if key in options}
    if "fuller" in options:
        keywords["c"] = options["fuller"]
    result = model.fit(
        estimator(case["estimator"], **keywords), cov=options.get("cov"), small=options.get("small")
    )
    found = reference.figures(result)
    if "kappa" in case["expected"]:
        found["kappa"] = result.details.kappa
    reference.check(case, found)


@pytest.mark.parametrize("case", reference.cases("linear", lambda case: case["data"] != "ak91"))
def test_textbook_data(case, route):
    check(case, reference.model(case))


@pytest.fixture(scope="module")
def census_models():
    """One model a formula: the census entries differ only in what they fit."""
    return {}


@pytest.mark.parametrize("case", reference.cases("linear", lambda case: case["data"] == "ak91"))
def test_census_data(case, census_models):
    if case["formula"] not in census_models:
        census_models[case["formula"]] = reference.model(case)
    check(case, census_models[case["formula"]])
