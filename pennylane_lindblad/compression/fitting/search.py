"""The shortest circuit for one time: add layers until the goal is met, then prune.

The thresholds of the search are empirical.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence

import numpy as np

from pennylane_lindblad.circuits.blocks import Circuit
from pennylane_lindblad.circuits.rewriting import tidy
from pennylane_lindblad.circuits.transfer import transfer_matrices
from pennylane_lindblad.compression.fitting import pruning
from pennylane_lindblad.compression.fitting.descent import descend
from pennylane_lindblad.compression.fitting.engine import Engine, Fit
from pennylane_lindblad.compression.fitting.starts import Start, TrotterLayers, random_starts
from pennylane_lindblad.compression.fitting.ties import Tie, any_shared

PROGRESS = 0.9
"""More layers count as progress if they lower the error to this fraction, and else as a stall."""

_FEW_SPINS = 4
"""Up to this size, random layers are cheap enough to be tried besides the model's own."""


def stalls(fits: Sequence[Fit]) -> int:
    """How many of the last fits in a row brought no `PROGRESS` over all fits before them."""
    count = 0
    least_error = math.inf
    for fit in fits:
        count = 0 if fit.error < PROGRESS * least_error else count + 1
        least_error = min(least_error, fit.error)
    return count


@dataclasses.dataclass
class Search:
    """The search at one time.

    Attributes:
        engine: Has the target.
        layers: The model's Trotter layers.
        goal: The largest error allowed.
        rng: Draws the random starts, and the small random changes to any start.
        max_cnots: The most CNOTs allowed.
        report: Is called with each fit.
        tie: Says which blocks share their angles, if the model has a symmetry.
        may_untie: Whether those blocks may end with different angles.
        noiseless: Finds the circuit that would be best without the noise, if there is noise.
    """

    engine: Engine
    layers: TrotterLayers
    goal: float
    rng: np.random.Generator
    max_cnots: float
    report: Callable[[Fit], None]
    tie: Tie | None = None
    may_untie: bool = True
    noiseless: Callable[[], Fit] | None = None

    @property
    def most_stalls(self) -> int:
        """Growth ends after so many `stalls`. Under noise, each layer adds an error of its own."""
        return 2 if self.engine.tensors.is_noisy else 4

    def meets(self, fit: Fit) -> bool:
        """Whether a fit is within the goal, and has no more CNOTs than are allowed."""
        return fit.error <= self.goal and fit.circuit.cnots <= self.max_cnots

    def best(self, fits: Iterable[Fit]) -> Fit:
        """Of the fits with few enough CNOTs, the shortest within the goal, or else the nearest."""
        allowed = [fit for fit in fits if fit.circuit.cnots <= self.max_cnots]
        if not allowed:
            return self.refine(Circuit(()), 0)
        return min(
            allowed, key=lambda fit: (max(fit.error, self.goal), fit.circuit.cnots, fit.error)
        )

    def without_fitting(self, circuits: Iterable[Circuit]) -> Fit | None:
        """The shortest of these circuits that meets the goal as it is, if any does."""
        for circuit in sorted(circuits, key=lambda circuit: circuit.cnots):
            transfer = transfer_matrices(circuit.free, self.engine.tensors.of(circuit.free))
            residual = self.engine.evaluate(transfer, circuit.fixed).residual
            fit = Fit(circuit, float(np.abs(residual).max()))
            if self.meets(fit):
                return fit
        return None

    def run(
        self, previous: Fit | None, use_trotter: bool = True, longest_start: float = math.inf
    ) -> Fit:
        """Try the previous time's circuit, then the model's Trotter layers, then random layers.

        No layers are added to a start beyond `longest_start` CNOTs.
        """
        num_spins = self.engine.num_spins
        splitting = self.layers.splitting
        fits = []
        depth = 0
        if previous is not None and self.engine.has_room_for(previous.circuit):
            reused = self.refine(previous.circuit, previous.depth, jitter=False)
            if self.meets(reused):
                return self._pruned(reused, effort=0.25)  # It has been pruned once already.
            fits.append(reused)
            depth = max(previous.depth - self.layers.cycle, 0)

        # A cycle that takes more than about two general gates for each pair of spins is too long.
        if use_trotter and splitting.cnots <= 3 * num_spins**2 + 6:
            fits += self.finish(self._grow(self.layers.starts(depth), longest_start))

        if fits and self.noiseless is not None and not any(map(self.meets, fits)):
            # A new layer adds its noise at once, so growth under noise may have stopped too early.
            ideal = self.noiseless()
            if self.engine.has_room_for(ideal.circuit):
                fits += self.finish([self.refine(ideal.circuit, ideal.depth, jitter=False)])
            if num_spins > _FEW_SPINS:
                return self.best(fits)

        successes = [fit for fit in fits if self.meets(fit)]
        if not successes or self._random_layers_may_be_shorter():
            # A start may be twice as long as the best fit, since it will be pruned.
            for fit in successes:
                longest_start = min(longest_start, 2 * fit.circuit.cnots)
            starts = random_starts(splitting.terms.order, self.rng)
            fits += self.finish(self._grow(starts, longest_start))
        return self.best(fits)

    def _random_layers_may_be_shorter(self) -> bool:
        """Whether a small model has a term, or an initial state, that takes many CNOTs."""
        num_spins = self.engine.num_spins
        if num_spins > _FEW_SPINS:
            return False
        # One block can stand for a jump on one spin, or for a term of H on two.
        has_wide_term = any(
            len(part.sites) > (1 if part.is_jump else 2)
            for part in self.layers.splitting.terms.parts
        )
        return has_wide_term or self.layers.origin.cnots > num_spins

    def _grow(self, starts: Iterator[Start], longest_start: float) -> list[Fit]:
        """Fit ever deeper circuits, until one meets the goal or more layers no longer help."""
        fits: list[Fit] = []
        work_limit = self.engine.work + self.engine.effort.growth_work
        for start, depth, weak_layers in starts:
            if (fits and start.cnots > longest_start) or not self.engine.has_room_for(start):
                break
            fit = self.refine(start, depth)
            if fit.error > self.goal and fits:
                last = fits[-1].circuit
                extended = self.refine(last._replace(free=(*last.free, *weak_layers)), depth)
                if extended.error < fit.error:
                    fit = extended
            fits.append(fit)
            if fit.error <= self.goal or fit.circuit.cnots > self.max_cnots:
                break
            if stalls(fits) == self.most_stalls or self.engine.work > work_limit:
                break
        return fits

    def finish(self, fits: list[Fit]) -> list[Fit]:
        """Prune the last fit if it met the goal. If none did, fit the nearest one further."""
        if not fits:
            return fits
        if fits[-1].error <= self.goal:
            fits = [*fits[:-1], self._pruned(fits[-1])]
        if not self.may_untie:
            return fits
        if fits[-1].circuit.cnots > self.max_cnots:
            fits.append(pruning.trim(self.engine, fits[-1], self.goal, int(self.max_cnots)))

        nearest = self.best(fits)
        if self.meets(nearest):
            return fits
        polished = self._polished(nearest)
        fits.append(polished)
        if polished.error <= self.goal:
            fits.append(self._pruned(polished))
        elif self.engine.tensors.is_noisy:
            # Each gate that goes takes its noise with it.
            shorter = pruning.prune(self.engine, polished, polished.error, None, effort=0.5)
            fits.append(self._polished(shorter))
        return fits

    def _polished(self, fit: Fit) -> Fit:
        """Lower the error through a series of nearby goals, where the real one is out of reach."""
        while True:
            # This goal is near enough for the descent to use its highest p-norm.
            goal = max(self.goal, fit.error / 1.45)
            lowered = descend(self.engine, fit.circuit, goal, patience=4)
            fit = lowered._replace(depth=fit.depth)
            if fit.error > goal or goal == self.goal:
                return fit

    def refine(self, start: Circuit, depth: int, jitter: bool = True) -> Fit:
        """Fit a start with tied angles, and untie them if that only just misses the goal."""
        circuit = tidy(start, self.engine.num_spins)
        ties = self._ties(circuit)
        fit = descend(self.engine, circuit, self.goal, ties, self.rng if jitter else None)
        is_near_miss = self.goal < fit.error < 3 * self.goal
        if is_near_miss and self.may_untie and any_shared(ties):
            fit = descend(self.engine, fit.circuit, self.goal, None, self.rng)
        fit = fit._replace(depth=depth)
        self.report(fit)
        return fit

    def _ties(self, circuit: Circuit) -> list[Hashable] | None:
        return None if self.tie is None else self.tie(circuit.free)

    def _pruned(self, fit: Fit, effort: float = 1.0) -> Fit:
        """Remove whole sets of tied blocks that are not needed, and then single blocks."""
        if any_shared(self._ties(fit.circuit)):
            tied_effort = effort / 4 if self.may_untie else effort
            fit = pruning.prune(self.engine, fit, self.goal, self.tie, tied_effort)
        if self.may_untie:
            fit = pruning.prune(self.engine, fit, self.goal, None, effort)
        self.report(fit)
        return fit
