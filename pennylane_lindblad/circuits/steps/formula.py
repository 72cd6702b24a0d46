"""Product formulas whose layers each have a strength of their own, and which damp less often."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.circuits.blocks import Repeated
from pennylane_lindblad.circuits.steps.splitting import Splitting, Substep, strang_substeps


class Formula(NamedTuple):
    """One step, repeated.

    Attributes:
        substeps: The layers of one step, whose time is scaled to run from 0 to 1.
        grid: The times between the repetitions.
        layers: How often each coupling acts in a step, counted as Trotter steps are.
    """

    substeps: tuple[Substep, ...]
    grid: np.ndarray
    layers: int

    @classmethod
    def unfitted(
        cls, splitting: Splitting, grid: np.ndarray, layers: int, dampings: int
    ) -> "Formula":
        """Strang's steps of the couplings, with the fields in each gap and the jumps in some."""
        fields, jumps, couplings = splitting.kinds
        steps = strang_substeps(len(couplings), np.linspace(0, 1, layers + 1))
        coupled = [
            substep._replace(group=couplings[substep.group]) for step in steps for substep in step
        ]
        # The gaps reach from the middle of one substep to that of the next.
        edges = np.array([0, *((substep.start + substep.end) / 2 for substep in coupled), 1])
        if len(couplings) > 1:
            edges[[1, -2]] = 0, 1
        middles = (np.arange(dampings) + 0.5) / dampings
        # Ties go towards the ends, which keeps the step symmetric in time.
        gap_of = np.searchsorted(edges, middles + 1e-9 * (middles - 0.49)) - 1

        substeps = []
        for gap, (start, end) in enumerate(itertools.pairwise(edges)):
            numbers = np.flatnonzero(gap_of == gap).tolist()
            pieces = itertools.pairwise(np.linspace(start, end, len(numbers) + 2).tolist())
            for piece, number in itertools.zip_longest(pieces, numbers):
                if end > start:
                    substeps += [Substep(group, *piece) for group in fields]
                if number is not None:
                    interval = number / dampings, (number + 1) / dampings
                    substeps += [Substep(group, *interval) for group in jumps[:: (-1) ** number]]
            substeps += coupled[gap : gap + 1]
        return cls(tuple(substeps), grid, layers)

    @property
    def steps(self) -> int:
        """The layers of all repetitions."""
        return self.layers * (len(self.grid) - 1)

    def scaled(self, scales: Sequence[float] | np.ndarray) -> "Formula":
        """With these factors on the substeps' terms."""
        pairs = zip(self.substeps, scales, strict=True)
        return self._replace(
            substeps=tuple(substep._replace(scale=float(x)) for substep, x in pairs)
        )

    def of_fourth_order(self, jump_groups: Sequence[int]) -> "Formula":
        """With H's layers in Suzuki's composition, whose middle ones run backwards.

        Strang's steps of the lengths γ_i cancel their third order if Σ γ_i³ = 0.
        """
        backwards = 2 - self.layers % 2
        forwards = np.ones((self.layers - backwards) // 2)
        middle = np.full(backwards, -np.cbrt(2 * len(forwards) / backwards))
        times = np.cumsum([0, *forwards, *middle, *forwards])
        scales = []
        for group, start, end, _ in self.substeps:
            moved = np.interp([start, end], np.linspace(0, 1, len(times)), times / times[-1])
            scales.append(1 if group in jump_groups else (moved[1] - moved[0]) / (end - start))
        return self.scaled(scales)

    def repetitions(self) -> Iterator[list[Substep]]:
        """The substeps of each repetition, at their true times."""
        for now, then in itertools.pairwise(self.grid.tolist()):
            yield [
                Substep(group, now + (then - now) * start, now + (then - now) * end, scale)
                for group, start, end, scale in self.substeps
            ]

    def _joined(self) -> Iterator[list[Substep]]:
        """The `repetitions`, with adjacent substeps of the same group merged across their ends."""
        repetitions = self.repetitions()
        if len(self.substeps) < 2 or self.substeps[0].group != self.substeps[-1].group:
            yield from repetitions
            return
        opening, *current = next(repetitions)
        yield [opening]
        for first, *following in repetitions:
            last = current.pop()
            lengths = [substep.end - substep.start for substep in (last, first)]
            scale = float(np.average([last.scale, first.scale], weights=lengths))
            yield [*current, Substep(last.group, last.start, first.end, scale)]
            current = following
        yield current

    def blocks(self, splitting: Splitting) -> Iterator[Repeated]:
        """The circuit, for a model or for one of its patches."""
        return splitting.product(self._joined())

    def cnots(self, splitting: Splitting) -> int:
        """An estimate of the CNOTs in `blocks`."""
        of_group = splitting.cnots_of_groups
        return sum(of_group[substep.group] for substeps in self._joined() for substep in substeps)
