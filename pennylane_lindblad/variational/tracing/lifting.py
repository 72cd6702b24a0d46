"""Bringing the tracers in a problem to light, those in its functions of time included."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.model.algebra.liouvillian import Drive, identity_of
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.model.time_dependence import drives, lifting
from pennylane_lindblad.model.time_dependence.breakpoints import find_breakpoints
from pennylane_lindblad.utils.arrays import (
    Array,
    concrete_double_precision,
    double_precision,
    is_traced,
)


def _call_host(drive: Drive, name: str) -> Callable[[Array], Array]:
    """Call back to a function that JAX cannot trace."""

    # Numbers cross as pairs of integers, since the callback's thread may have 64 bits disabled.
    def host(bits: Array) -> np.ndarray:
        times = np.ascontiguousarray(bits).view(float)
        with concrete_double_precision():
            values = drives.sample(drive, times.ravel(), name)
        return values.reshape(times.shape).view(np.uint32).reshape(*times.shape[:-1], 2, 2)

    def call(t: Array) -> Array:
        bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(t), jnp.uint32)
        shape = jax.ShapeDtypeStruct((2, 2), jnp.uint32)
        bits = jax.pure_callback(host, shape, bits, vmap_method="expand_dims")
        return jax.lax.complex(*jax.lax.bitcast_convert_type(bits, jnp.float64))

    return call


def _at_any_times(drive: Drive, t: Array) -> Array:
    """A lifted drive was traced for one time, but the scan for pulses gives it many at once."""
    return jax.vmap(drive)(t) if np.ndim(t) else drive(t)


def _lift(drive: Drive, name: str) -> Drive:
    with double_precision():
        lifted = lifting.lifted(drive) or jax.tree_util.Partial(_call_host(drive, name))
    return jax.tree_util.Partial(_at_any_times, lifted)


def lift_drives(model: Lindbladian) -> Lindbladian:
    """The model with all that its functions close over, tracers included, as pytree leaves."""
    parts = lifting.map_drives(_lift, model.hamiltonian_terms, model.jumps)
    return Lindbladian.tree_unflatten(model.space, parts)


def lift_traced_drives(model: Lindbladian) -> Lindbladian:
    """As `lift_drives`, for a model that Python will call. Functions without tracers stay."""
    with double_precision():
        parts = lifting.map_drives(lifting.lifted_if_traced, model.hamiltonian_terms, model.jumps)
    return Lindbladian.tree_unflatten(model.space, parts)


def lift_breakpoints(model: Lindbladian, times: Array) -> Callable[[], Array]:
    """A function, and a pytree, that gives the breakpoints of a model that is not yet lifted."""
    distinct = {identity_of(drive): drive for drive in model.drives}
    # Traced times have no known ends.
    span = (times, times) if is_traced(times) else (times[0], times[-1])
    with double_precision():
        closed = jax.make_jaxpr(lambda: jnp.asarray(find_breakpoints(distinct.values(), *span)))()
    return lifting.as_pytree(closed)


@dataclasses.dataclass(frozen=True)
class Packing:
    """How a pytree is put together from its distinct leaves.

    One tracer that stands in many places, such as a rate for all jumps, is then one input.
    """

    structure: Any
    sources: tuple[int, ...]

    @classmethod
    def of(cls, tree: Any) -> tuple["Packing", list[Array]]:
        """The packing of a tree, and its distinct leaves."""
        leaves, structure = jax.tree.flatten(tree)
        # Concrete leaves get negative keys, which no id has, so they are never merged.
        keys = [id(leaf) if is_traced(leaf) else -1 - k for k, leaf in enumerate(leaves)]
        distinct = dict(zip(keys, leaves, strict=True))
        number = {key: k for k, key in enumerate(distinct)}
        return cls(structure, tuple(number[key] for key in keys)), list(distinct.values())

    def unpack(self, leaves: list[Array]) -> Any:
        """The tree with these leaves."""
        return jax.tree.unflatten(self.structure, [leaves[k] for k in self.sources])


def split_tracers(tree: Any) -> tuple[list[Array], Callable[[Sequence[Array]], Any]]:
    """The distinct tracers of a tree, and a function that puts other values in their places.

    The other leaves then need not pass through JAX's hands, which could round them.
    """
    packing, leaves = Packing.of(tree)
    known = [None if is_traced(leaf) else leaf for leaf in leaves]

    def fill(values: Sequence[Array]) -> Any:
        remaining = iter(values)
        return packing.unpack([next(remaining) if leaf is None else leaf for leaf in known])

    return [leaf for leaf in leaves if is_traced(leaf)], fill


def without_derivative(tree: Any, message: str) -> Any:
    """The same values, which raise an error with this message if JAX differentiates by them."""

    def refuse(*_: object) -> NoReturn:
        raise NotImplementedError(message)

    tracers, fill = split_tracers(tree)
    identity = jax.custom_jvp(lambda values: values)
    identity.defjvp(refuse)
    return fill(identity(tracers))
