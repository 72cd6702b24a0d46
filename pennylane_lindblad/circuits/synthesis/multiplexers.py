"""Multiplexed rotations, and the kets and unitaries that are made of them.

A multiplexed, or uniformly controlled, rotation has an angle for each basis state of its controls.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from pennylane_lindblad.circuits.synthesis.builder import Builder
from pennylane_lindblad.circuits.synthesis.unitaries import NEGLIGIBLE

_NEGLIGIBLE_TERM = NEGLIGIBLE / 100
"""The threshold for amplitudes and angles of which many may add up."""


def prepare_vector(
    circuit: Builder, vector: np.ndarray, wires: Sequence[int], control: int | None = None
) -> None:
    """Take `wires` from |0…0⟩ to a ket, or do so only where `control` is 1.

    The wires are set one by one, with rotations that are multiplexed by the earlier wires.
    """
    if np.abs(vector.imag).max() < NEGLIGIBLE:
        vector = vector.real
    all_wires = list(wires)
    if control is not None:
        all_zero = np.eye(1, len(vector))[0]
        vector = np.concatenate([all_zero, vector])
        all_wires = [control, *wires]

    # The angles are found from the last wire to the first.
    angles = []
    for _ in wires:
        vector, polar, azimuthal = _split_off_last_wire(vector)
        angles.append((polar, azimuthal))
    circuit.phase += float(np.angle(vector[0]))
    first_position = len(all_wires) - len(wires)
    for position, (polar, azimuthal) in enumerate(reversed(angles), first_position):
        multiplex(circuit, "Y", polar, all_wires[:position], all_wires[position])
        multiplex(circuit, "Z", azimuthal, all_wires[:position], all_wires[position])


def _split_off_last_wire(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Write a ket as Σ c_k |k⟩ ⊗ RZ(φ_k) RY(θ_k) |0⟩, and return c, θ and φ.

    Where c_k is zero the angles do not matter, and are NaN.
    """
    pairs = np.where(np.abs(vector) > _NEGLIGIBLE_TERM, vector, 0).reshape(-1, 2)
    lengths = np.linalg.norm(pairs, axis=1)
    if np.iscomplexobj(pairs):
        # A zero takes the phase of its partner, so that it needs no rotation about Z.
        phases = np.angle(np.where(pairs == 0, pairs[:, ::-1], pairs))
        amplitudes = lengths * np.exp(1j * phases.mean(axis=1))
        azimuthal = phases[:, 1] - phases[:, 0]
        pairs = np.abs(pairs)
    else:
        amplitudes = lengths
        azimuthal = np.zeros(len(pairs))
    polar = 2 * np.arctan2(pairs[:, 1], pairs[:, 0])
    occurs = lengths > 0
    return amplitudes, np.where(occurs, polar, np.nan), np.where(occurs, azimuthal, np.nan)


def apply_unitary(circuit: Builder, unitary: np.ndarray, wires: list[int]) -> None:
    """The quantum Shannon decomposition, several times faster than PennyLane's on many wires.

    The cosine–sine decomposition splits a unitary into a multiplexed rotation of the first wire,
    between two block-diagonal unitaries.
    """
    if len(wires) == 1:
        circuit.one(unitary, wires[0])
        return
    half = len(unitary) // 2
    after, angles, before = scipy.linalg.cossin(unitary, half, half, separate=True)
    _apply_block_diagonal(circuit, before, wires)
    multiplex(circuit, "Y", 2 * angles, wires[1:], wires[0], fresh=False)
    _apply_block_diagonal(circuit, after, wires)


def _apply_block_diagonal(circuit: Builder, pair: Sequence[np.ndarray], wires: list[int]) -> None:
    """Apply U₀ or U₁ to the later wires, as the first is 0 or 1.

    With U₀ U₁† = V D² V† and W = D V† U₁, these are U₀ = V D W and U₁ = V D† W.
    """
    if_zero, if_one = pair
    d_squared, v = scipy.linalg.schur(if_zero @ if_one.conj().T, output="complex")
    phases = np.angle(d_squared.diagonal())
    w = np.exp(0.5j * phases)[:, None] * v.conj().T @ if_one
    apply_unitary(circuit, w, wires[1:])
    multiplex(circuit, "Z", -phases, wires[1:], wires[0], fresh=False)
    apply_unitary(circuit, v, wires[1:])


def multiplex(
    circuit: Builder,
    axis: str,
    angles: np.ndarray,
    controls: list[int],
    target: int,
    fresh: bool = True,
) -> None:
    """Rotate `target` by the angle that the `controls` select. NaN marks a case never met.

    Between CNOTs from a set of controls, a rotation changes its sign with their parity. So each set
    gets one rotation, whose angle is a Walsh–Hadamard coefficient of the `angles`. The sets are
    taken in the order of the Gray code, in which each is one CNOT from the last.

    A `fresh` target is in |0⟩, which saves a rotation about Y its last CNOT.
    """
    table, controls = _without_idle_controls(angles, controls)
    final_set = 0
    if axis == "Y" and controls and fresh:
        # X RY(π − θ) |0⟩ = RY(θ) |0⟩, so the first control's CNOT need not be undone.
        table[1] = np.pi - table[1]
        final_set = 1 << (len(controls) - 1)
    coeffs = _walsh_hadamard(table.reshape(-1))
    current_set = 0
    for index in range(len(coeffs)):
        gray_code = index ^ (index >> 1)
        if abs(coeffs[gray_code]) > _NEGLIGIBLE_TERM:
            _cnots_from(circuit, current_set ^ gray_code, controls, target)
            circuit.rotate(axis, float(coeffs[gray_code]), target)
            current_set = gray_code
    _cnots_from(circuit, current_set ^ final_set, controls, target)


def _without_idle_controls(angles: np.ndarray, controls: list[int]) -> tuple[np.ndarray, list[int]]:
    """The angles with an axis for each control that they depend on, and those controls."""
    table = angles.reshape((2,) * len(controls))
    needed: list[int] = []
    for wire in controls:
        if_zero, if_one = np.moveaxis(table, len(needed), 0)
        if np.any(np.abs(if_zero - if_one) > NEGLIGIBLE):
            needed.append(wire)
        else:
            # The two agree except where one is NaN, and there `fmax` takes the other.
            table = np.fmax(if_zero, if_one)
    return np.array(np.nan_to_num(table)), needed


def _walsh_hadamard(values: np.ndarray) -> np.ndarray:
    """The coefficient of each parity of the index bits."""
    for _ in range(len(values).bit_length() - 1):
        values = (values.reshape(2, -1).T @ np.array([[0.5, 0.5], [0.5, -0.5]])).reshape(-1)
    return values


def _cnots_from(circuit: Builder, mask: int, controls: list[int], target: int) -> None:
    """A CNOT from each control in a bit mask, whose lowest bit is the last control."""
    for bit, wire in enumerate(reversed(controls)):
        if (mask >> bit) & 1:
            circuit.cnot(wire, target)
