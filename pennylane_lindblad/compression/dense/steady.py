"""The state to which a given one relaxes, from the whole density matrix.

If a random traceless operator averages to zero over time, the steady state is unique, and every
state tends to it. Otherwise some quantity is conserved, or only seems to be, and the generic model
tells which. Last, the state may go on oscillating round its average.
"""

import numpy as np

from pennylane_lindblad.compression.dense.averages import (
    Entries,
    KrylovAverages,
    MatrixAverages,
    Operators,
)
from pennylane_lindblad.compression.request import MARGIN
from pennylane_lindblad.exact.generic_model import generic_models
from pennylane_lindblad.model.local.terms import Terms
from pennylane_lindblad.utils.limits import LARGEST_ERROR

Averages = MatrixAverages | KrylovAverages

_MATRIX_ENTRIES = 4096
"""Up to so many entries of ρ, which is all those of six spins, ℒ is held as a matrix of 134 MB."""

_NOISE = 2e-5
"""Rounding changes a conserved quantity by less than this, in the averages of a round trip."""

_SLOW_MODE = (
    "The model may have a mode too slow to be told from a conserved quantity, as a very weak term "
    "or a large detuning can cause. The last circuit prepares the state before that mode decays."
)

_OSCILLATION = (
    "The state does not settle: a part of it oscillates without decay, or decays too slowly to "
    "be followed. The last circuit prepares its average over time."
)


def bloch_vectors(coeffs: np.ndarray) -> np.ndarray:
    """A row (⟨X⟩, ⟨Y⟩, ⟨Z⟩) for each spin, from the values of all 4^N words."""
    num_spins = len(coeffs).bit_length() // 2
    return coeffs[np.outer(4 ** np.arange(num_spins)[::-1], [1, 2, 3])]


def _has_no_slow_mode(
    real: Averages, generic: Averages, limit: np.ndarray, accuracy: float
) -> tuple[bool, np.ndarray]:
    """Whether `limit` is truly steady, and what the generic model makes of it.

    It is relaxed under the generic model, and again under the real one. A conserved quantity
    survives that round trip, and a slow mode does not. Nor does a dark state that depends on the
    coefficients. But if both models have as many steady modes, none of them is merely slow.
    """
    relaxed, error = generic.of(limit, accuracy)
    returned, _ = real.of(relaxed, accuracy)
    if error + np.abs(returned - limit).max() <= _NOISE:
        return True, relaxed
    if isinstance(real, MatrixAverages) and isinstance(generic, MatrixAverages):
        return abs(real.count_steady_modes() - generic.count_steady_modes()) < 0.1, relaxed
    return False, relaxed


def dense_limit(terms: Terms, coeffs: np.ndarray, tol: float) -> tuple[np.ndarray, float, str]:
    """Every word's value in the limit, how far any may be off, and the cause if that is far."""
    entries = Entries.reached(Operators.of(terms), coeffs, _MATRIX_ENTRIES)

    def averages_under(model: Terms) -> Averages:
        return KrylovAverages(model) if entries is None else MatrixAverages(entries, model)

    averages = averages_under(terms)
    negligible = 0.01 * tol

    # A slow mode looks conserved at the first accuracy.
    for accuracy in (1e-3 * min(negligible, _NOISE), 1e-10):
        rest, rest_error = averages.of(averages.random_traceless(), accuracy)
        uniqueness_error = float(np.abs(rest).max()) + rest_error
        is_unique = uniqueness_error <= min(negligible, _NOISE)
        if is_unique or rest_error >= LARGEST_ERROR:
            break
    limit, error = averages.of(coeffs, accuracy)
    if is_unique:
        return limit, error + uniqueness_error + MARGIN * tol, ""
    if error >= LARGEST_ERROR:
        return limit, LARGEST_ERROR, _SLOW_MODE

    for generic in generic_models(terms, bloch_vectors(coeffs)):
        is_steady, relaxed = _has_no_slow_mode(averages, averages_under(generic), limit, accuracy)
        if is_steady and error <= _NOISE:
            motion = averages.lasting(coeffs - limit, negligible)
            cause = _OSCILLATION if motion > max(negligible, _NOISE) else ""
            return limit, error + motion + MARGIN * tol, cause

    if isinstance(averages, MatrixAverages):
        steady, error = averages.only_steady_state(relaxed)
        if error <= tol / 2:
            return steady, error + MARGIN * tol, ""
    return limit, LARGEST_ERROR, _SLOW_MODE
