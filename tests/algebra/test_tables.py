"""The tables of levels, and conjugate gradients on their links, against explicit dummies."""

import numpy as np
import pandas as pd
import pytest

import fastiv as iv
from fastiv._algebra.solvers import effects
from fastiv._algebra.solvers.sparse_cholesky import SparseCholesky
from fastiv._algebra.storage.groups import Groups
from fastiv._algebra.storage.totals import pair_table
from tests.chunks.common import TOL

WORKERS, YEARS = 300, 4
WORKER, YEAR = np.divmod(np.arange(WORKERS * YEARS), YEARS)


def moving(rng, firms, share=0.3):
    """Each row's firm, where this share of the rows are away from the worker's own."""
    own, away = rng.integers(firms, size=WORKERS)[WORKER], rng.integers(firms, size=len(WORKER))
    return np.where(rng.random(len(WORKER)) < share, away, own)


FIRMS = {
    "well connected": lambda rng: moving(rng, 60),
    "disconnected": lambda rng: moving(rng, 15) + 15 * (WORKER % 4),
    "firms that nobody leaves": lambda rng: np.where(
        WORKER < 40, 60 + WORKER // 2, moving(rng, 60)
    ),
    "no stayers": lambda rng: (moving(rng, 60, 0) + YEAR * (1 + WORKER % 7)) % 60,
    "no movers": lambda rng: moving(rng, 60, 0),
    "years spanned by firms": lambda rng: moving(rng, 15) + 15 * YEAR,
    "one year spanned by firms": lambda rng: moving(rng, 30) + 30 * (YEAR == 2),
    "a chain": lambda rng: WORKER + (YEAR > WORKER % 3) * (WORKER < WORKERS - 5),
}


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("factors", [["worker", "firm"], ["worker", "firm", "year"]], ids=len)
@pytest.mark.parametrize("kind", FIRMS)
def test_links_equal_dummies(kind, factors, is_weighted, monkeypatch):
    made, links = [], effects.Links
    monkeypatch.setattr(effects, "Links", lambda tables: made.append(tables) or links(tables))
    monkeypatch.setattr(effects, "MANY_LINKED", 0)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"worker": WORKER, "year": YEAR, "firm": FIRMS[kind](rng)})
    frame["z"], frame["u"] = rng.normal(size=(2, len(frame)))
    frame["x"] = frame.eval("z + u + sin(firm)")
    frame["y"] = frame.eval("x + u + cos(worker) + firm + year")
    frame["wt"] = rng.uniform(0.2, 5, len(frame)) if is_weighted else 1.0
    formula, chunks = f"y ~ [x ~ z] | {' + '.join(factors)}", [frame[:501], frame[501:]]
    model = iv.Model.from_chunks(formula, chunks, weights="wt" if is_weighted else None)
    result = model.fit("2sls", cov="robust", small=False)
    assert made
    if kind in ("well connected", "a chain"):  # on a chain, iteration gives way to a factor
        solver = model._equation.on_space[0].equations._others.solver
        assert isinstance(solver, SparseCholesky) == (kind == "a chain")

    root = np.sqrt(frame[["wt"]].to_numpy())
    dummies = root * pd.get_dummies(frame[factors], columns=factors).to_numpy(float)
    values, vectors = np.linalg.eigh(dummies.T @ dummies)
    is_kept, given = values > 1e-9, root * frame[["y", "x", "z"]].to_numpy()
    basis = dummies @ (vectors[:, is_kept] / np.sqrt(values[is_kept]))
    y, x, z = (given - basis @ (basis.T @ given)).T
    beta = z @ y / (z @ x)
    assert model.n_controls == is_kept.sum()
    np.testing.assert_allclose(result.params, beta, rtol=TOL)
    np.testing.assert_allclose(
        result.std_errors, np.hypot.reduce(z * (y - beta * x)) / (z @ x), TOL
    )


@pytest.mark.parametrize("sizes", [(255,), (256,), (200, 200, 200), (10, 900, 10), (100, 100)])
@pytest.mark.parametrize("is_tree", [False, True])
def test_a_table_of_bytes_does_not_overflow(sizes, is_tree, monkeypatch):
    monkeypatch.setattr("fastiv._algebra.storage.totals._FEW_CELLS", 0)

    def table(size):
        """So many rows in the first cell, and one in each of two others."""
        first, second = np.zeros((2, size + 2), dtype=np.intp)
        first[0] = second[-1] = 1
        return pair_table(Groups(first, 2), Groups(second, 2), None, is_dense=True)

    def total():
        return sum(map(table, sizes[1:]), table(sizes[0]))

    found = (total() + total() if is_tree else total()).array()
    expected = np.array([[sum(sizes), len(sizes)], [len(sizes), 0]]) * (1 + is_tree)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("weights", [None, "wt"])
@pytest.mark.parametrize("rows", [1000, 4000])
def test_models_on_tables_of_bytes(rows, weights, monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 3)), columns=[*"yxz"]).eval("x = x + z")
    frame["a"], frame["b"], frame["c"] = rng.integers([3, 2, 2], size=(rows, 3)).T
    frame["wt"], ujive = rng.uniform(0.5, 2, rows), iv.UJIVE(partial=True)
    expected = iv.Model("y ~ C(a) + C(b) + C(c) + [x ~ z]", frame, weights=weights).fit(ujive)
    monkeypatch.setattr("fastiv._algebra.storage.totals._FEW_CELLS", 0)
    chunks = [frame[:400], frame[400:]]
    found = iv.Model.from_chunks("y ~ [x ~ z] | a + b + c", chunks, weights=weights).fit(ujive)
    np.testing.assert_allclose(found.params["x"], expected.params["x"], rtol=TOL)
    np.testing.assert_allclose(found.std_errors["x"], expected.std_errors["x"], rtol=TOL)
