"""Swaps that bring each CNOT's ends together, and each measured wire to a qubit that reads well.

Qiskit's transpiler alone would swap through any link, even a dead one, and measure wherever the
wires end up.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import networkx as nx

from pennylane_lindblad.devices.chips.merging import Step, Stretch, stretches, swapped
from pennylane_lindblad.devices.chips.topology import Topology
from pennylane_lindblad.errors import import_extra

_TRIES = 48
_MOVE = 2
"""The two-qubit gates of a swap with a qubit in |0⟩."""


class Router:
    """Routes within a patch of a chip.

    Attributes:
        qubits: Those of the patch. Qubit k of a circuit stands for the k-th.
    """

    def __init__(self, topology: Topology, patch: nx.Graph, seed: int | None) -> None:
        self.qubits: list[int] = list(patch)
        self._readout = topology.readout[self.qubits].tolist()
        self._graph, self._seed = nx.empty_graph(len(patch)), seed or 0
        for link in patch.edges:
            cost = topology.graph.edges[link]["length"]
            self._graph.add_edge(*map(self.qubits.index, link), weight=cost)
        self._ways = dict(nx.all_pairs_dijkstra(self._graph))
        links = list(self._graph.to_directed().edges)
        self._coupling = import_extra("qiskit.transpiler", "qiskit").CouplingMap(links)

    def route(self, circuit: Any, read: Sequence[int]) -> tuple[Any, Sequence[int]]:
        """The circuit with swaps, and where the qubits that are to be `read` then are."""
        if not self._graph.edges:
            return circuit, read
        # Qiskit's search counts every swap alike, which is far off only if there are resets.
        tries = _TRIES if "reset" in circuit.count_ops() else 1
        found = [
            self._attempt(circuit, read, self._seed + k, _TRIES // tries) for k in range(tries)
        ]
        (parts, read), routed = (
            min(found, key=lambda own: self._cost(*own)),
            circuit.copy_empty_like(),
        )
        for part in parts:
            part.add_to(routed)
        return routed, read

    def _attempt(
        self, circuit: Any, read: Sequence[int], seed: int, trials: int
    ) -> tuple[list[Stretch], Sequence[int]]:
        sabre = import_extra("qiskit.transpiler.passes", "qiskit").SabreSwap
        routed, steps = sabre(self._coupling, "decay", seed, trials=trials)(circuit), []
        numbers = {qubit: k for k, qubit in enumerate(routed.qubits)}
        for gate in routed.data:
            steps.append(
                Step(gate.name, tuple(map(numbers.__getitem__, gate.qubits)), tuple(gate.params))
            )
            read = swapped(read, *steps[-1].qubits) if gate.name == "swap" else read
        while path := self._best_move(read):
            for link in _shifts(path, read):
                steps.append(Step("swap", link))
                read = swapped(read, *link)
        return stretches(steps, len(numbers)), read

    def _cost(self, parts: list[Stretch], read: Sequence[int]) -> float:
        gates = (p.cnots * self._graph.edges[p.qubits]["weight"] for p in parts if p.cnots)
        return sum(gates) + sum(self._readout[qubit] for qubit in read)

    def _best_move(self, read: Sequence[int]) -> list[int]:
        """The way from a measured qubit to a free one that reads better, if that pays."""
        moves = [
            (self._readout[here] - self._readout[there] - _MOVE * cost, self._ways[here][1][there])
            for here in read
            for there, cost in self._ways[here][0].items()
            if self._readout[here] > cost and there not in read
        ]
        gain, path = max(moves, default=(0, []))
        return path if gain > 0 else []


def _shifts(path: Sequence[int], taken: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Free a path's start and fill its end. Each wire on it moves on to the next one's qubit."""
    stops = [k for k, qubit in enumerate(path) if qubit in taken] + [len(path) - 1]
    for first, last in reversed(list(itertools.pairwise(stops))):
        yield from itertools.pairwise(path[first : last + 1])
