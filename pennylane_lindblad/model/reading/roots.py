"""Jumps that hold the square root of a traced rate.

The dynamics are smooth in a rate γ at zero, but √γ is not. The stock jumps therefore remember their
rate, so that a model need not pass through the root. Other jumps warn at γ = 0.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp

from pennylane_lindblad.errors import AccuracyWarning, warn_user
from pennylane_lindblad.model.algebra.liouvillian import Term
from pennylane_lindblad.utils.arrays import Array, is_traced


class Rooted(NamedTuple):
    """The jump √rate · `unit_jump`."""

    unit_jump: Any
    rate: Array


def remember_rate(jump: Any, unit_jump: Any, rate: Array) -> None:
    """Note on the operator `jump` that it is √rate · `unit_jump`."""
    # PennyLane copies an operator's attributes to those that it derives, so the owner is noted too.
    jump._rooted = jump, Rooted(unit_jump, rate)


def packed(jump: Any) -> Any:
    """The `Rooted` that `remember_rate` has noted on an operator, or else the argument itself."""
    owner, rooted = getattr(jump, "_rooted", (None, None))
    return rooted if owner is jump and rooted else jump


def unpacked(value: Any) -> Any:
    """The inverse of `packed`."""
    if not isinstance(value, Rooted):
        return value
    jump = qp.s_prod(jnp.sqrt(value.rate), value.unit_jump)
    remember_rate(jump, *value)
    return jump


def without_root(jump: Any) -> tuple[Any, Array | None]:
    """A known operator and its traced rate if the jump is of that form, or else itself and None."""
    rooted = packed(jump)
    if isinstance(rooted, Rooted) and is_traced(rooted.rate):
        return rooted
    if isinstance(jump, qp.ops.SProd) and is_traced(jump.scalar) and np.ndim(jump.scalar) == 0:
        qp.QueuingManager.remove(jump)
        factor = _watched(jump.scalar * 1.0)
        return jump.base, (factor * factor.conj()).real
    return jump, None


def _warn_if_zero(is_zero: Array) -> None:
    if np.any(is_zero):
        warn_user(
            "A jump is differentiated where it is zero. If it holds the square root of a rate, "
            "that derivative is NaN: leave the root out, and give Lindbladian(rates=...).",
            AccuracyWarning,
        )


@jax.custom_jvp
def _watched(coeffs: Array) -> Array:
    return coeffs


@_watched.defjvp
def _watched_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    jax.debug.callback(_warn_if_zero, jnp.all(primals[0] == 0))
    return primals[0], tangents[0]


def watched(terms: Sequence[Term]) -> tuple[Term, ...]:
    """The same terms of a jump, which warn if they are differentiated at zero."""
    return tuple(
        Term(op.with_coeffs(_watched(op.coeffs)) if is_traced(op) else op, drive)
        for op, drive in terms
    )
