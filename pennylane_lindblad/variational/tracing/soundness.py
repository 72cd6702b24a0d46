"""The checks of a model and a state that had to wait, because their numbers were traced."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.model.reading.rates import check_rate
from pennylane_lindblad.utils import checks
from pennylane_lindblad.utils.arrays import Array


def is_sound(model: Lindbladian, times: Array) -> Array:
    """Whether H is Hermitian and no rate is negative at these times, within single precision."""

    def sampled(drive: Any) -> Array:
        return jnp.ones(len(times)) if drive is None else jax.vmap(drive)(times)

    sound = jnp.asarray(True)
    for jump in model.jumps:
        rates = jump.rate * sampled(jump.drive).real
        sound &= rates.min() >= -1e-6 * jnp.abs(rates).max()

    # H is Hermitian if the coefficient of each Pauli word, summed over the terms, is real.
    words = dict.fromkeys(word for term in model.hamiltonian_terms for word in term.operator.words)
    column_of = {word: column for column, word in enumerate(words)}
    coeffs = jnp.zeros((len(times), len(words)), complex)
    for term in model.hamiltonian_terms:
        columns = np.array([column_of[word] for word in term.operator.words], int)
        coeffs = coeffs.at[:, columns].add(sampled(term.drive)[:, None] * term.operator.coeffs)
    return sound & (jnp.linalg.norm(coeffs.imag) <= 1e-5 * jnp.linalg.norm(coeffs))


def check_constants(model: Lindbladian) -> None:
    """Refuse bad coefficients and rates, once they are known. Functions of time are not called."""
    for part in model.liouvillian().parts:
        checks.finite(part.coeffs, "model")
    for k, jump in enumerate(model.jumps):
        check_rate(np.atleast_1d(jump.rate), f"rates[{k}]")
    if all(term.drive is None for term in model.hamiltonian_terms):
        model.check_hermitian(np.ones((1, len(model.hamiltonian_terms))))


def checked_state(state: Superstate) -> Superstate:
    """A state whose numbers are now known, cut wherever it is a product."""
    factors: list[np.ndarray] = []
    for factor in state.factors:
        if not np.isfinite(factor).all():
            raise ValueError("state must be finite, and must be a ket or a density matrix.")
        factors += Superstate.from_coeffs(factor).factors
    return dataclasses.replace(state, factors=tuple(factors))
