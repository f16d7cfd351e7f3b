"""`simulate`, which checks its arguments, runs what is missing and makes the studies."""

import contextlib
import numbers
import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Concatenate, overload

import numpy as np
from numpy.typing import ArrayLike

from fastiv import _machine
from fastiv._base_model import BaseModel
from fastiv._errors import (
    FailedFitWarning,
    InputError,
    InputWarning,
    InterruptedWarning,
    check_count,
    check_flag,
    warn,
)
from fastiv._estimators.base import Estimator
from fastiv._progress import unannounced
from fastiv._sample.coefficients import CoefficientsLike, Labelled, labels_of
from fastiv._simulation.agreement import first_sample
from fastiv._simulation.checkpoint import Checkpoint
from fastiv._simulation.choices import Chosen, read_methods
from fastiv._simulation.design import Draw, FunctionDesign, settings
from fastiv._simulation.methods import Answer, Own
from fastiv._simulation.question import Question, Values, read_nulls, read_truths
from fastiv._simulation.remote import Task
from fastiv._simulation.replication import EARLY, Finished, Job
from fastiv._simulation.results import Key, Results, Stretch, gaps
from fastiv._simulation.running import Run
from fastiv._simulation.samples import is_same_sample
from fastiv._simulation.script import Script
from fastiv._simulation.storage import Saved, as_path
from fastiv._simulation.study import Studies, Study

SHORT = 300  # replications; fewer take less time one by one than a batch takes to compile

type _Draws[M: BaseModel] = Callable[
    [np.random.Generator], M | tuple[object, ...] | Mapping[str, object]
]
type _Fit[M: BaseModel] = (
    Estimator | str | tuple[Estimator | str, str] | Callable[Concatenate[M, ...], Answer]
)
type _Test[M: BaseModel] = _Fit[M] | tuple[Estimator | str, Mapping[str, object]]
type _Fits[M: BaseModel, Label] = _Fit[M] | Iterable[_Fit[M]] | Mapping[Label, _Fit[M]]
type _Tests[M: BaseModel, Label] = _Test[M] | Iterable[_Test[M]] | Mapping[Label, _Test[M]]
type _Nulls = ArrayLike | Iterable[CoefficientsLike] | Mapping[str, ArrayLike]
type _Truth = CoefficientsLike | Iterable[object] | Callable[..., CoefficientsLike]


