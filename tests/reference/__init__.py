"""Figures from other programs, one JSON file for each family of estimators.

An entry has an `id`, the `data` set (see `tests.datasets.load`), a `formula`, an `estimator`,
`options` (a pandas `query` among them selects rows), the `expected` figures, their `source` and
their relative tolerance `rtol`. A new family adds its file and a test of this shape:

    @pytest.mark.parametrize("case", reference.cases("family"))
    def test_reference(case):
        result = reference.model(case).fit(...)
        reference.check(case, reference.figures(result) | {"j": result.j_stat.statistic})
"""

import json
from pathlib import Path

import numpy as np
import pytest

import fastiv as iv
from tests import datasets


def cases(family, keep=lambda case: True):
    """The entries of `family`.json, as pytest parameters."""
    entries = json.loads(Path(__file__).with_name(f"{family}.json").read_text(encoding="utf-8"))
    return [pytest.param(case, id=case["id"]) for case in entries if keep(case)]


def frame(case):
    """The entry's rows, gaps included."""
    data = datasets.load(case["data"])
    query = case["options"].get("query")
    return data.query(query) if query else data


def model(case):
    options = case["options"]
    keywords = {k: options[k] for k in ("weights", "clusters", "drop_leverage_one") if k in options}
    if options.get("cov") == "hac":
        keywords["hac"] = iv.HAC(options["lags"], options.get("kernel", "bartlett"))
    return iv.Model(case["formula"], frame(case), **keywords)


def figures(result):
    """What every result reports, under the names that the entries use."""
    return {
        **{f"coef:{name}": value for name, value in result.params.items()},
        **{f"se:{name}": value for name, value in result.std_errors.items()},
        "nobs": result.nobs,
        "k": result.n_instruments,
        "l": result.n_controls,
    }


def check(case, found):
    """Compare every expected figure; counts must match exactly. A missing figure fails."""
    assert case["expected"]
    for key, expected in case["expected"].items():
        np.testing.assert_allclose(
            np.asarray(found[key], dtype=float),
            np.asarray(expected, dtype=float),
            rtol=0 if key in ("nobs", "k", "l") else case["rtol"],
            err_msg=f"{key} differs from: {case['source']}",
        )
