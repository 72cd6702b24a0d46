"""Making swaps cheap where one of their qubits is known to be in |0⟩.

Any gates on two qubits then take two CNOTs. So a swap with an ancilla costs nothing if it stands
next to a channel on the same pair, and one CNOT less if it does not.
"""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from pennylane_lindblad.errors import import_extra

_ZZ = np.array([1, -1, -1, 1])
_YY = np.fliplr(np.diag(-_ZZ))


class Step(NamedTuple):
    """A method of `QuantumCircuit`, and its arguments."""

    name: str
    qubits: tuple[int, ...]
    angles: tuple[float, ...] = ()

    def add_to(self, circuit: Any) -> None:
        """Append it."""
        getattr(circuit, self.name)(*self.angles, *self.qubits)


@dataclasses.dataclass
class Stretch:
    """Steps on one pair, of which `fresh` starts in |0⟩, and then resets. Or any single step."""

    qubits: tuple[int, ...]
    steps: list[Step]
    fresh: int | None = None
    resets: tuple[int, ...] = ()

    @property
    def cnots(self) -> int:
        """After compilation."""
        count = sum({"cx": 1, "swap": 3}.get(step.name, 0) for step in self.steps)
        return min(count, 3 if self.fresh is None else 2)

    def add_to(self, circuit: Any) -> None:
        """Append it."""
        if self.fresh is None or all(step.name != "swap" for step in self.steps):
            for step in self.steps:
                step.add_to(circuit)
        else:
            self._add_isometry(circuit)
        for qubit in self.resets:
            circuit.reset(qubit)

    def _add_isometry(self, circuit: Any) -> None:
        """exp(iθZZ) at the start is only a rotation here, and can make tr(U YY Uᵀ YY) real.

        A gate U of determinant 1 takes two CNOTs if that trace is real.
        """
        pair = type(circuit)(2)
        for step in self.steps:
            step._replace(qubits=tuple(map(self.qubits.index, step.qubits))).add_to(pair)
        matrix = import_extra("qiskit.quantum_info", "qiskit").Operator(pair).data
        matrix = matrix / np.linalg.det(matrix) ** 0.25
        rest = _YY @ matrix.T @ _YY
        angle = np.arctan2(-np.trace(matrix @ rest).imag, np.trace(matrix * _ZZ @ rest).real)
        circuit.rz(angle, *(qubit for qubit in self.qubits if qubit != self.fresh))
        circuit.unitary(matrix * np.exp(0.5j * angle * _ZZ), self.qubits)


def swapped(qubits: Iterable[int], first: int, second: int) -> tuple[int, ...]:
    """Where they are after a swap."""
    return tuple({first: second, second: first}.get(qubit, qubit) for qubit in qubits)


def stretches(steps: Iterable[Step], width: int) -> list[Stretch]:
    """Gather a circuit that starts from |0…0⟩. Rotations wait, and are carried through swaps."""
    found: list[Stretch] = []
    latest: dict[int, Stretch] = {}
    waiting: list[list[Step]] = [[] for _ in range(width)]
    is_zero = [True] * width

    def release(qubits: Iterable[int]) -> list[Step]:
        turns = [turn._replace(qubits=(qubit,)) for qubit in qubits for turn in waiting[qubit]]
        for qubit in qubits:
            is_zero[qubit], waiting[qubit] = is_zero[qubit] and not waiting[qubit], []
        return turns

    def stretch_on(pair: tuple[int, ...], may_reset: bool) -> Stretch:
        last = latest.get(pair[0])
        if last is None or last is not latest.get(pair[1]) or (last.resets and not may_reset):
            found.append(last := Stretch(pair, [], next((q for q in pair if is_zero[q]), None)))
            latest.update(dict.fromkeys(pair, last))
        return last

    for step in steps:
        name, qubits, _ = step
        a, b = qubits[0], qubits[-1]
        if name == "cx":
            stretch_on(qubits, False).steps += [*release(qubits), step]
            is_zero[a] = is_zero[b] = False
        elif name == "swap":
            if not (is_zero[a] and is_zero[b]):
                (own := stretch_on(qubits, True)).steps.append(step)
                own.resets = swapped(own.resets, a, b)
            waiting[a], waiting[b], is_zero[a], is_zero[b] = (
                waiting[b],
                waiting[a],
                is_zero[b],
                is_zero[a],
            )
        elif name == "barrier":
            found.append(Stretch(qubits, [*release(qubits), step]))
            latest = {qubit: own for qubit, own in latest.items() if qubit not in qubits}
        elif name == "reset":
            if a in latest and not is_zero[a]:
                latest[a].resets += (a,)
            elif not is_zero[a]:
                found.append(Stretch(qubits, [step]))
            waiting[a], is_zero[a] = [], True
        else:
            waiting[a].append(step)
    return [*found, Stretch((), release(range(width)))]
