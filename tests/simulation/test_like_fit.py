"""A study gives what `fit` gives, for every column of the table in docs/support.md."""

import dataclasses
import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastiv as iv
from tests.algebra.routes import take
from tests.cases import CASES, DATA, ESTIMATORS, FORMULA, support_cells
from tests.simulation.common import generator, run

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastivWarning")

COLUMNS = list(dict.fromkeys(feature for _, feature, _ in support_cells("Support matrix")))
# Each family that has a batch form, and one that has none.
NAMES = "OLS TSLS LIML JIVE1 HFUL UJIVE Averaged GMM CUE RCUE DonaldNewey"
FITS = {name: (ESTIMATORS[name], None) for name in NAMES.split()}
FITS["Averaged"] = iv.Averaged(solver="compiled"), None  # as a study solves it
FITS["classical"] = iv.TSLS(), "classical"


def assert_like_fit(design):
    study = run(design, {name: fit if fit[1] else fit[0] for name, fit in FITS.items()}, reps=1)
    model, reasons = design(generator(0)), study.failures.set_index("estimator")["reason"]
    assert len(reasons) < len(FITS)
    for name, (estimator, cov) in FITS.items():
        try:
            result = model.fit(estimator, cov=cov)
        except iv.InputError as error:
            assert reasons[name].endswith(str(error))
            continue
        found = study.estimates[name][0], study.std_errors[name][0]
        expected = result.params.iloc[0], result.std_errors.iloc[0]
        assert_allclose(found, expected, rtol=1e-6 if "CUE" in name else 1e-9, err_msg=name)


@pytest.mark.parametrize("feature", COLUMNS)
def test_a_column_of_the_support_matrix(feature):
    assert_like_fit(lambda rng: dataclasses.replace(CASES[feature]).model)


@pytest.mark.parametrize(
    "feature", ["weights", "one-way clusters", "Driscoll-Kraay", "absorbed effects"]
)
def test_a_design_calibrated_to_one(feature):
    assert_like_fit(iv.designs.Calibrated(CASES[feature].model))


def rounded():
    """An instrument that is the sum of two others, but for the rounding of single precision."""
    Z = DATA[["z0", "z1"]].to_numpy() + 100_000
    Z = np.column_stack([Z, Z.sum(axis=1)]).astype("float32")
    return iv.Model.from_arrays(DATA.y, DATA.x0, Z)


OTHERS = {
    "plain regression": functools.partial(iv.Model, "y ~ w0 + x0", DATA),
    "single precision": rounded,
    "dummies": functools.partial(iv.Model, "y ~ w0 + [x0 ~ C(q):C(f)]", DATA),
}


@pytest.mark.parametrize("storage", ["small", "sparse"])
@pytest.mark.parametrize("kind", OTHERS)
def test_other_samples_that_need_care(kind, storage, monkeypatch):
    take(storage, monkeypatch)
    assert_like_fit(lambda rng: OTHERS[kind]())
    if kind != "plain regression":
        assert_like_fit(iv.designs.Calibrated(OTHERS[kind]()))


def test_nearly_collinear_instruments_get_the_care_of_a_single_fit_to_the_last_bit():
    # The first stage is nearly exact too, so that the cross-product loses digits.
    data = DATA.assign(z1=DATA.z0 + 0.003 * DATA.z1, x0=DATA.z0 + 0.01 * DATA.x0)
    design = iv.designs.Calibrated(iv.Model(FORMULA, data))
    study = run(design, {"2sls": "2sls", "fit": lambda model: model.fit("2sls")})
    assert study.estimates["2sls"].tolist() == study.estimates["fit"].tolist()


@pytest.mark.usefixtures("tiled")
def test_large_columns_are_not_copied_so_a_design_may_overwrite_them():
    Z = np.empty((100, 3))

    def design(rng):
        v, e = rng.normal(size=(2, 100))
        x = rng.standard_normal(out=Z).sum(axis=1) + v
        return iv.Model.from_arrays(x + v + e, x, Z)

    expected = [design(generator(r)).fit("2sls").params.iloc[0] for r in range(3)]
    assert_allclose(run(design, reps=3).estimates["2sls"], expected, rtol=1e-9)
