"""Calling a function in double precision from a JAX program that may have it disabled.

JAX reads its precision setting again when it batches and when it lowers, which can be long after
the call. So the call is a primitive, whose every rule enables double precision for itself.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from pennylane_lindblad.arrays import Array, is_traced

_call_p = Primitive("pennylane_lindblad_solve")
_call_p.multiple_results = True


def _run(*args: Array, function: Callable[..., Any]) -> list[Array]:
    with jax.enable_x64(True):
        return jax.tree.leaves(function(*args))


def _shapes(function: Callable[..., Any], args: Sequence[Any]) -> Any:
    with jax.enable_x64(True):
        return jax.eval_shape(function, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in args))


def _abstract(*args: Any, function: Callable[..., Any]) -> list[Any]:
    return [
        jax.core.ShapedArray(s.shape, s.dtype) for s in jax.tree.leaves(_shapes(function, args))
    ]


def _lower(context: Any, *args: Any, function: Callable[..., Any]) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(_run, multiple_results=True)(context, *args, function=function)


@functools.lru_cache(maxsize=32)
def _batched(function: Callable[..., Any], axes: tuple[int | None, ...]) -> Callable[..., Any]:
    return jax.jit(jax.vmap(function, axes))


def _batch(args: Sequence[Array], axes: Sequence[int | None], function: Callable[..., Any]) -> Any:
    outputs = _call_p.bind(*args, function=_batched(function, tuple(axes)))
    return outputs, [0] * len(outputs)


def _refuse_derivative(*_: Any, **__: Any) -> Any:
    raise NotImplementedError("A solve has first derivatives only; take differences of gradients.")


_call_p.def_impl(_run)
_call_p.def_abstract_eval(_abstract)
mlir.register_lowering(_call_p, _lower)
batching.primitive_batchers[_call_p] = _batch
ad.primitive_jvps[_call_p] = _refuse_derivative


def _widen(leaf: Array, kind: str) -> Array:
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
        return (
            leaf
            if double
            else leaf.astype(jnp.complex64 if jnp.iscomplexobj(leaf) else jnp.float32)
        )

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
    kinds, args = [], []
    for leaf in leaves:
        kinds.append("traced" if is_traced(leaf) else np.asarray(leaf).dtype.kind)
        if kinds[-1] in ("f", "c"):
            wide = np.array(leaf, dtype=float if kinds[-1] == "f" else complex)
            leaf = wide.reshape(-1).view(np.uint32).reshape(*wide.shape, wide.itemsize // 8, 2)
        args.append(jnp.asarray(leaf))
    double = jax.dtypes.canonicalize_dtype(float) == np.float64
    compiled = _compiled(function, static, tuple(kinds), double)
    structure = jax.tree.structure(_shapes(compiled, args))
    return jax.tree.unflatten(structure, _call_p.bind(*args, function=compiled))
