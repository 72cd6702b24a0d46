"""The limit of the user's own start, on a chain that does not forget where it started.

That start is followed as for any finite time. Values that stand still may hide a slow mode, so a
state counts as steady only if it stands still under the generic model too. Frozen and dark states
do, and so does a state that is fully mixed within a sector of a conserved quantity.
"""

import math
from collections.abc import Sequence

import numpy as np

from pennylane_lindblad.channels.chain.expectations import Expectations, bloch_vectors
from pennylane_lindblad.channels.chain.line import Chain
from pennylane_lindblad.channels.chain.sweeps import Simulation
from pennylane_lindblad.channels.chain.target import ERROR_SHARE, ChainTarget
from pennylane_lindblad.channels.chain.tebd import BondLiouvillians, TebdSteps
from pennylane_lindblad.channels.circuits.blocks import Circuit
from pennylane_lindblad.channels.circuits.dense_pass import Spread
from pennylane_lindblad.channels.fitting.engine import LARGEST_ERROR
from pennylane_lindblad.channels.generic_model import generic_models
from pennylane_lindblad.channels.model.terms import Terms
from pennylane_lindblad.errors import BudgetSpent
from pennylane_lindblad.utils import limits

_STEPS = 4
"""The steps of the generic model between two looks at the state."""


class OwnStartTarget(ChainTarget):
    """Follows the start until it is steady.

    Attributes:
        generic_models: The generic model in each basis that is tried.
    """

    def __init__(
        self,
        terms: Terms,
        chain: Chain,
        start: Circuit,
        words: Sequence[np.ndarray],
        tol: float,
        bond: int,
        spread: Spread,
    ) -> None:
        # A conserved quantity correlates distant spins. So a ring stays closed, and the probability
        # that truncation loses is counted.
        chain = chain._replace(has_long_correlations=True)
        super().__init__(terms, chain, start, words, tol, bond, spread)
        # A small bond dimension makes it cheap to see that the start moves.
        accuracy = self.accuracy._replace(bond=min(bond, 16))
        self._rough_start = Simulation(chain, self._start, words, accuracy)
        by_place = bloch_vectors(self._rough_start.expectations().windows, chain)
        self.generic_models = list(generic_models(terms, by_place[np.argsort(chain.order)]))
        self._generic_steps = []
        for generic in self.generic_models:
            grid = self._step_angle / generic.rotation_angle(0, 1) * np.arange(_STEPS + 1)
            self._generic_steps.append(BondLiouvillians(generic, chain).strang_steps(grid))

    def _drift(self, simulation: Simulation) -> float:
        """How far a state is moved by the generic model that fits it best."""
        return min(self._drift_under(steps, simulation) for steps in self._generic_steps)

    def _drift_under(self, steps: TebdSteps, simulation: Simulation) -> float:
        """How far these steps move a state when they are repeated. It ends once that is too far."""
        before = simulation.expectations()
        moving = simulation.copy()
        num_spins = self._terms.num_spins
        # That is long enough for a signal to cross the chain many times, or to diffuse across it.
        count = max(10 * num_spins, num_spins**2 / 4)
        drift = 0.0
        for _ in range(math.ceil(count / _STEPS)):
            after = moving.advance(steps)
            in_words = np.abs(after.words - before.words).max(initial=0)
            # An unlikely branch that moves may be truncated, and then shows as lost probability.
            lost = abs(after.error - before.error)
            drift = max(drift, after.distance(before) + lost, in_words)
            # What rounding alone has moved so far is exactly steady.
            if not 1e-12 < drift <= ERROR_SHARE * self._tol:
                break
        return drift

    def is_frozen(self) -> bool:
        """Whether the start itself is steady."""
        return self._drift(self._rough_start) <= ERROR_SHARE * self._tol

    def limit(self, least_time: float) -> tuple[Expectations, str]:
        """The last state that was reached. Unless it is steady, its error is 2, with the cause.

        The time doubles up to `least_time`, and then for as long as the state gets nearer to rest.
        """
        radian = 1 / self._terms.rotation_angle(0, 1)
        longest = limits.CHAIN_ROTATION_ANGLE * radian
        doubled = least_time * 2.0 ** np.arange(-5, 10)
        times = np.unique([0, *doubled[doubled <= max(longest, least_time)]])
        # Beside a detuning, the state may hardly have begun to relax by then. The weakest jump is
        # given time to act, if that can be afforded.
        jumps = [part for part in self._terms.parts if part.is_jump]
        lifetime = 1 / min(part.strength(self._terms.timeline, 0, 1) for part in jumps)
        if 30 * lifetime <= longest:
            least_time = max(least_time, 5 * lifetime)
        targets = self.at(times)
        late = next(targets)
        drift = self._drift(self.finest)
        reached = 0.0
        advice = ""
        for time in times[1:].tolist():
            if drift <= ERROR_SHARE * self._tol:
                break
            try:
                late = next(targets)
            except BudgetSpent:
                advice = f" Later states are too entangled for max_bond={self.accuracy.bond}."
                break
            reached = time
            earlier_drift = drift
            drift = self._drift(self.finest)
            # A drift that was cut short just past its threshold tells nothing of the trend.
            has_stalled = drift > max(earlier_drift / 1.5, 2 * ERROR_SHARE * self._tol)
            if time >= least_time and has_stalled:
                break
        if drift <= ERROR_SHARE * self._tol:
            # The state is within about `drift` of a steady one, and so is its limit. The third
            # part is for what the generic model had not yet relaxed.
            return late.with_added_error(3 * drift), ""

        if self._terms.num_spins <= limits.SIMULATOR_SPINS:
            advice += ' With engine="dense", far slower modes can be followed.'
        cause = (
            "The chain was not seen to forget its start, so the model has a slow mode or a "
            f"conserved quantity. The last circuit prepares the state at t = {reached:.3g}, whose "
            f"distance from the limit is not known.{advice}"
        )
        return late._replace(error=LARGEST_ERROR, word_errors=late.word_errors + np.inf), cause
