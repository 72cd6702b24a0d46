"""Making a model's functions of time fit for a compiled loop."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.system.algebra.liouvillian import Drive, identity_of
from pennylane_lindblad.system.lindbladian import Lindbladian
from pennylane_lindblad.system.time_dependence import drives, lifting
from pennylane_lindblad.system.time_dependence.breakpoints import find_breakpoints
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


def _lift(drive: Drive, name: str) -> Drive:
    with double_precision():
        return lifting.lifted(drive) or jax.tree_util.Partial(_call_host(drive, name))


def lift_drives(model: Lindbladian) -> Lindbladian:
    """The model with all that its functions close over, tracers included, as pytree leaves."""
    parts = lifting.map_drives(_lift, model.hamiltonian_terms, model.jumps)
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
