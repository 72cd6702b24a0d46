"""The shortest circuit for one time: add layers until the goal is met, then prune."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from pennylane_lindblad.channels.circuits import conversion
from pennylane_lindblad.channels.circuits.blocks import Block, Circuit
from pennylane_lindblad.channels.circuits.rewriting import tidy
from pennylane_lindblad.channels.fitting import pruning
from pennylane_lindblad.channels.fitting.descent import descend
from pennylane_lindblad.channels.fitting.engine import Engine, Fit, Tie
from pennylane_lindblad.channels.model.splitting import Splitting

_STEEPEST = 1.6
"""No layer starts with a larger angle than about this. Longer times start from weakened terms."""

_FEW_SPINS = 4
_GAIN = 0.9
"""More layers count as progress if they lower the error to this share."""


@dataclasses.dataclass
class Search:
    """The search at one time.

    Attributes:
        engine: Has the target.
        splitting: The model.
        origin: A circuit for the initial state.
        span: The first time, and this one.
        goal: The largest residual allowed.
        rng: Shakes the starts.
        tie: Says which blocks share their angles, if the model has a symmetry.
        may_untie: Whether they may part at the end.
        most: The most CNOTs allowed.
        report: Is told of each fit.
    """

    engine: Engine
    splitting: Splitting
    origin: Circuit
    span: tuple[float, float]
    goal: float
    rng: np.random.Generator
    tie: Tie | None = None
    may_untie: bool = True
    most: float = math.inf
    report: Callable[[Fit], None] = lambda fit: None

    def best(self, fits: Iterable[Fit]) -> Fit:
        """The shortest that meets the goal, or else the nearest, within the budget."""

        def rank(fit: Fit) -> tuple[float, ...]:
            cnots = fit.circuit.cnots
            return max(cnots - self.most, 0), max(fit.error, self.goal), cnots, fit.error

        return min(fits, key=rank)

    def meets(self, fit: Fit) -> bool:
        """Whether it is within the goal and the budget."""
        return fit.error <= self.goal and fit.circuit.cnots <= self.most

    def run(
        self,
        previous: Fit | None = None,
        *,
        depth: int = 0,
        own: bool = True,
        prune: bool = True,
        ceiling: float = math.inf,
    ) -> Fit:
        """Search.

        Args:
            previous: A circuit to try first.
            depth: The fewest layers to try.
            own: Whether the model's own layers may follow the origin.
            prune: Whether `previous` is pruned if it meets the goal.
            ceiling: No start has more CNOTs.
        """
        found, spins, is_thorough = [], self.engine.num_spins, self.engine.effort.is_thorough
        if previous is not None and self.engine.holds(previous.circuit):
            found.append(self.refine(previous))
            if self.meets(found[0]):
                return self.pruned(found[0], share=0.25) if prune else found[0]
            depth = max(depth, previous.depth - len(self.splitting.groups) * is_thorough)
        is_local = self.splitting.cnots <= 3 * spins**2 + 6
        if not is_thorough or (own and is_local):
            found += self.finish(self.grow(self.own_layers(depth), ceiling))
        met = [fit.circuit.cnots for fit in found if self.meets(fit)]
        if is_thorough and (not met or (spins <= _FEW_SPINS and self._is_wide)):
            ceiling = min([ceiling, *(2 * cnots for cnots in met)])
            found += self.finish(self.grow(self._plain_layers(), ceiling))
        if not any(fit.circuit.cnots <= self.most for fit in found):
            found.append(self.refine(Fit(Circuit(()), math.inf)))
        return self.best(found)

    def likely_depth(self) -> int:
        """A depth below which a fit is unlikely to meet the goal."""
        return 0

    @property
    def _is_wide(self) -> bool:
        parts = self.splitting.terms.parts
        return self.origin.cnots > self.engine.num_spins or any(
            len(part.sites) > 2 - part.is_jump for part in parts
        )

    def own_start(self, depth: int) -> Circuit:
        """The origin, and `depth` layers of the model's groups."""
        cycles = max(depth - 1, 1) / max(len(self.splitting.groups), 1)
        scale = min(1, _STEEPEST * 2 * cycles / max(self.splitting.terms.pace(*self.span), 1e-300))
        layers = self.splitting.layers(*self.span, depth, scale)
        return self._tidy(self.origin._replace(free=(*self.origin.free, *layers)))

    def own_layers(self, depth: int) -> Iterator[tuple[int, Circuit, list[Block]]]:
        """Depths, a start for each, and faint layers that take the last depth to it."""
        cycle, last = len(self.splitting.groups), depth
        while True:
            more = self.splitting.faint(*self.span, range(last, depth))
            yield depth, self.own_start(depth), more
            if not cycle:
                return
            stride = (
                cycle * (1 + depth // (5 * cycle))
                if self.engine.effort.is_thorough
                else 1 + depth // 16
            )
            last, depth = depth, depth + (stride if depth else 1)

    def _plain_layers(self) -> Iterator[tuple[int, Circuit, list[Block]]]:
        """The same for layers that know nothing of the model, and start from |0…0⟩."""
        order, rng = self.splitting.terms.order, self.rng
        pairs = list(itertools.pairwise(order))

        def layer() -> Iterator[Block]:
            for site in order:
                yield Block("XYZ", (site,), tuple(rng.normal(0, 0.5, 3)))
                yield Block("damp", (site,), tuple(rng.normal(0.3, 0.1, 2)))
            yield from (
                Block("bond2", p, tuple(rng.normal(0, 0.3, 2))) for p in pairs[::2] + pairs[1::2]
            )

        def faint(block: Block) -> list[Block]:
            if block.kind == "XYZ":
                return []
            frames = [conversion.frame(*rng.normal(size=(2, 3))) for _ in block.sites]
            turns = list(zip(frames, block.sites, strict=True))
            weak = block._replace(angles=tuple(0.2 * angle for angle in block.angles))
            return [
                *(conversion.turn(f, s) for f, s in turns),
                weak,
                *(conversion.turn(f.T, s) for f, s in turns),
            ]

        depth, stride = 0, 0
        while True:
            fresh = [block for _ in range(depth) for block in layer()]
            more = [part for _ in range(stride) for block in layer() for part in faint(block)]
            yield 0, self._tidy(Circuit(tuple(fresh))), more
            stride = 1 + depth // 4
            depth += stride

    def grow(self, starts: Iterator[tuple[int, Circuit, list[Block]]], ceiling: float) -> list[Fit]:
        """Fit ever deeper circuits, until one meets the goal or more layers no longer help."""
        fits: list[Fit] = []
        stalls, most_stalls = 0, 2 if self.engine.tensors.noise else 4
        for depth, start, more in starts:
            if (fits and start.cnots > ceiling) or not self.engine.holds(start):
                break
            fit = self.refine(Fit(start, math.inf, depth))
            if fit.error > self.goal and fits and self.engine.effort.is_thorough:
                longer = self._tidy(fits[-1].circuit._replace(free=(*fits[-1].circuit.free, *more)))
                fit = min(fit, self.refine(Fit(longer, math.inf, depth)), key=lambda f: f.error)
            stalls = (
                0 if fit.error < _GAIN * min((f.error for f in fits), default=2) else stalls + 1
            )
            fits.append(fit)
            cycle = 1 if self.engine.effort.is_thorough else max(len(self.splitting.groups), 1)
            if (
                fit.error <= self.goal
                or fit.circuit.cnots > self.most
                or stalls >= most_stalls * cycle
            ):
                break
        return fits

    def finish(self, fits: list[Fit]) -> list[Fit]:
        """Prune the last fit if it met the goal. If not, make the most of the nearest."""
        if fits and fits[-1].error <= self.goal:
            fits = [*fits[:-1], self.pruned(fits[-1])]
        if fits and fits[-1].circuit.cnots > self.most and self.may_untie:
            fits.append(pruning.trim(self.engine, fits[-1], self.goal, int(self.most)))
        if fits and not self.meets(nearest := self.best(fits)) and self.may_untie:
            fits.append(nearest := self._polished(nearest))
            if self.engine.tensors.noise and nearest.error > self.goal:
                shorter = pruning.prune(self.engine, nearest, nearest.error, None, 0.5)
                fits.append(self._polished(shorter))
        return fits

    def _polished(self, fit: Fit) -> Fit:
        """Lower the largest residual, where the goal is out of reach."""
        goal = max(self.goal, fit.error / 1.45)
        return descend(self.engine, fit.circuit, goal, patience=4)._replace(depth=fit.depth)

    def refine(self, start: Fit) -> Fit:
        """Fit with shared angles, and free them if that comes close."""
        circuit = self._tidy(start.circuit)
        ties = self.tie and self.tie(circuit.free)
        fit = descend(self.engine, circuit, self.goal, ties, self.rng)
        is_tied = ties and len(set(ties)) < len(ties)
        if is_tied and self.may_untie and self.goal < fit.error < 3 * self.goal:
            fit = descend(self.engine, fit.circuit, self.goal, None, self.rng)
        self.report(fit := fit._replace(depth=start.depth))
        return fit

    def pruned(self, fit: Fit, share: float = 1.0) -> Fit:
        """Without whole orbits of blocks that are not needed, and then without single ones."""
        if self.tie and len(set(self.tie(fit.circuit.free))) < len(fit.circuit.free):
            own = share / 4 if self.may_untie else share
            fit = pruning.prune(self.engine, fit, self.goal, self.tie, own)
        if self.may_untie:
            fit = pruning.prune(self.engine, fit, self.goal, None, share)
        self.report(fit)
        return fit

    def _tidy(self, circuit: Circuit) -> Circuit:
        return tidy(circuit, self.engine.num_spins)