@overload
def simulate[M: BaseModel, Label](
    design: _Draws[M],
    estimators: _Fits[M, Label] = (),
    *,
    reps: int,
    seed: int,
    tests: _Tests[M, Label] = (),
    nulls: _Nulls | None = None,
    sets: _Tests[M, Label] = (),
    n_jobs: int | None = None,
    truth: _Truth | None = None,
    start: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
) -> Study: ...
@overload
def simulate[M: BaseModel, Label, Name](
    design: Sequence[_Draws[M]] | Mapping[Name, _Draws[M]],
    estimators: _Fits[M, Label] = (),
    *,
    reps: int,
    seed: int,
    tests: _Tests[M, Label] = (),
    nulls: _Nulls | None = None,
    sets: _Tests[M, Label] = (),
    n_jobs: int | None = None,
    truth: _Truth | None = None,
    start: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
) -> Studies: ...
def simulate[M: BaseModel, Label, Name](
    design: _Draws[M] | Sequence[_Draws[M]] | Mapping[Name, _Draws[M]],
    estimators: _Fits[M, Label] = (),
    *,
    reps: int,
    seed: int,
    tests: _Tests[M, Label] = (),
    nulls: _Nulls | None = None,
    sets: _Tests[M, Label] = (),
    n_jobs: int | None = None,
    truth: _Truth | None = None,
    start: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    batch_size: int | None = None,
) -> Study | Studies:
    """Run a Monte Carlo study: apply estimators, tests and sets to many samples from a design.

    Replication r draws from ``numpy.random.default_rng([seed, r])``, so its results do not depend
    on the workers, batches or backend. A method that raises an error or does not converge is
    recorded as a failure. After Ctrl-C or the death of a worker, the replications that have
    finished are returned. A design that has other randomness than that generator's is run without
    workers, with an `InputWarning`.

    Parameters
    ----------
    design : Design, callable, or a list or dict of them
        One of `fastiv.designs`, or any function from a NumPy generator to a model, or to the
        arguments of `Model.from_arrays` as a tuple or dict.
    estimators : list, or dict from labels
        Each is an estimator, its name, a pair ``(estimator, cov)``, or your own function of
        ``(model)`` or ``(model, rng)``. That may return a `Result`, an estimate, an estimate and
        its standard error, a `TestResult`, a `ConfidenceSet` or a dict of named numbers.
    reps, seed : int
    tests : list, or dict from labels
        Each is a name of `Model.weak_test`; an estimator, for its t-test; one of "sargan",
        "hansen_j", "many_instrument_overid", "j_stat", "wu_hausman" and "exogeneity_test"; a pair
        of one of those and a dict of its options; or a function that returns a `TestResult`.
    nulls : sequence, optional
        The values at which the tests are run, by default the truth. Each is a number for the first
        coefficient, or for a test's option ``term``; or a sequence or dict for several. Those that
        it omits have their true values, except in "kj" and "s", which test just those that a dict
        names.
    sets : list, or dict from labels
        Each is a name of `Model.confidence_set`; an estimator, for its interval; a pair of one of
        those and a dict of options, such as ``level``; or a function that returns a set.
    n_jobs : int, optional
        Workers, as in joblib; -1 uses every core. The default is one, unless
        ``joblib.parallel_config`` says otherwise, as it does with ``backend="dask"``.
    truth : float or dict, optional
        The first coefficient's true value, or those of several by name. The built-in designs know
        theirs. For several designs it may also be a list, a dict with their labels, or a function
        of a design.
    start : int, default 0
        The number of the first replication. `Study.combine` joins studies of different ones.
    checkpoint : str or path, optional
        A folder that keeps the results as they come. A later call computes only what it lacks.
    progress : bool, optional
        Show a progress bar. The default is to show one on long runs in a terminal or notebook.
    batch_size : int, optional
        Replications sent to a worker at once. The default is half a second's worth.

    Returns
    -------
    Study or Studies
        `Studies` if ``design`` is a list or dict.

    Examples
    --------
    >>> import fastiv as iv
    >>> design = iv.designs.HMLNLinear(concentration=16, moments=10)
    >>> study = iv.simulate(design, ["2sls", "liml", "hful"], reps=200, seed=1)
    >>> study.summary()[["median_bias", "median_bias_se", "coverage"]].round(2).T
    estimator       2sls  liml  hful
    median_bias     0.09 -0.04 -0.01
    median_bias_se  0.02  0.03  0.02
    coverage        0.91  0.95  0.94

    A function of the model serves as an estimator of your own.

    >>> def midpoint(model):
    ...     return (model.fit("2sls").params.iloc[0] + model.fit("liml").params.iloc[0]) / 2
    >>> study = iv.simulate(design, [midpoint], reps=50, seed=1)
    >>> study.summary()[["median_bias", "iqr"]].round(2).T
    estimator    midpoint
    median_bias     -0.08
    iqr              0.24

    The size and power of two tests, where the truth is 1:

    >>> study = iv.simulate(design, tests=["2sls", "clr"], nulls=[0, 1], reps=200, seed=1)
    >>> study.rejections()
    test   2sls    clr
    null
    0.0   0.985  0.495
    1.0   0.090  0.070
    """
    check_count("reps", reps, 1)
    check_count("seed", seed, 0)
    check_count("start", start, 0)
    check_flag("progress", progress, optional=True)
    if n_jobs is not None and not (isinstance(n_jobs, numbers.Integral) and n_jobs):
        raise InputError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    check_count("n_jobs", max(n_jobs or 1, 1), 1, most=10**6)
    if batch_size is not None:
        check_count("batch_size", batch_size, 1)
    folder = None if checkpoint is None else as_path("checkpoint", checkpoint)
    is_grid = isinstance(design, (Mapping, list, tuple))
    labels = list(design) if isinstance(design, Mapping) else None
    designs, chosen, tested = (
        _listed(design),
        read_methods(estimators, tests, sets),
        read_nulls(nulls),
    )
    span = range(int(start), int(start) + int(reps))
    is_short = span.stop * len(designs) < SHORT
    jobs = [
        _job(each, chosen, int(seed), Question(values, tested), is_short)
        for each, values in zip(designs, read_truths(truth, designs, labels, is_grid), strict=True)
    ]
    _check_room(span, int(batch_size or 1), jobs)
    script = Script(_functions(designs, chosen), sys._getframe(1).f_globals)

    with unannounced() if progress is False else contextlib.nullcontext():
        blanks = [_blank(job, span, folder is not None) for job in jobs]
        keeper = None if folder is None else Checkpoint(folder, Saved(blanks, is_grid, labels))
        known = keeper.resume(jobs, span) if keeper else [[] for _ in jobs]
        missing = [
            Task(position, gap, keys, is_checked=True)
            for position, job in enumerate(jobs)
            for gap, keys in gaps(known[position], list(job.methods), span)
        ]
        run = Run(jobs, missing, batch_size, script, keeper)
        finished = run.collect(n_jobs, progress)
    if truth is None:  # a design may learn its truth only as it draws
        learnt = (Question(values, tested) for values in read_truths(None, designs, None, is_grid))
        jobs = [job._replace(question=each) for job, each in zip(jobs, learnt, strict=True)]
    studies = list(map(_study, jobs, blanks, known, finished, strict=True))
    if any(study.interrupted for study in studies):
        cause = "A worker died, perhaps for lack of memory. " * run.has_lost_worker
        resuming = " The same call resumes from the checkpoint." * bool(keeper)
        said = "The simulation was interrupted; these replications had finished."
        warn(InterruptedWarning(f"{cause}{said}{resuming}"))
    return Studies(studies, labels) if is_grid else studies[0]


