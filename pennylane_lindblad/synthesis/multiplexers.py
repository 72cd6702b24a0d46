"""Rotations whose angle other wires select, and the kets and unitaries made of them."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from pennylane_lindblad.synthesis.builder import Builder
from pennylane_lindblad.synthesis.unitaries import NEGLIGIBLE


def prepare_vector(
    circuit: Builder, vector: np.ndarray, wires: Sequence[int], control: int | None = None
) -> None:
    """Set the wires one by one, with rotations multiplexed by the earlier wires."""
    if np.abs(vector.imag).max() < NEGLIGIBLE:
        vector = vector.real
    controls = list(wires)
    if control is not None:
        vector, controls = np.concatenate([np.eye(1, len(vector))[0], vector]), [control, *wires]
    levels = []
    for _ in wires:
        pairs = np.where(np.abs(vector) > NEGLIGIBLE / 100, vector, 0).reshape(-1, 2)
        vector = lengths = np.linalg.norm(pairs, axis=1)
        twists = np.zeros(len(pairs))
        if np.iscomplexobj(pairs):
            phases = np.angle(np.where(pairs == 0, pairs[:, ::-1], pairs))
            twists, pairs = phases[:, 1] - phases[:, 0], np.abs(pairs)
            vector = lengths * np.exp(1j * phases.mean(axis=1))
        angles = np.array([2 * np.arctan2(pairs[:, 1], pairs[:, 0]), twists])
        levels.append(np.where(lengths > 0, angles, np.nan))
    circuit.phase += float(np.angle(vector[0]))
    for position, (tilts, twists) in enumerate(levels[::-1], len(controls) - len(wires)):
        multiplex(circuit, "Y", tilts, controls[:position], controls[position])
        multiplex(circuit, "Z", twists, controls[:position], controls[position])


def apply_unitary(circuit: Builder, unitary: np.ndarray, wires: list[int]) -> None:
    """The quantum Shannon decomposition, several times faster than PennyLane's on many wires."""
    if len(wires) == 1:
        circuit.one(unitary, wires[0])
        return
    half = len(unitary) // 2
    after, tilts, before = scipy.linalg.cossin(unitary, half, half, separate=True)
    _select(circuit, before, wires)
    multiplex(circuit, "Y", 2 * tilts, wires[1:], wires[0], fresh=False)
    _select(circuit, after, wires)


def _select(circuit: Builder, pair: Sequence[np.ndarray], wires: list[int]) -> None:
    """Apply one of two unitaries to the later wires, as the first is 0 or 1."""
    low, high = pair
    diagonal, basis = scipy.linalg.schur(low @ high.conj().T, output="complex")
    phases = np.angle(diagonal.diagonal())
    apply_unitary(circuit, np.exp(0.5j * phases)[:, None] * basis.conj().T @ high, wires[1:])
    multiplex(circuit, "Z", -phases, wires[1:], wires[0], fresh=False)
    apply_unitary(circuit, basis, wires[1:])


def multiplex(
    circuit: Builder,
    axis: str,
    angles: np.ndarray,
    controls: list[int],
    target: int,
    fresh: bool = True,
) -> None:
    """Rotate `target` by the angle that the `controls` select. NaN marks a case never met.

    A `fresh` target is in |0⟩, which saves a rotation about Y its last CNOT.
    """
    table = angles.reshape((2,) * len(controls))
    needed: list[int] = []
    for wire in controls:
        low, high = np.moveaxis(table, len(needed), 0)
        if np.any(np.abs(low - high) > NEGLIGIBLE):
            needed.append(wire)
        else:
            table = np.fmax(low, high)
    table = np.array(np.nan_to_num(table))
    flipped = 0
    if axis == "Y" and needed and fresh:
        table[1], flipped = np.pi - table[1], 1 << len(needed) - 1
    spectrum = table.reshape(-1)
    if needed:
        spectrum = _walsh(spectrum)
    parity = 0
    for code in (index ^ index >> 1 for index in range(len(spectrum))):
        if abs(spectrum[code]) > NEGLIGIBLE / 100:
            _add_parity(circuit, parity ^ code, needed, target)
            circuit.turn(axis, float(spectrum[code]), target)
            parity = code
    _add_parity(circuit, parity ^ flipped, needed, target)


def _walsh(values: np.ndarray) -> np.ndarray:
    """The coefficient of each parity of the index bits."""
    for _ in range(len(values).bit_length() - 1):
        values = (values.reshape(2, -1).T @ np.array([[0.5, 0.5], [0.5, -0.5]])).reshape(-1)
    return values


def _add_parity(circuit: Builder, mask: int, controls: list[int], target: int) -> None:
    for bit, wire in enumerate(reversed(controls)):
        if mask >> bit & 1:
            circuit.cnot(wire, target)
