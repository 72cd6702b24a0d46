"""A chip's working links, and what its calibration says of them and of its qubits."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import networkx as nx
import numpy as np

_BROKEN = 0.2
"""A link with this error is not used. IBM reports a dead one as 1."""

_WAIT = 1e-3
"""Added to each link's error in a choice of paths, since other qubits decay while a gate runs."""

_DETOUR = 2.0
"""The two-qubit gates that routing adds to a CNOT, for each qubit that lies between its ends."""

_READOUT = 4.0, 0.01
"""The weight of a read-out's error against a gate's, since all of it falls on one spin's values.
Then the error above which that weight grows, since the worst spin spoils a result."""

_CORRECTED_READOUT = 0.1, 0.1
"""The same if it `is_corrected`, when it only costs shots."""


def _worst_flips(backend: Any) -> np.ndarray:
    """IBM's backends also state the two ways of misreading, which can differ many times over."""
    properties, flips = getattr(backend, "properties", lambda: None)(), np.zeros(backend.num_qubits)
    for qubit, entries in enumerate(getattr(properties, "qubits", ())):
        flips[qubit] = max((e.value for e in entries if e.name.startswith("prob_meas")), default=0)
    return flips


class Topology:
    """The largest part of a backend whose links work.

    Attributes:
        graph: Those qubits and links, each with its `error`.
        turn: For each qubit, the error of its worst one-qubit gate.
        readout: For each qubit, the error of its measurement, as a cost beside those of gates.
        is_calibrated: Whether the backend states the error of any link.
    """

    def __init__(self, backend: Any, is_corrected: bool = False) -> None:
        links: dict[tuple[int, ...], float] = {}
        self.turn, self.readout = np.zeros((2, backend.num_qubits))
        for name, table in backend.target.items():
            for qubits, properties in table.items():
                error, key = getattr(properties, "error", None) or 0.0, tuple(sorted(qubits or ()))
                if len(key) == 2:
                    links[key] = min(links.get(key, 1.0), error)
                elif len(key) == 1 and name not in ("reset", "delay"):
                    row = self.readout if name.startswith("measure") else self.turn
                    row[key] = max(row[key], error)
        self.readout = np.maximum(self.readout, _worst_flips(backend))
        weight, fair = _CORRECTED_READOUT if is_corrected else _READOUT
        self.readout *= weight * np.maximum(self.readout / fair, 1)
        self.is_calibrated = any(links.values()) or bool(self.turn.any())
        whole = nx.empty_graph(backend.num_qubits)
        for pair, error in links.items():
            if error < _BROKEN:
                whole.add_edge(*pair, error=error, length=error + _WAIT)
        self.graph = whole.subgraph(max(nx.connected_components(whole), key=len)).copy()
        self._paths = dict(nx.all_pairs_dijkstra_path(self.graph, weight="length"))

    def path(self, first: int, second: int) -> list[int]:
        """The qubits on the best way between two."""
        return self._paths[first][second]

    def cnot_error(self, first: int, second: int, wait: float = 0.0) -> float:
        """The error of a CNOT between two qubits, with its share of the swaps that it needs."""
        links = itertools.pairwise(self.path(first, second))
        errors = [self.graph.edges[link]["error"] + wait for link in links]
        return sum(errors) / len(errors) * (1 + _DETOUR * (len(errors) - 1)) if errors else 0.0

    def costs(self) -> dict[int, dict[int, float]]:
        """For each qubit, what a CNOT to each other one costs, cheapest first."""
        rows = {
            p: sorted((self.cnot_error(p, q, _WAIT), q) for q in self.graph if q != p)
            for p in self.graph
        }
        return {p: {q: cost for cost, q in row} for p, row in rows.items()}

    def patch(self, places: Sequence[int], pairs: Iterable[tuple[int, int]]) -> nx.Graph:
        """The links that routing may use: the best ways between the places of these pairs."""
        patch = nx.empty_graph(places)
        for first, second in pairs:
            nx.add_path(patch, self.path(places[first], places[second]))
        for part, other in itertools.pairwise(map(min, list(nx.connected_components(patch)))):
            nx.add_path(patch, self.path(part, other))
        return patch
