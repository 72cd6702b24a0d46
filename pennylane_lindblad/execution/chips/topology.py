"""A chip's working links, and what its calibration says of them and of its qubits."""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from pennylane_lindblad.errors import import_extra


class ReadoutPenalty(NamedTuple):
    """What a read-out error costs, beside the error of a gate.

    Attributes:
        weight: The factor on the error.
        threshold: The error above which that factor grows, since the worst spin spoils a result.
    """

    weight: float
    threshold: float


UNCORRECTED = ReadoutPenalty(4.0, 0.01)
"""Without a correction, a read-out error biases one spin's values in full."""

CORRECTED = ReadoutPenalty(0.1, 0.1)
"""With the correction, it only raises the sampling variance."""


_FRACTIONAL = {"rzz": {"cx", "cz", "ecr"}, "rx": {"sx"}}
"""Gates whose angles a chip may restrict, each with the fixed gates that can stand in for it."""


def used_instructions(target: Any) -> list[str]:
    """The names of those that our circuits are compiled to, such as `reset` but not `reset_2`."""
    standard = import_extra("qiskit.circuit.library", "qiskit").get_standard_gate_name_mapping()
    names = [name for name in target.operation_names if name in standard]
    return [name for name in names if _FRACTIONAL.get(name, set()).isdisjoint(names)]


def has_reset(backend: Any) -> bool:
    return "reset" in backend.target.operation_names


class Topology:
    """The largest part of a backend whose links work. Times are in seconds.

    Attributes:
        graph: Those qubits and links. Each link has its gate's `error` and `duration`, a `cost`
            that adds the one-qubit gates around it, and a `length` for choosing paths.
        pulse_error: For each qubit, the error of its worst one-qubit gate.
        pulse_duration: The duration of its longest.
        reset_duration: That of its reset.
        t1: Its relaxation time, which is infinite if the backend states none.
        t2: Its coherence time.
        decay_rate: The error that it gathers in a second of waiting.
        readout_cost: The error of its measurement, weighted by the `penalty`.
        has_reset: Whether qubits can be reset.
        is_calibrated: Whether the backend states the error of any gate.
    """

    def __init__(self, backend: Any, penalty: ReadoutPenalty = UNCORRECTED) -> None:
        count = backend.num_qubits
        self.has_reset = has_reset(backend)
        self.t1, self.t2 = _coherence_times(backend)
        # The average infidelity of waiting for a short time t is t (1 / T1 + 2 / T2) / 6.
        self.decay_rate = (1 / self.t1 + 2 / self.t2) / 6
        self.pulse_error = np.zeros(count)
        self.pulse_duration = np.zeros(count)
        self.reset_duration = np.zeros(count)
        readout_error = _worst_readout_errors(backend)
        links: dict[tuple[int, ...], tuple[float, float]] = {}
        for name, qubits, error, duration in _calibration(backend):
            if len(qubits) == 2:
                # A link may have several gates and two directions. The one of least error counts.
                links[qubits] = min(links.get(qubits, (math.inf, 0)), (error, duration))
            elif name == "reset":
                self.reset_duration[qubits] = duration
            elif name == "measure":
                readout_error[qubits] = max(readout_error[qubits], error)
            else:
                self.pulse_error[qubits] = max(self.pulse_error[qubits], error)
                self.pulse_duration[qubits] = max(self.pulse_duration[qubits], duration)
        self.is_calibrated = any(error for error, _ in links.values()) or self.pulse_error.any()
        # No gate is better than the decay of its qubits while it runs.
        self.pulse_error = np.maximum(self.pulse_error, self.pulse_duration * self.decay_rate)
        self.readout_cost = (
            penalty.weight * readout_error * np.maximum(readout_error / penalty.threshold, 1)
        )
        self.graph = self._working_part(count, links)
        self._paths = dict(nx.all_pairs_dijkstra_path(self.graph, weight="length"))

    def _working_part(
        self, count: int, links: dict[tuple[int, ...], tuple[float, float]]
    ) -> nx.Graph:
        whole = nx.empty_graph(count)
        for pair, (stated, duration) in links.items():
            # On two qubits, a one-qubit error has 6/5 of the average infidelity.
            error = max(stated, 6 / 5 * duration * self.decay_rate[list(pair)].sum())
            cost = error + 2 * self.pulse_error[list(pair)].sum()
            if error < 0.2:  # IBM reports the error of a dead link as 1.
                # The length adds a little for the other qubits, which decay while the gate runs.
                whole.add_edge(*pair, error=error, duration=duration, cost=cost, length=cost + 1e-3)
        return whole.subgraph(max(nx.connected_components(whole), key=len)).copy()

    @functools.cached_property
    def cnot_costs(self) -> dict[int, dict[int, float]]:
        """For each qubit, the error of a CNOT to each other one, with its swaps, cheapest first."""
        table = {}
        for here in self.graph:
            costs = [(self._cnot_cost(here, there), there) for there in self.graph if there != here]
            table[here] = {there: cost for cost, there in sorted(costs)}
        return table

    def _cnot_cost(self, first: int, second: int) -> float:
        links = itertools.pairwise(self._paths[first][second])
        lengths = [self.graph.edges[link]["length"] for link in links]
        mean_error = sum(lengths) / len(lengths)
        # Routing adds about two gates for each qubit that lies between the ends.
        num_gates = 1 + 2 * (len(lengths) - 1)
        return mean_error * num_gates

    def nearest(self, qubit: int) -> Iterable[int]:
        """The other qubits, from the one that is cheapest to reach."""
        return self.cnot_costs[qubit].keys()

    def patch(self, pairs: Iterable[tuple[int, ...]], around: nx.Graph) -> nx.Graph:
        """The links that routing may use: those `around`, and the best ways between the pairs."""
        patch = nx.Graph(around)
        for first, second in pairs:
            nx.add_path(patch, self._paths[first][second])
        # Routing needs a connected graph, so separate parts are joined by their lowest qubits.
        lowest_qubits = sorted(map(min, nx.connected_components(patch)))
        for first, second in itertools.pairwise(lowest_qubits):
            nx.add_path(patch, self._paths[first][second])
        for link in patch.edges:
            patch.edges[link]["length"] = self.graph.edges[link]["length"]
        return patch


