"""The steady state of a chain, as the fixed point of TEBD.

Values that stand still may hide a slow mode. So two random product states are followed with long
steps until they agree, which also tells the slowest rate. Only then are the steps shortened, each
time for as long as that rate demands, and the fixed points are extrapolated. A third simulation
truncates more, and gives the error of truncation.
"""

import math
from collections.abc import Sequence

import numpy as np

from pennylane_lindblad.channels.chain.expectations import Expectations
from pennylane_lindblad.channels.chain.spin_channels import SpinChannels
from pennylane_lindblad.channels.chain.target import (
    ERROR_SHARE,
    ChainTarget,
    Simulation,
    extrapolated,
)
from pennylane_lindblad.channels.circuits import conversion
from pennylane_lindblad.channels.circuits.tensors import BlockTensors
from pennylane_lindblad.channels.fitting.engine import LARGEST_ERROR, TINY
from pennylane_lindblad.channels.model.terms import Terms
from pennylane_lindblad.channels.request import MARGIN
from pennylane_lindblad.utils import limits

_POLARISATION = 0.6
"""Of the random starts. Purer ones would be more entangled on their way."""

_SETTLED_SHARE = 0.04
"""The share of `tol` within which two starts agree, or values have settled."""

_FIRST_STEPS = 8
"""The long steps before the starts are first compared."""

_FIRST_BOND = 32
"""The way to the steady state is far more entangled than its end, and need not be accurate."""

_MOST_REFINEMENTS = 4


def is_damped_everywhere(terms: Terms) -> bool:
    """Whether each spin has a jump. Only then may the steady state have no long correlations."""
    damped = {site for part in terms.parts if part.is_jump for site in part.sites}
    return len(damped) == terms.num_spins


def _distance(first: Expectations, second: Expectations) -> float:
    return float(np.abs(first.windows - second.windows).max())


