"""Jumps that hold the square root of a traced rate.

The dynamics are smooth in a rate γ at zero, but √γ is not. The stock jumps therefore remember their
rate, so that a model need not pass through the root. For other jumps, a warning must do.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.errors import AccuracyWarning, warn_user
from pennylane_lindblad.system.algebra.liouvillian import Term
from pennylane_lindblad.utils.arrays import Array, is_traced


def remember_rate(jump: Any, unit_jump: Any, rate: Array) -> None:
    """Note on the operator `jump` that it is √rate · `unit_jump`."""
    # PennyLane copies an operator's attributes to others that it derives, so the owner is noted
    # too.
    jump._rooted = jump, unit_jump, rate


def without_root(jump: Any) -> tuple[Any, Array | None]:
    """The unit jump and its rate if those were noted, or else the jump and None."""
    owner, unit_jump, rate = getattr(jump, "_rooted", (None, None, None))
    return (unit_jump, rate) if owner is jump else (jump, None)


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