def _calibration(backend: Any) -> Iterable[tuple[str, tuple[int, ...], float, float]]:
    """The name, qubits, error and duration of each used operation on one or two qubits."""
    for name in used_instructions(backend.target):
        for qubits, properties in backend.target[name].items():
            if name != "delay" and len(qubits or ()) in (1, 2):
                error = getattr(properties, "error", None) or 0.0
                duration = getattr(properties, "duration", None) or 0.0
                yield name, tuple(sorted(qubits)), error, duration


def _coherence_times(backend: Any) -> tuple[np.ndarray, np.ndarray]:
    """T1 and T2. A calibration may state T2 > 2 T1, which no channel has."""
    t1, t2 = np.full((2, backend.num_qubits), np.inf)
    for qubit, properties in enumerate(backend.target.qubit_properties or ()):
        t1[qubit] = getattr(properties, "t1", None) or np.inf
        t2[qubit] = getattr(properties, "t2", None) or np.inf
    return t1, np.minimum(t2, 2 * t1)


def _worst_readout_errors(backend: Any) -> np.ndarray:
    """IBM's backends also state the two ways of misreading, which can differ many times over."""
    properties = getattr(backend, "properties", lambda: None)()
    flips = np.zeros(backend.num_qubits)
    for qubit, entries in enumerate(getattr(properties, "qubits", ())):
        stated = [entry.value for entry in entries if entry.name.startswith("prob_meas")]
        flips[qubit] = max(stated, default=0)
    return flips
