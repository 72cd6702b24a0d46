"""Sweeps forwards that can be gone through backwards, within a limit on memory."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.channels.chain import sweeps
from pennylane_lindblad.channels.chain.layout import Update
from pennylane_lindblad.channels.chain.mps import Mps, Replacement

_KEPT_BYTES = 2**29
"""The most history that is held at once. What is beyond it is computed again when it is needed."""


class Stretch(NamedTuple):
    """Some updates in a row.

    Attributes:
        updates: About one for each site at most.
        stage: The number of the stage whose shared updates end with these, if there is one.
        end: The state after them.
        replaced: For each update, the tensors that it replaced.
    """

    updates: Sequence[Update]
    stage: int | None
    end: Mps | None = None
    replaced: Sequence[list[Replacement]] = ()


class History:
    """Takes a state through updates, and then gives their `Stretch`es from the last to the first.

    Attributes:
        state: The present one.
    """

    def __init__(self, start: Mps, matrices: Sequence[np.ndarray]) -> None:
        self._start = start.copy()
        self._matrices = matrices
        self._stretches: list[Stretch] = []
        self._bytes: list[int] = []
        self._total_bytes = 0
        self._kept: list[Stretch] | None = []
        self.state = start.copy()

    def _run(self, state: Mps, stretch: Stretch) -> Stretch:
        history: list[list[Replacement]] = []
        sweeps.forward(state, stretch.updates, self._matrices, history)
        state.replaced = None
        # Of the tensors that one update replaced at a position, only the first is needed.
        replaced = [list(dict(reversed(pairs)).items()) for pairs in history]
        return stretch._replace(end=state.copy(), replaced=replaced)

    def advance(self, updates: Sequence[Update], stage: int | None = None) -> None:
        """Apply the updates. If they are the shared ones of a stage, give its number."""
        length = len(self.state.tensors)
        for first in range(0, max(len(updates), 1), length):
            is_last = first + length >= len(updates)
            stretch = Stretch(updates[first : first + length], stage if is_last else None)
            done = self._run(self.state, stretch)
            self._stretches.append(stretch)
            self._bytes.append(sum(t.nbytes for pairs in done.replaced for _, t in pairs))
            self._total_bytes += self._bytes[-1]
            if self._kept is not None and self._total_bytes <= _KEPT_BYTES:
                self._kept.append(done)
            else:
                self._kept = None

    def backwards(self) -> Iterator[Stretch]:
        """Each stretch, with its `end` and its `replaced`."""
        if self._kept is not None:
            return reversed(self._kept)
        return self._computed_again(self._start, range(len(self._stretches)))

    def _computed_again(self, start: Mps, numbers: range) -> Iterator[Stretch]:
        """The run is halved until a part fits, so the states that wait are logarithmically few."""
        state = start.copy()
        if len(numbers) == 1 or sum(self._bytes[k] for k in numbers) <= _KEPT_BYTES:
            done = [self._run(state, self._stretches[k]) for k in numbers]
            while done:
                yield done.pop()
            return
        earlier, later = numbers[: len(numbers) // 2], numbers[len(numbers) // 2 :]
        for k in earlier:
            self._run(state, self._stretches[k])
        yield from self._computed_again(state, later)
        yield from self._computed_again(start, earlier)
