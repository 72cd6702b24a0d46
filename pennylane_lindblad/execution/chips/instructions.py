"""The gates of a circuit on its way to a chip."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from pennylane_lindblad.circuits import resets

ROTATIONS = ("rx", "ry", "rz")


class Instruction(NamedTuple):
    """A method of `QuantumCircuit` and its arguments. Routing leaves the `label` as it is."""

    name: str
    qubits: tuple[int, ...]
    angles: tuple[float, ...] = ()
    label: Any = None

    def add_to(self, circuit: Any) -> None:
        """Append it to a Qiskit circuit."""
        getattr(circuit, self.name)(*self.angles, *self.qubits)

    def moved(self, new_qubit: Callable[[int], int]) -> "Instruction":
        return self._replace(qubits=tuple(map(new_qubit, self.qubits)))


def swapped(qubits: Iterable[int], first: int, second: int) -> tuple[int, ...]:
    """Where the contents of these qubits are after a swap."""
    exchange = {first: second, second: first}
    return tuple(exchange.get(qubit, qubit) for qubit in qubits)


def without_resets(
    instructions: Sequence[Instruction],
    reserved: Sequence[int],
    candidates: Callable[[int], Iterable[int]],
) -> list[Instruction]:
    """Give a qubit's work after each reset to the first of its `candidates` that is unused."""
    moves = resets.on_fresh_wires(instructions, candidates, reserved)
    return [instructions[index]._replace(qubits=qubits) for index, qubits in moves]
