"""Normal forms of one- and two-qubit unitaries, with their global phases kept.

On random unitaries, PennyLane 0.45 took 100 times as long for Euler angles, and 14 times as long to
write a two-qubit gate as CNOTs and rotations. It also erred by 2e-4 on gates close to the
identity, as those of a short time step are, where this erred by 1e-15. Qiskit 2.3 was 8 times as
fast as `cartan`, but is only an optional dependency.
"""

import cmath
import math

import numpy as np

from pennylane_lindblad.model.algebra.pauli import LETTERS, MATRICES
from pennylane_lindblad.utils.arrays import namespace

PAULI = dict(zip(LETTERS, MATRICES, strict=True))

ROW_MAJOR = MATRICES.reshape(4, 4).T / np.sqrt(2)
"""Turns a site's amplitudes in the Pauli basis into those of row-major vec(ρ)."""

MAGIC = ROW_MAJOR * np.array([1, 1j, 1j, 1j])
"""For O in SO(4), MAGIC · O · MAGIC† is a product of two gates in SU(2)."""

NEGLIGIBLE = 1e-12
"""An angle or amplitude below this is rounding error, and gets no gate."""

_SPECTRA = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [-1, 1, -1, 1], [1, -1, -1, 1]])
"""The eigenvalues of II, XX, YY and ZZ on the columns of MAGIC."""


def kron(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The Kronecker product of two 2 × 2 matrices, several times faster than NumPy's."""
    return (first[:, None, :, None] * second[None, :, None, :]).reshape(4, 4)


def rotation(axis: str, angle: float) -> np.ndarray:
    """exp(−i · angle · σ / 2)."""
    xp = namespace(angle)
    return xp.cos(angle / 2) * np.eye(2) + xp.sin(angle / 2) * (-1j * PAULI[axis])


def euler_angles(matrix: np.ndarray) -> tuple[float, float, float, float]:
    """(phase, φ, θ, ω) such that `matrix` = e^(i·phase) RZ(ω) RY(θ) RZ(φ).

    The lower row of that product is e^(i·phase) (e^(i(ω − φ)/2) sin θ/2, e^(i(ω + φ)/2) cos θ/2).
    """
    (a, b), (c, d) = matrix.tolist()
    phase = cmath.phase(a * d - b * c) / 2
    half_sum = cmath.phase(d) - phase
    half_difference = cmath.phase(c) - phase
    # At θ = 0 or π one of the two is free, and is chosen so that φ = 0.
    if abs(c) < NEGLIGIBLE:
        half_difference = half_sum
    elif abs(d) < NEGLIGIBLE:
        half_sum = half_difference
    theta = 2 * math.atan2(abs(c), abs(d))
    return phase, half_sum - half_difference, theta, half_sum + half_difference


def schmidt(ket: np.ndarray) -> tuple[float | None, np.ndarray, np.ndarray]:
    """(θ, A, B) such that a ket of two qubits is A ⊗ B (cos θ/2 |00⟩ + sin θ/2 |11⟩).

    RY(θ) and a CNOT prepare the bracket. For a product, which needs neither, θ is None.
    """
    left, (large, small), right = np.linalg.svd(ket.reshape(2, 2))
    angle = 2 * math.atan2(small, large) if small > NEGLIGIBLE else None
    return angle, left, right.T


def split_product(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two factors of a local two-qubit gate. The first has determinant 1."""
    # With its indices regrouped, A ⊗ B is the outer product of A and B as vectors. So each column
    # is a multiple of A, and the largest has the least rounding.
    table = matrix.reshape(2, 2, 2, 2).transpose(0, 2, 1, 3).reshape(4, 4)
    first = table[:, np.abs(table).sum(axis=0).argmax()]
    determinant = complex(first[0] * first[3] - first[1] * first[2])
    first = first / np.sqrt(determinant)
    second = first.conj() @ table / 2
    return first.reshape(2, 2), second.reshape(2, 2)


def cartan(matrix: np.ndarray) -> tuple[np.ndarray, dict[str, float], np.ndarray]:
    """The KAK decomposition B · exp(i (x XX + y YY + z ZZ)) · A, as A, the non-zero angles, and B.

    In the magic basis, local gates are real rotations and exp(i (x XX + y YY + z ZZ)) is diagonal.
    So there the gate is U = O₁ D O₂, and Uᵀ U = O₂ᵀ D² O₂ gives both O₂ and D.
    """
    in_magic = MAGIC.conj().T @ matrix @ MAGIC
    basis, squares = _real_eigenbasis(in_magic.T @ in_magic)
    phases = np.angle(squares) / 2
    # Each root has two signs. They must give O₁ the determinant +1.
    if np.linalg.det(in_magic @ basis * np.exp(-1j * phases)).real < 0:
        phases[0] += np.pi
    coordinates = _SPECTRA[1:] @ phases / 4
    coordinates -= np.pi / 2 * np.round(coordinates / (np.pi / 2))  # exp(iπ/2 · σσ) is local.
    after = in_magic @ basis * np.exp(-1j * (coordinates @ _SPECTRA[1:]))
    angles = {
        axis: float(angle)
        for axis, angle in zip("XYZ", coordinates, strict=True)
        if abs(angle) > NEGLIGIBLE
    }
    return MAGIC @ basis.T @ MAGIC.conj().T, angles, MAGIC @ after @ MAGIC.conj().T


def _real_eigenbasis(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A rotation that diagonalises a symmetric unitary, and the eigenvalues."""
    trials = []
    # The real and imaginary parts commute, so a mixture of them has the eigenvectors of both. One
    # mixture may merge two eigenvalues by accident, and then another is tried.
    for angle in (0.7, 1.9, 2.6, 0.2, 1.3, 3.0, 2.2):  # None is a simple fraction of π.
        _, basis = np.linalg.eigh((matrix * cmath.exp(1j * angle)).real)
        rotated = basis.T @ matrix @ basis
        off_diagonal = np.abs(np.triu(rotated, 1)).max()
        trials.append((off_diagonal, basis, rotated.diagonal()))
        if off_diagonal < 1e-14:
            break
    _, basis, values = min(trials, key=lambda trial: trial[0])
    basis[:, 0] *= np.sign(np.linalg.det(basis))
    return basis, values
