"""The simulator's loops as JAX operations, which work under `jit` and `vmap`."""

import functools
import importlib
import threading
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.ansatz.gates import SITE_WORDS, site_matrix
from pennylane_lindblad.arrays import Array
from pennylane_lindblad.estimators.base import Geometry
from pennylane_lindblad.estimators.tables import LONGEST_RUN, MaskTable, Program

_HALVES = np.array([site_matrix(left, right) / 2 for left, right in SITE_WORDS])
_SMALL_PRODUCT = 2**22
_REGISTERING = threading.Lock()


class Gates(NamedTuple):
    """A program's parameters, and the 4 × 4 matrices that its site gates refer to."""

    matrices: Array
    params: Array


@functools.cache
def _register(name: str) -> str:
    handler = importlib.import_module(f"pennylane_lindblad.estimators.native.{name}").handler
    jax.ffi.register_ffi_target(f"pennylane_lindblad_{name}", jax.ffi.pycapsule(handler.ctypes))
    return f"pennylane_lindblad_{name}"


def _call(name: str, shapes: list[tuple[int, ...]], *args: tuple[Array, type]) -> list[Array]:
    """Run a native loop. It reads raw memory, so each argument is given its type."""
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise RuntimeError("The simulator's loops must be traced in double precision.")
    with _REGISTERING:
        target = _register(name)
    results = [jax.ShapeDtypeStruct(size, jnp.float64) for size in shapes]
    call = jax.ffi.ffi_call(target, results, vmap_method="sequential")
    return list(call(*(jnp.asarray(array, dtype) for array, dtype in args)))


def _fusing_space(program: Program) -> int:
    return 16 * (2 + max(LONGEST_RUN, len(program.damping.params)))


def _circuit(program: Program, gates: Gates) -> list[tuple[Array, type]]:
    tables = (program.gates, np.int32), (program.weights, float), (program.signs, np.int8)
    return [*tables, (gates.matrices, float), (gates.params, float)]


def bind(program: Program, params: Array, anchors: Array) -> Gates:
    """List the six site generators, then each site's damping gate and its generators."""
    if not len(program.damping.params):
        return Gates(_HALVES, params)
    gates, slopes = program.damping.rotations(params, anchors)
    generators = (slopes[..., :, None, :] * gates[:, None]).sum(axis=-1)
    by_site = jnp.concatenate([gates[None], generators]).swapaxes(0, 1)
    return Gates(jnp.concatenate([_HALVES, by_site.reshape(-1, 4, 4)]), params)


def _forward(program: Program, gates: Gates, initial: Array, first: int, width: int) -> Array:
    args = *_circuit(program, gates), (initial, float), (first, np.int32)
    scratch = 16 * width + _fusing_space(program)
    return _call("forward", [(len(initial), width), (scratch,)], *args)[0]


def state(program: Program, gates: Gates, initial: Array) -> Array:
    """The superstate at the end of the circuit."""
    return _forward(program, gates, initial, -1, 4)[:, 0]


def tangents(program: Program, gates: Gates, initial: Array) -> Array:
    """The state in column 0, and ∂ψ/∂θ_k in column `program.places.ravel()[k]`.

    Each lane of columns is a call of its own, so that it fits the cache and has its own core.
    """
    lanes, width = program.places.shape[0], program.places.shape[1] + 1
    blocks = [_forward(program, gates, initial, lane * width, width) for lane in range(lanes)]
    return jnp.concatenate(blocks, axis=1)


def pull_back(program: Program, gates: Gates, final: Array, vector: Array) -> Array:
    """Tᵀ · `vector`, from one backward pass that starts at the circuit's `final` state."""
    rows = jnp.pad(jnp.stack([final, vector], axis=1), ((0, 0), (0, 2)))
    scratch = rows.size + _fusing_space(program)
    args = *_circuit(program, gates), (rows, float)
    return _call("backward", [gates.params.shape, (scratch,)], *args)[0]


def apply_liouvillian(table: MaskTable, weights: Array, vector: Array) -> Array:
    """𝓛 · `vector`, where `weights` holds the amplitude of each row's channel."""
    args = (table.masks, np.int32), (table.diagonals, float), (weights, float), (vector, float)
    return _call("liouvillian", [vector.shape], *args)[0]


def geometry(program: Program, block: Array, flow: Array, active: Array) -> Geometry:
    """McLachlan's equation, from the block that `tangents` gives and `flow` = 𝓛ψ."""
    width, count = block.shape[1], len(active)
    if block.size * width <= _SMALL_PRODUCT:
        shapes = [(count, count), (count,), (), (), (width + 1, width)]
        args = (block, float), (flow, float), (program.places, np.int32), (active, bool)
        return Geometry(*_call("products", shapes, *args)[:4])
    places, mean = program.places.ravel(), flow @ block[:, 0]
    flow = flow - mean * block[:, 0]
    metric = (block.T @ block)[places][:, places] * (active[:, None] & active)
    return Geometry(metric, (flow @ block)[places] * active, mean, flow @ flow)
