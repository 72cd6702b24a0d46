"""Holding a value fixed under differentiation, and refusing a derivative that would be wrong."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.errors import AccuracyWarning, warn_user
from pennylane_lindblad.utils.arrays import Array, is_traced


def frozen(value: Array) -> Array:
    """The value with no derivative."""
    return jax.lax.stop_gradient(value) if is_traced(value) else value


def first_order_only(value: Array, is_singular: Array, cause: str) -> Array:
    """The same value, whose second derivatives are refused if `is_singular`.

    Under `jit`, where no error can be raised, they are NaN and give an `AccuracyWarning`.
    """
    if not is_traced(value):
        return value
    return _once(value, 1.0 * jnp.asarray(is_singular), cause)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _once(value: Array, is_singular: Array, cause: str) -> Array:
    return value


@_once.defjvp
def _once_jvp(cause: str, primals: Array, tangents: Array) -> tuple[Array, Array]:
    return _once(*primals, cause), tangents[0] * _slope(*primals, cause)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _slope(value: Array, is_singular: Array, cause: str) -> Array:
    """The derivative of `_once`. It is differentiated only for a second derivative."""
    return jnp.ones_like(value)


@_slope.defjvp
def _slope_jvp(cause: str, primals: Array, tangents: Array) -> tuple[Array, Array]:
    value, is_singular = primals
    message = f"A second derivative cannot be computed here, where {cause}."
    known = is_singular.to_concrete_value() if is_traced(is_singular) else is_singular
    if known is None:
        jax.debug.callback(functools.partial(_warn_if, message + " It is NaN."), is_singular)
    elif known:
        raise ValueError(message)
    return _slope(*primals, cause), tangents[0] * jnp.where(is_singular, np.nan, 0)


def _warn_if(message: str, is_true: Array) -> None:
    if np.any(is_true):
        warn_user(message, AccuracyWarning)