class SteadyChainTarget(ChainTarget):
    """Gives the target for an infinite time."""

    def limit(self) -> tuple[Expectations, str]:
        """The steady state. If it was not found, the state at a late time, and the cause."""
        # A ring is unrolled only if its margins can be wider than its correlations.
        margin = 8 if is_damped_everywhere(self._terms) else 2 * self._terms.num_spins
        self.accuracy = self.accuracy._replace(margin=margin, cutoff=self.accuracy.cutoff / 2)
        self._step = self._step_angle / self._terms.rotation_angle(0, 1)
        for refinement in range(1, _MOST_REFINEMENTS + 1):
            bond = min(_FIRST_BOND * 2 ** (refinement - 1), self.accuracy.bond)
            rough = self.accuracy._replace(bond=bond)
            accuracies = rough, rough, rough.coarser()
            starts = map(self._random_start, range(3))
            chain = self._chain._replace(has_long_correlations=False)
            pairs = zip(starts, accuracies, strict=True)
            simulations = [Simulation(chain, start, self._words, own) for start, own in pairs]
            apart, time, half_life = self._merge(simulations)
            if not apart <= ERROR_SHARE * self._tol:
                # Truncation keeps two simulations a little apart.
                if apart > self._tol or refinement == _MOST_REFINEMENTS:
                    return self._late(time, apart)
                self.accuracy = self.accuracy.finer()
                continue
            fine, _, coarse = simulations
            target, truncation_error = self._shorten(fine, coarse, half_life)
            at_max_bond = fine.state.reached_max_bond
            if at_max_bond or refinement == _MOST_REFINEMENTS:
                self._check_truncation(truncation_error, math.inf)
                break
            if not self._refine(0.0, truncation_error, at_max_bond):
                break
        return target.with_added_error(MARGIN * self._tol), ""

    def _random_start(self, seed: int) -> SpinChannels:
        directions = np.random.default_rng(seed).normal(size=(self._terms.num_spins, 3))
        vectors = _POLARISATION * directions / np.linalg.norm(directions, axis=1)[:, None]
        blocks = [block for j, own in enumerate(vectors) for block in conversion.spin_state(own, j)]
        return SpinChannels.of(blocks, BlockTensors())

    def _run(
        self, simulations: Sequence[Simulation], step: float, count: int
    ) -> list[Expectations]:
        """The values of each simulation after so many more steps."""
        steps = self._liouvillians.strang_steps(step * np.arange(_FIRST_STEPS + 1))

        def run(simulation: Simulation) -> Expectations:
            # What truncation discarded on the way is forgotten with the start.
            simulation.state.discarded[:] = 0
            return simulation.advance(steps, math.ceil(count / _FIRST_STEPS))

        return list(self._spread(run, simulations))

    def _merge(self, simulations: list[Simulation]) -> tuple[float, float, float]:
        """Follow the starts until the first two agree, or plainly will not.

        Returns:
            Their distance, the time, and the half-life of that distance.
        """
        most_steps = limits.CHAIN_ROTATION_ANGLE / self._step_angle
        goal = _SETTLED_SHARE * self._tol
        distances = {0: LARGEST_ERROR}
        done = 0
        while True:
            count = _FIRST_STEPS * (1 + done // (4 * _FIRST_STEPS))
            first, second, _ = self._run(simulations, self._step, count)
            done += count
            apart = distances[done] = _distance(first, second)
            # The rate is that of the second half of the run, where the slowest mode is left.
            middle = max(steps for steps in distances if steps <= done / 2)
            rate = math.log(distances[middle] / max(apart, TINY)) / (done - middle)
            # The rate shows only once a signal has crossed the chain several times.
            is_late = done > 10 * self._terms.num_spins
            is_hopeless = is_late and apart * math.exp(-rate * (most_steps - done)) > goal
            if not apart > goal or is_hopeless or done > most_steps:
                half_life = min(math.log(2) / max(rate, TINY), done / 2)
                return apart, done * self._step, half_life * self._step

    def _late(self, time: float, apart: float) -> tuple[Expectations, str]:
        *_, late = self.at(np.array([0, time]))
        cause = (
            f"Two different starts are still {apart:.2g} apart at t = {time:.3g}, so the model has "
            "a very slow mode or a conserved quantity. The last circuit prepares the state at that "
            "time, whose distance from the limit is not known."
        )
        return late._replace(error=LARGEST_ERROR, word_errors=late.word_errors + np.inf), cause

    def _settled(
        self, simulations: Sequence[Simulation], step: float, half_life: float
    ) -> list[Expectations]:
        """The fixed points for this step. What is left after a half-life is the change in it."""
        before = simulations[0].expectations()
        for _ in range(20):
            values = self._run(simulations, step, math.ceil(half_life / step))
            change = _distance(before, values[0])
            if change <= _SETTLED_SHARE * self._tol:
                break
            before = values[0]
        return [values[0].with_added_error(change), *values[1:]]

    def _shorten(
        self, fine: Simulation, coarse: Simulation, half_life: float
    ) -> tuple[Expectations, float]:
        """The extrapolated fixed point, and the part of its error that is from truncation."""
        fine.state.max_bond = self.accuracy.bond
        coarse.state.max_bond = self.accuracy.coarser().bond
        fine.state.reached_max_bond = False
        runs = self._settled([fine, coarse], self._step, half_life)[:1]
        for halvings in range(1, 6):
            # What one step adds to the state, and must not be discarded, falls with its length.
            fine.state.cutoff /= 2
            coarse.state.cutoff /= 2
            settled, truncated = self._settled([fine, coarse], self._step / 2**halvings, half_life)
            runs.insert(0, settled)
            if len(runs) < 3:
                continue
            checked = settled.checked_against(truncated)
            target, step_error = extrapolated(checked, *runs[1:3])
            if step_error <= max(ERROR_SHARE * self._tol, checked.error):
                break
        # The weights of the extrapolation are 4/3 and −1/3.
        target = target.with_added_error((settled.error + runs[1].error) / 3)
        return target, checked.error - settled.error
