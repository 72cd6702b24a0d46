"""Choosing a chip's qubit for each wire, by a beam search for the least expected error."""

import collections
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import networkx as nx

from pennylane_lindblad.devices.chips.topology import Topology
from pennylane_lindblad.devices.needs import Needs

_BEAM = 600
_ALIKE = 8
"""The most of the beam that may end on one qubit. Without variety, a long chain gets trapped."""

_CHOICES = 5
_SHARING = 1e-4
"""The price of one more user for a scratch qubit, whose users must wait for each other."""


class _Partial(NamedTuple):
    """The places so far. `held` and `lent` are the qubits of the state and of scratch, as bits."""

    cost: float
    places: tuple[int, ...]
    last: int
    held: int
    lent: int


def _order(needs: Needs, graph: nx.Graph) -> list[int]:
    """A walk from an end. Each scratch wire follows the last wire that it serves."""
    own, walk = graph.subgraph(range(needs.wires)), []
    for part in sorted(nx.connected_components(own), key=min):
        end = min(part, key=lambda wire: (own.degree[wire], wire))
        walk += nx.dfs_preorder_nodes(own, end, sort_neighbors=sorted)
    ranks = {wire: float(rank) for rank, wire in enumerate(walk)}
    for wire in range(needs.wires, len(graph)):
        if graph[wire]:
            ranks[wire] = max(ranks[other] for other in graph[wire]) + 0.5
    return sorted(ranks, key=ranks.__getitem__)


def place(needs: Needs, topology: Topology) -> tuple[int, ...]:
    """A qubit for each wire. Scratch wires may share one."""
    size, wanted = len(topology.graph), needs.wires + bool(needs.scratch)
    if size < wanted:
        raise ValueError(
            f"The backend has {size} connected qubits that work, but this run needs {wanted}: "
            f"{needs.why}."
        )
    graph = nx.empty_graph(needs.wires + needs.scratch)
    graph.add_weighted_edges_from((*pair, count) for pair, count in needs.couplings.items())
    order, costs = _order(needs, graph), topology.costs()
    turn, readout = topology.turn.tolist(), topology.readout.tolist()

    def following(partial: _Partial, step: int, met: list[tuple[int, float]]) -> Iterator[_Partial]:
        wire, (cost, places, last, held, lent) = order[step], partial
        is_scratch, gates = wire >= needs.wires, loads[wire]
        barred = held if is_scratch else held | lent
        if is_scratch and lent.bit_count() + needs.wires == size:
            barred = ~lent
        near = costs[places[met[0][0]] if met else last] if places else topology.graph
        free = (qubit for qubit in near if not barred >> qubit & 1)
        for qubit in itertools.islice(free, _CHOICES if places else None):
            total = cost + gates * turn[qubit] + sum(n * costs[qubit][places[k]] for k, n in met)
            if is_scratch:
                total += _SHARING * (lent >> qubit & 1)
                yield _Partial(total, (*places, qubit), last, held, lent | 1 << qubit)
            else:
                total += readout[qubit]
                yield _Partial(total, (*places, qubit), qubit, held | 1 << qubit, lent)

    beam, loads = [_Partial(0.0, (), -1, 0, 0)], dict(graph.degree(weight="weight"))
    for step, wire in enumerate(order):
        met = [
            (k, graph[wire][w]["weight"]) for k, w in enumerate(order[:step]) if w in graph[wire]
        ]
        met.sort(key=lambda pair: -pair[1])
        found = sorted(longer for partial in beam for longer in following(partial, step, met))
        ends: collections.Counter[int] = collections.Counter()
        most = max(_ALIKE, _BEAM // size)
        beam = [p for p in found if ends.update([p.last]) or ends[p.last] <= most][:_BEAM]
    best = beam[0]
    found_at = dict(zip(order, best.places, strict=True))
    for wire in sorted(graph.nodes - found_at.keys()):  # Idle scratch takes no new qubit.
        near = costs[found_at[(wire - needs.wires) % needs.wires]]
        free = [qubit for qubit in near if not best.held >> qubit & 1]
        found_at[wire] = next((qubit for qubit in free if best.lent >> qubit & 1), free[0])
    return tuple(found_at[wire] for wire in graph)
