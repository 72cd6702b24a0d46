"""Rotations whose angle other wires select, and the preparation of kets from them."""

from collections.abc import Sequence

import numpy as np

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
