"""Choosing a chip's qubit for each wire, by a beam search for the least expected error.

Qiskit's `VF2Layout` needs a circuit that fits the links without swaps, and cannot let ancillas
share a qubit. For a chain with an ancilla beside each spin, it found a layout on the heavy-hex
lattice of `FakeTorino` for 3 spins, but none for 4, 5 or 6.
"""

import collections
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import networkx as nx
import numpy as np

from pennylane_lindblad.execution.chips.topology import Topology
from pennylane_lindblad.execution.outcome import Needs
from pennylane_lindblad.utils.graphs import walk_from_an_end


class _PartialPlacement(NamedTuple):
    """The qubits of the first wires.

    Attributes:
        cost: The error that is expected from them.
        qubits: In the order in which the wires are placed.
        last: The qubit of the latest wire of the state.
        state: The qubits that hold the state.
        ancillas: The qubit of each ancilla. One that is shared appears several times.
    """

    cost: float
    qubits: tuple[int, ...]
    last: int
    state: frozenset[int]
    ancillas: tuple[int, ...]

    @property
    def sharing(self) -> int:
        """The most ancillas on one qubit, whose resets must wait for each other."""
        return max(collections.Counter(self.ancillas).values(), default=1)


class _BeamSearch:
    def __init__(self, needs: Needs, topology: Topology) -> None:
        self._needs = needs
        self._topology = topology
        self._graph = nx.empty_graph(needs.wires + needs.scratch)
        for pair, cnots in needs.couplings.items():
            self._graph.add_edge(*pair, weight=cnots)
        self._order = self._wire_order()
        ancillas = max(len(self._order) - needs.wires, 1)
        # With a qubit for each ancilla, the state waits for this many seconds of resets.
        reset_duration = np.median(topology.reset_duration)
        self._waiting = float(needs.resets / ancillas * reset_duration)
        # Each further ancilla on the most crowded qubit makes all of the state wait as long again.
        self._sharing_cost = self._waiting * needs.wires * float(np.median(topology.decay_rate))

    def _wire_order(self) -> list[int]:
        """A walk along the state's wires. Each ancilla follows the last wire that it serves."""
        wires = self._needs.wires
        graph = self._graph
        walk = walk_from_an_end(graph.subgraph(range(wires)))
        ranks = {wire: float(rank) for rank, wire in enumerate(walk)}
        for ancilla in range(wires, len(graph)):
            if graph[ancilla]:
                ranks[ancilla] = max(ranks[served] for served in graph[ancilla]) + 0.5
        return sorted(ranks, key=ranks.__getitem__)

    def run(self) -> tuple[int, ...]:
        """A qubit for each wire, in the best placement that is found."""
        beam = [_PartialPlacement(cost=0.0, qubits=(), last=-1, state=frozenset(), ancillas=())]
        for step, wire in enumerate(self._order):
            neighbours = self._graph[wire]
            partners = [
                (rank, neighbours[other]["weight"])
                for rank, other in enumerate(self._order[:step])
                if other in neighbours
            ]
            partners.sort(key=lambda partner: -partner[1])
            extended = [new for old in beam for new in self._extensions(old, wire, partners)]
            beam = self._best_and_varied(extended)
        return self._for_all_wires(beam[0])

    def _extensions(
        self, partial: _PartialPlacement, wire: int, partners: list[tuple[int, float]]
    ) -> Iterator[_PartialPlacement]:
        """`partners` has the rank of each placed wire that shares CNOTs with it, and how many."""
        topology = self._topology
        is_ancilla = wire >= self._needs.wires
        sharing = partial.sharing if is_ancilla else 0
        for qubit in self._candidates(partial, is_ancilla, partners):
            to_others = topology.cnot_costs[qubit]
            cost = partial.cost
            cost += sum(cnots * to_others[partial.qubits[rank]] for rank, cnots in partners)
            qubits = (*partial.qubits, qubit)
            if is_ancilla:
                if partial.ancillas.count(qubit) == sharing:
                    cost += self._sharing_cost
                ancillas = (*partial.ancillas, qubit)
                yield _PartialPlacement(cost, qubits, partial.last, partial.state, ancillas)
            else:
                cost += topology.readout_cost[qubit] + topology.pulse_error[qubit]
                cost += self._waiting * topology.decay_rate[qubit]
                yield _PartialPlacement(
                    cost, qubits, qubit, partial.state | {qubit}, partial.ancillas
                )

    def _candidates(
        self, partial: _PartialPlacement, is_ancilla: bool, partners: list[tuple[int, float]]
    ) -> Iterator[int]:
        topology = self._topology
        if not partial.qubits:
            return iter(topology.graph)
        centre = partial.last
        if partners:
            rank_of_strongest, _ = partners[0]
            centre = partial.qubits[rank_of_strongest]
        free = (qubit for qubit in topology.nearest(centre) if qubit not in partial.state)
        if not is_ancilla:
            free = (qubit for qubit in free if qubit not in partial.ancillas)
        elif len(set(partial.ancillas)) + self._needs.wires == len(topology.graph):
            # All other qubits are needed for the state.
            free = (qubit for qubit in free if qubit in partial.ancillas)
        return itertools.islice(free, 5)  # Only the nearest are tried.

    def _best_and_varied(self, partials: list[_PartialPlacement]) -> list[_PartialPlacement]:
        """The cheapest, but few that end on the same qubit, or a long chain would get trapped."""
        beam_width = 600
        most_per_ending = max(8, beam_width // len(self._topology.graph))
        endings: collections.Counter[int] = collections.Counter()
        kept = []
        for partial in sorted(partials, key=lambda placed: (placed.cost, placed.qubits)):
            endings[partial.last] += 1
            if endings[partial.last] <= most_per_ending:
                kept.append(partial)
        return kept[:beam_width]

    def _for_all_wires(self, partial: _PartialPlacement) -> tuple[int, ...]:
        """An ancilla with no CNOTs shares the qubit of another one, if there is any."""
        wires = self._needs.wires
        qubit_of = dict(zip(self._order, partial.qubits, strict=True))
        for ancilla in sorted(self._graph.nodes - qubit_of.keys()):
            near = self._topology.nearest(qubit_of[(ancilla - wires) % wires])
            free = [qubit for qubit in near if qubit not in partial.state]
            shared = [qubit for qubit in free if qubit in partial.ancillas]
            qubit_of[ancilla] = shared[0] if shared else free[0]
        return tuple(qubit_of[wire] for wire in self._graph)


def place(needs: Needs, topology: Topology) -> tuple[int, ...]:
    """A qubit for each wire. Ancillas may share one."""
    size = len(topology.graph)
    if size < needs.least_qubits:
        raise ValueError(
            f"The backend has {size} connected qubits that work, but this run needs "
            f"{needs.least_qubits}: {needs.why}."
        )
    return _BeamSearch(needs, topology).run()


def patch_for(needs: Needs, qubits: tuple[int, ...], topology: Topology) -> nx.Graph:
    """The links that routing may use, for wires that start on these qubits."""
    pairs = [(qubits[first], qubits[second]) for first, second in needs.couplings]
    return topology.patch(pairs, around=nx.empty_graph(qubits))
