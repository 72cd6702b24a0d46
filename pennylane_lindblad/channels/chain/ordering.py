"""Putting spins in a line or a ring so that each coupling spans at most three of them.

That is the search for an order of bandwidth 2. Spins are placed one after another, depth first.
What can follow depends only on the last two spins and on their partners that are not yet placed.
So each such situation is tried once, and the time is in proportion to the number of spins.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence

import networkx as nx

MOST_PARTNERS = 4
"""In such an order, a spin can be coupled to two spins on either side."""


_Nearby = Callable[[int], list[int]]


def _nearby_in(graph: nx.Graph) -> _Nearby:
    """Gives the spins that may stand beside a spin, the nearest first.

    They are at most four couplings apart, which allows a ladder that lacks a few rungs. It forbids
    folding a chain to join the ends of a long coupling, which would square the bond dimension.
    """

    @functools.cache
    def nearby(spin: int) -> list[int]:
        distances = nx.single_source_shortest_path_length(graph, spin, cutoff=4)
        return sorted(distances, key=lambda other: (distances[other], other))[1:]

    return nearby


def _completions(
    graph: nx.Graph, beginning: Sequence[int], nearby: _Nearby, tried: set[Hashable]
) -> Iterator[list[int]]:
    """The orders of a graph's spins that begin with one or two given ones."""
    order = list(beginning)
    placed = set(order)

    def waited_for(spin: int) -> frozenset[int]:
        return frozenset(graph[spin]) - placed

    def next_spins() -> Iterator[int]:
        last_two = tuple(order[-2:])
        situation = last_two, tuple(map(waited_for, last_two))
        # A partner of the spin before the last must come next, or it is three places away.
        urgent = waited_for(order[-2]) if len(order) > 1 else frozenset()
        if situation in tried or len(urgent) > 1:
            return iter(())
        tried.add(situation)
        free = [spin for spin in nearby(order[-1]) if spin in graph and spin not in placed]
        return iter([spin for spin in free if spin in urgent or not urgent])

    choices = [next_spins()]
    while choices:
        if len(order) == len(graph):
            yield list(order)
        spin = next(choices[-1], None)
        if spin is None:
            choices.pop()
            placed.remove(order.pop())
        else:
            order.append(spin)
            placed.add(spin)
            choices.append(next_spins())


def _outermost_first(graph: nx.Graph) -> list[int]:
    """The spins of a connected graph, by their distance from the further of its two ends."""
    from_any = nx.single_source_shortest_path_length(graph, min(graph))
    from_one_end = nx.single_source_shortest_path_length(graph, max(from_any, key=from_any.get))
    other_end = max(from_one_end, key=from_one_end.get)
    from_other_end = nx.single_source_shortest_path_length(graph, other_end)
    return sorted(graph, key=lambda spin: (-max(from_one_end[spin], from_other_end[spin]), spin))


def open_order(graph: nx.Graph) -> list[int] | None:
    """An order in a line, if there is one. Parts that no coupling joins follow each other."""
    order: list[int] = []
    for spins in sorted(nx.connected_components(graph), key=min):
        part = graph.subgraph(spins).copy()
        nearby = _nearby_in(part)
        tried: set[Hashable] = set()
        searches = (_completions(part, [first], nearby, tried) for first in _outermost_first(part))
        found = next(itertools.chain.from_iterable(searches), None)
        if found is None:
            return None
        order += found
    return order


def ring_orders(graph: nx.Graph) -> Iterator[list[int]]:
    """Candidates for an order round a ring. The caller checks the couplings of the last two spins.

    The ring is cut open beside its best connected spin, in each way that its surroundings allow.
    """
    nearby = _nearby_in(graph)
    first = max(graph, key=graph.degree)
    surroundings = list(nx.single_source_shortest_path_length(graph, first, 2))[1:]
    for second, last, next_to_last in itertools.permutations(surroundings, 3):
        # One partner of each may be the spin two places away, which is not chosen here.
        around = {next_to_last, last, first, second}
        if any(len(set(graph[spin]) - around) > 1 for spin in (last, first)):
            continue
        opened = graph.copy()
        opened.remove_nodes_from([next_to_last, last])
        for order in _completions(opened, [first, second], nearby, set()):
            yield [*order, next_to_last, last]
