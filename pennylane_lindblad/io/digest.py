"""Hashes of values that are the same in every process.

Checkpoints hold such hashes of options, so they must never change. An object is hashed by its
contents and by its class's `_digest_tag`, which stays when the class is renamed. A class without a
tag, as one of another library, counts by its name. A named tuple counts as a plain one.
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
    total = hashlib.sha256()
    for piece in _pieces(value, {}):
        # With its length before each piece, no two sequences of pieces give the same bytes.
        total.update(len(piece).to_bytes(8, "little") + piece)
    return total.hexdigest()


def _pieces(value: Any, seen: dict[int, Any]) -> Iterator[bytes]:
    """A value as strings of bytes. `seen` holds the objects so far, which breaks any cycle."""
    if isinstance(value, str | bytes | int | None):
        yield repr(value).encode()
    elif _is_array_like(value):
        array = np.asarray(value)
        yield repr(array.shape).encode()
        # Equal numbers hash alike in every dtype and byte order. Adding zero turns −0.0 into 0.0.
        is_numeric = array.dtype.kind in "biufc"
        yield (array + 0j).astype("<c16").tobytes() if is_numeric else b""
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
        yield _tag(value).encode()
        yield from _pieces(_contents(value), seen)


def _tag(value: Any) -> str:
    if isinstance(value, types.FunctionType | types.BuiltinFunctionType):
        return value.__qualname__
    kind = value if isinstance(value, type) else type(value)
    # A subclass may behave differently, so it does not inherit the tag.
    return vars(kind).get("_digest_tag", kind.__qualname__)


def _is_array_like(value: Any) -> bool:
    if isinstance(value, float | complex):
        return True
    return hasattr(value, "__array__") and not callable(value)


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
