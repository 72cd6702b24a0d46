"""Looking inside a function of time for tables of samples, and for the Python behind QuTiP's."""

import functools
import gc
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pennylane_lindblad.model.algebra.liouvillian import Drive
from pennylane_lindblad.model.kinds import is_instance, is_qutip
from pennylane_lindblad.model.time_dependence.drives import as_drive

_LIBRARIES = {"builtins", "jax", "jaxlib", "numpy", "pennylane", "qutip", "scipy"}
"""The globals and attributes of these hold no table of the user's, and are not followed."""


class Contents(NamedTuple):
    """What a function can reach.

    Attributes:
        knots: The sample times of each table.
        functions: The functions that QuTiP wraps.
        extrapolated: The first and last knot of each table that SciPy continues beyond them.
    """

    knots: list[np.ndarray]
    functions: list[Drive]
    extrapolated: list[tuple[float, float]]


def contents_of(function: Any) -> Contents:
    """Follow closures, globals, arguments and attributes, nearest first."""
    contents = Contents([], [], [])
    seen: dict[int, Any] = {}
    level = [function]
    # A function can reach much of the program through its globals, so the search is limited.
    for _ in range(12):
        following: list[Any] = []
        for item in level:
            if id(item) in seen or len(seen) > 2000:
                continue
            seen[id(item)] = item
            knots = _knots(item)
            if knots is not None:
                contents.knots.append(knots)
                if getattr(item, "extrapolate", None) is True or getattr(item, "ext", None) == 0:
                    contents.extrapolated.append((knots.min(), knots.max()))
                continue
            if is_qutip(item, "FunctionCoefficient") or is_qutip(item, "_FuncElement"):
                contents.functions.extend(_unwrapped(item))
            following += _members(item)
        level = following
    return contents


def _knots(item: Any) -> np.ndarray | None:
    """The sample times of an interpolator of QuTiP or SciPy, or None for any other object."""
    if is_qutip(item, "InterCoefficient"):
        # It is compiled, and shows its arrays only in the arguments that would rebuild it.
        times, polynomials = item.__reduce__()[1][:2]
        return _changes(times, polynomials)
    if is_instance(item, "scipy.interpolate", "PPoly") and item.c.ndim == 2:
        return _changes(item.x, item.c)
    if any(cls.__module__.startswith("scipy.interpolate") for cls in type(item).__mro__):
        for name in ("x", "t", "xi"):
            knots = getattr(item, name, None)
            if isinstance(knots, np.ndarray) and knots.ndim == 1:
                return knots
        if hasattr(item, "get_knots"):
            return np.ravel(item.get_knots())
    return None


def _changes(knots: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """The knots of a piecewise polynomial, without those between two equal constant pieces.

    `pieces` has a column of coefficients for each piece, with the highest power first.
    """
    varies = np.count_nonzero(pieces[:-1], axis=0) > 0
    constants = pieces[-1]
    keep = np.ones(len(knots), bool)
    keep[1 : len(varies)] = varies[1:] | varies[:-1] | (constants[1:] != constants[:-1])
    return knots[keep]


def _unwrapped(item: Any) -> Iterator[Drive]:
    """The user's function inside QuTiP's wrapper, which would turn the time into a plain number."""
    members = gc.get_referents(item)
    args = next((member for member in members if isinstance(member, dict)), None)
    for member in members:
        if callable(member) and not isinstance(member, type):
            try:
                yield as_drive(member, "", args)
            except TypeError:  # With function_style="dict", its second parameter has any name.
                yield lambda t, function=member: function(t, args)  # type: ignore[misc]


def _members(item: Any) -> list[Any]:
    """The objects that `item` refers to, as far as they could lead to a table."""
    if isinstance(item, dict | list | tuple):
        members = item.values() if isinstance(item, dict) else item
        return list(members) if len(item) <= 200 else []
    if isinstance(item, types.FunctionType):
        used_globals = [item.__globals__.get(name) for name in item.__code__.co_names]
        cells = [member for cell in item.__closure__ or () for member in gc.get_referents(cell)]
        if _is_library(item.__module__):
            return cells
        return [*cells, item.__defaults__, item.__kwdefaults__, *used_globals]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords, getattr(item.func, "fun", None)]
    if isinstance(item, types.MethodType | types.BuiltinMethodType):
        return [item.__self__, getattr(item, "__func__", None)]
    if any(is_qutip(item, kind) for kind in ("Coefficient", "QobjEvo", "_BaseElement")):
        return gc.get_referents(item)
    if isinstance(item, type | types.ModuleType) or _is_library(type(item).__module__):
        return []
    return [getattr(item, "__dict__", None), vars(type(item)).get("__call__")]


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES
