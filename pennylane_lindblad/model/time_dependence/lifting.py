"""Making the tracers that a function of time closes over visible.

A function is *lifted* by tracing it once. All that it closed over, tracers included, then becomes
the leaves of a pytree, which JAX can pass into a compiled call and differentiate by.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.model.algebra.liouvillian import Drive, Jump, Term, identity_of
from pennylane_lindblad.model.time_dependence import drives
from pennylane_lindblad.utils.arrays import Array, is_traced


def as_pytree(closed: Any) -> Callable[..., Array]:
    """A traced function, as a pytree whose leaves are all that it closed over."""
    jaxpr = closed.jaxpr

    def call(consts: list[Array], *args: Array) -> Array:
        # A solver changes the width of its inputs, but the jaxpr is fixed to their own types.
        if any(np.shape(x) != var.aval.shape for x, var in zip(args, jaxpr.invars, strict=True)):
            raise TypeError("A traced function takes arguments of only one shape.")
        pairs = zip([*consts, *args], [*jaxpr.constvars, *jaxpr.invars], strict=True)
        typed = [jnp.asarray(value, var.aval.dtype) for value, var in pairs]
        return jax.core.eval_jaxpr(jaxpr, typed[: len(consts)], *typed[len(consts) :])[0]

    return jax.tree_util.Partial(call, list(closed.consts))


def lifted(drive: Drive) -> Drive | None:
    """The drive in JAX's present precision, or None if it cannot be traced and need not be."""
    try:
        closed = jax.make_jaxpr(lambda t: jnp.asarray(drive(t)).reshape(()) * 1.0)(jnp.zeros(()))
    except Exception as error:
        if is_traced(drive):
            raise untraceable_drive() from error
        return None
    return as_pytree(closed)


def lifted_if_traced(drive: Drive, _: str) -> Drive:
    """A drive without tracers stays as it is, so that its breakpoints can still be found."""
    if drives.joint_drives_of(drive) is not None:
        return drive
    as_pytree = lifted(drive)
    return as_pytree if as_pytree and is_traced(as_pytree) else drive


def untraceable_drive() -> TypeError:
    """The error for a function that holds tracers but that JAX cannot trace."""
    return TypeError(
        "A function of time uses traced values, but JAX cannot trace it. Write it with jax.numpy, "
        "and with jnp.where in place of `if`."
    )


def map_drives(
    function: Callable[[Drive, str], Drive], hamiltonian: Sequence[Term], jumps: Sequence[Jump]
) -> tuple[tuple[Term, ...], tuple[Jump, ...]]:
    """Replace each distinct drive of a model. `function` is also told where it stands."""
    by_identity: dict[tuple[int, ...], Drive] = {}

    def mapped(part: Any, name: str) -> Any:
        if part.drive is None:
            return part
        key = identity_of(part.drive)
        if key not in by_identity:
            by_identity[key] = function(part.drive, name)
        return part._replace(drive=by_identity[key])

    return (
        tuple(mapped(term, "hamiltonian") for term in hamiltonian),
        tuple(
            mapped(jump, "rates")._replace(terms=tuple(mapped(t, "jump_ops") for t in jump.terms))
            for jump in jumps
        ),
    )
