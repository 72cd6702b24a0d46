"""Collects gates on numbered wires, merging neighbours, as CNOTs and one-qubit rotations."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qp

from pennylane_lindblad.circuits.synthesis import unitaries
from pennylane_lindblad.circuits.synthesis.cliffords import ControlledPauli, reduce_words
from pennylane_lindblad.circuits.synthesis.unitaries import NEGLIGIBLE, PAULI, kron, rotation

Word = Mapping[int, str]
"""A Pauli word, as the letter on each wire."""

_IDENTITY = PAULI["I"]

TO_Z = {"X": rotation("Y", -np.pi / 2), "Y": rotation("X", np.pi / 2), "Z": _IDENTITY}
"""For each Pauli P, a gate U with U P U† = Z."""

TO_X = {"X": _IDENTITY, "Y": rotation("Z", -np.pi / 2), "Z": rotation("Y", np.pi / 2)}
"""For each Pauli P, a gate U with U P U† = X."""

ROTATION_TO_Z = {"X": ("RY", -np.pi / 2), "Y": ("RX", np.pi / 2)}
"""The gates of `TO_Z` by name and angle. After one, a measurement of Z reads X or Y."""


class Gate(NamedTuple):
    """A PennyLane operation by its name, on numbered wires."""

    name: str
    wires: tuple[int, ...]
    args: tuple[Any, ...] = ()

    def operation(self, labels: Sequence[Hashable]) -> qp.operation.Operator:
        """The operation itself, with wire k named `labels[k]`."""
        return getattr(qp, self.name)(*self.args, wires=[labels[k] for k in self.wires])


class Builder:
    """Builds a circuit. Site j is the pair of wires 2j and 2j + 1.

    Gates on one wire or one site stay pending, and are multiplied together, until another gate
    needs their wires. Only then is the product decomposed. An angle that is not a `float` is taken
    as trainable, and keeps a rotation of its own.

    Args:
        fresh: Wires known to start in |0⟩. On a fresh site any gate takes at most one CNOT.
        whole: Keep site gates and Pauli rotations whole, which is faster on an ideal simulator.
    """

    def __init__(self, fresh: Iterable[int] = (), *, whole: bool = False) -> None:
        self.whole = whole
        self.phase = 0.0
        self._gates: list[Gate] = []
        self._fresh = set(fresh)
        self._pending_on_wire: dict[int, np.ndarray] = {}
        self._pending_on_site: dict[int, np.ndarray] = {}

    def one(self, matrix: np.ndarray, wire: int) -> None:
        """Apply a one-qubit unitary."""
        site = wire // 2
        if site in self._pending_on_site:
            is_first = wire == 2 * site
            self.site(kron(matrix, _IDENTITY) if is_first else kron(_IDENTITY, matrix), site)
        elif wire in self._pending_on_wire:
            self._pending_on_wire[wire] = matrix @ self._pending_on_wire[wire]
        else:
            self._pending_on_wire[wire] = matrix

    def site(self, matrix: np.ndarray, site: int) -> None:
        """Apply a two-qubit unitary to the wires of a site."""
        if site in self._pending_on_site:
            matrix = matrix @ self._pending_on_site[site]
        elif 2 * site in self._pending_on_wire or 2 * site + 1 in self._pending_on_wire:
            first = self._pending_on_wire.pop(2 * site, _IDENTITY)
            second = self._pending_on_wire.pop(2 * site + 1, _IDENTITY)
            matrix = matrix @ kron(first, second)
        self._pending_on_site[site] = matrix

    def hadamard(self, wire: int) -> None:
        self.one((PAULI["X"] + PAULI["Z"]) / np.sqrt(2), wire)

    def shift(self, angle: float, wire: int) -> None:
        """Multiply the part in which `wire` is 1 by e^(i·angle)."""
        self.one(np.diag([1, np.exp(1j * angle)]), wire)

    def rotate(self, axis: str, angle: Any, wire: int) -> None:
        """Apply exp(−i · angle · σ / 2)."""
        if isinstance(angle, float):
            self.one(rotation(axis, angle), wire)
        else:
            self.append(Gate("R" + axis, (wire,), (angle,)))

    def cnot(self, control: int, target: int) -> None:
        self.append(Gate("CNOT", (control, target)))

    def controlled_pauli(self, test: str, control: int, flip: str, target: int) -> None:
        """Apply the Pauli `flip` to `target` where the Pauli `test` on `control` is −1."""
        if self.whole and test == "Z":
            self.append(Gate("CNOT" if flip == "X" else "C" + flip, (control, target)))
            return
        self.one(TO_Z[test], control)
        self.one(TO_X[flip], target)
        self.cnot(control, target)
        self.one(TO_Z[test].conj().T, control)
        self.one(TO_X[flip].conj().T, target)

    def words(self, words: Sequence[Word], angles: Sequence[Any]) -> None:
        """Apply exp(−i · angle · word / 2) for one word, or for two that commute."""
        if self.whole:
            for word, angle in zip(words, angles, strict=True):
                self.append(Gate("PauliRot", tuple(word), (angle, "".join(word.values()))))
            return
        wires = sorted({wire for word in words for wire in word})
        strings = tuple("".join(word.get(wire, "I") for wire in wires) for word in words)
        # A Clifford circuit takes each word to one qubit. It is undone after the rotations there.
        reduction = reduce_words(strings)
        self._clifford(reduction.gates, wires)
        for (sign, axis, position), angle in zip(reduction.ends, angles, strict=True):
            self.rotate(axis, sign * angle, wires[position])
        self._clifford(reduction.gates[::-1], wires)

    def controlled_word(self, control: int, word: Word) -> None:
        """Apply a Pauli word where `control` is 1."""
        for wire, letter in word.items():
            self.controlled_pauli("Z", control, letter, wire)

    def controlled(self, control: int, matrix: np.ndarray, target: int) -> None:
        """Apply a one-qubit unitary where `control` is 1, with two CNOTs.

        Up to a phase the unitary is A X B X C, for three gates with A B C = 1.
        """
        if np.abs(matrix - _IDENTITY).max() < NEGLIGIBLE:
            return
        phase, phi, theta, omega = unitaries.euler_angles(matrix)
        self.shift(phase, control)
        self.rotate("Z", (phi - omega) / 2, target)
        self.cnot(control, target)
        self.one(rotation("Y", -theta / 2) @ rotation("Z", -(phi + omega) / 2), target)
        self.cnot(control, target)
        self.one(rotation("Z", omega) @ rotation("Y", theta / 2), target)

    def toffoli(self, first: int, second: int, target: int) -> None:
        """Flip `target` where both other wires are 1, with six CNOTs."""
        if self.whole:
            self.append(Gate("Toffoli", (first, second, target)))
            return
        self.hadamard(target)
        for control, sign in ((second, -1), (first, 1), (second, -1), (first, 1)):
            self.cnot(control, target)
            self.shift(sign * np.pi / 4, target)
        self.hadamard(target)
        self.controlled(first, np.diag([1, 1j]), second)

    def append(self, gate: Gate) -> None:
        """Add a gate as it is, after those that are pending on its wires."""
        for wire in gate.wires:
            self._flush(wire)
        self._emit(gate)

    def finish(self) -> list[Gate]:
        """The gates so far. They make up the circuit times e^(−i · `phase`)."""
        for site in sorted(self._pending_on_site):
            self._flush(2 * site)
        for wire in sorted(self._pending_on_wire):
            self._flush(wire)
        return self._gates

    def _clifford(self, gates: Sequence[ControlledPauli], wires: Sequence[int]) -> None:
        for test, control, flip, target in gates:
            self.controlled_pauli(test, wires[control], flip, wires[target])

    def _emit(self, gate: Gate) -> None:
        self._fresh.difference_update(gate.wires)
        self._gates.append(gate)

    def _flush(self, wire: int) -> None:
        """Decompose and emit what is pending on a wire."""
        site = wire // 2
        if site in self._pending_on_site:
            matrix = self._pending_on_site.pop(site)
            wires = (2 * site, 2 * site + 1)
            if self.whole:
                self._emit(Gate("QubitUnitary", wires, (matrix,)))
            elif self._fresh.issuperset(wires):
                self._schmidt(matrix[:, 0], *wires)
            else:
                self._cartan(matrix, *wires)
        # The decomposition of a site leaves its last one-qubit gates pending.
        if wire in self._pending_on_wire:
            self._euler(self._pending_on_wire.pop(wire), wire)

    def _euler(self, matrix: np.ndarray, wire: int) -> None:
        """Emit a one-qubit unitary as the fewest of the rotations RZ(ω) RY(θ) RZ(φ)."""
        phase, phi, theta, omega = unitaries.euler_angles(matrix)
        rotations = [("Z", phi), ("Y", theta), ("Z", omega)]
        if wire in self._fresh:
            # On |0⟩, a rotation about Z is only a phase.
            phase -= phi / 2
            rotations = rotations[1:]
            if theta < NEGLIGIBLE:
                phase -= omega / 2
                rotations = []
        elif _is_multiple_of_pi((phi + omega) / 2) and _is_multiple_of_pi(2 * phi):
            # For φ = kπ/2, RZ(−φ) RY(θ) RZ(φ) is one rotation by ±θ, about Y or X.
            k = round(2 * phi / np.pi) % 4
            axis, sign = (("Y", 1), ("X", 1), ("Y", -1), ("X", -1))[k]
            phase += (phi + omega) / 2
            rotations = [(axis, sign * theta)]
        for axis, angle in rotations:
            if _is_multiple_of_pi(angle / 2):
                phase += angle / 2
            else:
                self._emit(Gate("R" + axis, (wire,), (angle,)))
        self.phase += phase

    def _schmidt(self, state: np.ndarray, first: int, second: int) -> None:
        """Take |00⟩ to a state, by its Schmidt decomposition."""
        angle, on_first, on_second = unitaries.schmidt(state)
        if angle is not None:
            self.rotate("Y", angle, first)
            self.cnot(first, second)
        self.one(on_first, first)
        self.one(on_second, second)

    def _cartan(self, matrix: np.ndarray, first: int, second: int) -> None:
        """Apply a two-qubit unitary with at most three CNOTs, by its KAK decomposition."""
        before, angles, after = unitaries.cartan(matrix)
        self._local(before, first, second)
        if len(angles) == 3:
            # A CNOT turns XX, YY, ZZ into XI, −XZ, IZ, and merges with one CZ of the middle term.
            self.controlled_pauli("Z", first, "Y", second)
            self.shift(np.pi / 2, first)
            self.rotate("X", 2 * angles["Y"], first)
            self.controlled_pauli("Z", first, "Z", second)
            self.rotate("X", -2 * angles["X"], first)
            self.rotate("Z", -2 * angles["Z"], second)
            self.cnot(first, second)
        elif angles:
            words = [{first: axis, second: axis} for axis in angles]
            self.words(words, [-2 * angle for angle in angles.values()])
        self._local(after, first, second)

    def _local(self, matrix: np.ndarray, first: int, second: int) -> None:
        for factor, wire in zip(unitaries.split_product(matrix), (first, second), strict=True):
            self.one(factor, wire)


def _is_multiple_of_pi(angle: float) -> bool:
    return abs(math.sin(angle)) < NEGLIGIBLE


def cost(gates: Iterable[Gate]) -> tuple[int, int]:
    """The number of CNOTs and the depth. As in PennyLane, a gate without wires spans them all."""
    cnots = 0
    depth_on: dict[int, int] = {}
    depth_on_all = 0
    for gate in gates:
        if gate.name == "CNOT":
            cnots += 1
        if gate.wires:
            depth = 1 + max(depth_on_all, *(depth_on.get(wire, 0) for wire in gate.wires))
            depth_on.update(dict.fromkeys(gate.wires, depth))
        else:
            depth_on_all = 1 + max([depth_on_all, *depth_on.values()])
    return cnots, max([depth_on_all, *depth_on.values()])
