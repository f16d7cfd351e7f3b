"""Seeded random formulas: each gives the model that its text says, or an `InputError`.

What a text says is decided by formulaic alone: its parser reads the whole formula, brackets and
bar included, and its own model matrices give the columns.
"""

import random
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula, SimpleFormula
from formulaic.parser import DefaultFormulaParser

import fastiv as iv
from tests.datasets import synthetic
from tests.naive.linear import projection
from tests.support import assert_estimates

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.InputWarning")

DATA = synthetic(n=120).assign(
    state=lambda d: pd.Series(np.array(["AK", "NY", "TX"])[d.firm % 3], dtype=object),
    **{"a b": lambda d: np.sin(d.w0), "p~q|[r]": lambda d: np.cos(d.z4)},
)
OUTCOMES = ["y", "np.arcsinh(y)", "I(y - w1)"]
ENDOGENOUS = ["x0", "x0", "x0 + x1", "x0 + x0:w0", "I(x0 / 2)"]
CONTROLS = ["w0", "w1", "C(f)", "state", "`a b`", "np.log(wt)", "I(w0**2)", "center(period)"]
INSTRUMENTS = ["z0", "z1", "C(q)", "`p~q|[r]`", "{z2 * z3}", "poly(z5, 2)", "C(q, contr.sum)"]
EFFECTS = ["f", "period", "f + state", "f:state", "C(f)"]
SHAPES = ["{}", "{}", "{}", "{}:{}", "{} * {}", "{} / {}", "({} + {}):{}", "{} + {} - {}"]
TOKEN = re.compile(r"\w+(?:\.\w+)*|\*\*|\S")
SIGNS = [*"[]()~|`+-*:/^,{}01.'", "**", "%in%"]


def draw_terms(rng, factors, count):
    return [rng.choice(SHAPES).format(*rng.sample(factors, 3)) for _ in range(count)]


def draw_formula(rng):
    instruments = draw_terms(rng, INSTRUMENTS + CONTROLS[:3], rng.randint(0, 2))
    instruments.insert(rng.randint(0, len(instruments)), "z3 + z4")
    parts = draw_terms(rng, CONTROLS, rng.randint(0, 2))
    parts.insert(
        rng.randint(0, len(parts)), f"[{rng.choice(ENDOGENOUS)} ~ {' + '.join(instruments)}]"
    )
    start, end = rng.choice([("", "")] * 3 + [("0 + ", ""), ("1 + ", ""), ("", " - 1")])
    effects = f" | {rng.choice(EFFECTS)}" if rng.random() < 0.3 else ""
    return f"{rng.choice(OUTCOMES)} ~ {start}{' + '.join(parts)}{end}{effects}"


def mutate(rng, formula):
    spans = [match.span() for match in TOKEN.finditer(formula)]
    index = rng.randrange(len(spans) - 1)
    (a, b), (c, d) = spans[index], spans[index + 1]
    token, sign = formula[a:b], rng.choice(SIGNS)
    return rng.choice(
        [
            formula[:a] + formula[b:],
            formula[:b] + " " + formula[a:],
            formula[:a] + formula[c:d] + formula[b:c] + token + formula[d:],
            formula[:a] + sign + formula[b:],
            formula[:a] + sign + " " + formula[a:],
            formula[:b],
            formula + " " + sign,
        ]
    )


def columns(terms, data=DATA):
    """Every level of every factor: only the span matters."""
    if not terms:
        return np.empty((len(data), 0))
    formula = SimpleFormula(terms, _ordering="none")
    matrix = formula.get_model_matrix(data, ensure_full_rank=False, output="numpy")
    return np.asarray(matrix, dtype=float)


def basis(*blocks):
    A = np.hstack(blocks)
    norms = np.linalg.norm(A, axis=0)
    U, values, _ = np.linalg.svd(A[:, norms > 0] / norms[norms > 0], full_matrices=False)
    return U[:, values > 1e-10]


