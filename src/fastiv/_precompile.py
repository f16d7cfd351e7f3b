"""Compile the kernels ahead of use, by running a small example of each kind of work."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from fastiv import _machine, _progress, designs
from fastiv._errors import check_flag, silence
from fastiv._estimators.averaging.averaged import Averaged
from fastiv._estimators.averaging.selection import DonaldNewey
from fastiv._estimators.base import Estimator
from fastiv._estimators.jackknife.deleted_diagonal import HFUL
from fastiv._estimators.jackknife.leave_one_out import UJIVE
from fastiv._model import Model
from fastiv._sample.hac import HAC
from fastiv._simulation.engine import simulate
from fastiv._simulation.streams import Streams
from fastiv.kernels.compile import eagerly

_CLOSED_FORM = ("ols", "2sls", "liml", "hful", HFUL(partial=True), "jive1", "ujive")
_AVERAGES = (
    *(Averaged(weights=name, solver="compiled") for name in ("P", "KGMM")),
    Averaged(preliminary="cv", solver="compiled"),
)
_MOMENTS = ("gmm", "cue", "rcue", "el")
_FORMULA = "y ~ w + [x ~ z0 + z1 + z2 + z3 + z4]"


def precompile(progress: bool | None = None) -> None:
    """Compile fastiv's kernels now and store them, so that later fits do not wait for that.

    Run it once when you build an image or set up a cluster. It takes a minute or two. The code is
    stored in ``NUMBA_CACHE_DIR`` if that is set, and suits processors like this one. Input of an
    unusual type or layout may still need a kernel or two of its own.

    Parameters
    ----------
    progress : bool, optional
        Show a progress bar. The default is to show one in a terminal or notebook.
    """
    check_flag("progress", progress, optional=True)
    disable = None if progress is None else not progress
    with eagerly(), silence(), _progress.unannounced(), _machine.serial():
        for work in _progress.bar_class()(list(_examples()), "Compiling", disable=disable):
            work()


def _sample(rows: int, levels: int) -> pd.DataFrame:
    """A simulated frame with every kind of column that the examples use."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 9)), columns=[*"uvew", *(f"z{j}" for j in range(5))])
    for name, count in {"judge": levels, "a": rows // 10, "b": levels, "c": 7, "day": 40}.items():
        data[name] = rng.integers(count, size=rows)
    data["peer"] = rng.permutation(data.a)  # beside `a`, an effect that is absorbed by iteration
    data["x"] = data.z0 + data.z1 + data.judge % 3 + data.u
    data["x2"], data["weight"] = data.z2 + data.z3 + data.v, rng.uniform(1, 2, rows)
    data["y"] = data.x + data.u + data.e
    return data


def _fit(model: Model, *estimators: Estimator | str) -> None:
    """Fit and format each estimator, since summaries reach kernels of their own."""
    for estimator in estimators:
        str(model.fit(estimator))


def _infer(model: Model, *sets: str) -> None:
    """Run the first stage and these confidence sets."""
    str(model.first_stage())
    for name in sets:
        model.confidence_set(name)


def _examples() -> Iterator[Callable[[], object]]:
    """The pieces of work, not yet run, that between them call the kernels."""
    small, large, later = _sample(400, 10), _sample(60_000, 800), functools.partial
    # Forty days are so few clusters for the moments that the CUE's search explores.
    plain, by_day = Model(_FORMULA, small), Model(_FORMULA, small, clusters="day", weights="weight")
    left_out = (UJIVE(leave_out="cluster"), HFUL(leave_out="cluster"))
    for model in (plain, by_day, Model(_FORMULA, small, hac=HAC(2)), Model(_FORMULA, large)):
        yield later(_fit, model, *_CLOSED_FORM, *_AVERAGES, *_MOMENTS)
    yield later(_fit, plain, Averaged(), DonaldNewey())
    yield lambda: plain.fit(Averaged()).details.pseudo_r2
    yield later(_infer, plain, "wild_ar", "wild_t", "kj", "jackknife_ar", "leave_out_lm")
    yield later(plain.objective, "cue", [0.0, 1.0])
    yield later(_fit, by_day, *left_out)
    yield later(_fit, Model(_FORMULA, small, clusters=small.index // 2), *left_out)
    yield later(_infer, by_day, "wild_ar", "leave_out_lm")
    yield later(by_day.confidence_set, "wild_ar", multipliers="webb")
    yield later(_fit, Model(_FORMULA + " + v", large), "cue")
    yield later(_fit, Model("y ~ w + [x + x2 ~ z0 + z1 + z2 + z3]", small), "liml", "hful", "cue")
    yield later(_fit, Model("y ~ [x ~ z0]", small), "cel", "ceel", "din")
    yield later(_fit, Model("y ~ [x ~ z0 + z1]", small), "cel", "ceel")
    yield later(_fit, Model("y ~ 0 + [x ~ z0]", small), "cel", "ceel", "liml")
    for formula in (
        _FORMULA + " | a + b",
        _FORMULA + " | c + day",
        "y ~ C(c) + [x ~ C(c):C(day)]",
        "y ~ w + C(c) + [x ~ C(day)]",
        "y ~ w + [x ~ C(judge)] | b + c",
        "y ~ w + [x ~ C(day)] | c",
    ):
        yield later(_with_dummies, formula, large)
    twice = pd.concat([large, large], ignore_index=True)
    for effects in ("a + peer", "a + peer + judge"):  # iteration on links, and on a matrix
        yield later(_fit, Model(f"y ~ [x ~ z0] | {effects}", twice, clusters="day"), "2sls")
    # So many rows are read in tiles, and so many pairs of levels are counted in bytes.
    long = pd.concat([large[["y", "x", "z0", "a", "b"]]] * 10, ignore_index=True)
    yield later(_fit, Model("y ~ [x ~ z0] | a + I(b % 180)", long), "2sls")
    yield later(
        _fit, Model.from_chunks(_FORMULA, lambda: (small[:200], small[200:])), "hful", "cue"
    )
    for formula in (_FORMULA + " | a + b", "y ~ w + [x ~ C(day)] | c"):
        chunked = Model.from_chunks(formula, [large[:3000], large[3000:6000]], clusters="b")
        yield later(_fit, chunked, "2sls", "ujive")

    for order in ("C", "F"):
        Z = np.array(large.filter(like="z"), order=order)
        yield later(_fit, Model.from_arrays(large.y, large.x, Z, clusters=large.a), "liml", "gmm")

    yield later(Streams, 0, is_compiled=True)
    every = [*_CLOSED_FORM, *_AVERAGES, *_MOMENTS]
    cells = Model("y ~ C(c) + [x ~ C(day)]", large)
    wide = Model("y ~ [x ~ C(day)]", small)  # whose pair sums come from the squares of P
    for design in (
        designs.HMLNLinear(),
        designs.HMLNClustered(),
        *map(designs.Calibrated, (plain, wide)),
    ):
        yield later(simulate, design, every, reps=2, seed=0, n_jobs=1, progress=False)
    tests = ["ar", "lm", "clr", "jackknife_ar"]
    yield later(
        simulate, designs.HMLNLinear(), tests=tests, reps=2, seed=0, n_jobs=1, progress=False
    )
    yield later(
        simulate, designs.Calibrated(cells), _CLOSED_FORM, reps=1, seed=0, n_jobs=1, progress=False
    )


def _with_dummies(formula: str, data: pd.DataFrame) -> None:
    """Fit a formula that has dummies or effects, without clusters and with them."""
    _fit(Model(formula, data), "2sls", "liml", "hful", "ujive")
    clustered = Model(formula, data[:6000], clusters="b", weights="weight")
    _fit(clustered, "2sls", UJIVE(leave_out="cluster"))
