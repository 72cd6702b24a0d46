"""Measuring Trotter circuits, with the error of their steps and the device's bias.

The cut circuit has all the gates of the real one. But those between clusters multiply to the
identity, so each cluster can be simulated on its own. The same noise acts on both circuits.
"""

import collections
import itertools
from collections.abc import Iterable, Sequence

import networkx as nx
import numpy as np

from pennylane_lindblad.circuits.blocks import ANCILLA, Block, gates_of
from pennylane_lindblad.circuits.dense_pass import simulate
from pennylane_lindblad.circuits.synthesis.builder import Gate
from pennylane_lindblad.measuring import bias
from pennylane_lindblad.measuring.batch import Readings, Sampled, combined
from pennylane_lindblad.measuring.result import Judged
from pennylane_lindblad.model.algebra.pauli import PauliSum
from pennylane_lindblad.model.local.terms import Sites
from pennylane_lindblad.trotterization.planning import TrotterCircuits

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
            spins = sorted(spin for cluster in clusters for spin in cluster)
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


_CHECK_MARGIN = 1.1
"""The factor on the measured error of the steps, for the next power in its series."""


class StepMeasurement:
    """A `Measurement` of Trotter circuits.

    Args:
        plans: One for each time.
        observables: At least one.
        supports: The spins of each term of the model.
        is_noiseless: Whether the device is known to have no bias.
        num_spins: The model's. Any wire after those only holds a bit.

    Attributes:
        readings: The plans' circuits, and then the cut ones if they are needed.
    """

    def __init__(
        self,
        plans: Sequence[TrotterCircuits],
        observables: Sequence[PauliSum],
        supports: Sequence[Sites],
        is_noiseless: bool,
        num_spins: int,
    ) -> None:
        self._plans = plans
        self._observables = observables
        self._supports = supports
        self._num_spins = num_spins
        self._num_wires = observables[0].num_spins
        circuits = [list(gates_of(circuit.blocks)) for plan in plans for circuit in plan.circuits]
        self.readings = [Readings(circuits, observables)]
        self.gain = max((np.abs(plan.weights).sum() for plan in plans), default=1.0)
        self._cuts: list[list[CutCircuit]] = []
        if is_noiseless:
            return
        graph = nx.empty_graph(self._num_wires)
        for sites in supports:
            nx.add_path(graph, sites)
        if self._num_wires > num_spins:
            # A wire that holds a bit is joined to the spins that it was read from.
            blocks = (
                block for plan in plans for circuit in plan.circuits for block in circuit.blocks
            )
            links = {block.sites for block in blocks if block.kind == "link"}
            graph.add_edges_from(sorted(sites for sites in links if max(sites) >= num_spins))
        read = sorted({k for op in observables for k in np.nonzero(op.codes)[1].tolist()})
        clusters = clusters_around(graph, read)
        if len(clusters) == 1:
            self._cuts = [
                [CutCircuit(circuit.blocks, clusters, False) for circuit in plan.circuits]
                for plan in plans
            ]
            return
        for plan in plans:
            # A cut circuit must be run, so there are some only for those that enter the values.
            used = plan.circuits[: np.count_nonzero(plan.weights)]
            self._cuts += [
                [CutCircuit(circuit.blocks, clusters, is_tilted) for circuit in used]
                for is_tilted in (False, True)
            ]
        cut_gates = [cut.gates for cuts in self._cuts for cut in cuts]
        self.readings.append(Readings(cut_gates, [*observables, *self._bloch_vectors()]))

    def _bloch_vectors(self) -> list[PauliSum]:
        """X, Y and Z of every spin, since noise anywhere may travel to those that are read."""
        count = self._num_wires
        words = ("I" * k + letter + "I" * (count - k - 1) for k in range(count) for letter in "XYZ")
        return [PauliSum((word,), np.ones(1), count) for word in words]

    def judge(self, samples: Sequence[Sequence[Sampled]]) -> list[Judged]:
        of_circuits = iter(samples[0])
        of_cuts = iter(samples[-1])
        all_cuts = iter(self._cuts)
        error_factors = np.array([self._error_factor(op) for op in self._observables])
        judged = []
        for plan in self._plans:
            of_plan = list(itertools.islice(of_circuits, len(plan.circuits)))
            expect, stderr = combined(of_plan, plan.weights)
            difference, noise = combined(of_plan, plan.check)
            # Within three standard errors, the difference may be noise.
            measured = _CHECK_MARGIN * (np.abs(difference) - 3 * noise)
            of_steps = error_factors * plan.error
            of_device = np.zeros(len(expect))
            if not self._cuts:
                of_steps = np.maximum(of_steps, measured)
            elif len(samples) == 1:
                known = _known_values(next(all_cuts), self._observables)
                of_device = bias.beyond_sampling(np.abs(expect - plan.weights @ known), stderr)
                # The measured difference would count the bias a second time.
                of_steps = np.maximum(of_steps, _CHECK_MARGIN * np.abs(plan.check @ known))
            else:
                # Circuits of different depths differ in their noise too. So what they show beyond
                # the planned error is put down to the device.
                of_device = np.maximum(measured - of_steps, 0)
                for cuts in itertools.islice(all_cuts, 2):
                    of_plan = list(itertools.islice(of_cuts, len(cuts)))
                    of_device = np.maximum(of_device, self._cut_bias(cuts, of_plan, plan))
            judged.append(Judged(expect, stderr, of_steps, of_device))
        return judged

    def _error_factor(self, observable: PauliSum) -> float:
        """Its error over the planned one. A word outside any one term counts once per letter."""
        total = 0.0
        for codes, coeff in zip(observable.codes, observable.coeffs, strict=True):
            spins = set(np.flatnonzero(codes[: self._num_spins]).tolist())
            is_planned = len(spins) > 1 and any(
                spins.issubset(support) for support in self._supports
            )
            # A word on the recorded bit alone counts as one letter, and the identity as none.
            letters = max(len(spins), int(codes.any()))
            total += abs(coeff) * (1 if is_planned else letters)
        return total

    def _cut_bias(
        self, cuts: list[CutCircuit], samples: list[Sampled], plan: TrotterCircuits
    ) -> np.ndarray:
        """The larger of an observable's own bias, and the sum of those that reach its spins."""
        count = len(self._observables)
        weights = plan.weights[: len(cuts)]
        values, stderr = combined(samples, weights)
        misses = np.abs(values - weights @ _known_values(cuts, self.readings[-1].observables))
        of_observables = bias.beyond_sampling(misses[:count], stderr[:count])
        lengths = (np.linalg.norm(part[count:].reshape(-1, 3), axis=1) for part in (misses, stderr))
        of_spin = _largest_in_light_cone(bias.beyond_sampling(*lengths), plan.circuits[0].blocks)
        summed = [np.abs(op.coeffs) @ ((op.codes > 0) @ of_spin) for op in self._observables]
        # In the real circuit, the noise of several clusters adds up.
        return 2.0 * np.maximum(of_observables, summed)


def _largest_in_light_cone(values: np.ndarray, blocks: Sequence[Block]) -> np.ndarray:
    """For each spin, the largest value among the spins from which the blocks lead to it."""
    largest = [*values.tolist(), 0.0]  # The last is the ancilla's.
    for kind, sites, _ in blocks:
        value = 0.0 if kind == "reset" else max(largest[site] for site in sites)
        for site in sites:
            largest[site] = value
    return np.array(largest[:-1])


def _known_values(cuts: list[CutCircuit], observables: Sequence[PauliSum]) -> np.ndarray:
    return np.array([[cut.value(op) for op in observables] for cut in cuts])