def meaning(text):
    """The outcome, the endogenous columns, and bases of the controls and of the first stage."""
    parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.ALL)
    whole = Formula(text, _parser=parser, _ordering="none")
    right, *absorbed = whole.rhs if isinstance(whole.rhs, tuple) else (whole.rhs,)
    (stage,) = right.deps
    W = columns([term for term in right.root if term.origin is None])
    for terms in absorbed:
        for term in terms:
            labels = [re.sub(r"^C\((.*)\)$", r"\1", factor.expr) for factor in term.factors]
            if labels != ["1"]:
                cells = DATA.groupby(labels).ngroup().to_numpy()
                W = np.hstack([W, np.eye(cells.max() + 1)[cells]])
    # formulaic gives each stage an intercept. Here an instrument has to be written.
    written = re.search(r"\[.*[~+]\s*1\s*[-+\]]", text)
    Z = columns([term for term in stage.rhs if written or str(term) != "1"])
    return columns(list(whole.lhs)), columns(list(stage.lhs)), basis(W), basis(W, Z)


def build(text):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", iv.CollinearityWarning)
        return iv.Model(text, DATA)


def assert_means_what_it_says(model, text):
    """2SLS and its variance depend on both spans, and on nothing else about the coding."""
    y, X, W, S = meaning(text)
    (y,) = y.T
    assert (model.n_controls, model.n_instruments) == (W.shape[1], S.shape[1] - W.shape[1]), text
    fitted = (projection(S) - projection(W)) @ X
    b = np.linalg.lstsq(fitted, y)[0]
    e = y - X @ b - W @ (W.T @ (y - X @ b))
    result = model.fit("2sls", cov="classical", small=False)
    half = np.linalg.pinv(fitted)  # inverting the cross-product would lose twice the digits
    cov = np.mean(e**2) * half @ half.T
    assert_estimates(result, b, cov, 1e-8, first=len(b), label=text)
    np.testing.assert_allclose(model.residuals(result), e, atol=1e-8, err_msg=text)


@pytest.mark.parametrize("seed", range(5))
def test_well_formed_formulas(seed, route):
    rng = random.Random(f"{seed} {route}")
    for _ in range(15):
        text = draw_formula(rng)
        assert_means_what_it_says(build(text), text)


@pytest.mark.parametrize("seed", range(6))
def test_mutated_formulas(seed):
    rng, accepted = random.Random(seed), 0
    for _ in range(150):
        text = mutate(rng, draw_formula(rng))
        try:
            model = build(text)
        except iv.InputError:
            continue
        if not model.n_instruments:  # the brackets are gone, which leaves a plain regression
            assert "[" not in text
            continue
        accepted += 1
        assert_means_what_it_says(model, text)
    assert 0 < accepted < 75  # both outcomes must occur, or nothing was tested


@pytest.mark.parametrize(
    "text",
    [
        # formulaic reads these too, but drops a power or a term that the writer plainly wanted.
        "y ~ np.log(wt)**2 + [x0 ~ z0]",
        "y ~ np.log(wt) + np.log(wt)^2 + [x0 ~ z0]",
        "y ~ w0 - + [x0 ~ z0] + w1",
        "y ~ `` + [x0 ~ z0]",
        # These are valid Python, and fail only when their values are coded.
        "y ~ [x0 ~ z0 + poly(z5, 0)]",
        "y ~ [x0 ~ z0 + C(q, 0)]",
        "y ~ [x0 ~ z0 + C(q, f)]",
        "y ~ [x0 ~ z0 + C(q, levels=3)]",
        "y ~ [x0 ~ z0 + C(q, levels=[0, 0, 1, 2, 3])]",
        "y ~ [x0 ~ z0 + I([w1, 1])]",
    ],
)
def test_slips_that_mutation_seldom_reaches(text):
    with pytest.raises(iv.InputError):
        build(text)
