"""Circuits whose two branches, chosen by an ancilla, hold two different superstates."""

import math

import numpy as np

from pennylane_lindblad.superstate.ansatz import preparation
from pennylane_lindblad.superstate.ansatz.gates import Generator, Rotation, site_matrix
from pennylane_lindblad.superstate.ansatz.synthesis import rotate, row_major, site_rotation
from pennylane_lindblad.superstate.measurement.circuits import BoundCircuit
from pennylane_lindblad.synthesis.builder import Builder
from pennylane_lindblad.synthesis.unitaries import MAGIC, NEGLIGIBLE, ROW_MAJOR, kron, split_product

_TO_MAGIC = MAGIC @ ROW_MAJOR.conj().T
_TILT_SIGN = float(np.sign(site_matrix("Y", "X")[3, 0]))


def _rotate_apart(
    circuit: Builder, generator: Generator, angles: tuple[float, float], ancilla: int
) -> None:
    """Apply exp(angles[b] · K) in branch b."""
    rotate(circuit, generator, float(angles[0] + angles[1]) / 2)
    rotate(circuit, generator, float(angles[0] - angles[1]) / 2, parity=ancilla)


def add_two_segments(
    circuit: Builder, zero: BoundCircuit, one: BoundCircuit, cut: int, ancilla: int
) -> None:
    """Apply a segment of one layout, with other parameters in each branch."""
    layout = zero.layout
    if cut == 0:
        preparation.prepare(circuit, layout.state)
    for generator, param, weight in layout.layers[cut - 1].couplings if cut else ():
        angles = weight * zero.params[param], weight * one.params[param]
        _rotate_apart(circuit, generator, angles, ancilla)
    for site in layout.layers[cut].sites:
        first, second = (branch.site_gates[cut, site].matrix for branch in (zero, one))
        circuit.site(_TO_MAGIC @ row_major(first), site)
        for k, factor in enumerate(split_product(MAGIC @ second @ first.T @ MAGIC.conj().T)):
            circuit.controlled(ancilla, factor, 2 * site + k)
        circuit.site(_TO_MAGIC.conj().T, site)


def add_against_identity(circuit: Builder, bound: BoundCircuit, ancilla: int) -> None:
    """Prepare ψ in branch 1, and the identity's superstate in branch 0.

    Unitary dynamics keeps the identity, so only the gates that change the trace are controlled.
    """
    layout = bound.layout
    for factor, sites in layout.factors:
        if len(sites) > 1:
            preparation.prepare_factor(circuit, factor, sites, control=ancilla)
    for site, vector in layout.lone.items():
        if (0, site) in bound.site_gates:
            vector = bound.site_gates[0, site].matrix @ vector
        angle, turn = _diagonalised(vector)
        circuit.turn("Y", 3 * np.pi / 4 - angle, 2 * site)
        circuit.cnot(ancilla, 2 * site)
        circuit.turn("Y", angle - np.pi / 4, 2 * site)
        circuit.cnot(2 * site, 2 * site + 1)
        circuit.site(turn, site)
    for cut, layer in enumerate(layout.layers):
        for site in layer.sites:
            if cut or site not in layout.lone:
                _add_site_gate(circuit, bound.site_gates[cut, site].matrix, site, ancilla)
        for generator, param, weight in layer.couplings:
            angle = weight * bound.params[param]
            clashes = sum(p != q and "I" not in (p, q) for p, q in generator.letters().values())
            _rotate_apart(circuit, generator, (0.0 if clashes % 2 else angle, angle), ancilla)


def _diagonalised(vector: np.ndarray) -> tuple[float, np.ndarray]:
    """β and U ⊗ U* such that the site's state is U ⊗ U* (cos β |00⟩ + sin β |11⟩)."""
    values, basis = np.linalg.eigh((ROW_MAJOR @ vector).reshape(2, 2))
    return math.atan2(values[1], values[0]), kron(basis, basis.conj())


def _add_site_gate(circuit: Builder, matrix: np.ndarray, site: int, ancilla: int) -> None:
    """An SO(4) gate is a tilt in the plane of I and Z, between two Bloch rotations."""
    if np.abs(matrix[:, 0] - [1, 0, 0, 0]).max() < NEGLIGIBLE:
        circuit.site(row_major(matrix), site)
        return
    beta, turn = _diagonalised(matrix[:, 0])
    generator, angle = Generator((site,), "Y", "X"), _TILT_SIGN * (np.pi / 4 - beta) / 2
    tilt = site_rotation(Rotation(generator, 0), np.array([angle]))
    circuit.site(row_major(tilt.T) @ turn.conj().T @ row_major(matrix), site)
    _rotate_apart(circuit, generator, (0.0, angle), ancilla)
    circuit.site(turn, site)
