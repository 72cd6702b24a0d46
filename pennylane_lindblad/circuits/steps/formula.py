"""Product formulas whose layers each have a strength of their own, and which damp less often."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.circuits.blocks import Repeated
from pennylane_lindblad.circuits.steps.splitting import Slot, Splitting, strang_slots


class Formula(NamedTuple):
    """One step, repeated.

    Attributes:
        slots: The layers of one step, whose time is scaled to run from 0 to 1.
        grid: The times between the repetitions.
        layers: How often each coupling acts in a step, counted as Trotter steps are.
    """

    slots: tuple[Slot, ...]
    grid: np.ndarray
    layers: int

    @classmethod
    def unfitted(
        cls, splitting: Splitting, grid: np.ndarray, layers: int, dampings: int
    ) -> "Formula":
        """Strang's steps of the couplings, with the fields in each gap and the jumps in some."""
        fields, jumps, couplings = splitting.kinds
        steps = strang_slots(len(couplings), np.linspace(0, 1, layers + 1))
        coupled = [slot._replace(group=couplings[slot.group]) for step in steps for slot in step]
        # The gaps reach from the middle of one slot to that of the next.
        edges = np.array([0, *((slot.start + slot.end) / 2 for slot in coupled), 1])
        if len(couplings) > 1:
            edges[[1, -2]] = 0, 1
        middles = (np.arange(dampings) + 0.5) / dampings
        # Ties go towards the ends, which keeps the step symmetric in time.
        gap_of = np.searchsorted(edges, middles + 1e-9 * (middles - 0.49)) - 1

        slots = []
        for gap, (start, end) in enumerate(itertools.pairwise(edges)):
            numbers = np.flatnonzero(gap_of == gap).tolist()
            pieces = itertools.pairwise(np.linspace(start, end, len(numbers) + 2).tolist())
            for piece, number in itertools.zip_longest(pieces, numbers):
                if end > start:
                    slots += [Slot(group, *piece) for group in fields]
                if number is not None:
                    interval = number / dampings, (number + 1) / dampings
                    slots += [Slot(group, *interval) for group in jumps[:: (-1) ** number]]
            slots += coupled[gap : gap + 1]
        return cls(tuple(slots), grid, layers)

    @property
    def steps(self) -> int:
        """The layers of all repetitions."""
        return self.layers * (len(self.grid) - 1)

    def scaled(self, scales: Sequence[float] | np.ndarray) -> "Formula":
        """With these factors on the slots' terms."""
        pairs = zip(self.slots, scales, strict=True)
        return self._replace(slots=tuple(slot._replace(scale=float(x)) for slot, x in pairs))

    def of_fourth_order(self, jump_groups: Sequence[int]) -> "Formula":
        """With H's layers in Suzuki's composition, whose middle ones run backwards.

        Strang's steps of the lengths γ_i cancel their third order if Σ γ_i³ = 0.
        """
        backwards = 2 - self.layers % 2
        forwards = np.ones((self.layers - backwards) // 2)
        middle = np.full(backwards, -np.cbrt(2 * len(forwards) / backwards))
        times = np.cumsum([0, *forwards, *middle, *forwards])
        scales = []
        for group, start, end, _ in self.slots:
            moved = np.interp([start, end], np.linspace(0, 1, len(times)), times / times[-1])
            scales.append(1 if group in jump_groups else (moved[1] - moved[0]) / (end - start))
        return self.scaled(scales)

    def repetitions(self) -> Iterator[list[Slot]]:
        """The slots of each repetition, at their true times."""
        for now, then in itertools.pairwise(self.grid.tolist()):
            yield [
                Slot(group, now + (then - now) * start, now + (then - now) * end, scale)
                for group, start, end, scale in self.slots
            ]

    def _joined(self) -> Iterator[list[Slot]]:
        """The `repetitions`, with adjacent slots of the same group merged across their ends."""
        repetitions = self.repetitions()
        if len(self.slots) < 2 or self.slots[0].group != self.slots[-1].group:
            yield from repetitions
            return
        opening, *current = next(repetitions)
        yield [opening]
        for first, *following in repetitions:
            last = current.pop()
            lengths = [slot.end - slot.start for slot in (last, first)]
            scale = float(np.average([last.scale, first.scale], weights=lengths))
            yield [*current, Slot(last.group, last.start, first.end, scale)]
            current = following
        yield current

    def blocks(self, splitting: Splitting) -> Iterator[Repeated]:
        """The circuit, for a model or for one of its patches."""
        return splitting.product(self._joined())

    def cnots(self, splitting: Splitting) -> int:
        """An estimate of the CNOTs in `blocks`."""
        of_group = splitting.cnots_of_groups
        return sum(of_group[slot.group] for slots in self._joined() for slot in slots)
