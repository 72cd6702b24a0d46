"""Normal forms of one- and two-qubit unitaries, with their global phases kept."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.system.pauli import LETTERS, MATRICES

PAULI = dict(zip(LETTERS, MATRICES, strict=True))

ROW_MAJOR = MATRICES.reshape(4, 4).T / np.sqrt(2)
"""Turns a site's amplitudes in the Pauli basis into those of row-major vec(ρ)."""

MAGIC = ROW_MAJOR * np.array([1, 1j, 1j, 1j])
"""For O in SO(4), MAGIC · O · MAGIC† is a product of two gates in SU(2)."""

NEGLIGIBLE = 1e-12
"""An angle or amplitude below this is rounding error, and gets no gate."""

# The eigenvalues of II, XX, YY and ZZ on the columns of MAGIC.
_SPECTRA = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [-1, 1, -1, 1], [1, -1, -1, 1]])


class Cartan(NamedTuple):
    """The gate `after` · exp(i (x XX + y YY + z ZZ)) · `before`, with both ends local."""

    before: np.ndarray
    angles: dict[str, float]
    after: np.ndarray


def kron(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The Kronecker product of two 2 × 2 matrices, several times faster than NumPy's."""
    return (first[:, None, :, None] * second[None, :, None, :]).reshape(4, 4)


def rotation(axis: str, angle: float) -> np.ndarray:
    """exp(−i · angle · σ / 2)."""
    return math.cos(angle / 2) * PAULI["I"] - 1j * math.sin(angle / 2) * PAULI[axis]


def euler_angles(matrix: np.ndarray) -> tuple[float, float, float, float]:
    """(phase, φ, θ, ω) such that `matrix` = e^(i·phase) RZ(ω) RY(θ) RZ(φ)."""
    (a, b), (c, d) = matrix.tolist()
    phase = cmath.phase(a * d - b * c) / 2
    total = cmath.phase(d) - phase
    difference = cmath.phase(c) - phase
    if abs(c) < NEGLIGIBLE:
        difference = total
    elif abs(d) < NEGLIGIBLE:
        total = difference
    return phase, total - difference, 2 * math.atan2(abs(c), abs(d)), total + difference


def split_product(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two factors of a local two-qubit gate. The first has determinant 1."""
    table = matrix.reshape(2, 2, 2, 2).transpose(0, 2, 1, 3).reshape(4, 4)
    first = table[:, np.abs(table).sum(axis=0).argmax()]
    first = first / np.sqrt(complex(first[0] * first[3] - first[1] * first[2]))
    return first.reshape(2, 2), (first.conj() @ table).reshape(2, 2) / 2


def cartan(matrix: np.ndarray) -> Cartan:
    """The Cartan form of a two-qubit gate, with only the angles that are not zero."""
    turned = MAGIC.conj().T @ matrix @ MAGIC
    basis, squares = _real_eigenbasis(turned.T @ turned)
    phases = np.angle(squares) / 2
    if np.linalg.det(turned @ basis * np.exp(-1j * phases)).real < 0:
        phases[0] += np.pi
    coordinates = _SPECTRA[1:] @ phases / 4
    coordinates -= np.pi / 2 * np.round(coordinates / (np.pi / 2))  # exp(iπ/2 · σσ) is local.
    after = turned @ basis * np.exp(-1j * (coordinates @ _SPECTRA[1:]))
    angles = {
        axis: float(angle)
        for axis, angle in zip("XYZ", coordinates, strict=True)
        if abs(angle) > NEGLIGIBLE
    }
    return Cartan(MAGIC @ basis.T @ MAGIC.conj().T, angles, MAGIC @ after @ MAGIC.conj().T)


def _real_eigenbasis(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A rotation that diagonalises a symmetric unitary, and the eigenvalues."""
    trials = []
    # The real and imaginary parts commute. One mixture of them may merge two eigenvalues.
    for angle in (0.7, 1.9, 2.6, 0.2, 1.3, 3.0, 2.2):
        basis = np.linalg.eigh((matrix * cmath.exp(1j * angle)).real)[1]
        diagonal = basis.T @ matrix @ basis
        trials.append((np.abs(np.triu(diagonal, 1)).max(), basis, diagonal.diagonal()))
        if trials[-1][0] < 1e-14:
            break
    _, basis, values = min(trials, key=lambda trial: trial[0])
    basis[:, 0] *= np.sign(np.linalg.det(basis))
    return basis, values
