"""Two-time correlation functions."""

import dataclasses
from typing import Any

import numpy as np

from pennylane_lindblad import limits
from pennylane_lindblad.arrays import Array, concrete_double_precision, is_traced, namespace
from pennylane_lindblad.dynamics import dispatch, hermitian_parts
from pennylane_lindblad.evolution import diagnosis
from pennylane_lindblad.evolution.options import Options, read_times
from pennylane_lindblad.model import operators
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.model.pauli import PauliSum, coeffs_to_matrix, matrix_to_coeffs
from pennylane_lindblad.model.states import to_superstate
from pennylane_lindblad.model.superstate import Superstate
from pennylane_lindblad.query import Query
from pennylane_lindblad.steady import begin_search

_STATE_SHARE = 0.5
"""The share of `tol` that the state's own error may take."""

_FAINT = 1e-8
"""Below this share of |b|, |bρ| cannot be resolved to a share of itself."""


def correlation(
    model: Lindbladian, state: Any, times: Any, a: Any, b: Any, **options: Any
) -> Array:
    """Return ⟨a(t) b(t₀)⟩ for t in `times`, where t₀ = `times[0]`, as a complex array.

    By the regression theorem this is Tr[a X(t)], where X follows the master equation from bρ. The
    Hermitian and the anti-Hermitian part of X take one run each. The error is at most
    `tol` · |a| · |bρ|, in Frobenius norms, or an `AccuracyWarning` says that it may not be. That
    includes the steady state's own error, and |bρ| counts as at least 1e-8 |b|.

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
        density, slip = _steady_density(model, late, early, checked)
    else:
        initial = to_superstate(state, space)
        density = coeffs_to_matrix(initial.vector() * initial.norm / 2 ** (space.num_spins / 2))
        slip = 0.0
        if not is_traced(initial, late, early) and initial.repair:
            slip = initial.repair * _leverage(late, early, density)
            if slip > _STATE_SHARE * checked.tol:
                _warn_of_state(slip, checked.tol, "It has negative eigenvalues.")
    checked = dataclasses.replace(checked, tol=checked.tol - min(slip, _STATE_SHARE * checked.tol))
    coeffs = matrix_to_coeffs(early.matrix() @ density)
    parts = {1: coeffs.real, 1j: coeffs.imag}
    if not is_traced(coeffs):
        least = 1e-13 * np.abs(early.coeffs).sum() * np.linalg.norm(matrix_to_coeffs(density))
        parts = {phase: part for phase, part in parts.items() if np.linalg.norm(part) > least}
    if not parts:
        return np.zeros(len(times), dtype=complex)
    first, *rest = map(Superstate.from_coeffs, parts.values())
    query = Query(model, first, times, (late,), ("a",), is_density=False).covered()
    queries = [query, *(dataclasses.replace(query, initial=part) for part in rest)]
    return next(iter(parts)) * dispatch(queries, checked).expect[0] + 0j


def _leverage(late: PauliSum, early: PauliSum, density: np.ndarray) -> float:
    """The error, in units of `tol`, that each unit of error in ρ may give the correlation.

    The dynamics never raise the trace norm of b δρ, which is at most |b| |δρ|.
    """
    a, b = late.matrix(), early.matrix()
    if not (a.any() and b.any()):
        return 0.0
    allowed = np.linalg.norm(a) * max(np.linalg.norm(b @ density), _FAINT * np.linalg.norm(b))
    return float(np.linalg.norm(a, 2) * np.linalg.norm(b) / allowed)


def _steady_density(
    model: Lindbladian, late: PauliSum, early: PauliSum, options: Options
) -> tuple[np.ndarray, float]:
    """The steady state, as exact as the correlation needs, and the error that it leaves there."""
    with concrete_double_precision():
        search, aim = begin_search(model, (), dataclasses.replace(options, checkpoint=None)), np.inf
        while True:
            aim = min(aim, options.tol)
            result = search.result(aim)
            density = model.space.embed(result.states[0])
            leverage = 1.0 if is_traced(late, early) else _leverage(late, early, density)
            slip = float(result.error[0]) * leverage
            if slip <= _STATE_SHARE * options.tol or result.message:
                break
            aim = 0.8 * _STATE_SHARE * options.tol / leverage
    if slip > _STATE_SHARE * options.tol:
        _warn_of_state(slip, options.tol, result.message or "")
    return density, slip


def _warn_of_state(slip: float, tol: float, cause: str) -> None:
    diagnosis.warn(
        f"The state's own error may move the correlation by {slip:.2g} · |a| · |bρ|, which leaves "
        f"too little of tol={tol:g}. {cause}"
    )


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
    query = Query(model, initial, read_times(times), (initial,), ("O",), False, adjoint).covered()
    return dispatch([query], checked).expect[0] / namespace(initial.norm).square(initial.norm)
