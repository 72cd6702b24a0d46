"""Digests that tell one problem from another, and are the same in every process."""

import contextlib
import dataclasses
import functools
import hashlib
import types
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pennylane_lindblad.evolution.clock import SCAN_LEVELS, Clock, scan_grid
from pennylane_lindblad.evolution.options import Options
from pennylane_lindblad.model.landmarks import find_landmarks
from pennylane_lindblad.query import Query
from pennylane_lindblad.storage import describe_ansatz


def fingerprint(queries: Sequence[Query], clock: Clock, options: Options) -> dict[str, str]:
    """A digest of each argument that the result depends on. Budgets are not among them."""
    first, device, execution = queries[0], options.device, options.execution
    liouvillian = first.model.liouvillian()
    backend = getattr(device, "backend", None)
    aspects = {
        "solver": [(query.is_density, query.adjoint) for query in queries],
        "model": (first.model.space.dims, liouvillian.parts),
        "initial state or observable": [query.initial for query in queries],
        "times": first.times,
        "functions of time": clock.amplitudes(_surface_grid(first)),
        "sample values": clock.amplitudes(first.scan_grid),
        "expectation values": [query.targets for query in queries],
        "tol": options.tol,
        "ansatz": None if options.ansatz is None else repr(describe_ansatz(options.ansatz)),
        "method": options.method,
        "device": None if device is None else (device.name, getattr(backend, "name", None)),
        "shots": None if device is None else options.shots or device.shots.total_shots,
        "seed": options.seed,
        "execution": _how_measured(execution),
    }
    return {name: digest(value) for name, value in aspects.items()}


def _surface_grid(query: Query) -> np.ndarray:
    """The scan without the landmarks inside functions, on which every checkpoint has a digest."""
    if not query.model.is_time_dependent:
        return query.scan_grid
    start, end = query.times[[0, -1]]
    marks = find_landmarks(query.model.liouvillian().drives, start, end, deep=False)
    return scan_grid(query.times - start, marks - start, SCAN_LEVELS)


def _how_measured(execution: Any) -> Any:
    """The choices that differ from the defaults, so that adding a budget changes nothing."""
    fields = dataclasses.fields(execution) if dataclasses.is_dataclass(execution) else ()
    return {
        field.name: getattr(execution, field.name)
        for field in fields
        if field.name != "client"
        and not field.name.startswith("max_")
        and getattr(execution, field.name) != field.default
    }


def digest(value: Any) -> str:
    """A hash of the contents of a value."""
    total = hashlib.sha256()
    for piece in _pieces(value, {}):
        total.update(len(piece).to_bytes(8, "little") + piece)
    return total.hexdigest()


def _pieces(value: Any, seen: dict[int, Any]) -> Iterator[bytes]:
    if isinstance(value, str | bytes | int | None):
        yield repr(value).encode()
    elif isinstance(value, float | complex) or (
        hasattr(value, "__array__") and not callable(value)
    ):
        array = np.asarray(value)
        yield repr(array.shape).encode()
        yield (array + 0j).astype("<c16").tobytes() if array.dtype.kind in "biufc" else b""
    elif isinstance(value, list | tuple):
        yield b"%d items" % len(value)
        for item in value:
            yield from _pieces(item, seen)
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])), seen)
    elif id(value) in seen:
        yield b"seen"
    else:
        seen[id(value)] = value
        named = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        yield (value if named else type(value)).__qualname__.encode()
        yield from _pieces(_contents(value), seen)


def _contents(value: Any) -> Any:
    """What an object is made of. An optax optimiser, for one, keeps its settings in closures."""
    if isinstance(value, type | types.ModuleType):
        return None
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, types.CellType):
        with contextlib.suppress(ValueError):  # The cell may be empty.
            return value.cell_contents
    if isinstance(value, types.FunctionType):
        return value.__code__, value.__defaults__, value.__kwdefaults__, value.__closure__
    return getattr(value, "__dict__", None)
