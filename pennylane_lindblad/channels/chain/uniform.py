"""A long chain whose middle repeats, as a short one, and that one's circuit repeated in turn."""

import collections
from collections.abc import Hashable, Sequence

import numpy as np

from pennylane_lindblad.channels.chain.line import Chain
from pennylane_lindblad.channels.circuits.blocks import Block, Circuit
from pennylane_lindblad.channels.model.terms import Terms

_EDGE = 4
"""Spins at each end that may differ from the middle, and that keep angles of their own."""

_SHORTEST = 24


class Miniature:
    """A chain with an even number of spins cut out of its middle.

    Attributes:
        terms: Its model.
        chain: Its order, which is that of its spins' numbers.
        start: The Pauli coefficients of each of its spins.
    """

    def __init__(self, terms: Terms, chain: Chain, start: Sequence[np.ndarray], edge: int) -> None:
        self._order, self._edge, self._half = chain.order, edge, edge + 4
        half, count = self._half, 2 * self._half + len(chain.order) % 2
        kept = [*chain.order[:half], *chain.order[half - count :]]
        seam = {chain.order[half - 1]: half - 1, chain.order[half]: half}
        joining = [part.moved(seam) for part in terms.parts if set(part.sites) == seam.keys()]
        self.terms = Terms(terms.timeline, count, terms.restricted(kept).parts + joining)
        self.chain = Chain(tuple(range(count)), chain.is_ring, endless=chain.is_ring)
        self.start = [start[site] for site in kept]

    @classmethod
    def of(cls, terms: Terms, chain: Chain, start: Sequence[np.ndarray]) -> "Miniature | None":
        """The short chain, if the middle of the long one has a period of one or two spins."""
        count = len(chain.order)
        if count < _SHORTEST or any(part.is_jump and len(part.sites) > 1 for part in terms.parts):
            return None
        ranks = {site: rank for rank, site in enumerate(chain.order)}
        marks: list[list[Hashable]] = [[(start[site] + 0.0).tobytes()] for site in chain.order]
        for part in terms.parts:
            own = [ranks[site] for site in part.sites]
            first = max(own) if max(own) - min(own) > 1 else min(own)
            local = part.moved({site: (ranks[site] - first) % count for site in part.sites})
            table = np.array([local.dense(row) for row in local.table]) + 0.0
            marks[first].append((local.rate, local.columns.tobytes(), table.tobytes()))
        for edge in (0, _EDGE)[not chain.is_ring or count % 2 :]:
            middle = list(map(collections.Counter, marks[edge : count - edge]))
            if middle[2:] == middle[:-2]:
                return cls(terms, chain, start, edge)
        return None

    def tie(self, blocks: Sequence[Block]) -> list[Hashable]:
        """Equal blocks on every second spin of the middle share their angles."""
        seen: collections.Counter[Hashable] = collections.Counter()
        labels: list[Hashable] = []
        for kind, sites, angles in blocks:
            is_inner = self._edge <= sites[0] < len(self.start) - self._edge
            ways = tuple((site - sites[0]) % len(self.start) for site in sites)
            look = kind, ways, tuple(round(angle, 9) for angle in angles)
            seen[sites[0], look] += 1
            labels.append(
                (is_inner, sites[0] % 2 if is_inner else sites[0], look, seen[sites[0], look])
            )
        return labels

    def stretched(self, circuit: Circuit) -> Circuit | None:
        """The circuit on the long chain, unless its middle does not repeat."""
        count, small, cell = len(self._order), len(self.start), self._half - 2
        own: list[list[Block]] = [[] for _ in range(small)]
        for block in circuit.free:
            for site in block.sites:
                own[site].append(block)
        queues = []
        for rank in range(count):
            site = max(min(rank, cell + rank % 2), rank - (count - small))
            moved = {(site + k) % small: (rank + k) % count for k in (-1, 0, 1)}
            queues.append(
                collections.deque(
                    b._replace(sites=tuple(map(moved.__getitem__, b.sites))) for b in own[site]
                )
            )
        blocks: list[Block] = []
        while any(queues):
            before = len(blocks)
            for queue in [*queues[::2], *queues[1::2]]:
                if queue and all(queues[k] and queues[k][0] == queue[0] for k in queue[0].sites):
                    block = queue[0]
                    blocks.append(block._replace(sites=tuple(self._order[k] for k in block.sites)))
                    for rank in block.sites:
                        queues[rank].popleft()
            if len(blocks) == before:
                return None
        return Circuit(tuple(blocks))
