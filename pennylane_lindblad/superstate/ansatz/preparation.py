"""Circuits that take |0…0⟩ to a unit superstate, in the row-major basis."""

from collections.abc import Sequence

import numpy as np

from pennylane_lindblad.synthesis.builder import Builder, Gate
from pennylane_lindblad.synthesis.unitaries import NEGLIGIBLE, ROW_MAJOR
from pennylane_lindblad.system.pauli import coeffs_to_matrix
from pennylane_lindblad.system.superstate import Superstate
from pennylane_lindblad.utils.arrays import is_traced


def factor_sites(state: Superstate) -> list[tuple[np.ndarray, range]]:
    """Each factor of a superstate with the sites that it covers."""
    stops = np.cumsum(state.sizes).tolist()
    return [
        (factor if is_traced(factor) else np.asarray(factor, dtype=float), range(stop - size, stop))
        for factor, size, stop in zip(state.factors, state.sizes, stops, strict=True)
    ]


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
        _prepare_vector(circuit, factor, wires, control)
    elif len(sites) == 1:
        circuit.site(_reflection(factor), sites[0])
    elif (pure := _as_pure(factor)) is not None:
        ket, sign = pure
        _prepare_vector(circuit, ket, wires[::2])
        _prepare_vector(circuit, sign * ket.conj(), wires[1::2])
        return
    else:
        _prepare_vector(circuit, factor, wires)
    for site in sites:
        circuit.site(ROW_MAJOR, site)


def _reflection(vector: np.ndarray) -> np.ndarray:
    """An orthogonal matrix whose first column is `vector`."""
    sign = 1.0 if vector[0] >= 0 else -1.0
    axis = vector + sign * np.eye(4)[0]
    return sign * (2 * np.outer(axis, axis) / (axis @ axis) - np.eye(4))


def _as_pure(factor: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The ket and the sign, if the factor is ±|ψ⟩⟨ψ|."""
    matrix = coeffs_to_matrix(factor) / len(factor) ** 0.25
    sign = float(np.sign(factor[0]))
    ket = sign * matrix[:, np.abs(matrix).sum(axis=0).argmax()]
    ket = ket / (np.linalg.norm(ket) or 1.0)
    close = np.linalg.norm(matrix - sign * np.outer(ket, ket.conj())) < NEGLIGIBLE
    return (ket, sign) if close else None


def _prepare_vector(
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
        _multiplex(circuit, "Y", tilts, controls[:position], controls[position])
        _multiplex(circuit, "Z", twists, controls[:position], controls[position])


def _multiplex(
    circuit: Builder, axis: str, angles: np.ndarray, controls: list[int], target: int
) -> None:
    """Rotate `target` by the angle that the `controls` select. NaN marks a case never met.

    A rotation about Y finds its target in |0⟩, which saves the last CNOT.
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
    if axis == "Y" and needed:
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
