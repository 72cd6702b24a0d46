"""A circuit cut into small clusters, whose known values show a device's bias.

The cut circuit has all the gates of the real one. But those between clusters multiply to the
identity, so each cluster can be simulated on its own. The same noise acts on both circuits.
"""

import collections
from collections.abc import Iterable, Sequence

import networkx as nx
import numpy as np

from pennylane_lindblad.channels.circuits.blocks import ANCILLA, Block, gates_of
from pennylane_lindblad.channels.circuits.dense_pass import simulate
from pennylane_lindblad.synthesis.builder import Gate
from pennylane_lindblad.system.algebra.pauli import PauliSum

CLUSTER_SPINS = 8
"""The most spins in a cluster. A model of this size is not cut."""


def clusters_around(graph: nx.Graph, first: Iterable[int]) -> list[list[int]]:
    """Disjoint groups of near spins. The `first` spins are their centres, as far as they can be."""
    if len(graph) <= CLUSTER_SPINS:
        return [sorted(graph)]
    free = set(graph)
    clusters = []
    for centre in [*first, *sorted(graph)]:
        if centre in free:
            outwards = nx.bfs_tree(graph.subgraph(free), centre, depth_limit=CLUSTER_SPINS)
            clusters.append(sorted(list(outwards)[:CLUSTER_SPINS]))
            free.difference_update(clusters[-1])
    return clusters


class CutCircuit:
    """A circuit in which no cluster acts on another.

    Args:
        blocks: The real circuit.
        clusters: The spins of each cluster.
        is_tilted: Whether each spin is first rotated in a direction of its own. Cut off from the
            others, a cluster might otherwise stay in a state that the noise does not change.

    Attributes:
        gates: What a device is to run.
    """

    def __init__(
        self, blocks: Sequence[Block], clusters: Sequence[Sequence[int]], is_tilted: bool
    ) -> None:
        if is_tilted:
            spins = sorted(spin for own in clusters for spin in own)
            blocks = [*(Block("XYZ", (spin,), (0.0, 1.0, 2.4 * spin)) for spin in spins), *blocks]
        self.gates: list[Gate] = []
        self._clusters = clusters
        self._cluster_of = {spin: k for k, spins in enumerate(clusters) for spin in spins}
        self._blocks: dict[int, list[Block]] = collections.defaultdict(list)
        self._states: dict[int, np.ndarray] = {}
        owners = self._ancilla_owners(blocks)
        for block, owner in zip(blocks, owners, strict=True):
            homes = {self._cluster_of.get(site, owner) for site in block.sites}
            if len(homes) == 1:
                self._blocks[homes.pop()].append(block)
                self.gates += gates_of([block])
            else:
                self.gates += _as_identity(block)

    def _ancilla_owners(self, blocks: Sequence[Block]) -> list[int]:
        """For each block, the cluster of the first spin that the ancilla meets since its reset."""
        owners: list[int] = []
        partners: list[int] = []
        for count, block in enumerate(blocks, 1):
            if ANCILLA in block.sites:
                partners += [site for site in block.sites if site != ANCILLA]
            if block.kind == "reset" or count == len(blocks):
                owner = self._cluster_of[partners[0]] if partners else 0
                owners += [owner] * (count - len(owners))
                partners = []
        return owners

    def value(self, observable: PauliSum) -> complex:
        """Its expectation value without noise. That of a word is a product over the clusters."""
        total = 0j
        for codes, coeff in zip(observable.codes, observable.coeffs, strict=True):
            product = complex(coeff)
            for k in {self._cluster_of[spin] for spin in np.flatnonzero(codes).tolist()}:
                product *= self._state(k)[tuple(codes[self._clusters[k]])]
            total += product
        return total

    def _state(self, cluster: int) -> np.ndarray:
        if cluster not in self._states:
            spins = self._clusters[cluster]
            place = {spin: k for k, spin in enumerate(spins)} | {ANCILLA: ANCILLA}
            state = simulate([block.moved(place) for block in self._blocks[cluster]], len(spins))
            self._states[cluster] = state.reshape((4,) * len(spins))
        return self._states[cluster]


def _as_identity(bond: Block) -> list[Gate]:
    """The gates of a bond at angle zero, or a CNOT twice. Barriers keep them from being removed."""
    idle = bond._replace(angles=(0.0,) * len(bond.angles))
    gates = []
    for gate in gates_of([idle] * (2 if bond.kind == "link" else 1), keep_idle=True):
        gates.append(gate)
        if gate.name == "CNOT":
            gates.append(Gate("Barrier", gate.wires))
    return gates
