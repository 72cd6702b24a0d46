"""Calling a function in double precision and on the CPU, from any JAX program.

JAX reads its precision setting again when it batches and when it lowers, which can be long after
the call. So the call is a primitive, whose every rule enables double precision for itself.
A program that is compiled for a GPU calls back to the host, where the simulator's loops run.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from pennylane_lindblad.utils.arrays import (
    Array,
    concrete_double_precision,
    double_precision,
    is_traced,
)

_call_p = Primitive("pennylane_lindblad_solve")
_call_p.multiple_results = True


def _run(*args: Array, function: Callable[..., Any]) -> list[Array]:
    with double_precision():
        return jax.tree.leaves(function(*args))


def _on_host(*args: Array, function: Callable[..., Any]) -> list[np.ndarray]:
    with concrete_double_precision():
        return [np.asarray(x) for x in _run(*map(np.asarray, args), function=function)]


def _run_now(*args: Array, function: Callable[..., Any]) -> list[Array]:
    """The results are tied to no device, so that the caller can combine them with its own."""
    with double_precision():
        return [jnp.asarray(result) for result in _on_host(*args, function=function)]


def _call_back(*args: Array, function: Callable[..., Any]) -> list[Array]:
    host = functools.partial(_on_host, function=function)
    return jax.pure_callback(host, jax.tree.leaves(_shapes(function, args)), *args)


def _shapes(function: Callable[..., Any], args: Sequence[Any]) -> Any:
    with double_precision():
        return jax.eval_shape(function, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in args))


def _abstract(*args: Any, function: Callable[..., Any]) -> list[Any]:
    return [
        jax.core.ShapedArray(s.shape, s.dtype) for s in jax.tree.leaves(_shapes(function, args))
    ]


def _lower(context: Any, *args: Any, function: Callable[..., Any]) -> Any:
    with double_precision():
        return mlir.lower_fun(_run, multiple_results=True)(context, *args, function=function)


@functools.lru_cache(maxsize=32)
def _batched(function: Callable[..., Any], axes: tuple[int | None, ...]) -> Callable[..., Any]:
    return jax.jit(jax.vmap(function, axes))


def _batch(args: Sequence[Array], axes: Sequence[int | None], function: Callable[..., Any]) -> Any:
    outputs = _call_p.bind(*args, function=_batched(function, tuple(axes)))
    return outputs, [0] * len(outputs)


def _of_some(function: Callable[..., Any], args: Sequence[Any], places: Sequence[int]) -> Any:
    """A function of the arguments at these places alone."""

    def call(*values: Array) -> list[Array]:
        given = dict(zip(places, values, strict=True))
        return jax.tree.leaves(function(*(given.get(k, arg) for k, arg in enumerate(args))))

    return call


@functools.lru_cache(maxsize=32)
def _pushforward(function: Callable[..., Any], places: tuple[int, ...]) -> Callable[..., Any]:
    """It takes all arguments, and then the tangents of those at the places."""

    def call(*args: Array) -> list[Array]:
        primals, tangents = args[: -len(places)], args[-len(places) :]
        moved = tuple(primals[k] for k in places)
        return jax.jvp(_of_some(function, primals, places), moved, tangents)[1]

    return jax.jit(call)


@functools.lru_cache(maxsize=32)
def _pullback(function: Callable[..., Any], places: tuple[int, ...], count: int) -> Any:
    """It takes `count` arguments, in which it is linear at the places, and then the cotangents."""

    def call(*args: Array) -> tuple[Array, ...]:
        linear = _of_some(function, args[:count], places)
        return jax.vjp(linear, *(args[k] for k in places))[1](list(args[count:]))

    return jax.jit(call)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], function: Callable[..., Any]) -> Any:
    places = tuple(k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero)
    moving = [tangents[k] for k in places]
    changes = _call_p.bind(*primals, *moving, function=_pushforward(function, places))
    return _call_p.bind(*primals, function=function), changes


def _transpose(cotangents: Sequence[Any], *args: Any, function: Callable[..., Any]) -> Any:
    places = tuple(k for k, arg in enumerate(args) if ad.is_undefined_primal(arg))
    filled = [
        jnp.zeros(arg.aval.shape, arg.aval.dtype) if k in places else arg
        for k, arg in enumerate(args)
    ]
    weights = map(ad.instantiate_zeros, cotangents)
    pulled_back = iter(
        _call_p.bind(*filled, *weights, function=_pullback(function, places, len(args)))
    )
    return [next(pulled_back) if k in places else None for k in range(len(args))]


_call_p.def_impl(_run_now)
_call_p.def_abstract_eval(_abstract)
mlir.register_lowering(_call_p, mlir.lower_fun(_call_back, multiple_results=True))
mlir.register_lowering(_call_p, _lower, platform="cpu")
batching.primitive_batchers[_call_p] = _batch
ad.primitive_jvps[_call_p] = _jvp
ad.primitive_transposes[_call_p] = _transpose


def _widen(leaf: Array, kind: str) -> Array:
    """An argument in double precision. `kind` is "traced", or the NumPy kind of a known array."""
    if kind == "traced":
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return leaf.astype(jnp.promote_types(leaf.dtype, jnp.float64)) if inexact else leaf
    if kind not in ("f", "c"):
        return leaf
    parts = jax.lax.bitcast_convert_type(leaf, jnp.float64)
    return parts[..., 0] if kind == "f" else jax.lax.complex(parts[..., 0], parts[..., 1])


@functools.lru_cache(maxsize=32)
def _compiled(
    function: Callable[..., Any], static: tuple[Any, ...], kinds: tuple[str, ...], double: bool
) -> Callable[..., Any]:
    def narrow(leaf: Array) -> Array:
        leaf = jnp.asarray(leaf)
        if double:
            return leaf
        return leaf.astype(jnp.complex64 if jnp.iscomplexobj(leaf) else jnp.float32)

    def call(*args: Array) -> Any:
        return jax.tree.map(narrow, function(*static, list(map(_widen, args, kinds))))

    return jax.jit(call)


def call_in_double(
    function: Callable[..., Any], static: tuple[Any, ...], leaves: list[Array]
) -> Any:
    """Return `function(*static, leaves)`, a pytree of real or complex arrays.

    It is computed in double precision and handed back in the caller's. Known numbers cross as
    integers, which JAX does not round.
    """
    kinds = []
    args = []
    for leaf in leaves:
        kind = "traced" if is_traced(leaf) else np.asarray(leaf).dtype.kind
        if kind in ("f", "c"):
            wide = np.array(leaf, dtype=float if kind == "f" else complex)
            # The last two axes are the real and any imaginary part, and the two halves of each.
            leaf = wide.reshape(-1).view(np.uint32).reshape(*wide.shape, wide.itemsize // 8, 2)
        kinds.append(kind)
        args.append(jnp.asarray(leaf))
    double = jax.dtypes.canonicalize_dtype(float) == np.float64
    compiled = _compiled(function, static, tuple(kinds), double)
    structure = jax.tree.structure(_shapes(compiled, args))
    return jax.tree.unflatten(structure, _call_p.bind(*args, function=compiled))


@functools.cache
def _jitted(function: Callable[..., Any], num_static: int) -> Callable[..., Any]:
    return jax.jit(function, static_argnums=tuple(range(num_static)))


def call_plain_or_compiled(
    function: Callable[..., Any], static: tuple[Any, ...], leaves: list[Array]
) -> Any:
    """`function(*static, leaves)` in double precision. It is compiled only for traced leaves."""
    if not is_traced(leaves):
        return function(*static, leaves)
    if jax.config.read("jax_enable_x64"):
        return _jitted(function, len(static))(*static, leaves)
    return call_in_double(function, static, leaves)
