"""Two-time correlation functions."""

from typing import Any

import numpy as np

from pennylane_lindblad import limits
from pennylane_lindblad.arrays import Array, is_traced, namespace
from pennylane_lindblad.dynamics import dispatch, hermitian_parts
from pennylane_lindblad.evolution.options import Options, read_times
from pennylane_lindblad.model import operators
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.model.pauli import coeffs_to_matrix, matrix_to_coeffs
from pennylane_lindblad.model.states import to_superstate
from pennylane_lindblad.model.superstate import Superstate
from pennylane_lindblad.query import Query
from pennylane_lindblad.steady import steady_state


def correlation(
    model: Lindbladian, state: Any, times: Any, a: Any, b: Any, **options: Any
) -> Array:
    """Return ⟨a(t) b(t₀)⟩ for t in `times`, where t₀ = `times[0]`, as a complex array.

    By the regression theorem this is Tr[a X(t)], where X follows the master equation from bρ. The
    Hermitian and the anti-Hermitian part of X take one run each. The error is at most
    `tol` · |a| · |bρ|, in Frobenius norms, or an `AccuracyWarning` says that it may not be.

    Args:
        model: The master equation.
        state: ρ at `times[0]`, in any form that `solve` takes, or None for the steady state.
        times: Any non-decreasing sequence.
        a: The operator at the later time.
        b: The operator at `times[0]`.
        **options: As for `solve`.
    """
    checked, times, space = Options.read(model, **options), read_times(times), model.space
    advice = "bρ is prepared as a dense superstate."
    limits.check_limit(space.num_spins, limits.SIMULATOR_SPINS, "The model has {} spins", advice)
    late, early = operators.to_pauli_sum(a, space, "a"), operators.to_pauli_sum(b, space, "b")
    if state is None:
        density = space.embed(steady_state(model, **options | {"checkpoint": None}).states[0])
    else:
        initial = to_superstate(state, space)
        density = coeffs_to_matrix(initial.vector() * initial.norm / 2 ** (space.num_spins / 2))
    coeffs = matrix_to_coeffs(early.matrix() @ density)
    parts = {1: coeffs.real, 1j: coeffs.imag}
    if not is_traced(coeffs):
        least = 1e-13 * np.abs(early.coeffs).sum() * np.linalg.norm(matrix_to_coeffs(density))
        parts = {phase: part for phase, part in parts.items() if np.linalg.norm(part) > least}
    if not parts:
        return np.zeros(len(times), dtype=complex)
    queries = [
        Query(model, Superstate.from_coeffs(part), times, (late,), ("a",), is_density=False)
        for part in parts.values()
    ]
    return next(iter(parts)) * dispatch(queries, checked).expect[0] + 0j


def autocorrelation(model: Lindbladian, observable: Any, times: Any, **options: Any) -> Array:
    """Return Tr[O O(t)] / Tr[O²], the overlap of a Hermitian observable with its own evolution.

    It is the correlation at infinite temperature, and it is within `tol` if no warning is given.

    Args:
        model: The master equation.
        observable: O at `times[0]`.
        times: Any non-decreasing sequence.
        **options: As for `solve`.
    """
    checked = Options.read(model, **options)
    operator = operators.to_pauli_sum(observable, model.space, "observable")
    initial, *rest = hermitian_parts(operator, "observable")
    if rest:
        raise ValueError("observable must be Hermitian; qlb.correlation takes any operators.")
    # Tr[O O(t)] is the same for either equation, and the forward one takes a single run.
    adjoint = not model.is_time_dependent
    query = Query(model, initial, read_times(times), (initial,), ("O",), False, adjoint)
    return dispatch([query], checked).expect[0] / namespace(initial.norm).square(initial.norm)
