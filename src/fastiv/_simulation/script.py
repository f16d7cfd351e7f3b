"""Sending workers the globals of the user's script that only a formula's text names.

A function travels to another process with just the globals that its code reads, and a formula is
only text until it runs. So a worker asks for each other name when a formula looks it up.
"""

import contextlib
import inspect
import pickle
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from fastiv._read.caller import Variables, completion

Request = tuple[str, str]  # the name of a module, and of one of its globals


class Script:
    """The globals of the code in a study, on the side of the process that has them.

    The study's ``functions`` and the globals of the code that starts it are needed where these are
    in no module, as under ``exec``.
    """

    def __init__(self, functions: Iterable[object], callers_globals: Variables) -> None:
        known = [vars(sys.modules["__main__"]), callers_globals]
        known += [each.__globals__ for each in functions if inspect.isfunction(each)]
        self._globals = {_module_of(each): each for each in known}
        self._names = {module: frozenset(each) for module, each in self._globals.items()}
        self._values: dict[Request, object] = {}

    def parcel(self) -> Parcel:
        """What a worker is sent with its task."""
        return Parcel(dict(self._names), dict(self._values))

    def grant(self, request: Request) -> bool:
        """Put the answer in all later parcels. Returns False if the value cannot be pickled."""
        import joblib

        module, name = request
        found = self._globals.get(module) or getattr(sys.modules.get(module), "__dict__", {})
        if name in found:
            try:
                pickle.dumps(joblib.wrap_non_picklable_objects([found[name]]))
            except Exception:  # the user's object may raise anything
                return False
            self._values[request] = found[name]
        self._names[module] = frozenset(found)
        return True


class _Lacking(BaseException):
    """A formula needs a global that was not sent. No ``except Exception`` may go on without it."""


@dataclass(frozen=True)
class Parcel:
    """The names of each module's globals, and the values that workers have asked for so far."""

    names: Mapping[str, frozenset[str]]
    values: Mapping[Request, object]
    requests: list[Request] = field(default_factory=list)

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Let formulas see the values. Work that lacks one ends, and `requests` says which."""
        token = completion.set(self._complete)
        try:
            with contextlib.suppress(_Lacking):
                yield
        finally:
            completion.reset(token)

    def _complete(self, variables: Variables, callers_globals: Variables) -> Variables:
        module = _module_of(callers_globals)
        is_imported = getattr(sys.modules.get(module), "__dict__", None) is callers_globals
        if is_imported and module not in self.names:
            return variables
        return _Completed(variables, self, module)

    def find(self, module: str, name: str) -> object:
        """The value of a global. It raises `KeyError` if the script has none of that name."""
        request = module, name
        if request not in self.values and name in self.names.get(module, (name,)):
            self.requests.append(request)
            raise _Lacking
        return self.values[request]


@dataclass
class _Completed(Mapping[str, object]):
    """The variables of a worker's code, with a parcel behind them."""

    variables: Variables
    parcel: Parcel
    module: str

    def __getitem__(self, name: str) -> object:
        is_here = name in self.variables
        return self.variables[name] if is_here else self.parcel.find(self.module, name)

    def __iter__(self) -> Iterator[str]:
        return iter(self.variables)

    def __len__(self) -> int:
        return len(self.variables)


def _module_of(callers_globals: Variables) -> str:
    name = str(callers_globals.get("__name__"))
    return "__main__" if name == "__mp_main__" else name  # as multiprocessing renames the script
