"""Keeping a function of time as it is now, though it will be called only later.

A function reads its closure, its globals and its arrays when it is called, and a loop may have
changed them by then. So these are copied. What cannot be copied, such as an attribute of a module,
is caught by comparing the function's values with those that it gave at first.
"""

import copy
import dataclasses
import functools
import numbers
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import pennylane as qp

from pennylane_lindblad.model.algebra.liouvillian import Drive, function_of
from pennylane_lindblad.model.time_dependence import drives
from pennylane_lindblad.model.time_dependence.breakpoints import find_breakpoints
from pennylane_lindblad.utils.interfaces import primal

_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))

_DEEPEST = 32
"""Objects that are nested more deeply within a function are not copied."""

_PROBES = (0.5 + np.arange(16) * (5**0.5 - 1) / 2) % 1
"""The shares of the run at which a function is compared. No period fits them."""


def _is_ours(module: str | None) -> bool:
    return (module or "").partition(".")[0] == __name__.partition(".")[0]


def _is_of_a_library(module: str | None) -> bool:
    """Whether a module is installed, and so is neither the user's own nor this package's."""
    path = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return module != "__main__" and not _is_ours(module) and path.startswith(_LIBRARY_FOLDERS)


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)


class _Copier:
    """Copies what functions read. `contents` lists all that it met, to tell equal functions."""

    def __init__(self) -> None:
        self.contents: list[Any] = []
        self._copies: dict[int, Any] = {}
        self._originals: list[Any] = []
        self._depth = 0

    def __call__(self, value: Any) -> Any:
        if isinstance(value, numbers.Number | str | bytes | None):
            self.contents.append(repr(value))
            return value
        if id(value) in self._copies:
            self.contents.append(list(self._copies).index(id(value)))
            return self._copies[id(value)]
        # While the original is alive, no other object can have its id.
        self._originals.append(value)
        self._depth += 1
        self.contents.append(type(value).__name__)
        duplicate = self._copied(value) if self._depth < _DEEPEST else self._kept(value)
        self._depth -= 1
        return self._copies.setdefault(id(value), duplicate)

    def _kept(self, value: Any) -> Any:
        self.contents.append(id(value))
        return value

    def _copied(self, value: Any) -> Any:
        library = qp.math.get_interface(value) if hasattr(value, "dtype") else None
        if isinstance(value, np.ndarray) and value.dtype != object:
            self.contents.append(value)
            return value.copy()
        if library == "torch":
            self.contents.append(primal(value))
            return value.clone()
        if type(value) in (list, tuple):
            return type(value)(map(self, value))
        if type(value) is dict:
            self.contents.append(repr(list(value)))
            return {key: self(item) for key, item in value.items()}
        if isinstance(value, functools.partial):
            function = self(function_of(value))
            return type(value)(function, *self(value.args), **self(value.keywords))
        if isinstance(value, types.MethodType):
            return types.MethodType(self(value.__func__), self(value.__self__))
        if isinstance(value, types.FunctionType) and not _is_of_a_library(value.__module__):
            return self._function(value)
        kind = type(value)
        is_users = kind is types.SimpleNamespace or not _is_of_a_library(kind.__module__)
        # An object with a destructor would release what it shares with its copy.
        if is_users and kind.__module__ != "builtins" and not hasattr(kind, "__del__"):
            return self._object(value)
        return self._kept(value)

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        self.contents.append(id(function.__code__))
        namespace = function.__globals__
        if not _is_ours(function.__module__):
            namespace = dict(namespace)
        originals = function.__closure__ or ()
        cells = tuple(types.CellType() for _ in originals)
        duplicate = types.FunctionType(function.__code__, namespace, function.__name__, None, cells)
        # It is noted before its contents are copied, since it may refer to itself.
        self._copies[id(function)] = duplicate
        duplicate.__qualname__ = function.__qualname__
        duplicate.__defaults__ = self(function.__defaults__)
        duplicate.__kwdefaults__ = self(function.__kwdefaults__)
        vars(duplicate).update(self(vars(function)))
        for cell, original in zip(cells, originals, strict=True):
            if original != types.CellType():
                cell.cell_contents = self(original.cell_contents)
        if namespace is not function.__globals__:
            names = [name for name in _global_names(function.__code__) if name in namespace]
            namespace.update({name: self(namespace[name]) for name in dict.fromkeys(names)})
        return duplicate

    def _object(self, value: Any) -> Any:
        if isinstance(value, type) or not hasattr(value, "__dict__"):
            return self._kept(value)
        self.contents.append(id(type(value)))
        duplicate = self._copies[id(value)] = copy.copy(value)
        if duplicate is value:
            return self._kept(value)
        vars(duplicate).update(self(dict(vars(duplicate))))
        return duplicate


def copied(functions: list[Any]) -> tuple[list[Any], list[Any]]:
    """Copies that later changes do not reach, and contents that are equal for equal functions."""
    copier = _Copier()
    return copier(functions), copier.contents


def _probes(drive: Drive, start: float, end: float) -> np.ndarray:
    """Times all over the run, and within and beside up to 32 of the function's pulses."""
    breakpoints = find_breakpoints([drive], start, end, deep=False)
    edges = np.unique([start, *breakpoints, end])
    in_pulses = np.append(edges[1:-1], (edges[:-1] + edges[1:]) / 2)
    chosen = np.random.default_rng(0).permutation(in_pulses)[:64]
    return np.append(start + _PROBES * (end - start), chosen)


@dataclasses.dataclass(frozen=True, eq=False)
class Snapshot:
    """A copied function. Two have the same digest if they are the same function.

    Attributes:
        drive: The copy.
        key: A digest of what it reads.
        times: Where it was called at first.
        values: What it gave there.
    """

    drive: Drive = dataclasses.field(compare=False)
    key: str
    times: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, drive: Drive, key: str, span: np.ndarray | None) -> "Snapshot":
        """With its values in the `span` of the run, if that is known."""
        times = np.zeros(0) if span is None else _probes(drive, *span)
        return cls(drive, key, times, drives.sample(drive, times, "the model"))

    def check(self) -> None:
        """Refuse it if it has changed."""
        # A copy remembers no earlier values.
        (drive,), _ = copied([self.drive])
        values = drives.sample(drive, self.times, "the model")
        if not np.allclose(values, self.values, rtol=1e-9, atol=0):
            raise ValueError(
                "A function of time has changed since qlb.evolve was called with it. Let it read "
                "no value that changes, or bind that value, as in `lambda t, a=a: ...`."
            )