def _listed(design: object) -> list[Draw]:
    """Check the ``design`` argument of `simulate`, and return its designs."""
    if isinstance(design, Mapping):
        design = list(design.values())
    given = design if isinstance(design, (list, tuple)) else [design]
    draws: list[Draw] = [each for each in given if callable(each) and not isinstance(each, type)]
    if not given or len(draws) < len(given):
        raise InputError(
            "design must be an instance such as designs.HMLNLinear(), a function from a generator "
            "to a model, or a list of them."
        )
    return draws


def _job(design: Draw, chosen: Chosen, seed: int, question: Question, is_short: bool) -> Job:
    takes_nulls = any(method.takes_nulls for method in chosen.values())
    if takes_nulls and not (question.truth or question.nulls):
        raise InputError("The tests need a null. Give truth= or nulls=.")
    if question.nulls and not takes_nulls:
        raise InputError(
            "nulls= needs a test of the coefficients in tests=, or a function with a parameter "
            "named null."
        )
    methods = {Key(*name, method.recipe(question)): method for name, method in chosen.items()}
    return Job(design, methods, seed, question, is_short)


def _functions(designs: Sequence[Draw], chosen: Chosen) -> list[object]:
    """The user's code in a study."""
    drawing = [each.function if isinstance(each, FunctionDesign) else each for each in designs]
    return [*drawing, *(each.function for each in chosen.values() if isinstance(each, Own))]


def _check_room(span: range, at_once: int, jobs: Sequence[Job]) -> None:
    """Refuse a stretch that cannot fit. A study may be too large, if Ctrl-C is to end it."""
    if span.stop > sys.maxsize:
        raise InputError(f"reps must be at most {max(sys.maxsize - span.start, 0):,}.")
    nulls, at_once = len(jobs[0].question.rows), min(at_once, len(span))
    each = sum(nulls + 1 if method.takes_nulls else 3 for method in jobs[0].methods.values())
    _machine.require_memory(
        at_once * each, f"A batch of {at_once:,} replications", "Lower reps or batch_size."
    )
    if not _machine.fits_in_memory(len(span) * len(jobs) * each):
        warn(
            InputWarning(
                f"The results of {len(span):,} replications will not fit in memory. Lower reps, or "
                "stop the run in time with Ctrl-C."
            )
        )


def _blank(job: Job, span: range, is_stored: bool) -> Results:
    """A design's results before the run. They identify it, unless the run's first sample will."""
    nulls = _shown_nulls(job), bool(job.question.nulls)
    blank = Results(job.seed, settings(job.design), list(job.methods), [span], *nulls)
    if not (span.start or is_stored):
        return blank
    first = first_sample(job)
    if is_stored and not first.digest:
        raise InputError(
            f"None of the first {EARLY} samples can be drawn, so a checkpoint cannot tell this "
            "design from another. Run a few replications without one, and read study.failures."
        )
    if is_stored and not is_same_sample(first.digest, first_sample(job).digest):
        raise InputError(
            "The design drew two different samples from one seed, so a run could not be resumed. "
            "Draw only from the generator that the design is given."
        )
    return _identified(blank, job, [first])


def _shown_nulls(job: Job) -> Sequence[Values]:
    """The nulls, with the names of their coefficients if every test's ``term`` gives the same."""
    nulls = job.question.nulls
    term, *others = {getattr(m, "term", ()) for m in job.methods.values() if m.takes_nulls} or [()]
    if not nulls or labels_of(nulls[0]) or others or len(term) != len(nulls[0]):
        return job.question.rows
    return [Labelled.of(term, null) for null in nulls]


def _identified(results: Results, job: Job, finished: Sequence[Finished]) -> Results:
    """The results with what their earliest sample shows: its coefficients, and its digest."""
    drawn = (each for each in finished if each.terms)
    first = min(drawn, key=lambda each: each.stretch.span.start, default=None)
    if first and not results.terms:
        digest = first.digest if first.digest and first.digest[0] < EARLY else ()
        results = replace(results, terms=first.terms, digest=digest)
    truth = job.question.true_values(tuple(results.terms)).values() if results.terms else ()
    return replace(results, truth=tuple(truth) or job.question.leading_truth)


def _study(job: Job, blank: Results, known: list[Stretch], finished: list[Finished]) -> Study:
    results = _identified(replace(blank, settings=settings(job.design)), job, finished)
    results = results.completed([*known, *(each.stretch for each in finished)])
    for key in results.keys:
        if key.role != "estimator" and results.stretches and not results.names(key):
            reason = next(iter(results.stretches[0].records[key].failures.values()))
            said = f"The {key.role} {key.label!r} failed in every replication."
            warn(FailedFitWarning(f"{said} {reason}"))
    return Study(job.design, results)
