"""Many circuits that differ only in their rotations, as the shifted circuits of a gradient do.

They are routed as one circuit, with a placeholder wherever their rotations differ. Most segments
of the route are then the same in all, so each distinct segment is transpiled only once.
"""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pennylane_lindblad.execution.chips.instructions import ROTATIONS, Instruction
from pennylane_lindblad.execution.chips.schedule import Segment

Program = Sequence[Instruction]

_BORDER = "border"
"""The label of the barriers between segments that are transpiled together."""


def groups_of(programs: Sequence[Program], reads: Sequence[Sequence[int]]) -> list[list[int]]:
    """The numbers of those that differ at most in their rotations, and read the same qubits."""
    groups = collections.defaultdict(list)
    for k, (program, read) in enumerate(zip(programs, reads, strict=True)):
        groups[tuple(gate for gate in program if gate.name not in ROTATIONS), tuple(read)].append(k)
    return list(groups.values())


def _runs(program: Program, qubits: Sequence[int]) -> list[Program]:
    """Each other instruction, after the run of rotations on each of its qubits. Then the rest."""
    pending: dict[int, list[Instruction]] = {qubit: [] for qubit in qubits}
    runs: list[Program] = []
    for instruction in program:
        if instruction.name in ROTATIONS:
            pending[instruction.qubits[0]].append(instruction)
            continue
        for qubit in instruction.qubits:
            runs.append(tuple(pending[qubit]))
            pending[qubit] = []
        runs.append((instruction,))
    return runs + list(map(tuple, pending.values()))


class LikeCircuits:
    """Circuits of one of the `groups_of`.

    Attributes:
        template: Their instructions. A placeholder is a rotation with a number as its label.
    """

    def __init__(self, programs: Sequence[Program]) -> None:
        qubits = sorted({qubit for gate in set().union(*programs) for qubit in gate.qubits})
        self._count = len(programs)
        self.template: list[Instruction] = []
        # For each placeholder, the run of rotations that each circuit has there.
        self._fillings: list[Sequence[Program]] = []
        for runs in zip(*(_runs(program, qubits) for program in programs), strict=True):
            if runs.count(runs[0]) == len(runs):
                self.template += runs[0]
            else:
                on_qubit = max(runs, key=len)[0].qubits
                self.template.append(Instruction("rz", on_qubit, label=len(self._fillings)))
                self._fillings.append(runs)

    def _variants(self, segment: Segment) -> tuple[list[Segment], list[int]]:
        """The distinct forms of a segment of the routed template, and which each circuit has."""
        labels = [gate.label for gate in segment.gates if gate.label is not None]
        by_circuit = zip(*(self._fillings[label] for label in labels), strict=True)
        numbers: dict[tuple[Program, ...], int] = {}
        choices = [numbers.setdefault(runs, len(numbers)) for runs in by_circuit]
        variants = []
        for runs in numbers or [()]:
            run_of = dict(zip(labels, runs, strict=True))
            gates = [
                rotation._replace(qubits=gate.qubits)
                for gate in segment.gates
                for rotation in run_of.get(gate.label, [gate])
            ]
            variants.append(dataclasses.replace(segment, gates=gates))
        return variants, choices or [0] * self._count

    def compiled(
        self, segments: Sequence[Segment], empty: Any, transpile: Callable[[Any], Any]
    ) -> list[Any]:
        """Each circuit in the backend's gates.

        Args:
            segments: The routed template.
            empty: A Qiskit circuit of the right size, with no gates.
            transpile: It must keep each wire on its qubit.
        """
        variants, choices = zip(*map(self._variants, segments), strict=True)
        qubits = sorted(
            {qubit for segment in segments for gate in segment.gates for qubit in gate.qubits}
        )
        together = empty.copy()
        for variant in itertools.chain(*variants):
            together.barrier(*qubits, label=_BORDER)
            variant.add_to(together)
        transpiled = transpile(together)

        pieces: list[list[Any]] = []
        for instruction in transpiled.data:
            if instruction.label == _BORDER:
                pieces.append([])
            else:
                pieces[-1].append(instruction)
        remaining = (
            type(empty).from_instructions(piece, qubits=transpiled.qubits) for piece in pieces
        )
        by_segment = [list(itertools.islice(remaining, len(versions))) for versions in variants]
        return _joined(by_segment, np.transpose(choices), empty)


def _joined(pieces: list[list[Any]], choices: np.ndarray, empty: Any) -> list[Any]:
    """A circuit for each row of `choices`, which has the number of a piece for each segment.

    Most circuits depart from the commonest pieces in one place. So the common beginnings and
    endings are built once, and a circuit takes only a few calls to Qiskit.
    """
    common = [np.bincount(column).argmax() for column in choices.T]
    beginnings, endings = [empty], [empty]
    for k in range(len(pieces)):
        beginnings.append(beginnings[-1].compose(pieces[k][common[k]]))
        endings.append(empty.compose(pieces[-1 - k][common[-1 - k]]).compose(endings[-1]))
    circuits = []
    for row in choices:
        departures = np.flatnonzero(row != common).tolist() or [0]
        first, stop = departures[0], departures[-1] + 1
        circuit = beginnings[first].copy()
        for k in range(first, stop):
            circuit.compose(pieces[k][row[k]], inplace=True)
        circuit.compose(endings[len(pieces) - stop], inplace=True)
        circuits.append(circuit)
    return circuits
