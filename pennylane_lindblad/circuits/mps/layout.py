"""Laying a chain out on the positions of an MPS, and ordering its steps into sweeps."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.circuits.mps.line import WIDEST_TERM, WINDOW, Chain

SWAP = -1
"""In place of a step's number: the two positions exchange their spins."""


class Update(NamedTuple):
    """One matrix, applied at a position of the MPS.

    Attributes:
        position: The first position that it acts on.
        step: The number of the step whose matrix it is, or `SWAP`.
        offsets: How far from that position each of the step's sites stands.
        rightwards: The direction of the sweep that it is a part of.
    """

    position: int
    step: int
    offsets: tuple[int, ...] = (0, 1)
    rightwards: bool = True

    @property
    def width(self) -> int:
        return max(self.offsets) + 1

    @property
    def stop(self) -> int:
        """The position after its last."""
        return self.position + self.width


class MpsLayout:
    """Which spin stands at each position of the MPS.

    The bond that closes a ring would square the bond dimension. So a long ring is unrolled into an
    open chain, which goes on round the ring at both ends. A spin then has several positions, and
    the windows are read far from the ends. A ring is closed, by swaps, only if it is short or
    starts with long correlations.

    Args:
        chain: The spins.
        margin: The number of positions at each end of an unrolled ring that are not read.
        words: Pauli words, as rows of codes, that will be read besides the windows.

    Attributes:
        sites: The spin at each position.
        windows: The positions of each window.
        windows_wrap: Whether the last window comes round to just before the first.
        words: For each word, the letter at each position where it is not I.
        is_reliable: For each word, whether its ends are far enough apart round an unrolled ring,
            which leaves out any correlation that goes the other way round.
    """

    def __init__(self, chain: Chain, margin: int, words: Sequence[np.ndarray] = ()) -> None:
        num_spins = len(chain.order)
        arcs = [chain.arc(word) for word in words]
        # The two margins may overlap by four spins.
        longest_reliable = num_spins - 2 * margin + 4
        is_long = chain.endless or longest_reliable >= WINDOW
        is_unrolled = chain.is_ring and is_long and not chain.has_long_correlations
        self.chain = chain
        self._is_unrolled = is_unrolled
        if is_unrolled:
            width = WINDOW
            offset = margin
            ends = [num_spins + width - 1, *(first + len(letters) for first, letters in arcs)]
            length = max(ends) + 2 * margin
        else:
            width = min(WINDOW, num_spins)
            offset = 0
            length = num_spins
        self.sites = [chain.order[(position - offset) % num_spins] for position in range(length)]

        def position_of(place: int) -> int:
            return (offset + place) % length

        self.windows_wrap = is_unrolled or (chain.is_ring and num_spins > width)
        num_windows = num_spins if self.windows_wrap else num_spins - width + 1
        self.windows = [
            tuple(position_of(first + k) for k in range(width)) for first in range(num_windows)
        ]
        self.words = [
            {position_of(first + k): int(letters[k]) for k in np.flatnonzero(letters).tolist()}
            for first, letters in arcs
        ]
        self.is_reliable = [
            not is_unrolled or len(letters) <= longest_reliable for _, letters in arcs
        ]

        self._place_of = chain.places()
        self._positions_of: dict[int, list[int]] = collections.defaultdict(list)
        for position, site in enumerate(self.sites):
            self._positions_of[site].append(position)

    def _updates_of(self, step: int, sites: tuple[int, ...]) -> list[Update]:
        places = [self._place_of[site] for site in sites]
        if not self._is_unrolled:
            return _brought_together(step, places)
        first, _ = self.chain.run_of(places)
        offsets = [(place - first) % len(self.chain.order) for place in places]
        updates = []
        for position in self._positions_of[self.chain.order[first]]:
            if position + max(offsets) < len(self.sites):
                updates += _brought_together(step, [position + offset for offset in offsets])
        return updates

    def updates(self, steps: Sequence[tuple[int, ...]]) -> list[Update]:
        """The updates for steps on these sites, in sweeps that go right and left in turn.

        Each joins the earliest sweep in which its positions are free, so the centre moves little.
        """
        first_free = [0] * len(self.sites)
        sweeps: dict[int, list[Update]] = {}
        for step, sites in enumerate(steps):
            for update in self._updates_of(step, sites):
                positions = slice(update.position, update.stop)
                sweep = max(first_free[positions])
                first_free[positions] = [sweep + 1] * update.width
                sweeps.setdefault(sweep, []).append(update._replace(rightwards=sweep % 2 == 0))
        ordered: list[Update] = []
        for sweep in sorted(sweeps):
            ordered += sorted(sweeps[sweep], reverse=sweep % 2 == 1)
        return ordered


def _brought_together(step: int, positions: list[int]) -> list[Update]:
    """A step on these positions. Distant spins are swapped to the first one's side, and back."""
    first = min(positions)
    if max(positions) - first < WIDEST_TERM:
        return [Update(first, step, tuple(position - first for position in positions))]
    ascending = sorted(positions)
    swaps = []
    for destination, position in enumerate(ascending, first):
        swaps += [Update(left, SWAP) for left in reversed(range(destination, position))]
    update = Update(first, step, tuple(map(ascending.index, positions)))
    return [*swaps, update, *reversed(swaps)]
