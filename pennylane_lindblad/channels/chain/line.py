"""Finding a chain in a model, and laying it out on the positions of a matrix product."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from pennylane_lindblad.channels.model.terms import Local, Terms
from pennylane_lindblad.errors import brief
from pennylane_lindblad.system.superstate import Superstate

WINDOW = 6
"""`tol` holds for the words on this many neighbours."""

SWAP = -1


class Chain(NamedTuple):
    """The spins in their order. An `endless` ring stands for a far longer one that repeats it."""

    order: tuple[int, ...]
    is_ring: bool
    endless: bool = False

    @classmethod
    def of(cls, terms: Terms) -> "Chain":
        """For a model that has no `obstacle`."""
        return cls(tuple(terms.order), terms.graph.number_of_edges() == terms.num_spins)

    def arc(self, word: np.ndarray) -> tuple[int, np.ndarray]:
        """The shortest stretch that holds a word: its first place, and the letters from there."""
        letters = word[list(self.order)]
        if not len(acts := np.flatnonzero(letters)):
            return 0, letters[:1]
        gaps = np.diff(acts, prepend=acts[-1] - len(letters))
        k = int(gaps.argmax()) if self.is_ring else 0
        return int(acts[k]), np.roll(letters, -acts[k])[: len(letters) - gaps[k] + 1]


def obstacle(terms: Terms, state: Superstate) -> str | None:
    """Why a model and its start are no chain or ring, if they are not."""
    wires = terms.timeline.model.space.wires

    def name(part: Local) -> str:
        if part.is_jump:
            return f"the jump on wires {brief([wires[site] for site in part.sites])}"
        letters = zip(part.codes[0], part.sites, strict=True)
        word = [f"{'IXYZ'[code]}({brief(wires[site])})" for code, site in letters]
        return "the term " + " @ ".join(word[:6] + ["…"] * (len(word) > 6))

    graph, reach = nx.empty_graph(terms.num_spins), nx.utils.UnionFind()
    for part in sorted(terms.parts, key=lambda part: part.sites[-1] - part.sites[0]):
        if len(part.sites) > 2:
            return f"{name(part)} acts on {len(part.sites)} spins"
        if len(part.sites) < 2 or graph.has_edge(*part.sites):
            continue
        graph.add_edge(*part.sites)
        if crowded := [site for site in part.sites if graph.degree[site] > 2]:
            return f"{name(part)} gives wire {brief(wires[crowded[0]])} a third neighbour"
        if reach[part.sites[0]] == reach[part.sites[1]] and not nx.is_connected(graph):
            return f"{name(part)} closes a ring that leaves out other spins"
        reach.union(*part.sites)
    firsts = itertools.accumulate(state.sizes, initial=0)
    for first, size in zip(firsts, state.sizes, strict=False):
        if size > 1:
            return f"the state is no product on wires {brief(list(wires[first : first + size]))}"
    return None


class Move(NamedTuple):
    """Step number `source`, or a `SWAP`, at a position. A `flipped` one has its sites reversed."""

    position: int
    source: int
    flipped: bool = False
    rightwards: bool = True


class Line:
    """A chain on the positions of a matrix product.

    The bond that closes a ring would square the bond dimension. So a long ring is unrolled, and
    continued by `margin` spins at both ends. Only a short one is closed, by swaps.

    Args:
        chain: The spins.
        margin: See above.
        words: Rows of codes that will be read besides the windows.

    Attributes:
        sites: The spin at each position.
        windows: The positions of each run of neighbours.
        words: For each word, its positions and their letters.
        is_sound: For each word, whether its ends are far enough apart round an unrolled ring.
    """

    def __init__(self, chain: Chain, margin: int, words: Sequence[np.ndarray] = ()) -> None:
        count, arcs = len(chain.order), [chain.arc(word) for word in words]
        unrolls = chain.is_ring and (chain.endless or count >= WINDOW + 2 * margin - 4)
        width = WINDOW if unrolls else min(WINDOW, count)
        reach = max([count + width - 1, *(first + len(letters) for first, letters in arcs)])
        shift, length = (margin, reach + 2 * margin) if unrolls else (0, count)
        self.sites = [chain.order[(position - shift) % count] for position in range(length)]
        firsts = range(count if chain.is_ring and (unrolls or count > width) else count - width + 1)
        self.windows = [tuple((shift + j + k) % length for k in range(width)) for j in firsts]
        self.has_first = not chain.is_ring or len(firsts) == 1
        self.words = [
            {
                (shift + first + k) % length: int(letters[k])
                for k in np.flatnonzero(letters).tolist()
            }
            for first, letters in arcs
        ]
        self.is_sound = [not unrolls or len(a[1]) <= count - 2 * margin + 4 for a in arcs]
        self._places: dict[tuple[int, ...], list[tuple[int, bool]]] = {}
        for position, site in enumerate(self.sites):
            self._places.setdefault((site,), []).append((position, False))
        for position, pair in enumerate(itertools.pairwise(self.sites)):
            self._places.setdefault(pair, []).append((position, False))
            self._places.setdefault(pair[::-1], []).append((position, True))

    def moves(self, steps: Sequence[tuple[int, ...]]) -> list[Move]:
        """Steps on these sites, in layers that are swept to and fro."""
        levels, layers = [0] * len(self.sites), dict[int, list[Move]]()
        for source, sites in enumerate(steps):
            if sites in self._places:
                own = [Move(position, source, flipped) for position, flipped in self._places[sites]]
            else:
                swaps = [Move(position, SWAP) for position in range(1, len(self.sites) - 1)]
                own = [*swaps[::-1], Move(0, source, sites[0] != self.sites[0]), *swaps]
            for move in own:
                span = slice(move.position, move.position + len(sites))
                level = max(levels[span])
                levels[span] = [level + 1] * len(sites)
                layers.setdefault(level, []).append(move._replace(rightwards=level % 2 == 0))
        return [move for k in sorted(layers) for move in sorted(layers[k], reverse=k % 2 == 1)]
