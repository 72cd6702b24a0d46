"""Machine operations for Numba: vectors of four doubles, and the buffers of a call from XLA."""

import hashlib
import pathlib
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from pennylane_lindblad.variational.simulator.native import convention

intrinsic: Any = numba.extending.intrinsic

INT = types.int64
REAL = types.float64
REALS, INTS, BYTES = (types.CPointer(kind) for kind in (REAL, types.int32, types.int8))

_HERE = pathlib.Path(__file__).parent
_SOURCES = [*sorted(_HERE.glob("*.py")), _HERE.parent / "tables.py"]
_MAJOR, _MINOR = convention.installed_version()
_TEXT = b"".join(path.read_bytes() for path in _SOURCES) + bytes([_MAJOR, _MINOR])
_DIGEST = hashlib.sha256(_TEXT).hexdigest()[:12]

_FOUR = ir.VectorType(ir.DoubleType(), 4)
_WORD = ir.IntType(64)
_FUSED = ("contract",)


class _Vector(types.Type):
    pass


_VECTOR = _Vector("four_doubles")
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FOUR))


def _compile(decorator: Any, signature: Any, function: Any, **options: Any) -> Any:
    """Compile a function, and keep it on disk where that is possible."""
    # Numba's cache watches only the function's own file, so its name stands for all the others.
    function.__qualname__ += "_" + _DIGEST
    try:
        return decorator(signature, cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # No folder for the cache is writable.
        return decorator(signature, error_model="numpy", **options)(function)


def inner(result: Any, *arguments: Any) -> Any:
    """Compile a function that only other compiled functions call."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return lambda function: _compile(numba.njit, result(*arguments), function, **options)


def entry_point(function: Callable[[int], int]) -> Any:
    """Compile a handler for XLA."""
    return _compile(numba.cfunc, INT(INT), function)


def _emitted(signature: Any, emit: Callable[..., Any]) -> tuple[Any, Any]:
    """What a Numba intrinsic returns, where `emit(builder, *args)` writes its LLVM code."""
    return signature, lambda context, builder, _, args: emit(builder, *args)


def _address(builder: Any, data: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), _FOUR.as_pointer())


def _times(builder: Any, number: Any, vector: Any) -> Any:
    one = builder.insert_element(_FOUR(None), number, _WORD(0))
    broadcast = builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), 4)(None))
    return builder.fmul(broadcast, vector, flags=_FUSED)


@intrinsic
def load(_: Any, data: Any, index: Any) -> Any:
    """data[index : index + 4]."""
    return _emitted(_VECTOR(REALS, INT), lambda b, *at: b.load(_address(b, *at), align=8))


@intrinsic
def store(_: Any, data: Any, index: Any, vector: Any) -> Any:
    """data[index : index + 4] = vector."""

    def emit(builder: Any, data: Any, index: Any, vector: Any) -> Any:
        builder.store(vector, _address(builder, data, index), align=8)
        return index

    return _emitted(INT(REALS, INT, _VECTOR), emit)


@intrinsic
def times(_: Any, number: Any, vector: Any) -> Any:
    """number · vector."""
    return _emitted(_VECTOR(REAL, _VECTOR), _times)


@intrinsic
def plus(_: Any, total: Any, number: Any, vector: Any) -> Any:
    """total + number · vector."""
    return _emitted(
        _VECTOR(_VECTOR, REAL, _VECTOR),
        lambda b, total, *term: b.fadd(total, _times(b, *term), flags=_FUSED),
    )


@intrinsic
def blend(_: Any, weights: Any, index: Any, vectors: Any) -> Any:
    """Σ_k weights[index + k] · vectors[k], for four vectors."""

    def emit(builder: Any, weights: Any, index: Any, vectors: Any) -> Any:
        total = None
        for k in range(4):
            weight = builder.load(builder.gep(weights, [builder.add(index, _WORD(k))]))
            term = _times(builder, weight, builder.extract_value(vectors, k))
            total = term if total is None else builder.fadd(total, term, flags=_FUSED)
        return total

    return _emitted(_VECTOR(REALS, INT, types.UniTuple(_VECTOR, 4)), emit)


@intrinsic
def moved(_: Any, data: Any, index: Any) -> Any:
    """The pointer to data[index]."""
    return _emitted(data(data, INT), lambda builder, data, index: builder.gep(data, [index]))


# The rest treats the structures of XLA's stable C interface, xla/ffi/api/c_api.h, as 64-bit words.
# The words of a call's frame.
_EXTENSION = 1
_ARGUMENTS = 9
_RESULTS = 14
# The words of a buffer.
_ENTRIES = 3
_SHAPE = 5
# The words of an extension, and of the metadata that one of the type `_METADATA_TYPE` points to.
_EXTENSION_TYPE = 1
_METADATA = 3
_VERSION = 3
_METADATA_TYPE = 1


def frame_of(args: list[np.ndarray], results: list[np.ndarray]) -> list[np.ndarray]:
    """The structures for a call without XLA, the frame last. They must outlive the call."""
    frame = np.zeros(_RESULTS + 1, np.int64)
    structures = []
    for field, arrays in ((_ARGUMENTS, args), (_RESULTS, results)):
        shapes = [np.array(array.shape, np.int64) for array in arrays]
        buffers = np.zeros((len(arrays), _SHAPE + 1), np.int64)
        buffers[:, _ENTRIES] = [array.ctypes.data for array in arrays]
        buffers[:, _SHAPE] = [shape.ctypes.data for shape in shapes]
        listing = np.array([buffer.ctypes.data for buffer in buffers], np.int64)
        frame[field] = listing.ctypes.data
        structures += [*shapes, buffers, listing]
    return [*structures, frame]


def _field(builder: Any, address: Any, index: Any) -> Any:
    index = _WORD(index) if isinstance(index, int) else index
    return builder.gep(builder.inttoptr(address, _WORD.as_pointer()), [index])


def _follow(builder: Any, address: Any, *path: Any) -> Any:
    """The word that a chain of pointers leads to. `path` has the word to read at each link."""
    for index in path:
        address = builder.load(_field(builder, address, index))
    return address


def _buffer(builder: Any, frame: Any, number: Any) -> Any:
    """Argument `number` of a call, or its result −1 − `number`."""
    is_result = builder.icmp_signed("<", number, _WORD(0))
    listing = builder.select(is_result, _WORD(_RESULTS), _WORD(_ARGUMENTS))
    return _follow(builder, frame, listing, builder.select(is_result, builder.not_(number), number))


@intrinsic
def data(_: Any, frame: Any, number: Any, kind: Any) -> Any:
    """The entries of a buffer, as numbers of a NumPy type."""
    pointer = types.CPointer(kind.instance_type)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address = _follow(builder, _buffer(builder, *args[:2]), _ENTRIES)
        return builder.inttoptr(address, context.get_value_type(pointer))

    return pointer(INT, INT, kind), emit


@intrinsic
def length(_: Any, frame: Any, number: Any, axis: Any) -> Any:
    """The size of a buffer along an axis."""
    return _emitted(
        INT(INT, INT, INT), lambda b, frame, k, axis: _follow(b, _buffer(b, frame, k), _SHAPE, axis)
    )


@intrinsic
def is_query(_: Any, frame: Any) -> Any:
    """Whether XLA only asks for the handler's version. If so, it is told its own."""

    def emit(builder: Any, frame: Any) -> Any:
        extension = _follow(builder, frame, _EXTENSION)
        outside = builder.block
        with builder.if_then(builder.icmp_signed("!=", extension, _WORD(0))):
            kind = builder.trunc(_follow(builder, extension, _EXTENSION_TYPE), ir.IntType(32))
            asks = builder.icmp_signed("==", kind, kind.type(_METADATA_TYPE))
            with builder.if_then(asks):
                metadata = _follow(builder, extension, _METADATA)
                builder.store(_WORD(_MINOR << 32 | _MAJOR), _field(builder, metadata, _VERSION))
            inside = builder.block
        answer = builder.phi(asks.type)
        answer.add_incoming(asks, inside)
        answer.add_incoming(asks.type(0), outside)
        return answer

    return _emitted(types.boolean(INT), emit)
