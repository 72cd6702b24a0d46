"""Circuits that take |0…0⟩ to a unit superstate, in the row-major basis."""

import numpy as np

from pennylane_lindblad.circuits.synthesis.builder import Builder, Gate
from pennylane_lindblad.circuits.synthesis.multiplexers import prepare_vector
from pennylane_lindblad.circuits.synthesis.unitaries import NEGLIGIBLE, ROW_MAJOR
from pennylane_lindblad.model.algebra.pauli import coeffs_to_matrix
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.utils.arrays import is_traced


def factor_sites(state: Superstate) -> list[tuple[np.ndarray, range]]:
    """Each factor of a superstate with the sites that it covers."""
    factors = []
    first = 0
    for factor, size in zip(state.factors, state.sizes, strict=True):
        vector = factor if is_traced(factor) else np.asarray(factor, dtype=float)
        factors.append((vector, range(first, first + size)))
        first += size
    return factors


def prepare(circuit: Builder, state: Superstate) -> None:
    """Prepare a superstate, sign included, on fresh wires."""
    for factor, sites in factor_sites(state):
        prepare_factor(circuit, factor, sites)


def prepare_factor(
    circuit: Builder, factor: np.ndarray, sites: range, control: int | None = None
) -> None:
    """Prepare one factor. Where a `control` is 0, prepare the identity's superstate instead."""
    wires = range(2 * sites.start, 2 * sites.stop)
    if is_traced(factor):
        circuit.append(Gate("StatePrep", tuple(wires), (factor,)))
    elif control is not None:
        prepare_vector(circuit, factor, wires, control)
    elif len(sites) == 1:
        circuit.site(_reflection(factor), sites[0])
    elif pure := _as_pure(factor):
        # |ψ⟩ ⊗ |ψ*⟩ is in the row-major basis already.
        ket, sign = pure
        prepare_vector(circuit, ket, wires[::2])
        prepare_vector(circuit, sign * ket.conj(), wires[1::2])
        return
    else:
        prepare_vector(circuit, factor, wires)
    for site in sites:
        circuit.site(ROW_MAJOR, site)


def _reflection(vector: np.ndarray) -> np.ndarray:
    """A Householder reflection, up to a sign, whose first column is `vector`."""
    sign = 1.0 if vector[0] >= 0 else -1.0
    axis = vector + sign * np.eye(4)[0]
    return sign * (2 * np.outer(axis, axis) / (axis @ axis) - np.eye(4))


def _as_pure(factor: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The ket and the sign, if the factor is ±|ψ⟩⟨ψ|."""
    # The factor has 4^n entries, and each Pauli word has the norm 2^(n/2).
    matrix = coeffs_to_matrix(factor) / len(factor) ** 0.25
    sign = float(np.sign(factor[0]))
    # Each column of |ψ⟩⟨ψ| is a multiple of |ψ⟩, and the largest is the most accurate.
    ket = sign * matrix[:, np.abs(matrix).sum(axis=0).argmax()]
    ket = ket / (np.linalg.norm(ket) or 1.0)
    close = np.linalg.norm(matrix - sign * np.outer(ket, ket.conj())) < NEGLIGIBLE
    return (ket, sign) if close else None
