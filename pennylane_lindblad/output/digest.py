"""Hashes of values that are the same in every process.

The names of classes go into them, so renaming one that a checkpoint hashes would orphan that file.
"""

import contextlib
import dataclasses
import functools
import hashlib
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np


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
