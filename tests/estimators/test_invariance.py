"""Changes to the input that must leave the estimates alone, or move them in a known way."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import fastiv as iv
from tests import datasets
from tests.support import (
    CONTROLS,
    FORMULA,
    INSTRUMENTS,
    METHODS,
    assert_estimates,
    assert_matches_definition,
    assert_same_fit,
    assert_same_model,
    naive_problem,
)

pytestmark = pytest.mark.usefixtures("route")

MIXED = "y ~ w0 + C(f) + [x0 + x1 ~ z0 + z1 + z2 + C(q)]"
CATEGORICAL = "y ~ C(f) + [x0 ~ C(q):C(f)]"
each_formula = pytest.mark.parametrize(
    "formula", [FORMULA, MIXED, CATEGORICAL], ids=["numeric", "mixed", "categorical"]
)
each_weighting = pytest.mark.parametrize("weights", [None, "wt"])
seeds = st.integers(0, 2**32 - 1)
methods = st.sampled_from(METHODS)

# The published UJIVEs use instruments that are not orthogonal to the controls, so they move when
# a combination of controls is added to the outcome.
LEVEL_FREE = [m for m in METHODS if not m.name.startswith("ujive") or m.options.get("partial")]


def from_arrays(data, instruments=np.asarray, controls=np.asarray, weights=None):
    return iv.Model.from_arrays(
        data.y.to_numpy(),
        data.x0.to_numpy(),
        instruments(data[INSTRUMENTS].to_numpy()),
        controls(data[CONTROLS].to_numpy()),
        weights=None if weights is None else data[weights].to_numpy(),
    )


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize(
    "units",
    [
        {"y": 1e9},
        {"y": 1e-9},
        {"x0": 1e9},
        {"x0": 1e-9},
        {"w0": 1e9, "w1": 1e-9},
        {"z0": 1e9, "z1": 1e-9},
        {"wt": 1e9},
        {"wt": 1e-9},
        {"y": 1e-9, "x0": 1e9, "w0": 1e-9, "w1": 1e9, "z0": 1e-9, "z3": 1e9},
    ],
    ids=lambda units: ",".join(f"{name}*{unit:g}" for name, unit in units.items()),
)
def test_units(data, units, storage):
    weights = "wt" if "wt" in units else None
    scaled = data.assign(**{name: data[name] * unit for name, unit in units.items()})
    model, plain = (
        from_arrays(scaled, storage, storage, weights),
        from_arrays(data, weights=weights),
    )
    change = units.get("y", 1) / np.array([units.get(n, 1) for n in ["x0", "Intercept", *CONTROLS]])
    for method in METHODS:
        for cov in method.covs:
            result, base = (m.fit(method.estimator, cov=cov) for m in (model, plain))
            params, matrix = base.params * change, base.cov * np.outer(change, change)
            assert_estimates(result, params, matrix, 1e-7, label=f"{method} {cov}")


def with_years(first, last):
    data = datasets.synthetic(seed=2, n=401)
    data["year"] = np.random.default_rng(2).integers(first, last + 1, len(data))
    data["t"] = t = (2 * data.year - first - last) / (last - first)
    # The cubic term matters in both equations, so losing it or its digits moves the estimate.
    data["x0"] += t + 2 * t**3
    data["y"] += t**2 + 3 * t**3
    return data


CUBIC = "{0} + I({0}**2) + I({0}**3)"


@each_weighting
@pytest.mark.parametrize("years", [(1980, 2020), (1930, 1939)], ids=["41-years", "10-years"])
@pytest.mark.parametrize(
    "formula",
    [f"y ~ w0 + {CUBIC} + [x0 ~ z0 + z1 + z3]", f"y ~ w0 + [x0 ~ z0 + z1 + {CUBIC}]"],
    ids=["control", "instrument"],
)
def test_raw_cubic_in_calendar_years(formula, years, weights):
    data = with_years(*years)
    raw, centred = (iv.Model(formula.format(v), data, weights=weights) for v in ("year", "t"))
    assert_same_model(raw, centred, 1e-7, first=1)


@each_weighting
@pytest.mark.filterwarnings("ignore::fastiv.ManyControlsWarning")
@pytest.mark.parametrize(
    "formula",
    [
        f"y ~ w0 + C(f) + C(f):({CUBIC}) + [x0 ~ z0 + z1 + z3]",
        f"y ~ w0 + [x0 ~ z0 + C(q) + C(q):({CUBIC})]",
        f"y ~ C(f) + {CUBIC} + [x0 ~ C(q) + C(q):({CUBIC})]",
    ],
    ids=["control", "instrument", "both"],
)
def test_raw_cubic_for_each_level_of_a_factor(formula, weights):
    # Subtracting column means does not help here: each column is zero outside its group.
    data = with_years(1980, 2020)
    raw, centred = (iv.Model(formula.format(v), data, weights=weights) for v in ("year", "t"))
    assert_same_model(raw, centred, 1e-7, first=1)


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("role", ["control", "instrument"])
def test_raw_cubic_in_arrays(role, storage):
    data = with_years(1980, 2020)

    def model(variable):
        cubic = data[[variable]].to_numpy(float) ** [1, 2, 3]
        Z, W = data[INSTRUMENTS].to_numpy(), data[CONTROLS].to_numpy()
        Z, W = (Z, np.hstack([W, cubic])) if role == "control" else (np.hstack([Z, cubic]), W)
        return iv.Model.from_arrays(data.y.to_numpy(), data.x0.to_numpy(), storage(Z), storage(W))

    assert_same_model(model("year"), model("t"), 1e-7, first=1)


@pytest.mark.parametrize("name", ["y", "x0", "w0", "z0"])
def test_a_mean_a_million_times_the_spread(data, name):
    shifted = data.assign(**{name: data[name] + 1e6})
    kept = LEVEL_FREE if name in ("y", "x0") else METHODS
    assert_same_model(from_arrays(shifted), from_arrays(data), 1e-7, first=1, methods=kept)


@each_formula
def test_row_order(data, formula):
    shuffled = data.sample(frac=1, random_state=0)
    assert_same_model(*(iv.Model(formula, d, weights="wt") for d in (shuffled, data)))
    clustered = (iv.Model(formula, d, clusters=["firm", "period"]) for d in (shuffled, data))
    assert_same_fit(*(model.fit("liml") for model in clustered))


@each_weighting
@pytest.mark.parametrize("storage", [np.asarray, sparse.csc_array], ids=["dense", "sparse"])
def test_redundant_columns(data, storage, weights):
    Z, W = data[INSTRUMENTS].to_numpy(), data[CONTROLS].to_numpy()
    more_W = np.column_stack([W[:, 0], 0.1 * W[:, 0] + 7, W[:, 1], np.zeros(len(data))])
    more_Z = np.column_stack([W @ [0.3, -2], Z[:, :2], Z[:, 0] / 3 - Z[:, 1], Z[:, 2:], Z[:, 3]])
    with pytest.warns(iv.CollinearityWarning):
        model = from_arrays(data, lambda _: storage(more_Z), lambda _: storage(more_W), weights)
    assert set(model.dropped_columns) == {"w1", "w3", "z0", "z3", "z6"}
    assert list(model.fit("2sls").params.index) == ["x0", "Intercept", "w0", "w2"]
    assert_same_model(model, from_arrays(data, weights=weights))


def test_a_factor_nested_in_another(data):
    data["coarse"] = data.q // 2
    with pytest.warns(iv.CollinearityWarning, match="coarse"):
        model = iv.Model("y ~ C(f) + [x0 ~ C(q) + C(coarse)]", data)
    assert_same_model(model, iv.Model("y ~ C(f) + [x0 ~ C(q)]", data))


@each_weighting
@pytest.mark.parametrize(
    ("instruments", "controls"),
    [
        (sparse.csr_array, np.asarray),
        (np.asarray, sparse.csc_array),
        (sparse.csc_matrix, sparse.coo_matrix),
        (np.asfortranarray, np.ascontiguousarray),
    ],
    ids=["sparse-dense", "dense-sparse", "sparse-sparse", "fortran-c"],
)
def test_storage(data, instruments, controls, weights):
    # Real zeros, and so some rows with no stored entry at all.
    names = INSTRUMENTS + CONTROLS
    data[names] = data[names].where(data[names] > 0.8, 0.0)
    assert (data[INSTRUMENTS] == 0).all(axis=1).any()
    model = from_arrays(data, instruments, controls, weights)
    assert_same_model(model, from_arrays(data, weights=weights))


@each_weighting
def test_formula_and_arrays(data, weights):
    Z = np.hstack([data[["z0", "z1", "z2"]], datasets.dummies(data.q)])
    W = np.hstack([data[["w0"]], datasets.dummies(data.f)])
    arrays = iv.Model.from_arrays(
        data.y, data[["x0", "x1"]], Z, W, weights=None if weights is None else data[weights]
    )
    assert_same_model(iv.Model(MIXED, data, weights=weights), arrays)


@each_formula
def test_pandas_and_polars(data, formula):
    polars = pytest.importorskip("polars")
    data["f"] = np.array(["north", "east", "west"])[data.f]
    frame = polars.DataFrame(data.to_dict("list"))
    model, expected = (iv.Model(formula, d, weights="wt") for d in (frame, data))
    assert_same_model(model, expected)
    assert list(model.fit("2sls").params.index) == list(expected.fit("2sls").params.index)


def test_earlier_fits_do_not_change_later_ones(data):
    shared = iv.Model(MIXED, data, weights="wt")
    for method in [*METHODS, *reversed(METHODS)]:
        shared.fit(method.estimator).summary()
    for method in METHODS:
        fresh = iv.Model(MIXED, data, weights="wt")
        assert_same_fit(shared.fit(method.estimator), fresh.fit(method.estimator), 1e-11)


def test_whole_number_weights_act_as_repeated_rows(data):
    data["count"] = 1 + data.firm % 3
    weighted = iv.Model(FORMULA, data, weights="count")
    repeated = iv.Model(FORMULA, data.loc[data.index.repeat(data["count"])])
    for name in ("ols", "2sls", "liml"):
        pd.testing.assert_series_equal(
            weighted.fit(name).params, repeated.fit(name).params, rtol=1e-9, atol=0
        )


def test_clusters_of_one_row_and_no_lags_are_robust(data):
    robust = iv.Model(FORMULA, data).fit("2sls", cov="robust")
    assert_same_fit(iv.Model(FORMULA, data, clusters=np.arange(len(data))).fit("2sls"), robust)
    assert_same_fit(iv.Model(FORMULA, data, hac=iv.HAC(0)).fit("2sls"), robust)


@given(seed=seeds, n=st.integers(60, 130), method=methods, weighted=st.booleans())
def test_any_sample_matches_the_definition(seed, n, method, weighted):
    data = datasets.synthetic(seed, n)
    model = from_arrays(data, weights="wt" if weighted else None)
    problem = naive_problem(data, weights=data.wt if weighted else None)
    assert_matches_definition(model, problem, method)


@given(seed=seeds, method=methods)
def test_only_the_span_of_the_instruments_matters(seed, method):
    data, rng = datasets.synthetic(seed), np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(4, 4)))[0] * 10.0 ** rng.integers(-3, 4, 4)
    mixed = data.copy()
    shift = data[CONTROLS].to_numpy() @ rng.normal(size=(2, 4)) + rng.normal(size=4)
    mixed[INSTRUMENTS] = (data[INSTRUMENTS].to_numpy() + shift) @ rotation
    assert_same_model(from_arrays(mixed), from_arrays(data), 1e-8, methods=[method])


@given(seed=seeds, method=st.sampled_from(LEVEL_FREE))
def test_adding_regressors_to_the_outcome_adds_to_the_coefficients(seed, method):
    data, shift = datasets.synthetic(seed), np.random.default_rng(seed).normal(0, 3, 4)
    moved = data.assign(y=data.y + data.assign(one=1.0)[["x0", "one", *CONTROLS]] @ shift)
    result, base = (from_arrays(d).fit(method.estimator) for d in (moved, data))
    assert_estimates(result, base.params + shift, base.cov, 1e-8)


@given(seed=seeds, name=st.sampled_from(["liml", "hlim"]))
def test_liml_and_hlim_do_not_depend_on_which_variable_is_the_outcome(seed, name):
    data = datasets.synthetic(seed)
    forward = from_arrays(data).fit(name).params["x0"]
    reverse = from_arrays(data.assign(y=data.x0, x0=data.y)).fit(name).params["x0"]
    assert forward * reverse == pytest.approx(1, rel=1e-8)
