"""Print the kernels that `precompile()` leaves out. It needs a process of its own.

A new process holds a kernel's code only once something has called for it, whatever is on disk.
"""

import contextlib
import importlib
import inspect
import pkgutil
import warnings

import fastiv as iv
from fastiv import kernels
from fastiv.kernels.compile import eagerly
from tests.cases import CASES, DATA, ESTIMATORS, FORMULA

MODULES = [
    importlib.import_module(module.name)
    for module in pkgutil.iter_modules(kernels.__path__, "fastiv.kernels.")
]
KERNELS = {
    inspect.unwrap(kernel): inspect.unwrap(kernel, stop=lambda each: hasattr(each, "signatures"))
    for module in MODULES
    for kernel in vars(module).values()
    if inspect.isroutine(kernel) and hasattr(kernel, "_numba_type_")
}


def label(function):
    return f"{function.__module__}.{function.__name__}"


def in_memory():
    return {(function, types) for function, each in KERNELS.items() for types in each.signatures}


def with_callees(functions):
    """These functions and all that they name, which is what compiling them compiles."""
    found, waiting = set(), list(functions)
    while waiting:
        if (function := waiting.pop()) in found:
            continue
        found.add(function)
        words = function.__code__.co_names
        named = [function.__globals__.get(word) for word in words]
        modules = [each for each in named if inspect.ismodule(each) and each in MODULES]
        named += [vars(module).get(word) for module in modules for word in words]
        waiting += filter(inspect.isfunction, map(inspect.unwrap, named))
    return found


def ordinary_use():
    """Every estimator on each kind of model in the support matrix, then sets and a simulation."""
    for case in CASES.values():
        for estimator in ESTIMATORS.values():
            with contextlib.suppress(iv.InputError):  # the matrix says which are refused
                str(case.model.fit(estimator))
    crowded = iv.Model(FORMULA, DATA[:30])
    for model in (crowded, CASES["one-way clusters"].model):
        str(model.fit("cue")), str(model.first_stage())
        for name in ("wild_ar", "wild_t", "kj", "s", "leave_out_lm", "ar_robust"):
            model.confidence_set(name)
    iv.simulate(iv.designs.Calibrated(crowded), ["liml", "hful", "cue"], reps=3, seed=0, n_jobs=1)


if __name__ == "__main__":
    iv.precompile()
    ready = in_memory()
    for function in KERNELS.keys() - with_callees(function for function, _ in ready):
        print("never reached:", label(function))
    with eagerly(), warnings.catch_warnings(action="ignore"):
        ordinary_use()
    for function, types in in_memory() - ready:
        print("needed later:", label(function), types)
