"""The state to which a given one relaxes, from the whole density matrix.

The time average of exp(t ℒ) ρ is the projection of ρ on the kernel of ℒ, which a linear solve finds
without following the transient. If a random traceless operator has no such part, the steady state
is unique, and every state tends to it. Otherwise ρ may go on oscillating round its average.
"""

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from pennylane_lindblad.channels.dense.target import MasterEquation, can_exponentiate
from pennylane_lindblad.channels.fitting.engine import LARGEST_ERROR
from pennylane_lindblad.channels.model.terms import Terms
from pennylane_lindblad.channels.request import MARGIN
from pennylane_lindblad.system.algebra.pauli import coeffs_to_matrix

_FACTORISED_SPINS = 6
"""Up to this size, ℒ is held as a matrix. It then takes 134 MB."""

_LONGEST_ANGLE = 1e10
"""What stays the same while the fastest spin turns by this angle counts as conserved."""

_STEP_ANGLE = 20
"""On more spins, GMRES works on the propagator for the time of this angle."""


def _trace_norm(coeffs: np.ndarray) -> float:
    """‖Σ c_P P / 2^N‖₁, which bounds every |c_P|."""
    return float(np.abs(np.linalg.eigvalsh(coeffs_to_matrix(coeffs))).mean())


class _Averages:
    """Time averages of operators, which are given by their Pauli coefficients."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._equation = MasterEquation(terms)
        self._radian = 1 / terms.rotation_angle(0, 1)
        self._factors = None
        if terms.num_spins <= _FACTORISED_SPINS:
            self._generator = self._equation.matrix()
            matrix = -_LONGEST_ANGLE * self._radian * self._generator
            matrix[np.diag_indices_from(matrix)] += 1
            self._factors = scipy.linalg.lu_factor(matrix, overwrite_a=True)

    def of(self, coeffs: np.ndarray, accuracy: float) -> tuple[np.ndarray, float]:
        """The average, and how far it may be off. GMRES leaves a residual of `accuracy`."""
        if self._factors is not None:
            # Each solve is an implicit Euler step, which divides a mode by 1 − λ τ.
            averages = [coeffs]
            for _ in range(3):
                averages.append(scipy.linalg.lu_solve(self._factors, averages[-1]))
            return averages[-1], 3 * float(np.abs(averages[-1] - averages[-2]).max())

        def change(vector: np.ndarray) -> np.ndarray:
            duration = _STEP_ANGLE * self._radian
            return vector - self._equation.evolved(vector, duration, accuracy / 100)

        # The Krylov space lies in the range of 1 − exp(t ℒ), so conserved quantities are kept.
        operator = scipy.sparse.linalg.LinearOperator((len(coeffs),) * 2, change, dtype=float)
        corrections = [np.zeros_like(coeffs)]
        wanted = change(coeffs)
        for residual in (30 * accuracy, accuracy):
            correction, has_failed = scipy.sparse.linalg.gmres(
                operator, wanted, corrections[-1], rtol=0, atol=residual, restart=50, maxiter=4
            )
            if has_failed:
                return coeffs - correction, LARGEST_ERROR
            corrections.append(correction)
        return coeffs - corrections[-1], float(np.abs(corrections[-1] - corrections[-2]).max())

    def lasting(self, coeffs: np.ndarray, negligible: float) -> float:
        """A bound on the words of an operator at all times after the longest that is simulated."""
        if self._factors is not None and can_exponentiate(self._terms):
            propagator = scipy.linalg.expm(_LONGEST_ANGLE / 100 * self._radian * self._generator)
            return _trace_norm(propagator @ coeffs)
        # No evolution raises the trace norm.
        for _ in range(200):
            coeffs = self._equation.evolved(coeffs, _STEP_ANGLE * self._radian, negligible / 1e3)
            if (norm := _trace_norm(coeffs)) <= negligible:
                break
        return norm


def _slowest_share(terms: Terms) -> float:
    """The ratio of the slowest rate to the fastest. A term of H causes a rate in second order."""
    strengths = np.array([part.strength(terms.timeline, 0, 1) for part in terms.parts])
    powers = [1 if part.is_jump else 2 for part in terms.parts]
    shares = (strengths / strengths.max()) ** powers
    # What is left where terms cancel is rounding.
    return float(shares[strengths > 1e-14 * strengths.max()].min())


def dense_limit(terms: Terms, coeffs: np.ndarray, tol: float) -> tuple[np.ndarray, float, str]:
    """Every word's value in the limit, how far any may be off, and the cause if that is far."""
    averages = _Averages(terms)
    negligible = 0.01 * tol
    probe = np.random.default_rng(0).normal(size=len(coeffs))
    probe[0] = 0
    # A slow mode looks conserved at the first accuracy.
    for accuracy in (1e-3 * negligible, 1e-10):
        rest, rest_error = averages.of(probe, accuracy)
        uniqueness_error = float(np.abs(rest[1:]).max()) + rest_error
        is_unique = uniqueness_error <= negligible
        if is_unique or rest_error >= LARGEST_ERROR:
            break

    limit, error = averages.of(coeffs, accuracy)
    limit = limit / limit[0]
    if is_unique:
        return limit, error + uniqueness_error + MARGIN * tol, ""
    # A rate of at least 1e-7 of the fastest is never mistaken for zero.
    if error > negligible or _slowest_share(terms) < 1e-7:
        cause = "The model may have a mode too slow to be told from a conserved quantity."
        return limit, LARGEST_ERROR, cause
    motion = averages.lasting(coeffs - limit, negligible)
    cause = (
        "The state does not settle: a part of it oscillates without decay, or decays too slowly to "
        "be followed. The last circuit prepares its average over time."
    )
    return limit, error + motion + MARGIN * tol, cause if motion > negligible else ""
