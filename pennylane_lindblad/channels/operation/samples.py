"""Calling a model's functions at many times, where the functions or the times may be traced."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from pennylane_lindblad.system.algebra.liouvillian import Drive
from pennylane_lindblad.system.time_dependence import drives, moving_edges
from pennylane_lindblad.utils.arrays import Array, concrete_double_precision, is_traced, namespace
from pennylane_lindblad.utils.host_derivatives import pure_call
from pennylane_lindblad.utils.interfaces import Constants, primal


def held(value: Array) -> Array:
    """The value with no derivative, and as a plain number if it has one."""
    known = primal(value)
    return jax.lax.stop_gradient(value) if known is None else known


def _sample(drive: Drive, times: Array) -> np.ndarray:
    with concrete_double_precision():
        values = drives.sample(drive, np.asarray(times, float).ravel(), "the model")
    return values.reshape(times.shape)


def values_at(drive: Drive, times: Array) -> Array:
    """One function at some times. Either may be traced."""
    if not is_traced(drive, times):
        return _sample(drive, times)
    if not drives.bundle_of(drive):
        try:
            return jax.vmap(lambda t: jnp.reshape(drive(t), ()) * 1.0)(jnp.asarray(times))
        except (TypeError, IndexError, ValueError):
            if is_traced(drive):
                raise
    # The function wants plain times.
    sample = functools.partial(_sample, drive)
    return pure_call(sample, jax.lax.stop_gradient(times), len(times), jnp.result_type(times, 1j))


def samples_at(functions: Sequence[Drive], times: Array) -> Array:
    """The constant 1 and all functions, of shape (times, columns)."""
    columns = [
        np.ones(len(times), complex),
        *(values_at(function, times) for function in functions),
    ]
    return namespace(*columns).stack(columns, axis=1)


def watched(functions: list[Drive], start: Array, end: Array) -> list[Drive]:
    """The same functions, which warn if they are differentiated by the place of a sudden step.

    JAX gives such a step no derivative. So the derivative is compared with a finite difference.
    """
    constants, leaves = Constants.of(functions)
    is_changed = list(map(is_traced, functions))

    def rule(args: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving = [k for k, own in enumerate(tangents[0]) if not isinstance(own, SymbolicZero)]
        if not moving:
            return args[0], tangents[0]
        values, first, last = jax.lax.stop_gradient(args)
        point, unravel = ravel_pytree([values[k].real for k in moving])
        grid = np.linspace(0, 1, 4001) * (last - first)

        def moved(shift: Array) -> Array:
            shifts = dict(zip(moving, unravel(shift), strict=True))
            shifted = [x + shifts[k] if k in shifts else x for k, x in enumerate(values)]
            changed = itertools.compress(constants.filled(shifted), is_changed)
            return jnp.stack([values_at(function, first + grid) for function in changed], axis=1)

        moving_edges.report_in_program(moving_edges.missed_share(moved, point, grid))
        return args[0], tangents[0]

    identity = jax.custom_jvp(lambda values, first, last: values)
    identity.defjvp(rule, symbolic_zeros=True)
    return constants.filled(identity(leaves, start, end)) if leaves else functions
